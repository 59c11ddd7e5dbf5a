"""Concentration steps: FAST-LTS and FAST-MCD (Rousseeuw and Van Driessen, 1999 and 2006)."""

from dataclasses import dataclass
from typing import Literal

from robustopt.solvers.base import Routed, check_choice, check_count


@dataclass(frozen=True, kw_only=True)
class CStep(Routed):
    """Accepts any model with case distances, and clusterings. Proves nothing.

    Args:
        starts: Random starts. The default is at least 500 and grows with n and p.
        start_kind: "elemental" subsets, or random "h-subset"s, which leverage points defeat.
        deterministic: Also start from central subsets and from all the rows.
        finalists: How many of the best starts are taken to convergence.
        restarts: Further starts drawn from inside the best subset. The default depends on n.
        adjust_intercept: Give each finalist its exact best intercept, and go on from there.
    """

    name = _package = "cstep"

    starts: int | None = None
    start_kind: Literal["elemental", "h-subset"] = "elemental"
    deterministic: bool = True
    finalists: int = 20
    restarts: int | None = None
    adjust_intercept: bool = True

    def __post_init__(self) -> None:
        check_count("starts", self.starts)
        check_count("finalists", self.finalists)
        check_count("restarts", self.restarts, 0)
        check_choice("start_kind", self.start_kind, ("elemental", "h-subset"))

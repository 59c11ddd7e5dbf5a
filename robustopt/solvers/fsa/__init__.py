"""The feasible solution algorithm (Hawkins and Olive, 1999)."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from robustopt.criteria.base import Criterion
from robustopt.kernels.search.swaps import Rules
from robustopt.solvers.base import Routed, check_choice, check_count

#: Where it does not search every pair, the default tries this many rows on each side.
_FEW = 8
#: How many distinct solutions are kept.
REPORTED = 10


@dataclass(frozen=True, kw_only=True)
class FSA(Routed):
    """Accepts any model. Proves nothing, but no exchange of two rows improves its answer.

    `info` has the best distinct `feasible_solutions` with how often each was reached, and the
    mean `weak_cycles` and `strong_cycles` of a start.

    Args:
        starts: Random starts. The default depends on n. On large data, or where a swap needs a
            refit, it starts from the best that `cstep` finds.
        start_kind: "elemental" subsets, or random "h-subset"s as published.
        accept: Take the "first" swap that gains, the "best", or the first past a "threshold".
        threshold: That gain, as a share of the objective. The default is 0.1 / h.
        weak: Take concentration steps between swaps. False gives the old, swap-only algorithm.
        swaps: Search "all" pairs, or a "linear" number of the most promising. By default, LTS and
            MCD search all. Other models need a refit for each pair, so they search all only from
            their best solutions, as far as n allows; `info["swaps"]` tells which was done.
        restarts: Further starts from inside the best subsets. The default is as many as `starts`
            for elemental starts, and none otherwise.
    """

    name = _package = "fsa"

    starts: int | None = None
    start_kind: Literal["elemental", "h-subset"] = "elemental"
    accept: Literal["first", "best", "threshold"] = "threshold"
    threshold: float | None = None
    weak: bool = True
    swaps: Literal["all", "linear"] | None = None
    restarts: int | None = None

    def __post_init__(self) -> None:
        check_count("starts", self.starts)
        check_count("restarts", self.restarts, 0)
        check_choice("start_kind", self.start_kind, ("elemental", "h-subset"))
        check_choice("accept", self.accept, ("first", "best", "threshold"))
        check_choice("swaps", self.swaps, ("all", "linear", None))
        if self.threshold is not None and not 0 <= self.threshold < 1:
            raise ValueError(f"threshold={self.threshold!r} must be a share from 0 to under 1")


def swap_rules(options: FSA, criterion: Criterion, every_pair: bool) -> Rules:
    threshold = 0.1 / criterion.h if options.threshold is None else options.threshold
    enough = {"first": 0.0, "best": math.inf, "threshold": threshold}[options.accept]
    side = criterion.n if every_pair else math.isqrt(criterion.n) + 1
    if options.swaps is None and not every_pair:
        side = min(side, _FEW)
    return Rules(bool(options.weak), side, float(enough))


def summary(objectives: list[float], steps: int, searches: int, swaps: str) -> dict[str, Any]:
    """The statistics of a run, from the objective that each start ended on, best first."""
    distinct: list[dict[str, Any]] = []
    for value in objectives:
        if distinct and math.isclose(value, distinct[-1]["objective"], rel_tol=1e-9):
            distinct[-1]["count"] += 1
        else:
            distinct.append({"objective": value, "count": 1})
    return {
        "starts": len(objectives),
        "distinct_solutions": len(distinct),
        "feasible_solutions": distinct[:REPORTED],
        "weak_cycles": steps / len(objectives),
        "strong_cycles": searches / len(objectives),
        "swaps": swaps,
    }

"""Complete enumeration. It prunes nothing, so it is the reference for the other exact backends."""

import math
from dataclasses import dataclass

from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.kernels.jit import Ints
from robustopt.solvers.base import Outcome, Routed, check_count, explained
from robustopt.solvers.run import Run


@dataclass(frozen=True, kw_only=True)
class Enumerate(Routed):
    """Accepts any model with few enough subsets. Proves the optimum by fitting every one.

    Args:
        max_subsets: Refuse a model with more subsets. The default is 1e9 / h for the compiled
            estimators and 200,000 for other models.
    """

    name = _package = "enumerate"

    max_subsets: int | None = None

    def __post_init__(self) -> None:
        check_count("max_subsets", self.max_subsets)


def too_many(criterion: Criterion, limit: int) -> str | None:
    n, h = criterion.n, criterion.h
    digits = (math.lgamma(n + 1) - math.lgamma(h + 1) - math.lgamma(n - h + 1)) / math.log(10)
    if digits < 18 and math.comb(n, h) <= limit:
        return None
    return (
        f"there are about 10^{digits:.1f} subsets of {h} in {n} rows, too many for the limit "
        f"of {limit:,} (Enumerate(max_subsets=...) raises it)"
    )


class Tally:
    """The best fit so far, and the least signed bound on any subset seen."""

    def __init__(self, criterion: Criterion, run: Run) -> None:
        self.run = run
        self.criterion, self.floor, self.visited = criterion, math.inf, 0
        self.best: Fit | None = None

    def fit(self, rows: Ints) -> Fit:
        fit, sign = self.criterion.fit(rows), self.criterion.sign
        if math.isnan(fit.objective):
            raise RuntimeError(f"the fit of rows {rows.tolist()} has no objective (NaN)")
        self.run.met(fit.objective, fit.subset)
        self.floor = min(self.floor, sign * (fit.objective if fit.bound is None else fit.bound))
        if self.best is None or sign * fit.objective < sign * self.best.objective:
            self.best = fit
        return self.best

    def outcome(self, run: Run) -> Outcome:
        criterion = self.criterion
        assert self.best is not None
        bound = (
            criterion.sign * self.floor
            if self.visited == math.comb(criterion.n, criterion.h)
            else None
        )
        return explained(Outcome(self.best, bound, {"subsets": self.visited}), criterion, run)

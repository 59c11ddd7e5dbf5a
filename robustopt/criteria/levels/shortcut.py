"""A regression with a factor's dummies, as the same problem with that factor absorbed."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from robustopt.algebra.levels import Levels
from robustopt.algebra.linear import Plane
from robustopt.criteria.base import Criterion, Shortcut
from robustopt.criteria.fit import Fit
from robustopt.criteria.levels.base import Estimate, Within
from robustopt.data.absorbed import Absorbed, Absorption
from robustopt.data.coding import Factor
from robustopt.data.design import Design
from robustopt.kernels.jit import Floats

#: With fewer levels, the dummies cost less than solving the levels does.
FEWEST_LEVELS = 5


class LevelShortcut(Shortcut):
    """`twin` has the objective of the model whose columns `dummies` span the factor's levels."""

    twin: Within
    backends = frozenset({"bnb", "cstep"})
    analyses = True

    def __init__(
        self, design: Design, factor: Factor, dummies: range, build: Callable[[Design], Within]
    ) -> None:
        self.dummies, self.intercept = dummies, design.intercept
        self.info = {"absorbed": factor.name}
        self.others = np.delete(np.arange(len(design.values) - 1), dummies)
        values = design.values[[*self.others, -1]]
        values.flags.writeable = False
        absorbed = Absorption((Absorbed(factor.name, (), factor.levels, factor.codes),))
        terms = {
            name: range(*np.searchsorted(self.others, [own.start, own.stop]))
            for name, own in design.terms.items()
            if own != dummies
        }
        factors = tuple(own for own in design.factors if own is not factor)
        changes = {"values": values, "factors": factors, "terms": terms, "absorbed": absorbed}
        self.twin = build(dataclasses.replace(design, intercept=False, columns=None, **changes))  # type: ignore[arg-type]
        #: Each level's row of the dummies, and of the constant.
        contrasts = design.values[dummies.start : dummies.stop, absorbed.levels.pivots()].T
        self.contrasts = np.column_stack(
            [contrasts, np.ones((len(contrasts), int(self.intercept)))]
        )

    def plane(self, estimate: Estimate) -> Plane:
        coef, own = np.zeros(len(self.others) + len(self.dummies)), self._solved(estimate.effects)
        coef[self.others], coef[self.dummies] = estimate.theta, own[: len(self.dummies)]
        return Plane(coef, float(own[-1]) if self.intercept else 0.0)

    def _solved(self, effects: Floats) -> Floats:
        count, dummies = len(effects), self.contrasts[:, : len(self.dummies)]
        if np.array_equal(dummies, np.eye(count)[:, int(self.intercept) :]):
            return np.r_[effects[1:] - effects[0], effects[0]] if self.intercept else effects
        return np.linalg.solve(self.contrasts, effects)

    def estimate(self, fit: Fit) -> Estimate:
        coef = np.asarray(fit.coef)
        own = np.r_[coef[self.dummies], [fit.intercept or 0.0] * self.intercept]
        return Estimate(coef[self.others], self.contrasts @ own)

    def lifted(self, criterion: Criterion, fit: Fit) -> Fit:
        fit = self.twin.evaluate(fit)
        if self.twin.lowest(fit):
            return criterion.fit(fit.subset)
        return Fit(fit.objective, fit.subset, *self.plane(self.twin.estimate_of(fit)))


def spanning_factors(design: Design) -> Iterator[tuple[Factor, range]]:
    """The factors that are terms of their own, the largest first, each with its columns."""
    for factor in sorted(design.factors, key=lambda own: -len(own.levels)):
        levels = Levels(factor.codes, count := len(factor.levels))
        first = levels.pivots()[factor.codes]
        for own in (own for own in design.terms.values() if len(own) == count - design.intercept):
            constant = (np.array_equal(design.values[j], design.values[j, first]) for j in own)
            if levels.sizes.all() and all(constant):
                yield factor, own


def shortcut(design: Design, build: Callable[[Design], Within]) -> Shortcut | None:
    if max(len(factor.levels) for factor in design.factors) >= FEWEST_LEVELS:
        for factor, own in spanning_factors(design):
            return (
                LevelShortcut(design, factor, own, build)
                if len(factor.levels) >= FEWEST_LEVELS
                else None
            )
    return None

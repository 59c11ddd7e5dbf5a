"""The exact MILPs of LTAD, LTA, LMS and LTS. docs/formulations.md proves each big-M."""

from typing import Any, ClassVar, Literal

import numpy as np

from robustopt.criteria.any_loss.trimmed_loss import TrimmedLoss
from robustopt.criteria.base import Criterion
from robustopt.criteria.residuals import Linear
from robustopt.formulations import tangents
from robustopt.formulations.base import Formulation, Setting, quick_fit, size_refusal
from robustopt.formulations.coordinates import TYPICAL, Coordinates
from robustopt.formulations.enclosure import Enclosure
from robustopt.formulations.program import Program, environ, new_program
from robustopt.formulations.ranges import NoBigM, ranges
from robustopt.kernels.jit import Floats
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of

#: The largest big-M, in typical residuals, at which a floating-point solver is trusted.
_WIDEST = 1e6
#: Where r^2 has tangents from the start, in typical residuals. The step grows past the usual ones.
_TANGENTS = np.concatenate([np.arange(0.125, 2, 0.25), 2.2 * 1.25 ** np.arange(6)])


class BigM(Formulation):
    """The exact MILP of LTAD, LTA or LMS, or of any other regression by tangents to its loss.

    A binary `keep[i]` switches a row's residuals on. Each big-M is the proven range of a residual
    over all estimates that are no worse than a known one. Tangents lie under the loss, so one
    program gives a bound; `highs` adds tangents until it meets the optimum.
    """

    kind: ClassVar[Literal["exact", "relaxation", "surrogate"]] = "exact"

    def refusal(self, model: Model) -> str | None:
        criterion = criterion_of(model)
        if isinstance(criterion, TrimmedLoss):
            return criterion.numerical_refusal() or size_refusal(
                model.n * (tangents.GRID + 4), "bnb"
            )
        if not isinstance(criterion, Linear):
            return criterion.redefined or "only LTAD and the regressions have a big-M program"
        each = (
            3 * model.p if criterion.is_location else 3 + criterion.squares * (len(_TANGENTS) + 1)
        )
        return criterion.numerical_refusal() or size_refusal(model.n * each, "bnb")

    def build(self, model: Model, level: float) -> Any:
        criterion = criterion_of(model)
        return self._at_level(
            criterion, Setting(model, level, quick_fit(criterion), every=True)
        ).described()

    def _program(self, criterion: Criterion, setting: Setting) -> Program:
        if type(self).build is not BigM.build:  # a subclass has its own program
            return super()._program(criterion, setting)
        return self._at_level(criterion, setting)

    def _at_level(self, criterion: Criterion, setting: Setting) -> Program:
        if isinstance(criterion, TrimmedLoss):
            return tangents.tangent_program(criterion, setting, integer=self.kind == "exact")
        assert isinstance(criterion, Linear)
        level = setting.level
        coordinates, box = ranges(criterion, setting)
        m = new_program(
            type(setting.model).__name__, criterion.n, criterion.h, integer=self.kind == "exact"
        )
        coordinates.declare(m)
        for k, variable in m.theta.items():
            variable.bounds = float(box.low[k]), float(box.high[k])
        # No kept row's loss exceeds the objective.
        cap = level ** (1 / criterion.power) / coordinates.scale
        rows = _switch_residuals(m, coordinates, box, cap, criterion.largest)
        losses = m.error
        if criterion.squares:
            fits = [setting.incumbent, *setting.refitted]
            sizes = np.sqrt([criterion.distances(fit) for fit in fits]) / coordinates.scale
            losses = _tangents(m, rows, sizes, box, cap)
        m.objective = environ().Objective(expr=sum(losses.values()))
        return Program(m, coordinates.scale**criterion.power, 2 if criterion.largest else 1)


class BigMRelaxation(BigM):
    """`BigM` with `keep` anywhere in [0, 1]: a linear program that gives a bound."""

    kind = "relaxation"


def _switch_residuals(
    m: Any, coordinates: Coordinates, box: Enclosure, cap: float, largest: bool
) -> list[int]:
    """Add `error`, at least |residual| on kept rows. Returns the rows that can be kept.

    If `largest`, all rows share one error. `cap` is the most that a kept row's errors can sum to.
    """
    pyo, low, high = environ(), box.residual_low, box.residual_high
    possible = (box.least <= cap) & ~box.trimmed
    widest = max(-low[:, possible].min(), high[:, possible].max()) / TYPICAL
    if not widest <= _WIDEST:
        raise NoBigM(
            f"the MILP needs a big-M of {widest:.2g} typical residuals, and above {_WIDEST:g} a "
            "solver's tolerances would decide its answer"
        )
    rows, columns = np.flatnonzero(possible).tolist(), range(len(low))
    m.too_far = pyo.Constraint(np.flatnonzero(~possible).tolist(), rule=lambda m, i: m.keep[i] == 0)
    m.near = pyo.Constraint(np.flatnonzero(box.kept).tolist(), rule=lambda m, i: m.keep[i] == 1)
    m.error = pyo.Var(bounds=(0, cap)) if largest else pyo.Var(rows, columns, bounds=(0, cap))
    m.above, m.below, m.at_least = (pyo.Constraint(pyo.Any) for _ in range(3))
    for i in rows:
        errors = [m.error if largest else m.error[i, j] for j in columns]
        for j, error in enumerate(errors):
            residual, out = coordinates.residual(m, i, j), 1 - m.keep[i]
            m.above[i, j] = error >= residual - float(high[j, i]) * out
            m.below[i, j] = error >= float(low[j, i]) * out - residual
            if len(errors) > 1 and (least := float(max(low[j, i], -high[j, i]))) > 0:
                m.at_least[i, j] = error >= least * m.keep[i]
        if box.least[i] > 0:
            m.at_least[i, -1] = sum(errors) >= float(box.least[i]) * m.keep[i]
    return rows


def _tangents(m: Any, rows: list[int], known: Floats, box: Enclosure, cap: float) -> Any:
    """Add `square`, above tangents to error^2 on a grid and at the residuals of known fits.

    The tangents at a subset's least squares residuals make the program exact on that subset.
    """
    pyo = environ()
    m.square = pyo.Var(rows, bounds=(0, cap**2))
    m.tangent = pyo.ConstraintList()
    for i in rows:
        ends = box.least[i], min(max(-box.residual_low[0, i], box.residual_high[0, i]), cap)
        grid = np.clip(TYPICAL * _TANGENTS, *ends)
        points = np.unique(np.concatenate([grid, known[:, i]]))
        for a in points[(points > 1e-4) & (points <= cap)].tolist():
            # A trimmed row can have error 0, so the constant may be switched off with it.
            m.tangent.add(m.square[i] >= 2 * a * m.error[i, 0] - a * a * m.keep[i])
    return m.square

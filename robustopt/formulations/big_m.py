"""The exact MILPs of LTAD, LTA, LMS and LTS. docs/formulations.md proves each big-M."""

import math
import numbers
from typing import Any, ClassVar, Literal

import numpy as np

from robustopt.criteria.any_loss.trimmed_loss import TrimmedLoss
from robustopt.criteria.base import Criterion
from robustopt.criteria.residuals import Linear
from robustopt.formulations import tangents, textbook
from robustopt.formulations.base import Setting, Stated, is_ours, size_refusal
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


class BigM(Stated):
    """The exact MILP of LTAD, LTA or LMS, or of any other regression by tangents to its loss.

    A binary `keep[i]` switches a row's residuals on. Each big-M is the proven range of a residual
    over all estimates that are no worse than a known one. Tangents lie under the loss, so one
    program gives a bound; `highs` adds tangents until it meets the optimum.

    Args:
        ranges: Where the big-Ms come from. "tree" is a search of our own. "data" has valid ones in
            closed form, for LTAD or a regression with a penalty or bounds. A number is a guess, in
            the units of a residual, and proves nothing. The last two state true squares.
    """

    kind: ClassVar[Literal["exact", "relaxation", "surrogate"]] = "exact"
    ranges: Literal["tree", "data"] | float = "tree"
    #: The same, under a name that no subclass takes for its own ends.
    _source: Any = "tree"

    def __init__(self, ranges: Literal["tree", "data"] | float = "tree") -> None:
        if (
            isinstance(ranges, numbers.Real)
            and not isinstance(ranges, bool)
            and 0 < ranges < math.inf
        ):
            self._guess = float(ranges)
        elif not isinstance(ranges, str) or ranges not in ("tree", "data"):
            raise ValueError(f"ranges={ranges!r} must be 'tree', 'data' or a positive number")
        if ranges != "tree":
            self._source = self.ranges = ranges

    def _cold_refusal(self) -> str | None:
        if self._source == "tree" and is_ours(self):
            return "its ranges come from our own tree: use BigM(ranges='data'), a guess, or SOS1()"
        return super()._cold_refusal()

    def refusal(self, model: Model) -> str | None:
        criterion = criterion_of(model).general
        if self._source != "tree":
            if isinstance(terms := textbook.terms_of(criterion), str):
                return terms
            size = 2 * model.n * (model.p if terms.is_location else 1)
            missing = textbook.range_refusal(terms) if self._guess is None else None
            return missing or textbook.numerical_refusal(terms) or size_refusal(size, "bnb")
        if isinstance(criterion, TrimmedLoss):
            return criterion.numerical_refusal() or size_refusal(
                model.n * (tangents.GRID + 4), "bnb"
            )
        if not isinstance(criterion, Linear):
            forced = "its ranges do not allow for keep=" if len(criterion.forced) else None
            return (
                criterion.redefined
                or forced
                or "only LTAD and the regressions have a big-M program"
            )
        each = (
            3 * model.p if criterion.is_location else 3 + criterion.squares * (len(_TANGENTS) + 1)
        )
        return criterion.numerical_refusal() or size_refusal(model.n * each, "bnb")

    def _in_closed_form(self, criterion: Criterion, setting: Setting) -> Program:
        terms: Any = textbook.terms_of(criterion)
        base = textbook.skeleton(terms, setting, integer=self.kind == "exact")
        keep, (target, _, scale, *_) = base.m.keep, base.coordinates
        if self._guess is None:
            with setting.phases("ranges"):
                low, high = textbook.residual_ranges(terms, setting.level, setting.every)
            down, up = (np.maximum(end / scale, 0.0) * (1 + 1e-9) + 1e-5 for end in (-low, high))
            _check_width(max(down.max(), up.max()))
        else:
            down = up = np.full(target.shape, self._guess / scale)

        def slack(i: int, j: int) -> tuple[Any, Any]:
            return float(up[j, i]) * (1 - keep[i]), float(down[j, i]) * (1 - keep[i])

        return textbook.with_losses(terms, base, slack)

    def _at_level(self, criterion: Criterion, setting: Setting) -> Program:
        if self._source != "tree":
            return self._in_closed_form(criterion, setting)
        if isinstance(criterion, TrimmedLoss):
            return tangents.tangent_program(criterion, setting, integer=self.kind == "exact")
        assert isinstance(criterion, Linear)
        level = setting.level
        with setting.phases("ranges"):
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


def _check_width(big_m: float) -> None:
    if not (widest := big_m / TYPICAL) <= _WIDEST:
        raise NoBigM(
            f"the MILP needs a big-M of {widest:.2g} typical residuals, and above {_WIDEST:g} a "
            "solver's tolerances would decide its answer"
        )


def _switch_residuals(
    m: Any, coordinates: Coordinates, box: Enclosure, cap: float, largest: bool
) -> list[int]:
    """Add `error`, at least |residual| on kept rows. Returns the rows that can be kept.

    If `largest`, all rows share one error. `cap` is the most that a kept row's errors can sum to.
    """
    pyo, low, high = environ(), box.residual_low, box.residual_high
    possible = (box.least <= cap) & ~box.trimmed
    _check_width(max(-low[:, possible].min(), high[:, possible].max()))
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

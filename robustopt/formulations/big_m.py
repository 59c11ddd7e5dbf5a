"""The exact MILPs of LTAD, LTA, LMS and LTS. docs/formulations.md proves each big-M."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from robustopt.errors import UnsupportedError
from robustopt.formulations import _coordinates
from robustopt.formulations._coordinates import TYPICAL, Coordinates, Criterion, criterion
from robustopt.formulations._program import Program, environ, new_program
from robustopt.formulations.base import Formulation, level_of, quick_fit, size_refusal
from robustopt.kernels.jit import Floats
from robustopt.models._compiled import CompiledModel, Frame
from robustopt.models._enclosure import enclose
from robustopt.models.base import Fit, Model
from robustopt.models.location import LTAD

#: The largest big-M, in typical residuals, at which a floating-point solver is trusted.
_WIDEST = 1e6
#: Every range is widened by this share of a typical residual, to cover rounding.
_PAD = 1e-6
#: Where r^2 has tangents from the start, in typical residuals. The step grows past the usual ones.
_TANGENTS = np.concatenate([np.arange(0.125, 2, 0.25), 2.2 * 1.25 ** np.arange(6)])


class _Ranges(NamedTuple):
    """Where theta and each residual [j, i] lie, at every point that the program must hold."""

    coordinates: Coordinates
    low: Floats
    high: Floats
    residual_low: Floats
    residual_high: Floats


class BigM(Formulation):
    """The exact MILP of LTAD, LTA or LMS, or of LTS with tangents in place of its squares.

    A binary `keep[i]` switches a row's residuals on. Each big-M is the proven range of a residual
    over all estimates that are no worse than a known one. Tangents lie under the squares, so one
    LTS program gives a bound; `highs` adds tangents until it meets the optimum.
    """

    kind: ClassVar[Literal["exact", "relaxation", "surrogate"]] = "exact"

    def refusal(self, model: Model) -> str | None:
        kind = criterion(model)
        if kind is None:
            return "only LTAD, LTA, LMS and LTS have a built-in MILP"
        each = 3 * model.p if isinstance(model, LTAD) else 3 + _squares(kind) * (len(_TANGENTS) + 1)
        hidden = model._hidden_cluster() if isinstance(model, CompiledModel) else None
        return hidden or size_refusal(model.n * each, "bnb")

    def build(self, model: Any, level: float) -> Any:
        program = self._at_level(model, level, [quick_fit(model)], open_ended=True)
        program.pyomo.unit, program.pyomo.power = program.unit, program.power
        return program.pyomo

    def _program(self, model: Any, fits: Sequence[Fit], open_ended: bool) -> Program:
        return self._at_level(model, level_of(fits[0]), fits, open_ended)

    def _at_level(self, model: Any, level: float, fits: Sequence[Fit], open_ended: bool) -> Program:
        kind = criterion(model)
        assert kind is not None
        if not level > 0:
            raise UnsupportedError(
                f"{model!r} has an exact fit, which leaves no program to state: solve returns it"
            )
        scale = kind.typical(level, model.h) / TYPICAL
        if isinstance(model, LTAD):
            ranges = _location_ranges(model, level, fits[0], scale, open_ended)
        else:
            ranges = _regression_ranges(model, level, fits[0], scale)
        m = new_program(type(model).__name__, model.n, model.h, integer=self.kind == "exact")
        ranges.coordinates.declare(m)
        for k, variable in m.theta.items():
            variable.bounds = float(ranges.low[k]), float(ranges.high[k])
        # No kept row's loss exceeds the objective.
        rows = _switch_residuals(m, ranges, level ** (1 / kind.power) / scale, kind.largest)
        losses = m.error
        if _squares(kind):
            known = np.sqrt([model.distances(fit) for fit in fits]) / scale
            losses = _tangents(m, rows, known, level**0.5 / scale)
        m.objective = environ().Objective(expr=sum(losses.values()))
        return Program(m, scale**kind.power, 2 if kind.largest else 1)


class BigMRelaxation(BigM):
    """`BigM` with `keep` anywhere in [0, 1]: a linear program that gives a bound, often weak."""

    kind = "relaxation"


def _squares(kind: Criterion) -> bool:
    return kind.power == 2 and not kind.largest


def _location_ranges(
    model: LTAD, level: float, fit: Fit, scale: float, open_ended: bool
) -> _Ranges:
    assert fit.location is not None
    coordinates = _coordinates.of_location(model, fit.location, scale)
    z, n, h = coordinates.target, model.n, model.h
    ordered = np.sort(z, axis=1)
    # At least h - k kept values are at or above order statistic k, so if the location is below
    # that, each of them costs the difference. Likewise from above.
    allowed = level / scale / np.arange(h, 0, -1)
    low = (ordered[:, :h] - allowed).max(axis=1)
    high = (ordered[:, ::-1][:, :h] + allowed).min(axis=1)
    if not open_ended:  # an unconstrained optimum is a median of h values
        low = np.maximum(low, ordered[:, (h - 1) // 2])
        high = np.minimum(high, ordered[:, n - 1 - (h - 1) // 2])
    low, high = low - _PAD * TYPICAL, high + _PAD * TYPICAL
    return _Ranges(coordinates, low, high, z - high[:, None], z - low[:, None])


def _regression_ranges(model: Any, level: float, fit: Fit, scale: float) -> _Ranges:
    # The subset's own least squares scale can be far under the level, if constraints bind.
    coordinates = _coordinates.around(model, fit, fit.subset, TYPICAL * scale)
    assert coordinates.design is not None
    z = np.vstack([coordinates.design, coordinates.target])
    box = enclose(model, Frame(z, coordinates.scale**model._power), level)
    if box is None:
        raise UnsupportedError(
            f"{model!r} has no MILP, because no bounds on its coefficients could be proven: either "
            f"h={model.h} rows have a (nearly) singular design, or the coefficients are too many. "
            "Use the backend 'bnb', which needs no bounds"
        )
    return _Ranges(
        coordinates.moved(np.zeros(model.p), scale),
        TYPICAL * (box.low - _PAD),
        TYPICAL * (box.high + _PAD),
        TYPICAL * (box.residual_low[None] - _PAD),
        TYPICAL * (box.residual_high[None] + _PAD),
    )


def _switch_residuals(m: Any, ranges: _Ranges, cap: float, largest: bool) -> list[int]:
    """Add `error`, at least |residual| on kept rows. Returns the rows that can be kept.

    If `largest`, all rows share one error. `cap` is the most that a kept row's errors can sum to.
    """
    pyo, low, high = environ(), ranges.residual_low, ranges.residual_high
    least = np.maximum(np.maximum(low, -high), 0.0)
    possible = least.sum(axis=0) <= cap
    widest = max(-low[:, possible].min(), high[:, possible].max()) / TYPICAL
    if not widest <= _WIDEST:
        raise UnsupportedError(
            f"the MILP needs a big-M of {widest:.2g} typical residuals, and above {_WIDEST:g} a "
            "solver's tolerances would decide its answer. Use the backend 'bnb', which needs none"
        )
    rows = np.flatnonzero(possible).tolist()
    cells = [(i, j) for i in rows for j in range(len(low))]
    m.too_far = pyo.Constraint(np.flatnonzero(~possible).tolist(), rule=lambda m, i: m.keep[i] == 0)
    m.error = pyo.Var(bounds=(0, cap)) if largest else pyo.Var(cells, bounds=(0, cap))
    m.above, m.below, m.at_least = (pyo.Constraint(pyo.Any) for _ in range(3))
    for i, j in cells:
        error, residual = (
            m.error if largest else m.error[i, j],
            ranges.coordinates.residual(m, i, j),
        )
        m.above[i, j] = error >= residual - float(high[j, i]) * (1 - m.keep[i])
        m.below[i, j] = error >= float(low[j, i]) * (1 - m.keep[i]) - residual
        if least[j, i] > 0:
            m.at_least[i, j] = error >= float(least[j, i]) * m.keep[i]
    return rows


def _tangents(m: Any, rows: list[int], known: Floats, cap: float) -> Any:
    """Add `square`, above tangents to error^2 on a grid and at the residuals of known fits.

    The tangents at a subset's least squares residuals make the program exact on that subset.
    """
    pyo = environ()
    m.square = pyo.Var(rows, bounds=(0, cap**2))
    m.tangent = pyo.ConstraintList()
    for i in rows:
        points = np.unique(np.concatenate([TYPICAL * _TANGENTS, known[:, i]]))
        for a in points[(points > 1e-4) & (points <= cap)].tolist():
            # A trimmed row can have error 0, so the constant may be switched off with it.
            m.tangent.add(m.square[i] >= 2 * a * m.error[i, 0] - a * a * m.keep[i])
    return m.square

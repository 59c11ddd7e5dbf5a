"""The big-M program of a regression with any convex loss, by tangents to losses and penalty."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from robustopt.criteria.any_loss.charts import Chart, boxes_over
from robustopt.criteria.any_loss.trimmed_loss import TrimmedLoss
from robustopt.formulations.base import Setting
from robustopt.formulations.coordinates import TYPICAL, combination, name_estimate
from robustopt.formulations.enclosure import Enclosure, enclose_predictors
from robustopt.formulations.program import Program, environ, new_program
from robustopt.formulations.ranges import NoBigM
from robustopt.kernels.boxes.convex import ConvexBoxes
from robustopt.kernels.fits.curve import evaluate
from robustopt.kernels.fits.terms import (
    BASE,
    FORCED,
    HIGH,
    LASSO,
    LOW,
    RESPONSE,
    RIDGE,
    WEIGHT,
    ZERO,
)
from robustopt.kernels.jit import Floats

#: Tangents that are spread over each range from the start.
GRID = 9
#: A known fit gets a tangent this far to each side, which catches a kink. Ranges are widened by it.
_ASIDE = 1e-6
#: A tangent that rises this far within its range, where a row's loss is about 1, is left out.
_STEEPEST = 1e5


def tangent_program(criterion: TrimmedLoss, setting: Setting, *, integer: bool) -> Program:
    if setting.ranges is None:
        frame = criterion.frame(setting.incumbent.subset)
        with setting.phases("ranges"):
            box = enclose_predictors(criterion, frame, setting.level, setting.clock.stopped)
        if box is None:
            raise NoBigM(
                f"no bounds on the coefficients of {setting.model!r} could be proven: either "
                f"h={criterion.h} rows have a (nearly) singular design, or the coefficients "
                "are too many"
            )
        setting.ranges = frame, box
    (frame, box), pyo = setting.ranges, environ()
    chart, boxes = frame.transform, boxes_over(frame)
    m = new_program(type(setting.model).__name__, criterion.n, criterion.h, integer=integer)
    low, high = (box.low - _ASIDE).tolist(), (box.high + _ASIDE).tolist()
    m.theta = pyo.Var(range(len(low)), bounds=lambda m, k: (low[k], high[k]), initialize=0.0)
    axes = boxes.axes.T @ chart.axes
    parts = [float(chart.origin[j]) + combination(axes[:, j], m.theta) for j in range(criterion.p)]
    name_estimate(m, parts, False, criterion.problem.intercept)
    fits = [setting.incumbent, *setting.refitted]
    moves = np.array([np.append(fit.coef, fit.intercept) for fit in fits]) - chart.origin  # type: ignore[arg-type]
    scale = np.abs(axes).max(axis=0, initial=1e-300)
    known = np.linalg.lstsq((axes / scale).T, (moves / scale).T)[0].T
    m.tangent = pyo.ConstraintList()
    _add_losses(m, boxes, box, known, setting.every)
    _add_penalty(m, chart, boxes, box, known)
    m.objective = pyo.Objective(expr=sum(m.loss.values()) + sum(m.penalty.values()))
    return Program(m, frame.unit / TYPICAL)


def _points(low: float, high: float, known: Floats, aside: float) -> Floats:
    return np.unique(np.concatenate([np.linspace(low, high, GRID), known - aside, known + aside]))


def _lines(points: Floats, values: Floats, slopes: Floats) -> Iterator[tuple[float, float]]:
    """Each distinct tangent, as its value at 0 and its slope."""
    for k in np.unique(slopes, return_index=True)[1]:
        if np.isfinite(values[k] + slopes[k]):
            yield float(values[k] - slopes[k] * points[k]), float(slopes[k])


def _add_losses(m: Any, boxes: ConvexBoxes, box: Enclosure, known: Floats, every: bool) -> None:
    """A trimmed row's tangents are lowered by the most that they reach in its range."""
    pyo, z, terms, p = environ(), boxes.z, boxes.loss.terms, len(boxes.axes)
    kept, trimmed = (z[FORCED] > 0) | (box.kept & (not every)), box.trimmed & (not every)
    m.decided = pyo.Constraint(
        np.flatnonzero(kept | trimmed).tolist(), rule=lambda m, i: m.keep[i] == int(kept[i])
    )
    m.loss = pyo.Var(np.flatnonzero(~trimmed).tolist(), domain=pyo.NonNegativeReals)
    aside = _ASIDE * terms.step
    for i, loss in m.loss.items():
        low, high = box.residual_low[0, i] - aside, box.residual_high[0, i] + aside
        points = _points(low, high, known @ z[:p, i], aside)
        values, slopes = evaluate(terms.curve, z[RESPONSE, i], z[BASE, i] + points)
        for constant, slope in _lines(points, z[WEIGHT, i] * values, z[WEIGHT, i] * slopes):
            most = max(constant + slope * low, constant + slope * high, 0.0)
            if max(most, abs(constant)) <= _STEEPEST:
                line = constant + combination(slope * z[:p, i], m.theta) - most * (1 - m.keep[i])
                m.tangent.add(loss >= TYPICAL * line)
        if box.least[i] > 0:
            m.tangent.add(loss >= TYPICAL * min(box.least[i] * (1 - _ASIDE), _STEEPEST) * m.keep[i])


def _add_penalty(m: Any, chart: Chart, boxes: ConvexBoxes, box: Enclosure, known: Floats) -> None:
    pyo, limits, p = environ(), chart.loss.terms.limits, len(boxes.axes)
    m.penalty = pyo.Var(range(p - len(chart.limited), p), domain=pyo.NonNegativeReals)
    m.limits = pyo.ConstraintList()
    for j, cost in m.penalty.items():
        axis, (ridge, lasso, zero) = boxes.axes[j], limits[[RIDGE, LASSO, ZERO], j]
        centre, half = axis @ (box.low + box.high) / 2, np.abs(axis) @ (box.high - box.low) / 2
        size = float(np.abs(axis).max())
        for side, bound in ((-1, limits[LOW, j]), (1, limits[HIGH, j])):
            if side * (bound - centre) <= half + p * size * _ASIDE:
                m.limits.add(combination(side * axis / size, m.theta) <= side * bound / size + 1e-9)
        points = _points(centre - half, centre + half, known @ axis, _ASIDE * size)
        offsets = points - zero
        values = np.abs(offsets) * (ridge * np.abs(offsets) + lasso)
        for constant, slope in _lines(
            points, values, 2 * ridge * offsets + lasso * np.sign(offsets)
        ):
            if abs(constant) <= _STEEPEST:
                m.tangent.add(cost >= TYPICAL * (constant + combination(slope * axis, m.theta)))

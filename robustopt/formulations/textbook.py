"""Programs as the literature states them: the data, true squares, and a switch for each row.

They take nothing from a search. A known fit only centres and scales their variables.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from robustopt import losses
from robustopt.algebra import linear
from robustopt.criteria.any_loss.options import Options
from robustopt.criteria.any_loss.trimmed_loss import TrimmedLoss
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.criteria.residuals import Linear
from robustopt.formulations.coordinates import TYPICAL, Coordinates, of_location
from robustopt.formulations.program import Program, environ, new_program
from robustopt.kernels.jit import Floats

if TYPE_CHECKING:
    from robustopt.formulations.base import Setting

#: Past this condition number, a design whose slopes are free is whitened.
_CONDITION = 1e3
#: Entries of a scaled design under this size are the rounding of a 0.
_NOISE = 1e-12
_POWERS = {losses.Squared: 2, losses.Absolute: 1}


class Terms(NamedTuple):
    """The weighted sum of |r| or r^2 over the kept rows, or their largest r^2, with its options."""

    criterion: Criterion
    power: int
    largest: bool
    is_location: bool
    weights: Floats
    options: Options

    @property
    def squares(self) -> bool:
        return self.power == 2 and not self.largest

    def typical(self, objective: float) -> float:
        """The residual that gives this objective on each kept row."""
        share = 1.0 if self.largest else self.criterion.h * float(self.weights.mean())
        return float((objective / share) ** (1 / self.power))


def terms_of(criterion: Criterion) -> Terms | str:
    """The criterion's terms, or why it has none."""
    if criterion.redefined:
        return criterion.redefined
    own = criterion.original
    if isinstance(own, Linear):
        options = Options.none(len(own.data) - 1)._replace(forced=criterion.forced)
        return Terms(criterion, own.power, own.largest, own.is_location, np.ones(own.n), options)
    if isinstance(own, TrimmedLoss) and (power := _POWERS.get(type(own.problem.shape.loss))):  # type: ignore[arg-type]
        weights = own.problem.weights(slice(None))
        return Terms(criterion, power, False, False, weights, own.problem.options)
    return "it states only LTAD, LMS, and regressions with the squared or the absolute loss"


def numerical_refusal(terms: Terms) -> str | None:
    """A design that defeats our kernels defeats a solver's tolerances too."""
    compiled = terms.criterion.compiled
    return None if compiled is None else compiled.numerical_refusal()


def _coordinates(terms: Terms, fit: Fit, scale: float) -> Coordinates:
    """About a fit. Each slope has its own variable, unless all are free and ill-conditioned."""
    design = terms.criterion.design
    if terms.is_location:
        return of_location(design.X, np.asarray(fit.location), scale)
    x, intercept, k = design.values[:-1], design.intercept, len(design.values) - 1
    centre = linear.middle(x) * intercept
    sizes = [linear.power_of_two(linear.usual(line)) for line in np.abs(x - centre[:, None])]
    basis = linear.Whitening(np.diag(1 / np.array(sizes)), -centre / sizes, np.arange(k))
    free = not terms.options.penalty and not terms.options.bounded.any()
    if free and k and np.linalg.cond(basis(x)) > _CONDITION:
        basis = linear.whiten(x, centred=intercept, tolerance=0)
    u = np.vstack([basis(x), np.ones((int(intercept), design.n))])
    axes = np.eye(k + intercept)
    axes[:k, :k], axes[k:, :k] = basis.matrix.T, basis.offset
    plane = linear.Plane(np.asarray(fit.coef), fit.intercept or 0.0)
    origin = np.append(plane.coef, [plane.intercept] * intercept)
    target = plane.residuals(design.values)[None] / scale
    u[np.abs(u) < _NOISE] = 0.0
    return Coordinates(target, u, scale, origin, scale * axes, intercept)


class Skeleton(NamedTuple):
    """A program with its rows' switches, its estimate and its penalty, but as yet no losses."""

    m: Any
    coordinates: Coordinates
    #: The rows' weights and the penalty, in the program's unit.
    weights: Floats
    penalty: Any
    unit: float


def skeleton(
    terms: Terms, setting: "Setting", *, integer: bool = True, ridge: bool = True
) -> Skeleton:
    pyo, criterion, options = environ(), terms.criterion, terms.options
    scale = linear.power_of_two(terms.typical(setting.expected or setting.level) / TYPICAL)
    coordinates = _coordinates(terms, setting.incumbent, scale)
    m = new_program(type(setting.model).__name__, criterion.n, criterion.h, integer=integer)
    coordinates.declare(m)
    m.forced = pyo.Constraint(options.forced.tolist(), rule=lambda m, i: m.keep[i] == 1)
    weight = linear.power_of_two(float(terms.weights.mean()))
    unit, parts = weight * scale**terms.power, list[Any]()
    slopes = range(len(options.low) if options.penalty or options.bounded.any() else 0)
    m.size = pyo.Var(slopes if options.penalty.lasso else [], domain=pyo.NonNegativeReals)
    m.sizes = pyo.ConstraintList()
    for j in slopes:
        step, origin = float(coordinates.axes[j, j]), float(coordinates.origin[j])
        ends = (float(end - origin) / step for end in (options.low[j], options.high[j]))
        m.theta[j].bounds = tuple(end if math.isfinite(end) else None for end in ends)
        slope = m.theta[j] + origin / step
        if options.penalty.ridge and ridge:
            parts.append(options.penalty.ridge * step**2 / unit * slope**2)
        if options.penalty.lasso:
            m.sizes.add(m.size[j] >= slope)
            m.sizes.add(m.size[j] >= -slope)
            parts.append(options.penalty.lasso * step / unit * m.size[j])
    return Skeleton(m, coordinates, terms.weights / weight, sum(parts), unit)


#: For a row and one of its residuals: by how much that may pass its error upwards, and downwards.
Slack = Callable[[int, int], tuple[Any, Any]]


def with_losses(terms: Terms, base: Skeleton, slack: Slack) -> Program:
    """Add `error`, which is at least |residual| less the slack, and the objective."""
    pyo, m, coordinates = environ(), base.m, base.coordinates
    rows, columns = range(terms.criterion.n), range(len(coordinates.target))
    m.error = pyo.Var(*[rows, columns] * (not terms.largest), domain=pyo.NonNegativeReals)
    m.above, m.below = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
    parts = [m.error] if terms.largest else []
    for i in rows:
        for j in columns:
            error, residual = (
                m.error if terms.largest else m.error[i, j],
                coordinates.residual(m, i, j),
            )
            up, down = slack(i, j)
            m.above[i, j], m.below[i, j] = error >= residual - up, error >= -residual - down
            if not terms.largest:
                parts.append(float(base.weights[i]) * (error**2 if terms.squares else error))
    m.objective = pyo.Objective(expr=sum(parts) + base.penalty)
    return Program(m, base.unit, 2 if terms.largest else 1)


def range_refusal(terms: Terms) -> str | None:
    """Why the data gives no ranges in closed form."""
    options = terms.options
    if terms.is_location or options.penalty or np.isfinite([options.low, options.high]).all():
        return None
    return (
        "nothing in the data alone limits a regression's slopes: give the model a penalty or "
        "bounds on both sides, or use ranges='tree' or SOS1()"
    )


def residual_ranges(terms: Terms, level: float, every: bool) -> tuple[Floats, Floats]:
    """The least and greatest residual[j, i] of some optimum, or of `every` point in the level."""
    design, options, h = terms.criterion.design, terms.options, terms.criterion.h
    # Some kept row with weight has a residual no larger than this.
    near = (level / terms.weights[terms.weights > 0].min()) ** (1 / terms.power) if every else 0.0
    if terms.is_location:  # a median of h values has (h - 1) // 2 on either side
        x, rank = design.values, 0 if every else (h - 1) // 2
        ordered = np.sort(x, axis=1)
        return x - ordered[:, [-1 - rank]] - near, x - ordered[:, [rank]] + near
    x, y = design.values[:-1], design.values[-1]
    x = x - linear.middle(x)[:, None] * design.intercept
    with np.errstate(invalid="ignore"):  # 0 times no bound
        ends = np.where(x == 0, 0.0, [options.low[:, None] * x, options.high[:, None] * x])
    least, most = ends.min(axis=0).sum(axis=0), ends.max(axis=0).sum(axis=0)
    reach = np.full(design.n, np.inf)  # the penalty alone is at most the level
    if options.penalty.ridge:
        reach = np.linalg.norm(x, axis=0) * math.sqrt(level / options.penalty.ridge)
    if options.penalty.lasso:
        reach = np.minimum(reach, np.abs(x).max(axis=0) * level / options.penalty.lasso)
    low, high = y - np.minimum(most, reach), y - np.maximum(least, -reach)
    if design.intercept:  # the best one lies among the kept rows' other residuals
        low, high = low - high.max() - near, high - low.min() + near
    return low[None], high[None]

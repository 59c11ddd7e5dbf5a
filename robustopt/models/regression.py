"""LTS, LTA, LMS, and trimmed regression with any convex loss."""

import copy
import functools
import math
from typing import Any

import numpy as np

from robustopt import errors, losses
from robustopt.criteria.any_loss.options import Options, checked
from robustopt.criteria.base import Criterion
from robustopt.criteria.kept import kept
from robustopt.criteria.regression import QuantileOfSquares, TrimmedAbsolute, TrimmedSquares
from robustopt.criteria.ridge import RidgeRows
from robustopt.data.collinear import check_regression
from robustopt.data.columns import Columns
from robustopt.data.design import Design, read_regression, with_weights
from robustopt.data.from_formula import FromFormula
from robustopt.data.rows import checked_keep, choose_h
from robustopt.errors import CoverageWarning, DataError
from robustopt.kernels.jit import Floats
from robustopt.losses import Loss, ResidualLoss
from robustopt.models.lineage import built_in
from robustopt.models.registry import refuse_absorbed
from robustopt.models.standard import Estimator, Option, attach, record
from robustopt.penalties import Penalty

#: The losses that have kernels in closed form, for a regression without options.
_CLOSED_FORM = {losses.Squared: TrimmedSquares, losses.Absolute: TrimmedAbsolute}
_POWERS: dict[type, int] = {losses.Squared: 2, losses.Absolute: 1}


@built_in(
    "_centre _declare _exact_fit _full_bound _hold_design _keep_more _own_fit _plain_fit _power "
    "_read _refit _residuals _total _widest"
)
class Regression(Estimator, FromFormula):
    """What the regressions share. p counts the intercept."""

    response: Any
    intercept: bool
    loss, penalty, bounds, weights = Option(), Option(), Option(), Option()

    @property
    def y(self) -> Floats:
        """The response, read-only."""
        return self._own_criterion.data[-1]


def regression_design(
    model: Regression, X: Any, y: Any, intercept: bool, absorb: Any, loss: Any = None
) -> Design:
    if y is None:
        raise DataError(f"{type(model).__name__} is a regression: it needs a response y")
    design = read_regression(X, y, intercept, absorb)
    design = design if isinstance(loss, Loss) else design.less_offset()
    if design.coefficients == 0:
        raise DataError("X has no columns and intercept=False: there is nothing to fit")
    model.response, model.intercept = design.response, design.intercept
    return design


def _rows_to_keep(design: Design, h: Any, coverage: Any, options: Options | None = None) -> int:
    """Rows of weight 0 cost nothing, so every subset holds them. They are added to a default."""
    idle = 0 if design.weights is None else int(np.sum(design.weights == 0))
    n, p, penalised = design.n, design.coefficients, options is not None and bool(options.penalty)
    counted = n - idle if h is None else n
    default, least, what = (counted + p + 1) // 2, p + 1, f"{p} coefficients"
    if penalised:
        default, least, what = default if p < counted else math.ceil(0.75 * counted), 1, "a fit"
    if idle and counted < least:
        raise DataError(
            f"{idle} rows have the weight 0, and the other {counted} are too few for {what}"
        )
    given = h is not None
    h = n - counted + choose_h(counted, h, coverage, default=default, least=least, what=what)
    if given and idle and (h - idle < least or 2 * (h - idle) <= n - idle):
        errors.warn(
            f"{idle} rows of weight 0 count in h={h}, which leaves {max(h - idle, 0)} of the "
            f"{n - idle} others to be kept: raise h, or give coverage=, which counts the others",
            CoverageWarning,
        )
    if options is not None and len(options.forced) > h:
        raise DataError(f"keep lists {len(options.forced)} rows, more than h={h}: raise h")
    if not penalised:
        check_regression(design)
    return h


def _summed(
    design: Design, h: int, loss: Loss | ResidualLoss, options: Options, chosen: bool
) -> Criterion:
    power = _POWERS.get(type(loss))
    if design.absorbed:
        return _within(h, options, power, design)
    criterion = _with_dummies(design, h, loss, options, chosen)
    if power and design.factors and not (options.penalty or options.bounded.any()):
        from robustopt.criteria.levels.shortcut import shortcut

        criterion.shortcut = shortcut(design, functools.partial(_within, h, options, power))
    plain = power == 2 and design.weights is None and not options.bounded.any()
    ridge = 0.0 if options.penalty.lasso else options.penalty.ridge
    if plain and ridge and design.coefficients < h and RidgeRows.resolves(design, ridge):
        criterion.shortcut = RidgeRows(design, h, options)
    return criterion


def _within(h: int, options: Options, power: Any, design: Design) -> Any:
    from robustopt.criteria.levels.trimmed import TrimmedWithin

    slopes = len(design.values) - 1
    if len(options.low) != slopes:  # the dummies are gone, and no slope has a bound
        options = Options.none(slopes)._replace(forced=options.forced)
    return TrimmedWithin(design, h, options, power)


def _with_dummies(
    design: Design, h: int, loss: Loss | ResidualLoss, options: Options, chosen: bool
) -> Criterion:
    general = functools.partial(_any_loss, design, h, loss, options, chosen)
    if type(loss) not in _CLOSED_FORM or design.weights is not None:
        return general()
    if options.penalty or options.bounded.any():
        return general()
    free = _CLOSED_FORM[type(loss)](design, h)  # type: ignore[index]
    # With forced rows, only squares keep their parameter tree.
    return kept(free, options.forced, general) if free.kernels.gram or not options else general()


def _any_loss(*arguments: Any) -> Criterion:
    from robustopt.criteria.any_loss.trimmed_loss import TrimmedLoss

    return TrimmedLoss(*arguments)


@built_in("_convex _criterion _other")
class _WithOptions(Regression):
    """A sum of losses."""

    _loss: Loss | ResidualLoss

    def __init__(
        self,
        X: Any,
        y: Any,
        h: int | None = None,
        *,
        coverage: float | None = None,
        intercept: bool = True,
        penalty: Penalty | None = None,
        bounds: Any = None,
        weights: Any = None,
        keep: Any = (),
        absorb: Any = None,
    ) -> None:
        design = with_weights(regression_design(self, X, y, intercept, absorb, self._loss), weights)
        if not isinstance(self, LTS | LTA):
            refuse_absorbed(design, type(self).__name__)
        options, chosen = checked(design, penalty, bounds, keep), (h, coverage) != (None, None)
        h = _rows_to_keep(design, h, coverage, options)
        attach(self, _summed(design, h, self._loss, options, chosen))
        if isinstance(weights, Columns):  # from a formula
            weights = np.ones(design.n) if design.weights is None else design.weights
        given = {"penalty": penalty, "bounds": bounds, "weights": weights, "keep": keep}
        record(self, **given)


@built_in()
class LTS(_WithOptions):
    """Least trimmed squares: minimise the sum of the h smallest squared residuals.

    `h` counts rows and defaults to (n + p + 1) // 2; `coverage` gives it as a fraction of n.
    `penalty`, `bounds`, `weights` and `keep` are those of `TrimmedRegression`. `absorb` has a
    label for each row, or a column of them for each factor, whose levels each get an effect.
    """

    _loss = losses.Squared()
    loss = Option(_loss)


@built_in()
class LTA(_WithOptions):
    """Least trimmed absolute deviations: minimise the sum of the h smallest absolute residuals.

    `h` counts rows and defaults to (n + p + 1) // 2; `coverage` gives it as a fraction of n.
    `penalty`, `bounds`, `weights` and `keep` are those of `TrimmedRegression`, and `absorb` is
    that of `LTS`.
    """

    _loss = losses.Absolute()
    loss = Option(_loss)


@built_in()
class LMS(Regression):
    """Least median of squares: minimise the h-th smallest squared residual.

    `h` counts rows and defaults to (n + p + 1) // 2; `coverage` gives it as a fraction of n.
    `keep` lists the positions of rows that must be among the h.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        h: int | None = None,
        *,
        coverage: float | None = None,
        intercept: bool = True,
        keep: Any = (),
        absorb: Any = None,
    ) -> None:
        design = regression_design(self, X, y, intercept, absorb)
        refuse_absorbed(design, type(self).__name__)
        free = QuantileOfSquares(design, _rows_to_keep(design, h, coverage))
        attach(self, kept(free, checked_keep(keep, design.n, design.labels)))
        record(self, keep=keep)


@built_in()
class TrimmedRegression(_WithOptions):
    """Minimise the sum of the h smallest weighted case losses, plus a penalty on the slopes.

    Args:
        loss: One of `robustopt.losses`, or your own.
        h: The rows to keep: (n + p + 1) // 2 by default, or three quarters of them if p >= n.
            `coverage` gives it as a fraction of n.
        penalty: From `robustopt.penalties`. With one, p may exceed n and columns may be collinear.
        bounds: (lower, upper) for the slopes, each a number or one for each slope.
        weights: One for each row, none negative. It multiplies the row's loss.
        keep: The positions of rows that must be among the h.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        loss: Loss | ResidualLoss,
        h: int | None = None,
        *,
        coverage: float | None = None,
        intercept: bool = True,
        penalty: Penalty | None = None,
        bounds: Any = None,
        weights: Any = None,
        keep: Any = (),
        absorb: Any = None,
    ) -> None:
        if not isinstance(loss, Loss | ResidualLoss):
            raise TypeError(
                f"loss={loss!r} must be an object such as losses.Huber(1.5), or of your own "
                "subclass of losses.ResidualLoss or losses.Loss"
            )
        from robustopt.models.snapshot import frozen

        self._loss = frozen(loss)
        options = {"penalty": penalty, "bounds": bounds, "weights": weights, "keep": keep}
        super().__init__(X, y, h, coverage=coverage, intercept=intercept, absorb=absorb, **options)
        record(self, loss=copy.copy(loss))

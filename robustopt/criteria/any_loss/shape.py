"""What tabulating a loss shows: whether it is convex, where it is least, and whether it grows."""

from typing import NamedTuple

import numpy as np

from robustopt.errors import DataError
from robustopt.kernels.fits.curve import Curve, evaluate, link
from robustopt.kernels.jit import Floats
from robustopt.losses import CaseLoss, Loss, ResidualLoss

#: Distances from a loss's least point at which it is checked, in units of the data's spread.
_DISTANCES = np.geomspace(1e-9, 1e9, 1200)
#: The responses at which it is checked, and the share of a tangent's terms that rounding explains.
_CHECKED = 7
_ROUNDING = 1e-9
#: The responses, and the distances for each, at which a later change of the loss would show.
_SAMPLED = 100
_OFFSETS = np.outer([-1, 1], np.geomspace(1e-3, 10, 9)).ravel()
#: The least point is sought among +-sinh(t), for t up to this.
_FURTHEST = 330.0


class Shape(NamedTuple):
    """A loss with its code, and for each row a fair eta and the way in which its loss never rises.

    `escape` is 1 or -1 if the loss falls for ever as eta goes that way, and otherwise 0. Past
    the value `ceiling`, the loss's formula overflows.
    """

    loss: CaseLoss
    curve: Curve
    of_residual: bool
    guess: Floats
    escape: Floats
    ceiling: float
    #: Some y and eta, and the loss there when it was examined.
    sample: tuple[Floats, Floats, Floats]

    def check_unchanged(self) -> None:
        """A loss that runs as Python may read something that no copy of it could fix."""
        y, eta, values = self.sample
        if not np.allclose(evaluate(self.curve, y, eta)[0], values, 1e-12, 0, equal_nan=True):
            raise DataError(
                f"the loss {type(self.loss).__name__} has changed since the model was built, "
                "through something that its code reads: build the model again"
            )


def examine(loss: Loss | ResidualLoss, y: Floats) -> Shape:
    """Raise DataError unless the loss suits this response."""
    least, most = loss.responses
    for i in np.flatnonzero((y < least) | (y > most)).tolist():
        raise DataError(
            f"row {i} of y is {y[i]:g}, but {loss!r} needs a response from {least:g} to {most:g}"
        )
    of_residual = isinstance(loss, ResidualLoss)
    distinct, place = (
        (np.zeros(1), np.zeros(len(y), int)) if of_residual else np.unique(y, return_inverse=True)
    )
    checked = np.unique(np.linspace(0, len(distinct) - 1, _CHECKED).astype(int))
    curve = link(loss, of_residual)
    guess, escape = _least_points(curve, distinct)
    spread = float(np.std(y if of_residual else guess[place])) or 1.0
    ceiling = min(_check(loss, curve, distinct[k], guess[k], spread) for k in checked.tolist())
    some = np.unique(np.linspace(0, len(distinct) - 1, _SAMPLED).astype(int))[:, None]
    at = distinct[some], guess[some] + spread * _OFFSETS
    sample = *at, evaluate(curve, *at)[0]
    guess = guess[place] + of_residual * y
    return Shape(loss, curve, of_residual, guess, escape[place], ceiling, sample)


def _where_slope(curve: Curve, y: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """The last eta at which the slope is under `wanted`, and the first at which it is not."""
    low, high = np.full(len(y), -_FURTHEST), np.full(len(y), _FURTHEST)
    for _ in range(64):
        middle = (low + high) / 2
        slopes = evaluate(curve, y, np.sinh(middle))[1]
        under = np.where(np.isnan(slopes), middle < 0, slopes < wanted)
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return np.sinh(low), np.sinh(high)


def _least_points(curve: Curve, y: Floats) -> tuple[Floats, Floats]:
    """Where each loss is least or, if it falls for ever, where most of its fall is behind it."""
    grid = np.geomspace(1, 2.0**40, 41)
    at_zero, escape = evaluate(curve, y, 0.0)[1], np.zeros(len(y))
    for way in (1, -1):
        slopes = way * evaluate(curve, y[:, None], way * grid)[1]
        last = np.where(slopes < 0, slopes, -np.inf).max(axis=1)
        fading = ~(slopes > 0).any(axis=1) & (last > -1e-6 * np.abs(at_zero))
        escape += way * fading
    wanted = np.where(escape != 0, 0.1 * at_zero, 0.0)
    first, last = (
        _where_slope(curve, y, wanted)[1],
        _where_slope(curve, y, np.nextafter(wanted, 1))[0],
    )
    return np.clip(0.0, np.minimum(first, last), np.maximum(first, last)), escape


def _check(loss: CaseLoss, curve: Curve, y: float, centre: float, spread: float) -> float:
    """Raise DataError unless the loss lies above 0 and above each of its tangents.

    Returns the least value that it reaches on its way to an overflow, or infinity.
    """
    offsets = np.concatenate([spread * _DISTANCES, spread * _DISTANCES * 1.001, _DISTANCES])
    eta = np.unique(centre + np.concatenate([-offsets, [0.0], offsets]))
    values, slopes = evaluate(curve, y, eta)

    def fault(where: np.ndarray, what: str) -> None:
        if where.any():
            at = eta[: len(where)][where][
                np.argmin(
                    np.abs(np.log(np.abs(eta[: len(where)][where] - centre) / spread + 1e-300))
                )
            ]
            place = (
                f"r = {-at:.6g}" if isinstance(loss, ResidualLoss) else f"y = {y:g}, eta = {at:.6g}"
            )
            raise DataError(f"near {place}, the loss {type(loss).__name__} {what}")

    near = np.abs(eta - centre) <= 10 * min(spread, 1.0)
    fault(
        near & ~(np.isfinite(values) & np.isfinite(slopes)),
        "or its slope is not finite: define both for every value",
    )
    size = np.abs(values[near]).max()
    fault(
        values < -1e-14 * size, "is negative: add a constant to each row's loss so that it is not"
    )
    with np.errstate(all="ignore"):
        steps, rises = np.diff(eta), np.diff(values)
        noise = 1e-12 * (np.abs(values[1:]) + size + np.abs(slopes[1:] * eta[1:]))
        chords, blur = rises / steps, noise / steps
        bent = chords[:-1] - chords[1:] > blur[:-1] + blur[1:] + _ROUNDING * np.abs(chords[1:])
        fault(
            bent,
            "is not convex, so no fit of it could be proven: use a convex one, and trim",
        )
        slack = noise + _ROUNDING * np.abs(rises)
        wrong = (slopes[:-1] * steps > rises + slack) | (slopes[1:] * steps < rises - slack)
        fault(
            wrong, "has a slope that is not the derivative of its value: check its sign and factor"
        )
    finite = np.isfinite(values) & np.isfinite(slopes)
    edges = np.flatnonzero(finite[1:] != finite[:-1])
    inside = np.where(finite[edges], edges, edges + 1)
    rising = slopes[inside] * np.where(finite[edges], 1, -1) > 0
    return float(values[inside][rising].min(initial=np.inf))

"""The rule by which an exact fit is a proof.

Some hyperplane, whose coefficients need not be floats, must miss each row by no more than
`LAST_PLACES` units in the last place of that row's own values. A search stops on the wider test
`linear.on_plane`, which also forgives the rounding of the estimate. Arrays hold one variable to a
row.
"""

import numpy as np

from robustopt.algebra import linear
from robustopt.algebra.levels import Levels
from robustopt.algebra.linear import Plane
from robustopt.algebra.order import smallest
from robustopt.kernels.jit import EPS, Floats, Ints

_ROUNDS = 50


def _allowed(data: Floats, coef: Floats) -> Floats:
    sizes = np.abs(data)
    # A response of 0 has no last place, so it takes that of the smallest other one.
    if sizes[-1].any():
        sizes[-1] = sizes[-1].clip(sizes[-1].min(initial=np.inf, where=sizes[-1] > 0))
    # The coefficient of a constant or a dummy absorbs all of its rounding.
    single = ((sizes == sizes.max(axis=1, keepdims=True)) | (sizes == 0)).all(axis=1)
    effects = np.append(np.abs(coef) * ~single[:-1], 1.0)
    return linear.LAST_PLACES * effects @ linear.last_place(sizes, data)


def _misses(data: Floats, plane: Plane, intercept: bool) -> Floats:
    """Each case's residual over what the rule allows, for the best plane found near this one.

    Lawson's (1961) weights lower the largest miss.
    """
    residuals, allowed = plane.residuals(data), _allowed(data, plane.coef)
    if (np.abs(residuals) <= allowed).all():
        return np.abs(residuals) / allowed
    x = data[:-1]
    u = linear.design(x, linear.whiten(x, centred=intercept), intercept)(x)
    floor = 1e-10 * np.median(allowed)
    scale, share = allowed.max() / allowed.clip(floor), np.full(len(allowed), 1 / len(allowed))
    for _ in range(_ROUNDS):
        weights = scale * np.sqrt(share)
        step = np.linalg.lstsq((u * weights).T, residuals * weights, rcond=1e-14)[0]
        with np.errstate(over="ignore"):
            misses = np.abs(residuals - step @ u) / (allowed + 8 * EPS * np.abs(step) @ np.abs(u))
            if misses.max() <= 1 or not share @ misses**2 <= 1:  # no plane is under this mean
                break
        share *= misses + 1e-3
        share /= share.sum()
    return misses


def holds(data: Floats, plane: Plane, intercept: bool) -> bool:
    """Whether the rule holds for all these cases, which lie near the plane."""
    return bool(_misses(data, plane, intercept).max() <= 1)


def holds_within(data: Floats, coef: Floats, residuals: Floats, levels: Levels) -> bool:
    """The same with an effect for each level, for a fit that has these residuals."""
    allowed = _allowed(data, coef)
    if (np.abs(residuals) <= allowed).all():
        return True
    weights = (allowed.max() / allowed.clip(1e-10 * np.median(allowed))) ** 2
    block = levels.centred(np.vstack([data[:-1], residuals]), weights)
    x = block[:-1] / (np.linalg.norm(block[:-1], axis=1, keepdims=True) + 1e-300)
    step = np.linalg.lstsq((x * np.sqrt(weights)).T, block[-1] * np.sqrt(weights), rcond=1e-14)[0]
    return bool((np.abs(block[-1] - step @ x) <= allowed).all())


def nearest(data: Floats, plane: Plane, intercept: bool, count: int) -> Ints:
    """The cases for which the rule is likeliest to hold."""
    return smallest(_misses(data, plane, intercept), count)


def flatness(x: Floats, exact: int = 0) -> Floats:
    """Each case's miss of the best hyperplane in x. None is over 1 if the rule holds.

    The first `exact` variables are dummies, which give each group an offset of its own.
    """
    whitening, best = linear.whiten(x, centred=True), np.full(x.shape[1], np.inf)
    for j in whitening.dropped:
        if j >= exact:
            plane, variables, _ = linear.relation(x, whitening, j, True)
            misses = _misses(x[variables], plane, True)
            best = misses if misses.max() < best.max() else best
    return best

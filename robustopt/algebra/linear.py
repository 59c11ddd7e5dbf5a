"""Rank, least squares and exact fits, judged against the rounding in the data.

Arrays hold one variable to a row. Residuals are computed in twice the working precision, so
offsets and units cost no accuracy.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.jit import EPS, Floats, Ints, Mask
from robustopt.kernels.numeric.accurate import affine
from robustopt.kernels.numeric.triangle import triangle

#: Values that agree to this share of their size are equal. It covers 15 printed digits.
ROUNDING = 32 * EPS
#: An exact fit misses a row by at most this many units in the last place of its values.
LAST_PLACES = 3
#: However large the coefficients, an exact fit explains the response to this share of its spread.
_UNEXPLAINED = 1e-8
#: No search can resolve residuals under this share of the spread.
NEGLIGIBLE = 1e-13
#: A value this many usual offsets from the middle is gross.
_GROSS = 1e4
#: A frame loses a direction that is this many times smaller than the one that it is built on.
_HIDDEN = 1e9
#: From this many on, a plain factorisation loses the other rows in its rounding.
SWAMPING = 1e10


class Whitening(NamedTuple):
    """An affine map to uncorrelated coordinates of unit size, built on the variables `kept`."""

    matrix: Floats
    offset: Floats
    kept: Ints

    def __call__(self, x: Floats) -> Floats:
        return affine(x, self.matrix, self.offset)

    @property
    def dropped(self) -> list[int]:
        """The variables that are linear in the others."""
        return sorted(set(range(self.matrix.shape[1])) - set(self.kept.tolist()))


@dataclass(frozen=True, eq=False)
class Hyperplane:
    """The points z with `normal @ z == offset`, and the rows that lie on it.

    For regression z is the predictors followed by the response. `normal` has unit length.
    """

    normal: Floats
    offset: float
    rows: Ints

    def __repr__(self) -> str:
        normal = np.array2string(self.normal, precision=6, separator=", ", suppress_small=True)
        return f"Hyperplane(normal={normal}, offset={self.offset:.6g}, {len(self.rows)} rows)"


class Plane(NamedTuple):
    """The last variable as `coef @ others + intercept`."""

    coef: Floats
    intercept: float

    def residuals(self, data: Floats) -> Floats:
        return affine(data, np.append(-self.coef, 1.0)[None], np.array([-self.intercept]))[0]

    def hyperplane(self, data: Floats, reference: Floats) -> Hyperplane:
        """The plane with the cases of `data` that lie on it, given those that it was fitted to."""
        normal = np.append(-self.coef, 1.0) + 0.0
        length = float(np.linalg.norm(normal))
        rows = np.flatnonzero(on_plane(data, self, reference))
        return Hyperplane(normal / length, self.intercept / length, rows)


def middle(x: Floats) -> Floats:
    """A data value near each variable's median. Of two, the smaller in size."""
    sample = x[:, :: max(1, x.shape[1] // 64)]
    ordered, m = np.sort(sample, axis=1), sample.shape[1]
    low, high = ordered[:, (m - 1) // 2], ordered[:, m // 2]
    return np.where(np.abs(low) < np.abs(high), low, high)


def _factor(matrix: Floats) -> Any:
    return np.linalg.qr(matrix, mode="r")


def _sound_inverse(r: Floats, size: Floats, tolerance: float) -> Floats | None:
    """The inverse of a factor, if that shows all singular values of r / size to be large."""
    if not (np.abs(r.diagonal()) > 1e3 * max(tolerance, EPS) * size).all():
        return None
    inverse = np.asarray(np.linalg.inv(r), float)
    return (
        inverse if 1e3 * max(tolerance, EPS) * np.linalg.norm(inverse * size[:, None]) < 1 else None
    )


def whiten(x: Floats, *, centred: bool, tolerance: float = ROUNDING) -> Whitening:
    """Whiten x, about its mean if `centred`, leaving out variables that depend on earlier ones."""
    k, m = x.shape
    centre = middle(x) if centred else np.zeros(k)
    full = triangle(x, centre)
    r = full[1:, 1:] if centred else _factor(full[:, 1:])
    if centred:
        centre = centre + full[0, 1:] / full[0, 0]
    size = np.sqrt((r * r).sum(axis=0) + m * centre * centre)
    kept = np.flatnonzero(size > 0)
    inverse = _sound_inverse(r, size, tolerance) if kept.size == k else None
    while kept.size and tolerance > 0 and inverse is None:
        _, singular, vectors = np.linalg.svd(r[:, kept] / size[kept], full_matrices=False)
        if singular[-1] > tolerance:
            break
        share = np.abs(vectors[-1])
        kept = np.delete(kept, np.flatnonzero(share >= 0.25 * share.max())[-1])
    if kept.size < k:
        r = _factor(r[:, kept])
    if tolerance == 0 and inverse is None:
        floored = np.maximum(np.abs(r.diagonal()), EPS * size[kept])
        np.fill_diagonal(r, np.copysign(floored, r.diagonal()))
    matrix = np.zeros((kept.size, k))
    matrix[:, kept] = np.sqrt(m) * (np.linalg.inv(r) if inverse is None else inverse).T
    return Whitening(matrix, -matrix @ centre, kept)


def design(x: Floats, whitening: Whitening, intercept: bool) -> Whitening:
    """The whitening with a leading constant, if there is an intercept."""
    if not intercept:
        return whitening
    matrix = np.vstack([np.zeros(len(x)), whitening.matrix])
    return Whitening(matrix, np.append(1.0, whitening.offset), whitening.kept)


def shifted(plane: Plane, basis: Whitening, step: Floats, data: Floats, intercept: bool) -> Plane:
    """The plane moved by `step` in the basis. The intercept absorbs the slopes' rounding."""
    coef = plane.coef + step @ basis.matrix
    if not intercept:
        return Plane(coef, 0.0)
    point = np.append(middle(data[:-1]), 0.0)[:, None]
    height = step @ basis(point[:-1])[:, 0] - plane.residuals(point)[0]
    moved = Plane(coef, float(Plane(coef, -height).residuals(point)[0]))
    if abs(moved.intercept) <= 1e3 * np.ptp(data[-1]) or not len(coef):
        return moved
    # A huge intercept is coarsely rounded. Nudge a slope by a few last digits to make up for it.
    point[-1] = height
    j = int(np.argmax(np.abs(coef * point[:-1, 0])))
    nudges, grain = np.arange(-512, 513) * np.spacing(coef[j]), np.spacing(moved.intercept)
    wanted = moved.residuals(point)[0] - nudges * point[j, 0]
    rounded = np.round(wanted / grain) * grain
    best = np.argmin(np.abs(wanted - rounded) + np.abs(nudges) * np.ptp(data[j]))
    coef[j] += nudges[best]
    return Plane(coef, float(moved.intercept + rounded[best]))


def least_squares(
    data: Floats, intercept: bool, whitening: Whitening | None = None
) -> tuple[Plane, Whitening]:
    """Regress the last variable on the others. Also returns the whitened design's map."""
    x = data[:-1]
    basis = design(x, whitening or whiten(x, centred=intercept), intercept)
    return regress(data, intercept, basis, basis(x)), basis


def regress(data: Floats, intercept: bool, basis: Whitening, u: Floats) -> Plane:
    """The same, for a caller that has the design u in a whitened basis."""
    x, gram = data[:-1], u @ u.T
    plane = Plane(np.zeros(len(x)), float(middle(data[-1:])[0]) if intercept else 0.0)
    for turn in range(4):  # each turn gains the digits of a double
        residuals = plane.residuals(data)
        step: Any = np.linalg.solve(gram, u @ residuals)
        if turn and step @ gram @ step <= 1e-22 * (residuals @ residuals):
            break
        plane = shifted(plane, basis, step, data, intercept)
    return plane


def usual(sizes: Floats) -> float:
    """The lower median of the distinct sizes above 0, which copies of a sentinel cannot sway."""
    distinct = np.unique(sizes[:: max(1, len(sizes) // 512)])
    distinct = distinct[distinct > 0] if distinct.any() else np.unique(sizes[sizes > 0])
    return float(distinct[(len(distinct) - 1) // 2]) if len(distinct) else 0.0


def last_place(x: Floats, reference: Floats) -> Floats:
    """One unit in the last place of each value, for variables of which `reference` is a sample.

    That is the last bit. Where a variable was cut to 15 digits, `LAST_PLACES` units also cover
    half of the 15th.
    """
    units = np.spacing(np.abs(x))
    for j, line in enumerate(reference[:, :: max(1, reference.shape[1] // 16)].tolist()):
        cut = all(float(f"{value:.15g}") == value for value in line)
        if cut and any(float(f"{value:.13g}") != value for value in line):
            with np.errstate(divide="ignore"):
                digit = 10.0 ** (np.floor(np.log10(np.abs(x[j]))) - 14)
            # A digit that is not small beside the spread is the precision of a measurement.
            units[j] += np.where(
                digit <= _UNEXPLAINED * np.ptp(line), digit / (2 * LAST_PLACES), 0.0
            )
    return units


def _allowance(data: Floats, plane: Plane, reference: Floats) -> Floats:
    """The residual that rounding explains in each case of `data`, for a fit to `reference`."""
    weights = np.append(np.abs(plane.coef), 1.0)
    # The coefficients are themselves known only to the rounding of the cases that fixed them.
    sizes = np.abs(reference)
    typical = np.minimum(sizes.mean(axis=1), [1e4 * usual(line) for line in sizes])
    terms = weights @ np.abs(data) + weights @ typical + abs(plane.intercept)
    height = np.abs(data[-1]) + typical[-1]
    centre = middle(reference)
    offsets = np.abs(data - centre[:, None])
    spread = offsets[-1] + usual(np.abs(reference[-1] - centre[-1]))
    most = np.minimum(ROUNDING * terms, ROUNDING * height + _UNEXPLAINED * spread)
    # Far from the origin, a few dozen units of rounding can be all the noise that the data has.
    units = last_place(np.column_stack([data, typical]), reference)
    shared = weights @ units[:, -1] + np.spacing(abs(plane.intercept))
    near = NEGLIGIBLE * (weights @ offsets + spread)
    return np.minimum(most, LAST_PLACES * (weights @ units[:, :-1]) + shared + near)


def on_plane(data: Floats, plane: Plane, reference: Floats) -> Mask:
    """Which cases lie on the plane up to rounding, given the cases that it was fitted to."""
    return np.abs(plane.residuals(data)) <= _allowance(data, plane, reference)


def exact_plane(data: Floats, plane: Plane, basis: Whitening, intercept: bool) -> Plane | None:
    """The least squares plane, mended if need be, if every case lies on it. Otherwise None."""
    residuals = plane.residuals(data)
    extent = np.maximum(data.max(axis=1), -data.min(axis=1))
    if np.abs(residuals).max() > 4 * ROUNDING * (np.abs(plane.coef) @ extent[:-1] + extent[-1]):
        return None
    if intercept and np.ptp(data[-1]) == 0:
        return Plane(np.zeros_like(plane.coef), float(data[-1, 0]))
    allowance = _allowance(data, plane, data)
    if (np.abs(residuals) <= allowance).all():
        return plane
    # Least squares spreads the rounding of large cases over small ones: weigh each by its own.
    weights = allowance.min(initial=np.inf, where=allowance > 0) / np.maximum(allowance, 1e-300)
    weights = np.minimum(weights, 1.0)
    step = np.linalg.lstsq((basis(data[:-1]) * weights).T, residuals * weights)[0]
    plane = shifted(plane, basis, step, data, intercept)
    return plane if on_plane(data, plane, data).all() else None


def relation(x: Floats, whitening: Whitening, j: int, centred: bool) -> tuple[Plane, Ints, bool]:
    """Dropped variable j in terms of the kept ones: the plane, its variables, and if exact."""
    variables = np.append(whitening.kept, j)
    on_kept = Whitening(whitening.matrix[:, whitening.kept], whitening.offset, whitening.kept)
    plane, basis = least_squares(x[variables], centred, on_kept)
    exact = exact_plane(x[variables], plane, basis, centred)
    return exact or plane, variables, exact is not None


def ordinary(x: Floats, limit: float = _GROSS) -> Mask:
    """Which cases are not so far out that rounding them would hide the others' spread."""
    keep = np.ones(x.shape[1], bool)
    for line, centre in zip(x, middle(x), strict=True):
        offsets = np.abs(line - centre)
        keep &= offsets <= limit * usual(offsets)
    return keep


def spanning_whitening(x: Floats, anchor: Ints, *, centred: bool, tame: bool = False) -> Whitening:
    """Whiten on the cases `anchor`, widened until only relations that hold in all of x are lost.

    With `tame`, gross cases are left out of the anchor, where they would squeeze the others.
    """
    if tame and not (plain := ordinary(x))[anchor].all() and plain.any():
        anchor = anchor[plain[anchor]] if plain[anchor].sum() > len(x) else np.flatnonzero(plain)
    trimmed = False
    while True:
        block = x[:, anchor]
        whitening = whiten(block, centred=centred)
        relations = [relation(block, whitening, j, centred) for j in whitening.dropped]
        extra = []
        for plane, variables, _ in filter(lambda found: found[2], relations):
            off = np.flatnonzero(~on_plane(x[variables], plane, block[variables]))
            if off.size:
                distance = np.abs(plane.residuals(x[variables][:, off]))
                # Beside a usual row, one that is barely off the relation would round onto it.
                nearest, middling = np.argsort(distance)[[0, off.size // 2]]
                extra.append(
                    off[nearest if distance[middling] > _HIDDEN * distance[nearest] else middling]
                )
        if extra:
            anchor = np.union1d(anchor, extra)
        elif all(exact for _, _, exact in relations):
            return whitening
        elif trimmed or not (plain := ordinary(block)).any():
            return whiten(block, centred=centred, tolerance=0)
        else:
            anchor, trimmed = anchor[plain], True


def power_of_two(size: float) -> float:
    """The power of two nearest to `size`, or 1 for 0. Dividing by it is exact."""
    return float(2.0 ** np.round(np.log2(size))) if size > 0 else 1.0

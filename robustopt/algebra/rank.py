"""Whether columns that look dependent on some rows truly are, so that a proof may drop them.

Arrays hold one variable to a row. A dependence is true if it is exact, in binary or in decimal, or
if it is a relation such as a total, whose only error is the rounding of its terms. Powers of a
variable that is far from 0 are neither: they differ by little, but that little is information.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from robustopt.algebra import linear
from robustopt.algebra.linear import Whitening
from robustopt.kernels.jit import EPS, Floats, Ints

MEND = (
    "Centre each variable before taking its powers or products, subtract large offsets, and "
    "replace a near copy of a column by its difference from that column"
)
#: The rounding of a relation is at most this share of what it explains. Where a smooth curve is
#: straight to rounding, the share is over the root of EPS.
_SHARP = 2e-9
#: The units of rounding that a change of units, or a standardisation, may leave.
_FEW = 4
#: A row that does not obey a relation misses it by this many times the rounding.
_CLEAR = 1e6
#: Whitened rows that are this near to a subspace cost the kernels the digits of the default gap.
_THIN = 1e-9
#: A direction that only a few rows have is resolved down to this size.
_RESOLVED = 2e-10
#: The most that a whitening may leave between its longest and shortest axes.
_ROUND = 100.0
#: The search for thin subsets: the rows that it looks at, the draws that it expects inside one,
#: and the most draws, alone and times their size cubed.
_SAMPLE, _HITS, _DRAWS, _WORK = 512, 20, 4000, 10_000_000


def _decimal(value: float) -> Fraction:
    return Fraction(repr(value))


def _is_printed(x: Floats) -> bool:
    """Whether the values, by a sample of the cases, have at most 15 digits."""
    sample = x[:, :: max(1, x.shape[1] // 16)]
    return all(float(f"{value:.15g}") == value for value in sample.ravel().tolist())


def _pivots(x: Floats, centred: bool, number: Callable[[float], Fraction]) -> Ints:
    """Variables that span the rest in exact arithmetic, by elimination over the distinct cases."""
    basis: dict[int, list[Fraction]] = {}
    for case in np.unique(x, axis=1).T:
        row = [Fraction(1)] * centred + [number(value) for value in case.tolist()]
        for j, pivot in basis.items():
            if factor := row[j]:
                row = [a - factor * b if b else a for a, b in zip(row, pivot, strict=True)]
        if (first := next((j for j, value in enumerate(row) if value), None)) is not None:
            basis[first] = [value / row[first] for value in row]
            if len(basis) == len(row):
                break
    return np.array(sorted(basis), np.int64)[int(centred) :] - centred


def _exactly_dependent(x: Floats, centred: bool) -> bool:
    if len(_pivots(x, centred, Fraction)) < len(x):
        return True
    return _is_printed(x) and len(_pivots(x, centred, _decimal)) < len(x)


def is_dependent(x: Floats, whitening: Whitening, j: int, table: Floats, centred: bool) -> bool:
    """Whether the dropped variable j truly depends on the kept ones, in these cases of a table."""
    if not x[j].any() or (centred and np.ptp(x[j]) == 0):
        return True
    if x.shape[1] <= len(whitening.kept) + centred:
        return True
    plane, variables, holds = linear.relation(x, whitening, j, centred)
    if not holds:
        return False
    block = x[variables]
    terms = np.append(np.abs(plane.coef), 1.0) @ np.abs(block) + abs(plane.intercept)
    rounding = EPS * math.sqrt(np.mean(terms**2))
    # What each kept variable explains, and no other can.
    effects = np.abs(plane.coef) / np.linalg.norm(whitening.matrix[:, whitening.kept], axis=0)
    sharp = np.count_nonzero(_SHARP * effects >= rounding)
    if sharp or (centred and np.ptp(x[j]) <= _FEW * rounding):
        redundant = linear.on_plane(table[variables], plane, block).all()
        clear = redundant or np.abs(plane.residuals(table[variables])).max() >= _CLEAR * rounding
        # A total gathers the errors of its parts. What sets a copy apart may be information.
        if clear and (sharp > 1 or _is_printed(block)):
            return True
        noise = _unexplained(plane.residuals(block), x, whitening, centred)
        if clear and noise <= (_FEW if redundant else 1) * rounding:
            return True
    involved = np.append(np.abs(plane.coef) * block[:-1].std(axis=1) > rounding, True)
    return _exactly_dependent(block[involved], centred) or _exactly_dependent(block, centred)


def _unexplained(residuals: Floats, x: Floats, whitening: Whitening, centred: bool) -> float:
    """The size of residuals, without the part that the rounding of their coefficients adds."""
    u = linear.design(x, whitening, centred)(x)
    return math.sqrt(np.mean((residuals - np.linalg.lstsq(u.T, residuals)[0] @ u) ** 2))


def spans(x: Floats, whitening: Whitening, table: Floats, centred: bool) -> bool:
    """Whether the whitening drops only variables that truly depend on the rest."""
    return all(is_dependent(x, whitening, j, table, centred) for j in whitening.dropped)


def exact_whitening(x: Floats, centred: bool) -> Whitening:
    """A whitening that drops only what is dependent in exact arithmetic."""
    kept = _pivots(x, centred, Fraction)
    part = linear.whiten(x[kept], centred=centred, tolerance=0)
    matrix = np.zeros((len(kept), len(x)))
    matrix[:, kept] = part.matrix
    return Whitening(matrix, part.offset, kept)


def is_round(u: Floats) -> bool:
    """Whether whitened data has come out well conditioned, so that a fit to it is accurate."""
    sizes = np.linalg.svd(u, compute_uv=False)
    return len(sizes) == len(u) and bool(sizes[0] <= _ROUND * sizes[-1])


def frame_whitening(x: Floats, anchor: Ints, table: Floats, centred: bool, tame: bool) -> Whitening:
    """A whitening of x, some cases of a table, that suits the anchor and loses no information."""
    whitening = linear.spanning_whitening(x, anchor, centred=centred, tame=tame)
    if not whitening.dropped:
        return whitening
    whole = linear.whiten(x, centred=centred)
    if len(whole.kept) == len(whitening.kept) and spans(x, whole, table, centred):
        return whitening
    if (plain := linear.ordinary(x)).all():
        return exact_whitening(x, centred)
    # Gross cases blur that test, and would squeeze the others in a whitening of them all.
    lost = x[whitening.dropped]
    if not (np.ptp(lost, axis=1) if centred else lost).any():
        return whitening
    if (needed := len(_pivots(x, centred, Fraction))) == len(whitening.kept):
        return whitening
    usual = exact_whitening(x[:, plain], centred) if plain.any() else whitening
    return usual if len(usual.kept) == needed else exact_whitening(x, centred)


def _directions(x: Floats, centred: bool) -> Floats:
    """Each case of the whitened design as a unit vector, one to a row."""
    whitening = frame_whitening(x, np.arange(x.shape[1]), x, centred, tame=False)
    u = linear.design(x, whitening, centred)(x).T
    return u / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1e-300)


def _singular_draws(u: Floats, h: int) -> Ints:
    """Those of some random elemental subsets that are singular, as all within a thin subset are."""
    n, p = u.shape
    chance = math.comb(h, p) / math.comb(n, p)
    count = int(min(_HITS / max(chance, 1e-9), _DRAWS, 1 + _WORK / p**3))
    draws = np.random.default_rng(0).integers(n - np.arange(p), size=(count, p))
    for j in range(p - 2, -1, -1):  # from positions among the rows left, to rows
        draws[:, j + 1 :] += draws[:, j + 1 :] >= draws[:, [j]]
    return draws[np.abs(np.linalg.det(u[draws])) < 10 * _THIN]


def _lost_to_dummies(x: Floats, draws: Ints, centred: bool) -> Ints:
    """The rank that each draw lacks in the variables of two values, which is so exactly."""
    ones = x != (x[:, :1] if centred else 0.0)
    dummies = [on for on, line in zip(ones, x, strict=True) if len(np.unique(line[on])) == 1]
    if not (dummies and len(draws)):
        return np.zeros(len(draws), np.int64)
    design = np.array(dummies + [np.ones(x.shape[1])] * centred, float).T
    return design.shape[1] - np.linalg.matrix_rank(design[draws])


def has_rank(x: Floats, rank: int, table: Floats, centred: bool) -> bool:
    """Whether the design of these cases truly has at most this rank."""
    varying = np.ptp(x, axis=1) > 0 if centred else x.any(axis=1)
    if np.count_nonzero(varying) + centred <= rank:
        return True
    whitening = linear.whiten(x, centred=centred)
    return len(whitening.kept) + centred <= rank and spans(x, whitening, table, centred)


def _is_harmless(x: Floats, u: Floats, table: Floats, centred: bool, free: bool) -> bool:
    """Whether these cases are thin only through a few of them, in a way that hides no optimum.

    If the rest lack k dimensions without k of them, any k cases that fill those well are fitted
    exactly, and so do at least as well. Otherwise the kernels must resolve the direction.
    """
    p, (left, sizes, _) = u.shape[1], np.linalg.svd(u, full_matrices=False)
    rank = int(np.count_nonzero(sizes > 1e3 * _THIN))
    order = np.argsort(-(left[:, :rank] ** 2).sum(axis=1))

    def lacks(k: int, dimensions: int) -> bool:
        return has_rank(x[:, order[k:]], p - dimensions, table, centred)

    few = min(2 * p, len(u) // 4)
    if rank == p - 1 and sizes[-1] > _RESOLVED and lacks(few, 2):
        return True
    return free and any(lacks(k, k) for k in range(2, min(p, len(u))))


def has_thin_subset(table: Floats, h: int, centred: bool, *, free: bool = True) -> bool:
    """Whether some h cases have a design that is nearly singular beside the rest, yet not truly.

    Coordinates that suit the other subsets round away what such a subset's fit depends on. `free`
    says that any row may be swapped for any other, and that no coefficient is held.
    """
    x, n = table, table.shape[1]
    if n > _SAMPLE:  # with room for a sample that holds under its share of the subset
        x = table[:, np.random.default_rng(0).choice(n, _SAMPLE, replace=False)]
        h = int(0.8 * h * _SAMPLE / n)
    x = x[:, linear.ordinary(x)]
    if not len(x) or not len(x) + centred <= h <= x.shape[1]:
        return False
    u = _directions(x, centred)
    if not u.shape[1]:
        return False
    draws, seen = _singular_draws(u, h), set()
    _, sizes, axes = np.linalg.svd(u[draws])
    odd = (sizes < _THIN).sum(axis=1) > _lost_to_dummies(x, draws, centred)
    for thin, directions in zip(sizes[odd] < _THIN, axes[odd], strict=True):
        near = np.abs(u @ directions[thin].T).sum(axis=1) < 10 * _THIN
        if np.count_nonzero(near) >= h and near.tobytes() not in seen:
            seen.add(near.tobytes())
            rank = int(np.count_nonzero(np.linalg.svd(u[near], compute_uv=False) > 1e3 * _THIN))
            if has_rank(x[:, near], rank, x, centred):
                continue
            if not _is_harmless(x[:, near], u[near], x, centred, free):
                return True
    return False


def thin_reason(h: int, thin: bool) -> str | None:
    """Why no search is trusted, if `has_thin_subset`."""
    if not thin:
        return None
    return (
        f"the design is too ill-conditioned for a search to bound: on some h={h} rows its "
        f"columns are dependent to 9 digits, though not exactly. {MEND}"
    )

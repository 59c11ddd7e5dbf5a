"""The most that k deletions can take off a'b. docs/certificates.md has the argument."""

import math
from typing import NamedTuple

import numpy as np

from robustopt.algebra.levels import Levels
from robustopt.algebra.partialled import Partialled
from robustopt.kernels.deletion.pairs import Items, row_sums, sharpen
from robustopt.kernels.deletion.updates import eliminate
from robustopt.kernels.jit import Flags, Floats, Ints, Mask

#: Updates are given up for a fresh fit once they have magnified rounding, or shrunk a sum, so much.
_GROWTH, _SHRUNK = 1e3, 1e-4
#: The share of the products' sizes that rounding can have changed, before any update.
MARGIN = 1e-11
#: A set must leave this much of every direction, or there is no bound.
_LEFT = 1e-4
#: The share of its gain that a row lends to its partners.
_LENT = 0.7
#: The most arithmetic for the pairs of one node.
_WORK = 4e9


class Rows(NamedTuple):
    """Some rows of a fit from which others have gone, as in `Partialled`."""

    index: Ints  # type: ignore[assignment]
    q: Floats
    targets: Floats
    roots: Floats
    codes: Ints
    #: How many rows each one's level has left, and a bound on the squared norm of those rows' q.
    sizes: Floats
    norms: Floats
    totals: Floats
    #: The error of an inner product of the targets, over their lengths at the start.
    error: float

    @classmethod
    def after(cls, base: Partialled, deleted: Ints, others: Ints) -> "Rows | None":
        """None if the updates would lose too many digits."""
        every, d = np.concatenate([deleted, others]), len(deleted)
        q, targets, roots = base.q[every], base.targets.take(every, axis=1), base.roots[every]
        codes, totals = base.levels.codes[every], base.totals.copy()
        growth = eliminate(q, targets, roots, codes, d, totals)
        if growth > _GROWTH or (totals.diagonal() < _SHRUNK * base.totals.diagonal()).any():
            return None
        own = codes[d:]
        sizes = (base.sizes - np.bincount(codes[:d], minlength=len(base.sizes)))[own]
        stretch = growth * np.prod(1 - roots[:d] ** 2)
        norms = np.minimum(base.norms[own] * stretch, 1.0)
        rows = cls(
            others, q[d:], targets[:, d:], roots[d:], own, sizes, norms, totals, MARGIN * growth
        )
        # Some smallest set leaves each level a row, since the last one fits itself.
        return rows.where(free) if not (free := (sizes > 1) | (roots[d:] == 0)).all() else rows

    def where(self, keep: Mask | Ints) -> "Rows":
        own = self.roots[keep], self.codes[keep], self.sizes[keep], self.norms[keep]
        return Rows(
            self.index[keep], self.q[keep], self.targets[:, keep], *own, self.totals, self.error
        )

    @property
    def leverage(self) -> Floats:
        return self.roots**2 + np.einsum("ij,ij->i", self.q, self.q)


class Gain(NamedTuple):
    """A bound on every set, one on the sets that hold each item, and the item to branch on."""

    most: float
    each: Floats
    branch: int


def top(values: Floats, k: int) -> Floats:
    """The k largest, in no order."""
    if k >= len(values) or k == 0:
        return values[:k]
    return np.partition(values, len(values) - k)[-k:]


def balanced(a: Floats, b: Floats, likely: Floats) -> tuple[Floats, Floats]:
    """u and v with a b = u^2 - v^2, such that u is small on the `likely` rows."""
    sizes = float(likely @ a**2), float(likely @ b**2)
    t = (sizes[1] / sizes[0]) ** 0.25 if min(sizes) > 0 else 1.0
    return (t * a + b / t) / 2, (t * a - b / t) / 2


def inverse_root(gram: Floats, rest: float) -> tuple[Floats, float] | None:
    """A root of ((1 - rest) I - gram)^-1, and the largest eigenvalue of that matrix."""
    values, vectors = np.linalg.eigh(gram)
    if (left := 1 - rest - values - 1e-8).min(initial=1 - rest) < _LEFT:
        return None
    return vectors / np.sqrt(left), 1 / float(left.min(initial=1.0))


def split_point(lengths: Floats, k: int, p: int) -> int:
    """How many of these falling leverages are best taken as all deleted."""
    sums = np.concatenate([[0.0], np.cumsum(lengths)])
    rest = sums[np.minimum(np.arange(len(sums)) + k, len(lengths))] - sums
    return int(np.argmin(rest + 2 * sums / max(p, 1)))


def _amplifier(q: Floats, k: int, spent: float, halt: Flags) -> tuple[Floats, float] | None:
    """`inverse_root` for a matrix that is over q'q for any k rows, plus `spent`."""
    lengths, p = np.einsum("ij,ij->i", q, q), q.shape[1]
    order = np.argsort(-lengths)
    for count in dict.fromkeys([split_point(lengths[order], k, p), 0]):
        high, others = q[order[:count]], order[count:]
        rest = float(lengths[others[:k]].sum())
        if rest > 0.25 and len(others) ** 2 * p < _WORK / 4:
            sums = np.zeros((2, len(others)))
            row_sums(q[others], k, np.empty(k), sums, halt)
            rest = min(rest, float(sums[0].max()), math.sqrt(top(sums[1], k).sum()))
        if found := inverse_root(high.T @ high, rest + spent):
            return found
    return None


def _levels(rows: Rows, k: int) -> tuple[Ints, Ints, Ints, Floats, Floats, Ints] | None:
    """The last fields of `Items`."""
    members, shares = np.lexsort((-rows.roots, rows.codes)), rows.roots**2
    new = np.concatenate([[True], rows.codes[members][1:] != rows.codes[members][:-1]])
    starts, own, codes = (
        np.append(np.flatnonzero(new), len(new)),
        np.cumsum(new) - 1,
        members.copy(),
    )
    codes[members], first, counts = own, starts[:-1], np.diff(starts)
    most = np.minimum(np.minimum(counts, k), np.maximum(rows.sizes[members[first]] - 1, 1)).astype(
        np.int64
    )
    sums = np.cumsum(shares[members])
    left = 1 - (sums - (sums[first] - shares[members[first]])[own]) - 1e-9
    least = left[first + most - 1]
    if least.min() < _LEFT:
        return None
    smallest = shares[members[starts[1:] - 1]]
    high, low = (
        1 / left.clip(_LEFT),
        1 / (1 - (np.arange(len(own)) - first[own] + 1) * smallest[own]).clip(_LEFT),
    )
    flat = least > 0.9 * left[first]
    high[first[flat]] = 1 / least[flat]
    return codes, members, starts, high, low, np.where(flat, 0, most)


def without_levels(m: int) -> tuple[Floats, Floats, Ints, Ints, Ints, Floats, Floats, Ints]:
    zeros, whole = np.zeros(m), np.zeros(m, np.int64)
    return zeros, zeros, whole, whole, np.array([0, m]), zeros, zeros, whole[:1]


def over_pairs(items: Items, k: int, need: float, halt: Flags) -> Gain:
    """For items in order of their gains. A bound that is under `need` is sharpened no further."""
    m, first = len(items.gains), items.starts[items.codes]
    last, counted = first + np.maximum(items.most[items.codes] - 1, 0), items.most[items.codes] > 0
    own = np.array([np.einsum("ij,ij->i", part, part) for part in (items.up, items.down)])
    of_level = np.array([items.high[last] * items.rises**2, items.low[last] * items.falls**2])
    lengths, lent = np.sqrt(own + of_level), _LENT / max(k - 1, 1) * (k > 1)
    empty = lent * float(top(items.gains, k - 1).clip(0).sum())
    # By Cauchy and Schwarz, and then by each item's best partners.
    pairs = own[0] + of_level[0] + sum(line * top(line, k - 1).sum() for line in lengths)
    gain = _from_scores(items.gains + pairs, 0.0, k)
    if gain.most < need or k == 1 or k * m * (items.up.shape[1] + 2) > _WORK:
        return gain
    lengths = np.sqrt(own + of_level * ~counted)
    reach = np.vstack([lengths, np.maximum.accumulate(lengths[:, ::-1], axis=1)[:, ::-1]])
    scores = (1 - lent * (k - 1)) * items.gains + empty + pairs
    work = np.empty((4, max(m, k)))
    sharpen(items, k, lent, empty, need, np.argsort(-scores), reach, scores, work, halt)
    sharp = _from_scores(scores, empty, k)
    return Gain(min(gain.most, sharp.most), np.minimum(gain.each, sharp.each), sharp.branch)


def _from_scores(scores: Floats, empty: float, k: int) -> Gain:
    best = np.maximum(top(scores, k), empty)
    most, edge = (
        float(best.sum()) + (k - len(best)) * empty,
        best.min() if len(best) == k else empty,
    )
    most += 1e-9 * float(np.abs(best).sum())
    return Gain(most, most - (edge - scores).clip(0), int(scores.argmax()))


def unbounded(preference: Floats) -> Gain:
    return Gain(math.inf, np.full(len(preference), np.inf), int(preference.argmax()))


def _ratio(vectors: Floats, parts: Floats, codes: Ints, k: int) -> float:
    """About how much larger the levels' part is than the controls', on the first k rows."""
    sums, total = np.bincount(codes[:k], parts[:k]), vectors[:k].sum(axis=0)
    of_controls = total @ total + np.sum(vectors[:k] ** 2)
    return math.sqrt((2 * sums @ sums + 1e-300) / (of_controls + 1e-300))


def gain_of(rows: Rows, a: Floats, b: Floats, k: int, need: float, halt: Flags) -> Gain:
    """For any k of these rows, or fewer. `a` and `b` are mixtures of the targets."""
    gains, leverage = a * b, rows.leverage
    if k == 1:
        each = np.where(leverage < 1 - _LEFT, gains / (1 - leverage).clip(_LEFT), np.inf)
        each += 1e-6 * np.abs(each)
        return Gain(max(float(each.max()), 0.0), each, int(each.argmax()))
    order = np.argsort(-gains)
    rows, gains = rows.where(order), gains[order]
    u, v = balanced(a[order], b[order], (np.arange(len(gains)) < 2 * k).astype(float))
    # A level that loses rows moves its mean, which couples it to the controls by at most this.
    coupling = float(top(rows.norms * rows.roots**2, k).sum())
    levels, amplifier = _levels(rows, k), _amplifier(rows.q, k, coupling, halt)
    if levels is None or amplifier is None:
        return unbounded(leverage)
    (root, largest), codes = amplifier, levels[0]
    up, down = rows.q @ root * u[:, None], rows.q[:, : rows.q.shape[1] * bool(v.any())] * v[:, None]
    rises, falls = rows.roots * u, rows.roots * v
    s = float(np.clip(_ratio(up, rises, codes, k) * math.sqrt(largest * coupling), 1e-6, 10))
    t = float(np.clip(_ratio(down, falls, codes, k) * math.sqrt(coupling), coupling + 1e-6, 1))
    up, rises = up * math.sqrt(1 + s), rises * math.sqrt(1 + (1 + 1 / s) * largest * coupling)
    down, falls = down * math.sqrt(1 - t), falls * math.sqrt(1 - (1 / t - 1) * coupling)
    found = over_pairs(Items(gains, up, down, rises, falls, codes, *levels[1:]), k, need, halt)
    each = np.empty(len(order))
    each[order] = found.each
    lever = largest > 4 and leverage.max() > 2 * top(leverage, k).min()
    return Gain(found.most, each, int(leverage.argmax() if lever else order[found.branch]))


def gain_of_groups(
    q: Floats, groups: Levels, norms: Floats, a: Floats, b: Floats, k: int, need: float, halt: Flags
) -> Gain:
    """The same for whole groups of these rows, which come in order of group."""
    first = groups.starts[:-1]
    gains, order = np.add.reduceat(a * b, first), np.argsort(-norms)
    count = split_point(norms[order], k, q.shape[1])
    for high in dict.fromkeys([count, 0]):
        own = q[np.isin(groups.codes, order[:high])]
        if amplifier := inverse_root(own.T @ own, float(norms[order[high:][:k]].sum())):
            break
    else:
        return unbounded(norms)
    order = np.argsort(-gains)
    u, v = balanced(a, b, np.isin(groups.codes, order[: 2 * k]).astype(float))
    up, down = (np.add.reduceat(q * own[:, None], first)[order] for own in (u, v))
    items = Items(gains[order], up @ amplifier[0], down, *without_levels(len(order)))
    found, each = over_pairs(items, k, need, halt), np.empty(len(order))
    each[order] = found.each
    return Gain(found.most, each, int(order[found.branch]))

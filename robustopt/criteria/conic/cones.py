"""The cones of a program, and the geometry of their duals, in Clarabel's conventions.

Each function of a dual cone takes one point to a row, and returns its `Room`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Ints


class Room(NamedTuple):
    """Points of a dual cone, and how far they can move inside it."""

    #: The points, moved into the cone if they were outside: (points, size).
    inside: Floats
    #: The size of a move that each entry bears: (points, size).
    entries: Floats
    #: Directions in which the boundary may be near, (points, walls, size), and how near.
    normals: Floats
    depths: Floats


def _without_walls(z: Floats, entries: Floats) -> Room:
    return Room(z, entries, np.zeros((len(z), 0, z.shape[1])), np.zeros((len(z), 0)))


def _free(z: Floats, _: Floats) -> Room:
    return _without_walls(z, 1 + np.abs(z))


def _nonnegative(z: Floats, _: Floats) -> Room:
    return _without_walls(z.clip(0), z.clip(0))


def _second_order(z: Floats, _: Floats) -> Room:
    """z[0] >= |z[1:]|."""
    length = np.linalg.norm(z[:, 1:], axis=1, keepdims=True)
    top = np.maximum(z[:, :1], length)
    normal = np.hstack([np.ones_like(top), -z[:, 1:] / np.where(length > 0, length, 1)])
    return Room(np.hstack([top, z[:, 1:]]), top + 0 * z, normal[:, None], top - length)


def _exponential(z: Floats, _: Floats) -> Room:
    """v >= u + u log(-w / u) with u < 0 < w, or else u = 0 and v, w >= 0."""
    u, v, w = z.T
    curved = (u < 0) & (w > 0)
    u, w = u * curved, w.clip(0)
    ratio = np.where(curved, -u, 1) / np.where(curved, w, 1)
    least = u - u * np.log(ratio)
    v = np.maximum(v, least)
    normal = np.c_[np.log(ratio), np.ones_like(v), ratio * curved]
    return Room(np.c_[u, v, w], np.c_[-u, np.abs(v) - u, w], normal[:, None], (v - least)[:, None])


def _power(z: Floats, powers: Floats) -> Room:
    """The product of (z[:-1] / powers) ** powers is at least |z[-1]|."""
    bases = z[:, :-1].clip(0)
    mean = np.prod((bases / powers) ** powers, axis=1, keepdims=True)
    last = z[:, -1:].clip(-mean, mean)
    normal = np.hstack([powers * mean / np.where(bases > 0, bases, 1), -np.sign(last)])
    entries = np.hstack([bases, mean])
    return Room(np.hstack([bases, last]), entries, normal[:, None], mean - np.abs(last))


def _semidefinite(z: Floats, _: Floats) -> Room:
    """No negative eigenvalue. z is a triangle, with entries off the diagonal times sqrt(2)."""
    order = int(np.sqrt(2 * z.shape[1]))
    i, j = np.tril_indices(order)
    factors = np.where(i == j, 1, np.sqrt(2))
    matrices = np.zeros((len(z), order, order))
    matrices[:, i, j] = z / factors
    values, vectors = np.linalg.eigh(matrices)
    left, right = vectors[:, i].transpose(0, 2, 1), vectors[:, j].transpose(0, 2, 1)
    normals = (left[:, i] * right[:, j] + left[:, j] * right[:, i]) * factors / 2
    inside = z - np.einsum("cw,cws->cs", values.clip(None, 0), normals[:, i == j])
    values = values.clip(0)
    return Room(inside, values[:, -1:] + 0 * z, normals, (values[:, i] + values[:, j]) / 2)


class Family(NamedTuple):
    """Cones of one kind and size: the rows of each, and its exponents if it has any."""

    dual: Callable[[Floats, Floats], Room]
    rows: Ints
    powers: Floats


class Cones(NamedTuple):
    """A product of cones. Each row of a linear cone is a cone of its own."""

    for_solver: list[Any]
    #: The cone of each row.
    owner: Ints
    families: list[Family]

    def only(self, kept: Any) -> "Cones":
        """The cones of a mask, with their rows numbered anew."""
        rows = kept[self.owner]
        number = np.cumsum(rows) - 1
        families = [
            Family(family.dual, number[family.rows[mine]], family.powers[mine])
            for family in self.families
            if (mine := rows[family.rows[:, 0]]).any()
        ]
        chosen = [self.for_solver[k] for k in np.flatnonzero(kept)]
        return Cones(chosen, (np.cumsum(kept) - 1)[self.owner[rows]], families)

    def first_rows(self, *duals: Any) -> Any:
        """A mask of the first row of each cone of these kinds."""
        mask = np.zeros(len(self.owner), bool)
        for family in self.families:
            mask[family.rows[:, 0]] = family.dual in duals
        return mask

    @property
    def equalities(self) -> Any:
        return self.first_rows(_free)

    @property
    def inequalities(self) -> Any:
        return self.first_rows(_nonnegative)

    @property
    def ceilings(self) -> Any:
        """The rows that free their whole cone when they are infinite."""
        return self.first_rows(_nonnegative, _second_order)


def read_cones(dims: Any) -> Cones:
    """The cones that CVXPY lists for Clarabel."""
    import clarabel

    cones: list[Any] = [(clarabel.ZeroConeT(1), _free, 1, ())] * dims.zero
    cones += [(clarabel.NonnegativeConeT(1), _nonnegative, 1, ())] * dims.nonneg
    cones += [(clarabel.SecondOrderConeT(n), _second_order, n, ()) for n in dims.soc]
    cones += [(clarabel.PSDTriangleConeT(n), _semidefinite, n * (n + 1) // 2, ()) for n in dims.psd]
    cones += [(clarabel.ExponentialConeT(), _exponential, 3, ())] * dims.exp
    cones += [(clarabel.PowerConeT(a), _power, 3, (a, 1 - a)) for a in dims.p3d]
    general = getattr(dims, "pnd", ())  # older versions of CVXPY write these as cones of three
    cones += [(clarabel.GenPowerConeT(a, 1), _power, len(a) + 1, a) for a in general]
    sizes = np.array([size for _, _, size, _ in cones], int)
    starts = np.cumsum(sizes) - sizes
    members: dict[Any, list[int]] = {}
    for k, (_, dual, size, _) in enumerate(cones):
        members.setdefault((dual, size), []).append(k)
    families = [
        Family(dual, starts[ks, None] + np.arange(size), np.array([cones[k][3] for k in ks]))
        for (dual, size), ks in members.items()
    ]
    return Cones([cone[0] for cone in cones], np.repeat(np.arange(len(cones)), sizes), families)

"""Repair a solver's dual point, so that it bounds a cone program over all values of its variables.

Take the program: minimise x'Px / 2 + q'x, with b - Ax in the cones. For any w, any z in the dual
cones and any feasible x, z'(b - Ax) >= 0 and (x - w)'P(x - w) >= 0, so the value at x is at least

    -w'Pw / 2 - b'z + r'x,  where  r = Pw + q + A'z.

A solver leaves r small, but r'x has no floor unless r is 0. So w and z are moved until each entry
of r is only the rounding of its own terms, with z still in the dual cones.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from robustopt.algebra.linear import ROUNDING
from robustopt.criteria.conic.cones import Cones, Room
from robustopt.kernels.jit import EPS, Floats, Mask

_STEPS = 12
#: An entry that one step shrinks to this share of itself is on its way to 0, and is put there.
_VANISHING = 1e-3
#: A second search holds at 0 the entries that are under this share of the largest.
_NEGLIGIBLE = 1e-8
#: Added to a unit diagonal, since equations may repeat each other.
_DAMPING = 8 * EPS
#: Up to this many entries, dense algebra is quicker than sparse.
_DENSE = 40_000


class Equations(NamedTuple):
    """The residuals `terms @ (w, z) + costs`."""

    terms: Any
    costs: Floats

    def residuals(self, point: Floats) -> tuple[Floats, Mask]:
        """The residuals, and which are more than the rounding of their terms."""
        residuals = self.terms @ point + self.costs
        sizes = abs(self.terms) @ np.abs(point) + np.abs(self.costs)
        # The rounding of a sum grows like the root of its length.
        share = np.minimum(EPS * (2 + np.sqrt((self.terms != 0).sum(axis=1)) / 2), ROUNDING)
        return residuals, ~(np.isfinite(sizes) & (np.abs(residuals) <= share * sizes))


class Dual:
    """The dual of a program whose first variables are parameters along whitened `axes`.

    `unmixed` states the parameters' equations in their own coordinates. A point must meet both
    forms: rounding hides nearly collinear columns in that one, and tiny entries in the other.
    """

    def __init__(
        self, P: Any, q: Floats, A: Any, cones: Cones, unmixed: Equations, axes: Floats
    ) -> None:
        from scipy import sparse

        self._dense = len(q) * sum(A.shape) <= _DENSE
        if self._dense:
            self._equations = Equations(np.hstack([P.toarray(), A.toarray().T]), q)
        else:
            self._equations = Equations(sparse.hstack([P, A.T], format="csr"), q)
        curvature = P.diagonal()
        self._give = np.divide(1, curvature, out=np.zeros(len(q)), where=curvature > 0)
        self._cones, self._unmixed, self._axes = cones, unmixed, axes

    def repaired(self, w: Floats, z: Floats) -> tuple[Floats, Floats] | None:
        """A feasible (w, z) near the given one, or None if none is found."""
        start = np.concatenate([w, z])
        negligible = np.abs(start) < _NEGLIGIBLE * np.abs(z).max(initial=0.0)
        for held in (np.zeros(len(start), bool), negligible):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, RuntimeError):
                if (point := self._search(np.where(held, 0.0, start), held)) is not None:
                    return point[: len(w)], point[len(w) :]
        return None

    def _search(self, point: Floats, held: Mask) -> Floats | None:
        """Only the entry into the cones and the test matter to the proof, not the steps."""
        k, families = len(self._give), self._cones.families
        weights = np.concatenate([self._give, np.zeros(len(point) - k)])
        for _ in range(_STEPS):
            rooms = [family.dual(point[k + family.rows], family.powers) for family in families]
            for family, room in zip(families, rooms, strict=True):
                point[k + family.rows], weights[k + family.rows] = room.inside, room.entries
            if (residual := self._unmet(point)) is None:
                return point
            walls = _walls(self._cones, rooms, k, dense=self._dense)
            moved = point + _step(self._equations.terms, residual, weights * ~held, *walls)
            point = np.where(np.abs(moved) < _VANISHING * np.abs(point), 0.0, moved)
        return None

    def _unmet(self, point: Floats) -> Floats | None:
        """The residual to cancel next, or None if every equation is met."""
        residual, unmet = self._equations.residuals(point)
        if unmet.any():
            return residual
        own, unmet = self._unmixed.residuals(point)
        if not unmet.any():
            return None
        return np.concatenate([(own * unmet) @ self._axes, np.zeros(len(residual) - len(own))])


def _walls(cones: Cones, rooms: list[Room], first: int, *, dense: bool) -> tuple[Any, Floats]:
    """The normals of all cones as rows over (w, z), where z starts at `first`, and their depths."""
    from scipy import sparse

    values, columns, lengths, depths = [], [], [], []
    for family, room in zip(cones.families, rooms, strict=True):
        values.append(room.normals.ravel())
        columns.append(np.broadcast_to(first + family.rows[:, None], room.normals.shape).ravel())
        lengths.append(np.full(room.depths.size, family.rows.shape[1]))
        depths.append(room.depths.ravel())
    none = np.zeros(0, int)
    ends = np.cumsum(np.concatenate([[0], *lengths]))
    entries = np.concatenate([none, *values]), np.concatenate([none, *columns]), ends
    walls = sparse.csr_array(entries, shape=(len(ends) - 1, first + len(cones.owner)))
    return walls.toarray() if dense else walls, np.concatenate([none, *depths])


def _step(terms: Any, residual: Floats, weights: Floats, walls: Any, depths: Floats) -> Floats:
    """The move that cancels the residual at the least cost.

    It minimises sum(move**2 / weights) + sum((walls @ move)**2 / depths), so each entry and each
    wall takes a share in proportion to its room.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    dense = isinstance(terms, np.ndarray)
    rows = np.vstack([terms, walls]) if dense else sparse.vstack([terms, walls], format="csr")
    weighted = rows * weights
    gram, slack = weighted @ rows.T, np.concatenate([np.zeros(len(residual)), depths])
    diagonal = gram.diagonal() + slack
    units = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    gram, added = gram * units * units[:, None], slack * units**2 + _DAMPING
    target = -units * np.concatenate([residual, np.zeros(len(depths))])
    if dense:
        multipliers = np.linalg.solve(gram + np.diag(added), target)
    else:  # Pivots on the diagonal keep the parameters' full rows from filling the factor.
        gram = sparse.csc_array(gram + sparse.diags_array(added))
        multipliers = splu(gram, diag_pivot_thresh=0, options={"SymmetricMode": True}).solve(target)
    return np.asarray(weighted.T @ (units * multipliers))

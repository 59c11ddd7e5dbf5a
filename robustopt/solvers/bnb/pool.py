"""The open nodes of a tree."""

from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats

#: Past this many nodes or bytes a pool is crowded. It never grows much past twice that.
CROWDED_NODES = 200_000
CROWDED_BYTES = 50_000_000


class Nodes(NamedTuple):
    """Nodes, one to a row, each with a bound on everything under it."""

    rows: Any
    bounds: Floats

    def where(self, keep: Any) -> "Nodes":
        return Nodes(self.rows[keep], self.bounds[keep])

    @property
    def least(self) -> float:
        return float(self.bounds.min(initial=np.inf))


class Pool:
    """Hands out the nodes of least bound, which raises the global bound, while memory allows."""

    def __init__(self, roots: Nodes) -> None:
        self._rows, self._bounds, self.size = (
            roots.rows.copy(),
            roots.bounds.copy(),
            len(roots.rows),
        )
        self._crowded = max(1, min(CROWDED_NODES, CROWDED_BYTES // roots.rows[0].nbytes))

    @property
    def least(self) -> float:
        return float(self._bounds[: self.size].min(initial=np.inf))

    @property
    def nodes(self) -> Nodes:
        """A view that lasts until the pool next changes."""
        return Nodes(self._rows[: self.size], self._bounds[: self.size])

    @property
    def crowded(self) -> bool:
        return self.size > self._crowded

    def add(self, nodes: Nodes) -> None:
        end = self.size + len(nodes.bounds)
        if end > len(self._bounds):
            self._rows = np.resize(self._rows, (2 * end, self._rows.shape[1]))
            self._bounds = np.resize(self._bounds, 2 * end)
        self._rows[self.size : end], self._bounds[self.size : end] = nodes
        self.size = end

    def take(self, count: int) -> Nodes:
        """Remove the lowest nodes. A full pool gives its newest: the search turns depth first."""
        rest = max(self.size - count, 0)
        chosen = np.arange(self.size - 1, rest - 1, -1)
        if self.size <= 2 * self._crowded:
            if rest:
                chosen = np.argpartition(self._bounds[: self.size], count - 1)[:count]
            chosen = chosen[np.argsort(self._bounds[chosen], kind="stable")]
        taken = Nodes(self._rows[chosen], self._bounds[chosen])
        holes, tail = chosen[chosen < rest], np.ones(self.size - rest, bool)
        tail[chosen[chosen >= rest] - rest] = False
        fillers = rest + np.flatnonzero(tail)
        self._rows[holes], self._bounds[holes] = self._rows[fillers], self._bounds[fillers]
        self.size = rest
        return taken

"""A bound for problems too large to prove: solve blocks of rows apart, and share h among them.

A subset keeps some count of each block's rows, and its criterion is at least what its parts add up
to: see docs/certificates.md. A *cell* is a block with a count. Its *worth* is what it adds.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from robustopt.criteria.compiled import Compiled
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.search.concentrate import concentrate
from robustopt.kernels.search.frontier import Budget
from robustopt.kernels.subsets.protocol import KEPT, OUT
from robustopt.solvers.bnb.dealing import deal
from robustopt.solvers.bnb.ledger import Ledger
from robustopt.solvers.bnb.pool import Nodes
from robustopt.solvers.bnb.trees import SubsetTree, Task

#: Beyond this, the blocks are too many to share h among.
_MOST_ROWS = 20_000
#: The first blocks have at least this many rows, and could not be solved with more than the most.
_FIRST_SIZE, _LARGEST_FIRST = 20, 36
#: A cell's work between looks at the clock.
_WORK = 5_000_000
#: Random starts for a cell's first cutoff.
_STARTS = 60
#: A cutoff falls by this share at a subset under it, and to 0 under _NOTHING of its start.
_STEP, _NOTHING = 0.005, 1e-3
#: The factor by which a further row in a block is first thought to lengthen its search.
_GROWTH = 1.3
#: The relative rounding of a cell's bound, and of their sum.
_ROUNDING = 1e-7


class _Cell(NamedTuple):
    rows: Ints
    kept: int
    wanted: float  # the magnitude that is enough
    seed: int
    deadline: float  # by the calendar's clock, which workers share


def _guess(tree: SubsetTree, seed: int, halt: Flags) -> float:
    """The least magnitude that C-steps reach."""
    stage, rng = tree.stage, np.random.default_rng(seed)
    size = min(len(stage.loss.z), tree.n)
    thetas = stage.starts(rng.random((_STARTS, tree.n)).argsort(axis=1)[:, :size])
    values = np.full(_STARTS, np.inf)
    concentrate(stage.loss, stage.h, thetas, 20, 0.0, values, halt, new_work(*stage.loss.z.shape))
    return float(tree.unit * np.nan_to_num(values, nan=np.inf, posinf=np.inf).min())


def _solve_cell(whole: SubsetTree, cell: _Cell, halt: Flags) -> tuple[float, int]:
    """A magnitude under which the cell has no subset, and the nodes that it took.

    A subset under the cutoff lowers it, and goes back among the open nodes. So the cutoff at which
    none is left open is a bound, wherever it started.
    """
    if halt[0] or time.time() > cell.deadline:
        return 0.0, 0
    tree = whole.part(cell.rows, cell.kept)
    first = cutoff = min(cell.wanted, _guess(tree, cell.seed, halt) * (1 - _STEP))
    nodes, visited, again = tree.roots(), 0, 0
    while len(nodes.bounds):
        if not cutoff > _NOTHING * first:
            return 0.0, visited
        if halt[0] or time.time() > cell.deadline:
            return min(nodes.least, cutoff), visited
        report = tree.explore(Task(nodes, cutoff, 0.0, Budget(_WORK, _WORK)), halt)
        nodes, visited = report.open, visited + report.visited
        again = again + 1 if report.visited <= 1 else 0
        for subset in report.subsets:
            marks = np.where(np.isin(cell.rows, subset), KEPT, OUT).astype(np.int8)
            nodes = Nodes(np.vstack([marks, nodes.rows]), np.append(0.0, nodes.bounds))
            cutoff *= 1 - min(_STEP * (1 + again), 0.5)
    return cutoff, visited


def least_total(worths: list[Floats], h: int, largest: bool) -> float:
    """The least sum, or largest member, of one entry from each vector, at places that add to h."""
    totals, combine = np.append(0.0, np.full(h, np.inf)), np.maximum if largest else np.add
    for worth in worths:
        following = np.full(h + 1, np.inf)
        for count, value in enumerate(worth[: h + 1]):
            tail = following[count:]
            np.minimum(tail, combine(totals[: h + 1 - count], value), out=tail)
        totals = following
    return float(totals[h])


class Blocks:
    """Raises the ledger's bound with ever fewer and larger blocks.

    Forced rows, such as those of a ridge, count as free ones. That can only lower the bound.
    """

    def __init__(self, criterion: Compiled, ledger: Ledger) -> None:
        self.criterion, self.ledger, self.run = criterion, ledger, ledger.run
        self.tree = SubsetTree(criterion, ledger.best)
        self.largest = criterion.kernels.parts == "max"
        #: The rows in a block, for the best bound so far.
        self.size, self.best = 0, 0.0
        self.end, self.rounds = math.inf, 0

    @staticmethod
    def applies(criterion: Compiled) -> bool:
        size = _least_size(criterion)
        fits = size <= _LARGEST_FIRST and 2 * size <= criterion.n <= _MOST_ROWS
        return fits and criterion.kernels.parts is not None

    def raise_bound(self, seconds: float) -> None:
        n, run = self.criterion.n, self.run
        self.end = run.elapsed() + seconds
        count, growth, before = n // _least_size(self.criterion), _GROWTH, None
        while not run.stopped() and not self.ledger.closed:
            began = run.elapsed()
            self.round(count)
            took, left = run.elapsed() - began, self.end - run.elapsed()
            if before is not None and n / count > before[0]:
                growth = min(max((took / before[1]) ** (1 / (n / count - before[0])), 1.15), 1.5)
            if left < took:
                return
            # The largest blocks that should fit, by steps small enough to learn the growth from.
            room = min(math.log(0.7 * left / took), math.log(max(left / took / 12, 12)))
            fewer = max(math.ceil(n / (n / count + max(room, 0) / math.log(growth))), 2)
            if fewer >= count and took * growth ** (n / max(count - 1, 1) - n / count) < left:
                fewer = max(count - 1, 2)
            before, count = (n / count, took), min(fewer, count)

    def round(self, count: int) -> float:
        """Bound the problem by this many blocks. What a stop leaves unsolved counts as 0."""
        criterion, ledger, self.rounds = self.criterion, self.ledger, self.rounds + 1
        rng = self.run.rng(_MOST_ROWS, self.rounds)
        blocks = deal(self.tree.bounds.z, criterion.distances(ledger.best), count, rng)
        worths = [np.zeros(len(rows) + 1) for rows in blocks]
        shares = [-(-len(rows) * criterion.h // criterion.n) for rows in blocks]
        if self.largest:  # some block keeps its share, so only that count matters
            self._solve(blocks, worths, dict.fromkeys(enumerate(shares), math.inf))
        else:
            self._solve_by_price(blocks, worths, shares)
        for worth in worths:  # no criterion's worth falls as a row joins
            np.maximum.accumulate(worth, out=worth)
        total = least_total(worths, criterion.h, self.largest)
        bound = total / criterion.part_weight(criterion.h) * (1 - _ROUNDING)
        if bound > self.best:
            self.size, self.best = max(map(len, blocks)), bound
        ledger.record(bound)
        return bound

    def _solve_by_price(self, blocks: list[Ints], worths: list[Floats], shares: list[int]) -> None:
        """Find what a row is worth near each block's share. Other counts need only beat that."""
        done = [[*range(k - 1, min(k + 2, len(w)))] for k, w in zip(shares, worths, strict=True)]
        self._solve(blocks, worths, {(b, k): math.inf for b, ks in enumerate(done) for k in ks})
        price = np.mean([np.diff(w[ks]).mean() for w, ks in zip(worths, done, strict=True)])
        for reach in (3, 6, self.criterion.n):
            wanted = {}
            for b, worth in enumerate(worths):
                base = min(worth[k] - price * k for k in done[b])
                for k in range(max(shares[b] - reach, 0), min(shares[b] + reach + 1, len(worth))):
                    if k not in done[b]:
                        wanted[b, k] = base + price * k
            self._solve(blocks, worths, wanted)
            for b, k in wanted:
                done[b].append(k)

    def _solve(
        self, blocks: list[Ints], worths: list[Floats], wanted: dict[tuple[int, int], float]
    ) -> None:
        """Enter a bound for each cell, which need not pass what is wanted of it."""
        criterion, run = self.criterion, self.run
        # A part is worth no more than the whole incumbent, or it is no part of a better one.
        most = self.ledger.magnitude * criterion.part_weight(criterion.h)
        keys = [(b, k) for (b, k), value in wanted.items() if value > 0 and k > criterion.p]
        deadline = time.time() + (self.end - run.elapsed())
        cells = [
            _Cell(
                blocks[b],
                k,
                min(wanted[b, k], most) / criterion.part_weight(k),
                run.seed + k,
                deadline,
            )
            for b, k in keys
        ]
        if run.stopped():
            return
        for (b, k), value, visited in run.map(
            _solve_keyed, self.tree, [*zip(keys, cells, strict=True)]
        ):
            worths[b][k] = value * criterion.part_weight(k)
            self.ledger.visited += visited


def _solve_keyed(
    whole: SubsetTree, task: tuple[tuple[int, int], _Cell], halt: Flags
) -> tuple[tuple[int, int], float, int]:
    return task[0], *_solve_cell(whole, task[1], halt)


def _least_size(criterion: Compiled) -> int:
    """The rows of the first blocks. Each one's share of h must be more than a fit takes."""
    return max(_FIRST_SIZE, math.ceil((criterion.p + 3) * criterion.n / criterion.h))

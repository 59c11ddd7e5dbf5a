"""The trees that the search driver runs.

A tree's bounds are magnitudes of the model: see `criteria/base.py`.
"""

import copy
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robustopt.criteria.base import Criterion
from robustopt.criteria.compiled import Compiled
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import TAME, Frame
from robustopt.kernels.boxes.fits import THIN_WIDTH
from robustopt.kernels.boxes.protocol import (
    BEST,
    CUTOFF,
    GROUPS,
    LOWER,
    PATIENCE,
    UPPER,
    new_scratch,
)
from robustopt.kernels.boxes.search import DEPTH, explore_boxes, new_stack, row_spans
from robustopt.kernels.jit import EPS, Flags, Floats, Ints
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.search.frontier import Budget, Leftover, new_leftover
from robustopt.kernels.subsets.protocol import CANDIDATE, KEPT, OUT
from robustopt.kernels.subsets.search import explore_subsets, new_path
from robustopt.solvers.bnb.pool import Nodes
from robustopt.solvers.cstep.stages import Stage

#: Every compiled bound is lowered by this share of the anchor's criterion, for rounding.
MARGIN = 1e-10
#: A tree is rebuilt around any subset that beats its anchor by this factor, so that the margin
#: stays small beside the optimum, and the coordinates suit it.
REBUILD = 16.0


def frame_margin(frame: Frame) -> float:
    """The margin for kernels that factor a subset, whose error grows with its largest row."""
    return MARGIN + 16 * EPS * min(max(frame.z.max(), -frame.z.min()), TAME)


class Task(NamedTuple):
    nodes: Nodes
    cutoff: float  # close nodes at this bound
    share: float  # the cutoff, as a share of a better solution that the task may meet
    budget: Budget

    def open_after(self, begun: int, left: Nodes) -> Nodes:
        """The nodes that were not begun, and those that the others have left open."""
        parts = zip(self.nodes.where(slice(begun, None)), left, strict=True)
        return Nodes(*map(np.concatenate, parts))


class Report(NamedTuple):
    """What became of a task's nodes. Whatever is not listed here is no lower than `floor`."""

    open: Nodes
    floor: float
    subsets: list[Ints]  # whole subsets that the model must refit before they count as closed
    hints: list[Any]  # what may beat the incumbent: see `Tree.refined`
    scopes: list[Ints]  # sets of rows on which the problem must be solved afresh
    begun: int
    visited: int
    seconds: float


class Tree(ABC):
    #: Whether tasks hold the GIL or user code, and so run one at a time in the calling thread.
    inline = False
    #: The number of rows.
    n: int

    @abstractmethod
    def roots(self) -> Nodes: ...

    @abstractmethod
    def explore(self, task: Task, halt: Flags) -> Report: ...

    def outgrown(self, magnitude: float) -> bool:
        """Whether a solution at this magnitude calls for a new tree around it."""
        return False

    def refined(self, criterion: Criterion, hint: Any) -> Fit:
        """The fit that a hint leads to."""
        return criterion.fit(hint)


class CompiledTree(Tree):
    """A tree over the rows `scope` of a model, in coordinates fitted to one subset of them."""

    #: Whether its bounds need a frame without gross rows.
    tame = False

    def __init__(
        self, criterion: Compiled, anchor: Fit, scope: Ints | None, build: Callable[[Frame], Any]
    ) -> None:
        inside = anchor.subset if scope is None else np.searchsorted(scope, anchor.subset)
        frame = (
            criterion.frame(inside, scope, True)
            if self.tame
            else criterion.box_frame(inside, scope)
        )
        self.groups, self.in_frame = frame.groups, frame.forced
        self.scope, self.h, self.n, self.unit = scope, criterion.h, frame.z.shape[1], frame.unit
        self.bounds = build(frame)
        self.stage = Stage(criterion.kernels.loss(frame), self.h)
        self.power = self.bounds.power() if hasattr(self.bounds, "power") else 1
        self.anchor = (criterion.magnitude(anchor.objective) / self.unit) ** self.power
        self.margin = self.anchor * (frame_margin(frame) if self.tame else MARGIN)

    def outgrown(self, magnitude: float) -> bool:
        return magnitude < self.unit * (self.anchor / REBUILD) ** (1 / self.power)

    def _value(self, magnitude: Any) -> Any:
        """A magnitude in the kernel's units."""
        return (magnitude / self.unit) ** self.power

    def _magnitude(self, value: Any) -> Any:
        return self.unit * np.maximum(value - self.margin, 0.0) ** (1 / self.power)

    def _budget(self, task: Task) -> Budget:
        return task.budget._replace(defer=float(self._value(task.budget.defer)))

    def _rows(self, positions: Ints) -> Ints:
        return positions if self.scope is None else self.scope[positions]

    def _sort(self, task: Task, out: Leftover, begun: int, left: int) -> tuple[Nodes, Any]:
        """The task's open nodes, those that it did not begin included, and its special ones."""
        nodes = Nodes(out.nodes[:left], self._magnitude(out.bounds[:left]))
        special = out.special[:left] != 0
        return task.open_after(begun, nodes.where(~special)), nodes.rows[special]


class SubsetTree(CompiledTree):
    """Branches on rows. For small n, in any dimension."""

    tame = True

    def __init__(self, criterion: Compiled, anchor: Fit, scope: Ints | None = None) -> None:
        assert criterion.kernels.subsets is not None
        super().__init__(criterion, anchor, scope, criterion.kernels.subsets)
        self.forced = np.isin(self._rows(np.arange(self.n)), criterion.forced)

    def part(self, rows: Ints, count: int) -> "SubsetTree":
        """The tree that keeps any `count` of these rows, in the same frame. None is forced."""
        part, z = copy.copy(self), self.bounds.z.take(rows, axis=1)
        part.scope, part.h, part.n = self._rows(rows), count, len(rows)
        part.forced = np.zeros(len(rows), bool)
        loss: Any = getattr(self.stage.loss, "loss", self.stage.loss)
        part.bounds, part.stage = self.bounds._replace(z=z), Stage(loss._replace(z=z), count)
        return part

    def roots(self) -> Nodes:
        return Nodes(np.where(self.forced, KEPT, CANDIDATE).astype(np.int8)[None], np.zeros(1))

    def explore(self, task: Task, halt: Flags) -> Report:
        began, (roots, floors) = time.perf_counter(), task.nodes
        empty = self.bounds.empty_state()
        path = new_path(self.n, self.h, len(empty))
        work = new_work(len(self.bounds.z), self.bounds.z.shape[1], halt)
        out = new_leftover(len(path.ends) + min(64 * len(roots), 4_000_000 // self.n) + 2, roots)
        begun, left, visited = explore_subsets(
            self.bounds, self.h, roots, self._value(floors), self._budget(task),
            float(self._value(task.cutoff) + self.margin), halt, empty, path, work, out,
        )  # fmt: skip
        remaining, whole = self._sort(task, out, begun, left)
        subsets = [self._rows(np.flatnonzero(marks == KEPT)) for marks in whole]
        seconds = time.perf_counter() - began
        return Report(remaining, task.cutoff, subsets, [], [], begun, visited, seconds)


class BoxTree(CompiledTree):
    """Branches on boxes of the parameter. For small p, and any n."""

    def __init__(self, criterion: Compiled, anchor: Fit, scope: Ints | None = None) -> None:
        assert criterion.kernels.boxes is not None
        super().__init__(criterion, anchor, scope, criterion.kernels.boxes)
        self.first = np.ascontiguousarray(self.bounds.roots(self.h))
        # Forced rows are summed up once. The boxes then choose `due` of the rows `free`.
        self.free, self.due, self.sums = np.arange(self.n), self.h - len(self.in_frame), None
        if len(self.in_frame):
            z, self.free = self.bounds.z, np.setdiff1d(self.free, self.in_frame)
            self.sums = (z[:, self.in_frame] @ z[:, self.in_frame].T).ravel()
            self.bounds = self.bounds._replace(z=z.take(self.free, axis=1))

    def roots(self) -> Nodes:
        return Nodes(self.first.copy(), np.zeros(len(self.first)))

    def _search(self, task: Task, halt: Flags, few: float = 0.0) -> tuple[Any, ...]:
        """The kernel's scratch and nodes left, and its counts of roots, of those and of visits."""
        (roots, floors), z = task.nodes, self.bounds.z
        d = roots.shape[1] // 2
        scratch = new_scratch(z, d, self._value(task.cutoff) + self.margin, task.share, THIN_WIDTH)
        scratch.scalars[GROUPS] = self.groups
        scratch.scalars[PATIENCE] = getattr(self.bounds, "patience", 0)
        out = new_leftover(2 * DEPTH + 64 * len(roots), roots)
        enough = min(self.anchor / REBUILD, scratch.scalars[CUTOFF] / 2)
        return scratch, out, *explore_boxes(
            self.bounds, self.due, roots, self._value(floors), self._budget(task),
            float(enough), halt, new_stack(len(z), d, self.sums, few), scratch, out,
        )  # fmt: skip

    def explore(self, task: Task, halt: Flags) -> Report:
        began = time.perf_counter()
        scratch, out, begun, left, visited = self._search(task, halt)
        remaining, stuck = self._sort(task, out, begun, left)
        floor, best, theta = scratch.scalars[CUTOFF], scratch.scalars[BEST], scratch.theta
        del scratch
        hints = (
            [self._rows(self.stage.nearest(theta[: self.stage.width], 200, halt))]
            if best < np.inf
            else []
        )
        scopes = [self._rows(rows) for rows in self._possible_rows(stuck, floor)]
        seconds = time.perf_counter() - began
        return Report(
            remaining,
            self._magnitude(floor) if hints else task.cutoff,
            [],
            hints,
            scopes,
            begun,
            visited,
            seconds,
        )

    def _possible_rows(self, boxes: Floats, cutoff: float) -> list[Ints]:
        """For each box, the rows that can be among the h nearest, and under the cutoff, in it."""
        found = {}
        for box in boxes:
            scratch = new_scratch(self.bounds.z, len(box) // 2, cutoff, 0.0, 0.0)
            reach = row_spans(self.bounds, box, scratch)
            lower, upper = scratch.lines[[LOWER, UPPER], : len(self.free)]
            edge = min(np.partition(upper, self.due - 1)[self.due - 1], reach)
            rows = np.union1d(self.free[~(lower > edge)], self.in_frame)
            if len(rows) >= self.h:
                found[rows.tobytes()] = rows
        return list(found.values())


class ModelTree(Tree):
    """The subset tree for any model with `subset_bound`, one refit to a node."""

    inline = True

    def __init__(self, criterion: Criterion, anchor: Fit) -> None:
        self.criterion, self.n = criterion, criterion.n
        distances = (
            criterion.distances(anchor) if criterion.has_distances else np.zeros(criterion.n)
        )
        self.worst_first = np.argsort(-np.asarray(distances), kind="stable")

    def roots(self) -> Nodes:
        return Nodes(np.full((1, self.n), CANDIDATE, np.int8), np.full(1, self.criterion.floor))

    def explore(self, task: Task, halt: Flags) -> Report:
        began, criterion = time.perf_counter(), self.criterion
        stack = list(zip(*task.nodes, strict=True))[::-1]
        subsets: list[Ints] = []
        # With the least budget, each root is split once and its halves are handed back.
        halves, visited = [] if task.budget.per_root == 1 else stack, 0
        while stack and not halt[0]:
            if halves is stack and (subsets or time.perf_counter() - began > 0.05):
                break
            marks, bound = stack.pop()
            if bound >= task.cutoff:
                continue
            visited += 1
            kept, possible = np.flatnonzero(marks == KEPT), np.flatnonzero(marks != OUT)
            if criterion.h in (len(kept), len(possible)):
                subsets.append(kept if len(kept) == criterion.h else possible)
                continue
            row = self.worst_first[marks[self.worst_first] == CANDIDATE][0]
            without, joined = marks.copy(), marks.copy()
            without[row], joined[row] = OUT, KEPT
            raised = criterion.part_magnitude(np.flatnonzero(joined == KEPT))
            halves += [(without, bound), (joined, raised if raised > bound else bound)]
        stack += [] if halves is stack else halves
        rows = np.array([marks for marks, _ in stack], np.int8).reshape(-1, self.n)
        remaining = Nodes(rows, np.array([bound for _, bound in stack]))
        return Report(
            remaining, task.cutoff, subsets, [], [], 1, visited, time.perf_counter() - began
        )

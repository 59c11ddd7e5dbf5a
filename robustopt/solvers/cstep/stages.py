"""Compiled concentration steps on a model's frame, or on a sample of it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustopt._watch import stopped, watched
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.losses.protocol import Loss
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.search.concentrate import NEAREST, concentrate, fit_starts
from robustopt.solvers.run import Run

#: Enough steps for any descent to converge.
CONVERGE = 1000
#: Case visits in one task: about a millisecond, so that handing it over costs little.
_TASK_WORK = 100_000
#: So much work ends within some 30 ms, so no thread need stay free to watch the clock.
_BRIEF = 3e7
#: The most starts in a batch, and the most values in a set of parameters.
_BATCH, _HELD = 250, 2_000_000


@dataclass(frozen=True, eq=False)
class Stage:
    """A loss over some of the rows, and how many of them to keep."""

    loss: Loss
    h: int

    @property
    def n(self) -> int:
        return int(self.loss.z.shape[1])

    @property
    def width(self) -> int:
        """The length of a parameter."""
        return getattr(self.loss, "width", len(self.loss.z) ** 2)

    def sample(self, rows: Ints, least: int) -> "Stage":
        """The same problem on `rows`, keeping the same share of them but at least `least`."""
        h = min(max(-(-len(rows) * self.h // self.n), least), len(rows))
        loss: Any = self.loss
        if hasattr(loss, "sampled"):
            return Stage(loss.sampled(rows), h)
        return Stage(loss._replace(z=loss.z.take(rows, axis=1)), h)

    @property
    def held(self) -> int:
        """How many parameters may be in memory at a time."""
        return max(_HELD // self.width, 2)

    def starts(self, draws: Ints, extra: Ints | None = None, halt: Flags | None = None) -> Floats:
        """A parameter for each row of `draws`. Singular ones are extended from `extra`.

        A stop leaves out the later ones.
        """
        q = len(self.loss.z)
        if halt is None:
            return watched(
                draws.size * q * q, lambda halt: self.starts(draws, extra, halt), stopped
            )
        thetas = np.zeros((len(draws), self.width))
        extra = np.zeros(0, np.int64) if extra is None else extra
        work = new_work(q, min(self.n, draws.shape[1] + q), halt)
        return thetas[: fit_starts(self.loss, np.array(draws, order="C"), extra, thetas, work)]

    def step(
        self, thetas: Floats, steps: int, tolerance: float, values: Floats, halt: Flags
    ) -> int:
        """Descend from each of `thetas` in place, and fill `values`. Returns the steps taken."""
        work = new_work(len(self.loss.z), self.n, halt)
        return concentrate(self.loss, self.h, thetas, steps, tolerance, values, halt, work)

    def nearest(self, theta: Floats, steps: int = 0, halt: Flags | None = None) -> Ints:
        """The h cases nearest to theta, after up to `steps` steps."""
        work = new_work(len(self.loss.z), self.n, halt)
        halt = np.zeros(1, np.int8) if halt is None else halt
        concentrate(self.loss, self.h, theta[None].copy(), steps, 0.0, np.zeros(1), halt, work)
        return work.lists[NEAREST, : self.h].copy()


class Descent(NamedTuple):
    """Parameters with their values, best first, and the steps that it took to reach them."""

    thetas: Floats
    values: Floats
    steps: int

    def best(self, count: int) -> Floats:
        return self.leaders(count).thetas

    def leaders(self, count: int) -> "Descent":
        """Up to `count` parameters of distinct value, and one that ties with the best."""
        if count == 1:
            return Descent(self.thetas[:1], self.values[:1], self.steps)
        distinct = np.ones(len(self.values), bool)
        np.greater(self.values[1:], self.values[:-1] * (1 + 1e-11), out=distinct[1:])
        distinct[self.twin()] = True
        chosen = distinct.nonzero()[0][:count]
        return Descent(self.thetas[chosen], self.values[chosen], self.steps)

    def twin(self) -> int:
        """The position of another parameter with the best value, or 0 if there is none."""
        if len(self.values) < 2 or self.values[1] > self.values[0] * (1 + 1e-11):
            return 0
        tied = self.thetas[: np.searchsorted(self.values, self.values[0] * (1 + 1e-11), "right")]
        apart = np.abs(tied - tied[:1]).max(axis=1, initial=0.0)
        return int(np.argmax(apart)) if apart.max(initial=0.0) > 1e-3 else 0

    @staticmethod
    def merge(parts: "list[Descent]") -> "Descent":
        values = np.concatenate([part.values for part in parts])
        order = np.argsort(values, kind="stable")
        thetas = np.concatenate([part.thetas for part in parts])[order]
        return Descent(thetas, values[order], sum(part.steps for part in parts))


def _descend(stages: list[Stage], task: Any, halt: Flags) -> tuple[int, Descent]:
    which, thetas, steps, tolerance = task
    stage, thetas = stages[which], thetas.copy()
    values = np.full(len(thetas), np.inf)
    taken = stage.step(thetas, steps, tolerance, values, halt)
    return which, Descent(thetas, values, taken)


def _try(stages: list[Stage], task: Any, halt: Flags) -> tuple[int, Descent]:
    which, draws, extra, steps, count = task
    _, found = _descend(stages, (which, stages[which].starts(draws, extra, halt), 1, 0.0), halt)
    found = Descent.merge([found])
    if steps > 1 and not halt[0]:
        _, more = _descend(
            stages, (which, found.best(max(count, len(draws) // 5)), steps - 1, 0.0), halt
        )
        found = Descent.merge([more._replace(steps=found.steps + more.steps)])
    return which, found.leaders(count)


def _gathered(
    run: Run, function: Any, stages: list[Stage], tasks: Any, work: float
) -> dict[int, Descent]:
    brief = work <= _BRIEF and not run.remote and not run.stopped()
    parts: dict[int, list[Descent]] = {}
    for which, part in (run.workers.share if brief else run.map)(function, stages, tasks):
        parts.setdefault(which, []).append(part)
    return {which: Descent.merge(found) for which, found in parts.items()}


def try_starts(
    run: Run,
    stages: list[Stage],
    draws: dict[int, tuple[Ints, Ints]],
    steps: int,
    count: int,
    cost: float,
) -> dict[int, Descent]:
    """Fit each stage's draws and take a step. The best fifth take the other steps.

    Only `count` of each batch are kept, so that memory does not grow with the starts.
    """
    tasks, work = [], 0
    for which, (rows, extra) in draws.items():
        size = min(stages[which].held, _BATCH)
        parts = np.array_split(rows, -(-len(rows) // size))
        tasks += [
            (which, part, np.roll(extra, 97 * k), steps, count) for k, part in enumerate(parts)
        ]
        work += 3 * len(rows) * stages[which].n
    width = max(2 * run.n_jobs, stages[0].held // count)
    best: dict[int, Descent] = {}
    for first in range(0, len(tasks), width):
        for which, found in _gathered(
            run, _try, stages, tasks[first : first + width], work * cost
        ).items():
            best[which] = (
                Descent.merge([best[which], found]).leaders(count) if which in best else found
            )
        if run.stopped():
            break
    return best


def descend(
    run: Run,
    stages: list[Stage],
    starts: dict[int, Floats],
    steps: int,
    tolerance: float = 0.0,
    cost: float = np.inf,
) -> dict[int, Descent]:
    """Take steps in parallel from the starts of each stage, which `starts` names by position.

    `cost` is the work of one visit to a case, where that is known.
    """
    tasks, total = [], 0
    for which, thetas in starts.items():
        work = len(thetas) * stages[which].n * (min(steps, 12) + 1)
        total += work
        pieces = min(len(thetas), 1 + work // _TASK_WORK, -(-2 * run.n_jobs // len(starts)))
        tasks += [(which, part, steps, tolerance) for part in np.array_split(thetas, pieces)]
    return _gathered(run, _descend, stages, tasks, total * cost)

"""What a backend is told about one call to `solve`, and the services it may use."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from typing import Any

import numpy as np

from robustopt._watch import watching
from robustopt.kernels.jit import Ints
from robustopt.kernels.runtime import tiers
from robustopt.models.base import Model
from robustopt.solvers._console import Console, duration
from robustopt.solvers._workers import Job, Task, Workers

#: Seconds between looks at the clock while tasks run.
_POLL = 0.02
_RIVALS = 4


class Run:
    """The settings, the clock, the progress line and the workers of one solve."""

    def __init__(
        self,
        model: Model,
        *,
        time_limit: float | None,
        gap: float,
        seed: int,
        n_jobs: int,
        progress: bool | None,
        executor: Executor | None,
    ) -> None:
        self.time_limit, self.gap, self.seed, self.n_jobs = time_limit, gap, seed, n_jobs
        self._model, self.remote = model, executor is not None
        self.console = Console(progress)
        self.halt = np.zeros(1, np.int8)
        self.workers = Workers(n_jobs, executor, self.halt, self.console)
        #: Why the run was cut short: "time_limit", "interrupted" or None.
        self.reason: str | None = None
        self._latest: tuple[float | None, float | None, int | None] = None, None, None
        self._end: float | None = None
        #: The best few subsets that were met, by their rows, among which `solve` looks for a tie.
        self.rivals: dict[bytes, tuple[float, Ints]] = {}
        self._stack = contextlib.ExitStack()

    def rng(self, *key: int) -> np.random.Generator:
        """A generator that depends on the seed and `key` alone."""
        return np.random.default_rng([self.seed, *key])

    def elapsed(self) -> float:
        """Seconds since the start, not counting compilation."""
        return self.console.elapsed()

    def remaining(self) -> float:
        """Seconds left, or infinity."""
        return math.inf if self.time_limit is None else max(self.time_limit - self.elapsed(), 0.0)

    def stopped(self) -> bool:
        """Whether time is up or Ctrl-C was pressed. Ask several times a second."""
        if self.reason is None and self.remaining() == 0:
            self.stop("time_limit")
        self.console.show(self._describe)
        return self.reason is not None

    def report(
        self, objective: float, bound: float | None = None, nodes: int | None = None
    ) -> None:
        """Update the progress line."""
        self._latest = objective, bound, nodes
        self.console.show(self._describe)

    def met(self, objective: float, rows: Ints) -> None:
        """Note a subset that may tie with the answer."""
        rows = np.asarray(rows)
        self.rivals[rows.tobytes()] = objective, rows
        if len(self.rivals) > _RIVALS:
            sign = 1 if self._model.sense == "min" else -1
            del self.rivals[max(self.rivals, key=lambda key: sign * self.rivals[key][0])]

    def expect(self, seconds: float) -> None:
        """Show that the proof should take about this much longer. Infinity means unknown."""
        self._end = self.elapsed() + seconds if seconds < math.inf else None

    def left(self) -> float | None:
        """The seconds that the proof is still expected to take, unless it is overdue."""
        seconds = 0.0 if self._end is None else self._end - self.elapsed()
        return seconds if seconds > 0 else None

    def map(self, function: Task, shared: Any, tasks: Sequence[Any]) -> list[Any]:
        """Run `function(shared, task, halt)` for each task in parallel; results keep their order.

        `function` must be importable, and should release the GIL. It may return early once
        `halt[0]` is set. After a stop, tasks that were not run are left out, but never all of them.
        """
        results: dict[int, Any] = {}
        waiting = [Job(function, shared, task, i) for i, task in enumerate(tasks)][::-1]
        workers, width = self.workers, self.n_jobs * (8 if self.remote else 2)
        while waiting or workers.pending:
            if self.stopped():
                waiting += workers.abandon_remote()
                if not results and not workers.pending:
                    workers.run_here(min(waiting, key=lambda job: job.ticket))
                waiting = []
            while waiting and len(workers.pending) < width:
                workers.submit(waiting.pop())
            results.update((job.ticket, result) for job, result in self.collect())
        return [results[i] for i in sorted(results)]

    def collect(self) -> list[tuple[Job, Any]]:
        """Wait briefly, and return the jobs that have finished with their results."""
        done, _ = wait(self.workers.pending, _POLL, FIRST_COMPLETED)
        done |= {future for future in self.workers.pending if future.cancelled()}
        self.workers.time_compilers()
        if not done:
            self.workers.reclaim_if_closed()
        return [finished for future in done for finished in self.workers.receive(future)]

    def compile_from_now(self) -> None:
        """The problem has turned out not to be small."""
        self._stack.enter_context(tiers.compiling())

    def stop(self, reason: str) -> None:
        self.reason = self.reason or reason
        self.halt[0] = 1

    def _describe(self) -> str:
        objective, bound, nodes = self._latest
        if objective is None:
            return "searching"
        parts = [f"incumbent {objective:.7g}"]
        if bound is not None:
            parts += [f"bound {bound:.7g}", f"gap {100 * self._model.gap(objective, bound):.3g}%"]
        if nodes is not None:
            parts.append(f"nodes {nodes:,}")
        if (left := self.left()) is not None:
            parts.append(f"{duration(left)} left")
        return "  ".join(parts)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with self.console.watching(lambda: self.stop("interrupted")), self._stack:
            self._stack.enter_context(watching(self.stopped, self.elapsed))
            if self._model.n * (self._model.p + 1) > tiers.SMALL:  # though samples of it may be
                self.compile_from_now()
            try:
                yield
            finally:
                self.workers.close()

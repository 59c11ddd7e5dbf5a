"""Where tasks run: on threads of this process, or on the user's executor."""

import contextlib
import contextvars
import pickle
import time
import uuid
from asyncio import CancelledError
from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.jit import Flags
from robustopt.kernels.runtime import tiers
from robustopt.solvers._console import Console

#: A task is `function(shared, task, halt)`. It may return early once halt[0] is set.
Task = Callable[[Any, Any, Flags], Any]

#: How often a task is sent to an executor that loses it, before it runs in this process.
_ATTEMPTS = 3
#: How many shared objects a worker process keeps.
_KEPT = 4
#: Seconds of silence before an executor is tested for life. The wait doubles, up to the second.
_PATIENCE = 0.5, 16.0
#: The most seconds for which a worker's compiling stops the clock.
_LONGEST_COMPILE = 120.0
#: Executors raise classes of their own, and an event loop's cancellation is no `Exception`.
_FAILURES = Exception, CancelledError

_received: OrderedDict[str, Any] = OrderedDict()


class _Missing:
    """A worker's answer when it has not yet been sent the shared data."""


class _Lost:
    """Stands for the answer that an executor failed to give."""


class _Uncompiled:
    """A worker's answer when it would have to compile first."""


def _nothing() -> None:
    """The task that shows whether an executor still takes any."""


def _run_remotely(
    function: Task, key: str, payload: bytes | None, task: Any, compiles: bool
) -> Any:
    shared = _received.get(key, _Missing)
    if shared is _Missing:
        if payload is None:
            return _Missing()
        shared = _received[key] = pickle.loads(payload)
        while len(_received) > _KEPT:
            _received.popitem(last=False)
    try:
        with tiers.compiling() if compiles else tiers.refusing():
            return function(shared, task, np.zeros(1, np.int8))
    except tiers.WouldCompile:
        return _Uncompiled()


class Job(NamedTuple):
    function: Task
    shared: Any
    task: Any
    ticket: Any
    attempt: int = 0
    #: Whether a worker may compile for it.
    compiles: bool = False


class Workers:
    """Runs jobs and hands back their results. A job is either finished or still pending.

    With an executor, a job names its shared data by a key. The first job for each worker carries
    the data, and later it goes only where the key is unknown. A job that the executor loses is
    sent again, and in the end run here, where a fault of its own surfaces as its own exception.
    So is a job that the executor refuses, or still holds when it has closed.

    A worker that has no compiled code says so, and the job is sent again while the clock stands.
    """

    def __init__(
        self, threads: int, executor: Executor | None, halt: Flags, clock: Console
    ) -> None:
        self._clock = clock
        #: The jobs for which the clock stands, with the time at which they were sent.
        self._compiling: dict[Future[Any], float] = {}
        self._threads, self._executor, self._halt = threads, executor, halt
        self._pool: ThreadPoolExecutor | None = None
        self._payloads: dict[int, tuple[Any, str, bytes]] = {}
        self._uses: Counter[str] = Counter()
        self.pending: dict[Future[Any], Job] = {}
        self._local: set[Future[Any]] = set()
        self.statistics = {"tasks": 0, "data_sent": 0, "tasks_lost": 0}
        self._heard, self._patience = time.monotonic(), _PATIENCE[0]

    def submit(self, job: Job, *, with_data: bool = False) -> None:
        future = None
        if self._executor is not None and job.attempt < _ATTEMPTS:
            key, payload = self._payload(job.shared)
            self._uses[key] += 1
            with_data |= self._uses[key] <= self._threads
            try:
                data = payload if with_data else None
                future = self._executor.submit(
                    _run_remotely, job.function, key, data, job.task, job.compiles
                )
                if job.compiles:
                    self._clock.pause()
                    self._compiling[future] = time.monotonic()
                self.statistics["data_sent"] += with_data
            except _FAILURES:  # the executor is broken or closed
                self.statistics["tasks_lost"] += 1
        if future is None:
            self._local.add(future := self._on_thread(job.function, job.shared, job.task))
        self.pending[future] = job

    def _on_thread(self, function: Task, shared: Any, task: Any) -> Future[Any]:
        self._pool = self._pool or ThreadPoolExecutor(self._threads, "robustopt")
        return self._pool.submit(contextvars.copy_context().run, function, shared, task, self._halt)

    def share(self, function: Task, shared: Any, tasks: Sequence[Any]) -> list[Any]:
        """Run tasks so short that waking a thread counts. The caller takes any not yet begun."""
        handed = {
            i: self._on_thread(function, shared, task)
            for i, task in enumerate(tasks)
            if i % self._threads
        }
        results = {}
        for i in [*range(0, len(tasks), self._threads), *reversed(handed)]:
            if i not in handed or handed[i].cancel():
                results[i] = function(shared, tasks[i], self._halt)
        return [results[i] if i in results else handed[i].result() for i in range(len(tasks))]

    def _payload(self, shared: Any) -> tuple[str, bytes]:
        if id(shared) not in self._payloads:
            if len(self._payloads) >= _KEPT:
                del self._payloads[next(iter(self._payloads))]
            self._payloads[id(shared)] = shared, uuid.uuid4().hex, pickle.dumps(shared)
        return self._payloads[id(shared)][1:]

    def receive(self, future: Future[Any]) -> list[tuple[Job, Any]]:
        """The finished future's job and result, or nothing if it had to be sent again."""
        job = self.pending.pop(future)
        self.time_compilers()
        if future in self._local:
            self._local.remove(future)
            result = future.result()
        elif isinstance(result := self._remote_result(future), _Lost):
            self.statistics["tasks_lost"] += 1
            self.submit(job._replace(attempt=job.attempt + 1))
            return []
        elif isinstance(result, _Missing):
            self.submit(job, with_data=True)
            return []
        elif isinstance(result, _Uncompiled):
            self.submit(job._replace(compiles=True))
            return []
        self.statistics["tasks"] += 1
        return [(job, result)]

    def time_compilers(self) -> None:
        """Start the clock again for each job that has ended, or can no longer be compiling."""
        for future, sent in list(self._compiling.items()):
            if future not in self.pending or time.monotonic() - sent > _LONGEST_COMPILE:
                del self._compiling[future]
                self._clock.resume()

    def _remote_result(self, future: Future[Any]) -> Any:
        self._heard, self._patience = time.monotonic(), _PATIENCE[0]
        try:
            return (
                _Lost() if future.cancelled() or future.exception() is not None else future.result()
            )
        except _FAILURES:
            return _Lost()

    def reclaim_if_closed(self) -> None:
        """Run a silent executor's jobs here if it has closed, since they may never finish.

        The only sign of that which all executors share is that they refuse a new task.
        """
        if self._executor is None or len(self.pending) == len(self._local):
            return
        if time.monotonic() - self._heard < self._patience:
            return
        self._heard, self._patience = time.monotonic(), min(2 * self._patience, _PATIENCE[1])
        try:
            self._executor.submit(_nothing)
        except _FAILURES:
            for job in self.abandon_remote():
                self.statistics["tasks_lost"] += 1
                self.run_here(job)

    def abandon_remote(self) -> list[Job]:
        """Give up the jobs that cannot see the halt flag."""
        remote = [future for future in self.pending if future not in self._local]
        for future in remote:
            with contextlib.suppress(*_FAILURES):
                future.cancel()
        jobs = [self.pending.pop(future) for future in remote]
        self.time_compilers()
        return jobs

    def run_here(self, job: Job) -> None:
        self.submit(job._replace(attempt=_ATTEMPTS))

    def close(self) -> None:
        self._halt[0] = 1
        self.abandon_remote()
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

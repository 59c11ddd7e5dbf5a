"""Where the time of a solve goes."""

import contextlib
import time
from collections.abc import Callable, Iterator


class Phases:
    """Seconds by phase. Those of a phase within another count for the inner one alone."""

    def __init__(self, now: Callable[[], float] = time.perf_counter) -> None:
        self.seconds = dict.fromkeys(("start", "ranges", "build", "solver"), 0.0)
        self._now = now

    @contextlib.contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        began, counted = self._now(), sum(self.seconds.values())
        try:
            yield
        finally:
            own = self._now() - began - (sum(self.seconds.values()) - counted)
            self.seconds[name] = self.seconds.get(name, 0.0) + max(own, 0.0)

"""The errors and warnings that robustopt raises."""

import contextlib
import inspect
import traceback
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_silenced: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


class DataError(ValueError):
    """The data, or h, cannot define the model. The message names the row, column or value."""


class UnsupportedError(ValueError):
    """A backend does not accept a model. The message says why, and which backends do."""


class CoverageWarning(UserWarning):
    """h is at most half of the rows, so the optimum may be a cluster of outliers."""


class DegenerateWarning(UserWarning):
    """The answer stands, but a column, a level or a term may not be what was meant."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    if not issubclass(category, _silenced.get()):
        frames = traceback.walk_stack(inspect.currentframe())
        names = (frame.f_globals.get("__name__", "") for frame, _ in frames)
        level = next((k for k, name in enumerate(names, 1) if not name.startswith("robustopt.")), 1)
        warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Let `warn` skip these, for this thread alone. Python's own filters are shared by all."""
    token = _silenced.set((*_silenced.get(), *categories))
    try:
        yield
    finally:
        _silenced.reset(token)

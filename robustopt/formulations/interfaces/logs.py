"""Where a solver's own log goes."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO


class Log:
    """A file, standard output for True, or nowhere. A solve's programs follow one another."""

    def __init__(self, target: str | os.PathLike[str] | bool | None = None) -> None:
        self.printed = target is True
        self.path = None if target is None or isinstance(target, bool) else Path(target)
        if self.path is not None:
            self.path.write_text("", encoding="utf-8")

    def __bool__(self) -> bool:
        return self.printed or self.path is not None

    @contextlib.contextmanager
    def stream(self) -> Iterator[TextIO]:
        if self.path is None:
            yield sys.stdout
        else:
            with self.path.open("a", encoding="utf-8") as file:
                yield file

    def write(self, text: str) -> None:
        with self.stream() as stream:
            stream.write(text)
            stream.flush()

    @contextlib.contextmanager
    def logger(self) -> Iterator[logging.Logger]:
        """For an interface that logs each line. It is a logger that nobody else knows."""
        with self.stream() as stream:
            logger = logging.Logger("solver")
            logger.addHandler(logging.StreamHandler(stream))
            yield logger

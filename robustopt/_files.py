"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def obstacle(name: str | os.PathLike[str]) -> str | None:
    """Why a file cannot be written, if that shows before any work is done."""
    path = Path(name).resolve()
    if path.exists() and not path.is_file():
        return " is not an ordinary file: name one"
    writable = os.access(path.parent, os.W_OK) and path.parent.is_dir()
    if not writable or (path.exists() and not os.access(path, os.W_OK)):
        return ": it is read-only, or its folder does not exist"
    return None


@contextlib.contextmanager
def naming(name: str | os.PathLike[str]) -> Iterator[None]:
    """Let a failure name this file, and not a draft or a temporary one."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(name)) from None


@contextlib.contextmanager
def _removed_on_signal(draft: Path) -> Iterator[None]:
    """A signal that would end the process at once first removes the draft."""

    def end(number: int, _: Any) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in numbers if main and signal.getsignal(n) is signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@contextlib.contextmanager
def replacing(name: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft that takes the file's place once it is complete."""
    path = Path(name).resolve()
    draft = path.with_name(f".robustopt-{os.urandom(6).hex()}{Path(name).suffix}")
    with naming(name), _removed_on_signal(draft):
        try:
            yield draft
            if path.exists():
                shutil.copymode(path, draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

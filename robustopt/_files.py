"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path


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
def replacing(name: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft that takes the file's place once it is complete."""
    path = Path(name).resolve()
    draft = path.with_name(f".robustopt-{os.urandom(6).hex()}{Path(name).suffix}")
    try:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

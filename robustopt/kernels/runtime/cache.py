"""Machine code on disk, in place of numba's own cache.

A file's name is a hash of all that its code depends on, callees included, and its first bytes are a
hash of the rest. So there is no index to fall out of step: a file is right, or it is not used.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
import re
import sys
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

_KERNELS = __name__.rsplit(".", 2)[0]
_IMPORT = re.compile(rf"^from ({re.escape(_KERNELS)}[\w.]*) import", re.MULTILINE)
_BESIDE = Path(__file__).parent.parent / "__pycache__" / "compiled"
#: A wheel may hold code for any processor with these features. See `tools/build_wheel.py`.
SHIPPED = Path(__file__).parent.parent / "shipped"
COMMON_CPU = "x86-64-v3"
COMMON_FEATURES = (
    "+avx,+avx2,+bmi,+bmi2,+cx16,+f16c,+fma,+lzcnt,+movbe,+popcnt,+sahf,+sse3,+sse4.1,+sse4.2,"
    "+ssse3,+xsave"
)

#: Why some code could not be saved, in the order of the failures.
failures: list[str] = []
#: The import from which each module's fingerprint stems, and the modules that were loaded again.
_specs: dict[str, Any] = {}
_reloaded: set[str] = set()


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def fingerprint(module: str) -> str:
    """A hash of a module's source, and of every kernel module that it imports."""
    spec: Any = importlib.util.find_spec(module)
    read = getattr(spec.loader, "get_source", lambda _: Path(spec.origin).read_text("utf-8"))
    if (source := read(module)) is None:
        raise OSError(f"the source of {module} cannot be read")
    return digest(source, *map(fingerprint, _IMPORT.findall(source)))


def note_import(module: str) -> str:
    """A module's fingerprint as it is imported. After a reload none can be trusted."""
    spec = sys.modules[module].__spec__
    if _specs.setdefault(module, spec) is not spec:
        _reloaded.add(module)
    return fingerprint(module)


def folders() -> list[Path]:
    """Code is read from any of these, and written to the first that takes it."""
    if _reloaded:
        return []
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "robustopt")]
    own = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    own = own or os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    return [_BESIDE, *[Path(own, "robustopt")] * os.path.isabs(own)]


@functools.cache
def _warn_once() -> None:
    message = f"robustopt cannot cache its code, so each process compiles it: {failures[-1]}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@contextlib.contextmanager
def or_no_cache() -> Iterator[None]:
    """Around any use of numba's private parts, which another version may have changed."""
    try:
        yield
    except Exception as error:
        failures.append(f"{error!r}, with numba {numba.__version__}")
        _warn_once()


def note_source(module: str) -> None:
    """For a module whose code is compiled into that of others."""
    with or_no_cache():
        note_import(module)


def _modules(kinds: Any) -> Iterator[str]:
    """Those of the NamedTuples in a signature, whose methods are compiled into the caller."""
    for kind in kinds:
        kind = getattr(kind, "pointee", kind)
        if isinstance(kind, numba.types.BaseNamedTuple):
            yield kind.instance_class.__module__
            yield from _modules(kind.types)


def _write(name: str, content: bytes) -> None:
    reason = "a module was reloaded"
    for folder in folders():
        draft = folder / f"{uuid.uuid4().hex}.part"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(draft, folder / name)
        except OSError as error:
            reason = f"{folder}: {error.strerror}"
            with contextlib.suppress(OSError):
                draft.unlink()
            continue
        if folder == _BESIDE:  # no other copy of the package can want the older code
            for older in set(folder.glob(name.rsplit(".", 2)[0] + ".*.code")) - {folder / name}:
                with contextlib.suppress(OSError):
                    older.unlink()
        return
    failures.append(reason)  # a full disk costs a recompile, not the result


class Cache:
    """The compiled versions of one function. numba calls these methods."""

    def __init__(self, name: str, *modules: str) -> None:
        self.name, self.stamp = name, tuple(map(note_import, modules))

    def _file(self, signature: Any, target: tuple[str, ...]) -> str:
        kinds = getattr(signature, "args", signature)
        modules = list(_modules(kinds))
        python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
        versions = numba.__version__, llvmlite.__version__, np.__version__.split(".")[:2], python
        machine = versions, target, numba.config.BOUNDSCHECK, numba.config.OPT
        use = digest(self.name, tuple(kinds), modules, machine)
        return f"{self.name[-60:]}.{use}.{digest(self.stamp, *map(fingerprint, modules))}.code"

    def read(self, signature: Any, context: Any) -> bytes | None:
        system, _, features = target = context.codegen().magic_tuple()
        name = self._file(signature, target)
        paths = [folder / name for folder in folders()]
        if paths and SHIPPED.is_dir() and {*COMMON_FEATURES.split(",")} <= {*features.split(",")}:
            paths.append(SHIPPED / self._file(signature, (system, COMMON_CPU, COMMON_FEATURES)))
        for path in paths:
            with contextlib.suppress(OSError):
                content = path.read_bytes()
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    return content[32:]
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        with or_no_cache():
            if (content := self.read(signature, context)) is not None:
                from numba.core.compiler import CompileResult

                context.refresh()
                return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with or_no_cache():
            from numba.core.serialize import dumps

            if not result.library.has_dynamic_globals:  # else it holds addresses of this process
                name = self._file(signature, result.codegen.magic_tuple())
                _write(name, dumps(result._reduce()))

    @property
    def cache_path(self) -> str:
        return os.pathsep.join(map(str, folders()))

    def enable(self) -> None:
        """It is always enabled."""

    disable = flush = enable


def attach(compiler: Any, name: str, *modules: str) -> Cache | None:
    """Give a dispatcher a cache, for a function that depends on these modules."""
    with or_no_cache():
        expected = {member for member in dir(compiler._cache) if not member.startswith("_")}
        if missing := expected - set(dir(Cache)):
            raise AttributeError(f"numba's cache has new members: {', '.join(sorted(missing))}")
        compiler._cache = Cache(name, *modules)
        return compiler._cache
    return None

"""Backends by name: the built-in ones, those registered by call, and those of entry points."""

import functools
import importlib.metadata
import warnings
from collections.abc import Callable

from robustopt._parts import load
from robustopt.models.base import Model
from robustopt.solvers.base import Backend

ENTRY_POINT_GROUP = "robustopt.backends"

#: Each backend's class, which is in the module of its name and is imported on first use.
BUILT_IN = {
    "auto": "Auto",
    "highs": "HiGHS",
    "bnb": "BnB",
    "enumerate": "Enumerate",
    "lp": "LP",
    "subgradient": "Subgradient",
    "cstep": "CStep",
    "fsa": "FSA",
    "relax": "Relax",
    "construct": "Construct",
}

_registered: dict[str, Callable[[], Backend]] = {}


def register_backend(backend: type[Backend] | Backend, name: str | None = None) -> None:
    """Make a backend class, or a configured backend, available by name (its own by default)."""
    is_class = isinstance(backend, type) and issubclass(backend, Backend)
    if not is_class and not isinstance(backend, Backend):
        raise TypeError(f"{backend!r} is not a robustopt.solvers.Backend or a subclass of it")
    name = name or getattr(backend, "name", None)
    if not name:
        raise ValueError(f"{backend!r} has no name: set its `name`, or pass name=")
    if name in BUILT_IN:
        raise ValueError(f"{name!r} is a built-in backend: register yours under another name")
    _registered[name] = backend if isinstance(backend, type) else lambda: backend


@functools.cache
def _entry_points() -> dict[str, importlib.metadata.EntryPoint]:
    return {point.name: point for point in importlib.metadata.entry_points(group=ENTRY_POINT_GROUP)}


def built_in_class(name: str) -> type[Backend]:
    return load("solvers", f"{name}:{BUILT_IN[name]}")


def names() -> list[str]:
    return list(dict.fromkeys([*BUILT_IN, *_registered, *_entry_points()]))


def resolve(backend: str | Backend) -> Backend:
    """The backend itself, or the named one with its default options."""
    if isinstance(backend, Backend):
        return backend
    if not isinstance(backend, str):
        raise TypeError(
            f"backend={backend!r} must be a name or a configured object, such as solvers.FSA()"
        )
    if backend in BUILT_IN:
        return built_in_class(backend)()
    if backend not in _registered and backend in _entry_points():
        register_backend(_entry_points()[backend].load(), backend)
    if backend not in _registered:
        raise ValueError(f"there is no backend {backend!r}: choose from {', '.join(names())}")
    return _registered[backend]()


def backends(model: Model | None = None) -> list[str]:
    """The names of the backends that accept a model, or of all backends."""
    if model is None:
        return names()
    accepted = []
    for name in names():
        try:
            backend = resolve(name)
        except Exception as error:
            if name in BUILT_IN:
                raise
            warnings.warn(f"backend {name!r} failed to load: {error!r}", stacklevel=2)
            continue
        if backend.refusal(model) is None:
            accepted.append(name)
    return accepted

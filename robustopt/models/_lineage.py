"""Which parts of a built-in model's criterion a user's subclass has replaced."""

import functools
import inspect
from typing import Any

#: Members that leave the criterion as it is. `solve` takes the status from a model's own `gap`.
_NEUTRAL = {"columns", "index", "gap", "gravitational", "start_size", "_abc_impl", "_seed_subsets"}
_NEUTRAL |= {"dropped", "from_formula", "_encoding"}


def is_built_in(cls: type) -> bool:
    package, _, module = cls.__module__.rpartition(".")
    return package == __package__ and module != "base"


def built_in_parent(cls: type) -> type | None:
    return next(filter(is_built_in, cls.__mro__), None)


@functools.cache
def _members(parent: type) -> dict[str, Any]:
    """All that may define the criterion, so that a new hook is covered without being listed."""
    names = [name for name in dir(parent) if not name.startswith("__") and name not in _NEUTRAL]
    members = {name: inspect.getattr_static(parent, name) for name in names}
    return {k: v for k, v in members.items() if not isinstance(v, functools.cached_property)}


def overridden(model: Any) -> list[str]:
    """The members that a subclass, a mixin or the instance replaces, the public ones first."""
    cls = type(model)
    if (parent := built_in_parent(cls)) is None:
        return []
    members, own = _members(parent), vars(model)
    names = (members.keys() & own.keys()) - model._arguments
    if cls is not parent:
        found = {k: v for base in reversed(cls.__mro__) for k, v in vars(base).items()}
        names |= {name for name, member in members.items() if found[name] is not member}
    return sorted(names, key=lambda name: (name.startswith("_"), name))

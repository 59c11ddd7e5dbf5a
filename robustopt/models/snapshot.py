"""A copy of a user's loss that later changes to the user's program cannot reach.

The copy has its own classes, functions and modules, as far as the loss's code names them, and its
own data. Installed libraries are shared.
"""

import copy
import functools
import inspect
import sys
import sysconfig
import types
from collections import OrderedDict, defaultdict
from collections.abc import Hashable
from enum import Enum
from typing import Any

import cloudpickle
import numpy as np
from numba.core.typing.templates import builtin_registry
from numba.extending import is_jitted, register_jitable

from robustopt import losses

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_OURS = __name__.partition(".")[0]
#: What is read of a loss, and of any object that it calls.
_ENTRIES = frozenset(
    {"__call__", "__getitem__", "__getattr__", "__float__"}
    | {name for kind in (losses.ResidualLoss, losses.CountLoss) for name in dir(kind)}
    - set(dir(object))
    - {"__dict__", "__weakref__", "__slots__", "__abstractmethods__", "_abc_impl"}
)
_UNCOPIED = ("__dict__", "__weakref__", "__slots__", "__init_subclass__", "_abc_impl")
#: Marks the copy of a function that was given to `register_jitable`, through a pickle too.
_JITABLE = "_robustopt_jitable"
_ATOMS = (type(None), bool, int, float, complex, str, bytes, np.generic)

#: The first copy of each meaning of a method, so that its machine code is made once.
_methods: dict[Hashable, Any] = {}


def frozen(loss: Any) -> Any:
    """The loss as it is now. It pickles by value, so that a worker gets the same meaning."""
    if type(loss).__module__ == losses.__name__ and not {"value", "slope"} & set(vars(loss)):
        return copy.copy(loss)
    copier = _Copier(type(loss), _ENTRIES)
    while True:  # code that is reached may name more attributes of what is already copied
        known = frozenset(copier.names)
        kind, state = copier.copy(type(loss)), copier.copy(_state(loss))
        methods = {
            name: copier.copy(inspect.getattr_static(type(loss), name))
            for name in ("value", "slope")
        }
        if copier.names == known:
            break
        copier = _Copier(type(loss), frozenset(copier.names))
    members = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
    for name, method in methods.items():
        first = _methods.setdefault(_meaning(method, ()), method)
        owner = next(base for base in kind.__mro__ if name in vars(base))
        if owner not in type(loss).__mro__:
            setattr(owner, name, first)
        elif vars(owner)[name] is not first:  # a class that cannot be copied
            members[name] = first
    last = type(kind)(kind.__name__, (kind,), {**members, "__reduce_ex__": _by_value})
    return _instance(last, state)


def _state(value: Any) -> dict[str, Any]:
    state = object.__getstate__(value) or {}
    return {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else state  # type: ignore[return-value]


def _instance(kind: type, state: dict[str, Any]) -> Any:
    made: Any = object.__new__(kind)
    vars(made).update(state)
    return made


def _by_value(loss: Any, protocol: int) -> tuple[Any, ...]:
    return _loaded, (cloudpickle.dumps((type(loss).__base__, vars(loss))),)


@functools.lru_cache(16)
def _loaded(pickled: bytes) -> Any:
    return frozen(_instance(*cloudpickle.loads(pickled)))


def _names(code: types.CodeType) -> set[str]:
    """The names that code may look up, those that it spells as strings included."""
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return {*code.co_names, *(c for c in code.co_consts if isinstance(c, str))}.union(*inner)


def _contents(cell: types.CellType) -> tuple[Any, ...]:
    try:
        return (cell.cell_contents,)
    except ValueError:
        return ()


def _overloads(function: Any) -> list[str]:
    """The names of the implementations that numba has been given for a Python function."""
    kinds = (kind for value, kind in builtin_registry.globals if value is function)
    templates = (template for kind in kinds for template in kind.templates)
    return [getattr(template, "_overload_func", template).__name__ for template in templates]


class _Cached:
    """`functools.cached_property` without its lock, which cannot be pickled."""

    def __init__(self, func: Any, attrname: str) -> None:
        self.func, self.attrname = func, attrname

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


class _Copier:
    """A deep copy that goes through the user's functions, classes and modules too."""

    def __init__(self, kind: type, names: frozenset[str]) -> None:
        self.names = set(names)
        #: The packages of the loss's own classes are the user's, even if they are installed.
        self._homes = {base.__module__.partition(".")[0] for base in kind.__mro__}
        self._homes -= {"abc", "builtins", "typing"}
        self._made: dict[int, tuple[Any, Any]] = {}

    def _is_users(self, module: Any) -> bool:
        package = str(module).partition(".")[0]
        if package == _OURS or package in sys.builtin_module_names:
            return False
        path = getattr(sys.modules.get(module), "__file__", None) or ""
        return package in self._homes or not (
            path.startswith(_LIBRARIES) or "site-packages" in path or "dist-packages" in path
        )

    def _note(self, original: Any, made: Any) -> Any:
        self._made[id(original)] = original, made
        return made

    def copy(self, value: Any) -> Any:
        if id(value) in self._made:
            return self._made[id(value)][1]
        kind = type(value)
        if isinstance(value, (*_ATOMS, Enum, np.ufunc)) or is_jitted(value):
            return value
        if kind is types.FunctionType:
            return self._function(value)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, type):
            return self._class(value)
        if kind in (staticmethod, classmethod):
            return kind(self.copy(value.__func__))
        if kind is property:
            return property(self.copy(value.fget))
        if kind in (functools.cached_property, _Cached):
            return _Cached(self.copy(value.func), value.attrname)
        if kind is np.vectorize:
            made = copy.copy(value)
            vars(made).update(pyfunc=self.copy(value.pyfunc), _ufunc={})
            return made
        if kind is types.MethodType:
            return kind(self.copy(value.__func__), self.copy(value.__self__))
        if kind is functools.partial:
            return kind(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        return self._data(value)

    def _data(self, value: Any) -> Any:
        kind = type(value)
        if kind in (dict, OrderedDict, defaultdict):
            made = self._note(value, copy.copy(value))
            made.update({key: self.copy(item) for key, item in value.items()})
            return made
        if kind is list:
            made = self._note(value, [])
            made.extend(map(self.copy, value))
            return made
        if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_fields")):
            return tuple.__new__(kind, map(self.copy, value))
        if kind is types.SimpleNamespace or self._class(kind) is not kind:
            made = self._note(value, kind() if kind is types.SimpleNamespace else self._blank(kind))
            vars(made).update(self.copy(_state(value)))
            return made
        try:
            return self._note(value, copy.deepcopy(value))
        except Exception:  # such as a lock or a file, which holds no part of a formula
            return value

    def _blank(self, kind: type) -> Any:
        return object.__new__(self._class(kind))

    def _function(self, function: Any) -> Any:
        scope = function.__globals__
        overloads = _overloads(function)
        jitable = "ov_wrap" in overloads or _JITABLE in vars(function)
        if not self._is_users(scope.get("__name__")) or (overloads and not jitable):
            return function
        names, own = _names(function.__code__), {"__name__": scope.get("__name__")}
        self.names |= names
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        made = self._note(function, types.FunctionType(function.__code__, own, closure=cells))
        made.__qualname__ = function.__qualname__
        own.update({name: self.copy(scope[name]) for name in sorted(names & scope.keys())})
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            for content in _contents(original):
                cell.cell_contents = self.copy(content)
        made.__defaults__ = self.copy(function.__defaults__)
        made.__kwdefaults__ = self.copy(function.__kwdefaults__)
        vars(made).update({k: self.copy(v) for k, v in vars(function).items() if k in self.names})
        if jitable:
            setattr(register_jitable(made), _JITABLE, True)
        return made

    def _module(self, module: types.ModuleType) -> types.ModuleType:
        if not self._is_users(module.__name__):
            return module
        made = self._note(module, types.ModuleType(f"copy of {module.__name__}"))
        for name in sorted(self.names & vars(module).keys()):
            if not name.startswith("__"):
                setattr(made, name, self.copy(vars(module)[name]))
        return made  # type: ignore[no-any-return]

    def _class(self, kind: type) -> type:
        if id(kind) in self._made:
            return self._made[id(kind)][1]  # type: ignore[no-any-return]
        plain = not any(
            "__new__" in vars(base)
            for base in kind.__mro__[:-1]
            if not self._is_users(base.__module__)
        )
        if not (plain and self._is_users(kind.__module__)):
            return kind
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in _UNCOPIED and not isinstance(member, types.MemberDescriptorType)
        }
        bases = tuple(map(self._class, kind.__bases__))
        if id(kind) in self._made:  # a parent's code names it
            return self._made[id(kind)][1]  # type: ignore[no-any-return]
        meta: Any = type(kind)
        made = self._note(kind, meta(kind.__name__, bases, members))
        made.__qualname__ = kind.__qualname__
        for name, member in members.items():
            # A method that calls super() works only in the class for which it was made.
            bound = isinstance(member, types.FunctionType) and "super" in _names(member.__code__)
            if bound or name in self.names or isinstance(member, functools.cached_property):
                setattr(made, name, self.copy(member))
        return made  # type: ignore[no-any-return]


def _meaning(value: Any, path: tuple[int, ...]) -> Any:
    """A key that two copies share only if they would compile to the same code."""
    if id(value) in path:
        return path.index(id(value))
    path = (*path, id(value))
    if isinstance(value, _ATOMS):
        return type(value), value.tobytes() if isinstance(value, np.generic) else repr(value)
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.dtype, value.shape, value.tobytes()
    parts: Any = None
    if isinstance(value, tuple):
        parts = enumerate(value)
    elif isinstance(value, types.ModuleType) and value.__name__ not in sys.modules:
        parts = vars(value).items()
    elif isinstance(value, types.FunctionType) and "__spec__" not in value.__globals__:
        cells = tuple(map(_contents, value.__closure__ or ()))
        parts = [*value.__globals__.items(), (value.__code__, (cells, value.__defaults__))]
        parts += (value.__kwdefaults__ or {}).items()
    if parts is None:  # `_methods` keeps the value alive, so no other takes its id
        return "object", id(value)
    return type(value), tuple((name, _meaning(part, path)) for name, part in parts)

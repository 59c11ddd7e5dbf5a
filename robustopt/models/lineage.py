"""From a model to its criterion. This alone decides whether a subclass keeps its parent's proofs.

It does so unless it replaces a member of a built-in class, or one of that class's *hooks*. Those
are the private members by which earlier releases computed an objective. A subclass may still
override them.
"""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from robustopt.criteria.adapter import Adapter, HasDistances, HasRelaxation, HasSubsetBound
from robustopt.criteria.base import Criterion
from robustopt.models.base import Model

_Class = TypeVar("_Class", bound=type)

#: Members that leave the objective as it is. `solve` takes the status from a model's own `gap`.
_NEUTRAL = {"columns", "index", "dropped", "from_formula", "_abc_impl"}
_NEUTRAL |= {"gap", "gravitational", "start_size", "loss", "penalty", "bounds", "weights", "keep"}
#: What a criterion takes from a subclass that keeps the objective.
_LENT = ("gap", "gravitational", "start_size", "distances", "subset_bound", "relaxed")
_COMMON_HOOKS = (
    "_arguments _by_subsets _degeneracy _direct _family _forced _redefined _relaxation "
    "_rounding_advice _sign _stale _take_names"
)
#: The attribute that holds a built-in model's criterion.
OWN = "_own_criterion"

#: For each built-in class, its members that `__init__` may set on an instance.
_built_in: dict[type, frozenset[str]] = {}


def _member_name(criterion: Criterion, hook: str) -> str:
    return hook if hasattr(criterion, hook) else hook.removeprefix("_")


class _Hook:
    """Stands for the criterion's member of that name, so that an override can call `super()`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None:
            return self
        criterion = getattr(model, OWN)
        return getattr(criterion, _member_name(criterion, self.name))

    def __call__(self, model: Any, *args: Any, **options: Any) -> Any:
        return self.__get__(model)(*args, **options)


def built_in(hooks: str = "", arguments: str = "") -> Callable[[_Class], _Class]:
    """Mark a class as ours. A new one has no hooks of its own."""

    def mark(cls: _Class) -> _Class:
        for name in f"{_COMMON_HOOKS} {hooks}".split():
            if not hasattr(cls, name):
                setattr(cls, name, _Hook(name))
        _built_in[cls] = frozenset(arguments.split())
        return cls

    return mark


def _base(model: Model) -> type | None:
    return next((cls for cls in type(model).__mro__ if cls in _built_in), None)


@functools.cache
def _members(base: type) -> dict[str, Any]:
    names = [name for name in dir(base) if not name.startswith("__") and name not in _NEUTRAL]
    return {name: inspect.getattr_static(base, name) for name in names}


def overridden(model: Model) -> tuple[str, ...]:
    """The members that a subclass, a mixin or the instance replaces, the public ones first."""
    if (base := _base(model)) is None:
        return ()
    members = _members(base)
    names = (members.keys() & vars(model).keys()) - _built_in[base]
    if type(model) is not base:
        found = {k: v for cls in reversed(type(model).__mro__) for k, v in vars(cls).items()}
        names |= {name for name, member in members.items() if found[name] is not member}
    return tuple(sorted(names, key=lambda name: (name.startswith("_"), name)))


def computing(model: Model) -> Any:
    """The criterion behind a built-in model's methods, with the hooks that a subclass overrides."""
    criterion = getattr(model, OWN)
    if hooks := [name for name in overridden(model) if name.startswith("_")]:
        criterion = copy.copy(criterion)
        vars(criterion).update({_member_name(criterion, k): getattr(model, k) for k in hooks})
    return criterion


def criterion_of(model: Model) -> Criterion:
    """All that can be relied on in a model."""
    base, names = _base(model), overridden(model)
    own = vars(model).get(OWN) if base else None
    if own is None or names:
        return ((own and own.adapter) or Adapter)(model, base, own, names)
    if type(model) is base and vars(model).keys().isdisjoint(_LENT):
        return own
    lent = [
        name
        for name in _LENT
        if inspect.getattr_static(model, name, None) is not inspect.getattr_static(base, name, None)
    ]
    if not lent:
        return own
    own = copy.copy(own)
    vars(own).update({name: getattr(model, name) for name in lent})
    own.has_distances = isinstance(model, HasDistances)
    own.has_subset_bound = isinstance(model, HasSubsetBound)
    own.has_relaxation = isinstance(model, HasRelaxation)
    return own

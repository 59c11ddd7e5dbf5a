"""What the built-in models share."""

import copy
from dataclasses import replace
from typing import Any

from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Model
from robustopt.models.lineage import OWN, built_in, computing, overridden

#: The attribute that holds the options.
_GIVEN = "_given_options"


def attach(model: Model, criterion: Criterion) -> None:
    """Give a model its criterion, and the sizes and names that follow from it."""
    setattr(model, OWN, criterion)
    model.n, model.p, model.h, design = criterion.n, criterion.p, criterion.h, criterion.design
    if len(design.values):
        model.columns, model.index = design.columns, design.labels
    if design.dropped:
        model.dropped = design.dropped


class Option:
    """An argument as it was given, for users to read. A subclass may take its name for its own."""

    def __init__(self, default: Any = None) -> None:
        self.default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        return self if model is None else vars(model).get(_GIVEN, {}).get(self.name, self.default)


def record(model: Model, **given: Any) -> None:
    """Keep copies of the options that were given."""
    for name, value in given.items():
        if value is not None and not (isinstance(value, tuple) and not value):
            vars(model).setdefault(_GIVEN, {})[name] = copy.copy(value)


def _shown(value: Any) -> str:
    return repr(value) if len(repr(value)) <= 60 and "\n" not in repr(value) else "..."


def without_claims(model: Model, fit: Fit) -> Fit:
    """A built-in refit lends no proof to a subclass with another objective."""
    if not (names := overridden(model)):
        return fit
    if (own := computing(model)).lowest(fit):
        floor, fit = fit.objective, own.confirmed(fit, keep_subset=True)
        fit = fit if own.lowest(fit) else replace(fit, bound=floor)
    # A hook changes the objective inside the refit, and leaves its bound behind.
    if fit.bound is None or model.sense != "min" or names[-1].startswith("_"):
        return replace(fit, exact_fit=None, bound=None)
    return replace(fit, exact_fit=None, _inherited=(fit.objective, fit.bound))


class Standard(Model):
    """A model whose methods are those of its criterion."""

    _own_criterion: Any

    def fit(self, rows: Ints) -> Fit:
        return without_claims(self, computing(self).fit(rows))

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        if overridden(self):
            return super().evaluate(fit, keep_subset=keep_subset)
        return self._own_criterion.evaluate(fit, keep_subset=keep_subset)

    def gap(self, objective: float, bound: float) -> float:
        if overridden(self):  # its objective need not be a logarithm
            return super().gap(objective, bound)
        return self._own_criterion.gap(objective, bound)


class WithData(Standard):
    @property
    def X(self) -> Floats:
        """The data without any response or intercept, read-only, one row per case."""
        return self._own_criterion.design.X


class WithDistances(Standard):
    @property
    def start_size(self) -> int:
        """The fewest rows that determine a fit."""
        return self._own_criterion.start_size

    def distances(self, fit: Fit) -> Floats:
        """Each row's loss at the estimate."""
        return computing(self).distances(fit)


@built_in(
    "_adjusted _box_dimension _box_frame _certified_as _core _data _exact_at _frame "
    "_hidden_cluster _hold _kernels _largest _linear _magnitude _objective _obvious _windows"
)
class Estimator(WithData, WithDistances):
    """A model of a table, with a loss for each row."""

    keep = Option(())

    def __repr__(self) -> str:
        given = sorted(vars(self).get(_GIVEN, {}).items(), key=lambda pair: pair[0] != "loss")
        options = (f", {k}={v!r}" if k == "loss" else f", {k}={_shown(v)}" for k, v in given)
        return f"{super().__repr__()[:-1]}{''.join(options)})"

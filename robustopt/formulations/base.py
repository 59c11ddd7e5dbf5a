"""The formulation interface."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import numpy as np

from robustopt.errors import DataError, UnsupportedError
from robustopt.formulations._constraints import Region, Rule, apply_rules
from robustopt.formulations._coordinates import criterion
from robustopt.formulations._highs import Unlimited
from robustopt.formulations._program import Program, environ
from robustopt.models._compiled import CompiledModel
from robustopt.models._data import as_rows
from robustopt.models.base import Fit, Model, smallest

#: The most constraints in a built-in formulation.
MAX_CONSTRAINTS = 100_000
#: A level lies this share above the incumbent, which is then well inside the program.
_SLACK = 1e-3
_KINDS = ("exact", "relaxation", "surrogate")


class Formulation(ABC):
    """A model as a Pyomo program. A subclass sets `kind` and defines `refusal` and `build`.

    An "exact" program has the model's optimum, and a "relaxation" has at most that: the solver's
    bound on either is a bound on the model. A "surrogate" minimises something else and gives none.
    """

    kind: ClassVar[Literal["exact", "relaxation", "surrogate"]]
    _rules: tuple[Rule, ...] = ()

    @abstractmethod
    def refusal(self, model: Model) -> str | None:
        """Why this formulation cannot state the model, or None if it can. Must be quick."""

    @abstractmethod
    def build(self, model: Any, level: float) -> Any:
        """A Pyomo model with one objective to minimise and `keep[i]`, which is 1 for a kept row.

        Unless it is a surrogate, it must hold every subset and estimate whose objective is at most
        `level`; derive big-Ms from that. It may have the expressions `location[j]`, or `coef[j]`
        and `intercept`, in the data's units, and a number `unit` if its objective is the model's
        divided by that.
        """

    def subject_to(self, *rules: Rule) -> Self:
        """This formulation with more linear constraints.

        A rule takes the Pyomo model and returns a relation or several, on `keep`, `location`,
        `coef` and `intercept`: `lambda m: m.coef[0] >= 0`. It may also add components of its own.
        """
        for rule in rules:
            if not callable(rule) or hasattr(rule, "is_expression_type"):
                raise TypeError(
                    f"a constraint must be a function of the Pyomo model, such as "
                    f"lambda m: m.keep[3] == 1, not a {type(rule).__name__}"
                )
        new = copy.copy(self)
        object.__setattr__(new, "_rules", (*self._rules, *rules))
        return new

    def pyomo(self, model: Model, start: Any = None) -> Any:
        """The program as a Pyomo model, with its constraints.

        `start` is a subset whose objective sets the level: the better it is, the smaller the
        big-Ms. The constraint `within_level` keeps the program where they are proven, so a
        constraint added by hand can make it infeasible, but cannot make its optimum wrong.
        """
        if (reason := self._refusal(model)) is not None:
            raise UnsupportedError(f"{self!r} does not accept {model!r}: {reason}")
        fit = quick_fit(model) if start is None else model.fit(start_rows(start, model))
        if self._rules:
            fit = Region(model, self._rules).descend(fit, Unlimited())
        program = self._state(model, [fit], open_ended=True)
        program.pyomo.unit, program.pyomo.power = program.unit, program.power
        return program.pyomo

    def write(self, model: Model, path: str | os.PathLike[str], start: Any = None) -> None:
        """Write `pyomo(model, start)` to a file that ends in .lp or .mps."""
        if Path(path).suffix not in (".lp", ".mps"):
            raise ValueError(f"{os.fspath(path)!r} must end in .lp or .mps")
        options = {"symbolic_solver_labels": True}
        self.pyomo(model, start).write(os.fspath(path), io_options=options)

    def _refusal(self, model: Model) -> str | None:
        if getattr(self, "kind", None) not in _KINDS:
            raise TypeError(f"{type(self).__name__}.kind must be one of {', '.join(_KINDS)}")
        if (reason := self.refusal(model)) is not None:
            return reason
        if model.sense != "min" or model._partitions:
            return "a formulation minimises over one subset, and this model does not"
        if self._rules and criterion(model) is None:
            return "constraints can be added to LTAD, LTA, LMS and LTS only"
        return None

    def _program(self, model: Any, fits: Sequence[Fit], open_ended: bool) -> Program:
        """The program at the level of fits[0]. If `open_ended`, constraints may follow."""
        m = self.build(model, level_of(fits[0]))
        objectives = list(m.component_data_objects(environ().Objective, active=True))
        if len(objectives) != 1 or not objectives[0].is_minimizing():
            raise ValueError(f"{self!r} must build a program with one objective, to be minimised")
        if not hasattr(m, "keep") or list(m.keep) != list(range(model.n)):
            raise ValueError(
                f"{self!r} must build a program with keep[i] for i in range({model.n})"
            )
        return Program(m, float(getattr(m, "unit", 1.0)))

    def _state(self, model: Model, fits: Sequence[Fit], *, open_ended: bool = False) -> Program:
        program = self._program(model, fits, open_ended or bool(self._rules))
        m = program.pyomo
        apply_rules(m, self._rules)
        if self.kind != "surrogate":
            most = program.from_model(level_of(fits[0]))
            m.within_level = environ().Constraint(expr=program.objective.expr <= most)
        return program

    def __repr__(self) -> str:
        return f"{type(self).__name__}()" + ".subject_to(...)" * bool(self._rules)


def level_of(fit: Fit) -> float:
    return fit.objective + _SLACK * abs(fit.objective)


def size_refusal(constraints: int, instead: str) -> str | None:
    if constraints <= MAX_CONSTRAINTS:
        return None
    return (
        f"its program would have {constraints:,} constraints, too many for the limit of "
        f"{MAX_CONSTRAINTS:,} ({instead!r} has no such limit)"
    )


def start_rows(start: Any, model: Model) -> Any:
    rows = as_rows(start, model.n)
    if len(rows) != model.h:
        raise DataError(f"start has {len(rows)} rows: it must list h={model.h} row positions")
    return rows


def concentrate(model: Any, fit: Fit) -> Fit:
    """Alternate between the h nearest rows and their fit, until that gains nothing."""
    fit = model.fit(smallest(model.distances(fit), model.h))
    while (new := model.fit(smallest(model.distances(fit), model.h))).objective < fit.objective:
        fit = new
    return fit


def quick_fit(model: Model) -> Fit:
    """A fair incumbent, from the model's deterministic starts."""
    if not isinstance(model, CompiledModel):
        return model.fit(np.arange(model.h))
    fits = (concentrate(model, model.fit(rows)) for rows in model._seed_subsets())
    return min(fits, key=lambda fit: fit.objective)

"""The formulation interface."""

import copy
import math
import numbers
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.criteria.steps import concentrate, start_fit
from robustopt.errors import UnsupportedError
from robustopt.formulations import files
from robustopt.formulations.constraints.region import Region
from robustopt.formulations.constraints.rules import Rule, export_rules
from robustopt.formulations.interfaces.engine import Clock, Unlimited
from robustopt.formulations.phases import Phases
from robustopt.formulations.program import Program, environ
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of

#: The most constraints in a built-in formulation.
MAX_CONSTRAINTS = 100_000
#: A level lies this share above the incumbent, which is then well inside the program.
_SLACK = 1e-3
_KINDS = ("exact", "relaxation", "surrogate")


@dataclass
class Setting:
    """What is known when a program is stated. It lasts for as long as the incumbent does."""

    model: Model
    level: float
    incumbent: Fit
    #: Whether the program must hold every point under the level, and not just an optimum.
    every: bool
    clock: Clock = field(default_factory=Unlimited)
    refitted: list[Fit] = field(default_factory=list)
    #: The ranges at this level, once they are known.
    ranges: Any = None
    #: Whether the program may take nothing from a search of ours.
    cold: bool = False
    #: A guess at the optimum by which to scale the program, if the level is a poor one.
    expected: float | None = None
    phases: Phases = field(default_factory=Phases)


class Formulation(ABC):
    """A model as a Pyomo program. A subclass sets `kind` and defines `refusal` and `build`.

    An "exact" program has the model's optimum, and a "relaxation" has at most that: the solver's
    bound on either is a bound on the model. A "surrogate" minimises something else and gives none.
    """

    kind: ClassVar[Literal["exact", "relaxation", "surrogate"]]
    _rules: tuple[Rule, ...] = ()
    #: A big-M that was guessed, so that the solver's bound is no more than a claim.
    _guess: float | None = None

    @abstractmethod
    def refusal(self, model: Model) -> str | None:
        """Why this formulation cannot state the model, or None if it can. Must be quick."""

    @abstractmethod
    def build(self, model: Any, level: float) -> Any:
        """A Pyomo model with one objective to minimise and `keep[i]`, which is 1 for a kept row.

        Unless it is a surrogate, it must hold every subset and estimate whose objective is at most
        `level`; derive big-Ms from that. It may have the expressions `location[j]`, or `coef[j]`
        and `intercept`, in the data's units. It may set the numbers `unit` and `power`, both 1 by
        default: at the program's value v, the model's objective is `unit * v ** power`.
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
        if (reason := refusal_of(self, model)) is not None:
            raise UnsupportedError(f"{self!r} does not accept {model!r}: {reason}")
        criterion = criterion_of(model).general
        fit = quick_fit(criterion) if start is None else start_fit(criterion, start)
        if self._rules:
            found = Region(criterion, self._rules).descend(fit, Unlimited()).fit
            assert found is not None
            fit = found
        program = stated(self, criterion, Setting(model, level_of(fit), fit, every=True))
        if self._rules:
            export_rules(program.pyomo, self._rules)
        return program.described()

    def write(self, model: Model, path: str | os.PathLike[str], start: Any = None) -> None:
        """Write `pyomo(model, start)` to a file that ends in .lp or .mps.

        It has the variables `keep(i)`, and `coef(j)` and `intercept` or `location(j)` in the data's
        units. Comments at its top give those exactly, and `unit` and `power`.
        """
        files.check_suffix(path)
        files.write(self.pyomo(model, start), Path(path), repr(model))

    def _cold_refusal(self) -> str | None:
        """Why it cannot do without a search of ours."""
        if self._rules:
            return "the level under constraints needs a feasible point, which takes a search"
        return None

    def _program(self, criterion: Criterion, setting: Setting) -> Program:
        m = self.build(setting.model, setting.level)
        objectives = list(m.component_data_objects(environ().Objective, active=True))
        if len(objectives) != 1 or not objectives[0].is_minimizing():
            raise ValueError(f"{self!r} must build a program with one objective, to be minimised")
        if not hasattr(m, "keep") or list(m.keep) != list(range(criterion.n)):
            raise ValueError(
                f"{self!r} must build a program with keep[i] for i in range({criterion.n})"
            )
        unit, power = (float(environ().value(getattr(m, name, 1))) for name in ("unit", "power"))
        if not (0 < unit < math.inf and 0 < power < math.inf):
            raise ValueError(
                f"{self!r} sets unit={unit:g} and power={power:g}: both must be positive"
            )
        return Program(m, unit, int(power) if power.is_integer() else power)

    def __repr__(self) -> str:
        own = ((k, v) for k, v in vars(self).items() if isinstance(v, str | numbers.Number))
        options = ", ".join(f"{k}={v!r}" for k, v in own if not k.startswith("_"))
        return f"{type(self).__name__}({options})" + ".subject_to(...)" * bool(self._rules)


class Stated(Formulation):
    """A built-in formulation, which is told the whole setting."""

    @abstractmethod
    def _at_level(self, criterion: Criterion, setting: Setting) -> Program: ...

    def build(self, model: Model, level: float) -> Any:
        criterion = criterion_of(model).general
        setting = Setting(model, level, quick_fit(criterion), every=True)
        return self._at_level(criterion, setting).described()

    def _program(self, criterion: Criterion, setting: Setting) -> Program:
        if not is_ours(self):
            return super()._program(criterion, setting)
        return self._at_level(criterion, setting)


def is_ours(formulation: Formulation) -> bool:
    """Whether the program is a built-in one, and not that of a subclass."""
    return type(formulation).build is Stated.build


def guess_of(formulation: Formulation) -> float | None:
    return formulation._guess


def cold_refusal(formulation: Formulation) -> str | None:
    return formulation._cold_refusal()


def rules_of(formulation: Formulation) -> tuple[Rule, ...]:
    return formulation._rules


def refusal_of(formulation: Formulation, model: Model) -> str | None:
    if getattr(formulation, "kind", None) not in _KINDS:
        raise TypeError(f"{type(formulation).__name__}.kind must be one of {', '.join(_KINDS)}")
    criterion = criterion_of(model)
    reason = criterion.not_a_subset or criterion.original.has_no_program
    if (reason := reason or formulation.refusal(model)) is not None:
        return reason
    if model.sense != "min":
        return "a formulation minimises over one subset, and this model does not"
    return None


def stated(formulation: Formulation, criterion: Criterion, setting: Setting) -> Program:
    """The program, without the user's constraints."""
    program = formulation._program(criterion, setting)
    plain = setting.cold or formulation._guess is not None or formulation.kind == "surrogate"
    if not plain and program.objective.expr.is_potentially_variable():
        most = program.from_model(setting.level)
        program.pyomo.within_level = environ().Constraint(expr=program.objective.expr <= most)
    return program


def level_of(fit: Fit) -> float:
    return fit.objective + _SLACK * abs(fit.objective)


def size_refusal(constraints: int, instead: str) -> str | None:
    if constraints <= MAX_CONSTRAINTS:
        return None
    return (
        f"its program would have {constraints:,} constraints, too many for the limit of "
        f"{MAX_CONSTRAINTS:,} ({instead!r} has no such limit)"
    )


def quick_fit(criterion: Criterion) -> Fit:
    """A fair incumbent, from the model's deterministic starts."""
    if criterion.compiled is None:
        return start_fit(criterion, range(criterion.h))
    fits = (
        concentrate(criterion, criterion.fit(rows)) for rows in criterion.compiled.seed_subsets()
    )
    return min(fits, key=lambda fit: fit.objective)

"""The `highs` backend: a formulation on HiGHS, or on another solver that Pyomo knows."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from robustopt.formulations import Auto, BigM, Cuts, Formulation
from robustopt.formulations.base import cold_refusal, refusal_of
from robustopt.formulations.ranges import NoBigM
from robustopt.kernels.jit import Ints
from robustopt.models.base import Model
from robustopt.solvers.base import Backend, Outcome
from robustopt.solvers.bnb import reach
from robustopt.solvers.highs.cuts import CutSearch
from robustopt.solvers.highs.programs import ProgramSearch, follow_surrogate
from robustopt.solvers.highs.state import State
from robustopt.solvers.run import Run

#: Big-Ms come from the parameter tree, and cuts from the subset tree at about this many times its
#: cost. Cuts come first if they are then the quicker, and in reach, and big-Ms are not at hand.
_CUT_COST = 100.0
_IN_REACH = 30.0
_AT_HAND = 2.0
#: Parts of the names of the HiGHS options that the proof, or the next solve, depends on.
_RESERVED = ("gap", "tolerance", "objective_", "matrix_value", "infinite_", "threads", "relaxation")


@dataclass(frozen=True, kw_only=True)
class HiGHS(Backend):
    """Accepts what its formulation does: by default, any model with a subset bound.

    Proves the optimum if the formulation is exact.

    Args:
        formulation: From `robustopt.formulations`, or your own. The default is `Auto()`.
        start: The h row positions of the first incumbent. By default `cstep` finds one.
        solver: Pyomo's name for a solver to use instead of HiGHS, such as "scip_direct" or "cbc".
        options: The solver's own options, by its own names.
        cold: Give the solver the program alone, with no start, cutoff or range from a search of
            ours. The level is then the objective of the first h rows, forced ones first.
        log: A file for the solver's own log, or True to print it.
    """

    name = "highs"

    formulation: Formulation = field(default_factory=Auto)
    start: Sequence[int] | Ints | None = None
    solver: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    cold: bool = False
    log: str | os.PathLike[str] | bool | None = None

    def __post_init__(self) -> None:
        if self.cold and self.start is not None:
            raise ValueError("cold=True gives the solver no start: leave out start=")
        if not isinstance(self.log, str | os.PathLike | bool | None):
            raise TypeError(f"log={self.log!r} must be a path, or True to print")
        if not isinstance(self.formulation, Formulation):
            raise TypeError(
                f"formulation={self.formulation!r} must be an object such as formulations.BigM()"
            )
        if not isinstance(self.solver, str | None):
            raise TypeError(f"solver={self.solver!r} must be a solver's name in Pyomo, or None")
        for option in self.options if self.solver is None else ():
            if any(part in option for part in _RESERVED):
                raise ValueError(
                    f"the HiGHS option {option!r} cannot be set, because the bound depends on it "
                    "or later solves would fail: for a looser proof, use solve(..., gap=...)"
                )

    def refusal(self, model: Model) -> str | None:
        if self.cold and (reason := cold_refusal(self.formulation)):
            return f"{self.formulation!r} cannot run cold, because {reason}"
        return refusal_of(self.formulation, model)

    def solve(self, model: Model, run: Run) -> Outcome:
        state, formulation = State(self, model, run), self.formulation
        if formulation.kind == "surrogate":
            follow_surrogate(state, formulation)
        elif isinstance(formulation, Cuts):
            CutSearch(state, formulation).prove()
        elif type(formulation) is Auto:
            _best_that_applies(state)
        else:
            ProgramSearch(state, formulation).prove()
        with state.phases("check"):
            state.challenge()
        return state.outcome()


def _best_that_applies(state: State) -> None:
    """Big-Ms if they can be had, and cuts for whatever those leave open."""
    if _suits_big_m(state):
        state.info["formulation"] = "BigM"
        search = ProgramSearch(state, BigM())
        try:
            search.prove()
        except NoBigM:
            pass
        else:
            if state.closed() or state.run.stopped() or not search.failed:
                return
    state.info |= {"formulation": "Cuts", "root_bound": None}
    state.info.pop("message", None)
    CutSearch(state, Cuts()).prove()


def _suits_big_m(state: State) -> bool:
    if (criterion := state.criterion.compiled) is None or BigM().refusal(state.model) is not None:
        return False
    seconds = reach.forecast(criterion)
    ranges, cuts = seconds.get("parameter", math.inf), _CUT_COST * seconds["subset"]
    return ranges < _AT_HAND or cuts > min(ranges, _IN_REACH)

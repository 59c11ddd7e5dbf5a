"""Solve a formulation, refit what it finds, and state it again until the gap is closed."""

import math
from typing import Any

import numpy as np

from robustopt.errors import UnsupportedError
from robustopt.formulations import Formulation
from robustopt.formulations.base import Setting, level_of, stated
from robustopt.formulations.constraints.transplant import transplant
from robustopt.formulations.interfaces.engine import Result, Watcher
from robustopt.formulations.interfaces.highs import refuse_sets
from robustopt.formulations.program import Program, continuous, environ
from robustopt.formulations.scaling import badly_scaled, vet
from robustopt.kernels.jit import Ints
from robustopt.solvers.highs.state import SOLVER_SHARE, State

#: The solver sees the level as this number, so that its absolute tolerances are negligible.
_LEVEL = 1000.0
#: A solver's bound is lowered by this share of the level, for its tolerances.
_MARGIN = 1e-7
#: A point under this share of the level is worth a new program, with smaller big-Ms.
_RESTATE = 0.5
#: A program's numbers must lie within this factor of its level, and that above the least level.
_RANGE = 1e8
_LEAST_LEVEL = 1e-2
_ROUNDS = 200


def follow_surrogate(state: State, formulation: Formulation) -> None:
    """Take the surrogate's own answer, although the incumbent may be better."""
    criterion, run, region = state.criterion, state.run, state.region
    if run.stopped():
        return
    program = stated(
        formulation, criterion, Setting(state.model, level_of(state.best), state.best, True, run)
    )
    if region is not None:
        transplant(program.pyomo, region.rules, state.point, run)
    program.suggest(state.best.subset)
    state.count(result := state.call_solver(program.pyomo))
    if result.value is None:
        if not run.stopped():
            state.info["message"] = f"the solver gave no point ({result.detail or result.status})"
        return
    state.info |= {"surrogate": program.to_model(result.value), "weights": program.weights()}
    state.best = program.estimate(state.model, program.rows(criterion.h))
    if region is not None:
        found = region.confirmed(state.best, {})
        found = found if found.fit is not None else region.descend(state.best, run)
        state.best, state.point = found.fit, found.point  # type: ignore[assignment]


class ProgramSearch:
    """Every subset is in the program, or was refitted and cut off from it."""

    def __init__(self, state: State, formulation: Formulation) -> None:
        self.state, self.formulation = state, formulation
        self.criterion, self.run = state.criterion, state.run
        self.setting = self._setting([])
        #: The subsets that were cut off, and a bound on them.
        self.excluded: list[Ints] = []
        self.floor = math.inf
        #: A bound on the others.
        self.rest = -math.inf
        #: Whether the programs, and not a limit or a refit, kept the gap open.
        self.failed = False

    def prove(self) -> None:
        state = self.state
        try:
            self._rounds()
        except UnsupportedError:
            # The level of a poor start can be too high for any big-M, where a good one is not.
            if self.run.stopped():
                return
            if state.options.start is None or not state.offer(state.first(None)):
                raise
            self.prove()

    def _setting(self, refitted: list[Any]) -> Setting:
        best = self.state.best
        return Setting(
            self.state.model,
            level_of(best),
            best,
            self.state.region is not None,
            self.run,
            refitted,
        )

    def _rounds(self) -> None:
        state = self.state
        for _ in range(_ROUNDS):
            if state.closed() or self.run.stopped() or not self._round():
                return
        self.failed = True
        state.info["message"] = (
            f"{_ROUNDS} programs left the gap open, each undervaluing another subset: ask for a "
            "larger gap, or use the formulation Cuts()"
        )

    def _stated(self) -> Program:
        """The program at the incumbent's level, with the constraints and cuts, scaled."""
        state, h = self.state, self.criterion.h
        if self.setting.incumbent is not state.best:
            self.setting = self._setting(self.setting.refitted)
        program = stated(self.formulation, self.criterion, self.setting)
        m, size = program.pyomo, abs(program.from_model(self.setting.level))
        if size < _LEAST_LEVEL:
            raise badly_scaled(f"its objective is near {size:.2g}")
        if self.setting.ranges is None:  # the program is the user's own
            vet(m, _RANGE * size, self.run)
        if state.region is not None:
            transplant(m, state.region.rules, state.point, self.run)
        m.robustopt_settled = environ().ConstraintList()
        for rows in self.excluded:
            m.robustopt_settled.add(sum(m.keep[i] for i in rows.tolist()) <= h - 1)
        return program.rescaled(_LEVEL / size)

    def _round(self) -> bool:
        """Solve one program. Returns whether another one could help."""
        state, incumbent, program = self.state, self.state.best, self._stated()
        relaxation = self.formulation.kind == "relaxation"
        if "root_bound" not in state.info:
            state.info["root_bound"] = self._root_bound(program)
            if state.closed():
                state.count(Result("solved"))
                return False
        holds_incumbent = not any(np.array_equal(rows, incumbent.subset) for rows in self.excluded)
        program.suggest(incumbent.subset if holds_incumbent else None)
        state.count(result := state.call_solver(program.pyomo, self._watcher(program)))
        if result.status == "failed" or (result.status == "infeasible" and holds_incumbent):
            cause = result.detail or "it calls a program with a known point infeasible"
            return self._give_up(f"the solver failed: {cause}")
        rows = None if result.value is None else program.rows(self.criterion.h)
        found = None if rows is None else state.refit(rows)
        if not self._raise_bound(program, result):
            return self._give_up("the program's bound exceeds the objective of a known subset")
        if relaxation:
            state.info["message"] = "a relaxation gives a bound only, and it leaves a gap"
        elif self.criterion.gap(state.best.objective, self.rest) <= self.run.gap:
            state.explain_refits()  # in case they leave a gap
            return False
        if rows is None or found is None or relaxation:
            return False
        self.setting.refitted += [] if found.fit is None else [found.fit]
        if self.criterion.gap(incumbent.objective, state.best.objective) <= 1e-3:
            if result.status == "stopped" and not result.value < _RESTATE * _LEVEL:  # type: ignore[operator]
                return False  # a limit among the solver's own options
            # Tolerances or tangents undervalue this subset. Its refit settles it, so cut it off.
            self.excluded.append(rows)
            self.floor = min(self.floor, found.bound)
        return True

    def _root_bound(self, program: Program) -> float | None:
        if self.state.options.solver is None:
            refuse_sets(program.pyomo)
        with continuous(program.pyomo):
            result = self.state.call_solver(program.pyomo)
        if result.status != "solved":
            return None
        self._raise_bound(program, result)
        return program.to_model(result.bound)

    def _raise_bound(self, program: Program, result: Result) -> bool:
        """Take in the solver's bound. Returns False if the incumbent refutes it."""
        state, level = self.state, self.setting.level
        value = program.from_model(level) if result.status == "infeasible" else result.bound
        if result.value is not None:  # a solver drops nodes within its gap of its own best value
            value = min(value, result.value - SOLVER_SHARE * self.run.gap * abs(result.value))
        rest = min(program.to_model(value - _MARGIN * _LEVEL), level)
        if self.criterion.gap(state.best.objective, min(rest, self.floor)) < -1e-9:
            return False
        state.raise_bound(min(rest, self.floor))
        self.rest = rest
        return True

    def _give_up(self, cause: str) -> bool:
        self.state.bound, self.failed = None, True
        self.state.info["message"] = f"nothing is proven, because {cause}"
        return False

    def _watcher(self, program: Program) -> Watcher:
        state = self.state

        def watch(value: float, bound: float, nodes: int) -> bool:
            shown = min(program.to_model(bound), self.floor, state.best.objective)
            shown = max(shown, -math.inf if state.bound is None else state.bound)
            self.run.report(state.best.objective, shown, (state.info["nodes"] or 0) + nodes)
            return state.best.objective > 0 and value < _RESTATE * _LEVEL

        return watch

"""Solve a formulation, refit what it finds, and state it again until the gap is closed."""

import dataclasses
import math
from typing import Any

import numpy as np

from robustopt.errors import UnsupportedError
from robustopt.formulations import Formulation
from robustopt.formulations.base import Setting, guess_of, is_ours, level_of, stated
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
    setting = Setting(
        state.model, level_of(state.best), state.best, True, run, cold=state.options.cold
    )
    with state.phases("build"):
        program = stated(formulation, criterion, setting)
    if region is not None:
        transplant(program.pyomo, region.rules, state.point, run)
    program.suggest(None if setting.cold else state.best.subset)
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
        self.cold, self.guess = state.options.cold, guess_of(formulation)
        #: A cold program's level never falls, whatever the solver has found.
        self.first_level = state.best.objective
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
        state, best = self.state, self.state.best
        level = self.first_level if self.cold else level_of(best)
        setting = Setting(state.model, level, best, state.region is not None, self.run, refitted)
        expected = self._expected() if self.cold else None
        return dataclasses.replace(setting, cold=self.cold, expected=expected, phases=state.phases)

    def _expected(self) -> float:
        """What a cold program is scaled by: the incumbent's estimate, on its nearest rows."""
        best = self.state.best
        own = self.criterion.compiled and self.criterion.evaluate(best).objective
        return max(own or 0.0, 1e-4 * best.objective) if own else best.objective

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
        m, size = (
            program.pyomo,
            abs(program.from_model(self.setting.expected or self.setting.level)),
        )
        if size < _LEAST_LEVEL:
            raise badly_scaled(f"its objective is near {size:.2g}")
        if self.setting.ranges is None and not is_ours(self.formulation):
            vet(m, _RANGE * size, self.run)
        if state.region is not None:
            transplant(m, state.region.rules, state.point, self.run)
        m.robustopt_settled = environ().ConstraintList()
        for rows in self.excluded:
            m.robustopt_settled.add(sum(m.keep[i] for i in rows.tolist()) <= h - 1)
        return program.rescaled(_LEVEL / size)

    def _round(self) -> bool:
        """Solve one program. Returns whether another one could help."""
        state, incumbent = self.state, self.state.best
        with state.phases("build"):
            program = self._stated()
        relaxation = self.formulation.kind == "relaxation"
        if "root_bound" not in state.info:
            state.info["root_bound"] = self._root_bound(program)
            if state.closed():
                state.count(Result("solved"))
                return False
        holds_incumbent = not any(np.array_equal(rows, incumbent.subset) for rows in self.excluded)
        program.suggest(incumbent.subset if holds_incumbent and not self.cold else None)
        state.count(result := state.call_solver(program.pyomo, self._watcher(program)))
        if result.status == "failed":
            return self._give_up(f"the solver failed: {result.detail}")
        rows = None if result.value is None else program.rows(self.criterion.h)
        found = None if rows is None else state.refit(rows)
        if self.guess is not None:
            return self._claim(program, result)
        if result.status == "infeasible" and holds_incumbent:
            state.info["claimed"] = math.inf
            return self._give_up(
                f"a program with a known point is called infeasible. {state.blame}"
            )
        if not self._raise_bound(program, result):
            state.info["claimed"] = program.to_model(result.bound)
            return self._give_up(
                f"the program's bound exceeds the objective of a known subset. {state.blame}"
            )
        state.record(state.best.objective, state.bound)
        if relaxation:
            state.info["message"] = "a relaxation gives a bound only, and it leaves a gap"
        elif self.criterion.gap(state.best.objective, self.rest) <= self.run.gap:
            state.explain_refits()  # in case they leave a gap
            return False
        if rows is None or found is None or relaxation:
            return False
        self.setting.refitted += [] if found.fit is None else [found.fit]
        if self.cold and (result.status == "stopped" or result.bound == -math.inf):
            return False
        if self.cold or self.criterion.gap(incumbent.objective, state.best.objective) <= 1e-3:
            if result.status == "stopped" and not result.value < _RESTATE * _LEVEL:  # type: ignore[operator]
                return False  # a limit among the solver's own options
            if result.status == "solved" and result.bound == -math.inf:
                return False  # its bound is not trusted, so no further program would prove more
            # Tolerances or tangents undervalue this subset. Its refit settles it, so cut it off.
            self.excluded.append(rows)
            self.floor = min(self.floor, found.bound)
        return True

    def _claim(self, program: Program, result: Result) -> bool:
        """With a guessed M, what the solver says is kept apart from what is proven."""
        state, text = self.state, f"the big-M, M = {self.guess:g}, is a guess, so nothing is proven"
        claimed = math.inf if result.status == "infeasible" else program.to_model(result.bound)
        if claimed > -math.inf:
            state.info["claimed"] = claimed
            text += f". The solver claims the bound {claimed:.9g}"
            if self.criterion.gap(state.best.objective, claimed) < -self.run.gap:
                text += ", which the answer itself refutes: M is too small"
        state.info["message"] = text
        return False

    def _root_bound(self, program: Program) -> float | None:
        if self.state.options.solver is None:
            refuse_sets(program.pyomo)
        with continuous(program.pyomo):
            result = self.state.call_solver(program.pyomo)
        if result.status != "solved" or self.guess is not None:
            return None
        self._raise_bound(program, result)
        return program.to_model(result.bound)

    def _raise_bound(self, program: Program, result: Result) -> bool:
        """Take in the solver's bound. Returns False if the incumbent refutes it."""
        state, level = self.state, self.setting.level
        value = program.from_model(level) if result.status == "infeasible" else result.bound
        if result.value is not None:  # a solver drops nodes within its gap of its own best value
            value = min(value, result.value - SOLVER_SHARE * self.run.gap * abs(result.value))
        # A cold program is scaled by a guess, which may be far over its optimum.
        size = max(abs(value), 0.01 * _LEVEL) if self.cold and value > -math.inf else _LEVEL
        rest = min(program.to_model(value - _MARGIN * size), level)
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
            # A cold solver's points are not refitted until it ends.
            best = min(state.best.objective, program.to_model(value) if self.cold else math.inf)
            proven = None if self.guess is not None or shown == -math.inf else min(shown, best)
            state.record(best, proven, (state.info["nodes"] or 0) + nodes)
            restates = not self.cold and self.guess is None and state.best.objective > 0
            return restates and value < _RESTATE * _LEVEL

        return watch

"""The `highs` backend: solve a formulation, refit what it finds, and restate it until proven."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from robustopt.errors import UnsupportedError
from robustopt.formulations import BigM, Formulation
from robustopt.formulations._constraints import Region
from robustopt.formulations._highs import Result, Session, Watcher
from robustopt.formulations._other_solvers import solve_with
from robustopt.formulations._program import Program, environ
from robustopt.formulations.base import level_of, start_rows
from robustopt.kernels.jit import Ints
from robustopt.models._compiled import TrimmedLoss
from robustopt.models.base import Fit, HasDistances, Model
from robustopt.solvers.base import Backend, Outcome
from robustopt.solvers.heuristic.cstep import CStep
from robustopt.solvers.run import Run

#: The solver sees the level as this number, so that its absolute tolerances are negligible.
_LEVEL = 1000.0
#: A solver's bound is lowered by this share of the level, for its tolerances.
_MARGIN = 1e-7
#: The share of the requested gap that the solver may leave.
_SOLVER_SHARE = 0.1
#: A point under this share of the level is worth a new program, with smaller big-Ms.
_RESTATE = 0.5
#: A program's numbers must lie within this factor of its level, and that above the least level.
_RANGE = 1e8
_LEAST_LEVEL = 1e-2
_ROUNDS = 200
#: Parts of the names of the HiGHS options that the proof, or the next solve, depends on.
_RESERVED = ("gap", "tolerance", "objective_", "matrix_value", "infinite_", "threads", "relaxation")


@dataclass(frozen=True, kw_only=True)
class HiGHS(Backend):
    """Accepts LTAD, LTA, LMS and LTS, or what its formulation does. Proves if that is exact.

    Args:
        formulation: From `robustopt.formulations`, or your own. The default is `BigM()`.
        start: The h row positions of the first incumbent. By default `cstep` finds one.
        solver: Pyomo's name for a solver to use instead of HiGHS, such as "scip_direct" or "cbc".
        options: The solver's own options, by its own names.
    """

    name = "highs"

    formulation: Formulation = field(default_factory=BigM)
    start: Sequence[int] | Ints | None = None
    solver: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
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
        return self.formulation._refusal(model)

    def solve(self, model: Model, run: Run) -> Outcome:
        search = _Search(self, model, run)
        if self.formulation.kind == "surrogate":
            search.follow_surrogate()
        else:
            search.prove()
        return Outcome(search.best, search.bound, search.info, search.region is not None)


class _Search:
    """The incumbent, which always obeys the constraints, and the bound."""

    def __init__(self, options: HiGHS, model: Any, run: Run) -> None:
        self.options, self.formulation = options, options.formulation
        self.model, self.run = model, run
        rules = self.formulation._rules
        self.region = Region(model, rules) if rules else None
        self.best = self._incumbent(options.start)
        #: Subsets that were refitted, and those of them that the program no longer holds.
        self.refitted: list[Fit] = []
        self.excluded: list[Fit] = []
        gives_bound = self.formulation.kind != "surrogate" and isinstance(model, TrimmedLoss)
        self.bound = 0.0 if gives_bound else None
        self.info: dict[str, Any] = {
            "formulation": type(self.formulation).__name__,
            "kind": self.formulation.kind,
            "solver": options.solver or "highs",
            "rounds": 0,
            "nodes": 0,
        }

    def _incumbent(self, start: Any) -> Fit:
        model = self.model
        if start is not None:
            fit = model.fit(start_rows(start, model))
        elif isinstance(model, HasDistances):
            fit = CStep().solve(self.model, self.run).fit
        else:
            fit = model.fit(start_rows(range(model.h), model))
        return fit if self.region is None else self.region.descend(fit, self.run)

    def follow_surrogate(self) -> None:
        """Return the surrogate's own answer, although the incumbent may be better."""
        if self.run.stopped():
            return
        program = self.formulation._state(self.model, [self.best])
        program.suggest(self.best.subset)
        result = self._solve(program)
        if result.value is None:
            if not self.run.stopped():
                self.info["message"] = (
                    f"the solver gave no point ({result.detail or result.status})"
                )
            return
        weights = program.weights()
        self.info |= {"surrogate": program.to_model(result.value), "weights": weights}
        fit = program.estimate(self.model, program.rows(self.model.h))
        if self.region is not None and not self.region.admits(fit):  # rounding broke a constraint
            fit = self.region.descend(fit, self.run)
        self.best = fit

    def prove(self) -> None:
        try:
            self._rounds()
        except UnsupportedError:
            # The level of a poor start can be too high for any big-M, where a good one is not.
            better = self.best if self.options.start is None else self._incumbent(None)
            if not better.objective < self.best.objective:
                raise
            self.best = better
            self._rounds()

    def _rounds(self) -> None:
        for _ in range(_ROUNDS):
            if self._closed() or self.run.stopped() or not self._round():
                return
        if not self._closed():
            self.info["message"] = f"{_ROUNDS} programs left the gap open: ask for a larger gap"

    def _closed(self) -> bool:
        if self.best.exact_fit is not None:
            return True
        objective = self.best.objective
        return self.bound is not None and self.model.gap(objective, self.bound) <= self.run.gap

    def _round(self) -> bool:
        """Solve the program at the incumbent's level. Returns whether another one could help."""
        incumbent, level = self.best, level_of(self.best)
        program = self.formulation._state(self.model, [incumbent, *self.refitted])
        self._exclude(program.pyomo)
        holds_incumbent = not any(fit is incumbent for fit in self.excluded)
        if holds_incumbent:
            program.suggest(incumbent.subset)
        stated = abs(program.from_model(level))
        if stated < _LEAST_LEVEL:
            raise _badly_scaled(f"its objective is near {stated:.2g}")
        program = program.rescaled(_LEVEL / stated)
        result = self._solve(program, self._watcher(program), _RANGE * stated)
        if result.status == "failed" or (result.status == "infeasible" and holds_incumbent):
            cause = result.detail or "it calls a program with a known point infeasible"
            return self._give_up(f"the solver failed: {cause}")
        fit = None if result.value is None else self._refit(program.rows(self.model.h))
        if fit is not None and fit.objective < incumbent.objective:
            self.best = fit
        if not self._raise_bound(program, result, level):
            return self._give_up("the program's bound exceeds the objective of a known subset")
        if self.formulation.kind == "relaxation" and not self._closed():
            self.info["message"] = "a relaxation gives a bound only, and it leaves a gap"
        if fit is None or self.formulation.kind == "relaxation":
            return False
        self.refitted.append(fit)
        if self.best.objective >= incumbent.objective * (1 - 1e-3):
            if result.status == "stopped" and not result.value < _RESTATE * _LEVEL:  # type: ignore[operator]
                return False  # a limit among the solver's own options
            # Tolerances or tangents undervalue this subset. Its refit settles it, so cut it off.
            same = (fit.subset == self.best.subset).all()
            self.excluded.append(self.best if same else fit)
        return True

    def _exclude(self, m: Any) -> None:
        m.settled = environ().ConstraintList()
        for fit in self.excluded:
            m.settled.add(sum(m.keep[i] for i in fit.subset.tolist()) <= self.model.h - 1)

    def _refit(self, rows: Ints) -> Fit | None:
        return self.model.fit(rows) if self.region is None else self.region.refit(rows, self.best)

    def _floor(self) -> float:
        """A bound on the subsets that were cut off."""
        bounds = (fit.objective if fit.bound is None else fit.bound for fit in self.excluded)
        return min(bounds, default=math.inf)

    def _raise_bound(self, program: Program, result: Result, level: float) -> bool:
        """Take in the solver's bound. Returns False if the incumbent refutes it."""
        value = program.from_model(level) if result.status == "infeasible" else result.bound
        if result.value is not None:  # a solver drops nodes within its gap of its own best value
            value = min(value, result.value - _SOLVER_SHARE * self.run.gap * abs(result.value))
        bound = min(program.to_model(value - _MARGIN * _LEVEL), level, self._floor())
        if self.model.gap(self.best.objective, bound) < -1e-9:
            return False
        if bound > -math.inf:
            self.bound = bound if self.bound is None else max(self.bound, bound)
        return True

    def _give_up(self, cause: str) -> bool:
        self.bound = None
        self.info["message"] = f"nothing is proven, because {cause}"
        return False

    def _watcher(self, program: Program) -> Watcher:
        def watch(value: float, bound: float, nodes: int) -> bool:
            shown = min(program.to_model(bound), self._floor(), self.best.objective)
            shown = max(shown, -math.inf if self.bound is None else self.bound)
            self.run.report(self.best.objective, shown, self.info["nodes"] + nodes)
            return self.best.objective > 0 and value < _RESTATE * _LEVEL

        return watch

    def _solve(
        self, program: Program, watcher: Watcher | None = None, largest: float = math.inf
    ) -> Result:
        options, gap = self.options, _SOLVER_SHARE * self.run.gap
        if self.run.stopped():
            return Result("stopped")
        if options.solver is None:
            session = Session(program.pyomo, float(options.options.get("time_limit", math.inf)))
            if session.largest > largest:
                raise _badly_scaled(f"it holds the number {session.largest:.2g}")
            session.configure(**{"random_seed": self.run.seed % 2**31, **options.options})
            session.suggest()
            result = session.solve(self.run, gap, watcher)
        else:
            result = solve_with(
                options.solver, program.pyomo, self.run.remaining(), gap, options.options
            )
        self.run.stopped()
        self.info["rounds"] += 1
        self.info["nodes"] += result.nodes
        return result


def _badly_scaled(cause: str) -> UnsupportedError:
    return UnsupportedError(
        f"the formulation is too badly scaled for a solver's tolerances: {cause}. Centre and "
        "divide the data in `build`, and set the program's `unit`"
    )

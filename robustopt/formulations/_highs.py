"""A linear Pyomo model in highspy. Pyomo's own interface has no callbacks, so no Ctrl-C."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from robustopt.errors import UnsupportedError
from robustopt.formulations._program import environ
from robustopt.kernels.jit import Floats

#: HiGHS treats a smaller coefficient as zero (its `small_matrix_value`).
_NEGLIGIBLE = 1e-9
#: Feasibility and integrality. HiGHS's maintainers advise against 1e-9 for integer programs.
_TOLERANCE = 1e-7
#: On a larger LP-LTAD, HiGHS's interior point method beats its simplex method.
_SIMPLEX_ROWS = 10_000


class Clock(Protocol):
    def stopped(self) -> bool: ...

    def remaining(self) -> float: ...


class Unlimited:
    def stopped(self) -> bool:
        return False

    def remaining(self) -> float:
        return math.inf


class Result(NamedTuple):
    """How a solver ended. Unless `value` is None, the Pyomo variables hold a point with it."""

    status: Literal["solved", "infeasible", "stopped", "failed"]
    value: float | None = None
    bound: float = -math.inf
    nodes: int = 0
    detail: str = ""


#: Is told the best value, the bound and the node count, and returns True to end the solve.
Watcher = Callable[[float, float, int], bool]


def linear_form(expression: Any, name: str) -> Any:
    from pyomo.repn import generate_standard_repn

    form = generate_standard_repn(expression, quadratic=False)
    if not form.is_linear():
        raise UnsupportedError(f"{name} is not linear, and only linear programs are solved here")
    return form


class Session:
    """One HiGHS model, which can be changed and solved again."""

    def __init__(self, m: Any, seconds: float = math.inf) -> None:
        import highspy

        pyo = environ()
        self._highspy, self._highs = highspy, highspy.Highs()
        # `threads` is left alone: HiGHS fails if two of its models in one process differ in it.
        self.configure(output_flag=False, mip_feasibility_tolerance=_TOLERANCE, mip_abs_gap=0.0)
        if next(m.component_data_objects(pyo.SOSConstraint, active=True), None) is not None:
            raise UnsupportedError("HiGHS has no SOS constraints: state them with binaries")
        self._variables = [v for v in m.component_data_objects(pyo.Var) if not v.fixed]
        self._column = {id(v): k for k, v in enumerate(self._variables)}
        self._row: dict[int, int] = {}
        self._contradiction = False
        self.solves, self._seconds = 0, seconds
        #: The largest coefficient or right-hand side.
        self.largest = 0.0
        bounds = np.array([v.bounds for v in self._variables], float).reshape(-1, 2)
        bounds = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds)
        self._reach = np.abs(bounds).max(axis=1)
        self._highs.addVars(len(bounds), bounds[:, 0].copy(), bounds[:, 1].copy())
        self._integers = np.flatnonzero([v.is_integer() for v in self._variables]).astype(np.int32)
        count = len(self._integers)
        self._highs.changeColsIntegrality(count, self._integers, np.ones(count, np.uint8))
        objective = next(m.component_data_objects(pyo.Objective, active=True))
        form = linear_form(objective.expr, "the objective")
        columns = np.array([self._column[id(v)] for v in form.linear_vars], np.int32)
        self._highs.changeColsCost(len(columns), columns, np.array(form.linear_coefs, float))
        self._highs.changeObjectiveOffset(float(form.constant))
        self.add(m.component_data_objects(pyo.Constraint, active=True))
        if count == 0 and len(self._row) > _SIMPLEX_ROWS:
            self.configure(solver="ipm")

    def configure(self, **options: Any) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) != self._highspy.HighsStatus.kOk:
                raise ValueError(f"HiGHS does not accept the option {name}={value!r}")

    def add(self, constraints: Iterable[Any]) -> None:
        starts, sides = [], []
        columns: list[int] = []
        entries: list[float] = []
        for constraint in constraints:
            low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
            form = linear_form(body, "a constraint")
            low = -math.inf if low is None else low - form.constant
            high = math.inf if high is None else high - form.constant
            self._contradiction |= not form.linear_vars and not low <= 0 <= high
            self._row[id(constraint)] = len(self._row)
            starts.append(len(columns))
            for variable, entry in zip(form.linear_vars, form.linear_coefs, strict=True):
                column = self._column[id(variable)]
                if abs(entry) > _NEGLIGIBLE:
                    columns.append(column)
                    entries.append(entry)
                elif self._reach[column] < math.inf:  # widen the row, so that no point is lost
                    loss = abs(entry) * self._reach[column]
                    low, high = low - loss, high + loss
            sides.append((low, high))
        low, high = np.array(sides, float).reshape(-1, 2).T.copy()
        sizes = np.abs(np.concatenate([entries, low, high]))
        self.largest = float(sizes.max(initial=self.largest, where=np.isfinite(sizes)))
        layout = np.array(starts, np.int32), np.array(columns, np.int32), np.array(entries, float)
        status = self._highs.addRows(len(starts), low, high, len(entries), *layout)
        if status == self._highspy.HighsStatus.kError:
            raise UnsupportedError(
                f"HiGHS rejects a program with numbers as large as {self.largest:.3g}: "
                "drop or shrink the most extreme rows, or use another backend"
            )

    def change(self, constraints: Iterable[Any], variable: Any, entries: Floats) -> None:
        """Set a variable's coefficient in each of these constraints."""
        column = self._column[id(variable)]
        for constraint, entry in zip(constraints, entries.tolist(), strict=True):
            self._highs.changeCoeff(self._row[id(constraint)], column, entry)

    def suggest(self) -> None:
        """Start from the integer variables that have values. HiGHS completes the point."""
        known = [k for k in self._integers.tolist() if self._variables[k].value is not None]
        point = np.array([self._variables[k].value for k in known], float)
        if known:
            self._highs.setSolution(len(known), np.array(known, np.int32), point)

    def solve(self, clock: Clock, gap: float = 0.0, watcher: Watcher | None = None) -> Result:
        if self._contradiction:
            return Result("infeasible")
        highs, integer = self._highs, len(self._integers) > 0

        def interrupt(event: Any) -> None:
            seen, enough = event.data_out, False
            if watcher is not None and integer:
                enough = watcher(seen.mip_primal_bound, seen.mip_dual_bound, seen.mip_node_count)
            event.interrupt(clock.stopped() or enough)

        # An LP's time limit counts all the runs of one HiGHS model: its callback keeps the time.
        seconds = min(self._seconds, clock.remaining() if integer else math.inf)
        self.configure(mip_rel_gap=gap, time_limit=seconds)
        events = (
            [highs.cbMipInterrupt] if integer else [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
        )
        for event in events:
            event.subscribe(interrupt)
        self.solves += 1
        try:
            highs.run()
        finally:
            for event in events:
                event.unsubscribe(interrupt)
        return self._result(integer)

    def _result(self, integer: bool) -> Result:
        kinds, ending = self._highspy.HighsModelStatus, self._highs.getModelStatus()
        if ending == kinds.kInfeasible:
            return Result("infeasible")
        limits = kinds.kTimeLimit, kinds.kInterrupt, kinds.kSolutionLimit, kinds.kIterationLimit
        if ending != kinds.kOptimal and ending not in limits:
            return Result("failed", detail=self._highs.modelStatusToString(ending))
        info, solved, value = self._highs.getInfo(), ending == kinds.kOptimal, None
        if solved or info.primal_solution_status == self._highspy.kSolutionStatusFeasible:
            value = info.objective_function_value
            for variable, x in zip(
                self._variables, self._highs.getSolution().col_value, strict=True
            ):
                variable.set_value(x, skip_validation=True)
        if integer:
            bound, nodes = info.mip_dual_bound, max(info.mip_node_count, 0)
        else:
            bound, nodes = info.objective_function_value if solved else -math.inf, 0
        return Result("solved" if solved else "stopped", value, bound, nodes)

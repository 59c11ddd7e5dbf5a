"""Any other solver that Pyomo knows."""

import logging
import math
from collections.abc import Mapping
from typing import Any

from robustopt.formulations._highs import Clock, Result, Watcher
from robustopt.formulations._program import environ


def solve_with(
    name: str,
    m: Any,
    clock: Clock,
    gap: float,
    options: Mapping[str, Any],
    *,
    threads: int,
    seed: int,
    watcher: Watcher | None = None,
) -> Result:
    """Only the bound that the solver reports is used: its "optimal" hides a gap of its own."""
    environ()
    from pyomo.contrib.solver.common.factory import SolverFactory

    seconds = clock.remaining()
    current = name in SolverFactory
    solver = SolverFactory(name) if current else _legacy_solver(name)
    if solver is None or not (solver.available() if current else solver.available(False)):
        raise ValueError(
            f"solver={name!r} is not available to Pyomo: install it, or name another, such as "
            "'scip_direct' (pip install pyscipopt) or 'cbc'"
        )
    if current:
        return _solve_current(solver, m, seconds, gap, options)
    return _solve_legacy(solver, m, seconds, options)


def _legacy_solver(name: str) -> Any:
    log = logging.getLogger("pyomo.opt")  # an unknown name logs a traceback
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        return environ().SolverFactory(name)
    finally:
        log.setLevel(level)


def _solve_current(
    solver: Any, m: Any, seconds: float, gap: float, options: Mapping[str, Any]
) -> Result:
    wanted = {
        "rel_gap": gap,
        "abs_gap": 0.0,
        "time_limit": seconds if seconds < math.inf else None,
        "load_solutions": False,
        "raise_exception_on_nonoptimal_result": False,
        "solver_options": dict(options),
    }
    found = solver.solve(m, **{key: wanted[key] for key in wanted if key in solver.config})
    ending = found.termination_condition.name
    if ending == "provenInfeasible":
        return Result("infeasible")
    if ending not in (
        "convergenceCriteriaSatisfied",
        "maxTimeLimit",
        "interrupted",
        "iterationLimit",
    ):
        return Result("failed", detail=ending)
    value = found.incumbent_objective if found.solution_status.name != "noSolution" else None
    if value is not None:
        found.solution_loader.load_vars()
    bound = -math.inf if found.objective_bound is None else found.objective_bound
    return Result("solved" if ending == "convergenceCriteriaSatisfied" else "stopped", value, bound)


def _solve_legacy(solver: Any, m: Any, seconds: float, options: Mapping[str, Any]) -> Result:
    pyo = environ()
    limit = {"timelimit": max(1, math.ceil(seconds))} if seconds < math.inf else {}
    found = solver.solve(m, load_solutions=False, options=dict(options), **limit)
    ending = str(found.solver.termination_condition)
    if ending == "infeasible":
        return Result("infeasible")
    if ending not in ("optimal", "maxTimeLimit", "userInterrupt", "intermediateNonInteger"):
        return Result("failed", detail=ending)
    value = None
    if len(found.solution) and ending != "intermediateNonInteger":
        found.solver.status = pyo.SolverStatus.ok  # a time limit is not worth a logged warning
        m.solutions.load_from(found)
        value = pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))
    bound = found.problem.lower_bound
    bound = float(bound) if isinstance(bound, int | float) and bound < math.inf else -math.inf
    return Result("solved" if ending == "optimal" else "stopped", value, bound)

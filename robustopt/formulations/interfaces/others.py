"""Any other solver that Pyomo knows."""

import contextlib
import functools
import importlib.util
import logging
import math
import re
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from robustopt.errors import UnsupportedError
from robustopt.formulations.interfaces import scip
from robustopt.formulations.interfaces.dialects import Dialect, dialect_of, number
from robustopt.formulations.interfaces.engine import Clock, Result, Watcher
from robustopt.formulations.interfaces.logs import Log
from robustopt.formulations.interfaces.signals import handler_errors
from robustopt.formulations.interfaces.survey import Survey
from robustopt.formulations.program import environ

_SCIP = ("scip_direct", "scip_persistent")
#: Seconds that a solver's process may run past its limit, before it is killed.
_GRACE = 2
#: The share by which CBC's log, with six digits, may round up the bound of an unfinished search.
_LOG_ROUNDING = 1e-5
#: Pyomo's endings, in its older and its newer words.
_SOLVED = ("optimal", "globallyOptimal", "convergenceCriteriaSatisfied")
_INFEASIBLE = ("infeasible", "provenInfeasible")
_STOPPED = (
    *("interrupted", "userInterrupt"),
    *("maxTimeLimit", "maxIterations", "maxEvaluations", "iterationLimit", "objectiveLimit"),
    *("intermediateNonInteger", "feasible", "locallyOptimal"),
)
#: CPLEX's statuses after Ctrl-C.
_CPLEX_INTERRUPTED = (13, 113, 114)
#: A line of GLPK's progress: its bound, and its open and finished nodes.
_GLPK_LINE = re.compile(r"^\+.* >= +(tree is empty|\S+).*\((\d+); (\d+)\)$", re.MULTILINE)
#: Where the interfaces keep a count of nodes, given the solver and its results.
_NODE_COUNTS: tuple[Callable[[Any, Any], Any], ...] = (
    lambda _, found: found.extra_info["NodeCount"],
    lambda _, found: found.extra_info["mip_node_count"],
    lambda _, found: found.extra_info["mip_number_nodes"],
    lambda _, found: found.extra_info["node_count"],
    lambda solver, _: sum(map(int, _GLPK_LINE.findall(solver._log)[-1][1:])),
    lambda solver, _: re.findall(r"Explored (\d+) nodes", solver._log)[-1],
    lambda solver, _: solver._solver_model.NodeCount,
    lambda solver, _: solver._solver_model.getInfo().mip_node_count,
    lambda solver, _: solver._solver_model.attributes.nodes,
    lambda solver, _: solver._solver_model.solution.progress.get_num_nodes_processed(),
    lambda solver, _: solver._cplex_model.solution.progress.get_num_nodes_processed(),
    lambda _, found: found.solver.node_count,
    lambda _, found: found.solver.statistics.branch_and_bound.number_of_created_subproblems,
)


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
    log: Log | None = None,
) -> Result:
    """Solve a program. A bound or "infeasible" is returned only where it can be trusted.

    The `detail` of a solved or stopped result is a caveat for the user. Only SCIP asks `watcher`.

    Raises:
        UnsupportedError: The solver does not take this program.
    """
    solver, dialect, survey = _solver(name), dialect_of(name), Survey(m)
    if lacking := sorted(survey.features().intersection(dialect.lacks)):
        raise _cannot_take(name, f"it takes no {' or '.join(lacking)} programs")
    if survey.contradictory:
        return Result("infeasible")
    if clock.stopped():
        return Result("stopped")
    if name in _SCIP:
        result = scip.solve(
            survey,
            clock,
            gap,
            options,
            threads=threads,
            seed=seed,
            watcher=watcher,
            log=log or Log(),
        )
    else:
        call = _Call(name, solver, dialect, survey, clock, log or Log())
        result = call.solve(m, gap, options, threads, seed)
    doubt = _doubt(name, dialect, survey, options, gap)
    if doubt is None or result.status == "failed":
        return result
    if result.status == "infeasible":
        return result._replace(status="failed", detail=f"it found no point, but {doubt}")
    return result._replace(bound=-math.inf, detail=f"the solver's bound is not used: {doubt}")


def _doubt(
    name: str, dialect: Dialect, survey: Survey, options: Mapping[str, Any], gap: float
) -> str | None:
    """Why the solver's bound may be false, with the way out."""
    if (option := dialect.unsound_option(options, gap)) is not None:
        return (
            f"the option {option} can hide the optimum. Leave it out; for a looser proof, use "
            "solve(..., gap=...)"
        )
    if features := sorted(survey.features().intersection(dialect.unproven)):
        return f"{name!r} can lose the optimum of a program with {features[0]}. Use 'scip_direct'"
    if not dialect.is_global and survey.features() & {"quadratic", "nonlinear"}:
        return f"{name!r} may stop at a local optimum of a nonlinear program. Use 'scip_direct'"
    if (row := survey.faint_row()) is not None:
        return (
            f"{row} has a coefficient so small that solvers drop it, on a variable that can be "
            "large. Bound that variable, or scale the row"
        )
    return None


def _cannot_take(name: str, cause: str) -> UnsupportedError:
    return UnsupportedError(
        f"solver={name!r} cannot solve this program: {cause}. solver='scip_direct' "
        "(pip install pyscipopt) takes integer, quadratic, conic and SOS programs"
    )


def _solver(name: str) -> Any:
    """Pyomo's interface, in its newest form. SCIP needs none."""
    pyo = environ()
    from pyomo.contrib.solver.common.factory import SolverFactory

    current = name.removesuffix("_v2")
    with _quiet():
        if name in _SCIP:
            solver, available = None, importlib.util.find_spec("pyscipopt") is not None
        elif current in SolverFactory:
            solver = SolverFactory(current)
            available = solver.available()
        else:
            solver = pyo.SolverFactory(name)
            available = solver is not None and solver.available(False)
    if not available:
        raise ValueError(
            f"solver={name!r} is not available to Pyomo: install it, or name another, such as "
            "'scip_direct' (pip install pyscipopt) or 'cbc'"
        )
    return solver


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Pyomo logs a warning for a time limit, and a traceback for an unknown name."""
    thread = threading.get_ident()

    def elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith("pyomo")]
    logs = [logging.getLogger(name) for name in names]
    for log in logs:
        log.addFilter(elsewhere)
    try:
        yield
    finally:
        for log in logs:
            log.removeFilter(elsewhere)


@contextlib.contextmanager
def _own_pool(dialect: Dialect) -> Iterator[None]:
    """HiGHS fails if the calling thread's pool of workers has another size than is asked for."""
    if dialect is not dialect_of("highs"):
        yield
        return
    import highspy

    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


class _Call:
    """One solve through one of Pyomo's interfaces."""

    def __init__(
        self, name: str, solver: Any, dialect: Dialect, survey: Survey, clock: Clock, log: Log
    ) -> None:
        from pyomo.contrib.solver.common.base import SolverBase

        self.name, self.solver, self.dialect = name, solver, dialect
        self.survey, self.clock, self.log = survey, clock, log
        self.current = isinstance(solver, SolverBase)
        self.branches = bool(survey.features() & {"integer", "SOS"})
        self.seconds, self.began = clock.remaining(), time.perf_counter()

    def solve(
        self, m: Any, gap: float, options: Mapping[str, Any], threads: int, seed: int
    ) -> Result:
        from pyomo.common.errors import ApplicationError

        settings = self._settings(options, gap, threads, seed)
        run = functools.partial(self._current, threads=threads) if self.current else self._legacy
        with handler_errors(defer=False), _quiet(), _own_pool(self.dialect):
            try:
                result = run(m, settings)
            except subprocess.TimeoutExpired:
                return Result("stopped", nodes=None)
            except Exception as error:  # each solver has classes of its own
                cause = f"{type(error).__name__}: {' '.join(str(error).split())[:300].rstrip('.')}"
                if self.clock.stopped():  # a terminal's Ctrl-C reaches the solver's process too
                    return Result("stopped", nodes=None)
                if isinstance(error, ApplicationError):
                    return Result("failed", nodes=None, detail=cause)
                raise _cannot_take(self.name, cause) from error
        return self._with_caveat(self._lowered(result, gap))

    def _settings(
        self, options: Mapping[str, Any], gap: float, threads: int, seed: int
    ) -> dict[str, Any]:
        """Our settings and then the user's, with the shorter of the two time limits."""
        dialect = self.dialect
        limits = [key for key in options if dialect.is_time(key) and number(options[key]) >= 0]
        self.seconds = min([self.seconds, *(number(options[key]) for key in limits)])
        settings = dialect.settings(self.seconds, gap, threads, seed)
        if "tmlim" in settings:  # GLPK takes whole seconds
            settings["tmlim"] = self._whole_seconds()
        if dialect is dialect_of("cbc") and threads == 1:  # CBC's 1 is a thread beside the main one
            del settings["threads"]
        theirs = {key: value for key, value in options.items() if key not in limits}
        names = {key.lower() for key in theirs}
        return {key: value for key, value in settings.items() if key.lower() not in names} | theirs

    def _whole_seconds(self) -> int:
        return max(1, math.ceil(min(self.seconds, 1e6)))

    def _current(self, m: Any, settings: dict[str, Any], threads: int) -> Result:
        wanted: dict[str, Any] = {
            "load_solutions": False,
            "raise_exception_on_nonoptimal_result": False,
            "solver_options": settings,
            "time_limit": self.seconds if self.seconds < math.inf else None,
            "threads": threads if self.name == "knitro_direct" else None,
        }
        with self.log.stream() as stream:
            wanted["tee"] = [stream] if self.log else False
            known = {k: v for k, v in wanted.items() if k in self.solver.config}
            found = self.solver.solve(m, **known)
        value = None
        if found.solution_status.name in ("feasible", "optimal"):
            found.solution_loader.load_vars()
            value = found.incumbent_objective
        return self._result(found.termination_condition.name, value, found.objective_bound, found)

    def _legacy(self, m: Any, settings: dict[str, Any]) -> Result:
        from pyomo.opt import SolutionStatus

        pyo, solver, arguments = environ(), self.solver, {}
        if self.seconds < math.inf:
            # Pyomo kills a process soon after `timelimit`. GLPK and appsi also read it as theirs.
            late = self._runs_process() and self.dialect.time not in (None, "tmlim")
            arguments["timelimit"] = self._whole_seconds() + _GRACE * late
            settings.pop("tmlim", None)
        if hasattr(solver, "_pyomo_model") and hasattr(solver, "set_instance"):
            solver.set_instance(m)
        with self._legacy_log() as logged:
            found = solver.solve(m, load_solutions=False, options=settings, **arguments, **logged)
        ending, value = self._legacy_ending(found), None
        usable = ending in (*_SOLVED, *_STOPPED, "other") and ending != "intermediateNonInteger"
        if usable and len(found.solution) and len(found.solution(0).variable):
            found.solver.status = pyo.SolverStatus.ok  # Pyomo loads no point beside an error
            found.solution(0).status = SolutionStatus.feasible
            m.solutions.load_from(found)
            value = pyo.value(self.survey.objective.component, exception=False)
        bound = found.problem.lower_bound
        if ending not in _SOLVED and (
            lines := _GLPK_LINE.findall(getattr(solver, "_log", "") or "")
        ):
            bound = lines[-1][0]
        return self._result(ending, value, bound, found)

    @contextlib.contextmanager
    def _legacy_log(self) -> Iterator[dict[str, Any]]:
        """The arguments of `solve` that take the solver's log to ours."""
        if not self.log:
            yield {}
        elif "solver_output_logger" in getattr(self.solver, "config", ()):
            with self.log.logger() as self.solver.config.solver_output_logger:
                yield {}
        elif self.log.printed:
            yield {"tee": True}
        else:
            with tempfile.TemporaryDirectory() as folder:
                own = Path(folder, "solver.log")
                yield {"logfile": str(own)}
                self.log.write(own.read_text(errors="replace") if own.exists() else "")

    def _legacy_ending(self, found: Any) -> str:
        """Pyomo's older interfaces call Ctrl-C in Gurobi or CPLEX an error."""
        ending = str(found.solver.termination_condition)
        if ending == "error" and self.dialect is dialect_of("gurobi"):
            caught = "terminated by the user" in str(found.solver.termination_message)
        elif ending == "error" and self.name in ("cplex_direct", "cplex_persistent"):
            caught = self.solver._solver_model.solution.get_status() in _CPLEX_INTERRUPTED
        else:
            caught = ending == "resourceInterrupt" and self.name.startswith("appsi")
        return "interrupted" if caught else ending

    def _runs_process(self) -> bool:
        from pyomo.opt.solver import SystemCallSolver

        return isinstance(self.solver, SystemCallSolver)

    def _result(self, ending: str, value: float | None, bound: Any, found: Any) -> Result:
        nodes = self._nodes(found) if self.branches else 0
        if ending == "interrupted":
            self._pass_on_interrupt()
        late = self.clock.stopped() or time.perf_counter() - self.began >= self.seconds
        if ending in _INFEASIBLE or (
            ending == "infeasibleOrUnbounded" and self.survey.bounded_below()
        ):
            # CBC says "infeasible" also when it is stopped in its preprocessing.
            return Result("stopped" if late else "infeasible", nodes=nodes)
        bound = number(bound) if number(bound) < math.inf else -math.inf
        if ending in _SOLVED:
            return Result("solved", value, bound, nodes)
        # Without integers, some interfaces give the value of an unfinished solve as its bound.
        if ending in _STOPPED and "integer" in self.survey.features():
            return Result("stopped", value, bound, nodes)
        if ending in _STOPPED or late or value is not None:  # Pyomo lacks words for some limits
            return Result("stopped", value, nodes=nodes)
        return Result("failed", nodes=nodes, detail=f"Pyomo reports the ending {ending!r}")

    def _pass_on_interrupt(self) -> None:
        """A solver that catches Ctrl-C itself keeps it from Python."""
        if not self.clock.stopped() and threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)

    def _nodes(self, found: Any) -> int | None:
        for count in _NODE_COUNTS:
            with contextlib.suppress(Exception):  # each interface lacks the others' in its own way
                return max(int(count(self.solver, found)), 0)
        return None

    def _lowered(self, result: Result, gap: float) -> Result:
        """The result with a bound that allows for a hidden gap and for rounding."""
        bound, rounding = result.bound, self.dialect.rounding
        if result.status == "solved" and result.value is not None and self.dialect.hides_gap:
            left = gap if self.branches else 0.0
            least = result.value - left * abs(result.value)
            bound = least if bound == -math.inf else min(bound, least)
        elif rounding and result.status == "stopped":
            rounding = _LOG_ROUNDING
        return result._replace(bound=bound - rounding * abs(bound) if bound > -math.inf else bound)

    def _with_caveat(self, result: Result) -> Result:
        if result.status not in ("solved", "stopped"):
            return result
        caveats = []
        limited = self.dialect.time is not None or self.current or self._runs_process()
        if self.seconds < math.inf and not limited:
            caveats.append("has no known way to take a time limit, so the limit cannot be kept")
        if result.status == "solved" and result.bound == -math.inf:
            caveats.append("reports no bound, so it proves nothing")
        detail = f"solver={self.name!r} {', and '.join(caveats)}: use 'scip_direct' instead"
        return result._replace(detail=detail) if caveats else result

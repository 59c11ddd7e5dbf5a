"""A Pyomo program in PySCIPOpt.

Pyomo's own interface has no callbacks, and it pipes SCIP's log to a Python thread while SCIP holds
the GIL, so that a full pipe blocks both for ever. Here nothing is piped.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

from robustopt.errors import UnsupportedError
from robustopt.formulations.interfaces.engine import Clock, Result, Watcher
from robustopt.formulations.interfaces.logs import Log
from robustopt.formulations.interfaces.signals import handler_errors
from robustopt.formulations.interfaces.survey import Row, Survey
from robustopt.formulations.program import environ

#: SCIP reads a number of this size as infinite.
_INFINITE = 1e20
#: The most threads that SCIP lets its LP solver be given.
_MOST_THREADS = 64
#: The events at which the clock is read: SCIP passes one of them between any two long steps.
_EVENTS = ("PRESOLVEROUND", "LPEVENT", "ROWADDEDSEPA", "NODESOLVED", "BESTSOLFOUND")
#: Pyomo's names for the operations that both it and PySCIPOpt write in the usual way.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: functools.reduce(operator.add, terms),
    "prod": operator.mul,
    "mon": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
}


def solve(
    survey: Survey,
    clock: Clock,
    gap: float,
    options: Mapping[str, Any],
    *,
    threads: int,
    seed: int,
    watcher: Watcher | None,
    log: Log,
) -> Result:
    """Solve from the integer variables that have values. The bound is SCIP's dual bound."""
    session = _Session(survey)
    if log.printed:
        session.scip.hideOutput(False)
    elif log:
        session.scip.setLogfile(str(log.path))
    try:
        session.configure(
            {
                "limits/gap": gap,
                "lp/threads": min(threads, _MOST_THREADS),
                "randomization/randomseedshift": seed % 2**30,
                "heuristics/completesol/maxunknownrate": 1.0,
                **options,
                "misc/catchctrlc": False,
            }
        )
        session.suggest()
        return session.solve(clock, watcher)
    finally:
        if log.path is not None:
            session.scip.setLogfile(None)
        session.scip.freeProb()  # the event handler's reference cycle would keep the tree alive


class _Session:
    def __init__(self, survey: Survey) -> None:
        import pyscipopt

        self.api: Any = pyscipopt
        self.survey, self.scip = survey, self.api.Model()
        self.scip.hideOutput()
        self.columns = {id(variable): self._column(variable) for variable in survey.variables}
        for row in survey.rows:
            low, high = (side if math.isfinite(side) else None for side in (row.low, row.high))
            if low is not None or high is not None:
                self.scip.addCons(self.api.scip.ExprCons(self._body(row), low, high))
        for members in survey.sets:
            self._add_set(members)
        self._set_objective(survey.objective)

    def _column(self, variable: Any) -> Any:
        low, high = (variable.value,) * 2 if variable.fixed else variable.bounds
        return self.scip.addVar(vtype="I" if variable.is_integer() else "C", lb=low, ub=high)

    def _body(self, row: Row) -> Any:
        form, columns = row.form, self.columns
        sides = [side for side in (row.low, row.high) if math.isfinite(side)]
        for number in (form.constant, *form.linear_coefs, *form.quadratic_coefs, *sides):
            if not abs(number) < _INFINITE:
                raise UnsupportedError(
                    f"{row.component.name} holds the number {number:.3g}, and SCIP takes only "
                    f"those under {_INFINITE:g}: centre and divide the data in `build`"
                )
        linear = zip(form.linear_coefs, form.linear_vars, strict=True)
        terms = [float(c) * columns[id(v)] for c, v in linear]
        quadratic = zip(form.quadratic_coefs, form.quadratic_vars, strict=True)
        terms += [float(c) * columns[id(u)] * columns[id(v)] for c, (u, v) in quadratic]
        body = self.api.quicksum(terms) + float(form.constant)
        return body if form.nonlinear_expr is None else body + self._nonlinear(form.nonlinear_expr)

    def _nonlinear(self, node: Any) -> Any:
        pyo = environ()
        if not hasattr(node, "is_fixed") or node.is_fixed():
            return float(pyo.value(node))
        if node.is_variable_type():
            return self.columns[id(node)]
        if node.is_named_expression_type():
            return self._nonlinear(node.expr)
        return self._operation(node.getname())(*map(self._nonlinear, node.args))

    def _operation(self, name: str) -> Callable[..., Any]:
        api = self.api
        known = _OPERATORS | {
            **{name: getattr(api, name) for name in ("sqrt", "exp", "log", "sin", "cos")},
            "pow": lambda x, y: x**y if isinstance(y, float) else api.exp(y * api.log(x)),
            "log10": lambda x: api.log(x) / math.log(10),
            "tan": lambda x: api.sin(x) / api.cos(x),
            "tanh": lambda x: 1 - 2 / (api.exp(2 * x) + 1),
        }
        if name not in known:
            raise UnsupportedError(
                f"the program uses {name}, which SCIP does not have: state it with arithmetic, "
                "abs, sqrt, exp, log and integer variables"
            )
        return known[name]

    def _add_set(self, members: Any) -> None:
        if members.level not in (1, 2):
            raise UnsupportedError(
                f"{members.name} is an SOS{members.level} constraint, and SCIP has only SOS1 and "
                "SOS2: state it with binaries"
            )
        add = self.scip.addConsSOS1 if members.level == 1 else self.scip.addConsSOS2
        items = list(members.get_items())
        if items:
            add([self.columns[id(v)] for v, _ in items], [float(weight) for _, weight in items])

    def _set_objective(self, row: Row) -> None:
        cost = self._body(row)
        if not (row.form.is_linear() or row.form.is_constant()):  # SCIP's objective is linear
            above = self.scip.addVar(lb=None)
            self.scip.addCons(cost - above <= 0)
            cost = above
        self.scip.setObjective(cost)

    def configure(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            try:
                self.scip.setParam(name, value)
            except (LookupError, ValueError, TypeError, OverflowError) as error:
                raise ValueError(
                    f"SCIP does not accept the option {name}={value!r}: "
                    "pyscipopt.Model().getParams() lists its options"
                ) from error

    def suggest(self) -> None:
        """Start from the integer variables that have values. SCIP completes the point."""
        known = [v for v in self.survey.variables if v.is_integer() and v.value is not None]
        if known:
            point = self.scip.createPartialSol()
            for variable in known:
                self.scip.setSolVal(point, self.columns[id(variable)], round(variable.value))
            self.scip.addSol(point)

    def solve(self, clock: Clock, watcher: Watcher | None) -> Result:
        self.configure({"limits/time": min(self.scip.getParam("limits/time"), clock.remaining())})
        with handler_errors(defer=True) as raised:
            self._listen(functools.partial(self._look, clock, watcher, raised))
            try:
                self.scip.optimizeNogil()
            except Exception as error:  # PySCIPOpt has no class of its own for an LP's failure
                return Result("failed", detail=str(error))
        return self._result()

    def _listen(self, look: Callable[[], None]) -> None:
        events = [getattr(self.api.SCIP_EVENTTYPE, name) for name in _EVENTS]
        self.scip.attachEventHandlerCallback(lambda *_: look(), events)

    def _look(self, clock: Clock, watcher: Watcher | None, raised: list[BaseException]) -> None:
        """Interrupt SCIP if that is wanted. PySCIPOpt would discard an exception from here."""
        stages, stage = self.api.SCIP_STAGE, self.scip.getStage()
        if stage not in (stages.PRESOLVING, stages.SOLVING):
            return
        try:
            enough = bool(raised) or clock.stopped()
            if not enough and watcher is not None and stage == stages.SOLVING:
                value, bound = _real(self.scip.getPrimalbound()), _real(self.scip.getDualbound())
                enough = watcher(value, bound, self.scip.getNTotalNodes())
        except BaseException as error:
            raised.append(error)
            enough = True
        if enough:
            self.scip.interruptSolve()

    def _result(self) -> Result:
        scip, ending = self.scip, self.scip.getStatus()
        nodes = scip.getNTotalNodes()
        if ending == "infeasible" or (ending == "inforunbd" and self.survey.bounded_below()):
            return Result("infeasible", nodes=nodes)
        if ending not in ("optimal", "userinterrupt") and not ending.endswith("limit"):
            cause = "infeasible or unbounded" if ending == "inforunbd" else ending
            return Result("failed", nodes=nodes, detail=f"SCIP's status is {cause}")
        value = None
        if scip.getNSols():
            point = scip.getBestSol()
            value = scip.getSolObjVal(point)
            for variable in self.survey.variables:
                x = scip.getSolVal(point, self.columns[id(variable)])
                variable.set_value(x, skip_validation=True)
        solved, bound = ending in ("optimal", "gaplimit"), _real(scip.getDualbound())
        return Result("solved" if solved else "stopped", value, bound, nodes)


def _real(number: float) -> float:
    return number if abs(number) < _INFINITE else math.copysign(math.inf, number)

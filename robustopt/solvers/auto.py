"""The default backend: a proof where one is likely to finish, and otherwise the best guess."""

import math
from dataclasses import dataclass

from robustopt.models._compiled import CompiledModel, is_compiled
from robustopt.models.base import HasDistances, Model
from robustopt.solvers import registry
from robustopt.solvers.base import Backend, Outcome
from robustopt.solvers.exact import reach
from robustopt.solvers.exact.bnb import BnB
from robustopt.solvers.exact.enumerate import Enumerate
from robustopt.solvers.heuristic.cstep import CStep
from robustopt.solvers.heuristic.fsa import FSA
from robustopt.solvers.run import Run

#: Seconds for a proof, unless `time_limit` is given.
DEFAULT_BUDGET = 10.0
#: Forecasts are rough, so a proof is tried unless it should take this many times the budget.
_DOUBT = 5.0
#: `fsa` improves on `cstep` in about a second up to this many rows times p squared.
_FSA_SIZE = 300_000
#: For a model that is not compiled, the subsets per second of budget that a proof may face.
_ENUMERATED = 500
_BOUNDED = 20_000
_PARTITIONS = 200_000


@dataclass(frozen=True, kw_only=True)
class Auto(Backend):
    """Accepts any model. Proves the optimum where that is likely to finish in time.

    The time is `time_limit`, or 10 seconds. Beyond that reach it runs a heuristic alone, and says
    so in `info["message"]`. `info["method"]` names the backend that ran.
    """

    name = "auto"

    def refusal(self, model: Model) -> str | None:
        return None

    def solve(self, model: Model, run: Run) -> Outcome:
        budget = DEFAULT_BUDGET if run.time_limit is None else run.time_limit
        backend = _exact(model, run, budget)
        if backend is not None:
            run.time_limit = budget
        else:
            backend = _heuristic(model)
        outcome = backend.solve(model, run)
        outcome.info["method"] = backend.name
        if outcome.bound is None and outcome.fit.exact_fit is None:
            outcome.info["message"] = _why_unproven(model, run, budget)
        return outcome


def _forecast(model: CompiledModel, run: Run) -> float:
    return min(reach.forecast(model).values()) / run.n_jobs


def _too_large(model: CompiledModel, run: Run, budget: float) -> bool:
    return len(model._data) > 1 and _forecast(model, run) > _DOUBT * budget


def _why_unproven(model: Model, run: Run, budget: float) -> str:
    message = f"A proof is out of reach in {budget:g} s."
    if is_compiled(model) and _too_large(model, run, budget):
        reason = CompiledModel._hidden_cluster(model)  # without a regression's costlier check
    else:
        reason = BnB().refusal(model)
    if reason is None:
        return f"{message} Backend 'bnb' with a time limit gives a bound."
    if is_compiled(model) or model._redefined():
        return f"{message} Backend 'bnb' gives no bound, because {reason}."
    return message


def _exact(model: Model, run: Run, budget: float) -> Backend | None:
    """An exact backend that stands a chance, if there is one."""
    if model._partitions:
        from robustopt.solvers.partition.tree import within_reach

        if BnB().refusal(model) is None and within_reach(model, budget):
            return BnB()
        pace = _ENUMERATED if model._redefined() else _PARTITIONS
        small = Enumerate(max_subsets=int(min(budget, 1e6) * pace) + 1)
        return small if small.refusal(model) is None else None
    if is_compiled(model) and _too_large(model, run, budget):
        return None
    if is_compiled(model) and not model._hidden_cluster():
        seconds = _forecast(model, run)
        # If the proof may not finish, its incumbent is the answer: make that a good one.
        if seconds > budget / _DOUBT and isinstance(heuristic := _heuristic(model), FSA):
            return BnB(start=heuristic.solve(model, run).fit.subset)
        return BnB()
    subsets = math.exp(min(reach.log_subsets(model.n, model.h), 700))
    if BnB().refusal(model) is None and (subsets <= _BOUNDED * budget or model._direct()):
        return BnB()
    every = Enumerate()
    return every if subsets <= _ENUMERATED * budget and every.refusal(model) is None else None


def _heuristic(model: Model) -> Backend:
    if is_compiled(model):
        by_formula = model._kernels.swaps is not None
        small = model.n * model.p**2 <= _FSA_SIZE if by_formula else model.n <= 100
        return FSA() if small else CStep()
    if isinstance(model, HasDistances) and not model._partitions:
        return CStep()
    relax = registry.resolve("relax")
    return relax if relax.refusal(model) is None else FSA()

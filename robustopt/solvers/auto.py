"""The default backend: a proof where one is likely to finish, and otherwise the best guess."""

import math
from dataclasses import dataclass
from functools import singledispatch

from robustopt.models.base import Model
from robustopt.models.capabilities import Compiled, Partitioned, Plain, Scale, capability
from robustopt.solvers import registry
from robustopt.solvers.base import Backend, Outcome
from robustopt.solvers.exact import reach
from robustopt.solvers.exact.blocks import Blocks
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

    The time is `time_limit`, or 10 seconds. Beyond that reach it spends a `time_limit` on a bound
    where it can. Otherwise it runs a heuristic alone, and says so in `info["message"]`.
    `info["method"]` names the backend that ran.
    """

    name = "auto"

    def refusal(self, model: Model) -> str | None:
        return None

    def solve(self, model: Model, run: Run) -> Outcome:
        budget, known = run.time_limit, capability(model)
        budget = DEFAULT_BUDGET if budget is None else budget
        backend = _exact(known, run, budget)
        if backend is not None:
            run.time_limit = budget
        else:
            backend = _heuristic(known)
        outcome = backend.solve(model, run)
        outcome.info["method"] = backend.name
        if outcome.bound is None and not known.lowest(outcome.fit):
            advice = _advice(known, run, budget)
            outcome.info["message"] = f"A proof is out of reach in {budget:g} s.{advice}"
        return outcome


@singledispatch
def _exact(model: Plain, run: Run, budget: float) -> Backend | None:
    """An exact backend that stands a chance, if there is one."""
    subsets, every = math.exp(min(reach.log_subsets(model.n, model.h), 700)), Enumerate()
    if BnB().refusal(model.source) is None and (subsets <= _BOUNDED * budget or model.direct()):
        return BnB()
    return every if subsets <= _ENUMERATED * budget and not every.refusal(model.source) else None


@_exact.register
def _(model: Compiled, run: Run, budget: float) -> Backend | None:
    if _too_large(model, run, budget) and (run.time_limit is None or not Blocks.applies(model)):
        return None
    if model.doubt():
        return _exact.dispatch(Plain)(model, run, budget)
    # If the proof may not finish, its incumbent is the answer: make that a good one.
    if _forecast(model, run) > budget / _DOUBT and isinstance(heuristic := _heuristic(model), FSA):
        return BnB(start=heuristic.solve(model.source, run).fit.subset)
    return BnB()


@_exact.register
def _(model: Partitioned, run: Run, budget: float) -> Backend | None:
    from robustopt.solvers.partition.bnb import within_reach

    if within_reach(model, budget):
        return BnB()
    pace = _ENUMERATED if model.redefined else _PARTITIONS
    small = Enumerate(max_subsets=int(min(budget, 1e6) * pace) + 1)
    return small if small.refusal(model.source) is None else None


@singledispatch
def _heuristic(model: Plain) -> Backend:
    if model.has_distances and model.family != "clusters":
        return CStep()
    relax = registry.resolve("relax")
    return relax if relax.refusal(model.source) is None else FSA()


@_heuristic.register
def _(model: Compiled) -> Backend:
    if model.kernels.swaps is not None:
        return FSA() if model.n * model.p**2 <= _FSA_SIZE else CStep()
    return FSA() if model.n <= 100 and model.kernels.cost * model.p < 1000 else CStep()


@_heuristic.register
def _(model: Scale) -> Backend:
    return CStep()


@singledispatch
def _advice(model: Plain, run: Run, budget: float) -> str:
    reason = BnB().refusal(model.source)
    return _on_bounds(reason) if reason is None or model.redefined else ""


@_advice.register
def _(model: Compiled, run: Run, budget: float) -> str:
    return _on_bounds(model.doubt(thorough=not _too_large(model, run, budget)))


@_advice.register
def _(model: Scale, run: Run, budget: float) -> str:
    return _on_bounds(BnB().refusal(model.source))


def _on_bounds(refusal: str | None) -> str:
    if refusal is None:
        return " Backend 'bnb' with a time limit gives a bound."
    return f" Backend 'bnb' gives no bound, because {refusal}."


def _forecast(model: Compiled, run: Run) -> float:
    return reach.soonest(model) / run.n_jobs


def _too_large(model: Compiled, run: Run, budget: float) -> bool:
    return _forecast(model, run) > _DOUBT * budget and model.direct() is None

"""The default backend: a proof where one is likely to finish, and otherwise the best guess."""

from dataclasses import dataclass

from robustopt.criteria.base import Criterion
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.solvers import registry
from robustopt.solvers.base import Backend, Outcome
from robustopt.solvers.bnb import BnB, reach
from robustopt.solvers.bnb.blocks import Blocks
from robustopt.solvers.bnb.ledger import Ledger
from robustopt.solvers.cstep import CStep
from robustopt.solvers.enumerate import Enumerate
from robustopt.solvers.fsa import FSA
from robustopt.solvers.run import Run

#: Seconds for a proof, unless `time_limit` is given.
DEFAULT_BUDGET = 10.0
#: `fsa` improves on `cstep` in about a second up to this many rows times p squared.
_FSA_SIZE = 300_000
#: Up to so many rows, so many seconds go to a bound where there is no proof.
_SMALL, _MOMENT = 3000, 0.5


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
        budget, criterion, tree = run.time_limit, criterion_of(model), BnB()
        budget = DEFAULT_BUDGET if budget is None else budget
        has_tree = tree.name in criterion.methods
        quicker = tree.twin_of(criterion) or criterion
        near = has_tree and tree.method(quicker).within_reach(quicker, run, budget)
        backend: Backend
        if near and tree.refusal_for(criterion) is None:
            backend, run.time_limit = _tree(criterion, run, budget), budget
        elif (every := _listing(criterion, budget)).refusal_for(criterion) is None:
            backend, run.time_limit = every, budget
        else:
            backend = _heuristic(criterion)
        outcome = backend.solve(model, run)
        outcome.info["method"] = backend.name
        if outcome.bound is None and not criterion.lowest(outcome.fit):
            advice = _advice(criterion, thorough=near)
            outcome.info["message"] = f"A proof is out of reach in {budget:g} s.{advice}"
            outcome = _with_cheap_bound(outcome, criterion, run)
        return outcome


def _tree(criterion: Criterion, run: Run, budget: float) -> BnB:
    """If the proof may not finish, its incumbent is the answer: make that a good one."""
    compiled = (BnB().twin_of(criterion) or criterion).compiled
    slow = compiled and reach.soonest(compiled) / run.n_jobs > budget / reach.DOUBT
    if slow and isinstance(heuristic := _heuristic(criterion), FSA):
        return BnB(start=heuristic.solve_for(criterion, run).fit.subset)
    return BnB()


def _with_cheap_bound(outcome: Outcome, criterion: Criterion, run: Run) -> Outcome:
    """A small table gets a moment for a bound from blocks of its rows."""
    own = criterion.compiled
    if own is None or own.n > _SMALL or not Blocks.applies(own):
        return outcome
    if run.stopped() or own.numerical_refusal():
        return outcome
    ledger = Ledger(own, run, outcome.fit)
    Blocks(own, ledger).raise_bound(min(_MOMENT, run.remaining()))
    if not ledger.proven > 0:
        return outcome
    outcome.info["message"] = outcome.info["message"].replace(
        "gives a bound", "gives a closer bound"
    )
    return Outcome(outcome.fit, ledger.outcome().bound, outcome.info)


def _listing(criterion: Criterion, budget: float) -> Enumerate:
    return Enumerate(max_subsets=int(min(budget, 1e6) * criterion.listing_rate) + 1)


def _heuristic(criterion: Criterion) -> Backend:
    if FSA.name not in criterion.methods or CStep().twin_of(criterion):
        return CStep()
    if (compiled := criterion.compiled) is not None:
        n, p, kernels = criterion.n, criterion.p, compiled.kernels
        small = n * p**2 <= _FSA_SIZE if kernels.swaps else n <= 100 and kernels.cost * p < 1000
        return FSA() if small else CStep()
    if criterion.has_distances and not criterion.not_a_subset:
        return CStep()
    return registry.resolve("relax") if criterion.has_relaxation else FSA()


def _advice(criterion: Criterion, *, thorough: bool) -> str:
    compiled = criterion.compiled
    if compiled and compiled.kernels.subsets and not BnB().twin_of(criterion):  # for any size
        refusal = compiled.numerical_refusal(thorough=thorough)
    else:
        refusal = BnB().refusal_for(criterion)
    if refusal is None:
        return " Backend 'bnb' with a time limit gives a bound."
    return f" Backend 'bnb' gives no bound, because {refusal}." * bool(
        compiled or criterion.redefined or criterion.without_method
    )

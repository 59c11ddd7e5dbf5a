"""Branch-and-bound in the kernels, over rows or over the parameter."""

from robustopt.criteria.compiled import Compiled
from robustopt.criteria.steps import start_fit
from robustopt.solvers.base import Outcome, explained
from robustopt.solvers.bnb import (
    BnB,
    first_incumbent,
    parameter_refusal,
    reach,
    sorted_outcome,
)
from robustopt.solvers.bnb.blocks import Blocks
from robustopt.solvers.bnb.deletion_tree import DeletionTree, strain
from robustopt.solvers.bnb.ledger import Ledger
from robustopt.solvers.bnb.race import Race
from robustopt.solvers.bnb.search import Search, TreeBuilder
from robustopt.solvers.bnb.trees import MARGIN, BoxTree, ModelTree, SubsetTree
from robustopt.solvers.run import Run

_TREES: dict[str, TreeBuilder] = {"subset": SubsetTree, "parameter": BoxTree, "refits": ModelTree}
#: The deletion tree runs under the first `strain`, unless another should take only so many seconds.
_TRIED, _QUICK = 1.2, 0.3
#: It is likely to finish under this one, with up to so many rows trimmed.
_LIKELY, _FEW = 0.5, 20


def refusal(options: BnB, criterion: Compiled) -> str | None:
    if options.tree == "parameter" and not reach.has_parameter_tree(criterion):
        return parameter_refusal(criterion)
    return criterion.numerical_refusal()


def solve(options: BnB, criterion: Compiled, run: Run) -> Outcome:
    start = None if options.start is None else start_fit(criterion, options.start)
    if options.tree == "auto" and (fit := criterion.direct()) is not None:
        bound = criterion.objective(
            criterion.magnitude(fit.objective if fit.bound is None else fit.bound) * (1 - MARGIN)
        )
        return sorted_outcome(criterion, fit, bound, run)
    ledger = Ledger(criterion, run, start or first_incumbent(criterion, None, run))
    if options.tree == "deletion":
        outcome = Search(ledger, DeletionTree).solve()
        outcome.info["tree"] = "deletion"
        return explained(outcome, criterion, run)
    names: list[str] = reach.ranked_trees(criterion) if options.tree == "auto" else [options.tree]
    if "subset" in names and reach.needs_refits(criterion, ledger.best.subset):
        names.insert(names.index("subset") if options.tree != "auto" else 0, "refits")
    searches = {name: Search(ledger, _TREES[name]) for name in names}
    race = Race(criterion, ledger, searches, start is not None)
    if options.tree == "auto" and strain(criterion) < _TRIED and reach.soonest(criterion) > _QUICK:
        race.companion = Search(ledger, DeletionTree)
    return explained(race.solve(), criterion, run)


def within_reach(criterion: Compiled, run: Run, seconds: float) -> bool:
    """Whether a proof may finish, or else a time limit can be spent on a bound."""
    bounded = run.time_limit is not None and Blocks.applies(criterion)
    if run.time_limit is None:
        few = strain(criterion) < _LIKELY and criterion.n - criterion.h <= _FEW
    else:
        few = strain(criterion) < _TRIED
    return bounded or few or not reach.too_large(criterion, run.n_jobs, seconds)

"""Branch-and-bound in the kernels, over rows or over the parameter."""

from robustopt.models.capabilities import Compiled
from robustopt.models.steps import start_fit
from robustopt.solvers.base import Outcome, explained
from robustopt.solvers.exact import reach
from robustopt.solvers.exact.bnb import BnB, first_incumbent, parameter_refusal, sorted_outcome
from robustopt.solvers.exact.ledger import Ledger
from robustopt.solvers.exact.race import Race
from robustopt.solvers.exact.search import Search, TreeBuilder
from robustopt.solvers.exact.trees import MARGIN, BoxTree, ModelTree, SubsetTree
from robustopt.solvers.run import Run

_TREES: dict[str, TreeBuilder] = {"subset": SubsetTree, "parameter": BoxTree, "refits": ModelTree}


def refusal(options: BnB, model: Compiled) -> str | None:
    if options.tree == "parameter" and not reach.has_parameter_tree(model):
        return parameter_refusal(model)
    return model.doubt()


def solve(options: BnB, model: Compiled, run: Run) -> Outcome:
    start = None if options.start is None else start_fit(model, options.start)
    if options.tree == "auto" and (fit := model.direct()) is not None:
        bound = model.objective(
            model.magnitude(fit.objective if fit.bound is None else fit.bound) * (1 - MARGIN)
        )
        return sorted_outcome(model, fit, bound, run)
    ledger = Ledger(model, run, start or first_incumbent(model, None, run))
    names: list[str] = reach.ranked_trees(model) if options.tree == "auto" else [options.tree]
    if "subset" in names and reach.needs_refits(model, ledger.best.subset):
        names.insert(names.index("subset") if options.tree != "auto" else 0, "refits")
    searches = {name: Search(ledger, _TREES[name]) for name in names}
    return explained(Race(model, ledger, searches, start is not None).solve(), model, run)

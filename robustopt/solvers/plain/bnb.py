"""Branch-and-bound on a model's own `subset_bound`."""

from robustopt.models.capabilities import Plain
from robustopt.models.steps import start_fit
from robustopt.solvers.base import Outcome, explained
from robustopt.solvers.exact.bnb import BnB, first_incumbent, parameter_refusal, sorted_outcome
from robustopt.solvers.exact.ledger import Ledger
from robustopt.solvers.exact.search import Search
from robustopt.solvers.exact.trees import ModelTree
from robustopt.solvers.run import Run


def refusal(options: BnB, model: Plain) -> str | None:
    if options.tree == "parameter":
        return parameter_refusal(model)
    if model.has_subset_bound or model.direct() is not None:
        return None
    return model.redefined or "a part of a subset gives no bound on this model's objective"


def solve(options: BnB, model: Plain, run: Run) -> Outcome:
    start = None if options.start is None else start_fit(model, options.start)
    if (options.tree == "auto" or not model.has_subset_bound) and (fit := model.direct()):
        return sorted_outcome(model, fit, fit.objective if fit.bound is None else fit.bound, run)
    ledger = Ledger(model, run, start or first_incumbent(model, None, run))
    outcome = Search(ledger, ModelTree).solve()
    outcome.info["tree"] = "subset"
    return explained(outcome, model, run)

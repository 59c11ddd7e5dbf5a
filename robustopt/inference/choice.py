"""The analysis that suits a model."""

from robustopt.inference.analysis import Analysis
from robustopt.inference.convex.counts import CountAnalysis, row_sizes
from robustopt.inference.convex.gaussian import GaussianAnalysis, PenalisedAnalysis
from robustopt.inference.convex.quantiles import QuantileAnalysis
from robustopt.inference.convex.unflagged import Unflagged
from robustopt.inference.diagnostics import ClusterAnalysis, DeletionAnalysis, SubclassAnalysis
from robustopt.inference.location import LocationAnalysis
from robustopt.inference.mm import MMAnalysis
from robustopt.inference.regression import RegressionAnalysis
from robustopt.inference.scatter import ScatterAnalysis
from robustopt.losses import CaseLoss, CountLoss, ResidualLoss
from robustopt.models.base import Fit, Model
from robustopt.models.capabilities import Convex, capability

_BY_FAMILY: dict[str | None, type[Analysis]] = {
    "regression": RegressionAnalysis,
    "scatter": ScatterAnalysis,
    "location": LocationAnalysis,
    "clusters": ClusterAnalysis,
    "deletion": DeletionAnalysis,
    None: Analysis,
}


def analyse(model: Model, estimate: Fit) -> Analysis:
    known = capability(model)
    if known.beyond_subsets:
        return (SubclassAnalysis if known.redefined else MMAnalysis)(model, estimate)
    inherits, convex = known.inherits_criterion(estimate), known.convex_part()
    if convex is None:
        return (_BY_FAMILY[known.family] if inherits else SubclassAnalysis)(model, estimate)
    if inherits:
        return _by_loss(convex, estimate)
    names = "`, `".join(known.overridden)
    needs = f"the criterion of its parent, and this subclass overrides `{names}`"
    return Unflagged(convex, estimate, needs)


def _declares(loss: CaseLoss, member: str) -> bool:
    """What a parent declares of its own loss says nothing of a subclass that changes `value`."""
    owners = [vars(loss), *map(vars, type(loss).__mro__)]
    return member in next(owner for owner in owners if member in owner or "value" in owner)


def _by_loss(convex: Convex, estimate: Fit) -> Analysis:
    problem = convex.problem
    loss = problem.shape.loss
    if isinstance(loss, CountLoss) and _declares(loss, "log_tails"):
        if (sizes := row_sizes(problem)) is not None:
            return CountAnalysis(convex, estimate, loss, sizes)
        needs = "counts: whole numbers in y, or weights (trials or exposures) that make y * w whole"
        return Unflagged(convex, estimate, needs)
    if isinstance(loss, ResidualLoss):
        if _declares(loss, "fitted_quantile") and (tau := loss.fitted_quantile()) is not None:
            return QuantileAnalysis(convex, estimate, tau)
        if _declares(loss, "symmetric") and loss.symmetric:
            kind = PenalisedAnalysis if problem.options.penalty else GaussianAnalysis
            return kind(convex, estimate)
    needs = (
        f"the law of a clean row, which the loss {type(loss).__name__} does not declare: give a "
        "ResidualLoss `symmetric = True` or `fitted_quantile`, or subclass losses.CountLoss"
    )
    return Unflagged(convex, estimate, needs)

"""The analysis that suits a loss."""

from typing import cast

from robustopt.criteria.any_loss.trimmed_loss import TrimmedLoss
from robustopt.criteria.fit import Fit
from robustopt.inference.analysis import Analysis
from robustopt.inference.any_loss.counts import CountAnalysis, row_sizes
from robustopt.inference.any_loss.gaussian import GaussianAnalysis, PenalisedAnalysis
from robustopt.inference.any_loss.quantiles import QuantileAnalysis
from robustopt.inference.any_loss.unflagged import Unflagged
from robustopt.losses import CaseLoss, CountLoss, ResidualLoss
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of


def of_subclass(model: Model, estimate: Fit) -> Analysis:
    names = "`, `".join(criterion_of(model).overridden)
    needs = f"the criterion of its parent, and this subclass overrides `{names}`"
    return Unflagged(model, estimate, needs)


def _declares(loss: CaseLoss, member: str) -> bool:
    """What a parent declares of its own loss says nothing of a subclass that changes `value`."""
    owners = [vars(loss), *map(vars, type(loss).__mro__)]
    return member in next(owner for owner in owners if member in owner or "value" in owner)


def by_loss(model: Model, estimate: Fit) -> Analysis:
    problem = cast(TrimmedLoss, criterion_of(model).original).problem
    loss = problem.shape.loss
    if isinstance(loss, CountLoss) and _declares(loss, "log_tails"):
        if (sizes := row_sizes(problem)) is not None:
            return CountAnalysis(model, estimate, loss, sizes)
        needs = "counts: whole numbers in y, or weights (trials or exposures) that make y * w whole"
        return Unflagged(model, estimate, needs)
    if isinstance(loss, ResidualLoss):
        if _declares(loss, "fitted_quantile") and (tau := loss.fitted_quantile()) is not None:
            return QuantileAnalysis(model, estimate, tau)
        if _declares(loss, "symmetric") and loss.symmetric:
            kind = PenalisedAnalysis if problem.options.penalty else GaussianAnalysis
            return kind(model, estimate)
    needs = (
        f"the law of a clean row, which the loss {type(loss).__name__} does not declare: give a "
        "ResidualLoss `symmetric = True` or `fitted_quantile`, or subclass losses.CountLoss"
    )
    return Unflagged(model, estimate, needs)

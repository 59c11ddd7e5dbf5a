"""The analysis that suits a model."""

from robustopt.inference.analysis import Analysis
from robustopt.inference.diagnostics import ClusterAnalysis, DeletionAnalysis, SubclassAnalysis
from robustopt.inference.location import LocationAnalysis
from robustopt.inference.regression import RegressionAnalysis
from robustopt.inference.scatter import ScatterAnalysis
from robustopt.models.base import Fit, Model
from robustopt.models.capabilities import capability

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
    kind = _BY_FAMILY[known.family] if known.inherits_criterion(estimate) else SubclassAnalysis
    return kind(model, estimate)

"""The analysis that suits a model."""

from robustopt.inference.analysis import Analysis
from robustopt.inference.diagnostics import ClusterAnalysis, DeletionAnalysis, SubclassAnalysis
from robustopt.inference.location import LocationAnalysis
from robustopt.inference.regression import RegressionAnalysis
from robustopt.inference.scatter import ScatterAnalysis
from robustopt.models.base import Fit, Model
from robustopt.models.location import Location
from robustopt.models.regression import Regression
from robustopt.models.scatter import Scatter


def analyse(model: Model, estimate: Fit) -> Analysis:
    if model._redefined():
        return SubclassAnalysis(model, estimate)
    if isinstance(model, Regression):
        return RegressionAnalysis(model, estimate)
    if isinstance(model, Scatter):
        return ScatterAnalysis(model, estimate)
    if isinstance(model, Location):
        return LocationAnalysis(model, estimate)
    if model._partitions:
        return ClusterAnalysis(model, estimate)
    return (DeletionAnalysis if hasattr(model, "_add_back") else Analysis)(model, estimate)

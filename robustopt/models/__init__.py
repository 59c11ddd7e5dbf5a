"""The public classes. Each checks its arguments, and builds a design and a criterion."""

from robustopt.algebra.linear import Hyperplane
from robustopt.criteria.adapter import HasDistances, HasRelaxation, HasSubsetBound
from robustopt.criteria.fit import Fit
from robustopt.models.base import Model

__all__ = ["Fit", "HasDistances", "HasRelaxation", "HasSubsetBound", "Hyperplane", "Model"]

"""What is minimised. A model holds data and can fit a subset of it; it knows no solver."""

from robustopt.algebra.linear import Hyperplane
from robustopt.models.base import Fit, HasDistances, HasRelaxation, HasSubsetBound, Model

__all__ = ["Fit", "HasDistances", "HasRelaxation", "HasSubsetBound", "Hyperplane", "Model"]

"""What is minimised. A model holds data and can fit a subset of it; it knows no solver."""

from robustopt.models.base import Fit, HasDistances, HasSubsetBound, Hyperplane, Model
from robustopt.models.weights import HasRelaxation

__all__ = ["Fit", "HasDistances", "HasRelaxation", "HasSubsetBound", "Hyperplane", "Model"]

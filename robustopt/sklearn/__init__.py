"""scikit-learn estimators. They need the extra: `pip install "robustopt[sklearn]"`."""

import importlib.util
from typing import TYPE_CHECKING

if importlib.util.find_spec("sklearn") is None:
    raise ModuleNotFoundError(
        'robustopt.sklearn needs scikit-learn: pip install "robustopt[sklearn]"', name="sklearn"
    )

from robustopt.sklearn._classifier import TrimmedLogisticClassifier
from robustopt.sklearn._cluster import DeterminantClustering
from robustopt.sklearn._covariance import MCDOutlierDetector, MinCovDet
from robustopt.sklearn._mm import MMRegressor
from robustopt.sklearn._regression import GENERATED, LTSRegressor, TrimmedRegressor

if TYPE_CHECKING:
    LMSRegressor = LTARegressor = LTSRegressor
globals().update(GENERATED)

__all__ = [
    "DeterminantClustering",
    "LTSRegressor",
    "MCDOutlierDetector",
    "MMRegressor",
    "MinCovDet",
    "TrimmedLogisticClassifier",
    "TrimmedRegressor",
    *GENERATED,
]

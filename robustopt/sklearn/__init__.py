"""scikit-learn estimators. They need the extra: `pip install "robustopt[sklearn]"`."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ModuleNotFoundError(
        'robustopt.sklearn needs scikit-learn: pip install "robustopt[sklearn]"', name="sklearn"
    )

from robustopt.sklearn._cluster import DeterminantClustering
from robustopt.sklearn._covariance import MCDOutlierDetector, MinCovDet
from robustopt.sklearn._regression import LMSRegressor, LTARegressor, LTSRegressor

__all__ = [
    "DeterminantClustering",
    "LMSRegressor",
    "LTARegressor",
    "LTSRegressor",
    "MCDOutlierDetector",
    "MinCovDet",
]

"""What a pipeline may hand to a regressor: sparse matrices, weights and redundant columns."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

from robustopt.data.collinear import aliased
from robustopt.errors import DegenerateWarning, warn
from robustopt.kernels.jit import Floats, Mask
from robustopt.sklearn._base import mask

#: The options of `validate_data`.
FLOATS: dict[str, Any] = {"dtype": np.float64, "accept_sparse": "csr"}


def dense(X: Any) -> Floats:
    return X.toarray() if hasattr(X, "toarray") else X


def checked_weights(given: Any, n: int) -> Floats:
    if given is None or np.isscalar(given):
        given = np.full(n, 1.0 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (n,):
        raise ValueError(
            f"sample_weight has the shape {weights.shape}: give one for each of {n} rows"
        )
    if weights.min() < 0:
        raise ValueError(f"Negative values in sample_weight, first in row {np.argmax(weights < 0)}")
    if not weights.any():
        raise ValueError("Sample weights must contain at least one non-zero number")
    return weights


def redundant(X: Floats, intercept: bool, names: Any) -> Mask:
    """Which columns are linear in earlier ones. If any is, there is a warning."""
    if found := aliased(np.ascontiguousarray(X.T), intercept):
        listed = ", ".join(str(j) if names is None else repr(str(names[j])) for j in found[:10])
        warn(
            f"{len(found)} of {X.shape[1]} columns are constant or collinear with earlier ones, "
            f"and are aliased with the coefficient 0: {listed}{', ...' * (len(found) > 10)}",
            DegenerateWarning,
        )
    return mask(np.array(found, np.int64), X.shape[1])

"""From an optimum to an answer: scales, reweighting, outlier flags, reports and plots."""

import numbers
from typing import Any

#: The share of clean Gaussian rows that reweighting, and by default `outliers`, sets aside.
LEVEL = 0.025


def frozen(array: Any) -> Any:
    array.flags.writeable = False
    return array


def check_level(level: Any) -> float:
    if not (isinstance(level, numbers.Real) and 0 < float(level) <= 0.5):
        raise ValueError(
            f"level={level!r} must be above 0 and at most 0.5: it is the share of clean rows "
            f"that may be flagged, such as {LEVEL}"
        )
    return float(level)

"""The result of a solve."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Hyperplane, Model


class Status(StrEnum):
    """What is proven, or why the solve ended without a proof."""

    #: The gap is closed for the problem as stated, over all parameter values.
    OPTIMAL = "optimal"
    #: Time ran out. `bound`, if there is one, still holds.
    TIME_LIMIT = "time_limit"
    #: Ctrl-C. `bound`, if there is one, still holds.
    INTERRUPTED = "interrupted"
    #: The backend finished without closing the gap.
    HEURISTIC = "heuristic"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """An estimate, its objective, and what is proven about it. Rows count from 0."""

    model: Model
    status: Status
    objective: float
    bound: float | None
    gap: float | None
    subset: Ints
    labels: Ints | None
    coef: Floats | None
    intercept: float | None
    location: Floats | None
    scatter: Floats | None
    params: Any
    exact_fit: Hyperplane | None
    backend: str
    seconds: float
    info: dict[str, Any]

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        parts = [repr(self.model), f"status={self.status.value!r}"]
        for name in ("objective", "bound", "gap", "intercept"):
            if (value := getattr(self, name)) is not None:
                parts.append(f"{name}={value:.{2 if name == 'gap' else 8}g}")
        for name in ("coef", "location"):
            if (value := getattr(self, name)) is not None:
                text = np.array2string(value, 10**6, 6, separator=", ", threshold=12)
                parts.append(f"{name}={text}")
        if self.exact_fit is not None:
            parts.append(f"exact_fit={self.exact_fit!r}")
        parts += [f"backend={self.backend!r}", f"seconds={self.seconds:.3g}"]
        return f"Solution({', '.join(parts)})"

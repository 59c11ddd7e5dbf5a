"""Penalties on the slopes, in the data's units. Two of them add up: `Ridge(1) + Lasso(2)`."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

__all__ = ["Lasso", "Ridge"]


@dataclass(frozen=True)
class Penalty:
    """ridge * sum(coef^2) + lasso * sum(|coef|)."""

    ridge: float = 0.0
    lasso: float = 0.0

    def __add__(self, other: Any) -> "Penalty":
        if not isinstance(other, Penalty):
            return NotImplemented
        return Penalty(self.ridge + other.ridge, self.lasso + other.lasso)

    def __bool__(self) -> bool:
        return bool(self.ridge or self.lasso)

    def value(self, coef: Any) -> float:
        """The penalty on these slopes."""
        sizes = np.abs(coef)
        return float(np.sum(sizes * (self.ridge * sizes + self.lasso)))

    def __repr__(self) -> str:
        parts = {"Ridge": self.ridge, "Lasso": self.lasso}
        return " + ".join(f"{name}({a:g})" for name, a in parts.items() if a) or "Ridge(0)"


def _strength(alpha: Any) -> float:
    number = isinstance(alpha, numbers.Real) and not isinstance(alpha, bool)
    if not (number and 0 <= alpha < math.inf):
        raise ValueError(f"alpha={alpha!r} must be a finite number, at least 0")
    return float(alpha)


class Ridge(Penalty):
    """alpha times the sum of the squared slopes."""

    def __init__(self, alpha: float) -> None:
        super().__init__(ridge=_strength(alpha))

    @property
    def alpha(self) -> float:
        return self.ridge


class Lasso(Penalty):
    """alpha times the sum of the absolute slopes."""

    def __init__(self, alpha: float) -> None:
        super().__init__(lasso=_strength(alpha))

    @property
    def alpha(self) -> float:
        return self.lasso

"""The model interface: one required method, and capabilities that backends ask for."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

import numpy as np

from robustopt.algebra.linear import Hyperplane
from robustopt.criteria.fit import Fit, relative_gap
from robustopt.kernels.jit import Ints

__all__ = ["Fit", "Hyperplane", "Model"]


class Model(ABC):
    """Choose the h of n rows whose fit is best.

    A subclass sets `n`, `p` and `h` and defines `fit`. That is enough for `enumerate`; each
    further capability opens more backends. An attribute can be set once and never changed.
    """

    sense: ClassVar[Literal["min", "max"]] = "min"

    n: int
    p: int
    h: int
    #: The names of the columns of X, and the row labels of a DataFrame; None for plain arrays.
    columns: tuple[Any, ...] | None = None
    index: Any = None
    #: The labels of the rows that `from_formula` has left out for their missing values.
    dropped: tuple[Any, ...] = ()

    @abstractmethod
    def fit(self, rows: Ints) -> Fit:
        """The best estimate for exactly these rows, however many they are."""

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        """Recompute the objective of a backend's answer from the data.

        A model may trade the subset for a better one at the same estimate, unless `keep_subset`.
        """
        return self.fit(fit.subset)

    def gap(self, objective: float, bound: float) -> float:
        """How far the objective is from a bound, as a share of the objective."""
        return relative_gap(objective, bound, 1 if self.sense == "min" else -1)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise AttributeError(f"a model is immutable: build a new one to change {name!r}")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a model is immutable: {name!r} cannot be deleted")

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(state)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, p={self.p}, h={self.h})"

"""The model interface: one required method, and capabilities that backends ask for."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Protocol, runtime_checkable

import numpy as np

from robustopt.algebra.linear import Hyperplane
from robustopt.data.design import Table
from robustopt.data.encoding import Encoding
from robustopt.kernels.jit import Floats, Ints
from robustopt.models import _lineage

#: An iterative refit whose bound is this near, as a share of its objective, has converged.
_CONVERGED = 1e-7

Family = Literal["regression", "scatter", "location", "clusters", "deletion"]


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, the rows it covers, and the model's criterion of those rows at it.

    `bound` is for an iterative refit: it proves that no estimate does better on these rows.
    None means that `objective` is exact. `params` holds any estimate without a field of its own.
    """

    objective: float
    subset: Ints
    coef: Floats | None = None
    intercept: float | None = None
    location: Floats | None = None
    scatter: Floats | None = None
    labels: Ints | None = None
    params: Any = None
    exact_fit: Hyperplane | None = None
    bound: float | None = None
    _state: Any = field(default=None, repr=False)
    #: The model whose `fit` computed this very object. Copies do not inherit it.
    _source: Any = field(default=None, repr=False, init=False)
    #: The objective and the bound as a built-in model handed them to a subclass's `fit`.
    _inherited: tuple[float, float] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self._inherited is None:
            return
        objective, bound = self._inherited
        if self.objective != objective and self.bound is bound:
            # The bound is on another criterion. It only tells whether the refit had converged.
            converged = objective - bound <= _CONVERGED * abs(objective)
            object.__setattr__(self, "bound", None if converged else -math.inf)


def _without_claims(method: Callable[..., Fit]) -> Callable[..., Fit]:
    """A built-in refit that lends no proof to a subclass with another criterion."""

    @functools.wraps(method)
    def refit(self: "Model", *args: Any, **kwargs: Any) -> Fit:
        fit, names = method(self, *args, **kwargs), _lineage.overridden(self)
        if not names:
            return fit
        # A private hook changes the objective inside the refit, and leaves its bound behind.
        if fit.bound is None or self.sense != "min" or names[-1].startswith("_"):
            return replace(fit, exact_fit=None, bound=None)
        return replace(fit, exact_fit=None, _inherited=(fit.objective, fit.bound))

    return refit


class Model(ABC):
    """Choose the h of n rows whose fit is best.

    A subclass sets `n`, `p` and `h` and defines `fit`. That is enough for `enumerate`; each
    further capability opens more backends. An attribute can be set once and never changed.
    """

    sense: ClassVar[Literal["min", "max"]] = "min"
    #: What a built-in model estimates. With "clusters" it has `labels` as well as a subset.
    _family: ClassVar[Family | None] = None
    #: Whether the optimum is the best `fit` of h rows. If not, no search of subsets proves it.
    _by_subsets: ClassVar[bool] = True
    #: The class attributes that a built-in model's own `__init__` sets on the instance.
    _arguments: ClassVar[frozenset[str]] = frozenset()

    n: int
    p: int
    h: int
    #: The names of the columns of X, and the row labels of a DataFrame; None for plain arrays.
    columns: tuple[Any, ...] | None = None
    index: Any = None
    #: The labels of the rows that `from_formula` has left out for their missing values.
    dropped: tuple[Any, ...] = ()
    _encoding: Encoding | None = None

    @abstractmethod
    def fit(self, rows: Ints) -> Fit:
        """The best estimate for exactly these rows, however many they are."""

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        """Recompute the objective of a backend's answer from the data.

        A model may trade the subset for a better one at the same estimate, unless `keep_subset`.
        """
        return fit if fit._source is self else self.fit(fit.subset)

    def gap(self, objective: float, bound: float) -> float:
        """How far the objective is from a bound, as a share of the objective."""
        if objective == bound:
            return 0.0
        if objective == 0 or math.isinf(objective):
            return math.copysign(math.inf, self._sign * (objective - bound))
        return self._sign * (objective - bound) / abs(objective)

    @property
    def _sign(self) -> int:
        """The factor that turns the objective into one to minimise."""
        return 1 if self.sense == "min" else -1

    def _direct(self) -> Fit | None:
        """The global optimum, where sorting finds it."""
        return None

    @property
    def _forced(self) -> Ints:
        return np.zeros(0, np.int64)

    def _relaxation(self) -> tuple[Any, float] | None:
        return None

    def _confirmed(self, fit: Fit, keep_subset: bool) -> Fit:
        """A fit at the lowest objective, if `exact_fits.py` accepts it, or else with its true one."""
        return fit

    def _rounding_advice(self) -> str | None:
        """Why a search that has finished may leave a gap, and how to close it."""
        return None

    def _degeneracy(self, fit: Fit) -> str | None:
        """Why an answer, though right, may not be what the user is after."""
        return None

    def _take_names(self, table: Table) -> None:
        self.columns, self.index, self._encoding = table.columns, table.labels, table.encoding
        if table.dropped:
            self.dropped = table.dropped

    def _redefined(self) -> str | None:
        """A reason for a refusal, if the criterion is no longer that of the built-in parent."""
        if not (names := _lineage.overridden(self)):
            return None
        parent: Any = _lineage.built_in_parent(type(self))
        tree = "" if self._family == "clusters" else ", or define its own `subset_bound` for 'bnb'"
        others = f"'enumerate', 'cstep' or 'fsa'{tree}" if self._by_subsets else "'cstep'"
        return (
            f"this subclass or instance of {parent.__name__} overrides `{'`, `'.join(names)}`, so "
            f"what is known of {parent.__name__}'s criterion does not hold for it. Solve it with "
            f"{others}"
        )

    def _stale(self, name: str) -> bool:
        """Whether the member is the built-in parent's, and written for another criterion."""
        names = _lineage.overridden(self)
        parent = _lineage.built_in_parent(type(self))
        return bool(names) and name not in names and hasattr(parent, name)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if _lineage.is_built_in(cls):
            for name in vars(cls).keys() & {"fit", "fit_labels"}:
                setattr(cls, name, _without_claims(vars(cls)[name]))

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


@runtime_checkable
class HasDistances(Protocol):
    """Refitting the h rows of least distance never worsens the objective. Opens `cstep`."""

    @property
    def start_size(self) -> int:
        """The fewest rows that determine a fit."""
        ...

    def distances(self, fit: Fit) -> Floats:
        """Each of the n rows' loss at the estimate."""
        ...


@runtime_checkable
class HasSubsetBound(Protocol):
    """A part of a subset already bounds its objective. Opens `bnb`."""

    def subset_bound(self, rows: Ints) -> float:
        """A proven bound on the objective of every h-subset that contains `rows`."""
        ...


@runtime_checkable
class HasRelaxation(Protocol):
    """The objective extends smoothly to weights in [0, 1] that sum to h. Opens `relax`."""

    @property
    def gravitational(self) -> bool:
        """Whether a straight path that starts by improving the objective never turns worse."""
        ...

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The value and its gradient. At weights of 0 and 1 it is the subset's objective."""
        ...

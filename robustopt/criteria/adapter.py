"""A criterion made of a model's own methods: a user's, or a subclass's with another objective."""

import math
from typing import Any, ClassVar, Protocol, runtime_checkable

from robustopt.criteria.base import Certified, Criterion
from robustopt.criteria.fit import Fit
from robustopt.data.encoding import Encoding
from robustopt.kernels.jit import Floats, Ints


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


class Adapter(Criterion):
    """It takes no bound, exact fit or kernel from `parent`, the criterion of a built-in base class.

    `base` is that class, and `overridden` names its members that the model replaces.
    """

    #: How a subclass with another objective can be solved.
    remedy: ClassVar[str] = (
        "'enumerate', 'cstep' or 'fsa', or define its own `subset_bound` for 'bnb'"
    )

    def __init__(
        self,
        model: Any,
        base: Any = None,
        parent: Criterion | None = None,
        overridden: tuple[str, ...] = (),
    ) -> None:
        self.model, self.parent, self.overridden = model, parent, overridden
        self.n, self.p, self.h = model.n, model.p, model.h
        self.sign = 1 if model.sense == "min" else -1
        if parent is not None:
            self.design, self.forced = parent.design, parent.forced

        def stale(name: str) -> bool:  # the base's member was written for its own objective
            return bool(overridden) and name not in overridden and hasattr(base, name)

        self.has_distances = isinstance(model, HasDistances)
        self.has_subset_bound = isinstance(model, HasSubsetBound) and not stale("subset_bound")
        self.has_relaxation = isinstance(model, HasRelaxation) and not stale("relaxed")
        if self.has_distances:
            self.start_size = model.start_size
        self.gravitational = self.has_relaxation and bool(model.gravitational)
        if overridden:
            self.redefined = (
                f"this subclass or instance of {base.__name__} overrides {self._listed}, so what "
                f"is known of {base.__name__}'s criterion does not hold for it. Solve it with "
                f"{self.remedy}"
            )

    @property
    def _listed(self) -> str:
        return f"`{'`, `'.join(self.overridden)}`"

    @property
    def original(self) -> Criterion:
        return self.parent.original if self.parent else self

    def fit(self, rows: Ints) -> Fit:
        return self.model.fit(rows)

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        return self.model.evaluate(fit, keep_subset=keep_subset)

    def gap(self, objective: float, bound: float) -> float:
        return self.model.gap(objective, bound)

    def distances(self, fit: Fit) -> Floats:
        return self.model.distances(fit)

    def subset_bound(self, rows: Ints) -> float:
        return self.model.subset_bound(rows)

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        return self.model.relaxed(weights)

    def analysis_of(self, fit: Fit) -> str:
        if self.redefined and not self._agrees_with_parent(fit):
            return self.original.subclass_analysis
        return self.original.analysis

    def _agrees_with_parent(self, fit: Fit) -> bool:
        """Whether the parent gives these rows the same objective, and no more of an estimate."""
        parent = self.parent
        if parent is None or self.overridden[-1].startswith("_") or self.sign != parent.sign:
            return False
        own, parts = parent.refitted(fit), ("coef", "location", "scatter")
        whole = all(getattr(fit, name) is not None or getattr(own, name) is None for name in parts)
        return whole and math.isclose(own.objective, fit.objective, rel_tol=1e-9)

    def certified(self) -> Certified | str:
        if self.overridden:
            return f"it overrides {self._listed}, so its criterion is its own"
        return super().certified()

    def encoding(self, width: int) -> Encoding:
        if self.parent is None:
            return Encoding.numeric(self.model.columns, width)
        return self.parent.encoding(width)

    @property
    def dropped(self) -> tuple[Any, ...]:
        return () if self.parent is None else self.parent.dropped

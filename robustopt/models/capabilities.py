"""All that the other packages may know of a model, as a few typed capabilities.

    Plain          any model: its own methods, and which of them a backend may rely on
    Compiled       kernels over frames of the data
    Linear         also a criterion of residuals that are linear in the estimate
    Convex         also a regression with any convex loss, and options
    Scale          also the S-estimator, which is no choice of rows
    Partitioned    a clustering

`capability(model)` gives the most specific one. The hooks behind them are private to `models/`, so
that they take no name from a user's subclass.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from robustopt.algebra import linear, rank
from robustopt.algebra.order import smallest
from robustopt.data.encoding import Encoding
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.relaxed.state import Target
from robustopt.models import _lineage
from robustopt.models._compiled import CompiledModel
from robustopt.models.base import Family, Fit, HasDistances, HasRelaxation, HasSubsetBound, Model
from robustopt.models.frames import Frame, Kernels

if TYPE_CHECKING:
    from robustopt.models.trimmed.charts import Problem
    from robustopt.models.trimmed.criterion import ConvexCriterion

_NO_SUBSETS = "it searches subsets, and S is not a choice of rows"


class Plain:
    """A model through its own methods. Its *magnitude* is its objective, signed to be minimised."""

    #: The package of `solvers` that has the backends' methods for this capability.
    route: ClassVar[str] = "plain"
    #: No magnitude is lower.
    floor: ClassVar[float] = -math.inf

    def __init__(self, source: Model) -> None:
        self.source, self.n, self.p, self.h = source, source.n, source.p, source.h
        self._own: Any = source
        self.sign = source._sign
        self.family: Family | None = source._family
        #: Why no search of subsets applies, if none does.
        self.beyond_subsets = None if source._by_subsets else _NO_SUBSETS
        #: The members of a built-in parent's criterion that a subclass has replaced.
        self.overridden = _lineage.overridden(source)
        #: Why the parent's proofs then do not hold.
        self.redefined = source._redefined() if self.overridden else None

    def __repr__(self) -> str:
        return repr(self.source)

    def fit(self, rows: Ints) -> Fit:
        return self.source.fit(rows)

    def refitted(self, answer: Any) -> Fit:
        """The model's own fit for a solution."""
        return self.fit(answer.subset)

    def gap(self, objective: float, bound: float) -> float:
        return self.source.gap(objective, bound)

    def magnitude(self, objective: float) -> float:
        return self.sign * objective

    def objective(self, magnitude: float) -> float:
        return self.sign * magnitude

    def lowest(self, fit: Fit) -> bool:
        """Whether no objective can be under this fit's, so that a search may stop."""
        return self.magnitude(fit.objective) == self.floor

    def confirmed(self, fit: Fit, *, keep_subset: bool) -> Fit:
        """A `lowest` fit if it is so by the strict rule, and otherwise with its true objective."""
        return fit if self.redefined else self.source._confirmed(fit, keep_subset)

    def ceiling(self) -> tuple[float, str]:
        """The objective over which a search may take a finite loss for infinite, and why."""
        return math.inf, ""

    def direct(self) -> Fit | None:
        """The global optimum, where sorting finds it."""
        return self.source._direct()

    def rounding_advice(self) -> str | None:
        """Why a search that has finished may leave a gap, and how to close it."""
        return None if self.redefined else self.source._rounding_advice()

    def degeneracy(self, fit: Fit) -> str | None:
        """Why an answer, though right, may not be what the user is after."""
        return None if self.redefined else self.source._degeneracy(fit)

    def encoding(self, width: int) -> Encoding:
        """How new rows become the `width` columns that the estimate applies to."""
        own, names = self.source._encoding, self.source.columns
        if isinstance(own, Encoding) and own.width == width:
            return own
        return Encoding.numeric(names if names and len(names) == width else None, width)

    @property
    def dropped(self) -> tuple[Any, ...]:
        """The labels of the rows that a formula has left out."""
        return self.source.dropped if isinstance(self.source._encoding, Encoding) else ()

    @property
    def data(self) -> Floats:
        """A built-in model's data, one variable to a row, any response last."""
        return self._own._data

    @property
    def forced(self) -> Ints:
        """The rows that every subset must hold."""
        return self.source._forced

    @property
    def has_distances(self) -> bool:
        return isinstance(self.source, HasDistances)

    @property
    def start_size(self) -> int:
        return self._own.start_size

    def distances(self, fit: Fit) -> Floats:
        return self._own.distances(fit)

    @property
    def has_subset_bound(self) -> bool:
        return isinstance(self.source, HasSubsetBound) and not self.source._stale("subset_bound")

    def subset_bound(self, rows: Ints) -> float:
        return self._own.subset_bound(rows)

    def part_magnitude(self, rows: Ints) -> float:
        """A bound on the magnitude of every subset that holds these rows."""
        return self.sign * self.subset_bound(rows)

    @property
    def has_relaxation(self) -> bool:
        return isinstance(self.source, HasRelaxation) and not self.source._stale("relaxed")

    @property
    def gravitational(self) -> bool:
        return bool(self._own.gravitational)

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        return self._own.relaxed(weights)

    def compiled_target(self) -> tuple[Target, float] | None:
        """A kernel for `relaxed`, and the factor that takes its value to the objective."""
        return self.source._relaxation()

    @property
    def add_back(self) -> Callable[[Ints, Ints], Floats] | None:
        """For a deletion diagnostic: how much each deleted row changes the fit of the kept ones."""
        return None if self.redefined else getattr(self.source, "_add_back", None)

    def convex_part(self) -> "Convex | None":
        """A regression's loss and options, which a subclass has even if it overrides a member."""
        source = self.source
        if not isinstance(source, CompiledModel) or self.family != "regression":
            return None
        return None if source._core._linear or self.beyond_subsets else Convex(source)

    def inherits_criterion(self, fit: Fit) -> bool:
        """Whether the built-in parent, if there is one, gives these rows the same objective."""
        if not self.redefined:
            return True
        parent: Any = _lineage.built_in_parent(type(self.source))
        if self.overridden[-1].startswith("_") or self.source.sense != parent.sense:
            return False
        labels = fit.labels
        own = (
            parent.fit(self.source, fit.subset)
            if labels is None
            else parent.fit_labels(self.source, labels)
        )
        estimate = ("coef", "location", "scatter")
        whole = all(
            getattr(fit, name) is not None or getattr(own, name) is None for name in estimate
        )
        return whole and math.isclose(own.objective, fit.objective, rel_tol=1e-9)


class Compiled(Plain):
    """A model with kernels. Its magnitude is what they compute: it is 0 only for an exact fit."""

    route = "compiled"
    floor = 0.0

    def __init__(self, source: CompiledModel) -> None:
        super().__init__(source)
        self._core = source._core
        self.kernels: Kernels = self._core._kernels
        #: Its name in a certificate, or None.
        self.criterion = self._core._certified_as
        #: The dimension of the parameter tree, or infinity if there is none.
        self.box_dimension = self._core._box_dimension()

    def rounding_advice(self) -> str | None:
        return self._core._rounding_advice()

    @property
    def has_distances(self) -> bool:
        return True

    def magnitude(self, objective: float) -> float:
        return self._core._magnitude(objective)

    def objective(self, magnitude: float) -> float:
        return self._core._objective(magnitude)

    def confirmed(self, fit: Fit, *, keep_subset: bool) -> Fit:
        return self._core._confirmed(fit, keep_subset)

    def ceiling(self) -> tuple[float, str]:
        return self._core._ceiling()

    def direct(self) -> Fit | None:
        return self._core._direct()

    def part_weight(self, count: int) -> int:
        """Times the magnitude of so many rows, this gives what `kernels.parts` combines."""
        return count if self.kernels.parts == "mean" else 1

    def part_magnitude(self, rows: Ints) -> float:
        if self.kernels.parts is None or len(rows) <= self.p:
            return 0.0
        fit = self.fit(rows)
        own = self.magnitude(fit.objective if fit.bound is None else fit.bound)
        return own * self.part_weight(len(rows)) / self.part_weight(self.h) * (1 - 1e-9)

    def frame(self, anchor: Ints, scope: Ints | None = None, tame: bool = False) -> Frame:
        """The rows `scope` (all by default), standardised on those at positions `anchor` in it.

        Kernels that factor a subset lose its ordinary rows in the rounding of a gross one. For
        their bounds, `tame` gives a relaxation in which no row is gross: see `Frame.tamed`.
        """
        return self._core._frame(anchor, scope, tame)

    def box_frame(self, anchor: Ints, scope: Ints | None) -> Frame:
        """A frame for the parameter tree, whose axes suit any factors."""
        return self._core._box_frame(anchor, scope)

    def seed_subsets(self) -> list[Ints]:
        """Deterministic starts. The first is the most central."""
        return self._core._seed_subsets()

    def obvious(self) -> Fit | None:
        """An exact fit that shows without a search."""
        return self._core._obvious()

    def adjusted(self, frame: Frame, theta: Floats) -> Floats | None:
        """A kernel's parameter with its best intercept, where sorting finds that."""
        return self._core._adjusted(frame, theta)

    def doubt(self, *, thorough: bool = True) -> str | None:
        """Why no kernel's bound can be trusted on this data. The thorough check costs more."""
        return (
            self._core._hidden_cluster() if thorough else CompiledModel._hidden_cluster(self._core)
        )


class Linear(Compiled):
    """LTAD, LTA, LMS or LTS: the sum of |r| or of r^2, or the largest r^2."""

    def __init__(self, source: CompiledModel) -> None:
        super().__init__(source)
        core: Any = self._core
        self.power: int = core._power
        self.largest: bool = core._largest
        self.squares = self.power == 2 and not self.largest
        #: A location has a residual for each column, and a regression has one.
        self.is_location = self.family == "location"
        self.intercept: bool = not self.is_location and core.intercept
        self.X: Floats = source.X

    def typical(self, objective: float, rows: int) -> float:
        """The residual that, on each of so many rows, gives this objective."""
        return float((objective if self.largest else objective / rows) ** (1 / self.power))

    def estimate(self, fit: Fit) -> Floats:
        """The location, or the slopes followed by any intercept."""
        if self.is_location:
            return np.asarray(fit.location, float)
        return np.append(np.asarray(fit.coef, float), [fit.intercept or 0.0] * self.intercept)

    def fit_at(self, rows: Ints, estimate: Floats) -> Fit:
        """These rows' objective at an estimate."""
        if self.is_location:
            fit = Fit(math.nan, rows, location=estimate)
        else:
            intercept = float(estimate[-1]) if self.intercept else 0.0
            fit = Fit(math.nan, rows, estimate[: self.p - self.intercept], intercept)
        return self._core.evaluate(fit, keep_subset=True)

    def exact_at(self, fit: Fit) -> Fit | None:
        """The fit as an exact one, if its rows lie on it up to rounding."""
        return self._core._exact_at(fit)


class Convex(Compiled):
    """A regression whose loss or options the closed-form kernels do not cover."""

    def __init__(self, source: CompiledModel) -> None:
        super().__init__(source)
        self._criterion = cast("ConvexCriterion", self._core)
        self.problem: Problem = self._criterion.problem

    def fit_rows(self, rows: Ints) -> Fit:
        """The criterion's fit of any rows, forced or not. If they are separated, its bound is 0."""
        return self._criterion.fit_rows(rows)


class Scale(Compiled):
    """The S-estimator. Its objective is the *width* over c: see `kernels/s_estimator/bisquare.py`."""

    route = "scale"

    def __init__(self, source: CompiledModel) -> None:
        super().__init__(source)
        own = self._own
        self.breakdown: float = own.breakdown
        self.c: float = own._c
        #: What the rows' rhos sum to.
        self.total: float = own._total_rho

    def descended(self, frame: Frame, theta: Floats, near: Ints) -> Fit:
        """The local optimum under a fit in a frame. The rows `near` lie close to that fit."""
        return self._own._descended_from(frame, theta, near)

    def descended_from(self, coefficients: Floats) -> Fit:
        """The same for coefficients, any intercept first."""
        first = int(self._own.intercept)
        return self._own._descended(
            linear.Plane(coefficients[first:], float(coefficients[0]) * first)
        )

    def refitted(self, answer: Any) -> Fit:
        estimate = answer.subset, answer.coef, answer.intercept
        return self.source.evaluate(Fit(math.nan, *estimate, exact_fit=answer.exact_fit))

    def is_singular(self, rows: Ints) -> bool:
        """Whether these rows truly leave some coefficient free."""
        x = self.data[:-1]
        return rank.has_rank(x.take(rows, axis=1), self.p - 1, x, self._own.intercept)

    def within(self, scope: Ints) -> Fit:
        """Some h of these rows that are near to one plane, as an anchor for a frame."""
        data, rows = self.data.take(scope, axis=1), np.arange(len(scope))
        for _ in range(4):
            plane, _ = linear.least_squares(data.take(rows, axis=1), self._own.intercept)
            rows = smallest(np.abs(plane.residuals(data)), self.h)
        return Fit(math.nan, scope[rows])


class Partitioned(Plain):
    """A model that assigns h rows to g clusters of at least h_min."""

    route = "partition"

    def __init__(self, source: Model) -> None:
        super().__init__(source)
        self.g: int = self._own.g
        self.h_min: int = self._own.h_min
        #: Whether the clusters share one scatter matrix.
        self.pooled: bool = self._own._pooled
        #: exp(objective / degree) has the unit of a variance.
        self.degree: int = self._own._degree

    def fit_labels(self, labels: Ints) -> Fit:
        return self._own.fit_labels(labels)

    def frame(self) -> Frame:
        """(1, x), whitened on the central rows. Its `unit` is that of exp(objective / degree)."""
        return self._own._frame()


def capability(model: Model) -> Plain:
    """The most that can be relied on in a model."""
    if model._family == "clusters":
        return Partitioned(model)
    if not isinstance(model, CompiledModel) or _lineage.overridden(model):
        return Plain(model)
    if not model._by_subsets:
        return Scale(model)
    if model._core._linear:
        return Linear(model)
    return Convex(model) if model._core._family == "regression" else Compiled(model)

"""All that solvers, inference and certificates may know of what is minimised.

A criterion names the code that suits it in those packages as plain text, which `_parts.load` turns
into that code. So it imports none of them, and they list no criteria.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np

from robustopt.algebra.levels import Levels
from robustopt.criteria.fit import Fit, relative_gap
from robustopt.data.design import Design
from robustopt.data.encoding import Encoding
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.relaxed.state import Target

if TYPE_CHECKING:
    from robustopt.criteria.adapter import Adapter
    from robustopt.criteria.compiled import Compiled

#: What a bound has covered: every choice of rows, or every value of the estimate.
BoundSource = Literal["subsets", "estimates"]


class Certified(NamedTuple):
    """How a criterion is stated in a certificate: see docs/certificate-format.md."""

    name: str
    #: The lines that follow its size. None is written as "none".
    fields: Mapping[str, Any] = {}
    #: The class in `certificates` that writes its tree, and whether that may branch on rows alone.
    attempt: str = "attempt:Attempt"
    by_rows: bool = True
    #: Whether the objective is itself a typical residual, and not a sum over rows.
    is_spread: bool = False
    #: What its exact objective costs: so long for each row, and so many Gram determinants.
    row_microseconds: float = 2.0
    minors: int = 0


class SquaresForm(NamedTuple):
    """A trimmed sum of squares: of the last variable of z on the others, and on any levels."""

    z: Floats
    levels: Levels | None
    weights: Floats


class Shortcut(ABC):
    """A `twin` that has a criterion's objective, and that some backends solve more quickly."""

    twin: "Criterion"
    backends: ClassVar[frozenset[str]]
    #: Whether the twin's analysis serves too.
    analyses: ClassVar[bool] = False
    #: What a solution's `info` says of it.
    info: Mapping[str, Any] = {}

    def rows(self, rows: Ints) -> Ints:
        """A subset as the twin has it."""
        return rows

    def own_rows(self, rows: Ints) -> Ints:
        """A subset of the twin as the criterion has it."""
        return rows

    @abstractmethod
    def lifted(self, criterion: "Criterion", fit: Fit) -> Fit:
        """A fit of the twin as one of the criterion."""


class Criterion(ABC):
    """An objective on a design, and the best estimate for any rows.

    Its *magnitude* is the objective in the form that is minimised.
    """

    #: For each backend with several methods, the module in its package that solves this criterion.
    methods: ClassVar[Mapping[str, str]] = {
        "bnb": "refit_tree",
        "enumerate": "refit_listing",
        "cstep": "refit_steps",
        "fsa": "refit_swaps",
    }
    #: The backends of one method that were written for this criterion.
    suits: ClassVar[frozenset[str]] = frozenset()
    #: Whether a fit costs the square of the columns, or None if its cost is not known.
    multiplies_columns: ClassVar[bool | None] = None
    #: What in `inference` analyses a solution, and one of a subclass with another objective.
    analysis: ClassVar[str] = "analysis:Analysis"
    subclass_analysis: ClassVar[str] = "diagnostics:SubclassAnalysis"
    #: Its key in the tables of small-sample corrections.
    correction: ClassVar[str | None] = None
    #: What stands in for it in a subclass with another objective, if not `Adapter`.
    adapter: ClassVar["type[Adapter] | None"] = None
    #: No magnitude is lower.
    floor: ClassVar[float] = -math.inf
    #: The only kind of bound that holds for it.
    bound_source: ClassVar[BoundSource] = "subsets"
    #: Why a search for one subset of the rows does not solve it.
    not_a_subset: ClassVar[str | None] = None
    #: Why a backend that is not among its `methods` does not take it, and why no formulation does.
    without_method: ClassVar[str | None] = None
    has_no_program: ClassVar[str | None] = None

    n: int
    #: The number of coefficients, or of columns for a criterion without a response.
    p: int
    h: int
    design: Design
    #: The factor that turns the objective into one to minimise.
    sign = 1
    #: The rows that every subset must hold.
    forced: Ints = np.zeros(0, np.int64)
    #: The fewest rows that determine a fit, for a criterion that `has_distances`.
    start_size: int
    #: Whether it is a loss of the residuals of a response.
    has_residuals = False
    has_distances = has_subset_bound = has_relaxation = gravitational = False
    #: How many candidates `enumerate` gets through in a second, for the choice of `auto`.
    listing_rate = 500
    #: For a deletion diagnostic: how much each deleted row changes the fit of the kept ones.
    add_back: Callable[[Ints, Ints], Floats] | None = None
    #: The members of a built-in model that a subclass has replaced, and why no proof then holds.
    overridden: tuple[str, ...] = ()
    redefined: str | None = None
    shortcut: Shortcut | None = None

    def __init__(self, design: Design, p: int, h: int) -> None:
        self.design, self.n, self.p, self.h = design, design.n, p, h

    @property
    def data(self) -> Floats:
        """One variable to a row, any response last."""
        return self.design.values

    @property
    def compiled(self) -> "Compiled | None":
        """Itself, if it has kernels."""
        return None

    @property
    def original(self) -> "Criterion":
        """The built-in criterion from which a subclass departs, or else itself."""
        return self

    @property
    def general(self) -> "Criterion":
        """The same objective in the form that programs and `relax` work with."""
        return self

    @abstractmethod
    def fit(self, rows: Ints) -> Fit:
        """The best estimate for exactly these rows, however many they are."""

    def refitted(self, answer: Any) -> Fit:
        """Its own fit for a solution."""
        return self.fit(answer.subset)

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        """A backend's answer, with its objective computed from the data."""
        return fit if fit._source is self else self.refitted(fit)

    def allows(self, fit: Fit) -> bool:
        """Whether an estimate is within the model's bounds."""
        return True

    def candidates(self) -> Iterator[Fit]:
        """For brute force: fits among which the optimum is."""
        subsets = itertools.combinations(range(self.n), self.h)
        return (self.fit(np.array(rows)) for rows in subsets)

    def gap(self, objective: float, bound: float) -> float:
        return relative_gap(objective, bound, self.sign)

    def magnitude(self, objective: float) -> float:
        return self.sign * objective

    def objective(self, magnitude: float) -> float:
        return self.sign * magnitude

    def lowest(self, fit: Fit) -> bool:
        """Whether no objective can be under this fit's, so that a search may stop."""
        return self.magnitude(fit.objective) == self.floor

    def confirmed(self, fit: Fit, *, keep_subset: bool) -> Fit:
        """A `lowest` fit if `algebra.exact_fits` accepts it, or else with its true objective."""
        return fit

    def ceiling(self) -> tuple[float, str]:
        """The objective over which a search may take a finite loss for infinite, and why."""
        return math.inf, ""

    def as_squares(self) -> SquaresForm | None:
        """Itself as least squares on the kept rows, if it is that."""
        return None

    def direct(self) -> Fit | None:
        """The global optimum, where sorting finds it."""
        return None

    def local_optima(self) -> Iterator[Ints] | None:
        """Where sorting finds them, best first: subsets to which all others descend by swaps."""
        return None

    def rounding_advice(self) -> str | None:
        """Why a search that has finished may leave a gap, and how to close it."""
        return None

    def degeneracy(self, fit: Fit) -> str | None:
        """Why an answer, though right, may not be what the user is after."""
        return None

    def distances(self, fit: Fit) -> Floats:
        """Each row's loss at the estimate, if it `has_distances`."""
        raise NotImplementedError

    def subset_bound(self, rows: Ints) -> float:
        """A bound on the objective of every subset that holds these rows, if it has one."""
        raise NotImplementedError

    def part_magnitude(self, rows: Ints) -> float:
        """The same as a magnitude."""
        return self.sign * self.subset_bound(rows)

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The objective under case weights and its gradient, if it `has_relaxation`."""
        raise NotImplementedError

    def compiled_target(self) -> tuple[Target, float] | None:
        """A kernel for `relaxed`, and the factor that takes its value to the objective."""
        return None

    def analysis_of(self, fit: Fit) -> str:
        return self.analysis

    def certified(self) -> Certified | str:
        """Its statement in a certificate, or why it has none."""
        return (
            "certificates are for LTS and the other built-in regressions, MCD, MVE, LTAD and LTED"
        )

    def encoding(self, width: int) -> Encoding:
        """How new rows become the `width` columns that the estimate applies to."""
        own = self.design.encoding
        if own is not None and own.width == width:
            return own
        return Encoding.numeric(self.design.columns, width)

    @property
    def dropped(self) -> tuple[Any, ...]:
        """The labels of the rows that a formula has left out."""
        return self.design.dropped

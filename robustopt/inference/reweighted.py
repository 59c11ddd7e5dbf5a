"""The fit without the outliers, and the tests and intervals that go with it."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import special

from robustopt.algebra.levels import Levels
from robustopt.data.columns import split
from robustopt.data.design import Cases, Design, new_cases
from robustopt.data.encoding import Encoding
from robustopt.data.rows import check_labels
from robustopt.errors import DataError, DegenerateWarning, UnsupportedError, warn
from robustopt.inference import frozen
from robustopt.inference.covariance import Evidence, Precision
from robustopt.inference.groups import groups_of
from robustopt.kernels.jit import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

_KINDS = ("classical", "sandwich", "lmrob")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reweighted:
    """The classical fit to `subset`, the rows that are not outliers, corrected for their loss.

    `stderr` holds the standard errors of `coef`, or of `location`. Where one has no meaning it is
    NaN, and `note` says why. `r_squared` is the share of the response's variance in `subset` that
    the fit explains. Where rows count by degrees, `weights` has each one's weight. `errors` names
    the kind of a regression's standard errors.
    """

    subset: Ints
    scale: float
    coef: Floats | None = None
    intercept: float | None = None
    location: Floats | None = None
    scatter: Floats | None = None
    stderr: Floats
    intercept_stderr: float | None = None
    r_squared: float | None = None
    note: str | None = None
    weights: Floats | None = None
    errors: str | None = None
    _precision: Precision
    _encoding: Encoding
    _mean_response: Callable[[Floats], Floats] | None = None
    #: Whether a new response is its fitted value plus a Gaussian error of size `scale`.
    _gaussian: bool = True
    #: For a regression: its data, what its rows say of its errors, and any absorbed effects.
    _design: Design | None = None
    _evidence: Evidence | None = None
    _effects: tuple[Floats, ...] | None = None

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def effects(self) -> "dict[Any, pd.Series] | None":
        """For each absorbed factor, its effects by level."""
        absorbed = self._encoding.absorbed
        return absorbed.as_series(self._effects or ()) if absorbed else None

    @property
    def _hidden(self) -> int:
        """The places in `_precision` before the slopes, for further absorbed factors."""
        return len(self._encoding.absorbed.further) if self._encoding.absorbed else 0

    @property
    def _order(self) -> Ints:
        """The places in `_precision` of the estimates, which begin with any intercept."""
        size = len(self.stderr)
        own = [size] * (self.intercept_stderr is not None) + list(range(size))
        return np.array(own, np.int64) + self._hidden

    def _with_aliased(self, values: Any, fill: Any = np.nan, axis: int = 0) -> Any:
        """A line for each estimate, and one for each column that is not estimable."""
        lost, first = (
            np.array(list(self._encoding.aliased), np.int64),
            self.intercept_stderr is not None,
        )
        return np.insert(values, lost - np.arange(len(lost)) + first, fill, axis)

    @property
    def names(self) -> list[str]:
        """The lines of `table`, and of `covariance`."""
        names = self._encoding.names or [f"x{j}" for j in range(len(self.stderr))]
        own = ["(intercept)"] * (self.intercept_stderr is not None) + list(map(str, names))
        return self._with_aliased(
            np.array(own, object), [*self._encoding.aliased.values()]
        ).tolist()

    @property
    def covariance(self) -> Floats:
        """The covariance of the coefficients, any intercept first, or of the location."""
        root, unknown = self._precision.root[:, self._order], self._precision.unknown[self._order]
        return self._with_aliased(
            self._with_aliased(root.T @ root + unknown + unknown[:, None]), axis=1
        )

    def _with(self, precision: Precision, **changes: Any) -> "Reweighted":
        errors = precision.errors[self._hidden :]
        constant = None if self.intercept_stderr is None else float(errors[-1])
        return replace(
            self, stderr=errors[:-1], intercept_stderr=constant, _precision=precision, **changes
        )

    def _regression(self, member: str) -> Design:
        if self._design is None:
            raise UnsupportedError(f"{member} needs a regression, and this fit has no coefficients")
        if self.note and np.isnan(self._precision.unknown).all():
            raise UnsupportedError(f"{member} needs standard errors. {self.note}")
        return self._design

    def with_errors(self, kind: str | None = None, *, cluster: Any = None) -> "Reweighted":
        """The same fit, whose covariance, table, tests and intervals use other standard errors.

        Args:
            kind: "classical" for errors that are equal and independent, or "sandwich" (HC3) for
                any that are independent. For a fit with `weights`, "lmrob" gives R's.
            cluster: Instead, for errors that are correlated within groups: a label for each row,
                or the name of one of the model's factors.
        """
        design, evidence, groups = self._regression("with_errors"), self._evidence, None
        if cluster is not None and kind in (None, "cluster"):
            name, _, labels, codes = groups_of(cluster, design)
            groups = Levels(codes, len(labels))
            kind = f"clustered in {groups.count:,} groups" + (f" of {name}" if name else "")
        elif cluster is not None or kind not in _KINDS:
            raise ValueError(
                f"with_errors takes one of {', '.join(map(repr, _KINDS))}, or else cluster=labels"
                + (f", and not {kind!r}" if cluster is None else ", but not both")
            )
        if kind == "lmrob" and self.weights is None:
            raise UnsupportedError(
                "the errors 'lmrob' are for the estimator of R's lmrob: use 'sandwich'"
            )
        if evidence is None:  # an exact fit
            return replace(self, errors=kind)
        root, freedom = evidence.root(kind, groups)
        return self._with(Precision(root, self._precision.unknown, freedom), errors=kind)

    def anova(self) -> "pd.DataFrame":
        """For each term, the Wald test that all of its coefficients are 0: `F`, `df`, `pvalue`.

        `df` counts those coefficients. A term that cannot be tested has NaN.
        """
        import pandas as pd

        terms, (root, unknown, freedom) = self._regression("anova").terms, self._precision
        coef, lines = np.asarray(self.coef), []
        for places in terms.values():
            own = np.array(places, np.int64)
            part, value = root[:, own + self._hidden], np.nan
            sizes = np.linalg.norm(part, axis=0)
            if len(own) and sizes.all() and not unknown[own + self._hidden].any():
                z, _, rank, _ = np.linalg.lstsq((part / sizes).T, coef[own] / sizes, rcond=1e-9)
                value = z @ z / len(own) if rank == len(own) else np.nan
            lines.append((value, len(own), special.fdtrc(len(own), freedom, value)))
        return pd.DataFrame(lines, list(map(str, terms)), ["F", "df", "pvalue"])

    def _multiple(self, level: Any) -> float:
        if not (isinstance(level, numbers.Real) and 0 < float(level) <= 0.5):
            raise ValueError(
                f"level={level!r} must be above 0 and at most 0.5: 0.05 gives 95% intervals"
            )
        return float(-special.stdtrit(self._precision.freedom, float(level) / 2))

    def tests(self, level: float = 0.05) -> dict[str, Floats]:
        """For the package's own use: the columns of `table`."""
        values = self.location if self.coef is None else np.append(self.coef, self.intercept or 0.0)
        estimate, stderr = np.asarray(values)[self._order - self._hidden], self._precision.errors
        estimate, stderr = self._with_aliased(estimate), self._with_aliased(stderr[self._order])
        with np.errstate(divide="ignore", invalid="ignore"):
            t, reach = estimate / stderr, self._multiple(level) * stderr
        pvalue = 2 * special.stdtr(self._precision.freedom, -np.abs(t))
        columns = {"estimate": estimate, "stderr": stderr, "t": t, "pvalue": pvalue}
        return columns | {"lower": estimate - reach, "upper": estimate + reach}

    def table(self, level: float = 0.05) -> "pd.DataFrame":
        """Each `estimate`, its `stderr`, a test of 0 (`t`, `pvalue`), and `lower` and `upper`.

        The intervals miss the true value in about the share `level` of samples.
        """
        import pandas as pd

        return pd.DataFrame(self.tests(level), index=self.names)

    def _linear(self, X: Any, absorb: Any, member: str) -> tuple[Cases, Floats]:
        if self.coef is None:
            raise UnsupportedError(f"{member} needs a regression, and this fit has no coefficients")
        cases = new_cases(X, self._encoding, absorb)
        return cases, cases.linear(self.coef, self.intercept, self._effects)

    def _mean(self, eta: Floats) -> Floats:
        return eta if self._mean_response is None else self._mean_response(eta)

    def predict(self, X: Any, *, absorb: Any = None) -> Floats:
        """The fitted response for new rows. `absorb` has their levels, unless X has."""
        return self._mean(self._linear(X, absorb, "predict")[1])

    def _fit_errors(self, cases: Cases) -> Floats:
        """An absorbed level adds the classical error of its mean."""
        root, absorbed, evidence = self._precision.root, self._encoding.absorbed, self._evidence
        if absorbed is None:
            return np.linalg.norm(cases.X @ root[:, :-1].T + root[:, -1], axis=1)
        if evidence is None:
            return np.zeros(len(cases.X))
        levels, codes = absorbed.levels, cases.codes[absorbed.main]
        x = np.array(absorbed.with_dummies(cases.X.T, cases.codes))
        for line, own in zip(x, evidence.x, strict=True):
            line -= levels.means(own, evidence.weights)[codes]
        with np.errstate(divide="ignore"):
            of_level = evidence.unit / np.sqrt(levels.sums(evidence.weights)[codes])
        return np.hypot(np.linalg.norm(root[:, :-1] @ x, axis=0), of_level)

    def _new_scales(self, X: Any, weights: Any, design: Design) -> Any:
        if weights is None:
            if design.weights is not None:
                warn(
                    "the fit is weighted, and these intervals are for new rows of weight 1: pass "
                    "their own as weights=",
                    DegenerateWarning,
                )
            return self.scale
        rows = split(X, "X")
        if isinstance(weights, str) and weights not in (rows.names or ()):
            raise DataError(f"weights={weights!r} is not a column of X")
        own = rows.named(weights).values if isinstance(weights, str) else weights
        given = split([own] * rows.n if np.ndim(own) == 0 else own, "weights")
        values = np.asarray(given, float)
        if values.shape != (rows.n, 1) or not ((values > 0) & (values < np.inf)).all():
            raise DataError(
                f"weights must be one positive number for each of the {rows.n} new rows"
            )
        check_labels(rows.index, given.index, "X", "weights")
        return self.scale / np.sqrt(values[:, 0])

    def predict_interval(
        self,
        X: Any,
        level: float = 0.05,
        kind: Literal["prediction", "confidence"] = "prediction",
        *,
        weights: Any = None,
        absorb: Any = None,
    ) -> "pd.DataFrame":
        """`fit`, `lower` and `upper` for new rows, under their own index.

        Args:
            kind: "prediction" for the response of a sound row, or "confidence" for its fit.
            weights: Those of the new rows, or their column in X. A weighted fit warns without them.
            absorb: The new rows' levels, unless X has them.
        """
        import pandas as pd

        if kind not in ("prediction", "confidence"):
            raise ValueError(f"kind={kind!r} must be 'prediction' or 'confidence'")
        (cases, eta), unknown = self._linear(X, absorb, "predict_interval"), self._precision.unknown
        design = self._regression("predict_interval")
        if kind == "prediction" and not self._gaussian:
            raise UnsupportedError(
                "a prediction interval needs Gaussian errors, which this loss does not assume: "
                "pass kind='confidence' for an interval of the fitted value"
            )
        errors = self._fit_errors(cases)
        if kind == "prediction":
            errors = np.hypot(errors, self._new_scales(X, weights, design))
        reach = self._multiple(level) * errors + (np.inf if np.isinf(unknown).any() else 0.0)
        columns = {"fit": eta, "lower": eta - reach, "upper": eta + reach}
        index = X.index if hasattr(X, "iloc") else None
        with np.errstate(over="ignore"):
            return pd.DataFrame({key: self._mean(v) for key, v in columns.items()}, index=index)

    def __repr__(self) -> str:
        with np.printoptions(precision=6, threshold=12, linewidth=10**6):
            parts = [
                f"{field.name}={np.asarray(value)}"
                for field in fields(self)
                if field.name not in ("subset", "scatter", "weights", "errors")
                and not field.name.startswith("_")
                if (value := getattr(self, field.name)) is not None
            ]
        return f"Reweighted({len(self.subset)} rows, {', '.join(parts)})"

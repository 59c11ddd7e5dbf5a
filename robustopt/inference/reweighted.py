"""The fit without the outliers, and the tests and intervals that go with it."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from scipy import special

from robustopt.data.design import new_rows
from robustopt.data.encoding import Encoding
from robustopt.errors import UnsupportedError
from robustopt.inference import frozen
from robustopt.kernels.jit import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

#: The degrees of freedom of a scale that is taken as known.
KNOWN = 1e8


class Precision(NamedTuple):
    """`root.T @ root` is the covariance of an estimate: the slopes and then the intercept.

    `unknown` is 0 where that holds, infinite where the rows do not determine a coefficient, and
    NaN where its error has no meaning. `freedom` is that of the t distribution.
    """

    root: Floats
    unknown: Floats
    freedom: float = KNOWN

    @classmethod
    def of(cls, root: Floats, lost: Any = (), freedom: float = KNOWN) -> "Precision":
        unknown = np.zeros(root.shape[1])
        unknown[lost if len(lost) else []] = np.inf
        return cls(root, unknown, freedom)

    @classmethod
    def exact(cls, size: int) -> "Precision":
        return cls.of(np.zeros((0, size)))

    @property
    def errors(self) -> Floats:
        return np.linalg.norm(self.root, axis=0) + self.unknown


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reweighted:
    """The classical fit to `subset`, the rows that are not outliers, corrected for their loss.

    `stderr` holds the standard errors of `coef`, or of `location`. Where one has no meaning it is
    NaN, and `note` says why. `r_squared` is the share of the response's variance in `subset` that
    the fit explains. Where rows count by degrees, `weights` has each one's weight.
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
    _precision: Precision
    _encoding: Encoding
    _mean_response: Callable[[Floats], Floats] | None = None
    #: Whether a new response is its fitted value plus a Gaussian error of size `scale`.
    _gaussian: bool = True

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def _order(self) -> Ints:
        """The places in `_precision` of the table's lines, which begin with any intercept."""
        size = len(self.stderr)
        return np.array([size] * (self.intercept_stderr is not None) + list(range(size)), np.int64)

    @property
    def names(self) -> list[str]:
        """The lines of `table`, and of `covariance`."""
        names = self._encoding.names or [f"x{j}" for j in range(len(self.stderr))]
        return ["(intercept)"] * (self.intercept_stderr is not None) + list(map(str, names))

    @property
    def covariance(self) -> Floats:
        """The covariance of the coefficients, any intercept first, or of the location."""
        root, unknown = self._precision.root[:, self._order], self._precision.unknown[self._order]
        return root.T @ root + unknown + unknown[:, None]

    def _multiple(self, level: Any) -> float:
        if not (isinstance(level, numbers.Real) and 0 < float(level) <= 0.5):
            raise ValueError(
                f"level={level!r} must be above 0 and at most 0.5: 0.05 gives 95% intervals"
            )
        return float(-special.stdtrit(self._precision.freedom, float(level) / 2))

    def tests(self, level: float = 0.05) -> dict[str, Floats]:
        """For the package's own use: the columns of `table`."""
        values = self.location if self.coef is None else np.append(self.coef, self.intercept or 0.0)
        estimate, stderr = np.asarray(values)[self._order], self._precision.errors[self._order]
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

    def _linear(self, X: Any, member: str) -> tuple[Floats, Floats]:
        if self.coef is None:
            raise UnsupportedError(f"{member} needs a regression, and this fit has no coefficients")
        rows = new_rows(X, self._encoding)
        return rows, rows @ self.coef + (self.intercept or 0.0)

    def _mean(self, eta: Floats) -> Floats:
        return eta if self._mean_response is None else self._mean_response(eta)

    def predict(self, X: Any) -> Floats:
        """The fitted response for new rows."""
        return self._mean(self._linear(X, "predict")[1])

    def predict_interval(
        self, X: Any, level: float = 0.05, kind: Literal["prediction", "confidence"] = "prediction"
    ) -> "pd.DataFrame":
        """`fit`, `lower` and `upper` for new rows, under their own index.

        A "prediction" interval is for the response of a sound row of weight 1, and a "confidence"
        interval for its fitted value.
        """
        import pandas as pd

        if kind not in ("prediction", "confidence"):
            raise ValueError(f"kind={kind!r} must be 'prediction' or 'confidence'")
        (rows, eta), (root, unknown, _) = self._linear(X, "predict_interval"), self._precision
        if np.isnan(unknown).all():
            raise UnsupportedError(f"predict_interval needs standard errors. {self.note}")
        if kind == "prediction" and not self._gaussian:
            raise UnsupportedError(
                "a prediction interval needs Gaussian errors, which this loss does not assume: "
                "pass kind='confidence' for an interval of the fitted value"
            )
        errors = np.linalg.norm(rows @ root[:, :-1].T + root[:, -1], axis=1)
        errors = np.hypot(errors, self.scale * (kind == "prediction"))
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
                if field.name not in ("subset", "scatter", "weights")
                and not field.name.startswith("_")
                if (value := getattr(self, field.name)) is not None
            ]
        return f"Reweighted({len(self.subset)} rows, {', '.join(parts)})"

"""Atkinson's (1986) two-stage procedure, in the form of Critchley et al."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustopt.errors import UnsupportedError
from robustopt.inference.solved import Solved
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.lineage import criterion_of

#: How many rows the repr lists.
_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class TwoStage:
    """The positions of the deleted `rows` and their `delta`, largest first."""

    rows: Ints
    delta: Floats
    _index: Any = None

    @property
    def table(self) -> Any:
        """A DataFrame of `row` and `delta`, indexed by the data's own row labels if it has any."""
        import pandas as pd

        index = self.rows if self._index is None else self._index[self.rows]
        return pd.DataFrame({"row": self.rows, "delta": self.delta}, index=index)

    def plot(self, ax: Any = None) -> Any:
        """Draw delta against the row's position, and return the axes.

        An infinite delta is drawn as a triangle at the top edge.
        """
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        finite = np.isfinite(self.delta)
        ax.axhline(0, color="0.7", linewidth=0.8)
        ax.vlines(self.rows[finite], 0, self.delta[finite], color="0.8", linewidth=0.8)
        ax.plot(self.rows[finite], self.delta[finite], "o", markersize=4, label="deleted row")
        if (beyond := self.rows[~finite]).size:
            edge = ax.get_xaxis_transform()
            ax.plot(beyond, np.ones(len(beyond)), "^", transform=edge, clip_on=False, label="∞")
        ax.set(xlabel="deleted row (from 0)", ylabel="δ on adding the row back")
        ax.set_title("Influence of each deleted row", fontsize=10)
        ax.legend(fontsize=8, loc="best" if len(self.rows) <= 2000 else "upper right")
        return ax

    def __repr__(self) -> str:
        pairs = zip(self.rows[:_SHOWN], self.delta[:_SHOWN], strict=True)
        listed = ", ".join(f"{row}: {delta:.4g}" for row, delta in pairs)
        more = ", ..." if len(self.rows) > _SHOWN else ""
        return f"TwoStage({len(self.rows)} deleted rows, delta={{{listed}{more}}})"


def two_stage(solution: Solved) -> TwoStage:
    """Add each deleted row back by itself, and measure the change. Outliers have a large delta.

    For TraceDispersion, delta is the percentage change in the trace of the covariance. For
    LikelihoodDisplacement, it is twice the log-likelihood that the kept rows lose.
    """
    model = getattr(solution, "model", None)
    if model is None:
        raise TypeError(f"two_stage needs the result of solve, not a {type(solution).__name__}")
    criterion = criterion_of(model)
    if criterion.add_back is None and not criterion.redefined:
        raise UnsupportedError(
            f"two_stage is not defined for {model!r}: "
            "solve a TraceDispersion or a LikelihoodDisplacement"
        )
    if criterion.add_back is None:
        raise UnsupportedError(
            f"two_stage is not defined for {model!r}: this subclass overrides "
            f"`{'`, `'.join(criterion.overridden)}`. Refit `subset` with each deleted row instead"
        )
    deleted = np.setdiff1d(np.arange(model.n), solution.subset)
    delta = criterion.add_back(solution.subset, deleted)
    order = np.argsort(-delta, kind="stable")
    return TwoStage(deleted[order], delta[order], model.index)

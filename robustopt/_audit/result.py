"""The result of an audit, with its report, its table and its plot."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from robustopt._audit.question import Estimate, Question, Refit
from robustopt._solution import Status
from robustopt.inference import report
from robustopt.kernels.jit import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

#: The arithmetic that the refits along a path may take, and the fewest of them.
_PATH, _FEWEST = 3e9, 8
_DOES = {
    "sign": "reverses the sign",
    "significance": "ends its significance at the {:g}% level",
    "significant reversal": "makes it significant at the {:g}% level, with the other sign",
}
_ERRORS = {"classical": "classical", "sandwich": "from a sandwich (HC3)", "cluster": "clustered"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Audit:
    """The fewest rows, or groups, whose deletion changes a finding.

    Attributes:
        rows: The labels of the smallest set that was found, in order of effect, or None.
        at_most: Its size, or None.
        at_least: A proven number: no smaller set makes the change.
        status: "optimal" only if the two are equal.
        before, after: The term's `estimate`, `stderr` and `pvalue`, each refitted from the data.
        total: How many rows, or groups, there are. Rows of weight 0 do not count.
        dropped: The labels of the rows that were left out for their gaps.
    """

    term: str
    change: str
    by: Any
    rows: list[Any] | None
    at_most: int | None
    at_least: int
    status: Status
    before: Estimate
    after: Estimate | None
    total: int
    dropped: tuple[Any, ...]
    seconds: float
    nodes: int
    _question: Question
    #: The positions of `rows` among the items, and about what each alone does to the estimate.
    _items: Ints
    _effects: Floats = field(repr=False)

    def _counted(self, count: int) -> str:
        noun = "row" if self._question.groups is None else "group"
        return f"{count:,} {noun}{'s' * (count != 1)}"

    def _verdict(self) -> str:
        does, k, safe = (
            _DOES[self.change].format(100 * self._question.level),
            self.at_most,
            self.at_least - 1,
        )
        if k == 0:
            return (
                "The estimate is 0 as it stands."
                if self.before.estimate == 0
                else "The estimate is not significant as it stands."
            )
        if safe >= self.total:
            return f"No deletion {does}."
        proven = (
            f" No {self._counted(safe).replace('1 ', 'single ', safe == 1)} do{'es' * (safe == 1)}."
            * bool(safe)
        )
        if k is None:
            return f"No deletion was found that {does}.{proven}"
        if (
            self.change == "sign"
            and self.after
            and not self.after.estimate * self.before.estimate < 0
        ):
            does = (
                "makes the estimate 0"
                if self.after.estimate == 0
                else "leaves the estimate undetermined"
            )
        which = f"{'this' if k == 1 else 'these'} {k:,} of {self._counted(self.total)}"
        text = f"Deleting {which} ({100 * k / self.total:.2g}%) {does}.".replace("1e+02%", "100%")
        cause = (
            "the search was interrupted"
            if self.status == "interrupted"
            else "the time limit was reached"
        )
        doubt = f" The fewest is from {self.at_least:,} to {k:,}: {cause}."
        return text + proven + doubt * (self.status != "optimal")

    def _blocks(self, name: Any = None) -> list[report.Block]:
        groups = f", by groups of {self.by}" * (self._question.groups is not None)
        blocks: list[report.Block] = [
            f"Audit of {self.term}{groups}, in least squares.",
            self._verdict(),
        ]
        if self.dropped:
            blocks.append(
                report.listed_rows(
                    "Rows dropped for missing values",
                    np.arange(len(self.dropped)),
                    self.dropped.__getitem__,
                )
            )
        if self.rows:
            blocks.append(
                report.listed_rows(
                    "Deleted", np.arange(len(self.rows)), name or self.rows.__getitem__
                )
            )
        fits = {"before": self.before} | ({"after": self.after} if self.rows and self.after else {})
        columns = dict(
            zip(
                ("estimate", "std. error", "p-value"), zip(*fits.values(), strict=True), strict=True
            )
        )
        return [
            *blocks,
            report.Grid(list(fits), columns),
            f"The standard errors are {_ERRORS[self._question.errors]}. A small set does not "
            "show that its rows are wrong: any weak effect is easy to overturn.",
        ]

    def summary(self) -> str:
        """A report to print."""
        return report.as_text(self._blocks())

    def _repr_html_(self) -> str:
        return report.as_html(self._blocks())

    @cached_property
    def _path(self) -> dict[int, Refit]:
        """The fit after each count of deletions, or after as many counts as are affordable."""
        z, k = self._question.z, len(self._items)
        count = min(k + 1, int(np.clip(_PATH / (z.size * (len(z) + 30) + 1e6), _FEWEST, None)))
        counts = np.unique(np.linspace(0, k, count).round().astype(int))
        return {j: self._question.refit(self._items[:j]) for j in counts.tolist()}

    def to_frame(self) -> "pd.DataFrame":
        """A line for each deleted row or group, in order of effect.

        `effect` is the change in the estimate if it alone is deleted: for a group, to first order.
        The other columns are the fit without it and those above it. In a long list for a large
        table, only some lines have them.
        """
        import pandas as pd

        gap = Refit(Estimate(np.nan, np.nan, np.nan), np.nan)
        lines = [self._path.get(j + 1, gap).estimate for j in range(len(self._items))]
        frame = pd.DataFrame(
            lines, pd.Index(self.rows or [], name=self.by, tupleize_cols=False), Estimate._fields
        )
        return frame.assign(effect=self._effects)[["effect", *Estimate._fields]]

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimate and its interval as the rows go, and return the axes.

        The counts at which no set makes the change are shaded.
        """
        from robustopt.inference.plots import deletion_path

        lines = [
            (j, own.estimate.estimate, own.critical * own.estimate.stderr)
            for j, own in self._path.items()
        ]
        noun = self._counted(2).split()[-1]
        return deletion_path(
            np.array(lines),
            min(self.at_least - 1, self.total),
            self.term,
            noun,
            self._question.level,
            ax,
        )

    def __repr__(self) -> str:
        at_least, at_most, status = self.at_least, self.at_most, self.status.value
        return f"Audit({self.term!r}, change={self.change!r}, {at_least=}, {at_most=}, {status=})"

"""`audit`: the fewest rows whose deletion overturns a least squares finding."""

import dataclasses
import time
from typing import Any, Literal

import numpy as np

from robustopt._audit.question import CHANGES, Question
from robustopt._audit.result import Audit
from robustopt._solution import Status
from robustopt._solve import available_cores, check_limits
from robustopt.algebra.partialled import Partialled
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats
from robustopt.solvers.base import check_choice, check_count


def audit(
    formula: str,
    data: Any,
    term: str,
    *,
    change: Literal["sign", "significance", "significant reversal"] = "sign",
    by: Any = None,
    errors: str = "classical",
    cluster: Any = None,
    level: float = 0.05,
    weights: Any = None,
    missing: Literal["raise", "drop"] = "raise",
    time_limit: float | None = 10,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Audit:
    """Find the fewest rows whose deletion changes a least squares coefficient, and prove it.

    Args:
        formula: As for `from_formula`. It may absorb factors.
        data: A frame, or a dict of columns.
        term: The coefficient's name.
        change: "sign" holds once the estimate is 0, of the other sign or undetermined.
            "significance" holds once it is no longer significant with its first sign, and
            "significant reversal" once it is significant with the other.
        by: A column, or a label for each row, to delete whole groups.
        errors: "classical" or "sandwich" (HC3).
        cluster: Instead, a column or labels within which the errors may be correlated.
        level: That of the two-sided test.
        weights: A column, or a weight for each row.
        missing: "drop" leaves out the rows with a gap in the formula's columns or the weights.
        time_limit: Seconds until the best set and bound so far are returned. So does Ctrl-C.
        n_jobs: Threads, by default one for each core.
        progress: As for `solve`.
    """
    from robustopt._audit.reading import read
    from robustopt._audit.search import Search

    began = time.perf_counter()
    _check(change, errors, cluster, level)
    check_limits(time_limit, 0)
    check_count("n_jobs", n_jobs)
    asked = {"change": change, "by": by, "errors": errors, "cluster": cluster, "level": level}
    question, name, labels, by, dropped = read(
        formula, data, term, asked | {"weights": weights, "missing": missing}
    )
    search = Search(
        question, time_limit=time_limit, n_jobs=n_jobs or available_cores(), progress=progress
    )
    with search.active():
        before = question.refit_of(base := question.partialled()).estimate
        if np.isnan(before.estimate):
            raise DataError(f"{name} is not estimable, since it is linear in the other columns")
        if question.side and np.isnan(before.stderr):
            raise DataError("the rows have one cluster, and so no standard error")
        if before.estimate == 0 and question.side < 0:
            raise DataError(f"the estimate of {name} is 0, so it has no sign to reverse")
        search.question = question = dataclasses.replace(question, sign=np.sign(before.estimate))
        if question.holds_at(before):
            search.best, search.at_least = np.zeros(0, np.int64), 0
        else:
            search.solve(base)
    items = np.zeros(0, np.int64) if search.best is None else search.best
    effects = _effects(question, base)[items]
    order = np.argsort(question.sign * effects, kind="stable")
    items, effects = items[order], effects[order]
    found, closed = search.best is not None, search.at_least == search.at_most
    return Audit(
        term=name,
        change=change,
        by=by,
        rows=labels[items].tolist() if found else None,
        at_most=len(items) if found else None,
        at_least=int(search.at_least),
        status=Status.OPTIMAL if found and closed else Status(search.reason or "heuristic"),
        before=before,
        after=question.refit(items).estimate if found else None,
        total=question.items,
        dropped=dropped,
        seconds=time.perf_counter() - began,
        nodes=search.nodes,
        _question=question,
        _items=items,
        _effects=effects,
    )


def _check(change: Any, errors: Any, cluster: Any, level: Any) -> None:
    check_choice("change", change, CHANGES)
    check_choice("errors", errors, ("classical", "sandwich", "cluster"))
    if errors == "cluster" and cluster is None:
        raise ValueError("errors='cluster' needs cluster=, a column or a label for each row")
    if errors == "sandwich" and cluster is not None:
        raise ValueError("errors='sandwich' and cluster= were both given: choose one")
    if isinstance(level, bool) or not (isinstance(level, int | float) and 0 < level <= 0.5):
        raise ValueError(f"level={level!r} must be above 0 and at most 0.5, such as 0.05")


def _effects(question: Question, base: Partialled) -> Floats:
    """What deleting each item alone does to the estimate."""
    (x, y), (xx, xy) = base.targets, base.totals[0]
    left = 1 - base.leverage - x * x / xx
    moves = np.where(left > 1e-12, -x * (y - xy / xx * x) / xx / left.clip(1e-12), 0.0)
    return moves if question.groups is None else question.groups.sums(moves)

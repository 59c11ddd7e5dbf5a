"""The near optima as a table, a report and a plot."""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustopt.inference.report import Block, Grid, column_names, listed_rows, row_namer
from robustopt.kernels.jit import Floats

#: The most solutions that a report lists one by one, and the most curves in a plot.
_LISTED, _CURVES = 20, 10


def _estimates(near: Any) -> dict[str, Floats]:
    """Each coefficient or coordinate, over the solutions."""
    model, first = near.model, near.solutions[0]
    if first.coef is not None:
        values = np.array([[s.intercept or 0.0, *s.coef] for s in near.solutions])
        names = ["(intercept)", *column_names(model, len(first.coef))]
        skip = int(first.intercept is None or getattr(model, "intercept", True) is False)
        return dict(zip(names[skip:], values.T[skip:], strict=True))
    if first.location is None:
        return {}
    values = np.array([s.location for s in near.solutions])
    return dict(zip(column_names(model, values.shape[1]), values.T, strict=True))


def _figures(near: Any) -> dict[str, Any]:
    first = near.solutions[0]
    return {
        "objective": [s.objective for s in near.solutions],
        "gap": [near.model.gap(s.objective, first.objective) for s in near.solutions],
        "swaps": [len(np.setdiff1d(s.subset, first.subset)) for s in near.solutions],
    }


def table(near: Any) -> Any:
    import pandas as pd

    index = pd.RangeIndex(1, len(near.solutions) + 1, name="rank")
    parts = _figures(near), _estimates(near), {"subset": [s.subset for s in near.solutions]}
    return pd.concat([pd.DataFrame(part, index=index) for part in parts], axis=1)


def _verdict(near: Any) -> str:
    count = len(near.solutions)
    what = f"The {count:,} best subsets" if count > 1 else "The best subset"
    what += "" if near.within is None else f" within {100 * near.within:g}% of the optimum"
    proof = "Proven: none that is missing is better."
    proof = proof if near.proven else f"Not proven, so better ones may exist: {near.message}."
    unique = {True: " The optimum is unique.", False: " The optimum is a tie.", None: ""}
    return f"{what} of {near.model!r}. {proof}{unique[near.unique]}"


def blocks(near: Any, name: Callable[[int], Any] | None = None) -> list[Block]:
    namer, figures, estimates = name or row_namer(near.model), _figures(near), _estimates(near)
    shown = {
        "objective": figures["objective"][:_LISTED],
        "gap, %": 100 * np.array(figures["gap"][:_LISTED]),
        "rows swapped": figures["swaps"][:_LISTED],
    }
    ranks = [str(rank) for rank in range(1, len(shown["objective"]) + 1)]
    found: list[Block] = [_verdict(near), Grid(ranks, shown)]
    if estimates:
        values = np.array(list(estimates.values()))
        ranges = {"best": values[:, 0], "least": values.min(axis=1), "most": values.max(axis=1)}
        found.append(Grid(list(estimates), ranges))
    if near.solutions[0].coef is not None:
        flips = ", ".join(key for key, own in estimates.items() if own.min() < 0 < own.max())
        found.append(f"The sign changes for: {flips}." if flips else "No coefficient changes sign.")
    disputed = np.setdiff1d(np.arange(near.model.n), [*near.always_kept, *near.always_trimmed])
    return [
        *found,
        f"Always kept: {len(near.always_kept):,} rows.",
        listed_rows("Always trimmed", near.always_trimmed, namer),
        listed_rows("Kept by some", disputed, namer),
    ]


def plot(near: Any, ax: Any) -> Any:
    """Each estimate as a share of its largest size, so that a change of sign crosses 0."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    figures, estimates = _figures(near), _estimates(near)
    if estimates:
        gaps = 100 * np.array(figures["gap"])
        moved = {key: own / (np.abs(own).max() or 1.0) for key, own in estimates.items()}
        for key in sorted(moved, key=lambda key: -np.ptp(moved[key]))[:_CURVES]:
            ax.plot(gaps, moved[key], "o:", markersize=4, label=key.replace("$", r"\$"))
        ax.axhline(0, color="0.7", linewidth=0.8)
        ax.set(xlabel="gap to the optimum, %", ylabel="estimate over its largest size")
        ax.legend(fontsize=8)
    else:
        ax.plot(range(1, len(near.solutions) + 1), figures["objective"], "o")
        ax.set(xlabel="rank", ylabel="objective")
    ax.set_title(f"{type(near.model).__name__}: the best subsets", fontsize=10)
    return ax

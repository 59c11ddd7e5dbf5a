"""Plots of solutions. Each draws on `ax`, or on a new figure, and returns the axes."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from robustopt.errors import UnsupportedError
from robustopt.inference import LEVEL, check_level, report
from robustopt.inference.analysis import Scores
from robustopt.inference.scatter import classical_distances
from robustopt.inference.solved import Solved
from robustopt.inference.two_stage import two_stage
from robustopt.kernels.jit import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


__all__ = [
    "clusters",
    "convergence",
    "diagnostic",
    "distance_distance",
    "fitted_line",
    "objective_by_h",
    "outlyingness",
    "tolerance_ellipse",
]

Namer = Callable[[int], Any]

# Colours that stay apart under colour blindness, each with a marker of its own.
_BLUE, _RED, _GREY = "#0072B2", "#D55E00", "0.45"
_STYLES = {
    "regular": (_GREY, "o"),
    "vertical outlier": ("#E69F00", "^"),
    "good leverage": ("#009E73", "s"),
    "bad leverage": (_RED, "D"),
    "outlier": (_RED, "D"),
    "trimmed": ("k", "x"),
}
_CUTOFF: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
#: The most rows that are named, and the count past which points are drawn small and as pixels.
_NAMED = 15
_CROWD = 2000
#: The points on a fitted curve.
_CURVE = 200


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def _need(condition: Any, plot: str, what: str, solution: Solved) -> None:
    if not condition:
        raise UnsupportedError(f"{plot} needs {what}, but this is {solution.model!r}")


def _on_page(ax: "Axes", axis: str, scores: Scores, level: float, signed: bool = False) -> Floats:
    """Draw the cutoff, and return the scores with infinite ones moved to a marked edge."""
    line = ax.axhline if axis == "y" else ax.axvline
    values, finite = scores.values, np.isfinite(scores.values)
    cutoff = 0.0 if scores.exact else scores.cutoff(level)
    for sign in (1, -1)[: 1 + signed] if cutoff else ():
        line(sign * cutoff, **_CUTOFF, label="cutoff" if (axis, sign) == ("y", 1) else None)
    edge = 1.2 * max(np.abs(values[finite]).max(initial=0.0), cutoff, 1.0)
    for sign in np.unique(np.sign(values[~finite])):
        line(sign * edge, **{**_CUTOFF, "linestyle": ":"})
        x, y = (0.01, sign * edge) if axis == "y" else (sign * edge, 0.01)
        frame = ax.get_yaxis_transform() if axis == "y" else ax.get_xaxis_transform()
        ax.text(x, y, "∞" if sign > 0 else "−∞", transform=frame, va="bottom", color=_GREY)
    return np.clip(values, -edge, edge)


def _points(ax: "Axes", x: Floats, y: Floats, groups: Any, name: Namer) -> None:
    """Draw each group in its style, and name the rows that are not regular where there is room."""
    crowd = len(x) > _CROWD
    for group, (colour, marker) in _STYLES.items():
        if (rows := groups == group).any():
            size, stroke = 4 if crowd else 18, float(marker == "x")
            ax.scatter(x[rows], y[rows], size, colour, marker=marker, linewidths=stroke,
                       label=group, rasterized=crowd)  # fmt: skip
    unit = np.column_stack([(v - np.median(v)) / (np.ptp(v) or 1.0) for v in (x, y)])
    rows = np.flatnonzero(groups != "regular")
    taken = np.empty((0, 2))
    for i in rows[np.argsort(-np.hypot(*unit[rows].T), kind="stable")][: 0 if crowd else _NAMED]:
        text = _literal(name(int(i)))[:20]
        if (np.abs(taken - unit[i]) > (0.03 + 0.02 * len(text), 0.045)).any(axis=1).all():
            taken = np.vstack([taken, unit[i]])
            ax.annotate(text, (x[i], y[i]), (3, 3), textcoords="offset points", fontsize=8)
    ax.margins(0.07)


def _caption(ax: "Axes", solution: Solved, title: str, n: int) -> None:
    """The title, and a legend for n points."""
    ax.set_title(f"{type(solution.model).__name__}: {title}", fontsize=10)
    ax.legend(fontsize=8, loc="best" if n <= _CROWD else "upper right")  # "best" visits every point


def _flags(solution: Solved, level: float) -> Any:
    if solution.analysis.has_response and not solution.analysis.has_flags:
        kept = np.isin(np.arange(solution.model.n), solution.subset)
        return np.where(kept, "regular", "trimmed")
    return np.where(solution.analysis.outliers(check_level(level)), "outlier", "regular")


def diagnostic(
    solution: Solved,
    ax: "Axes | None" = None,
    *,
    level: float = LEVEL,
    name: Namer | None = None,
) -> "Axes":
    """Standardized residuals against robust distances (Rousseeuw and Van Zomeren, 1990).

    `name` turns a row's position into its label, here and in the other plots.
    """
    analysis = solution.analysis
    _need(analysis.has_response, "diagnostic", "a built-in regression, such as LTS", solution)
    kinds, ax = analysis.kinds(check_level(level)), _axes(ax)
    x = _on_page(ax, "x", analysis.distances, level)
    y = _on_page(ax, "y", analysis.scores, level, signed=True)
    _points(ax, x, y, kinds, name or report.row_namer(solution.model))
    ax.set(xlabel="robust distance of the predictors", ylabel="standardized residual")
    _caption(ax, solution, "outliers and leverage", len(x))
    return ax


def distance_distance(
    solution: Solved,
    ax: "Axes | None" = None,
    *,
    level: float = LEVEL,
    name: Namer | None = None,
) -> "Axes":
    """Robust against classical Mahalanobis distances. For a regression, of its predictors."""
    analysis = solution.analysis
    X = analysis.distance_columns()
    _need(X.shape[1], "distance_distance", "MCD, MVE, or a continuous predictor", solution)
    far, ax = analysis.distances.beyond(check_level(level)), _axes(ax)
    x = _on_page(ax, "x", classical_distances(X), level)
    y = _on_page(ax, "y", analysis.distances, level)
    ax.plot([0, x.max()], [0, x.max()], color="0.8", linewidth=0.8, zorder=0)
    _points(ax, x, y, np.where(far, "outlier", "regular"), name or report.row_namer(solution.model))
    ax.set(xlabel="classical distance", ylabel="robust distance")
    _caption(ax, solution, "robust against classical distances", len(x))
    return ax


def outlyingness(
    solution: Solved,
    ax: "Axes | None" = None,
    *,
    level: float = LEVEL,
    name: Namer | None = None,
) -> "Axes":
    """Each row's standardized residual or robust distance, in the order of the data.

    For a loss that gives no flags, it shows the plain residuals and marks the trimmed rows.
    """
    analysis, flags, ax = solution.analysis, _flags(solution, level), _axes(ax)
    if not analysis.has_flags:
        y, label = analysis.residuals, "residual"
    else:
        signed = analysis.has_response
        y = _on_page(ax, "y", analysis.scores, level, signed)
        label = "standardized residual" if signed else "robust distance"
    _points(ax, np.arange(len(y), dtype=float), y, flags, name or report.row_namer(solution.model))
    ax.set(xlabel="row", ylabel=label)
    _caption(ax, solution, f"{label} of each row", len(y))
    return ax


def _pair(solution: Solved, columns: Sequence[Any]) -> list[int]:
    """The positions of two columns, given by name or by position."""
    model = solution.model
    names = list(model.columns or ())
    pair = [names.index(c) if c in names else c for c in columns]
    if len(pair) != 2 or pair[0] == pair[1] or any(j not in range(model.p) for j in pair):
        choices = names or list(range(model.p))
        raise ValueError(f"columns={columns!r} must be two different ones of {choices}")
    return pair


def _ellipse(ax: "Axes", centre: Floats, scatter: Floats, level: float, **style: Any) -> None:
    """The ellipse that holds all but `level` of a Gaussian cloud in two dimensions."""
    units = np.sqrt(scatter.diagonal())
    r = np.clip(scatter[0, 1] / units.prod(), -1, 1) if units.all() else 0.0
    angles = np.linspace(0, 2 * np.pi, 201)
    curve = np.column_stack([np.cos(angles), np.cos(angles - np.arccos(r))])
    ax.plot(*(centre + math.sqrt(-2 * math.log(level)) * units * curve).T, **style)


def _label_pair(ax: "Axes", model: Any, pair: list[int]) -> None:
    names = report.column_names(model, model.p)
    ax.set(xlabel=_literal(names[pair[0]]), ylabel=_literal(names[pair[1]]))


def tolerance_ellipse(
    solution: Solved,
    ax: "Axes | None" = None,
    *,
    columns: Sequence[Any] = (0, 1),
    level: float = LEVEL,
    name: Namer | None = None,
) -> "Axes":
    """Two columns, with the ellipses of the reweighted and of the classical covariance."""
    model: Any = solution.model
    suits = solution.analysis.has_covariance and model.p > 1
    _need(suits, "tolerance_ellipse", "MCD or MVE of two or more columns", solution)
    pair, flags, ax = _pair(solution, columns), _flags(solution, level), _axes(ax)
    X, final = model.X[:, pair], solution.analysis.reweighted
    assert final.location is not None and final.scatter is not None
    _points(ax, X[:, 0], X[:, 1], flags, name or report.row_namer(model))
    scatter = final.scatter[np.ix_(pair, pair)]
    _ellipse(ax, final.location[pair], scatter, level, color=_BLUE, label="robust")
    _ellipse(ax, X.mean(axis=0), np.cov(X.T), level, color=_GREY, ls="--", label="classical")
    _label_pair(ax, model, pair)
    _caption(ax, solution, f"{100 * (1 - level):g}% tolerance ellipses", len(X))
    return ax


def clusters(
    solution: Solved, ax: "Axes | None" = None, *, columns: Sequence[Any] = (0, 1)
) -> "Axes":
    """Two columns, coloured by cluster, with each cluster's ellipse."""
    model: Any = solution.model
    suits = solution.labels is not None and model.p > 1
    _need(suits, "clusters", "a clustering of two or more columns", solution)
    assert solution.location is not None and solution.scatter is not None
    pair, ax = _pair(solution, columns), _axes(ax)
    X, scatters = model.X[:, pair], np.broadcast_to(solution.scatter, (model.g, model.p, model.p))
    for c, (centre, scatter) in enumerate(zip(solution.location, scatters, strict=True)):
        x, y = X[solution.labels == c].T
        ax.scatter(x, y, s=12, color=f"C{c}", label=f"cluster {c}")
        _ellipse(ax, centre[pair], scatter[np.ix_(pair, pair)], LEVEL, color=f"C{c}", lw=1)
    if model.h < model.n:
        x, y = X[solution.labels == -1].T
        ax.scatter(x, y, s=14, color="k", marker="x", label="trimmed")
    _label_pair(ax, model, pair)
    _caption(ax, solution, f"{model.g} clusters", len(X))
    return ax


def fitted_line(
    solution: Solved,
    ax: "Axes | None" = None,
    *,
    level: float = LEVEL,
    name: Namer | None = None,
) -> "Axes":
    """The data of a regression on one predictor, with its raw fit beside the untrimmed one."""
    model, analysis = solution.model, solution.analysis
    suits = analysis.has_line
    _need(suits, "fitted_line", "a regression on one predictor", solution)
    flags, ax = _flags(solution, level), _axes(ax)
    x, grid = model.X[:, 0], np.linspace(model.X.min(), model.X.max(), _CURVE)[:, None]
    _points(ax, x, model.y, flags, name or report.row_namer(model))
    limits = ax.get_ylim()  # a steep line must not squeeze the data
    ax.plot(grid, analysis.response(grid), color=_BLUE, label=type(model).__name__)
    for label, line in analysis.other_lines(grid).items():
        ax.plot(grid, line, color="#009E73", label=label)
    label, classical = analysis.untrimmed(grid)
    ax.plot(grid, classical, "--", color=_GREY, label=label)
    names = report.column_names(model, 1)[0], report.response_name(model)
    ax.set(xlabel=_literal(names[0]), ylabel=_literal(names[1]), ylim=limits)
    _caption(ax, solution, "the raw fit", len(x))
    return ax


def deletion_path(
    path: Any, safe: int, term: str, noun: str, level: float, ax: "Axes | None"
) -> "Axes":
    """An audit's estimate. A line of `path` has a count, the estimate and its interval's reach."""
    ax, (counts, estimates, reach) = _axes(ax), path.T
    if safe > 0:
        ax.axvspan(
            0, safe, color="#009E73", alpha=0.12, linewidth=0, label=f"proven safe: any {safe:,}"
        )
    label = f"{100 * (1 - level):g}% interval"
    ax.fill_between(
        counts,
        estimates - reach,
        estimates + reach,
        color=_BLUE,
        alpha=0.2,
        linewidth=0,
        label=label,
    )
    ax.plot(counts, estimates, "o-", color=_BLUE, ms=3, label="estimate")
    ax.axhline(0, color=_GREY, linewidth=1)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=f"{noun} deleted", ylabel=_literal(term))
    ax.legend()
    return ax


def objective_by_h(solutions: Iterable[Solved], ax: "Axes | None" = None) -> "Axes":
    """The objectives of solutions that differ in h. It climbs steeply once outliers must be kept.

    Filled points are proven optima. An exact fit's objective of -inf is not drawn.
    """
    ordered = sorted(solutions, key=lambda s: s.model.h) if isinstance(solutions, Iterable) else []
    if not ordered:
        raise ValueError("objective_by_h needs a list of solutions, one for each h")
    ax = _axes(ax)
    h, objective = np.array([(s.model.h, s.objective) for s in ordered]).T
    proven = np.array([s.status == "optimal" for s in ordered])
    ax.plot(h, objective, color=_BLUE, linewidth=1)
    for rows, fill, label in ((proven, _BLUE, "proven"), (~proven, "white", "not proven")):
        if rows.any():
            ax.plot(h[rows], objective[rows], "o", color=_BLUE, mfc=fill, ms=4, label=label)
    ax.set(xlabel="rows kept, h", ylabel=f"{type(ordered[0].model).__name__} objective")
    ax.locator_params(axis="x", integer=True)
    _caption(ax, ordered[0], "objective by rows kept", 0)
    return ax


def convergence(solution: Solved, ax: "Axes | None" = None) -> "Axes":
    """The incumbent and the bound against time, for a backend that keeps `info["history"]`."""
    if not (history := solution.info.get("history")):
        raise UnsupportedError(
            f"convergence needs the history of a search, and this run of {solution.backend!r} "
            "kept none: solve with backend='bnb'"
        )
    ax, seconds = _axes(ax), [point["seconds"] for point in history]
    for key, colour, label in (("objective", _RED, "incumbent"), ("bound", _BLUE, "bound")):
        values = np.array([point[key] for point in history], float)
        values[~np.isfinite(values)] = np.nan
        ax.plot(seconds, values, ".-", drawstyle="steps-post", color=colour, ms=4, label=label)
    ax.set(xlabel="seconds", ylabel="objective", xlim=(0, None))
    _caption(ax, solution, f"progress of {solution.backend}", 0)
    return ax


def overview(solution: Solved, level: float, name: Namer) -> "Figure":
    """The one or two plots that say most about a solution, on a figure that needs no display."""
    from matplotlib.figure import Figure

    analysis, model = solution.analysis, solution.model
    options: dict[str, Any] = {"level": level, "name": name}
    panels: list[Callable[[Any], Any]] = [lambda ax: outlyingness(solution, ax, **options)]
    if analysis.has_response:
        if analysis.has_leverage:
            panels = [lambda ax: diagnostic(solution, ax, **options)]
        if analysis.has_line:
            panels.append(lambda ax: fitted_line(solution, ax, **options))
    elif analysis.has_covariance and model.p > 1:
        panels = [lambda ax: distance_distance(solution, ax, **options)]
        if model.p == 2:
            panels.append(lambda ax: tolerance_ellipse(solution, ax, **options))
    elif solution.labels is not None and model.p > 1:
        panels = [lambda ax: clusters(solution, ax)]
    elif analysis.criterion.add_back:
        panels = [two_stage(solution).plot]
    figure = Figure(figsize=(5.6 * len(panels), 4.4), layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax)
    return figure

"""Sections 5.1 to 5.3. The paper gives no data, nor where its outliers lie: those are ours."""

from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from experiments.harness import Study, panels, solve, standard_error
from robustopt.solvers import Relax

_KEPT = {"marker": "o", "color": "black", "s": 12, "label": "kept"}
_FREE = {"marker": "s", "facecolors": "none", "edgecolors": "tab:blue", "s": 18, "label": "partial"}
_PLAIN = {"marker": "x", "color": "tab:blue", "s": 18, "label": "deleted, small δ"}
_OUT = {"marker": "^", "facecolors": "none", "edgecolors": "tab:red", "s": 26}


def _line(clean: int, outliers: int, place: float, seed: int) -> tuple[Any, Any]:
    """y = 1 + 1.5 x + N(0, 2^2) for x in (0, 10), and then a tight cluster at (place, 0)."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, clean)
    y = 1 + 1.5 * x + rng.normal(0, 2, clean)
    cluster = rng.normal([place, 0], 0.5, (outliers, 2))
    return np.append(x, cluster[:, 0]), np.append(y, cluster[:, 1])


def leverage(seed: int, place: float = 15) -> tuple[Any, Any]:
    return _line(45, 5, place, seed)


def masked(seed: int) -> tuple[Any, Any]:
    return _line(40, 10, 25, seed)


def shifted(p: int, seed: int) -> Any:
    """80 standard normal rows, and 20 that are shifted by 5 in the first two columns."""
    X = np.random.default_rng(seed).normal(size=(100, p))
    X[80:, :2] += 5
    return X


def lifetimes(seed: int) -> Any:
    """90 exponential values of mean 5, and 10 between 50 and 60."""
    rng = np.random.default_rng(seed)
    return np.append(rng.exponential(5, 90), rng.uniform(50, 60, 10))


def _hat(x: Any, y: Any) -> tuple[Any, Any]:
    q = np.linalg.qr(np.column_stack([np.ones(len(x)), x]))[0]
    return q @ q.T, y - q @ (q.T @ y)


def cook(x: Any, y: Any) -> Any:
    hat, e = _hat(x, y)
    return e**2 * hat.diagonal() / (1 - hat.diagonal()) ** 2 / (2 * e @ e / (len(y) - 2))


def curvature(x: Any, y: Any) -> Any:
    """The sizes of the elements of Cook's (1986) direction of greatest curvature."""
    hat, e = _hat(x, y)
    return np.abs(np.linalg.eigh(e[:, None] * hat * e)[1][:, -1])


def _separated(solution: ro.Solution, count: int) -> bool:
    """Whether the last `count` rows have the largest deltas."""
    return bool(ro.two_stage(solution).rows[:count].min() >= solution.model.n - count)


def outcomes(seed: int) -> dict[str, Any]:
    """Whether each claim of the paper holds on one sample."""
    backend = Relax(starts=100)

    def run(model: ro.Model, backend: Relax = backend) -> ro.Solution:
        return solve(model, backend, seed=seed, n_jobs=1)

    found = {}
    for place in (15, 20, 25):  # the farther out, the smaller their least squares residuals
        claim = f"5.1: the uniform start drops 5 leverage points at x = {place}"
        kept = run(ro.LTS(*leverage(seed, place), h=26), Relax(start="uniform")).subset
        found[claim] = kept.max() < 45
    for p in (5, 15, 30, 40):
        claim = f"5.2: δ separates the 20 shift outliers in {p} dimensions"
        found[claim] = _separated(run(ro.TraceDispersion(shifted(p, seed))), 20)
    x = lifetimes(seed)
    solution = run(ro.LikelihoodDisplacement(x, family="exponential"))
    ends = {frozenset(end.subset) for end in solution.info["optima"]}
    halves = set(map(frozenset, np.argsort(x).reshape(2, 50)))
    found["5.3.1: exactly the two exponential optima are found"] = ends == halves
    found["5.3.1: δ separates the 10 outliers"] = _separated(solution, 10)
    x, y = masked(seed)
    solution = run(ro.LikelihoodDisplacement(x, y))
    found["5.3.2: δ separates the 10 influential rows"] = _separated(solution, 10)
    found["5.3.2: none of them has the largest Cook's distance"] = cook(x, y).argmax() < 40
    return found


def _figure_1(study: Study) -> None:
    x, y = leverage(0)
    model, (figure, axes) = ro.LTS(x, y, h=26), panels(2, 3)
    vertex = np.random.default_rng(0).permutation(50) < 26
    for row, (name, start) in enumerate([("Uniform start", "uniform"), ("Random vertex", vertex)]):
        path = solve(model, Relax(start=start, path=True)).info["path"]
        moves = (0, min(5, (len(path) - 1) // 2), len(path) - 1)
        for ax, move in zip(axes[3 * row :], moves, strict=False):
            w = path[move]
            for rows, style in ((w == 1, _KEPT), ((w > 0) & (w < 1), _FREE)):
                ax.scatter(x[rows], y[rows], **style)
            ax.scatter(x[w == 0], y[w == 0], **_OUT, label="no weight")
            ax.axline((0, (fit := np.polyfit(x, y, 1, w=np.sqrt(w)))[1]), slope=fit[0], color="0.5")
            ax.set(title=f"{name}, move {move}", xlabel="x", ylabel="y")
    axes[0].legend()
    study.figure("figure-1", figure)


def _two_stage(solution: ro.Solution, x: Any, y: Any, left: Any, right: Any) -> None:
    """Delta, and the data with the deleted rows split at the widest gap in it."""
    result = ro.two_stage(solution)
    result.plot(left)
    large, small = np.split(result.rows, [np.argmin(np.diff(result.delta)) + 1])
    for rows, style in ((solution.subset, _KEPT), (small, _PLAIN)):
        right.scatter(x[rows], y[rows], **style)
    right.scatter(x[large], y[large], **_OUT, label="deleted, large δ")
    right.legend()


def _figures_2_to_4(study: Study) -> None:
    figure, axes = panels(2, 2)
    for p, left, right in ((5, *axes[:2]), (15, *axes[2:])):
        X = shifted(p, 0)
        _two_stage(solve(ro.TraceDispersion(X), "relax"), X[:, 0], X[:, 1], left, right)
        left.set(title=f"Trace in {p} dimensions")
        right.set(xlabel="column 0", ylabel="column 1")
    study.figure("figure-2", figure)

    (figure, axes), x = panels(1, 2), lifetimes(0)
    solution = solve(ro.LikelihoodDisplacement(x, family="exponential"), "relax")
    _two_stage(solution, x, np.isin(np.arange(100), solution.subset), *axes)
    axes[0].set(title="Displacement of an exponential mean")
    axes[1].set(xlabel="x", yticks=[0, 1], yticklabels=["deleted", "kept"])
    study.figure("figure-3", figure)

    (figure, axes), (x, y) = panels(2, 2), masked(0)
    _two_stage(solve(ro.LikelihoodDisplacement(x, y), "relax"), x, y, *axes[:2])
    axes[0].set(title="Displacement of a regression")
    axes[1].set(xlabel="x", ylabel="y")
    colours = np.where(np.arange(50) < 40, "black", "tab:red")
    local = {"Direction of greatest curvature": curvature, "Cook's distance": cook}
    for ax, (title, measure) in zip(axes[2:], local.items(), strict=True):
        ax.scatter(np.arange(50), measure(x, y), c=colours, s=12)
        ax.set(title=title, xlabel="row (the outliers in red)")
    study.figure("figure-4", figure)


def run(study: Study) -> None:
    count = 3 if study.quick else 100
    cells = study.cells("examples", outcomes, [{"seed": seed} for seed in range(count)])
    shares = 100.0 * cells.drop(columns="seed")
    table = pd.DataFrame({"holds, %": shares.mean(), "s.e.": shares.apply(standard_error)})
    table["published"] = ["no" if "40 dim" in claim else "yes" for claim in table.index]
    caption = f"Sections 5.1 to 5.3 on {count} samples each. The paper shows one sample of each."
    study.table("examples", table.rename_axis("claim").reset_index(), caption)
    _figure_1(study)
    _figures_2_to_4(study)

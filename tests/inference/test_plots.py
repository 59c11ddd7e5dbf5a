"""Plots draw the numbers that they claim to."""

import dataclasses
import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import robustopt as ro

STARS, HBK = ro.datasets.load("starsCYG"), ro.datasets.load("hbk")


def solve(model):
    return ro.solve(model, "cstep", n_jobs=1)


def drawn(plot, *arguments, **options):
    """Everything with a label on the axes, once they have been rendered."""
    ax = Figure(figsize=(3, 2)).subplots()
    assert plot(*arguments, ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), dpi=40)
    assert ax.get_title() and ax.get_legend().get_texts()
    points = {part.get_label(): np.asarray(part.get_offsets()) for part in ax.collections}
    return points | {line.get_label(): line.get_xydata() for line in ax.lines}


def test_diagnostic_plot_of_hbk():
    solution = solve(ro.LTS(HBK.iloc[:, :3], HBK["Y"]))
    parts = drawn(ro.plots.diagnostic, solution)
    expected = np.column_stack([solution.robust_distances, solution.standardized_residuals])
    assert parts["bad leverage"] == pytest.approx(expected[:10])
    assert parts["good leverage"] == pytest.approx(expected[10:14])


def test_classical_distances_are_masked_in_hbk():
    X = HBK.iloc[:, :3].to_numpy()
    offsets = X - X.mean(axis=0)
    classical = np.sqrt(np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(np.cov(X.T)), offsets))
    for model in (ro.MCD(X), ro.LTS(X, HBK["Y"])):
        parts = drawn(ro.plots.distance_distance, solve(model))
        assert parts["outlier"][:, 0] == pytest.approx(classical[:14])


def test_ellipse_lies_at_the_chi_squared_quantile():
    solution = solve(ro.MCD(STARS))
    parts = drawn(ro.plots.tolerance_ellipse, solution, columns=("log.light", "log.Te"), level=0.1)
    offsets = parts["robust"][:, ::-1] - solution.reweighted.location
    squares = np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(solution.reweighted.scatter), offsets)
    assert squares == pytest.approx(stats.chi2.isf(0.1, 2))


def test_lines_of_the_stars_slope_opposite_ways():
    parts = drawn(ro.plots.fitted_line, solve(ro.LTS(STARS["log.Te"], STARS["log.light"])))
    expected = np.polyfit(STARS["log.Te"], STARS["log.light"], 1)
    assert np.polyfit(*parts["least squares"].T, 1) == pytest.approx(expected)
    assert expected[0] < 0 < np.polyfit(*parts["LTS"].T, 1)[0]


def test_objective_by_h_sorts_its_solutions():
    solutions = [solve(ro.MCD(STARS, h)) for h in (40, 30, 47)]
    points = drawn(ro.plots.objective_by_h, solutions)["not proven"]
    assert points[:, 0].tolist() == [30, 40, 47]
    assert points[2, 1] == pytest.approx(np.linalg.slogdet(np.cov(STARS.T, bias=True))[1])


def test_convergence_ends_at_the_proof_and_skips_infinite_bounds():
    solution = ro.solve(ro.MCD(STARS[:25]), "bnb", n_jobs=1)
    start = {"seconds": 0.0, "objective": 0.0, "bound": -np.inf, "nodes": 0}
    solution = dataclasses.replace(solution, info={"history": [start, *solution.info["history"]]})
    parts = drawn(ro.plots.convergence, solution)
    assert np.isnan(parts["bound"][0, 1])
    assert parts["bound"][-1, 1] == pytest.approx(solution.objective, abs=1e-5)


def test_rows_off_an_exact_fit_stay_on_the_page():
    frame = STARS[:20].assign(y=2 * STARS["log.Te"]).rename(columns={"log.Te": "$_$"})
    frame.loc[:2, "y"] += [1, -1, 3]
    line, cloud = solve(ro.LTS(frame["$_$"], frame["y"])), solve(ro.MCD(frame[["$_$", "y"]]))
    for plot, solution in [
        (ro.plots.outlyingness, line),
        (ro.plots.fitted_line, line),
        (ro.plots.distance_distance, cloud),
        (ro.plots.tolerance_ellipse, cloud),
    ]:
        points = drawn(plot, solution)["outlier"]
        assert len(points) == solution.outliers.sum() and np.isfinite(points).all()
    assert line.outliers.tolist() == [True] * 3 + [False] * 17
    assert np.isinf(cloud.robust_distances).tolist() == line.outliers.tolist()


def test_clusters_and_their_trimmed_rows():
    solution = solve(ro.MINW(STARS, 2, h=45))
    parts = drawn(ro.plots.clusters, solution)
    assert parts["trimmed"] == pytest.approx(STARS[solution.labels == -1].to_numpy())


@pytest.mark.parametrize("name", ["diagnostic", "fitted_line", "tolerance_ellipse", "convergence"])
def test_a_plot_that_does_not_suit_says_what_it_needs(name):
    with pytest.raises(ro.UnsupportedError, match=f"{name} needs"):
        getattr(ro.plots, name)(solve(ro.LTAD(STARS)))

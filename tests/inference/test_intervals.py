"""Tests, intervals and R², against the textbook formulas on the rows that are not flagged."""

import numpy as np
import pytest
from scipy import stats
from support import poisson_covariance

import robustopt as ro
from robustopt.inference.corrections import consistency
from robustopt.inference.regression import usual_leverage

STARS, HBK = ro.datasets.load("starsCYG"), ro.datasets.load("hbk")
X, Y = HBK.iloc[:, :3], HBK["Y"]
LOST = consistency(0.975, 1)


def solve(model):
    return ro.solve(model, "cstep", n_jobs=1)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_table_is_that_of_least_squares_on_the_unflagged_rows(weighted, intercept):
    w = weights = 1.0 + np.arange(75) % 3 * weighted
    final = solve(ro.LTS(X, Y, intercept=intercept, weights=w)).reweighted
    rows, design = final.subset, np.column_stack([np.ones(75), X])[:, 1 - intercept :]
    D, y, w = design[rows], Y.to_numpy()[rows], w[rows]
    inverse, law = np.linalg.inv(D.T * w @ D), stats.t(len(rows) - D.shape[1])
    beta, covariance = inverse @ (D.T * w @ y), LOST * final.scale**2 * inverse
    # Flagged rows far out that may be sound: half of their move is a further error.
    e, every = (Y.to_numpy() - design @ beta) * np.sqrt(weights), np.arange(75)
    leverage = weights * np.einsum("ij,jk,ik->i", design, inverse, design)
    far = leverage > usual_leverage(len(rows), D.shape[1])
    both = np.isin(every, rows) | far & (np.abs(e) < 3.3 * final.scale * np.sqrt(1 + leverage))
    roots = np.sqrt(weights) * both
    move = np.linalg.lstsq(design * roots[:, None], Y.to_numpy() * roots)[0] - beta
    assert (both.sum() > len(rows)) == (not intercept)
    covariance += np.outer(move, move) / 4
    errors, table = np.sqrt(covariance.diagonal()), final.table(0.1)
    assert final.covariance == pytest.approx(covariance)
    assert list(table) == ["estimate", "stderr", "t", "pvalue", "lower", "upper"]
    assert list(table.index) == ["(intercept)", "X1", "X2", "X3"][1 - intercept :]
    t, reach = beta / errors, law.isf(0.05) * errors
    expected = [beta, errors, t, 2 * law.sf(np.abs(t)), beta - reach, beta + reach]
    assert pytest.approx(np.array(expected)) == table.to_numpy().T
    total = w @ (y - intercept * np.average(y, weights=w)) ** 2
    assert final.r_squared == pytest.approx(1 - w @ (y - D @ beta) ** 2 / total)
    variances = np.einsum("ij,jk,ik->i", design, covariance, design)
    for kind, own in (("confidence", 0), ("prediction", final.scale**2)):
        upper = design @ beta + law.isf(0.025) * np.sqrt(variances + own)
        assert final.predict_interval(X, kind=kind)["upper"].to_numpy() == pytest.approx(upper)


def test_r_squared_of_the_stars_is_the_squared_correlation_without_the_giants():
    solution = solve(ro.LTS(STARS["log.Te"], STARS["log.light"]))
    line = stats.linregress(*STARS[~solution.outliers].to_numpy().T)
    assert solution.reweighted.r_squared == pytest.approx(line.rvalue**2)
    text = " ".join(solution.summary().split())
    assert "p-value" in text and f"robust R-squared is {line.rvalue**2:.4g}" in text
    assert "Report the reweighted fit" in text


@pytest.mark.slow
@pytest.mark.parametrize("bad", [0, 5])
def test_intervals_cover_on_fifty_rows(bad):
    rng, covered = np.random.default_rng(bad), []
    for _ in range(700):
        Z = rng.normal(size=(50, 4))
        Z[:bad, 3] += 8
        covered.append(solve(ro.LTS(Z[:, :3], Z[:, 3])).reweighted.tests()["pvalue"] > 0.05)
    assert 0.93 <= np.mean(covered) <= 0.97


def test_a_poisson_interval_is_that_of_its_linear_predictor():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 1))
    model = ro.TrimmedRegression(x, rng.poisson(np.exp(1 + x[:, 0])), ro.losses.Poisson(), 70)
    final = solve(model).reweighted
    D = np.column_stack([np.ones(80), x])[final.subset]
    assert final.covariance == pytest.approx(poisson_covariance(D, final.predict(D[:, 1:])))
    band = final.predict_interval([[0.0]], kind="confidence")
    assert np.log(band["lower"][0]) == pytest.approx(final.table()["lower"].iloc[0])
    assert final.r_squared is None
    with pytest.raises(ro.UnsupportedError, match="kind='confidence'"):
        final.predict_interval(x)


@pytest.mark.parametrize("name", ["MCD", "LTED"])
def test_a_location_has_the_covariance_of_a_mean(name):
    final = solve(getattr(ro, name)(X)).reweighted
    ratio = final.covariance / np.cov(X.iloc[final.subset].T) * len(final.subset)
    assert ratio == pytest.approx(np.full((3, 3), ratio[0, 0])) and 1 < ratio[0, 0] < 1.4
    assert final.table()["stderr"].to_numpy() == pytest.approx(final.stderr)


def test_what_has_no_interval_says_so():
    final = solve(ro.LTS(X, Y, penalty=ro.penalties.Ridge(1.0))).reweighted
    assert final.table().drop(columns="estimate").isna().all(axis=None)
    with pytest.raises(ro.UnsupportedError, match="under a penalty"):
        final.predict_interval(X)
    with pytest.raises(ValueError, match="0.05 gives 95%"):
        final.table(0.95)

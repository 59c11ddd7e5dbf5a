"""Flags and reweighted fits for each loss and option, against independent fits."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, special, stats
from sklearn import linear_model
from support import poisson_covariance

import robustopt as ro
from robustopt.inference import plots
from robustopt.losses import Absolute, Huber, Logistic, Poisson, Quantile, Squared
from robustopt.penalties import Lasso, Ridge

SLOPES = np.array([1.0, -0.5])


def solved(X, y, loss, **options):
    model = ro.TrimmedRegression(X, y, loss, **options)
    return ro.solve(model, ro.solvers.CStep(starts=30), n_jobs=1, progress=False)


def sample(loss, n=120, bad=10, weights=1.0):
    """Rows under the loss's own law, of which the first `bad` are far off it."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    if isinstance(loss, Logistic):
        y = 1.0 * (rng.random(n) < special.expit(2 * X @ SLOPES))
        X[:bad, 0], y[:bad] = 7, 0
        return X, y
    noisy = X @ SLOPES + rng.normal(size=n) / np.sqrt(weights)
    y = rng.poisson(np.exp(2 + X @ SLOPES / 2)) if isinstance(loss, Poisson) else noisy
    return X, y + 90.0 * (np.arange(n) < bad)


def estimate(fit):
    return np.append(fit.coef, fit.intercept)


def errors(fit):
    return np.append(fit.stderr, fit.intercept_stderr)


def design(X):
    return np.column_stack([X, np.ones(len(X))])


@pytest.mark.parametrize("loss", [Squared(), Absolute(), Huber(1.0)], ids=repr)
def test_weights_are_precisions(loss):
    weights = np.geomspace(0.1, 50, 120)
    X, y = sample(loss, weights=weights)
    weights[-1], y[-1] = 0, 1e6
    solution = solved(X, y, loss, weights=weights)
    fit = solution.reweighted
    rows, roots = fit.subset, np.sqrt(weights[fit.subset])
    A = design(X[rows]) * roots[:, None]
    assert solution.outliers[:10].all() and solution.outliers[10:].sum() < 8
    assert not solution.outliers[-1] and fit.scale == pytest.approx(1, abs=0.15)
    assert estimate(fit) == pytest.approx(np.linalg.lstsq(A, y[rows] * roots)[0])
    classical = fit.scale * np.sqrt(np.linalg.inv(A.T @ A).diagonal())
    assert errors(fit) == pytest.approx(1.084 * classical, rel=1e-3)


@pytest.mark.parametrize(("loss", "plain"), [(Squared(), ro.LTS), (Absolute(), ro.LTA)])
def test_a_plain_loss_has_the_scales_of_its_own_model(loss, plain):
    X, y = sample(loss, 14, 2)
    ours, theirs = (ro.solve(m, "cstep") for m in (ro.TrimmedRegression(X, y, loss), plain(X, y)))
    assert (ours.raw_scale, ours.scale) == pytest.approx((theirs.raw_scale, theirs.scale))


def test_the_refit_keeps_bounds_and_forced_rows():
    X, y = sample(Squared())
    y[20] += 6
    solution = solved(X, y, Squared(), bounds=(0, None), keep=[20])
    fit = solution.reweighted
    limits = ([0, 0, -np.inf], np.inf)
    expected = optimize.lsq_linear(design(X[fit.subset]), y[fit.subset], limits, "bvls").x
    assert 20 in fit.subset and solution.outliers[20] and solution.breakdown == 1 / 120
    assert estimate(fit) == pytest.approx(expected, abs=1e-6)
    assert np.isnan(errors(fit)).tolist() == [False, True, False]
    assert "at its bound has no standard error" in solution.summary()
    assert (solution.to_frame()["loss"] >= 0).all()


@pytest.mark.parametrize("penalty", [Ridge(20), Lasso(20)], ids=repr)
def test_the_refit_keeps_the_penalty(penalty):
    X, y = sample(Squared())
    solution = solved(X, y, Squared(), penalty=penalty)
    fit, rows = solution.reweighted, solution.reweighted.subset
    other = (
        linear_model.Ridge(20) if penalty.ridge else linear_model.Lasso(10 / len(rows), tol=1e-9)
    )
    assert fit.coef == pytest.approx(other.fit(X[rows], y[rows]).coef_, abs=1e-5)
    assert solution.outliers[:10].all() and len(rows) > 100
    assert np.isnan(errors(fit)).all() and "under a penalty" in solution.summary()


def test_more_columns_than_rows():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(50, 80))
    y = 5 * X[:, 0] + rng.normal(size=50) + 40 * (np.arange(50) < 5)
    solution = solved(X, y, Squared(), penalty=Lasso(25))
    assert solution.outliers[:5].all() and solution.outliers.sum() < 9
    assert "coefficients are 0" in solution.summary() and "kind" not in solution.to_frame()
    assert len(plots.overview(solution, 0.025, int).axes) == 1
    with pytest.raises(ro.UnsupportedError, match="twice as many rows"):
        _ = solution.kinds


def test_quantile_refit_and_its_errors():
    X, y = sample(Quantile(0.8), 1500, 100)
    fit = solved(X, y, Quantile(0.8)).reweighted
    other = linear_model.QuantileRegressor(quantile=0.8, alpha=0).fit(X[fit.subset], y[fit.subset])
    assert fit.subset.min() >= 100 and fit.coef == pytest.approx(other.coef_, abs=1e-5)
    asymptotic = np.sqrt(0.8 * 0.2 / 1400) / stats.norm.pdf(stats.norm.ppf(0.8))
    assert errors(fit) == pytest.approx([asymptotic] * 3, rel=0.15)


@pytest.mark.parametrize("loss", [Logistic(), Poisson()], ids=repr)
def test_counts_get_maximum_likelihood(loss):
    X, y = sample(loss)
    solution = solved(X, y, loss, coverage=0.88)
    fit, rows = pickle.loads(pickle.dumps(solution.reweighted)), solution.reweighted.subset
    if logistic := isinstance(loss, Logistic):
        other = linear_model.LogisticRegression(C=np.inf, tol=1e-10).fit(X[rows], y[rows])
        mean, link = other.predict_proba(X)[:, 1], special.logit
    else:
        other = linear_model.PoissonRegressor(alpha=0, tol=1e-10).fit(X[rows], y[rows])
        mean, link = other.predict(X), np.log
        tails = np.minimum(stats.poisson.cdf(y, mean), stats.poisson.sf(y - 1, mean))
        assert (solution.outliers_at(0.2) == (2 * tails < 0.2)).all()
    assert solution.outliers[:10].all() and len(rows) > 104
    assert fit.predict(X) == pytest.approx(mean, rel=1e-3)
    A, variances = design(X[rows]), (mean * (1 - logistic * mean))[rows]
    right = np.linalg.inv(A.T * variances @ A) if logistic else poisson_covariance(A, variances)
    assert errors(fit) ** 2 == pytest.approx(right.diagonal(), 1e-3)
    assert link(solution.predict(X[10:]))[:5] == pytest.approx(
        design(X[10:15]) @ estimate(solution)
    )
    assert solution.residuals == pytest.approx(y - solution.predict(X))


def test_proportions_need_their_trials():
    rng = np.random.default_rng(2)
    x, trials = rng.normal(size=60), rng.integers(20, 40, 60)
    counts = rng.binomial(trials, special.expit(x))
    solution = solved(x, counts / trials, Logistic(), weights=trials)
    law = stats.binom(trials, solution.reweighted.predict(x))
    tails = np.minimum(np.minimum(law.cdf(counts), law.sf(counts - 1)), 0.5)
    assert abs(solution.standardized_residuals) == pytest.approx(stats.norm.isf(tails), abs=1e-8)
    with pytest.raises(ro.UnsupportedError, match="trials"):
        _ = solved(x, counts / trials, Logistic()).outliers


def test_a_refit_is_never_separated():
    x = np.append(np.linspace(-3, 3, 400), 1.0)
    y = np.append(x[:-1] > 0, False)
    solution = solved(x, y, Logistic(), h=401)
    assert np.flatnonzero(solution.outliers).tolist() == [400]
    assert solution.reweighted.coef == pytest.approx(solution.coef)


def test_sound_rows_that_the_raw_fit_misjudges_are_readmitted():
    x = np.append(np.linspace(-3, 3, 40), [0.3, 1.0])
    y = np.append(x[:-2] > 0, [False, False])
    solution = solved(x, y, Logistic(), h=41, keep=[40])
    other = linear_model.LogisticRegression(C=np.inf, tol=1e-10).fit(x[:, None], y)
    assert solution.predict([1.0])[0] > 0.9875 > other.predict_proba([[1.0]])[0, 1]
    assert solution.reweighted.coef == pytest.approx(other.coef_[0], rel=1e-4)


def test_a_rare_class_is_not_flagged_for_being_rare():
    X, y = np.random.default_rng(3).normal(size=(1000, 2)), np.arange(1000) < 10
    assert not solved(X, y, Logistic(), h=998).outliers.any()


@pytest.mark.parametrize(
    ("loss", "least"), [(Huber(1.0), 1.7), (Quantile(0.9), 1.7), (Poisson(), 1), (Logistic(), 0)]
)
def test_clean_rows_are_flagged_at_the_level(loss, least):
    share = solved(*sample(loss, 3000, 0), loss, coverage=0.9).outliers.mean()
    assert least < 100 * share < 3.3


class Expectile(Squared):
    def value(self, r):
        return (0.8 if r > 0 else 0.2) * r * r

    def slope(self, r):
        return (1.6 if r > 0 else 0.4) * r


class Declared(ro.losses.ResidualLoss):
    symmetric, value, slope = True, Squared.value, Squared.slope


def test_a_loss_of_ones_own_is_flagged_only_if_it_declares_a_law():
    X, y = sample(Squared())
    assert solved(X, y, Declared()).outliers[:10].all()
    solution = solved(X, y, Expectile())
    with pytest.raises(ro.UnsupportedError, match="Expectile does not declare"):
        _ = solution.reweighted
    assert "no outlier flags" in solution.summary()
    assert solution.to_frame()["residual"].to_numpy() == pytest.approx(y - solution.predict(X))


def test_a_subclass_keeps_its_options():
    class Same(ro.LTS):
        def distances(self, fit):
            return super().distances(fit)

    X, y = sample(Squared(), 30, 3)
    search = ro.solvers.CStep(starts=5)
    assert ro.solve(Same(X, y, bounds=(0, None)), search).reweighted.coef[1] == 0


@pytest.mark.parametrize("loss", [Huber(1.0), Quantile(0.8)], ids=repr)
def test_an_exact_fit(loss):
    x = np.arange(20.0)
    solution = solved(x, 2 * x + 9 * (x < 3), loss, weights=1 + x % 2)
    assert np.flatnonzero(solution.outliers).tolist() == [0, 1, 2] and solution.scale == 0


@pytest.mark.parametrize("loss", [Quantile(0.8), Logistic(), Poisson(), Expectile()], ids=repr)
def test_plots_draw_the_fitted_response(loss):
    X, y = sample(loss)
    solution = solved(X[:, :1], y, loss, coverage=0.88)
    x, curve = plots.fitted_line(solution, Figure().subplots()).lines[0].get_data()
    assert len(x) > 50 and curve == pytest.approx(solution.predict(x))
    assert len(plots.overview(solution, 0.025, int).axes) == 2

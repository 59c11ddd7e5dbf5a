"""The scikit-learn estimators."""

import numpy as np
import pytest
from scipy import sparse
from sklearn import covariance
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import robustopt as ro
from robustopt import sklearn as rs

HBK = ro.datasets.load("hbk")
X, Y = HBK.iloc[:, :3], HBK["Y"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("name", rs.__all__)
def test_check_estimator(name):
    results = check_estimator(getattr(rs, name)())
    assert sum(result["status"] == "passed" for result in results) > 30


def test_regressor_is_least_squares_without_the_known_outliers():
    fitted = rs.LTSRegressor().fit(X, Y)
    expected = np.linalg.lstsq(np.column_stack([np.ones(65), X[10:]]), Y[10:])[0]
    assert [fitted.intercept_, *fitted.coef_] == pytest.approx(expected)
    assert np.flatnonzero(fitted.outliers_).tolist() == list(range(10))


def test_raw_fit_and_another_backend():
    table = ro.datasets.load("starsCYG")
    x, y = table[["log.Te"]], table["log.light"]
    fitted = rs.LTSRegressor(reweight=False, backend=ro.solvers.CStep(starts=2000)).fit(x, y)
    assert np.sort((y - fitted.predict(x)) ** 2)[:25].sum() == pytest.approx(0.83689285)
    proven = rs.LTSRegressor(backend="enumerate").fit(x[:12], y[:12])
    assert proven.solution_.status == "optimal"


def test_in_a_pipeline_under_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), rs.LTSRegressor())
    grid = {"ltsregressor__support_fraction": [0.7, 1.0]}
    rng = np.random.default_rng(0)
    x = rng.normal(size=(90, 1))
    y = 2 * x[:, 0] + 0.1 * rng.normal(size=90)
    x[::5] += 20
    search = GridSearchCV(pipeline, grid, cv=3, scoring="neg_median_absolute_error").fit(x, y)
    assert search.best_params_ == {"ltsregressor__support_fraction": 0.7}


def test_poisson_regressor_predicts_the_mean_without_the_outliers():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(100, 2))
    y = rng.poisson(np.exp(1 + x @ [0.5, -0.3])) + 60 * (np.arange(100) < 10)
    fitted = rs.TrimmedRegressor("poisson", support_fraction=0.8).fit(x, y)
    rows = fitted.solution_.reweighted.subset
    theirs = PoissonRegressor(alpha=0, tol=1e-10).fit(x[rows], y[rows])
    assert fitted.outliers_[:10].all() and len(rows) > 85
    assert fitted.predict(x) == pytest.approx(theirs.predict(x), rel=1e-4)
    with pytest.raises(ValueError, match="reweight=False.*whole numbers"):
        fitted.fit(x, y + 0.5)
    assert fitted.set_params(reweight=False).fit(x, y + 0.5).outliers_ is None


def test_classifier_is_logistic_regression_without_the_wrong_labels():
    rng = np.random.default_rng(5)
    x = rng.normal(size=(200, 2))
    y = np.where(3 * x[:, 0] + rng.logistic(size=200) > 0, "yes", "no")
    x[:10, 0], y[:10] = 8, "no"
    fitted = rs.TrimmedLogisticClassifier().fit(x, y)
    rows = fitted.solution_.reweighted.subset
    theirs = LogisticRegression(tol=1e-10).fit(x[rows], y[rows])
    assert fitted.outliers_[:10].all() and len(rows) > 180
    assert fitted.predict_proba(x) == pytest.approx(theirs.predict_proba(x), abs=1e-4)


@pytest.mark.parametrize("positives", [1, 5, 50, 99])
def test_classifier_on_separable_and_unbalanced_classes(positives):
    y = np.arange(100) < positives
    x = np.random.default_rng(6).normal(size=(100, 2)) + 10 * y[:, None]
    fitted = rs.TrimmedLogisticClassifier(backend=ro.solvers.CStep(starts=10)).fit(x, y)
    assert (fitted.predict(x) == y).all()


@pytest.mark.slow
def test_covariance_stands_in_for_scikit_learns():
    rng = np.random.default_rng(1)
    data = rng.normal(size=(1500, 3)) @ rng.normal(size=(3, 3))
    data[:200] += 30
    ours, theirs = rs.MinCovDet().fit(data), covariance.MinCovDet(random_state=0).fit(data)
    for name in (name for name in vars(theirs) if name.endswith("_")):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
    assert ours.error_norm(np.cov(data[200:].T)) < 0.01 * np.linalg.norm(ours.covariance_) ** 2
    assert np.mean(ours.support_ == theirs.support_) > 0.97
    assert ours.mahalanobis(data) == pytest.approx(ours.dist_)
    with pytest.raises(ValueError, match="assume_centered"):
        rs.MinCovDet(assume_centered=True).fit(data)


@pytest.mark.parametrize("store", [True, False])
def test_distances_do_not_depend_on_units(store):
    scaled = X * [1e9, 1, 1e-9]
    found = rs.MinCovDet(store_precision=store).fit(scaled).mahalanobis(scaled)
    assert found == pytest.approx(rs.MinCovDet().fit(X).dist_)


def test_detector_finds_the_leverage_points_of_hbk():
    assert np.flatnonzero(rs.MCDOutlierDetector().fit_predict(X) == -1).tolist() == list(range(14))


def test_detector_after_an_exact_fit():
    data = np.random.default_rng(2).normal(size=(30, 3))
    data[8:, 2] = data[8:, 0] - 2 * data[8:, 1]
    detector = rs.MCDOutlierDetector().fit(data)
    within = rs.MCDOutlierDetector().fit_predict(data[8:, :2])
    assert detector.predict(data).tolist() == [-1] * 8 + within.tolist()
    assert detector.predict([[1, 0, 1], [1, 0, 1.001], [5, 1, 3]]).tolist() == [1, -1, -1]


@pytest.mark.parametrize("kind", ["tied", "full"])
def test_clusterer_trims_strays(kind):
    rng = np.random.default_rng(3)
    truth = np.repeat([0, 1, -1], [38, 38, 4])
    data = rng.normal(size=(80, 2)) * [10, 1] + np.outer(truth, [0, 10])
    data[-4:] = [[0, 40], [90, -30], [-80, 25], [60, 60]]
    fitted = rs.DeterminantClustering(
        covariance_type=kind, support_fraction=0.95, min_cluster_size=10
    ).fit(data)
    assert adjusted_rand_score(truth, fitted.labels_) == 1
    assert fitted.predict([[3, 0], [3, 10]]).tolist() == [0, 1]


@pytest.mark.parametrize("name", ["LTSRegressor", "LMSRegressor", "TrimmedRegressor"])
def test_sparse_and_redundant_columns_change_no_prediction(name):
    groups = np.eye(3)[np.arange(75) % 3]
    plain = np.column_stack([X, groups[:, :2]])
    wide = sparse.csc_array(np.column_stack([np.ones(75), X, groups, X.sum(axis=1), np.zeros(75)]))
    with pytest.warns(ro.DegenerateWarning, match="aliased.*: 0, 6, 7, 8"):
        fitted = getattr(rs, name)().fit(wide, Y)
    assert fitted.predict(wide) == pytest.approx(getattr(rs, name)().fit(plain, Y).predict(plain))
    assert not fitted.coef_[fitted.aliased_].any()


@pytest.mark.parametrize("name", ["LTSRegressor", "LTARegressor", "LMSRegressor"])
def test_sample_weights_give_weighted_least_squares_without_the_outliers(name):
    rng, weights = np.random.default_rng(7), np.arange(75) % 4 / 2
    X, Y = rng.normal(size=(75, 3)), rng.normal(size=75) + 20 * (np.arange(75) < 10)
    fitted = getattr(rs, name)().fit(X, Y, sample_weight=weights)
    assert not (fitted.raw_support_ | fitted.outliers_)[weights == 0].any()
    assert fitted.outliers_[:10][weights[:10] > 0].all()
    theirs = LinearRegression().fit(X, Y, sample_weight=weights * ~fitted.outliers_)
    assert fitted.predict(X) == pytest.approx(theirs.predict(X))
    with pytest.raises(ValueError, match="Negative values in sample_weight, first in row 0"):
        fitted.fit(X, Y, sample_weight=weights - 0.1)


def test_contamination_is_the_share_that_is_flagged():
    flags = rs.MCDOutlierDetector(contamination=0.28, n_jobs=-2).fit_predict(X) == -1
    assert flags.sum() == 21 and flags[:14].all()
    with pytest.raises(ValueError, match="contamination=28"):
        rs.MCDOutlierDetector(contamination=28).fit(X)

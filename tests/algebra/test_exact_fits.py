"""An exact fit is a proof only to the last digits of each row's own values."""

import math

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from robustopt import losses
from robustopt.models import Hyperplane

pytestmark = pytest.mark.filterwarnings("ignore::robustopt.DegenerateWarning")

ORIGIN = 1.7e9
LAST_PLACE = np.spacing(ORIGIN)
MODELS = {
    "LTS": ro.LTS,
    "LTA": ro.LTA,
    "LMS": ro.LMS,
    "S": lambda t, y: ro.S(t, y),
    "weighted": lambda t, y: ro.LTS(t, y, weights=np.linspace(1, 2, len(y))),
    "huber": lambda t, y: ro.TrimmedRegression(t, y, losses.Huber(1.0)),
    "MCD": lambda t, y: ro.MCD(np.column_stack([t, y])),
    "MVE": lambda t, y: ro.MVE(np.column_stack([t, y])),
    "MINW": lambda t, y: ro.MINW(np.column_stack([t, y]), 2),
    "MIND": lambda t, y: ro.MIND(np.column_stack([t, y]), 2, 6),
}


def clocks(places, step=5.0, n=12):
    """Two clocks whose jitter is so many last places, in a pattern that no 7 rows' line follows."""
    t = ORIGIN + step * np.arange(n)
    pattern = np.resize([1, -1, 0, 2, -2, 1, -1, 2, 0, -2, 1, -1], n)
    return t, t + 0.25 + places * LAST_PLACE * pattern


def lowest(name):
    return -math.inf if name in ("MCD", "MVE", "MINW", "MIND") else 0.0


@pytest.mark.parametrize("step", [5.0, 3e6])
@pytest.mark.parametrize("places", [14, 20, 84])
@pytest.mark.parametrize("name", MODELS)
def test_jitter_far_from_the_origin_is_data(name, places, step):
    t, y = clocks(places, step)
    backend = "bnb" if name == "S" else "enumerate"
    solution = ro.solve(MODELS[name](t, y), backend, n_jobs=1, time_limit=5)
    assert solution.objective > lowest(name)
    assert solution.status != "heuristic" or solution.info["message"]
    if solution.status == "optimal":  # a shear keeps every criterion here, and is exact
        near = ro.solve(MODELS[name](t - ORIGIN, y - t), backend, n_jobs=1)
        assert solution.objective == pytest.approx(near.objective, rel=1e-5, abs=0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("origin", [0.0, ORIGIN])
def test_a_rounded_line_is_exact(name, origin):
    t = origin + 50 * np.random.default_rng(0).random(12)
    solution = ro.solve(MODELS[name](t, 0.1 + t / 3), "auto", n_jobs=1)
    assert (solution.status, solution.objective) == ("optimal", lowest(name))


@pytest.mark.parametrize("name", MODELS)
def test_a_line_saved_with_15_digits_is_exact(name):
    t = 1 + 3 * np.random.default_rng(1).random(12)
    t, y = (np.array([float(f"{v:.15g}") for v in line]) for line in (t, 0.7 + t / 3))
    solution = ro.solve(MODELS[name](t, y), "auto", n_jobs=1)
    assert (solution.status, solution.objective) == ("optimal", lowest(name))


def test_a_small_row_is_not_excused_by_the_rounding_of_large_ones():
    x = np.array([1.0, 2, 3, 4, 5, 6, 7, 8]) * [1e-9, 1e-9, 1e-9, 1, 1, 1, 1, 1]
    y = 2 * x + [0, 1e-15, 0, 0, 0, 0, 0, 0]
    solution = ro.solve(ro.LTS(x, y, 8), "enumerate")
    assert solution.objective > 0
    assert solution.status == "heuristic" and "last digits" in solution.info["message"]


def test_jitter_is_data_for_a_convex_model():
    t, y = clocks(20)
    line = cp.Variable(2)
    solution = ro.solve(ro.ConvexModel(line, cp.abs(y - line[0] - line[1] * t), h=11), "enumerate")
    assert solution.objective > 0
    assert solution.status == "optimal" or solution.info["message"]


class Claims(ro.Model):
    n, p, h = 6, 1, 3

    def fit(self, rows):
        return ro.Fit(float(10 - rows.sum()), rows, exact_fit=Hyperplane(np.ones(1), 0.0, rows))


def test_a_users_exact_fit_is_no_bound():
    assert ro.solve(Claims(), "fsa").status == "heuristic"
    solution = ro.solve(Claims(), "enumerate")
    assert (solution.status, solution.objective) == ("optimal", -2)


def faint_jitter():
    t = ORIGIN + 5.0 * np.arange(12)
    return t, t + 0.25 + 7 * LAST_PLACE * np.resize([1, -1, -1, 1], 12)


def test_no_other_route_calls_faint_jitter_exact(tmp_path):
    class Same(ro.LTS):
        def fit(self, rows):
            return super().fit(rows)

    t, y = faint_jitter()
    line, plain = cp.Variable(2), ro.solve(ro.LTS(t, y, 11))
    models = [
        Same(t, y, 11),
        ro.LTS(np.column_stack([np.ones(12), t]), y, 11, intercept=False),
        ro.ConvexModel(line, cp.square(y - line[0] - line[1] * t), h=11),
    ]
    found = [plain, ro.certify(plain, tmp_path / "proof", 10)]
    for solution in found + [ro.solve(model, "enumerate") for model in models]:
        assert solution.objective > 0


@pytest.mark.parametrize("count", [3, 6])
def test_counts_that_a_dummy_fits_are_exact(count):
    group = np.arange(12) % 2
    model = ro.TrimmedRegression(group, np.where(group, count, 1), losses.Poisson(), 10)
    solution = ro.solve(model, "bnb")
    assert (solution.status, solution.objective) == ("optimal", 0)

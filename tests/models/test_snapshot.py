"""A user's loss keeps the meaning that it has when its model is built."""

import functools
import math
import pickle
import sys
import types

import numpy as np
import pytest
from numba.extending import register_jitable

import robustopt as ro
from robustopt.losses import Huber, Loss, ResidualLoss
from robustopt.models.lineage import criterion_of

pytestmark = pytest.mark.filterwarnings("ignore:.*runs slowly")

X = np.arange(1.0, 11)[:, None]
Y = np.array([1.1, 2.3, 2.8, 4.2, 5.1, 5.8, 7.3, 7.9, 19.0, 9.9])
FACTOR = 1.0
ARRAY = np.ones(200_000)
TABLE = {"factor": [1.0]}
SETTINGS = types.ModuleType("loss_settings")


class Config:
    factor = 1.0


def helper():
    return FACTOR


vectorized = np.vectorize(lambda _: FACTOR)


@register_jitable
def jitable():
    return FACTOR


def scaled_by(read):
    """A class of loss whose code is `read` times r^2."""
    scope = {"ResidualLoss": ResidualLoss}
    source = (
        "class Scaled(ResidualLoss):\n"
        f"    def value(self, r): return {read} * r * r\n"
        f"    def slope(self, r): return {read} * 2 * r\n"
    )
    exec(source, globals(), scope)
    return scope["Scaled"]


def set_all(monkeypatch, factor):
    monkeypatch.setitem(globals(), "FACTOR", factor)
    monkeypatch.setitem(sys.modules, "loss_settings", SETTINGS)
    ARRAY[0] = TABLE["factor"][0] = SETTINGS.factor = Config.factor = factor


def assert_scaled(model, factor):
    plain = ro.solve(ro.LTS(X, Y, 8), "enumerate").objective
    for each in (model, pickle.loads(pickle.dumps(model))):
        solution = ro.solve(each, "bnb", n_jobs=1)
        assert solution.status == "optimal"
        assert solution.objective == pytest.approx(factor * plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    "read",
    [
        "FACTOR",
        "ARRAY[0]",
        "TABLE['factor'][0]",
        "SETTINGS.factor",
        "Config.factor",
        "helper()",
        "float(vectorized(0))",
    ],
)
def test_what_a_loss_reads_is_fixed_when_the_model_is_built(read, monkeypatch):
    monkeypatch.setitem(globals(), "Scaled", scaled_by(read))
    models = {}
    for factor in (2.0, 3.0, 2.0 + 1e-5):
        set_all(monkeypatch, factor)
        models[factor] = ro.TrimmedRegression(X, Y, globals()["Scaled"](), 8)
    set_all(monkeypatch, 7.0)
    for factor, model in models.items():
        assert_scaled(model, factor)


def test_a_closure_and_an_attribute_are_fixed_too():
    factor = 2.0

    class Closed(ResidualLoss):
        def value(self, r):
            return factor * r * r

        def slope(self, r):
            return 2 * factor * r

    first = ro.TrimmedRegression(X, Y, Closed(), 8)
    factor = 3.0
    held = Held(np.array([5.0]))
    models = [first, ro.TrimmedRegression(X, Y, Closed(), 8), ro.TrimmedRegression(X, Y, held, 8)]
    factor = held.array[0] = 9.0
    objectives = np.array([ro.solve(model, "enumerate").objective for model in models])
    assert objectives / objectives[0] == pytest.approx([1, 1.5, 2.5])


class Held(ResidualLoss):
    def __init__(self, array):
        self.array = array

    def value(self, r):
        return self.array[0] * r * r

    def slope(self, r):
        return self.array[0] * 2 * r


class Parent(Huber):
    def value(self, r):
        return FACTOR * super().value(r)

    def slope(self, r):
        return FACTOR * super().slope(r)


class Child(Parent):
    def value(self, r):
        return 2 * super().value(r)

    def slope(self, r):
        return 2 * Parent.slope(self, r)


@pytest.mark.slow
def test_a_parents_globals_are_fixed_through_super(monkeypatch):
    set_all(monkeypatch, 3.0)
    model = ro.TrimmedRegression(X, Y, Child(100.0), 8)
    set_all(monkeypatch, 7.0)
    assert isinstance(model.loss, Child)
    assert_scaled(model, 6 * Huber(100.0).value(1.0))


class Censored(Loss):
    def value(self, y, eta):
        return 0.0 if y >= FACTOR and y < eta else (y - eta) ** 2

    def slope(self, y, eta):
        return 0.0 if y >= FACTOR and y < eta else 2 * (eta - y)


@pytest.mark.slow
def test_a_global_that_changes_the_loss_of_few_rows(monkeypatch):
    y = [1.1, 2.3, 2.8, 4.2, 5.1, 5.8, 7.3, 7.9, 9.2, 9.9, 10.4, 10.5, 10.6, 10.7]
    for limit in (10.7, 10.45):
        monkeypatch.setitem(globals(), "FACTOR", limit)
        model = ro.TrimmedRegression(np.arange(1.0, 15), y, Censored(), 13)
    assert ro.solve(model).objective == pytest.approx(0.331879, rel=1e-5)


def test_an_unchanged_loss_is_compiled_once():
    first, second = (
        criterion_of(ro.TrimmedRegression(X, Y, Censored(), 8)).problem for _ in range(2)
    )
    assert first.shape.curve.address == second.shape.curve.address


class LogCosh(ResidualLoss):
    def value(self, r):
        return math.log(math.cosh(r))

    def slope(self, r):
        return math.tanh(r)


@pytest.mark.slow
def test_a_formula_that_overflows_on_every_fit_is_refused():
    model = ro.TrimmedRegression(np.arange(8.0), [1, 2, 3, 4, 3000, 6, 7, 8.5], LogCosh(), 8)
    with pytest.raises(ro.DataError, match="overflows"):
        ro.solve(model)


def test_no_bound_passes_the_value_at_which_a_formula_overflows():
    y = np.array([0, 0, 0, 0, 0, 0, 600, 600]) + np.linspace(0, 1, 8) ** 2
    solution = ro.solve(ro.TrimmedRegression(np.zeros((8, 0)), y, LogCosh(), 8), "enumerate")
    assert solution.bound <= np.logaddexp(y - 1, 1 - y).sum() - 8 * math.log(2)
    assert solution.status == "heuristic" and "overflows" in solution.info["message"]


def test_a_change_that_no_copy_can_prevent_is_an_error(monkeypatch):
    set_all(monkeypatch, 2.0)
    model = ro.TrimmedRegression(X, Y, scaled_by("__import__('loss_settings').factor")(), 8)
    set_all(monkeypatch, 3.0)
    with pytest.raises(ro.DataError, match="has changed since the model was built"):
        ro.solve(model, "enumerate")


class Cached(ResidualLoss):
    @functools.cached_property
    def factor(self):
        return FACTOR

    def value(self, r):
        return self.factor * jitable() * r * r

    def slope(self, r):
        return self.factor * jitable() * 2 * r


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*runs slowly")
def test_cached_properties_and_jitable_helpers_compile(monkeypatch):
    for factor in (2.0, 3.0):
        set_all(monkeypatch, factor)
        assert_scaled(ro.TrimmedRegression(X, Y, Cached(), 8), factor**2)

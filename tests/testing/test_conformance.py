"""The conformance suite, on our backends and on faulty ones, and the ways to add a backend."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import robustopt as ro
from robustopt.models.registry import LOSSES, MODELS
from robustopt.solvers import Backend, Outcome, registry
from robustopt.testing import _checks, check_backend

PROVING = {"auto", "highs", "bnb", "enumerate"}
#: What each backend must pass on. Anything else may be refused, with a reason.
ESTIMATORS = ["LTS", "LTA", "LMS", "MCD", "MVE", "LTAD", "LTED"]
EXPECTED = {
    "lp": ["LTAD"],
    "subgradient": ["LTAD"],
    "relax": ["LTS", "MCD", "LTAD", "LTED"],
    "construct": ["MCD"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", registry.BUILT_IN)
def test_our_backends_conform(name):
    report = check_backend(name, proves=name in PROVING)
    for estimator in EXPECTED.get(name, ESTIMATORS):
        assert sum(case.startswith(f"{estimator} with") for case in report.passed) == 8, report
    if name in {*PROVING, "cstep", "fsa"}:
        assert not any(case.startswith("TrimmedRegression") for case in report.refused), report
    assert all(reason in str(report) for reason in report.refused.values())


def test_every_registered_model_and_loss_has_a_case():
    cases = _checks.standard_models().values()
    assert {type(model).__name__ for model in cases} >= {entry.title for entry in MODELS.values()}
    losses = {type(model.loss) for model in cases if isinstance(model, ro.TrimmedRegression)}
    assert losses == set(LOSSES.values()) and len(losses) >= 6


class FirstRows(Backend):
    name = "first-rows"

    def refusal(self, model):
        return None

    def solve(self, model, run):
        return Outcome(model.fit(np.arange(model.h)))


class Boastful(FirstRows):
    def solve(self, model, run):
        fit = model.evaluate(super().solve(model, run).fit)
        return Outcome(fit, fit.objective)


class Overbound(FirstRows):
    def solve(self, model, run):
        fit = model.evaluate(super().solve(model, run).fit)
        return Outcome(fit, 0.99 * fit.objective)


class Refuted(FirstRows):
    def solve(self, model, run):
        fit = model.evaluate(super().solve(model, run).fit)
        return Outcome(fit, 2 * fit.objective)


class Forgetful(FirstRows):
    calls = 0

    def solve(self, model, run):
        Forgetful.calls += 1
        rows = np.arange(model.h) + Forgetful.calls % 2
        return Outcome(model.fit(rows), constrained=True)


class Short(FirstRows):
    def solve(self, model, run):
        return Outcome(model.fit(np.arange(model.h - 1)))


class Unready(FirstRows):
    def solve(self, model, run):
        return Outcome(None) if run.stopped() else super().solve(model, run)


class Picky(FirstRows):
    def refusal(self, model):
        return "not today"


def small_model():
    return ro.LTAD([[9.0, 0], [7, 30], [0, 1], [1, 0], [0, 0], [1, 2], [-9, 5]])


@pytest.mark.parametrize(
    ("backend", "fault"),
    [
        (Boastful, '"optimal" at'),
        (Overbound, "passes the optimum"),
        (Refuted, "claimed the bound"),
        (Forgetful, "same seed"),
        (Short, "returned 3 rows"),
        (Unready, "AttributeError"),
        (Picky, "(?s)nothing was checked.*not today"),
    ],
)
def test_faults_are_caught(backend, fault):
    with pytest.raises(AssertionError, match=fault):
        check_backend(backend(), models=[small_model()])


class Fragile(FirstRows):
    def __init__(self, breaks):
        self.breaks = breaks

    def refusal(self, model):
        return 1 / 0 if self.breaks == "refusal" else None

    def solve(self, model, run):
        now = {
            "always": True,
            "threads": run.n_jobs > 1,
            "limit": run.time_limit == 0,
            "interrupt": run.time_limit is None and run.stopped(),
        }
        return 1 / 0 if now[self.breaks] else super().solve(model, run)


@pytest.mark.parametrize(
    ("backend", "words"),
    [
        (Fragile("refusal"), "the call to refusal: ZeroDivisionError"),
        (Fragile("always"), "the first solve: ZeroDivisionError"),
        (Fragile("threads"), "the pickled two-thread solve: ZeroDivisionError"),
        (Fragile("limit"), "a zero time limit: ZeroDivisionError"),
        (Fragile("interrupt"), "Ctrl-C at its start: ZeroDivisionError"),
        (Boastful(), 'the first solve: "optimal" at'),
        (Forgetful(), "the pickled two-thread solve: the same seed"),
    ],
)
def test_a_failure_names_its_scenario(backend, words):
    with pytest.raises(AssertionError, match=words) as caught:
        check_backend(backend, models=[small_model()])
    assert isinstance(caught.value.__cause__, ZeroDivisionError) == isinstance(backend, Fragile)


def test_proofs_stops_and_pickling_are_required(monkeypatch):
    assert len(check_backend(FirstRows(), models=[small_model()]).passed) == 1
    with pytest.raises(AssertionError, match="proved nothing"):
        check_backend(FirstRows(), models=[small_model()], proves=True)
    local = dataclasses.make_dataclass("Local", [], bases=(FirstRows,))
    with pytest.raises(AssertionError, match="backend cannot be pickled"):
        check_backend(local(), models=[small_model()])
    monkeypatch.setattr(_checks, "_GRACE", 0.0)
    with pytest.raises(AssertionError, match="past a stop"):
        check_backend(FirstRows(), models=[small_model()])


def test_registration_by_call(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    ro.register_backend(FirstRows)
    ro.register_backend(ro.solvers.CStep(starts=3), "few")
    assert {"first-rows", "few"} <= set(ro.backends(small_model()))
    assert ro.solve(small_model(), "few").info["starts"] == 3
    assert ro.solve(small_model(), "first-rows").backend == "first-rows"
    with pytest.raises(ValueError, match="built-in"):
        ro.register_backend(FirstRows, "bnb")
    with pytest.raises(TypeError, match="not a robustopt.solvers.Backend"):
        ro.register_backend(object)


@pytest.mark.slow
def test_registration_by_entry_point(tmp_path):
    root = Path(__file__).parents[2]
    installed = tmp_path / "plugin-1.0.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text(
        "[robustopt.backends]\nanneal = annealing:Annealing\nbroken = no_such_module:Backend\n"
    )
    script = (
        "import sys, robustopt as ro\n"
        "model = ro.LTAD([[0, 1], [1, 0], [1, 1], [9, 9]])\n"
        "names = ro.backends(model)\n"
        "assert 'anneal' in names and 'broken' not in names\n"
        "assert not {'pyomo', 'cvxpy', 'highspy'} & set(sys.modules)\n"
        "print(ro.solve(model, 'anneal').objective)"
    )
    path = os.pathsep.join(map(str, [tmp_path, root, root / "solvers"]))
    environment = {**os.environ, "PYTHONPATH": path}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.stdout == "2.0\n", done.stderr
    assert "backend 'broken' failed to load" in done.stderr

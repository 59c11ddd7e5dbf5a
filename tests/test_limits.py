"""A stop at any reading of the clock leaves a valid answer. No test here depends on real time."""

import itertools
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from oracle import ESTIMATORS, awkward
from support import build, close_to, small_case

import robustopt as ro
from robustopt import _watch
from robustopt.certificates import statement
from robustopt.checker.problem import Problem
from robustopt.checker.reader import Reader
from robustopt.cli import main
from robustopt.kernels.numeric import work
from robustopt.models.lineage import criterion_of
from robustopt.solvers import Run, limits
from robustopt.solvers.cstep import stages

BACKENDS = ["auto", "bnb", "enumerate", "cstep", "fsa", "relax", "construct"]
OTHERS = {
    "Huber": lambda X, y: ro.TrimmedRegression(X, y, ro.losses.Huber(1.0)),
    "S": ro.S,
    "MINW": lambda X, y: ro.MINW(np.c_[X, y], 2),
    "absorbed": lambda X, y: ro.LTS(X, y, absorb=np.arange(len(y)) % 2),
    "ridge": lambda X, y: ro.LTS(X, y, penalty=ro.penalties.Ridge(1.0)),
}


@pytest.fixture
def stop_at(monkeypatch):
    """Every refit counts as long, and has no grace. The run stops at the given reading."""
    readings = {"left": np.inf}

    def stopped(run):
        readings["left"] -= 1
        if readings["left"] < 0:
            run.stop("time_limit")
        return run.reason is not None

    def arm(count):
        readings["left"] = count
        monkeypatch.setattr(Run, "stopped", stopped)
        monkeypatch.setattr(_watch, "BRIEF", 1)
        monkeypatch.setattr(_watch, "GRACE", 0.0)
        monkeypatch.setattr(work, "_BRIEF", 0)
        return readings

    return arm


def at_each_stop(stop_at, call):
    """The first dozen readings, and then ever fewer, until the call needs no more."""
    for count in itertools.chain(range(12), (int(12 * 1.6**k) for k in range(12))):
        readings = stop_at(count)
        yield call()
        if readings["left"] >= 0:
            return


def assert_honest(solution, best):
    model = solution.model
    again = model.evaluate(ro.Fit(np.nan, **estimate_of(solution)), keep_subset=True)
    assert len(np.unique(solution.subset)) == model.h
    assert model.gap(solution.objective, best) >= -2e-6
    assert solution.bound is None or model.gap(best, solution.bound) >= -2e-8
    assert solution.status != "optimal" or model.gap(solution.objective, best) <= 2e-6
    assert model.gap(solution.objective, again.objective) >= -1e-9


def estimate_of(solution):
    names = "subset", "coef", "intercept", "location", "labels", "_effects"
    return {name: getattr(solution, name) for name in names}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", [*ESTIMATORS, *OTHERS])
def test_a_stop_in_any_phase_leaves_an_honest_answer(name, backend, stop_at):
    if name in OTHERS:
        model = OTHERS[name](*awkward("random", 11, 1, 0))
        best = ro.solve(model, "bnb").objective
    else:
        X, y, best = small_case(name, "random", 1)
        model = build(name, X, y)
    if backend not in ro.backends(model):
        pytest.skip("it does not take this model")
    found = list(at_each_stop(stop_at, lambda: ro.solve(model, backend, n_jobs=1)))
    assert found[0].status == "time_limit"
    for solution in found:
        assert_honest(solution, best)


@pytest.mark.parametrize("name", ["LTA", "LMS", "MVE", "LTED"])
def test_a_refit_that_is_cut_short_has_its_own_objective_and_a_lower_bound(name, stop_at):
    X, y = awkward("random", 60, 2, 0)
    model, rows = build(name, X, y), np.arange(40)
    whole = model.fit(rows)
    stop_at(0)
    run = Run(model, time_limit=0, gap=1e-6, seed=0, n_jobs=1, progress=False, executor=None)
    with run.active():
        short = model.fit(rows)
    assert short.bound < whole.bound <= whole.objective + 1e-12 < short.objective
    if name == "MVE":
        offsets = X[rows] - short.location
        distances = np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(short.scatter), offsets)
        assert distances.max() == pytest.approx(1)
        assert short.objective == pytest.approx(np.linalg.slogdet(short.scatter)[1])
    else:
        losses = model.distances(short)[rows]
        assert short.objective == pytest.approx(losses.max() if name == "LMS" else losses.sum())


@pytest.mark.parametrize("name", ["LTS", "LTAD", "MCD"])
def test_a_stopped_certificate_is_valid(name, stop_at, tmp_path):
    X, y, best = small_case(name, "random", 1)
    solution, path = ro.solve(build(name, X, y)), tmp_path / "proof"
    for proof in at_each_stop(stop_at, lambda: ro.certify(solution, path)):
        assert ro.verify(path).valid and solution.model.gap(best, proof.bound) >= -1e-9
        assert proof.objective == close_to(name, best, solution.model.p)


@pytest.mark.parametrize("name", ["LTS", "LTA", "MVE"])
def test_stopped_near_optima_are_proven_only_if_they_are_right(name, stop_at):
    model = build(name, *small_case(name, "random", 1)[:2])
    right = [found.objective for found in ro.near_optima(model, 3).solutions]
    for near in at_each_stop(stop_at, lambda: ro.near_optima(model, 3, n_jobs=1)):
        assert not near.proven or [s.objective for s in near.solutions] == pytest.approx(right)
        assert_honest(near.solutions[0], right[0])


def test_a_stopped_audit_brackets_the_answer(stop_at):
    question = "stack.loss ~ .", ro.datasets.load("stackloss"), "Water.Temp"
    right = ro.audit(*question, time_limit=None)
    assert right.status == "optimal"
    for found in at_each_stop(stop_at, lambda: ro.audit(*question, n_jobs=1)):
        assert found.at_least <= right.at_most <= (found.at_most or np.inf)


@pytest.mark.parametrize("backend", ["cstep", "fsa"])
@pytest.mark.parametrize("name", ["MCD", "MVE"])
def test_starts_are_held_within_the_budget(name, backend, monkeypatch):
    X, y, best = small_case(name, "random", 1)
    model, counts, starts = build(name, X, y), [], stages.Stage.starts
    monkeypatch.setattr(stages, "_HELD", 12 * (model.p + 1) ** 2)
    monkeypatch.setattr(
        stages.Stage, "starts", lambda *given: counts.append(len(given[1])) or starts(*given)
    )
    assert ro.solve(model, backend).objective == close_to(name, best, model.p)
    assert max(counts) <= 12 and sum(counts) > 100


def test_one_fit_that_cannot_meet_the_limit_is_refused_with_a_size_that_can(monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 1e12)
    model = ro.MCD(np.random.default_rng(0).normal(size=(40, 3)))
    criterion_of(model).p = 50_000
    with pytest.raises(ro.UnsupportedError, match=r"time_limit=2.*about \d+ s.*[\d,]+ columns"):
        ro.solve(model, time_limit=2)
    criterion_of(model).p = 10**7
    with pytest.raises(ro.UnsupportedError, match=r"GB of memory.*[\d,]+ columns"):
        ro.solve(model)


def test_a_table_that_takes_too_long_to_state_is_refused(tmp_path, monkeypatch):
    solution = ro.solve(ro.LTS(*awkward("random", 20, 2, 0)))
    monkeypatch.setattr(statement, "_VALUE_MICROSECONDS", 1e6)
    with pytest.raises(ro.UnsupportedError, match="about 60 s.*at most 3 rows"):
        ro.certify(solution, tmp_path / "proof", 10)
    assert list(tmp_path.iterdir()) == []


def test_a_statement_is_what_the_checker_reads_of_it(tmp_path):
    X, y = awkward("repeated", 30, 2, 0)
    weights = np.arange(30) % 4 / 10
    own = statement.state(ro.LTS(np.c_[X, y.round(2)], -(y**2) * 1e20, weights=weights))
    (tmp_path / "head").write_bytes(own.text)
    with (tmp_path / "head").open("rb") as file:
        read = Problem(reader := Reader(file))
    for name in ("columns", "weights", "common", "weight", "bits"):
        assert getattr(own.problem, name) == getattr(read, name)
    assert own.memory == reader.memory


FIT = [sys.executable, "-m", "robustopt", "fit", "lts", "stackloss", "--response", "stack.loss"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and limits of size")


@posix
@pytest.mark.slow
@pytest.mark.parametrize(
    "target", ["--plot a.pdf", "--output a.xlsx", "--output a.csv", "--certificate a.cert"]
)
def test_a_full_disk_gives_one_line_and_leaves_nothing(target, tmp_path):
    import resource

    assert main([*FIT[3:], target.split()[0], str(tmp_path / target.split()[1])]) == 0
    next(tmp_path.iterdir()).unlink()
    done = subprocess.run(
        [*FIT, *target.split()],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and f"{target.split()[1]}: " in line and "Proven" in done.stdout
    assert list(tmp_path.iterdir()) == []


@posix
def test_a_signal_removes_the_draft(tmp_path):
    code = (
        "import os, signal; from robustopt._files import replacing\n"
        "with replacing('a.csv') as draft:\n"
        "    draft.write_text('x'); os.kill(os.getpid(), signal.SIGTERM); signal.pause()"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == -signal.SIGTERM
    assert list(tmp_path.iterdir()) == []


def test_output_never_replaces_standard_input(tmp_path, monkeypatch, capsys):
    (path := tmp_path / "s.csv").write_bytes(ro.datasets.path("stackloss").read_bytes())
    with path.open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert main(["fit", "lts", "-", "--response", "stack.loss", "--output", str(path)]) == 2
    assert "would overwrite the data" in capsys.readouterr().err
    assert os.path.getsize(path) == os.path.getsize(ro.datasets.path("stackloss"))

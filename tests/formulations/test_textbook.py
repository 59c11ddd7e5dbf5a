"""Formulations that run cold, and their files, on real solvers."""

import re
import shutil
import subprocess

import highspy
import numpy as np
import pyscipopt
import pytest
from support import assert_proven

import robustopt as ro
from experiments.formulations import small_model
from robustopt.formulations import (
    SOS1,
    Auto,
    BigM,
    BigMRelaxation,
    Cuts,
    LpLTAD,
    MilpLTAD,
    Perspective,
)
from robustopt.solvers import Given, HiGHS
from robustopt.solvers.highs import state

COLD = {"BigM": BigM(ranges="data"), "SOS1": SOS1(), "Perspective": Perspective()}
RNG = np.random.default_rng(0)
X = RNG.normal(size=(10, 1))
Y = 3 + 2 * X[:, 0] + 0.3 * RNG.normal(size=10) + 9 * (np.arange(10) < 2)
RIDGE = {"penalty": ro.penalties.Ridge(0.5)}


def cold(formulation, solver="scip_direct", **options):
    return HiGHS(formulation=formulation, solver=solver, cold=True, **options)


@pytest.mark.parametrize("table", range(24))
@pytest.mark.parametrize("name", COLD)
def test_a_cold_program_equals_brute_force(name, table):
    model = small_model(name, table)
    if (name, table) == ("BigM", 23):  # a weak lasso, on columns in very different units
        with pytest.raises(ro.UnsupportedError, match="needs a big-M of"):
            ro.solve(model, cold(COLD[name]), n_jobs=1)
        return
    assert_proven(
        ro.solve(model, cold(COLD[name]), n_jobs=1), ro.solve(model, "enumerate").objective
    )


@pytest.mark.parametrize("name", COLD)
def test_no_search_of_ours_runs_before_the_solver(name, monkeypatch):
    model, events = ro.LTS(X, Y, 7, intercept=False, keep=[9], **RIDGE), []
    criterion, solve_with = model._own_criterion, state.solve_with

    def called(name, m, *args, **options):
        events.append("solver")
        assert not hasattr(m, "within_level") and all(v.value is None for v in m.keep.values())
        return solve_with(name, m, *args, **options)

    # Every search refits rows, or runs in a frame.
    fit, frame = type(criterion).fit, type(criterion).frame
    monkeypatch.setattr(type(criterion), "fit", lambda c, r: events.append(r.tolist()) or fit(c, r))
    monkeypatch.setattr(
        type(criterion), "frame", lambda *a, **k: events.append("frame") or frame(*a, **k)
    )
    monkeypatch.setattr(state, "solve_with", called)
    solution = ro.solve(model, cold(COLD[name]))
    assert events[:3] == [[0, 1, 2, 3, 4, 5, 9], "solver", "solver"]  # the relaxation comes first
    assert solution.status == "optimal"
    phases = solution.info["phases"]
    assert {"start", "ranges", "build", "solver"} <= phases.keys()
    assert 0 < phases["solver"] <= sum(phases.values()) <= solution.seconds
    assert solution.info["history"][-1]["bound"] == pytest.approx(solution.bound)
    assert ro.plots.convergence(solution).lines


def test_a_users_build_gets_the_level_of_the_first_rows():
    levels = []

    class Own(BigM):
        def build(self, model, level):
            levels.append(level)
            return super().build(model, level)

    model = ro.LTAD(np.c_[X, Y])
    assert ro.solve(model, cold(Own(ranges="data"), None)).status == "optimal"
    assert set(levels) == {model.fit(np.arange(model.h)).objective}


def test_a_guess_proves_nothing_and_a_small_one_is_refuted():
    model = ro.LTA(X, Y)
    best = ro.solve(model, "enumerate").objective
    backends = {M: cold(BigM(ranges=M), None) for M in (1.0, 100.0)}
    runs = ro.benchmark({"line": model}, backends | {"bnb": "bnb"})
    small, ample, _ = (trial.solution for trial in runs.trials)
    for solution, M in ((small, 1), (ample, 100)):
        assert (solution.status, solution.bound) == ("heuristic", None)
        assert f"M = {M}" in solution.info["message"]
    assert (
        ample.info["claimed"] == pytest.approx(best, rel=1e-5) and small.info["claimed"] > 2 * best
    )
    assert runs.to_frame()["refuted"].tolist() == [True, False, False]


def test_refusals_say_why():
    for backend, model, words in [
        (cold(Auto()), ro.LTA(X, Y), "our own trees"),
        (cold(Cuts()), ro.LTA(X, Y), "our own tree"),
        (cold(BigM()), ro.LTA(X, Y), "our own tree"),
        (cold(SOS1().subject_to(lambda m: m.keep[0] == 1)), ro.LTA(X, Y), "feasible point"),
        (cold(BigM(ranges="data")), ro.LTA(X, Y), "penalty or bounds"),
        (cold(BigM(ranges=50), None), ro.LTS(X, Y), "SCIP"),
        (cold(SOS1(), None), ro.LTA(X, Y), "SOS"),
        (cold(SOS1()), ro.MCD(np.c_[X, Y]), "states only"),
        (cold(Perspective()), ro.LTS(X, Y, **RIDGE), "intercept"),
        (cold(Perspective()), ro.LTS(X, Y, intercept=False), "ridge"),
    ]:
        with pytest.raises(ro.UnsupportedError, match=words):
            ro.solve(model, backend)
    for ranges in (0, -1, np.inf, "guess", None, True):
        with pytest.raises(ValueError, match="ranges="):
            BigM(ranges=ranges)
    with pytest.raises(ValueError, match="start"):
        cold(SOS1(), start=[0])


def test_the_cones_raise_the_root_bound():
    model = ro.LTS(X, Y, 7, intercept=False, penalty=ro.penalties.Ridge(20.0))
    conic, sets = (ro.solve(model, cold(each)) for each in (Perspective(), SOS1()))
    assert sets.info["root_bound"] < 1e-3 < 0.3 * conic.objective < conic.info["root_bound"]


def test_a_stop_before_the_solver_says_so():
    solution = ro.solve(ro.LTA(X, Y), "highs", time_limit=0)
    assert "before the solver" in solution.info["message"]


def need(program):
    if program and not shutil.which(program):
        pytest.skip(f"{program} is not installed")


@pytest.mark.parametrize(
    ("solver", "program", "words"),
    [
        (None, None, "Solving report"),
        ("highs", None, "Solving report"),
        ("appsi_highs", None, "Solving report"),
        ("scip_direct", None, "SCIP Status"),
        ("cbc", "cbc", "Result - Optimal"),
        ("appsi_cbc", "cbc", "Result - Optimal"),
        ("glpk", "glpsol", "INTEGER OPTIMAL"),
    ],
)
def test_the_solvers_log(solver, program, words, tmp_path, capfd):
    need(program)
    model = ro.LTAD(np.c_[X, Y])
    ro.solve(model, cold(COLD["BigM"], solver, log=tmp_path / "log"))
    assert words in (tmp_path / "log").read_text() and capfd.readouterr().out == ""
    ro.solve(model, cold(COLD["BigM"], solver, log=True))
    assert words in capfd.readouterr().out


def read_by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    return highs.getObjectiveValue(), values


def read_by_scip(path):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return scip.getObjVal(), {v.name: scip.getVal(v) for v in scip.getVars()}


def read_by_cbc(path):
    need("cbc")
    answer = path.with_suffix(".txt")
    subprocess.run(["cbc", path, "preprocess", "off", "solve", "solution", answer], check=True)
    first, *lines = answer.read_text().splitlines()
    assert first.startswith("Optimal")
    return float(first.split()[-1]), {line.split()[1]: float(line.split()[2]) for line in lines}


def read_by_glpk(path):
    need("glpsol")
    answer, kind = path.with_suffix(".txt"), "--lp" if path.suffix == ".lp" else "--freemps"
    subprocess.run(["glpsol", kind, path, "-o", answer], check=True)
    text = answer.read_text()
    pairs = re.findall(
        r"^ +\d+ (\S+)\s+(?:\*|B|N[LUFS])? +(\S+)", text.split("Column name")[1], re.M
    )
    return float(re.search(r"= (\S+) \(MIN", text)[1]), {k: float(v) for k, v in pairs}


LINEAR = (read_by_highs, read_by_scip, read_by_cbc, read_by_glpk)
PROGRAMS = {
    "tree LTA": (BigM(), ro.LTA(X, Y), LINEAR),
    "tree LMS": (BigM(), ro.LMS(X, Y), LINEAR),
    "tree LTS": (BigM(), ro.LTS(X, Y), LINEAR),
    "data LTAD": (BigM(ranges="data"), ro.LTAD(np.c_[X, Y], 7), LINEAR),
    "guess LTA": (BigM(ranges=50), ro.LTA(X, Y), LINEAR),
    "data ridge": (BigM(ranges="data"), ro.LTS(X, Y, **RIDGE), [read_by_scip]),
    "sets LTA": (SOS1(), ro.LTA(X, Y), [read_by_scip, read_by_cbc]),
    "sets LTS": (SOS1(), ro.LTS(X, Y), [read_by_scip]),
    "cones": (Perspective(), ro.LTS(X, Y, 7, intercept=False, **RIDGE), [read_by_scip]),
}


def estimate_in(values):
    names = [
        name for name in ("coef(0)", "intercept", "location(0)", "location(1)") if name in values
    ]
    return [values[name] for name in names]


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize(
    ("name", "read"), [(k, read) for k, v in PROGRAMS.items() for read in v[2]]
)
def test_a_file_maps_back_to_the_fit(name, read, suffix, tmp_path):
    formulation, model, _ = PROGRAMS[name]
    best, path = ro.solve(model, "enumerate"), tmp_path / f"program{suffix}"
    formulation.write(model, path, start=best.subset)
    value, values = read(path)
    unit, power = map(float, re.findall(r"^. (?:unit|power) = (\S+)", path.read_text(), re.M))
    assert unit * value**power == pytest.approx(best.objective, rel=1e-4)
    rows = [i for i in range(model.n) if values.get(f"keep({i})", 0) > 0.5]
    assert ro.solve(model, Given(subset=rows)).objective == pytest.approx(best.objective)
    wanted = (
        best.location if best.coef is None else [*best.coef, *[best.intercept] * model.intercept]
    )
    assert estimate_in(values) == pytest.approx(wanted, rel=0.05 if name == "tree LTS" else 1e-3)


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("read", LINEAR)
@pytest.mark.parametrize(
    "formulation", [BigMRelaxation(ranges="data"), LpLTAD(), MilpLTAD()], ids=repr
)
def test_the_other_files_have_the_value_of_their_program(formulation, read, suffix, tmp_path):
    from robustopt.formulations.interfaces.engine import Unlimited
    from robustopt.formulations.interfaces.highs import Session

    model = ro.LTAD(np.c_[X, Y], 7)
    formulation.write(model, path := tmp_path / f"program{suffix}")
    own = Session(formulation.pyomo(model)).solve(Unlimited()).value
    assert read(path)[0] == pytest.approx(own, rel=1e-5, abs=1e-6)


def test_cbc_takes_sets_but_proves_nothing_with_them():
    need("cbc")
    model = ro.LTA(X, Y)
    warm = ro.solve(model, HiGHS(formulation=SOS1(), solver="cbc"))
    assert warm.objective == pytest.approx(ro.solve(model).objective)
    # Cold, CBC 2.10.8 ends at 0.805 and calls that optimal, where the optimum is 0.391.
    for solution in warm, ro.solve(model, cold(SOS1(), "cbc")):
        assert solution.status == "heuristic" and "can lose the optimum" in solution.info["message"]

"""One use of each dependency. `.ci/run` repeats these with the oldest versions that are allowed."""

import cvxpy as cp
import numpy as np
import oracle
import pandas as pd
import pytest

import robustopt as ro
from robustopt.cli import main
from robustopt.sklearn import LTSRegressor

X, Y = oracle.awkward("random", 10, 1, 0)
BEST = oracle.optimum("LTS", X, Y, 6)
FEW = ro.solvers.CStep(starts=45)


def test_numba_compiles_a_tree():
    solution = ro.solve(ro.LTS(X, Y), ro.solvers.BnB(tree="parameter"))
    assert solution.status == "optimal" and solution.objective == pytest.approx(BEST)


def test_numba_calls_a_loss_by_address():
    model = ro.TrimmedRegression(X, Y, ro.losses.Huber(1e3))
    assert model.fit(np.arange(6)).objective == pytest.approx(ro.LTS(X, Y).fit(range(6)).objective)


def test_pyomo_and_highs():
    solution = ro.solve(ro.LTS(X, Y), "highs")
    assert solution.status == "optimal" and solution.objective == pytest.approx(BEST)
    with pytest.raises(ValueError, match="not available to Pyomo"):
        ro.solve(ro.LTS(X, Y), ro.solvers.HiGHS(solver="no_such_solver"))


def test_cvxpy_and_clarabel():
    b = cp.Variable(2)
    solution = ro.solve(ro.ConvexModel(b, cp.square(Y - b[0] - X[:, 0] * b[1]), h=6), "bnb")
    assert solution.status == "optimal" and solution.objective == pytest.approx(BEST, rel=1e-5)


def test_formulas_frames_and_scikit_learn():
    table = pd.DataFrame({"x": np.exp(X[:, 0]), "y": Y, "kind": list("ab") * 5})
    model = ro.LTS.from_formula("y ~ np.log(x) + kind", table, h=10)
    expected = np.linalg.lstsq(np.column_stack([np.ones(10), X, [0, 1] * 5]), Y)[0]
    solution = ro.solve(model, FEW)
    assert solution.coef == pytest.approx(expected[1:])
    assert solution.predict(table) == pytest.approx(Y - solution.residuals)
    assert LTSRegressor(backend=FEW).fit(X, Y).solution_.objective == pytest.approx(BEST)


def test_workbooks_encodings_and_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"Größe {i}" for i in range(10)]
    pd.DataFrame({"name": names, "x": X[:, 0], "y": Y}).to_csv("in.csv", encoding="cp1252")
    line = "fit lts {} --response y --columns x --backend cstep --output {}"
    assert main(line.format("in.csv", "out.xlsx").split()) == 0
    assert main([*line.format("out.xlsx", "out.csv").split(), "--plot", "fit.png"]) == 0
    rows = pd.read_csv("out.csv")
    assert rows["name"].tolist() == names and (tmp_path / "fit.png").stat().st_size > 5000
    assert (rows["residual"][~rows["trimmed"]] ** 2).sum() == pytest.approx(BEST)

"""The examples in the top-level folders models/ and solvers/."""

import ast
import importlib
import runpy
from pathlib import Path

import numpy as np
import oracle
import pytest
from support import assert_proven, worst_subset

import robustopt as ro
from robustopt.solvers import HiGHS, registry

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted([*ROOT.glob("models/*.py"), *ROOT.glob("solvers/*.py")])


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_runs_on_the_public_api_alone(path, capsys, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    runpy.run_path(str(path), run_name="__main__")
    assert "optimal" in capsys.readouterr().out
    for node in ast.walk(ast.parse(path.read_text())):
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))
        assert not (isinstance(node, ast.ImportFrom) and node.module.startswith("robustopt."))


@pytest.mark.parametrize("quantile", [0.25, 0.5])
def test_quantile_regression(quantile):
    example = importlib.import_module("models.quantile_regression")
    X, y = oracle.awkward("random", 9, 1, 0)
    D, pairs = np.column_stack([np.ones(9), X]), oracle.subsets(9, 2)
    r = y - oracle.solutions(D[pairs], y[pairs]) @ D.T  # some optimum passes through two rows
    best = np.sort(r * (quantile - (r < 0)))[:, :7].sum(axis=1).min()
    assert_proven(ro.solve(example.trimmed_quantile(X, y, quantile, 7), "bnb", n_jobs=1), best)


def test_ridge_and_lasso():
    example = importlib.import_module("models.penalised_regression")
    X, y = oracle.awkward("random", 9, 1, 1)
    blocks = oracle.centred_subsets(np.column_stack([X, y]), 7)
    (xx, xy), (_, yy) = np.einsum("sij,sik->jks", blocks, blocks)
    ridge, lasso = yy - xy**2 / (xx + 2), yy - np.maximum(np.abs(xy) - 1, 0) ** 2 / xx
    for penalty, values in (("ridge", ridge), ("lasso", lasso)):
        model = example.trimmed_penalised(X, y, h=7, **{penalty: 2.0})
        assert_proven(ro.solve(model, "bnb", n_jobs=1), values.min())


@pytest.mark.parametrize("kind", oracle.KINDS)
def test_the_second_formulation_of_ltad(kind):
    products = importlib.import_module("models.ltad_products").Products()
    X, _ = oracle.awkward(kind, 8, 2, 0)
    model = ro.LTAD(X + 1e6)
    backend = HiGHS(formulation=products, start=worst_subset(model))
    assert_proven(ro.solve(model, backend, n_jobs=1), oracle.ltad(X, model.h))


def test_the_second_formulation_takes_constraints():
    products = importlib.import_module("models.ltad_products").Products()
    X, _ = oracle.awkward("random", 8, 2, 0)
    pinned = products.subject_to(lambda m: [m.location[0] == 9, m.location[1] == -9])
    best = np.sort(np.abs(X - [9, -9]).sum(axis=1))[:5].sum()
    assert_proven(ro.solve(ro.LTAD(X), HiGHS(formulation=pinned), n_jobs=1), best)


@pytest.mark.parametrize("kind", ["random", "tied", "repeated", "dummy"])
@pytest.mark.parametrize(
    ("name", "module", "formulation"),
    [("LMS", "lms_sos1", "SOS1"), ("LTS", "lts_perspective", "Perspective")],
)
def test_the_formulations_for_scip(name, module, formulation, kind):
    own = getattr(importlib.import_module(f"models.{module}"), formulation)()
    X, y = oracle.awkward(kind, 9, 1 + (kind == "dummy"), 1)
    model = getattr(ro, name)(X + 1e3, 1e-6 * y, h=7)
    backend = HiGHS(formulation=own, solver="scip_direct", start=worst_subset(model))
    assert_proven(ro.solve(model, backend, n_jobs=1), 1e-12 * oracle.optimum(name, X, y, 7))
    with pytest.raises(ro.UnsupportedError, match="(?i)scip"):
        ro.solve(model, HiGHS(formulation=own), n_jobs=1)


@pytest.mark.slow
def test_annealing_conforms_and_finds_a_small_optimum():
    annealing = importlib.import_module("solvers.annealing").Annealing
    assert set(ro.testing.check_backend(annealing(steps=20)).refused) == {"MINW", "MIND"}
    X, y = oracle.awkward("random", 10, 1, 0)
    assert ro.solve(ro.LTS(X, y), annealing()).objective == pytest.approx(
        oracle.optimum("LTS", X, y, 6)
    )

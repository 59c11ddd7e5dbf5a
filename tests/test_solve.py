"""`solve`, `auto`, `compare`, and models and backends from outside."""

import dataclasses
import itertools
import pickle

import numpy as np
import pytest
from oracle import ESTIMATORS, awkward, ltad

import robustopt as ro
from experiments import instances
from robustopt.models.lineage import criterion_of
from robustopt.solvers import FSA, Backend, CStep, Outcome

X, y = awkward("random", 14, 2, 0)
MODEL = ro.LTS(X, y)


class Claims(Backend):
    """Returns what it is told to."""

    name = "claims"

    def __init__(self, fit, bound=None):
        self.outcome = Outcome(fit, bound)

    def refusal(self, model):
        return None

    def solve(self, model, run):
        return self.outcome


class Diameter(ro.Model):
    """The subset whose two farthest rows are closest. It has a subset bound and no distances."""

    def __init__(self, points, h):
        self.n, self.p = points.shape
        self.h, self.apart = h, np.linalg.norm(points - points[:, None], axis=2)

    def fit(self, rows):
        return ro.Fit(self.subset_bound(rows), np.sort(rows))

    def subset_bound(self, rows):
        return self.apart[np.ix_(rows, rows)].max()


class Closeness(Diameter):
    """The same problem, as a maximum."""

    sense = "max"

    def subset_bound(self, rows):
        return 100 - super().subset_bound(rows)


def test_a_solution_is_frozen_picklable_and_readable():
    solution = ro.solve(MODEL)
    copy = pickle.loads(pickle.dumps(solution))
    assert (copy.status, copy.objective) == ("optimal", solution.objective)
    assert repr(copy).startswith("Solution(LTS(n=14, p=3, h=9), status='optimal', objective=")
    assert f"{copy.status}" == "optimal"
    with pytest.raises(dataclasses.FrozenInstanceError):
        copy.objective = 0
    with pytest.raises(ValueError, match="read-only"):
        copy.subset[0] = 1


def test_the_objective_is_recomputed_whatever_the_backend_says():
    fit = ro.Fit(0.0, np.arange(9), coef=np.array([1.0, 1.0]), intercept=0.0)
    solution = ro.solve(MODEL, Claims(fit))
    losses = (y - X.sum(axis=1)) ** 2
    assert solution.objective == pytest.approx(np.sort(losses)[:9].sum())
    assert solution.subset.tolist() == sorted(np.argsort(losses)[:9])
    assert solution.status == "heuristic"


def test_false_claims_do_not_become_optimal():
    fit = MODEL.fit(np.arange(9))
    with pytest.warns(RuntimeWarning, match="refutes"):
        assert ro.solve(MODEL, Claims(fit, 2 * fit.objective)).bound is None
    plane = ro.models.Hyperplane(np.ones(3), 0.0, fit.subset)
    solution = ro.solve(MODEL, Claims(dataclasses.replace(fit, exact_fit=plane)))
    assert (solution.status, solution.exact_fit) == ("heuristic", None)
    with pytest.raises(RuntimeError, match="8 rows, not h=9"):
        ro.solve(MODEL, Claims(MODEL.fit(np.arange(8))))


@pytest.mark.parametrize("gap", [0, 1e-3, 0.3])
def test_the_gap_asked_for_is_met(gap):
    model = instances.model("LTS", 200, 3, 0)
    best = ro.solve(model, "bnb").objective
    solution = ro.solve(model, ro.solvers.BnB(start=range(model.h)), gap=gap)
    assert solution.status == "optimal"
    assert solution.gap <= max(gap, 1e-8)
    assert solution.bound <= best


def test_a_refusal_gives_the_reason_and_the_alternatives():
    model = instances.model("MCD", 200, 3, 0)
    assert "enumerate" not in ro.backends(model)
    with pytest.raises(
        ro.UnsupportedError, match=r"10\^58.* subsets.*Backends that do: auto, highs"
    ):
        ro.solve(model, "enumerate")
    with pytest.raises(ro.UnsupportedError, match="tree='subset'"):
        ro.solve(instances.model("MCD", 200, 4, 0), ro.solvers.BnB(tree="parameter"))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"backend": "gurobi"}, ValueError, "no backend 'gurobi': choose from auto, highs"),
        ({"backend": FSA}, TypeError, "configured object"),
        ({"time_limit": -1}, ValueError, "time_limit=-1"),
        ({"gap": float("nan")}, ValueError, "gap=nan"),
        ({"seed": 1.5}, ValueError, "seed=1.5"),
        ({"n_jobs": 0}, ValueError, "n_jobs=0"),
        ({"executor": "dask"}, TypeError, "get_executor"),
        ({"backend": ro.solvers.BnB(start=[0, 1])}, ro.DataError, "2 rows"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        ro.solve(MODEL, **options)


@pytest.mark.parametrize("cls", [Diameter, Closeness])
def test_a_new_model_runs_on_the_backends_that_its_capabilities_open(cls):
    model = cls(X, 8)
    values = [model.fit(list(rows)).objective for rows in itertools.combinations(range(14), 8)]
    best = min(values) if model.sense == "min" else max(values)
    exact = ["auto", *["highs"] * (model.sense == "min"), "bnb", "enumerate"]
    assert ro.backends(model) == [*exact, "fsa"]
    for backend in exact:
        solution = ro.solve(model, backend)
        assert (solution.status, solution.objective) == ("optimal", best)
        assert criterion_of(model).sign * solution.bound <= criterion_of(model).sign * best
    assert ro.solve(model, FSA(starts=30)).objective == best


@pytest.mark.parametrize("name", ESTIMATORS)
def test_auto_proves_what_is_in_reach(name):
    solution = ro.solve(instances.model(name, 25 if name == "MVE" else 300, 2, 0))
    assert (solution.status, solution.info["method"]) == ("optimal", "bnb")


@pytest.mark.parametrize("name", ["LTS", "MCD", "LTAD"])
def test_auto_skips_a_proof_out_of_reach_and_says_so(name):
    solution = ro.solve(instances.model(name, 300, 14, 0))
    assert (solution.status, solution.bound) == ("heuristic", None)
    assert "out of reach" in solution.info["message"]


def test_bnb_picks_its_tree():
    picks = [(25, 8), (2000, 2)]
    trees = [ro.solve(instances.model("LTS", n, p, 0), "bnb").info["tree"] for n, p in picks]
    assert trees == ["subset", "parameter"]


def test_compare_against_the_optimum():
    model = instances.model("LTS", 60, 3, 0)
    weak = CStep(starts=1, start_kind="h-subset", deterministic=False, restarts=0)
    result = ro.compare(model, ["bnb", "fsa", weak], seeds=[1, 2, 3])
    frame, best = result.to_frame(), ro.solve(model, "bnb").objective
    objectives = [ro.solve(model, weak, seed=seed).objective for seed in (1, 2, 3)]
    assert frame["runs"].tolist() == [1, 3, 3]
    assert frame["hit_rate"].tolist() == [1, 1, np.mean(np.isclose(objectives, best))]
    assert frame["excess"].iloc[2] == pytest.approx(np.median(objectives) / best - 1)
    assert frame["excess"].iloc[2] > 0
    assert "proven optimum" in str(result)
    assert "cstep(starts=1" in str(result)


def test_compare_labels_a_bound_and_the_lack_of_one():
    model = ro.MCD(X)
    best = ro.solve(model, "bnb")
    loose = Claims(model.fit(np.arange(model.h)), best.objective - 1)
    bounded = ro.compare(model, [loose, "cstep"], seeds=1)
    assert "over a bound" in str(bounded)
    row = bounded.to_frame().loc["cstep"]
    assert (row["excess_over"], row["excess"]) == ("bound", pytest.approx(np.exp(1 / 2) - 1))
    assert "best value found" in str(ro.compare(model, {"mine": "cstep"}, seeds=1))


def test_compare_sets_formulations_side_by_side():
    points, _ = awkward("random", 9, 2, 0)
    model, forms = ro.LTAD(points), ro.formulations
    far = forms.BigM().subject_to(lambda m: [m.location[0] == 9, m.location[1] == -9])
    backends = [
        ro.solvers.HiGHS(formulation=f) for f in (forms.BigM(), forms.BigMRelaxation(), far)
    ]
    backends += [ro.solvers.HiGHS(), ro.solvers.HiGHS(solver="scip_direct"), "cstep"]
    result = ro.compare(model, backends, seeds=1, n_jobs=1)
    frame = result.to_frame()
    assert frame.index.tolist() == [
        "highs(formulation=BigM())",
        "highs(formulation=BigMRelaxation())",
        "highs(formulation=BigM().subject_to(...))",
        "highs",
        "highs(solver='scip_direct')",
        "cstep",
    ]
    exact, relaxed, constrained, _, scip, heuristic = (row for _, row in frame.iterrows())
    best, pinned = (
        ltad(points, model.h),
        np.sort(np.abs(points - [9, -9]).sum(axis=1))[: model.h].sum(),
    )
    assert [exact["bound"], scip["bound"], result.reference] == pytest.approx([best] * 3, rel=1e-6)
    assert constrained["bound"] == pytest.approx(pinned, rel=1e-6) and constrained["gap"] <= 1e-6
    assert relaxed["gap"] == pytest.approx(1 - relaxed["bound"] / best)
    assert exact["root_bound"] == pytest.approx(relaxed["bound"], abs=1e-5 * best)
    assert scip["nodes"] == result.solutions[scip.name][0].info["nodes"]
    assert heuristic[["bound", "gap", "root_bound", "nodes"]].isna().all()
    lines = str(result).splitlines()
    assert lines[1].split()[-5:] == ["bound", "gap", "root", "bound", "nodes"]
    assert lines[7].split()[-4:] == ["-"] * 4
    assert lines[-1].endswith(f"constrained problem for: {constrained.name}.")

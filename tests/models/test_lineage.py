"""A subclass with another criterion is a plain Python model, held against its own brute force."""

import dataclasses
import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from robustopt.models.lineage import criterion_of
from robustopt.solvers import BnB

N = 8
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(N, 2)), RNG.normal(size=N)
PRICES = 40 * RNG.normal(size=N)


def convex_arguments():
    centre = cp.Variable()
    return centre, cp.square(Y - centre), 6


PARENTS = {
    **{cls.__name__: (cls, lambda: (X[:, :1], Y, 6)) for cls in (ro.LTS, ro.LTA, ro.LMS)},
    **{
        cls.__name__: (cls, lambda: (X, 6))
        for cls in (ro.MCD, ro.MVE, ro.LTAD, ro.LTED, ro.TraceDispersion)
    },
    "sorted LTAD": (ro.LTAD, lambda: (Y, 6)),
    "sorted MCD": (ro.MCD, lambda: (Y, 6)),
    "exact LTS": (ro.LTS, lambda: (np.arange(N), np.arange(N) % 7, 6)),
    "flat MCD": (ro.MCD, lambda: (np.c_[Y, np.arange(N) == 3], 6)),
    "displacement": (ro.LikelihoodDisplacement, lambda: (Y,)),
    "convex": (ro.ConvexModel, convex_arguments),
    "weights": (ro.WeightFunction, lambda: (lambda w: (w @ Y, Y), N)),
}


def priced(fit):
    return dataclasses.replace(fit, objective=max(fit.objective, -9) + PRICES[fit.subset].sum())


class Priced:
    def fit(self, rows):
        return priced(super().fit(rows))


def derive(name, *mixins, **members):
    parent, arguments = PARENTS[name]
    return type("Own", (*mixins, parent), members)(*arguments())


def brute_force(model):
    subsets = itertools.combinations(range(model.n), model.h)
    best = min if model.sense == "min" else max
    return best(model.fit(np.array(rows)).objective for rows in subsets)


def assert_solved(model, backend, best):
    solution = ro.solve(model, backend)
    assert solution.status == "optimal"
    assert [solution.objective, solution.bound] == pytest.approx([best, best], rel=2e-6)
    return solution


@pytest.mark.parametrize("name", PARENTS)
def test_a_new_fit_is_solved_on_its_own_terms(name):
    model = derive(name, Priced)
    best = brute_force(model)
    assert_solved(model, "enumerate", best)
    solution = assert_solved(model, "auto", best)
    assert "Own" in str(solution.summary())
    assert len(solution.to_frame()) == N
    for backend in {"cstep", "fsa"} & set(ro.backends(model)):
        found = ro.solve(model, backend)
        assert found.status == "heuristic"
        assert found.objective == model.fit(found.subset).objective
    for backend in ("bnb", BnB(tree="subset"), BnB(tree="parameter"), "relax", "construct"):
        with pytest.raises(ro.UnsupportedError, match=r"subclass.*`fit`.*enumerate"):
            ro.solve(model, backend)


@pytest.mark.parametrize("name", ["LTS", "LMS", "exact LTS", "MVE", "sorted LTAD", "displacement"])
def test_the_other_sense(name):
    model = derive(name, sense="min" if name == "displacement" else "max")
    assert_solved(model, "auto", brute_force(model))


@pytest.mark.parametrize(
    ("name", "members"),
    [
        ("LTS", {"_total": lambda self, losses: float(losses[0] + 9 * losses[-1])}),
        ("LTED", {"_losses": lambda self, offsets: np.abs(offsets[0]) / 9}),
        ("MCD", {"_weights": lambda self, u: (np.arange(1, 7) / 21, None)}),
    ],
)
def test_private_hooks(name, members):
    model = derive(name, **members)
    assert_solved(model, "auto", brute_force(model))


@pytest.mark.parametrize("member", ["distances", "evaluate"])
def test_a_refusal_names_the_method(member):
    model = derive("LTAD", **{member: lambda self, fit, **options: None})
    for backend in ("bnb", "subgradient"):
        with pytest.raises(ro.UnsupportedError, match=f"subclass.*`{member}`"):
            ro.solve(model, backend)


def test_an_instance_attribute():
    model = ro.LTS(X, Y, 6)
    model.fit = lambda rows: priced(ro.LTS.fit(model, rows))
    assert_solved(model, "auto", brute_force(model))


@pytest.mark.parametrize("name", ["LTS", "MCD", "LTAD"])
def test_a_fit_without_an_estimate(name):
    model = derive(name, fit=lambda self, rows: ro.Fit(PRICES[rows].sum(), rows))
    assert ro.solve(model, "fsa").objective == pytest.approx(np.sort(PRICES)[:6].sum())


@pytest.mark.parametrize("name", ["LTS", "exact LTS", "sorted LTAD", "convex"])
def test_its_own_subset_bound_opens_the_tree(name):
    def subset_bound(self, rows):
        return self.fit(rows).objective + np.delete(PRICES, rows).clip(max=0).sum()

    model = derive(name, Priced, subset_bound=subset_bound)
    assert assert_solved(model, "bnb", brute_force(model)).info["tree"] == "subset"


def test_a_tiny_determinant_is_not_measured_as_a_logarithm():
    class Determinant(ro.MCD):
        def fit(self, rows):
            fit = super().fit(rows)
            return dataclasses.replace(fit, objective=np.exp(fit.objective))

        def subset_bound(self, rows):
            return 0.0

    model = Determinant(1e-3 * X, 6)
    solution = ro.solve(model, BnB(start=np.arange(6)))
    assert solution.objective / brute_force(model) == pytest.approx(1)


def test_a_refit_that_has_not_converged_proves_nothing():
    handed = ro.Fit(2.0, np.arange(3), bound=1.0, _inherited=(2.0, 1.0))
    assert dataclasses.replace(handed, objective=0.5).bound == -np.inf
    assert dataclasses.replace(handed, objective=0.5, bound=0.25).bound == 0.25


@pytest.mark.slow
@pytest.mark.parametrize(("parent", "h_min", "h"), [("MINW", 1, 6), ("MIND", 3, 7)])
def test_clusterings(parent, h_min, h):
    class Own(getattr(ro, parent)):
        def fit_labels(self, labels):
            fit = super().fit_labels(labels)
            return dataclasses.replace(fit, objective=fit.objective + PRICES[:7] @ fit.labels)

    model = Own(X[:7, :1], 2, h_min, h=h)
    every = map(np.array, itertools.product([-1, 0, 1], repeat=7))
    valid = [v for v in every if sum(v >= 0) == h and min(sum(v == 0), sum(v == 1)) >= h_min]
    best = min(model.fit_labels(labels).objective for labels in valid)
    assert assert_solved(model, "auto", best).info["partitions"] == len(valid) // 2
    for backend in ("cstep", "fsa"):
        assert ro.solve(model, backend).objective == pytest.approx(best)
    with pytest.raises(ro.UnsupportedError, match=r"subclass.*`fit_labels`"):
        ro.solve(model, "bnb")


def test_the_parents_inference_is_not_lent():
    solution = ro.solve(derive("LTS", Priced))
    assert solution.residuals == pytest.approx(Y - solution.predict(X[:, :1]))
    with pytest.raises(ro.UnsupportedError, match="subclass overrides `fit`"):
        _ = solution.scale
    with pytest.raises(ro.UnsupportedError, match="subclass overrides `fit`"):
        ro.two_stage(ro.solve(derive("TraceDispersion", Priced)))


class Named(ro.LTS):
    def __init__(self, name):
        super().__init__(X[:, :1], Y, 6)
        self.name = name

    def describe(self):
        return self.name

    def __repr__(self):
        return self.name


def test_additions_keep_the_kernels():
    model, parent = pickle.loads(pickle.dumps(Named("mine"))), ro.LTS(X[:, :1], Y, 6)
    assert ro.backends(model) == ro.backends(parent)
    solution = assert_solved(model, BnB(tree="parameter"), brute_force(parent))
    assert solution.scale == ro.solve(parent).scale


@pytest.mark.parametrize("name", PARENTS)
def test_an_empty_subclass_keeps_every_backend(name):
    parent, arguments = PARENTS[name]
    assert criterion_of(derive(name)).redefined is None
    assert ro.backends(derive(name)) == ro.backends(parent(*arguments()))

"""MINW and MIND, against brute force over all labellings."""

import itertools
import pickle

import numpy as np
import pytest
from oracle import awkward

import robustopt as ro
from experiments.instances import classic
from robustopt.kernels.clusters.moves import best_move
from robustopt.kernels.clusters.state import new_clusters, summarise
from robustopt.models.lineage import criterion_of
from robustopt.solvers._partitions.framed import framed
from robustopt.solvers.bnb.partition_tree import within_reach
from robustopt.solvers.enumerate.partition_listing import count_partitions


def labellings(n, g, h, h_min):
    every = np.array(list(itertools.product(range(-(h < n), g), repeat=n)))
    member = every[:, None, :] == np.arange(g)[:, None]
    sizes, first = member.sum(axis=2), member.argmax(axis=2)
    once = (np.diff(first, axis=1) > 0).all(axis=1)
    return every[(sizes.sum(axis=1) == h) & (sizes.min(axis=1) >= h_min) & once]


def values(name, X, g, labels):
    """The criterion of each row of `labels`, from the singular values of the centred clusters."""
    member = (labels[:, None, :] == np.arange(g)[:, None])[..., None]
    sizes = member.sum(axis=2, keepdims=True)
    centred = member * (X - (member * X).sum(axis=2, keepdims=True) / sizes)
    blocks = centred.sum(axis=1) if name == "MINW" else centred / np.sqrt(sizes)
    singular = np.linalg.svd(blocks, compute_uv=False)
    logdet = 2 * np.log(np.maximum(singular, 1e-100)).sum(axis=-1)
    logdet[singular[..., -1] < 1e-13 * np.abs(X).max()] = -np.inf
    return logdet if name == "MINW" else (sizes[..., 0, 0] * logdet).sum(axis=1)


def blobs(n, p, g, distance, seed=0):
    truth = np.arange(n) % g
    return np.random.default_rng(seed).normal(size=(n, p)) + distance * np.eye(g, p)[truth], truth


def degree(model):
    return model.p * (1 if isinstance(model, ro.MINW) else model.h)


def assert_proven(solution, best):
    tolerance = degree(solution.model) * 1e-6
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(best, abs=tolerance)
    assert solution.bound <= best + 0.02 * tolerance


SHAPES = [  # name, n, p, g, h, h_min
    ("MINW", 10, 2, 2, 10, 1),
    ("MINW", 8, 2, 3, 8, 1),
    ("MINW", 9, 1, 3, 9, 3),
    ("MINW", 9, 2, 2, 7, 2),
    ("MINW", 10, 3, 2, 10, 5),
    ("MINW", 9, 2, 1, 6, 1),
    ("MIND", 10, 2, 2, 10, 3),
    ("MIND", 9, 1, 3, 9, 2),
    ("MIND", 9, 2, 2, 8, 4),
]


@pytest.mark.parametrize("kind", ["random", "tied", "repeated", "dummy"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_exact_backends_equal_brute_force(shape, kind):
    name, n, p, g, h, h_min = shape
    labels = labellings(n, g, h, h_min)
    assert count_partitions(n, h, g, h_min) == len(labels)
    for seed, (unit, offset) in enumerate([(1.0, 0), (1.0, 1e6), (2.0**-30, 0), (2.0**30, 0)]):
        X = awkward(kind, n, p, seed)[0]
        every = values(name, X, g, labels)
        units = unit ** np.array([1, -1, 1][:p])
        model = getattr(ro, name)(X * units + offset, g, h_min, h=h)
        best = every.min() + 2 * np.log(units).sum() * degree(model) / p
        listed = ro.solve(model, "enumerate")
        assert_proven(listed, best)
        assert listed.exact_fit is not None or listed.info["partitions"] == len(labels)
        if name == "MINW":
            assert_proven(ro.solve(model, ro.solvers.BnB(start=labels[every.argmax()])), best)


@pytest.mark.parametrize("distance", [1e4, 1e8, 1e12])
def test_a_distant_cluster_or_row_hides_nothing(distance):
    X = awkward("random", 10, 2, 0)[0].round(3)
    for far, h in ((4, 10), (1, 10), (1, 9)):
        model = ro.MINW(X + distance * (np.arange(10) < far)[:, None], 3 if h == 10 else 2, h=h)
        near = model.X - distance * (np.arange(10) < far)[:, None]
        labels = labellings(10, model.g, h, 1)
        apart = (labels[:, :far, None] != labels[:, None, far:]).all(axis=(1, 2))
        known = values("MINW", near, model.g, labels[apart]).min()
        for backend in ("enumerate", ro.solvers.BnB(start=labels[-1])):
            assert_proven(ro.solve(model, backend), known)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_heuristics_reach_the_optimum_of_small_cases(shape):
    name, n, p, g, h, h_min = shape
    X = awkward("random", n, p, 7)[0]
    best = values(name, X, g, labellings(n, g, h, h_min)).min()
    for backend in ("cstep", "fsa", ro.solvers.FSA(accept="best")):
        solution = ro.solve(getattr(ro, name)(X, g, h_min, h=h), backend)
        assert solution.status == "heuristic"
        assert solution.objective == pytest.approx(best)
        assert solution.objective == pytest.approx(values(name, X, g, solution.labels[None])[0])
        assert solution.subset.tolist() == np.flatnonzero(solution.labels >= 0).tolist()


def single_moves(labels, g, h_min):
    sizes = np.bincount(labels[labels >= 0])
    for i, label in itertools.product(range(len(labels)), range(g)):
        if labels[i] not in (-1, label) and sizes[labels[i]] > h_min:
            yield i, np.where(np.arange(len(labels)) == i, label, labels)


@pytest.mark.parametrize("name", ["MINW", "MIND"])
def test_move_formulas_equal_refits(name):
    X, labels = blobs(30, 3, 3, 1.0)
    model = getattr(ro, name)(X, 3)
    problem = framed(criterion_of(model)).problem
    state = new_clusters(problem)
    state.labels[:] = labels
    summarise(problem, state)
    moved = np.array([new for _, new in single_moves(labels, 3, model.h_min)])
    changes = (values(name, X, 3, moved) - values(name, X, 3, labels[None])).reshape(30, 2)
    predicted = np.array([best_move(problem, state, i)[0] for i in range(30)])
    assert predicted * degree(model) / 3 == pytest.approx(changes.min(axis=1))


@pytest.mark.parametrize("accept", ["first", "best"])
@pytest.mark.parametrize("name", ["MINW", "MIND"])
@pytest.mark.parametrize("h", [60, 52])
def test_no_single_move_improves_a_descent(name, accept, h):
    X = blobs(60, 2, 3, 1.0)[0]
    model = getattr(ro, name)(X, 3, 8, h=h)
    for seed in range(4):
        solution = ro.solve(model, ro.solvers.FSA(starts=1, accept=accept), seed=seed)
        moved = np.array([new for _, new in single_moves(solution.labels, 3, 8)])
        assert values(name, X, 3, moved).min() >= solution.objective - 1e-8
        walked = ro.solve(model, ro.solvers.CStep(starts=1), seed=seed)
        assert solution.objective <= walked.objective + 1e-9


@pytest.mark.parametrize("backend", ["cstep", "fsa"])
@pytest.mark.parametrize("name", ["MINW", "MIND"])
def test_affine_equivariance_and_any_number_of_threads(name, backend):
    X = blobs(200, 3, 3, 2.0)[0]
    A = np.random.default_rng(1).normal(size=(3, 3)) * [1e-3, 1, 1e4]
    first = ro.solve(getattr(ro, name)(X, 3, 20, h=190), backend, n_jobs=1)
    second = ro.solve(getattr(ro, name)(X @ A + 100, 3, 20, h=190), backend, n_jobs=3)
    assert first.labels.tolist() == second.labels.tolist()
    assert second.location == pytest.approx(first.location @ A + 100)
    assert second.scatter == pytest.approx(A.T @ first.scatter @ A)


def test_trimming_drops_the_outliers():
    X, truth = blobs(90, 2, 2, 12.0)
    X[-4:] = [[60, 60], [-70, 40], [1e9, 3], [30, -80]]
    truth[-4:] = -1
    for model in (ro.MINW(X, 2, h=86), ro.MIND(X, 2, 10, h=86)):
        assert ro.solve(model, "fsa").labels.tolist() == truth.tolist()


def test_iris():
    iris, species = classic("iris"), np.arange(150) // 50
    assert (ro.solve(ro.MINW(iris, 3), "fsa").labels == species).sum() >= 145
    assert (ro.solve(ro.MIND(iris, 3, h_min=30), "fsa").labels == species).sum() >= 143
    flat = ro.solve(ro.MIND(iris, 3), "fsa")
    assert flat.objective == -np.inf
    assert "Raise h_min" in flat.info["message"]
    on_plane = iris.to_numpy()[flat.exact_fit.rows] @ flat.exact_fit.normal
    assert on_plane == pytest.approx(flat.exact_fit.offset)


@pytest.mark.parametrize("backend", ["cstep", "fsa", "enumerate", "bnb"])
def test_degenerate_data_gets_a_clear_answer(backend):
    x, dummy = np.random.default_rng(0).normal(size=12), np.arange(12) % 2
    for other in (np.ones(12), 0.1 * x + 0.3, dummy, 0.1 * x + 0.7 * dummy):
        solution = ro.solve(ro.MINW(np.column_stack([x, other]), 2), backend)
        assert (solution.status, solution.objective) == ("optimal", -np.inf)
        assert "singular" in solution.info["message"]
        assert np.isfinite(solution.scatter).all()
        heights = solution.model.X @ solution.exact_fit.normal
        assert max(np.ptp(heights[solution.labels == c]) for c in range(2)) < 1e-12


@pytest.mark.slow
def test_the_tree_agrees_with_enumeration_and_its_bound_rises_to_the_optimum():
    for seed, (n, g, h) in enumerate([(18, 2, 18), (13, 3, 13), (14, 2, 12), (22, 1, 16)]):
        model = ro.MINW(blobs(n, 2, g, 1.5, seed)[0], g, h=h)
        best = ro.solve(model, "enumerate").objective
        poor = np.where(np.arange(n) < h, np.arange(n) * g // h, -1)
        solution = ro.solve(model, ro.solvers.BnB(start=poor))
        assert_proven(solution, best)
        bounds = [entry["bound"] for entry in solution.info["history"]]
        assert len(bounds) > 3
        assert bounds == sorted(bounds)


def test_an_early_stop_gives_an_honest_bound():
    model = ro.MINW(blobs(300, 4, 3, 1.0)[0], 3)
    assert not within_reach(criterion_of(model), None, 60)
    assert within_reach(criterion_of(ro.MINW(model.X[:40, :2], 2)), None, 10)
    known = ro.solve(model, "fsa").objective
    for limit in (0, 0.3):
        solution = ro.solve(model, "bnb", time_limit=limit)
        assert solution.status == "time_limit"
        assert solution.bound < known
    small = ro.solve(ro.MINW(model.X[:22], 2), "enumerate", time_limit=0)
    assert (small.status, small.bound) == ("time_limit", None)


def test_refusals():
    X = blobs(5000, 2, 2, 3.0)[0]
    with pytest.raises(ro.UnsupportedError, match="over 10\\^30 partitions"):
        ro.solve(ro.MINW(X, 2), "enumerate")
    with pytest.raises(ro.UnsupportedError, match="no bound"):
        ro.solve(ro.MIND(X[:10], 2), "bnb")
    assert set(ro.backends(ro.MINW(X[:10], 2))) == {"auto", "bnb", "enumerate", "cstep", "fsa"}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda X: ro.MINW(X, 0), "g=0"),
        (lambda X: ro.MINW(X, 2.5), "g=2.5"),
        (lambda X: ro.MINW(X, 9), "at least 11"),
        (lambda X: ro.MIND(X, 2, h_min=2), "h_min=2"),
        (lambda X: ro.MIND(X, 2, h=5), "choose h from 6 to 10"),
        (lambda X: ro.MINW(X, 2).fit_labels([0] * 10), "cluster 1 has 0 rows"),
        (lambda X: ro.MINW(X, 2).fit_labels([0, 1, 2] * 3 + [0]), "row 2 has the label 2"),
        (lambda X: ro.MINW(X, 2).fit_labels([-1] + [0, 1, 1] * 3), "keep 9 rows"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ro.DataError, match=message):
        build(blobs(10, 2, 2, 1.0)[0])


def test_a_solution_can_be_pickled():
    solution = ro.solve(ro.MIND(blobs(30, 2, 2, 5.0)[0], 2), "cstep")
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.model.fit_labels(copy.labels).objective == solution.objective

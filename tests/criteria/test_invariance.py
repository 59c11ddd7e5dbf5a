"""The optimum follows a change of origin or of units, and is still proven. Weights hide no row."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import robustopt as ro
from robustopt import losses

#: For each model, its class and arguments, and the power of the unit in its objective.
REGRESSIONS = {
    "LTS": (ro.LTS, 2),
    "LTA": (ro.LTA, 1),
    "LMS": (ro.LMS, 2),
    "S": (lambda X, y: ro.S(X, y), 1),
    "weighted": (lambda X, y: ro.LTS(X, y, weights=1 + np.arange(len(y)) % 3), 2),
    "kept": (lambda X, y: ro.LTA(X, y, keep=[3]), 1),
    "quantile": (lambda X, y: ro.TrimmedRegression(X, y, losses.Quantile(0.3)), 1),
}
POINTS = {"LTAD": (ro.LTAD, 1), "LTED": (ro.LTED, 1), "trace": (ro.TraceDispersion, 0)}
#: For these, how many log determinants the objective sums.
VOLUMES = {
    "MCD": (ro.MCD, 1),
    "MVE": (ro.MVE, 1),
    "MINW": (lambda X: ro.MINW(X, 2), 1),
    "MIND": (lambda X: ro.MIND(X, 2, 4), 10),
}
CASES = [
    (name, backend)
    for name in (*REGRESSIONS, "huber", *POINTS, *VOLUMES)
    for backend in ("enumerate", "bnb", "highs")
    if (name, backend) not in (("S", "enumerate"), ("MIND", "bnb"))
    and not (backend == "highs" and name in ("S", "MINW", "MIND"))
]


def table(seed):
    """Ten rows on a grid of 2^-20, so that a shift of up to 2^31 is exact."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(10, 3))
    data[:, 2] += data[:, 0]
    data[:2, 2] += 6
    return np.round(data[:, seed % 2 :] * 2**20) / 2**20


def solved(name, backend, data, units):
    """The solution of the data in these units, and its objective in the original ones."""
    data = data * units
    if name in VOLUMES:
        build, count = VOLUMES[name]
        solution = ro.solve(build(data), backend, n_jobs=1)
        volume = solution.objective / count - 2 * np.log(units).sum()
        return solution, math.exp(volume / len(units))
    if name in POINTS:
        build, power = POINTS[name]
        model = build(data)
    elif name == "huber":
        loss, power = losses.Huber(0.2 * units[-1]), 2
        model = ro.TrimmedRegression(data[:, :-1], data[:, -1], loss)
    else:
        build, power = REGRESSIONS[name]
        model = build(data[:, :-1], data[:, -1])
    solution = ro.solve(model, backend, n_jobs=1)
    return solution, solution.objective / units[-1] ** power


def assert_follows(name, backend, data, moved, units):
    _, best = solved(name, "bnb" if name == "S" else "enumerate", data, np.ones(len(units)))
    solution, value = solved(name, backend, moved, units)
    assert solution.status == "optimal", (solution, solution.info.get("message"))
    assert value == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("name", "backend"), CASES)
def test_the_optimum_follows_the_origin(name, backend, seed):
    data, rng = table(seed), np.random.default_rng([seed, 1])
    p = data.shape[1]
    sizes = 2.0**31 if seed < 2 else np.round(2 ** rng.uniform(10, 31, p))
    assert_follows(name, backend, data, data + sizes * rng.choice([-1, 1], p), np.ones(p))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("name", "backend"), CASES)
def test_the_optimum_follows_the_units(name, backend, seed):
    data, rng = table(seed), np.random.default_rng([seed, 2])
    p = data.shape[1]
    powers = 15 * (-1) ** (seed + np.arange(p)) if seed < 2 else rng.uniform(-15, 15, p)
    units = 10.0 ** (np.full(p, powers[0]) if name in POINTS else powers)
    assert_follows(name, backend, data, data, units)


def eliminated(matrix):
    """The Schur complement of a Gram matrix's last entry, in exact arithmetic."""
    for j in range(len(matrix) - 1):
        if matrix[j, j]:
            matrix = matrix - np.outer(matrix[:, j], matrix[j]) / matrix[j, j]
    return matrix[-1, -1]


def exact_optimum(name, X, y, weights, h):
    """Brute force in rational arithmetic: over subsets for LTS, and over vertices for LTA."""
    exact = np.vectorize(Fraction, otypes=[object])
    z, w = exact(np.column_stack([np.ones(len(y)), X, y])), exact(weights)
    n, p = len(y), z.shape[1] - 1
    if name == "LTS":
        subsets = map(list, itertools.combinations(range(n), h))
        return float(min(eliminated(z[rows].T * w[rows] @ z[rows]) for rows in subsets))
    best = math.inf
    for rows in itertools.combinations(range(n), p):
        left = z.copy()
        for j in range(p):
            if (pivot := next((i for i in rows if left[i, j]), None)) is None:
                break
            left = left - np.outer(left[:, j], left[pivot]) / left[pivot, j]
        else:
            best = min(best, sum(sorted(w * abs(left[:, -1]))[:h]))
    return float(best)


def unequal(seed, power):
    """A table whose light rows alone fix a coefficient, or whose weights are just far apart."""
    rng = np.random.default_rng([seed, 3])
    x, y, group = rng.normal(size=9), rng.normal(size=9), np.arange(9) >= 6
    y[0] += 5
    if seed % 3 == 2:
        return x[:, None], y, 10 ** rng.uniform(-15, 0, 9)
    light = np.where(group, 10.0 ** -rng.choice([8, 12, 15, 26]), 1.0)
    X = np.column_stack([group, x][: 1 + seed % 2])
    return X, y / light ** (1 / power) if seed % 3 else y, light


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("name", "power"), [("LTS", 2), ("LTA", 1)])
def test_no_bound_passes_the_optimum_under_unequal_weights(name, power, seed):
    X, y, weights = unequal(seed, power)
    h = 7 + seed % 2
    best, model = exact_optimum(name, X, y, weights, h), getattr(ro, name)(X, y, h, weights=weights)
    for backend in ("enumerate", "bnb", "highs"):
        solution = ro.solve(model, backend, n_jobs=1, time_limit=20)
        assert solution.bound is None or solution.bound <= best * (1 + 1e-8)
        assert solution.objective >= best * (1 - 1e-8)
        assert solution.status == "optimal" or solution.info["message"]


@pytest.mark.parametrize("backend", ["enumerate", "bnb", "highs"])
def test_light_rows_alone_fix_a_coefficient(backend):
    group = np.arange(9) >= 6
    unit = np.where(group, 1e13, 1.0)
    y = unit * [1.0, 1.2, 0.9, 1.4, 0.7, 5, 1.0, 1.1, 0.95]
    solution = ro.solve(ro.LTS(group[:, None], y, 8, weights=unit**-2), backend)
    assert solution.objective == pytest.approx(0.303667, rel=1e-5)
    assert solution.bound <= solution.objective

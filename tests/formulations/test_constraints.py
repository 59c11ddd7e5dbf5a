"""Constraints with the user's own binaries and big-Ms, in any units, against brute force."""

import constrained
import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from support import assert_proven, build, worst_subset

import robustopt as ro
from robustopt.formulations import Auto, BigM, Cuts, InfeasibleError
from robustopt.solvers import HiGHS, Outcome

NAMES = ["LTAD", "LTA", "LMS", "LTS"]


def run(model, *rules, formulation=BigM, **options):
    return ro.solve(model, HiGHS(formulation=formulation().subject_to(*rules), **options), n_jobs=1)


def line(n, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 1))
    return X, X[:, 0] + noise * rng.normal(size=n) + 6 * (np.arange(n) < 3)


@pytest.mark.parametrize(("formulation", "seed"), [(Auto, 0), (Auto, 1), (Cuts, 2)])
@pytest.mark.parametrize("family", constrained.FAMILIES)
@pytest.mark.parametrize("name", NAMES)
def test_equals_brute_force(name, family, formulation, seed):
    problem = constrained.problem(name, family, seed)
    model = build(name, problem.X, problem.y, h=problem.h)
    options = {"formulation": formulation, "start": worst_subset(model)}
    if problem.optimum == np.inf:
        with pytest.raises(InfeasibleError):
            run(model, problem.rule, **options)
        return
    solution = run(model, problem.rule, **options)
    assert_proven(solution, problem.optimum)
    assert problem.meets(solution.location if name == "LTAD" else solution.coef, solution.subset)


def test_binaries_choose_one_slope():
    X = 1e3 * np.array([[12, 25, 33, 41, 58, 64, 72, 89], [31, 18, 47, 22, 39, 11, 55, 27]]).T
    y = np.array([0.44, 0.41, 0.83, 0.62, 0.95, 0.77, 1.26, 3.0])

    def one_slope(m):
        m.z = pyo.Var(range(2), domain=pyo.Binary)
        links = [side * m.coef[j] <= 1000 * m.z[j] for j in range(2) for side in (1, -1)]
        return [*links, m.z[0] + m.z[1] <= 1]

    solution = run(ro.LTS(X, y, 7), one_slope)
    assert_proven(solution, min(oracle.optimum("LTS", X[:, [j]], y, 7) for j in range(2)))
    assert solution.objective == pytest.approx(0.1502556, rel=1e-6)
    assert solution.coef[1] == 0 and solution.info["variables"] == {"z[0]": 1, "z[1]": 0}


@pytest.mark.slow
@pytest.mark.parametrize("M", [1e7, 1e30])
def test_a_big_m_does_not_swallow_its_constant(M):
    model = ro.LTS(*line(14))
    k = int(ro.solve(model, "bnb").subset[0])
    solution = run(model, lambda m: [m.keep[k] == 1, m.coef[0] >= 1.33 - M * (1 - m.keep[k])])
    assert solution.status == "optimal" and solution.coef[0] >= 1.33
    assert solution.objective == pytest.approx(0.3478284, rel=1e-6)


@pytest.mark.parametrize("noise", [1e-3, 1e-12, 0])
def test_a_constraint_binds_far_from_a_precise_fit(noise):
    X, y = line(12, noise=noise)
    best = oracle.optimum("LTS", X[:, :0], y - 0.5 * X[:, 0], 9)
    assert_proven(run(ro.LTS(X, y, 9), lambda m: m.coef[0] <= 0.5), best)


def test_decimal_equalities_are_consistent():
    X, y = oracle.awkward("random", 8, 2, 0)
    rule = lambda m: [m.coef[0] == 0.1, m.coef[1] == 0.2, m.coef[0] + m.coef[1] == 0.3]  # noqa: E731
    assert_proven(
        run(ro.LTA(X, y, 6), rule), oracle.optimum("LTA", X[:, :0], y - X @ [0.1, 0.2], 6)
    )


def test_decimals_beside_integers_mean_what_they_say():
    X, y = oracle.awkward("random", 8, 2, 0)
    y += 9 * X[:, 0]

    def tenths(m):
        m.k, m.z, m.rest = (
            pyo.Var(domain=pyo.Integers),
            pyo.Var(range(2), domain=pyo.Binary),
            pyo.Var(bounds=(0, None)),
        )
        links = [side * m.coef[j] <= 100 * m.z[j] for j in range(2) for side in (1, -1)]
        return [
            m.coef[0] == 0.1 * m.k,
            0.1 * m.k == 3,
            0.1 * m.z[0] + 0.2 * m.z[1] + m.rest == 0.3,
            *links,
        ]

    assert_proven(run(ro.LTA(X, y, 6), tenths), oracle.optimum("LTA", X[:, 1:], y - 3 * X[:, 0], 6))


@pytest.mark.parametrize("unit", [1e-3, 1e-9])
def test_a_big_m_on_a_real_variable_gets_no_allowance(unit):
    X, y = line(8)

    def both_kept(m):
        m.both = pyo.Var(bounds=(0, 1))
        return [m.both >= m.keep[5] + m.keep[6] - 1, m.coef[0] <= 1e9 * (1 - m.both)]

    model, kept = ro.LTA(X, unit * y), lambda m: m.keep[5] + m.keep[6] == 2
    solution = run(model, both_kept, kept)
    assert_proven(solution, run(model, kept, lambda m: m.coef[0] <= 0).objective)
    assert solution.coef[0] <= 0


def test_absent_sides_and_ranged_rows(tmp_path):
    model = ro.LTA(*line(8))
    rules = [lambda m: [m.coef[0] <= 1.7e308, m.coef[0] <= np.inf], lambda m: (-2, m.coef[0], -1)]
    formulation = BigM().subject_to(*rules, lambda m: pyo.Constraint.Skip)
    formulation.write(model, tmp_path / "ranged.lp")
    solution = ro.solve(model, HiGHS(formulation=formulation))
    assert_proven(solution, oracle.optimum("LTA", model.X[:, :0], model.y + model.X[:, 0], model.h))
    assert solution.coef[0] == -1


def test_an_exact_fit_with_a_free_coefficient_meets_its_constraint():
    X, y = oracle.awkward("random", 10, 2, 0)
    X[:, 1] = np.arange(10) < 2
    y[2:] = 2 * X[2:, 0] + 1
    solution = run(ro.LTS(X, y), lambda m: m.coef[1] >= 100, formulation=Auto)
    assert (solution.status, solution.objective) == ("optimal", 0)
    assert solution.coef[1] >= 100 and solution.exact_fit.rows.tolist() == list(range(2, 10))


@pytest.mark.slow
def test_a_trimmed_level_frees_a_constraint_in_mixed_units():
    """With the dummy's rows trimmed, its coefficient can meet the constraint alone, far out."""
    X, y = oracle.awkward("random", 9, 2, 1)
    X[:, 1] = np.arange(9) < 2
    rule = lambda m: m.coef[0] + 1e-12 * m.coef[1] >= 50  # noqa: E731
    solution = run(ro.LTA(X, y, 6), rule, formulation=Auto)
    assert_proven(solution, oracle.optimum("LTA", X[2:, :1], y[2:], 6))


@pytest.mark.parametrize("name", ["MCD", "MVE", "LTED"])
def test_other_models_take_constraints_on_rows(name):
    X, _ = oracle.awkward("random", 9, 2, 0)
    model = build(name, X, None, h=6)
    inside, outside = worst_subset(model)[0], ro.solve(model).subset[-1]
    allowed = [rows for rows in oracle.subsets(9, 6) if inside in rows and outside not in rows]
    rule = lambda m: [m.keep[inside] == 1, m.keep[outside] == 0]  # noqa: E731
    best = min(oracle.optimum(name, X[rows], None, 6) for rows in allowed)
    assert_proven(run(model, rule, formulation=Auto), best)
    with pytest.raises(ro.UnsupportedError, match="only keep"):
        run(model, lambda m: m.location[0] <= 0, formulation=Auto)


class Careless(HiGHS):
    """Returns the optimum without the constraints, and its proof."""

    def solve(self, model, run):
        outcome = HiGHS().solve(model, run)
        return Outcome(outcome.fit, outcome.bound, constrained=False)


@pytest.mark.parametrize("noise", [0.3, 0])
def test_no_backend_gets_past_the_last_check(noise):
    model = ro.LTS(*line(10, noise=noise))

    def at_most(limit):
        def rule(m):
            m.size = pyo.Var(bounds=(0, limit))
            return m.coef[0] <= m.size

        return ro.solve(model, Careless(formulation=BigM().subject_to(rule)))

    assert at_most(5).status == "optimal"
    broken = at_most(0.5)
    assert (broken.status, broken.bound) == ("heuristic", None)
    assert "coef[0]" in broken.info["message"] and "is broken by" in broken.info["message"]


def test_what_a_rule_adds_is_used_or_refused():
    model = ro.LTA(*line(8))

    def sets(m):
        m.pair = pyo.Var(range(2))
        m.one = pyo.SOSConstraint(var=m.pair, sos=1)

    def choices(m):
        m.choices = pyo.Set(initialize=[1, 3, 7])
        m.pick = pyo.Var(domain=m.choices)

    stray = pyo.ConcreteModel()
    stray.z = pyo.Var()
    for rule, error, cause in [
        (sets, ro.UnsupportedError, "SOSConstraint one"),
        (choices, ro.UnsupportedError, "pick has the domain"),
        (lambda m: m.coef[0] <= stray.z, ValueError, "not on the model"),
        (lambda m: m.coef[0] + float("nan") * m.keep[0] <= 1, ValueError, "NaN"),
    ]:
        with pytest.raises(error, match=cause):
            run(model, rule)


def test_an_exact_point_is_found_whenever_a_polyhedron_has_one():
    from fractions import Fraction

    from scipy.optimize import linprog

    from robustopt.formulations.constraints.polyhedra import Polyhedron, Row

    rng, answers = np.random.default_rng(0), []
    for _ in range(150):
        A, b = rng.integers(-2, 3, (7, 3)), rng.integers(-3, 3, 7)
        rows = [
            Row({j: Fraction(a) for j, a in enumerate(line) if a}, -np.inf, Fraction(most))
            for line, most in zip(A.tolist(), b.tolist(), strict=True)
        ]
        x = Polyhedron(rows, [-np.inf] * 3, [np.inf] * 3).point([Fraction(0)] * 3, [1.0] * 3)
        answers.append(x is not None)
        assert answers[-1] == (linprog(np.zeros(3), A, b, bounds=(None, None)).status == 0)
        assert x is None or all(row.at(x) <= row.high for row in rows)
    assert 20 < sum(answers) < 130

import itertools
import re

import highspy
import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog, lsq_linear
from support import assert_proven, build, worst_subset

import robustopt as ro
from robustopt.formulations import BigM, BigMRelaxation, InfeasibleError, LpLTAD, MilpLTAD
from robustopt.formulations.interfaces.engine import Unlimited
from robustopt.formulations.interfaces.highs import Session
from robustopt.solvers import HiGHS

NAMES = ["LTAD", "LTA", "LMS", "LTS"]


def sample(name, seed=0, kind="random"):
    return oracle.awkward(kind, 8, 2 if name == "LTAD" else 1, seed)


def run(model, formulation, **options):
    return ro.solve(model, HiGHS(formulation=formulation, **options), n_jobs=1)


def first(m):
    return m.location[0] if hasattr(m, "location") else m.coef[0]


def bounded_fit(name, X, y, most):
    """The objective of these rows, with the first coordinate or slope at most `most`."""
    if name == "LTAD":
        centre = np.median(X, axis=0)
        centre[0] = min(centre[0], most)
        return np.abs(X - centre).sum()
    D = np.column_stack([X, np.ones(len(y))])
    if name == "LTS":
        return 2 * lsq_linear(D, y, ([-np.inf] * 2, [most, np.inf]), method="bvls").cost
    E = np.eye(len(y)) if name == "LTA" else np.ones((len(y), 1))
    bounds = [(None, min(most, 1e9)), (None, None)] + [(0, None)] * E.shape[1]
    cost = np.r_[0, 0, np.ones(E.shape[1])]
    value = linprog(cost, np.block([[D, -E], [-D, -E]]), np.r_[y, -y], bounds=bounds).fun
    return value if name == "LTA" else value**2


def constrained_optimum(name, X, y, h, most=np.inf, allowed=lambda rows: True):
    subsets = filter(allowed, oracle.subsets(len(X), h))
    return min(bounded_fit(name, X[rows], y[rows], most) for rows in subsets)


@pytest.mark.parametrize("name", NAMES)
def test_rows_forced_in_and_out(name):
    X, y = sample(name)
    X[0] += 30 * (name == "LTAD")
    model = build(name, X, y)
    free = ro.solve(model, "enumerate", n_jobs=1)
    inside, outside = int(np.setdiff1d(range(8), free.subset)[0]), int(free.subset[0])
    forced = BigM().subject_to(lambda m: m.keep[inside] == 1, lambda m: m.keep[outside].fix(0))
    solution = run(model, forced)
    best = constrained_optimum(
        name, X, y, model.h, allowed=lambda r: inside in r and outside not in r
    )
    assert_proven(solution, best)
    assert best > free.objective
    assert inside in solution.subset and outside not in solution.subset


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6)])
@pytest.mark.parametrize("name", NAMES)
def test_an_estimate_pushed_far_from_the_data(name, unit, offset):
    """The limit is outside the box, and above the level, that hold without it."""
    X, y = sample(name, 1)
    if name == "LTAD":
        model, most = ro.LTAD(X * unit + offset), -7 * unit + offset
    else:
        model, most = build(name, X + offset, y * unit + offset), -7 * unit
    solution = run(model, BigM().subject_to(lambda m: first(m) <= most))
    power = 2 if name in ("LMS", "LTS") else 1
    assert_proven(solution, unit**power * constrained_optimum(name, X, y, model.h, -7))
    estimate = solution.location if name == "LTAD" else solution.coef
    assert estimate[0] == pytest.approx(most, rel=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_an_exact_fit_counts_only_if_it_is_feasible(name):
    X, y = sample(name, 2)
    if name == "LTAD":
        X[2:] = 2.0
    y[2:] = 2 * X[2:, 0] + 1
    model = build(name, X, y)
    allowed = run(model, BigM().subject_to(lambda m: first(m) <= 3))
    assert (allowed.status, allowed.objective) == ("optimal", 0)
    barred = run(model, BigM().subject_to(lambda m: first(m) <= 0))
    assert_proven(barred, constrained_optimum(name, X, y, model.h, 0))
    assert barred.exact_fit is None


def test_a_rule_with_its_own_variable_links_rows_and_estimate():
    X, y = sample("LTAD", 3)
    model = ro.LTAD(X)

    def either(m):  # keep rows 0 and 1, or move the location to at most -1
        m.moved = pyo.Var(domain=pyo.Binary)
        return [m.keep[0] + m.keep[1] >= 2 * (1 - m.moved), m.location[0] <= 99 - 100 * m.moved]

    kept = constrained_optimum("LTAD", X, y, model.h, allowed=lambda rows: rows[1] == 1)
    moved = constrained_optimum("LTAD", X, y, model.h, -1)
    assert_proven(run(model, BigM().subject_to(either)), min(kept, moved))


def test_a_stopped_solve_still_obeys_the_constraints():
    X, y = sample("LTS")
    backend = HiGHS(formulation=BigM().subject_to(lambda m: [m.coef[0] <= -1, m.keep[0] == 1]))
    solution = ro.solve(ro.LTS(X, y), backend, time_limit=0, n_jobs=1)
    assert solution.status == "time_limit"
    assert solution.coef[0] <= -1 + 1e-12 and 0 in solution.subset
    residuals = (y - X @ solution.coef - solution.intercept)[solution.subset]
    assert solution.objective == pytest.approx(residuals @ residuals)


@pytest.mark.parametrize(
    "rule",
    [
        lambda m: [m.keep[i] == 0 for i in range(4)],
        lambda m: [m.coef[0] >= 1, m.coef[0] <= 0],
        lambda m: m.keep[0].fix(0) or m.keep[0] == 1,
    ],
)
def test_infeasible_constraints(rule):
    with pytest.raises(InfeasibleError, match="infeasible.*h=5"):
        run(ro.LTA(*sample("LTA")), BigM().subject_to(rule))


def test_bad_constraints_are_named():
    model = ro.LTA(*sample("LTA"))
    with pytest.raises(ro.UnsupportedError, match="not linear"):
        run(model, BigM().subject_to(lambda m: m.coef[0] ** 2 <= 1))
    with pytest.raises(ValueError, match="gave True"):
        run(model, BigM().subject_to(lambda m: True))
    with pytest.raises(TypeError, match="function of the Pyomo model"):
        BigM().subject_to(BigM().pyomo(model).keep[0] == 1)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("name", ["LTAD", "LTA", "LMS"])
def test_a_written_file_has_the_optimum(name, suffix, tmp_path):
    X, y = sample(name)
    model, formulation = build(name, X, y), BigM().subject_to(lambda m: first(m) <= -1)
    formulation.write(model, tmp_path / f"program.{suffix}")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / f"program.{suffix}"))
    highs.run()
    m = formulation.pyomo(model)
    value = m.unit * highs.getObjectiveValue() ** m.power
    assert value == pytest.approx(constrained_optimum(name, X, y, model.h, -1), rel=1e-4)
    stated = re.findall(
        r"^. (?:unit|power) = (.*)", (tmp_path / f"program.{suffix}").read_text(), re.M
    )
    assert list(map(float, stated)) == [m.unit, m.power]


def test_a_constraint_added_by_hand_gives_the_optimum_or_nothing():
    X, y = sample("LTAD")
    model, endings = ro.LTAD(X), set()
    for most in (0, -1, -1.5, -30):
        m = BigM().pyomo(model, start=worst_subset(model))
        m.mine = pyo.Constraint(expr=m.location[0] <= most)
        found = pyo.SolverFactory("appsi_highs").solve(m, load_solutions=False)
        endings.add(ending := str(found.solver.termination_condition))
        if ending == "optimal":
            best = constrained_optimum("LTAD", X, y, model.h, most)
            assert m.unit * found.problem.upper_bound == pytest.approx(best, rel=1e-4)
    assert endings == {"optimal", "infeasible"}


@pytest.mark.parametrize("name", NAMES)
def test_scip_proves_the_optimum(name):
    X, y = sample(name)
    model = build(name, X * 1e-9, y * 1e-9)
    unit = 1e-18 if name in ("LMS", "LTS") else 1e-9
    solution = run(model, BigM(), solver="scip_direct", start=worst_subset(model))
    assert_proven(solution, unit * oracle.optimum(name, X, y, model.h))
    forced = run(model, BigM().subject_to(lambda m: first(m) <= 0), solver="scip_direct")
    assert_proven(forced, unit * constrained_optimum(name, X, y, model.h, 0))


@pytest.mark.slow
def test_a_relaxation_gives_a_bound_only():
    X = np.random.default_rng(0).normal(size=(12, 11))
    solution = run(ro.LTAD(X), BigMRelaxation())
    assert solution.status == "heuristic"
    root = run(ro.LTAD(X), BigM()).info["root_bound"]
    assert solution.bound == pytest.approx(root, rel=1e-6)
    assert 0 < solution.bound < oracle.ltad(X, 7) <= solution.objective * (1 + 1e-12)


@pytest.mark.parametrize("formulation", [MilpLTAD(), LpLTAD()], ids=repr)
def test_a_surrogate_gives_no_bound(formulation):
    X = np.random.default_rng(0).normal(size=(12, 2))
    solution = run(ro.LTAD(X), formulation)
    assert (solution.status, solution.bound) == ("heuristic", None)
    assert solution.objective == pytest.approx(np.abs(X - solution.location)[solution.subset].sum())
    forced = run(ro.LTAD(X), formulation.subject_to(lambda m: [m.keep[6] == 1, first(m) >= 2]))
    assert 6 in forced.subset and forced.location[0] >= 2 - 1e-12 and forced.bound is None


def test_program_5_is_ltad_plus_a_penalty_on_m():
    X, h = np.random.default_rng(1).normal(size=(9, 2)) + 3, 7
    solution = run(ro.LTAD(X, h), MilpLTAD(centre=0))
    m, rows = solution.location, solution.info["weights"] > 0.5
    assert np.abs(m).min() > 1
    penalised = np.abs(X[rows] - m).sum() + (9 - h) * np.abs(m).sum()
    assert solution.info["surrogate"] == pytest.approx(penalised)
    points = np.array(list(itertools.product(*np.vstack([X, [0, 0]]).T)))
    ltad = np.sort(np.abs(X - points[:, None]).sum(axis=2))[:, :h].sum(axis=1)
    assert penalised == pytest.approx((ltad + (9 - h) * np.abs(points).sum(axis=1)).min())


class Edited(ro.formulations.Formulation):
    kind = "exact"

    def __init__(self, edit):
        self.edit = edit

    def refusal(self, model):
        return None

    def build(self, model, level):
        m = BigM().build(model, level)
        self.edit(m)
        return m


def test_a_formulation_that_loses_a_known_point_proves_nothing():
    model = ro.LTAD(sample("LTAD")[0])
    solution = run(model, Edited(lambda m: setattr(m, "unit", 2 * m.unit)))
    assert (solution.status, solution.bound) == ("heuristic", None)
    assert "nothing is proven" in solution.info["message"]


def test_a_badly_scaled_formulation_is_refused():
    model = ro.LTAD(sample("LTAD")[0])
    with pytest.raises(ro.UnsupportedError, match="badly scaled"):
        run(model, Edited(lambda m: setattr(m, "unit", 1e9)))
    with pytest.raises(ValueError, match="one objective"):
        run(model, Edited(lambda m: m.objective.deactivate()))


class Minimax(ro.formulations.Formulation):
    """LMS on one predictor, with an unbounded slope and a big-M that suffices for the test."""

    kind = "exact"

    def refusal(self, model):
        return None

    def build(self, model, level):
        m = pyo.ConcreteModel()
        m.keep = pyo.Var(range(model.n), domain=pyo.Binary)
        m.slope, m.height, m.width = pyo.Var(), pyo.Var(), pyo.Var(domain=pyo.NonNegativeReals)
        m.coef, m.intercept = pyo.Expression([0], rule={0: m.slope}), pyo.Expression(expr=m.height)
        m.rules = pyo.ConstraintList()
        m.rules.add(sum(m.keep.values()) == model.h)
        for i, side in itertools.product(range(model.n), (1, -1)):
            residual = model.y[i] - m.height - model.X[i, 0] * m.slope
            m.rules.add(side * residual <= m.width + 100 * (1 - m.keep[i]))
        m.objective, m.power = pyo.Objective(expr=m.width), 2
        return m


@pytest.mark.parametrize("solver", [None, "scip_direct"])
def test_a_users_program_sets_its_power_and_takes_big_ms(solver):
    X, y = sample("LMS")
    X[3] = 1e-17  # a negligible coefficient of a variable that only the constraints bound
    model = ro.LMS(X, y)
    options = {"solver": solver, "start": worst_subset(model)}
    assert_proven(run(model, Minimax(), **options), oracle.optimum("LMS", X, y, model.h))
    linked = Minimax().subject_to(lambda m: m.coef[0] <= -1 + 1e9 * (1 - m.keep[7]))
    without = constrained_optimum("LMS", X, y, model.h, allowed=lambda rows: 7 not in rows)
    best = min(without, constrained_optimum("LMS", X, y, model.h, -1))
    assert_proven(run(model, linked, **options), best)


def test_a_negligible_coefficient_of_an_unbounded_variable_is_not_dropped():
    X, y = sample("LMS")
    with pytest.raises(ro.UnsupportedError, match="unbounded slope the coefficient"):
        run(ro.LMS(1e-11 * X, y), Minimax())
    m = pyo.ConcreteModel()
    m.x, m.far = pyo.Var(bounds=(0, 5)), pyo.Var()
    m.row, m.objective = pyo.Constraint(expr=m.x + 1e-12 * m.far >= 3), pyo.Objective(expr=m.x)
    assert Session(m).solve(Unlimited()).bound == 0


def test_what_highs_cannot_take_names_scip():
    def squared(m):
        m.objective.expr = m.objective.expr + m.theta[0] ** 2

    def one_of(m):
        m.pair = pyo.SOSConstraint(var=m.theta, sos=1)

    for edit in (squared, one_of):
        with pytest.raises(ro.UnsupportedError, match="SCIP does.*scip_direct"):
            run(ro.LTAD(sample("LTAD")[0]), Edited(edit))
    with pytest.raises(ValueError, match="power=0"):
        run(ro.LTAD(sample("LTAD")[0]), Edited(lambda m: setattr(m, "power", 0)))


def test_a_subclass_of_big_m_gets_its_own_program():
    class Marked(BigM):
        def build(self, model, level):
            m = super().build(model, level)
            m.marked = True
            return m

    assert Marked().pyomo(ro.LTAD(sample("LTAD")[0])).marked

"""Other solvers, all of them real. One that is not installed is skipped, unless it is SCIP."""

import functools
import itertools
import math
import os
import signal
import subprocess
import sys

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from support import assert_proven, build, worst_subset

import robustopt as ro
from models.ltad_products import Products
from robustopt.formulations import BigM
from robustopt.formulations.interfaces import others, scip
from robustopt.solvers import HiGHS

SCIP = ["scip_direct", "scip_persistent"]
SOLVERS = [
    *("scip_direct", "cbc", "glpk", "highs", "appsi_highs", "gurobi", "gurobi_direct"),
    *("gurobi_persistent", "appsi_gurobi", "cplex_direct", "cplex_persistent", "xpress_direct"),
]
GAP = 1e-7


class Unlimited:
    def stopped(self):
        return False

    def remaining(self):
        return math.inf


class Seconds(Unlimited):
    """Gives the solver a limit, and leaves it to the solver to keep it."""

    def remaining(self):
        return 0.2


@functools.cache
def installed(name):
    try:
        return name in SCIP or others._solver(name) is not None
    except ValueError:
        return False


def need(name):
    if not installed(name):
        pytest.skip(f"{name} is not installed")
    return name


def solve(name, m, clock=None, options=None, **more):
    arguments = need(name), m, clock or Unlimited(), GAP, options or {}
    return others.solve_with(*arguments, threads=1, seed=0, **more)


def weights(rows, columns):
    return np.random.default_rng(0).integers(100, size=(rows, columns))


def split(rows=3, columns=10, domain=pyo.Binary, power=1):
    """Halve several sums with one choice of columns. At 6 by 50 no solver proves it in hours."""
    m = pyo.ConcreteModel()
    m.x, m.miss = pyo.Var(range(columns), domain=domain), pyo.Var(range(rows), bounds=(0, None))
    m.rules = pyo.ConstraintList()
    for i, row in enumerate(weights(rows, columns).tolist()):
        for side in (1, -1):
            m.rules.add(m.miss[i] >= side * (pyo.sum_product(row, m.x, index=m.x) - sum(row) // 2))
    m.objective = pyo.Objective(expr=5 + sum(miss**power for miss in m.miss.values()))
    return m


def best_split(power=1):
    A, choices = weights(3, 10), np.array(list(itertools.product([0, 1], repeat=10)))
    return 5 + (np.abs(choices @ A.T - A.sum(axis=1) // 2) ** power).sum(axis=1).min()


def hard_model():
    return ro.LTAD(np.random.default_rng(0).normal(size=(40, 3)))


@pytest.mark.parametrize("name", SOLVERS)
def test_optimum_bound_and_nodes(name):
    result, best = solve(name, m := split()), best_split()
    assert (result.status, result.detail) == ("solved", "")
    assert result.value == pytest.approx(best) == pyo.value(m.objective)
    assert best * (1 - 1e-6) <= result.bound <= best + 1e-9
    assert result.nodes is not None


@pytest.mark.parametrize("name", SOLVERS)
def test_continuous_and_feasibility_programs(name):
    assert solve(name, split(domain=pyo.UnitInterval)).bound == pytest.approx(5)
    m = split()
    m.objective.expr = 0
    m.rules.add(sum(m.x.values()) == 4)
    assert solve(name, m).status == "solved"
    assert sum(x.value for x in m.x.values()) == pytest.approx(4)
    m.rules.add(2 * (m.x[0] + m.x[1]) == 1)
    assert solve(name, m).status == "infeasible"


@pytest.mark.parametrize("name", SOLVERS)
def test_the_time_limit_reaches_the_solver(name):
    result = solve(name, split(6, 50), Seconds())
    assert (result.status, result.detail) == ("stopped", "")
    assert result.nodes is not None  # a process that had to be killed would tell nothing
    assert result.bound <= 5 + 1e-6


@pytest.mark.parametrize(
    ("name", "option"), [("scip_direct", "limits/time"), ("cbc", "sec"), ("gurobi", "timelimit")]
)
def test_the_shorter_of_two_time_limits_holds(name, option):
    for clock, seconds in ((Seconds(), 1e5), (Unlimited(), 0.2)):
        result = solve(name, split(6, 50), clock, {option: seconds})
        assert result.status == "stopped" and result.nodes is not None


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("scip_direct", {"limits/gap": 10.0}),
        ("scip_direct", {"limits/primal": 1e4}),
        ("scip_direct", {"limits/solutions": 1}),
        ("scip_direct", {"numerics/epsilon": 1e-3}),
        ("cbc", {"cutoff": 6}),
        ("cbc", {"cuto": 6}),
        ("cbc", {"ratio": 0.99}),
        ("cbc", {"allow": 1000}),
        ("cbc", {"increment": 1000}),
        ("cbc", {"maxNodes": 0, "heur": "off"}),
        ("glpk", {"mipgap": 0.99}),
        ("highs", {"objective_bound": 6.0}),
        ("highs", {"mip_rel_gap": 0.99}),
        ("gurobi", {"Cutoff": 6}),
        ("gurobi_direct", {"MIPGap": 0.99}),
        ("cplex_direct", {"mip_tolerances_uppercutoff": 6}),
        ("cplex_direct", {"mip_tolerances_objdifference": 1000}),
        ("xpress_direct", {"mipabscutoff": 6}),
    ],
)
def test_no_option_gives_a_false_bound(name, options):
    result = solve(name, split(), options=options)
    assert result.status != "infeasible"
    assert result.bound <= best_split() + 1e-9


def test_a_distrusted_option_reaches_the_users_message():
    model = ro.LTAD(oracle.awkward("random", 8, 2, 0)[0])
    options = {"numerics/feastol": 1e-3}
    solution = ro.solve(model, HiGHS(formulation=Products(), solver="scip_direct", options=options))
    assert solution.status == "heuristic" and "numerics/feastol" in solution.info["message"]


def test_a_distrusted_option_is_named_and_a_tight_tolerance_is_trusted():
    loose, tight = (
        solve("scip_direct", split(), options={"numerics/feastol": x}) for x in (1e-3, 1e-7)
    )
    assert loose.bound == -math.inf and "numerics/feastol=0.001" in loose.detail
    assert tight.bound == pytest.approx(best_split())


@pytest.mark.parametrize("name", ["scip_direct", "cbc", "highs"])
def test_a_dropped_coefficient_gives_no_false_bound(name):
    m = pyo.ConcreteModel()
    m.x, m.far = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, 1e12))
    m.rule, m.objective = pyo.Constraint(expr=m.x + 1e-10 * m.far >= 3), pyo.Objective(expr=m.x)
    result = solve(name, m)
    assert result.bound <= 0 and "rule has a coefficient" in result.detail


@pytest.mark.parametrize("name", ["cbc", "glpk", "highs", "appsi_highs", "gurobi_direct"])
def test_a_program_that_is_not_taken_is_refused(name):
    with_set = split()
    with_set.either = pyo.SOSConstraint(var=with_set.miss, sos=1)
    for m in (split(power=2), with_set)[: 1 if name == "cbc" else 2]:
        with pytest.raises(ro.UnsupportedError, match=f"'{name}' cannot solve.*scip_direct"):
            solve(name, m)


@pytest.mark.parametrize("name", SCIP)
def test_scip_takes_quadratic_conic_and_sos_programs(name):
    assert solve(name, split(power=2)).bound == pytest.approx(best_split(power=2))
    m = pyo.ConcreteModel()
    m.x, m.length = pyo.Var(range(2), bounds=(-9, 9)), pyo.Var()
    m.either = pyo.SOSConstraint(var=m.x, sos=1)
    m.cone = pyo.Constraint(expr=pyo.sqrt((m.x[0] - 3) ** 2 + (m.x[1] + 2) ** 2) <= m.length)
    m.objective = pyo.Objective(expr=m.length)
    assert solve(name, m).bound == pytest.approx(2, abs=1e-4)  # from (3, -2) to the nearer axis


@pytest.mark.parametrize(
    "function",
    [
        lambda x: -abs(x - 3) / x,
        lambda x: pyo.exp(-x) * pyo.log(x) + 2**x,
        lambda x: pyo.tanh(x - 2) * pyo.cos(x) - pyo.log10(x) ** 3,
    ],
)
def test_scip_reads_nonlinear_expressions_as_pyomo_does(function):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Integers, bounds=(1, 5))
    m.objective = pyo.Objective(expr=function(m.x))
    assert solve("scip_direct", m).value == pytest.approx(min(map(function, range(1, 6))), 1e-5)


def test_scip_explains_what_it_does_not_take():
    m = split()
    with pytest.raises(ValueError, match="option no/such=1"):
        solve("scip_direct", m, options={"no/such": 1})
    m.objective.expr = pyo.atan(m.miss[0])
    with pytest.raises(ro.UnsupportedError, match="atan"):
        solve("scip_direct", m)
    m.objective.expr = 1e25 * m.miss[0]
    with pytest.raises(ro.UnsupportedError, match="objective holds the number 1e.25"):
        solve("scip_direct", m)


def test_scip_starts_from_the_values_that_it_is_given():
    solve("scip_direct", m := split())
    first = {"limits/solutions": 1, "heuristics/trivial/freq": -1}
    assert solve("scip_direct", m, options=first).value == pytest.approx(best_split())
    assert solve("scip_direct", split(), options=first).value > best_split() + 1


def test_a_watcher_ends_scip():
    result = solve("scip_direct", split(6, 50), watcher=lambda value, bound, nodes: nodes >= 20)
    assert result.status == "stopped" and 20 <= result.nodes < 25


def test_scip_is_not_blocked_by_its_log():
    """In a process of its own, since the fault is a hang. The log would overfill a pipe."""
    script = (
        "import pyomo.environ, tests.formulations.test_interfaces as t\n"
        "options = {'display/freq': 1, 'display/verblevel': 5, 'limits/totalnodes': 700}\n"
        "for name in t.SCIP:\n"
        "    print(t.solve(name, t.split(4, 30), options=options).nodes)"
    )
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join([os.path.dirname(__file__), *sys.path]),
    }
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.stdout == "700\n700\n", done.stderr


@pytest.fixture
def signal_in_scip(monkeypatch):
    """Sends the given signals as SCIP's callback begins, outside any `try` of its own."""

    def arm(*numbers):
        waiting, look = list(numbers), scip._Session._look

        def signalled(session, *arguments):
            while waiting and session.scip.getNTotalNodes() > 0 and session.scip.getNBinVars() > 0:
                signal.raise_signal(waiting.pop())
            look(session, *arguments)

        monkeypatch.setattr(scip._Session, "_look", signalled)

    return arm


def test_ctrl_c_interrupts_scip_and_a_second_one_raises(signal_in_scip):
    backend = HiGHS(formulation=Products(), solver="scip_direct")
    signal_in_scip(signal.SIGINT)
    solution = ro.solve(hard_model(), backend, n_jobs=1)
    assert solution.status == "interrupted" and solution.info["nodes"] > 0
    assert solution.bound < solution.objective
    signal_in_scip(signal.SIGINT, signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        ro.solve(hard_model(), backend, n_jobs=1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_handler_that_raises_ends_scip(signal_in_scip):
    def leave(*_):
        sys.exit(3)

    before = signal.signal(signal.SIGTERM, leave)
    signal_in_scip(signal.SIGTERM)
    try:
        with pytest.raises(SystemExit, match="3"):
            solve("scip_direct", split(6, 50))
        assert signal.getsignal(signal.SIGTERM) is leave
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize("name", ["scip_direct", "cbc", "glpk", "gurobi", "cplex_direct"])
@pytest.mark.parametrize("estimator", ["LTAD", "LMS", "LTS"])
def test_proofs_match_brute_force(name, estimator):
    X, y = oracle.awkward("tied", 9, 1 + (estimator == "LTAD"), 1)
    model = build(estimator, X, y, h=7)
    backend = HiGHS(formulation=BigM(), solver=need(name), start=worst_subset(model))
    assert_proven(ro.solve(model, backend, n_jobs=1), oracle.optimum(estimator, X, y, 7))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed", "best"), [("cbc", 24, 4.5), ("appsi_cbc", 45, 2.4)])
def test_cbc_runs_without_the_preprocessing_that_loses_optima(name, seed, best):
    model = ro.LTAD(np.random.default_rng(seed).normal(size=(9, 2)).round(1))
    assert_proven(ro.solve(model, HiGHS(solver=need(name), start=range(5)), n_jobs=1), best)
    theirs = HiGHS(solver=name, start=range(5), options={"preprocess": "on"})
    solution = ro.solve(model, theirs, n_jobs=1, time_limit=5)
    assert solution.status != "optimal" or solution.objective == pytest.approx(best)


class Blind(ro.formulations.Formulation):
    """LTAD in one dimension, called exact although it never trims row 0."""

    kind = "exact"

    def refusal(self, model):
        return None

    def build(self, model, level):
        m, rows, x = pyo.ConcreteModel(), range(model.n), model.X[:, 0]
        m.keep, m.centre = pyo.Var(rows, domain=pyo.Binary), pyo.Var(bounds=(-20, 20))
        m.loss, m.rules = pyo.Var(rows, domain=pyo.NonNegativeReals), pyo.ConstraintList()
        for i, sign in itertools.product(rows, (1, -1)):
            m.rules.add(m.loss[i] >= sign * (x[i] - m.centre) - 40 * (1 - m.keep[i]))
        m.rules.add(sum(m.keep.values()) == model.h)
        m.rules.add(m.keep[0] == 1)
        m.objective = pyo.Objective(expr=sum(m.loss.values()))
        return m


@pytest.mark.parametrize("name", [None, "scip_direct"])
def test_a_local_search_refutes_a_false_bound(name):
    model = ro.LTAD(np.array([-3.0, -1, 0, 5, 5.1, 5.3, 12])[:, None], 3)
    solution = ro.solve(model, HiGHS(formulation=Blind(), solver=name, start=[0, 1, 2]))
    assert (solution.status, solution.bound) == ("heuristic", None)
    assert solution.objective == pytest.approx(0.3)
    assert "local search found 0.3" in solution.info["message"]

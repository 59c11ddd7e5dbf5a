"""`subgradient` beside HiGHS on one LP, the paper's large case, and the exact MILPs."""

import math
import time
from typing import Any

import numpy as np

import robustopt as ro
from experiments import instances
from experiments.harness import Study, in_fresh_process, megabytes, seconds, solve
from experiments.optima import OPTIMA
from robustopt.formulations.interfaces.engine import Unlimited
from robustopt.formulations.interfaces.highs import Session

MILPS = ("LTS", "LTA", "LMS", "LTAD")


def warm_up() -> None:
    solve(instances.model("LTAD", 30, 2, 0), ro.solvers.Subgradient(start=3.0))


def one_lp(n: int, p: int, shift: float) -> dict[str, Any]:
    model = instances.model("LTAD", n, p, 0)
    centre = np.median(model.X, axis=0) + shift
    warm_up()
    ours = solve(model, ro.solvers.Subgradient(start=centre, max_iterations=1))
    program = ro.formulations.LpLTAD(centre).build(model, math.inf)
    session, began = Session(program), time.perf_counter()
    result = session.solve(Unlimited())
    spent = time.perf_counter() - began
    assert result.value is not None
    return {
        "HiGHS value": result.value * program.unit,
        "excess, %": 100 * (ours.info["surrogate"] / (result.value * program.unit) - 1),
        "HiGHS, s": spent,
        "subgradient, s": seconds(ours),
        "times faster": spent / seconds(ours),
    }


def _whole_method(n: int, p: int, start: Any) -> dict[str, Any]:
    warm_up()
    solution = solve(instances.model("LTAD", n, p, 0), ro.solvers.Subgradient(start=start))
    ending = {key: solution.info[key] for key in ("iterations", "ending")}
    return ending | {
        "objective": solution.objective,
        "seconds": seconds(solution),
        "peak MB": megabytes(),
    }


def large_case(n: int, p: int, start: Any) -> dict[str, Any]:
    return in_fresh_process(_whole_method, n, p, start)


def exact_milp(data: str, estimator: str, seed: int) -> dict[str, Any]:
    known = next((o for o in OPTIMA if (o.data, o.estimator) == (data, estimator)), None)
    model = known.model() if known else instances.model(estimator, 30, 2, seed)
    solve(model, "highs", time_limit=60)  # imports, and loads the kernels
    solution = solve(model, "highs", time_limit=60)
    return {
        "status": solution.status.value,
        "objective": solution.objective,
        "known optimum": known.objective if known else solve(model, "bnb").objective,
        "seconds": seconds(solution),
    }


def run(study: Study) -> None:
    n, p = (100, 5) if study.quick else (2000, 20)
    cases = [{"n": n, "p": p, "shift": shift} for shift in (0.0, 1.0)]
    caption = (
        "One LP-LTAD, centred at the median plus `shift`. HiGHS's time leaves out building the "
        "program, and at (2000, 20) is that of its interior point method. "
        "The targets are an excess under 0.1% and a factor of 20 at (2000, 20)."
    )
    study.table("subgradient", study.cells("one-lp", one_lp, cases, timed=True), caption)
    n, p = (500, 10) if study.quick else (10_000, 100)
    starts = ["local"] if study.quick else ["local", 1.0]
    cases = [{"n": n, "p": p, "start": start} for start in starts]
    caption = "All of `subgradient`, in a fresh process. The targets at (10000, 100): 20 s, 1 GB."
    study.table("large", study.cells("large", large_case, cases, timed=True), caption)
    milps = [(data, name, 0) for data in ("heart", "phosphor") for name in MILPS]
    milps += [("benchmark (30, 2)", "LTAD", seed) for seed in range(3)]
    cases = [{"data": data, "estimator": name, "seed": seed} for data, name, seed in milps]
    cases = cases[3:4] if study.quick else cases
    caption = "`highs`, warm, with its start and its big-Ms included. The target is 20 s each."
    study.table("highs", study.cells("highs", exact_milp, cases, timed=True), caption)

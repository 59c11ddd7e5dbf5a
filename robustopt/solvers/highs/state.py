"""What the searches share: the incumbent, which always obeys the constraints, and the solver."""

import math
from typing import TYPE_CHECKING, Any

from robustopt.criteria.fit import Fit
from robustopt.formulations.base import rules_of
from robustopt.formulations.constraints.refit import Refit
from robustopt.formulations.constraints.region import Region
from robustopt.formulations.interfaces.engine import Result, Watcher
from robustopt.formulations.interfaces.highs import Session
from robustopt.formulations.interfaces.others import solve_with
from robustopt.kernels.jit import Ints
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.solvers.base import Outcome
from robustopt.solvers.bnb import first_incumbent
from robustopt.solvers.highs.refute import rival
from robustopt.solvers.run import Run

if TYPE_CHECKING:
    from robustopt.solvers.highs import HiGHS

#: The share of the requested gap that the solver may leave.
SOLVER_SHARE = 0.1
#: An answer that is this share under a bound refutes it.
_REFUTED = 1e-8


class State:
    """The best answer and the bound of one solve."""

    def __init__(self, options: "HiGHS", model: Model, run: Run) -> None:
        self.options, self.model, self.run = options, model, run
        self.criterion = criterion = criterion_of(model)
        formulation = options.formulation
        self.region = Region(criterion, rules) if (rules := rules_of(formulation)) else None
        first = self.first(options.start)
        assert first.fit is not None
        self.best: Fit = first.fit
        #: The values of all the constraints' variables at the incumbent.
        self.point = first.point
        has_floor = formulation.kind != "surrogate" and criterion.floor == 0
        self.bound: float | None = criterion.objective(0.0) if has_floor else None
        self.info: dict[str, Any] = {
            "formulation": type(formulation).__name__,
            "kind": formulation.kind,
            "solver": options.solver or "highs",
            "rounds": 0,
            "nodes": 0,
        }

    def first(self, start: Any) -> Refit:
        fit = first_incumbent(self.criterion, start, self.run)
        return _as_refit(fit) if self.region is None else self.region.descend(fit, self.run)

    def refit(self, rows: Ints) -> Refit:
        """Fit these rows under the constraints, and keep the fit if it is the best so far."""
        if self.region is None:
            found = _as_refit(self.criterion.fit(rows))
        else:
            found = self.region.refit(rows, self.point, self.run)
        if math.isnan(found.bound):
            raise RuntimeError(f"the fit of rows {rows.tolist()} has no objective (NaN)")
        self.offer(found)
        return found

    def offer(self, found: Refit) -> bool:
        if better := found.fit is not None and found.fit.objective < self.best.objective:
            self.best, self.point = found.fit, found.point  # type: ignore[assignment]
        return better

    def closed(self) -> bool:
        if self.criterion.lowest(self.best):
            return True
        objective = self.best.objective
        return self.bound is not None and self.criterion.gap(objective, self.bound) <= self.run.gap

    def raise_bound(self, bound: float) -> None:
        if bound > -math.inf:
            self.bound = bound if self.bound is None else max(self.bound, bound)

    def explain_refits(self) -> None:
        """Say why a search that has covered every subset still leaves a gap."""
        what = "a fit under the constraints" if self.region else "a subset's fit"
        self.info["message"] = (
            f"{what} could not be confirmed to the gap that was asked for: centre and rescale the "
            "data" + ", and bound any integer variables" * bool(self.region)
        )

    def session(self, m: Any) -> Session | None:
        """The program in HiGHS, unless another solver was named."""
        if self.options.solver is not None:
            return None
        session, options = Session(m), self.options.options
        session.seconds = float(options.get("time_limit", math.inf))
        session.configure(threads=self.run.n_jobs, random_seed=self.run.seed % 2**31)
        session.configure(**options)
        return session

    def call_solver(
        self, m: Any, watcher: Watcher | None = None, session: Session | None = None
    ) -> Result:
        run, options, gap = self.run, self.options, SOLVER_SHARE * self.run.gap
        if run.stopped():
            return Result("stopped")
        if options.solver is not None:
            result = solve_with(
                options.solver, m, run, gap, options.options,
                threads=run.n_jobs, seed=run.seed, watcher=watcher,
            )  # fmt: skip
            if result.detail and result.status in ("solved", "stopped"):
                self.info["caveat"] = result.detail
        else:
            session = session or self.session(m)
            assert session is not None
            session.suggest()
            result = session.solve(run, gap, watcher)
        run.stopped()
        return result

    def count(self, result: Result) -> None:
        self.info["rounds"] += 1
        known = result.nodes is not None and self.info["nodes"] is not None
        self.info["nodes"] = self.info["nodes"] + result.nodes if known else None

    def challenge(self) -> None:
        """Drop a bound that closes the gap, if a local search finds an answer under it."""
        if self.region is not None or self.criterion.lowest(self.best) or not self.closed():
            return
        assert self.bound is not None
        claimed, self.best = self.bound, rival(self.criterion, self.best, self.run)
        if self.criterion.gap(self.best.objective, claimed) < -_REFUTED:
            self.bound, self.info["refuted"] = None, claimed
            self.info["message"] = (
                f"{self.info['solver']} claimed the bound {claimed:.9g}, but a local search found "
                f"{self.best.objective:.9g}: nothing is proven. Try backend 'bnb', or another "
                "solver or formulation"
            )

    def outcome(self) -> Outcome:
        if self.closed():
            self.info.pop("message", None)
        if caveat := self.info.pop("caveat", None):
            self.info["message"] = ". ".join(filter(None, [self.info.get("message"), caveat]))
        if self.region is not None:
            self.info["variables"] = self.region.variables(self.point)
        return Outcome(self.best, self.bound, self.info, self.region is not None)


def _as_refit(fit: Fit) -> Refit:
    return Refit(fit, [], fit.objective if fit.bound is None else fit.bound)

"""What the searches share: the incumbent, which always obeys the constraints, and the solver."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from robustopt.criteria.fit import Fit
from robustopt.formulations.base import guess_of, is_ours, rules_of
from robustopt.formulations.constraints.refit import Refit
from robustopt.formulations.constraints.region import Region
from robustopt.formulations.interfaces.engine import Result, Watcher
from robustopt.formulations.interfaces.highs import Session
from robustopt.formulations.interfaces.logs import Log
from robustopt.formulations.interfaces.others import solve_with
from robustopt.formulations.phases import Phases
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
#: The history is thinned to half once it is this long.
_HISTORY = 400
_UNCALLED = Result("stopped")


class State:
    """The best answer and the bound of one solve."""

    def __init__(self, options: "HiGHS", model: Model, run: Run) -> None:
        self.options, self.model, self.run = options, model, run
        self.criterion = criterion = criterion_of(model).general
        formulation = options.formulation
        self.region = Region(criterion, rules) if (rules := rules_of(formulation)) else None
        self.phases, self.log = Phases(run.elapsed), Log(options.log)
        #: Whether the solver has been given an integer program.
        self.reached = False
        #: The incumbent and the bound against time.
        self.history: list[dict[str, Any]] = []
        first = self.first(options.start)
        assert first.fit is not None
        self.best: Fit = first.fit
        #: The values of all the constraints' variables at the incumbent.
        self.point = first.point
        proves = formulation.kind != "surrogate" and guess_of(formulation) is None
        has_floor = proves and criterion.floor == 0
        self.bound: float | None = criterion.objective(0.0) if has_floor else None
        self.info: dict[str, Any] = {
            "formulation": type(formulation).__name__,
            "kind": formulation.kind,
            "solver": options.solver or "highs",
            "rounds": 0,
            "nodes": 0,
        }

        self.record(self.best.objective, self.bound)

    def first(self, start: Any) -> Refit:
        criterion = self.criterion
        with self.phases("start"):
            if self.options.cold:
                order = np.argsort(
                    ~np.isin(np.arange(criterion.n), criterion.forced), kind="stable"
                )
                return _as_refit(criterion.fit(np.sort(order[: criterion.h])))
            fit = first_incumbent(criterion, start, self.run)
            return _as_refit(fit) if self.region is None else self.region.descend(fit, self.run)

    def record(self, objective: float, bound: float | None, nodes: int | None = None) -> None:
        """Show the progress, and add it to the history if it is news."""
        nodes = self.info["nodes"] if nodes is None else nodes
        self.run.report(objective, bound, nodes)
        entry = {
            "seconds": self.run.elapsed(),
            "objective": objective,
            "bound": bound,
            "nodes": nodes,
        }
        last = self.history[-1] if self.history else None
        if last is None or (last["objective"], last["bound"]) != (objective, bound):
            thinned = self.history[::2] if len(self.history) >= _HISTORY else self.history
            self.history = [*thinned, entry]

    def refit(self, rows: Ints) -> Refit:
        """Fit these rows under the constraints, and keep the fit if it is the best so far."""
        with self.phases("refit"):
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
        with self.phases("build"):
            session, options = Session(m), self.options.options
        session.log_to(self.log)
        session.seconds = float(options.get("time_limit", math.inf))
        session.configure(threads=self.run.n_jobs, random_seed=self.run.seed % 2**31)
        session.configure(**options)
        return session

    def call_solver(
        self, m: Any, watcher: Watcher | None = None, session: Session | None = None
    ) -> Result:
        with self.phases("solver"):
            return self._call_solver(m, watcher, session)

    def _call_solver(self, m: Any, watcher: Watcher | None, session: Session | None) -> Result:
        run, options, gap = self.run, self.options, SOLVER_SHARE * self.run.gap
        if run.stopped():
            return _UNCALLED
        if options.solver is not None:
            result = solve_with(
                options.solver, m, run, gap, options.options,
                threads=run.n_jobs, seed=run.seed, watcher=watcher, log=self.log,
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
        self.reached |= result is not _UNCALLED
        known = result.nodes is not None and self.info["nodes"] is not None
        self.info["nodes"] = self.info["nodes"] + result.nodes if known else None

    @property
    def blame(self) -> str:
        """What to try when a program has lost a point."""
        if is_ours(self.options.formulation):
            return "Try backend 'bnb', or another solver or formulation"
        return "A big-M or a bound in the formulation may be too small: derive each M from `level`"

    def challenge(self) -> None:
        """Drop a bound that closes the gap, if a local search finds an answer under it."""
        if self.region is not None or self.criterion.lowest(self.best) or not self.closed():
            return
        assert self.bound is not None
        claimed, self.best = self.bound, rival(self.criterion, self.best, self.run)
        if self.criterion.gap(self.best.objective, claimed) < -_REFUTED:
            self.bound, self.info["refuted"] = None, claimed
            self.info["claimed"] = claimed
            self.info["message"] = (
                f"{self.info['solver']} claimed the bound {claimed:.9g}, but a local search found "
                f"{self.best.objective:.9g}: nothing is proven. {self.blame}"
            )

    def outcome(self) -> Outcome:
        if self.closed():
            self.info.pop("message", None)
        elif self.run.reason and not self.reached:
            self.info["message"] = "the run was stopped before the solver was given its program"
        self.record(self.best.objective, self.bound)
        # A bound that was withdrawn was none before, either.
        history = (
            [e | {"bound": None} for e in self.history] if self.bound is None else self.history
        )
        self.info |= {"phases": self.phases.seconds, "history": history}
        if caveat := self.info.pop("caveat", None):
            self.info["message"] = ". ".join(filter(None, [self.info.get("message"), caveat]))
        if self.region is not None:
            self.info["variables"] = self.region.variables(self.point)
        return Outcome(self.best, self.bound, self.info, self.region is not None)


def _as_refit(fit: Fit) -> Refit:
    return Refit(fit, [], fit.objective if fit.bound is None else fit.bound)

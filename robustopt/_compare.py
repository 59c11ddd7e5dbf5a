"""`compare`: several backends on one model, measured against what can be proven."""

import dataclasses
import math
import numbers
import statistics
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from robustopt._solution import Solution, Status
from robustopt._solve import accepting, solve
from robustopt.formulations import Formulation
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.solvers import registry
from robustopt.solvers.base import Backend, check_count

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT_BACKENDS = ("auto", "cstep", "fsa", "relax")
_REFERENCES = {
    "optimum": "the proven optimum",
    "bound": "a bound (no backend proved the optimum, so the true excess may be smaller)",
    "best": "the best value found (no backend gave a bound)",
}
#: The most characters of an option's value in a label, and of a formulation or a solver's name.
_SHORT, _LONG = 24, 60


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Each backend's solutions, one for each seed, and what they are measured against.

    `reference_kind` is "optimum" if one was proven, else "bound" if there is one, else "best".
    """

    model: Model
    solutions: dict[str, list[Solution]]
    reference: float
    reference_kind: str
    gap: float

    def _excess(self, objective: float, reference: float) -> float:
        """How much worse than the reference, as a share of the reference."""
        if objective == reference:
            return 0.0
        return max(-self.model.gap(reference, objective), 0.0)

    def _rows(self) -> list[dict[str, Any]]:
        best, rows = _best(self.model, self.solutions.values()).objective, []
        for label, runs in self.solutions.items():
            leader = _best(self.model, [runs])
            excess = [self._excess(run.objective, self.reference) for run in runs]
            hits = [self._excess(run.objective, best) <= self.gap for run in runs]
            rows.append(
                {
                    "backend": label,
                    "status": leader.status.value,
                    "objective": leader.objective,
                    "excess": statistics.median(excess),
                    "worst_excess": max(excess),
                    "excess_over": self.reference_kind,
                    "hit_rate": statistics.mean(map(float, hits)),
                    "runs": len(runs),
                    "seconds": statistics.median(
                        run.seconds - run.info["compile_seconds"] for run in runs
                    ),
                    "bound": leader.bound,
                    "gap": leader.gap,
                    "root_bound": leader.info.get("root_bound"),
                    "nodes": leader.info.get("nodes"),
                }
            )
        return rows

    def to_frame(self) -> "pd.DataFrame":
        """One row for each backend: its best objective, median excess and time, and hit rate.

        `bound`, `gap`, `root_bound` and `nodes` are those of its best run, and are missing where
        that has none. Under constraints they refer to the constrained problem.
        """
        import pandas as pd

        kinds = {"bound": float, "gap": float, "root_bound": float, "nodes": "Int64"}
        return pd.DataFrame(self._rows()).astype(kinds).set_index("backend")

    def __repr__(self) -> str:
        table = [["backend", "status", "objective", "excess", "worst", "hits", "seconds"]]
        table[0] += ["bound", "gap", "root bound", "nodes"]
        for row in self._rows():
            excess = [f"{100 * row[key]:.3g}%" for key in ("excess", "worst_excess")]
            hits = f"{round(row['hit_rate'] * row['runs'])}/{row['runs']}"
            figures = [f"{row['objective']:.8g}", *excess, hits, f"{row['seconds']:.3g}"]
            table.append([row["backend"], row["status"], *figures, *_proof_cells(row)])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(w) if j < 2 else cell.rjust(w) for j, (cell, w) in enumerate(pairs)
            )
            for pairs in (zip(row, widths, strict=True) for row in table)
        ]
        note = f"Excess is over {_REFERENCES[self.reference_kind]}: {self.reference:.8g}."
        if self.reference_kind != "optimum":
            note += " A hit matches the best value found."
        if constrained := [
            k for k, runs in self.solutions.items() if runs[0].info.get("constrained")
        ]:
            note += (
                f"\nBounds and gaps are of the constrained problem for: {', '.join(constrained)}."
            )
        if any(run.info["uncompiled_seconds"] for runs in self.solutions.values() for run in runs):
            note += "\nSome runs were uncompiled: to compare times, run `robustopt compile` first."
        return "\n".join([repr(self.model), *lines, note])


def _proof_cells(row: Mapping[str, Any]) -> list[str]:
    gap = None if row["gap"] is None else 100 * row["gap"]
    values = row["bound"], gap, row["root_bound"], row["nodes"]
    forms = "{:.8g}", "{:.3g}%", "{:.6g}", "{:,}"
    return ["-" if x is None else form.format(x) for x, form in zip(values, forms, strict=True)]


def _best(model: Model, groups: Iterable[Sequence[Solution]]) -> Solution:
    runs = [run for group in groups for run in group]
    return min(
        runs,
        key=lambda run: (criterion_of(model).sign * run.objective, run.status != Status.OPTIMAL),
    )


def _label(backend: str | Backend) -> str:
    """A name, with the options that differ from their defaults."""
    if isinstance(backend, str):
        return backend
    name = getattr(backend, "name", type(backend).__name__)
    if not dataclasses.is_dataclass(backend):
        return name
    values = [(f, getattr(backend, f.name)) for f in dataclasses.fields(backend)]
    shown = [f"{f.name}={_brief(x)}" for f, x in values if repr(x) != repr(_default(f))]
    return f"{name}({', '.join(shown)})" if shown else name


def _default(option: dataclasses.Field[Any]) -> Any:
    factory = option.default_factory
    return option.default if factory is dataclasses.MISSING else factory()


def _brief(value: Any) -> str:
    text = repr(value)
    if len(text) <= (_LONG if isinstance(value, Formulation | str) else _SHORT):
        return text
    return f"{type(value).__name__}(...)" if isinstance(value, Formulation) else "..."


def labelled(backends: Any) -> dict[Any, str | Backend]:
    """Each backend under a label of its own."""
    if isinstance(backends, Mapping):
        return dict(backends)
    found: dict[str, str | Backend] = {}
    for backend in [backends] if isinstance(backends, str | Backend) else backends:
        label = _label(backend)
        while label in found:
            label += f" #{len(found) + 1}"
        found[label] = backend
    return found


def compare(
    model: Model,
    backends: Sequence[str | Backend] | Mapping[str, str | Backend] | None = None,
    *,
    seeds: int | Iterable[int] = 5,
    time_limit: float | None = None,
    gap: float = 1e-6,
    n_jobs: int | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Comparison:
    """Run each backend with each seed, and measure them against the best proof among them.

    `backends` lists names or configured objects, or maps labels to them. `seeds` is a count or a
    list. A backend that returns a bound runs with the first seed only. Ctrl-C returns what has
    run so far. The other arguments go to each `solve`; runs follow one another, so that their
    times compare.
    """
    if isinstance(seeds, numbers.Number):
        check_count("seeds", seeds)
    seed_list = list(range(seeds) if isinstance(seeds, numbers.Integral) else seeds)  # type: ignore[arg-type]
    if backends is None:
        backends = [name for name in _DEFAULT_BACKENDS if name in registry.backends(model)]
    solvers = labelled(backends)
    if not seed_list or not solvers:
        raise ValueError("compare needs at least one backend and one seed")
    for backend in solvers.values():
        accepting(model, backend)
    options: dict[str, Any] = {"time_limit": time_limit, "gap": gap, "n_jobs": n_jobs}
    solutions: dict[str, list[Solution]] = {}
    for label, backend in solvers.items():
        for seed in seed_list:
            run = solve(model, backend, seed=seed, progress=progress, executor=executor, **options)
            solutions.setdefault(label, []).append(run)
            if run.status == Status.INTERRUPTED or (run.bound is not None and not run.exact_fit):
                break
        if run.status == Status.INTERRUPTED:
            break
    return Comparison(model, solutions, *_reference(model, solutions, gap), max(gap, 1e-9))


def _reference(model: Model, solutions: dict[str, list[Solution]], gap: float) -> tuple[float, str]:
    best = _best(model, solutions.values())
    runs = [run for group in solutions.values() for run in group]
    # A bound under added constraints says nothing of the model as the other backends solve it.
    valid = [run for run in runs if run.bound is not None and not run.info.get("constrained")]
    if any(run.status == Status.OPTIMAL for run in valid):
        return best.objective, "optimum"
    bounds = [run.bound for run in valid if run.bound is not None]
    bound = max(bounds, key=lambda value: criterion_of(model).sign * value, default=0.0)
    if not bounds or math.isinf(bound) or (bound == 0 and model.gap(best.objective, 0.0) == 1):
        return best.objective, "best"
    return (
        (best.objective, "optimum") if model.gap(best.objective, bound) <= gap else (bound, "bound")
    )

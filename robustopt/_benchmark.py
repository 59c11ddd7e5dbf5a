"""`benchmark`: many backends on many models, with a summary and a performance profile."""

import contextlib
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from robustopt._compare import labelled
from robustopt._solution import Solution
from robustopt._solve import check_limits, solve
from robustopt.errors import UnsupportedError
from robustopt.models.base import Model
from robustopt.solvers import registry
from robustopt.solvers.base import Backend, check_count

if TYPE_CHECKING:
    import pandas as pd

#: The seconds that are added before a geometric mean, so that the quickest runs do not decide it.
_SHIFT = 1.0
#: A point refutes a bound, or a solver's claim, that it beats by this gap.
_BOUND_GAP, _CLAIM_GAP = 2e-8, 1e-6
_BAR = 24


class Trial(NamedTuple):
    """One run. Without a `solution`, `refusal` says why the backend does not apply."""

    model: Any
    backend: Any
    seed: int
    solution: Solution | None
    refusal: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    """The `trials` of `benchmark`, in the order of models, backends and seeds."""

    trials: tuple[Trial, ...]
    time_limit: float | None

    def _refuted(self, trial: Trial) -> bool:
        """Under constraints, only the run's own point is known to be feasible."""
        own = trial.solution
        if own is None:
            return False
        others = () if own.info.get("constrained") else self.trials
        points = [own, *(t.solution for t in others if t.model == trial.model and t.solution)]
        claims = [(own.bound, _BOUND_GAP), (own.info.get("claimed"), _CLAIM_GAP)]
        return "refuted" in own.info or any(
            claim is not None and own.model.gap(point.objective, claim) < -gap
            for claim, gap in claims
            for point in points
        )

    def _row(self, trial: Trial) -> dict[str, Any]:
        own, row = trial.solution, dict(zip(Trial._fields[:3], trial, strict=False))
        if own is None:
            return row | {"status": "unsupported", "refuted": False, "message": trial.refusal}
        return row | {
            "status": own.status.value,
            "objective": own.objective,
            "bound": own.bound,
            "seconds": own.seconds - own.info["compile_seconds"],
            **{name: own.info.get(name) for name in ("nodes", "root_bound", "message")},
            "refuted": self._refuted(trial),
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each model, backend and seed.

        `refuted` is true where a bound, or a solver's claim, is beaten by any run's point.
        """
        import pandas as pd

        figures = dict.fromkeys(["objective", "bound", "seconds"], float)
        kinds = {**figures, "nodes": "Int64", "root_bound": float, "refuted": bool}
        columns = ["model", "backend", "seed", "status", *kinds, "message"]
        return pd.DataFrame(list(map(self._row, self.trials)), columns=columns).astype(kinds)

    def _solved(self) -> "pd.DataFrame":
        frame = self.to_frame()
        return frame.assign(solved=frame["status"].eq("optimal") & ~frame["refuted"])

    def summary(self) -> "pd.DataFrame":
        """For each backend: its runs, how many were solved, and the shifted geometric mean time.

        A run is solved if it is optimal and not refuted. Any other counts in `seconds` with the
        time limit, or without one with its own time. The shift is one second.
        """
        frame = self._solved()
        charged = frame["seconds"].where(frame["solved"], frame["seconds"].clip(self.time_limit))
        frame = frame.assign(log=np.log(charged + _SHIFT), no=frame["status"].eq("unsupported"))
        table = frame.groupby("backend", sort=False).agg(
            runs=("seed", "size"),
            solved=("solved", "sum"),
            unsupported=("no", "sum"),
            refuted=("refuted", "sum"),
            seconds=("log", "mean"),
        )
        return table.assign(seconds=np.exp(table["seconds"]) - _SHIFT)

    def plot(self, ax: Any = None) -> Any:
        """Draw the performance profile (Dolan and Moré, 2002), and return the axes.

        A backend's curve is the share of runs that it solves within a multiple of the best time.
        """
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        frame = self._solved()
        times = frame["seconds"].clip(1e-6).where(frame["solved"])
        ratios = times / times.groupby([frame["model"], frame["seed"]], sort=False).transform("min")
        end, count = 2 * np.nanmax([1.0, *ratios]), len(frame.drop_duplicates(["model", "seed"]))
        for label, own in ratios.groupby(frame["backend"], sort=False):
            steps = np.array([1.0, *np.sort(own.dropna()), end])
            shares = [(own <= step).sum() / count for step in steps]
            ax.step(steps, shares, where="post", label=str(label).replace("$", r"\$"))
        ax.set(xscale="log", xlim=(1, end), ylim=(-0.02, 1.02))
        ax.set(xlabel="time over that of the quickest backend", ylabel="share of runs solved")
        ax.legend(fontsize=8)
        return ax

    def __repr__(self) -> str:
        return str(self.summary().to_string(float_format="{:.3g}".format))


def _attempt(model: Model, backend: Any, seed: int, options: Any) -> tuple[Solution | None, Any]:
    try:
        return solve(model, backend, seed=seed, progress=False, **options), None
    except UnsupportedError as error:
        return None, str(error)


@contextlib.contextmanager
def _bar(total: int, progress: bool | None) -> Iterator[Callable[[int], None]]:
    shown = sys.stderr.isatty() if progress is None else progress

    def show(done: int) -> None:
        if shown:
            bar = ("#" * math.floor(_BAR * done / total)).ljust(_BAR, "-")
            print(f"\r[{bar}] {done:,} of {total:,} runs", end="", file=sys.stderr, flush=True)

    show(0)
    try:
        yield show
    finally:
        print(end="\n" * shown, file=sys.stderr)


def benchmark(
    models: Mapping[Any, Model],
    backends: Mapping[Any, str | Backend] | Iterable[str | Backend],
    *,
    seeds: int | Iterable[int] = 1,
    time_limit: float | None = None,
    executor: Executor | None = None,
    gap: float = 1e-6,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Benchmark:
    """Run every backend on every model with every seed. Ctrl-C returns the runs so far.

    Args:
        models: Models by name.
        backends: Backends by label, or a list of them. One that does not take a model gets the
            status "unsupported".
        seeds: A count, or a list.
        time_limit, gap: Those of each `solve`.
        executor: Runs whole solves side by side. Without one they follow one another.
        n_jobs: The threads of each solve: by default one with an executor, and else all.
        progress: Show a bar on standard error. None shows it on a terminal.
    """
    if not isinstance(models, Mapping) or not all(isinstance(m, Model) for m in models.values()):
        raise TypeError("models must map names to models, such as {'wood': LTS(X, y)}")
    if not isinstance(executor, Executor | None):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as Dask's get_executor()"
        )
    check_limits(time_limit, gap)
    if isinstance(seeds, numbers.Number):
        check_count("seeds", seeds)
    seed_list = list(range(seeds) if isinstance(seeds, numbers.Integral) else seeds)  # type: ignore[arg-type]
    solvers = labelled(backends)
    for backend in solvers.values():
        registry.resolve(backend)
    keys = [(name, label, seed) for name in models for label in solvers for seed in seed_list]
    if not keys:
        raise ValueError("benchmark needs at least one model, one backend and one seed")
    options = {"time_limit": time_limit, "gap": gap, "n_jobs": n_jobs or (1 if executor else None)}
    calls = [(models[name], solvers[label], seed, options) for name, label, seed in keys]
    done: dict[int, Trial] = {}
    futures = (
        {executor.submit(_attempt, *call): i for i, call in enumerate(calls)} if executor else {}
    )
    here = ((i, _attempt(*call)) for i, call in enumerate(calls))
    results = ((futures[f], f.result()) for f in as_completed(futures)) if executor else here
    with _bar(len(keys), progress) as show, contextlib.suppress(KeyboardInterrupt):
        try:
            for i, (solution, refusal) in results:
                done[i] = Trial(*keys[i], solution, refusal)
                show(len(done))
                if solution is not None and solution.status == "interrupted":
                    break
        finally:
            for future in futures:
                future.cancel()
    return Benchmark(tuple(done[i] for i in sorted(done)), time_limit)

"""Selective iteration over nested samples: the compiled search of FAST-LTS and FAST-MCD."""

import math
from typing import Any

import numpy as np

from robustopt._watch import stopped
from robustopt.criteria.compiled import Compiled
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import Frame
from robustopt.criteria.steps import concentrate
from robustopt.kernels.jit import Floats, Ints
from robustopt.solvers.cstep.stages import CONVERGE, Descent, Stage, descend, try_starts
from robustopt.solvers.cstep.starts import draw_starts, random_subsets
from robustopt.solvers.run import Run

#: Steps from every start, before the best few go on.
TRIAL_STEPS = 2
#: The size (whole vectors) and number of the disjoint samples, and the growth of each later one.
_GROUP_SIZE = 160
_GROUPS = 5
_GROWTH = 8
#: Rows times descents: what is spent on converging the finalists, and again on restarts.
_FINAL_WORK = 40_000
#: The rounds of restarts for a rugged criterion.
_ROUNDS = 6


def default_starts(criterion: Compiled) -> int:
    """At least 500. More for large n or elemental sets, and where they cost next to nothing.

    Past 30 rows in a start, so few are clean that more starts buy ever less.
    """
    n, p, cheap = (
        criterion.n,
        min(criterion.p, criterion.start_size),
        100_000 / criterion.kernels.cost,
    )
    return max(500, min(50 * p, 45_000 // p), 2 * math.isqrt(n), min(3000, int(cheap // n)))


class NestedSearch:
    """The phases of a search. Each takes and returns parameters in one frame of the model."""

    trial_steps = TRIAL_STEPS

    def __init__(self, criterion: Compiled, run: Run, finalists: int) -> None:
        self.criterion, self.run, self.rng = criterion, run, run.rng()
        self.seeds = criterion.seed_subsets()
        self.frame = criterion.frame(self.seeds[0])
        self.whole = self.stage(self.frame)
        self.finalists = max(min(finalists, self.whole.held // 4), 1)
        self.groups, self.ladder = self._nest()
        self.guide = self._guided(self.ladder[0])
        self.stages = [*self.groups, *self.ladder, self.guide]
        self.steps = self.started = 0
        self.work = self.frame.z.size * len(self.frame.z)
        closed_form = criterion.kernels.cost == 1 and criterion.kernels.guide is None
        self.cost = max(len(self.frame.z), len(self.frame.z) ** 2 / 10) if closed_form else math.inf
        # The gain under which a descent ends. Large data would creep on for hundreds of steps.
        self.tolerance = 0.0 if criterion.n <= 20_000 else 1e-8

    def stage(self, frame: Frame) -> Stage:
        return Stage(self.criterion.kernels.loss(frame), self.criterion.h)

    def _guided(self, stage: Stage) -> Stage:
        guide = self.criterion.kernels.guide
        if guide is None:
            return stage
        return Stage(guide(self.frame._replace(z=stage.loss.z)), stage.h)

    def _nest(self) -> tuple[list[Stage], list[Stage]]:
        """Disjoint small samples, and then ever larger ones that end with all the rows."""
        n, least = self.criterion.n, self.criterion.start_size + 1
        size = max(_GROUP_SIZE, 5 * least * n // self.criterion.h)
        if n <= 2 * size:
            return [], [self.whole]
        sizes = [min(n, _GROUPS * size)]
        while 2 * _GROWTH * sizes[-1] <= n:
            sizes.append(_GROWTH * sizes[-1])
        order = self.rng.choice(n, sizes[-1], replace=False)
        parts = [order[first : first + size] for first in range(0, sizes[0] - size + 1, size)]
        groups = [self._guided(self.whole.sample(part, least)) for part in parts]
        ladder = [self.whole.sample(np.sort(order[:m]), least) for m in sizes if m < n]
        return groups, [*ladder, self.whole]

    def objective(self, value: float) -> float:
        return self.criterion.objective(value * self.frame.unit)

    def _place(self, stage: Stage) -> int:
        return next(i for i, other in enumerate(self.stages) if other is stage)

    def _descend(self, stage: Stage, thetas: Floats, steps: int, tolerance: float = 0.0) -> Descent:
        which = self._place(stage)
        found = descend(self.run, self.stages, {which: thetas}, steps, tolerance, self.cost)[which]
        self.steps += found.steps
        if stage is self.whole:
            self.run.report(self.objective(found.values[0]))
        return found

    def _draws(self, stage: Stage, count: int, kind: str) -> tuple[Ints, Ints]:
        """The rows of each start, and others for those that turn out singular."""
        draws = draw_starts(kind, stage.n, stage.h, self.criterion.start_size, count, self.rng)
        self.started += len(draws)
        return draws, self.rng.integers(stage.n, size=min(4 * stage.n, 4000))

    def random_starts(self, stage: Stage, count: int, kind: str = "elemental") -> Floats:
        return stage.starts(*self._draws(stage, count, kind))

    def seed_starts(self) -> Floats:
        seeds = (rows for i, rows in enumerate(self.seeds) if not (i and stopped(self.work)))
        return np.concatenate([self.whole.starts(rows[None]) for rows in seeds])

    def inner_starts(self, rows: Ints, count: int, size: int | None = None) -> Floats:
        """Starts from small samples of a good subset, which reach the local optima near it."""
        count = min(count, self.whole.held)
        size = max(min(size or 2 * self.criterion.start_size, len(rows) - 1), 1)
        return self.whole.starts(rows[random_subsets(len(rows), size, count, self.rng)], rows)

    def first_round(
        self, count: int | None = None, kind: str = "elemental", deterministic: bool = True
    ) -> Descent:
        """A few steps from many starts: within the groups if there are any, and then merged."""
        count, merged = count or default_starts(self.criterion), self.ladder[0]
        parts = [self.seed_starts()] if deterministic else []
        if parts and stopped(self.work):
            return self._descend(merged, parts[0][:1], 0)
        if self.groups or self.guide is merged or count > merged.held:
            first = self.groups or [self.guide]  # workers are sent all of `self.stages` once
            share = -(-count // len(first))
            draws = {self._place(stage): self._draws(stage, share, kind) for stage in first}
            kept = -(-self.finalists // 2) if self.groups else 2 * self.finalists
            tried = try_starts(self.run, self.stages, draws, self.trial_steps, kept, self.cost)
            if parts and stopped(self.work):  # one value is all that there is time for
                return self._descend(merged, parts[0][:1], 0)
            for found in tried.values():
                self.steps += found.steps
                parts.append(found.best(kept))
        else:
            parts.append(self.random_starts(merged, count, kind))
        thetas = np.concatenate(parts)
        if self.guide is not merged and not stopped(self.work):
            leaders = self._descend(self.guide, thetas, self.trial_steps).best(self.finalists)
            thetas = np.concatenate([self._descend(self.guide, leaders, CONVERGE).thetas, thetas])
        return self._descend(merged, thetas, self.trial_steps)

    def converge(self, found: Descent) -> Descent:
        """Take ever fewer of the best to convergence, on ever larger samples."""
        if len(self.ladder) == 1 and stopped(self.work):
            return found
        for stage in self.ladder[:-1]:
            count = max(2, min(self.finalists, _FINAL_WORK // 3 // stage.n))
            if not self.run.stopped():
                found = self._descend(stage, found.best(count), CONVERGE, 0.1 / stage.n)
        count = max(1, min(self.finalists, _FINAL_WORK // self.criterion.n))
        return self._descend(self.whole, found.best(count), CONVERGE, self.tolerance)

    def restart(self, found: Descent, count: int | None = None) -> Descent:
        """Start again from inside the best subsets, in rounds that land ever closer to them."""
        n, least = self.criterion.n, 2 * self.criterion.start_size
        # Local optima lie about h^(-1/3) apart, as do the fits of samples of h^(2/3) rows.
        usual = self.criterion.h ** (2 / 3)
        sizes, default = [0.7 * usual, 2 * usual], min(32, _FINAL_WORK // n)
        if work := self.criterion.kernels.rugged:
            sizes = np.geomspace(least, usual, _ROUNDS).tolist()
            default = _ROUNDS * min(200, work // n)
        count = default if count is None else count
        for turn, size in enumerate(sizes[:count]):
            if self.run.stopped():
                break
            share = -(-count // len(sizes))
            leaders = found.best(2 if share >= 8 and turn % 2 == 0 else 1)
            size = max(least, min(round(size), 2 * self.criterion.h // 3))
            subsets = [self.whole.nearest(theta) for theta in leaders]
            thetas = [self.inner_starts(rows, share // len(leaders), size) for rows in subsets]
            again = self._descend(self.whole, np.concatenate(thetas), CONVERGE, self.tolerance)
            found = Descent.merge([found, again])
        return found

    def adjust(self, found: Descent) -> Descent:
        """Give the best their exact best intercept and descend again, for as long as that gains."""
        count = (
            min(self.finalists, 10)
            if self.criterion.n <= 100 or self.criterion.kernels.rugged
            else 1
        )
        count = max(1, min(count, _FINAL_WORK // self.criterion.n))
        while not self.run.stopped():
            adjusted = [self.criterion.adjusted(self.frame, theta) for theta in found.best(count)]
            if adjusted[0] is None:
                break
            before = found.values[0]
            again = self._descend(self.whole, np.array(adjusted), CONVERGE, self.tolerance)
            found = Descent.merge([found, again])
            if not found.values[0] < before * (1 - 1e-6):
                break
        return found


def confirmed(criterion: Compiled, rows: Any, objective: float, run: Run) -> Fit:
    """Refit a kernel's answer. If normal equations lost digits, go on with accurate refits."""
    fit = criterion.fit(rows)
    agree = math.isclose(
        criterion.magnitude(fit.objective), criterion.magnitude(objective), rel_tol=1e-5
    )
    return fit if agree else concentrate(criterion, fit, run.stopped)

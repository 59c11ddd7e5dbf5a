"""Proven ranges around every estimate that is at least as good as a given objective.

The parameter tree runs with that objective as a fixed cutoff, and the boxes that it cannot close
hold all such estimates.
"""

import contextlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.criteria.any_loss.trimmed_loss import TrimmedLoss
from robustopt.criteria.compiled import Compiled
from robustopt.criteria.frames import Frame
from robustopt.criteria.residuals import Linear
from robustopt.kernels.boxes.fits import THIN_WIDTH
from robustopt.kernels.boxes.protocol import MAX_DIMENSION, new_scratch
from robustopt.kernels.boxes.search import DEPTH, NODE_COST, explore_boxes, new_stack
from robustopt.kernels.fits.curve import evaluate
from robustopt.kernels.fits.terms import BASE, FORCED, RESPONSE, WEIGHT
from robustopt.kernels.jit import Floats, Ints, Mask
from robustopt.kernels.search.frontier import Budget, new_leftover

#: Boxes are split until each coordinate is known to these shares of a typical residual, in turn.
_WIDTHS = (16.0, 4.0, 1.0, 1 / 4, 1 / 16, 1 / 64)
#: With more boxes than this, no width under 1 is begun.
_ENOUGH_BOXES = 30_000
#: The most boxes that are kept, and the most rows times corners that are visited.
_BOXES = 1_000_000
_WORK = 4e10
#: Once they are confined, the most boxes times residuals, each of whose ranges must be computed.
_RANGES = 100_000_000
#: Boxes in one call of the kernel, and the nodes that it visits under each.
_BATCH = 500
_DIVE = 32
#: The half-widths at which a box that still holds vertical fits is looked into.
_THIN = (THIN_WIDTH, 2.0**-12, 2.0**-22)


class Enclosure(NamedTuple):
    """Ranges of theta and of each residual [j, i] in a frame, and what they imply for the rows."""

    low: Floats
    high: Floats
    residual_low: Floats
    residual_high: Floats
    #: The least that a row's absolute residuals sum to.
    least: Floats
    #: The rows that are among the h nearest everywhere, and those that are so nowhere.
    kept: Mask
    trimmed: Mask


def _ratio(low: Floats, high: Floats, boxes: Floats) -> tuple[Floats, Floats]:
    """The range of [low, high] / a[-1] in each box of fits."""
    least, most = boxes[:, boxes.shape[1] // 2 - 1, None], boxes[:, -1, None]
    return np.minimum(low / least, low / most), np.maximum(high / least, high / most)


def _products(boxes: Floats, z: Floats) -> tuple[Floats, Floats]:
    """The range of a @ z, for each box and row."""
    low, high = np.hsplit(boxes, 2)
    centre, spread = (low + high) / 2 @ z, ((high - low) / 2 + 1e-13) @ np.abs(z)
    return centre - spread, centre + spread


def _sizes(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _chunks(boxes: Floats, n: int, stopped: Callable[[], bool]) -> Iterator[Floats]:
    for k, part in enumerate(np.array_split(boxes, min(1 + len(boxes) * n // 200_000, len(boxes)))):
        if k and stopped():
            raise _Unbounded
        yield part


def _is_singular(design: Floats) -> bool:
    """Whether the variables design[variable, case] are dependent in exact arithmetic."""
    pivots: list[tuple[int, list[Fraction]]] = []
    for case in np.unique(design.T, axis=0).tolist():
        row = list(map(Fraction, case))
        for j, pivot in pivots:
            if factor := row[j] / pivot[j]:
                row = [a - factor * b for a, b in zip(row, pivot, strict=True)]
        pivots += [(j, row) for j, a in enumerate(row) if a][:1]
        if len(pivots) == len(design):
            return False
    return True


class _Unbounded(Exception):
    """The boxes cannot be confined, or not in the work or time allowed."""


class _Sieve:
    """Splits boxes of a model's frame, and discards those that hold nothing under the level."""

    def __init__(
        self, model: Compiled, frame: Frame, level: float, stopped: Callable[[], bool]
    ) -> None:
        self.model, self.level, self.stopped = model, level, stopped
        assert model.kernels.boxes is not None
        self.bounds = model.kernels.boxes(frame)
        self.z = self.bounds.z
        self.cutoff = level / frame.unit * (1 + 1e-8) + 1e-12
        self.work = 0.0

    def roots(self) -> Floats:
        return np.ascontiguousarray(self.bounds.roots(self.model.h))

    def coarse(self, boxes: Floats, width: float) -> Mask:
        low, high = np.hsplit(boxes, 2)
        size = np.abs(low).max(axis=1)
        return (high - low).max(axis=1) > width * np.maximum(1.0, size / 4)

    def split(self, boxes: Floats, thin: float) -> tuple[Floats, Mask]:
        """What is left of the boxes after a short dive into each, and which cannot be split."""
        (q, n), d = self.z.shape, boxes.shape[1] // 2
        scratch, halt = new_scratch(self.z, d, self.cutoff, 0.0, thin), np.zeros(1, np.int8)
        out = new_leftover((_DIVE + 4) * 4 * len(boxes) + 4 * DEPTH, boxes)
        budget = Budget(_DIVE * NODE_COST + n * _DIVE // 4, 2**62)
        begun, left, visited = explore_boxes(
            self.bounds, self.model.h, boxes, np.zeros(len(boxes)), budget, 0.0, halt,
            new_stack(q, d), scratch, out,
        )  # fmt: skip
        self.work += visited * (n + NODE_COST) * 2 ** (d - 2)
        stuck = np.append(out.special[:left] != 0, np.zeros(len(boxes) - begun, bool))
        return np.concatenate([out.nodes[:left], boxes[begun:]]), stuck

    def refine(
        self, boxes: Floats, width: float, thin: float, room: int = _BOXES
    ) -> tuple[Floats, bool]:
        """Split to a width, depth first. Also returns whether there was time and room for it."""
        coarse = self.coarse(boxes, width)
        waiting, done, count = boxes[coarse], [boxes[~coarse]], len(boxes)
        while len(waiting) and self.work < _WORK and count < room and not self.stopped():
            found, stuck = self.split(np.ascontiguousarray(waiting[-_BATCH:]), thin)
            again = self.coarse(found, width) & ~stuck
            waiting = np.concatenate([waiting[:-_BATCH], found[again]])
            done.append(self.settle(found[~again]))
            count += len(done[-1])
        return np.concatenate([*done, waiting]), not len(waiting)

    def settle(self, boxes: Floats) -> Floats:
        return boxes

    def confine(self, boxes: Floats) -> Floats:
        return boxes

    def survivors(self, boxes: Floats, residuals: int = 1) -> Floats:
        """`residuals` counts those of one row."""
        boxes, room = self.confine(boxes), min(_RANGES // (residuals * self.model.n), _BOXES)
        for width in _WIDTHS:
            boxes, whole = self.refine(boxes, width, 0.0, room)
            enough = min(3 * self.model.n**3, _BOXES if width > 1 else _ENOUGH_BOXES)
            if not whole or len(boxes) > enough:  # few rows need no fine ranges
                break
        return boxes


class _DirectionSieve(_Sieve):
    """Boxes of regression fits, which start out unbounded."""

    #: Whether the vertical boxes are as thin as they will get.
    last = False

    def vertical(self, boxes: Floats) -> Mask:
        return boxes[:, boxes.shape[1] // 2 - 1] == 0

    def coarse(self, boxes: Floats, width: float) -> Mask:
        low, high = np.hsplit(boxes, 2)
        size = np.maximum(np.abs(low), np.abs(high)).max(axis=1)
        spread = (high - low).max(axis=1) + size * (high - low)[:, -1]
        steep = high[:, -1] > 4 * low[:, -1]  # its ranges would be those of its steepest corner
        return steep | (spread > width * np.maximum(low[:, -1], size / 4))

    def confine(self, boxes: Floats) -> Floats:
        """Split until no box holds a vertical fit."""
        for thin in _THIN:
            self.last = thin == _THIN[-1]
            boxes, whole = self.refine(boxes, _WIDTHS[0], thin)
            if not self.vertical(boxes).any():
                return boxes
            if not whole:
                break
        raise _Unbounded


class _FitSieve(_DirectionSieve):
    """The same for a criterion of residuals alone, whose design may be singular on h rows.

    Unless `every` fit must be held, subsets with a singular design are left out. Some optimum has
    none: turn the fit about the kept rows until it passes through a trimmed one, and swap that in.
    """

    def __init__(
        self,
        model: Linear,
        frame: Frame,
        level: float,
        stopped: Callable[[], bool],
        every: bool,
        scope: Ints,
    ) -> None:
        super().__init__(model, frame, level, stopped)
        self.model: Linear = model
        self.every, self.scope = every, scope
        #: Sets of rows that hold no subset which matters.
        self.idle: list[Mask] = []

    def settle(self, boxes: Floats) -> Floats:
        """Drop the vertical boxes whose possible rows hold no subset that matters."""
        vertical = np.flatnonzero(self.vertical(boxes))
        lower, upper = _sizes(*_products(boxes[vertical], self.z))
        # No kept row's loss exceeds the level, and without constraints the h nearest are kept.
        reach = boxes[vertical, -1:] * self.cutoff ** (1 / self.model.power)
        if not self.every:
            reach = np.minimum(reach, np.sort(upper, axis=1)[:, self.model.h - 1, None])
        possible = lower <= reach
        idle = possible.sum(axis=1) < self.model.h
        for known in self.idle:
            idle |= ~possible[:, ~known].any(axis=1)
        failed = set()
        for k in np.argsort(-possible.sum(axis=1)):
            if not idle[k] and possible[k].tobytes() not in failed:
                if self._is_idle(possible[k]):
                    self.idle.append(possible[k])
                    idle |= ~possible[:, ~possible[k]].any(axis=1)
                failed.add(possible[k].tobytes())
        return np.delete(boxes, vertical[idle], axis=0)

    def _is_idle(self, possible: Mask) -> bool:
        model, rows = self.model, self.scope[possible]
        design = np.vstack([model.data[:-1, rows], *[np.ones(len(rows))] * model.intercept])
        singular = _is_singular(design)
        if singular and not self.every:
            return True
        if not (singular or self.last) or possible.all():
            return False
        # In coordinates of their own, these rows may show that they have no fit under the level.
        anchor = smallest(model.distances(model.fit(rows))[rows], model.h)
        frame = model.frame(anchor, rows)
        if len(frame.z) > 1:
            inner = _FitSieve(model, frame, self.level, self.stopped, True, rows)
            inner.work = self.work
            left, self.work = inner.survivors(inner.roots()), inner.work
            if not len(left):
                return True
        raise _Unbounded


def _summary(
    ends: tuple[Floats, Floats],
    spans: Iterator[tuple[Floats, Floats]],
    h: int,
    sizes: Callable[[Floats, Floats], tuple[Floats, Floats]] = _sizes,
) -> Enclosure:
    """Gather theta's ends [box, k] and the residuals' ends [box, j, i] over the boxes."""
    parts = []
    for low, high in spans:
        lower, upper = (size.sum(axis=1) for size in sizes(low, high))
        inside = np.sort(np.pad(lower, ((0, 0), (0, 1)), constant_values=np.inf), axis=1)[:, h]
        outside = np.sort(upper, axis=1)[:, h - 1]
        kept = (upper + 1e-9 * np.abs(upper) < inside[:, None]).all(axis=0)
        trimmed = (lower > (outside + 1e-9 * np.abs(outside))[:, None]).all(axis=0)
        parts.append((low.min(axis=0), -high.max(axis=0), lower.min(axis=0), kept, trimmed))
    low, high, least, kept, trimmed = (np.min(part, axis=0) for part in zip(*parts, strict=True))
    return Enclosure(ends[0].min(axis=0), ends[1].max(axis=0), low, -high, least, kept, trimmed)


def _spans(
    boxes: Floats, z: Floats, stopped: Callable[[], bool]
) -> Iterator[tuple[Floats, Floats]]:
    """The ends [box, 1, i] of each row's residual in boxes of fits, some boxes at a time."""
    for part in _chunks(boxes, z.shape[1], stopped):
        low, high = _ratio(*_products(part, z), part)
        yield low[:, None], high[:, None]


def _found(boxes: Floats, level: float) -> Floats:
    if len(boxes) == 0:
        raise ValueError(f"no estimate has an objective of at most {level!r}")
    return boxes


def enclose_fits(
    model: Linear,
    frame: Frame,
    level: float,
    *,
    every: bool = True,
    stopped: Callable[[], bool] = bool,
) -> Enclosure | None:
    """Bound the regression fits under `level`: `every` one, or else one that is optimal.

    Returns None if they are unbounded, or too many dimensions or a stop keep that from showing.
    """
    z, q = frame.z, len(frame.z)
    if q - 1 > MAX_DIMENSION:
        return None
    sieve = _FitSieve(model, frame, level, stopped, every, np.arange(model.n))
    try:
        boxes = _found(sieve.survivors(sieve.roots()), level)
        spans = _spans(boxes, z, stopped)
        return _summary(_ratio(-boxes[:, q:-1], -boxes[:, : q - 1], boxes), spans, model.h)
    except _Unbounded:
        return None


def enclose_predictors(
    model: TrimmedLoss, frame: Frame, level: float, stopped: Callable[[], bool]
) -> Enclosure | None:
    """Bound the fits of any convex loss under `level`, in the coordinates of its boxes.

    In place of residuals it has eta less its base, and `least` is a row's least loss.
    """
    if model.p > MAX_DIMENSION:
        return None
    sieve = _DirectionSieve(model, frame, level, stopped)
    try:
        boxes = _found(sieve.survivors(sieve.roots()), level)
    except _Unbounded:
        return None
    z, p = sieve.z, boxes.shape[1] // 2 - 1

    def losses(low: Floats, high: Floats) -> tuple[Floats, Floats]:
        values, slopes = evaluate(
            model.problem.shape.curve, z[RESPONSE], z[BASE] + np.stack([low, high])
        )
        values = z[WEIGHT] * np.nan_to_num(values, nan=1e280, posinf=1e280)
        lower = np.where(slopes[0] > 0, values[0], np.where(slopes[1] < 0, values[1], 0.0))
        return np.where(z[FORCED], -1.0, lower), np.where(z[FORCED], -1.0, values.max(axis=0))

    spans = _spans(boxes, np.vstack([z[:p], np.zeros(model.n)]), stopped)
    try:
        return _summary(_ratio(boxes[:, :p], boxes[:, p + 1 : -1], boxes), spans, model.h, losses)
    except _Unbounded:
        return None


def enclose_points(
    model: Linear, frame: Frame, level: float, box: Floats, stopped: Callable[[], bool]
) -> Enclosure:
    """Bound the locations in a box whose objective is at most `level`."""
    z = frame.z

    def around(boxes: Floats, stopped: Callable[[], bool]) -> Enclosure:
        halves = (np.hsplit(part[:, :, None], 2) for part in _chunks(boxes, z.size, stopped))
        low, high = np.hsplit(boxes, 2)
        return _summary((low, high), ((z - most, z - least) for least, most in halves), model.h)

    if len(z) <= MAX_DIMENSION:
        boxes = _Sieve(model, frame, level, stopped).survivors(box[None], len(z))
        with contextlib.suppress(_Unbounded):
            return around(_found(boxes, level), stopped)
    return around(box[None], bool)

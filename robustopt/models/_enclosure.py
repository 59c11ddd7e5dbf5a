"""A proven box around every regression fit that is at least as good as a given objective."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.boxes.protocol import MAX_DIMENSION, new_scratch
from robustopt.kernels.boxes.search import DEPTH, explore_boxes, new_stack
from robustopt.kernels.frontier import Budget, new_leftover
from robustopt.kernels.jit import Floats, Mask
from robustopt.models._compiled import CompiledModel, Frame

#: Boxes are split until each coefficient is known to this many residual scales, if work allows.
_WIDTH = 0.25
#: The most boxes that are kept, and the most rows times corners that are visited.
_BOXES = 400_000
_WORK = 2e9
#: A box that still holds vertical fits at this half-width is taken to hold a singular design.
_THIN = 2.0**-22


class Enclosure(NamedTuple):
    """Ranges of the coefficients theta, and of each residual z[-1] - theta @ z[:-1], in a frame."""

    low: Floats
    high: Floats
    residual_low: Floats
    residual_high: Floats


def _quotient(low: Floats, high: Floats, boxes: Floats) -> tuple[Floats, Floats]:
    """The range of [low, high] / a[-1] in each box."""
    least, most = boxes[:, boxes.shape[1] // 2 - 1, None], boxes[:, -1, None]
    return np.minimum(low / least, low / most), np.maximum(high / least, high / most)


def _coarse(boxes: Floats, width: float) -> Mask:
    low, high = np.hsplit(boxes, 2)
    size = np.maximum(np.abs(low), np.abs(high)).max(axis=1)
    spread = (high - low).max(axis=1) + size * (high - low)[:, -1]
    return (low[:, -1] == 0) | (spread > width * np.maximum(low[:, -1], size / 4))


def enclose(model: CompiledModel, frame: Frame, level: float) -> Enclosure | None:
    """Bound every fit whose objective is at most `level`, by a coarse run of the parameter tree.

    Returns None if the fits cannot be bounded: h rows have a singular design, or the dimension is
    too high for the search to exclude vertical fits.
    """
    q, n = frame.z.shape
    if q - 1 > MAX_DIMENSION:
        return None
    bounds = model._kernels.box_bounds(frame.z)
    scratch = new_scratch(frame.z, q, level / frame.unit * (1 + 1e-8) + 1e-12, 0.0, _THIN)
    stack, halt, boxes = new_stack(q, q), np.zeros(1, np.int8), bounds.roots(model.h)
    work = 0.0
    while True:
        spent = work > _WORK / 20 or len(boxes) > _BOXES / 20
        chosen = boxes[:, q - 1] == 0 if spent else _coarse(boxes, _WIDTH)
        count = int(chosen.sum())
        if count == 0:
            break
        work += count * (n + 40) * 2 ** (q - 2)
        if work > _WORK or len(boxes) > _BOXES:
            return None
        out = new_leftover(2 * count + 2 * DEPTH, boxes)
        arguments = boxes[chosen], np.zeros(count), Budget(1, 2**62), 0.0, halt, stack, scratch, out
        _, left, _ = explore_boxes(bounds, model.h, *arguments)
        if out.special[:left].any():
            return None
        boxes = np.concatenate([boxes[~chosen], out.nodes[:left]])
    if len(boxes) == 0:
        raise ValueError(f"no fit has an objective of at most {level!r}")
    low, high = _quotient(-boxes[:, q:-1], -boxes[:, : q - 1], boxes)
    least, most = np.full(n, np.inf), np.full(n, -np.inf)
    for part in np.array_split(boxes, 1 + len(boxes) * n // 1_000_000):
        centre = (part[:, :q] + part[:, q:]) / 2 @ frame.z
        spread = ((part[:, q:] - part[:, :q]) / 2 + 1e-13) @ np.abs(frame.z)
        lower, upper = _quotient(centre - spread, centre + spread, part)
        least = np.minimum(least, lower.min(axis=0, initial=np.inf))
        most = np.maximum(most, upper.max(axis=0, initial=-np.inf))
    return Enclosure(low.min(axis=0), high.max(axis=0), least, most)

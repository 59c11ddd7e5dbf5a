"""Where the estimate and each residual lie, at every point that a big-M program must hold."""

from typing import TYPE_CHECKING

import numpy as np

from robustopt.criteria.frames import Frame
from robustopt.criteria.residuals import Linear
from robustopt.errors import UnsupportedError
from robustopt.formulations.coordinates import TYPICAL, Coordinates, around
from robustopt.formulations.enclosure import Enclosure, enclose_fits, enclose_points
from robustopt.kernels.jit import Floats

if TYPE_CHECKING:
    from robustopt.formulations.base import Setting

#: Every range is widened by this share of a typical residual, to cover rounding.
_PAD = 1e-6
#: With more cells than this, their own ranges serve in place of the tree's.
_TREE_CELLS = 5


class NoBigM(UnsupportedError):
    """No big-M can be proven, or none that a solver can be trusted with."""

    def __str__(self) -> str:
        return f"{self.args[0]}. The formulation Cuts() and the backend 'bnb' need no big-M"


def ranges(criterion: Linear, setting: "Setting") -> tuple[Coordinates, Enclosure]:
    """Coordinates about the incumbent, and the ranges in them."""
    if setting.ranges is not None:
        return setting.ranges
    level, incumbent = setting.level, setting.incumbent
    if not level > 0:
        raise UnsupportedError(
            f"{setting.model!r} has an exact fit, so there is no program to state: solve returns it"
        )
    coordinates = around(
        criterion,
        incumbent,
        criterion.typical(level, criterion.h),
        criterion.frame(incumbent.subset),
    )
    find = _of_location if coordinates.design is None else _of_regression
    box = find(criterion, coordinates, setting)
    nearest = not setting.every  # under constraints, the kept rows need not be the nearest
    scaled = Enclosure(
        TYPICAL * (box.low - _PAD),
        TYPICAL * (box.high + _PAD),
        TYPICAL * (box.residual_low - _PAD),
        TYPICAL * (box.residual_high + _PAD),
        TYPICAL * np.maximum(box.least - _PAD, 0.0),
        box.kept & nearest,
        box.trimmed & nearest,
    )
    setting.ranges = coordinates.rescaled(coordinates.scale / TYPICAL), scaled
    return setting.ranges


def _of_location(criterion: Linear, coordinates: Coordinates, setting: "Setting") -> Enclosure:
    z, n, h = np.ascontiguousarray(coordinates.target), criterion.n, criterion.h
    ordered = np.sort(z, axis=1)
    # At least h - k kept values are at or above order statistic k, so if the location is below
    # that, each of them costs the difference. Likewise from above.
    allowed = setting.level / coordinates.scale / np.arange(h, 0, -1)
    low = (ordered[:, :h] - allowed).max(axis=1)
    high = (ordered[:, ::-1][:, :h] + allowed).min(axis=1)
    if not setting.every:  # an unconstrained optimum is a median of h values
        low = np.maximum(low, ordered[:, (h - 1) // 2])
        high = np.minimum(high, ordered[:, n - 1 - (h - 1) // 2])
    box, frame = np.concatenate([low, high]), Frame(z, coordinates.scale)
    return enclose_points(criterion, frame, setting.level, box, setting.clock.stopped)


def _of_regression(criterion: Linear, coordinates: Coordinates, setting: "Setting") -> Enclosure:
    assert coordinates.design is not None
    z = np.vstack([coordinates.design, coordinates.target])
    frame, level = Frame(z, coordinates.scale**criterion.power), setting.level
    box = None if setting.every else _of_cells(criterion, z)
    if box is None or criterion.p <= _TREE_CELLS:
        stopped = setting.clock.stopped
        box = enclose_fits(criterion, frame, level, every=setting.every, stopped=stopped) or box
    if box is None:
        singular = f"h={criterion.h} rows with a singular design fit well at any value of one, or "
        raise NoBigM(
            f"no bounds on the coefficients of {setting.model!r} could be proven: either "
            f"{singular * setting.every}they are too many, or some fits are nearly vertical"
        )
    return box


def _of_cells(criterion: Linear, z: Floats) -> Enclosure | None:
    """Ranges for a design of p distinct rows, such as that of one factor.

    Each cell then has a fitted value of its own, which at some optimum lies among its responses.
    """
    _, first, cell = np.unique(criterion.X, axis=0, return_index=True, return_inverse=True)
    if len(first) != criterion.p:
        return None
    members = cell.ravel() == np.arange(criterion.p)[:, None]
    least, most = np.where(members, z[-1], np.inf).min(1), np.where(members, z[-1], -np.inf).max(1)
    inverse = np.linalg.inv(z[:-1, first].T)
    centre, half = inverse @ (least + most) / 2, np.abs(inverse) @ (most - least) / 2
    low, high = z[-1:] - most @ members, z[-1:] - least @ members
    undecided = np.zeros(criterion.n, bool)
    return Enclosure(centre - half, centre + half, low, high, 0 * z[-1], undecided, undecided)

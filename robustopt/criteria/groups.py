"""Axes for the boxes of a regression. Each group of rows, such as a factor marks, gets its own.

A *group* is a set of rows that a subset could leave out whole, and on which alone some linear
function of the design differs from 0: a dummy's ones, a factor's baseline, or the rows off a
column's commonest value. Its coefficient moves no other row. Along an oblique axis, boxes would
have to be tiny to follow that line.
"""

import numpy as np

from robustopt.algebra import linear
from robustopt.algebra.linear import Whitening
from robustopt.criteria.frames import Frame
from robustopt.kernels.boxes.fits import GROSS
from robustopt.kernels.jit import Floats

#: A group gets an axis only if this share of its direction lies outside those already taken.
_APART = 0.2
#: The most rows that are looked at for axes of their own.
_MOST_GROSS = 2000
#: `along_most_rows`: the fewest axes for which it pays, the rows and rounds that choose them, and
#: the most that it may stretch the anchor's frame.
_FEWEST_AXES, _SAMPLE, _ROUNDS, _STRETCH = 5, 1000, 8, 30.0


def _candidates(x: Floats, intercept: bool) -> Floats:
    """Linear functions of x[variable, case] that are often 0: their slopes, then their constant."""
    unit = np.eye(len(x), len(x) + 1)
    found = list(unit)
    if not intercept:
        return unit
    for j, middle in enumerate(linear.middle(x)):
        found.append(np.append(unit[j, :-1], -middle))
    # Neighbouring dummies that exclude each other form a factor.
    factor: list[int] = []
    for j in range(len(x) + 1):
        dummy = j < len(x) and bool(((x[j] == 0) | (x[j] == 1)).all())
        if not dummy or (x[j] * x[factor]).any():
            if factor:
                found.append(np.append(-unit[factor, :-1].sum(axis=0), 1.0))
            factor = []
        factor += [j] * dummy
    return np.reshape(found, (-1, len(x) + 1))


def aligned(frame: Frame, data: Floats, h: int, intercept: bool) -> Frame:
    """A regression's frame with the groups' axes first, and the others at right angles to them."""
    x, z, transform = data[:-1], frame.z[:-1], frame.transform
    functions = _candidates(x, intercept)
    values = functions[:, :-1] @ x + functions[:, -1:]
    sizes = np.count_nonzero(values, axis=1)
    chosen = np.array([k for k in np.argsort(sizes, kind="stable") if 0 < sizes[k] <= len(x.T) - h])
    if not len(chosen):
        return frame
    # Each group's function in the frame's coordinates, from rows brought to one size.
    shrink = 1 / np.abs(z).max(axis=0).clip(1.0)
    targets = values[chosen] * shrink
    directions = np.linalg.lstsq((z * shrink).T, targets.T, rcond=None)[0].T
    within = np.abs(directions @ (z * shrink) - targets).max(axis=1) <= 1e-9 * np.abs(targets).max(
        1
    )
    rest, axes = np.eye(len(z)), []
    for k, direction in zip(chosen[within], directions[within], strict=True):
        length, outside = np.linalg.norm(direction), rest @ direction
        if np.linalg.norm(outside) > _APART * length:
            rest = np.linalg.svd(outside[None])[2][1:] @ rest
            axes.append(functions[k] / linear.power_of_two(float(length)))  # so 0 stays exact
    if not axes:
        return frame
    own = np.array(axes)
    matrix = np.vstack([np.pad(own[:, :-1], ((0, 0), (0, 1))), rest @ transform.matrix[:-1]])
    offset = np.concatenate([own[:, -1], rest @ transform.offset[:-1], transform.offset[-1:]])
    turned = Whitening(np.vstack([matrix, transform.matrix[-1]]), offset, transform.kept)
    return Frame(turned(data), frame.unit, turned, len(axes))


def _turned(frame: Frame, data: Floats, mixing: Floats) -> Frame:
    """The frame with other axes for the predictors that belong to no group."""
    matrix, offset, kept = frame.transform
    turn = np.eye(len(matrix))
    turn[frame.groups : -1, frame.groups : -1] = mixing
    turned = Whitening(turn @ matrix, turn @ offset, kept)
    return Frame(turned(data), frame.unit, turned, frame.groups)


def along_gross_rows(frame: Frame, data: Floats) -> Frame:
    """The frame with an axis for each direction in which some rows lie very far out.

    Such a row is near the fit only in a thin slab of fits. Along an axis, boxes can follow it.
    """
    z = frame.z[frame.groups : -1]
    sizes = np.abs(z).max(axis=0, initial=0.0)
    far = np.flatnonzero(sizes > GROSS)
    rest, axes = np.eye(len(z)), []
    for i in far[np.argsort(-sizes[far])][:_MOST_GROSS]:
        direction = z[:, i] / sizes[i]
        direction /= np.linalg.norm(direction)
        if np.linalg.norm(outside := rest @ direction) > _APART:
            rest = np.linalg.svd(outside[None])[2][1:] @ rest
            axes.append(direction)
    if not axes:
        return frame
    return _turned(frame, data, np.linalg.inv(np.vstack([axes, rest]).T))


def along_most_rows(frame: Frame, data: Floats) -> Frame:
    """The frame with axes that suit all rows, since most boxes lie far from the anchor's fit.

    The rows are whitened with their lengths capped, as in Huber's scatter, and then turned so that
    each lies near few axes (quartimax). A box then moves a typical row least for its volume.
    """
    z = frame.z[frame.groups : -1, :: 1 + frame.z.shape[1] // _SAMPLE]
    z, matrix = z[:, z.any(axis=0)], np.eye(len(z))
    if len(z) < _FEWEST_AXES or z.shape[1] <= len(z):
        return frame
    for _ in range(_ROUNDS):
        lengths = np.linalg.norm(u := matrix @ z, axis=0)
        u /= np.maximum(lengths, np.quantile(lengths, 0.75))
        values, vectors = np.linalg.eigh(u @ u.T)
        whiter = (vectors / np.sqrt(values.clip(1e-12))).T @ matrix
        if np.linalg.cond(whiter) > _STRETCH:
            break
        matrix = whiter
    lengths = np.linalg.norm(u := matrix @ z, axis=0)
    u, turn = u / lengths, np.eye(len(z))
    for _ in range(5 * _ROUNDS):
        along = turn @ u
        left, _, right = np.linalg.svd(along * along * along @ u.T)
        turn = left @ right
    scale = np.sqrt(len(z)) / np.median(lengths)
    least, most = np.linalg.svd(matrix, compute_uv=False)[[-1, 0]]
    return _turned(
        frame, data, turn @ matrix * np.clip(scale, 1 / _STRETCH / least, _STRETCH / most)
    )

"""Whether a CVXPY constraint holds, entry by entry, each in its own units.

CVXPY's `violation` merges the entries of some cones, and calls a solver for others.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustopt.kernels.jit import Floats

_Sides = list[Floats]


def _at_most(_: Any, sides: _Sides, play: _Sides) -> Any:
    return sides[0] - play[0] <= sides[1] + play[1]


def _equal(_: Any, sides: _Sides, play: _Sides) -> Any:
    return np.abs(sides[0] - sides[1]) <= play[0] + play[1]


def _shrunk(values: Floats, play: Floats) -> Floats:
    return (np.abs(values) - play).clip(0)


def _second_order(rule: Any, sides: _Sides, play: _Sides) -> Any:
    entries = np.atleast_1d(_shrunk(sides[1], play[1]))
    lengths = np.linalg.norm(entries, axis=rule.axis if entries.ndim > 1 else 0)
    return lengths <= (sides[0] + play[0]).ravel()


def _exponential(_: Any, sides: _Sides, play: _Sides) -> Any:
    """y exp(x / y) <= z. The left side is convex in y, and least at y = max(x, 0)."""
    x, z, highest = sides[0] - play[0], sides[2] + play[2], sides[1] + play[1]
    y = np.clip(x.clip(0), sides[1] - play[1], highest)
    return (highest >= 0) & np.where(y > 0, y * np.exp(x / y) <= z, (x <= 0) & (z >= 0))


def _power(rule: Any, sides: _Sides, play: _Sides) -> Any:
    x, y = (np.ravel(sides[k] + play[k]) for k in (0, 1))
    alpha = np.ravel(rule.alpha.value)
    mean = x**alpha * y ** (1 - alpha)
    return (x >= 0) & (y >= 0) & (mean >= np.ravel(_shrunk(sides[2], play[2])))


def _powers(rule: Any, sides: _Sides, play: _Sides) -> Any:
    bases = sides[0] + play[0]
    mean = np.prod(bases**rule.alpha.value, axis=rule.axis if bases.ndim > 1 else 0)
    return (bases >= 0).all() & (mean >= _shrunk(sides[1], play[1]))


def _semidefinite(_: Any, sides: _Sides, play: _Sides) -> Any:
    """Judged with a unit diagonal, where no row's units hide another's."""
    matrix, slack = ((part + part.swapaxes(-1, -2)) / 2 for part in (sides[0], play[0]))
    diagonal = np.abs(np.diagonal(matrix, 0, -1, -2)) + np.diagonal(slack, 0, -1, -2)
    roots = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    units = roots[..., None] * roots[..., None, :]
    return np.linalg.eigvalsh(matrix / units)[..., 0] >= -(slack / units).sum(axis=-1).max(axis=-1)


#: The test for each class of constraint, by its name.
SUPPORTED: dict[str, Callable[[Any, _Sides, _Sides], Any]] = {
    "Inequality": _at_most,
    "Equality": _equal,
    "NonNeg": lambda _, sides, play: sides[0] >= -play[0],
    "NonPos": lambda _, sides, play: sides[0] <= play[0],
    "Zero": lambda _, sides, play: np.abs(sides[0]) <= play[0],
    "SOC": _second_order,
    "ExpCone": _exponential,
    "PowCone3D": _power,
    "PowConeND": _powers,
    "PSD": _semidefinite,
}


def holds(rule: Any, sides: _Sides, play: _Sides) -> bool:
    """Whether the rule can hold if its arguments, of these values, may each move by `play`."""
    with np.errstate(all="ignore"):
        return bool(np.all(SUPPORTED[type(rule).__name__](rule, sides, play)))

"""A problem in floats, and the memory of one search."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustopt.kernels.jit import Floats, Ints, Mask
from robustopt.kernels.runtime.records import by_address

#: Kinds of criterion. CONVEX is any regression that sums losses and is not plain least squares.
#: OTHER_KIND has a walk of its own.
SQUARES, CONVEX, LMS, LTAD, LTED, MCD, MVE, OTHER_KIND = range(8)
#: Ranks are taken modulo this prime.
PRIME = 2_038_074_743
#: Every comparison with the target leaves this share of it for rounding.
MARGIN = 1e-9


@by_address
class FloatProblem(NamedTuple):
    """Each float is an exact value of the certificate, rounded once, in units of powers of two."""

    kind: int
    h: int
    #: z[residual, axis, row]. A residual is a @ z over the scale a[-1].
    z: Floats
    #: The rows for the rules that need no box: (design, y), or x, or (1, x).
    table: Floats
    #: A factor of at most 1 that brings each gross row down to size, without and with its y.
    tame: Floats
    weights: Floats
    cases: Ints  # equal for rows that are copies
    residues: Ints  # a regression's design, modulo PRIME
    full_rank: int  # that of the unlimited columns, or 0 where `thin` does not apply
    low: float  # the range of the loss's slopes
    high: float
    curved: bool
    limited: Mask  # the coefficients with a penalty or a bound
    limits: Floats  # as in `fits/terms.py`
    lines: Floats  # lines[j] @ a / a[-1] is coefficient j
    #: The powers of two that take a slope, a point, a weighted slope and each pull to the file.
    slope_power: int
    point_power: int
    dual_power: int
    pull_powers: Ints


@by_address
class Ends(NamedTuple):
    """A box, and the rows of its node: first the kept ones, and then the free."""

    centre: Floats
    half: Floats
    points: Floats
    weights: Floats
    middle: Floats  # by residual and row, as are the next two
    spread: Floats
    noise: Floats
    lower: Floats
    upper: Floats
    losses: Floats
    spare: Floats


@by_address
class Mixture(NamedTuple):
    """A distribution over a box's corners, each with its subset, by its means."""

    residuals: Floats  # times whether the row is kept
    masses: Floats  # whether it is kept, times any divisor
    point: Floats  # and last, the target


@by_address
class Tangents(NamedTuple):
    now: Mixture
    ahead: Mixture
    prior: Floats  # residuals for a row that no corner keeps
    slopes: Floats
    written: Floats  # the free rows' slopes as whole numbers of steps
    terms: Floats  # a free row's change over half of each wide axis, and then its value
    fixed: Floats  # the kept rows' sum along each axis, and then its constant
    wide: Ints
    corner: Floats
    excess: Floats  # by corner
    pulls: Floats
    point: Floats
    steps: Floats  # the gain from a residual to its slope, and the steps of slopes and the point


@by_address
class Program(NamedTuple):
    """Maximise sum(y s - bend s s / 2) over low <= s <= high, with columns @ s = totals."""

    columns: Floats
    totals: Floats
    y: Floats
    bend: Floats
    low: Floats
    high: Floats
    s: Floats
    lines: Floats
    square: Floats
    small: Floats


@by_address
class Rows(NamedTuple):
    """Memory for the rules that need no box."""

    listed: Ints
    values: Floats  # for each listed row
    block: Floats
    factor: Floats
    strip: Floats
    lengths: Floats  # of the columns, or 0 for those that are dependent
    scores: Floats
    spare: Floats
    echelon: Ints
    used: Mask  # columns


@by_address
class Text(NamedTuple):
    letters: NDArray[np.uint8]
    length: Ints


def new_ends(floats: FloatProblem) -> Ends:
    forms, d, n = floats.z.shape
    sizes: list[Any] = [d, d, (forms, d, n), n, *[(forms, n)] * 3, n, n, n, n]
    return Ends._make(map(np.zeros, sizes))


def new_tangents(floats: FloatProblem) -> Tangents:
    forms, d, n = floats.z.shape
    now, ahead = (Mixture(np.zeros((forms, n)), np.zeros(n), np.zeros(d + 1)) for _ in range(2))
    return Tangents(
        now,
        ahead,
        prior=np.zeros((forms, n)),
        slopes=np.zeros((forms, n)),
        written=np.zeros((forms, n)),
        terms=np.zeros((d + 1, n)),
        fixed=np.zeros(d + 1),
        wide=np.zeros(d, np.int64),
        corner=np.zeros(d),
        excess=np.zeros(2**d),
        pulls=np.zeros(len(floats.limited)),
        point=np.zeros(d),
        steps=np.zeros(3),
    )


def new_program(floats: FloatProblem) -> Program:
    q = len(floats.table)
    size = 2 * floats.h + 4 * q
    sizes: list[Any] = [(q, size), q, *[size] * 5, (7, size), (q, q), (2, q)]
    return Program._make(map(np.zeros, sizes))


def new_rows(floats: FloatProblem) -> Rows:
    q, n = floats.table.shape
    return Rows(
        listed=np.zeros(n, np.int64),
        values=np.zeros(n),
        block=np.zeros((q + 1, n)),
        factor=np.zeros((q, q)),
        strip=np.zeros(q),
        lengths=np.zeros(q),
        scores=np.zeros(n),
        spare=np.zeros(n),
        echelon=np.zeros((q + 1, q), np.int64),
        used=np.zeros(q, bool),
    )

"""Squared, absolute and minimax residuals. theta holds the coefficients of the design."""

from typing import NamedTuple

from robustopt.kernels.fits.chebyshev import chebyshev_fit
from robustopt.kernels.fits.l1 import l1_fit, residual_design
from robustopt.kernels.jit import Floats, Ints, compiled_methods, inner
from robustopt.kernels.numeric.linalg import (
    BLOCK,
    add_multiple,
    cholesky,
    combine,
    dot,
)
from robustopt.kernels.numeric.running import running_gram
from robustopt.kernels.numeric.select import sum_through
from robustopt.kernels.numeric.work import FACTOR, FIT, Work


@inner
def solve_normal(gram: Floats, p: int, theta: Floats) -> int:
    """Factor the Gram matrix of p columns and a response, and solve. Returns the missing rank."""
    _, missing = cholesky(gram, p)
    for a in range(p):
        theta[a] = (gram[p, a] - dot(gram[a], theta, a)) / gram[a, a]
        if missing and gram[a, a] ** 2 <= 1e-12 * dot(gram[a], gram[a], a) + 1e-60:
            theta[a] = 0.0
    for a in range(p - 1, -1, -1):
        theta[a] /= gram[a, a]
        add_multiple(theta, -theta[a], gram[a], a)
    return missing


@inner
def least_squares(z: Floats, rows: Ints, m: int, theta: Floats, work: Work) -> int:
    """Solve the normal equations, factored in square[FACTOR]. Returns the missing rank."""
    running_gram(z, rows, m, work)
    return solve_normal(work.square[FACTOR], z.shape[0] - 1, theta)


@inner
def residual_sizes(z: Floats, theta: Floats, squared: bool, out: Floats) -> None:
    p, n = z.shape[0] - 1, z.shape[1]
    for start in range(0, n, 4 * BLOCK):
        size, line, y = min(4 * BLOCK, n - start), out[start:], z[p, start:]
        combine(z, start, size, theta, p, line)
        for i in range(size):
            residual = y[i] - line[i]
            line[i] = residual * residual if squared else abs(residual)


@inner
def residual_squares(z: Floats, rows: Ints, m: int, work: Work) -> float:
    """The residual sum of squares of rows[:m], or 0 if it was halted."""
    if residual_design(z, rows, m, work) < 0:
        return 0.0
    residual = work.block[z.shape[0] - 1]
    return dot(residual, residual, m)


@compiled_methods
class Squares(NamedTuple):
    """LTS."""

    z: Floats

    @property
    def width(self) -> int:
        return len(self.z)

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        return least_squares(self.z, rows, m, theta, work)

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        least_squares(self.z, rows, m, theta, work)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        residual_sizes(self.z, theta, True, out)
        return 0.0

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return sum_through(distances, self.z.shape[1], h, edge)

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        return residual_squares(self.z, rows, m, work)


@compiled_methods
class Absolute(NamedTuple):
    """LTA."""

    z: Floats

    @property
    def width(self) -> int:
        return len(self.z)

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        return least_squares(self.z, rows, m, theta, work)

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        l1_fit(self.z, rows, m, theta, work)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        residual_sizes(self.z, theta, False, out)
        return 0.0

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return sum_through(distances, self.z.shape[1], h, edge)

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        return l1_fit(self.z, rows, m, work.small[FIT], work)


@compiled_methods
class Minimax(NamedTuple):
    """LMS."""

    z: Floats

    @property
    def width(self) -> int:
        return len(self.z)

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        return least_squares(self.z, rows, m, theta, work)

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        chebyshev_fit(self.z, rows, m, theta, work)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        residual_sizes(self.z, theta, True, out)
        return 0.0

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return edge

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        return chebyshev_fit(self.z, rows, m, work.small[FIT], work) ** 2

"""Small dense linear algebra, in place."""

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints, inner

#: Cases handled at a time, so that a block of every variable stays in the L1 cache.
BLOCK = 256
#: A Cholesky pivot below this share of its diagonal entry is rounding noise.
PIVOT_FLOOR = 1e-13


@inner
def dot(a: Floats, b: Floats, m: int) -> float:
    total = 0.0
    for i in range(m):
        total += a[i] * b[i]
    return total


@inner
def fill(out: Floats, m: int, value: float) -> None:
    for i in range(m):
        out[i] = value


@inner
def copy(source: Floats, out: Floats, m: int) -> None:
    for i in range(m):
        out[i] = source[i]


@inner
def add_multiple(out: Floats, factor: float, x: Floats, m: int) -> None:
    for i in range(m):
        out[i] += factor * x[i]


@inner
def combine(z: Floats, start: int, m: int, factors: Floats, count: int, out: Floats) -> None:
    """out[:m] = factors[:count] @ z[:count, start:start + m], four variables to a pass."""
    last = count - 1
    if count == 0:
        fill(out, m, 0.0)
    for j in range(0, count, 4):
        a, b = z[j, start:], z[min(j + 1, last), start:]
        c, d = z[min(j + 2, last), start:], z[min(j + 3, last), start:]
        fa, fb = factors[j], factors[j + 1] if j + 1 < count else 0.0
        fc = factors[j + 2] if j + 2 < count else 0.0
        fd = factors[j + 3] if j + 3 < count else 0.0
        if j == 0:
            for i in range(m):
                out[i] = fa * a[i] + fb * b[i] + fc * c[i] + fd * d[i]
        else:
            for i in range(m):
                out[i] += fa * a[i] + fb * b[i] + fc * c[i] + fd * d[i]


@inner
def gather(z: Floats, rows: Ints, m: int, out: Floats) -> None:
    """out[:, :m] = z[:, rows[:m]]."""
    for j in range(z.shape[0]):
        for i in range(m):
            out[j, i] = z[j, np.uint64(rows[i])]


@inner
def _add_tile(block: Floats, a: int, b: int, m: int, gram: Floats) -> None:
    """Variables a - 2 to a times b to b + 3: twelve sums, which stay in registers."""
    x0, x1, x2 = block[a], block[max(a - 1, 0)], block[max(a - 2, 0)]
    y0, y1, y2, y3 = block[b], block[min(b + 1, a)], block[min(b + 2, a)], block[min(b + 3, a)]
    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = u0 = u1 = u2 = u3 = 0.0
    for i in range(m):
        c0, c1, c2, c3 = y0[i], y1[i], y2[i], y3[i]
        x = x0[i]
        s0, s1, s2, s3 = s0 + x * c0, s1 + x * c1, s2 + x * c2, s3 + x * c3
        x = x1[i]
        t0, t1, t2, t3 = t0 + x * c0, t1 + x * c1, t2 + x * c2, t3 + x * c3
        x = x2[i]
        u0, u1, u2, u3 = u0 + x * c0, u1 + x * c1, u2 + x * c2, u3 + x * c3
    sums = s0, s1, s2, s3, t0, t1, t2, t3, u0, u1, u2, u3
    for row in range(max(a - 2, 0), a + 1):
        for k in range(min(4, row + 1 - b)):
            gram[row, b + k] += sums[4 * (a - row) + k]


@inner
def add_gram(block: Floats, q: int, m: int, gram: Floats) -> None:
    """Add the products of block[:q, :m] to the lower triangle of `gram`."""
    for a in range(q - 1, -1, -3):
        for b in range(0, a + 1, 4):
            _add_tile(block, a, b, m, gram)


@inner
def add_rows(z: Floats, rows: Ints, m: int, block: Floats, gram: Floats) -> None:
    """Add the cases rows[:m] to the lower triangle of a Gram matrix."""
    q = z.shape[0]
    for start in range(0, m, BLOCK):
        size = min(BLOCK, m - start)
        gather(z, rows[start:], size, block)
        padded = size if size < 16 else (size + 7) // 8 * 8  # whole vectors, no scalar tail
        for a in range(q):
            fill(block[a, size:], padded - size, 0.0)
        add_gram(block, q, padded, gram)


@inner
def subset_gram(z: Floats, rows: Ints, m: int, block: Floats, gram: Floats) -> None:
    """The lower triangle of the Gram matrix of the cases rows[:m]."""
    for a in range(z.shape[0]):
        fill(gram[a], z.shape[0], 0.0)
    add_rows(z, rows, m, block, gram)


@inner
def cholesky(a: Floats, q: int) -> tuple[float, int]:
    """Factor the lower triangle in place.

    Returns the least pivot as a share of its diagonal entry, and the rank that is missing.
    Pivots are held at PIVOT_FLOOR, so a singular matrix gets a very thin but usable factor.
    """
    least, missing = 1.0, 0
    for j in range(q):
        diagonal = a[j, j] + 1e-60
        pivot = a[j, j]
        for k in range(j):
            pivot -= a[j, k] * a[j, k]
        least = min(least, pivot / diagonal)
        singular = not pivot > PIVOT_FLOOR * diagonal
        missing += singular
        a[j, j] = np.sqrt(PIVOT_FLOOR * diagonal if singular else pivot)
        inverse = 0.0 if singular else 1.0 / a[j, j]
        for i in range(j + 1, q):
            a[i, j] = (a[i, j] - dot(a[i], a[j], j)) * inverse
    return least, missing


@inner
def invert_lower(a: Floats, q: int) -> None:
    """Invert a lower triangular matrix in place."""
    for i in range(q):
        line, inverse = a[i], 1.0 / a[i, i]
        for k in range(i):
            factor, line[k] = -line[k] * inverse, 0.0
            add_multiple(line, factor, a[k], k + 1)
        line[i] = inverse


@inner
def givens_append(r: Floats, row: Floats, q: int) -> None:
    """Rotate `row`, which is overwritten, into the upper triangular factor r."""
    for j in range(q):
        radius = np.sqrt(r[j, j] * r[j, j] + row[j] * row[j])
        if radius > 0.0:
            cos, sin = r[j, j] / radius, row[j] / radius
            r[j, j] = radius
            for k in range(j + 1, q):
                above = r[j, k]
                r[j, k] = cos * above + sin * row[k]
                row[k] = cos * row[k] - sin * above


@inner
def orthonormalise(block: Floats, p: int, m: int, r: Floats, halt: Flags) -> int:
    """Gram-Schmidt, twice, on block[:p, :m]. Returns the rank, or -1 if it was halted.

    r[:p, :p] receives the upper triangular factor. A variable that depends on earlier ones up to
    rounding becomes zero, and so does its diagonal entry.
    """
    rank = 0
    for j in range(p):
        if halt[0]:
            return -1
        before = np.sqrt(dot(block[j], block[j], m))
        for k in range(p):
            r[k, j] = 0.0
        for _ in range(2):
            for k in range(j):
                share = dot(block[k], block[j], m)
                r[k, j] += share
                add_multiple(block[j], -share, block[k], m)
        after = np.sqrt(dot(block[j], block[j], m))
        scale = 0.0
        if after > 2e-15 * before:
            r[j, j] = after
            scale = 1.0 / after
            rank += 1
        for i in range(m):
            block[j, i] *= scale
    return rank


@inner
def solve_upper(r: Floats, x: Floats, p: int) -> None:
    """Back substitution in place. An unknown with a zero diagonal entry becomes zero."""
    for j in range(p - 1, -1, -1):
        total = x[j]
        for k in range(j + 1, p):
            total -= r[j, k] * x[k]
        x[j] = total / r[j, j] if r[j, j] != 0.0 else 0.0

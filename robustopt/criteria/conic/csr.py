"""Edits of CSR matrices. On a small program, SciPy's slices and products outlast the solver."""

from typing import Any

import numpy as np

from robustopt.kernels.jit import Floats


def leading(matrix: Any, k: int) -> Floats:
    """The first k columns of a CSR matrix, dense."""
    dense, chosen = np.zeros((matrix.shape[0], k)), matrix.indices < k
    rows = np.repeat(np.arange(len(dense)), np.diff(matrix.indptr))
    dense[rows[chosen], matrix.indices[chosen]] = matrix.data[chosen]
    return dense


def rescaled(matrix: Any, rows: Floats, columns: Floats) -> Any:
    """A CSR matrix with each row and column multiplied by a number."""
    scaled = matrix.copy()
    scaled.data *= np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return scaled


def with_leading(matrix: Any, first: Floats, factors: Floats) -> Any:
    """A CSR matrix as CSC, with other first columns and each row multiplied by its factor."""
    from scipy import sparse

    matrix, k = matrix.tocsc(), first.shape[1]
    (columns, rows), cut = np.nonzero(first.T), matrix.indptr[k]
    values = np.concatenate([first[rows, columns], matrix.data[cut:]])
    starts = np.append(np.searchsorted(columns, np.arange(k)), matrix.indptr[k:] - cut + len(rows))
    rows = np.concatenate([rows, matrix.indices[cut:]])
    return sparse.csc_array((values * factors[rows], rows, starts), shape=matrix.shape)

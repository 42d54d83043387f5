"""Add up products ``A' (R x C) A`` of sparse matrices straight into a band.

SciPy's sparse Kronecker product and matrix products give the same, but building their
intermediate matrices costs several times the arithmetic.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.drivers.memory import require_memory
from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array

_SMALL = 1_000_000  # entries, below which asking for the free memory costs more than the work

type Index = NDArray[np.int64]
type Compressed = tuple[Index, Index, Array]  # each row's start; the columns; the values


@entry_point
def _diagonals(size: int, operator: Compressed, rows: Compressed, columns: Compressed) -> int:
    """Return the number of diagonals that a product needs, from where each row of ``A`` lies."""
    start, place, width, needed = operator[0], operator[1], len(columns[0]) - 1, 1
    first, last = np.zeros(len(start) - 1, np.int64), np.zeros(len(start) - 1, np.int64)
    for entry in range(len(first)):
        first[entry] = size  # so that an empty row reaches nothing
        for a in range(start[entry], start[entry + 1]):
            first[entry], last[entry] = min(first[entry], place[a]), max(last[entry], place[a])
    for entry in range(len(first)):
        i, j = entry // width, entry % width
        for r in range(rows[0][i], rows[0][i + 1]):
            for c in range(columns[0][j], columns[0][j + 1]):
                needed = max(needed, last[rows[1][r] * width + columns[1][c]] - first[entry] + 1)
    return needed


@entry_point
def _add(band: Array, operator: Compressed, rows: Compressed, columns: Compressed) -> None:
    """Add a product to a band that has its `_diagonals`."""
    (start, place, value), width, size = operator, len(columns[0]) - 1, len(band)
    sums, seen, touched = np.zeros(size), np.zeros(size, np.int64), np.zeros(size, np.int64)
    for entry in range(len(start) - 1):
        if start[entry] == start[entry + 1]:
            continue
        i, j, count = entry // width, entry % width, 0
        # One row of (R x C) A, gathered as in Gustavson's product.
        for r in range(rows[0][i], rows[0][i + 1]):
            for c in range(columns[0][j], columns[0][j + 1]):
                other, weight = rows[1][r] * width + columns[1][c], rows[2][r] * columns[2][c]
                for b in range(start[other], start[other + 1]):
                    if seen[place[b]] <= entry:
                        seen[place[b]], sums[place[b]], touched[count] = entry + 1, 0.0, place[b]
                        count += 1
                    sums[place[b]] += weight * value[b]
        for a in range(start[entry], start[entry + 1]):
            for t in range(count):
                below = touched[t] - place[a]
                if below >= 0:
                    band[place[a], below] += value[a] * sums[touched[t]]


def _compressed(matrix: Any) -> Compressed:
    if isinstance(matrix, np.ndarray) and matrix.ndim == 3:
        (block, row, column), size = np.nonzero(matrix), matrix.shape[1]
        starts = np.searchsorted(block * size + row, np.arange(len(matrix) * size + 1))
        parts = starts, block * size + column, matrix[block, row, column]
    elif isinstance(matrix, np.ndarray):
        row, column = np.nonzero(matrix)
        parts = np.searchsorted(row, np.arange(len(matrix) + 1)), column, matrix[row, column]
    else:
        parts = matrix.indptr, matrix.indices, matrix.data
    # Copies of fixed types, so that one compiled signature serves.
    return parts[0].astype(np.int64), parts[1].astype(np.int64), parts[2].astype(np.float64)


def sandwich_band(products: Iterable[tuple[Any, Any, Any]], rank: Index) -> Array:
    """Return the sum over ``(A, R, C)``, with unknown ``u`` at position ``rank[u]``.

    Each matrix is dense, a stack of diagonal blocks, or in compressed rows. The result is laid
    out as in `banded`.
    """
    terms = []
    for product in products:
        (start, place, value), rows, columns = map(_compressed, product)
        terms.append(((start, rank[place], value), rows, columns))
    width = max(_diagonals(len(rank), *term) for term in terms)
    if len(rank) * width > _SMALL:
        require_memory(
            24.0 * len(rank) * width,  # a sweep holds up to three
            f"Updating {len(rank):,} unknowns, each linked to {width:,} others,",
            'Use shorter `delays`, `noise="diagonal"`, or fewer rows.',
        )
    band = np.zeros((len(rank), width))
    for term in terms:
        _add(band, *term)
    return band

"""Sparse least squares by Givens rotations (George and Heath 1980).

Sums of products square a problem's condition number, and rotating its rows does not. So this keeps
the digits that a Cholesky factor loses to a predictor far from zero, or to a scale near it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.sparse_cholesky import (
    Index,
    best_ordering,
    factor_pattern,
    substitute_back,
)


class Rows(NamedTuple):
    """The sum of squares ``|matrix @ x + residual|^2 + rest``."""

    entries: Array  # of the matrix, row after row
    bulk: Array  # the squared size of what was added up to make each, which sets its rounding error
    residual: Array
    rest: float = 0.0


@entry_point
def _rotate_in(
    pattern: tuple[Index, Index, Index],
    rows: tuple[Array, Array, Array],
    triangle: tuple[Index, Index],
    out: tuple[Array, Array, Array],
    work: Array,
) -> float:
    """Rotate each row into the triangle, and return the squares that no ``x`` can remove."""
    order, row_start, row_column = pattern
    entries, bulk, residual = rows
    start, column = triangle
    root, root_bulk, root_residual = out
    row, row_bulk, size, rest = work[0], work[1], len(root_residual), 0.0
    for i in order:
        j, left = size, residual[i]
        for p in range(row_start[i], row_start[i + 1]):
            row[row_column[p]] += entries[p]
            row_bulk[row_column[p]] += bulk[p]
            j = min(j, row_column[p])
        while j < size:
            radius = np.hypot(root[start[j]], row[j])
            cos = root[start[j]] / radius if radius else 1.0
            sin = row[j] / radius if radius else 0.0
            following = size
            for p in range(start[j], start[j + 1]):
                k = column[p]
                root[p], row[k] = cos * root[p] + sin * row[k], cos * row[k] - sin * root[p]
                root_bulk[p], row_bulk[k] = (
                    cos**2 * root_bulk[p] + sin**2 * row_bulk[k],
                    cos**2 * row_bulk[k] + sin**2 * root_bulk[p],
                )
                if j < k < following and row_bulk[k] != 0.0:
                    following = k
            row[j], row_bulk[j] = 0.0, 0.0
            kept = root_residual[j]
            root_residual[j], left = cos * kept + sin * left, cos * left - sin * kept
            j = following
        rest += left**2
    return rest


class SparseQR:
    """Reduces rows of one pattern to a triangle. A row may name a column more than once."""

    def __init__(self, row_start: Index, row_column: Index, size: int) -> None:
        height, lengths = len(row_start) - 1, np.diff(row_start)
        marks = sparse.csr_array(
            (np.ones(len(row_column), bool), row_column, row_start), (height, size), copy=True
        )
        pattern = (marks.T @ marks + sparse.eye_array(size, dtype=bool)).tocsr()
        ordering = best_ordering(pattern)
        self.cost = ordering.cost
        """Infinite if the triangle is too large to keep, and then nothing else here is set."""
        if self.cost == np.inf:
            return
        self.cost *= max(height / size, 1.0)
        self.rank = np.argsort(ordering.order)
        """Where each column comes in the triangle."""
        self._triangle = factor_pattern(pattern, ordering.order, size)
        self.row_start, self.row_column = self._triangle[0], ordering.order[self._triangle[1]]
        """The pattern of the triangle, in the columns' own numbering."""
        ranked, first = self.rank[row_column], np.full(height, size)
        np.minimum.at(first, np.repeat(np.arange(height), lengths), ranked)
        # Taken in this order, a row of a band stops within the band.
        self._pattern = np.argsort(first, kind="stable"), row_start.astype(np.intp), ranked

    def reduce(self, rows: Rows) -> Rows:
        """Return the same sum of squares as a triangle, with no negative pivot."""
        size, storage = len(self.rank), len(self.row_column)
        out = np.zeros(storage), np.zeros(storage), np.zeros(size)
        rest = _rotate_in(self._pattern, rows[:3], self._triangle, out, np.zeros((2, size)))
        return Rows(*out, rows.rest + rest)

    def pivots(self, triangle: Rows) -> tuple[Array, Array]:
        """Return the triangle's diagonal, and about what share of each entry is rounding error."""
        diagonal = self.row_start[:-1]
        pivots = triangle.entries[diagonal]
        with np.errstate(all="ignore"):
            return pivots, np.finfo(float).eps * np.sqrt(triangle.bulk[diagonal]) / pivots

    def solve(self, triangle: Rows, vector: Array) -> Array:
        """Return the ``x`` that the triangle takes to `vector`."""
        solution = vector.copy()
        unsigned = tuple(index.astype(np.uint32) for index in self._triangle)
        substitute_back(unsigned, triangle.entries, solution)  # type: ignore[arg-type]
        return solution[self.rank]

"""The Cholesky factor of a sparse matrix whose values change while its pattern does not.

The first columns are eliminated one by one, and the dense corner that is left goes to LAPACK. That
covers independent blocks, bands, hierarchies and dense matrices alike.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array

type Index = NDArray[np.intp]

MOST_ENTRIES = 50_000_000
_EPSILON = float(np.finfo(float).eps)
_LAPACK_GAIN = 10.0  # its speed over that of a loop with indirect addresses


@entry_point
def _walk(
    start: Index, earlier: Index, work: Index, cursor: Index, rows: Index, limit: int
) -> bool:
    """Visit the factor's entries below the diagonal, up the elimination tree from the matrix's.

    Each advances its column's `cursor`, and is noted there if `rows` is not empty.
    """
    parent, visited, total = work[0], work[1], 0
    for i in range(len(start) - 1):
        parent[i], visited[i] = -1, i
        for p in range(start[i], start[i + 1]):
            j = earlier[p]
            while visited[j] != i and j < len(cursor):
                if len(rows):
                    rows[cursor[j]] = i
                cursor[j] += 1
                total += 1
                if parent[j] < 0:
                    parent[j] = i
                visited[j], j = i, parent[j]
        if total > limit:
            return False
    return True


@entry_point
def _eliminate(
    columns: tuple[Index, Index],
    earlier: tuple[Index, Index, Index],
    data: Array,
    vector: Array,
    work: Array,
) -> float:
    """Factor the sparse columns and substitute forwards; return the log of their diagonal."""
    start, rows = columns
    first, place, source = earlier
    head, corner = len(start) - 1, len(vector) - len(start) + 1
    log_size, product = 0.0, 1.0
    for j in range(head):
        low, high = start[j], start[j + 1]
        if first[j] < first[j + 1]:
            for p in range(first[j], first[j + 1]):
                multiple = data[place[p]]
                for q in range(place[p], start[source[p] + 1]):
                    work[rows[q]] += multiple * data[q]
            for p in range(low, high):
                data[p] -= work[rows[p]]
                work[rows[p]] = 0.0
        if not 0.0 < data[low] < np.inf:
            return np.nan
        data[low] = np.sqrt(data[low])
        product *= data[low]
        if (
            not 1e-100 < product < 1e100
        ):  # a logarithm for each column would cost more than all else
            log_size, product = log_size + np.log(product), 1.0
        inverse = 1.0 / data[low]
        vector[j] *= inverse
        for p in range(low + 1, high):
            data[p] *= inverse
            vector[rows[p]] -= data[p] * vector[j]
        for p in range(low + 1, high):
            if rows[p] >= head:
                column, multiple = data[start[head] + (rows[p] - head) * corner - head :], data[p]
                for q in range(p, high):
                    column[rows[q]] -= multiple * data[q]
    return log_size + np.log(product)


@entry_point
def substitute_back(columns: tuple[Index, Index], data: Array, vector: Array) -> None:
    """Solve with the transpose of a factor's sparse columns, in place."""
    start, rows = columns
    for back in range(len(start) - 1):
        j = len(start) - 2 - back
        total = vector[j]
        for p in range(start[j] + 1, start[j + 1]):
            total -= data[p] * vector[rows[p]]
        vector[j] = total / data[start[j]]


@entry_point
def _amplification(diagonal: Array, slots: Index, data: Array, vector: Array) -> float:
    total = 0.0
    for j in range(len(slots)):
        total += (1.0 + vector[j] ** 2) * diagonal[j] / data[slots[j]] ** 2
    return total


class Ordering(NamedTuple):
    """An order of elimination, and about how many multiplications it takes."""

    order: Index
    counts: Index  # of each sparse column's entries
    cost: float


def _below(pattern: sparse.csr_array, order: Index) -> tuple[Index, Index]:
    lower = sparse.tril(pattern[order][:, order], -1, format="csr")
    return lower.indptr.astype(np.intp), lower.indices.astype(np.intp)


def _assess(pattern: sparse.csr_array, order: Index, most_entries: int) -> Ordering:
    n = len(order)
    counts, work = np.ones(n, dtype=np.intp), np.empty((2, n), dtype=np.intp)
    if not _walk(*_below(pattern, order), work, counts, np.empty(0, dtype=np.intp), most_entries):
        return Ordering(order, counts, np.inf)
    corner = np.arange(n, -1, -1.0)
    costs = np.append(0.0, np.cumsum(counts**2 / 2 + 2 * counts))
    costs += corner**3 / (6 * _LAPACK_GAIN) + corner**2
    head = int(np.argmin(costs))
    return Ordering(order, counts[:head], float(costs[head]))


def best_ordering(pattern: sparse.csr_array, most_entries: int = MOST_ENTRIES) -> Ordering:
    """Order a symmetric pattern; the cost is infinite if the factor has too many entries."""
    degree = np.diff(pattern.indptr)
    by_degree = _assess(pattern, np.argsort(degree, kind="stable"), most_entries)
    # A path must be taken in its own order, with whatever touches all of it last.
    is_hub = degree > max(20.0, 5 * np.median(degree))
    rest, hubs = np.flatnonzero(~is_hub), np.flatnonzero(is_hub)
    along = rest[reverse_cuthill_mckee(pattern[rest][:, rest], symmetric_mode=True)]
    order = np.concatenate([along, hubs[np.argsort(degree[hubs], kind="stable")]])
    banded = _assess(pattern, order, int(min(most_entries, by_degree.cost)))
    return banded if banded.cost < by_degree.cost else by_degree


def factor_pattern(pattern: sparse.csr_array, order: Index, head: int) -> tuple[Index, Index]:
    """Return where each of the factor's first `head` columns begins, and their entries' rows."""
    below, work = _below(pattern, order), np.empty((2, len(order)), dtype=np.intp)
    counts = np.ones(head, dtype=np.intp)
    _walk(*below, work, counts, np.empty(0, dtype=np.intp), MOST_ENTRIES)
    start = np.append(0, np.cumsum(counts)).astype(np.intp)
    rows = np.empty(start[-1] + 1, dtype=np.intp)  # never empty, which would mean counting
    rows[start[:-1]] = np.arange(head)
    _walk(*below, work, start[:-1] + 1, rows, MOST_ENTRIES)
    return start, rows[:-1]


class SparseCholesky:
    """Factors matrices of one pattern in place. Vectors are in the order of elimination."""

    def __init__(self, pattern: sparse.csr_array, ordering: Ordering) -> None:
        order, counts, self.cost = ordering
        self.n, self.head = len(order), len(counts)
        self.rank = np.argsort(order)
        """Where each of the matrix's rows comes in the order of elimination."""
        start, rows = factor_pattern(pattern, order, self.head)
        column = np.repeat(np.arange(self.head), counts)
        self._keys = column * self.n + rows
        # For each sparse column, the entries of earlier ones in its row.
        place = np.flatnonzero((rows < self.head) & (rows > column))
        place = place[np.argsort(rows[place], kind="stable")]
        first = np.searchsorted(rows[place], np.arange(self.head + 1))
        self._columns = start.astype(np.uint32), rows.astype(np.uint32)
        self._earlier = tuple(a.astype(np.uint32) for a in (first, place, column[place]))
        self._corner_start = len(rows)
        self.storage = self._corner_start + (self.n - self.head) ** 2
        """The length of the array that holds a matrix, and then its factor."""
        self.diagonal = self.slots(order, order)
        """Where the diagonal is stored, in the order of elimination."""

    def slots(self, rows: Index, columns: Index) -> Index:
        """Return where entries of the matrix are stored; an entry and its mirror share a slot."""
        a, b = self.rank[rows], self.rank[columns]
        row, column = np.maximum(a, b), np.minimum(a, b)
        in_corner = (column - self.head) * (self.n - self.head) + row - self.head
        in_head = np.searchsorted(self._keys, column * self.n + row)
        return np.where(column < self.head, in_head, self._corner_start + in_corner)

    def _corner(self, data: Array) -> Array:
        size = self.n - self.head
        return data[self._corner_start :].reshape(size, size).T

    def factor(self, data: Array, vector: Array) -> float:
        """Overwrite `data` with L, and multiply `vector` by L's inverse; return log det L."""
        log_size = _eliminate(self._columns, self._earlier, data, vector, np.zeros(self.n))  # type: ignore[arg-type]
        if self.head < self.n and log_size == log_size:
            corner, failed = lapack.dpotrf(self._corner(data), lower=1, clean=0, overwrite_a=1)
            log_size += np.nan if failed else np.log(corner.diagonal()).sum()
            vector[self.head :] = lapack.dtrtrs(corner, vector[self.head :], lower=1)[0]
        if not abs(log_size) < np.inf:
            raise np.linalg.LinAlgError("Matrix is not positive definite.")
        return log_size

    def rounding(self, diagonal: Array, data: Array, vector: Array) -> float:
        """Estimate the error of log det L and of the square of `vector`, once `factor` has run.

        A pivot that is a small part of the matrix's `diagonal` is what was left after cancelling.
        """
        return _EPSILON * _amplification(diagonal, self.diagonal, data, vector)

    def colour(self, data: Array, vector: Array) -> None:
        """Multiply `vector` by the inverse of L's transpose."""
        if self.head < self.n:
            tail = vector[self.head :]
            tail[:] = lapack.dtrtrs(self._corner(data), tail, lower=1, trans=1)[0]
        substitute_back(self._columns, data, vector)  # type: ignore[arg-type]

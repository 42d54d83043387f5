"""A residual as a constant matrix times *features*, the distinct products of variables in it.

In ``(sd * z)[group]`` there is a feature for each group. Sums of products over the rows are taken
between features, so they stay valid when ``sd`` changes.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.read.expressions import Names, Values
from latentzoo.samplers.open.read.polynomials import (
    MOST_ENTRIES,
    Index,
    Polynomial,
    Products,
    Strand,
    TooLarge,
)

_LEAST_LEFT = 1e-6


def distinct(strand: Strand) -> tuple[Index, Index]:
    """Return an entry for each distinct product of a strand, and each entry's product."""
    label = np.zeros(len(strand.rows), dtype=np.intp)
    for factor in strand.factors:
        key = label * (factor.at.max() + 1) + factor.at
        if key.max() < 8 * len(key):  # counting is much quicker than sorting
            label = (np.cumsum(np.bincount(key) > 0) - 1)[key]
        else:
            label = np.unique(key, return_inverse=True)[1]
    example = np.empty(label.max() + 1, dtype=np.intp)
    example[label] = np.arange(len(label))
    return example, label


class Features:
    """``residual = offset + matrix @ features``. Each of `kinds` is a strand of features."""

    def __init__(self, polynomial: Polynomial) -> None:
        self.offset, self.count = np.zeros(polynomial.size), 0
        self.kinds: list[Strand] = []
        blocks = []
        for strand in polynomial.strands:
            if not strand.factors:
                self.offset += np.bincount(strand.rows, strand.coef, polynomial.size)
                continue
            example, label = distinct(strand)
            size = len(example)
            kind = strand.pick(example, self.count + np.arange(size))
            self.kinds.append(kind._replace(coef=np.ones(size)))
            self.count += size
            entries = (strand.coef, (strand.rows, label))
            blocks.append(sparse.csc_array(entries, (polynomial.size, size)))
        self.matrix = sparse.hstack(blocks, format="csc")
        self.value = Products(self.kinds)

    def residual(self, values: Values) -> Array:
        """Return the residual."""
        return self.offset + self.matrix @ self.value(values)

    @staticmethod
    def are_few(polynomial: Polynomial, most: float) -> bool:
        """Whether there are some features, and at most so many."""
        return 0 < sum(len(distinct(s)[0]) for s in polynomial.strands if s.factors) <= most

    def gram_is_small(self) -> bool:
        """Whether a product with the sums between features is cheaper than one with the rows."""
        per_row = np.bincount(self.matrix.indices).astype(float)
        return min(per_row @ per_row, float(self.count) ** 2) <= 12 * self.matrix.nnz


@entry_point
def _sparse_gram(
    by_column: tuple[Index, Index, Array],
    by_row: tuple[Index, Index, Array],
    pattern: tuple[Index, Index],
    weights: Array,
    work: Array,
    out: Array,
) -> None:
    column_start, row_of, in_column = by_column
    row_start, column_of, in_row = by_row
    start, other = pattern
    for a in range(len(column_start) - 1):
        for p in range(column_start[a], column_start[a + 1]):
            row = row_of[p]
            weighted = weights[row] * in_column[p]
            for q in range(row_start[row], row_start[row + 1]):
                if column_of[q] > a:
                    break
                work[column_of[q]] += weighted * in_row[q]
        for p in range(start[a], start[a + 1]):
            out[p] = work[other[p]]
            work[other[p]] = 0.0


def _arrays(matrix: sparse.sparray) -> tuple[Index, Index, Array]:
    matrix.sum_duplicates()
    # Unsigned indices spare Numba a test for wrapping around.
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


class Gram:
    """The lower triangle of ``matrix' diag(weights) matrix``, at `rows` and `columns`."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        n, self.size = matrix.shape
        per_row = np.bincount(matrix.indices, minlength=1).astype(float)
        if (entries := min(per_row @ per_row, float(self.size) ** 2) / 2) > MOST_ENTRIES:
            raise TooLarge(f"a precision with up to {entries:,.0f} entries")
        self.dense = matrix.toarray() if per_row @ per_row > 0.25 * n * self.size**2 else None
        if self.dense is not None:
            self.rows, self.columns = np.tril_indices(self.size)
            return
        self._by_column, self._by_row = _arrays(matrix), _arrays(matrix.tocsr())
        marks = matrix.astype(bool)
        lower = sparse.tril(marks.T @ marks, format="csr")
        self._pattern = _arrays(lower)[:2]
        self.rows, self.columns = (index.astype(np.intp) for index in lower.tocoo().coords)

    def __call__(self, weights: Array) -> Array:
        if self.dense is not None:
            weighted = self.dense * np.sqrt(weights)[:, None]
            return (weighted.T @ weighted)[self.rows, self.columns]
        out, work = np.empty(len(self.rows)), np.zeros(self.size)
        _sparse_gram(self._by_column, self._by_row, self._pattern, weights, work, out)
        return out


class Condensed:
    """A weighted sum of squares as a quadratic in the features.

    It is taken around a least-squares fit; around zero, data far from zero would lose their digits.
    """

    def __init__(self, features: Features, weights: Array, needs: Names) -> None:
        self.features, self.weights, self.needs = features, weights, needs
        scaled = sparse.diags_array(np.sqrt(weights)) @ features.matrix
        norms = np.maximum(sparse.linalg.norm(scaled, axis=0), 1e-300)
        balanced = scaled @ sparse.diags_array(1 / norms)
        target = -np.sqrt(weights) * features.offset
        self.centre = lsmr(balanced, target, atol=1e-12, btol=1e-12, maxiter=30)[0] / norms
        residual = features.offset + features.matrix @ self.centre
        self.slope = features.matrix.T @ (weights * residual)
        self.least = float(weights @ residual**2)

    @cached_property
    def gram(self) -> sparse.csr_array:
        """The sums of products between all features."""
        gram, size = Gram(self.features.matrix), self.features.count
        lower = sparse.csr_array((gram(self.weights), (gram.rows, gram.columns)), (size, size))
        return (lower + sparse.tril(lower, -1).T).tocsr()

    def shift(self, values: Values) -> Array:
        """Return the features, less the fit."""
        return values.remember(self, self.needs, lambda v: self.features.value(v) - self.centre)

    @cached_property
    def _diagonal(self) -> Array:
        return self.gram.diagonal()

    def squares(self, values: Values) -> float | None:
        """Return the weighted sum of squares, or None if it is all but lost in cancelling."""
        shift = self.shift(values)
        squares = self.least + float(shift @ (2 * self.slope + self.gram @ shift))
        bulk = self.least + float(self._diagonal @ shift**2)
        return squares if squares >= _LEAST_LEFT * bulk else None

"""A Gaussian block solved from the rows of its terms, for when sums of products lose its digits."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.sparse_qr import Rows, SparseQR
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.read.terms import Term
from latentzoo.samplers.open.rules.shares import Offsets, OwnFeatures

_MOST_COST = 2e9  # multiplications
_MOST_PIVOT_ERROR = 1e-3


class Undetermined(np.linalg.LinAlgError):
    """To rounding error, nothing tells some entries of a block apart."""


class _TermRows:
    """The standardised residuals of one term, as a linear function of a step in the block."""

    def __init__(self, term: Term, offsets: Offsets) -> None:
        self.term, self.own = term, OwnFeatures(term, offsets)
        self._matrix = term.features.matrix[:, self.own.places].tocsr()
        self._row_of = np.repeat(np.arange(term.size), np.diff(self._matrix.indptr))
        self.row_start, self._feature = self._matrix.indptr, self._matrix.indices
        count, self._reducer, self.cost = self._matrix.shape[1], None, 0.0
        # Data are reduced once for many steps. A prior's few rows stay exact as they are.
        if term.size > 2 * count:
            reducer = SparseQR(self.row_start, self._feature, count)
            if reducer.cost < np.inf:
                self._reducer, self.cost = reducer, reducer.cost
                self.row_start, self._feature = reducer.row_start, reducer.row_column
        self.row_column = self.own.columns[self._feature]

    def _weighted(self, values: Values, residual: Array) -> Rows:
        root = np.sqrt(self.term.weights(values))
        entries = self._matrix.data * root[self._row_of]
        if self.term.tilt is None:
            return Rows(entries, entries**2, root * residual)
        centre = np.divide(values[self.term.tilt], root, out=np.zeros(len(root)), where=root > 0)
        return Rows(entries, entries**2, root * residual - centre, -float(centre @ centre))

    def _reduced(self, values: Values) -> Rows:
        """Return the triangle, with the block's features at zero."""
        assert self._reducer is not None
        features = self.term.features
        others = features.value(values)
        others[self.own.places] = 0.0
        residual = features.offset + features.matrix @ others
        return self._reducer.reduce(self._weighted(values, residual))

    def __call__(self, values: Values) -> Rows:
        if self._reducer is None:
            rows = self._weighted(values, self.term.rows(values))
        else:
            rows = values.remember(self, self.own.outside_needs, self._reduced)
            triangle = sparse.csr_array((rows.entries, self._feature, self.row_start))
            rows = rows._replace(residual=rows.residual + triangle @ self.own.value(values))
        scalar = self.term.scalar(values)
        multiples = np.sqrt(scalar) * self.own.multiples(values)[self._feature]
        entries, bulk = rows.entries * multiples, rows.bulk * multiples**2
        return Rows(entries, bulk, np.sqrt(scalar) * rows.residual, scalar * rows.rest)


class RotatedBlock:
    """The terms of a block as one least-squares problem."""

    def __init__(self, terms: Sequence[Term], offsets: Offsets, size: int) -> None:
        self._parts = [_TermRows(term, offsets) for term in terms]
        lengths = np.concatenate([[0], *(np.diff(part.row_start) for part in self._parts)])
        columns = np.concatenate([np.empty(0, np.intp), *(p.row_column for p in self._parts)])
        self.solver = SparseQR(np.cumsum(lengths), columns, size)
        self.affordable = self.solver.cost + sum(p.cost for p in self._parts) <= _MOST_COST

    def triangle(self, values: Values) -> tuple[Rows, float]:
        """Return the problem as a triangle, and half the log determinant of the precision."""
        if not self._parts:
            raise Undetermined
        parts = [part(values) for part in self._parts]
        stacked = Rows(
            entries=np.concatenate([rows.entries for rows in parts]),
            bulk=np.concatenate([rows.bulk for rows in parts]),
            residual=np.concatenate([rows.residual for rows in parts]),
            rest=sum(rows.rest for rows in parts),
        )
        triangle = self.solver.reduce(stacked)
        pivots, errors = self.solver.pivots(triangle)
        if not ((errors <= _MOST_PIVOT_ERROR).all() and np.isfinite(triangle.rest)):
            raise Undetermined
        return triangle, float(np.log(pivots).sum())

    def log_marginal(self, values: Values) -> float:
        """Return the log density of the terms with the block integrated out, up to a constant."""
        triangle, half_log_det = self.triangle(values)
        normalisers = sum(part.term.log_normaliser(values) for part in self._parts)
        return normalisers - triangle.rest / 2 - half_log_det

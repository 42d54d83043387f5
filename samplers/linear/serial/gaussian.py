"""The Gaussian that several sparse least-squares terms put on a long vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import linalg

from latentzoo.samplers.kernels.banded import BandFactor
from latentzoo.samplers.kernels.blocks import block_diagonal
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.serial.correlation import RowPrecision
from latentzoo.samplers.linear.serial.sparse_band import sandwich_band


class Term(NamedTuple):
    """``target - operator w``, as a table, is matrix normal with these two precisions."""

    operator: Any  # in compressed rows, with a row for each entry of the target
    target: Array
    rows: RowPrecision
    columns: Array  # (count, size, size) blocks on the diagonal

    def weighted(self, table: Array) -> Array:
        """Multiply a table by both precisions."""
        by_block = (
            self.rows.apply(table).reshape(len(table), *self.columns.shape[:2]).swapaxes(0, 1)
        )
        return (by_block @ self.columns).swapaxes(0, 1).reshape(table.shape)

    @property
    def log_determinant(self) -> float:
        """That of the precision between columns."""
        return float(np.linalg.slogdet(self.columns)[1].sum())

    def misfit(self, w: Array) -> Array:
        """Return each row's share of the quadratic form."""
        error = self.target - (self.operator @ w).reshape(self.target.shape)
        return (self.weighted(error) * error).sum(axis=1)


class Gaussian:
    """The precision is a band once the unknowns are sorted by `place`.

    Intraclass rows add a term of low rank within each trial, which `trial` names for each unknown.
    It is None if the band links trials, and the rank then grows with their number.
    """

    def __init__(
        self, terms: Sequence[Term], place: NDArray[np.int64], trial: NDArray[np.int64] | None
    ) -> None:
        size, self.order = len(place), np.argsort(place, kind="stable")
        self.rank = np.argsort(self.order)
        self.trial = np.zeros(size, np.int64) if trial is None else trial[self.order]
        linear, shared = np.zeros(size), []
        for term in terms:
            operator, target, rows, columns = term
            transposed = operator.T
            linear += transposed @ term.weighted(target).ravel()
            if rows.constants is not None:
                weights = np.outer(rows.constants, np.ones(target.shape[1]))
                member = (
                    np.eye(len(weights))[rows.trials.of_row]
                    if trial is None
                    else np.ones((len(target), 1))
                )
                root = np.kron(member, block_diagonal(np.linalg.cholesky(columns)))
                shared.append((transposed @ root, weights.reshape(-1, root.shape[1])))
        products = [(term.operator, term.rows.matrix, term.columns) for term in terms]
        self.factor = BandFactor(sandwich_band(products, self.rank))
        self._corrections: list[tuple[np.ndarray, Array, Array]] = []
        self.log_determinants = 2.0 * np.log(self.factor.band[self.rank, 0])
        if shared:
            self._add_low_rank(*(np.hstack(parts) for parts in zip(*shared, strict=True)))
        white = self._correct(self.factor.whiten(linear[None, self.order])[0])
        self._centre, self.mean = white, self._colour(white)

    def _add_low_rank(self, columns: Array, weights: Array) -> None:
        """Write each trial's precision as ``L (I + B diag(values) B') L'``, with orthonormal B."""
        white = self.factor.whiten(columns[self.order].T).T
        by_trial = np.argsort(self.trial, kind="stable")
        for own in np.split(by_trial, np.flatnonzero(np.diff(self.trial[by_trial])) + 1):
            basis, upper = linalg.qr(white[own], mode="economic")
            values, vectors = np.linalg.eigh(upper * weights[self.trial[own[0]]] @ upper.T)
            if values[0] <= -1.0:
                raise np.linalg.LinAlgError("Matrix is not positive definite.")
            self._corrections.append((own, basis @ vectors, (1.0 + values) ** -0.5 - 1.0))
            self.log_determinants[self.order[own[0]]] += np.log1p(values).sum()

    def _correct(self, white: Array) -> Array:
        white = white.copy()
        for own, basis, gains in self._corrections:
            white[own] += basis @ (gains * (white[own] @ basis))
        return white

    def _colour(self, white: Array) -> Array:
        return self.factor.colour(self._correct(white)[None])[0, self.rank]

    def draw(self, rng: Generator) -> Array:
        """Return one draw."""
        return self._colour(self._centre + rng.standard_normal(len(self._centre)))

    def rough_variances(self) -> Array:
        """Return the variances, leaving out any terms of low rank."""
        return self.factor.selected_inverse()[self.rank, 0]

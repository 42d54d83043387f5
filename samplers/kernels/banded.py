"""Gaussians whose precision is a wide band, through LAPACK and matrix products.

A symmetric matrix with ``b`` diagonals is stored as an (n, b) array, ``band[j, d] = A[j + d, j]``,
which is LAPACK's lower band layout. For blocks a few rows wide, `tridiagonal` is faster.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from latentzoo.samplers.kernels.dense import Array

_PANEL = 48


def _skewed(padded: Array, width: int) -> Array:
    """View a matrix so that row ``j`` begins at its diagonal entry."""
    rows, step = padded.strides
    return as_strided(padded, (len(padded), width), (rows + step, step))


def to_band(matrix: Array) -> Array:
    """Return all the diagonals of a symmetric matrix."""
    b = len(matrix)
    padded = np.zeros((b, 2 * b))
    padded[:, :b] = matrix
    return _skewed(padded, b).copy()


def _upper_rows(band: Array) -> Array:
    """Return some rows of a band as the dense rows of the upper triangle."""
    padded = np.zeros((len(band), len(band) + band.shape[1] - 1))
    _skewed(padded, band.shape[1])[...] = band
    return padded


def from_band(band: Array) -> Array:
    """Return the symmetric matrix that spans these rows of a band."""
    upper = _upper_rows(band)[:, : len(band)]
    matrix = upper + upper.T
    np.einsum("ii->i", matrix)[...] *= 0.5
    return matrix


class BandFactor:
    """The Cholesky factor of a positive definite band, which it overwrites."""

    def __init__(self, band: Array) -> None:
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed or not np.isfinite(factor[0]).all():
            raise np.linalg.LinAlgError("Matrix is not positive definite.")
        self.band = factor.T

    def log_determinant(self) -> float:
        """Return the matrix's log determinant."""
        return 2.0 * float(np.log(self.band[:, 0]).sum())

    def solve(self, vectors: Array) -> Array:
        """Multiply each row of `vectors` by the matrix's inverse."""
        return lapack.dpbtrs(self.band.T, vectors.T, lower=1)[0].T

    def whiten(self, vectors: Array) -> Array:
        """Multiply each row of `vectors` by the factor's inverse."""
        return lapack.dtbtrs(self.band.T, vectors.T, uplo="L")[0].T

    def colour(self, vectors: Array) -> Array:
        """Give rows of white noise the inverse of the matrix as their covariance."""
        return lapack.dtbtrs(self.band.T, vectors.T, uplo="L", trans="T")[0].T

    def selected_inverse(self) -> Array:
        """Return the inverse's entries within the band (Takahashi's recursion, by panels)."""
        n, b = self.band.shape
        out, size = np.zeros((n, b)), min(n, b + 4 * _PANEL)
        # The part of the inverse just below the panel, which slides up the diagonal of a buffer.
        buffer, at = np.zeros((size, size)), size
        for stop in range(n, 0, -_PANEL):
            start = max(stop - _PANEL, 0)
            width, below = stop - start, min(b - 1, n - stop)
            if at < width:
                buffer[size - below :, size - below :] = buffer[at : at + below, at : at + below]
                at = size - below
            rows = _upper_rows(self.band[start:stop])
            inverse = lapack.dtrtri(rows[:, :width])[0]
            gain = inverse @ rows[:, width : width + below]
            cross = -gain @ buffer[at : at + below, at : at + below]
            own = inverse @ inverse.T - cross @ gain.T
            own = 0.5 * (own + own.T)  # rounding error that is not symmetric grows along the band
            rows[:, :width], rows[:, width : width + below] = own, cross
            rows[:, width + below :] = 0.0
            out[start:stop] = _skewed(rows, b)
            buffer[at - width : at, at - width : at + below] = rows[:, : width + below]
            buffer[at : at + below, at - width : at] = cross.T
            at -= width
        return out

"""Runs of scans in their cosine basis, where stationary noise is all but independent."""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from latentzoo.samplers.kernels.dense import Array

_LAGS = 8  # rows this near one another show how much noise voxels share at their frequency


def cosine_transform(columns: Array, lengths: tuple[int, ...]) -> Array:
    """Turn each run's rows into coefficients of orthonormal cosines."""
    runs = np.split(columns, np.cumsum(lengths)[:-1])
    return np.concatenate([dct(run, axis=0, norm="ortho") for run in runs])


def row_frequencies(lengths: tuple[int, ...]) -> Array:
    """Return the frequency of each row of `cosine_transform`, in cycles per scan."""
    return np.concatenate([np.arange(n) / (2.0 * n) for n in lengths])


def some_voxels(count: int, most: int) -> slice:
    """Select evenly spaced voxels."""
    return slice(None, None, -(-count // most))


class WeightedFit(NamedTuple):
    """Least squares on a design whose rows are divided by the noise's size."""

    size: Array  # (n, 1)
    basis: Array  # (n, k), orthonormal

    @classmethod
    def of(cls, design: Array, variance: Array) -> "WeightedFit":
        """Prepare for a design with these variances by row."""
        size = np.sqrt(variance)[:, None]
        return cls(size, np.linalg.qr(design / size)[0])

    @property
    def freedom(self) -> Array:
        """The share of each row's noise that the residuals keep."""
        return np.maximum(1.0 - (self.basis**2).sum(axis=1), 0.0)

    def residuals(self, columns: Array) -> Array:
        """Return whitened residuals."""
        white = columns / self.size
        white -= self.basis @ (self.basis.T @ white)
        return white

    def sharing(self, residuals: Array, bands: Array) -> Array:
        """Return the mean squared correlation between voxels, in each of the (band, n) bands.

        Its inverse is the number of independent voxels that they are worth.
        """
        freedom, (n, p) = self.freedom, residuals.shape
        found, expected = np.zeros((2, n))
        for lag in range(1, min(_LAGS, n - 1) + 1):
            product = np.einsum("tj,tj->t", residuals[lag:], residuals[:-lag]) / p
            product += np.einsum("tk,tk->t", self.basis[lag:], self.basis[:-lag])
            for rows in (slice(lag, None), slice(None, -lag)):
                found[rows] += product**2
                expected[rows] += freedom[lag:] * freedom[:-lag]
        return np.clip(bands @ found / np.maximum(bands @ expected, 1e-12), 1.0 / p, 1.0)

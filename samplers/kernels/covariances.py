"""A block-diagonal covariance as ``M exp(S) M'``, with ``S`` symmetric and ``M`` fixed.

Unlike a Cholesky factor, ``S`` treats all directions alike, and it is near zero around ``M M'``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.kernels.dense import Array


class Exponential(NamedTuple):
    """The covariance at some ``S``."""

    cov: Array
    precision: Array
    root: Array  # M exp(S / 2)
    logs: Array  # the eigenvalues of S, block after block
    axes: Array
    log_volume: float  # the log Jacobian, but for a power of the determinant


class BlockCovariance:
    """`groups` numbers each row's block, in order. ``M`` is centred on some `typical` values."""

    def __init__(self, groups: NDArray[np.int64], typical: Sequence[Array]) -> None:
        self.groups, self.mask = groups, groups[:, None] == groups
        self.pairs = self.mask & ~np.eye(len(groups), dtype=bool)
        self.lower = np.nonzero(np.tril(self.mask))
        self.size, self.doubled = len(self.lower[0]), 1.0 + (self.lower[0] != self.lower[1])
        self.centre = np.linalg.cholesky(np.mean(typical, axis=0))
        self.uncentre = np.linalg.inv(self.centre)

    def eigen(self, matrix: Array) -> tuple[Array, Array]:
        """Decompose each block, from the lower triangle."""
        # Moved far enough apart, the blocks keep their order in a single decomposition.
        apart = 4.0 * np.abs(matrix).sum() * self.groups + self.groups
        values, vectors = np.linalg.eigh(matrix + np.diag(apart))
        return values - apart, vectors * self.mask

    def log(self, cov: Array) -> Array:
        """Return the lower triangle of ``S``."""
        values, vectors = self.eigen(self.uncentre @ cov @ self.uncentre.T)
        return (vectors * np.log(values) @ vectors.T)[self.lower]

    def exp(self, packed: Array) -> Exponential:
        """Invert `log`."""
        matrix = np.zeros(self.mask.shape)
        matrix[self.lower] = packed
        logs, axes = self.eigen(matrix)
        sd, half = np.exp(0.5 * logs), self._half_gaps(logs)[self.pairs]
        root, unroot = self.centre @ axes * sd @ axes.T, self.uncentre.T @ axes / sd
        volume = 0.5 * np.log(np.sinh(half) / half).sum()
        return Exponential(root @ root.T, unroot @ unroot.T, root, logs, axes, volume)

    @staticmethod
    def _half_gaps(logs: Array) -> Array:
        half = 0.5 * (logs[:, None] - logs)
        return np.copysign(np.maximum(np.abs(half), 1e-5), half)

    def gradient(self, at: Exponential, to_precision: Array, to_logs: Array) -> Array:
        """Differentiate `log_volume` plus a function with these slopes (Daleckii and Krein)."""
        half, inverse_sd = self._half_gaps(at.logs), np.exp(-0.5 * at.logs)
        turned = self.uncentre.T @ at.axes
        inner = -(turned.T @ to_precision @ turned) * np.sinh(half) / half
        inner *= np.outer(inverse_sd, inverse_sd)
        repulsion = 0.5 * ((1.0 / np.tanh(half) - 1.0 / half) * self.pairs).sum(axis=1)
        inner += np.diag(to_logs + repulsion)
        return self.doubled * (at.axes @ inner @ at.axes.T)[self.lower]

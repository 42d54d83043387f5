"""Each voxel's correlation between scans: an autoregression of any order, estimated beforehand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.ndimage import correlate1d

from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class SerialNoise:
    """Stationary within each run, with unit variance times the square of the run's scale.

    A run's precision is a banded Toeplitz matrix less a small block in each of two corners (Box
    and Jenkins, appendix A7.4), so products with it cost little for any number of groups.
    """

    partial: Array  # (group, order) partial autocorrelations
    group: NDArray[np.int64]  # of each voxel
    lengths: tuple[int, ...]
    run_scale: Array

    @property
    def order(self) -> int:
        """How many earlier scans predict each one."""
        return self.partial.shape[1]

    @cached_property
    def members(self) -> list[NDArray[np.int64]]:
        """The voxels of each group."""
        counts = np.bincount(self.group, minlength=len(self.partial))
        return np.split(np.argsort(self.group, kind="stable"), np.cumsum(counts)[:-1])

    @cached_property
    def predictors(self) -> tuple[Array, Array]:
        """(place, order, group) weights of earlier scans, and (place, group) errors."""
        weights = np.zeros((self.order + 1, self.order, len(self.partial)))
        for k, partial in enumerate(self.partial.T):
            weights[k + 1, :k] = weights[k, :k] - partial * weights[k, :k][::-1]
            weights[k + 1, k] = partial
        remaining = np.cumprod(1.0 - self.partial.T**2, axis=0)
        return weights, np.sqrt(np.vstack([np.ones(len(self.partial)), remaining]))

    @property
    def place(self) -> NDArray[np.int64]:
        """How many of the scans that would predict each one are in its run."""
        return np.concatenate([np.minimum(np.arange(n), self.order) for n in self.lengths])

    @cached_property
    def taps(self) -> Array:
        """(group, order + 1): the filter that whitens the middle of a run."""
        weights, errors = self.predictors
        return (np.vstack([np.ones(len(self.partial)), -weights[-1]]) / errors[-1]).T

    @cached_property
    def _diagonals(self) -> Array:
        taps, size = self.taps, self.order + 1
        return np.column_stack([(taps[:, k:] * taps[:, : size - k]).sum(1) for k in range(size)])

    @cached_property
    def _corner(self) -> Array:
        steps = np.arange(self.order)
        hankel = np.pad(self.taps[:, 1:], ((0, 0), (0, self.order)))[:, steps[:, None] + steps]
        return hankel @ hankel

    @cached_property
    def _ends(self) -> tuple[NDArray[np.int64], Array]:
        """The rows that lead inwards from each end of each run, and that run's precision."""
        stops, steps = np.cumsum(self.lengths)[:, None], np.arange(self.order)
        starts = stops - np.array(self.lengths)[:, None]
        rows = np.vstack([starts + steps, stops - 1 - steps])
        return rows, np.tile(self.run_scale**-2.0, 2)[:, None, None]

    @cached_property
    def _shifts(self) -> sparse.csr_array:
        """For each lag, the (n, n) matrix that pairs scans so far apart; stacked."""

        def pairs(lag: int, n: int) -> sparse.sparray:
            half = sparse.eye_array(n, k=lag)
            return half + half.T if lag else half

        runs = list(zip(self.lengths, self.run_scale, strict=True))
        blocks = [
            sparse.block_diag([pairs(lag, n) / scale**2 for n, scale in runs])
            for lag in range(self.order + 1)
        ]
        return sparse.csr_array(sparse.vstack(blocks))

    def gram(self, left: Array, right: Array) -> Array:
        """Return ``left' W right`` for each group's precision W. Pass the narrower on the left."""
        (n, a), groups, (rows, weight) = left.shape, len(self.partial), self._ends
        products = (self._shifts @ left).reshape(-1, n, a).mT @ right
        toeplitz = self._diagonals @ products.reshape(len(products), -1)
        corners = (self._corner[:, None] @ (weight * left[rows])).reshape(groups, -1, a)
        return toeplitz.reshape(groups, a, -1) - corners.mT @ right[rows.ravel()]

    def precision_times(self, g: int, columns: Array) -> Array:
        """Multiply (n, k) columns by one group's precision."""
        diagonals, (rows, weight) = self._diagonals[g], self._ends
        window, product = np.concatenate([diagonals[:0:-1], diagonals]), np.empty_like(columns)
        stops = np.cumsum(self.lengths)
        for stop, n, scale in zip(stops, self.lengths, self.run_scale, strict=True):
            run = slice(stop - n, stop)
            correlate1d(columns[run], window / scale**2, 0, product[run], "constant")
        for end, excess in zip(rows, self._corner[g] @ (weight * columns[rows]), strict=True):
            product[end] -= excess
        return product

    def whiten(self, residual: Array, group: NDArray[np.int64]) -> tuple[Array, Array]:
        """Return the innovations of columns in these groups, and the log of their divisors."""
        (weights, errors), place = self.predictors, self.place
        divisor = errors[:, group][place] * np.repeat(self.run_scale, self.lengths)[:, None]
        white = residual.astype(float)
        for k in range(self.order):
            white[k + 1 :] -= weights[:, k, group][place[k + 1 :]] * residual[: -k - 1]
        return white / divisor, np.log(divisor)

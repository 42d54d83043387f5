"""Each voxel's correlation between scans: a second-order autoregression, estimated beforehand."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from latentzoo.samplers.kernels.dense import Array

_PAIRS = list(combinations_with_replacement(range(3), 2))
_FIRST, _SECOND = np.arange(-0.6, 0.97, 0.04), np.arange(-0.88, 0.61, 0.04)


def _filters(partial: Array) -> tuple[Array, Array]:
    """Return (1, -phi_1, -phi_2) and the innovation's variance, from partial autocorrelations."""
    first, second = partial.T
    taps = np.column_stack([np.ones(len(partial)), -first * (1.0 - second), -second])
    return taps, (1.0 - first**2) * (1.0 - second**2)


@dataclass(frozen=True, eq=False)
class SerialNoise:
    """Stationary within each run, with unit variance times the square of the run's scale."""

    partial: Array  # (group, 2)
    group: NDArray[np.int64]  # of each voxel
    lengths: tuple[int, ...]
    run_scale: Array

    @cached_property
    def members(self) -> list[NDArray[np.int64]]:
        """The voxels of each group."""
        counts = np.bincount(self.group, minlength=len(self.partial))
        return np.split(np.argsort(self.group, kind="stable"), np.cumsum(counts)[:-1])

    @cached_property
    def weights(self) -> Array:
        """(group, 6): a group's precision is this combination of `bands`."""
        taps, innovation = _filters(self.partial)
        return np.column_stack([taps[:, a] * taps[:, b] / innovation for a, b in _PAIRS])

    @cached_property
    def bands(self) -> sparse.csr_array:
        """Six symmetric (n, n) matrices, stacked (Box and Jenkins, appendix A7.4)."""

        def band(a: int, b: int, n: int) -> sparse.sparray:
            rows = np.arange(a, n - b)
            half = sparse.coo_array((np.ones(len(rows)), (rows, rows + b - a)), shape=(n, n))
            return half if a == b else half + half.T

        runs = list(zip(self.lengths, self.run_scale, strict=True))
        blocks = [sparse.block_diag([band(*pair, n) / s**2 for n, s in runs]) for pair in _PAIRS]
        return sparse.csr_array(sparse.vstack(blocks))

    def banded(self, columns: Array) -> Array:
        """Return the product of each of `bands` with (n, k) columns."""
        return (self.bands @ columns).reshape(len(_PAIRS), *columns.shape)

    def precision_times(self, g: int, columns: Array) -> Array:
        """Multiply (n, k) columns by one group's precision."""
        n = len(columns)
        mix = sparse.kron(self.weights[g][None], sparse.eye_array(n), format="csr")
        return (mix @ self.bands) @ columns

    @cached_property
    def predictors(self) -> tuple[Array, Array]:
        """(3, 2, group) weights of the last two scans and (3, group) errors, by place in a run."""
        taps, innovation = _filters(self.partial)
        first, zero = self.partial[:, 0], np.zeros(len(taps))
        weights = np.array([[zero, zero], [first, zero], -taps[:, 1:].T])
        return weights, np.sqrt([zero + 1.0, 1.0 - first**2, innovation])

    @property
    def place(self) -> NDArray[np.int64]:
        """How many of the two scans before each are in its run."""
        return np.concatenate([np.minimum(np.arange(n), 2) for n in self.lengths])

    def whiten(self, residual: Array, group: NDArray[np.int64]) -> tuple[Array, Array]:
        """Return the innovations of columns in these groups, and the log of their divisors."""
        weights, errors = (a[..., group] for a in self.predictors)
        divisor = errors[self.place] * np.repeat(self.run_scale, self.lengths)[:, None]
        past = sum(weights[self.place, k] * np.roll(residual, k + 1, axis=0) for k in range(2))
        return (residual - past) / divisor, np.log(divisor)


def _expected_correlations(basis: Array, lengths: tuple[int, ...], partial: Array) -> Array:
    """Return what least-squares residuals would show at lags 1 and 2 under each candidate.

    Fitting drifts takes out slow noise, so residuals understate the correlation (Worsley 2002).
    """
    n, most = len(basis), min(max(lengths), 150)
    run = np.repeat(np.arange(len(lengths)), lengths)
    within = [(run[: n - lag] == run[lag:]).astype(float) for lag in range(most)]
    table = np.zeros((3, most))
    for k in range(3):
        pairs = sparse.diags_array([0.5 * within[k]], offsets=[k], shape=(n, n))
        moved = (pairs + pairs.T) @ basis
        left = moved - 0.5 * basis @ (basis.T @ moved)
        for lag in range(most):
            lost = (left[: n - lag] * basis[lag:] + basis[: n - lag] * left[lag:]).sum(axis=1)
            table[k, lag] = within[lag].sum() * (lag == k) - (1 + (lag > 0)) * within[lag] @ lost
    taps, correlation = _filters(partial)[0], np.ones((most, len(partial)))
    correlation[1] = partial[:, 0]
    for lag in range(2, most):
        correlation[lag] = -taps[:, 1] * correlation[lag - 1] - taps[:, 2] * correlation[lag - 2]
    moments = table @ correlation
    return (moments[1:] / moments[0]).T


def _partial_scores(correlations: Array) -> Array:
    """Return Fisher's transform of the partial autocorrelations, whose errors are about even."""
    first = np.clip(correlations[:, 0], -0.995, 0.995)
    second = np.clip((correlations[:, 1] - first**2) / (1.0 - first**2), -0.995, 0.995)
    return np.arctanh(np.column_stack([first, second]))


def estimate_noise(
    data: Array, design: Array, lengths: tuple[int, ...], pooled: bool
) -> tuple[SerialNoise, Array]:
    """Estimate the correlations from residuals; also return the residual variances."""
    basis = np.linalg.qr(design)[0]
    residual, (n, k) = data - basis @ (basis.T @ data), design.shape
    starts = np.cumsum([0, *lengths[:-1]])
    runs = [residual[a : a + length] for a, length in zip(starts, lengths, strict=True)]
    products = np.array(
        [[np.einsum("tj,tj->j", r[lag:], r[: len(r) - lag]) for lag in range(3)] for r in runs]
    )
    freedom = np.add.reduceat(1.0 - (basis**2).sum(axis=1), starts)
    variance = products[:, 0].sum(axis=0) / (n - k)
    run_scale = np.sqrt(np.mean(products[:, 0] / variance, axis=1) / np.maximum(freedom, 1.0))
    run_scale = np.maximum(run_scale, 1e-6)
    products = (products / run_scale[:, None, None] ** 2).sum(axis=0)
    scores = _partial_scores((1.0 + 2.0 / n) * (products[1:] / products[0]).T)
    # Shrink towards the mean over voxels, by the share of the spread that chance explains.
    centre = scores.mean(axis=0)
    chance = 1.0 / ((n - k) * (1.0 - np.tanh(centre) ** 2))
    kept = np.maximum(1.0 - chance / np.maximum(scores.var(axis=0), 1e-12), 0.0)
    scores = centre + (not pooled) * kept * (scores - centre)
    grid = np.stack(np.meshgrid(_FIRST, _SECOND), axis=-1).reshape(-1, 2)
    nearest = KDTree(_partial_scores(_expected_correlations(basis, lengths, grid))).query(scores)[1]
    used, group = np.unique(nearest, return_inverse=True)
    return SerialNoise(grid[used], group, lengths, run_scale), products[0] / (n - k)

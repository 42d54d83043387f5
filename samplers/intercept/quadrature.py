"""Exact moments: ``(b, theta)`` is Gaussian given the two scales, which a grid covers."""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from latentzoo.samplers.intercept.records import Sums
from latentzoo.samplers.kernels.dense import Array

_POINTS = 49
_DEPTH = 22.0  # below the peak, where the grid may end
_REACH = 10.0  # how far a log scale may go, beyond both its guess and the data's spread

type ScalePrior = Callable[[Array], Array]


def _conditional(sums: Sums, factor: Array, logs: Array) -> tuple[Array, Array, Array]:
    """Return the log density of (count, 2) log scales, and the line's mean and covariance."""
    noise, spread = np.exp(2.0 * logs).T[..., None]
    sizes, kind = np.unique(sums.size, return_inverse=True)
    columns = np.column_stack([sums.x, np.ones(len(kind)), sums.y])
    products = np.zeros((len(sizes), 3, 3))
    np.add.at(products, kind, columns[:, :, None] * columns[:, None, :])
    gram = np.tensordot(sizes / (noise + sizes * spread), products, 1)
    gram[:, ::2, ::2] += sums.within / noise[..., None]
    precision = gram[:, :2, :2] + factor[:4:2, :4:2]
    precision += 1e-13 * (1.0 + np.einsum("naa->na", precision))[..., None] * np.eye(2)
    shift = gram[:, :2, 2] + factor[::2, 4] - logs @ factor[1::2, :4:2]
    cov = np.linalg.inv(precision)
    # A site of one row is singular but for its cavity; `cov @ shift` would lose every digit.
    mean = np.linalg.solve(precision, shift[..., None])[..., 0]
    own = logs * (factor[1::2, 4] - 0.5 * logs @ factor[1::2, 1:4:2])
    size = np.log1p(sizes * spread / noise) @ np.bincount(kind) + np.linalg.slogdet(precision)[1]
    value = 0.5 * ((shift * mean).sum(axis=1) - gram[:, 2, 2] - size) + own.sum(axis=1)
    return value - sums.size.sum() * logs[:, 0], mean, cov


def posterior_moments(
    sums: Sums, factor: Array, guess: Array, scale_prior: ScalePrior | None = None
) -> tuple[Array, Array]:
    """Return the mean and covariance of (b, log sigma, theta, log tau) under a Gaussian factor.

    The grid grows and shrinks until it just holds the posterior.
    """
    box = guess[1::2, None] + np.array([-1.0, 1.0])
    for _ in range(60):
        axes = np.linspace(box[:, 0], box[:, 1], _POINTS).T
        logs = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        value, mean, cov = _conditional(sums, factor, logs)
        value += scale_prior(logs) if scale_prior else 0.0
        inside, fitted = (value >= np.nanmax(value) - _DEPTH).reshape(_POINTS, -1), box.copy()
        for k, axis in enumerate(axes):
            first, last = np.flatnonzero(inside.any(axis=1 - k))[[0, -1]]
            width = axis[-1] - axis[0]
            if first == 0 or last == _POINTS - 1:
                fitted[k] += 0.6 * width * np.array([-1.0 * (first == 0), last == _POINTS - 1])
            elif last - first < 0.5 * _POINTS:
                fitted[k] = axis[[first, last]] + np.array([-2.0, 2.0]) * width / _POINTS
        fitted = np.clip(
            fitted, min(guess[1::2].min(), 0.0) - _REACH, max(guess[1::2].max(), 0.0) + 0.5 * _REACH
        )
        if np.array_equal(fitted, box):
            break
        box = fitted
    weights, points = softmax(np.nan_to_num(value, nan=-np.inf)), np.empty((len(logs), 4))
    points[:, ::2], points[:, 1::2] = mean, logs
    centred = points - weights @ points
    total = (centred.T * weights) @ centred
    total[::2, ::2] += np.tensordot(weights, cov, 1)
    return weights @ points, total + 1e-12 * np.diag(np.diag(total) + 1e-6)

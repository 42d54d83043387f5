"""The prior as a factor of its own, so that it counts once whatever its family."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import qmc

from latentzoo.samplers.ep import gaussian
from latentzoo.samplers.kernels.dense import Array

type LogPrior = Callable[[Array], Array]
"""From (count, d) points to their log densities, Jacobians included."""

_FLAT_SCALE = 100.0


def first_factor(log_prior: LogPrior, centre: Array) -> Array:
    """Return a rough Gaussian, as wide along each axis as the prior is around `centre`."""
    trials, scales = np.geomspace(1e-12, 1e12, 97), np.full(len(centre), _FLAT_SCALE)
    for i, axis in enumerate(np.eye(len(centre))):
        values = log_prior(centre + np.outer(np.concatenate([[0.0], trials, -trials]), axis))
        fallen = ~(values[1:].reshape(2, -1).sum(axis=0) > 2.0 * values[0] - 1.0)
        if fallen.any():
            scales[i] = trials[np.argmax(fallen)]
    return gaussian.from_precision(centre, np.diag(scales**-2))


@cache
def _design(d: int) -> tuple[Array, Array]:
    """Return fixed symmetric points with heavy tails, and log weights that make them normal."""
    half = ndtri(qmc.Sobol(d, rng=0).random(2048 if d < 20 else 8192))
    wide = 1.0 + 1.5 / np.sqrt(d)
    half[len(half) // 2 :] *= wide
    squares = np.tile((half**2).sum(axis=1), 2)
    mixture = np.logaddexp(-0.5 * squares, -0.5 * squares / wide**2 - d * np.log(wide))
    return np.vstack([half, -half]), -0.5 * squares - mixture


def matched_factor(log_prior: LogPrior, cavity: Array, guess: Array) -> Array:
    """Return the prior's factor for this cavity, by importance sampling from near `guess`.

    The points' error on the proposal itself is divided out, so a Gaussian prior is exact.
    """
    cavity = gaussian.without_negative_precision(cavity, guess)
    (points, base), (mean, root) = _design(len(guess)), gaussian.mean_and_root(guess)
    undo = np.linalg.inv(np.linalg.cholesky((points.T * softmax(base)) @ points))
    even, squares = points @ undo.T, (points**2).sum(axis=1)
    for _ in range(40):
        values = mean + points @ root.T
        ratio = log_prior(values) + gaussian.log_factor(cavity, values, mean) + 0.5 * squares
        ratio = np.nan_to_num(ratio, nan=-np.inf, neginf=-np.inf)
        for power in 0.5 ** np.arange(60.0):  # approach a distant target in stages
            weights = softmax(base + power * ratio)
            if weights @ weights < 20.0 / len(weights):
                break
        shift = weights @ even
        stretch = np.linalg.cholesky(((even - shift).T * weights) @ (even - shift))
        mean, root = mean + root @ shift, root @ stretch
        if max(np.abs(shift).max(), np.abs(stretch - np.eye(len(mean))).max()) < 1e-12:
            break
        root = gaussian.mean_and_root(gaussian.from_moments(mean, root @ root.T))[1]
    return gaussian.from_moments(mean, root @ root.T) - cavity

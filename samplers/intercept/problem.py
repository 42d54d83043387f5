"""The data as standardised group sums, and the way back to the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.base import State
from latentzoo.samplers.intercept.records import Prior, Sums
from latentzoo.samplers.kernels.dense import Array


def group_sums(x: Array, y: Array, group: NDArray[np.int64], groups: int) -> tuple[Sums, Array]:
    """Return the sums, and each group's own (2, 2) products."""
    count = np.bincount(group, minlength=groups).astype(float)
    means = [np.bincount(group, v, groups) / np.maximum(count, 1.0) for v in (x, y)]
    dx, dy = x - means[0][group], y - means[1][group]
    xx, xy, yy = (np.bincount(group, a * b, groups) for a, b in ((dx, dx), (dx, dy), (dy, dy)))
    each = np.stack([xx, xy, xy, yy], axis=-1).reshape(-1, 2, 2)
    return Sums(count, means[0], means[1], each.sum(axis=0)), each


def intercept_conditional(sums: Sums, shared: Array) -> tuple[Array, Array]:
    """Return the intercepts' means and variances given (..., 4) shared parameters."""
    slope, log_sigma, level, log_tau = np.moveaxis(shared, -1, 0)[..., None]
    weight = sums.size * np.exp(-2.0 * log_sigma)
    variance = 1.0 / (weight + np.exp(-2.0 * log_tau))
    return level + variance * weight * (sums.y - slope * sums.x - level), variance


@dataclass(frozen=True, eq=False)
class Problem:
    """Sums and prior in standard units, with the centres and scales of x and y."""

    sums: Sums
    products: Array  # (group, 2, 2)
    prior: Prior
    centre: Array
    scale: Array

    @cached_property
    def to_user(self) -> tuple[Array, Array]:
        """The matrix and offset that take (b, log sigma, theta, log tau) to the user's units."""
        (x, y), ratio, log_scale = self.centre, self.scale[1] / self.scale[0], np.log(self.scale[1])
        matrix = np.diag([ratio, 1.0, self.scale[1], 1.0])
        matrix[2, 0] = -ratio * x
        return matrix, np.array([0.0, log_scale, y, log_scale])

    @cached_property
    def guess(self) -> Array:
        """Moment estimates of the shared parameters."""
        sums, seen = self.sums, self.sums.size > 0
        means = np.stack([sums.x, sums.y])
        (xx, xy), (_, yy) = sums.within + 1e-6 * (means * sums.size) @ means.T
        slope = xy / xx if xx > 0 else 0.0
        residual, spare = (sums.y - slope * sums.x)[seen], sums.size.sum() - seen.sum()
        noise = (yy - slope * xy) / spare if spare > 1 else 0.5 * residual.var()
        noise = max(noise, 1e-12)
        spread = max(residual.var(), 0.1 * noise / sums.size.max())
        return np.array([slope, 0.5 * np.log(noise), residual.mean(), 0.5 * np.log(spread)])

    def log_prior(self, shared: Array) -> Array:
        """Return the prior's log density at (..., 4) points, up to a constant."""
        line, logs, prior = shared[..., ::2], shared[..., 1::2], self.prior
        with np.errstate(over="ignore"):
            variances = np.exp(np.minimum(2.0 * logs, 600.0))
            scales = (1.0 - prior.power) * logs - 0.5 * prior.rate * variances
        return (line * (prior.shift - 0.5 * line @ prior.precision) + scales).sum(axis=-1)

    @cached_property
    def intercept_units(self) -> tuple[float, float, float]:
        """The factor, offset and multiple of ``b`` that take an intercept to the user's units."""
        matrix, offset = self.to_user
        return float(matrix[2, 2]), float(offset[2]), float(matrix[2, 0])

    def named_shared(self, shared: Array) -> State:
        """Return the model's shared variables from standardised ones."""
        matrix, offset = self.to_user
        # Not a matrix product, whose rounding would depend on how many draws come at once.
        user = (shared[..., None, :] * matrix).sum(axis=-1) + offset
        slope, log_sigma, mean, log_tau = np.moveaxis(user, -1, 0)
        scales = {"sigma": np.exp(log_sigma), "intercept_sd": np.exp(log_tau)}
        return {"slope": slope, "intercept_mean": mean} | scales

    def named(self, shared: Array, intercepts: Array) -> State:
        """Return all the model's variables from standardised ones."""
        factor, offset, tilt = self.intercept_units
        intercepts = factor * intercepts + (offset + tilt * shared[..., :1])
        return self.named_shared(shared) | {"intercept": intercepts}

    def shared(self, state: State) -> Array:
        """Return the standardised shared parameters of a state."""
        matrix, offset = self.to_user
        values = [
            state["slope"],
            np.log(state["sigma"]),
            state["intercept_mean"],
            np.log(state["intercept_sd"]),
        ]
        return np.linalg.solve(matrix, np.array(values) - offset)

"""The sizes of the data and of their noise, to which default priors are scaled."""

from functools import cached_property

import numpy as np

from latentzoo.models.common.checks import listing
from latentzoo.models.common.table import Table
from latentzoo.samplers.kernels.components import principal_axes, ridge_fit
from latentzoo.samplers.kernels.dense import Array

_LEAST_NOISE = 1e-8  # as a share of a channel's variance
_PILOT_STEPS = 50
COLLINEAR = 3e-5
"""Standardised covariates count as collinear when a combination of them varies less than this."""


def constant_columns(values: Array) -> np.ndarray:
    """Flag the columns that vary by no more than rounding error."""
    high, low = np.nanmax(values, axis=0), np.nanmin(values, axis=0)
    return high - low <= 1e-13 * np.maximum(np.abs(high), np.abs(low))


def _pilot_factors(data: Array, seen: np.ndarray, design: Array, rank: int) -> Array:
    """Fit a rough factor analysis by EM; return each channel's variance given the others."""
    (n, p), q, weights = data.shape, design.shape[1], seen * 1.0
    count, k = weights.sum(axis=0), q + rank
    coef, noise = np.hstack([np.zeros((p, q)), principal_axes(data, rank)]), np.full(p, 0.5)
    for _ in range(_PILOT_STEPS):
        loading = coef[:, q:] / np.sqrt(noise)[:, None]
        outer = (loading[:, :, None] * loading[:, None, :]).reshape(p, -1)
        cov = np.linalg.inv((weights @ outer).reshape(n, rank, rank) + np.eye(rank))
        pull = (weights * (data - design @ coef[:, :q].T) / np.sqrt(noise)) @ loading
        z = np.hstack([design, (cov @ pull[..., None])[..., 0]])
        second = z[:, :, None] * z[:, None, :]
        second[:, q:, q:] += cov
        grams, moments = (weights.T @ second.reshape(n, -1)).reshape(p, k, k), data.T @ z
        coef = np.linalg.solve(grams + 1e-10 * np.eye(k), moments[..., None])[..., 0]
        left = (data**2).sum(axis=0) - (coef * moments).sum(axis=1)
        noise = np.maximum(left / np.maximum(count, 1.0), _LEAST_NOISE)
    loading = coef[:, q:] / np.sqrt(noise)[:, None]
    leverage = (loading @ np.linalg.inv(loading.T @ loading + np.eye(rank)) * loading).sum(axis=1)
    variance = noise / np.maximum(1.0 - leverage, 1e-12) * count / np.maximum(count - k, 1.0)
    return np.where(count - k >= 2, variance, 1.0)  # so few values say nothing about the noise


def _unexplained_share(standardised: Array, seen: np.ndarray, design: Array, m: int) -> Array:
    """Estimate the share of each channel's variance that the other channels cannot predict."""
    (n, p), q, complete = standardised.shape, design.shape[1], seen.all(axis=1)
    spare = complete.sum() - q - p + 1
    if spare >= 10:
        residual = ridge_fit(standardised[complete], design[complete])[1]
        gram = residual.T @ residual + 1e-3 * _LEAST_NOISE * len(residual) * np.eye(p)
        return 1.0 / np.diag(np.linalg.inv(gram)) / spare
    rank, rows = min(m, (min(n - q, p) - 1) // 2), slice(None, None, -(-n // 2000))
    if rank < 1:
        return np.ones(p)
    basis = np.linalg.qr(design[rows])[0]
    return _pilot_factors(standardised[rows], seen[rows], basis * np.sqrt(len(basis)), rank)


def slope_covariance(covariates: Array) -> Array:
    """Return the inverse of the covariates' covariance, so that the prior limits only the fit.

    Directions that the covariates do not span are treated as if they were uncorrelated.
    """
    flat = constant_columns(covariates)
    sd = np.where(flat, 1.0, covariates.std(axis=0))
    unit = (covariates - covariates.mean(axis=0)) / sd * ~flat
    values, vectors = np.linalg.eigh(unit.T @ unit / len(unit))
    values = np.where(values > COLLINEAR**2, np.minimum(values, 1.0), 1.0)
    return (vectors / values) @ vectors.T / np.outer(sd, sd)


class Scales:
    """Each scale, computed only if a prior asks for it."""

    def __init__(self, table: Table, design: Array, n_latents: int, full_noise: bool) -> None:
        self.table, self.design, self.full_noise = table, design, full_noise
        self.p, self.q, self.m = table.values.shape[1], design.shape[1], n_latents

    @cached_property
    def variance(self) -> Array:
        """Each channel's variance."""
        flat = constant_columns(self.table.values)
        if flat.any():
            raise ValueError(
                f"`data` is constant, or has a single value, in column "
                f"{listing(self.table.columns[flat])}, so the default prior has no scale for it. "
                "Drop those columns, or pass a `prior` with `coef_cov` and `noise_scale`."
            )
        return np.nanvar(self.table.values, axis=0, ddof=1)

    @cached_property
    def _regression(self) -> tuple[Array, Array]:
        residual = ridge_fit(self.table.values, self.design)[1]
        freedom = (~np.isnan(self.table.values)).sum(axis=0) - self.q
        left = np.where(freedom >= 2, (residual**2).sum(axis=0) / np.maximum(freedom, 1), np.inf)
        return residual, np.clip(left, _LEAST_NOISE * self.variance, self.variance)

    @property
    def residual_variance(self) -> Array:
        """What the covariates leave of each channel's variance."""
        return self._regression[1]

    @cached_property
    def noise_guess(self) -> Array:
        """A rough value of each channel's noise variance."""
        return self._given_the_others if self.m else self.residual_variance

    @cached_property
    def _given_the_others(self) -> Array:
        residual, variance = self._regression
        seen = ~np.isnan(self.table.values)
        share = _unexplained_share(residual / np.sqrt(variance), seen, self.design, self.m)
        return np.clip(share * variance, _LEAST_NOISE * self.variance, variance)

    def noise_scale(self, df: Array) -> Array:
        """Return the diagonal scale that centres a prior of this weight on the guess."""
        weight = df - self.p - 1.0 if self.full_noise else df - 2.0
        return np.maximum(weight, 1.0) * self.noise_guess

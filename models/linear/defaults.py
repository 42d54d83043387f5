"""Weak, proper priors scaled to the data. `docs/linear.md` gives the reasons for each."""

from functools import cached_property
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from latentzoo.models.common.scales import Scales, constant_columns, slope_covariance
from latentzoo.models.common.table import Table
from latentzoo.samplers.kernels.dense import Array

_COEF_SPREAD = 10.0  # prior standard deviations of the data, per standard deviation of a covariate

type Residuals = Literal["independent", "correlated", "rough"]
"""Whether a plain fit's residuals measure the noise, and if so whether a ``rho`` is learned."""


class Defaults(Scales):
    """Each default, computed only if the user's prior leaves it open."""

    def __init__(
        self,
        table: Table,
        design: Array,
        source_mean: Array,
        full_noise: bool,
        residuals: Residuals = "rough",
        pilot: Array | None = None,
    ) -> None:
        super().__init__(table, design, source_mean.shape[1], full_noise)
        self.source_mean, self.residuals, self.pilot = source_mean, residuals, pilot

    @cached_property
    def noise_guess(self) -> Array:
        """A rough value of each channel's noise variance; a pilot fit's, if there is one."""
        if self.pilot is None:
            return super().noise_guess
        variance = self.pilot.diagonal() if self.full_noise else self.pilot
        return np.maximum(variance, 1e-8 * self.variance)

    @cached_property
    def source_variance(self) -> Array:
        """The variance of each column of ``S0``, or one where that is constant."""
        return np.where(constant_columns(self.source_mean), 1.0, self.source_mean.var(axis=0))

    def coef_mean(self) -> Array:
        """Return each channel's mean for its intercept, and zero for all else."""
        mean = np.zeros((self.p, self.q + self.m))
        mean[:, 0] = np.nanmean(self.table.values, axis=0)
        return mean

    def coef_cov(self, conjugate: bool, source_variance: Array) -> Array:
        """Return ``D``, or each channel's covariance, given the sources' typical variances."""
        slopes = self.design[:, 1:]
        unit = block_diag(1.0, slope_covariance(slopes), np.diag(1.0 / source_variance))
        if conjugate:
            known = np.max(self.variance / self.noise_guess, keepdims=True)
            hidden = np.mean(self.residual_variance / self.noise_guess, keepdims=True)
        else:
            known, hidden = self.variance, self.residual_variance
        size = np.column_stack(
            [_COEF_SPREAD**2 * known] * self.q + [hidden / max(self.m, 1)] * self.m
        )
        # Independent around the covariates' means, so that shifting one changes only the intercept.
        uncentre = np.eye(self.q + self.m)
        uncentre[0, 1:] = -np.concatenate([slopes.mean(axis=0), self.source_mean.mean(axis=0)])
        cov = uncentre @ (size[:, :, None] * unit) @ uncentre.T
        return cov[0] if conjugate else cov

    def noise_df(self) -> float:
        """Return degrees of freedom that weigh about as much as two or three rows."""
        return self.p + 2.0 if self.full_noise else 2.0

    def balanced_noise_scale(self, df: Array, wide_conjugate: bool) -> Array:
        """Return `noise_scale`, made up for the rows that the prior would count as noiseless.

        A wide conjugate prior counts one for each coefficient, which narrows every interval. The
        prior's own `df` matter beside a ``rho``, which falls to let the noise's variance fall.
        """
        scale, (residual, variance) = self.noise_scale(df), self._regression
        seen, correlated = ~np.isnan(self.table.values), self.residuals == "correlated"
        rows = float(wide_conjugate) * (self.q if correlated else self.q - 1)
        weight = scale / self.noise_guess
        extra = rows + correlated * np.maximum(df - weight, 0.0)
        extra = np.where(seen.sum(axis=0) - self.q >= 2, extra, 0.0)
        if self.residuals == "rough" or not extra.any():
            return scale
        if self.m or not self.full_noise:
            return scale + extra * self.noise_guess
        # On the diagonal alone, that many rows would weaken the channels' correlations.
        if self.pilot is not None:
            return np.diag(scale) + np.sqrt(np.outer(extra, extra)) * self.pilot
        complete = seen.all(axis=1)
        residual = residual[complete] if complete.sum() > self.q + self.p else residual
        size = np.linalg.norm(residual, axis=0)
        root = residual * np.sqrt(extra * variance) / np.where(size > 0.0, size, 1.0)
        return np.diag(weight * self._given_the_others if correlated else scale) + root.T @ root

    def source_df(self) -> float:
        """Return the least whole degrees of freedom that give the covariance a variance."""
        return self.m + 4.0

    def source_scale(self, df: float) -> Array:
        """Return the scale whose prior mean is `source_variance`."""
        return max(df - self.m - 1.0, 1.0) * np.diag(self.source_variance)

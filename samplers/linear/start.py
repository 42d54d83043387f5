"""Starting values from principal components, in standardised units."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.components import nearest_orthogonal, principal_axes, ridge_fit
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.records import Prior
from latentzoo.samplers.moves.factor_table.rows import Parameters


class Guess(NamedTuple):
    """A rough fit, and the scales by which to perturb or measure departures from it."""

    state: Parameters
    channel_scale: Array
    design_scale: Array

    def perturbed(self, rng: Generator, size: float) -> Parameters:
        """Return a copy with loadings and noise moved by about `size` of their scale."""
        coef, noise, source_cov = (array.copy() for array in self.state)
        p, m = len(coef), len(source_cov)
        if m:
            unit = np.outer(self.channel_scale, 1.0 / self.design_scale[-m:]) / np.sqrt(m)
            coef[:, -m:] += size * unit * rng.standard_normal((p, m))
        noise *= np.exp(size * rng.standard_normal((p, 1)))
        return Parameters(coef, noise, source_cov)


def first_guess(data: Array, design: Array, source_mean: Array, prior: Prior) -> Guess:
    """Regress on what is known, then take principal components of what is left."""
    (n, p), q, m = data.shape, design.shape[1], source_mean.shape[1]
    count = np.maximum((~np.isnan(data)).sum(axis=0), 1)
    known = source_mean.std(axis=0) > 0
    fitted, residual = ridge_fit(data, np.hstack([design, source_mean[:, known]]))
    noise_scale = np.diag(prior.noise_scale) if prior.full_noise else prior.noise_scale[:, 0]
    scale = np.sqrt(((residual**2).sum(axis=0) + noise_scale) / count)

    source_cov = prior.source_scale / prior.source_df if prior.free_source_cov else np.eye(m)
    source_sd = np.sqrt(np.diag(source_cov))
    axes = np.zeros((p, int((~known).sum())))
    if axes.size:
        found = principal_axes(residual / scale, axes.shape[1])
        axes[:, : found.shape[1]] = 0.9 * found
        expected = (prior.coef_mean[:, q:] * source_sd / scale[:, None])[:, ~known]
        if expected.any():
            axes = axes @ nearest_orthogonal(axes.T @ expected)
    coef = np.empty((p, q + m))
    coef[:, :q] = fitted[:, :q]
    coef[:, q:][:, known] = fitted[:, q:]
    coef[:, q:][:, ~known] = axes * scale[:, None] / source_sd[~known]
    variance = scale**2 * np.maximum(1.0 - (axes**2).sum(axis=1), 0.1)
    variance = np.full(p, variance.mean()) if prior.shared_noise else variance
    noise = np.diag(variance) if prior.full_noise else variance[:, None]
    design_scale = np.concatenate([np.sqrt((design**2).sum(axis=0) / n), source_sd])
    design_scale[design_scale == 0] = 1.0
    return Guess(Parameters(coef, noise, source_cov), scale, design_scale)

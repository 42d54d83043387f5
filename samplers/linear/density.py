"""The log prior density of the parameters, for the optimisers' objective."""

import numpy as np

from latentzoo.samplers.kernels import densities
from latentzoo.samplers.kernels.densities import inverse_gamma_kernel, inverse_wishart_kernel
from latentzoo.samplers.linear.records import BY_CHANNEL, CONJUGATE, Prior
from latentzoo.samplers.moves.factor_table.rows import Parameters


def log_prior_constant(prior: Prior) -> float:
    """Return the normalising constant of the prior, or zero if it is improper."""
    if not prior.coef_precision.any():
        return 0.0
    p, k = prior.coef_mean.shape
    repeats = p if prior.structure == CONJUGATE else 1
    volume = repeats * densities.log_determinant(prior.coef_precision)
    total = 0.5 * (volume - p * k * np.log(2 * np.pi))
    if prior.full_noise:
        total += densities.inverse_wishart_constant(prior.noise_df[0], prior.noise_scale)
    else:
        terms = densities.inverse_gamma_constants(prior.noise_df, prior.noise_scale[:, 0])
        total += terms[0] if prior.shared_noise else terms.sum()
    if prior.free_source_cov:
        total += densities.inverse_wishart_constant(prior.source_df, prior.source_scale)
    return float(total)


def log_prior_kernel(prior: Prior, state: Parameters) -> float:
    """Return the part of the log prior that depends on the parameters."""
    p, k = state.coef.shape
    scale, offset = prior.noise_scale, state.coef - prior.coef_mean
    if prior.structure == CONJUGATE:
        pulled = offset @ prior.coef_precision[0]
        square = pulled @ offset.T if prior.full_noise else (pulled * offset).sum(1, keepdims=True)
        scale = scale + square
    df = prior.noise_df + (k if prior.structure == CONJUGATE else 0)
    if prior.full_noise:
        total = inverse_wishart_kernel(state.noise, df[0], scale)
    else:
        total = inverse_gamma_kernel(state.noise, df[:, None], scale)
    if prior.shared_noise:  # the inverse gamma was counted for every channel
        own = state.noise[0, 0], prior.noise_df[0], prior.noise_scale[0, 0]
        total -= (p - 1) * inverse_gamma_kernel(*own)
    if prior.structure != CONJUGATE:
        offset = offset.reshape(p if prior.structure == BY_CHANNEL else 1, -1)
        total -= 0.5 * np.vdot(offset, prior.coef_precision @ offset[:, :, None])
    if prior.free_source_cov:
        total += inverse_wishart_kernel(state.source_cov, prior.source_df, prior.source_scale)
    return float(total)

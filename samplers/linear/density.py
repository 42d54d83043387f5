"""The log prior density of the parameters, for the optimisers' objective."""

import numpy as np
from scipy.special import gammaln, multigammaln

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.records import BY_CHANNEL, CONJUGATE, Prior
from latentzoo.samplers.moves.factor_table.rows import Parameters


def _log_determinant(a: Array) -> float:
    return 2.0 * float(np.log(np.diagonal(np.linalg.cholesky(a), axis1=-2, axis2=-1)).sum())


def _wishart_constant(df: float, scale: Array) -> float:
    d = len(scale)
    return 0.5 * df * (_log_determinant(scale) - d * np.log(2.0)) - multigammaln(0.5 * df, d)


def _wishart_kernel(exponent: float, scale: Array, value: Array) -> float:
    return -0.5 * (exponent * _log_determinant(value) + float(np.vdot(np.linalg.inv(value), scale)))


def log_prior_constant(prior: Prior) -> float:
    """Return the normalising constant of the prior, or zero if it is improper."""
    if not prior.coef_precision.any():
        return 0.0
    p, k = prior.coef_mean.shape
    repeats = p if prior.structure == CONJUGATE else 1
    total = 0.5 * (repeats * _log_determinant(prior.coef_precision) - p * k * np.log(2 * np.pi))
    if prior.full_noise:
        total += _wishart_constant(prior.noise_df[0], prior.noise_scale)
    else:
        half = 0.5 * prior.noise_df
        terms = half * np.log(0.5 * prior.noise_scale[:, 0]) - gammaln(half)
        total += terms[0] if prior.shared_noise else terms.sum()
    if prior.free_source_cov:
        total += _wishart_constant(prior.source_df, prior.source_scale)
    return float(total)


def log_prior_kernel(prior: Prior, state: Parameters) -> float:
    """Return the part of the log prior that depends on the parameters."""
    p, k = state.coef.shape
    scale, offset = prior.noise_scale, state.coef - prior.coef_mean
    if prior.structure == CONJUGATE:
        pulled = offset @ prior.coef_precision[0]
        square = pulled @ offset.T if prior.full_noise else (pulled * offset).sum(1, keepdims=True)
        scale = scale + square
    exponent = prior.noise_df + 1.0 + (k if prior.structure == CONJUGATE else 0)
    if prior.full_noise:
        total = _wishart_kernel(exponent[0] + p, scale, state.noise)
    else:
        total = -0.5 * np.sum((exponent + 1.0)[:, None] * np.log(state.noise) + scale / state.noise)
    if prior.shared_noise:  # the inverse gamma was counted for every channel
        variance = state.noise[0, 0]
        own = (prior.noise_df[0] + 2.0) * np.log(variance) + prior.noise_scale[0, 0] / variance
        total += 0.5 * (p - 1) * own
    if prior.structure != CONJUGATE:
        offset = offset.reshape(p if prior.structure == BY_CHANNEL else 1, -1)
        total -= 0.5 * np.vdot(offset, prior.coef_precision @ offset[:, :, None])
    if prior.free_source_cov:
        power = prior.source_df + len(state.source_cov) + 1.0
        total += _wishart_kernel(power, prior.source_scale, state.source_cov)
    return float(total)

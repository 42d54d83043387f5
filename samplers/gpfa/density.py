"""The prior density of the parameters, and its gradient."""

import numpy as np
from scipy.special import expit, gammaln, log_expit, logit

from latentzoo.samplers.gpfa.autoregression import log_innovation_share
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.records import COEF_VAR, Parameters
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.densities import log_normal


def _normal(offset: Array, sd: Array | float) -> tuple[float, Array]:
    return log_normal(offset, sd), -offset / np.square(sd)


def _bounded(value: Array, prior: Array, natural: bool) -> tuple[float, Array]:
    """Return a logit-normal's log density and slope, for the logit or for the value itself."""
    if not value.size:
        return 0.0, value
    median, spread, upper = prior
    density, slope = _normal(value - logit(median / upper), spread)
    if not natural:
        return density, slope
    stretch = np.sum(np.log(upper) + log_expit(value) + log_expit(-value))
    return density - float(stretch), slope + 2.0 * expit(value) - 1.0


def log_prior(problem: Problem, state: Parameters, natural: bool) -> tuple[float, Parameters]:
    """Return the log density of the unconstrained parameters, or of the graph's variables."""
    prior, pooled = problem.prior, state.pooled.size > 0
    log_variance = state.log_noise - log_innovation_share(state.ar)
    half, rate = 0.5 * prior.noise_df, 0.5 * prior.noise_scale * np.exp(-log_variance)
    terms = [
        _normal(state.coef, np.sqrt(COEF_VAR)),
        _normal(state.loading, np.sqrt(problem.loading_var)),
        (float(np.sum(half * np.log(rate) - rate - gammaln(half))), rate - half),
        _normal(state.shape - (state.pooled if pooled else prior.shape_mean), prior.shape_sd),
        _normal(state.ar - state.pooled_ar, prior.ar_sd),
        _bounded(state.timescale, prior.timescale, natural),
        _bounded(state.white, prior.white, natural),
        _normal(state.pooled - prior.shape_mean[: state.pooled.size], prior.pooled_sd),
        _normal(state.pooled_ar, prior.pooled_ar_sd),
    ]
    value, gradient = sum(term[0] for term in terms), Parameters(*(term[1] for term in terms))
    if pooled:
        gradient.pooled[:] -= gradient.shape.sum(axis=0)
    gradient.pooled_ar[:] -= gradient.ar.sum(axis=0)
    if natural:
        value -= log_variance.sum()
        gradient.log_noise[:] -= 1.0
        value -= (state.coef.shape[1] + problem.k + 2) * np.log(prior.scale).sum()
        value -= problem.q * np.linalg.slogdet(prior.whiten)[1]
    gradient.ar[:] += 2.0 * np.tanh(state.ar) * gradient.log_noise[:, None]
    return float(value), gradient


def prior_precision(problem: Problem) -> Parameters:
    """Return about the diagonal of the prior's precision."""
    prior = problem.prior
    values: list[Array | float] = [
        1 / COEF_VAR,
        1 / problem.loading_var,
        0.5 * prior.noise_df,
        prior.shape_sd**-2,
        prior.ar_sd**-2,
        prior.timescale[1] ** -2,
        max(prior.white[1], 1e-3) ** -2,
        prior.pooled_sd**-2 + problem.q * prior.shape_sd[: prior.pooled_sd.size] ** -2,
        prior.pooled_ar_sd**-2 + problem.q * prior.ar_sd**-2,
    ]
    return Parameters(*(np.full(size, v) for size, v in zip(problem.sizes, values, strict=True)))

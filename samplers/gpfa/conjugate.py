"""The conjugate conditionals given the latents, which mix where no one metric fits.

`grams` are each region's (q, d + 1, d + 1) cross-products of its design, its convolved latents, the
noise factors and last its data, all whitened by the noise of the present state.
"""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.gpfa.autoregression import log_innovation_share
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.records import COEF_VAR, Parameters
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.covariances import update_variances
from latentzoo.samplers.moves.gaussian import update_responses


def coefficient_precision(problem: Problem) -> Array:
    """Return the prior precision of a region's coefficients and loadings."""
    return np.diag(1.0 / np.append([COEF_VAR] * problem.design.shape[1], problem.loading_var))


def noise_scale(problem: Problem, state: Parameters, grams: Array) -> Array:
    """Return the scale of the innovations' variance, given the state's coefficients."""
    weights = np.column_stack([state.coef, state.loading, -np.ones(problem.q)])
    squares = np.maximum(np.vecdot(weights, np.matvec(grams, weights)), 0.0)
    prior = problem.prior.noise_scale * np.exp(log_innovation_share(state.ar))
    return prior + squares * np.exp(state.log_noise)


def draw_conjugate(
    rng: Generator, problem: Problem, state: Parameters, grams: Array, counts: Array
) -> Parameters:
    """Draw coefficients with loadings, and the noise; the order is random, to be reversible."""
    for block in rng.permutation(2):
        if block:
            own, moments = grams[:, :-1, :-1].copy(), grams[:, :-1, -1].copy()
            precision = coefficient_precision(problem)
            both = update_responses(rng, own, moments, np.ones(problem.q), precision, True)
            state = state._replace(coef=both[:, : -problem.k], loading=both[:, -problem.k :])
        else:
            df, scale = problem.prior.noise_df + counts, noise_scale(problem, state, grams)
            log_noise = np.log(update_variances(rng, df, scale, True))
            grams = grams * np.exp(state.log_noise - log_noise)[:, None, None]
            state = state._replace(log_noise=log_noise)
    return state

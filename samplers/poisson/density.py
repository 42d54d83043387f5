"""The log prior density of the parameters."""

from typing import Any

import numpy as np

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.densities import log_inverse_gammas, log_inverse_wishart, log_normal
from latentzoo.samplers.poisson.blocks.effects import effect_variances, variance_prior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters


def log_prior(problem: Problem, state: Parameters) -> float:
    """Return the density of the variables as the graph states them."""
    prior, log_dispersion = problem.prior, np.log(state.dispersion)
    normals: list[tuple[Array, Any]] = [
        (state.baseline - prior.baseline_mean, prior.baseline_var),
        (state.loading, problem.loading_vars),
        (state.dynamics - prior.dynamics_mean * np.eye(problem.size), prior.dynamics_var),
        (state.drift, prior.drift_var),
        (state.initial_mean, prior.initial_mean_var),
        (state.effects, effect_variances(problem, state)),
        (state.latent_effects, problem.latent_effect_vars),
        (log_dispersion - np.log(prior.dispersion_median), prior.dispersion_spread**2),
    ]
    total = sum(log_normal(offset, np.sqrt(variance)) for offset, variance in normals)
    total += problem.neurons * np.log(problem.design.scale).sum() - log_dispersion.sum()
    total += log_inverse_gammas(state.evoked_var, *variance_prior(problem))
    if problem.process_noise == "diagonal":
        noise = np.diag(state.process_cov)
        return float(total + log_inverse_gammas(noise, prior.process_df, prior.process_scale))
    for block in problem.noise_blocks:
        cov, df = state.process_cov[block, block], problem.process_dfs[block.start]
        total += log_inverse_wishart(cov, df, prior.process_scale * np.eye(len(cov)))
    return float(total)

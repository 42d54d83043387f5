"""The objective of EM and of ICM, and its slopes, given latents that are at their best."""

import numpy as np

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.blocks import effects
from latentzoo.samplers.poisson.blocks.dynamics import transition_moments
from latentzoo.samplers.poisson.blocks.latent_effects import LatentEffects
from latentzoo.samplers.poisson.blocks.neurons import Dispersions, Regressions
from latentzoo.samplers.poisson.density import log_prior
from latentzoo.samplers.poisson.likelihood import Sums
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Doubt, Parameters, Paths

_AMPLE = 10.0  # more than the prior expects, so that no latent is shrunk much


def dispersions_of(
    problem: Problem, state: Parameters, paths: Paths, cores: int = 0
) -> Dispersions:
    """Return the block. EM takes the mode of the log, and ICM that of the dispersion."""
    block = Dispersions(problem, state, paths, cores)
    block.natural = paths.spread is None
    return block


def em_doubt(problem: Problem) -> Doubt:
    """Return the doubt of loadings whose latents have variance `_AMPLE`.

    Without one, EM would evade the loadings' prior by inflating the latents, along a long ridge.
    """
    spikes = problem.data.counts.sum(axis=0)[:, None]
    costs = problem.spread(spikes / (_AMPLE * spikes + 1.0 / problem.loading_vars)).sum(axis=0)
    return Doubt(np.zeros(problem.size), np.diag(costs / problem.n))


def em_objective(problem: Problem, state: Parameters, bounds: Array) -> float:
    """Add the priors to the trials' bounds, with the evoked weights roughly integrated out."""
    value = bounds.sum() + problem.constants(state)[0].sum() - problem.data.log_factorials.sum()
    value += log_prior(problem, state) + np.log(state.dispersion).sum()
    if problem.design.terms:
        value += 0.5 * np.log(effects.weight_uncertainty(problem, state)).sum()
    return float(value)


def objective_slopes(block: Regressions, paths: Paths, sums: Sums) -> Parameters:
    """Return the slopes, those of evoked variances and dispersions in their logs.

    In the place of ``Q`` is the scatter of the innovations.
    """
    problem, state, beta = block.problem, block.state, block.gradient(block.beta, sums)
    prior, d, identity = problem.prior, problem.size, np.eye(problem.size)
    residual = np.column_stack([-state.drift, -state.dynamics, identity])
    moments = residual @ transition_moments(problem, paths)
    coef = np.linalg.solve(state.process_cov, moments[:, : d + 1])
    start = (paths.mean[problem.data.starts] - state.initial_mean).sum(axis=0)
    out = state._replace(
        baseline=beta[:, 0],
        loading=beta[:, 1:],
        dynamics=coef[:, 1:]
        - (state.dynamics - prior.dynamics_mean * identity) / prior.dynamics_var,
        drift=coef[:, 0] - state.drift / prior.drift_var,
        process_cov=moments @ residual.T,
        initial_mean=start / prior.initial_var - state.initial_mean / prior.initial_mean_var,
    )
    if problem.design.size:
        inputs = effects.Effects(problem, state, paths)
        out = out._replace(effects=inputs.gradient(inputs.beta, sums)[:, 1:])
    if problem.design.terms:
        df = effects.variance_conditional(problem, state)[0]
        best = effects.update_variances(None, problem, state, paths.spread is not None).evoked_var
        out = out._replace(
            evoked_var=0.5 * (df + 2.0) * (best / state.evoked_var - 1.0),
            latent_effects=LatentEffects(problem, state, paths).gradient(
                state.latent_effects, sums
            ),
        )
    if problem.dispersed:
        dispersions = dispersions_of(problem, state, paths)
        out = out._replace(dispersion=dispersions.gradient(dispersions.beta, sums)[:, 0])
    return out

"""A proposal for the couplings, dynamics, noise and initial mean, close to their conditional."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import expit, logit

from latentzoo.samplers.kernels.blocks import diagonal_blocks
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.densities import log_inverse_wishart, log_normal
from latentzoo.samplers.moves.covariances import update_covariance
from latentzoo.samplers.poisson.blocks.dynamics import (
    block_conditional,
    initial_conditional,
    row_prior,
    transition_moments,
)
from latentzoo.samplers.poisson.clusters.mixture import Clustered, Mixture
from latentzoo.samplers.poisson.records import Paths


def _least_squares(mixture: Mixture, moments: Array) -> tuple[Array, Array]:
    """Return each latent's rough innovation variance, and each block's chance of being coupled."""
    prior, p, k = mixture.whole.prior, mixture.whole.p, (len(moments) + 1) // 2
    gram, onward = moments[:k, :k], moments[k:, :k]
    cov = np.linalg.inv(gram + np.diag(np.diag(gram) + 1.0) / (10.0 + moments[0, 0]) ** 2)
    coef = onward @ cov
    squares = np.maximum(np.diag(moments)[k:] - (coef * onward).sum(axis=1), 0.0)
    noise = (prior.process_scale + squares) / (prior.process_df + max(moments[0, 0] - k, 0.0))
    own = k - 1 - mixture.whole.q
    error = noise[:own, None, None, None] * diagonal_blocks(cov[1 : own + 1, 1 : own + 1], p)
    blocks, fits = coef[:own, 1 : own + 1].reshape(own, -1, p, 1), []
    for variance in (prior.dynamics_var[0, 0], mixture.prior.uncoupled_var):
        total = error + variance * np.eye(p)
        misfit = (blocks.mT @ np.linalg.solve(total, blocks))[..., 0, 0]
        fits.append(misfit + np.linalg.slogdet(total)[1])
    odds = 0.5 * (fits[1] - fits[0]).reshape(-1, p, own // p).sum(axis=1)
    return noise, np.clip(expit(odds + logit(mixture.prior.coupling_prob)), 0.01, 0.99)


def propose_dynamics(
    rng: Generator | None, mixture: Mixture, now: Clustered, changed: NDArray[np.bool_]
) -> tuple[Clustered, float]:
    """Draw them given the paths, or with no generator leave them; return the log density too.

    Only the couplings of `changed` clusters are drawn.
    """
    moments = transition_moments(now.problem, Paths(now.x))
    guess, chance = _least_squares(mixture, moments)
    open_links = (changed | changed[:, None]) & ~np.eye(len(changed), dtype=bool)
    coupled = now.coupled
    if rng is not None:
        coupled = np.where(open_links, rng.random(chance.shape) < chance, coupled)
    value = np.log(np.where(coupled, chance, 1.0 - chance))[open_links].sum()
    problem, state = mixture.problem(now.problem.labels, coupled), now.state

    prior = row_prior(problem)
    if rng is None:
        coef, noise = np.column_stack([state.drift, state.dynamics]), state.process_cov
    else:
        coef, noise = np.zeros(prior.variance.shape), np.zeros(problem.within.shape)
    for block in problem.noise_blocks:
        df, scale = block_conditional(moments, prior, block.start, np.diag(guess[block]))[2:]
        if rng is not None:
            noise[block, block] = update_covariance(rng, df, scale, True)
        cov = noise[block, block].copy()
        factor, mean = block_conditional(moments, prior, block.start, cov)[:2]
        if rng is not None:
            shock = np.linalg.solve(factor.T, rng.standard_normal(len(mean)))
            coef[block] = (mean + shock).reshape(len(cov), -1)
        white = (coef[block].ravel() - mean) @ factor
        value += log_inverse_wishart(cov, df, scale) + np.log(np.diag(factor)).sum()
        value += log_normal(white)

    centre, variance = initial_conditional(problem, now.x)
    if rng is not None:
        state = state._replace(
            dynamics=coef[:, 1:].copy(),
            drift=coef[:, 0].copy(),
            process_cov=noise,
            initial_mean=rng.normal(centre, np.sqrt(variance)),
        )
    value += log_normal(state.initial_mean - centre, np.sqrt(variance))
    return Clustered(problem, now.slots, coupled, state, now.x), float(value)

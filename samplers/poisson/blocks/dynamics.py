"""The conjugate conditionals of the dynamics, their noise and the initial mean."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point, kernel
from latentzoo.samplers.kernels.dense import (
    Array,
    assign,
    cross,
    invert,
    product,
    solve_lower,
    solve_upper,
    transpose,
)
from latentzoo.samplers.kernels.draws import gaussian, inverse_wishart
from latentzoo.samplers.kernels.padded import padded_size, thin_cross
from latentzoo.samplers.moves.gaussian import joint_conditional
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths


class RowPrior(NamedTuple):
    """The prior of each row of ``(b, A)``, and of the block of ``Q`` that it is in."""

    mean: float  # of the diagonal of A
    variance: Array  # (D, D + 1)
    df: Array
    scale: float


def row_prior(problem: Problem) -> RowPrior:
    """Return what the kernels need of the prior."""
    prior = problem.prior
    return RowPrior(
        prior.dynamics_mean, problem.coef_variances, problem.process_dfs, prior.process_scale
    )


def transition_moments(problem: Problem, paths: Paths) -> Array:
    """Return the cross-products of ``(1, x[t], x[t + 1])`` over transitions."""
    d, x = problem.size, paths.mean
    table = np.zeros((problem.n - 1, padded_size(2 * d + 1)))
    table[:, 0], table[:, 1 : d + 1], table[:, d + 1 : 2 * d + 1] = 1.0, x[:-1], x[1:]
    table[problem.data.starts[1:] - 1] = 0.0
    moments = thin_cross(table, table)[: 2 * d + 1, : 2 * d + 1].copy()
    if paths.spread is not None:
        moments[1:, 1:] += paths.spread.transitions
    return moments


@kernel
def dynamics_conditional(
    moments: Array, prior: RowPrior, first: int, cov: Array
) -> tuple[Array, Array]:
    """Return the precision's factor and linear term of the rows of ``(b, A)`` that share `cov`."""
    g, k = cov.shape[0], (moments.shape[0] + 1) // 2
    precision, mean = np.zeros((g * k, g * k)), np.zeros((g, k))
    for i in range(g):
        mean[i, 1 + first + i] = prior.mean
        for c in range(k):
            precision[i * k + c, i * k + c] = 1.0 / prior.variance[first + i, c]
    gram, onward = moments[:k, :k].copy(), moments[k + first : k + first + g, :k].copy()
    return joint_conditional(gram.reshape(1, k, k), onward, invert(cov), precision, mean)


@kernel
def noise_conditional(
    moments: Array, prior: RowPrior, first: int, coef: Array
) -> tuple[float, Array]:
    """Return the df and scale of the block of ``Q`` for these rows of ``(b, A)``."""
    g, k = coef.shape
    residual = np.zeros((moments.shape[0], g))
    assign(residual, transpose(coef))
    for i in range(g):
        residual[k + first + i, i] = -1.0
    scale = cross(residual, product(moments, residual))
    for i in range(g):
        scale[i, i] += prior.scale
    return prior.df[first] + moments[0, 0], scale


@entry_point
def block_conditional(
    moments: Array, prior: RowPrior, first: int, cov: Array
) -> tuple[Array, Array, float, Array]:
    """Return the factor and mean of some rows given their `cov`, and its df and scale there."""
    factor, mean = dynamics_conditional(moments, prior, first, cov)
    solve_lower(factor, mean)
    solve_upper(factor, mean)
    df, scale = noise_conditional(moments, prior, first, mean.reshape(cov.shape[0], -1))
    return factor, mean, df, scale


@entry_point
def update_block(
    rng: Generator, moments: Array, prior: RowPrior, first: int, cov: Array, draw: bool
) -> tuple[Array, Array]:
    """Update some rows of ``(b, A)`` given their block of ``Q``, and then that block."""
    factor, linear = dynamics_conditional(moments, prior, first, cov)
    gaussian(rng, factor, linear, draw)
    coef = linear.reshape(cov.shape[0], -1)
    df, scale = noise_conditional(moments, prior, first, coef)
    return coef, inverse_wishart(rng, df, scale, draw)


def initial_conditional(problem: Problem, x: Array) -> tuple[Array, float]:
    """Return the mean and variance of ``x0``."""
    prior = problem.prior
    variance = 1.0 / (1.0 / prior.initial_mean_var + len(problem.data.starts) / prior.initial_var)
    return x[problem.data.starts].sum(axis=0) * variance / prior.initial_var, variance


def update_dynamics(
    rng: Generator, problem: Problem, state: Parameters, paths: Paths, draw: bool
) -> Parameters:
    """Update ``(b, A)`` given ``Q``, then ``Q``, then ``x0``."""
    moments, prior = transition_moments(problem, paths), row_prior(problem)
    coef, noise = np.empty(prior.variance.shape), state.process_cov.copy()
    for block in problem.noise_blocks:
        cov = noise[block, block].copy()
        coef[block], noise[block, block] = update_block(rng, moments, prior, block.start, cov, draw)
    mean, variance = initial_conditional(problem, paths.mean)
    return state._replace(
        dynamics=coef[:, 1:].copy(),
        drift=coef[:, 0].copy(),
        process_cov=noise,
        initial_mean=mean + np.sqrt(variance) * rng.standard_normal(len(mean)) if draw else mean,
    )

"""The conjugate conditionals of the dynamics, their noise and the initial mean."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.drivers.compiling import entry_point, kernel
from latentzoo.samplers.kernels.blocks import block_diagonal, diagonal_blocks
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
from latentzoo.samplers.kernels.regression import joint_conditional
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths, Prior


def transition_moments(problem: Problem, paths: Paths) -> Array:
    """Return the cross-products of ``(1, x[t], x[t + 1])`` over transitions."""
    rows, d = np.flatnonzero(problem.continues), problem.size
    table = np.hstack([np.ones((len(rows), 1)), paths.mean[rows], paths.mean[rows + 1]])
    moments = table.T @ table
    if paths.cov is not None and paths.lagged is not None:
        old, new, total = slice(1, d + 1), slice(d + 1, None), paths.cov.sum(axis=0)
        moments[old, old] += total - paths.cov[problem.starts - 1].sum(axis=0)
        moments[new, new] += total - paths.cov[problem.starts].sum(axis=0)
        moments[new, old] += paths.lagged
        moments[old, new] += paths.lagged.T
    return moments


@kernel
def dynamics_conditional(
    moments: Array, prior: Prior, first: int, cov: Array
) -> tuple[Array, Array]:
    """Return the precision's factor and linear term of the rows of ``(b, A)`` that share `cov`."""
    g, k = cov.shape[0], (moments.shape[0] + 1) // 2
    precision, mean = np.zeros((g * k, g * k)), np.zeros((g, k))
    for i in range(g):
        mean[i, 1 + first + i] = prior.dynamics_mean
        for c in range(k):
            variance = prior.dynamics_var[first + i, c - 1] if c else prior.drift_var
            precision[i * k + c, i * k + c] = 1.0 / variance
    gram, onward = moments[:k, :k].copy(), moments[k + first : k + first + g, :k].copy()
    return joint_conditional(gram.reshape(1, k, k), onward, invert(cov), precision, mean)


@kernel
def noise_conditional(moments: Array, prior: Prior, first: int, coef: Array) -> tuple[float, Array]:
    """Return the df and scale of the block of ``Q`` for these rows of ``(b, A)``."""
    g, k = coef.shape
    residual = np.zeros((moments.shape[0], g))
    assign(residual, transpose(coef))
    for i in range(g):
        residual[k + first + i, i] = -1.0
    scale = cross(residual, product(moments, residual))
    for i in range(g):
        scale[i, i] += prior.process_scale
    return prior.process_df + moments[0, 0], scale


@entry_point
def update_blocks(rng: Generator, moments: Array, prior: Prior, blocks: Array, draw: bool) -> Array:
    count, g = blocks.shape[:2]
    coef = np.empty((count, g, count * g + 1))
    for j in range(count):
        factor, linear = dynamics_conditional(moments, prior, j * g, blocks[j])
        gaussian(rng, factor, linear, draw)
        assign(coef[j], linear.reshape(g, count * g + 1))
        df, scale = noise_conditional(moments, prior, j * g, coef[j])
        assign(blocks[j], inverse_wishart(rng, df, scale, draw))
    return coef


@entry_point
def block_conditionals(
    moments: Array, prior: Prior, blocks: Array
) -> tuple[Array, Array, float, Array]:
    """Return the factors and means of ``(b, A)`` given ``Q``, and ``Q``'s df and scales there."""
    count, g = blocks.shape[:2]
    size, df = g * (count * g + 1), 0.0
    factors, means, scales = (
        np.empty((count, size, size)),
        np.empty((count, size)),
        np.empty(blocks.shape),
    )
    for j in range(count):
        factor, mean = dynamics_conditional(moments, prior, j * g, blocks[j])
        solve_lower(factor, mean)
        solve_upper(factor, mean)
        df, scale = noise_conditional(moments, prior, j * g, mean.reshape(g, size // g))
        assign(factors[j], factor)
        assign(means[j : j + 1], mean.reshape(1, size))
        assign(scales[j], scale)
    return factors, means, df, scales


def initial_conditional(problem: Problem, x: Array) -> tuple[Array, float]:
    """Return the mean and variance of ``x0``."""
    prior = problem.prior
    variance = 1.0 / (1.0 / prior.initial_mean_var + len(problem.starts) / prior.initial_var)
    return x[problem.starts].sum(axis=0) * variance / prior.initial_var, variance


def update_dynamics(
    rng: Generator, problem: Problem, state: Parameters, paths: Paths, draw: bool
) -> Parameters:
    """Update ``(b, A)`` given ``Q``, then ``Q``, then ``x0``."""
    blocks = diagonal_blocks(state.process_cov, problem.block).copy()
    coef = update_blocks(rng, transition_moments(problem, paths), problem.prior, blocks, draw)
    coef = coef.reshape(problem.size, -1)
    mean, variance = initial_conditional(problem, paths.mean)
    return state._replace(
        dynamics=coef[:, 1:].copy(),
        drift=coef[:, 0].copy(),
        process_cov=block_diagonal(blocks),
        initial_mean=mean + np.sqrt(variance) * rng.standard_normal(len(mean)) if draw else mean,
    )

"""A move that lets the latents absorb some of a full noise's correlation.

Given the latents, the covariance between the noise inside and outside the span of ``L`` is known
far better than the data know it. For any ``k`` with ``L'k = 0``, adding ``E k`` to latent ``b``
and replacing ``Sigma`` by ``M Sigma M'``, with ``M = I - l_b k'``, leaves the likelihood as it is.
These maps form a group of unit Jacobian, along which the posterior is Gaussian.
"""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import kernel, leaf
from latentzoo.samplers.kernels.dense import (
    Array,
    add,
    add_outer,
    apply,
    cross,
    factorise,
    inner,
    invert,
    product,
    solve_lower,
    solve_upper,
    transpose,
)
from latentzoo.samplers.kernels.draws import normal
from latentzoo.samplers.linear.parameters import prior_noise_scale
from latentzoo.samplers.linear.records import Prior
from latentzoo.samplers.moves.factor_table.latents import deviations, loading_of, residuals
from latentzoo.samplers.moves.factor_table.rows import Parameters, Rows


@leaf
def absorbs(prior: Prior, rows: float) -> bool:
    """Whether the move exists and is worth its cost; a firm prior holds that covariance anyway."""
    p, m = prior.coef_mean.shape[0], prior.source_scale.shape[0]
    return prior.full_noise and 0 < m < p and prior.noise_df[0] - p < 0.5 * rows


@kernel
def _constrained_draw(rng: Generator, factor: Array, linear: Array, constraints: Array) -> bool:
    """Overwrite `linear` with a Gaussian draw orthogonal to the rows of `constraints`."""
    white = constraints.copy()
    for c in range(white.shape[0]):
        solve_lower(factor, white[c])
    gram = product(white, transpose(white))
    if not factorise(gram):
        return False
    solve_lower(factor, linear)
    for j in range(linear.shape[0]):
        linear[j] += normal(rng)
    excess = apply(white, linear)
    solve_lower(gram, excess)
    solve_upper(gram, excess)
    for c in range(white.shape[0]):
        for j in range(linear.shape[0]):
            linear[j] -= excess[c] * white[c, j]
    solve_upper(factor, linear)
    return True


@kernel
def absorb_residuals(rng: Generator, rows: Rows, prior: Prior, state: Parameters) -> None:
    """Draw ``k`` for each latent in turn."""
    (p, k), m = state.coef.shape, state.source_cov.shape[0]
    columns, scale = transpose(loading_of(state.coef, m)), prior_noise_scale(prior, state.coef)
    precision, source_precision = invert(state.noise), invert(state.source_cov)
    # The moves change E only along L, so `E k` and `k'E'E k` need no refreshing.
    residual = residuals(rows, state.coef, True)
    squares, overlap = cross(residual, residual), cross(residual, deviations(rows))
    for b in range(m):
        own = columns[b]
        weighted = apply(precision, own)
        length, factor = inner(own, weighted), np.zeros((p, p))
        add(factor, source_precision[b, b], squares)
        add(factor, length, scale)
        step, pull = apply(overlap, source_precision[b]), apply(scale, weighted)
        for j in range(p):
            step[j] = -step[j] - pull[j]
        if not (factorise(factor) and _constrained_draw(rng, factor, step, columns)):
            return
        gained, spread, moved = (
            apply(residual, step),
            apply(state.noise, step),
            apply(squares, step),
        )
        for i in range(gained.shape[0]):
            rows.design[i, k - m + b] += gained[i]
        variance = inner(step, spread)
        for i in range(p):
            overlap[i, b] += moved[i]
            for j in range(i + 1):
                state.noise[i, j] += (
                    variance * own[i] * own[j] - own[i] * spread[j] - spread[i] * own[j]
                )
                state.noise[j, i] = state.noise[i, j]
        add_outer(precision, 1.0, step, weighted)
        add_outer(precision, 1.0, weighted, step)
        add_outer(precision, length, step, step)

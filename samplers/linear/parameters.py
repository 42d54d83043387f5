"""The conjugate conditionals of the coefficients and the two covariances, given the latents."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point, kernel
from latentzoo.samplers.kernels.dense import (
    Array,
    add,
    assign,
    cholesky,
    cross,
    product,
    solve_upper,
    transpose,
)
from latentzoo.samplers.kernels.draws import gaussian, inverse_chi_square, inverse_wishart, normals
from latentzoo.samplers.linear.records import CONJUGATE, DENSE, Prior
from latentzoo.samplers.moves.factor_table.channels import channel_grams, update_channels
from latentzoo.samplers.moves.factor_table.latents import (
    deviations,
    noise_precision,
    residuals,
    update_latents,
)
from latentzoo.samplers.moves.factor_table.rows import Parameters, Rows
from latentzoo.samplers.moves.gaussian import joint_conditional


@entry_point
def expected_grams(rng: Generator, rows: Rows, state: Parameters, full: bool, how: int) -> Array:
    """Return `channel_grams` with the latents at their mode, or averaged over."""
    update_latents(rng, rows, state, noise_precision(state.noise, full), full, how)
    return channel_grams(rows, full)


@kernel
def conjugate_conditional(rng: Generator, rows: Rows, prior: Prior) -> tuple[Array, Array]:
    """Return ``Cbar`` and the factors of ``D^-1 + Z'Z``."""
    factors = channel_grams(rows, prior.full_noise)
    for j in range(factors.shape[0]):
        add(factors[j], 1.0, prior.coef_precision[0])
        assign(factors[j], cholesky(factors[j]))
    # Solving for the distance from the prior mean keeps precision when the data's mean is huge.
    mean = cross(residuals(rows, prior.coef_mean, prior.full_noise), rows.design)
    for j in range(mean.shape[0]):
        gaussian(rng, factors[j % factors.shape[0]], mean[j], False)
    add(mean, 1.0, prior.coef_mean)
    return mean, factors


@kernel
def add_cross(out: Array, a: Array, b: Array, full: bool) -> None:
    """Add ``a' b`` to a matrix stored as the noise is."""
    if full:
        add(out, 1.0, cross(a, b))
    else:
        for i in range(a.shape[0]):
            for j in range(a.shape[1]):
                out[j, 0] += a[i, j] * b[i, j]


@kernel
def prior_noise_scale(prior: Prior, coef: Array) -> Array:
    """Return ``Q``, plus ``(C - C0) D^-1 (C - C0)'`` under the conjugate prior."""
    scale = prior.noise_scale.copy()
    if prior.structure == CONJUGATE:
        offset = coef.copy()
        add(offset, -1.0, prior.coef_mean)
        offset = transpose(offset)
        add_cross(scale, offset, product(prior.coef_precision[0], offset), prior.full_noise)
    return scale


@kernel
def noise_conditional(rows: Rows, prior: Prior, coef: Array) -> tuple[Array, Array]:
    """Return the degrees of freedom and scale of the noise.

    Under the conjugate prior `coef` is ``Cbar``, and the coefficients are integrated out.
    """
    scale = prior_noise_scale(prior, coef)
    residual = residuals(rows, coef, prior.full_noise)
    add_cross(scale, residual, residual, prior.full_noise)
    df = prior.noise_df.copy()
    for j in range(df.shape[0]):
        df[j] += rows.total if prior.full_noise else rows.channel_count[j]
    if prior.shared_noise:  # every channel's evidence, and the prior's once
        repeats = df.shape[0] - 1
        df.fill(df.sum() - repeats * prior.noise_df[0])
        scale.fill(scale.sum() - repeats * prior.noise_scale[0, 0])
    return df, scale


@kernel
def update_noise(rng: Generator, rows: Rows, prior: Prior, state: Parameters, draw: bool) -> None:
    """Update the noise at the current coefficients."""
    df, scale = noise_conditional(rows, prior, state.coef)
    # A joint mode does not integrate out C, whose k columns then count as rows do.
    extra = state.coef.shape[1] if prior.structure == CONJUGATE and not draw else 0
    if prior.full_noise:
        assign(state.noise, inverse_wishart(rng, df[0] + extra, scale, draw))
    elif prior.shared_noise:
        state.noise.fill(inverse_chi_square(rng, df[0] + extra * df.shape[0], scale[0, 0], draw))
    else:
        for j in range(df.shape[0]):
            state.noise[j, 0] = inverse_chi_square(rng, df[j] + extra, scale[j, 0], draw)


@kernel
def update_conjugate(
    rng: Generator, rows: Rows, prior: Prior, state: Parameters, draw: bool
) -> None:
    """Update the noise and the coefficients as one block."""
    mean, factors = conjugate_conditional(rng, rows, prior)
    assign(state.coef, mean)
    update_noise(rng, rows, prior, state, draw)
    if not draw:
        return
    p, k = mean.shape
    shock = normals(rng, p * k).reshape(p, k)
    for j in range(p):
        solve_upper(factors[j % factors.shape[0]], shock[j])
        if not prior.full_noise:
            for c in range(k):
                shock[j, c] *= np.sqrt(state.noise[j, 0])
    add(state.coef, 1.0, product(cholesky(state.noise), shock) if prior.full_noise else shock)


@kernel
def dense_conditional(rows: Rows, prior: Prior, noise: Array) -> tuple[Array, Array]:
    """Return the precision's factor and linear term of ``C`` under a dense generalised prior."""
    precision = noise_precision(noise, prior.full_noise)
    if not prior.full_noise:
        diagonal, precision = precision, np.zeros((noise.shape[0], noise.shape[0]))
        for j in range(noise.shape[0]):
            precision[j, j] = diagonal[j, 0]
    grams, moments = channel_grams(rows, prior.full_noise), cross(rows.data, rows.design)
    return joint_conditional(grams, moments, precision, prior.coef_precision[0], prior.coef_mean)


@kernel
def source_cov_conditional(rows: Rows, prior: Prior) -> tuple[float, Array]:
    """Return the degrees of freedom and scale of ``R``."""
    deviation = deviations(rows)
    scale = cross(deviation, deviation)
    add(scale, 1.0, prior.source_scale)
    return prior.source_df + rows.total, scale


@kernel
def update_parameters(
    rng: Generator,
    rows: Rows,
    prior: Prior,
    state: Parameters,
    draw: bool,
    general: bool | None = True,
) -> None:
    """Update every parameter given the latents. `run_chain` explains `general`."""
    if general is not None and prior.structure == CONJUGATE:
        update_conjugate(rng, rows, prior, state, draw)
    else:
        if general is not None and prior.structure == DENSE:
            factor, linear = dense_conditional(rows, prior, state.noise)
            gaussian(rng, factor, linear, draw)
            assign(state.coef, linear.reshape(state.coef.shape))
        else:
            held = np.zeros(state.coef.shape, np.bool_)
            update_channels(rng, rows, prior.coef_precision, prior.coef_mean, held, state, draw)
        update_noise(rng, rows, prior, state, draw)
    if general is not None and prior.free_source_cov:
        df, scale = source_cov_conditional(rows, prior)
        assign(state.source_cov, inverse_wishart(rng, df, scale, draw))

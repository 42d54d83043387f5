"""Each channel's regression on the known columns and the latents, and sweeps of the whole table."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.kernels.compiling import entry_point, kernel, leaf
from latentzoo.samplers.kernels.dense import (
    LAPACK_SIZE,
    Array,
    add,
    add_outer,
    assign,
    cholesky,
    cross,
    factorise,
)
from latentzoo.samplers.kernels.draws import gaussian
from latentzoo.samplers.moves.factor_table.latents import noise_precision, residuals, update_latents
from latentzoo.samplers.moves.factor_table.rows import DRAW, Parameters, Rows
from latentzoo.samplers.moves.gaussian import response_conditional
from latentzoo.samplers.moves.scales import WEIGHTS, Scale, recentre, slice_scale

type Mask = NDArray[np.bool_]


@kernel
def channel_grams(rows: Rows, full: bool) -> Array:
    """Return ``Z'Z`` over each channel's observed rows, or just one if they are all the same."""
    p, k = rows.data.shape[1], rows.design.shape[1]
    gram = cross(rows.design, rows.design)
    distinct = 1
    for j in range(p):
        if not full and rows.channel_count[j] < rows.total:
            distinct = p
    out = np.empty((distinct, k, k))
    for j in range(distinct):
        assign(out[j], gram)
    if full:
        return out
    for g in range(rows.observed.shape[0]):
        summed = False
        for j in range(p):
            if not rows.observed[g, j]:
                if not summed:
                    gram.fill(0.0)
                    for i in range(rows.first[g], rows.first[g + 1]):
                        add_outer(gram, 1.0, rows.design[i], rows.design[i])
                    summed = True
                add(out[j], -1.0, gram)
    return out


@leaf
def _condition(precision: Array, linear: Array, held: Mask, values: Array) -> None:
    """Condition a normal on the entries that are held, and cut those loose from the rest."""
    for c in range(len(linear)):
        if held[c]:
            for d in range(len(linear)):
                linear[d] -= precision[d, c] * values[c]
                precision[c, d] = precision[d, c] = 0.0
            precision[c, c] = 1.0


@kernel
def update_channels(
    rng: Generator,
    rows: Rows,
    prior_precision: Array,
    prior_mean: Array,
    held: Mask,
    state: Parameters,
    draw: bool,
) -> None:
    """Update the coefficients that are not held, given diagonal noise and a prior by channel."""
    grams, moments = channel_grams(rows, False), cross(rows.data, rows.design)
    precision, linear = out = np.empty(grams.shape[1:]), np.empty(grams.shape[1])
    for j in range(len(moments)):
        gram, variance = grams[j % len(grams)], state.noise[j, 0]
        response_conditional(gram, moments[j], variance, prior_precision[j], prior_mean[j], out)
        _condition(precision, linear, held[j], state.coef[j])
        if len(linear) > LAPACK_SIZE:
            assign(precision, cholesky(precision))
        elif not factorise(precision):
            raise np.linalg.LinAlgError("Matrix is not positive definite.")
        gaussian(rng, precision, linear, draw)
        for c in range(len(linear)):
            if not held[j, c]:
                state.coef[j, c] = linear[c]


class Noise(NamedTuple):
    """A positive variable that sets the channels' noise. With no entries, the noise is known."""

    densities: Array  # a table of `scales`, without the squares of these residuals
    powers: Array
    place: int  # the power, among those, that a channel's precision has
    entry_of: NDArray[np.intp]  # each channel


@kernel
def _update_noise(
    rng: Generator, rows: Rows, noise: Noise, state: Parameters, log_multiple: Array
) -> None:
    residual, table = residuals(rows, state.coef, False), noise.densities.copy()
    for i in range(len(residual)):
        for j in range(residual.shape[1]):
            half_square = 0.5 * residual[i, j] ** 2 / state.noise[j, 0]
            table[noise.entry_of[j], WEIGHTS + noise.place] += half_square
    steps = np.empty(len(table))
    for e in range(len(table)):
        steps[e] = slice_scale(rng, Scale(table[e], noise.powers))
        recentre(noise.densities[e], noise.powers, steps[e])
        log_multiple[e] += steps[e]
    for j in range(len(state.noise)):
        state.noise[j, 0] *= np.exp(-noise.powers[noise.place] * steps[noise.entry_of[j]])


@entry_point
def sweep_table(
    rng: Generator,
    rows: Rows,
    prior: tuple[Array, Array, Mask],
    noise: Noise,
    state: Parameters,
    sweeps: int,
    every_row: Rows,
) -> Array:
    """Update `state`; return the log of the multiple of each entry of the noise's variable.

    `prior` is as `update_channels` takes it. At the end, `every_row` gets fresh latents.
    """
    log_multiple = np.zeros(len(noise.densities))
    for _ in range(sweeps):
        update_latents(rng, rows, state, noise_precision(state.noise, False), False, DRAW)
        update_channels(rng, rows, prior[0], prior[1], prior[2], state, True)
        if len(log_multiple):
            _update_noise(rng, rows, noise, state, log_multiple)
    update_latents(rng, every_row, state, noise_precision(state.noise, False), False, DRAW)
    return log_multiple

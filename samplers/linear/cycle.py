"""The order of the updates, and the loop that runs them without returning to Python."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.kernels.compiling import entry_point, kernel
from latentzoo.samplers.kernels.dense import Array, assign
from latentzoo.samplers.linear.basis_moves import change_basis
from latentzoo.samplers.linear.noise_moves import (
    exchange_loadings,
    exchange_source_cov,
    update_quiet_channels,
)
from latentzoo.samplers.linear.parameters import update_parameters
from latentzoo.samplers.linear.records import BY_CHANNEL, CONJUGATE, Prior
from latentzoo.samplers.linear.residual_moves import absorb_residuals, absorbs
from latentzoo.samplers.moves.factor_table.latents import noise_precision, update_latents
from latentzoo.samplers.moves.factor_table.rows import DRAW, MODE, Parameters, Rows

_MOVES_EVERY = 3  # sweeps; the moves cost twice as much as the rest, and mix well in one go


def generality(prior: Prior) -> bool | None:
    """Return the last argument of `run_chain`."""
    plain_factors = prior.structure == BY_CHANNEL and prior.isotropic and not prior.free_source_cov
    return None if plain_factors else True


@kernel
def _sweep(
    rng: Generator,
    rows: Rows,
    prior: Prior,
    state: Parameters,
    how: int,
    due: bool,
    general: bool | None,
) -> None:
    m, full, draw = rows.source_mean.shape[1], prior.full_noise, how == DRAW
    moves = due and m > 0
    if moves and not (full or prior.shared_noise) and how != MODE:
        update_quiet_channels(rng, rows, prior, state, draw)
    if general is not None and moves and full and draw:
        if prior.free_source_cov:
            exchange_source_cov(rng, prior, state)
        if prior.centred and prior.structure == CONJUGATE:
            exchange_loadings(rng, prior, state)
    if m > 0 or full:
        update_latents(rng, rows, state, noise_precision(state.noise, full), full, how)
    if moves:
        change_basis(rng, rows, prior, state, how, general)
    if general is not None and moves and draw and absorbs(prior, rows.total):
        absorb_residuals(rng, rows, prior, state)
    update_parameters(rng, rows, prior, state, draw, general)


@kernel
def _record(state: Parameters, coef: Array, noise: Array, source_cov: Array) -> None:
    assign(coef, state.coef)
    assign(noise, state.noise)
    assign(source_cov, state.source_cov)


@kernel
def _store_latents(
    rng: Generator,
    plain: Rows,
    order: NDArray[np.int64],
    prior: Prior,
    state: Parameters,
    how: int,
    out: Array,
) -> None:
    full, q = prior.full_noise, state.coef.shape[1] - out.shape[1]
    update_latents(rng, plain, state, noise_precision(state.noise, full), full, how)
    for i in range(order.shape[0]):
        for c in range(out.shape[1]):
            out[order[i], c] = plain.design[i, q + c]


# Numba compiles a kernel apart for entry points and for kernels, so this one calls no shared ones.
@entry_point
def run_chain(
    rng: Generator,
    latent_rng: Generator,
    rows: Rows,
    plain: Rows,
    order: NDArray[np.int64],
    prior: Prior,
    state: Parameters,
    how: int,
    thin: int,
    keep: NDArray[np.bool_],
    trace: tuple[Array, Array, Array, Array],
    general: bool | None,
) -> None:
    """Run Gibbs, ICM or EM, recording every `thin` sweeps, with latents for the draws in `keep`.

    Those have their own generator, so that `keep` does not alter the other draws. With
    `general` None, Numba leaves out all that a plain factor analysis lacks, and compiles it sooner.
    """
    (coef, noise, source_cov, latents), kept = trace, 0
    for t in range(keep.shape[0]):
        for sweep in range(thin):
            _sweep(rng, rows, prior, state, how, sweep % _MOVES_EVERY == 0, general)
        _record(state, coef[t], noise[t], source_cov[t])
        if keep[t] and latents.shape[2] > 0:
            _store_latents(latent_rng, plain, order, prior, state, how, latents[kept])
            kept += 1

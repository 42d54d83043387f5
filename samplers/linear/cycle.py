"""The order of the updates, and the loop that runs them without returning to Python."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.drivers.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array, assign
from latentzoo.samplers.linear.basis_moves import change_basis
from latentzoo.samplers.linear.latents import noise_precision, update_latents
from latentzoo.samplers.linear.noise_moves import (
    exchange_loadings,
    exchange_source_cov,
    update_quiet_channels,
)
from latentzoo.samplers.linear.parameters import update_parameters
from latentzoo.samplers.linear.records import CONJUGATE, DRAW, MODE, Parameters, Prior, Rows
from latentzoo.samplers.linear.residual_moves import absorb_residuals, absorbs

_MOVES_EVERY = 3  # sweeps; the moves cost twice as much as the rest, and mix well in one go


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
) -> None:
    """Run Gibbs, ICM or EM, recording every `thin` sweeps, with latents for the draws in `keep`.

    Those have their own generator, so that `keep` does not alter the other draws.
    """
    coef, noise, source_cov, latents = trace
    m, kept, full = latents.shape[2], 0, prior.full_noise
    q, draw = state.coef.shape[1] - m, how == DRAW
    for t in range(keep.shape[0]):
        for sweep in range(thin):
            moves = m > 0 and sweep % _MOVES_EVERY == 0
            if moves and not (full or prior.shared_noise) and how != MODE:
                update_quiet_channels(rng, rows, prior, state, draw)
            if moves and full and draw:
                if prior.free_source_cov:
                    exchange_source_cov(rng, prior, state)
                if prior.centred and prior.structure == CONJUGATE:
                    exchange_loadings(rng, prior, state)
            if m > 0 or full:
                update_latents(rng, rows, state, noise_precision(state.noise, full), full, how)
            if moves:
                change_basis(rng, rows, prior, state, how)
            if moves and draw and absorbs(prior, rows.total):
                absorb_residuals(rng, rows, prior, state)
            update_parameters(rng, rows, prior, state, draw)
        assign(coef[t], state.coef)
        assign(noise[t], state.noise)
        assign(source_cov[t], state.source_cov)
        if keep[t] and m > 0:
            precision = noise_precision(state.noise, full)
            update_latents(latent_rng, plain, state, precision, full, how)
            for i in range(order.shape[0]):
                for c in range(m):
                    latents[kept, order[i], c] = plain.design[i, q + c]
            kept += 1

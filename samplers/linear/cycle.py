"""The order of the updates, and the loop that runs them without returning to Python."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.compiling import entry_point, kernel
from latentzoo.samplers.dense import Array, assign
from latentzoo.samplers.linear.basis_moves import change_basis
from latentzoo.samplers.linear.latents import noise_precision, update_latents
from latentzoo.samplers.linear.noise_moves import (
    exchange_loadings,
    exchange_source_cov,
    update_quiet_channels,
)
from latentzoo.samplers.linear.parameters import update_parameters
from latentzoo.samplers.linear.records import CONJUGATE, DRAW, MODE, Parameters, Prior, Rows


@kernel
def cycle(rng: Generator, rows: Rows, prior: Prior, state: Parameters, how: int) -> None:
    """Run one sweep of Gibbs, ICM or EM."""
    full, draw, has_latents = prior.full_noise, how == DRAW, rows.source_mean.shape[1] > 0
    if has_latents and not full and how != MODE:
        update_quiet_channels(rng, rows, prior, state, draw)
    if has_latents and full and draw:
        if prior.free_source_cov:
            exchange_source_cov(rng, prior, state)
        if prior.centred and prior.structure == CONJUGATE:
            exchange_loadings(rng, prior, state)
    if has_latents or full:
        update_latents(rng, rows, state, noise_precision(state.noise, full), full, how)
    if has_latents:
        change_basis(rng, rows, prior, state, how)
    update_parameters(rng, rows, prior, state, draw)


@entry_point
def run_chain(
    rng: Generator,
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
    """Record the parameters every `thin` sweeps, and draw latents for the draws in `keep`."""
    coef, noise, source_cov, latents = trace
    m, kept, full = latents.shape[2], 0, prior.full_noise
    q = state.coef.shape[1] - m
    for t in range(keep.shape[0]):
        for _ in range(thin):
            cycle(rng, rows, prior, state, how)
        assign(coef[t], state.coef)
        assign(noise[t], state.noise)
        assign(source_cov[t], state.source_cov)
        if keep[t] and m > 0:
            update_latents(rng, plain, state, noise_precision(state.noise, full), full, how)
            for i in range(order.shape[0]):
                for c in range(m):
                    latents[kept, order[i], c] = plain.design[i, q + c]
            kept += 1

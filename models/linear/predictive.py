"""What fitted parameters say about rows of data."""

import numpy as np

from latentzoo.models.common.specification import Inference
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.parameters import expected_grams
from latentzoo.samplers.linear.problem import Problem
from latentzoo.samplers.linear.records import CONJUGATE, DENSE
from latentzoo.samplers.moves.factor_table.latents import log_likelihood
from latentzoo.samplers.moves.factor_table.rows import EXPECT, MODE, compress, private_copy


def infer_rows(problem: Problem, draws: State) -> Inference:
    """Condition each row on its observed entries under every draw, and average over draws."""
    full, q = problem.prior.full_noise, problem.design.shape[1]
    rows, order = private_copy(problem.plain[0], full), problem.plain[1]
    gaps = np.isnan(problem.data)[order]
    imputes = full and gaps.any()
    count, unused_rng = len(draws["coef"]), np.random.default_rng(0)
    prediction, latents = np.zeros(problem.data.shape), np.zeros(problem.source_mean.shape)
    log_density = np.empty((count, len(order)))
    for t in range(count):
        state = problem.parameters({name: a[t] for name, a in draws.items() if name != LATENTS})
        log_density[t, order] = log_likelihood(unused_rng, rows, state, full, True)
        signal = rows.design @ state.coef.T
        # Under full noise a missing entry also learns from the other channels' residuals.
        prediction += np.where(gaps, rows.data, signal) if imputes else signal
        latents += rows.design[:, q:]
    restore = problem.in_original_order
    return Inference(restore(prediction / count), restore(latents / count), log_density)


def coefficient_sd(problem: Problem, named: State, integrate: bool) -> Array:
    """Return the (channel, k) standard deviations of the coefficients given all else."""
    prior, state, full = problem.prior, problem.parameters(named), problem.prior.full_noise
    rows = compress(problem.plain[0], full, always_spare=True)
    grams = expected_grams(
        np.random.default_rng(0), rows, state, full, EXPECT if integrate else MODE
    )
    p, k = state.coef.shape
    variance = (np.diag(state.noise) if full else state.noise[:, 0])[:, None, None]
    if prior.structure == DENSE:
        weight = np.linalg.inv(state.noise) if full else np.diag(1.0 / state.noise[:, 0])
        data_term = np.einsum("ij,iab->iajb", weight, np.broadcast_to(grams, (p, k, k)))
        total = data_term.reshape(p * k, p * k) + prior.coef_precision
    else:
        unit = 1.0 if prior.structure == CONJUGATE else variance
        total = (grams + prior.coef_precision * unit) / variance
    return np.sqrt((np.linalg.inv(np.linalg.cholesky(total)) ** 2).sum(axis=1)).reshape(p, k)

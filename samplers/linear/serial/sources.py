"""The conditionals of what governs the latents and the correlation between rows."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.serial.problem import SerialProblem
from latentzoo.samplers.moves.covariances import update_covariance
from latentzoo.samplers.moves.gaussian import update_responses


def source_cov_conditional(problem: SerialProblem, state: State) -> tuple[float, Array]:
    """Return the degrees of freedom and scale of ``R``."""
    deviation, rows = problem.innovations(state), problem.rows(problem.options.source_rows, state)
    scale = problem.prior.source_scale + deviation.T @ rows.apply(deviation)
    return problem.prior.source_df + problem.n, 0.5 * (scale + scale.T)


def autoregressions(problem: SerialProblem, state: State) -> tuple[Array, Array, Array, Array]:
    """Return each source's Gram matrix, moment and variance, and their prior precision."""
    order, deviation = problem.options.ar_order, state[LATENTS] - problem.plain.source_mean
    lags = range(1, order + 1)
    past = np.stack([problem.trials.lagged(deviation, lag).T for lag in lags], axis=1)
    moments = np.einsum("cli,ic->cl", past, deviation, order="C")
    return past @ past.mT, moments, np.ones(problem.m), np.eye(order) / problem.options.ar_var


def whitened_columns(problem: SerialProblem, state: State, name: str) -> Array:
    """Return the residuals and latents that follow a matrix, with only that correlation left."""
    options, parts = problem.options, []
    if options.noise_rows is not None and options.noise_rows.name == name:
        error = problem.filled(state) - problem.signal(state)
        parts.append(error @ np.linalg.cholesky(problem.noise_precision(state)))
    if options.source_rows is not None and options.source_rows.name == name:
        error = problem.innovations(state)
        parts.append(error @ np.linalg.cholesky(problem.source_precision(state)))
    return np.hstack(parts)


def update_sources(rng: Generator, problem: SerialProblem, state: State, draw: bool) -> State:
    """Update the sources' covariance or autoregressions, and each unknown matrix between rows."""
    state = dict(state)
    if "source_cov" in state:
        state["source_cov"] = update_covariance(rng, *source_cov_conditional(problem, state), draw)
    if "ar_coef" in state:
        state["ar_coef"] = update_responses(rng, *autoregressions(problem, state), draw)
    for name, rows in problem.unknown_rows.items():
        white = whitened_columns(problem, state, name)
        if rows.kind == "unstructured":
            df = rows.settings[0] + white.shape[1]
            state[name] = update_covariance(rng, df, rows.matrix + white @ white.T, draw)
        else:
            rho = rows.update_rho(rng, problem.trials, white, float(state[name]), draw)
            state[name] = np.array(rho)
    return state

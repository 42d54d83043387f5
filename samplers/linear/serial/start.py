"""Starting values, which decide between local optima when sources are blind or delayed."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.drivers.optimise import maximise
from latentzoo.samplers.kernels.components import nearest_orthogonal, principal_axes, ridge_fit
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.serial.problem import SerialProblem
from latentzoo.samplers.linear.sweeps import LinearAscent


def _whitened(scores: Array) -> Array:
    return np.sqrt(len(scores)) * nearest_orthogonal(scores - scores.mean(axis=0))


def _independent(scores: Array, rng: Generator) -> Array:
    """Turn scores to be as far from Gaussian as possible (Hyvarinen's fixed-point iteration)."""
    turn = nearest_orthogonal(rng.standard_normal((scores.shape[1],) * 2))
    for _ in range(100):
        squashed = np.tanh(scores @ turn)
        following = scores.T @ squashed - turn * (1.0 - squashed**2).sum(axis=0)
        turn = nearest_orthogonal(following + 1e-9 * turn)
    return scores @ turn


def _uncorrelated(problem: SerialProblem, scores: Array) -> Array:
    """Diagonalise the lagged covariances (Cardoso and Souloumiac 1996); keep the least white.

    Those are scaled to innovations of about one.
    """
    m, lags = scores.shape[1], range(1, 2 * problem.options.ar_order + 2)
    covs = np.array([scores.T @ problem.trials.lagged(scores, lag) for lag in lags])
    covs, turn = covs + covs.mT, np.eye(m)
    for _ in range(20):
        for a, b in zip(*np.triu_indices(m, 1), strict=True):
            gap, off = covs[:, a, a] - covs[:, b, b], 2.0 * covs[:, a, b]
            angle, step = 0.25 * np.arctan2(2.0 * gap @ off, gap @ gap - off @ off), np.eye(m)
            cos, sin = np.cos(angle), np.sin(angle)
            step[np.ix_([a, b], [a, b])] = [[cos, -sin], [sin, cos]]
            covs, turn = step.T @ covs @ step, turn @ step
    memory = (np.einsum("lcc->lc", covs / (2 * problem.n)) ** 2).sum(axis=0)
    sources = scores @ turn[:, np.argsort(-memory)[: problem.m]]
    past = np.stack([problem.trials.lagged(sources, lag) for lag in lags], axis=-1)
    for source, own in zip(sources.T, past.swapaxes(0, 1), strict=True):
        source /= max(np.std(source - own @ np.linalg.lstsq(own, source)[0]), 0.05)
    return sources


def _delayed_components(problem: SerialProblem, rng: Generator) -> Array:
    """Take as each source the first component of the channels, advanced by its own delays."""
    residual = ridge_fit(problem.plain.data, problem.plain.design)[1]
    residual /= residual.std(axis=0) + 1e-300
    latents, channel = np.zeros((problem.n, problem.m)), np.arange(problem.p)
    parts = np.zeros((problem.m, *residual.shape))
    for _ in range(5):
        for c in rng.permutation(problem.m):
            row, inside = (a[..., problem.q + c] for a in problem.reach)
            advanced = np.zeros_like(residual)
            np.add.at(advanced, (row, channel), inside * (residual - parts.sum(axis=0) + parts[c]))
            axis = principal_axes(advanced, 1)[:, 0]
            latents[:, c] = advanced @ axis / (axis @ axis + 1e-300)
            parts[c] = 0.8 * latents[row, c] * inside * axis
    return latents


def rough_fit(problem: SerialProblem) -> State:
    """Return the plain model's approximate optimum, with its latents."""
    ascent = LinearAscent(problem.plain, "em")
    return maximise(ascent, ascent.start(None), tolerance=1e-3, max_iterations=40).state


def first_guess(problem: SerialProblem, rough: State, rng: Generator) -> State:
    """Return a state whose latents suit the options; a sweep uphill then fits the rest to them."""
    state, options, shapes = dict(rough), problem.options, problem.shapes()
    own_delays = options.delays[:, problem.q :]
    if problem.m and problem.prior.centred:
        if own_delays.any():
            state[LATENTS] = _delayed_components(problem, rng)
        elif options.sources == "student" and problem.m < problem.n:
            state[LATENTS] = _independent(_whitened(state[LATENTS]), rng)
        elif options.sources == "autoregressive" and problem.m <= min(problem.p, problem.n - 1):
            # Spare components, since a weak source can stand out by its spectrum alone.
            residual = ridge_fit(problem.plain.data, problem.plain.design)[1]
            residual /= problem.plain.guess.channel_scale
            scores = residual @ principal_axes(residual, min(2 * problem.m + 2, problem.n - 1))
            state[LATENTS] = _uncorrelated(problem, _whitened(scores))
    if problem.m:
        jitter = 0.1 * state[LATENTS].std(axis=0) * rng.standard_normal(shapes[LATENTS])
        state[LATENTS] = state[LATENTS] + jitter
    for name, rows in problem.unknown_rows.items():
        state[name] = np.eye(problem.n) if rows.kind == "unstructured" else np.array(0.0)
    if "missing" in shapes:
        state["missing"] = np.nanmean(problem.plain.data, axis=0)[np.nonzero(problem.gaps)[1]]
    if "step_var" in shapes:
        state["step_var"] = 10.0 * options.step_scale / options.step_df
    return {name: np.full(shape, state.get(name, 0.0)) for name, shape in shapes.items()}

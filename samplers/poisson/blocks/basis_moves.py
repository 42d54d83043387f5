"""Moves that shift, stretch, shear and turn a cluster's latents without changing any rate.

Under ``c -> c H`` and ``x -> H^-1 x`` the dynamics change basis too, so only the priors and the
first bin of each trial notice. Gibbs samples ``H``; ICM and EM maximise over it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point, leaf
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.draws import normal, uniform
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Indices, Parameters, Paths

_PASSES = 3


class Terms(NamedTuple):
    """Minus twice the log density is ``tr(grows) + tr(shrinks) + |dynamics - mean I|^2``."""

    grows: Array  # becomes H' grows H
    shrinks: Array  # becomes H^-1 shrinks H^-T
    dynamics: Array  # over its prior standard deviation; becomes H^-1 dynamics H
    mean: float
    change: Array  # the H so far
    sd: Array  # of diagonal process noise


@leaf
def _mix(m: Array, rows: bool, a: int, b: int, h: tuple[float, float, float, float]) -> None:
    """Right-multiply columns `a` and `b` by a 2 x 2 matrix, or do the same to the rows."""
    for i in range(m.shape[0]):
        u, v = (m[a, i], m[b, i]) if rows else (m[i, a], m[i, b])
        u, v = h[0] * u + h[2] * v, h[1] * u + h[3] * v
        if rows:
            m[b, i], m[a, i] = v, u
        else:
            m[i, b], m[i, a] = v, u


@leaf
def _flow(terms: Terms, a: int, b: int, diagonal: bool, t: float) -> float:
    """Move by `t` along a one-parameter group, and return the log density there."""
    if a == b:
        h, undo = (np.exp(t), 0.0, 0.0, 0.0), (np.exp(-t), 0.0, 0.0, 0.0)
        terms.sd[a] *= undo[0]
    elif diagonal:  # a shear would make Q full, but a turn in its whitened frame leaves it alone
        cos, sin, ratio = np.cos(t), np.sin(t), terms.sd[a] / terms.sd[b]
        h, undo = (cos, -sin * ratio, sin / ratio, cos), (cos, -sin / ratio, sin * ratio, cos)
    else:
        h, undo = (1.0, t, 0.0, 1.0), (1.0, 0.0, -t, 1.0)
    for rows in (False, True):
        _mix(terms.grows, rows, a, b, h)
        _mix(terms.shrinks, rows, a, b, undo)
        _mix(terms.dynamics, rows, a, b, undo if rows else h)
    _mix(terms.change, False, a, b, h)
    total = 0.0
    for i in range(terms.sd.shape[0]):
        total += terms.grows[i, i] + terms.shrinks[i, i] - 2.0 * terms.mean * terms.dynamics[i, i]
        for j in range(terms.sd.shape[0]):
            total += terms.dynamics[i, j] ** 2
    return -0.5 * total


@entry_point
def _explore(
    rng: Generator, terms: Terms, block_of: Indices, powers: Array, diagonal: bool, draw: bool
) -> None:
    """Visit every pair of latents in every block; `powers` are those of ``det H``."""
    d = block_of.shape[0]
    for _ in range(_PASSES):
        for a in range(d):
            for b in range(a + 1 if diagonal else d):
                if block_of[a] != block_of[b]:
                    continue
                power = powers[a] if a == b else 0.0
                value = _flow(terms, a, b, diagonal, 0.0)
                if draw:
                    t = normal(rng) * np.exp(-3.0 * uniform(rng))
                    if np.log(uniform(rng)) > _flow(terms, a, b, diagonal, t) + power * t - value:
                        _flow(terms, a, b, diagonal, -t)
                    continue
                up = _flow(terms, a, b, diagonal, 1e-4) - value
                down = _flow(terms, a, b, diagonal, -2e-4) - value
                curvature = max(-(up + down) * 1e8, 1.0)
                t = min(max(((up - down) * 5e3 + power) / curvature, -0.5), 0.5)
                gain = _flow(terms, a, b, diagonal, t + 1e-4) + power * t - value
                for _halving in range(30):
                    if gain >= -1e-13 * abs(value):
                        break
                    t *= 0.5
                    gain = _flow(terms, a, b, diagonal, -t) + power * t - value


def in_basis(
    problem: Problem, state: Parameters, change: Array, labels: Any = None, *, masked: bool = True
) -> Parameters:
    """Return the parameters for the latents ``H^-1 x``. All may have leading axes.

    Unless `masked`, ``Q`` may leave the pattern that the model gives it.
    """
    undo = np.linalg.inv(change)
    noise = undo @ state.process_cov @ undo.mT
    return state._replace(
        loading=problem.gather(problem.spread(state.loading, labels) @ change, labels),
        dynamics=undo @ state.dynamics @ change,
        drift=(undo @ state.drift[..., None])[..., 0],
        process_cov=0.5 * (noise + noise.mT) * (problem.noise_mask if masked else 1.0),
        initial_mean=(undo @ state.initial_mean[..., None])[..., 0],
        latent_effects=state.latent_effects @ undo.mT,
    )


def shifted(problem: Problem, state: Parameters, shift: Array) -> Parameters:
    """Return the parameters for the latents ``x + shift``."""
    return state._replace(
        baseline=state.baseline - problem.spread(state.loading) @ shift,
        drift=state.drift + shift - state.dynamics @ shift,
        initial_mean=state.initial_mean + shift,
    )


def shift_conditional(problem: Problem, state: Parameters) -> tuple[Array, Array]:
    """Return the precision and linear term of an offset added to all latents."""
    prior, loading, identity = problem.prior, problem.spread(state.loading), np.eye(problem.size)
    leak = identity - state.dynamics
    precision = loading.T @ loading / prior.baseline_var + leak.T @ leak / prior.drift_var
    linear = loading.T @ (state.baseline - prior.baseline_mean) / prior.baseline_var
    linear -= leak.T @ state.drift / prior.drift_var + state.initial_mean / prior.initial_mean_var
    return precision + identity / prior.initial_mean_var, linear


def change_basis(
    rng: Generator,
    problem: Problem,
    state: Parameters,
    paths: Paths,
    draw: bool,
    loading_spread: Array | None = None,
) -> tuple[Parameters, Array, Array]:
    """Shift the latents and change their basis; return the parameters, their mean and ``H^-1``.

    With the (D, D) sum of the loadings' covariances, they and ``Q`` count as integrated over.
    A doubt must be centred on zero, and a multiple of the identity within each block.
    """
    prior, loading = problem.prior, problem.spread(state.loading)
    precision, linear = shift_conditional(problem, state)
    if doubt := paths.doubt:
        precision = precision + problem.n * doubt.precision
        linear = linear + doubt.pull(paths.mean).sum(axis=0)
    if draw:
        linear = linear + np.linalg.cholesky(precision) @ rng.standard_normal(problem.size)
    shift = np.linalg.solve(precision, linear)
    x = paths.mean + shift
    state = shifted(problem, state, shift)

    start = x[problem.data.starts] - state.initial_mean
    scatter = start.T @ start + (0.0 if paths.spread is None else paths.spread.opening)
    shrinks = scatter / prior.initial_var
    if doubt:
        shrinks += x.T @ x * problem.within @ doubt.precision
    squares = loading.T @ loading + (0.0 if loading_spread is None else loading_spread)
    terms = Terms(
        squares * problem.within / problem.latent_loading_vars
        + prior.process_scale * np.linalg.inv(state.process_cov),
        shrinks
        + state.latent_effects.T @ (state.latent_effects / problem.latent_effect_vars)
        + np.outer(state.drift, state.drift) / prior.drift_var
        + np.outer(state.initial_mean, state.initial_mean) / prior.initial_mean_var,
        np.ascontiguousarray(state.dynamics / np.sqrt(prior.dynamics_var)),
        prior.dynamics_mean / np.sqrt(prior.dynamics_var[0, 0]),
        np.eye(problem.size),
        np.sqrt(np.diag(state.process_cov)),
    )
    # Jacobians count for what is integrated over: everything in Gibbs, x in EM, nothing in ICM.
    powers = problem.data.transitions + problem.process_dfs + problem.noise_sizes + 1.0
    if draw or paths.spread is not None:
        powers -= problem.n
    if draw:
        powers += problem.loaders - 3.0 - problem.noise_sizes - len(state.latent_effects)
    elif loading_spread is not None:
        powers += problem.loaders - 1.0 - problem.noise_sizes
    _explore(rng, terms, problem.block_of, powers, problem.process_noise == "diagonal", draw)
    undo = np.linalg.inv(terms.change)
    return in_basis(problem, state, terms.change), x @ undo.T, undo

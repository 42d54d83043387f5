"""New guesses that deal the components of a fit out differently among the latents."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.components import principal_axes
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.blocks.basis_moves import in_basis
from latentzoo.samplers.poisson.joint.frame import turned
from latentzoo.samplers.poisson.joint.move import on_its_axes
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Indices, Parameters
from latentzoo.samplers.poisson.search.heights import Fit
from latentzoo.samplers.poisson.start import smoothed

_WIDTHS = (0.3, 2.0, 8.0)  # in bins, over which a newcomer is smoothed
_LARGEST = 4.0  # standard deviations
_MIXED = np.array([1.0, 0.5, 0.25])  # typical amounts of the residuals' leading components in it


def _by_strength(problem: Problem, fit: Fit, neurons: Indices) -> Array:
    """Return the turn after which each block's latents matter more and more to some neurons."""
    loading = problem.spread(fit.state.loading) * np.sqrt(problem.data.mean_counts)[:, None]
    turn, cov = np.zeros(problem.within.shape), np.atleast_2d(np.cov(fit.x.T))
    for block, members in problem.shared_first():
        own = loading[neurons if block.start >= problem.own else members, block]
        strength = own.T @ own @ cov[block, block]
        turn[block, block] = np.linalg.eigh(strength + strength.T)[1]
    return turn


def _refitted(problem: Problem, old: Parameters, signal: Array, state: Parameters, x: Array) -> Fit:
    """Give new latents the loadings that best keep the (n, N) `signal`, and the old response."""
    centred, loading = x - x.mean(axis=0), np.empty(state.loading.shape)
    for members in filter(len, problem.members):
        own = centred[:, problem.columns[members[0]]]
        gram = own.T @ own + 1e-3 * len(own) * np.eye(own.shape[1])
        loading[members] = np.linalg.solve(gram, own.T @ signal[:, members]).T
    baseline = old.baseline + signal.mean(axis=0) - problem.spread(loading) @ x.mean(axis=0)
    blocks = problem.within | (problem.process_noise == "full")
    state = state._replace(
        baseline=baseline,
        loading=loading,
        process_cov=state.process_cov * blocks,
        effects=problem.folded(old).effects,
        latent_effects=0.0 * state.latent_effects,
    )
    return Fit(*on_its_axes(problem, state, x))


def swapped(problem: Problem, fit: Fit, cluster: int) -> Fit:
    """Exchange a cluster's weakest own latent for the shared one that matters most to it."""
    turn = _by_strength(problem, fit, problem.members[cluster])
    state, x = turned(problem, fit.state, turn), fit.x @ turn
    order, pair = np.arange(problem.size), [problem.blocks[cluster].start, problem.size - 1]
    order[pair] = pair[::-1]
    exchanged = in_basis(problem, state, np.eye(problem.size)[:, order], masked=False)
    return _refitted(problem, state, x @ problem.spread(state.loading).T, exchanged, x[:, order])


def replaced(problem: Problem, fit: Fit, block: int, width: float, rng: Generator) -> Fit:
    """Put a component of the residuals, smoothed over `width`, in place of a weak one of a block.

    That one is a random mixture of the weaker half of the block.
    """
    turn, own = _by_strength(problem, fit, np.arange(problem.neurons)), problem.blocks[block]
    weak = slice(own.start, (own.start + own.stop + 1) // 2)
    turn[:, weak] = (
        turn[:, weak] @ np.linalg.qr(rng.standard_normal((weak.stop - weak.start,) * 2))[0]
    )
    state, x = turned(problem, fit.state, turn), fit.x @ turn
    members = problem.members[block] if block < problem.clusters else np.arange(problem.neurons)
    slopes, weights = problem.derivatives(state, problem.log_rates(state, x))
    scale = np.sqrt(weights.mean(axis=0)[members] + 1.0 / problem.n)
    residuals = smoothed(problem.data, slopes[:, members], width) / scale
    axes = principal_axes(residuals, len(_MIXED))
    newcomer = residuals @ axes @ rng.normal(0.0, _MIXED[: axes.shape[1]])
    # The few spikes of a quiet neuron must not make it, or that neuron's loading, huge.
    newcomer = np.clip(newcomer / (newcomer.std() + 1e-12), -_LARGEST, _LARGEST)
    newcomer /= newcomer.std() + 1e-12
    loading = np.clip(0.5 * newcomer @ residuals / scale / problem.n, -0.5, 0.5)

    weakest, x = problem.blocks[block].start, x.copy()
    signal = x @ problem.spread(state.loading).T
    signal[:, members] += np.outer(newcomer, loading)
    x[:, weakest] = 0.7 * newcomer
    memory = np.clip(newcomer[1:] @ newcomer[:-1] / problem.n, -0.97, 0.97)
    others = np.arange(problem.size) != weakest
    kept, alone = np.outer(others, others), np.diag(~others)
    fresh = state._replace(
        dynamics=state.dynamics * kept + memory * alone,
        process_cov=state.process_cov * kept + 0.5 * (1.0 - memory**2) * alone,
        drift=state.drift * others,
        initial_mean=state.initial_mean * others,
    )
    return _refitted(problem, state, signal, fresh, x)


def proposals(problem: Problem, fit: Fit, rng: Generator) -> Iterator[Fit]:
    """Yield a swap for each cluster, and newcomers for each block."""
    for cluster in range(problem.clusters if problem.q else 0):
        yield swapped(problem, fit, cluster)
    for block in range(len(problem.blocks)):
        is_main = block == len(problem.blocks) - 1 and (problem.q or problem.clusters == 1)
        for width in 2 * _WIDTHS if is_main else [rng.choice(_WIDTHS)]:
            yield replaced(problem, fit, block, width, rng)

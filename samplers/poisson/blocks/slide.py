"""Add a multiple of a known input to the latents, and take it back elsewhere; no rate changes.

A constant or a covariate is taken from the neurons' effects, and an evoked term from ``B``. Only
the priors notice, so the amounts are Gaussian.
"""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array, add, cholesky
from latentzoo.samplers.kernels.draws import gaussian
from latentzoo.samplers.poisson.blocks.effects import Effects
from latentzoo.samplers.poisson.paths import PathPrior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths


@entry_point
def _update_rows(rng: Generator, grams: Array, blocks: Array, linear: Array, draw: bool) -> None:
    """Turn each row of `linear` in turn into a draw from its conditional, or its mode.

    The precision is the sum of ``grams[m] kron blocks[m]``.
    """
    count, d = linear.shape
    for k in range(count):
        precision = np.zeros((d, d))
        for m in range(grams.shape[0]):
            add(precision, grams[m, k, k], blocks[m])
            for b in range(d):
                earlier = 0.0
                for j in range(k):
                    earlier += grams[m, k, j] * linear[j, b]
                for a in range(d):
                    linear[k, a] -= blocks[m, a, b] * earlier
        gaussian(rng, cholesky(precision), linear[k], draw)


def _terms(problem: Problem, group: int) -> tuple[int, slice]:
    """Return how many of a group's inputs are not evoked, and its rows of ``B``."""
    design = problem.design
    rows = slice(group * design.terms, (group + 1) * design.terms)
    return 0 if group else 1 + design.n_covariates, rows


def slide_conditional(
    problem: Problem, state: Parameters, paths: Paths, group: int
) -> tuple[Array, Array, Array]:
    """Return the arguments of `_update_rows` for one group of inputs."""
    prior, loading, a = PathPrior(problem, state), problem.spread(state.loading), state.dynamics
    x, later, first = paths.mean, prior.precision, prior.initial_precision
    effects, (plain, rows) = Effects(problem, state, Paths(x)), _terms(problem, group)
    gradient = prior.gradient(x)
    if doubt := paths.doubt:
        gradient = gradient + doubt.pull(x)
        later, first = later + doubt.precision, first + doubt.precision
    linear = problem.data.input_matrices[group].T @ gradient
    linear[:plain] += (effects.centred(effects.beta) * effects.precision)[:, :plain].T @ loading
    linear[plain:] += (state.latent_effects / problem.latent_effect_vars)[rows]
    ridges = np.zeros((2, len(linear)))
    ridges[0, :plain] = effects.precision[:plain]
    ridges[1, plain:] = 1.0 / problem.latent_effect_vars[rows, 0]
    grams = np.concatenate([problem.data.lagged_grams[group], [np.diag(r) for r in ridges]])
    pushed = prior.precision @ a
    blocks = [later, -pushed, -pushed.T, a.T @ pushed, first]
    return grams, np.array([*blocks, loading.T @ loading, np.eye(problem.size)]), linear


def slid(
    problem: Problem, state: Parameters, x: Array, group: int, amounts: Array
) -> tuple[Parameters, Array]:
    """Move by some (input, D) amounts."""
    (plain, rows), through = _terms(problem, group), state.latent_effects.copy()
    beta = np.column_stack([state.baseline, state.effects])
    beta[:, :plain] -= problem.spread(state.loading) @ amounts[:plain].T
    through[rows] -= amounts[plain:]
    state = state._replace(baseline=beta[:, 0].copy(), effects=beta[:, 1:].copy())
    return state._replace(latent_effects=through), x + problem.data.input_matrices[group] @ amounts


def slide(
    rng: Generator, problem: Problem, state: Parameters, paths: Paths, draw: bool
) -> tuple[Parameters, Paths]:
    """Draw the amounts, or take their modes, one input after another."""
    for group in range(len(problem.design.groups) if problem.design.size else 0):
        grams, blocks, amounts = slide_conditional(problem, state, paths, group)
        _update_rows(rng, grams, blocks, amounts, draw)
        state, x = slid(problem, state, paths.mean, group, amounts)
        paths = paths._replace(mean=x)
    return state, paths

"""Moves of the parameters, with the latents integrated out.

Given the latents, timescales, the basis of the loadings and the kernels' common shape hardly move.
"""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.gpfa.density import log_prior
from latentzoo.samplers.gpfa.geometry import Geometry
from latentzoo.samplers.gpfa.records import Density, Parameters
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.hamiltonian import acceptance, cayley


def trajectory(
    rng: Generator,
    geometry: Geometry,
    likelihood: Density,
    state: Parameters,
    step_size: float,
    steps: int,
) -> tuple[Parameters, float]:
    """Return the end of a Hamiltonian trajectory, and the log ratio with which to accept it.

    An end that has turned away from the reference is replaced by the beginning. The ratio stays,
    since a shorter step would not have helped.
    """
    problem, (straight, turn) = geometry.problem, geometry.split(state)
    position = problem.flatten(straight)

    def evaluate() -> tuple[Parameters, float, Array]:
        straight = problem.unflatten(position.copy())
        here, (volume, d_volume) = geometry.join(straight, turn), geometry.log_volume(straight)
        (fit, pull), (value, slope) = (
            likelihood.with_gradient(here),
            log_prior(problem, here, False),
        )
        gradient = problem.flatten(pull) + problem.flatten(slope)
        return here, fit + value + volume, geometry.force(gradient, here, turn, d_volume)

    moved, value, force = evaluate()
    momentum = rng.standard_normal(force.shape)
    before = 0.5 * momentum @ momentum - value
    with np.errstate(all="ignore"):
        try:
            for _ in range(steps):
                momentum += 0.5 * step_size * force
                shift, spin = geometry.velocity(step_size * momentum)
                position += shift
                turn = turn @ cayley(spin)
                moved, value, force = evaluate()
                momentum += 0.5 * step_size * force
                if not np.isfinite(momentum @ momentum):
                    return state, -np.inf
        except np.linalg.LinAlgError:
            return state, -np.inf
    end = moved if geometry.faces(problem.unflatten(position)) else state
    return end, float(before - 0.5 * momentum @ momentum + value)


def _jump_timescales(
    rng: Generator, geometry: Geometry, likelihood: Density, state: Parameters
) -> Parameters:
    """Offer each loose timescale a long step, keeping what the kernels pass of its latent."""
    problem = geometry.problem
    if not len(geometry.loose):
        return state

    def density(state: Parameters) -> float:
        volume = problem.q * np.log(geometry.gains(state)[0]).sum()
        return likelihood.value(state) + log_prior(problem, state, False)[0] - volume

    value = density(state)
    for j in rng.permutation(geometry.loose):
        step = problem.prior.timescale[1] * rng.standard_normal() * np.eye(problem.m)[j]
        moved = state._replace(timescale=state.timescale + step)
        ratio = geometry.gains(state)[0] / geometry.gains(moved)[0]
        moved = moved._replace(loading=state.loading * ratio)
        if (offered := density(moved)) - value > -rng.exponential():
            state, value = moved, offered
    return state


def marginal_move(
    rng: Generator,
    geometry: Geometry,
    likelihood: Density,
    state: Parameters,
    step_size: float,
    steps: int,
) -> tuple[Parameters, float]:
    """Make a reversible transition; return the state, and the trajectory's chance."""
    jump_first = rng.random() < 0.5
    if jump_first:
        state = _jump_timescales(rng, geometry, likelihood, state)
    moved, log_ratio = trajectory(rng, geometry, likelihood, state, step_size, steps)
    chance = float(acceptance(log_ratio))
    if rng.random() < chance:
        state = moved
    return state if jump_first else _jump_timescales(rng, geometry, likelihood, state), chance

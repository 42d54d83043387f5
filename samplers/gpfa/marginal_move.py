"""Moves of the parameters, with the latents integrated out.

Given the latents, timescales, the basis of the loadings and the kernels' common shape hardly move.
"""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.gpfa.density import log_prior
from latentzoo.samplers.gpfa.geometry import Geometry
from latentzoo.samplers.gpfa.records import Density, Parameters
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.hamiltonian import Hamiltonian, Point, System
from latentzoo.samplers.moves.hamiltonian.integrators import cayley


class MarginalSystem(System):
    """A position is the flat parameters with ``S`` for the loadings, and ``O``."""

    def __init__(self, geometry: Geometry, likelihood: Density) -> None:
        self.geometry, self.likelihood, self.problem = geometry, likelihood, geometry.problem

    def position(self, state: Parameters) -> tuple[Array, Array]:
        """Return the position of some parameters."""
        straight, turn = self.geometry.split(state)
        return self.problem.flatten(straight), turn

    def evaluate(self, position: tuple[Array, Array]) -> tuple[float, Array, Parameters]:
        problem, geometry, (vector, turn) = self.problem, self.geometry, position
        straight = problem.unflatten(vector)
        state = geometry.join(straight, turn)
        volume, d_volume = geometry.log_volume(straight)
        fit, pull = self.likelihood.with_gradient(state)
        value, slope = log_prior(problem, state, False)
        gradient = problem.flatten(pull) + problem.flatten(slope)
        return fit + value + volume, geometry.force(gradient, state, turn, d_volume), state

    def drift(
        self, position: tuple[Array, Array], momentum: Array, time: float
    ) -> tuple[tuple[Array, Array], Array]:
        shift, spin = self.geometry.velocity(time * momentum)
        return (position[0] + shift, position[1] @ cayley(spin)), momentum

    def correction(self, start: Point, end: Point) -> float:
        """Refuse an end that has turned away from the reference, which has no way back."""
        return 0.0 if self.geometry.faces(self.problem.unflatten(end.position[0])) else -np.inf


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
    move: Hamiltonian,
    tuning: bool,
) -> tuple[Parameters, float]:
    """Make a reversible transition; return the state, and the trajectory's chance."""
    system, jump_first = MarginalSystem(geometry, likelihood), rng.random() < 0.5
    if jump_first:
        state = _jump_timescales(rng, geometry, likelihood, state)
    made = move(rng, system, system.position(state), tuning)
    state = made.end.found if made.accepted else state
    if not jump_first:
        state = _jump_timescales(rng, geometry, likelihood, state)
    return state, made.acceptance

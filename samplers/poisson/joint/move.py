"""Hamiltonian dynamics on every parameter and the latents' noise at once.

The noise is about standard normal, whose flow is a rotation and is done exactly.
"""

import numpy as np
from numpy.random import Generator
from scipy.optimize import linear_sum_assignment

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.padded import pad
from latentzoo.samplers.moves.hamiltonian.integrators import FlowSystem, Point
from latentzoo.samplers.poisson.blocks.basis_moves import in_basis
from latentzoo.samplers.poisson.joint.coordinates import Coordinates
from latentzoo.samplers.poisson.joint.flow import Flow
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths

_MOST_CONDITION = 1e12


def on_its_axes(problem: Problem, state: Parameters, x: Array) -> tuple[Parameters, Array]:
    """Turn the latents as little as will make diagonal noise diagonal again."""
    if problem.process_noise != "diagonal":
        return state._replace(process_cov=state.process_cov * problem.noise_mask), x
    turn = np.zeros(state.process_cov.shape)
    for block in problem.blocks:
        axes = np.linalg.eigh(state.process_cov[block, block])[1]
        axes = axes[:, linear_sum_assignment(np.abs(axes), maximize=True)[1]]
        turn[block, block] = axes * np.where(np.diag(axes) < 0, -1.0, 1.0)
    return in_basis(problem, state, turn), x @ turn


class JointSystem(FlowSystem):
    """The exact density at the two ends of a trajectory."""

    flow: Flow

    def __init__(self, coordinates: Coordinates, flow: Flow) -> None:
        self.coordinates, self.flow = coordinates, flow

    def exact(self, rough: Point) -> Point:
        problem, x = self.coordinates.problem, self.flow.latents(rough)
        state = self.coordinates.unpack(rough.position)
        if not np.linalg.cond(state.process_cov) < _MOST_CONDITION:
            raise np.linalg.LinAlgError("The process noise is singular to rounding error.")
        likelihood = problem.sums(problem.tuning(state), Paths(x)).by_bin.sum()
        value = rough.log_density + likelihood + problem.constants(state)[0].sum()
        return rough._replace(log_density=float(value), found=(state, x))

    def draw_momentum(self, rng: Generator, force: Array) -> Array:
        problem = self.coordinates.problem
        noise = pad(rng.standard_normal((problem.n, problem.size)))
        return np.append(rng.standard_normal(self.flow.momenta), noise)

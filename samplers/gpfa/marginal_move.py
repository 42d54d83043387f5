"""Hamiltonian dynamics on the parameters, with the latents integrated out.

Given the latents, timescales, the basis of the loadings and the kernels' common shape hardly move.
The metric is the approximate Fisher information at a reference point. Latents of similar timescale
can turn into each other almost freely, which no fixed metric can follow. So the loadings are split
as ``C = S O``, with ``O`` a rotation and ``S`` facing the reference (``ref' S`` is symmetric and
positive definite); ``S`` moves in straight lines and ``O`` along the rotations.
"""

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular

from latentzoo.samplers.gpfa.completion import Completion
from latentzoo.samplers.gpfa.density import log_prior, prior_precision
from latentzoo.samplers.gpfa.likelihood import Likelihood
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.records import Parameters
from latentzoo.samplers.gpfa.spectral import fisher_information
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.hamiltonian import acceptance, cayley

_MOST_SHAPES = 12  # finer detail of a smooth kernel is left to its conjugate draw
_LARGEST_TURN = 0.3  # radians in a unit of time


class Geometry:
    """The metric at a reference point, and the split of a velocity into a shift and a turn."""

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        self.problem, q, m = problem, problem.q, problem.m
        self.reference = reference
        self.size, shapes = len(problem.flatten(reference)), min(problem.kernels.size, _MOST_SHAPES)
        at = problem.unflatten(np.arange(self.size))
        shared = np.tile(np.concatenate([at.timescale, at.white]), (q, 1))
        slots = np.hstack([at.loading, at.shape[:, :shapes], shared, at.log_noise[:, None]]).ravel()
        self.moving = np.union1d(slots, at.pooled).astype(np.int64)
        information, by_column = fisher_information(problem, reference, shapes)
        place, count = np.searchsorted(self.moving, slots), len(self.moving)
        pairs = (place[:, None] * count + place).ravel()
        metric = np.bincount(pairs, information.ravel(), count**2).reshape(count, count)
        metric += np.diag(problem.flatten(prior_precision(problem))[self.moving])
        if at.pooled.size:
            own, pooled = (np.searchsorted(self.moving, a) for a in (at.shape, at.pooled))
            metric[own, pooled] = metric[pooled, own] = -(problem.prior.shape_sd**-2)

        self.facing = reference.loading * np.exp(-reference.log_noise)[:, None]
        row, col = np.triu_indices(m if q >= m else 0, 1)
        self.generators = np.zeros((len(row), m, m))
        self.generators[np.arange(len(row)), row, col] = 1.0
        self.generators -= self.generators.mT
        self.turned = (reference.loading @ self.generators).reshape(len(row), q * m)
        constraints = (self.facing @ self.generators).reshape(len(row), q * m)
        self.angles = np.linalg.solve(constraints @ self.turned.T, constraints)
        metric[: q * m, : q * m] += self.angles.T @ self.angles / _LARGEST_TURN**2
        self.root = np.linalg.cholesky(metric)
        self.coef_roots = np.linalg.inv(np.linalg.cholesky(by_column + 0.01 * np.eye(q)))

    def split(self, loading: Array) -> Array:
        """Return ``O``."""
        if not len(self.generators):
            return np.eye(self.problem.m)
        left, _, right = np.linalg.svd(self.facing.T @ loading)
        return left @ right

    def log_volume(self, straight: Array) -> float:
        """Return the log Jacobian of ``(S, O) -> C``; minus infinity if ``S`` has turned away."""
        if not len(self.generators):
            return 0.0
        values = np.linalg.eigvalsh(self.facing.T @ straight)
        sums = np.add.outer(values, values)[np.triu_indices(len(values), 1)]
        return float(np.log(sums).sum()) if values[0] > 0 else -np.inf

    def velocity(self, momentum: Array) -> tuple[Array, Array]:
        """Return the shift of the flat parameters, with ``S`` for the loadings, and the turn."""
        shift, count = np.zeros(self.size), len(self.moving)
        shift[self.moving] = solve_triangular(
            self.root, momentum[:count], lower=True, trans=1, check_finite=False
        )
        parts = self.problem.unflatten(shift)
        parts.coef[:] = (momentum[count:].reshape(-1, 1, self.problem.q) @ self.coef_roots)[:, 0].T
        angles = self.angles @ parts.loading.ravel()
        parts.loading[:] -= (angles @ self.turned).reshape(parts.loading.shape)
        return shift, np.tensordot(angles, self.generators, 1)

    def force(self, gradient: Parameters, loading: Array, turn: Array) -> Array:
        """Carry a gradient in the parameters back through `velocity`."""
        straight = (gradient.loading @ turn.T).ravel()
        torque = np.tensordot(self.generators, loading.T @ gradient.loading, 2)
        straight += (torque - self.turned @ straight) @ self.angles
        flat = self.problem.flatten(gradient._replace(loading=straight))
        main = solve_triangular(self.root, flat[self.moving], lower=True, check_finite=False)
        return np.concatenate([main, (self.coef_roots @ gradient.coef.T[..., None]).ravel()])


def marginal_move(
    rng: Generator,
    geometry: Geometry,
    state: Parameters,
    step_size: float,
    steps: int,
    completion: Completion | None = None,
) -> tuple[Parameters, bool, float]:
    """Return the end of a trajectory, whether to accept it, and the probability of that.

    The likelihood is that of the completed runs if they are given.
    """
    problem, turn = geometry.problem, geometry.split(state.loading)
    position = problem.flatten(state._replace(loading=state.loading @ turn.T))
    straight = problem.unflatten(position)  # views, which follow the position

    def evaluate() -> tuple[Parameters, float, Array]:
        here = Parameters(
            *(part.copy() for part in straight._replace(loading=straight.loading @ turn))
        )
        if completion is None:
            likelihood = Likelihood(problem, here)
            fit, pull = float(likelihood.by_run().sum()), likelihood.gradient()
        else:
            fit, pull = completion(here)
        value, slope = log_prior(problem, here, False)
        value += fit + geometry.log_volume(straight.loading)
        return (
            here,
            value,
            geometry.force(Parameters(*map(np.add, slope, pull)), here.loading, turn),
        )

    moved, value, force = evaluate()
    momentum = rng.standard_normal(force.shape)
    before, after = float(0.5 * momentum @ momentum - value), np.inf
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
                    break
            after = float(0.5 * momentum @ momentum - value)
        except np.linalg.LinAlgError:
            pass
        chance = float(acceptance(before - after))
    return moved, rng.random() < chance, chance

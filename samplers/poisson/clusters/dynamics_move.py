"""Move the dynamics and their noise together with the latents, which `transport` keeps in tow.

It needs no geometry beyond a few scales, so it serves while clusters change.

The trajectory is followed in the basis of the starting latents. There ``Q = (H U)(H U)'``, with
``U`` the upper triangular root of the model's own ``Q``, and ``H`` an upper triangular change of
each cluster's basis that the loadings take up at the end. So diagonal noise stays diagonal while
its axes tilt. Every drift is a flow that preserves volume, apart from a power of ``det H``.
"""

from typing import NamedTuple

import numpy as np

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.padded import pad
from latentzoo.samplers.moves.hamiltonian import System
from latentzoo.samplers.moves.hamiltonian.integrators import cayley
from latentzoo.samplers.poisson.blocks.basis_moves import in_basis
from latentzoo.samplers.poisson.joint.evidence import readout_of
from latentzoo.samplers.poisson.joint.transport import Dynamics, latents_of, noise_for, transported
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths
from latentzoo.samplers.poisson.reference import Reference


class Place(NamedTuple):
    """A position on the trajectory."""

    coef: Array  # (b, A) in the starting basis
    change: Array  # H
    root: Array  # U


def velocity_blocks(problem: Problem) -> np.ndarray:
    """Label the entries of a velocity, (D, 2 D + 1), by the block that shares a scale; -1 is still.

    The first ``D + 1`` columns move ``(b, A)``. Of the rest, the upper triangle moves ``H`` within
    a cluster and, under full noise, ``U`` between clusters.
    """
    d, count, cluster = problem.size, len(problem.blocks), problem.block_of
    between = 2 * count if problem.process_noise == "full" else -1
    basis = np.where(cluster[:, None] == cluster, count + cluster, between)
    basis[np.tril_indices(d, -1)] = -1
    return np.hstack([np.repeat(cluster[:, None], d + 1, axis=1), basis])


class DynamicsSystem(System):
    """The density along a trajectory that starts from one state. `scales` are the velocity's."""

    def __init__(
        self, problem: Problem, state: Parameters, x: Array, reference: Reference, scales: Array
    ) -> None:
        self.problem, self.state, self.x, self.scales = problem, state, x, scales
        self.tuning, self.loading = problem.tuning(state), problem.spread(state.loading)
        self.evidence, self.readout = reference.evidence, readout_of(problem, state)
        self.whitener, self.within = reference.whitener(state), problem.within
        self.powers = problem.loaders - 2.0 - len(state.latent_effects)  # from c, less b, x0 and B
        root = np.triu(np.linalg.inv(np.linalg.cholesky(np.linalg.inv(state.process_cov))).T)
        coef = np.column_stack([state.drift, state.dynamics])
        self.start = Place(coef, np.eye(problem.size), root)
        self.noise: Array | None = None

    def _unchanged_basis(self, point: Place) -> Parameters:
        root = point.change @ point.root
        coef = point.coef
        return self.state._replace(
            dynamics=coef[:, 1:], drift=coef[:, 0], process_cov=root @ root.T
        )

    def finish(self, point: Place, x: Array) -> tuple[Parameters, Array]:
        """Return the model's parameters and latents at a point."""
        state = in_basis(self.problem, self._unchanged_basis(point), point.change)
        return state, x @ np.linalg.inv(point.change).T

    def drift(self, point: Place, momentum: Array, time: float) -> tuple[Place, Array]:
        """Follow the three flows in an order that reads the same backwards."""
        coef, change, root = point
        velocity = time * self.scales * momentum
        d, full = self.problem.size, self.problem.process_noise == "full"
        push, turn = 0.5 * velocity[:, : d + 1] @ self.whitener, velocity[:, d + 1 :]
        tilt = cayley(0.5 * turn * ~self.within) if full else np.eye(d)
        coef = coef + change @ root @ push
        root = root @ tilt
        own = root * self.within
        change = change @ own @ cayley(turn * self.within) @ np.linalg.inv(own)
        root = root @ tilt
        return Place(coef + change @ root @ push, change, root), momentum

    def _data_terms(self, state: Parameters, initial: Array) -> tuple[float, Array, list[Array]]:
        """Return the log density of counts and whitened latents, the latents, and derivatives.

        Those are with respect to ``(b, A)``, the log of ``Q^-1`` and the log of `initial`, the
        first bin's precision, as ``precision @ gradient``.
        """
        problem, data, half = self.problem, self.problem.data, 0.5 * np.eye(self.problem.size)
        coef, precision = (
            np.column_stack([state.drift, state.dynamics]),
            np.linalg.inv(state.process_cov),
        )
        prior = Dynamics(coef, precision, state.initial_mean[:, None].copy(), initial)
        given = self.evidence, self.readout, prior
        if self.noise is None:
            centre = transported(*given, pad(np.zeros(self.x.shape)))
            self.noise = noise_for(data.schedule, centre, self.x)
        found = transported(*given, self.noise)
        x, slopes = latents_of(data.schedule, found), found.dynamics
        value = found.value + problem.sums(self.tuning, Paths(x)).by_bin.sum()
        later, first = np.linalg.slogdet([precision, initial])[1]
        derivatives = [
            slopes.coef,
            precision @ slopes.precision + data.transitions * half,
            initial @ slopes.initial_precision + len(data.starts) * half,
        ]
        return value + 0.5 * (data.transitions * later + len(data.starts) * first), x, derivatives

    def evaluate(self, point: Place) -> tuple[float, Array, Array]:
        """Return the log density, its derivative along each entry of a momentum, and the latents.

        The first call must be at `start`, and fixes the noise.
        """
        prior, change, root = self.problem.prior, point.change, point.root
        undo, unroot = np.linalg.inv(change), np.linalg.inv(root)
        state = self._unchanged_basis(point)
        value, x, (d_coef, d_noise, d_initial) = self._data_terms(
            state, undo.T @ undo / prior.initial_var
        )

        # The priors are on the parameters in the new basis.
        dynamics, drift = undo @ state.dynamics @ change, undo @ state.drift
        initial_mean, loading = undo @ state.initial_mean, self.loading @ change
        offset = dynamics - prior.dynamics_mean * np.eye(len(drift))
        grows = loading.T @ loading * self.within / self.problem.latent_loading_vars
        shrinks = np.outer(drift, drift) / prior.drift_var
        shrinks += np.outer(initial_mean, initial_mean) / prior.initial_mean_var
        through = state.latent_effects @ undo.T
        shrinks += through.T @ (through / self.problem.latent_effect_vars)
        wishart = prior.process_scale * unroot @ unroot.T
        value -= 0.5 * (
            np.trace(grows + shrinks + wishart) + np.vdot(offset, offset / prior.dynamics_var)
        )
        value += self.powers @ np.log(np.diag(change))
        pull = offset / prior.dynamics_var
        d_coef -= undo.T @ np.column_stack([drift / prior.drift_var, pull @ change.T])
        d_change = shrinks - grows + np.diag(self.powers) + pull @ dynamics.T - dynamics.T @ pull
        d_change -= 2.0 * change.T @ (d_noise + d_initial) @ undo.T

        own, total = root * self.within, change @ root
        along_change = own.T @ (d_change * self.within) @ np.linalg.inv(own).T
        along_root = wishart - 2.0 * total.T @ d_noise @ (unroot @ undo).T
        turn = np.where(self.within, along_change, along_root)
        return value, self.scales * np.hstack([total.T @ d_coef @ self.whitener.T, turn]), x

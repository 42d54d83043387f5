"""Move the dynamics and their noise together with the latents.

Given the latents, ``Q`` is known to ``1 / sqrt(n)``, although the counts say far less about it.
Here the latents are written as ``mean + factor^-T noise`` under a Gaussian approximation that
depends on the parameters. Holding that noise fixed, the latents follow the parameters, and
Hamiltonian dynamics can move the parameters about as far as if the latents were integrated out.
The approximation affects only how far: acceptance uses the exact density.

The trajectory is followed in the basis of the starting latents. There ``Q = (H U)(H U)'``, with
``U`` the upper triangular root of the model's own ``Q``, and ``H`` an upper triangular change of
each cluster's basis that the loadings take up at the end. So diagonal noise stays diagonal while
its axes tilt. Every drift is a flow that preserves volume, apart from a power of ``det H``.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.hamiltonian import acceptance, cayley
from latentzoo.samplers.poisson.basis_moves import in_basis
from latentzoo.samplers.poisson.paths import PathPrior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters
from latentzoo.samplers.poisson.reference import Reference


class Point(NamedTuple):
    """A position on the trajectory."""

    coef: Array  # (b, A) in the starting basis
    change: Array  # H
    root: Array  # U


def velocity_blocks(problem: Problem) -> np.ndarray:
    """Label the entries of a velocity, (D, 2 D + 1), by the block that shares a scale; -1 is still.

    The first ``D + 1`` columns move ``(b, A)``. Of the rest, the upper triangle moves ``H`` within
    a cluster and, under full noise, ``U`` between clusters.
    """
    d, count = problem.size, problem.clusters
    cluster = np.arange(d) // problem.p
    between = 2 * count if problem.process_noise == "full" else -1
    basis = np.where(cluster[:, None] == cluster, count + cluster, between)
    basis[np.tril_indices(d, -1)] = -1
    return np.hstack([np.repeat(cluster[:, None], d + 1, axis=1), basis])


class Trajectory:
    """The density along a trajectory that starts from one state."""

    def __init__(self, problem: Problem, state: Parameters, x: Array, reference: Reference) -> None:
        self.problem, self.state, self.x = problem, state, x
        self.nodes, self.continues = problem.shared_nodes
        self.loading = problem.spread(state.loading)
        self.drive = problem.counts @ self.loading
        self.information = problem.information(state.loading, reference.node_rates)
        offset = (reference.node_rates * state.baseline) @ self.loading
        self.linear = reference.node_drive @ self.loading - offset[self.nodes.of_row]
        self.whitener = reference.whitener(state)
        cluster = np.arange(problem.size) // problem.p
        self.within = cluster[:, None] == cluster
        self.powers = problem.cluster_sizes[cluster] - 2.0  # from c, less b and x0
        self.kinds = np.stack([self.nodes.parent < 0, self.nodes.parent >= 0, self.continues]) * 1.0
        self.row_kinds = self.kinds[:, self.nodes.of_row]
        root = np.triu(np.linalg.inv(np.linalg.cholesky(np.linalg.inv(state.process_cov))).T)
        coef = np.column_stack([state.drift, state.dynamics])
        self.start = Point(coef, np.eye(problem.size), root)
        self.noise: Array | None = None

    def _unchanged_basis(self, point: Point) -> Parameters:
        root = point.change @ point.root
        coef = point.coef
        return self.state._replace(
            dynamics=coef[:, 1:], drift=coef[:, 0], process_cov=root @ root.T
        )

    def finish(self, point: Point, x: Array) -> tuple[Parameters, Array]:
        """Return the model's parameters and latents at a point."""
        state = in_basis(self.problem, self._unchanged_basis(point), point.change)
        return state, x @ np.linalg.inv(point.change).T

    def drift(self, point: Point, velocity: Array) -> Point:
        """Follow the three flows in an order that reads the same backwards."""
        coef, change, root = point
        d, full = self.problem.size, self.problem.process_noise == "full"
        push, turn = 0.5 * velocity[:, : d + 1] @ self.whitener, velocity[:, d + 1 :]
        tilt = cayley(0.5 * turn * ~self.within) if full else np.eye(d)
        coef = coef + change @ root @ push
        root = root @ tilt
        own = root * self.within
        change = change @ own @ cayley(turn * self.within) @ np.linalg.inv(own)
        root = root @ tilt
        return Point(coef + change @ root @ push, change, root)

    def _data_terms(self, state: Parameters, initial: Array) -> tuple[float, Array, list[Array]]:
        """Return the log density of counts and whitened latents, the latents, and derivatives.

        Those are with respect to ``(b, A)``, the log of ``Q^-1`` and the log of `initial`, the
        first bin's precision, as ``precision @ gradient``.
        """
        problem, a, b = self.problem, state.dynamics, state.drift
        prior, d = PathPrior(problem, state, initial), problem.size
        factor = prior.factor(self.information.copy(), self.nodes, self.continues)
        precision, pushed = prior.precision, prior.precision @ b
        constants = np.stack([initial @ state.initial_mean, pushed, -a.T @ pushed])
        centre = factor.whiten(self.linear + self.row_kinds.T @ constants)
        if self.noise is None:
            self.noise = factor.unwhiten(self.x) - centre
        x = factor.colour(centre + self.noise)

        log_rates = x @ self.loading.T
        log_rates += state.baseline
        rates, innovations = problem.rates(log_rates), prior.innovations(x)
        weighted = prior.weighted(innovations)
        value = np.vdot(self.drive, x) - rates.sum() - 0.5 * np.vdot(innovations, weighted)
        value += prior.log_normalisers().sum() - factor.half_log_determinants().sum()

        u = factor.whiten(self.drive - rates @ self.loading + prior.gradient(weighted))
        v = factor.colour(u)
        d_diagonal, d_below = factor.pull_back(x, centre, u, v)
        at_first, at_later, at_onward = (self.kinds @ d_diagonal.reshape(-1, d * d)).reshape(
            3, d, d
        )
        v_first, v_later, v_onward = self.row_kinds @ v
        opening = innovations[problem.starts]
        innovations[problem.starts] = 0.0
        through_mean = v_later - a @ v_onward
        d_drift = self.row_kinds[1] @ innovations + through_mean
        d_dynamics = (
            innovations[1:].T @ x[:-1] - np.outer(b, v_onward) + 2 * a @ at_onward - d_below
        )
        d_precision = at_later + (a @ at_onward - d_below) @ a.T + np.outer(through_mean, b)
        d_precision -= 0.5 * innovations.T @ innovations
        d_initial = at_first + np.outer(v_first, state.initial_mean) - 0.5 * opening.T @ opening
        half = 0.5 * np.eye(d)
        derivatives = [
            precision @ np.column_stack([d_drift, d_dynamics]),
            0.5 * precision @ (d_precision + d_precision.T) + problem.transitions * half,
            0.5 * initial @ (d_initial + d_initial.T) + len(problem.starts) * half,
        ]
        return float(value), x, derivatives

    def evaluate(self, point: Point) -> tuple[float, Array, Array]:
        """Return the log density, its derivative along each entry of a velocity, and the latents.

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
        grows = loading.T @ loading / prior.loading_var
        shrinks = np.outer(drift, drift) / prior.drift_var
        shrinks += np.outer(initial_mean, initial_mean) / prior.initial_mean_var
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
        return value, np.hstack([total.T @ d_coef @ self.whitener.T, turn]), x


def joint_move(
    rng: Generator, trajectory: Trajectory, scales: Array, step_size: float, steps: int
) -> tuple[Parameters, Array, float, Array]:
    """Return the parameters, the latents, the acceptance probability and the starting force."""
    point = trajectory.start
    value, first_force, x = trajectory.evaluate(point)
    momentum, force = rng.standard_normal(scales.shape), first_force
    before, step = 0.5 * np.vdot(momentum, momentum) - value, step_size * scales
    energy = np.inf
    with np.errstate(all="ignore"):
        try:
            for _ in range(steps):
                momentum += 0.5 * step * force
                point = trajectory.drift(point, step * momentum)
                value, force, x = trajectory.evaluate(point)
                momentum += 0.5 * step * force
                if not np.isfinite(value):
                    break
            energy = 0.5 * np.vdot(momentum, momentum) - value
        except np.linalg.LinAlgError:
            pass
        chance = float(acceptance(before - energy))
    if rng.random() < chance:
        return *trajectory.finish(point, x), chance, first_force
    return trajectory.state, trajectory.x, chance, first_force

"""The latents given the parameters: their density, its mode, and Gaussian approximations."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.drivers.threads import side_by_side
from latentzoo.samplers.kernels import tridiagonal
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.padded import pad, thin_product
from latentzoo.samplers.kernels.tridiagonal import Factor, Nodes
from latentzoo.samplers.moves.hamiltonian import Hamiltonian, System
from latentzoo.samplers.moves.hamiltonian.integrators import rotated
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import (
    Doubt,
    Indices,
    Parameters,
    Paths,
    Spread,
    Transitions,
    Tuning,
)
from latentzoo.samplers.poisson.smoothing import path_prior, precision_blocks, smooth


class PathPrior:
    """The Gaussian that the dynamics put on the latents."""

    def __init__(
        self,
        problem: Problem,
        state: Parameters,
        initial_precision: Array | None = None,
        precision: Array | None = None,
    ) -> None:
        self.problem, self.state = problem, state
        self.precision = np.linalg.inv(state.process_cov) if precision is None else precision
        if initial_precision is None:
            initial_precision = np.eye(problem.size) / problem.prior.initial_var
        self.initial_precision = initial_precision
        a, own = state.dynamics, np.array([self.precision, initial_precision])
        coupling = a.T @ self.precision
        self.arrays = Transitions(
            pad(a),
            pad(a.T),
            pad(np.array([state.drift, state.initial_mean])),
            pad(np.concatenate([own, own + coupling @ a])),
            pad(-coupling),
        )

    def add_to(self, x: Array, by_bin: Array, gradient: Array) -> Array:
        """Add the log density and its padded gradient; return the padded innovations."""
        return path_prior(self.arrays, self.problem.data.first, x, by_bin, gradient)

    def gradient(self, x: Array) -> Array:
        """Return the gradient of the log density."""
        out = np.zeros((len(x), self.arrays.means.shape[1]))
        self.add_to(x, np.zeros(len(x)), out)
        return out[:, : x.shape[1]]

    def log_normalisers(self) -> Array:
        """Return each trial's log normalising constant, without the powers of two pi."""
        later, first = np.linalg.slogdet(self.arrays.precisions[:2, :, : self.problem.size])[1]
        return 0.5 * (first + (self.problem.data.lengths - 1) * later)

    def factor(self, information: Array, nodes: Nodes, kind: Indices) -> Factor:
        """Factorise this prior's precision plus some padded (node, pair) information."""
        blocks = precision_blocks(self.arrays, kind, self.problem.pairs, information)
        return tridiagonal.factor(nodes, blocks, self.arrays.below_t)


class PathPosterior:
    """The log density of the latents given the counts and the parameters.

    A `doubt` counts for the Gaussian and its bound.
    """

    def __init__(self, problem: Problem, state: Parameters, doubt: Doubt | None = None) -> None:
        self.problem, self.state, self.doubt = problem, state, doubt
        self.prior = PathPrior(problem, state)

    @cached_property
    def tuning(self) -> Tuning:
        """The neurons' parameters, for the kernels."""
        return self.problem.tuning(self.state, spread=True)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return the log density of each trial up to a constant, and its gradient."""
        sums = self.problem.sums(self.tuning, Paths(x), latents=True)
        self.prior.add_to(x, sums.by_bin, sums.to_latents)
        gradient = np.ascontiguousarray(sums.to_latents[:, : x.shape[1]])
        return self.problem.data.by_trial(sums.by_bin), gradient

    def log_joint(self, x: Array) -> float:
        """Return the log density of the counts and the latents, without the log factorials."""
        value = (self.evaluate(x)[0] + self.prior.log_normalisers()).sum()
        value += self.problem.constants(self.state)[0].sum()
        return float(value - 0.5 * x.size * np.log(2 * np.pi))

    def factor(self, weights: Array) -> Factor:
        """Factorise minus the Hessian, given its (n, N) values in the log rates."""
        information = thin_product(weights, self.tuning.pairs_t[: self.problem.neurons])
        return self.prior.factor(information, *self.problem.data.row_nodes)

    def factor_at(self, paths: Paths) -> Factor:
        """Factorise minus the Hessian at some latents, or at the mean rates of a Gaussian."""
        log_rates = self.problem.log_rates(self.state, paths.mean)
        if paths.spread is not None:
            log_rates += self.problem.half_variances(self.state, paths)
        return self.factor(self.problem.derivatives(self.state, log_rates)[1])

    def _smooth(self, x: Array, entries: Array, tolerance: float, cores: int) -> list[Array]:
        problem, data = self.problem, self.problem.data
        doubt = pad(np.vstack(self.doubt) if self.doubt else np.empty((0, problem.size)))
        model = (data.padded, self.tuning, self.prior.arrays, problem.pairs, doubt)
        pieces = [(*model, edges, x, entries, tolerance / data.n) for edges in data.pieces]
        parts = zip(*side_by_side(smooth, pieces, cores), strict=True)
        return [np.concatenate(part) for part in parts]

    def mode(self, x: Array | None, tolerance: float = 1e-10, cores: int = 1) -> Array:
        """Return the mode, searching from `x`; `tolerance` is a change in log density."""
        n = self.problem.n
        found = np.zeros((n, self.problem.size)) if x is None else x.copy()
        if not np.isnan(self._smooth(found, np.empty((n, 0)), tolerance, cores)[0]).any():
            return found
        if x is None:
            raise np.linalg.LinAlgError("Newton's method did not find the mode of the latents.")
        return self.mode(None, tolerance, cores)

    def gaussian(
        self, start: Paths | None, tolerance: float, cores: int = 1
    ) -> tuple[Paths, Array]:
        """Return the Gaussian with the highest lower bound on each trial's likelihood, and those.

        The bounds leave out `Problem.bin_constants`.
        """
        problem, d = self.problem, self.problem.size
        x = np.zeros((problem.n, d)) if start is None else start.mean.copy()
        if start is None or start.spread is None:
            entries = np.zeros((problem.n, problem.pairs.shape[1]))
        else:
            entries = start.spread.entries.copy()
        bounds, sums = self._smooth(x, entries, tolerance, cores)
        if np.isnan(bounds).any():
            if start is not None:
                return self.gaussian(None, tolerance, cores)
            raise np.linalg.LinAlgError("The Gaussian approximation of the latents did not settle.")
        first, last, whole, lagged = sums[..., :d].sum(axis=0)
        transitions = np.block([[whole - last, lagged.T], [lagged, whole - first]])
        spread = Spread(entries, transitions, first, sums[:, 1, :, :d])
        return Paths(x, spread, self.doubt), bounds + self.prior.log_normalisers()


def laplace_paths(rng: Generator, problem: Problem, state: Parameters, x: Array | None) -> Array:
    """Draw the latents from their Laplace approximation, searching from `x`."""
    posterior = PathPosterior(problem, state)
    mode = posterior.mode(x, 1e-2)
    return mode + posterior.factor_at(Paths(mode)).colour(rng.standard_normal(mode.shape))


class PathSystem(System):
    """The latents of each trial, whitened by a Gaussian whose own motion is followed exactly.

    The log likelihood is taken to be near ``pull * log_rate - weights * log_rate^2 / 2``, which
    must not depend on the latents.
    """

    def __init__(self, posterior: PathPosterior, pull: Array, weights: Array) -> None:
        problem = posterior.problem
        self.posterior, self.data, self.factor = posterior, problem.data, posterior.factor(weights)
        drive = pull - weights * problem.known_part(posterior.state)
        linear = thin_product(drive, posterior.tuning.loading_t[: problem.neurons])
        at_zero = posterior.prior.gradient(np.zeros((problem.n, problem.size)))
        self.centre = self.factor.whiten(linear[:, : problem.size] + at_zero)

    def evaluate(self, position: Array) -> tuple[Array, Array, Array]:
        x = self.factor.colour(position + self.centre)
        value, gradient = self.posterior.evaluate(x)
        return value, self.factor.whiten(gradient) + position, x

    def drift(self, position: Array, momentum: Array, time: float) -> tuple[Array, Array]:
        return rotated(position, momentum, time)

    def kinetic_energy(self, momentum: Array) -> Array:
        return self.data.by_trial(0.5 * np.einsum("td,td->t", momentum, momentum))

    def average(self, by_unit: Array) -> float:
        return float(by_unit @ self.data.lengths / self.data.n)

    def update(
        self, rng: Generator, move: Hamiltonian, x: Array, tuning: bool
    ) -> tuple[Array, float]:
        """Return new latents, and the mean chance of acceptance."""
        made = move(rng, self, self.factor.unwhiten(x) - self.centre, tuning)
        accepted = np.repeat(made.accepted, self.data.lengths)
        return np.where(accepted[:, None], made.end.found, x), made.acceptance

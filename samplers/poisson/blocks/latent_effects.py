"""The part of the evoked response that runs through the loadings.

Populations respond along the directions in which they fluctuate. Under independent priors for each
neuron that is costly, and the latents would rather repeat the response on every trial, bending
their dynamics and coupling to do so. So it has weights ``B`` of its own, with a broad, fixed prior.
"""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.blocks import factorise_each, solve_each
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.hamiltonian import System
from latentzoo.samplers.moves.newton import newton_step
from latentzoo.samplers.poisson.likelihood import Sums
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths


def _factors(problem: Problem, loading: Array, weights: Array) -> Array:
    """Factorise ``C' diag(w) C`` plus the prior's precision, for (N, term) weights."""
    grams = (weights.T[:, None, :] * loading.T) @ loading
    return factorise_each(grams + np.eye(problem.size) / problem.latent_effect_vars[..., None])


class Division:
    """The Gaussian by which a given response divides between ``B`` and the neurons' weights."""

    def __init__(self, problem: Problem, whole: Parameters) -> None:
        self.problem, self.whole, self.loading = problem, whole, problem.spread(whole.loading)
        weights = whole.effects[:, problem.design.n_covariates :]
        precision = np.ones(weights.shape) / whole.evoked_var.ravel()[problem.design.variance_of]
        self.factors = _factors(problem, self.loading, precision)
        self.white_mean = solve_each(self.factors, (weights * precision).T @ self.loading, False)

    def draw(self, rng: Generator | None) -> Parameters:
        """Return parameters with the same rates; with no generator, the likeliest."""
        shock = 0.0 if rng is None else rng.standard_normal(self.white_mean.shape)
        through = solve_each(self.factors, self.white_mean + shock, True)
        effects = self.whole.effects.copy()
        effects[:, self.problem.design.n_covariates :] -= self.loading @ through.T
        return self.whole._replace(effects=effects, latent_effects=through)

    def log_density(self, through: Array) -> float:
        """Return the log density of some ``B``."""
        white = (through[:, None] @ self.factors)[:, 0] - self.white_mean
        volume = np.log(np.einsum("kii->ki", self.factors)).sum()
        return float(volume - 0.5 * (white**2 + np.log(2 * np.pi)).sum())


class LatentEffects(System):
    """The conditional of ``B`` given everything else."""

    def __init__(self, problem: Problem, state: Parameters, paths: Paths, cores: int = 0) -> None:
        self.problem, self.state, self.paths, self.cores = problem, state, paths, cores
        self.loading = problem.spread(state.loading)
        information = problem.data.evoked_information * problem.kept_information(state)[:, None]
        self.factors = _factors(problem, self.loading, information)

    def gradient(self, through: Array, sums: Sums) -> Array:
        """Return the gradient of the log density, given a pass over the counts."""
        problem = self.problem
        to_weights = problem.design.project(sums.to_coef[:0], sums.to_table)[:, : problem.neurons]
        return to_weights @ self.loading - through / problem.latent_effect_vars

    def evaluate(self, through: Array) -> tuple[float, Array, Parameters]:
        problem, state = self.problem, self.state._replace(latent_effects=through)
        tuning = problem.tuning(state, self.paths.spread is not None)
        sums = problem.sums(tuning, self.paths, neurons=True, cores=self.cores)
        value = sums.by_bin.sum() - 0.5 * (through**2 / problem.latent_effect_vars).sum()
        return float(value), solve_each(self.factors, self.gradient(through, sums), False), state

    def drift(self, position: Array, momentum: Array, time: float) -> tuple[Array, Array]:
        return position + time * solve_each(self.factors, momentum, True), momentum

    def climb(self) -> Parameters:
        """Take about a Newton step."""
        through = self.state.latent_effects
        value, force, _ = self.evaluate(through)
        step = solve_each(self.factors, force, True)
        through = newton_step(lambda at: self.evaluate(at)[0], through, value, step)[0]
        return self.state._replace(latent_effects=through)

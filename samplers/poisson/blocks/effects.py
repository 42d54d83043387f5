"""The effects of the known inputs on each neuron, and the variances that shrink the evoked ones."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.blocks import factorise_each, solve_each
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.hamiltonian import Hamiltonian, System
from latentzoo.samplers.poisson.blocks.neurons import NeuronBlock
from latentzoo.samplers.poisson.likelihood import Sums
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters


def effect_variances(problem: Problem, state: Parameters) -> Array:
    """Return the prior variance of each input's effects."""
    covariates = np.full(problem.design.n_covariates, problem.prior.coef_var)
    return np.append(covariates, state.evoked_var.ravel()[problem.design.variance_of])


class Effects(NeuronBlock, System):
    """A row is a baseline followed by the effects, which it would otherwise take turns with."""

    @property
    def beta(self) -> Array:
        return np.column_stack([self.state.baseline, self.state.effects])

    def placed(self, beta: Array) -> Parameters:
        return self.state._replace(baseline=beta[:, 0].copy(), effects=beta[:, 1:].copy())

    @cached_property
    def precision(self) -> Array:
        """The prior's, for each column."""
        variances = effect_variances(self.problem, self.state)
        return 1.0 / np.append(self.problem.prior.baseline_var, variances)

    def centred(self, beta: Array) -> Array:
        """Subtract the prior mean."""
        return np.column_stack([beta[:, 0] - self.problem.prior.baseline_mean, beta[:, 1:]])

    def log_prior(self, beta: Array) -> Array:
        return -0.5 * self.centred(beta) ** 2 @ self.precision

    def gradient(self, beta: Array, sums: Sums) -> Array:
        inputs = self.problem.design.project(sums.to_coef, sums.to_table)
        data = np.vstack([sums.to_table.sum(axis=0), inputs])[:, : len(beta)].T
        return data - self.precision * self.centred(beta)

    @cached_property
    def factors(self) -> list[tuple[slice, Array]]:
        """Each group's columns and the factor of its curvature, which the effects do not alter."""
        data, kept = self.problem.data, self.problem.kept_information(self.state)
        out = []
        for columns, gram in zip(data.input_columns, data.input_grams, strict=True):
            curvature = kept[:, None, None] * gram + np.diag(self.precision[columns])
            out.append((columns, factorise_each(curvature)))
        return out

    def _solve(self, rows: Array, transposed: bool) -> Array:
        parts = [solve_each(f, rows[:, columns].copy(), transposed) for columns, f in self.factors]
        return np.hstack(parts)

    def ascent(self, beta: Array, sums: Sums) -> Array:
        return self._solve(self._solve(self.gradient(beta, sums), False), True)

    def evaluate(self, position: Array) -> tuple[Array, Array, None]:
        sums = self.derivatives(position)
        return self.value(position, sums), self._solve(self.gradient(position, sums), False), None

    def drift(self, position: Array, momentum: Array, time: float) -> tuple[Array, Array]:
        return position + time * self._solve(momentum, True), momentum

    def kinetic_energy(self, momentum: Array) -> Array:
        return 0.5 * (momentum**2).sum(axis=1)

    def update(self, rng: Generator, move: Hamiltonian, tuning: bool) -> Parameters:
        """Move each neuron by itself."""
        made = move(rng, self, self.beta, tuning)
        return self.placed(np.where(made.accepted[:, None], made.end.position, self.beta))


def variance_prior(problem: Problem) -> tuple[float, Array]:
    """Return the df and scales of the evoked variances' one-dimensional inverse Wisharts."""
    frequency = np.ones(problem.design.variance_shape).cumsum(axis=1)
    return problem.prior.evoked_df, problem.prior.evoked_scale / frequency**2


def by_variance(problem: Problem, terms: Array) -> Array:
    """Sum (N, evoked input) terms over the weights that share a variance."""
    design = problem.design
    return np.bincount(design.variance_of, terms.sum(axis=0)).reshape(design.variance_shape)


def variance_conditional(problem: Problem, state: Parameters) -> tuple[Array, Array]:
    """Return the df and scales of the evoked variances, given the weights."""
    (df, scale), weights = variance_prior(problem), state.effects[:, problem.design.n_covariates :]
    count = by_variance(problem, np.ones(weights.shape))
    return df + count, scale + by_variance(problem, weights**2)


def weight_uncertainty(problem: Problem, state: Parameters) -> Array:
    """Return about the posterior variance of each evoked weight, given the other parameters."""
    prior = state.evoked_var.ravel()[problem.design.variance_of]
    return 1.0 / (1.0 / prior + problem.data.evoked_information)


def update_variances(
    rng: Generator | None, problem: Problem, state: Parameters, integrate: bool = False
) -> Parameters:
    """Draw the evoked variances or, with no generator, climb.

    Their joint mode with the weights is near zero. With `integrate` the weights' uncertainty
    counts too, as it would if they were integrated out.
    """
    if not problem.design.terms:
        return state
    df, scale = variance_conditional(problem, state)
    if integrate:
        scale = scale + by_variance(problem, weight_uncertainty(problem, state))
    return state._replace(evoked_var=scale / (df + 2.0 if rng is None else rng.chisquare(df)))

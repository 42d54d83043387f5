"""What each neuron owns, given the latents: its regression on them, and its dispersion."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.blocks import factorise_each, solve_each
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.draws import acceptance
from latentzoo.samplers.moves.newton import newton_step
from latentzoo.samplers.poisson.likelihood import Sums
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths


class NeuronBlock(ABC):
    """Some parameters as a matrix ``beta`` with a row for each neuron; rows are independent.

    Over a Gaussian for the latents, the density is averaged.
    """

    def __init__(self, problem: Problem, state: Parameters, paths: Paths, cores: int = 0) -> None:
        self.problem, self.state, self.paths, self.cores = problem, state, paths, cores

    @property
    @abstractmethod
    def beta(self) -> Array:
        """The values in `state`."""

    @abstractmethod
    def placed(self, beta: Array) -> Parameters:
        """Return `state` with other values."""

    @abstractmethod
    def log_prior(self, beta: Array) -> Array:
        """Return each row's terms other than those of `sums`, up to a constant."""

    @abstractmethod
    def gradient(self, beta: Array, sums: Sums) -> Array:
        """Return the gradient of the log density."""

    @abstractmethod
    def ascent(self, beta: Array, sums: Sums) -> Array:
        """Return about a Newton step."""

    def acting(self, beta: Array) -> Parameters:
        """Return the parameters that make the rates out of `paths`."""
        return self.placed(beta)

    def sums(self, beta: Array, **wanted: Any) -> Sums:
        """Pass over the counts."""
        tuning = self.problem.tuning(self.acting(beta), self.paths.spread is not None)
        return self.problem.sums(tuning, self.paths, cores=self.cores, **wanted)

    def derivatives(self, beta: Array) -> Sums:
        """Pass over the counts for what `gradient` and `ascent` need."""
        return self.sums(beta, neurons=True)

    def value(self, beta: Array, sums: Sums | None = None) -> Array:
        """Return each neuron's log density."""
        return (sums or self.sums(beta)).by_neuron[0, : len(beta)] + self.log_prior(beta)

    def climb(self, steps: int = 1, known: Sums | None = None) -> Parameters:
        """Take Newton steps. `known` are the first derivatives."""
        beta = self.beta
        for _ in range(steps):
            sums, known = known or self.derivatives(beta), None
            value, step = self.value(beta, sums), self.ascent(beta, sums)
            close = (step * self.gradient(beta, sums)).sum(axis=1).max() < 1e-6
            beta = newton_step(self.value, beta, value, step, tries=60)[0]
            if close:
                break
        return self.placed(beta)


class NewtonBlock(NeuronBlock):
    """A block small enough that its curvature is worked out wherever it is."""

    longest_step = np.inf

    @abstractmethod
    def curvature(self, beta: Array, sums: Sums) -> Array:
        """Return about minus each neuron's Hessian."""

    def _newton(self, beta: Array, sums: Sums) -> tuple[Array, Array]:
        """Return the step, and the factor of the curvature."""
        factor = factorise_each(self.curvature(beta, sums))
        step = solve_each(factor, solve_each(factor, self.gradient(beta, sums), False), True)
        return step.clip(-self.longest_step, self.longest_step), factor

    def ascent(self, beta: Array, sums: Sums) -> Array:
        return self._newton(beta, sums)[0]

    def laplace(self) -> tuple[Array, Array]:
        """Return the mode, and the factor of the curvature there."""
        self.state = self.climb(100)
        return self.beta, factorise_each(self.curvature(self.beta, self.derivatives(self.beta)))

    def laplace_draw(self, rng: Generator) -> Parameters:
        """Draw from the Laplace approximation, uncorrected."""
        mode, factor = self.laplace()
        return self.placed(mode + solve_each(factor, rng.standard_normal(mode.shape), True))

    def metropolis(self, rng: Generator) -> tuple[Parameters, float]:
        """Propose around a Newton step, and correct with the Newton step back."""
        beta = self.beta
        # A share of shorter steps serves nearly silent neurons, whose posterior is skewed.
        keep = np.where(rng.random((len(beta), 1)) < 0.7, 0.0, rng.uniform(0.5, 0.98))
        sd = np.sqrt(1.0 - keep**2)

        def proposal(at: Array) -> tuple[Array, Array, Array]:
            sums = self.derivatives(at)
            step, factor = self._newton(at, sums)
            value = self.value(at, sums) + np.log(np.einsum("ikk->ik", factor)).sum(axis=1)
            return value, at + (1.0 - keep) * step, factor

        before, centre, factor = proposal(beta)
        shock = rng.standard_normal(beta.shape)
        moved = centre + sd * solve_each(factor, shock, True)
        after, centre, factor = proposal(moved)
        back = (factor.mT @ (beta - centre)[..., None])[..., 0] / sd
        chance = acceptance(after - before + 0.5 * (shock**2 - back**2).sum(axis=1))
        accepted = rng.random((len(beta), 1)) < chance[:, None]
        return self.placed(np.where(accepted, moved, beta)), chance.mean()


class Regressions(NewtonBlock):
    """A row is a baseline followed by a loading. The curvature omits terms in ``cov c``."""

    def __init__(self, problem: Problem, state: Parameters, paths: Paths, cores: int = 0) -> None:
        # A loading also carries the evoked response, which is therefore counted as latent.
        super().__init__(problem, state, paths, cores)
        self.paths = paths._replace(mean=problem.absorbed(state, paths.mean)[1])
        prior, d = problem.prior, problem.size
        self.precision = 1.0 / np.append(prior.baseline_var, problem.loading_vars)
        self.mean = np.column_stack([prior.baseline_mean, np.zeros(state.loading.shape)])
        with_constant = np.array([np.zeros(d + 1, dtype=np.int64), np.arange(d + 1)])
        self.products = np.ascontiguousarray(np.hstack([with_constant, problem.pairs + 1]))
        self.places = np.zeros((*self.mean.shape, self.mean.shape[1]), dtype=np.int64)
        self.places[:, 0, 1:] = self.places[:, 1:, 0] = problem.columns + 1
        self.places[:, 1:, 1:] = problem.pair_places + d + 1
        self.neuron = np.arange(problem.neurons)[:, None, None]

    @property
    def beta(self) -> Array:
        return np.column_stack([self.state.baseline, self.state.loading])

    def placed(self, beta: Array) -> Parameters:
        return self.state._replace(baseline=beta[:, 0].copy(), loading=beta[:, 1:].copy())

    def log_prior(self, beta: Array) -> Array:
        return -0.5 * (beta - self.mean) ** 2 @ self.precision

    def acting(self, beta: Array) -> Parameters:
        return self.placed(beta)._replace(latent_effects=0.0 * self.state.latent_effects)

    def derivatives(self, beta: Array) -> Sums:
        return self.sums(beta, neurons=True, products=self.products)

    def _spread(self, sums: Sums) -> Array:
        return sums.spread[self.problem.pair_places, self.neuron]

    def gradient(self, beta: Array, sums: Sums) -> Array:
        neurons = len(beta)
        loading = self.problem.gather(sums.to_loading[:, :neurons].T)
        if len(sums.spread):
            loading -= (self._spread(sums) @ beta[:, 1:, None])[..., 0]
        data = np.column_stack([sums.to_table.sum(axis=0)[:neurons], loading])
        return data - self.precision * (beta - self.mean)

    def curvature(self, beta: Array, sums: Sums) -> Array:
        hessian = sums.curvature[self.places, self.neuron]
        if len(sums.spread):
            hessian[:, 1:, 1:] += self._spread(sums)
        # Where one bin's rate has overflowed, rounding must not make the Hessian indefinite.
        np.einsum("ikk->ik", hessian)[...] *= 1.0 + 1e-11
        return np.ascontiguousarray(hessian + np.diag(self.precision))


class Dispersions(NewtonBlock):
    """A row is the log of a dispersion, and the density is that of the log unless `natural`."""

    natural = False
    longest_step = 1.0

    @property
    def beta(self) -> Array:
        return np.log(self.state.dispersion)[:, None]

    def placed(self, beta: Array) -> Parameters:
        return self.state._replace(dispersion=np.exp(beta[:, 0]))

    def _standardised(self, beta: Array) -> Array:
        prior = self.problem.prior
        return (beta[:, 0] - np.log(prior.dispersion_median)) / prior.dispersion_spread

    def log_prior(self, beta: Array) -> Array:
        own = self.problem.constants(self.placed(beta))[0]
        return own - 0.5 * self._standardised(beta) ** 2 - self.natural * beta[:, 0]

    def derivatives(self, beta: Array) -> Sums:
        return self.sums(beta)

    def gradient(self, beta: Array, sums: Sums) -> Array:
        data = sums.by_neuron[1, : len(beta)] + self.problem.constants(self.placed(beta))[1]
        prior = self._standardised(beta) / self.problem.prior.dispersion_spread
        return (data - prior - self.natural)[:, None]

    def curvature(self, beta: Array, sums: Sums | None = None) -> Array:
        """Return Fisher's information, roughly, from the moments of the counts."""
        data, dispersion = self.problem.data, np.exp(beta[:, 0])
        excess = dispersion * data.busy_counts / (1.0 + dispersion)
        share = excess / (1.0 + excess)
        information = 0.5 * data.counts.sum(axis=0) * dispersion * share / (1.0 + excess)
        information /= 1.0 + 0.5 * dispersion
        return (information + self.problem.prior.dispersion_spread**-2)[:, None, None]

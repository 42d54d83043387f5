"""A fixed picture of the posterior, from which the Hamiltonian moves take their geometry."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from latentzoo.samplers.base import as_record
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.joint.evidence import Evidence, evidence_at
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths


@dataclass(frozen=True, eq=False)
class Reference:
    """One typical state, and typical log rates with the likelihood's slopes and curvatures.

    It may follow the chain during warm-up only. Any reference gives exact moves; a good one gives
    long moves.
    """

    problem: Problem
    state: Parameters
    x: Array
    log_rates: Array
    slopes: Array
    weights: Array

    @classmethod
    def at(cls, problem: Problem, state: Parameters, x: Array) -> Self:
        """Take everything from one state."""
        log_rates = problem.log_rates(state, x)
        derivatives = problem.derivatives(state, log_rates)
        return cls(problem, problem.folded(state), x, log_rates, *derivatives)

    @classmethod
    def expected(cls, problem: Problem, states: Sequence[tuple[Parameters, Array]]) -> Self:
        """Average over some parameters, each with a Gaussian for the latents that go with it.

        Drawn latents would leave noise in the averages, which ties the dynamics to the latents.
        """
        sums = np.zeros((3, problem.n, problem.neurons))
        for state, x in states:
            paths = PathPosterior(problem, state).gaussian(Paths(x), 1.0)[0]
            log_rates = problem.log_rates(state, paths.mean)
            log_means = log_rates + problem.lifts(state, paths, log_rates)
            for total, part in zip(
                sums, (log_rates, *problem.derivatives(state, log_means)), strict=True
            ):
                total += part / len(states)
        return cls(problem, problem.folded(state), paths.mean, *sums)

    def arrays(self) -> list[Any]:
        """Return everything but the problem."""
        return [self.state, self.x, self.log_rates, self.slopes, self.weights]

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: list[Any]) -> Self:
        """Invert `arrays`, from a checkpoint's records."""
        return cls(problem, as_record(Parameters, arrays[0]), *arrays[1:])

    def towards(self, problem: Problem, state: Parameters, x: Array, weight: float) -> Self:
        """Take another state, and give its rates this weight in the averages."""
        new = self.at(problem, state, x)
        for name in ("log_rates", "slopes", "weights"):
            average = getattr(new, name)
            average *= weight
            average += (1.0 - weight) * getattr(self, name)
        return new

    def regrouped(self, problem: Problem) -> Self:
        """Take the principal components of another partition for the typical state."""
        signal = self.log_rates - problem.known_part(self.state)
        baseline = self.state.baseline + signal.mean(axis=0)
        signal -= signal.mean(axis=0)
        loading = np.zeros((problem.neurons, problem.size))
        # Where a cluster has fewer components than latents, noise stands in for the rest.
        x = 0.3 * np.random.default_rng(0).standard_normal((problem.n, problem.size))
        for block, members in problem.shared_first():
            centred, count = signal[:, members], block.stop - block.start
            values, vectors = np.linalg.eigh(centred.T @ centred / problem.n)
            size = np.sqrt(np.abs(values[::-1][:count]) + 1e-4)
            vectors = vectors[:, ::-1][:, :count]
            found = slice(block.start, block.start + len(size))
            loading[members, found] = vectors * size
            x[:, found] += centred @ (vectors / size)
            signal[:, members] -= centred @ vectors @ vectors.T
        state = problem.blank()._replace(
            baseline=baseline, loading=problem.gather(loading), effects=self.state.effects
        )
        return replace(self, problem=problem, state=state, x=x)

    @cached_property
    def pull(self) -> Array:
        """The linear term in the log rates, when `weights` is their curvature."""
        return self.slopes + self.weights * self.log_rates

    @cached_property
    def evidence(self) -> Evidence:
        """The same Gaussian stand-in for the counts, with a curvature that trials share."""
        return evidence_at(self.problem, self.state, self.log_rates, self.slopes, self.weights)

    @cached_property
    def _frame(self) -> tuple[Array, Array]:
        """A decoder from log rates to these latents, and the whitener of ``(1, latents)``."""
        problem, loading = self.problem, self.problem.spread(self.state.loading)
        weighted = loading.T * self.weights.mean(axis=0)
        gram = weighted @ loading
        typical = problem.within @ np.diag(gram) / problem.within.sum(axis=1)
        decoder = np.linalg.solve(gram + np.diag(0.01 * typical + 1e-12), weighted)
        design = np.column_stack([np.ones(problem.n), self.x])
        # Beyond the prior's own width, a longer step in the dynamics is of no use.
        floor = np.diag(self.state.process_cov).mean() / problem.prior.dynamics_var[0, 0]
        moments = design.T @ design + floor * np.eye(problem.size + 1)
        return decoder, np.linalg.inv(np.linalg.cholesky(moments))

    def whitener(self, state: Parameters) -> Array:
        """Return a matrix that about whitens ``(1, x)``, and changes basis just as ``x`` does."""
        problem, (decoder, root) = self.problem, self._frame
        to_reference = np.eye(problem.size + 1)
        to_reference[1:, 0] = decoder @ (state.baseline - self.state.baseline)
        to_reference[1:, 1:] = decoder @ problem.spread(state.loading)
        # Nor may the drift take steps that are long beside its prior.
        to_reference[:, 0] /= np.sqrt(1.0 + 1.0 / (problem.n * problem.prior.drift_var))
        return root @ to_reference

"""A fixed picture of the posterior, from which the Hamiltonian moves take their geometry."""

from functools import cached_property
from typing import Self

import numpy as np

from latentzoo.samplers.kernels.blocks import block_diagonal, diagonal_blocks
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters


class Reference:
    """Typical log rates and rates, and one typical state.

    It may follow the chain during warm-up only. Any reference gives exact moves; a good one gives
    long moves.
    """

    def __init__(
        self, problem: Problem, state: Parameters, x: Array, log_rates: Array, rates: Array
    ) -> None:
        self.problem, self.state, self.x = problem, state, x
        self.log_rates, self.rates = log_rates, rates

    @classmethod
    def from_rates(cls, problem: Problem, log_rates: Array, rates: Array) -> Self:
        """Take each cluster's principal components for the typical state."""
        baseline, loading = log_rates.mean(axis=0), np.zeros((problem.neurons, problem.p))
        # Where a cluster has fewer components than latents, noise stands in for the rest.
        x = 0.3 * np.random.default_rng(0).standard_normal((problem.n, problem.size))
        for j, members in enumerate(problem.members):
            centred = log_rates[:, members] - baseline[members]
            values, vectors = np.linalg.eigh(centred.T @ centred / problem.n)
            size, vectors = (
                np.sqrt(np.abs(values[::-1][: problem.p]) + 1e-4),
                vectors[:, ::-1][:, : problem.p],
            )
            loading[members, : len(size)] = vectors * size
            x[:, j * problem.p : j * problem.p + len(size)] += centred @ (vectors / size)
        identity, zeros = np.eye(problem.size), np.zeros(problem.size)
        return cls(
            problem,
            Parameters(baseline, loading, identity, zeros, 0.19 * identity, zeros),
            x,
            log_rates,
            rates,
        )

    @cached_property
    def node_rates(self) -> Array:
        """The rates, averaged over the bins that share a node."""
        of_row = self.problem.shared_nodes[0].of_row
        order, uses = np.argsort(of_row, kind="stable"), np.bincount(of_row)
        return np.add.reduceat(self.rates[order], np.cumsum(uses) - uses) / uses[:, None]

    @cached_property
    def node_drive(self) -> Array:
        """The linear term in the log rates, when `node_rates` is taken as their curvature."""
        curvature = self.node_rates[self.problem.shared_nodes[0].of_row]
        return self.problem.counts - self.rates + curvature * self.log_rates

    @cached_property
    def _frame(self) -> tuple[Array, Array]:
        """A decoder from log rates to these latents, and the whitener of ``(1, latents)``."""
        problem, p = self.problem, self.problem.p
        loading = problem.spread(self.state.loading)
        weighted = loading.T * self.rates.mean(axis=0)
        gram = diagonal_blocks(weighted @ loading, p)
        ridge = (0.01 * np.einsum("jaa->j", gram) / p + 1e-12)[:, None, None] * np.eye(p)
        decoder = block_diagonal(np.linalg.inv(gram + ridge)) @ weighted
        design = np.column_stack([np.ones(problem.n), self.x])
        # Beyond the prior's own width, a longer step in the dynamics is of no use.
        floor = np.diag(self.state.process_cov).mean() / problem.prior.dynamics_var[0, 0]
        moments = design.T @ design + floor * np.eye(problem.size + 1)
        return decoder, np.linalg.inv(np.linalg.cholesky(moments))

    def whitener(self, state: Parameters) -> Array:
        """Return a matrix that about whitens ``(1, x)``, and changes basis just as ``x`` does."""
        decoder, root = self._frame
        to_reference = np.eye(self.problem.size + 1)
        to_reference[1:, 0] = decoder @ (state.baseline - self.state.baseline)
        to_reference[1:, 1:] = decoder @ self.problem.spread(state.loading)
        return root @ to_reference

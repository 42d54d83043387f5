"""The model over partitions, and a state of its occupied clusters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import gammaln

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.blocks import block_diagonal
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.responses import update_covariance
from latentzoo.samplers.poisson.ascent import log_prior
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters

type Labels = NDArray[np.int64]


class ClusterPrior(NamedTuple):
    """A sparse finite mixture, and a spike and slab on each block of coupling."""

    concentration: float  # of the Dirichlet, over all the slots together
    coupling_prob: float
    uncoupled_var: float


class Clustered(NamedTuple):
    """The occupied clusters. The labels, positions among `slots`, are those of `problem`."""

    problem: Problem
    slots: Labels  # increasing
    coupled: NDArray[np.bool_]  # (k, k); the diagonal is true
    state: Parameters
    x: Array


def columns_of(slots: Labels, p: int) -> Labels:
    """Return the positions of these clusters' latents."""
    return (slots[:, None] * p + np.arange(p)).ravel()


@dataclass(frozen=True, eq=False)
class Mixture:
    """`whole` has a cluster for every slot; `given` is each neuron's slot, or -1 to infer it."""

    whole: Problem
    given: Labels
    prior: ClusterPrior

    @property
    def weight(self) -> float:
        """Each slot's Dirichlet parameter."""
        return self.prior.concentration / self.whole.clusters

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each of the model's variables."""
        return {
            "cluster": self.given.shape,
            "coupled": (self.whole.clusters,) * 2,
        } | self.whole.shapes()

    def variances(self, coupled: NDArray[np.bool_]) -> Array:
        """Return the prior variance of each entry of the dynamics."""
        slab = coupled | np.eye(len(coupled), dtype=bool)
        blocks = np.where(slab, self.whole.prior.dynamics_var[0, 0], self.prior.uncoupled_var)
        return blocks.repeat(self.whole.p, axis=0).repeat(self.whole.p, axis=1)

    def problem(self, labels: Labels, coupled: NDArray[np.bool_]) -> Problem:
        """Return the Poisson LDS of the occupied clusters."""
        return self.whole.relabelled(labels, self.variances(coupled))

    def coupling_odds(self, dynamics: Array) -> Array:
        """Return the log odds that each block is coupled, given the dynamics."""
        p, slab, spike = self.whole.p, self.whole.prior.dynamics_var[0, 0], self.prior.uncoupled_var
        squares = (dynamics**2).reshape(-1, p, len(dynamics) // p, p).sum(axis=(1, 3))
        odds = self.prior.coupling_prob / (1.0 - self.prior.coupling_prob)
        return np.log(odds) + 0.5 * (
            p * p * np.log(spike / slab) + squares * (1 / spike - 1 / slab)
        )

    def log_density(self, now: Clustered) -> float:
        """Return the joint log density with the empty slots integrated out, up to a constant."""
        problem, posterior = now.problem, PathPosterior(now.problem, now.state)
        value = (posterior.evaluate(now.x)[0] + posterior.prior.log_normalisers()).sum()
        value += problem.counts.sum(axis=0) @ now.state.baseline - 0.5 * now.x.size * np.log(
            2 * np.pi
        )
        value += np.sum(gammaln(problem.cluster_sizes + self.weight) - gammaln(self.weight))
        links, chance = now.coupled[~np.eye(len(now.slots), dtype=bool)], self.prior.coupling_prob
        return float(
            value
            + np.log(np.where(links, chance, 1.0 - chance)).sum()
            + log_prior(problem, now.state)
        )

    def occupied(self, state: State) -> Clustered:
        """Take the occupied clusters out of a state of the graph; the latents may be absent."""
        slots, labels = np.unique(state["cluster"].astype(np.int64), return_inverse=True)
        own, full = columns_of(slots, self.whole.p), self.whole.parameters(state)
        coupled = state["coupled"][np.ix_(slots, slots)].astype(bool) | np.eye(
            len(slots), dtype=bool
        )
        square = np.ix_(own, own)
        parameters = Parameters(
            full.baseline,
            full.loading,
            full.dynamics[square],
            full.drift[own],
            full.process_cov[square],
            full.initial_mean[own],
        )
        x = (
            np.ascontiguousarray(state[LATENTS][:, own])
            if LATENTS in state
            else np.empty((0, len(own)))
        )
        return Clustered(self.problem(labels, coupled), slots, coupled, parameters, x)

    def filled(self, rng: Generator, now: Clustered) -> State:
        """Invert `occupied`, drawing what belongs to empty slots from its prior."""
        whole, prior, own = self.whole, self.whole.prior, columns_of(now.slots, self.whole.p)
        d, square = whole.size, np.ix_(own, own)
        coupled = rng.random((whole.clusters,) * 2) < self.prior.coupling_prob
        unused = np.diag(coupled).copy()  # a cluster always drives itself
        coupled[np.ix_(now.slots, now.slots)] = now.coupled
        np.fill_diagonal(coupled, unused)
        dynamics = rng.normal(prior.dynamics_mean * np.eye(d), np.sqrt(self.variances(coupled)))
        drift, initial = rng.normal(
            0.0, np.sqrt([[prior.drift_var], [prior.initial_mean_var]]), (2, d)
        )
        scale = prior.process_scale * np.eye(whole.block)
        noise = block_diagonal(
            np.array(
                [
                    update_covariance(rng, prior.process_df, scale, True)
                    for _ in range(d // whole.block)
                ]
            )
        )
        state = now.state
        dynamics[square], drift[own] = state.dynamics, state.drift
        noise[square], initial[own] = state.process_cov, state.initial_mean
        named = whole.named(
            Parameters(state.baseline, state.loading, dynamics, drift, noise, initial)
        )
        named |= {"cluster": now.slots[now.problem.labels], "coupled": coupled.astype(np.int64)}
        x = rng.standard_normal((whole.n, d))
        x[whole.starts] *= np.sqrt(prior.initial_var)
        x[:, own] = now.x
        return named | {LATENTS: x}

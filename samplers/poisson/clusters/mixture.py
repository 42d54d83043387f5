"""The model over partitions, and a state of its occupied clusters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import gammaln

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.covariances import update_covariance
from latentzoo.samplers.poisson.density import log_prior
from latentzoo.samplers.poisson.layout import Layout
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


def columns_of(slots: Labels, layout: Layout) -> Labels:
    """Return the positions of these clusters' latents, and then of the shared ones."""
    own = slots[:, None] * layout.p + np.arange(layout.p)
    return np.append(own, np.arange(layout.own, layout.size))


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
        own = {"cluster": self.given.shape, "coupled": (self.whole.clusters,) * 2}
        return own | self.whole.shapes()

    def variances(self, coupled: NDArray[np.bool_]) -> Array:
        """Return the prior variance of each entry of the dynamics; shared latents are coupled."""
        whole, slab = self.whole, coupled | np.eye(len(coupled), dtype=bool)
        slab = slab.repeat(whole.p, axis=0).repeat(whole.p, axis=1)
        slab = np.pad(slab, (0, whole.q), constant_values=True)
        return np.where(slab, whole.prior.dynamics_var[0, 0], self.prior.uncoupled_var)

    def problem(self, labels: Labels, coupled: NDArray[np.bool_]) -> Problem:
        """Return the Poisson LDS of the occupied clusters."""
        return self.whole.relabelled(labels, len(coupled), self.variances(coupled))

    def coupling_odds(self, dynamics: Array) -> Array:
        """Return the log odds that each block is coupled, given the dynamics."""
        p, slab, spike = self.whole.p, self.whole.prior.dynamics_var[0, 0], self.prior.uncoupled_var
        own = len(dynamics) - self.whole.q
        squares = (dynamics[:own, :own] ** 2).reshape(-1, p, own // p, p).sum(axis=(1, 3))
        odds = self.prior.coupling_prob / (1.0 - self.prior.coupling_prob)
        evidence = p * p * np.log(spike / slab) + squares * (1 / spike - 1 / slab)
        return np.log(odds) + 0.5 * evidence

    def log_density(self, now: Clustered) -> float:
        """Return the joint log density with the empty slots integrated out, up to a constant."""
        problem, value = now.problem, PathPosterior(now.problem, now.state).log_joint(now.x)
        value += np.sum(gammaln(problem.cluster_sizes + self.weight) - gammaln(self.weight))
        links, chance = now.coupled[~np.eye(len(now.slots), dtype=bool)], self.prior.coupling_prob
        value += np.log(np.where(links, chance, 1.0 - chance)).sum()
        return float(value + log_prior(problem, now.state))

    def occupied(self, state: State) -> Clustered:
        """Take the occupied clusters out of a state of the graph; the latents may be absent."""
        slots, labels = np.unique(state["cluster"].astype(np.int64), return_inverse=True)
        own, full = columns_of(slots, self.whole), self.whole.parameters(state)
        coupled = state["coupled"][np.ix_(slots, slots)].astype(bool)
        np.fill_diagonal(coupled, True)
        square = np.ix_(own, own)
        parameters = full._replace(
            dynamics=full.dynamics[square],
            drift=full.drift[own],
            process_cov=full.process_cov[square],
            initial_mean=full.initial_mean[own],
            latent_effects=np.ascontiguousarray(full.latent_effects[:, own]),
        )
        x = np.empty((0, len(own)))
        if LATENTS in state:
            x = np.ascontiguousarray(state[LATENTS][:, own])
        return Clustered(self.problem(labels, coupled), slots, coupled, parameters, x)

    def filled(self, rng: Generator, now: Clustered) -> State:
        """Invert `occupied`, drawing what belongs to empty slots from its prior."""
        whole, prior, own = self.whole, self.whole.prior, columns_of(now.slots, self.whole)
        d, square = whole.size, np.ix_(own, own)
        coupled = rng.random((whole.clusters,) * 2) < self.prior.coupling_prob
        unused = np.diag(coupled).copy()  # a cluster always drives itself
        coupled[np.ix_(now.slots, now.slots)] = now.coupled
        np.fill_diagonal(coupled, unused)
        dynamics = rng.normal(prior.dynamics_mean * np.eye(d), np.sqrt(self.variances(coupled)))
        sds = np.sqrt([[prior.drift_var], [prior.initial_mean_var]])
        drift, initial = rng.normal(0.0, sds, (2, d))
        noise = np.zeros((d, d))
        for block in whole.noise_blocks:
            if block.start not in own:
                scale = prior.process_scale * np.eye(block.stop - block.start)
                noise[block, block] = update_covariance(rng, prior.process_df, scale, True)
        state = now.state
        dynamics[square], drift[own] = state.dynamics, state.drift
        noise[square], initial[own] = state.process_cov, state.initial_mean
        through = rng.normal(0.0, np.sqrt(whole.latent_effect_vars), (len(state.latent_effects), d))
        through[:, own] = state.latent_effects
        state = state._replace(dynamics=dynamics, drift=drift, process_cov=noise)
        named = whole.named(state._replace(initial_mean=initial, latent_effects=through))
        named |= {"cluster": now.slots[now.problem.labels], "coupled": coupled.astype(np.int64)}
        x = rng.standard_normal((whole.n, d))
        x[whole.data.starts] *= np.sqrt(prior.initial_var)
        x[:, own] = now.x
        return named | {LATENTS: x}

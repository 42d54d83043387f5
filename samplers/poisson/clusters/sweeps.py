"""The sweep with unknown clusters: moves of the labels, then the exact sweep given them."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from latentzoo.samplers.base import LATENTS, Chain, Sampler, State, Update
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.hamiltonian import Hamiltonian, Windows
from latentzoo.samplers.moves.sweeps import Move, Statistics
from latentzoo.samplers.poisson.chains import ExactChain
from latentzoo.samplers.poisson.clusters.affinity import Affinity, first_partition
from latentzoo.samplers.poisson.clusters.background import Background
from latentzoo.samplers.poisson.clusters.dynamics_move import DynamicsSystem, velocity_blocks
from latentzoo.samplers.poisson.clusters.mixture import Clustered, Labels, Mixture
from latentzoo.samplers.poisson.clusters.neuron_moves import move_neurons
from latentzoo.samplers.poisson.clusters.split_merge import SplitMerge
from latentzoo.samplers.poisson.paths import laplace_paths
from latentzoo.samplers.poisson.sweeps import PoissonSampler
from latentzoo.samplers.poisson.updates import present

_SPLIT_MERGE_RATE = 0.5  # attempts in a sweep, after warm-up
_SETTLING = 0.8  # the share of the warm-up in which the reference follows the chain
_CLIMBING = 0.7  # the share of the warm-up that climbs


class ClusterChain(ExactChain):
    """Whatever warm-up learns is kept for each neuron, so that it serves any partition."""

    saved = ("partition", *ExactChain.saved, "neuron_curvature", "shared_curvature", "framed")
    saved += ("dynamics_move", "curvature", "averaged")

    def __init__(self, sampler: "ClusterSampler", state: State, rng: Generator, tune: int) -> None:
        self.mixture, self.split_merge, self.tune = sampler.mixture, sampler.split_merge, tune
        now = self.mixture.occupied(state)
        self.slots, self.coupled, fixed = now.slots, now.coupled, sampler.fixed.reference
        given = now.problem.named(now.state) | ({LATENTS: now.x} if len(now.x) else {})
        super().__init__(now.problem, fixed, given, rng, Windows([_SETTLING * tune]))
        self.averaged = 0  # sweeps in the reference and in the curvatures
        self.dynamics_move = Hamiltonian(0.2, duration=(12.0, 12.0), most_steps=6, target=0.85)
        self.blocks, self.curvature = velocity_blocks(self.problem), np.empty(0)
        # Until measured, curvatures are those that known latents would give.
        self.neuron_curvature = np.outer([1.0, self.problem.n], np.ones(self.problem.neurons))
        self.shared_curvature = np.tile([[1.0], [self.problem.n]], min(self.problem.q, 1))
        self.framed: Labels | None = None

    @property
    def now(self) -> Clustered:
        """The present state."""
        return Clustered(self.problem, self.slots, self.coupled, self.state, self.x)

    @now.setter
    def now(self, new: Clustered) -> None:
        self.problem, self.slots, self.coupled, self.state, self.x = new

    @property
    def partition(self) -> list[Any]:
        """The clusters and their couplings, as a snapshot holds them."""
        return [self.problem.labels, self.slots, self.coupled]

    @partition.setter
    def partition(self, saved: list[Any]) -> None:
        labels, self.slots, self.coupled = saved
        self.problem = self.mixture.problem(labels, self.coupled)
        self.blocks = velocity_blocks(self.problem)

    def update_couplings(self) -> None:
        """Draw which blocks of the dynamics are in the slab."""
        chance = expit(self.mixture.coupling_odds(self.state.dynamics))
        coupled = (self.rng.random(chance.shape) < chance) | np.eye(len(chance), dtype=bool)
        if (coupled != self.coupled).any():
            self.problem, self.coupled = self.mixture.problem(self.problem.labels, coupled), coupled

    def update_partition(self, tuning: bool) -> Statistics:
        """Split or merge clusters, and move single neurons."""
        accepted, early = 0, tuning and self.windows.sweeps < _CLIMBING * self.tune
        for _ in range(2 if early else int(self.rng.random() < _SPLIT_MERGE_RATE)):
            self.now, changed = self.split_merge(self.rng, self.now, climb=early)
            accepted += changed
        if accepted and tuning:  # the old rates would mislead the Hamiltonian moves
            self.averaged = 0
        self.now, moved = move_neurons(self.rng, self.mixture, self.now)
        self.update_couplings()
        return {"splits_and_merges": float(accepted), "neurons_moved": float(moved)}

    def reframe(self, tuning: bool) -> None:
        """Give the present partition its reference and its curvatures."""
        problem = self.problem
        if self.framed is None or not np.array_equal(self.framed, problem.labels):
            self.framed, self.blocks = problem.labels, velocity_blocks(problem)
            self.reference = self.reference.regrouped(problem)
        sums = [
            np.bincount(problem.labels, row) / problem.cluster_sizes
            for row in self.neuron_curvature
        ]
        self.curvature = np.append(np.hstack([sums, self.shared_curvature]), 1.0)

    def follow(self, tuning: bool) -> None:
        """Bring the reference nearer, forgetting more slowly as time goes on."""
        if tuning and self.windows.left:
            weight = max(1.0 / (1.0 + 0.25 * self.averaged), 0.02)
            self.reference = self.reference.towards(self.problem, self.state, self.x, weight)
            self.averaged += 1

    def update_jointly(self, tuning: bool) -> Statistics:
        """Update the dynamics with the latents in tow."""
        moving = self.blocks >= 0
        scales = moving / np.sqrt(self.curvature[self.blocks])
        system = DynamicsSystem(self.problem, self.state, self.x, self.reference, scales)
        made = self.dynamics_move(self.rng, system, system.start, tuning)
        if made.accepted:
            self.state, self.x = system.finish(made.end.position, made.end.found)
        if tuning and self.windows.left:  # the force's mean square is the mean curvature
            labels, count = self.blocks[moving], len(self.curvature)
            square = np.bincount(labels, (made.start.force[moving] / scales[moving]) ** 2, count)
            square /= np.maximum(np.bincount(labels, minlength=count), 1)
            weight = max(1.0 / (1.75 + 0.25 * self.averaged), 0.03)
            self.curvature += weight * (np.clip(square, 1e-6, 10 * self.curvature) - self.curvature)
        return {"joint_acceptance": made.acceptance}

    def measure(self, tuning: bool) -> None:
        """End a sweep of the warm-up."""
        if tuning and self.windows.left:
            measured = self.curvature[:-1].reshape(2, -1)
            self.neuron_curvature = measured[:, self.problem.labels]
            self.shared_curvature = measured[:, self.problem.clusters :]
            self.framed = None
        if tuning:
            self.windows.add(None)

    def moves(self) -> list[Move]:
        paths, *rest = super().moves()
        first = [self.update_partition, self.reframe, self.follow]
        return [*first, paths, self.update_jointly, *rest, self.measure]

    def named(self) -> State:
        return self.mixture.filled(self.rng, self.now)


class ClusterSampler(Sampler):
    """Each chain starts from its own search for a partition, unless one is given."""

    holds_gil, default_tune, discrete = True, 300, ("cluster", "coupled")
    revision = 2

    def __init__(self, mixture: Mixture, initial: Labels | None) -> None:
        self.mixture, self.initial, self.shapes = mixture, initial, mixture.shapes()
        whole = mixture.whole
        self.fixed = PoissonSampler(
            mixture.problem(np.zeros(whole.neurons, np.int64), np.ones((1, 1), bool)), "gibbs"
        )
        self.statistics = (*self.fixed.statistics, "splits_and_merges", "neurons_moved")
        self.updates = (
            Update(
                "split or merge", ("cluster", "coupled", *present(whole)), "Metropolis-Hastings"
            ),
            Update(
                "single neurons",
                ("cluster", *present(whole, "baseline", "loading", "shared_loading")),
                "Metropolis-Hastings from Laplace fits",
            ),
            Update("couplings", ("coupled",), "Bernoulli draw"),
            *self.fixed.updates,
        )

    @cached_property
    def background(self) -> Background:
        """A fit of what all the clusters have in common."""
        return Background(self.mixture.whole)

    @cached_property
    def split_merge(self) -> SplitMerge:
        """The move, whose fits the chains share."""
        offset = self.background.offset
        return SplitMerge(self.mixture, Affinity(self.mixture.whole, offset), offset)

    def start(self, rng: Generator) -> State:
        mixture, slot_of = self.mixture, self.initial
        if slot_of is None:
            slot_of = first_partition(
                self.split_merge.score, mixture.given, mixture.whole.clusters, rng
            )
        slots, labels = np.unique(slot_of, return_inverse=True)
        coupled = np.eye(len(slots), dtype=bool)
        problem = mixture.problem(labels, coupled)
        fits = [self.split_merge.path_proposal(members).state for members in problem.members]
        state = self.background.combined(problem, fits)
        x = laplace_paths(rng, problem, state, None)
        return mixture.filled(rng, Clustered(problem, slots, coupled, state, x))

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        return ClusterChain(self, state, rng, tune)

    def monitored(self, draws: State) -> Array:
        return draws["baseline"]

    def is_placeholder(self, state: State) -> bool:
        return self.fixed.is_placeholder(state)

    def needs_compiling(self) -> bool:
        return self.fixed.needs_compiling()

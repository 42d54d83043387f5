"""The exact and the Laplace sampler of the Poisson LDS."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import DIVERGING, LATENTS, Chain, Sampler, State, Update
from latentzoo.samplers.kernels.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.chains import LaplaceChain
from latentzoo.samplers.poisson.joint.chain import JointChain
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.reference import Reference
from latentzoo.samplers.poisson.search.modes import Mode, find_modes, findings_of, start_near
from latentzoo.samplers.poisson.smoothing import smooth
from latentzoo.samplers.poisson.start import first_guess
from latentzoo.samplers.poisson.summaries import monitored
from latentzoo.samplers.poisson.updates import conjugate_updates, neuron_updates, present

_THINNED_COUNTS = 250_000  # the most counts that the sweeps of one draw may pass over


class PoissonSampler(Sampler):
    """The sweep of "gibbs" or of "laplace"."""

    holds_gil, revision = True, 2

    def __init__(self, problem: Problem, method: str) -> None:
        self.problem, self.exact, self.shapes = problem, method == "gibbs", problem.shapes()
        self.default_tune = 200 if self.exact else 300
        self.modes: list[Mode] = []
        # A large recording is better served by a warning than by four times the wait.
        self.max_thin = int(np.clip(_THINNED_COUNTS // problem.data.counts.size, 1, 4))
        if self.exact:
            self.target_time = 4.0  # which the trajectories' length aims for already
            self.statistics = (
                "path_acceptance",
                "joint_acceptance",
                "neuron_acceptance",
                DIVERGING,
            )
            self.updates = (
                Update("latents", (LATENTS,), "Hamiltonian, whitened by the Laplace factor"),
                Update("everything", present(problem), "Hamiltonian, latents in tow"),
                *neuron_updates(problem, "Metropolis-Hastings around a Newton step", "Hamiltonian"),
                *conjugate_updates(problem, "draw"),
            )
        else:
            self.statistics = (DIVERGING,)
            first, *options = neuron_updates(problem, "Metropolis-Hastings", "Hamiltonian")
            self.updates = (
                Update("latents", (LATENTS,), "Laplace draw, uncorrected"),
                first._replace(kind="Laplace draw, uncorrected"),
                *options,
                *conjugate_updates(problem, "draw"),
            )

    @cached_property
    def reference(self) -> Reference:
        """The reference before any warm-up, which depends on the counts alone."""
        return Reference.at(self.problem, *first_guess(self.problem))

    def start(self, rng: Generator) -> State:
        self.modes = self.modes or find_modes(self.problem, rng, self.cores)
        state, x = start_near(self.problem, self.modes[0], rng)
        return self.problem.named(state) | {LATENTS: x}

    def any_start(self, rng: Generator) -> State:
        state, x = first_guess(self.problem, rng)
        return self.problem.named(state) | {LATENTS: x}

    def findings(self) -> State:
        return findings_of(self.problem, self.modes)

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        if self.exact:
            return JointChain(self.problem, self.reference, state, rng, tune)
        return LaplaceChain(self.problem, state, rng)

    def monitored(self, draws: State) -> Array:
        return monitored(self.problem, draws)

    def is_placeholder(self, state: State) -> bool:
        return not state["loading"].any()

    def needs_compiling(self) -> bool:
        return needs_compiling(smooth)

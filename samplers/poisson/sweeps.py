"""The exact and the Laplace sampler of the Poisson LDS."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, Chain, PythonChain, Sampler, State, Update
from latentzoo.samplers.drivers.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.hamiltonian import StepSize
from latentzoo.samplers.poisson.ascent import EVERYTHING, climb, conjugate_updates
from latentzoo.samplers.poisson.basis_moves import change_basis
from latentzoo.samplers.poisson.dynamics import update_blocks, update_dynamics
from latentzoo.samplers.poisson.joint_move import Trajectory, joint_move, velocity_blocks
from latentzoo.samplers.poisson.neurons import Regressions, stacked, unstacked
from latentzoo.samplers.poisson.paths import PathPosterior, hamiltonian_paths
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths
from latentzoo.samplers.poisson.reference import Reference
from latentzoo.samplers.poisson.start import first_guess
from latentzoo.samplers.poisson.summaries import invariants

_STARTING_EM_STEPS = 20


def laplace_paths(rng: Generator, problem: Problem, state: Parameters, x: Array | None) -> Array:
    """Draw the latents from their Laplace approximation, searching from `x`."""
    mode, factor = PathPosterior(problem, state).mode(x, 1e-2)
    return mode + factor.colour(rng.standard_normal(mode.shape))


class LaplaceChain(PythonChain):
    """Draw the latents and the neurons from Laplace approximations, with no correction."""

    def __init__(self, problem: Problem, state: State, rng: Generator) -> None:
        self.problem, self.rng = problem, rng
        self.state = self.problem.parameters(state)
        given = state.get(LATENTS)
        self.x = (
            laplace_paths(rng, self.problem, self.state, None)
            if given is None
            else np.array(given, order="C")
        )

    def update_conjugate(self) -> None:
        """Draw the dynamics, and change basis."""
        state = update_dynamics(self.rng, self.problem, self.state, Paths(self.x), True)
        self.state, (self.x, *_) = change_basis(self.rng, self.problem, state, Paths(self.x), True)

    def sweep(self, tuning: bool) -> State:
        self.x = laplace_paths(self.rng, self.problem, self.state, self.x)
        beta = Regressions(self.problem, Paths(self.x)).laplace_draw(self.rng, stacked(self.state))
        self.state = unstacked(self.state, beta)
        self.update_conjugate()
        return self.record()

    def named(self) -> State:
        """Return the present state as the graph names it."""
        return self.problem.named(self.state) | {LATENTS: self.x}

    def record(self, **statistics: float) -> State:
        """Return the present state with a sweep's statistics."""
        return self.named() | {name: np.asarray(value) for name, value in statistics.items()}


class ExactChain(LaplaceChain):
    """Correct every non-conjugate update by Metropolis-Hastings."""

    def __init__(
        self, problem: Problem, reference: Reference, state: State, rng: Generator, tune: int
    ) -> None:
        super().__init__(problem, state, rng)
        self.reference, self.tune, self.tuned, self.tuned_since = reference, tune, 0, 0
        self.path_step = StepSize(0.4, target=0.85, largest=2.3)
        self.joint_step = StepSize(0.2, target=0.75, largest=2.0)
        self.blocks = velocity_blocks(self.problem)
        # Until measured, curvatures are those that known latents would give.
        self.curvature = np.where(
            np.arange(2 * self.problem.clusters + 1) < self.problem.clusters, 1.0, self.problem.n
        )

    def _follow(self) -> None:
        """Move the reference towards the present state, forgetting more slowly as time goes on."""
        weight = max(1.0 / (1.0 + 0.25 * self.tuned_since), 0.02)
        log_rates, old = self.problem.log_rates(self.state, self.x), self.reference
        self.reference = Reference(
            self.problem,
            self.state,
            self.x,
            old.log_rates + weight * (log_rates - old.log_rates),
            old.rates + weight * (self.problem.rates(log_rates) - old.rates),
        )

    def update_paths(self) -> float:
        """Update the latents given the parameters."""
        posterior, reference = PathPosterior(self.problem, self.state), self.reference
        self.x, chance = hamiltonian_paths(
            self.rng, posterior, self.x, reference.log_rates, reference.rates, self.path_step.value
        )
        return chance

    def update_jointly(self, measure: bool) -> float:
        """Update the dynamics with the latents in tow."""
        moving = self.blocks >= 0
        scales = moving / np.sqrt(self.curvature[self.blocks])
        trajectory = Trajectory(self.problem, self.state, self.x, self.reference)
        size, steps = self.joint_step.value * self.rng.uniform(0.6, 1.2), self.rng.integers(4, 9)
        self.state, self.x, chance, force = joint_move(
            self.rng, trajectory, scales, size, int(steps)
        )
        if measure:  # the force's mean square is the mean curvature
            labels, count = self.blocks[moving], len(self.curvature)
            square = np.bincount(labels, force[moving] ** 2, count)
            square /= np.maximum(np.bincount(labels, minlength=count), 1)
            weight = max(1.0 / (2.0 + 0.25 * self.tuned_since), 0.03)
            self.curvature += weight * (np.clip(square, 1e-6, 10 * self.curvature) - self.curvature)
        return chance

    def update_neurons(self) -> float:
        """Update baselines and loadings given the latents."""
        regressions = Regressions(self.problem, Paths(self.x))
        beta, chance = regressions.metropolis(self.rng, stacked(self.state))
        self.state = unstacked(self.state, beta)
        return chance

    def sweep(self, tuning: bool) -> State:
        # The geometry is left alone for the end of the warm-up, so that step sizes can settle.
        learning = tuning and self.tuned < 0.8 * self.tune
        if learning:
            self._follow()
        paths, joint = self.update_paths(), self.update_jointly(learning)
        if tuning:
            self.tuned, self.tuned_since = self.tuned + 1, self.tuned_since + 1
            self.path_step.adapt(paths)
            self.joint_step.adapt(joint)
        neurons = self.update_neurons()
        self.update_conjugate()
        return self.record(path_acceptance=paths, joint_acceptance=joint, neuron_acceptance=neurons)


class PoissonSampler(Sampler):
    """The sweep of "gibbs" or of "laplace"."""

    holds_gil = True

    def __init__(self, problem: Problem, method: str) -> None:
        self.problem, self.exact, self.shapes = problem, method == "gibbs", problem.shapes()
        neurons = ("baseline", "loading")
        self.default_tune, self.max_thin = 300, 4
        if self.exact:
            self.statistics = ("path_acceptance", "joint_acceptance", "neuron_acceptance")
            self.updates = (
                Update("latents", (LATENTS,), "Hamiltonian, whitened by the Laplace factor"),
                Update("dynamics with latents", EVERYTHING, "Hamiltonian, whitened latents fixed"),
                Update("neurons", neurons, "Metropolis-Hastings around a Newton step"),
                *conjugate_updates("draw"),
            )
        else:
            self.updates = (
                Update("latents", (LATENTS,), "Laplace draw, uncorrected"),
                Update("neurons", neurons, "Laplace draw, uncorrected"),
                *conjugate_updates("draw"),
            )

    @cached_property
    def reference(self) -> Reference:
        """The reference before any warm-up, which depends on the counts alone."""
        state, x = first_guess(self.problem)
        log_rates = self.problem.log_rates(state, x)
        return Reference(self.problem, state, x, log_rates, self.problem.rates(log_rates))

    def start(self, rng: Generator) -> State:
        problem, paths = self.problem, None
        state = first_guess(problem, rng)[0]
        for _ in range(_STARTING_EM_STEPS):
            state, paths = climb(
                problem, state, PathPosterior(problem, state).gaussian(paths, 1.0)[0]
            )
        x = laplace_paths(rng, problem, state, None if paths is None else paths.mean)
        return problem.named(state) | {LATENTS: x}

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        if self.exact:
            return ExactChain(self.problem, self.reference, state, rng, tune)
        return LaplaceChain(self.problem, state, rng)

    def monitored(self, draws: State) -> Array:
        return np.hstack(list(invariants(self.problem, draws).values()))

    def is_placeholder(self, state: State) -> bool:
        return not state["loading"].any()

    def needs_compiling(self) -> bool:
        return needs_compiling(update_blocks)

"""The exact and the Laplace sampler of the Poisson LDS."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, Chain, PythonChain, Sampler, State, Update
from latentzoo.samplers.kernels.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.hamiltonian import StepSize
from latentzoo.samplers.poisson import effects
from latentzoo.samplers.poisson.ascent import rough_fit
from latentzoo.samplers.poisson.basis_moves import change_basis
from latentzoo.samplers.poisson.dynamics import update_dynamics
from latentzoo.samplers.poisson.dynamics_move import Trajectory, move_dynamics, velocity_blocks
from latentzoo.samplers.poisson.gauge import Gauge
from latentzoo.samplers.poisson.joint_move import JointMove
from latentzoo.samplers.poisson.latent_effects import Division, LatentEffects
from latentzoo.samplers.poisson.neurons import Dispersions, Regressions
from latentzoo.samplers.poisson.paths import PathPosterior, hamiltonian_paths, laplace_paths
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths
from latentzoo.samplers.poisson.reference import Reference
from latentzoo.samplers.poisson.slide import slide
from latentzoo.samplers.poisson.smoothing import smooth
from latentzoo.samplers.poisson.start import first_guess
from latentzoo.samplers.poisson.summaries import invariants
from latentzoo.samplers.poisson.updates import conjugate_updates, neuron_updates, present

_STARTING_EM_STEPS = 20
_MEASURED_AT = (0.25, 0.5, 0.8)  # shares of the warm-up at which the joint move gets its geometry
_THINNED_COUNTS = 250_000  # the most counts that the sweeps of one draw may pass over
_LEAST_TUNE = 60
_DURATION = 2.5  # of a joint move; a standard normal turns full circle in 2 pi
_MOST_LEAPFROGS = 30
_USUAL_SHARE, _SHORT_STEP = 0.9, 0.05


class LaplaceChain(PythonChain):
    """Draw the latents and the neurons from Laplace approximations, with no correction."""

    saved: tuple[str, ...] = ("state", "x", "input_step", "evoked_step")

    def __init__(self, problem: Problem, state: State, rng: Generator) -> None:
        self.problem, self.rng = problem, rng
        self.state = self.problem.parameters(state)
        given = state.get(LATENTS)
        self.x = (
            laplace_paths(rng, self.problem, self.state, None)
            if given is None
            else np.array(given, order="C")
        )
        self.input_step = StepSize(0.4, target=0.8, largest=1.0)
        self.evoked_step = StepSize(0.3, target=0.75, largest=1.0)

    def update_options(self, tuning: bool) -> None:
        """Update the dispersions and the effects of known inputs, exactly."""
        problem, rng, paths = self.problem, self.rng, Paths(self.x)
        if problem.dispersed:
            self.state = Dispersions(problem, self.state, paths).metropolis(rng)[0]
        if problem.design.size:
            inputs = effects.Effects(problem, self.state, paths)
            self.state, chance = inputs.hamiltonian(rng, self.input_step.value)
            if tuning:
                self.input_step = self.input_step.adapted(chance)
        if problem.design.terms:
            through = LatentEffects(problem, self.state, paths)
            state, chance = through.hamiltonian(rng, self.evoked_step.value)
            state = Division(problem, problem.folded(state)).draw(rng)
            self.state = effects.update_variances(rng, problem, state)
            if tuning:
                self.evoked_step = self.evoked_step.adapted(chance)
        if problem.design.size:
            self.state, self.x = slide(rng, problem, self.state, self.x, True)

    def update_conjugate(self) -> None:
        """Draw the dynamics, and change basis."""
        state = update_dynamics(self.rng, self.problem, self.state, Paths(self.x), True)
        self.state, self.x = change_basis(self.rng, self.problem, state, Paths(self.x), True)

    def sweep(self, tuning: bool) -> State:
        self.x = laplace_paths(self.rng, self.problem, self.state, self.x)
        self.state = Regressions(self.problem, self.state, Paths(self.x)).laplace_draw(self.rng)
        self.update_options(tuning)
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

    saved = (*LaplaceChain.saved, "path_step", "dynamics_step", "curvature")
    saved += ("tuned", "tuned_since", "reference_arrays")

    def __init__(
        self, problem: Problem, reference: Reference, state: State, rng: Generator, tune: int
    ) -> None:
        super().__init__(problem, state, rng)
        self.reference, self.tune, self.tuned, self.tuned_since = reference, tune, 0, 0
        self.path_step = StepSize(0.4, target=0.85, largest=2.3)
        self.dynamics_step = StepSize(0.2, target=0.75, largest=2.0)
        self.blocks = velocity_blocks(self.problem)
        # Until measured, curvatures are those that known latents would give.
        count = len(problem.blocks)
        self.curvature = np.where(np.arange(2 * count + 1) < count, 1.0, problem.n)

    @property
    def reference_arrays(self) -> list[Any]:
        """The reference, as a snapshot holds it."""
        return self.reference.arrays()

    @reference_arrays.setter
    def reference_arrays(self, saved: list[Any]) -> None:
        self.reference = Reference.from_arrays(self.problem, saved)

    def update_paths(self, tuning: bool) -> float:
        """Update the latents given the parameters."""
        posterior, reference = PathPosterior(self.problem, self.state), self.reference
        self.x, chance = hamiltonian_paths(
            self.rng, posterior, self.x, reference.pull, reference.weights, self.path_step.value
        )
        if tuning:
            self.path_step = self.path_step.adapted(chance)
        return chance

    @property
    def learning(self) -> bool:
        """The geometry is left alone for the end of the warm-up, so that step sizes can settle."""
        return self.tuned < _MEASURED_AT[-1] * self.tune

    def update_jointly(self, tuning: bool) -> float:
        """Update the dynamics with the latents in tow."""
        moving = self.blocks >= 0
        scales = moving / np.sqrt(self.curvature[self.blocks])
        trajectory = Trajectory(self.problem, self.state, self.x, self.reference)
        size, steps = self.dynamics_step.value * self.rng.uniform(0.6, 1.2), self.rng.integers(4, 9)
        self.state, self.x, chance, force = move_dynamics(
            self.rng, trajectory, scales, size, int(steps)
        )
        if tuning:
            self.dynamics_step = self.dynamics_step.adapted(chance)
        if tuning and self.learning:  # the force's mean square is the mean curvature
            labels, count = self.blocks[moving], len(self.curvature)
            square = np.bincount(labels, force[moving] ** 2, count)
            square /= np.maximum(np.bincount(labels, minlength=count), 1)
            weight = max(1.0 / (2.0 + 0.25 * self.tuned_since), 0.03)
            self.curvature += weight * (np.clip(square, 1e-6, 10 * self.curvature) - self.curvature)
        return chance

    def update_neurons(self) -> float:
        """Update baselines and loadings given the latents."""
        regressions = Regressions(self.problem, self.state, Paths(self.x))
        self.state, chance = regressions.metropolis(self.rng)
        return chance

    def sweep(self, tuning: bool) -> State:
        if tuning and self.learning:  # forget more slowly as time goes on
            weight = max(1.0 / (1.0 + 0.25 * self.tuned_since), 0.02)
            self.reference = self.reference.towards(self.problem, self.state, self.x, weight)
        paths, joint = self.update_paths(tuning), self.update_jointly(tuning)
        neurons = self.update_neurons()
        self.update_options(tuning)
        self.update_conjugate()
        self.tuned, self.tuned_since = self.tuned + tuning, self.tuned_since + tuning
        return self.record(path_acceptance=paths, joint_acceptance=joint, neuron_acceptance=neurons)


class JointChain(ExactChain):
    """With known clusters, warm-up can measure the geometry for moving everything at once."""

    saved = (*ExactChain.saved, "joint_step", "measured_at", "geometry")

    def __init__(
        self, problem: Problem, reference: Reference, state: State, rng: Generator, tune: int
    ) -> None:
        super().__init__(problem, reference, state, rng, tune)
        self.move: JointMove | None = None
        self.joint_step = StepSize(0.15, target=0.75, largest=0.8)
        self.states: list[Parameters] = []
        self.covs: list[Array] = []
        self.recent: list[tuple[Parameters, Array]] = []
        usable = tune >= _LEAST_TUNE and Gauge.applies(problem)
        self.measured_at = [int(share * tune) for share in _MEASURED_AT] * usable

    @property
    def geometry(self) -> list[Any]:
        """The move and the window that the next will be measured on, as a snapshot holds them."""
        return [self.move and self.move.arrays(), self.states, self.covs, self.recent]

    @geometry.setter
    def geometry(self, saved: list[Any]) -> None:
        move, states, covs, recent = saved
        self.move = move and JointMove.from_arrays(self.problem, move)
        self.states, self.covs = [Parameters(*state) for state in states], list(covs)
        self.recent = [(Parameters(*state), x) for state, x in recent]

    def _measure(self) -> None:
        """Keep the present state, and at the end of a window take the geometry from it."""
        left = self.measured_at[0] - self.tuned
        if left < 0.6 * self.tuned:  # earlier states may still be on their way in
            self.states.append(self.state)
            self.covs.append(np.atleast_2d(np.cov(self.x.T, bias=True)))
        if left in (0, 4, 8)[: len(_MEASURED_AT) + 1 - len(self.measured_at)]:
            self.recent.append((self.state, self.x))
        if not left:
            with suppress(np.linalg.LinAlgError):  # at a singular gauge, the last move will do
                self.move = JointMove(self.reference, self.states, self.covs, self.recent)
            self.states, self.covs, self.recent = [], [], []
            self.joint_step = self.joint_step._replace(updates=0)
            self.measured_at = self.measured_at[1:]

    def update_jointly(self, tuning: bool) -> float:
        if tuning and self.measured_at:
            self._measure()
        # Where the prior outweighs the counts, no fixed geometry fits and the other move is better.
        share = _USUAL_SHARE if self.joint_step.value > _SHORT_STEP else 1.0 - _USUAL_SHARE
        if self.move is None or self.rng.random() > share:
            return super().update_jointly(tuning)
        steps = min(int(np.ceil(_DURATION / self.joint_step.value)), _MOST_LEAPFROGS)
        angle = self.joint_step.value * self.rng.uniform(0.6, 1.2)
        self.state, self.x, chance, smooth = self.move(self.rng, self.state, self.x, angle, steps)
        if tuning:
            self.joint_step = self.joint_step.adapted(smooth)
        return chance


class PoissonSampler(Sampler):
    """The sweep of "gibbs" or of "laplace"."""

    holds_gil = True

    def __init__(self, problem: Problem, method: str) -> None:
        self.problem, self.exact, self.shapes = problem, method == "gibbs", problem.shapes()
        # A large recording is better served by a warning than by four times the wait.
        self.default_tune = 300
        self.max_thin = int(np.clip(_THINNED_COUNTS // problem.data.counts.size, 1, 4))
        if self.exact:
            self.statistics = ("path_acceptance", "joint_acceptance", "neuron_acceptance")
            self.updates = (
                Update("latents", (LATENTS,), "Hamiltonian, whitened by the Laplace factor"),
                Update("dynamics with latents", present(problem), "Hamiltonian, latents in tow"),
                *neuron_updates(problem, "Metropolis-Hastings around a Newton step", "Hamiltonian"),
                *conjugate_updates(problem, "draw"),
            )
        else:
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
        state, x = rough_fit(self.problem, rng, _STARTING_EM_STEPS)
        return self.problem.named(state) | {LATENTS: laplace_paths(rng, self.problem, state, x)}

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        if self.exact:
            return JointChain(self.problem, self.reference, state, rng, tune)
        return LaplaceChain(self.problem, state, rng)

    def monitored(self, draws: State) -> Array:
        scales = [np.log(draws[name]) for name in ("evoked_var", "dispersion") if name in draws]
        parts = [*invariants(self.problem, draws).values(), *scales]
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    def is_placeholder(self, state: State) -> bool:
        return not state["loading"].any()

    def needs_compiling(self) -> bool:
        return needs_compiling(smooth)

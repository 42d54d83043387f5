"""The exact and the Laplace sampler of the Poisson LDS."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import DIVERGING, LATENTS, Chain, Sampler, State, Update, as_record
from latentzoo.samplers.kernels.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.hamiltonian import Hamiltonian, Windows
from latentzoo.samplers.moves.sweeps import Move, MoveChain, Statistics
from latentzoo.samplers.poisson import effects
from latentzoo.samplers.poisson.ascent import rough_fit
from latentzoo.samplers.poisson.basis_moves import change_basis
from latentzoo.samplers.poisson.dynamics import update_dynamics
from latentzoo.samplers.poisson.dynamics_move import DynamicsSystem, velocity_blocks
from latentzoo.samplers.poisson.gauge import Gauge
from latentzoo.samplers.poisson.joint_move import JointMetric, JointSystem
from latentzoo.samplers.poisson.latent_effects import Division, LatentEffects
from latentzoo.samplers.poisson.neurons import Dispersions, Regressions
from latentzoo.samplers.poisson.paths import PathPosterior, PathSystem, laplace_paths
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
_SETTLED = 0.6  # states are kept once the rest of a window is this share of the sweeps so far
_APART = 4  # sweeps between the states at which the curvature is measured
_MOST_LEAPFROGS = 30
_USUAL_SHARE, _SHORT_STEP = 0.9, 0.05


class LaplaceChain(MoveChain):
    """Draw the latents and the neurons from Laplace approximations, with no correction."""

    saved: tuple[str, ...] = ("state", "x", "input_move", "evoked_move")

    def __init__(self, problem: Problem, state: State, rng: Generator) -> None:
        self.problem, self.rng = problem, rng
        self.state = self.problem.parameters(state)
        given = state.get(LATENTS)
        self.x = (
            laplace_paths(rng, self.problem, self.state, None)
            if given is None
            else np.array(given, order="C")
        )
        self.input_move = Hamiltonian(0.4, duration=(1.0, 1.7), most_steps=12, target=0.8)
        self.evoked_move = Hamiltonian(0.3, duration=(0.9, 1.5), most_steps=12)

    def moves(self) -> list[Move]:
        return [self.update_paths, self.update_neurons, self.update_options, self.update_conjugate]

    def update_paths(self, tuning: bool) -> Statistics:
        """Update the latents given the parameters."""
        self.x = laplace_paths(self.rng, self.problem, self.state, self.x)
        return {}

    def update_neurons(self, tuning: bool) -> Statistics:
        """Update baselines and loadings given the latents."""
        self.state = Regressions(self.problem, self.state, Paths(self.x)).laplace_draw(self.rng)
        return {}

    def update_options(self, tuning: bool) -> None:
        """Update the dispersions and the effects of known inputs, exactly."""
        problem, rng, paths = self.problem, self.rng, Paths(self.x)
        if problem.dispersed:
            self.state = Dispersions(problem, self.state, paths).metropolis(rng)[0]
        if problem.design.size:
            inputs = effects.Effects(problem, self.state, paths)
            self.state = inputs.update(rng, self.input_move, tuning)
        if problem.design.terms:
            through = LatentEffects(problem, self.state, paths)
            state = self.evoked_move(rng, through, self.state.latent_effects, tuning).point.found
            state = Division(problem, problem.folded(state)).draw(rng)
            self.state = effects.update_variances(rng, problem, state)
        if problem.design.size:
            self.state, self.x = slide(rng, problem, self.state, self.x, True)

    def update_conjugate(self, tuning: bool) -> None:
        """Draw the dynamics, and change basis."""
        state = update_dynamics(self.rng, self.problem, self.state, Paths(self.x), True)
        self.state, self.x = change_basis(self.rng, self.problem, state, Paths(self.x), True)

    def named(self) -> State:
        return self.problem.named(self.state) | {LATENTS: self.x}


class ExactChain(LaplaceChain):
    """Correct every non-conjugate update by Metropolis-Hastings."""

    saved = (*LaplaceChain.saved, "path_move", "dynamics_move", "curvature")
    saved += ("windows", "averaged", "reference_arrays")

    def __init__(
        self, problem: Problem, reference: Reference, state: State, rng: Generator, tune: int
    ) -> None:
        super().__init__(problem, state, rng)
        self.reference, self.averaged = reference, 0  # sweeps in it and in `curvature`
        self.windows = Windows([share * tune for share in _MEASURED_AT])
        self.path_move = Hamiltonian(0.4, duration=(np.pi / 2,) * 2, most_steps=40, target=0.85)
        self.dynamics_move = Hamiltonian(0.2, duration=(12.0, 12.0), most_steps=6)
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

    def moves(self) -> list[Move]:
        paths, *rest = super().moves()
        return [self.follow, paths, self.update_jointly, *rest, self.measure]

    def follow(self, tuning: bool) -> None:
        """Bring the reference nearer, forgetting more slowly as time goes on."""
        if tuning and self.windows.left:
            weight = max(1.0 / (1.0 + 0.25 * self.averaged), 0.02)
            self.reference = self.reference.towards(self.problem, self.state, self.x, weight)
            self.averaged += 1

    def measure(self, tuning: bool) -> None:
        """End a sweep of the warm-up."""
        if tuning:
            self.windows.add(None)

    def update_paths(self, tuning: bool) -> Statistics:
        posterior, reference = PathPosterior(self.problem, self.state), self.reference
        system = PathSystem(posterior, reference.pull, reference.weights)
        self.x, chance = system.update(self.rng, self.path_move, self.x, tuning)
        return {"path_acceptance": chance}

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

    def update_neurons(self, tuning: bool) -> Statistics:
        regressions = Regressions(self.problem, self.state, Paths(self.x))
        self.state, chance = regressions.metropolis(self.rng)
        return {"neuron_acceptance": chance}


class JointChain(ExactChain):
    """With known clusters, warm-up can measure the geometry for moving everything at once."""

    saved = (*ExactChain.saved, "joint_move", "metric_arrays")

    def __init__(
        self, problem: Problem, reference: Reference, state: State, rng: Generator, tune: int
    ) -> None:
        super().__init__(problem, reference, state, rng, tune)
        self.metric: JointMetric | None = None
        self.joint_move = Hamiltonian(0.15, duration=(1.5, 3.0), most_steps=_MOST_LEAPFROGS)
        self.measures = tune >= _LEAST_TUNE and Gauge.applies(problem)

    @property
    def metric_arrays(self) -> list[Any] | None:
        """The metric, as a snapshot holds it."""
        return None if self.metric is None else self.metric.arrays()

    @metric_arrays.setter
    def metric_arrays(self, saved: list[Any] | None) -> None:
        self.metric = None if saved is None else JointMetric.from_arrays(self.problem, saved)

    def measure(self, tuning: bool) -> None:
        """Keep the present state, and at the end of a window take the metric from those kept."""
        windows, sample = self.windows, None
        if not (tuning and windows.left):
            return
        # Earlier states may still be on their way in.
        if self.measures and windows.left < _SETTLED * windows.sweeps:
            # Later windows measure the curvature at more states, which need their latents.
            is_recent = windows.left in range(1, 2 + _APART * windows.index, _APART)
            cov = np.atleast_2d(np.cov(self.x.T, bias=True))
            sample = self.state, cov, self.x if is_recent else None
        if seen := windows.add(sample):
            states, covs, paths = zip(*seen, strict=True)
            kept = [as_record(Parameters, state) for state in states]
            recent = [(state, x) for state, x in zip(kept, paths, strict=True) if x is not None]
            with suppress(np.linalg.LinAlgError):  # at a singular gauge, the last metric will do
                self.metric = JointMetric(self.reference, kept, covs, recent)
            self.joint_move.retune()

    def move_everything(self, metric: JointMetric, tuning: bool) -> Statistics:
        """Make the joint move."""
        try:
            system = JointSystem(metric, self.state, self.x)
            made = self.joint_move(self.rng, system, system.start, tuning)
        except np.linalg.LinAlgError:
            # Weak loadings can pass through a singular ``T``. No trajectory ends there either.
            return {"joint_acceptance": 0.0}
        if made.accepted:
            self.state, self.x = system.finish(made)
        return {"joint_acceptance": made.acceptance}

    def update_jointly(self, tuning: bool) -> Statistics:
        # Where the prior outweighs the counts, no fixed geometry fits and the other move is better.
        share = _USUAL_SHARE if self.joint_move.step.value > _SHORT_STEP else 1.0 - _USUAL_SHARE
        if self.metric is None or self.rng.random() > share:
            return super().update_jointly(tuning)
        return self.move_everything(self.metric, tuning)


class PoissonSampler(Sampler):
    """The sweep of "gibbs" or of "laplace"."""

    holds_gil, revision = True, 1

    def __init__(self, problem: Problem, method: str) -> None:
        self.problem, self.exact, self.shapes = problem, method == "gibbs", problem.shapes()
        # A large recording is better served by a warning than by four times the wait.
        self.default_tune = 300
        self.max_thin = int(np.clip(_THINNED_COUNTS // problem.data.counts.size, 1, 4))
        if self.exact:
            self.statistics = (
                "path_acceptance",
                "joint_acceptance",
                "neuron_acceptance",
                DIVERGING,
            )
            self.updates = (
                Update("latents", (LATENTS,), "Hamiltonian, whitened by the Laplace factor"),
                Update("dynamics with latents", present(problem), "Hamiltonian, latents in tow"),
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

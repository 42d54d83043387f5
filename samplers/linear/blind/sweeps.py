"""The sampler of blind separation, in the form that the drivers run."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import DIVERGING, LATENTS, Chain, Sampler, State, Update
from latentzoo.samplers.drivers.optimise import maximise
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.blind.ascent import BlindAscent, blind_kernels_need_compiling
from latentzoo.samplers.linear.blind.coordinates import MOST_COORDINATES, Coordinates
from latentzoo.samplers.linear.blind.flow import Flow, FlowSystem, Position
from latentzoo.samplers.linear.blind.moments import drawn_moments, update_parameters
from latentzoo.samplers.linear.blind.problem import BlindProblem
from latentzoo.samplers.linear.blind.sources import Evidence
from latentzoo.samplers.linear.blind.targets import Carried, Integrated, Target
from latentzoo.samplers.moves.hamiltonian import Hamiltonian, Windows
from latentzoo.samplers.moves.newton import inverse_root
from latentzoo.samplers.moves.sweeps import Move, MoveChain, Statistics

_DISPERSION = 3.0  # of the chains' starts, in the posterior's standard deviations
# Carried sources hold the angles back. Swinging across to the far side doubles their progress.
_SWING = 1.8
_CENTRED_AT, _SHARPENED_AT = 0.1, 0.6  # shares of the warm-up
_LEAST_TUNE = 50
_SETTLING = 3  # draws of the sources that make them typical of given parameters


class Metric(NamedTuple):
    """Where the chart is centred, and the posterior's shape there."""

    typical: Array
    whitener: Array


class _Cycle:
    """The updates of one chain's variables."""

    def __init__(self, problem: BlindProblem, state: State, rng: Generator) -> None:
        self.problem, self.coordinates, self.rng = problem, Coordinates(problem), rng
        self.parameters = problem.parameters(state)
        given = state.get(LATENTS, problem.source_mean)
        self.deviation = np.ascontiguousarray(given - problem.source_mean)
        self.missing = np.empty(0)

    def draw_sources(self, tuning: bool = False) -> None:
        """Draw the sources with the gaps integrated out, and then the gaps."""
        problem, parameters = self.problem, self.parameters
        self.deviation = Evidence(problem, parameters).draw(self.rng, self.deviation)
        if problem.gappy.size:
            signal = problem.expected_gaps(parameters, self.deviation)
            signal += np.sqrt(parameters.noise.diagonal()) * self.rng.standard_normal(signal.shape)
            self.missing = signal[problem.gaps[problem.gappy]]

    def target(self, position: Position) -> Target:
        """Return the density in which the parameters move next."""
        filled = self.problem.filled(self.missing)
        if self.problem.student:
            return Carried(self.problem, *filled, self.parameters, position.turn, self.deviation)
        return Integrated(self.problem, *filled)

    def measure(self) -> Metric:
        """Return the metric at the present parameters."""
        problem, typical = self.problem, self.coordinates.pack(self.parameters)
        for _ in range(_SETTLING):
            self.draw_sources()
        moments = drawn_moments(problem, *problem.filled(self.missing), self.deviation)
        flow = Flow(self.coordinates, typical)
        rough = self.coordinates.whitener(self.parameters, moments)
        # No direction is given more room than an angle that the data hardly determine.
        least = min(0.5, 100.0 / problem.n)
        return Metric(typical, rough @ inverse_root(self.curvature(flow, rough), least))

    def curvature(self, flow: Flow, whitener: Array) -> Array:
        """Return the curvature at the present state."""
        position = flow.position(self.parameters)
        return flow.curvature(self.target(position), position, whitener)

    def named(self) -> State:
        """Return the present state as the graph names it."""
        state = self.problem.named(self.parameters, self.missing)
        return state | {LATENTS: self.deviation + self.problem.source_mean}

    def draw_parameters(self, tuning: bool = False) -> None:
        """Make the conjugate draws, which need no tuning and reach where a trajectory cannot."""
        moments = drawn_moments(self.problem, *self.problem.filled(self.missing), self.deviation)
        self.parameters = update_parameters(self.rng, self.problem, self.parameters, moments, True)


class _BlindChain(_Cycle, MoveChain):
    saved = ("parameters", "deviation", "missing", "metric", "hamiltonian", "windows")

    def __init__(
        self, problem: BlindProblem, state: State, rng: Generator, metric: Metric, tune: int
    ) -> None:
        super().__init__(problem, state, rng)
        step = 1.3 * self.coordinates.size**-0.25
        self.hamiltonian = Hamiltonian(step, duration=(1.1, 1.9), most_steps=6)
        ends = [_CENTRED_AT * tune, _SHARPENED_AT * tune]
        self.windows = Windows(ends if tune >= _LEAST_TUNE else [])
        self._use(metric)
        # The gaps and sources must be a draw before anything is conditioned on them.
        for _ in range(_SETTLING if LATENTS not in state else int(problem.gappy.size > 0)):
            self.draw_sources()

    def _use(self, metric: Metric) -> None:
        self.metric, self.flow = metric, Flow(self.coordinates, metric.typical)
        swings = self.problem.student and metric.whitener.size
        self.whitener = self.flow.hastened(metric.whitener, _SWING) if swings else metric.whitener

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._use(self.metric)

    def moves(self) -> list[Move]:
        return [self.glide, self.draw_sources, self.draw_parameters, self.adapt]

    def glide(self, tuning: bool) -> Statistics:
        """Move the parameters by Hamiltonian dynamics, and the sources with them."""
        if not self.whitener.size:
            return {"acceptance_rate": 0.0}
        start = self.flow.position(self.parameters)
        target = self.target(start)
        system = FlowSystem(self.flow, target, self.whitener)
        made = self.hamiltonian(self.rng, system, start, tuning)
        if made.accepted:
            self.parameters = self.flow.parameters(made.end.position)
            if isinstance(target, Carried):
                self.deviation = target.deviation(self.parameters, made.end.position.turn)
        return {"acceptance_rate": made.acceptance}

    def adapt(self, tuning: bool) -> None:
        """Centre the metric on this chain, then average its curvature over a few draws."""
        windows, whitener = self.windows, self.metric.whitener
        if not (tuning and windows.left and whitener.size):
            return
        surveys = windows.index > 0 and windows.left % windows.ends[0] == 1
        seen = windows.add(self.curvature(self.flow, whitener) if surveys else None)
        if seen:
            sharpened = whitener @ inverse_root(np.mean(seen, axis=0), least=0.1)
            self._use(self.metric._replace(whitener=sharpened))
            self.hamiltonian.retune()
        elif seen is not None:
            self._use(self.measure())


class BlindSampler(Sampler):
    """A Hamiltonian move of the parameters, and then Gibbs updates."""

    holds_gil, default_tune, target_time = True, 150, 3.0
    statistics, revision = ("acceptance_rate", DIVERGING), 1

    def __init__(self, problem: BlindProblem) -> None:
        self.problem, self.shapes = problem, problem.serial.shapes()
        self.max_thin = int(np.clip(300_000 // (problem.n * problem.m), 2, 4))
        hidden = tuple(name for name in (LATENTS, "missing") if name in self.shapes)
        names = tuple(name for name in self.shapes if name not in hidden)
        sources = "carried along" if problem.student else "integrated out"
        self.updates = (
            Update("parameters and rotation", names, f"Hamiltonian, sources {sources}"),
            Update("sources and gaps", hidden, "Gaussian draw"),
            Update("parameters", names, "conjugate draws"),
        )

    @cached_property
    def _centre(self) -> tuple[State, Metric]:
        """One good separation, and the posterior's shape around it."""
        ascent = BlindAscent(self.problem)
        best = maximise(ascent, ascent.start(None), tolerance=0.1, max_iterations=300).state
        if ascent.coordinates.size > MOST_COORDINATES:
            return best, Metric(ascent.pack(best), np.empty((0, 0)))
        return best, _Cycle(self.problem, best, np.random.default_rng(0)).measure()

    def start(self, rng: Generator) -> State:
        best, (typical, whitener) = self._centre
        cycle = _Cycle(self.problem, best, rng)
        if whitener.size:
            flow = Flow(cycle.coordinates, typical)
            change = whitener @ rng.standard_normal(len(typical))
            change *= min(_DISPERSION, 1.0 / np.abs(change).max())  # few rows give a wide posterior
            cycle.parameters = flow.parameters(flow.moved(flow.position(cycle.parameters), change))
        for _ in range(_SETTLING):
            cycle.draw_sources()
        return cycle.named()

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        return _BlindChain(self.problem, state, rng, self._centre[1], tune)

    def monitored(self, draws: State) -> Array:
        noise = draws[self.problem.serial.plain.noise_name]
        return np.hstack(
            [noise.reshape(len(noise), -1), draws["loading"].reshape(len(noise), -1) ** 2]
        )

    def is_placeholder(self, state: State) -> bool:
        return LATENTS in state and not (state[LATENTS] - self.problem.source_mean).any()

    def needs_compiling(self) -> bool:
        return blind_kernels_need_compiling(self.problem)

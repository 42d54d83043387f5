"""The chain for known clusters: one long trajectory of everything, and what its warm-up learns."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import State, as_record
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.hamiltonian import Hamiltonian, Windows
from latentzoo.samplers.moves.sweeps import Move, Statistics
from latentzoo.samplers.poisson.chains import ExactChain
from latentzoo.samplers.poisson.joint.coordinates import Coordinates
from latentzoo.samplers.poisson.joint.density import Model, model_of
from latentzoo.samplers.poisson.joint.flow import Flow, Metric
from latentzoo.samplers.poisson.joint.frame import Frame, turned
from latentzoo.samplers.poisson.joint.metric import Geometry, geometry_of
from latentzoo.samplers.poisson.joint.move import JointSystem, on_its_axes
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters
from latentzoo.samplers.poisson.reference import Reference
from latentzoo.samplers.poisson.summaries import monitored

_WINDOW_ENDS = (0.1, 0.4, 0.85)  # shares of the warm-up; the last window sets only the duration
_POINTS = (2, 6)  # at which each of the other windows measures the curvature
_LEAST_SEEN = 20  # states from which a duration can be judged
_DURATIONS = (2.5, 4.0, 30.0)  # the least mean, the first and the most
_SPREAD = np.array([0.5, 1.5])  # of a duration around its mean, against resonance
_MOST_GRADIENTS = 120
_LONGEST_STEP = 0.27  # three stages stay accurate almost until they diverge, so tuning overshoots
_SLOWEST, _WANTED_MEMORY = 0.01, 0.6  # a share of the quantities, and their autocorrelation
_BLOCKWISE_EVERY, _SHORT_STEP = 10, 0.02


def longer_by(quantities: Array) -> float:
    """Return the multiple of a duration that would leave the slowest of some draws less memory.

    A slow direction swings like a pendulum, so its autocorrelation is about a cosine of the time.
    """
    jumps = (np.diff(quantities, axis=0) ** 2).mean(axis=0)
    memory = np.sort(1.0 - 0.5 * jumps / (quantities.var(axis=0) + 1e-300))[::-1]
    slowest = memory[: 1 + int(_SLOWEST * len(memory))].mean()
    angle = np.arccos(np.clip(slowest, -1.0, 0.99))
    return float(np.clip(np.arccos(_WANTED_MEMORY) / angle, 0.6, 2.0))


class JointChain(ExactChain):
    """Every few sweeps, the blocks are also updated in turn, each trial and neuron by itself.

    That frees one which is much unlike the rest, and carries the chain where trajectories fail.
    """

    saved = (*ExactChain.saved, "joint_move", "duration", "saved_geometry", "sweeps", "blockwise")

    def __init__(
        self, problem: Problem, reference: Reference, state: State, rng: Generator, tune: int
    ) -> None:
        super().__init__(problem, reference, state, rng, Windows([s * tune for s in _WINDOW_ENDS]))
        self.joint_move = Hamiltonian(
            0.04, most_steps=_MOST_GRADIENTS, target=0.8, longest_step=_LONGEST_STEP
        )
        self.duration, self.coordinates = _DURATIONS[1], Coordinates(problem)
        self.geometry: Geometry | None = None
        self.sweeps, self.blockwise = 0, dict[str, float]()
        self._modelled: tuple[Reference, Model] | None = None

    @property
    def saved_geometry(self) -> list[Any]:
        """The geometry, as a snapshot holds it."""
        return list(self.geometry or ())

    @saved_geometry.setter
    def saved_geometry(self, saved: list[Any]) -> None:
        self.geometry = Geometry(*map(as_record, (Frame, Metric), saved)) if saved else None

    def moves(self) -> list[Move]:
        return [self.update_blockwise, self.update_jointly, self.update_conjugate, self.learn]

    def measure(self, states: list[Parameters], points: list[tuple[Parameters, Array]]) -> None:
        """Take the reference and the geometry from some states, a few with their latents."""
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):  # the last will do
            reference = Reference.expected(self.problem, points)
            self.geometry = geometry_of(self.coordinates, reference, states, points)
            self.reference = reference
            self.joint_move.retune()

    def update_blockwise(self, tuning: bool) -> Statistics:
        """Update the latents, the neurons and the options in turn, if that is due."""
        if not self.geometry and not self.sweeps % _BLOCKWISE_EVERY:
            self.measure([self.state], [(self.state, self.x)])
        is_stuck = not self.geometry or self.joint_move.step.value < _SHORT_STEP
        is_early = tuning and not self.windows.index
        if is_stuck or is_early or not self.sweeps % _BLOCKWISE_EVERY:
            self.blockwise = self.update_paths(tuning) | self.update_neurons(tuning)
            self.update_options(tuning)
        self.sweeps += 1
        return self.blockwise

    def model(self) -> Model:
        """Return the density's arrays for the present reference."""
        if self._modelled is None or self._modelled[0] is not self.reference:
            self._modelled = self.reference, model_of(self.coordinates, self.reference.evidence)
        return self._modelled[1]

    def update_jointly(self, tuning: bool) -> Statistics:
        """Move everything at once, in the basis of the frame."""
        if not self.geometry:
            return {"joint_acceptance": 0.0}
        problem, move = self.problem, self.joint_move
        turn, state, springs = self.geometry.frame.read(self.rng, problem, self.state)
        flow = Flow(self.model(), springs, self.geometry.metric)
        move.duration = tuple(self.duration * _SPREAD)
        try:
            position = flow.position(self.coordinates.pack(state), self.x @ turn)
            made = move(self.rng, JointSystem(self.coordinates, flow), position, tuning)
        except np.linalg.LinAlgError:  # no trajectory ends at such a state either
            return {"joint_acceptance": 0.0}
        if made.accepted:
            state, x = made.end.found
            self.state, self.x = on_its_axes(problem, turned(problem, state, turn.T), x @ turn.T)
        return {"joint_acceptance": made.acceptance}

    def learn(self, tuning: bool) -> None:
        """Keep the present state, and at the end of a window learn from those kept."""
        windows = self.windows
        if not (tuning and windows.left):
            return
        wanted, apart = (*_POINTS, 0)[windows.index], 1 + windows.sweeps // 10
        is_point = len(windows.seen) >= 2 and not (windows.left - 1) % apart
        is_point = windows.left == 1 or (is_point and windows.left <= wanted * apart)
        if seen := windows.add((self.state, self.x if wanted and is_point else None)):
            states = [as_record(Parameters, state) for state, _ in seen]
            points = [
                (state, x) for state, (_, x) in zip(states, seen, strict=True) if x is not None
            ]
            settled = states[len(states) // 5 :]
            if len(settled) >= _LEAST_SEEN:
                draws = self.problem.named(Parameters(*map(np.array, zip(*settled, strict=True))))
                duration = self.duration * longer_by(monitored(self.problem, draws))
                self.duration = float(np.clip(duration, _DURATIONS[0], _DURATIONS[2]))
            if points:
                self.measure(settled, points)

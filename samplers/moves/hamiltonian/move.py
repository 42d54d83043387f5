"""One chain's Hamiltonian move: a trajectory, its acceptance, its tuning and its statistics."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point_for, is_kernel
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.draws import acceptance
from latentzoo.samplers.kernels.elementwise import everywhere, uniforms
from latentzoo.samplers.moves.hamiltonian.adaptation import StepSize, Windows, fitted_root
from latentzoo.samplers.moves.hamiltonian.integrators import (
    Euclidean,
    FlowSystem,
    Point,
    System,
    point_at,
)
from latentzoo.samplers.moves.hamiltonian.trajectories import (
    Trajectory,
    along_flow,
    fixed_length,
    no_u_turn,
)

_JITTER = (0.6, 1.2)  # of the step size, against resonance
_CAUTIOUS_SHARE, _CAUTION = 0.1, 0.3
"""Some trajectories take far shorter steps, which frees a unit that is much unlike the rest."""
_LARGEST_STEP = 100.0
_DIVERGENCE_PENALTY = 4.0
"""In rejections. Without it, a step size can settle on the very edge of stability."""


class Transition(NamedTuple):
    """What a move did."""

    start: Point
    end: Point
    accepted: Any  # for each unit
    acceptance: float  # the mean probability
    diverged: bool
    steps: int

    @property
    def point(self) -> Point:
        """Where a system of one unit now is."""
        return self.end if self.accepted else self.start


def _runner(function: Callable[..., Any], system: Any) -> Callable[..., Any]:
    """Return a kernel compiled for the system's density, if that can be done."""
    if isinstance(system, Euclidean) and is_kernel(system.density.with_gradient):
        return entry_point_for(function, system.density.__class__)
    return function


class Hamiltonian:
    """A trajectory lasts a time drawn from the range `duration`, or with None until it turns back.

    A standard normal is independent of its start after ``pi / 2``, and opposite it after ``pi``.
    Warm-up steers `step` towards the `target` acceptance rate, up to `longest_step`.
    """

    saved: tuple[str, ...] = ("step",)

    def __init__(
        self,
        step: float,
        duration: tuple[float, float] | None = None,
        most_steps: int = 1023,
        target: float = 0.75,
        longest_step: float = _LARGEST_STEP,
    ) -> None:
        self.step, self.duration, self.most_steps = StepSize(step, target), duration, most_steps
        self.longest_step, self.diverged = longest_step, False
        """Whether any trajectory has diverged since the chain last reset this."""

    def retune(self) -> None:
        """Let the step size move freely again, as after a change of the metric."""
        self.step = self.step._replace(updates=0)

    def _tune(self, acceptance: float, diverged: bool) -> None:
        if self.duration is None:
            self.step = self.step.adapted(acceptance, self.longest_step)
        else:
            score = acceptance - _DIVERGENCE_PENALTY * diverged
            self.step = self.step.adapted(
                score, min(self.duration[1] / _JITTER[0], self.longest_step)
            )

    def _propose(self, rng: Generator, system: System, start: Point) -> Trajectory:
        if self.duration is None:
            if np.ndim(start.log_density) or type(system).correction is not System.correction:
                raise ValueError(
                    "NUTS cannot move a system that has several units or a `correction`. Give the "
                    "move a `duration`."
                )
            return _runner(no_u_turn, system)(rng, system, start, self.step.value, self.most_steps)
        size, time = self.step.value * rng.uniform(*_JITTER), rng.uniform(*self.duration)
        count = math.ceil(min(time / size, self.most_steps))
        size = min(size, time / count)
        if np.ndim(start.log_density) and rng.random() < _CAUTIOUS_SHARE:
            size *= _CAUTION
        if isinstance(system, FlowSystem):
            return along_flow(system, start, size, count)
        return _runner(fixed_length, system)(system, start, size, count)

    def __call__(self, rng: Generator, system: Any, position: Any, tuning: bool) -> Transition:
        """Move from a position, or from the `Point` at which this same system was left."""
        with np.errstate(all="ignore"):
            known = isinstance(position, Point)
            start = position if known else _runner(point_at, system)(system, position)
            start = Point(start.position, system.draw_momentum(rng, start.force), *start[2:])
            try:
                end, log_ratio, diverged, steps = self._propose(rng, system, start)
                correction = 0.0 if everywhere(diverged) else system.correction(start, end)
            except np.linalg.LinAlgError:
                end, diverged, steps, correction = start, True, 0, 0.0
                log_ratio = start.log_density - np.inf
        diverged = bool(np.count_nonzero(diverged))
        self.diverged |= diverged
        if tuning:
            self._tune(system.average(acceptance(log_ratio)), diverged)
        chance = acceptance(log_ratio + correction)
        accepted = self.duration is None or uniforms(rng, chance) <= chance
        return Transition(start, end, accepted, system.average(chance), diverged, steps)


class Draws(NamedTuple):
    """Positions, the gradients there, and how many of their trajectories diverged."""

    positions: Array
    gradients: Array
    divergences: int


class VectorMove(Hamiltonian):
    """The move for any `Density` of a vector, with a metric learned from draws and gradients.

    `root` is a first guess at each entry's standard deviation, or at the covariance's root.
    """

    saved = ("step", "root", "windows")

    def __init__(self, root: Array, windows: Windows, step: float = 0.1, **settings: Any) -> None:
        super().__init__(step, **settings)
        self.root, self.windows = root, windows

    def draws(
        self, rng: Generator, density: Any, position: Array, count: int, tuning: bool
    ) -> Draws:
        """Make so many moves in turn."""
        positions, gradients = np.empty((2, count, len(position)))
        system, divergences = Euclidean(density, self.root), 0
        here = _runner(point_at, system)(system, position)
        for t in range(count):
            transition = self(rng, system, here, tuning)
            here, divergences = transition.point, divergences + transition.diverged
            positions[t], gradients[t] = here.position, here.found
            if tuning and (seen := self.windows.add((here.position, here.found))):
                settled = np.array(seen[len(seen) // 4 :])
                self.root = fitted_root(settled[:, 0], settled[:, 1], self.root)
                self.step = StepSize(0.3, self.step.target)  # which suits a metric that fits
                system = Euclidean(density, self.root)
                here = _runner(point_at, system)(system, here.position)
        return Draws(positions, gradients, divergences)

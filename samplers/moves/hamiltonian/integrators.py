"""The leapfrog, and the drifts that it can be made of.

Momenta and forces are in whitened coordinates, so the metric belongs to the system's drift.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point_for, kernel, method
from latentzoo.samplers.kernels.dense import Array, inner

_BLOWN_UP = 1e4
_KICKS = (0.38111989033452, 0.38111989033452, 0.23776021933096)
_DRIFTS = (0.29619504261126, 0.40760991477748, 0.29619504261126)
"""The three stages of Blanes, Casas and Sanz-Serna (2014), with two steps' outer kicks merged."""


class Point(NamedTuple):
    """A state of the dynamics, with what `System.evaluate` returned there."""

    position: Any
    momentum: Array
    log_density: Any
    force: Array
    found: Any


class System:
    """A density and its geometry.

    It may consist of independent units, such as trials. Log densities and energies then have an
    entry for each, and each is accepted by itself.
    """

    @method
    def evaluate(self, position: Any) -> tuple[Any, Array, Any]:
        """Return the log density, the force that `drift` leaves out, and anything worth keeping."""
        raise NotImplementedError

    @method
    def drift(self, position: Any, momentum: Array, time: float) -> tuple[Any, Array]:
        """Follow a motion that preserves volume and is undone by turning the momentum round."""
        raise NotImplementedError

    @method
    def kinetic_energy(self, momentum: Array) -> Any:
        """Return half the momentum's square."""
        return 0.5 * np.vdot(momentum, momentum)

    def draw_momentum(self, rng: Generator, force: Array) -> Array:
        """Return a standard normal momentum."""
        return rng.standard_normal(force.shape)

    def correction(self, start: Point, end: Point) -> float:
        """Return the part of the log acceptance ratio that no step size could improve."""
        return 0.0

    def average(self, by_unit: Any) -> float:
        """Average over the units."""
        return float(by_unit.mean() if isinstance(by_unit, np.ndarray) else by_unit)


class Flow(Protocol):
    """A named tuple with a system's `evaluate` and `drift`, which are compiled.

    The force may be any fixed function of the position: if it is rough, fewer moves are accepted.
    The drift may overwrite the momentum.
    """

    def evaluate(self, position: Any) -> tuple[Any, Array, Any]:
        """Return the force, between two things that only `FlowSystem.exact` will see."""

    def drift(self, position: Any, momentum: Array, time: float) -> tuple[Any, Array]:
        """Follow the motion."""


class Density(Protocol):
    """A vector's density. A named tuple whose method is a `kernel` gets compiled trajectories."""

    @method
    def with_gradient(self, position: Array) -> tuple[float, Array]:
        """Return the log density and its gradient."""


class Function(NamedTuple):
    """A Python function as a `Density`."""

    with_gradient: Callable[[Array], tuple[float, Array]]


@kernel
def _times(root: Array, vector: Array) -> Array:
    if root.ndim == 1:
        return root * vector
    return root.dot(vector)


class _Whitened(NamedTuple):
    density: Any
    root: Array  # about that of the covariance, or its diagonal


class Euclidean(_Whitened, System):
    """Straight lines. As a named tuple, it can be compiled if its density can."""

    def evaluate(self, position: Array) -> tuple[float, Array, Array]:
        log_density, gradient = self.density.with_gradient(position)
        return log_density, _times(self.root.T, gradient), gradient

    def drift(self, position: Array, momentum: Array, time: float) -> tuple[Array, Array]:
        return position + _times(self.root, time * momentum), momentum

    def kinetic_energy(self, momentum: Array) -> float:
        return 0.5 * momentum.dot(momentum)


def rotated(position: Array, momentum: Array, angle: float) -> tuple[Array, Array]:
    """Follow a standard normal's own motion exactly (Shahbaba et al. 2014).

    The force must then leave out that density's pull, and only what is not Gaussian causes error.
    """
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * position + sin * momentum, cos * momentum - sin * position


def cayley(a: Array) -> Array:
    """Return about ``exp(a)``, such that ``-a`` gives exactly the inverse: a drift in a group."""
    identity = np.eye(len(a))
    return np.linalg.solve(identity - 0.5 * a, identity + 0.5 * a)


@kernel
def point_at(system: System, position: Any) -> Point:
    """Return a point whose momentum is still to be drawn."""
    log_density, force, found = system.evaluate(position)
    return Point(position, force, log_density, force, found)


@kernel
def leapfrog(system: System, point: Point, step: float) -> Point:
    """Make half a kick, a drift, and half a kick."""
    momentum = point.momentum + (0.5 * step) * point.force
    position, momentum = system.drift(point.position, momentum, step)
    log_density, force, found = system.evaluate(position)
    return Point(position, momentum + (0.5 * step) * force, log_density, force, found)


@kernel
def _follow(flow: Flow, position: Any, momentum: Array, kicks: Array, drifts: Array) -> Point:
    """Drift and kick in turn. Stop early if the momentum has blown up."""
    limit, stage = 4.0 * inner(momentum, momentum) + _BLOWN_UP, 0
    while True:
        if len(drifts):
            position, momentum = flow.drift(position, momentum, drifts[stage])
        value, force, found = flow.evaluate(position)
        square = 0.0
        for k in range(len(momentum)):
            momentum[k] += kicks[stage] * force[k]
            square += momentum[k] ** 2
        if not square < limit:
            raise np.linalg.LinAlgError("The trajectory has diverged.")
        stage += 1
        if stage >= len(drifts):
            return Point(position, momentum, value, force, found)


def rough_point(flow: Flow, position: Any) -> Point:
    """Evaluate a flow from Python, by the code that follows it."""
    nothing = np.empty(0)
    return entry_point_for(_follow, type(flow))(flow, position, nothing, nothing, nothing)


class FlowSystem(System):
    """A whole trajectory follows a `Flow`, and only its two ends get the exact density."""

    flow: Flow

    def exact(self, rough: Point) -> Point:
        """Return a point of the flow with its log density, and with what is worth keeping."""
        raise NotImplementedError

    def evaluate(self, position: Any) -> tuple[Any, Array, Any]:
        return self.exact(rough_point(self.flow, position))[2:]

    def follow(self, start: Point, step: float, count: int) -> Point:
        """Take the place of `count` leapfrog steps, rounded up to a multiple of three."""
        kicks, drifts = (3.0 * step * np.tile(part, -(-count // 3)) for part in (_KICKS, _DRIFTS))
        kicks[-1] /= 2.0
        momentum = start.momentum + kicks[-1] * start.force
        run = entry_point_for(_follow, type(self.flow))
        return self.exact(run(self.flow, start.position, momentum, kicks, drifts))

"""The leapfrog, and the drifts that it can be made of.

Momenta and forces are in whitened coordinates, so the metric belongs to the system's drift.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import kernel, method
from latentzoo.samplers.kernels.dense import Array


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

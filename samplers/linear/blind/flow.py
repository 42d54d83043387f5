"""Hamiltonian dynamics for all the parameters, with the rotation of the sources as a rotation.

Loadings are written ``L = M R``, with ``R`` orthogonal and ``dual M`` symmetric positive definite
for a fixed left inverse `dual` of some typical loadings. A poorly determined angle is then a
straight line, where in the loadings' own coordinates it is a narrow, curved ridge.
"""

from typing import NamedTuple

import numpy as np

from latentzoo.samplers.kernels.components import nearest_orthogonal
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.blind.coordinates import Coordinates
from latentzoo.samplers.linear.blind.problem import Parameters
from latentzoo.samplers.linear.blind.targets import Target
from latentzoo.samplers.moves.hamiltonian import System
from latentzoo.samplers.moves.hamiltonian.integrators import cayley

_DIFFERENCE = 1e-2  # in standard deviations
_MOST_DIFFERENCES = 1500


class Position(NamedTuple):
    """The vector of `Coordinates`, with ``M`` in place of ``L``; and ``R``."""

    vector: Array
    turn: Array


def _skew(matrix: Array) -> Array:
    return 0.5 * (matrix - matrix.T)


class Flow:
    """A chart around some loadings. More sources than channels leave it with no rotation."""

    def __init__(self, coordinates: Coordinates, typical: Array) -> None:
        self.coordinates, parameters = coordinates, coordinates.unpack(typical)
        self.loading, m = typical[coordinates.loading], coordinates.problem.m
        noise = parameters.noise / np.outer(coordinates.channel, coordinates.channel)
        weighted = np.linalg.solve(noise, self.loading)
        gram = self.loading.T @ weighted
        self.turns = m > 1 and np.linalg.cond(gram) < 1e12
        self.dual = np.linalg.solve(gram, weighted.T) if self.turns else 0.0 * weighted.T

    def position(self, parameters: Parameters) -> Position:
        """Split off the rotation."""
        vector, where = self.coordinates.pack(parameters), self.coordinates.loading
        if not self.turns:
            return Position(vector, np.eye(where.shape[1]))
        turn = nearest_orthogonal(self.dual @ vector[where])
        vector[where] = vector[where] @ turn.T
        return Position(vector, turn)

    def parameters(self, position: Position) -> Parameters:
        """Invert `position`."""
        vector, where = position.vector.copy(), self.coordinates.loading
        vector[where] = vector[where] @ position.turn
        return self.coordinates.unpack(vector)

    def moved(self, position: Position, change: Array) -> Position:
        """Follow a change, whose part that would turn the typical loadings turns ``R`` instead."""
        vector, where = position.vector + change, self.coordinates.loading
        angles = _skew(self.dual @ change[where])
        vector[where] -= self.loading @ angles
        return Position(vector, cayley(angles) @ position.turn)

    def force(self, target: Target, position: Position) -> tuple[float, Array]:
        """Return the log density, and its derivative along each change that `moved` takes."""
        coordinates, (vector, turn), where = self.coordinates, position, self.coordinates.loading
        parameters = self.parameters(position)
        value, slope, torque = target(parameters, turn)
        value, force = coordinates.with_prior(vector, parameters, value, slope)
        volume, lift = coordinates.log_jacobian(vector)
        if self.turns:
            by_own = force[where] @ turn.T
            torque = _skew(torque + vector[where].T @ by_own)
            # The polar decomposition has the Jacobian prod (s_a + s_b) over pairs.
            sizes, axes = np.linalg.eigh(self.dual @ vector[where])
            sums = sizes[:, None] + sizes
            volume += 0.5 * (np.log(sums).sum() - np.log(sums.diagonal()).sum())
            by_own += self.dual.T @ (axes * ((1.0 / sums).sum(axis=1) - 0.5 / sizes)) @ axes.T
            force[where] = by_own + self.dual.T @ (torque - _skew(self.loading.T @ by_own))
        return value + volume, force + lift

    def curvature(self, target: Target, position: Position, whitener: Array) -> Array:
        """Return minus the Hessian in a whitener's coordinates, from differences of the force."""
        if len(whitener) <= _MOST_DIFFERENCES:
            with np.errstate(all="ignore"):
                here = self.force(target, position)[1]
                near = [
                    self.force(target, self.moved(position, _DIFFERENCE * w))[1] for w in whitener.T
                ]
            curvature = (here - np.array(near)) @ whitener / _DIFFERENCE
            if np.isfinite(curvature).all():
                return 0.5 * (curvature + curvature.T)
        return np.eye(len(whitener))

    def hastened(self, whitener: Array, factor: float) -> Array:
        """Return a whitener under which the angles move so many times faster."""
        if not self.turns:
            return whitener
        changes = np.tensordot(self.dual, whitener[self.coordinates.loading], 1)
        angles = (changes - changes.swapaxes(0, 1))[np.triu_indices(len(changes), 1)]
        span = np.linalg.qr(angles.T)[0]
        return whitener + (factor - 1.0) * whitener @ span @ span.T


class FlowSystem(System):
    """A target in a chart, with a metric."""

    def __init__(self, flow: Flow, target: Target, whitener: Array) -> None:
        self.flow, self.target, self.whitener = flow, target, whitener

    def evaluate(self, position: Position) -> tuple[float, Array, None]:
        value, force = self.flow.force(self.target, position)
        return value, force @ self.whitener, None

    def drift(self, position: Position, momentum: Array, time: float) -> tuple[Position, Array]:
        return self.flow.moved(position, time * (self.whitener @ momentum)), momentum

"""The motion of every parameter and the latents' noise, compiled.

Each neuron has a metric of its own. Adding a multiple of the typical loadings to all the loadings,
or to the baselines, shears or shifts the latents. That is as uncertain as the dynamics and
correlated with them, so these "collective" amounts get further momenta, which share a dense metric
with the system. The noise is about standard normal, whose flow is a rotation and is done exactly.
"""

from typing import NamedTuple

import numpy as np

from latentzoo.samplers.kernels.compiling import entry_point, leaf
from latentzoo.samplers.kernels.dense import Array, inner
from latentzoo.samplers.kernels.padded import padded_size
from latentzoo.samplers.moves.hamiltonian.integrators import Point, rough_point
from latentzoo.samplers.poisson.joint.coordinates import Parts, Shape, parts_of
from latentzoo.samplers.poisson.joint.density import Model, density
from latentzoo.samplers.poisson.joint.frame import Springs
from latentzoo.samplers.poisson.joint.transport import Transported, latents_of, noise_for
from latentzoo.samplers.poisson.records import Indices


class Metric(NamedTuple):
    """Square roots of covariances. A momentum is the neurons' matrix, the dense part, and B's."""

    blocks: Array  # (row, row, N), upper triangular, for the rows that may be confounded
    scales: Array  # (row, N), for the rest
    basis: Array  # (source, N): the typical loadings, and then perhaps some single neurons
    collective: Indices  # (2, amount): a row of `basis`, and the row that it is added to
    root: Array  # of the system and the amounts
    through: Array  # (evoked term, D, D)


@leaf
def _allow_for_offset(shape: Shape, offset: Array, parts: Parts, transposed: bool) -> None:
    """Turn a velocity for the latents less `offset` into the model's own, or a force back."""
    (loadings, count), neurons, coef = shape.columns.shape, parts.neurons, parts.coef
    for r in range(loadings):
        source, target = (
            neurons[loadings if transposed else r],
            neurons[r if transposed else loadings],
        )
        for i in range(count):
            target[i] -= offset[shape.columns[r, i]] * source[i]
    for a in range(shape.size):
        for b in range(shape.size):
            if transposed:
                coef[a, b + 1] -= offset[b] * coef[a, 0]
            else:
                coef[a, 0] -= offset[b] * coef[a, b + 1]


@entry_point
def velocity(shape: Shape, metric: Metric, offset: Array, momentum: Array) -> Array:
    """Return that of the parameters. The noise's momentum may follow theirs."""
    out, dense = np.zeros(shape.noise), len(metric.blocks)
    parts, own = parts_of(shape, out), momentum[: shape.system].reshape(shape.rows, shape.width)
    for r in range(shape.rows):
        for c in range(r, max(dense, r + 1)):
            root = metric.blocks[r, c] if r < dense else metric.scales[r - dense]
            target, source = parts.neurons[r], own[c]
            for i in range(shape.width):
                target[i] += root[i] * source[i]
    joint = np.dot(metric.root, momentum[shape.system : shape.system + len(metric.root)])
    count = shape.through - shape.system
    for k in range(count):
        out[shape.system + k] = joint[k]
    for k in range(metric.collective.shape[1]):
        source, target = (
            metric.basis[metric.collective[0, k]],
            parts.neurons[metric.collective[1, k]],
        )
        for i in range(shape.width):
            target[i] += joint[count + k] * source[i]
    rest = momentum[shape.system + len(joint) :]
    for k in range(len(metric.through)):
        for a in range(shape.size):
            parts.through[k, a] = inner(metric.through[k, a], rest[k * shape.size :])
    _allow_for_offset(shape, offset, parts, False)
    return out


@entry_point
def whiten(shape: Shape, metric: Metric, offset: Array, gradient: Array, out: Array) -> None:
    """Begin `out` with the force on the parameters' momenta. `gradient` is overwritten."""
    parts, dense = parts_of(shape, gradient), len(metric.blocks)
    _allow_for_offset(shape, offset, parts, True)
    own = out[: shape.system].reshape(shape.rows, shape.width)
    own.fill(0.0)
    for r in range(shape.rows):
        for c in range(r, max(dense, r + 1)):
            root = metric.blocks[r, c] if r < dense else metric.scales[r - dense]
            target, source = own[c], parts.neurons[r]
            for i in range(shape.width):
                target[i] += root[i] * source[i]
    joint, count = np.empty(len(metric.root)), shape.through - shape.system
    for k in range(count):
        joint[k] = gradient[shape.system + k]
    for k in range(metric.collective.shape[1]):
        source, target = metric.collective[0, k], metric.collective[1, k]
        joint[count + k] = inner(metric.basis[source], parts.neurons[target])
    np.dot(metric.root.T, joint, out[shape.system : shape.system + len(joint)])
    rest = out[shape.system + len(joint) :]
    for k in range(len(metric.through)):
        for b in range(shape.size):
            rest[k * shape.size + b] = 0.0
            for a in range(shape.size):
                rest[k * shape.size + b] += metric.through[k, a, b] * parts.through[k, a]


class Flow(NamedTuple):
    """A position and a momentum both end with the noise's, padded and in the schedule's order."""

    model: Model
    springs: Springs
    metric: Metric

    def evaluate(self, position: Array) -> tuple[float, Array, Transported]:
        shape = self.model.shape
        value, gradient, found = density(self.model, self.springs, position)
        noise, slope = position[shape.noise :], gradient[shape.noise :]
        force = np.empty(len(position) + self.metric.collective.shape[1])
        whiten(shape, self.metric, self.springs.offset, gradient, force)
        out = force[len(force) - len(noise) :]
        for k in range(len(noise)):
            out[k] = slope[k] + noise[k]  # whose own spring is part of the drift
        return value, force, found

    def drift(self, position: Array, momentum: Array, time: float) -> tuple[Array, Array]:
        shape, moved = self.model.shape, np.empty(len(position))
        step = velocity(shape, self.metric, self.springs.offset, momentum)
        for k in range(shape.noise):
            moved[k] = position[k] + time * step[k]
        noise, out = position[shape.noise :], moved[shape.noise :]
        speed, cos, sin = momentum[len(momentum) - len(noise) :], np.cos(time), np.sin(time)
        for k in range(len(noise)):
            out[k], speed[k] = cos * noise[k] + sin * speed[k], cos * speed[k] - sin * noise[k]
        return moved, momentum

    @property
    def momenta(self) -> int:
        """The number of the parameters' momenta."""
        return self.model.shape.noise + self.metric.collective.shape[1]

    def displacement(self, momentum: Array) -> Array:
        """Return where a momentum takes the parameters in unit time."""
        return velocity(self.model.shape, self.metric, self.springs.offset, momentum)

    def latents(self, point: Point) -> Array:
        """Return those of a rough point, as the recording has them."""
        return latents_of(self.model.evidence.schedule, point.found)

    def at_rest(self, parameters: Array) -> Array:
        """Append no noise, so that the latents are the stand-in's mean."""
        rows, size = len(self.model.evidence.counts), padded_size(self.model.shape.size)
        return np.append(parameters, np.zeros(rows * size))

    def position(self, parameters: Array, x: Array) -> Array:
        """Append the noise that gives these latents."""
        found = rough_point(self, self.at_rest(parameters)).found
        return np.append(parameters, noise_for(self.model.evidence.schedule, found, x))

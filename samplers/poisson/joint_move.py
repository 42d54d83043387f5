"""Hamiltonian dynamics on every parameter and the latents' noise at once.

The neurons' parameters are split in two. What the gauge decodes from them is "collective": it
shears or shifts all the latents, so it is as uncertain as the dynamics and correlated
with them. The collective part and the dynamics share a dense metric, measured by differencing the
gradient. The rest is nearly independent from neuron to neuron. In the whitened coordinates the
posterior is about standard normal, whose flow is a rotation and is done exactly.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import as_record
from latentzoo.samplers.kernels.blocks import factorise_each, solve_each
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.hamiltonian import Point, System, Transition
from latentzoo.samplers.moves.hamiltonian.integrators import rotated
from latentzoo.samplers.poisson.effects import Effects
from latentzoo.samplers.poisson.gauge import Density, Gauge, Held, Position
from latentzoo.samplers.poisson.neurons import Dispersions
from latentzoo.samplers.poisson.poles import pole_flow, pole_terms
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.recording import weighted_grams
from latentzoo.samplers.poisson.records import Parameters, Paths
from latentzoo.samplers.poisson.reference import Reference

_DIFFERENCE = 1e-6
_WIDEST = 1.0  # standard deviation of a collective coordinate; their scales are about one


def _neuron_factors(
    gauge: Gauge, reference: Reference, state: Parameters, x: Array
) -> list[tuple[slice, Array]]:
    """Return the factors of each neuron's curvature given the latents, by group of columns."""
    problem, width = gauge.problem, gauge.width
    inputs, known = Effects(problem, state, Paths(x)), problem.data.input_matrices[0]
    at, held = gauge.position(state)
    x = problem.absorbed(state, x)[1] @ gauge.change(state).T + held.offset
    size = width + known.shape[1]
    gram = np.empty((problem.neurons, size, size))
    for members in problem.members:
        design = np.hstack([x[:, problem.columns[members[0]]], known])
        gram[members] = weighted_grams(reference.weights[:, members], design)
    gram[:, width:, width:] += np.diag(inputs.precision[: known.shape[1]])
    prior = gauge.opening.centre @ gauge.opening.centre.T / problem.latent_loading_vars
    gram[:, :width, :width] += prior[problem.columns[:, :, None], problem.columns[:, None, :]]
    factors = [(slice(0, size), factorise_each(gram))]
    if len(problem.design.groups) > 1:
        factors += [(slice(c.start + width, c.stop + width), f) for c, f in inputs.factors[1:]]
    if problem.dispersed:
        # The likelihood steepens as a dispersion grows, so take its curvature further up.
        dispersions = Dispersions(problem, state, Paths(x))
        factors.append((slice(-1, None), np.sqrt(dispersions.curvature(dispersions.beta + 0.5))))
    units = np.ones(at.neurons.shape)
    units[:, gauge.evoked] = gauge.weight_units(state)
    return [(columns, units[:, columns, None] * factor) for columns, factor in factors]


class JointMetric:
    """The whitened coordinates, measured on some states of the warm-up.

    `recent` are a few of them with their latents. Nothing here changes afterwards.
    """

    def __init__(
        self,
        reference: Reference,
        states: Sequence[Parameters],
        covs: Sequence[Array],
        recent: Sequence[tuple[Parameters, Array]],
        root: Array | None = None,
    ) -> None:
        self.measured_on = [reference.arrays(), states, covs, recent[-1:]]
        self.problem = problem = reference.problem
        typical = reference.state
        baseline = typical.baseline + problem.spread(typical.loading) @ reference.x.mean(axis=0)
        self.gauge = gauge = Gauge(problem, reference.evidence, states, covs, baseline)
        positions = [gauge.position(state)[0] for state in states]
        self.centre = Position(*(np.mean(part, axis=0) for part in zip(*positions, strict=True)))
        self.factors = _neuron_factors(gauge, reference, *recent[-1])

        # Entry (a, b) is what decoder row a makes of latent b's loadings, or last of the baselines.
        d = problem.size
        self.whole = np.arange(d + 1) >= problem.own
        decoded = np.column_stack([problem.within, np.ones(d, dtype=bool)]) | self.whole
        pinned = np.column_stack([problem.within, np.full(d, gauge.offsets)])
        self.free = np.nonzero(decoded & ~pinned)
        self.span = self._decoded_span(decoded)
        self.count = len(self.centre.system) + len(self.free[0])
        if root is None:
            root = self._collective_root([gauge.position(*pair) for pair in recent])
        self.root, self.unroot = root, np.linalg.inv(root)
        self.logs = slice(gauge.cuts[1], gauge.cuts[3])  # of Q and G
        self.mobility = root[self.logs] @ root[self.logs].T

    def arrays(self) -> list[Any]:
        """Return what `from_arrays` needs."""
        return [*self.measured_on, self.root]

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: list[Any]) -> Self:
        """Measure the same again, from a checkpoint's records."""
        reference, states, covs, ((state, x),), root = arrays
        states = [as_record(Parameters, each) for each in states]
        recent = [(as_record(Parameters, state), x)]
        return cls(Reference.from_arrays(problem, reference), states, covs, recent, root)

    def _matrix(self, neurons: Array) -> Array:
        """Return the (N, D + 1) loadings and baselines among the neurons' parameters."""
        width = self.gauge.width
        return np.column_stack([self.problem.spread(neurons[:, :width]), neurons[:, width]])

    def _columns(self, matrix: Array) -> Array:
        """Invert `_matrix`, without the other parameters."""
        return np.column_stack([self.problem.gather(matrix), matrix[:, -1]])

    def _solve(self, rows: Array, transposed: bool) -> Array:
        parts = [solve_each(f, rows[:, columns].copy(), transposed) for columns, f in self.factors]
        return np.hstack(parts)

    def _decoded_span(self, decoded: Array) -> Array:
        """Return orthonormal rows for what is decoded, in the first group's whitened columns."""
        gauge, factor, rows = self.gauge, self.factors[0][1], []
        for a, b in zip(*np.nonzero(decoded), strict=True):
            matrix, row = np.zeros((len(factor), len(self.whole))), np.zeros(factor.shape[:2])
            matrix[:, b] = (gauge.dual if self.whole[b] else gauge.decoder)[a]
            row[:, : gauge.width + 1] = self._columns(matrix)
            rows.append(solve_each(factor, row, False).ravel())
        return np.ascontiguousarray(np.linalg.qr(np.transpose(rows))[0].T)

    def _undecoded(self, white: Array) -> Array:
        """Remove, in place, what the collective coordinates stand for."""
        first = white[:, self.factors[0][0]]
        first -= (self.span @ first.ravel() @ self.span).reshape(first.shape)
        return white

    def _collective_shift(self, collective: Array) -> tuple[Array, Array]:
        """Return what some collective coordinates add to the neurons and to the system."""
        count, entries = len(self.centre.system), np.zeros((self.problem.size, len(self.whole)))
        entries[self.free] = collective[count:]
        neurons = np.zeros(self.centre.neurons.shape)
        neurons[:, : self.gauge.width + 1] = self._columns(self.gauge.basis @ entries)
        return neurons, collective[:count]

    def _collective_slope(self, gradient: Position) -> Array:
        entries = self.gauge.basis.T @ self._matrix(gradient.neurons)
        return np.concatenate([gradient.system, entries[self.free]])

    def _collective_root(self, positions: Sequence[tuple[Position, Held]]) -> Array:
        """Return a square root of the inverse curvature, averaged over some positions."""
        gauge, curvature = self.gauge, np.zeros((self.count, self.count))
        for at, held in positions:
            base = self._collective_slope(gauge.density(at, held).gradient)
            for k, row in enumerate(curvature):
                neurons, system = self._collective_shift(_DIFFERENCE * (np.arange(self.count) == k))
                moved = at._replace(neurons=at.neurons + neurons, system=at.system + system)
                row += base - self._collective_slope(gauge.density(moved, held).gradient)
        curvature = (curvature + curvature.T) / (2.0 * _DIFFERENCE * len(positions))
        # Far from its mean a posterior need not be concave, so signs go and there is a floor.
        scale = np.sqrt(np.abs(np.diag(curvature)) + 1e-12)
        values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        vectors *= scale[:, None]
        positive = vectors * np.abs(values) @ vectors.T + np.eye(self.count) / _WIDEST**2
        return np.linalg.inv(np.linalg.cholesky(positive)).T.copy()

    def whiten(self, at: Position) -> Array:
        """Return the whitened coordinates as one vector: collective, neurons, noise."""
        gauge, neurons = self.gauge, at.neurons - self.centre.neurons
        matrix = self._matrix(neurons)
        entries = np.where(self.whole, gauge.dual @ matrix, gauge.decoder @ matrix)
        collective = np.concatenate([at.system - self.centre.system, entries[self.free]])
        rest = neurons - self._collective_shift(collective)[0]
        white = np.hstack([(rest[:, None, c] @ factor)[:, 0] for c, factor in self.factors])
        return np.concatenate([self.unroot @ collective, white.ravel(), at.noise.ravel()])

    def _split(self, vector: Array) -> tuple[Array, Array, Array]:
        middle = self.count + self.centre.neurons.size
        neurons = vector[self.count : middle].reshape(self.centre.neurons.shape)
        return vector[: self.count], neurons, vector[middle:].reshape(self.problem.n, -1)

    def random_direction(self, rng: Generator) -> Array:
        """Return a standard normal vector in the whitened coordinates."""
        problem = self.problem
        size = self.count + self.centre.neurons.size + problem.n * problem.size
        vector = rng.standard_normal(size)
        self._undecoded(self._split(vector)[1])
        return vector

    def evaluate(self, vector: Array, held: Held) -> tuple[Density, Array]:
        """Return the density at whitened coordinates, and its gradient in them."""
        collective, white, noise = self._split(vector)
        neurons, system = self._collective_shift(self.root @ collective)
        neurons += self.centre.neurons + self._solve(white, True)
        density = self.gauge.density(Position(neurons, self.centre.system + system, noise), held)
        gradient = density.gradient
        own = self._undecoded(self._solve(gradient.neurons, False))
        slope = self._collective_slope(gradient) @ self.root
        return density, np.concatenate([slope, own.ravel(), gradient.noise.ravel()])


class JointSystem(System):
    """The dynamics from one state. The poles are blurred on the way, and exact at the end."""

    def __init__(self, metric: JointMetric, state: Parameters, x: Array) -> None:
        self.metric, self.state, self.poles = metric, state, metric.gauge.poles
        start, self.held = metric.gauge.position(state, x)
        self.start = metric.whiten(start)

    def _log_covariances(self, position: Array) -> Array:
        metric = self.metric
        departure = metric.root[metric.logs] @ position[: metric.count]
        return metric.centre.system[metric.logs] + departure

    def pole_densities(self, position: Array) -> tuple[float, float]:
        """Return what the poles add to the log density: blurred, and exactly."""
        if self.poles is None:
            return 0.0, 0.0
        return pole_terms(self.poles, self._log_covariances(position))[:2]

    def evaluate(self, position: Array) -> tuple[float, Array, Density]:
        density, force = self.metric.evaluate(position, self.held)
        sprung = slice(self.metric.count, None)
        force[sprung] += position[sprung]  # the spring is part of the drift
        return density.value + self.pole_densities(position)[0], force, density

    def drift(self, position: Array, momentum: Array, time: float) -> tuple[Array, Array]:
        """Follow the part of the motion that needs no pass over the counts."""
        metric, count = self.metric, self.metric.count
        rows = metric.root[metric.logs]
        moved, speed = rotated(position, momentum, time)
        # The collective part strays many conditional deviations from its centre, so has no spring.
        moved[:count], speed[:count] = position[:count] + time * momentum[:count], momentum[:count]
        if self.poles is not None:
            point, velocity = self._log_covariances(position), rows @ momentum[:count]
            impulse, integral = pole_flow(self.poles, point, velocity, metric.mobility, time)
            moved[:count] += integral @ rows
            speed[:count] += impulse @ rows
        return moved, speed

    def draw_momentum(self, rng: Generator, force: Array) -> Array:
        return self.metric.random_direction(rng)

    def correction(self, start: Point, end: Point) -> float:
        before, after = (np.subtract(*self.pole_densities(at.position)) for at in (start, end))
        return before - after

    def finish(self, made: Transition) -> tuple[Parameters, Array]:
        """Return the parameters and the latents at the end of a trajectory."""
        gauge = self.metric.gauge
        return gauge.restored(made.start.found, made.end.found, gauge.change(self.state))

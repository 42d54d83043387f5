"""Guess the metric of the joint move, and measure it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from latentzoo.samplers.kernels.blocks import factorise_each
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.hamiltonian.integrators import rough_point
from latentzoo.samplers.moves.newton import inverse_root
from latentzoo.samplers.poisson.blocks.effects import Effects
from latentzoo.samplers.poisson.blocks.latent_effects import LatentEffects
from latentzoo.samplers.poisson.blocks.neurons import Dispersions
from latentzoo.samplers.poisson.joint.coordinates import Coordinates, parts_of
from latentzoo.samplers.poisson.joint.density import model_of
from latentzoo.samplers.poisson.joint.evidence import wide
from latentzoo.samplers.poisson.joint.flow import Flow, Metric
from latentzoo.samplers.poisson.joint.frame import Frame, frame_of
from latentzoo.samplers.poisson.recording import weighted_grams
from latentzoo.samplers.poisson.records import Parameters, Paths
from latentzoo.samplers.poisson.reference import Reference

_LEADING, _MOST_LEADERS = 0.25, 6  # a leverage, whose sum over neurons is D
_DIFFERENCE = 0.03  # standard deviations
_WIDEST = 1.0  # standard deviation of a collective coordinate; their scales are about one


class Geometry(NamedTuple):
    """What a warm-up measures."""

    frame: Frame
    metric: Metric


def neuron_roots(
    coordinates: Coordinates, state: Parameters, x: Array, weights: Array
) -> tuple[Array, Array]:
    """Return `Metric.blocks` and `Metric.scales`, given the latents' mean and the curvatures."""
    problem, loadings = coordinates.problem, coordinates.loadings
    known, x = problem.data.input_matrices[0], problem.absorbed(state, x)[1]
    prior = np.append(1.0 / problem.loading_vars, Effects(problem, state, Paths(x)).precision)
    size = loadings + known.shape[1]
    gram = np.empty((problem.neurons, size, size))
    for members in filter(len, problem.members):
        design = np.hstack([x[:, problem.columns[members[0]]], known])
        gram[members] = weighted_grams(weights[:, members], design)
    units = np.hstack([np.ones((problem.neurons, loadings + 1)), coordinates.weight_units(state)])
    gram = (gram + np.diag(prior[:size])) * units[:, :size, None] * units[:, None, :size]
    blocks = np.linalg.inv(factorise_each(gram)).T  # (column, row, N) of the inverse

    information = problem.data.evoked_information * problem.kept_information(state)[:, None]
    curvature = (information[:, problem.design.terms :] + prior[size:]) * units[:, size:] ** 2
    if problem.dispersed:
        # The likelihood steepens as a dispersion grows, so take its curvature further up.
        dispersions = Dispersions(problem, state, Paths(x))
        curvature = np.hstack([curvature, dispersions.curvature(dispersions.beta + 1.0)[:, 0]])
    return wide(blocks), wide(curvature.T**-0.5)


def rough_metric(coordinates: Coordinates, state: Parameters, x: Array, weights: Array) -> Metric:
    """Return a metric whose dense part is a guess, from a state with latents of mean about zero."""
    problem, shape, d = coordinates.problem, coordinates.shape, coordinates.problem.size
    everyone = np.arange(d + 1) >= problem.own
    source, column = np.nonzero(np.column_stack([problem.within, np.ones(d, bool)]) | everyone)
    row = np.where(column < problem.own, column % problem.p, column - problem.own + problem.p)

    curvature, prior = np.zeros(shape.noise), problem.prior
    parts, noise = parts_of(shape, curvature), np.diag(state.process_cov)[:, None]
    # The counts blur each step of a latent far more than its own noise does.
    loading = problem.spread(state.loading)
    blur = 1.0 / (weights.mean(axis=0) @ loading**2 + 1e-6)[:, None]
    spread = np.append(1.0, (x**2).mean(axis=0))
    parts.coef[:] = problem.data.transitions * spread / (noise + 0.01 * blur)
    parts.coef[:] += 1.0 / problem.coef_variances
    parts.initial_mean[:] = (
        len(problem.data.starts) / prior.initial_var + 1 / prior.initial_mean_var
    )
    seen = float((noise / (noise + blur)).max())  # all of a step is, if counts are in the hundreds
    parts.log_noise[:] = 1.0 + (0.01 + 0.5 * seen**2) * problem.data.transitions
    parts.log_variances[:] = 0.25 * problem.neurons
    amounts = np.full(len(row), 1.0 + 0.1 * problem.n)
    root = np.diag(np.append(curvature[shape.system : shape.through], amounts) ** -0.5)
    roots = neuron_roots(coordinates, state, x, weights)
    through = np.linalg.inv(LatentEffects(problem, state, Paths(x)).factors).mT.copy()
    return Metric(*roots, wide(loading.T), np.array([source, row]), root, through)


def _with_leaders(coordinates: Coordinates, metric: Metric, frame: Frame) -> Metric:
    """Let the dense part also move the neurons that have most of the say in some latent.

    The latent follows such a neuron's parameters, which are therefore far less certain than its
    own metric supposes, and are correlated with the dynamics.
    """
    problem, shape = coordinates.problem, coordinates.shape
    leverage = np.einsum("ia,ai->i", frame.loading, frame.decoder)
    leaders = np.argsort(-leverage)[: min(_MOST_LEADERS, np.sum(leverage > _LEADING))]
    rows = np.arange(coordinates.loadings + 1)
    widths = np.linalg.norm(metric.blocks[rows][..., leaders], axis=1)
    if problem.dispersed:
        rows = np.append(rows, shape.rows - 1)
        widths = np.vstack([widths, metric.scales[-1, leaders]])
    sources = len(metric.basis) + np.arange(len(leaders))
    added = np.array([np.tile(sources, len(rows)), np.repeat(rows, len(leaders))])
    return metric._replace(
        basis=np.vstack([metric.basis, np.arange(shape.width) == leaders[:, None]]),
        collective=np.hstack([metric.collective, added]),
        root=np.ascontiguousarray(block_diag(metric.root, np.diag(widths.ravel()))),
    )


def measured(points: Sequence[tuple[Flow, Array]]) -> Metric:
    """Fit the dense part of the flows' one metric to their mean curvature at some positions."""
    model, _, metric = points[0][0]
    count = len(metric.root)
    dense = slice(model.shape.system, model.shape.system + count)
    momentum, curvatures = np.zeros(points[0][0].momenta), np.empty((len(points), count, count))
    for (flow, position), curvature in zip(points, curvatures, strict=True):
        base, moved = rough_point(flow, position).force[dense], position.copy()
        for k in range(count):
            momentum[dense] = _DIFFERENCE * (np.arange(count) == k)
            step = flow.displacement(momentum)
            moved[: len(step)] = position[: len(step)] + step
            curvature[k] = (base - rough_point(flow, moved).force[dense]) / _DIFFERENCE
    curvatures = 0.5 * (curvatures + curvatures.mT)
    mean = curvatures.mean(axis=0)
    # Far from its mean a posterior need not be concave, so signs go and there is a floor.
    values, axes = np.linalg.eigh(mean)
    positive = axes * np.abs(values) @ axes.T + metric.root.T @ metric.root / _WIDEST**2
    root = inverse_root(positive, 1e-12)
    # The stiffest draws limit the step, so allow for how much the curvature varies.
    departures = root.T @ (curvatures - mean) @ root
    values, axes = np.linalg.eigh((departures @ departures).mean(axis=0))
    return metric._replace(root=metric.root @ root @ (axes * (1.0 + 2.0 * values) ** -0.25))


def geometry_of(
    coordinates: Coordinates,
    reference: Reference,
    states: Sequence[Parameters],
    points: Sequence[tuple[Parameters, Array]],
) -> Geometry:
    """Fit a frame to some states, and a metric to a few that have their latents.

    The last of those is the reference's own.
    """
    problem, weights, (state, _) = coordinates.problem, reference.weights, points[-1]
    baseline = state.baseline + problem.spread(state.loading) @ reference.x.mean(axis=0)
    frame = frame_of(problem, states, baseline, weights.sum(axis=0))
    turn, state, springs = frame.read(None, problem, state)
    metric = rough_metric(coordinates, state, reference.x @ turn - springs.offset, weights)
    metric = _with_leaders(coordinates, metric._replace(basis=wide(frame.loading.T)), frame)
    model, positions = model_of(coordinates, reference.evidence), []
    for state, x in points:
        turn, state, springs = frame.read(None, problem, state)
        flow = Flow(model, springs, metric)
        positions.append((flow, flow.position(coordinates.pack(state), x @ turn)))
    return Geometry(frame, measured(positions))

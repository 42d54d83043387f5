"""The log density in `coordinates`, with rough slopes. Its value leaves out the likelihood."""

from typing import NamedTuple

import numpy as np

from latentzoo.samplers.kernels.compiling import kernel, leaf
from latentzoo.samplers.kernels.dense import Array, assign, inner
from latentzoo.samplers.kernels.padded import accumulate, add_row
from latentzoo.samplers.poisson.blocks import effects
from latentzoo.samplers.poisson.joint.coordinates import Coordinates, Parts, Shape, parts_of
from latentzoo.samplers.poisson.joint.evidence import Evidence, Readout, wide
from latentzoo.samplers.poisson.joint.frame import Springs, spring_terms
from latentzoo.samplers.poisson.joint.noise import NoisePrior, noise_terms, spectrum_of
from latentzoo.samplers.poisson.joint.transport import Dynamics, Transported, transport
from latentzoo.samplers.poisson.records import Indices, Parameters

_SUMMED = 16  # counts, beyond which a sum over them is taken by Euler and Maclaurin


class Evoked(NamedTuple):
    """The design of the evoked response, and the prior of its variances."""

    parts: Array
    basis: Array
    variance_of: Indices
    information: Array  # (evoked input, N)
    df: float
    scale: Array


class Model(NamedTuple):
    """Everything that a density depends on, apart from the springs of a trajectory."""

    shape: Shape
    evidence: Evidence
    prior_mean: Array  # of the entries that have normal priors of their own
    prior_precision: Array
    noise: NoisePrior
    initial_precision: Array
    evoked: Evoked
    histogram: tuple[Indices, Array, Indices]


def model_of(coordinates: Coordinates, evidence: Evidence) -> Model:
    """Gather a problem's arrays."""
    problem, design = coordinates.problem, coordinates.problem.design
    prior, blank = problem.prior, problem.blank()
    blank = blank._replace(
        process_cov=parts_of(coordinates.shape, coordinates.pack(blank)).log_noise
    )

    def arranged(**fields: object) -> Array:
        filled = (np.full(a.shape, fields.get(k, 0.0)) for k, a in blank._asdict().items())
        return coordinates.arranged(Parameters(*filled))

    mean = arranged(
        baseline=prior.baseline_mean,
        dynamics=prior.dynamics_mean * np.eye(problem.size),
        dispersion=np.log(prior.dispersion_median),
    )
    precision = arranged(
        baseline=1.0 / prior.baseline_var,
        loading=1.0 / problem.loading_vars,
        dynamics=1.0 / prior.dynamics_var,
        drift=1.0 / prior.drift_var,
        initial_mean=1.0 / prior.initial_mean_var,
        effects=(np.arange(design.size) < design.n_covariates) / prior.coef_var,
        dispersion=prior.dispersion_spread**-2.0,
        latent_effects=1.0 / problem.latent_effect_vars,
    )
    df, scale = effects.variance_prior(problem)
    evoked = Evoked(
        np.ascontiguousarray(design.parts),
        np.ascontiguousarray(design.basis),
        design.variance_of,
        wide(problem.data.evoked_information.T),
        float(df),
        scale.ravel(),
    )
    opening = np.eye(problem.size) / prior.initial_var
    neuron, count, times = problem.data.histogram
    needed = (count > 1) & problem.dispersed
    histogram = neuron[needed], count[needed], times[needed]
    noise = coordinates.noise_prior
    return Model(coordinates.shape, evidence, mean, precision, noise, opening, evoked, histogram)


@kernel
def _readout(model: Model, at: Parts) -> tuple[Readout, Array]:
    """Also return the (evoked input, N) units of the evoked weights."""
    shape, evoked, neurons = model.shape, model.evoked, at.neurons
    (loadings, count), (times, terms) = shape.columns.shape, evoked.basis.shape
    loading = np.zeros((shape.size, shape.width))
    for r in range(loadings):
        for i in range(count):
            loading[shape.columns[r, i], i] = neurons[r, i]
    units, weights = np.empty(evoked.information.shape), np.empty(evoked.information.shape)
    for k in range(len(units)):
        precision = np.exp(-at.log_variances[evoked.variance_of[k]])
        for i in range(shape.width):
            units[k, i] = 1.0 / np.sqrt(precision + evoked.information[k, i])
            weights[k, i] = units[k, i] * neurons[shape.evoked + k, i]
    accumulate(weights, 1.0, at.through, loading)
    conditions = len(evoked.parts)
    mixed, table = np.zeros(weights.shape), np.zeros((conditions * times, shape.width))
    by_part = (conditions, terms * shape.width)
    accumulate(mixed.reshape(by_part), 1.0, evoked.parts, weights.reshape(by_part))
    for c in range(conditions):
        own = mixed[c * terms : (c + 1) * terms]
        accumulate(table[c * times : (c + 1) * times], 1.0, evoked.basis, own)
    for cell in range(len(table)):
        add_row(table, cell, 1.0, neurons, loadings)
    dispersion = neurons[shape.evoked + len(units) :].copy()
    for i in range(dispersion.size):
        dispersion[0, i] = np.exp(dispersion[0, i])
    return Readout(table, neurons[loadings + 1 : shape.evoked], loading, dispersion), units


@kernel
def _evoked_terms(
    model: Model, at: Parts, loading: Array, units: Array, slopes: Readout, out: Parts
) -> float:
    """Carry the table's slopes to what makes up the response, and return the weights' log prior."""
    shape, evoked, value = model.shape, model.evoked, 0.0
    (times, terms), conditions = evoked.basis.shape, len(evoked.parts)
    mixed, to_weights = np.zeros(units.shape), np.zeros(units.shape)
    for c in range(conditions):
        own = slopes.table[c * times : (c + 1) * times]
        accumulate(mixed[c * terms : (c + 1) * terms], 1.0, evoked.basis.T, own)
    by_part = (conditions, terms * shape.width)
    accumulate(to_weights.reshape(by_part), 1.0, evoked.parts.T, mixed.reshape(by_part))
    accumulate(slopes.loading, 1.0, at.through.T, to_weights)
    for k in range(len(units)):
        for a in range(shape.size):
            out.through[k, a] = inner(to_weights[k], loading[a])
    for v in range(len(at.log_variances)):
        pull = evoked.scale[v] * np.exp(-at.log_variances[v])
        value -= 0.5 * (evoked.df * at.log_variances[v] + pull)
        out.log_variances[v] = 0.5 * (pull - evoked.df)
    for k in range(len(units)):
        v, row = evoked.variance_of[k], shape.evoked + k
        precision, volume, to_variance = np.exp(-at.log_variances[v]), 1.0, 0.0
        for i in range(shape.columns.shape[1]):
            weight, share = units[k, i] * at.neurons[row, i], precision * units[k, i] ** 2
            slope = to_weights[k, i] - precision * weight
            out.neurons[row, i] = units[k, i] * slope
            to_variance += share * (slope * weight + 1.0) + precision * weight**2 - 1.0
            value, volume = value - 0.5 * precision * weight**2, volume * share
            if volume < 1e-200:
                value, volume = value + 0.5 * np.log(volume), 1.0
        value += 0.5 * np.log(volume)
        out.log_variances[v] += 0.5 * to_variance
    return value


@leaf
def _rising_slope(count: float, dispersion: float) -> float:
    """Return the slope, in the log dispersion, of the sum of ``log(1 + k dispersion)``."""
    slope = 0.0
    for k in range(1, int(min(count, _SUMMED))):
        slope += k * dispersion / (1.0 + k * dispersion)
    if count > _SUMMED:
        low, high = 1.0 + (_SUMMED - 0.5) * dispersion, 1.0 + (count - 0.5) * dispersion
        slope += count - _SUMMED - np.log1p((count - _SUMMED) * dispersion / low) / dispersion
        slope -= dispersion * (1.0 / high**2 - 1.0 / low**2) / 24.0
    return slope


@kernel
def density(model: Model, springs: Springs, position: Array) -> tuple[float, Array, Transported]:
    """Return the value, the slopes, and what `transport` found."""
    shape, gradient = model.shape, np.empty(len(position))
    for k in range(shape.noise):
        gradient[k] = 0.0
    at, out = parts_of(shape, position), parts_of(shape, gradient)
    (loadings, count), spectrum = shape.columns.shape, spectrum_of(model.noise, at.log_noise)
    readout, units = _readout(model, at)
    prior = Dynamics(at.coef, spectrum.precision, at.initial_mean, model.initial_precision)
    found = transport(model.evidence, readout, prior, at.noise, out.noise)
    slopes, to_prior = found.readout, found.dynamics

    value = found.value + noise_terms(model.noise, spectrum, to_prior.precision, out.log_noise)
    value += _evoked_terms(model, at, readout.loading, units, slopes, out)
    assign(out.coef, to_prior.coef)
    assign(out.initial_mean, to_prior.initial_mean)
    assign(out.neurons[loadings + 1 :], slopes.coef)
    assign(out.neurons[shape.evoked + len(units) :], slopes.dispersion)
    for cell in range(len(slopes.table)):
        add_row(out.neurons, loadings, 1.0, slopes.table, cell)
    neuron, counts, times = model.histogram
    for k in range(len(neuron)):
        rising = _rising_slope(counts[k], readout.dispersion[0, neuron[k]])
        out.neurons[-1, neuron[k]] += times[k] * rising
    anchored = readout.loading, at.neurons[loadings], at.initial_mean
    to_anchored = slopes.loading, out.neurons[loadings], out.initial_mean
    value += spring_terms(springs, anchored, to_anchored)
    for r in range(loadings):
        for i in range(count):
            out.neurons[r, i] = slopes.loading[shape.columns[r, i], i]
    for k in range(shape.noise):
        pull = model.prior_precision[k] * (position[k] - model.prior_mean[k])
        value -= 0.5 * pull * (position[k] - model.prior_mean[k])
        gradient[k] -= pull
    return value, gradient, found

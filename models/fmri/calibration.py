"""What a map's z must allow for beyond the posterior, which takes two things as known.

One is the noise's spectrum, which was estimated. The other is that voxels are independent: they
share noise, and a learned response bends towards whatever they happen to share.
"""

from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import log_softmax, softmax

from latentzoo.samplers.fmri.frequencies import (
    WeightedFit,
    cosine_transform,
    row_frequencies,
    some_voxels,
)
from latentzoo.samplers.fmri.modes import to_response
from latentzoo.samplers.fmri.problem import Fit, Problem
from latentzoo.samplers.fmri.spectrum import Doubt
from latentzoo.samplers.kernels.components import nearest_orthogonal
from latentzoo.samplers.kernels.dense import Array

_MOST_VALUES, _MOST_DIRECTIONS = 3_000_000, 500
_REACH = 8.0  # cosines of a run over which the noise is alike
_PEAK_STEP = 0.75  # seconds
_USUAL_SPREAD = np.array([1.0, 0.15, 0.1])  # of peak, width and undershoot among healthy adults
_UNUSUAL = 0.1  # the chance of a response far outside that, as from mistimed onsets
_NEAR_ENOUGH = 0.98  # of the best z to be expected


def _spectra(problem: Problem) -> Array:
    """Return the (row, group) noise variance of each of the runs' cosines."""
    noise = problem.noise
    waves = np.exp(2j * np.pi * np.outer(row_frequencies(noise.lengths), range(noise.order + 1)))
    scale = np.repeat(noise.run_scale, noise.lengths)[:, None]
    return (scale / np.abs(waves @ noise.taps.T)) ** 2


def _usual_fit(problem: Problem, design: Array) -> WeightedFit:
    """Prepare least squares among the cosines, for a voxel whose spectrum is the average."""
    shares = np.bincount(problem.noise.group) / len(problem.noise.group)
    variance = np.exp(np.log(_spectra(problem)) @ shares)
    return WeightedFit.of(cosine_transform(design, problem.noise.lengths), variance)


def effective_freedom(problem: Problem, fit: Fit, weights: Array, doubt: Doubt) -> float:
    """Return the df of a contrast's standard error, as Satterthwaite would count them.

    The error rests on the noise at the contrast's few frequencies, not on its average.
    """
    df, lengths = problem.residual_variance(fit)[1], problem.noise.lengths
    nuisance, reference = _usual_fit(problem, problem.covariates), problem.reference(fit.response)
    white = nuisance.residuals(cosine_transform(reference, lengths))
    estimator, bands = white @ np.linalg.solve(white.T @ white, weights), doubt.bands(lengths)
    own, average = bands @ estimator**2, bands @ nuisance.freedom
    excess = own / own.sum() - average / average.sum()
    return 1.0 / (1.0 / df + 0.5 * float(excess @ doubt.cov @ excess))


def _candidates(problem: Problem) -> tuple[Array, Array]:
    """Return a grid of responses over the prior's range, and the log prior mass of each."""
    bounds, usual = problem.prior.bounds, problem.shape.usual
    inner = to_response(bounds, np.array([[-3.0], [3.0]]))
    centre, count = np.clip(usual, *inner), int(np.ptp(bounds[0]) / _PEAK_STEP) + 1
    peaks = centre[0] + _PEAK_STEP * np.arange(-count, count + 1)
    peaks = peaks[(peaks > bounds[0, 0]) & (peaks < bounds[0, 1])]
    widths = np.clip(centre[1] * np.array([0.75, 1.0, 1.4]), *inner[:, 1])
    undershoots = np.clip(centre[2] + np.array([0.0, 0.25]), *inner[:, 2])
    grid = np.array(list(product(peaks, widths, undershoots)))
    broad = log_softmax([problem.log_response_prior(response) for response in grid])
    near = log_softmax(-0.5 * (((grid - centre) / _USUAL_SPREAD) ** 2).sum(axis=1))
    return grid, np.logaddexp(np.log(_UNUSUAL) + broad, np.log1p(-_UNUSUAL) + near)


def _frames(problem: Problem, nuisance: WeightedFit, responses: Array) -> Array:
    """Return (response, row, m) orthonormal references, each as near its original as can be."""
    references = (problem.reference(response) for response in responses)
    white = [nuisance.residuals(cosine_transform(r, problem.noise.lengths)) for r in references]
    return nearest_orthogonal(np.array(white))


def _white_voxels(problem: Problem, nuisance: WeightedFit) -> Array:
    """Return some voxels' cosines, with the covariates out and each one's own noise evened."""
    some = some_voxels(problem.data.shape[1], _MOST_VALUES // len(problem.data))
    white = nuisance.residuals(cosine_transform(problem.data[:, some], problem.noise.lengths))
    return white * (nuisance.size / np.sqrt(_spectra(problem)))[:, problem.noise.group[some]]


def _noise_directions(problem: Problem, taken: Array, energy: Array) -> tuple[Array, Array]:
    """Return orthonormal time courses clear of `taken`, and how like the references' each is.

    Voxels share more noise at some frequencies than at others, so each direction keeps to a few.
    """
    frequency = row_frequencies(problem.noise.lengths)
    order = np.argsort(frequency, kind="stable")
    likeness = np.empty(len(order))
    likeness[order] = gaussian_filter1d(energy[order], _REACH * len(problem.noise.lengths))
    rows = np.argsort(-likeness * ((taken**2).sum(axis=1) < 0.9))[:_MOST_DIRECTIONS]
    overlap, axes = np.linalg.eigh(taken[rows] @ taken[rows].T)
    clear = axes[:, overlap < 0.05]
    directions = np.zeros((len(order), clear.shape[1]))
    directions[rows] = clear @ np.linalg.eigh((clear.T * frequency[rows]) @ clear)[1]
    weights = likeness @ directions**2
    return directions, weights / weights.sum()


def _log_evidence(strength: Array, null: Array, weights: Array, m: int) -> Array:
    """Return the log odds of activation of unknown size, given what noise alone gives."""
    mean = weights @ null
    variance = weights @ (null - mean) ** 2 / max(1.0 - float(weights @ weights), 0.1)
    ratio = np.maximum(strength / mean, 1.0)
    return m * mean**2 / variance * (ratio - 1.0 - np.log(ratio))


def _evidence(white: Array, frames: Array, directions: Array, weights: Array) -> Array:
    """Weigh each response by its map's strength, once the patterns that noise shares are out."""
    noise, m = directions.T @ white, frames.shape[2]
    size = np.sqrt(np.mean(noise**2, axis=0))
    white, noise = white / size, noise / size
    basis, extent, _ = np.linalg.svd(np.hstack(list(frames)), full_matrices=False)
    basis = basis[:, extent > 1e-3 * extent[0]]
    scores, frames = basis.T @ white, basis.T @ frames
    # A ridge regression on the noise's patterns, whose leave-one-out errors are the null.
    ridge, gram, crossed = white.shape[1], scores @ scores.T, scores @ noise.T
    inverse = np.linalg.inv(noise @ noise.T + ridge * np.eye(len(noise)))
    squares, null = gram - crossed @ inverse @ crossed.T, 1.0 / np.diag(inverse) - ridge
    return _log_evidence((frames * (squares @ frames)).sum(axis=(1, 2)) / m, null, weights, m)


def supported_response(problem: Problem, fitted: Array) -> Array | None:
    """Return the response for a map to use, or None if the fitted one will do.

    It is the one expected to match the truth best, once shared noise is allowed for.
    """
    grid, log_prior = _candidates(problem)
    nuisance = _usual_fit(problem, problem.covariates)
    frames = _frames(problem, nuisance, np.vstack([grid, fitted]))
    m, spare = frames.shape[2], nuisance.freedom.sum()
    # What any likely response could explain is no sample of the noise.
    span, extent, _ = np.linalg.svd(np.hstack(list(frames)), full_matrices=False)
    kept = min(np.sum(extent > 0.15 * extent[0]), int(spare / 3))
    taken = np.linalg.qr(np.hstack([nuisance.basis, frames[-1], span[:, :kept]]))[0]
    energy = (frames**2).sum(axis=(0, 2))
    directions, weights = _noise_directions(problem, taken, energy)
    if len(weights) < 5:
        return grid[np.argmax(log_prior)]
    evidence = _evidence(_white_voxels(problem, nuisance), frames, directions, weights)
    matches = np.tensordot(frames[:-1], frames[-1], 2) / m
    mass = softmax(evidence + np.append(log_prior, log_prior[np.argmax(matches)]))
    expected = np.tensordot(frames, np.tensordot(mass, frames, 1), 2)
    return None if expected[-1] > _NEAR_ENOUGH * expected.max() else grid[np.argmax(expected[:-1])]

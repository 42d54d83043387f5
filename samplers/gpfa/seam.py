"""The weight that turns the model on circles into the true one.

On a circle, a run's end is correlated with its beginning from behind. For each latent and each
region's noise, the weight is the true density of its values during the run over their density on
the circle. It is close to one unless the process outlasts the scans that were added.
"""

import numpy as np
from scipy.fft import irfft
from scipy.linalg import toeplitz

from latentzoo.samplers.gpfa.autoregression import autocovariances
from latentzoo.samplers.gpfa.circle import Circle
from latentzoo.samplers.gpfa.process import covariances, filter_length
from latentzoo.samplers.gpfa.spectral import Spectrum
from latentzoo.samplers.kernels.banded import BandFactor
from latentzoo.samplers.kernels.dense import Array


def _log_normal(cov: Array, values: Array) -> float:
    """Return the log density, but for constants, of (..., size, run) values."""
    root = np.linalg.cholesky(cov)
    volume = np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum()
    return float(-values.shape[-1] * volume - 0.5 * (np.linalg.solve(root, values) ** 2).sum())


def _noise_weight(circle: Circle, spectrum: Spectrum, noise: Array) -> float:
    """Given the first and last ``p`` values, those between are alike under both."""
    state, p, scans = spectrum.state, circle.problem.p, max(circle.problem.lengths)
    time = np.arange(scans)
    ends = time[(time < p) | (time >= scans - p)]
    apart, values = np.abs(ends[:, None] - ends), noise[..., ends].transpose(1, 2, 0)
    true = autocovariances(state.ar, scans) * np.exp(state.log_noise)[:, None]
    wrapped = irfft(1.0 / spectrum.weight, circle.size)
    return _log_normal(true[:, apart], values) - _log_normal(wrapped[:, apart], values)


def _latent_weight(circle: Circle, by_lag: Array, power: Array, paths: Array) -> float:
    """On the circle, the run's density is the whole one over that of the rest given the run."""
    lead, scans, runs = circle.problem.taps - 1, max(circle.problem.lengths), len(paths)
    paths, count = np.roll(paths, lead, axis=1), lead + scans
    factor = BandFactor(np.tile(by_lag[:count], (count, 1)))
    true = runs * factor.log_determinant() + (factor.whiten(paths[:, :count]) ** 2).sum()
    pull = circle.to_time(circle.to_waves(paths) / power)
    whole = runs * circle.grid.weights @ np.log(power) + np.vdot(paths, pull)
    root = np.linalg.cholesky(toeplitz(irfft(1.0 / power, circle.size)[: circle.size - count]))
    rest = (np.linalg.solve(root, pull[:, count:].T) ** 2).sum()
    rest -= 2.0 * runs * np.log(np.diag(root)).sum()
    return -0.5 * float(true - whole + rest)


def log_seam(circle: Circle, spectrum: Spectrum, latents: Array, noise: Array) -> float:
    """Return the log weight of (run, k, time) latents and (run, region, time) noise."""
    problem = circle.problem
    total = _noise_weight(circle, spectrum, noise) if problem.p else 0.0
    room = circle.size - max(problem.lengths) - problem.taps + 1
    for j, (scans, white) in enumerate(zip(*problem.process(spectrum.state), strict=True)):
        if (length := filter_length(scans)) > room:
            by_lag = covariances(scans, white, length)[0]
            total += _latent_weight(circle, by_lag, spectrum.power[j], latents[:, j])
    return total

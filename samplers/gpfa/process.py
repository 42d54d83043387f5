"""The latents' Gaussian process as a moving average of white noise."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import expit

from latentzoo.samplers.kernels.banded import BandFactor
from latentzoo.samplers.kernels.dense import Array

_REACH = 7.5  # timescales, beyond which the covariance is below 1e-12


def logit_slopes(timescale_logit: Array, white: Array) -> Array:
    """Return the (2, m) slopes of log timescale and of white in their logits."""
    return np.stack([expit(-timescale_logit), white * (1.0 - white)])


def covariances(timescale: Array, white: Array, count: int) -> Array:
    """Return (3, ..., count): the covariance by lag, and its slopes in log timescale and white."""
    lag = np.arange(count)
    square = (lag / timescale[..., None]) ** 2
    smooth, share = np.exp(-0.5 * square), white[..., None]
    cov = (1 - share) * smooth + share * (lag == 0)
    return np.stack([cov, (1 - share) * smooth * square, (lag == 0) - smooth])


def filter_length(timescale: Array) -> int:
    """Return the number of lags over which any latent is correlated; timescales are in scans."""
    return int(_REACH * timescale.max()) + 2


def moving_average(timescale: Array, white: Array) -> Array:
    """Return (3, m, w): filters whose autocorrelation is the covariance, and their two slopes.

    This is the minimum-phase factor, found through the cepstrum. It is the row that the banded
    Cholesky factor of the covariance settles to, and is no longer than the band.
    """
    width = filter_length(timescale)
    size = 2 * next_fast_len(16 * width)
    by_lag = covariances(timescale, white, width)
    spectra = 2.0 * rfft(by_lag, size).real - by_lag[..., :1]
    power = np.maximum(spectra[0], 1e-12)
    cepstra = irfft(np.stack([np.log(power), spectra[1] / power, spectra[2] / power]), size)
    cepstra[..., 0] *= 0.5
    logs = rfft(cepstra[..., : size // 2], size)
    response = np.exp(logs[0])
    return irfft(np.stack([response, response * logs[1], response * logs[2]]), size)[..., :width]


def log_determinants(timescale: Array, white: Array, count: int) -> Array:
    """Return (3, m): the log determinant of `count` values' covariance, and its two slopes."""
    by_lag = covariances(timescale, white, min(filter_length(timescale), count))
    out = np.empty((3, len(timescale)))
    for k in range(len(timescale)):
        factor = BandFactor(np.tile(by_lag[0, k], (count, 1)))
        diagonals = 2.0 * factor.selected_inverse().sum(axis=0)
        diagonals[0] *= 0.5
        out[:, k] = factor.log_determinant(), *(by_lag[1:, k] @ diagonals)
    return out

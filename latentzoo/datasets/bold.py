"""Simulated region time series."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import fftconvolve, lfilter

from latentzoo.models.common.checks import finite_array, positive_number, whole_number
from latentzoo.samplers.gpfa.hrf import CANONICAL, double_gamma
from latentzoo.samplers.gpfa.process import moving_average
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class SimulatedBold:
    """Simulated scans, and the truth behind them.

    Attributes
    ----------
    bold, latents : ndarray
        (run, scan, region) and (run, scan, latent).
    tr : float
        Seconds between scans.
    loading, timescale, hrf, noise_var : ndarray
        The parameters, as in `hemodynamic_gpfa`. The offsets are zero.
    time_to_peak : ndarray
        Each region's, in seconds.
    """

    tr: float
    bold: Array = field(repr=False)
    latents: Array = field(repr=False)
    loading: Array = field(repr=False)
    timescale: Array = field(repr=False)
    hrf: Array = field(repr=False)
    noise_var: Array = field(repr=False)
    time_to_peak: Array = field(repr=False)


def _coloured(rng: np.random.Generator, shape: tuple[int, ...], coefs: Array) -> Array:
    """Return (run, scan, region) stationary noise of variance one."""
    polynomial = np.concatenate([[1.0], -coefs])
    slowest = np.abs(np.roots(polynomial)).max(initial=0.0)
    if slowest > 0.999:
        raise ValueError("`noise_ar` is not stationary, or barely so. Pass smaller coefficients.")
    early = len(coefs) + int(20 / (1.0 - slowest)) if slowest else 0
    white = rng.standard_normal((shape[0], early + shape[1], shape[2]))
    gain = np.linalg.norm(lfilter([1.0], polynomial, np.arange(early + 1) == 0))
    return lfilter([1.0 / gain], polynomial, white, axis=1)[:, early:]


def simulate_bold(
    n_regions: int = 20,
    n_latents: int = 3,
    n_scans: int = 300,
    n_runs: int = 4,
    tr: float = 0.72,
    *,
    timescales: tuple[float, float] = (1.5, 6.0),
    peaks: tuple[float, float] = (4.0, 7.0),
    noise: float = 0.5,
    noise_ar: ArrayLike = (),
    shared_noise: float = 0.0,
    random_seed: int | np.random.Generator | None = None,
) -> SimulatedBold:
    """Simulate smooth latents seen through responses that peak at different times.

    Parameters
    ----------
    n_regions, n_latents, n_scans, n_runs : int
        The sizes; `n_scans` is for each run.
    tr : float
        Seconds between scans.
    timescales : (float, float)
        The shortest and longest, in seconds; the others are spaced geometrically.
    peaks : (float, float)
        The range of the regions' times to peak, in seconds.
    noise : float
        The noise's standard deviation over the signal's, in each region.
    noise_ar : array_like
        The coefficients of the noise's autoregression, from lag one. By default it is white.
    shared_noise : float
        The typical size, relative to `noise`, of white noise that all regions share.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    SimulatedBold

    Examples
    --------
    >>> import latentzoo as lz
    >>> lz.datasets.simulate_bold(random_seed=0).bold.shape
    (4, 300, 20)
    """
    q, m = whole_number(n_regions, "n_regions"), whole_number(n_latents, "n_latents")
    rng, tr = np.random.default_rng(random_seed), positive_number(tr, "tr")
    shortest, longest = (positive_number(value, "timescales") for value in timescales)
    timescale, shapes = np.geomspace(shortest, longest, m), np.tile(CANONICAL, (q, 1))
    earliest, latest = finite_array(peaks, "peaks")
    shapes[:, 0] = rng.permutation(np.linspace(earliest, latest, q))
    hrf, fine = double_gamma(np.arange(0.0, 32.0 + 1e-9, tr), shapes)[0], np.arange(0, 32, 0.01)
    root = moving_average(timescale / tr, np.full(m, 1e-3))[0].T
    length = whole_number(n_scans, "n_scans", 2) + hrf.shape[1] + len(root) - 2
    white = rng.standard_normal((whole_number(n_runs, "n_runs"), length, m))
    latents, loading = fftconvolve(white, root[None], "valid", axes=1), rng.standard_normal((q, m))
    signal = fftconvolve(latents @ loading.T, hrf.T[None], "valid", axes=1)
    sd = positive_number(noise, "noise") * signal.std(axis=(0, 1))
    bold = signal + sd * _coloured(rng, signal.shape, finite_array(noise_ar, "noise_ar").ravel())
    if shared_noise:
        weights = positive_number(shared_noise, "shared_noise") * sd * rng.standard_normal(q)
        bold += weights * rng.standard_normal((*signal.shape[:2], 1))
    peak = fine[double_gamma(fine, shapes)[0].argmax(axis=1)]
    return SimulatedBold(tr, bold, latents[:, -n_scans:], loading, timescale, hrf, sd**2, peak)

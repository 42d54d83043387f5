"""Find the frequencies that a filter has emptied in a run.

No noise model can be trusted there: the scans hold neither noise nor signal, and weighted least
squares would take that for a precise measurement of no effect.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from latentzoo.samplers.fmri.frequencies import WeightedFit, cosine_transform
from latentzoo.samplers.kernels.dense import Array

_WINDOW = 5  # cosines that are averaged to weigh each
_SPAN = 1.7  # a ratio of frequencies, over which unfiltered noise falls 2 to 8 times at the most
_CLIFF = 25.0  # a fall in power over that span that only a filter makes
_RISE = 10.0  # unfiltered noise hardly rises with frequency at all
_EDGE = 0.4  # a filter's band ends where the power is this share of that just inside


def _power(sample: Array, design: Array) -> tuple[Array, Array]:
    """Return each frequency's power and freedom, weighted so that confounds leak nothing."""
    variance = np.ones(len(design))
    for _ in range(8):
        fit = WeightedFit.of(design, variance)
        squares, freedom = fit.residuals(sample) ** 2, fit.freedom
        own = np.mean(squares * (freedom.sum() / squares.sum(axis=0)), axis=1)
        found, expected = (uniform_filter1d(a, _WINDOW) for a in (own, freedom))
        power = variance * own
        variance = variance * (np.maximum(found, 0.0) + 1e-3) / (expected + 1e-3)
        variance = np.maximum(variance, 1e-8 * variance.max())
    return power, freedom


def emptied(sample: Array, design: Array) -> NDArray[np.bool_]:
    """Flag the cosines of one run that a low-pass or high-pass filter has removed."""
    n = len(sample)
    power, freedom = _power(cosine_transform(sample, (n,)), cosine_transform(design, (n,)))
    totals = np.pad(np.cumsum([power, freedom], axis=1), ((0, 0), (1, 0)))

    def mean(start: NDArray[np.int64], stop: NDArray[np.int64] | int, least: float) -> Array:
        found, expected = (
            totals[:, np.clip(stop, 0, n)].reshape(2, -1) - totals[:, np.clip(start, 0, n)]
        )
        return np.where(expected >= least, found / np.maximum(expected, least), np.nan)

    rows, flags = np.arange(n), np.zeros(n, dtype=bool)
    # With few voxels a short stretch of the spectrum is mostly chance.
    least = 2.0 + 8.0 / sample.shape[1]
    lower, upper = (rows / _SPAN).astype(int), (rows * _SPAN).astype(int) + 8
    below, above = mean(lower, rows, 2.0 * least), mean(rows, upper, 2.0 * least)
    middle = (rows * np.sqrt(_SPAN)).astype(int)
    beyond = np.fmax(mean(middle, upper, least), mean(middle, n, least))
    near = mean(rows - 1, rows + 2 + rows // 20 + 8 // sample.shape[1], 1.0)
    if (falls := (below > _CLIFF * beyond) & (near < _EDGE * below)).any():
        flags[np.argmax(falls) :] = True
    within = mean(0 * rows, (rows / np.sqrt(_SPAN)).astype(int) + 1, least - 1.5)
    near = mean(rows - 1 - rows // 20, rows + 1, 0.9)
    if (rises := (above > _RISE * within) & (near < _EDGE * above) & ~flags).any():
        flags[: np.flatnonzero(rises)[-1] + 1] = True
    return flags

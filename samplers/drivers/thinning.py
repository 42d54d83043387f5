"""Choose the sweeps per draw from how fast the warm-up mixed.

A sweep is cheap beside storing and aligning a draw, so it pays to make draws nearly independent.
The choice is fixed before the first kept draw, which leaves the chain exact.
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from latentzoo.samplers.base import Sampler, State
from latentzoo.samplers.kernels.dense import Array

_MOST_MONITORED = 300


class WarmUp:
    """The monitored quantities of one chain's warm-up."""

    def __init__(self, sampler: Sampler, tune: int) -> None:
        self.sampler, self.tune = sampler, tune
        self.batches: list[Array] = []

    def record(self, draws: State) -> None:
        """Add a batch of draws."""
        if self.sampler.max_thin > self.sampler.default_thin:
            small = {k: v for k, v in draws.items() if k not in self.sampler.bulky}
            values = self.sampler.monitored(small)
            self.batches.append(values[:, :: -(-values.shape[1] // _MOST_MONITORED)].copy())


def autocorrelation_time(draws: Array) -> float:
    """Return the longest integrated autocorrelation time in (chain, draw, quantity) draws."""
    count = draws.shape[1]
    size = next_fast_len(2 * count)
    spectrum = np.abs(rfft(draws - draws.mean(axis=(0, 1)), size, axis=1)) ** 2
    covariance = irfft(spectrum.mean(axis=0), size, axis=0)[: count - count % 2]
    pairs = (covariance[::2] + covariance[1::2]) / np.maximum(covariance[0], 1e-300)
    pairs = np.minimum.accumulate(np.maximum(pairs, 0.0))  # Geyer's initial monotone sequence
    return float(2.0 * pairs.sum(axis=0).max() - 1.0)


def choose_thin(sampler: Sampler, warm_ups: Sequence[WarmUp], thin: int) -> int:
    """Return the sweeps per draw from the draws made at `thin` since the last choice.

    It is called halfway and at the end, so a slow chain gets a longer second half to be judged by.
    """
    if warm_ups[0].tune < 80 or not warm_ups[0].batches:
        return thin
    draws = np.array([np.concatenate(warm_up.batches) for warm_up in warm_ups])
    for warm_up in warm_ups:
        warm_up.batches.clear()
    sweeps = thin * autocorrelation_time(draws[:, draws.shape[1] // 4 :]) / sampler.target_time
    return int(np.clip(np.round(sweeps), sampler.default_thin, sampler.max_thin))

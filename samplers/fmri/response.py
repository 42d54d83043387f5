"""The hemodynamic response, and the stimulus that it is convolved with."""

from math import factorial
from typing import Any

import numpy as np

from latentzoo.samplers.kernels.dense import Array

RESPONSE = ("response_peak", "response_width", "response_undershoot")
CANONICAL = np.array([5.0, 1.0, 1.0 / 6.0])
"""SPM's response, in those parameters."""

_STEP = 0.5  # seconds between lags


def lag_grid(bounds: Array) -> Array:
    """Return lags that cover every response within these (3, 2) bounds, and the canonical one."""
    early = min(bounds[0, 0] - 5.0 * bounds[1, 1], 0.0)
    late = max(bounds[0, 1] + 25.0 * bounds[1, 1], 32.0)
    return _STEP * np.arange(np.floor(early / _STEP), np.ceil(late / _STEP) + 1)


def kernel(lags: Array, peak: Any, width: Any, undershoot: Any, xp: Any = np) -> Any:
    """Return SPM's double gamma, moved and stretched, with unit sum. `xp` may be PyTensor's."""
    u = xp.maximum((lags - peak) / width + 5.0, 0.0)
    shape = xp.exp(-u) * (u**5 / factorial(5) - undershoot * u**15 / float(factorial(15)))
    return shape / shape.sum()


def beta_shapes(bounds: Array) -> Array:
    """Return the (3, 2) shapes of Beta priors that peak at the canonical values, if those fit."""
    place = np.clip((CANONICAL - bounds[:, 0]) / np.diff(bounds)[:, 0], 0.25, 0.75)
    return 1.0 + 4.0 * np.column_stack([place, 1.0 - place])


def lagged_stimulus(times: Array, lags: Array, events: Array, conditions: int) -> Array:
    """Return (scan, condition, lag) weights, whose product with a kernel is the reference.

    Each event is a row (condition, onset, duration, amplitude). The kernel is linear between
    lags, so onsets need not lie on any grid. An event of no duration counts as an impulse with
    the area of one second.
    """

    def ramp(x: Array) -> Array:
        x = np.clip(x / _STEP, -1.0, 1.0)
        return 0.5 + x - 0.5 * x * np.abs(x)

    out = np.zeros((len(times), conditions, len(lags)))
    for condition, onset, duration, amplitude in events:
        near = slice(
            *np.searchsorted(times, [onset + lags[0] - 1, onset + duration + lags[-1] + 1])
        )
        since = times[near, None] - lags - onset
        if duration > 0:
            weight = ramp(since) - ramp(since - duration)
        else:
            weight = np.maximum(1.0 - np.abs(since) / _STEP, 0.0) / _STEP
        out[near, int(condition)] += amplitude * weight
    return out

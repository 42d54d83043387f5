"""The hemodynamic response, and the stimulus that it is convolved with."""

from abc import ABC, abstractmethod
from math import factorial
from typing import Any

import numpy as np
from scipy.linalg import solve_banded

from latentzoo.samplers.kernels.dense import Array

RESPONSE = ("response_peak", "response_width", "response_undershoot")

_STEP = 0.5  # seconds between lags


class Shape(ABC):
    """A response that can be moved, stretched, and have its undershoot scaled."""

    usual: Array
    """Those three parameters, for the response as it is."""
    before: float
    after: float
    """Seconds for which it lasts on each side of its peak."""

    @abstractmethod
    def kernel(self, lags: Array, peak: Any, width: Any, undershoot: Any, xp: Any = np) -> Any:
        """Return the response at these lags. `xp` may be PyTensor's."""

    def lag_grid(self, bounds: Array) -> Array:
        """Return lags that cover every response within these (3, 2) bounds, and SPM's."""
        early = min(bounds[0, 0] - self.before * bounds[1, 1], 0.0)
        late = max(bounds[0, 1] + self.after * bounds[1, 1], 32.0)
        return _STEP * np.arange(np.floor(early / _STEP), np.ceil(late / _STEP) + 1)

    def beta_shapes(self, bounds: Array) -> Array:
        """Return the (3, 2) shapes of Beta priors that peak at the usual values, if those fit."""
        place = np.clip((self.usual - bounds[:, 0]) / np.diff(bounds)[:, 0], 0.25, 0.75)
        return 1.0 + 4.0 * np.column_stack([place, 1.0 - place])


class DoubleGamma(Shape):
    """SPM's response, with unit sum."""

    usual, before, after = np.array([5.0, 1.0, 1.0 / 6.0]), 5.0, 25.0

    def kernel(self, lags: Array, peak: Any, width: Any, undershoot: Any, xp: Any = np) -> Any:
        u = xp.maximum((lags - peak) / width + 5.0, 0.0)
        shape = xp.exp(-u) * (u**5 / factorial(5) - undershoot * u**15 / float(factorial(15)))
        return shape / shape.sum()


class Sampled(Shape):
    """A cubic spline through a response that was sampled once a scan. It keeps its sign."""

    def __init__(self, samples: Array, tr: float) -> None:
        padded, top = np.pad(samples, 2), int(np.argmax(np.abs(samples)))
        self.sign, self.tr = float(np.sign(samples[top])), tr
        weights = solve_banded((1, 1), np.outer([1, 4, 1], np.ones(len(padded))) / 6, padded)
        main, opposite = np.maximum(self.sign * weights, 0), np.maximum(-self.sign * weights, 0)
        self.lobes = main / main.sum(), opposite / (opposite.sum() or 1.0)
        self.knots = np.arange(len(padded)) - 2.0 - top
        self.usual = np.array([tr * top, 1.0, opposite.sum() / main.sum()])
        self.before, self.after = tr * (2.0 - self.knots[0]), tr * (self.knots[-1] + 2.0)

    def kernel(self, lags: Array, peak: Any, width: Any, undershoot: Any, xp: Any = np) -> Any:
        gaps = xp.abs(((lags - peak) / (width * self.tr))[:, None] - self.knots)
        splines = xp.maximum(2.0 - gaps, 0.0) ** 3 - 4.0 * xp.maximum(1.0 - gaps, 0.0) ** 3
        main, opposite = (splines @ lobe for lobe in self.lobes)
        # The sum is one, unless the lobes so nearly cancel that it would be no measure of size.
        area = main.sum() * max(1.0 - self.usual[2], 0.2)
        return self.sign * (main - undershoot * opposite) / area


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
        reach = [onset + lags[0] - 1, onset + duration + lags[-1] + 1]
        near = slice(*np.searchsorted(times, reach))
        since = times[near, None] - lags - onset
        if duration > 0:
            weight = ramp(since) - ramp(since - duration)
        else:
            weight = np.maximum(1.0 - np.abs(since) / _STEP, 0.0) / _STEP
        out[near, int(condition)] += amplitude * weight
    return out

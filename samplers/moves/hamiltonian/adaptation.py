"""What a Hamiltonian move learns in warm-up: its step size, and by windows its metric."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from latentzoo.samplers.kernels.dense import Array

_LEAST_STEP = 1e-8
_DENSE_LIMIT = 150  # coordinates


class StepSize(NamedTuple):
    """A step size that is steered towards a `target` acceptance rate (Robbins and Monro)."""

    value: float
    target: float
    updates: int = 0

    def adapted(self, acceptance: float, largest: float) -> "StepSize":
        """Take one more acceptance probability into account."""
        # An acceptance near one says little of how much longer the step could be.
        searching = not self.updates and 1.0 - acceptance < 0.1 * (1.0 - self.target)
        gain = 1.5 / (self.updates + 4.0) ** 0.6
        log_change = 0.5 if searching else max(gain * (acceptance - self.target), -0.7)
        value = min(max(self.value * float(np.exp(log_change)), _LEAST_STEP), largest)
        return StepSize(value, self.target, self.updates + (not searching))


class Windows:
    """Stretches of the warm-up, after each of which a metric is measured on what it has seen.

    `ends` count sweeps. The warm-up should go on after the last, so that the step size can settle.
    """

    saved = ("sweeps", "seen")

    def __init__(self, ends: Sequence[float]) -> None:
        self.ends = sorted({int(end) for end in ends} - {0})
        self.sweeps, self.seen = 0, list[Any]()

    @property
    def index(self) -> int:
        """The number of windows that have ended."""
        return bisect_right(self.ends, self.sweeps)

    @property
    def left(self) -> int:
        """The sweeps still to come in the present window; zero after the last."""
        return self.ends[self.index] - self.sweeps if self.index < len(self.ends) else 0

    def add(self, sample: Any) -> list[Any] | None:
        """Count a sweep, and keep its sample unless that is None. At a window's end, return all."""
        if self.left and sample is not None:
            self.seen.append(sample)
        self.sweeps += 1
        if self.sweeps not in self.ends:
            return None
        seen, self.seen = self.seen, []
        return seen


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T


def fitted_root(positions: Array, gradients: Array, fallback: Array) -> Array:
    """Return the scale that best matches both the draws and their gradients, as nutpie does."""
    spread, steepness = positions.std(axis=0), gradients.std(axis=0)
    count, size = positions.shape
    if not (spread > 0).all():
        return fallback
    scale = np.sqrt(spread / np.where(steepness > 0, steepness, 1.0 / spread))
    if size > _DENSE_LIMIT or count < 2 * size:
        return scale
    ridge = 1e-5 * np.eye(size)
    outer = np.atleast_2d(np.cov(positions / scale, rowvar=False)) + ridge
    inner = np.atleast_2d(np.cov(gradients * scale, rowvar=False)) + ridge
    half, undo = _power(inner, 0.5), _power(inner, -0.5)
    return scale[:, None] * _power(undo @ _power(half @ outer @ half, 0.5) @ undo, 0.5)

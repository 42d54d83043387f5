"""The driver of ICM and EM."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from latentzoo.samplers.anderson import anderson
from latentzoo.samplers.base import Ascent, SmoothAscent, State
from latentzoo.samplers.dense import Array
from latentzoo.samplers.quasi_newton import quasi_newton

_PATIENCE = 3  # iterations running within the tolerance


@dataclass(frozen=True)
class Optimum:
    """Where an optimiser stopped, and how it got there."""

    state: State
    objective: Array  # after each iteration
    distance: float  # estimated, to the optimum
    converged: bool
    interrupted: bool


def maximise(
    ascent: Ascent,
    start: State,
    *,
    tolerance: float,
    max_iterations: int,
    report: Callable[[int], None],
) -> Optimum:
    """Climb until the estimated distance to the optimum stays below `tolerance`."""
    point = ascent.pack(start)
    iterations = (
        quasi_newton(ascent, point) if isinstance(ascent, SmoothAscent) else anderson(ascent, point)
    )
    best, value, distance = next(iterations)
    history, close, interrupted = [value], 0, False
    try:
        while close < _PATIENCE and len(history) < max_iterations:
            best, value, distance = next(iterations)
            history.append(value)
            close = close + 1 if distance <= tolerance else 0
            report(1)
    except KeyboardInterrupt:
        interrupted = True
    return Optimum(
        ascent.unpack(best), np.array(history), distance, close >= _PATIENCE, interrupted
    )

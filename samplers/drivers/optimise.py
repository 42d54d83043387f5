"""The driver of ICM and EM."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from latentzoo.samplers.base import Ascent, SmoothAscent, State
from latentzoo.samplers.drivers.anderson import anderson
from latentzoo.samplers.drivers.quasi_newton import quasi_newton
from latentzoo.samplers.kernels.dense import Array

_PATIENCE = 3  # iterations running within the tolerance


@dataclass(frozen=True)
class Optimum:
    """Where an optimiser stopped, and how it got there."""

    state: State
    objective: Array  # after each iteration
    distance: float  # estimated, to the optimum
    converged: bool


def _plain(ascent: Ascent, point: Array) -> Iterator[tuple[Array, float, float]]:
    distance = np.inf
    while True:
        if distance > 0:
            point, last = ascent.step(point), point
            value, distance = ascent.objective(point), float(np.abs(point - last).max())
        yield point, value, distance


def maximise(
    ascent: Ascent,
    start: State,
    *,
    tolerance: float,
    max_iterations: int,
    go_on: Callable[[], bool] = lambda: True,
) -> Optimum:
    """Climb until the estimated distance to the optimum stays below `tolerance`.

    `go_on` is asked before each further iteration.
    """
    point = ascent.pack(start)
    if isinstance(ascent, SmoothAscent):
        iterations = quasi_newton(ascent, point)
    else:
        iterations = (_plain if ascent.superlinear else anderson)(ascent, point)
    best, value, distance = next(iterations)
    history, close = [value], 0
    while close < _PATIENCE and len(history) < max_iterations and go_on():
        best, value, distance = next(iterations)
        history.append(value)
        close = close + 1 if distance <= tolerance else 0
    return Optimum(ascent.unpack(best), np.array(history), distance, close >= _PATIENCE)

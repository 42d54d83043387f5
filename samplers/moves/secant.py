"""Limited-memory BFGS on gradients alone, for a density whose value is dear or rough.

The gain of a step is taken from the slopes at its two ends.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from latentzoo.samplers.kernels.dense import Array

_MEMORY, _PATIENCE, _TRIES = 12, 10, 12
_OVERSHOT, _TIMID = -0.7, 0.9  # slopes at the end of a step, as shares of that at its start


def _direction(pairs: deque[tuple[Array, Array, float]], gradient: Array) -> Array:
    direction, weights = gradient.copy(), []
    for move, change, curvature in reversed(pairs):
        weights.append(move @ direction / curvature)
        direction -= weights[-1] * change
    if not pairs:
        return direction / max(1.0, 0.3 * np.abs(direction).max())
    direction *= pairs[-1][2] / (pairs[-1][1] @ pairs[-1][1])
    for (move, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - change @ direction / curvature) * move
    return direction


def _step(
    gradient_at: Callable[[Array], Array], point: Array, direction: Array, slope: float
) -> tuple[Array, Array] | None:
    """Return a move along `direction` that flattens the slope, and the gradient at its end."""
    length, found, may_grow = 1.0, None, True
    for _ in range(_TRIES):
        try:
            gradient = gradient_at(point + length * direction)
            left = float(gradient @ direction) / slope
        except np.linalg.LinAlgError:
            left = np.nan
        if _OVERSHOT < left < np.inf:
            found = length * direction, gradient
            if left < _TIMID or not may_grow:
                break
            length *= 3.0
        elif found:
            break
        else:
            length, may_grow = length * (max(1.0 / (1.0 - left), 0.1) if left < 0 else 0.1), False
    return found


@np.errstate(all="ignore")
def ascend(
    gradient_at: Callable[[Array], Array], point: Array, iterations: int, tolerance: float
) -> Array:
    """Climb in roughly whitened coordinates; return the point reached.

    It stops once a few iterations together have gained less than `tolerance`.
    """
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    gradient, gains = gradient_at(point), [0.0]
    while len(gains) <= iterations and (
        len(gains) <= _PATIENCE or sum(gains[-_PATIENCE:]) > tolerance
    ):
        direction = _direction(pairs, gradient)
        slope = float(gradient @ direction)
        if not (slope > 0 and (found := _step(gradient_at, point, direction, slope))):
            break
        move, following = found
        change = gradient - following
        if (curvature := float(move @ change)) > 0:
            pairs.append((move, change, curvature))
        gains.append(0.5 * float(move @ (gradient + following)))
        point, gradient = point + move, following
    return point

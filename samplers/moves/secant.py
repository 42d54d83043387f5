"""Limited-memory BFGS on gradients alone, for a density whose value is dear or rough.

The gain of a step is taken from the slopes at its two ends.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array, inner

_MEMORY, _TRIES = 12, 12
_OVERSHOT, _TIMID = -0.7, 0.9  # slopes at the end of a step, as shares of that at its start


@entry_point
def _direction(pairs: Any, curvatures: Array, count: int, gradient: Array) -> Array:
    """Apply the inverse Hessian that a ring of (move, change of gradient) pairs implies.

    They are held in single precision, since reading them is all the cost.
    """
    direction, weights = gradient.astype(np.float32), np.empty(_MEMORY)
    for age in range(min(count, _MEMORY)):
        k = (count - 1 - age) % _MEMORY
        weights[k] = np.dot(pairs[k, 0], direction) / curvatures[k]
        weight, change = np.float32(weights[k]), pairs[k, 1]
        for i in range(len(direction)):
            direction[i] -= weight * change[i]
    newest = (count - 1) % _MEMORY
    direction *= np.float32(curvatures[newest] / inner(pairs[newest, 1], pairs[newest, 1]))
    for age in range(min(count, _MEMORY) - 1, -1, -1):
        k = (count - 1 - age) % _MEMORY
        weight = np.float32(weights[k] - np.dot(pairs[k, 1], direction) / curvatures[k])
        move = pairs[k, 0]
        for i in range(len(direction)):
            direction[i] += weight * move[i]
    return direction.astype(np.float64)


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
    gradient_at: Callable[[Array], Array],
    point: Array,
    iterations: int,
    tolerance: float,
    patience: int = 10,
) -> Array:
    """Climb in roughly whitened coordinates; return the point reached.

    It stops once `patience` iterations together have gained less than `tolerance`.
    """
    pairs, curvatures, count = np.empty((_MEMORY, 2, len(point)), np.float32), np.ones(_MEMORY), 0
    gradient, gains = gradient_at(point), [0.0]
    while len(gains) <= iterations and (
        len(gains) <= patience or sum(gains[-patience:]) > tolerance
    ):
        if count:
            direction = _direction(pairs, curvatures, count, gradient)
        else:
            direction = gradient / max(1.0, 0.3 * np.abs(gradient).max())
        slope = float(gradient @ direction)
        if not (slope > 0 and (found := _step(gradient_at, point, direction, slope))):
            break
        move, following = found
        change = gradient - following
        if (curvature := float(move @ change)) > 0:
            k, count = count % _MEMORY, count + 1
            pairs[k, 0], pairs[k, 1], curvatures[k] = move, change, curvature
        gains.append(0.5 * float(move @ (gradient + following)))
        point, gradient = point + move, following
    return point

"""What diagonal noise adds to the density in the coordinates of `gauge`.

Independent variances, unlike the eigenvalues of a Wishart, do not repel each other. So over full
matrices their density has a pole, ``1 / sinh(gap / 2)``, wherever two of their logs meet. The force
from slightly blurred poles is stiff but cheap, so it takes several short steps to each long one.
"""

from typing import NamedTuple

import numpy as np

from latentzoo.samplers.kernels.compiling import entry_point, kernel
from latentzoo.samplers.kernels.dense import Array, cross, product, transpose
from latentzoo.samplers.poisson.records import Indices

_BLUR = 0.03
_LONGEST_STEP = 0.035


class Poles(NamedTuple):
    """``Q = M exp(S) M'`` and ``G = N exp(S0) N'``; a point is both lower triangles in turn."""

    edges: Indices  # of the blocks
    between: Array  # N^-1 M


@kernel
def _decomposed(point: Array, first: int, size: int) -> tuple[Array, Array]:
    matrix = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = point[first + i * (i + 1) // 2 + j]
    logs, axes = np.linalg.eigh(matrix)
    return logs, transpose(axes.T)


@kernel
def _add_force(
    force: Array, first: int, logs: Array, axes: Array, vectors: Array, slopes: Array
) -> None:
    """Carry slopes in the logs of the joint eigenvalues back to ``S`` (Daleckii and Krein)."""
    size = logs.shape[0]
    inner = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            total, half = 0.0, max(0.5 * abs(logs[i] - logs[j]), 1e-8)
            for k in range(size):
                total += vectors[i, k] * slopes[k] * vectors[j, k]
            inner[i, j] = inner[j, i] = total * np.sinh(half) / half
    outer = product(product(axes, inner), transpose(axes))
    for i in range(size):
        for j in range(i + 1):
            force[first + i * (i + 1) // 2 + j] = outer[i, j] * (1.0 if i == j else 2.0)


@entry_point
def pole_terms(poles: Poles, point: Array) -> tuple[float, float, Array]:
    """Return the blurred and the exact log density, and the gradient of the first."""
    force = np.zeros(point.shape[0])
    blurred, exact, first, second = 0.0, 0.0, 0, point.shape[0] // 2
    for block in range(poles.edges.shape[0] - 1):
        low, high = poles.edges[block], poles.edges[block + 1]
        size = high - low
        logs, axes = _decomposed(point, first, size)
        logs0, axes0 = _decomposed(point, second + first, size)
        root = cross(axes0, product(poles.between[low:high, low:high].copy(), axes))
        for i in range(size):
            for j in range(size):
                root[i, j] *= np.exp(0.5 * (logs[j] - logs0[i]))
        variances, left = np.linalg.eigh(product(root, transpose(root)))
        left, slopes = transpose(left.T), np.zeros(size)
        for i in range(size):
            for j in range(i):
                ratio = variances[i] / variances[j]
                square = 0.25 * (ratio - 1.0) ** 2 / ratio  # sinh^2 of half the gap
                soft = square + 0.25 * _BLUR**2
                blurred, exact = blurred - 0.5 * np.log(soft), exact - 0.5 * np.log(square)
                push = 0.125 * (ratio - 1.0 / ratio) / soft
                slopes[i], slopes[j] = slopes[i] - push, slopes[j] + push
        back = np.empty(size)
        for i in range(size):
            back[i], slopes[i] = -slopes[i], slopes[i] / variances[i]
        _add_force(force, first, logs, axes, cross(root, left), slopes)
        _add_force(force, second + first, logs0, axes0, left, back)
        first += size * (size + 1) // 2
    return blurred, exact, force


def pole_flow(
    poles: Poles, point: Array, velocity: Array, mobility: Array, duration: float
) -> tuple[Array, Array]:
    """Follow the poles' force alone; return its impulse, and the time integral of that.

    An impulse changes the velocity by `mobility` times itself.
    """
    steps = int(np.ceil(duration / _LONGEST_STEP))
    size, impulse, integral = duration / steps, np.zeros(len(point)), np.zeros(len(point))
    for step in range(steps + 1):
        at = point + step * size * velocity + mobility @ integral
        impulse += (size if 0 < step < steps else 0.5 * size) * pole_terms(poles, at)[2]
        integral += size * impulse * (step < steps)
    return impulse, integral

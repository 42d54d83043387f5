"""One-dimensional densities that the moves reduce to, and a maximiser for them.

A density is named by an integer, so that the slice step is compiled once for all of them.
Each is written in the move's own coordinate ``x``, which is zero at the current state.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import leaf
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.slices import slice_step

SCALING, ROTATION, VARIANCE, RADIUS, EXCHANGE = range(5)


@leaf
def log_density(kind: int, c: Array, x: float) -> tuple[float, float]:
    """Return the log density with constants `c`, up to a constant, and its slope at `x`.

    The last two are never maximised, and report no slope.
    """
    if kind == SCALING:
        # x = log u; a power of u times Gaussians in u - 1 and in 1/u - 1
        up, down = np.expm1(x), np.expm1(-x)
        value = c[0] * x - up * (0.5 * c[1] * up + c[2]) - down * (0.5 * c[3] * down + c[4])
        return value, c[0] - (c[1] * up + c[2]) * (up + 1.0) + (c[3] * down + c[4]) * (down + 1.0)
    if kind == ROTATION:
        # a Gaussian in (cos x - 1, sin x)
        a, b = -2.0 * np.sin(0.5 * x) ** 2, np.sin(x)
        value = -a * (0.5 * c[0] * a + c[2] * b + c[3]) - b * (0.5 * c[1] * b + c[4])
        return value, (c[0] * a + c[2] * b + c[3]) * b - (c[1] * b + c[2] * a + c[4]) * (a + 1.0)
    if kind == VARIANCE:
        # x = log(v / c[0]); v^-c[1] exp(-c[2] / 2v), times a Gaussian likelihood with variance
        # v + extra for each later triple (count, extra, sum of squares)
        v = c[0] * np.exp(x)
        value, slope = -c[1] * x - 0.5 * c[2] / v, -c[1] + 0.5 * c[2] / v
        for g in range(3, c.shape[0], 3):
            total = v + c[g + 1]
            value -= 0.5 * (c[g] * np.log(total) + c[g + 2] / total)
            slope -= 0.5 * v * (c[g] - c[g + 2] / total) / total
        return value, slope
    if kind == RADIUS:
        # x = log u along the ray u z, for the target of `noise_moves._sample_direction`
        u = np.exp(x)
        size = 1.0 + c[2] * u * u
        return c[0] * x + c[1] * np.log(size) + u * (np.sqrt(size) * c[4] - 0.5 * c[3] * u), 0.0
    # two inverse Wisharts, one gaining and one losing x times a rank-one matrix
    gain, loss = 1.0 + x * c[1], 1.0 - x * c[4]
    if gain <= 0.0 or loss <= 0.0:
        return -np.inf, 0.0
    value = c[0] * np.log(gain) - x * c[2] / gain + c[3] * np.log(loss) + x * c[5] / loss
    return -0.5 * value, 0.0


class Curve(NamedTuple):
    """One of those densities, as a line."""

    kind: int
    constants: Array

    def height(self, x: float) -> float:
        return log_density(self.kind, self.constants, x)[0]


@leaf
def maximise(kind: int, c: Array) -> float:
    """Return the nearest local maximum uphill of zero, going at most one unit."""
    start, slope = log_density(kind, c, 0.0)
    near, far = 0.0, 1e-3 if slope > 0.0 else -1e-3
    while log_density(kind, c, far)[1] * far > 0.0 and abs(far) < 1.0:
        near, far = far, 2.0 * far
    # Bisecting the slope reaches rounding error, which comparing values would not.
    for _ in range(50):
        middle = 0.5 * (near + far)
        if log_density(kind, c, middle)[1] * far > 0.0:
            near = middle
        else:
            far = middle
    return near if log_density(kind, c, near)[0] >= start - 1e-12 * (1.0 + abs(start)) else 0.0


@leaf
def move(rng: Generator, kind: int, c: Array, width: float, draw: bool) -> float:
    """Slice-sample within a randomly placed window of this width, or maximise."""
    if not draw:
        return maximise(kind, c)
    curve = Curve(kind, c)
    return slice_step(rng, curve, curve.height(0.0), width, 1)[0]

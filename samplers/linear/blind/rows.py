"""Student sources given the parameters: one small Gaussian for each row.

Row t has the precision ``grams[pattern[t]] + diag(weights[t])`` and the linear term ``linear[t]``.
Rows are worked on in blocks, with the row as the last axis so that every loop vectorises.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.drivers.compiling import entry_point, kernel, leaf
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.draws import chi_square, normal

_BLOCK = 32
_MOST_STEPS = 200


@leaf
def _factorise(grams: Array, pattern: NDArray[np.int64], weights: Array, factor: Array) -> None:
    """Fill `factor` with each row's Cholesky factor, its diagonal inverted."""
    m, width = weights.shape
    for i in range(m):
        for j in range(i + 1):
            for r in range(width):
                factor[i, j, r] = grams[pattern[r], i, j]
            for c in range(j):
                for r in range(width):
                    factor[i, j, r] -= factor[i, c, r] * factor[j, c, r]
            if i > j:
                for r in range(width):
                    factor[i, j, r] *= factor[j, j, r]
        for r in range(width):
            factor[i, i, r] = 1.0 / np.sqrt(factor[i, i, r] + weights[i, r])


@leaf
def _solve_lower(factor: Array, v: Array, first: int) -> None:
    m, width = v.shape
    for i in range(first, m):
        for c in range(first, i):
            for r in range(width):
                v[i, r] -= factor[i, c, r] * v[c, r]
        for r in range(width):
            v[i, r] *= factor[i, i, r]


@leaf
def _solve_upper(factor: Array, v: Array) -> None:
    m, width = v.shape
    for i in range(m - 1, -1, -1):
        for c in range(i + 1, m):
            for r in range(width):
                v[i, r] -= factor[c, i, r] * v[c, r]
        for r in range(width):
            v[i, r] *= factor[i, i, r]


@leaf
def _gather(table: Array, start: int, block: Array) -> None:
    """Copy rows into a block, repeating the last row of the table to fill it."""
    for r in range(block.shape[1]):
        for c in range(block.shape[0]):
            block[c, r] = table[min(start + r, len(table) - 1), c]


@leaf
def _scatter(block: Array, start: int, table: Array) -> None:
    for r in range(min(block.shape[1], len(table) - start)):
        for c in range(block.shape[0]):
            table[start + r, c] = block[c, r]


@kernel
def _patterns(pattern: NDArray[np.int64], start: int) -> NDArray[np.int64]:
    own = np.empty(_BLOCK, np.int64)
    for r in range(_BLOCK):
        own[r] = pattern[min(start + r, len(pattern) - 1)]
    return own


@entry_point
def draw_rows(
    rng: Generator, grams: Array, pattern: NDArray[np.int64], linear: Array, df: float, last: Array
) -> Array:
    """Draw each entry's gamma precision given the `last` sources, and then new sources."""
    (n, m), out = linear.shape, np.empty(linear.shape)
    factor, weights, v = np.empty((m, m, _BLOCK)), np.ones((m, _BLOCK)), np.empty((m, _BLOCK))
    for start in range(0, n, _BLOCK):
        width = min(_BLOCK, n - start)
        for r in range(width):
            for c in range(m):
                weights[c, r] = chi_square(rng, df + 1.0) / (df + last[start + r, c] ** 2)
        _factorise(grams, _patterns(pattern, start), weights, factor)
        _gather(linear, start, v)
        _solve_lower(factor, v, 0)
        for c in range(m):
            for r in range(width):
                v[c, r] += normal(rng)
        _solve_upper(factor, v)
        _scatter(v, start, out)
    return out


@leaf
def _second_moments(factor: Array, mean: Array, inverse: Array, squares: Array) -> None:
    """Fill `inverse[c]` with column c of the factor's inverse, and `squares` with E[s^2]."""
    m, width = mean.shape
    for c in range(m):
        for i in range(c, m):
            for r in range(width):
                inverse[c, i, r] = 1.0 if i == c else 0.0
        _solve_lower(factor, inverse[c], c)
        for r in range(width):
            squares[c, r] = mean[c, r] ** 2
        for i in range(c, m):
            for r in range(width):
                squares[c, r] += inverse[c, i, r] ** 2


@leaf
def _add_covariances(inverse: Array, own: NDArray[np.int64], width: int, covs: Array) -> None:
    """Add each row's covariance to the lower triangle of its pattern's sum."""
    m = len(inverse)
    for a in range(m):
        for b in range(a + 1):
            for i in range(a, m):
                if len(covs) == 1:
                    total = 0.0
                    for r in range(width):
                        total += inverse[a, i, r] * inverse[b, i, r]
                    covs[0, a, b] += total
                else:
                    for r in range(width):
                        covs[own[r], a, b] += inverse[a, i, r] * inverse[b, i, r]


@entry_point
def bound_rows(
    grams: Array, pattern: NDArray[np.int64], linear: Array, df: float, weights: Array, error: float
) -> tuple[Array, Array, Array]:
    """Fit each row's variational Gaussian, improving `weights` in place to within `error`.

    Return the means, each pattern's summed covariance, and each row's lower bound on the log of
    ``integral exp(linear s - s' gram s / 2) prod (1 + s^2 / df)^-(df + 1) / 2 ds / (2 pi)^(m / 2)``.
    """
    (n, m), covs = linear.shape, np.zeros(grams.shape)
    means, bounds = np.empty((n, m)), np.zeros(n)
    factor, inverse = np.empty((m, m, _BLOCK)), np.empty((m, m, _BLOCK))
    w, mean, squares = np.empty((m, _BLOCK)), np.empty((m, _BLOCK)), np.empty((m, _BLOCK))
    for start in range(0, n, _BLOCK):
        own, width = _patterns(pattern, start), min(_BLOCK, n - start)
        _gather(weights, start, w)
        for step in range(_MOST_STEPS):
            _factorise(grams, own, w, factor)
            _gather(linear, start, mean)
            _solve_lower(factor, mean, 0)
            _solve_upper(factor, mean)
            _second_moments(factor, mean, inverse, squares)
            change = 0.0
            for c in range(m):
                for r in range(_BLOCK):
                    change += (w[c, r] * (df + squares[c, r]) / (df + 1.0) - 1.0) ** 2
            if not change > error**2 * m * _BLOCK or step == _MOST_STEPS - 1:
                break
            for c in range(m):
                for r in range(_BLOCK):
                    w[c, r] = (df + 1.0) / (df + squares[c, r])
        _add_covariances(inverse, own, width, covs)
        _scatter(w, start, weights)
        _scatter(mean, start, means)
        for r in range(width):
            volume, tails, total = 1.0, 1.0, 0.0
            for c in range(m):
                volume, tails = volume * factor[c, c, r], tails * (1.0 + squares[c, r] / df)
                total += 0.5 * (linear[start + r, c] * mean[c, r] + w[c, r] * squares[c, r])
                if c % 12 == 11 or c == m - 1:  # one logarithm serves many terms
                    total += np.log(volume) - 0.5 * (df + 1.0) * np.log(tails)
                    volume, tails = 1.0, 1.0
            bounds[start + r] = total
    return means, covs, bounds


@entry_point
def excess_over_normal(sources: Array, df: float, precision: float) -> float:
    """Return the sum of log Student over log normal density, less a constant.

    The flat array `sources` is overwritten with that sum's gradient.
    """
    total = 0.0
    for start in range(0, len(sources), _BLOCK):
        block, tails, squares = sources[start : start + _BLOCK], 1.0, 0.0
        for r in range(len(block)):
            s = block[r]
            tails, squares = tails * (1.0 + s * s / df), squares + s * s
            block[r] = s * (precision - (df + 1.0) / (df + s * s))
        total += 0.5 * (precision * squares - (df + 1.0) * np.log(tails))
    return total

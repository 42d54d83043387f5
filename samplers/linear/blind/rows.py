"""Student sources given the parameters: one small Gaussian for each row.

Row t has the precision ``grams[pattern[t]] + diag(weights[t])`` and the linear term ``linear[t]``.
Rows are worked on eight at a time, one in each lane, with the row as the last axis.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.kernels.compiling import entry_point, leaf
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.draws import normal
from latentzoo.samplers.kernels.lanes import WIDTH, filled, load, log, store, total
from latentzoo.samplers.moves.augmentation import student_conditional

_MOST_STEPS = 200
_TERMS = 32  # that one logarithm serves


@leaf
def _factorise(own: Array, weights: Array, factor: Array) -> None:
    """Fill `factor` with the Cholesky factors of ``own + diag(weights)``, diagonals inverted."""
    for i in range(len(weights)):
        for j in range(i + 1):
            entry = load(own, (i, j, 0))
            for c in range(j):
                entry = entry - load(factor, (i, c, 0)) * load(factor, (j, c, 0))
            store(factor, (i, j, 0), entry * load(factor, (j, j, 0)) if j < i else entry)
        for r in range(WIDTH):
            factor[i, i, r] = 1.0 / np.sqrt(factor[i, i, r] + weights[i, r])


@leaf
def _solve_lower(factor: Array, v: Array) -> None:
    for i in range(len(v)):
        entry = load(v, (i, 0))
        for c in range(i):
            entry = entry - load(factor, (i, c, 0)) * load(v, (c, 0))
        store(v, (i, 0), entry * load(factor, (i, i, 0)))


@leaf
def _solve_upper(factor: Array, v: Array) -> None:
    for i in range(len(v) - 1, -1, -1):
        entry = load(v, (i, 0))
        for c in range(len(v) - 1, i, -1):
            entry = entry - load(factor, (c, i, 0)) * load(v, (c, 0))
        store(v, (i, 0), entry * load(factor, (i, i, 0)))


@leaf
def _gather(table: Array, start: int, block: Array) -> None:
    """Copy rows into a block, repeating the last row of the table to fill it."""
    for r in range(WIDTH):
        for c in range(len(block)):
            block[c, r] = table[min(start + r, len(table) - 1), c]


@leaf
def _scatter(block: Array, start: int, table: Array) -> None:
    for r in range(min(WIDTH, len(table) - start)):
        for c in range(len(block)):
            table[start + r, c] = block[c, r]


@leaf
def _gather_grams(grams: Array, pattern: NDArray[np.int64], start: int, own: Array) -> None:
    """Give `own` the Gram matrix of each row, where it is not that of the block before."""
    for r in range(WIDTH):
        k = pattern[min(start + r, len(pattern) - 1)]
        if start == 0 or k != pattern[start + r - WIDTH]:
            for i in range(len(own)):
                for j in range(i + 1):
                    own[i, j, r] = grams[k, i, j]


@entry_point
def draw_rows(
    rng: Generator, grams: Array, pattern: NDArray[np.int64], linear: Array, df: float, last: Array
) -> Array:
    """Draw each entry's gamma precision given the `last` sources, and then new sources."""
    (n, m), out = linear.shape, np.empty(linear.shape)
    own, factor = np.empty((m, m, WIDTH)), np.empty((m, m, WIDTH))
    weights, v = np.ones((m, WIDTH)), np.empty((m, WIDTH))
    for start in range(0, n, WIDTH):
        width = min(WIDTH, n - start)
        for r in range(width):
            for c in range(m):
                shape, rate = student_conditional(df, last[start + r, c])
                weights[c, r] = rng.standard_gamma(shape) / rate
        _gather_grams(grams, pattern, start, own)
        _factorise(own, weights, factor)
        _gather(linear, start, v)
        _solve_lower(factor, v)
        for c in range(m):
            for r in range(width):
                v[c, r] += normal(rng)
        _solve_upper(factor, v)
        _scatter(v, start, out)
    return out


@leaf
def _second_moments(factor: Array, mean: Array, inverse: Array, squares: Array) -> None:
    """Fill `inverse` with the factor's inverse, and `squares` with E[s^2]."""
    for c in range(len(mean)):
        store(squares, (c, 0), load(mean, (c, 0)) * load(mean, (c, 0)))
    for i in range(len(mean)):
        for c in range(i + 1):
            entry = filled(1.0 if i == c else 0.0)
            for k in range(c, i):
                entry = entry - load(factor, (i, k, 0)) * load(inverse, (k, c, 0))
            entry = entry * load(factor, (i, i, 0))
            store(inverse, (i, c, 0), entry)
            store(squares, (c, 0), load(squares, (c, 0)) + entry * entry)


@leaf
def _add_covariances(inverse: Array, patterns: NDArray[np.int64], v: Array, covs: Array) -> None:
    """Add each row's covariance to the lower triangle of its pattern's sum; `v` is spare."""
    for a in range(len(inverse)):
        for b in range(a + 1):
            entry = filled(0.0)
            for i in range(a, len(inverse)):
                entry = entry + load(inverse, (i, a, 0)) * load(inverse, (i, b, 0))
            if len(covs) == 1 and len(patterns) == WIDTH:
                covs[0, a, b] += total(entry)
            else:
                store(v, (0,), entry)
                for r in range(len(patterns)):
                    covs[patterns[r], a, b] += v[r]


@entry_point
def bound_rows(
    grams: Array, pattern: NDArray[np.int64], linear: Array, df: float, weights: Array, error: float
) -> tuple[Array, Array, Array]:
    """Fit each row's variational Gaussian, improving `weights` in place to within `error`.

    Return the means, each pattern's summed covariance, and each row's lower bound on the log of
    the integral of ``exp(linear s - s' gram s / 2) prod (1 + s^2 / df)^-(df + 1) / 2``, over
    ``(2 pi)^(m / 2)``.
    """
    (n, m), covs = linear.shape, np.zeros(grams.shape)
    means, bounds, spare = np.empty((n, m)), np.empty(n + WIDTH), np.empty(WIDTH)
    own, factor, inverse = np.empty((m, m, WIDTH)), np.empty((m, m, WIDTH)), np.empty((m, m, WIDTH))
    w, pull = np.empty((m, WIDTH)), np.empty((m, WIDTH))
    mean, squares = np.empty((m, WIDTH)), np.empty((m, WIDTH))
    for start in range(0, n, WIDTH):
        _gather_grams(grams, pattern, start, own)
        _gather(weights, start, w)
        _gather(linear, start, pull)
        for step in range(_MOST_STEPS):
            _factorise(own, w, factor)
            for c in range(m):
                store(mean, (c, 0), load(pull, (c, 0)))
            _solve_lower(factor, mean)
            _solve_upper(factor, mean)
            _second_moments(factor, mean, inverse, squares)
            change = filled(0.0)
            for c in range(m):
                excess = load(w, (c, 0)) * (df + load(squares, (c, 0))) - (df + 1.0)
                change = change + excess * excess
            if not total(change) > (error * (df + 1.0)) ** 2 * m * WIDTH or step == _MOST_STEPS - 1:
                break
            for c in range(m):
                store(w, (c, 0), (df + 1.0) / (df + load(squares, (c, 0))))
        _add_covariances(inverse, pattern[start : start + WIDTH], spare, covs)
        _scatter(w, start, weights)
        _scatter(mean, start, means)
        bound = filled(0.0)
        for c in range(m):
            square = load(squares, (c, 0))
            fit = load(pull, (c, 0)) * load(mean, (c, 0)) + load(w, (c, 0)) * square
            bound = bound + 0.5 * (fit - (df + 1.0) * log(1.0 + square / df))
            bound = bound + log(load(factor, (c, c, 0)))
        store(bounds, (start,), bound)
    return means, covs, bounds[:n]


@entry_point
def excess_over_normal(sources: Array, df: float, precision: float) -> float:
    """Return the sum of log Student over log normal density, less a constant.

    The flat array `sources` is overwritten with that sum's gradient.
    """
    excess = 0.0
    for start in range(0, len(sources), _TERMS):
        block, tails, squares = sources[start : start + _TERMS], 1.0, 0.0
        for r in range(len(block)):
            s = block[r]
            tails, squares = tails * (1.0 + s * s / df), squares + s * s
            block[r] = s * (precision - (df + 1.0) / (df + s * s))
        excess += 0.5 * (precision * squares - (df + 1.0) * np.log(tails))
    return excess

"""The conditional density of a positive variable, entry by entry, after it is multiplied by e^u.

A row of `table` holds one entry's constants. Its log density is

    count u - sum_j weights[j] e^(powers[j] u) - tail log(1 + ratio e^(2u)) - log_square u^2
"""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point, kernel, leaf
from latentzoo.samplers.kernels.dense import Array

COUNT, TAIL, RATIO, LOG_SQUARE, LOWEST, HIGHEST, WEIGHTS = range(7)
"""The columns of a table. The weights take as many as there are powers."""
_MOST_STEPS = 12


@leaf
def _log_density(row: Array, powers: Array, u: float) -> float:
    if not row[LOWEST] <= u <= row[HIGHEST]:
        return -np.inf
    total = (row[COUNT] - row[LOG_SQUARE] * u) * u
    for j in range(len(powers)):
        total -= row[WEIGHTS + j] * np.expm1(powers[j] * u)
    if row[TAIL] != 0.0:
        total -= row[TAIL] * np.log1p(row[RATIO] * np.exp(2.0 * u))
    return total


@entry_point
def log_densities(table: Array, powers: Array, u: Array, out: Array) -> None:
    """Evaluate each entry's log density."""
    for i in range(len(u)):
        out[i] = _log_density(table[i], powers, u[i])


@leaf
def recentre(row: Array, powers: Array, u: float) -> None:
    """Rewrite a row for its entry multiplied by ``e^u``."""
    row[COUNT] -= 2.0 * row[LOG_SQUARE] * u
    row[RATIO] *= np.exp(2.0 * u)
    row[LOWEST], row[HIGHEST] = row[LOWEST] - u, row[HIGHEST] - u
    for j in range(len(powers)):
        row[WEIGHTS + j] *= np.exp(powers[j] * u)


@kernel
def slice_one(rng: Generator, row: Array, powers: Array) -> float:
    """Make a slice step from zero, stepping out by ones (Neal 2003)."""
    level = _log_density(row, powers, 0.0) + np.log(1.0 - rng.random())
    low = -rng.random()
    high, down = low + 1.0, int(_MOST_STEPS * rng.random())
    for _ in range(down):
        if not _log_density(row, powers, low) > level:
            break
        low -= 1.0
    for _ in range(_MOST_STEPS - 1 - down):
        if not _log_density(row, powers, high) > level:
            break
        high += 1.0
    for _ in range(200):
        u = low + (high - low) * rng.random()
        if _log_density(row, powers, u) >= level:
            return u
        low, high = (u, high) if u < 0.0 else (low, u)
    return 0.0


@entry_point
def slice_each(rng: Generator, table: Array, powers: Array, out: Array) -> None:
    """Make a slice step for each entry."""
    for i in range(len(out)):
        out[i] = slice_one(rng, table[i], powers)

"""The conditional density of a positive variable, entry by entry, after it is multiplied by e^u.

A row of `table` holds one entry's constants. Its log density is

    count u - sum_j weights[j] e^(powers[j] u) - tail log(1 + ratio e^(2u)) - log_square u^2
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point, leaf
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.slices import slice_step

COUNT, TAIL, RATIO, LOG_SQUARE, LOWEST, HIGHEST, WEIGHTS = range(7)
"""The columns of a table. The weights take as many as there are powers."""
_MOST_WIDTHS = 12


class Scale(NamedTuple):
    """One entry's density, as a line in ``u``."""

    row: Array
    powers: Array

    def height(self, u: float) -> float:
        row, powers = self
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
        out[i] = Scale(table[i], powers).height(u[i])


@leaf
def recentre(row: Array, powers: Array, u: float) -> None:
    """Rewrite a row for its entry multiplied by ``e^u``."""
    row[COUNT] -= 2.0 * row[LOG_SQUARE] * u
    row[RATIO] *= np.exp(2.0 * u)
    row[LOWEST], row[HIGHEST] = row[LOWEST] - u, row[HIGHEST] - u
    for j in range(len(powers)):
        row[WEIGHTS + j] *= np.exp(powers[j] * u)


@leaf
def slice_scale(rng: Generator, scale: Scale) -> float:
    """Make a slice step from zero."""
    return slice_step(rng, scale, scale.height(0.0), 1.0, _MOST_WIDTHS)[0]


@entry_point
def slice_each(rng: Generator, table: Array, powers: Array, out: Array) -> None:
    """Make a slice step for each entry."""
    for i in range(len(out)):
        out[i] = slice_scale(rng, Scale(table[i], powers))

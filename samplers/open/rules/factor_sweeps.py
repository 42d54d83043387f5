"""Sweeps of a factor model that cost the same for any number of rows.

Rotating the rows leaves independent latents independent. After the QR rotation of the known
columns, only as many rows as there are such columns hold any data. The latents of all other rows
count through their scatter alone, which is a Wishart draw.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point, kernel, leaf
from latentzoo.samplers.kernels.dense import Array, factorise, inner, solve_lower, solve_upper
from latentzoo.samplers.open.read.polynomials import Index
from latentzoo.samplers.open.rules.scale_densities import WEIGHTS, recentre, slice_one


class Reduced(NamedTuple):
    """A table whose residuals in each channel are ``[known columns, latents] @ weights``.

    The known columns are one for each channel's data, with weight one, and then the regressors.
    """

    rows: int
    root: Array  # (known column, known column): each column after the rotation
    fixed: Array  # (channel, latent): the loadings that are constants
    start: Index  # where each channel's coefficients begin
    column: Index  # of each coefficient, among known columns and latents
    multiple: Array  # of each coefficient
    scale_of: Index  # each channel's entry of the noise variable
    sd_power: float  # of that variable, in a standard deviation


@kernel
def weights_of(table: Reduced, coef: Array) -> Array:
    """Return the (channel, column) weights."""
    known, (p, k) = len(table.root), table.fixed.shape
    weights = np.zeros((p, known + k))
    for j in range(p):
        weights[j, j] = 1.0
        for f in range(k):
            weights[j, known + f] = table.fixed[j, f]
        for b in range(table.start[j], table.start[j + 1]):
            weights[j, table.column[b]] += table.multiple[b] * coef[b]
    return weights


@kernel
def _draw_latents(
    rng: Generator, table: Reduced, weights: Array, precision: Array, columns: Array
) -> bool:
    """Fill the last of the (column, row) `columns` with latents that have the right sums."""
    known, (p, k) = len(table.root), table.fixed.shape
    factor, pull, row = np.eye(k), np.zeros((k, known)), np.empty(k)
    for j in range(p):
        for f in range(k):
            weighted = precision[j] * weights[j, known + f]
            pull[f, j] = -weighted
            for c in range(p, known):
                pull[f, c] -= weighted * weights[j, c]
            for g in range(k):
                factor[f, g] += weighted * weights[j, known + g]
    if not factorise(factor):
        return False
    for f in range(k):
        for i in range(known):
            columns[known + f, i] = 0.0
        for c in range(known):
            for i in range(c + 1):
                columns[known + f, i] += pull[f, c] * table.root[c, i]
    for i in range(known + k):
        spare = i - known  # from here on, the rows of Bartlett's factor
        for f in range(k):
            row[f] = columns[known + f, i] if spare < 0 else 0.0
        solve_lower(factor, row)
        for f in range(max(spare, 0), k):
            if f == spare:
                row[f] = np.sqrt(2.0 * rng.standard_gamma((table.rows - i) / 2))
            else:
                row[f] += rng.standard_normal()
        solve_upper(factor, row)
        for f in range(k):
            columns[known + f, i] = row[f]
    return True


@leaf
def _residual(columns: Array, weights: Array, own: int, channels: int, out: Array) -> None:
    for i in range(len(out)):
        out[i] = columns[own, i]
    for c in range(channels, len(columns)):
        for i in range(len(out)):
            out[i] += weights[c] * columns[c, i]


@kernel
def _draw_coefficients(
    rng: Generator,
    table: Reduced,
    columns: Array,
    prior: Array,
    precision: Array,
    weights: Array,
    coef: Array,
    squares: Array,
) -> bool:
    """Draw each channel's regression, and note its sum of squared residuals."""
    p, residual = len(precision), np.empty(columns.shape[1])
    gram = np.empty((len(columns) - p, len(columns) - p))
    for a in range(len(gram)):
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = inner(columns[p + a], columns[p + b])
    for j in range(p):
        first, size = table.start[j], table.start[j + 1] - table.start[j]
        factor, step = np.empty((size, size)), np.empty(size)
        _residual(columns, weights[j], j, p, residual)
        for a in range(size):
            at, weighted = first + a, precision[j] * table.multiple[first + a]
            step[a] = prior[1, at] - prior[0, at] * coef[at]
            step[a] -= weighted * inner(columns[table.column[at]], residual)
            for b in range(size):
                product = gram[table.column[at] - p, table.column[first + b] - p]
                factor[a, b] = weighted * table.multiple[first + b] * product
            factor[a, a] += prior[0, at]
        if not factorise(factor):
            return False
        solve_lower(factor, step)
        for a in range(size):
            step[a] += rng.standard_normal()
        solve_upper(factor, step)
        for a in range(size):
            coef[first + a] += step[a]
            weights[j, table.column[first + a]] += table.multiple[first + a] * step[a]
        _residual(columns, weights[j], j, p, residual)
        squares[j] = inner(residual, residual)
    return True


@entry_point
def sweep_reduced(
    rng: Generator,
    table: Reduced,
    repeats: int,
    prior: Array,
    noise: tuple[Array, Array, int],
    precision: Array,
    coef: Array,
    log_multiple: Array,
) -> bool:
    """Update `coef` and the noise, with the latents integrated out; False if that was singular.

    `prior` holds the coefficients' precisions, and those times their means. `noise` is a table of
    `scale_densities` without these residuals, its powers, and the place of theirs among them.
    """
    known, (p, k) = len(table.root), table.fixed.shape
    columns, squares = np.zeros((known + k, known + k)), np.empty(p)
    for c in range(known):
        for i in range(c + 1):
            columns[c, i] = table.root[c, i]
    (densities, powers, place), weights = noise, weights_of(table, coef)
    row, added = np.empty(densities.shape[1]), np.empty(len(densities))
    for _ in range(repeats):
        if not _draw_latents(rng, table, weights, precision, columns):
            return False
        if not _draw_coefficients(rng, table, columns, prior, precision, weights, coef, squares):
            return False
        if not len(densities):
            continue
        for e in range(len(densities)):
            added[e] = 0.0
        for j in range(p):
            added[table.scale_of[j]] += precision[j] * squares[j] / 2
        for e in range(len(densities)):
            for c in range(len(row)):
                row[c] = densities[e, c]
            row[WEIGHTS + place] += added[e]
            added[e] = slice_one(rng, row, powers)
            recentre(densities[e], powers, added[e])
            log_multiple[e] += added[e]
        for j in range(p):
            precision[j] *= np.exp(-2 * table.sd_power * added[table.scale_of[j]])
    return True

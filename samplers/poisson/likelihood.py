"""The log likelihood of the counts and its derivatives, in one pass that stays in the cache.

Over a Gaussian for the latents, the Poisson likelihood is averaged exactly. The negative binomial
gets the tilted lower bound of Knowles and Minka (2011), which is exact at zero variance.
Terms that hold no log rate are left to `Problem.constants`.
"""

from typing import Any, NamedTuple

import numpy as np

from latentzoo.samplers.kernels.compiling import entry_point, leaf
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.lanes import (
    WIDTH,
    at_most,
    exp,
    filled,
    load,
    log,
    store,
    total,
    where_known,
)
from latentzoo.samplers.kernels.padded import accumulate, add_row, clear
from latentzoo.samplers.poisson.records import Counts, Indices, Tuning

CHUNK = 16  # bins
_LARGEST_LOG_RATE = 90.0
_MOST_TILTS = 30


class Sums(NamedTuple):
    """The log likelihood and its derivatives. Rows are padded, and what is not wanted is empty."""

    by_bin: Array  # (n,)
    by_neuron: Array  # (2, N): the value, and its derivative in the log dispersion
    to_latents: Array  # (n, D)
    to_table: Array  # (cell, N)
    to_coef: Array  # (covariate, N)
    to_loading: Array  # (D, N), through the mean of the latents
    spread: Array  # (pair, N): their covariances, weighted by the curvature
    curvature: Array  # (product, N): products of (1, latents), likewise


@leaf
def _negative_binomial(y: Any, mean: Any, half_var: Any, dispersion: Any, tilted: bool) -> Any:
    """Return the value, its slope and curvature in the mean, and its slope in log dispersion."""
    tilt = filled(0.0)
    odds = dispersion * exp(mean + half_var)
    rest = 1.0 / (1.0 + odds)
    for _ in range(_MOST_TILTS if tilted else 0):
        gap = where_known(y, odds * rest - tilt)
        if not total(gap * gap) > 1e-9:
            break
        tilt = tilt + gap / (1.0 + 2.0 * half_var * odds * rest * rest)
        odds = dispersion * exp(mean + (1.0 - 2.0 * tilt) * half_var)
        rest = 1.0 / (1.0 + odds)
    whole, shape = 1.0 + odds, 1.0 / dispersion
    rounding = (odds - (whole - 1.0)) * rest
    softplus = log(whole) + rounding + tilt * tilt * half_var
    expected = (y + shape) * odds * rest
    value = y * mean - (y + shape) * softplus
    return value, y - expected, expected * rest, shape * softplus - expected


@leaf
def score_bins(
    counts: Counts, tuning: Tuning, first: int, x: Array, entries: Array, work: Array, out: Array
) -> None:
    """Score the few bins from `first` on, whose latents are `x` with covariances `entries`.

    `out` gets each bin's value. Of the three matrices of `work`, the first two are left holding
    slopes and curvatures in the log rates, and the last adds up `Sums.by_neuron`.
    """
    rows, tilted = x.shape[0], entries.shape[1] > 0
    slope, curvature, by_neuron = work[0, :rows], work[1, :rows], work[2]
    width = slope.shape[1]
    for t in range(rows):
        cell = counts.cell[first + t]
        for j in range(0, width, WIDTH):
            store(slope, (t, j), load(tuning.table, (cell, j)))
    accumulate(slope, 1.0, x, tuning.loading)
    if tuning.coef.shape[0]:
        accumulate(slope, 1.0, counts.covariates[first : first + rows], tuning.coef)
    if tilted:
        clear(curvature)
        accumulate(curvature, 1.0, entries, tuning.pairs)
    for t in range(rows):
        in_bin = filled(0.0)
        for j in range(0, width, WIDTH):
            y = load(counts.values, (first + t, j))
            mean = at_most(load(slope, (t, j)), _LARGEST_LOG_RATE)
            half_var = load(curvature, (t, j)) if tilted else filled(0.0)
            if tuning.dispersion.shape[0]:
                value, residual, weight, to_dispersion = _negative_binomial(
                    y, mean, half_var, load(tuning.dispersion, (j,)), tilted
                )
                store(by_neuron, (1, j), load(by_neuron, (1, j)) + where_known(y, to_dispersion))
            else:
                weight = exp(mean + half_var)
                value, residual = y * mean - weight, y - weight
            value = where_known(y, value)
            in_bin = in_bin + value
            store(by_neuron, (0, j), load(by_neuron, (0, j)) + value)
            store(slope, (t, j), where_known(y, residual))
            store(curvature, (t, j), where_known(y, weight))
        out[t] = total(in_bin)


@entry_point
def sum_counts(
    counts: Counts,
    tuning: Tuning,
    x: Array,
    entries: Array,
    latents: bool,
    neurons: bool,
    products: Indices,
) -> Sums:
    """Differentiate in the `latents`, in what the `neurons` own, or both.

    `products` holds pairs of positions in ``(1, x)``, for `Sums.curvature`.
    """
    n, d = x.shape
    width = counts.values.shape[1]
    work, features = np.zeros((3, CHUNK, width)), np.empty((CHUNK, products.shape[1]))
    sums = Sums(
        np.empty(n),
        work[2, :2],
        np.zeros((n * latents, tuning.loading_t.shape[1])),
        np.zeros((tuning.table.shape[0] * neurons, width)),
        np.zeros((tuning.coef.shape[0] * neurons, width)),
        np.zeros((d * neurons, width)),
        np.zeros((entries.shape[1] * neurons, width)),
        np.zeros((products.shape[1], width)),
    )
    for first in range(0, n, CHUNK):
        last = min(first + CHUNK, n)
        own, spread = x[first:last], entries[first:last]
        score_bins(counts, tuning, first, own, spread, work, sums.by_bin[first:last])
        slope, curvature = work[0, : last - first], work[1, : last - first]
        if latents:
            accumulate(sums.to_latents[first:last], 1.0, slope, tuning.loading_t)
        if not neurons:
            continue
        for t in range(last - first):
            add_row(sums.to_table, counts.cell[first + t], 1.0, slope, t)
            for k in range(products.shape[1]):
                a, b = products[0, k], products[1, k]
                features[t, k] = (own[t, a - 1] if a else 1.0) * (own[t, b - 1] if b else 1.0)
        accumulate(sums.to_coef, 1.0, counts.covariates[first:last].T, slope)
        accumulate(sums.to_loading, 1.0, own.T, slope)
        accumulate(sums.spread, 1.0, spread.T, curvature)
        accumulate(sums.curvature, 1.0, features.T, curvature)
    return sums

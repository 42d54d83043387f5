"""The process noise as a symmetric matrix ``S`` in each block, which is about its logarithm.

Turning a block's latents alters no prior but that of diagonal noise, whose axes it would tilt. So
diagonal noise moves as a full matrix, and the latents are turned to its axes afterwards.
Independent variances do not repel each other as a Wishart's eigenvalues do, so over full matrices
their density has a pole, ``1 / gap``, wherever two neighbours meet. The pole goes if the logs of
the variances are not a gap ``r`` apart, as the eigenvalues of ``S`` are, but

    g(r) = r^2 / sqrt(r^2 + c^2)        with        g'(r) / r = (r^2 + 2 c^2) / (r^2 + c^2)^(3/2)
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from latentzoo.samplers.kernels.compiling import kernel, leaf
from latentzoo.samplers.kernels.dense import Array, cross, product, transpose
from latentzoo.samplers.poisson.records import Indices

PLAIN, WISHART, INDEPENDENT = range(3)
"""The Jacobian of the axes: left out, as for a mode; that of a full block; or of a diagonal one."""
_SQUARED_BEND = 0.25  # c^2


class NoisePrior(NamedTuple):
    """An inverse Wishart on each block between `edges`, or on each of its variances."""

    edges: Indices
    dfs: Array  # for each latent, with the number of transitions added
    scale: float
    jacobian: int


class Spectrum(NamedTuple):
    """``S`` and ``Q`` along their common axes, rising within each block."""

    raw: Array
    logs: Array
    axes: Array  # as rows
    precision: Array


def packed_noise(prior: NoisePrior, cov: Array) -> Array:
    """Return the lower triangle of each block of ``S`` in turn."""
    parts = []
    for low, high in pairwise(prior.edges):
        values, axes = np.linalg.eigh(cov[low:high, low:high])
        raw = logs = np.log(values)
        if prior.jacobian == INDEPENDENT:
            squares = np.diff(logs, prepend=logs[0]) ** 2
            gaps = np.sqrt(0.5 * squares + np.sqrt(0.25 * squares**2 + squares * _SQUARED_BEND))
            raw = gaps.cumsum() - gaps.cumsum().mean() + logs.mean()
        parts.append((axes * raw @ axes.T)[np.tril_indices(high - low)])
    return np.concatenate(parts)


@leaf
def _narrow(raw: Array, logs: Array) -> None:
    """Fill one block's `logs`, which have the mean of `raw` and narrower gaps."""
    logs[0], shift = 0.0, raw[0]
    for k in range(1, len(raw)):
        square = (raw[k] - raw[k - 1]) ** 2
        logs[k] = logs[k - 1] + square / np.sqrt(square + _SQUARED_BEND)
        shift += raw[k] - logs[k]
    for k in range(len(raw)):
        logs[k] += shift / len(raw)


@kernel
def spectrum_of(prior: NoisePrior, packed: Array) -> Spectrum:
    """Invert `packed_noise`."""
    d, place = prior.edges[-1], 0
    raw, logs, axes = np.empty(d), np.empty(d), np.zeros((d, d))
    for block in range(len(prior.edges) - 1):
        low, size = prior.edges[block], prior.edges[block + 1] - prior.edges[block]
        matrix = np.empty((size, size))
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] = matrix[j, i] = packed[place]
                place += 1
        values, vectors = np.linalg.eigh(matrix)
        for k in range(size):
            raw[low + k] = logs[low + k] = values[k]
            for i in range(size):
                axes[low + k, low + i] = vectors[i, k]
        if prior.jacobian == INDEPENDENT:
            _narrow(values, logs[low : low + size])
    root = np.empty((d, d))
    for k in range(d):
        inverse_sd = np.exp(-0.5 * logs[k])
        for i in range(d):
            root[k, i] = inverse_sd * axes[k, i]
    return Spectrum(raw, logs, axes, cross(root, root))


@leaf
def _reverse_narrow(raw: Array, slopes: Array) -> None:
    """Turn one block's slopes in the logs into slopes in `raw`."""
    mean, above, pulled = 0.0, 0.0, 0.0
    for k in range(len(raw)):
        mean += slopes[k] / len(raw)
    for k in range(len(raw) - 1, -1, -1):
        gap = raw[k] - raw[max(k - 1, 0)]
        square = gap**2 + _SQUARED_BEND
        above += slopes[k] - mean
        pushed = above * gap * (square + _SQUARED_BEND) / (square * np.sqrt(square))
        slopes[k], pulled = mean + pushed - pulled, pushed


@leaf
def _pair_jacobian(jacobian: int, gap: float, neighbours: bool) -> tuple[float, float]:
    """Return what two eigenvalues of ``S`` add to the log density, and its slope in their gap."""
    if jacobian == PLAIN:
        return 0.0, 0.0
    if jacobian == WISHART:
        half = max(0.5 * gap, 1e-5)
        return np.log(np.sinh(half) / half), 0.5 * (1.0 / np.tanh(half) - 1.0 / half)
    if not neighbours:
        return -np.log(gap), -1.0 / gap
    square = gap**2 + _SQUARED_BEND
    wider = square + _SQUARED_BEND
    return np.log(wider / (square * np.sqrt(square))), gap * (2.0 / wider - 3.0 / square)


@kernel
def noise_terms(prior: NoisePrior, at: Spectrum, to_precision: Array, out: Array) -> float:
    """Return the log prior, and fill `out` with the slopes of that and of a function of ``Q^-1``.

    The latter come by the divided differences of Daleckii and Krein.
    """
    along = product(product(at.axes, to_precision), transpose(at.axes))
    turned, slopes, value = np.zeros(along.shape), np.empty(len(along)), 0.0
    for block in range(len(prior.edges) - 1):
        low, high = prior.edges[block], prior.edges[block + 1]
        for k in range(low, high):
            precision = np.exp(-at.logs[k])
            value -= 0.5 * (prior.dfs[k] * at.logs[k] + prior.scale * precision)
            slopes[k] = (0.5 * prior.scale - along[k, k]) * precision - 0.5 * prior.dfs[k]
        if prior.jacobian == INDEPENDENT:
            _reverse_narrow(at.raw[low:high], slopes[low:high])
        for k in range(low, high):
            precision = np.exp(-at.logs[k])
            for j in range(low, k):
                gap = max(at.raw[k] - at.raw[j], 1e-12)
                log_ratio = at.logs[k] - at.logs[j] if prior.jacobian == INDEPENDENT else gap
                turned[k, j] = turned[j, k] = -along[k, j] * precision * np.expm1(log_ratio) / gap
                term, push = _pair_jacobian(prior.jacobian, gap, j == k - 1)
                value, slopes[k], slopes[j] = value + term, slopes[k] + push, slopes[j] - push
    for k in range(len(slopes)):
        turned[k, k] = slopes[k]
    matrix, place = cross(at.axes, product(turned, at.axes)), 0
    for block in range(len(prior.edges) - 1):
        for i in range(prior.edges[block], prior.edges[block + 1]):
            for j in range(prior.edges[block], i + 1):
                out[place] = matrix[i, j] * (1.0 if i == j else 2.0)
                place += 1
    return value

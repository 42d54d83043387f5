"""Estimate each voxel's noise spectrum, and the autoregression that has it.

The residuals' log power in a few bands is a smooth curve for the whole brain, plus a smooth
departure for each voxel, plus chance of known size. Both curves are Gaussian processes whose
roughness the data choose, so a voxel borrows from the others as far as they are alike.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline
from scipy.special import digamma, polygamma

from latentzoo.samplers.fmri.frequencies import (
    WeightedFit,
    cosine_transform,
    row_frequencies,
    some_voxels,
)
from latentzoo.samplers.fmri.noise import SerialNoise
from latentzoo.samplers.kernels.dense import Array

_MOST_BANDS = 24
_LEAST_FREEDOM = 6.0  # in a band; with less, the log of its power is far from normal
_KNEE = 0.02  # Hz; bands are even below it and widen above, as fMRI's spectra flatten
_LEVEL = 100.0  # the prior variance of a log spectrum's level
_SIZES, _REACHES = np.geomspace(0.02, 4.0, 14), (0.3, 1.0, 3.0)
_TOLERANCE = 0.04  # the error in log power allowed to grouping, and to the autoregression
_MEMORY = 40.0  # seconds that the longest autoregression looks back
_BLOCK = 4_000_000  # numbers worked on at once


class Doubt(NamedTuple):
    """How far a voxel's true log spectrum may lie from the fitted one."""

    edges: Array  # (band - 1,) between the bands, in cycles per scan
    cov: Array  # (band, band)

    def bands(self, lengths: tuple[int, ...]) -> Array:
        """Return the (band, row) membership of the rows of `cosine_transform`."""
        return _membership(self.edges, row_frequencies(lengths))


def _membership(edges: Array, frequency: Array) -> Array:
    return np.eye(len(edges) + 1)[:, np.searchsorted(edges, frequency)]


def _band_edges(frequency: Array, freedom: Array, knee: float) -> Array:
    distinct, index = np.unique(frequency, return_inverse=True)
    held = np.bincount(index, freedom)
    warped = np.log(distinct + knee)
    width = np.ptp(warped[held > 0.1 * held.max()]) / _MOST_BANDS
    edges, start, total, left = [], warped[0], 0.0, held.sum()
    for k in range(len(distinct) - 1):
        total, left = total + held[k], left - held[k]
        if min(total, left) >= _LEAST_FREEDOM and warped[k + 1] - start >= width:
            edges.append(0.5 * (distinct[k] + distinct[k + 1]))
            start, total = warped[k + 1], 0.0
    return np.array(edges)


def _likeliest_process(centres: Array, scatter: Array, chance: Array) -> Array:
    """Return the Matern covariance that, with `chance`, best explains a mean outer product."""
    gaps = np.abs(centres[:, None] - centres)
    candidates = np.array(
        [
            _LEVEL + size**2 * (1.0 + gaps / reach) * np.exp(-gaps / reach)
            for size, reach in product(_SIZES, _REACHES)
        ]
    )
    totals = candidates + np.diag(chance)
    misfit = np.einsum("kab,ab->k", np.linalg.inv(totals), scatter)
    return candidates[np.argmin(np.linalg.slogdet(totals)[1] + misfit)]


def _shrunk(curves: Array, prior: Array, chance: Array) -> tuple[Array, Array]:
    """Return the posterior means of noisy (count, band) curves, and their covariance."""
    gain = np.linalg.solve(prior + np.diag(chance), prior)
    return curves @ gain, prior - prior @ gain


def _departures(curves: Array, centres: Array, chance: Array) -> tuple[Array, Array]:
    """Shrink the voxels' departures. Many voxels can show kinds that no smooth process has."""
    scatter = curves.T @ curves / len(curves)
    smooth = _likeliest_process(centres, scatter, chance)
    root = np.linalg.cholesky(smooth + np.diag(chance))
    values, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, scatter).T))
    by_chance = (1.0 + np.sqrt(len(centres) / len(curves))) ** 2  # Marchenko and Pastur's edge
    kinds = root @ axes * np.sqrt(np.maximum(values - by_chance, 0.0))
    return _shrunk(curves, smooth + kinds @ kinds.T, chance)


def _grouped(curves: Array, most: int) -> tuple[Array, NDArray[np.int64]]:
    """Return typical curves and each voxel's, by halving the most varied group again and again."""

    def entry(members: NDArray[np.int64]) -> tuple[float, NDArray[np.int64], np.ndarray]:
        centred = curves[members] - curves[members].mean(axis=0)
        values, axes = np.linalg.eigh(centred.T @ centred)
        return float(values.sum()), members, centred @ axes[:, -1] > 0

    groups, enough = [entry(np.arange(len(curves)))], _TOLERANCE**2 * curves.size
    while len(groups) < most and sum(spread for spread, _, _ in groups) > enough:
        _, members, side = groups.pop(int(np.argmax([spread for spread, _, _ in groups])))
        groups += [entry(members[side]), entry(members[~side])]
    labels = np.empty(len(curves), dtype=np.int64)
    for g, (_, members, _) in enumerate(groups):
        labels[members] = g
    return np.array([curves[members].mean(axis=0) for _, members, _ in groups]), labels


def _between(centres: Array, curves: Array, points: Array) -> Array:
    """Interpolate (group, band) curves. A rise goes on halfway into the drifts, then levels off."""
    line = make_interp_spline(centres, curves, min(len(centres) - 1, 1), axis=-1)
    level = line(np.clip(points, centres[0], centres[-1]))
    return np.maximum(level, line(np.clip(points, 0.5 * (points[0] + centres[0]), centres[-1])))


def _autoregressions(
    curves: Array, centres: Array, knee: float, shares: Array, most: int
) -> tuple[Array, Array]:
    """Return partial autocorrelations of the least order that fits, and their log spectra."""
    grid, lags = (np.arange(1024) + 0.5) / 2048, np.arange(most + 1)
    power = np.exp(_between(centres, curves, np.log(grid + knee)))
    moments = power @ np.cos(2.0 * np.pi * np.outer(grid, lags))
    waves = np.exp(2j * np.pi * np.outer(lags, np.exp(centres) - knee))
    taps, error, partial = np.eye(most + 1)[np.zeros(len(curves), int)], moments[:, 0], []
    for k in range(1, most + 1):  # Levinson's recursion
        partial.append((taps[:, :k] * moments[:, k:0:-1]).sum(axis=1) / error)
        taps[:, : k + 1] -= partial[-1][:, None] * taps[:, k::-1]
        error = error * (1.0 - partial[-1] ** 2)
        fitted = np.log(error[:, None] / len(grid) / np.abs(taps @ waves) ** 2)
        if shares @ np.mean((fitted - curves) ** 2, axis=1) < _TOLERANCE**2:
            break
    return np.column_stack(partial), fitted


class _Pooled(NamedTuple):
    fit: WeightedFit
    run_scale: Array
    centres: Array  # of the bands, as log(frequency + knee)
    curve: Array  # the log power in each band that `fit` assumes
    sharing: Array


def _pooled(
    sample: Array, design: Array, lengths: tuple[int, ...], bands: Array, knee: float
) -> _Pooled:
    """Weigh rows by the voxels' mean spectrum, so that strong bands do not leak into weak ones."""
    warped, runs = np.log(row_frequencies(lengths) + knee), np.eye(len(lengths)).repeat(lengths, 1)
    fit = WeightedFit.of(design, np.ones(len(design)))
    centres = bands @ (fit.freedom * warped) / (bands @ fit.freedom)
    curve, run_variance = np.zeros(len(bands)), np.ones(len(runs))
    for step in range(6):
        squares = fit.residuals(sample) ** 2
        power = np.mean(squares * (fit.freedom.sum() / squares.sum(axis=0)), axis=1)
        if step % 2:
            curve += np.log(np.maximum(bands @ power / (bands @ fit.freedom), 1e-6))
        else:
            run_variance *= np.maximum(runs @ power / np.maximum(runs @ fit.freedom, 1.0), 1e-12)
        fit = WeightedFit.of(design, np.exp(curve @ bands) * (run_variance @ runs))
    white = fit.residuals(sample)
    white *= np.sqrt(fit.freedom.sum()) / np.linalg.norm(white, axis=0)
    run_scale = np.sqrt(run_variance / np.average(run_variance, weights=lengths))
    level = np.log(np.average(run_variance, weights=lengths))
    return _Pooled(fit, run_scale, centres, curve + level, fit.sharing(white, bands))


def estimate_noise(
    data: Array, design: Array, lengths: tuple[int, ...], tr: float, pooled: bool
) -> tuple[SerialNoise, Doubt, Array]:
    """Estimate the correlations from residuals; also return their doubt and the variances."""
    (n, p), knee, frequency = data.shape, _KNEE * tr, row_frequencies(lengths)
    design = cosine_transform(design, lengths)
    edges = _band_edges(frequency, WeightedFit.of(design, np.ones(n)).freedom, knee)
    bands, sample = _membership(edges, frequency), data[:, some_voxels(p, 2000)]
    fit, run_scale, centres, assumed, sharing = _pooled(
        cosine_transform(sample, lengths), design, lengths, bands, knee
    )
    half, step = 0.5 * bands @ fit.freedom, max(_BLOCK // n, 1)
    blocks = (cosine_transform(data[:, j : j + step], lengths) for j in range(0, p, step))
    power = np.hstack([bands @ fit.residuals(block) ** 2 for block in blocks]).T
    power = np.maximum(power, 1e-12 * power.max(axis=1, keepdims=True))
    curves = np.log(0.5 * power) - digamma(half) + assumed
    level = curves @ half / half.sum()
    curves -= level[:, None]

    mean, chance = curves.mean(axis=0), polygamma(1, half)
    process = _likeliest_process(centres, np.outer(mean, mean), chance * sharing)
    common, cov = _shrunk(mean, process, chance * sharing)
    own, own_cov = _departures(curves - mean, centres, chance * np.maximum(1.0 - sharing, 0.05))
    curves = common + own - (own @ half / half.sum())[:, None]

    # Each group keeps a matrix with a row and a column for each covariate.
    most_groups = 1 if pooled else int(np.clip(3e7 / design.shape[1] ** 2, 8, 256))
    typical, group = _grouped(curves, most_groups)
    longest = max(min(min(lengths) // 4, round(_MEMORY / tr), 48), 2)
    partial, fitted = _autoregressions(typical, centres, knee, np.bincount(group) / p, longest)
    misfit = curves - fitted[group]
    doubt = Doubt(edges, cov + own_cov + misfit.T @ misfit / p)
    serial = SerialNoise(partial, group, lengths, run_scale)
    waves = np.exp(2j * np.pi * np.outer(np.arange(serial.order + 1), np.exp(centres) - knee))
    whitening = np.abs(serial.taps @ waves) ** 2
    variance = np.einsum("jb,jb->j", power * np.exp(assumed), whitening[group]) / (2 * half.sum())
    return serial, doubt, variance

"""The slopes of the log likelihood, in single precision.

A leapfrog's force may be any fixed function of the position, so only the two ends of a trajectory
need `likelihood`. A matrix that is summed over neurons holds them in pairs, ``(N / 2, 2 D)``, which
fills a vector with eight latents.
"""

from typing import Any, NamedTuple

import numpy as np

from latentzoo.samplers.kernels.compiling import kernel, leaf
from latentzoo.samplers.kernels.dense import Array, assign
from latentzoo.samplers.kernels.lanes import (
    SINGLE_WIDTH,
    exp,
    load,
    log,
    store,
    where_known,
    zeros_for,
)
from latentzoo.samplers.kernels.padded import accumulate, add_row, clear, padded_size
from latentzoo.samplers.poisson.joint.evidence import Evidence, Readout, Singles

_CHUNK = 32  # rows
_SHARED_LOG = 4  # rows, whose product overflows only for odds in the billions


class Pass(NamedTuple):
    """The neurons' parameters, the slopes in them so far, and room for a chunk of rows."""

    table: Singles  # (key, N)
    coef: Singles
    loading: Singles
    paired_loading: Singles
    dispersion: Singles  # and its inverse
    to_table: Singles
    to_coef: Singles
    to_loading: Singles
    to_dispersion: Singles
    latents: Singles
    paired_latents: Singles
    slope: Singles
    paired_slope: Any  # the same memory
    paired_pull: Any


@kernel
def _singles(a: Array) -> Singles:
    out: Singles = np.empty(a.shape, np.float32)
    assign(out, a)
    return out


@kernel
def _blank(rows: int, columns: int) -> Singles:
    return np.zeros((rows, columns), np.float32)


@kernel
def begin_pass(evidence: Evidence, readout: Readout) -> Pass:
    """Round the parameters, and make room."""
    (d, width), cells = readout.loading.shape, evidence.schedule.key_cell
    table, paired = _blank(len(cells), width), _blank(width // 2, 2 * padded_size(d))
    for key in range(len(cells)):
        for i in range(width):
            table[key, i] = readout.table[cells[key], i]
    for a in range(d):
        for i in range(width):
            paired[i // 2, 2 * a + i % 2] = readout.loading[a, i]
    slope, dispersion = _blank(_CHUNK, width), _blank(2 * len(readout.dispersion), width)
    for i in range(readout.dispersion.size):
        dispersion[0, i], dispersion[1, i] = readout.dispersion[0, i], 1 / readout.dispersion[0, i]
    return Pass(
        table,
        _singles(readout.coef),
        _singles(readout.loading),
        paired,
        dispersion,
        _blank(len(cells), width),
        _blank(len(readout.coef), width),
        _blank(d, width),
        _blank(len(readout.dispersion), width),
        _blank(_CHUNK, padded_size(d)),
        _blank(_CHUNK, paired.shape[1]),
        slope,
        slope.view(np.complex64),
        evidence.pull.view(np.complex64),
    )


@leaf
def _decode(own: Pass, paired: Any, out: Array) -> None:
    """Overwrite a chunk of latents with some (row, N) values times the loadings."""
    sums = own.paired_latents[: len(out)]
    clear(sums)
    accumulate(sums, 1.0, paired, own.paired_loading)
    for t in range(out.shape[0]):
        for a in range(out.shape[1]):
            out[t, a] = sums[t, 2 * a] + sums[t, 2 * a + 1]


@leaf
def decode_pull(own: Pass, start: int, out: Array) -> None:
    """Overwrite `out` with the stand-in's pull on the latents of the rows from `start` on."""
    for t in range(0, len(out), _CHUNK):
        _decode(own, own.paired_pull[start + t :], out[t : t + _CHUNK])


@leaf
def reverse_pull(evidence: Evidence, own: Pass, start: int, slope: Array) -> None:
    """Add what a slope in that pull makes of the loadings."""
    for t in range(0, len(slope), _CHUNK):
        rows = min(_CHUNK, len(slope) - t)
        assign(own.latents, slope[t : t + rows])
        accumulate(own.to_loading, 1.0, own.latents.T, evidence.pull[start + t : start + t + rows])


@leaf
def _poisson(evidence: Evidence, own: Pass, start: int, slope: Singles) -> None:
    """Turn log rates into the slopes in them."""
    for t in range(len(slope)):
        key = evidence.schedule.key[start + t]
        for j in range(0, slope.shape[1], SINGLE_WIDTH):
            y = load(evidence.counts, (start + t, j))
            residual = where_known(y, y - exp(load(slope, (t, j))))
            store(slope, (t, j), residual)
            store(own.to_table, (key, j), load(own.to_table, (key, j)) + residual)


@leaf
def _negative_binomial(evidence: Evidence, own: Pass, start: int, slope: Singles) -> None:
    """Likewise, and add up the slope in the log dispersion. A few rows share a logarithm."""
    for first in range(0, len(slope), _SHARED_LOG):
        for j in range(0, slope.shape[1], SINGLE_WIDTH):
            dispersion, shape = load(own.dispersion, (0, j)), load(own.dispersion, (1, j))
            excess = spent = zeros_for(slope)  # the product of 1 + odds, less one
            for t in range(first, min(first + _SHARED_LOG, len(slope))):
                y = load(evidence.counts, (start + t, j))
                odds = where_known(y, dispersion * exp(load(slope, (t, j))))
                y = where_known(y, y)
                expected = (y + shape) * odds / (1.0 + odds)
                excess, spent = excess + odds + excess * odds, spent + expected
                store(slope, (t, j), y - expected)
            whole = 1.0 + excess
            softplus = log(whole) + (excess - (whole - 1.0)) / whole  # with what rounding took
            gained = shape * softplus - spent
            store(own.to_dispersion, (0, j), load(own.to_dispersion, (0, j)) + gained)
    for t in range(len(slope)):
        add_row(own.to_table, evidence.schedule.key[start + t], 1.0, slope, t)


@leaf
def differentiate(evidence: Evidence, own: Pass, start: int, x: Array, to_latents: Array) -> None:
    """Overwrite the likelihood's slope in the latents from row `start` on; add the others up."""
    for first in range(0, len(x), _CHUNK):
        rows, row = min(_CHUNK, len(x) - first), start + first
        slope, covariates = own.slope[:rows], evidence.covariates[row : row + rows]
        assign(own.latents, x[first : first + rows])
        for t in range(rows):
            key = evidence.schedule.key[row + t]
            for j in range(0, slope.shape[1], SINGLE_WIDTH):
                store(slope, (t, j), load(own.table, (key, j)))
        accumulate(slope, 1.0, own.latents, own.loading)
        if len(own.coef):
            accumulate(slope, 1.0, covariates, own.coef)
        if len(own.dispersion):
            _negative_binomial(evidence, own, row, slope)
        else:
            _poisson(evidence, own, row, slope)
        accumulate(own.to_coef, 1.0, covariates.T, slope)
        accumulate(own.to_loading, 1.0, own.latents.T, slope)
        _decode(own, own.paired_slope, to_latents[first : first + rows])

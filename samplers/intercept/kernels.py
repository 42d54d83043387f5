"""The Gibbs sweep, at a cost that depends on the number of groups and not of rows."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.intercept.records import Prior, Sums
from latentzoo.samplers.kernels.compiling import entry_point, leaf
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.draws import normal
from latentzoo.samplers.moves.slices import slice_step

_RUN = 32


@leaf
def line_conditional(
    sums: Sums, prior: Prior, sigma: float, tau: float
) -> tuple[float, float, float, float, float]:
    """Return the precision (bb, b theta, theta theta) and shift, intercepts integrated out."""
    bb, bt, tt = sums.within[0, 0] / sigma**2, 0.0, 0.0
    hb, ht = sums.within[0, 1] / sigma**2, 0.0
    for j in range(len(sums.size)):
        w = sums.size[j] / (sigma**2 + sums.size[j] * tau**2)
        bb, bt, tt = bb + w * sums.x[j] ** 2, bt + w * sums.x[j], tt + w
        hb, ht = hb + w * sums.x[j] * sums.y[j], ht + w * sums.y[j]
    p = prior.precision
    return bb + p[0, 0], bt + p[0, 1], tt + p[1, 1], hb + prior.shift[0], ht + prior.shift[1]


@leaf
def log_scales(
    sums: Sums, prior: Prior, slope: float, level: float, log_sigma: float, log_tau: float
) -> float:
    """Return the log density of the two log scales, intercepts integrated out."""
    noise, spread, w = np.exp(2.0 * log_sigma), np.exp(2.0 * log_tau), sums.within
    squares, rows, logs = 0.0, 0.0, 0.0
    for first in range(0, len(sums.size), _RUN):
        last = first + _RUN
        size, x, y = sums.size[first:last], sums.x[first:last], sums.y[first:last]
        product = 1.0  # one logarithm serves many groups, unless their product overflows
        for j in range(len(size)):
            ratio = 1.0 + size[j] * (spread / noise)
            squares += size[j] * (y[j] - level - slope * x[j]) ** 2 / ratio
            rows, product = rows + size[j], product * ratio
        if product < np.inf:
            logs += np.log(product)
        else:
            for j in range(len(size)):
                logs += np.log1p(size[j] * (spread / noise))
    squares += w[1, 1] - 2.0 * slope * w[0, 1] + slope**2 * w[0, 0]
    value = -0.5 * (squares / noise + logs + prior.rate[0] * noise + prior.rate[1] * spread)
    return value + (1.0 - prior.power[0] - rows) * log_sigma + (1.0 - prior.power[1]) * log_tau


class _LogScale(NamedTuple):
    """That density along one of the two."""

    sums: Sums
    prior: Prior
    state: Array
    of_tau: int

    def height(self, step: float) -> float:
        state = self.state
        log_sigma, log_tau = state[1] + (1 - self.of_tau) * step, state[3] + self.of_tau * step
        return log_scales(self.sums, self.prior, state[0], state[2], log_sigma, log_tau)


@entry_point
def run_chain(
    rng: Generator,
    sums: Sums,
    prior: Prior,
    widths: Array,
    state: Array,
    thin: int,
    units: tuple[float, float, float],
    shared: Array,
    intercepts: Array,
) -> None:
    """Advance ``state = (b, log sigma, theta, log tau)``, filling the outputs row by row.

    The intercepts are the bulk of the output, so they are written in the user's units at once:
    times ``units[0]``, plus ``units[1] + units[2] b``.
    """
    for t in range(len(shared)):
        for _ in range(thin):
            bb, bt, tt, hb, ht = line_conditional(sums, prior, np.exp(state[1]), np.exp(state[3]))
            rest = bb - bt * bt / tt
            state[0] = (hb - bt * ht / tt) / rest + normal(rng) / np.sqrt(rest)
            state[2] = (ht - bt * state[0]) / tt + normal(rng) / np.sqrt(tt)
            height = log_scales(sums, prior, state[0], state[2], state[1], state[3])
            for k in range(2):
                line = _LogScale(sums, prior, state, k)
                step, height = slice_step(rng, line, height, widths[k], 1)
                state[2 * k + 1] += step
        for k in range(4):
            shared[t, k] = state[k]
        row, slope, level = intercepts[t], state[0], state[2]
        for j in range(len(row)):  # apart, so that the next loop vectorises
            row[j] = normal(rng)
        per_row, per_group = np.exp(-2.0 * state[1]), np.exp(-2.0 * state[3])
        offset = units[0] * level + units[1] + units[2] * slope
        for j in range(len(row)):
            weight = sums.size[j] * per_row
            sd = 1.0 / np.sqrt(weight + per_group)
            pull = weight * (sums.y[j] - slope * sums.x[j] - level)
            row[j] = offset + units[0] * sd * (sd * pull + row[j])

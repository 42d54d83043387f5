"""Autoregressive sources given the parameters: block elimination along the rows.

The precision has ``grams[pattern[t]]`` in row t's diagonal block, plus each source's own band. Away
from gaps and the ends of trials the elimination soon repeats itself, and one block then serves
many rows, so the cost is that of the two substitutions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.kernels.compiling import entry_point, kernel, leaf
from latentzoo.samplers.kernels.dense import Array, factorise, solve_lower, solve_upper
from latentzoo.samplers.kernels.lanes import WIDTH, filled, load, repeat, store
from latentzoo.samplers.kernels.padded import pad

_SETTLED = 1e-13


class Elimination(NamedTuple):
    """``s_t`` given later rows has the mean ``cov u_t - gain s_later``; both by distinct block."""

    block: NDArray[np.int64]  # of each row
    cov: Array  # (block, m, m)
    root: Array  # (block, m, m), with root' root = cov
    gain: Array  # (block, m, order m)
    log_size: Array  # (block,), half the log determinant of cov


@leaf
def _settled(new: Array, old: Array, scale: Array) -> bool:
    """Copy `new` into `old`; say whether they were equal, on the scale of a diagonal block."""
    same, m = True, len(scale)
    for a in range(len(old)):
        for b in range(len(old)):
            size = scale[a % m, a % m] * scale[b % m, b % m]
            same &= (new[a, b] - old[a, b]) ** 2 <= _SETTLED**2 * size
            old[a, b] = new[a, b]
    return same


@leaf
def _first_column(gram: Array, taps: Array, left: int, carried: Array, panel: Array) -> None:
    """Fill (m, (order + 1) m) `panel` with a row's precision, given `left` more in its trial."""
    m, order = len(taps), taps.shape[1] - 1
    for a in range(m):
        for b in range((order + 1) * m):
            panel[a, b] = (carried[a, b] if b < order * m else 0.0) + (gram[a, b] if b < m else 0.0)
        for lag in range(left + 1):
            for k in range(left - lag + 1):
                panel[a, lag * m + a] += taps[a, k] * taps[a, k + lag]


@entry_point
def eliminate(
    grams: Array, pattern: NDArray[np.int64], taps: Array, left: NDArray[np.int64]
) -> Elimination:
    """Factorise, given each source's (1, -phi) and how many rows, up to the order, follow each."""
    n, m, wide = len(pattern), len(taps), len(taps) * (taps.shape[1] - 1)
    block, log_size = np.empty(n, np.int64), np.empty(n)
    cov, root, gain = np.empty((n, m, m)), np.empty((n, m, m)), np.empty((n, m, wide))
    carried, following = np.zeros((wide, wide)), np.empty((wide, wide))
    panel, factor, v = np.empty((m, m + wide)), np.empty((m, m)), np.empty(m)
    count, settled = 0, False
    for t in range(n):
        if settled and pattern[t] == pattern[t - 1] and left[t] == left[t - 1]:
            block[t] = block[t - 1]
            continue
        block[t], k, count = count, count, count + 1
        _first_column(grams[pattern[t]], taps, left[t], carried, panel)
        for a in range(m):
            for b in range(m):
                factor[a, b] = panel[a, b]
        if not factorise(factor):
            raise np.linalg.LinAlgError("Matrix is not positive definite.")
        log_size[k] = 0.0
        for b in range(m):
            log_size[k] -= np.log(factor[b, b])
            for a in range(m):
                v[a] = 1.0 if a == b else 0.0
            solve_lower(factor, v)
            for a in range(m):
                root[k, a, b] = v[a]
            solve_upper(factor, v)
            for a in range(m):
                cov[k, b, a] = v[a]
        for a in range(wide):
            for b in range(wide):
                following[a, b] = carried[a + m, b + m] if max(a, b) + m < wide else 0.0
        for a in range(m):
            for b in range(wide):
                gain[k, a, b] = 0.0
            for c in range(m):
                for b in range(wide):
                    gain[k, a, b] += cov[k, a, c] * panel[c, m + b]
            for c in range(wide):
                if panel[a, m + c] != 0.0:
                    for b in range(wide):
                        following[c, b] -= panel[a, m + c] * gain[k, a, b]
        settled = _settled(following, carried, panel)
    return Elimination(block, cov[:count], root[:count], gain[:count], log_size[:count])


@entry_point
def _substitute(
    block: NDArray[np.int64], onward: Array, back: Array, linear: Array, shocks: Array
) -> Array:
    (n, m), order, width = linear.shape, onward.shape[1], onward.shape[3]
    u, v = np.zeros((n + order, width)), np.empty(width)
    for t in range(n):
        for j in range(0, width, WIDTH):
            total = filled(0.0)
            for lag in range(min(order, t)):
                part, earlier = filled(0.0), block[t - 1 - lag]
                for a in range(m):
                    part = part + repeat(u, (t - 1 - lag, a)) * load(onward, (earlier, lag, a, j))
                total = total - part
            store(u, (t, j), total)
        for a in range(m):
            u[t, a] += linear[t, a]
    out = np.empty((n, m))
    for t in range(n - 1, -1, -1):
        k = block[t]
        for j in range(0, width, WIDTH):
            total = filled(0.0)
            for lag in range(order + 1):
                part = filled(0.0)
                for a in range(m):
                    part = part + repeat(u, (t + lag, a)) * load(back, (k, lag, a, j))
                total = total + part
            for a in range(m if len(shocks) else 0):
                total = total + repeat(shocks, (t, a)) * load(back, (k, order + 1, a, j))
            store(v, (j,), total)
        for j in range(0, width, WIDTH):
            store(u, (t, j), load(v, (j,)))
        for a in range(m):
            out[t, a] = v[a]
    return out


def substitute(parts: Elimination, linear: Array, shocks: Array) -> Array:
    """Return the mean for this linear term; or a draw, unless `shocks` is empty."""
    count, m, _ = parts.gain.shape
    gains = parts.gain.reshape(count, m, -1, m).swapaxes(1, 2)
    back = np.concatenate([parts.cov[:, None], -gains.mT, parts.root[:, None]], axis=1)
    return _substitute(parts.block, pad(gains), pad(back), linear, shocks)


@kernel
def _joint(cov: Array, gain: Array, later: Array, joint: Array) -> None:
    """Fill in the covariance of a row and those after it, from that of those alone (Takahashi)."""
    m, wide = gain.shape
    for a in range(wide):
        for b in range(wide):
            joint[m + a, m + b] = later[a, b]
    for a in range(m):
        for b in range(wide):
            total = 0.0
            for c in range(wide):
                total -= gain[a, c] * later[b, c]
            joint[a, m + b] = joint[m + b, a] = total
    for a in range(m):
        for b in range(a + 1):
            total = cov[a, b]
            for c in range(wide):
                total -= gain[a, c] * joint[b, m + c]
            joint[a, b] = joint[b, a] = total


@entry_point
def covariances(
    parts: Elimination, pattern: NDArray[np.int64], patterns: int, left: NDArray[np.int64]
) -> tuple[Array, Array]:
    """Return each pattern's summed covariance, and the covariances' share of `lagged_squares`."""
    m, wide = parts.gain.shape[1:]
    covs, lagged = np.zeros((patterns, m, m)), np.zeros((m, wide // m + 1, wide // m + 1))
    later, joint, t = np.zeros((wide, wide)), np.empty((m + wide, m + wide)), len(pattern) - 1
    while t >= 0:
        k, repeats = parts.block[t], 1
        _joint(parts.cov[k], parts.gain[k], later, joint)
        if _settled(joint, later, joint[:m]):
            while repeats <= t and parts.block[t - repeats] == k:
                repeats += 1
        for a in range(m):
            for b in range(a + 1):
                covs[pattern[t], a, b] += repeats * joint[a, b]
            for i in range(left[t] + 1):
                for j in range(i + 1):
                    lagged[a, i, j] += repeats * joint[a, (i - j) * m + a]
        t -= repeats
    return covs, lagged


@entry_point
def lagged_squares(sources: Array, left: NDArray[np.int64], order: int) -> Array:
    """Return the lower triangle of each source's ``sum_t s[t - i] s[t - j]``, within trials."""
    n, m = sources.shape
    sums = np.zeros((order + 1, order + 1, m))  # by how many rows follow, and by lag
    for t in range(n):
        for lag in range(left[t] + 1):
            for a in range(m):
                sums[left[t], lag, a] += sources[t, a] * sources[t + lag, a]
    out = np.zeros((m, order + 1, order + 1))
    for i in range(order + 1):
        for j in range(i + 1):
            for following in range(i, order + 1):
                for a in range(m):
                    out[a, i, j] += sums[following, i - j, a]
    return out

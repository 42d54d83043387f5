"""The mode of each trial's latents, and the Gaussian with the highest bound on its likelihood.

That Gaussian's precision is the prior's plus some information in each bin. Information and mean
move together along the natural gradient (Khan and Lin 2017), by steps that must raise the bound.
A trial is finished before the next is begun, so its arrays stay in the cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.kernels.compiling import entry_point, kernel, leaf
from latentzoo.samplers.kernels.dense import Array, assign, inner
from latentzoo.samplers.kernels.lanes import WIDTH, filled, load, store, total
from latentzoo.samplers.kernels.padded import accumulate, add_row, clear, padded
from latentzoo.samplers.kernels.tridiagonal import (
    Factor,
    Nodes,
    factorise_blocks,
    path_covariances,
    solve_blocks,
    unfilled,
)
from latentzoo.samplers.moves.newton import ROUNDING, backtrack
from latentzoo.samplers.poisson.likelihood import CHUNK, score_bins
from latentzoo.samplers.poisson.records import Counts, Indices, Transitions, Tuning

_MOST_STEPS = 1000
_MOST_ROUNDS = 20_000  # silence can leave log rates so uncertain that each round gains little
_SHORTEST, _MOST_HALVINGS = 1e-30, 100
_NEAR = 1.0  # a Newton step whose squared length, in standard deviations, is below this is safe
_TRUSTED = 1e-3  # and below this, its gain could be lost to rounding


@leaf
def add_path_prior(
    prior: Transitions,
    first: NDArray[np.bool_],
    x: Array,
    work: Array,
    by_bin: Array,
    gradient: Array,
) -> None:
    """Add the log density of padded latents, and its gradient. `work[0]` gets the innovations."""
    n, width = x.shape
    innovations, weighted = work[0], work[1]
    for t in range(n):
        for j in range(0, width, WIDTH):
            store(innovations, (t, j), load(x, (t, j)) - load(prior.means, (0, j)))
    accumulate(innovations[1:], -1.0, x, prior.dynamics_t)
    clear(weighted)
    accumulate(weighted, 1.0, innovations, prior.precisions[0])
    for t in range(n):
        if first[t]:
            for j in range(0, width, WIDTH):
                store(innovations, (t, j), load(x, (t, j)) - load(prior.means, (1, j)))
            clear(weighted[t : t + 1])
            accumulate(weighted[t : t + 1], 1.0, innovations[t : t + 1], prior.precisions[1])
        square = filled(0.0)
        for j in range(0, width, WIDTH):
            square = square + load(innovations, (t, j)) * load(weighted, (t, j))
        by_bin[t] -= 0.5 * total(square)
        add_row(gradient, t, -1.0, weighted, t)
        if first[t]:
            clear(weighted[t : t + 1])
    accumulate(gradient[: n - 1], 1.0, weighted[1:], prior.dynamics)


@entry_point
def path_prior(
    prior: Transitions, first: NDArray[np.bool_], x: Array, by_bin: Array, gradient: Array
) -> Array:
    """Call `add_path_prior`, and return the padded innovations."""
    work = np.empty((2, *gradient.shape))
    add_path_prior(prior, first, padded(x), work, by_bin, gradient)
    return work[0]


@leaf
def add_information(blocks: Array, pairs: Indices, information: Array) -> None:
    """Add (node, pair) entries to symmetric blocks."""
    for t in range(blocks.shape[0]):
        for k in range(pairs.shape[1]):
            a, b = pairs[0, k], pairs[1, k]
            blocks[t, a, b] += information[t, k]
            if a != b:
                blocks[t, b, a] += information[t, k]


@entry_point
def precision_blocks(
    prior: Transitions, kind: Indices, pairs: Indices, information: Array
) -> Array:
    """Return the diagonal blocks of the posterior precision; `kind` picks the prior's."""
    blocks = np.empty((kind.shape[0], *prior.dynamics.shape))
    for t in range(kind.shape[0]):
        assign(blocks[t], prior.precisions[kind[t]])
    add_information(blocks, pairs, information)
    return blocks


class _Model(NamedTuple):
    counts: Counts
    tuning: Tuning
    prior: Transitions
    pairs: Indices
    doubt: Array  # the rows of a `Doubt`, or none


class _Room(NamedTuple):
    """One trial's working arrays."""

    first: NDArray[np.bool_]
    by_bin: Array
    chunk: Array
    paths: Array
    factor: Factor
    cov: Array
    blocks: Array


class _Point(NamedTuple):
    """A Gaussian, and what the data ask of it there."""

    x: Array
    entries: Array
    information: Array
    gradient: Array
    wanted: Array  # the information at which the bound would be level


@kernel
def _room(model: _Model, n: int) -> _Room:
    d, width = model.prior.dynamics.shape
    rows, first = np.arange(n), np.zeros(n, dtype=np.bool_)
    first[0] = True
    return _Room(
        first,
        np.zeros(n),
        np.zeros((3, CHUNK, model.counts.values.shape[1])),
        np.zeros((2, n, width)),
        unfilled(Nodes(rows, np.arange(-1, n - 1), rows), np.zeros((n, d, width))),
        np.zeros((n, d, width)),
        np.zeros((3, d, width)),
    )


@kernel
def _point(model: _Model, x: Array, entries: Array) -> _Point:
    own, shape = padded(x), (x.shape[0], model.tuning.pairs_t.shape[1])
    return _Point(own, entries.copy(), np.zeros(shape), np.zeros(own.shape), np.zeros(shape))


@leaf
def _add_doubt(doubt: Array, point: _Point, room: _Room) -> None:
    """Charge the mean. The steps leave this cost's small curvature out."""
    centred, weighted = room.paths[0], room.paths[1]
    assign(centred, point.x)
    for t in range(len(centred)):
        add_row(centred, t, -1.0, doubt, 0)
    clear(weighted)
    accumulate(weighted, 1.0, centred, doubt[1:])
    for t in range(len(centred)):
        room.by_bin[t] -= 0.5 * inner(centred[t], weighted[t])
        add_row(point.gradient, t, -1.0, weighted, t)


@leaf
def _evaluate(model: _Model, start: int, point: _Point, room: _Room) -> float:
    """Return the log density, with the likelihood averaged; fill the gradient and `wanted`."""
    n, tuning = point.x.shape[0], model.tuning
    clear(point.gradient)
    clear(point.wanted)
    for first in range(0, n, CHUNK):
        last = min(first + CHUNK, n)
        x, entries, out = point.x[first:last], point.entries[first:last], room.by_bin[first:last]
        score_bins(model.counts, tuning, start + first, x, entries, room.chunk, out)
        accumulate(point.gradient[first:last], 1.0, room.chunk[0], tuning.loading_t)
        accumulate(point.wanted[first:last], 1.0, room.chunk[1], tuning.pairs_t)
    add_path_prior(model.prior, room.first, point.x, room.paths, room.by_bin, point.gradient)
    if len(model.doubt):
        _add_doubt(model.doubt, point, room)
    value = 0.0
    for t in range(n):
        value += room.by_bin[t]
    return value


@leaf
def _newton(model: _Model, room: _Room, information: Array, gradient: Array, step: Array) -> float:
    """Factorise and fill `step`; return its squared length, or NaN if there is no factor."""
    n, upper = step.shape[0], room.factor.upper
    for t in range(n):
        clear(upper[t])
        own = model.prior.precisions[(t == 0) + 2 * (t + 1 < n)]
        for i in range(own.shape[0]):
            add_row(upper[t], i, 1.0, own, i)
    add_information(upper, model.pairs, information)
    if not factorise_blocks(room.factor, model.prior.below_t):
        return np.nan
    assign(step, gradient)
    solve_blocks(room.factor, step, False)
    length = 0.0
    for t in range(n):
        for j in range(step.shape[1]):
            length += step[t, j] ** 2
    solve_blocks(room.factor, step, True)
    return length


@leaf
def _mix(out: Array, keep: float, a: Array, weight: float, b: Array) -> None:
    for t in range(out.shape[0]):
        for j in range(0, out.shape[1], WIDTH):
            store(out, (t, j), keep * load(a, (t, j)) + weight * load(b, (t, j)))


class _Step(NamedTuple):
    """A line from `origin`. Each height leaves `point` there, with its derivatives."""

    model: _Model
    start: int
    point: _Point
    room: _Room
    origin: Array
    step: Array

    def height(self, length: float) -> float:
        _mix(self.point.x, 1.0, self.origin, length, self.step)
        return _evaluate(self.model, self.start, self.point, self.room)


@kernel
def _approach(model: _Model, start: int, point: _Point, room: _Room, tolerance: float) -> bool:
    """Take Newton steps with the covariances fixed.

    The last is unchecked, and leaves the factor that made it in `room`.
    """
    line = _Step(model, start, point, room, np.zeros(point.x.shape), np.zeros(point.x.shape))
    value = _evaluate(model, start, point, room)
    for _ in range(_MOST_STEPS):
        decrement = _newton(model, room, point.wanted, point.gradient, line.step)
        if not decrement < np.inf:
            return False
        if decrement < tolerance:
            _mix(point.x, 1.0, point.x, 1.0, line.step)
            return True
        assign(line.origin, point.x)
        floor = value - ROUNDING * abs(value) if decrement > _TRUSTED else -np.inf
        length, value = backtrack(line, floor, _MOST_HALVINGS, 0.5)
        if not length:
            return False
    return False


@leaf
def _bound(model: _Model, start: int, point: _Point, room: _Room) -> float:
    """Take the covariances from the factor of `point.information`, and return the bound."""
    pairs, value = model.pairs, 0.0
    path_covariances(room.factor, room.cov, room.blocks)
    for t in range(point.x.shape[0]):
        for k in range(pairs.shape[1]):
            a, b = pairs[0, k], pairs[1, k]
            point.entries[t, k] = room.cov[t, a, b]
            value += (0.5 if a == b else 1.0) * point.information[t, k] * room.cov[t, a, b]
        volume = 1.0
        for a in range(room.cov.shape[1]):
            volume *= room.factor.upper[t, a, a]
            if not 1e-100 < volume < 1e100:
                value, volume = value - np.log(volume), 1.0
        value -= np.log(volume)
    return value + _evaluate(model, start, point, room)


@leaf
def _covariance_slope(pairs: Indices, now: _Point, tried: _Point) -> float:
    """Return the gain in the bound that the change of covariances promises, to first order."""
    gain = 0.0
    for t in range(now.x.shape[0]):
        for k in range(pairs.shape[1]):
            excess = now.wanted[t, k] - now.information[t, k]
            shrinkage = now.entries[t, k] - tried.entries[t, k]
            gain += (0.5 if pairs[0, k] == pairs[1, k] else 1.0) * excess * shrinkage
    return gain


@kernel
def _settle(
    model: _Model, start: int, x: Array, entries: Array, room: _Room, tolerance: float
) -> float:
    """Overwrite one trial's `x` and `entries`, and return its bound, or NaN on failure."""
    now, tried = _point(model, x, entries), _point(model, x, entries)
    step = np.zeros(now.x.shape)
    if not _approach(model, start, now, room, _NEAR):
        return np.nan
    assign(now.information, now.wanted)
    value, length = _bound(model, start, now, room), 1.0
    for _ in range(_MOST_ROUNDS):
        _mix(tried.information, 1.0 - length, now.information, length, now.wanted)
        decrement = _newton(model, room, tried.information, now.gradient, step)
        _mix(tried.x, 1.0, now.x, length, step)
        gain = _bound(model, start, tried, room) - value if decrement < np.inf else np.nan
        slope = decrement + _covariance_slope(model.pairs, now, tried) / length
        rounding = ROUNDING * abs(value)
        if abs(slope) < tolerance + rounding and abs(gain) < tolerance + rounding:
            assign(entries, tried.entries)
            for t in range(x.shape[0]):
                for a in range(x.shape[1]):
                    x[t, a] = tried.x[t, a]
            return value + gain
        if gain >= -rounding:
            # Rates and variances push against each other. The next length is the best for this one.
            best = 0.5 * length * slope / max(slope - gain / length, 1e-300)
            now, tried, value = tried, now, value + gain
            length = min(max(best, 0.3 * length), 4.0 * length, 1.0)
        else:
            length *= 0.25
            if length < _SHORTEST:
                break
    return np.nan


@entry_point
def smooth(
    counts: Counts,
    tuning: Tuning,
    prior: Transitions,
    pairs: Indices,
    doubt: Array,
    edges: Indices,
    x: Array,
    entries: Array,
    tolerance: float,
) -> tuple[Array, Array]:
    """Overwrite `x`, and `entries` if it has columns, in the trials between `edges`.

    `tolerance` is per bin. Return each trial's bound without its normalising constants, NaN if it
    failed; and its covariance in the first bin, in the last, summed, and summed at a lag of one.
    """
    model, d = _Model(counts, tuning, prior, pairs, doubt), x.shape[1]
    trials = edges.shape[0] - 1
    bounds, sums = np.zeros(trials), np.zeros((trials, 4, d, prior.dynamics.shape[1]))
    room = _room(model, 1)
    for r in range(trials):
        start, n = edges[r], edges[r + 1] - edges[r]
        if n != room.by_bin.shape[0]:
            room = _room(model, n)
        own, spread = x[start : start + n], entries[start : start + n]
        if not entries.shape[1]:
            point = _point(model, own, spread)
            if not _approach(model, start, point, room, tolerance * n):
                bounds[r] = np.nan
            for t in range(n):
                for a in range(d):
                    own[t, a] = point.x[t, a]
            continue
        bounds[r] = _settle(model, start, own, spread, room, tolerance * n)
        assign(sums[r, 0], room.cov[0])
        assign(sums[r, 1], room.cov[n - 1])
        assign(sums[r, 3], room.blocks[0])
        for t in range(n):
            for a in range(d):
                add_row(sums[r, 2], a, 1.0, room.cov[t], a)
    return bounds, sums

"""The latents as ``mean + factor^-T noise``, under a Gaussian that depends on the parameters.

Given the latents, ``Q`` is known to ``1 / sqrt(n)``, although the counts say far less about it.
With the noise held in their place, the latents follow the parameters, which can then move about as
far as if the latents were integrated out. The Gaussian affects only how far: densities are exact.

With ``L`` the factor of its precision and ``h`` its linear term, and ``g`` the slope in ``x``,

    a = L^-1 h        x = L^-T (a + noise)        u = L^-1 g        v = L^-T u

Then ``u`` is the slope in the noise, ``v`` that in ``h``, and ``-x u' - v a'`` that in ``L``.
"""

from typing import NamedTuple

import numpy as np

from latentzoo.samplers.kernels.compiling import entry_point, kernel, leaf
from latentzoo.samplers.kernels.dense import Array, add, assign, inner, product, transpose
from latentzoo.samplers.kernels.lanes import WIDTH, load, store
from latentzoo.samplers.kernels.padded import accumulate, add_row, clear, pad, padded, trimmed
from latentzoo.samplers.kernels.tridiagonal import (
    Factor,
    factorise_blocks,
    reverse_blocks,
    unfilled,
)
from latentzoo.samplers.poisson.joint.counts import (
    Pass,
    begin_pass,
    decode_pull,
    differentiate,
    reverse_pull,
)
from latentzoo.samplers.poisson.joint.evidence import Evidence, Readout
from latentzoo.samplers.poisson.records import Indices
from latentzoo.samplers.poisson.schedule import Schedule


class Dynamics(NamedTuple):
    """The prior of the latents, or slopes in it. Those leave out its normalising constant."""

    coef: Array  # (b, A)
    precision: Array  # Q^-1
    initial_mean: Array  # (D, 1)
    initial_precision: Array


class Transported(NamedTuple):
    """The log density of the counts and the noise, with its slopes."""

    value: float  # without the likelihood, or the normalising constant of the latents' prior
    x: Array  # padded, in the schedule's order
    factor: Factor
    readout: Readout
    dynamics: Dynamics


class _Gaussian(NamedTuple):
    """Every row is padded. Of a pair, the first is for later bins and the second for first ones."""

    dynamics: Array
    dynamics_t: Array
    means: Array
    precisions: Array
    factor: Factor
    links: Array  # (node, D, D): L^-1 M
    links_t: Array
    by_key: Array  # what ``h`` has beside the pull
    doubted: Array  # K m, of `Evidence.doubt`
    by_covariate: Array


class _Sums(NamedTuple):
    """What the groups add up. ``e`` is an innovation."""

    diagonal: Array  # slopes in each node's L
    below: Array  # and in its M
    by_key: Array  # of v
    by_covariate: Array
    innovations: Array  # a pair
    squares: Array  # a pair, of e e'
    lagged: Array  # x[t - 1] e'


@leaf
def _whiten(gaussian: _Gaussian, spans: Indices, given: Array, out: Array) -> None:
    clear(out)
    for first, last, lag, node in spans:
        accumulate(out[first:last], 1.0, given[first:last], gaussian.factor.inverse_t[node])
        for t in range(first, last if lag else 0, max(lag, 1)):
            accumulate(out[t : min(t + lag, last)], -1.0, out[t - lag :], gaussian.links_t[node])


@leaf
def _colour(gaussian: _Gaussian, spans: Indices, spent: Array, out: Array) -> None:
    clear(out)
    for first, last, lag, node in spans[::-1]:
        for t in range(last, first if lag else last, -max(lag, 1)):
            begin = max(t - lag, first)
            accumulate(spent[begin - lag : t - lag], -1.0, spent[begin:], gaussian.links[node])
        accumulate(out[first:last], 1.0, spent[first:last], gaussian.factor.inverse[node])


@leaf
def _combine(out: Array, a: Array, weight: float, b: Array) -> None:
    for t in range(out.shape[0]):
        for j in range(0, out.shape[1], WIDTH):
            store(out, (t, j), load(a, (t, j)) + weight * load(b, (t, j)))


@leaf
def _add_prior(
    gaussian: _Gaussian, spans: Indices, x: Array, work: Array, slope: Array, sums: _Sums
) -> None:
    """Add the prior's slope in `x`, and sum the innovations."""
    for first, last, lag, _ in spans:
        rows, opens, before = last - first, int(lag == 0), x[first - lag : last - lag]
        innovations, weighted = work[0, :rows], work[1, :rows]
        for t in range(rows):
            for j in range(0, x.shape[1], WIDTH):
                centred = load(x, (first + t, j)) - load(gaussian.means, (opens, j))
                store(innovations, (t, j), centred)
        if lag:
            accumulate(innovations, -1.0, before, gaussian.dynamics_t)
        clear(weighted)
        accumulate(weighted, 1.0, innovations, gaussian.precisions[opens])
        accumulate(sums.squares[opens], 1.0, innovations.T, innovations)
        for t in range(rows):
            add_row(slope, first + t, -1.0, weighted, t)
            add_row(sums.innovations, opens, 1.0, innovations, t)
        if lag:
            accumulate(slope[first - lag : last - lag], 1.0, weighted, gaussian.dynamics)
            accumulate(sums.lagged, 1.0, before.T, innovations)


@leaf
def _subtract_outers(spans: Indices, left: Array, right: Array, sums: _Sums) -> None:
    for first, last, lag, node in spans:
        accumulate(sums.diagonal[node], -1.0, left[first:last].T, right[first:last])
        if lag:
            accumulate(sums.below[node], -1.0, left[first:last].T, right[first - lag : last - lag])


@leaf
def _visit(
    evidence: Evidence,
    gaussian: _Gaussian,
    own: Pass,
    sums: _Sums,
    group: int,
    paths: tuple[Array, Array, Array],
    work: Array,
) -> None:
    """Fill one group's part of the latents and of the slopes, which follow the noise in `paths`."""
    schedule = evidence.schedule
    (span, start), (end_span, end) = schedule.groups[group], schedule.groups[group + 1]
    spans, rows, keys = schedule.spans[span:end_span], end - start, schedule.key[start:end]
    noise, x, u = paths[0][start:end], paths[1][start:end], paths[2][start:end]
    a, v, spare = work[0, :rows], work[1, :rows], work[2, :rows]
    covariates = evidence.covariates

    decode_pull(own, start, spare)
    for t in range(rows):
        add_row(spare, t, 1.0, gaussian.by_key, keys[t])
        for k in range(covariates.shape[1]):
            add_row(spare, t, np.float64(covariates[start + t, k]), gaussian.by_covariate, k)
    _whiten(gaussian, spans, spare, a)
    _combine(spare, a, 1.0, noise)
    _colour(gaussian, spans, spare, x)

    differentiate(evidence, own, start, x, v)
    if len(evidence.doubt):
        accumulate(v, -1.0, x, evidence.doubt[1:])
        for t in range(rows):
            add_row(v, t, 1.0, gaussian.doubted, 0)
    _add_prior(gaussian, spans, x, work[2:], v, sums)
    _whiten(gaussian, spans, v, u)
    _combine(spare, u, 0.0, u)
    _colour(gaussian, spans, spare, v)

    _subtract_outers(spans, x, u, sums)
    _subtract_outers(spans, v, a, sums)
    reverse_pull(evidence, own, start, v)
    for t in range(rows):
        add_row(sums.by_key, keys[t], 1.0, v, t)
        for k in range(covariates.shape[1]):
            add_row(sums.by_covariate, k, np.float64(covariates[start + t, k]), v, t)


@kernel
def _excess(evidence: Evidence, readout: Readout) -> tuple[Array, Array]:
    """Return the weights times the departure from the typical table, by key, and from its coef."""
    schedule, typical, width = evidence.schedule, evidence.typical, readout.table.shape[1]
    by_key, by_covariate = np.empty((len(schedule.key_cell), width)), np.empty(readout.coef.shape)
    for key in range(len(by_key)):
        node, cell = schedule.key_node[key], schedule.key_cell[key]
        for i in range(width):
            departure = readout.table[cell, i] - typical.table[cell, i]
            by_key[key, i] = evidence.weights[node, i] * departure
    for k in range(len(by_covariate)):
        for i in range(width):
            departure = readout.coef[k, i] - typical.coef[k, i]
            by_covariate[k, i] = evidence.mean_weights[i] * departure
    return by_key, by_covariate


@kernel
def _factor(evidence: Evidence, loading: Array, precisions: Array, below_t: Array) -> Factor:
    """Factorise the prior's blocks plus each node's ``C' diag(weights) C``."""
    pairs, kind = evidence.pairs, evidence.schedule.kind
    products = np.empty((pairs.shape[1], loading.shape[1]))
    for k in range(len(products)):
        one, other = loading[pairs[0, k]], loading[pairs[1, k]]
        for i in range(len(one)):
            products[k, i] = one[i] * other[i]
    information = np.zeros((len(products), evidence.weights_t.shape[1]))
    accumulate(information, 1.0, products, evidence.weights_t)
    blocks = np.empty((len(kind), *below_t.shape))
    for node in range(len(kind)):
        _combine(blocks[node], precisions[kind[node]], 0.0, below_t)
        for k in range(len(products)):
            a, b = pairs[0, k], pairs[1, k]
            blocks[node, a, b] += information[k, node]
            blocks[node, b, a] = blocks[node, a, b]
    factor = unfilled(evidence.schedule.nodes, blocks)
    if not factorise_blocks(factor, below_t):
        raise np.linalg.LinAlgError("Matrix is not positive definite.")
    return factor


@kernel
def _gaussian(
    evidence: Evidence, loading: Array, prior: Dynamics, excess: tuple[Array, Array]
) -> _Gaussian:
    schedule, d = evidence.schedule, len(loading)
    coef_t = padded(transpose(prior.coef))
    dynamics_t, width = coef_t[1:], coef_t.shape[1]
    dynamics, means = padded(transpose(trimmed(dynamics_t, d))), np.zeros((2, width))
    for a in range(d):
        means[0, a], means[1, a] = prior.coef[a, 0], prior.initial_mean[a, 0]
    precisions, pushed = np.zeros((4, d, width)), np.zeros((d + 1, width))
    for kind in range(4):
        assign(precisions[kind], prior.initial_precision if kind % 2 else prior.precision)
    accumulate(pushed, -1.0, coef_t, precisions[0])  # -(b, A)' Q^-1
    constants = np.zeros((4, width))  # the prior's linear term
    for kind in range(4):
        accumulate(constants[kind : kind + 1], 1.0, means[kind % 2 :], precisions[kind % 2])
        if kind >= 2:
            accumulate(constants[kind : kind + 1], 1.0, pushed, dynamics)
            accumulate(precisions[kind], -1.0, pushed[1:], dynamics)
    factor = _factor(evidence, loading, precisions, pushed[1:])

    links, links_t = np.zeros(factor.below.shape), np.zeros(factor.below.shape)
    for node in range(len(links)):
        accumulate(links[node], 1.0, factor.inverse[node], factor.below[node])
        accumulate(links_t[node], 1.0, factor.below_t[node], factor.inverse_t[node])
    loading_t = padded(transpose(loading))
    by_key, by_covariate = np.zeros((len(excess[0]), width)), np.zeros((len(excess[1]), width))
    accumulate(by_key, -1.0, excess[0], loading_t)
    accumulate(by_covariate, -1.0, excess[1], loading_t)
    doubted = np.zeros((1, width))
    accumulate(doubted, 1.0, evidence.doubt, evidence.doubt[1:])
    for key in range(len(by_key)):
        add_row(by_key, key, 1.0, constants, schedule.kind[schedule.key_node[key]])
    steps = dynamics, dynamics_t, means, precisions
    return _Gaussian(*steps, factor, links, links_t, by_key, doubted, by_covariate)


@kernel
def _readout_slopes(
    evidence: Evidence, readout: Readout, own: Pass, sums: _Sums, excess: tuple[Array, Array]
) -> Readout:
    """Add, to what the neurons' parameters do directly, what they do by way of the stand-in."""
    schedule, pairs, loading = evidence.schedule, evidence.pairs, readout.loading
    table, coef = np.zeros(readout.table.shape), np.zeros(readout.coef.shape)
    to_loading, to_dispersion = np.empty(loading.shape), np.empty(readout.dispersion.shape)
    assign(to_loading, own.to_loading)
    assign(to_dispersion, own.to_dispersion)
    accumulate(to_loading, -1.0, sums.by_key.T, excess[0])
    accumulate(to_loading, -1.0, sums.by_covariate.T, excess[1])

    encoded = np.zeros(excess[0].shape)
    accumulate(encoded, 1.0, sums.by_key, loading)
    for key in range(len(encoded)):
        node, cell = schedule.key_node[key], schedule.key_cell[key]
        for i in range(table.shape[1]):
            table[cell, i] += own.to_table[key, i] - evidence.weights[node, i] * encoded[key, i]
    accumulate(coef, 1.0, sums.by_covariate, loading)
    for k in range(len(coef)):
        for i in range(coef.shape[1]):
            coef[k, i] = own.to_coef[k, i] - evidence.mean_weights[i] * coef[k, i]

    by_node = np.empty((pairs.shape[1], len(sums.diagonal)))
    for k in range(len(by_node)):
        for node in range(by_node.shape[1]):
            by_node[k, node] = sums.diagonal[node, pairs[0, k], pairs[1, k]]
    by_neuron = np.zeros((len(by_node), loading.shape[1]))
    accumulate(by_neuron, 2.0, by_node, evidence.weights)
    for k in range(len(by_neuron)):
        for side in range(1 + (pairs[0, k] != pairs[1, k])):
            out, other = to_loading[pairs[side, k]], loading[pairs[1 - side, k]]
            for i in range(len(out)):
                out[i] += by_neuron[k, i] * other[i]
    return Readout(table, coef, to_loading, to_dispersion)


@kernel
def _dynamics_slopes(evidence: Evidence, prior: Dynamics, sums: _Sums, block: Array) -> Dynamics:
    """With ``F = (b, A)``, the stand-in adds ``<onward, F' Q^-1 F> - <across, Q^-1 F>``."""
    schedule, d = evidence.schedule, len(block)
    blocks, pulls = np.zeros((3, *block.shape)), np.zeros((3, block.shape[1]))
    for node in range(len(schedule.kind)):  # over later bins, first bins, and those that go on
        add(blocks[schedule.kind[node] % 2], 1.0, sums.diagonal[node])
        add(blocks[2], 1.0 * (schedule.kind[node] // 2), sums.diagonal[node])
    for key in range(len(sums.by_key)):
        kind = schedule.kind[schedule.key_node[key]]
        add_row(pulls, kind % 2, 1.0, sums.by_key, key)
        add_row(pulls, 2, 1.0 * (kind // 2), sums.by_key, key)
    onward, across = np.zeros((d + 1, d + 1)), np.empty((d, d + 1))
    for a in range(d):
        onward[0, a + 1] = onward[a + 1, 0] = -0.5 * pulls[2, a]
        across[a, 0] = -pulls[0, a]
        for b in range(d):
            onward[a + 1, b + 1], across[a, b + 1] = blocks[2, a, b], block[a, b]
    carried = product(prior.coef, onward)
    to_coef, to_mean = np.empty((d, d + 1)), np.empty((d, 1))
    to_precision, to_initial = np.empty((d, d)), np.empty((d, d))
    for a in range(d):
        to_mean[a, 0] = pulls[1, a] + sums.innovations[1, a]
        for b in range(d + 1):
            direct = sums.lagged[b - 1, a] if b else sums.innovations[0, a]
            to_coef[a, b] = 2.0 * carried[a, b] - across[a, b] + direct
            carried[a, b] -= across[a, b]
    for a in range(d):
        for b in range(d):
            through = inner(carried[a], prior.coef[b]) + inner(carried[b], prior.coef[a])
            to_precision[a, b] = blocks[0, a, b] + 0.5 * (through - sums.squares[0, a, b])
            through = (
                pulls[1, a] * prior.initial_mean[b, 0] + pulls[1, b] * prior.initial_mean[a, 0]
            )
            to_initial[a, b] = blocks[1, a, b] + 0.5 * (through - sums.squares[1, a, b])
    to_mean = product(prior.initial_precision, to_mean)
    return Dynamics(product(prior.precision, to_coef), to_precision, to_mean, to_initial)


@kernel
def transport(
    evidence: Evidence, readout: Readout, prior: Dynamics, noise: Array, to_noise: Array
) -> Transported:
    """Score the latents that some padded noise gives, and overwrite the slope in that."""
    schedule, d, width = evidence.schedule, len(prior.coef), noise.shape[1]
    excess = _excess(evidence, readout)
    gaussian, own = (
        _gaussian(evidence, readout.loading, prior, excess),
        begin_pass(evidence, readout),
    )
    factor = gaussian.factor
    sums = _Sums(
        np.zeros(factor.upper.shape),
        np.zeros(factor.upper.shape),
        np.zeros(gaussian.by_key.shape),
        np.zeros(gaussian.by_covariate.shape),
        np.zeros((2, width)),
        np.zeros((2, d, width)),
        np.zeros((d, width)),
    )
    x, work = np.empty(noise.shape), np.empty((4, schedule.groups[1, 1], width))
    for group in range(len(schedule.groups) - 1):
        _visit(evidence, gaussian, own, sums, group, (noise, x, to_noise), work)

    value = 0.0
    for a in range(d):
        for opens in range(2):
            value -= 0.5 * inner(gaussian.precisions[opens, a], sums.squares[opens, a])
        for node in range(len(schedule.uses)):
            value -= schedule.uses[node] * np.log(factor.upper[node, a, a])
    block = reverse_blocks(factor, schedule.uses, sums.diagonal, sums.below)
    to_readout = _readout_slopes(evidence, readout, own, sums, excess)
    to_prior = _dynamics_slopes(evidence, prior, sums, block)
    return Transported(value, x, factor, to_readout, to_prior)


@entry_point
def transported(evidence: Evidence, readout: Readout, prior: Dynamics, noise: Array) -> Transported:
    """Call `transport` from Python."""
    return transport(evidence, readout, prior, noise, np.empty(noise.shape))


def latents_of(schedule: Schedule, found: Transported) -> Array:
    """Return the latents as the recording has them."""
    x = np.empty((len(found.x), len(found.dynamics.coef)))
    x[schedule.order] = found.x[:, : x.shape[1]]
    return x


def noise_for(schedule: Schedule, centre: Transported, x: Array) -> Array:
    """Return the noise that gives these latents, from what no noise gives."""
    return pad(centre.factor.unwhiten(x - latents_of(schedule, centre))[schedule.order])

"""Moves that change the basis of the latents and leave ``Z C'`` as it is.

The likelihood cannot see these directions, so plain Gibbs crosses them in steps of order
``1 / sqrt(n)``. Each move draws a group element from the posterior along its orbit, weighted by
the Jacobian and Haar measure (Liu and Sabatti 2000). ICM and EM maximise along the same orbits.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import kernel, leaf
from latentzoo.samplers.kernels.dense import (
    Array,
    apply,
    assign,
    column,
    cross,
    factorise,
    inner,
    invert,
    product,
    transpose,
)
from latentzoo.samplers.kernels.draws import gaussian, uniform
from latentzoo.samplers.linear.curves import ROTATION, SCALING, move
from latentzoo.samplers.linear.records import BY_CHANNEL, CONJUGATE, Prior
from latentzoo.samplers.moves.factor_table.latents import noise_precision
from latentzoo.samplers.moves.factor_table.rows import DRAW, MODE, Parameters, Rows


class Basis(NamedTuple):
    """What the moves need of the latents, kept current so that rows are touched only once."""

    gram: Array  # Z'Z
    overlap: Array  # Z'S0
    mean_gram: Array  # S0'S0
    source_precision: Array  # R^-1
    weights: Array  # (k, k): the current Z is the original one times weights'


@kernel
def prior_terms(prior: Prior, coef: Array, precision: Array, a: int, b: int) -> tuple[Array, Array]:
    """Expand the coefficients' prior along columns `a` and `b` of ``C``.

    With ``P[c, d]`` the prior precision between columns c and d, return the matrix of
    ``C_a' P[c, d] C_b`` and the vector of ``sum_d C_a' P[c, d] (C - C0)_d``.
    """
    p, k = coef.shape
    form, pull = np.zeros((k, k)), np.zeros(k)
    blocks, mean = prior.coef_precision, prior.coef_mean
    if prior.structure == CONJUGATE:
        weighted = apply(precision, column(coef, a)) if prior.full_noise else column(coef, a)
        length = 0.0
        for j in range(p):
            weight = weighted[j] if prior.full_noise else weighted[j] * precision[j, 0]
            length += weight * coef[j, b]
            for d in range(k):
                pull[d] += weight * (coef[j, d] - mean[j, d])
        for c in range(k):
            for d in range(k):
                form[c, d] = length * blocks[0, c, d]
        return form, apply(blocks[0], pull)
    for i in range(p):
        if prior.structure == BY_CHANNEL:
            for c in range(k):
                first, last = (0, prior.coupled) if c < prior.coupled else (c, c + 1)
                for d in range(first, last):
                    weight = coef[i, a] * blocks[i, c, d]
                    form[c, d] += weight * coef[i, b]
                    pull[c] += weight * (coef[i, d] - mean[i, d])
        else:
            for c in range(k):
                for j in range(p):
                    for d in range(k):
                        weight = coef[i, a] * blocks[0, i * k + c, j * k + d]
                        form[c, d] += weight * coef[j, b]
                        pull[c] += weight * (coef[j, d] - mean[j, d])
    return form, pull


@kernel
def source_terms(prior: Prior, basis: Basis, b: int, carry: bool) -> tuple[Array, Array]:
    """Expand the latents' prior for ``z_b -> z_b + Z t`` as ``-t' form t / 2 + t' pull``.

    With `carry`, ``R`` changes basis too, and only its own prior and ``S0`` resist the move.
    """
    k, m = basis.overlap.shape
    q = k - m
    form, pull = np.zeros((k, k)), np.zeros(k)
    own = basis.source_precision[b - q]
    for c in range(q if carry else 0, k):
        for d in range(q if carry else 0, k):
            if carry:
                square = basis.mean_gram[c - q, d - q] + prior.source_scale[c - q, d - q]
                pull[c] += (square - basis.overlap[d, c - q]) * own[d - q]
            else:
                square = basis.gram[c, d]
                if d >= q:
                    pull[c] += (basis.overlap[c, d - q] - square) * own[d - q]
            form[c, d] = own[b - q] * square
    return form, pull


@leaf
def _mix_rows(a: Array, b: int, t: Array) -> None:
    """Replace row `b` by ``t' a``."""
    for j in range(a.shape[1]):
        total = 0.0
        for c in range(a.shape[0]):
            total += t[c] * a[c, j]
        a[b, j] = total


@leaf
def _unmix_columns(a: Array, b: int, t: Array) -> None:
    """Right-multiply by the inverse of the matrix that `_mix_rows` applies."""
    for j in range(a.shape[0]):
        value = a[j, b] / t[b]
        for c in range(a.shape[1]):
            a[j, c] -= t[c] * value
        a[j, b] = value


@kernel
def replace_latent(coef: Array, basis: Basis, b: int, t: Array, carry: bool) -> None:
    """Set ``z_b = Z t`` and undo the change in the coefficients."""
    q = basis.overlap.shape[0] - basis.overlap.shape[1]
    _unmix_columns(coef, b, t)
    _mix_rows(basis.overlap, b, t)
    _mix_rows(basis.weights, b, t)
    mixed = apply(basis.gram, t)
    mixed[b] = inner(mixed, t)
    for c in range(t.shape[0]):
        basis.gram[b, c] = basis.gram[c, b] = mixed[c]
    if carry:
        for _ in range(2):
            _unmix_columns(basis.source_precision, b - q, t[q:])
            assign(basis.source_precision, transpose(basis.source_precision))


@kernel
def shear(
    rng: Generator,
    prior: Prior,
    coef: Array,
    precision: Array,
    basis: Basis,
    b: int,
    carry: bool,
    draw: bool,
) -> None:
    """Add a Gaussian combination of the other columns of ``Z`` to column `b`."""
    k, m = basis.overlap.shape
    form, t = prior_terms(prior, coef, precision, b, b)
    source_form, source_pull = source_terms(prior, basis, b, carry)
    first = k - m if carry else 0
    for c in range(k):
        t[c] += source_pull[c]
        for d in range(k):
            if c == b or d == b or min(c, d) < first:
                form[c, d] = 1.0 if c == d else 0.0
            else:
                form[c, d] += source_form[c, d]
    if factorise(form):  # singular only when a latent has died at a mode
        gaussian(rng, form, t, draw)
        for c in range(first):
            t[c] = 0.0
        t[b] = 1.0
        replace_latent(coef, basis, b, t, carry)


@kernel
def stretch(
    rng: Generator,
    prior: Prior,
    coef: Array,
    precision: Array,
    basis: Basis,
    b: int,
    carry: bool,
    draw: bool,
    power: float,
) -> None:
    """Multiply column `b` of ``Z`` by ``u``, whose density has the factor ``|u|^power``."""
    form, pull = prior_terms(prior, coef, precision, b, b)
    source_form, source_pull = source_terms(prior, basis, b, carry)
    c = np.zeros(5)
    c[0], c[3], c[4] = power, form[b, b], pull[b]
    if carry:
        c[3] += source_form[b, b]
        c[4] += source_pull[b]
    else:
        c[1], c[2] = source_form[b, b], -source_pull[b]
    if not c[3] > 0.0:
        return
    u = np.exp(move(rng, SCALING, c, 8.0 / np.sqrt(1.0 + abs(power)), draw))
    if not prior.isotropic:
        gain = 2.0 * (u * (c[2] - c[1]) + (c[4] - c[3]) / u)  # in log density, from u to -u
        if uniform(rng) * (1.0 + np.exp(-gain)) < 1.0 if draw else gain > 1e-6:
            u = -u
    t = np.zeros(coef.shape[1])
    t[b] = u
    replace_latent(coef, basis, b, t, carry)


@kernel
def rotate(
    rng: Generator,
    prior: Prior,
    coef: Array,
    precision: Array,
    basis: Basis,
    a: int,
    b: int,
    draw: bool,
) -> None:
    """Turn two factors in their plane, which only the prior on the loadings can notice."""
    aa, pull_a = prior_terms(prior, coef, precision, a, a)
    bb, pull_b = prior_terms(prior, coef, precision, b, b)
    ab, _ = prior_terms(prior, coef, precision, a, b)
    # (C_a, C_b) gains (cos - 1) (C_a, C_b) + sin (C_b, -C_a)
    c = np.empty(5)
    c[0] = aa[a, a] + 2.0 * ab[a, b] + bb[b, b]
    c[1] = bb[a, a] - 2.0 * ab[b, a] + aa[b, b]
    c[2] = ab[a, a] - aa[a, b] + bb[b, a] - ab[b, b]
    c[3] = pull_a[a] + pull_b[b]
    c[4] = pull_b[a] - pull_a[b]
    if abs(c[0] - c[1]) + abs(c[0] - c[3]) + abs(c[2]) + abs(c[4]) <= 1e-9 * c[0] and not draw:
        return  # a flat orbit has no mode to go to
    angle = move(rng, ROTATION, c, 2.0 * np.pi, draw)
    turn = np.eye(coef.shape[1])
    turn[a, a] = turn[b, b] = np.cos(angle)
    turn[a, b], turn[b, a] = np.sin(angle), -np.sin(angle)
    assign(coef, product(coef, transpose(turn)))
    assign(basis.gram, product(product(turn, basis.gram), transpose(turn)))
    assign(basis.weights, product(turn, basis.weights))


@kernel
def change_basis(
    rng: Generator,
    rows: Rows,
    prior: Prior,
    state: Parameters,
    how: int,
    general: bool | None = True,
) -> None:
    """Shift, shear, stretch and rotate every latent."""
    coef, n, draw = state.coef, rows.total, how == DRAW
    (p, k), m = coef.shape, rows.source_mean.shape[1]
    precision = noise_precision(state.noise, prior.full_noise)
    basis = Basis(
        cross(rows.design, rows.design),
        cross(rows.design, rows.source_mean),
        cross(rows.source_mean, rows.source_mean),
        invert(state.source_cov),
        np.eye(k),
    )
    for stage in range(2 if prior.free_source_cov else 1):
        carry = stage == 1
        # Jacobians count for what is integrated over: everything in Gibbs, S in EM, nothing in ICM.
        power = 0.0 if how == MODE else n
        if draw:
            power += m + 1.0 - p if carry else -p
        if carry:
            power -= n + prior.source_df + m + 1.0
        for b in range(k - m, k):
            shear(rng, prior, coef, precision, basis, b, carry, draw)
            stretch(rng, prior, coef, precision, basis, b, carry, draw, power)
    if general is not None and prior.free_source_cov:
        assign(state.source_cov, invert(basis.source_precision))
    elif general is not None and not prior.isotropic:
        for a in range(k - m, k):
            for b in range(a + 1, k):
                rotate(rng, prior, coef, precision, basis, a, b, draw)
    assign(rows.design, product(rows.design, transpose(basis.weights)))

"""The conditional of the latents, and the likelihood that integrating them out leaves."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point, kernel
from latentzoo.samplers.kernels.dense import (
    Array,
    add,
    cholesky,
    cross,
    factorise,
    invert,
    log_determinant,
    product,
    solve_upper,
    transpose,
)
from latentzoo.samplers.kernels.draws import bartlett, gaussian
from latentzoo.samplers.moves.factor_table.rows import DRAW, EXPECT, MEAN, MODE, Parameters, Rows


@kernel
def noise_precision(noise: Array, full: bool) -> Array:
    """Return ``Sigma^-1``, stored as the noise is."""
    if full:
        return invert(noise)
    out = np.empty(noise.shape)
    for j in range(noise.shape[0]):
        out[j, 0] = 1.0 / noise[j, 0]
    return out


@kernel
def weigh(precision: Array, full: bool, a: Array) -> Array:
    """Return ``Sigma^-1 a``."""
    if full:
        return product(precision, a)
    out = np.empty(a.shape)
    for j in range(a.shape[0]):
        for c in range(a.shape[1]):
            out[j, c] = precision[j, 0] * a[j, c]
    return out


@kernel
def loading_of(coef: Array, m: int) -> Array:
    """Return a copy of the last `m` columns."""
    q = coef.shape[1] - m
    out = np.empty((coef.shape[0], m))
    for j in range(coef.shape[0]):
        for c in range(m):
            out[j, c] = coef[j, q + c]
    return out


@kernel
def residuals(rows: Rows, coef: Array, imputed: bool) -> Array:
    """Return ``X - Z C'``, zero at missing entries unless they have been imputed."""
    out = product(rows.design, transpose(coef))
    data, observed = rows.data, rows.observed
    for g in range(observed.shape[0]):
        for i in range(rows.first[g], rows.first[g + 1]):
            for j in range(out.shape[1]):
                out[i, j] = data[i, j] - out[i, j] if imputed or observed[g, j] else 0.0
    return out


@kernel
def update_latents(
    rng: Generator, rows: Rows, state: Parameters, precision: Array, full: bool, how: int
) -> tuple[Array, Array]:
    """Overwrite the latents, and under full noise the missing entries, given the parameters.

    The unknowns of a row are its missing residuals followed by ``s - s0``. Return for each group
    the factor of the latents' precision, and the log determinant of the missing entries'.
    """
    design, data, source_mean, observed = rows.design, rows.data, rows.source_mean, rows.observed
    p, m = data.shape[1], source_mean.shape[1]
    q, groups = design.shape[1] - m, observed.shape[0]
    for i in range(design.shape[0]):
        for c in range(m):
            design[i, q + c] = source_mean[i, c]
    loading = loading_of(state.coef, m)
    weighted = weigh(precision, full, loading)
    complete = cross(loading, weighted)
    add(complete, 1.0, invert(state.source_cov))
    residual = residuals(rows, state.coef, False)
    pull = product(residual, weighted)

    factors, missing_logdet = np.empty((groups, m, m)), np.zeros(groups)
    missing = np.empty(p, np.int64)
    for g in range(groups):
        gaps = 0
        for j in range(p):
            if not observed[g, j]:
                missing[gaps] = j
                gaps += 1
        h = gaps if full else 0
        factor = np.empty((h + m, h + m))
        for a in range(m):
            for b in range(m):
                factor[h + a, h + b] = complete[a, b]
        for e in range(gaps):
            j = missing[e]
            for a in range(m):
                if full:
                    factor[h + a, e] = -weighted[j, a]
                else:
                    for b in range(m):
                        factor[a, b] -= weighted[j, a] * loading[j, b]
            for f in range(h):
                factor[e, f] = precision[j, missing[f]]
        if not factorise(factor):
            raise np.linalg.LinAlgError("Matrix is not positive definite.")
        for a in range(m):
            for b in range(m):
                factors[g, a, b] = factor[h + a, h + b]
        for e in range(h):
            missing_logdet[g] += 2.0 * np.log(factor[e, e])

        spare = rows.first[g] + rows.filled[g]
        spread = factor
        if how == DRAW and spare < rows.first[g + 1]:
            spread = bartlett(rng, rows.size[g] - rows.filled[g], h + m)
        w = np.empty(h + m)
        for i in range(rows.first[g], rows.first[g + 1]):
            if i < spare:
                for e in range(h):
                    total = 0.0
                    for j in range(p):
                        total -= precision[missing[e], j] * residual[i, j]
                    w[e] = total
                for c in range(m):
                    w[h + c] = pull[i, c]
                gaussian(rng, factor, w, how == DRAW)
            else:
                for c in range(h + m):
                    w[c] = spread[c, i - spare] if how == DRAW else 0.0
                if how == EXPECT or (how == MODE and i - spare < h):
                    w[i - spare] = np.sqrt(rows.size[g])
                solve_upper(factor, w)
            for e in range(h):
                total = w[e]
                for c in range(q + m):
                    total += state.coef[missing[e], c] * design[i, c]
                data[i, missing[e]] = total
            for c in range(m):
                design[i, q + c] += w[h + c]
    return factors, missing_logdet


@kernel
def deviations(rows: Rows) -> Array:
    """Return ``S - S0``."""
    out = loading_of(rows.design, rows.source_mean.shape[1])
    add(out, -1.0, rows.source_mean)
    return out


@entry_point
def log_likelihood(
    rng: Generator, rows: Rows, state: Parameters, full: bool, integrate: bool
) -> Array:
    """Set the latents to their mean and return each row's log density.

    The latents are integrated out, or else counted with their prior at that mean. Over
    compressed rows only the sum has meaning.
    """
    p, m = rows.data.shape[1], rows.source_mean.shape[1]
    precision = noise_precision(state.noise, full)
    factors, missing_logdet = update_latents(rng, rows, state, precision, full, MEAN)
    residual = residuals(rows, state.coef, full)
    weighted = product(residual, precision) if full else residual
    deviation = deviations(rows)
    pulled = product(deviation, invert(state.source_cov))
    log_two_pi = np.log(2.0 * np.pi)
    shared = log_determinant(cholesky(state.source_cov))
    channel_term, channel_weight = np.full(p, log_two_pi), np.ones(p)
    if full:
        shared += log_determinant(cholesky(state.noise))
    else:
        for j in range(p):
            channel_term[j] += np.log(state.noise[j, 0])
            channel_weight[j] = precision[j, 0]

    out = np.zeros(residual.shape[0])
    for g in range(rows.observed.shape[0]):
        constant = shared + missing_logdet[g]
        constant += log_determinant(factors[g]) if integrate else m * log_two_pi
        for j in range(p):
            if rows.observed[g, j]:
                constant += channel_term[j]
        for i in range(rows.first[g], rows.first[g] + rows.filled[g]):
            total = constant * rows.size[g] / rows.filled[g]
            for j in range(p):
                total += residual[i, j] * weighted[i, j] * channel_weight[j]
            for c in range(m):
                total += deviation[i, c] * pulled[i, c]
            out[i] = -0.5 * total
    return out

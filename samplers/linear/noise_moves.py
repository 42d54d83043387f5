"""Moves between the latents' share of the variance and the noise, with the latents integrated out.

They leave the latents stale, so a sweep draws those next.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import kernel, leaf
from latentzoo.samplers.kernels.dense import (
    Array,
    add,
    add_outer,
    apply,
    cholesky,
    cross,
    inner,
    invert,
    invert_lower,
    product,
    solve_lower,
    solve_upper,
)
from latentzoo.samplers.kernels.draws import normals, uniform
from latentzoo.samplers.linear.curves import EXCHANGE, RADIUS, VARIANCE, Curve, move
from latentzoo.samplers.linear.parameters import prior_noise_scale
from latentzoo.samplers.linear.records import CONJUGATE, Prior
from latentzoo.samplers.moves.factor_table.latents import (
    loading_of,
    noise_precision,
    update_latents,
    weigh,
)
from latentzoo.samplers.moves.factor_table.rows import MEAN, Parameters, Rows
from latentzoo.samplers.moves.slices import slice_step, slice_within

_REPEATS = 2


@leaf
def _noise_exponent(prior: Prior, j: int) -> float:
    """Return the power of ``|Sigma|^-1/2`` in the joint prior."""
    p, k = prior.coef_mean.shape
    dimension = p if prior.full_noise else 1
    return prior.noise_df[j] + dimension + 1.0 + (k if prior.structure == CONJUGATE else 0)


@kernel
def _latent_factor(loading: Array, precision: Array, source_cov: Array) -> Array:
    """Return the factor of the latents' precision in a complete row, under diagonal noise."""
    total = cross(loading, weigh(precision, False, loading))
    add(total, 1.0, invert(source_cov))
    return cholesky(total)


@kernel
def _variance_along(factor: Array, v: Array) -> float:
    """Return ``v' P^-1 v``."""
    solved = v.copy()
    solve_lower(factor, solved)
    return inner(solved, solved)


@kernel
def update_quiet_channels(
    rng: Generator, rows: Rows, prior: Prior, state: Parameters, draw: bool
) -> None:
    """Update each noise variance that is small enough to pin the latents to its channel.

    Given the latents such a variance barely moves. A channel qualifies while its noise is below
    the variance that the other channels leave in its signal; at most ``2 m`` do. A draw that
    would leave that region is rejected, which keeps the update exact.
    """
    coef, noise = state.coef, state.noise
    loading = loading_of(coef, rows.source_mean.shape[1])
    precision = noise_precision(noise, prior.full_noise)
    factor = _latent_factor(loading, precision, state.source_cov)
    scale = prior_noise_scale(prior, coef)
    for j in range(coef.shape[0]):
        if _variance_along(factor, loading[j]) < 0.5 * noise[j, 0]:
            continue
        precision[j, 0] = 0.0
        limit = _variance_along(_latent_factor(loading, precision, state.source_cov), loading[j])
        factors, _ = update_latents(rng, rows, state, precision, prior.full_noise, MEAN)
        c = np.zeros(3 + 3 * factors.shape[0])
        c[0], c[2] = noise[j, 0], scale[j, 0]
        c[1] = 0.5 * _noise_exponent(prior, j) - (1.0 if draw else 0.0)
        for g in range(factors.shape[0]):
            if rows.observed[g, j]:
                c[3 * g + 3], c[3 * g + 4] = rows.size[g], _variance_along(factors[g], loading[j])
                for i in range(rows.first[g], rows.first[g] + rows.filled[g]):
                    c[3 * g + 5] += (rows.data[i, j] - inner(rows.design[i], coef[j])) ** 2
        proposal = noise[j, 0] * np.exp(move(rng, VARIANCE, c, 5.0, draw))
        if proposal <= limit or not draw:
            noise[j, 0] = proposal
        precision[j, 0] = 1.0 / noise[j, 0]
        factor = _latent_factor(loading, precision, state.source_cov)


@kernel
def exchange_source_cov(rng: Generator, prior: Prior, state: Parameters) -> None:
    """Pass variance between ``R`` and a full ``Sigma``, holding ``L R L' + Sigma`` fixed.

    Each step adds ``t v v'`` to ``R``, for a direction that depends only on what is held fixed.
    """
    m = state.source_cov.shape[0]
    loading = loading_of(state.coef, m)
    weighted = product(invert(state.noise), loading)
    source_precision = invert(state.source_cov)
    # L' Sigma^-1 L and L' Sigma^-1 G Sigma^-1 L are all that the noise's prior needs.
    seen = cross(loading, weighted)
    spread = cross(weighted, product(prior_noise_scale(prior, state.coef), weighted))
    total = seen.copy()
    add(total, 1.0, source_precision)
    metric = product(product(seen, invert(total)), source_precision)  # L' (L R L' + Sigma)^-1 L
    add(metric, prior.source_df, invert(prior.source_scale))
    directions = cholesky(metric)

    change, c = np.zeros((m, m)), np.empty(6)
    c[0], c[3] = prior.source_df + m + 1.0, _noise_exponent(prior, 0)
    for _ in range(m * (m + 1) // 2 + 1):
        v = normals(rng, m)
        solve_upper(directions, v)
        a, b, d = apply(source_precision, v), apply(seen, v), apply(spread, v)
        c[1], c[2] = inner(v, a), inner(a, apply(prior.source_scale, a))
        c[4], c[5] = inner(v, b), inner(v, d)
        if not c[4] > 0.0:
            continue
        curve = Curve(EXCHANGE, c)
        t = slice_within(rng, curve, curve.height(0.0), -1.0 / c[1], 1.0 / c[4])[0]
        gain = t / (1.0 - t * c[4])
        add_outer(change, t, v, v)
        add_outer(source_precision, -t / (1.0 + t * c[1]), a, a)
        add_outer(seen, gain, b, b)
        add_outer(spread, gain, b, d)
        add_outer(spread, gain, d, b)
        add_outer(spread, gain * gain * c[5], b, b)
    add(state.source_cov, 1.0, change)
    for i in range(loading.shape[0]):
        moved = apply(change, loading[i])
        for j in range(i + 1):
            state.noise[i, j] -= inner(moved, loading[j])
            state.noise[j, i] = state.noise[i, j]


@kernel
def _direction_target(
    z: Array, factor: Array, total: Array, centre: Array, power: float
) -> tuple[Array, Array, float]:
    """Return ``factor' z``, the mean of a Langevin proposal for that, and the log target."""
    p = z.shape[0]
    white, drift = np.zeros(p), apply(total, z)
    size, pull = 1.0 + inner(z, drift), inner(centre, z)
    for i in range(p):
        drift[i] = (
            drift[i] * (2.0 * power / size + pull / np.sqrt(size)) + np.sqrt(size) * centre[i]
        )
        for j in range(i + 1):
            white[j] += factor[i, j] * z[i]
    solve_lower(factor, drift)
    return white, drift, power * np.log(size) + np.sqrt(size) * pull - 0.5 * inner(white, white)


@kernel
def _langevin_direction(
    rng: Generator, z: Array, factor: Array, total: Array, centre: Array, power: float
) -> None:
    """Update `z` by a Metropolis-adjusted Langevin step, for a target far from the origin."""
    white, drift, value = _direction_target(z, factor, total, centre, power)
    new = normals(rng, z.shape[0])
    log_ratio = 0.5 * inner(new, new) - value
    for j in range(z.shape[0]):
        new[j] += drift[j]
    solve_upper(factor, new)
    _, drift, value = _direction_target(new, factor, total, centre, power)
    for j in range(z.shape[0]):
        log_ratio -= 0.5 * (white[j] - drift[j]) ** 2
    if np.log(uniform(rng)) < log_ratio + value:
        for j in range(z.shape[0]):
            z[j] = new[j]


class _Ellipse(NamedTuple):
    """The target along ``z cos + y sin``, over the normal that ``y`` was drawn from."""

    power: float
    size: tuple[float, float, float]  # z'Tz, z'Ty and y'Ty
    pull: tuple[float, float]  # the centre times z and y
    excess: tuple[float, float, float]  # the same products in the precision that is left over

    def height(self, angle: float) -> float:
        a, b = np.cos(angle), np.sin(angle)
        size = 1.0 + a * a * self.size[0] + 2.0 * a * b * self.size[1] + b * b * self.size[2]
        excess = a * a * self.excess[0] + 2.0 * a * b * self.excess[1] + b * b * self.excess[2]
        pull = a * self.pull[0] + b * self.pull[1]
        return self.power * np.log(size) + np.sqrt(size) * pull - excess


@kernel
def _ellipse_direction(
    rng: Generator, z: Array, factor: Array, total: Array, centre: Array, power: float
) -> None:
    """Update `z` by elliptical slice sampling (Murray et al. 2010), good near the origin."""
    p = z.shape[0]
    inflation = 1.0 + 2.0 * power / p  # N^power pushes outward; a wider ellipse follows it
    shrink = 0.5 * (1.0 - 1.0 / inflation)
    white, shock = _direction_target(z, factor, total, centre, power)[0], normals(rng, p)
    for j in range(p):
        shock[j] *= np.sqrt(inflation)
    y = shock.copy()
    solve_upper(factor, y)
    total_y = apply(total, y)
    ellipse = _Ellipse(
        power,
        (inner(z, apply(total, z)), inner(z, total_y), inner(y, total_y)),
        (inner(centre, z), inner(centre, y)),
        (shrink * inner(white, white), shrink * inner(white, shock), shrink * inner(shock, shock)),
    )
    angle = slice_step(rng, ellipse, ellipse.height(0.0), 2.0 * np.pi, 1)[0]
    for j in range(p):
        z[j] = np.cos(angle) * z[j] + np.sin(angle) * y[j]


@kernel
def _sample_direction(
    rng: Generator, z: Array, factor: Array, total: Array, centre: Array, power: float
) -> None:
    """Update `z` across the ray through it, and then along it.

    With ``N = 1 + z' total z`` the target is ``N^power exp(sqrt(N) centre'z) N(z; 0, P^-1)``.
    """
    for _ in range(_REPEATS):
        _langevin_direction(rng, z, factor, total, centre, power)
        _ellipse_direction(rng, z, factor, total, centre, power)
    white, c = _direction_target(z, factor, total, centre, power)[0], np.empty(5)
    c[0], c[1], c[2] = z.shape[0], power, inner(z, apply(total, z))
    c[3], c[4] = inner(white, white), inner(centre, z)
    stretch = np.exp(move(rng, RADIUS, c, 1.5, True))
    for j in range(z.shape[0]):
        z[j] *= stretch


@kernel
def exchange_loadings(rng: Generator, prior: Prior, state: Parameters) -> None:
    """Trade each whitened loading ``l`` against a full ``Sigma``, holding ``T = Sigma + l l'``.

    Needs ``S0 = 0`` and the conjugate prior. Writing ``Sigma^-1 = T^-1 + z z'`` removes the
    constraint that ``Sigma`` be positive definite; ``l = T z / sqrt(N)`` has Jacobian
    ``N^-(p + 2)/2``.
    """
    coef, noise = state.coef, state.noise
    (p, k), m = coef.shape, state.source_cov.shape[0]
    root = cholesky(state.source_cov)
    unroot = invert_lower(root)
    precision = invert(noise)
    scale = prior_noise_scale(prior, coef)
    power = 0.5 * (_noise_exponent(prior, 0) - p - 2.0)
    for c in range(m):
        f = np.zeros(k)  # C changes by (change in l) f'
        old = np.zeros(p)
        for d in range(m):
            f[k - m + d] = unroot[c, d]
            for j in range(p):
                old[j] += coef[j, k - m + d] * root[d, c]
        pulled = apply(prior.coef_precision[0], f)
        h = inner(f, pulled)
        offset, centre = np.zeros(p), np.empty(p)  # l minus its prior mean; h times that mean
        for j in range(p):
            for d in range(k):
                offset[j] += (coef[j, d] - prior.coef_mean[j, d]) * pulled[d] / h
            centre[j] = h * (old[j] - offset[j])
        z = apply(precision, old)
        size = np.sqrt(1.0 + inner(z, old))
        for j in range(p):
            z[j] /= size
        add_outer(noise, 1.0, old, old)
        add_outer(precision, -1.0, z, z)
        add_outer(scale, -h, offset, offset)
        quadratic = scale.copy()
        add_outer(quadratic, 1.0 / h, centre, centre)
        add(quadratic, h, noise)

        _sample_direction(rng, z, cholesky(quadratic), noise, centre, power)

        new = apply(noise, z)
        size = np.sqrt(1.0 + inner(z, new))
        for j in range(p):
            new[j] /= size
            old[j] = new[j] - old[j]
            offset[j] += old[j]
        add_outer(coef, 1.0, old, f)
        add_outer(noise, -1.0, new, new)
        add_outer(precision, 1.0, z, z)
        add_outer(scale, h, offset, offset)

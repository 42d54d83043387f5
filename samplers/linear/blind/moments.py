"""The parameters given the sources' second moments, drawn or expected."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.blocks import diagonal_blocks
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.blind.paths import lagged_squares
from latentzoo.samplers.linear.blind.problem import BlindProblem, Parameters
from latentzoo.samplers.linear.blind.sources import Expectation, symmetric, taps_of
from latentzoo.samplers.moves.covariances import update_covariance, update_variances
from latentzoo.samplers.moves.gaussian import update_responses


class Moments(NamedTuple):
    """Cross products of ``Z = (U, S)`` and ``X``, and of each source with its own past."""

    design: Array  # Z'Z
    cross: Array  # X'Z
    data: Array  # X'X; with gaps, only its diagonal is right
    lagged: Array

    def squares(self, coef: Array) -> Array:
        """Return the cross products of the errors ``X - Z C'``."""
        half = (self.cross - 0.5 * coef @ self.design) @ coef.T
        return self.data - half - half.T


def _products(problem: BlindProblem, known: Array, gram: Array, deviation: Array) -> list[Array]:
    q, fixed = problem.q, problem.fixed
    sources = deviation + problem.source_mean if fixed > q else deviation
    across = known.T @ sources
    design = np.vstack(
        [np.hstack([gram[:q, :q], across[:q]]), np.hstack([across[:q].T, sources.T @ sources])]
    )
    return [design, np.hstack([gram[fixed:, :q], across[fixed:]]), gram[fixed:, fixed:].copy()]


def drawn_moments(problem: BlindProblem, known: Array, gram: Array, deviation: Array) -> Moments:
    """Return the moments of filled data and a draw of ``D``."""
    design, cross, data = _products(problem, known, gram, deviation)
    if problem.student:
        return Moments(design, cross, data, np.zeros((problem.m, 1, 1)))
    lagged = lagged_squares(deviation, problem.left, problem.order)
    return Moments(design, cross, data, symmetric(lagged))


def expected_moments(
    problem: BlindProblem, parameters: Parameters, known: Array, gram: Array, found: Expectation
) -> Moments:
    """Return their expectation. Gaps that `found` left open must hold their means in `known`."""
    (design, cross, data), q = _products(problem, known, gram, found.mean), problem.q
    design[q:, q:] += found.covs.sum(axis=0)
    if len(found.covs) > 1:
        loading, missing = parameters.coef[:, q:], 1.0 * ~problem.seen
        shared = np.einsum("jab,jb->ja", np.tensordot(missing.T, found.covs, 1), loading)
        cross[:, q:] += shared
        noise = parameters.noise.diagonal() * problem.gaps.sum(axis=0)
        data += np.diag((shared * loading).sum(axis=1) + noise)
    return Moments(design, cross, data, found.lagged)


def score(problem: BlindProblem, parameters: Parameters, moments: Moments) -> Parameters:
    """Return the gradient of the log likelihood, from expected moments (Fisher's identity)."""
    coef, noise, ar = parameters
    precision = problem.precision(noise)[0]
    return Parameters(
        precision @ (moments.cross - coef @ moments.design),
        0.5 * (precision @ moments.squares(coef) @ precision - problem.n * precision),
        np.einsum("cij,cj->ci", moments.lagged[:, 1:], taps_of(ar)),
    )


def coef_conditional(problem: BlindProblem, noise: Array, moments: Moments) -> tuple[Array, Array]:
    """Return the precision and linear term of ``C - C0``, for each group of channels."""
    prior, precision = problem.prior, problem.precision(noise)[0]
    blocks = diagonal_blocks(precision, problem.serial.group)
    own = moments.design + (prior.coef_precision[0] if problem.serial.conjugate else 0.0)
    size = blocks.shape[1] * len(own)
    total = np.einsum("gij,ab->giajb", blocks, own).reshape(-1, size, size)
    linear = precision @ (moments.cross - prior.coef_mean @ moments.design)
    total = total if problem.serial.conjugate else total + prior.coef_precision
    return total, linear.reshape(-1, size, 1)


def noise_conditional(problem: BlindProblem, coef: Array, moments: Moments) -> tuple[Array, Array]:
    """Return the noise's degrees of freedom for each channel, and its (p, p) scale."""
    prior, scale = problem.prior, problem.noise_scale + moments.squares(coef)
    if not problem.serial.conjugate:
        return prior.noise_df + problem.n, scale
    offset = coef - prior.coef_mean
    scale += offset @ prior.coef_precision[0] @ offset.T
    return prior.noise_df + problem.n + coef.shape[1], 0.5 * (scale + scale.T)


def update_parameters(
    rng: Generator, problem: BlindProblem, last: Parameters, moments: Moments, draw: bool
) -> Parameters:
    """Update the coefficients, the noise and the autoregressions."""
    precision, linear = coef_conditional(problem, last.noise, moments)
    if draw:
        linear = linear + np.linalg.cholesky(precision) @ rng.standard_normal(linear.shape)
    coef = problem.prior.coef_mean + np.linalg.solve(precision, linear).reshape(last.coef.shape)
    df, scale = noise_conditional(problem, coef, moments)
    if problem.full_noise:
        noise = update_covariance(rng, df[0], scale, draw)
    else:
        noise = np.diag(update_variances(rng, df, scale.diagonal().copy(), draw))
    if problem.student:
        return Parameters(coef, noise, last.ar)
    past, present = moments.lagged[:, 1:, 1:].copy(), moments.lagged[:, 1:, 0].copy()
    prior = np.eye(problem.order) / problem.serial.options.ar_var
    return Parameters(
        coef, noise, update_responses(rng, past, present, np.ones(problem.m), prior, draw)
    )

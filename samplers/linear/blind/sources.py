"""What the data say of the sources, given the parameters."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import betaln

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.blind.paths import (
    covariances,
    eliminate,
    lagged_squares,
    substitute,
)
from latentzoo.samplers.linear.blind.problem import BlindProblem, Parameters
from latentzoo.samplers.linear.blind.rows import bound_rows, draw_rows

_LOG_TWO_PI = np.log(2 * np.pi)


class Expectation(NamedTuple):
    """The posterior of ``D``, exact for autoregressive sources and variational for Student."""

    mean: Array  # (n, m)
    covs: Array  # (pattern, m, m), summed over rows
    lagged: Array  # (m, order + 1, order + 1)
    log_terms: Array  # (n,) what the sources add to the log density of the residuals as noise


def symmetric(lower: Array) -> Array:
    """Complete matrices from their lower triangles."""
    return lower + np.tril(lower, -1).mT


def taps_of(ar: Array) -> Array:
    """Return each source's filter that gives its innovations."""
    return np.hstack([np.ones((len(ar), 1)), -ar])


class Evidence:
    """The likelihood of ``D`` is ``exp(linear_t d_t - d_t' grams[pattern_t] d_t / 2)`` in row t."""

    def __init__(
        self, problem: BlindProblem, parameters: Parameters, filled: Array | None = None
    ) -> None:
        """With `filled`, which stands for `known`, the gaps count as observed."""
        self.problem, self.parameters = problem, parameters
        loading, to_residuals = parameters.coef[:, problem.q :], problem.to_residuals(parameters)
        weighted = problem.precision(parameters.noise)[0] @ loading
        self.linear = (problem.known if filled is None else filled) @ (to_residuals @ weighted)
        self.grams, self.pattern = (loading.T @ weighted)[None], 0 * problem.pattern
        if filled is None and (rows := problem.gappy).size:
            outer = (loading[:, :, None] * weighted[:, None]).reshape(problem.p, -1)
            self.grams = (problem.seen @ outer).reshape(-1, problem.m, problem.m)
            self.linear[rows] = (
                problem.known[rows] @ to_residuals * ~problem.gaps[rows]
            ) @ weighted
            self.pattern = problem.pattern

    def draw(self, rng: Generator, last: Array) -> Array:
        """Draw ``D``. Student sources need their `last` value."""
        problem = self.problem
        if problem.student:
            return draw_rows(rng, self.grams, self.pattern, self.linear, problem.df, last)
        parts = eliminate(self.grams, self.pattern, taps_of(self.parameters.ar), problem.left)
        return substitute(parts, self.linear, rng.standard_normal(self.linear.shape))

    def expectation(self, weights: Array, error: float = 1e-4) -> Expectation:
        """Average over ``D``. Student sources' (n, m) `weights` are improved in place."""
        problem, df = self.problem, self.problem.df
        if problem.student:
            mean, covs, terms = bound_rows(
                self.grams, self.pattern, self.linear, df, weights, error
            )
            peak = 0.5 * (_LOG_TWO_PI - np.log(df)) - betaln(0.5, 0.5 * df)
            no_lags = np.zeros((problem.m, 1, 1))
            return Expectation(mean, symmetric(covs), no_lags, terms + problem.m * peak)
        parts = eliminate(self.grams, self.pattern, taps_of(self.parameters.ar), problem.left)
        mean = substitute(parts, self.linear, self.linear[:0])
        covs, lagged = covariances(parts, self.pattern, len(self.grams), problem.left)
        lagged += lagged_squares(mean, problem.left, problem.order)
        terms = parts.log_size[parts.block] + 0.5 * np.einsum("tc,tc->t", mean, self.linear)
        return Expectation(mean, symmetric(covs), symmetric(lagged), terms)


def log_noise_terms(problem: BlindProblem, parameters: Parameters) -> Array:
    """Return each row's log density if all of ``X - U B' - S0 L'`` were noise."""
    residual = problem.known @ problem.to_residuals(parameters)
    precision, log_size = problem.precision(parameters.noise)
    if problem.full_noise:
        return -0.5 * (
            (residual @ precision * residual).sum(1) + log_size + problem.p * _LOG_TWO_PI
        )
    variance = parameters.noise.diagonal()
    volumes = (problem.seen @ (np.log(variance) + _LOG_TWO_PI))[problem.pattern]
    residual[problem.gaps] = 0.0
    return -0.5 * (residual**2 @ (1.0 / variance) + volumes)

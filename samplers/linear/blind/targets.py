"""The densities in which the parameters move, with their gradients."""

from abc import ABC, abstractmethod

import numpy as np

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.blind.moments import expected_moments, score
from latentzoo.samplers.linear.blind.problem import BlindProblem, Parameters
from latentzoo.samplers.linear.blind.rows import excess_over_normal
from latentzoo.samplers.linear.blind.sources import Evidence

type Value = tuple[float, Parameters, Array]
"""A log likelihood, its gradient, and that for a turn ``R -> (I + A) R`` with the loadings held."""


class Target(ABC):
    """A function of the parameters and of the rotation ``R`` that their loadings have undergone."""

    def __init__(self, problem: BlindProblem, known: Array, gram: Array) -> None:
        self.problem, self.known, self.gram = problem, known, gram

    @abstractmethod
    def __call__(self, parameters: Parameters, turn: Array) -> Value:
        """Return the log likelihood of the filled data, less a constant."""


class Integrated(Target):
    """Autoregressive sources are integrated out."""

    def __call__(self, parameters: Parameters, turn: Array) -> Value:
        problem, to_residuals = self.problem, self.problem.to_residuals(parameters)
        found = Evidence(problem, parameters, self.known).expectation(np.empty((0, 0)))
        moments = expected_moments(problem, parameters, self.known, self.gram, found)
        precision, log_size = problem.precision(parameters.noise)
        misfit = np.vdot(self.gram @ to_residuals, to_residuals @ precision)
        value = found.log_terms.sum() - 0.5 * (misfit + problem.n * log_size)
        return float(value), score(problem, parameters, moments), np.zeros_like(turn)


class _AsIfNormal:
    """The posterior of ``D`` if it were normal: mean ``residuals @ gain``, and root `root`."""

    def __init__(self, problem: BlindProblem, parameters: Parameters, prior: float) -> None:
        self.loading = parameters.coef[:, problem.q :]
        self.precision, self.log_size = problem.precision(parameters.noise)
        self.weighted = self.precision @ self.loading
        values, self.axes = np.linalg.eigh(self.loading.T @ self.weighted)
        self.sizes = np.sqrt(values + prior)
        self.root = (self.axes / self.sizes) @ self.axes.T
        self.cov = self.root @ self.root
        self.gain, self.to_residuals = self.weighted @ self.cov, problem.to_residuals(parameters)


class Carried(Target):
    """Student sources follow the parameters, keeping their place within a normal posterior.

    That would be as good as integrating them out if they were normal. It is a change of variables
    whatever they are, so the move is exact.
    """

    def __init__(
        self,
        problem: BlindProblem,
        known: Array,
        gram: Array,
        parameters: Parameters,
        turn: Array,
        deviation: Array,
    ) -> None:
        super().__init__(problem, known, gram)
        self.prior = (problem.df + 1.0) / (problem.df + 3.0)  # the Student's information
        normal = _AsIfNormal(problem, parameters, self.prior)
        offset = deviation - known @ (normal.to_residuals @ normal.gain)
        self.shocks = offset @ ((normal.axes * normal.sizes) @ normal.axes.T @ turn.T)

    def _carried(self, normal: _AsIfNormal, turn: Array) -> Array:
        deviation = self.known @ (normal.to_residuals @ normal.gain)
        deviation += self.shocks @ (turn @ normal.root)
        return deviation

    def deviation(self, parameters: Parameters, turn: Array) -> Array:
        """Return the sources ``D`` that go with some parameters."""
        return self._carried(_AsIfNormal(self.problem, parameters, self.prior), turn)

    def __call__(self, parameters: Parameters, turn: Array) -> Value:
        problem, n, fixed = self.problem, self.problem.n, self.problem.fixed
        normal = _AsIfNormal(problem, parameters, self.prior)
        slopes = self._carried(normal, turn)
        excess = excess_over_normal(slopes.ravel(), problem.df, self.prior)
        by_known, by_shocks = self.known.T @ slopes, self.shocks.T @ slopes

        # The normal model's marginal likelihood, whose covariance is L L' / prior + Sigma.
        inverse = normal.precision - normal.gain @ normal.weighted.T
        crossed = self.gram @ normal.to_residuals
        squares = normal.to_residuals.T @ crossed
        log_size = 0.5 * normal.log_size + np.log(normal.sizes).sum()
        value = excess - 0.5 * np.vdot(inverse, squares) - n * log_size
        by_cov = 0.5 * (inverse @ squares @ inverse - n * inverse)
        by_coef = np.zeros_like(parameters.coef)
        by_coef[:, :fixed] = inverse @ crossed[:fixed].T - normal.gain @ by_known[:fixed].T

        # The excess depends on gain = Sigma^-1 L P^-1 and on root = P^-1/2.
        by_gain, axes, sizes = normal.to_residuals.T @ by_known, normal.axes, normal.sizes
        divided = -1.0 / (np.outer(sizes, sizes) * (sizes[:, None] + sizes))
        by_p = axes @ (divided * (axes.T @ turn.T @ by_shocks @ axes)) @ axes.T
        by_p -= normal.gain.T @ by_gain @ normal.cov
        by_weighted = normal.precision @ by_gain @ normal.cov
        through_p = normal.weighted @ (by_p + by_p.T)
        by_coef[:, problem.q :] += (
            2.0 / self.prior * by_cov @ normal.loading + by_weighted + through_p
        )
        by_noise = (by_weighted + 0.5 * through_p) @ normal.weighted.T
        gradient = Parameters(by_coef, by_cov - 0.5 * (by_noise + by_noise.T), parameters.ar)
        return float(value), gradient, by_shocks @ normal.root @ turn.T

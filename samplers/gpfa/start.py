"""Starting values: principal components, then a climb on circles."""

import numpy as np
from numpy.random import Generator
from scipy.special import logit

from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.quasi_newton import quasi_newton
from latentzoo.samplers.gpfa.circle import Circle, circle_size
from latentzoo.samplers.gpfa.density import log_prior
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.records import COEF_VAR, Parameters
from latentzoo.samplers.gpfa.scoring import Scoring, joint_metric, regional_metric
from latentzoo.samplers.kernels.components import principal_axes
from latentzoo.samplers.kernels.dense import Array

_STARTING_SCANS = (1.0, 2.5, 6.0)
_ITERATIONS = 60  # of a round, after which the circles are filled in again
_MOST_ROUNDS = 12


def first_guess(problem: Problem, scans: float, rng: Generator | None = None) -> Parameters:
    """Take principal components, turned so that autocorrelations differ most, or at random.

    Those of the changes from scan to scan serve for the noise factors.
    """
    prior, m, design = problem.prior, problem.m, problem.design
    grams = np.einsum("ti,ta,tb->iab", problem.seen * 1.0, design, design, optimize=True)
    ridge = np.eye(design.shape[1]) / COEF_VAR
    coef = np.linalg.solve(grams + ridge, (problem.data.T @ design)[..., None])[..., 0]
    residuals = problem.seen * (problem.data - design @ coef.T)
    noise = np.random.default_rng(0) if rng is None else rng
    loading, axes = 0.01 * noise.standard_normal((problem.q, m)), principal_axes(residuals, m)
    loading[:, : axes.shape[1]] += 0.9 * axes
    scores = residuals @ np.linalg.pinv(loading).T
    lagged = scores[2:].T @ scores[:-2] if rng is None else rng.standard_normal((m, m))
    loading = loading @ np.linalg.eigh(lagged + lagged.T)[1]
    factors = 0.01 * noise.standard_normal((problem.q, problem.u))
    if problem.u:
        axes = principal_axes(np.diff(residuals, axis=0), problem.u)
        factors[:, : axes.shape[1]] += 0.3 * axes
    spread = np.linspace(-0.3, 0.3, m) if rng is None else 0.5 * rng.standard_normal(m)
    share = np.minimum(scans * np.exp(spread) * problem.tr / prior.timescale[2], 0.5)
    variance = ((residuals**2).sum(axis=0) + prior.noise_scale) / (problem.counts + 1.0)
    return Parameters(
        coef,
        np.hstack([loading, factors]),
        np.log(np.maximum(variance - (loading**2).sum(axis=1), 0.1 * variance)),
        np.tile(prior.shape_mean, (problem.q, 1)),
        np.zeros((problem.q, problem.p)),
        logit(share),
        np.full(m * problem.learns_white, logit(prior.white[0])),
        prior.shape_mean[: prior.pooled_sd.size].copy(),
        np.zeros(problem.p),
    )


class _RoughAscent(Scoring):
    """The posterior on circles that are filled in with their conditional mean.

    The misfit is then that of the real scans. The log determinant is scaled to their number, which
    is wrong only by the effect of the runs' ends and gaps.
    """

    def __init__(self, problem: Problem, state: Parameters, joint: bool) -> None:
        super().__init__(problem, joint_metric if joint else regional_metric, _ITERATIONS // 2 + 2)
        self.state, circle = state, Circle(problem, circle_size(problem, state))
        scans = float(problem.counts.max())
        self.lacking = scans - problem.counts
        self.density = circle.density(circle.expected(circle.spectrum(state)), scans / circle.size)
        self._last = (np.empty(0), 0.0, np.empty(0))

    def start(self, rng: Generator | None) -> State:
        return self.problem.named(self.state)

    def _evaluate(self, vector: Array) -> tuple[Array, float, Array]:
        if not np.array_equal(self._last[0], vector):
            problem, state = self.problem, self.problem.unflatten(vector)
            fit, pull = self.density.with_gradient(state)
            prior, slope = log_prior(problem, state, True)
            pull.log_noise[:] += 0.5 * self.lacking
            value = fit + prior + 0.5 * float(self.lacking @ state.log_noise)
            self._last = (vector, value, problem.flatten(pull) + problem.flatten(slope))
        return self._last

    def objective(self, vector: Array) -> float:
        return self._evaluate(vector)[1]

    def gradient(self, vector: Array) -> Array:
        return self._evaluate(vector)[2]


def _climb(
    problem: Problem, state: Parameters, rounds: int, tolerance: float, joint: bool
) -> tuple[float, Parameters]:
    for _ in range(rounds):
        ascent, begin = _RoughAscent(problem, state, joint), problem.flatten(state)
        before = ascent.objective(begin)
        for iteration, reached in enumerate(quasi_newton(ascent, begin)):
            vector, value, distance = reached
            if distance < tolerance or iteration == _ITERATIONS:
                break
        state = problem.unflatten(vector)
        if 2.0 * (value - before) < tolerance**2 * problem.size:
            break
    return value, state


def rough_optimum(problem: Problem, rng: Generator | None) -> Parameters:
    """Climb from short, middling and long timescales, and go on with the best."""
    guesses = [first_guess(problem, scans, rng) for scans in _STARTING_SCANS]
    ends = [_climb(problem, guess, 2, 0.05, False) for guess in guesses]
    best = max(ends, key=lambda end: end[0])[1]
    return _climb(problem, best, _MOST_ROUNDS, 0.01, True)[1]

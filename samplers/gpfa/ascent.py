"""The optimisers of GPFA, and their starting values."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.special import logit

from latentzoo.samplers.base import LATENTS, SmoothAscent, State, Update
from latentzoo.samplers.drivers.quasi_newton import quasi_newton
from latentzoo.samplers.gpfa.density import log_prior, prior_precision
from latentzoo.samplers.gpfa.likelihood import Likelihood
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.process import log_determinants
from latentzoo.samplers.gpfa.records import COEF_VAR, Parameters
from latentzoo.samplers.gpfa.spectral import Whittle, regional_information
from latentzoo.samplers.kernels.components import principal_axes
from latentzoo.samplers.kernels.dense import Array

_ROUGH_ITERATIONS = 150
_STARTING_SCANS = (1.0, 2.5, 6.0)


def first_guess(problem: Problem, scans: float, rng: Generator | None = None) -> Parameters:
    """Take principal components, turned so that autocorrelations differ most, or at random."""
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
    spread = np.linspace(-0.3, 0.3, m) if rng is None else 0.5 * rng.standard_normal(m)
    share = np.minimum(scans * np.exp(spread) * problem.tr / prior.timescale[2], 0.5)
    variance = ((residuals**2).sum(axis=0) + prior.noise_scale) / (problem.counts + 1.0)
    return Parameters(
        coef,
        loading,
        np.log(np.maximum(variance - (loading**2).sum(axis=1), 0.1 * variance)),
        np.tile(prior.shape_mean, (problem.q, 1)),
        logit(share),
        np.full(m * problem.learns_white, logit(prior.white[0])),
        prior.shape_mean[: prior.pooled_sd.size].copy(),
    )


class _Ascent(SmoothAscent):
    """Scoring steps, with the curvature that each region would have if the latents were known."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.objective_error = 1e-12

    def pack(self, state: State) -> Array:
        return self.problem.flatten(self.problem.parameters(state))

    def unpack(self, vector: Array) -> State:
        return self.problem.named(self.problem.unflatten(vector))

    def start(self, rng: Generator | None) -> State:
        return self.problem.named(rough_optimum(self.problem, rng))

    def preconditioner(self, vector: Array) -> Callable[[Array], Array]:
        problem, m = self.problem, self.problem.m
        state, prior = problem.unflatten(vector), prior_precision(problem)
        blocks = regional_information(problem, state)
        np.einsum("iaa->ia", blocks)[...] += np.hstack([prior.loading, prior.shape])
        blocks, cycles = (
            np.linalg.inv(blocks),
            len(problem.data) / (1.0 + problem.process(state)[0]),
        )

        def apply(gradient: Array) -> Array:
            slope = problem.unflatten(gradient)
            regional = (blocks @ np.hstack([slope.loading, slope.shape])[..., None])[..., 0]
            step = Parameters(
                slope.coef / (prior.coef + (problem.counts * np.exp(-state.log_noise))[:, None]),
                regional[:, :m],
                slope.log_noise / (prior.log_noise + 0.5 * problem.counts),
                regional[:, m:],
                slope.timescale / (prior.timescale + cycles),
                slope.white / (prior.white + 0.1 * cycles[: state.white.size]),
                slope.pooled / prior.pooled,
            )
            return problem.flatten(step)

        return apply

    def step(self, vector: Array) -> Array:
        value, step = self.objective(vector), self.preconditioner(vector)(self.gradient(vector))
        step /= max(1.0, np.abs(step).max())
        for _ in range(30):
            try:
                if self.objective(vector + step) >= value:
                    return vector + step
            except np.linalg.LinAlgError:
                pass
            step *= 0.5
        return vector


class _RoughAscent(_Ascent):
    def __init__(self, problem: Problem, state: Parameters) -> None:
        super().__init__(problem)
        self.whittle, self._last = Whittle(problem, state), (np.empty(0), 0.0, np.empty(0))

    def _evaluate(self, vector: Array) -> tuple[Array, float, Array]:
        if not np.array_equal(self._last[0], vector):
            problem, state = self.problem, self.problem.unflatten(vector)
            (value, slope), (prior, prior_slope) = (
                self.whittle(state),
                log_prior(problem, state, True),
            )
            prior_slope.coef[:] = 0.0
            self._last = (
                vector,
                value + prior,
                problem.flatten(slope) + problem.flatten(prior_slope),
            )
        return self._last

    def objective(self, vector: Array) -> float:
        return self._evaluate(vector)[1]

    def gradient(self, vector: Array) -> Array:
        return self._evaluate(vector)[2]


def rough_optimum(problem: Problem, rng: Generator | None) -> Parameters:
    """Climb the approximate likelihood from short, middling and long timescales; keep the best."""
    ends = []
    for scans in _STARTING_SCANS:
        guess = first_guess(problem, scans, rng)
        climb = quasi_newton(_RoughAscent(problem, guess), problem.flatten(guess))
        for iteration, (vector, value, distance) in enumerate(climb):
            if distance < 0.03 or iteration == _ROUGH_ITERATIONS:
                ends.append((value, vector))
                break
    return problem.unflatten(max(ends, key=lambda end: end[0])[1])


class GpfaAscent(_Ascent):
    """Climb the marginal posterior ("em"), or the joint density with the latents ("icm")."""

    def __init__(self, problem: Problem, method: str) -> None:
        super().__init__(problem)
        self.integrate = method != "icm"
        self.default_starts = 3 if self.integrate and problem.data.size * problem.m < 2e5 else 1
        variables = tuple(name for name in problem.shapes() if not name.endswith(LATENTS))
        self.updates = (
            Update("latents", (LATENTS,), "Gaussian " + ("moments" if self.integrate else "mode")),
            Update("parameters", variables, "quasi-Newton step"),
        )
        self._point, self._gradient = np.empty(0), np.empty(0)

    def _solve(self, vector: Array) -> None:
        if not np.array_equal(self._point, vector):
            problem, state = self.problem, self.problem.unflatten(vector)
            self._point = self._gradient = np.empty(0)
            self.__dict__.pop("_likelihood", None)  # its band is large
            self._likelihood, self._prior = (
                Likelihood(problem, state),
                log_prior(problem, state, True),
            )
            # The joint density keeps the latents' own normalising constant.
            self._volume = np.zeros((3, problem.m))
            for layout in () if self.integrate else problem.layouts:
                count = len(layout.seen) + problem.lead
                terms = log_determinants(*problem.process(state), count)
                terms[0] += count * np.log(2 * np.pi)
                self._volume -= 0.5 * len(layout.runs) * terms
            self._point = vector

    @cached_property
    def _units(self) -> float:
        return -float(self.problem.counts @ np.log(self.problem.prior.scale))

    def objective(self, vector: Array) -> float:
        self._solve(vector)
        value = self._likelihood.by_run(self.integrate).sum() + self._volume[0].sum()
        return float(value + self._prior[0] + self._units)

    def gradient(self, vector: Array) -> Array:
        self._solve(vector)
        if not self._gradient.size:
            slope = self._likelihood.gradient(self.integrate, self._volume[1:])
            self._gradient = self.problem.flatten(slope) + self.problem.flatten(self._prior[1])
        return self._gradient

    def unpack(self, vector: Array) -> State:
        self._solve(vector)
        spread = {"latents_sd": self._likelihood.latent_sd()} if self.integrate else {}
        return super().unpack(vector) | self._likelihood.latents() | spread

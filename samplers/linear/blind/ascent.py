"""EM for blind separation, exact for autoregressive sources and variational for Student ones."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, SmoothAscent, State, Update
from latentzoo.samplers.kernels.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.blind.coordinates import MOST_COORDINATES, Coordinates
from latentzoo.samplers.linear.blind.moments import (
    Moments,
    drawn_moments,
    expected_moments,
    score,
    update_parameters,
)
from latentzoo.samplers.linear.blind.paths import eliminate
from latentzoo.samplers.linear.blind.problem import BlindProblem, Parameters
from latentzoo.samplers.linear.blind.rows import bound_rows
from latentzoo.samplers.linear.blind.sources import Evidence, log_noise_terms
from latentzoo.samplers.linear.serial.start import first_guess, rough_fit

_REFRESH = 25  # iterations between new preconditioners


class _Survey(NamedTuple):
    vector: Array
    parameters: Parameters
    deviation: Array
    missing: Array
    moments: Moments
    value: float
    gradient: Array


def blind_kernels_need_compiling(problem: BlindProblem) -> bool:
    """Whether the first step or sweep will wait for Numba."""
    return needs_compiling(bound_rows if problem.student else eliminate)


class BlindAscent(SmoothAscent):
    """The mode over the parameters, with the sources and the gaps integrated out."""

    objective_error = 1e-9

    def __init__(self, problem: BlindProblem) -> None:
        self.problem, self.coordinates = problem, Coordinates(problem)
        kind = "variational expectation" if problem.student else "expectation"
        lags = () if problem.student else ("ar_coef",)
        variables = ("coef", "loading", problem.serial.plain.noise_name, *lags)
        self.updates = (
            Update("sources", (LATENTS,), kind),
            Update("parameters", variables, "mode"),
        )
        self._weights = np.ones((problem.n * problem.student, problem.m))
        self._last: _Survey | None = None
        self._whitener, self._uses = np.empty(0), 0

    def survey(self, vector: Array) -> _Survey:
        """Take the expectation at a point, which every other method needs."""
        if self._last is not None and np.array_equal(vector, self._last.vector):
            return self._last
        problem, parameters = self.problem, self.coordinates.unpack(vector)
        weights = self._weights.copy()
        found = Evidence(problem, parameters).expectation(weights)
        missing = problem.expected_gaps(parameters, found.mean)[problem.gaps[problem.gappy]]
        moments = expected_moments(problem, parameters, *problem.filled(missing), found)
        likelihood = found.log_terms.sum() + self._as_noise(parameters)
        slope = score(problem, parameters, moments)
        value, gradient = self.coordinates.with_prior(vector, parameters, likelihood, slope)
        if np.isfinite(value):
            self._weights = weights
        self._last = _Survey(
            vector.copy(), parameters, found.mean, missing, moments, value, gradient
        )
        return self._last

    def _as_noise(self, parameters: Parameters) -> float:
        problem = self.problem
        if problem.gappy.size:
            return float(log_noise_terms(problem, parameters).sum())
        to_residuals, gram = problem.to_residuals(parameters), problem.filled(np.empty(0))[1]
        precision, log_size = problem.precision(parameters.noise)
        misfit = np.vdot(gram @ to_residuals, to_residuals @ precision)
        return -0.5 * float(misfit + problem.n * (log_size + problem.p * np.log(2 * np.pi)))

    @cached_property
    def _rough(self) -> State:
        return rough_fit(self.problem.serial)

    def start(self, rng: Generator | None) -> State:
        problem, rng = self.problem, rng or np.random.default_rng(0)
        guess = first_guess(problem.serial, self._rough, rng)
        missing = np.zeros(problem.gaps.sum())
        deviation = np.ascontiguousarray(guess[LATENTS] - problem.source_mean)
        moments = drawn_moments(problem, *problem.filled(missing), deviation)
        fitted = update_parameters(rng, problem, problem.parameters(guess), moments, False)
        # Sources that were fitted to the data leave too little of it as noise.
        return problem.named(fitted._replace(noise=problem.parameters(guess).noise), missing)

    def pack(self, state: State) -> Array:
        self._uses = 0
        return self.coordinates.pack(self.problem.parameters(state))

    def unpack(self, vector: Array) -> State:
        found = self.survey(vector)
        state = self.problem.named(found.parameters, found.missing)
        return state | {LATENTS: found.deviation + self.problem.source_mean}

    def step(self, vector: Array) -> Array:
        found, unused = self.survey(vector), np.random.default_rng(0)
        better = update_parameters(unused, self.problem, found.parameters, found.moments, False)
        return self.coordinates.pack(better)

    def objective(self, vector: Array) -> float:
        return self.survey(vector).value

    def gradient(self, vector: Array) -> Array:
        return self.survey(vector).gradient

    def preconditioner(self, vector: Array) -> Callable[[Array], Array] | None:
        if self.coordinates.size > MOST_COORDINATES:
            return None
        if self._uses % _REFRESH == 0:
            found = self.survey(vector)
            self._whitener = self.coordinates.whitener(found.parameters, found.moments)
        self._uses, whitener = self._uses + 1, self._whitener
        return lambda slope: whitener @ (slope @ whitener)

    def needs_compiling(self) -> bool:
        return blind_kernels_need_compiling(self.problem)

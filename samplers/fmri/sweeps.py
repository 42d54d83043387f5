"""Gibbs and ICM for fMRI activation, in the form that the drivers run."""

from functools import cached_property

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import log_expit

from latentzoo.samplers.base import Ascent, Chain, Sampler, State, Update
from latentzoo.samplers.fmri.modes import (
    Mode,
    climb,
    find_modes,
    height,
    promising_points,
    to_point,
    to_response,
)
from latentzoo.samplers.fmri.problem import Problem
from latentzoo.samplers.fmri.response import RESPONSE
from latentzoo.samplers.kernels.dense import Array

VOXELWISE = ("coef", "loading", "noise_var", "noise_cov")
_TAILS = 5.0  # degrees of freedom of the proposal


def response_of(state: State) -> Array:
    """Return the response's parameters along a last axis."""
    return np.stack([state[name] for name in RESPONSE], axis=-1)


def _describe(problem: Problem, verb: str, response: str) -> tuple[Update, ...]:
    wishart = "inverse-Wishart" if problem.full_noise else "inverse-gamma"
    return (
        Update("response", RESPONSE, response),
        Update("coefficients", ("coef", "loading"), f"Gaussian {verb}"),
        Update("noise", (problem.noise_name,), f"{wishart} {verb}"),
    )


class _Proposal:
    """Student densities around the modes, and a wide one that can reach any other."""

    def __init__(self, modes: list[Mode]) -> None:
        modes = [mode for mode in modes if mode.height > modes[0].height - 20.0]
        self.centres = np.array([*(mode.point for mode in modes), np.zeros(3)])
        roots = [np.sqrt(1.2) * mode.root for mode in modes]
        self.roots = np.array([*roots, np.eye(3)])
        self.inverses, volumes = np.linalg.inv(self.roots), np.abs(np.linalg.det(self.roots))
        mass = volumes[:-1] * np.exp([mode.height - modes[0].height for mode in modes])
        self.shares = np.append(0.8 * mass / mass.sum() + 0.1 / len(mass), 0.1)
        self.heights, self.edges = self.shares / volumes, np.cumsum(self.shares)[:-1]

    def draw(self, rng: Generator) -> Array:
        k = np.searchsorted(self.edges, rng.random())
        shock = rng.standard_normal(3) / np.sqrt(rng.chisquare(_TAILS) / _TAILS)
        return self.centres[k] + self.roots[k] @ shock

    def log_density(self, point: Array) -> float:
        distance = (np.einsum("kab,kb->ka", self.inverses, point - self.centres) ** 2).sum(axis=1)
        return float(np.log(self.heights @ (1.0 + distance / _TAILS) ** (-0.5 * (_TAILS + 3))))


class _FmriChain(Chain):
    saved = ("point", "fit", "noise")

    def __init__(self, problem: Problem, proposal: _Proposal, state: State, rng: Generator) -> None:
        self.problem, self.proposal, self.rng = problem, proposal, rng
        self.point = to_point(problem.prior.bounds, response_of(state))
        self.fit, self.noise = problem.fit(response_of(state)), state[problem.noise_name]

    def _metropolis(self, point: Array, correction: float) -> bool:
        problem, threshold = self.problem, -self.rng.exponential()
        try:
            fit = problem.fit(to_response(problem.prior.bounds, point))
        except np.linalg.LinAlgError:
            return False
        jacobians = [(log_expit(x) + log_expit(-x)).sum() for x in (point, self.point)]
        gain = problem.evidence(fit, self.noise) - problem.evidence(self.fit, self.noise)
        accepted = bool(gain + jacobians[0] - jacobians[1] + correction > threshold)
        if accepted:
            self.point, self.fit = point, fit
        return accepted

    def _sweep(self) -> tuple[Array, bool]:
        problem, proposal, rng = self.problem, self.proposal, self.rng
        jump = proposal.draw(rng)
        accepted = self._metropolis(
            jump, proposal.log_density(self.point) - proposal.log_density(jump)
        )
        # The jump alone could stick where the posterior has heavier tails than the proposal.
        step = proposal.roots[0] @ rng.standard_normal(3) * np.exp(0.5 * rng.standard_normal())
        self._metropolis(self.point + step, 0.0)
        estimates = problem.estimates(self.fit)
        standardised = problem.draw_coefficients(rng, estimates, self.noise)
        self.noise = problem.draw_noise(rng, self.fit, standardised - estimates)
        return standardised, accepted

    def advance(self, keep: NDArray[np.bool_], thin: int, tuning: bool) -> State:
        shapes, row = self.problem.shapes() | {"accepted": ()}, 0
        made = {
            name: np.empty((keep.sum() if name in VOXELWISE else len(keep), *shape))
            for name, shape in shapes.items()
        }
        for t, kept in enumerate(keep):
            for _ in range(thin):
                standardised, made["accepted"][t] = self._sweep()
            for name, value in zip(RESPONSE, self.fit.response, strict=True):
                made[name][t] = value
            if kept:
                state = self.problem.named(self.fit, standardised, self.noise)
                for name in state.keys() - set(RESPONSE):
                    made[name][row] = state[name]
                row += 1
        return made


class FmriSampler(Sampler):
    """Metropolis on the response with the coefficients integrated out, then conjugate draws."""

    statistics, bulky = ("accepted",), VOXELWISE
    default_tune, default_budget = 100, 4e8

    def __init__(self, problem: Problem) -> None:
        self.problem, self.shapes = problem, problem.shapes()
        self.updates = _describe(problem, "draw", "Metropolis, coefficients integrated out")
        self.holds_gil = problem.data.size < 2_000_000
        self.max_thin = 4 if self.holds_gil else 1

    @cached_property
    def _proposal(self) -> _Proposal:
        return _Proposal(find_modes(self.problem))

    def start(self, rng: Generator) -> State:
        point = np.clip(self._proposal.draw(rng), -15.0, 15.0)
        usable = np.isfinite(height(self.problem, point))
        return _state_at(self.problem, point if usable else self._proposal.centres[0])

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        return _FmriChain(self.problem, self._proposal, state, rng)

    def monitored(self, draws: State) -> Array:
        return response_of(draws)

    def is_placeholder(self, state: State) -> bool:
        return not state["loading"].any()


def _state_at(problem: Problem, point: Array) -> State:
    fit = problem.fit(to_response(problem.prior.bounds, point))
    noise = problem.conditional_mode(fit)[0]
    coef = problem.coefficient_conditional(problem.estimates(fit), noise)[0]
    return problem.named(fit, coef, noise)


class FmriAscent(Ascent):
    """ICM. The other blocks' modes follow from the response, so the vector holds only that.

    The mode is that of the standardised coefficients. In the data's units the prior's
    normalisation would let silent voxels choose the response.
    """

    default_tolerance, superlinear = 1e-4, True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.updates = _describe(problem, "mode", "Newton step, the other blocks at their modes")
        self._reached: dict[bytes, float] = {}

    @cached_property
    def _promising(self) -> list[Array]:
        return promising_points(self.problem)

    def starts(self, rng: Generator, count: int | None) -> list[State]:
        tried = [_state_at(self.problem, point) for point in self._promising[:count]]
        return tried + [self.start(rng) for _ in range((count or 0) - len(tried))]

    def start(self, rng: Generator | None) -> State:
        return _state_at(self.problem, self._promising[0] if rng is None else rng.normal(size=3))

    def pack(self, state: State) -> Array:
        return to_point(self.problem.prior.bounds, response_of(state))

    def unpack(self, vector: Array) -> State:
        return _state_at(self.problem, vector)

    def step(self, vector: Array) -> Array:
        mode = climb(self.problem, vector, self.objective(vector))
        self._reached = {mode.point.tobytes(): mode.height}
        return mode.point

    def objective(self, vector: Array) -> float:
        return self._reached.get(vector.tobytes()) or height(self.problem, vector)

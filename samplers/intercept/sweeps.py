"""Gibbs, ICM and EM for the varying intercept, in the form that the drivers run."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.base import Ascent, Chain, Sampler, State, Update
from latentzoo.samplers.intercept.kernels import line_conditional, run_chain
from latentzoo.samplers.intercept.problem import Problem, intercept_conditional
from latentzoo.samplers.kernels.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array

SHARED = ("slope", "sigma", "intercept_mean", "intercept_sd")
COLLAPSED = 1e-6
"""The least `intercept_sd` that an optimiser may reach, in units of the data's spread."""


def _with_intercepts(problem: Problem, shared: Array) -> State:
    return problem.named(shared, intercept_conditional(problem.sums, shared)[0])


class _InterceptChain(Chain):
    saved = ("state",)

    def __init__(self, problem: Problem, state: State, rng: Generator) -> None:
        self.problem, self.state, self.rng = problem, problem.shared(state), rng
        # Windows of about thirty posterior standard deviations, judged from the data alone.
        count, ratio = problem.sums.size, np.exp(2.0 * (problem.guess[3] - problem.guess[1]))
        shares = np.maximum(count * ratio - 1.0, 0.0) / (count * ratio + 1e-300)
        self.widths = 30.0 / np.sqrt(
            1.0 + 2.0 * np.array([count.sum() - (count > 0).sum(), shares @ shares])
        )

    def advance(self, keep: NDArray[np.bool_], thin: int, tuning: bool) -> State:
        problem = self.problem
        shared = np.empty((len(keep), 4))
        intercepts = np.empty((len(keep), len(problem.sums.size)))
        widths = np.maximum(self.widths, 2.0) if tuning else self.widths  # to get there from afar
        settings = problem.sums, problem.prior, widths, self.state, thin, problem.intercept_units
        run_chain(self.rng, *settings, shared, intercepts)
        return problem.named_shared(shared) | {"intercept": intercepts}


class InterceptSampler(Sampler):
    """Every shared parameter is drawn with the intercepts integrated out, so no funnel arises."""

    default_tune, default_thin, max_thin = 100, 1, 20
    updates = (
        Update("line", ("slope", "intercept_mean"), "Gaussian draw, intercepts integrated out"),
        Update("scales", ("sigma", "intercept_sd"), "slice sampling, intercepts integrated out"),
        Update("intercepts", ("intercept",), "Gaussian draw"),
    )

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.shapes = dict.fromkeys(SHARED, ()) | {"intercept": problem.sums.size.shape}

    def start(self, rng: Generator) -> State:
        return _with_intercepts(self.problem, self.problem.guess + 0.3 * rng.standard_normal(4))

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        return _InterceptChain(self.problem, state, rng)

    def monitored(self, draws: State) -> Array:
        return np.column_stack([draws[name] for name in SHARED])

    def is_placeholder(self, state: State) -> bool:
        return not np.ptp(state["intercept"])

    def needs_compiling(self) -> bool:
        return needs_compiling(run_chain)


class InterceptAscent(Ascent):
    """ICM maximises over the intercepts, and EM integrates them out."""

    def __init__(self, problem: Problem, method: str) -> None:
        self.problem, self.integrate = problem, method == "em"
        hidden = "moments" if self.integrate else "mode"
        self.updates = (
            Update("line", ("slope", "intercept_mean"), "Gaussian mode, with the intercepts"),
            Update("intercepts", ("intercept",), f"Gaussian {hidden}"),
            Update("scales", ("sigma", "intercept_sd"), "mode"),
        )

    def start(self, rng: Generator | None) -> State:
        return self.unpack(self.problem.guess + (0.0 if rng is None else rng.standard_normal(4)))

    def pack(self, state: State) -> Array:
        return self.problem.shared(state)

    def unpack(self, vector: Array) -> State:
        return _with_intercepts(self.problem, vector)

    def _squares(self, vector: Array) -> tuple[Array, Array, Array]:
        """Return counts and sums of squares for sigma and tau, and the intercepts' variances."""
        sums, (mean, variance) = self.problem.sums, intercept_conditional(self.problem.sums, vector)
        line = np.array([-vector[0], 1.0])
        misfit = line @ sums.within @ line + sums.size @ (sums.y - vector[0] * sums.x - mean) ** 2
        counts = np.array([sums.size.sum(), len(mean)])
        return counts, np.array([misfit, ((mean - vector[2]) ** 2).sum()]), variance

    def step(self, vector: Array) -> Array:
        sums, prior, vector = self.problem.sums, self.problem.prior, vector.copy()
        vector[3] = max(vector[3], np.log(COLLAPSED))
        bb, bt, tt, *shift = line_conditional(sums, prior, *np.exp(vector[1::2]))
        vector[::2] = np.linalg.solve([[bb, bt], [bt, tt]], shift)
        counts, squares, variance = self._squares(vector)
        squares += self.integrate * np.array([sums.size @ variance, variance.sum()])
        counts += prior.power
        modes = 2.0 * squares / (counts + np.sqrt(counts**2 + 4.0 * prior.rate * squares))
        vector[1::2] = 0.5 * np.log(np.maximum(modes, COLLAPSED**2))
        return vector

    def objective(self, vector: Array) -> float:
        (counts, squares, variance), logs = self._squares(vector), vector[1::2]
        misfit = squares @ np.exp(-2.0 * logs)
        value = self.problem.log_prior(vector) - (counts + 1.0) @ logs - 0.5 * misfit
        return float(value + self.integrate * 0.5 * np.log(variance).sum())

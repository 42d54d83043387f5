"""The blocked Gibbs sampler of GPFA."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, Chain, PythonChain, Sampler, State, Update
from latentzoo.samplers.drivers.compiling import needs_compiling
from latentzoo.samplers.gpfa.ascent import first_guess, rough_optimum
from latentzoo.samplers.gpfa.completion import Completion, circle_size, least_circle
from latentzoo.samplers.gpfa.conjugate import draw_conjugate
from latentzoo.samplers.gpfa.likelihood import Likelihood
from latentzoo.samplers.gpfa.marginal_move import Geometry, marginal_move
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.records import Parameters
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.hamiltonian import StepSize
from latentzoo.samplers.kernels.responses import update_responses

_MOST_LEAPFROGS = 20
_BANDED_SHARE = 0.02  # of the moves; only those lead to and from timescales that outgrow the circle


class _GpfaChain(PythonChain):
    saved = ("state", "longest", "step_size", "recent", "white", "tuned", "measured_at")

    def __init__(self, sampler: "GpfaSampler", state: State, rng: Generator, tune: int) -> None:
        self.problem, self.rng = sampler.problem, rng
        self.state = self.problem.parameters(state)
        # Only a chain that will warm up may take its geometry and its circles from its own state.
        self.geometry = None if tune else sampler.geometry
        self.longest: float = least_circle(self.problem, self.state) if tune else 0
        self.step_size, self.recent = StepSize(0.25, target=0.7, largest=1.0), list[Array]()
        # The conjugate draws condition on it and keep the timescales, so the next move may use it.
        self.white: list[Array] | None = None
        self.tuned, self.renewals = 0, {int(share * tune) for share in (0.15, 0.5)}

    @property
    def measured_at(self) -> Any:
        """The parameters that the geometry was made for."""
        return None if self.geometry is None else tuple(self.geometry.reference)

    @measured_at.setter
    def measured_at(self, saved: Any) -> None:
        self.geometry = None if saved is None else Geometry(self.problem, Parameters(*saved))

    def _adapt(self, chance: float) -> None:
        problem, self.tuned = self.problem, self.tuned + 1
        self.step_size = self.step_size.adapted(chance)
        self.longest = max(self.longest - 0.2, least_circle(problem, self.state))
        if self.geometry is not None and self.tuned <= max(self.renewals):
            turn = self.geometry.split(self.state.loading)
            self.recent.append(
                problem.flatten(self.state._replace(loading=self.state.loading @ turn.T))
            )
            if self.tuned in self.renewals:
                mean, self.recent = problem.unflatten(np.mean(self.recent, axis=0)), []
                self.geometry = Geometry(problem, mean._replace(loading=mean.loading @ turn))

    def update_parameters(self, circle: int) -> float:
        """Move among the states that fit on circles of this size, or among those that do not."""
        problem, rng = self.problem, self.rng
        self.geometry = self.geometry or Geometry(problem, self.state)
        fits = least_circle(problem, self.state) <= circle
        size = self.step_size.value * rng.uniform(0.6, 1.2)
        steps = min(int(rng.uniform(1.5, 4.5) / size) + 1, _MOST_LEAPFROGS)
        white, self.white, completion = self.white, None, None
        if fits:
            white = white or Likelihood(problem, self.state).white_noise(rng)
            completion = Completion(rng, problem, self.state, white, circle)
        moved, accept, chance = marginal_move(
            rng, self.geometry, self.state, size, steps, completion
        )
        if accept and (least_circle(problem, moved) <= circle) == fits:
            self.state = moved
        return chance

    def sweep(self, tuning: bool) -> State:
        banded = self.rng.random() < _BANDED_SHARE
        chance = self.update_parameters(
            0 if banded else circle_size(self.problem, int(self.longest))
        )
        likelihood = Likelihood(self.problem, self.state)
        self.white = likelihood.white_noise(self.rng)
        latents = likelihood.filtered(self.white)
        self.state = draw_conjugate(self.rng, self.problem, self.state, latents)
        if tuning:
            self._adapt(chance)
        return self.problem.named(self.state) | latents | {"acceptance": np.asarray(chance)}


class GpfaSampler(Sampler):
    """A collapsed move of all parameters, then the latents, then the conjugate blocks."""

    holds_gil, statistics = True, ("acceptance",)
    default_tune, max_thin = 200, 2

    def __init__(self, problem: Problem) -> None:
        self.problem, self.shapes = problem, problem.shapes()
        latents = tuple(name for name in self.shapes if name.endswith(LATENTS))
        parameters = tuple(name for name in self.shapes if name not in latents)
        kernel = {"smooth": "hrf_shape", "double_gamma": "pooled_hrf_shape"}.get(
            problem.kernels.form
        )
        self.updates = (
            Update("parameters", parameters, "Hamiltonian, latents integrated out"),
            Update("latents", latents, "banded Gaussian draw"),
            Update("coefficients", ("coef", "loading"), "Gaussian draw"),
            *([Update("kernels", (kernel,), "Gaussian draw")] if kernel else []),
            Update("noise", ("noise_var",), "inverse-gamma draw"),
        )

    @cached_property
    def geometry(self) -> Geometry:
        """The geometry without any warm-up, which depends on the data alone."""
        return Geometry(self.problem, first_guess(self.problem, 2.5))

    def start(self, rng: Generator) -> State:
        return self.problem.named(rough_optimum(self.problem, rng))

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        return _GpfaChain(self, state, rng, tune)

    def monitored(self, draws: State) -> Array:
        timescales = np.log(np.sort(draws["timescale"], axis=1))
        return np.hstack(
            [timescales, np.log(draws["noise_var"]), (draws["loading"] ** 2).sum(axis=2)]
        )

    def is_placeholder(self, state: State) -> bool:
        return not state["loading"].any()

    def needs_compiling(self) -> bool:
        return needs_compiling(update_responses)

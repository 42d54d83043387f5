"""The optimisers of GPFA."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, State, Update
from latentzoo.samplers.gpfa.density import log_prior
from latentzoo.samplers.gpfa.likelihood import Likelihood
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.process import log_determinants, logit_slopes
from latentzoo.samplers.gpfa.records import Parameters
from latentzoo.samplers.gpfa.scoring import Scoring, joint_metric, regional_metric
from latentzoo.samplers.gpfa.start import rough_optimum
from latentzoo.samplers.kernels.dense import Array


class GpfaAscent(Scoring):
    """Climb the marginal posterior ("em"), or the joint density with the latents ("icm")."""

    def __init__(self, problem: Problem, method: str) -> None:
        self.integrate = method != "icm"
        super().__init__(problem, joint_metric if self.integrate else regional_metric, 30)
        self.default_starts = 3 if self.integrate and problem.data.size * problem.m < 5e4 else 1
        variables = tuple(name for name in problem.shapes() if not name.endswith(LATENTS))
        latents = tuple(name for name in problem.shapes() if name.endswith(LATENTS))
        self.updates = (
            Update("latents", latents, "Gaussian " + ("moments" if self.integrate else "mode")),
            Update("parameters", variables, "quasi-Newton step"),
        )
        self._point, self._gradient = np.empty(0), np.empty(0)

    def start(self, rng: Generator | None) -> State:
        return self.problem.named(rough_optimum(self.problem, rng))

    def _add_normaliser(self, state: Parameters, gradient: Parameters) -> float:
        """Return the latents' own log normalising constant, and add its slopes to `gradient`."""
        problem, total = self.problem, np.zeros((3, self.problem.m))
        scans, white = problem.process(state)
        for layout in problem.layouts:
            count = len(layout.seen) + problem.lead
            terms = log_determinants(scans, white, count)
            terms[0] += count * np.log(2 * np.pi)
            total -= 0.5 * len(layout.runs) * terms
        d_timescale, d_white = total[1:] * logit_slopes(state.timescale, white)
        gradient.timescale[:] += d_timescale
        gradient.white[:] += d_white[: state.white.size]
        return float(total[0].sum() - 0.5 * len(problem.data) * problem.u * np.log(2 * np.pi))

    def _solve(self, vector: Array) -> None:
        if not np.array_equal(self._point, vector):
            problem, state = self.problem, self.problem.unflatten(vector)
            self._point = self._gradient = np.empty(0)
            self.__dict__.pop("_likelihood", None)  # its band is large
            self._likelihood = Likelihood(problem, state)
            self._prior, self._prior_slope = log_prior(problem, state, True)
            if not self.integrate:
                self._prior += self._add_normaliser(state, self._prior_slope)
            self._point = vector

    def objective(self, vector: Array) -> float:
        self._solve(vector)
        units = self.problem.counts @ np.log(self.problem.prior.scale)
        return float(self._likelihood.by_run(self.integrate).sum() + self._prior - units)

    def gradient(self, vector: Array) -> Array:
        self._solve(vector)
        if not self._gradient.size:
            slope = self._likelihood.gradient(self.integrate)
            self._gradient = self.problem.flatten(slope) + self.problem.flatten(self._prior_slope)
        return self._gradient

    def unpack(self, vector: Array) -> State:
        self._solve(vector)
        spread = {"latents_sd": self._likelihood.latent_sd()} if self.integrate else {}
        return super().unpack(vector) | self._likelihood.latents() | spread

"""The conjugate conditionals of GPFA, given the latents."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.gpfa.problem import LEAD, Problem
from latentzoo.samplers.gpfa.records import COEF_VAR, Parameters
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.responses import update_responses, update_variances


class Regressions:
    """Each region's regressions on the latents' recent past."""

    def __init__(self, problem: Problem, latents: State) -> None:
        self.problem, m = problem, problem.m
        lead = latents.get(LEAD, np.zeros((len(problem.lengths) * (problem.taps - 1), m)))
        lead = lead.reshape(len(problem.lengths), problem.taps - 1, m)
        runs = np.split(latents[LATENTS], np.cumsum(problem.lengths)[:-1])
        paths = [np.vstack(parts) for parts in zip(lead, runs, strict=True)]
        past = [sliding_window_view(path, problem.taps, axis=0)[..., ::-1] for path in paths]
        self.past = np.concatenate(past)  # (scan, latent, lag)

    def _design(self, state: Parameters) -> Array:
        """Return (q, scan, c + m) designs for the coefficients and loadings, zero where missing."""
        problem = self.problem
        filtered = np.tensordot(problem.kernels(state.shape)[0], self.past, (1, 2))
        known = np.broadcast_to(problem.design, (problem.q, *problem.design.shape))
        return np.concatenate([known, filtered], axis=2) * problem.seen.T[..., None]

    def coefficients(self, state: Parameters) -> tuple[Array, Array, Array]:
        """Return the Gram matrices, moments and prior precision of coefficients and loadings."""
        problem, design = self.problem, self._design(state)
        variances = [COEF_VAR] * problem.design.shape[1] + [problem.prior.loading_var] * problem.m
        moments = np.einsum("ita,ti->ia", design, problem.data, order="C")
        return design.mT @ design, moments, np.diag(1.0 / np.array(variances))

    def smooth_shapes(self, state: Parameters) -> tuple[Array, Array, Array]:
        """Return the same for the shapes of smooth kernels."""
        problem, kernels = self.problem, self.problem.kernels
        drive = np.tensordot(state.loading, self.past, (1, 1)) * problem.seen.T[..., None]
        design, target = drive @ kernels.basis, problem.residuals(state).T - drive @ kernels.taps
        moments = np.einsum("ita,it->ia", design, target, order="C")
        return design.mT @ design, moments, np.diag(problem.prior.shape_sd**-2)

    def noise(self, state: Parameters) -> tuple[Array, Array]:
        """Return the degrees of freedom and scales of the noise."""
        problem, coef = self.problem, np.hstack([state.coef, state.loading])
        errors = problem.data.T - (self._design(state) @ coef[..., None])[..., 0]
        prior = problem.prior
        return prior.noise_df + problem.counts, prior.noise_scale + (errors**2).sum(axis=1)


def pooled_conditional(problem: Problem, state: Parameters) -> tuple[Array, Array]:
    """Return the mean and standard deviation of the pooled log shape."""
    prior = problem.prior
    precision = prior.pooled_sd**-2 + problem.q * prior.shape_sd**-2
    linear = prior.shape_mean / prior.pooled_sd**2 + state.shape.sum(axis=0) / prior.shape_sd**2
    return linear / precision, precision**-0.5


def draw_conjugate(
    rng: Generator, problem: Problem, state: Parameters, latents: State
) -> Parameters:
    """Draw coefficients and loadings, then the kernels' conjugate part, then the noise."""
    regressions, noise = Regressions(problem, latents), np.exp(state.log_noise)
    grams, moments, precision = regressions.coefficients(state)
    coef, loading = np.split(
        update_responses(rng, grams, moments, noise, precision, True), [-problem.m], axis=1
    )
    state = state._replace(coef=coef, loading=loading)
    if problem.kernels.form == "smooth":
        grams, moments, precision = regressions.smooth_shapes(state)
        state = state._replace(shape=update_responses(rng, grams, moments, noise, precision, True))
    elif state.pooled.size:
        state = state._replace(pooled=rng.normal(*pooled_conditional(problem, state)))
    return state._replace(log_noise=np.log(update_variances(rng, *regressions.noise(state), True)))

"""Short fits of a model with options, to which its default prior is scaled."""

from dataclasses import replace

import numpy as np

from latentzoo.models.linear.prior import LinearPrior
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.serial.coefficients import coef_conditional
from latentzoo.samplers.linear.serial.problem import SerialProblem
from latentzoo.samplers.linear.serial.sweeps import SerialSampler

_SWEEPS, _KEPT = 20, 8


def _last_draws(problem: SerialProblem) -> list[State]:
    rng, sampler = np.random.default_rng(0), SerialSampler(problem)
    with single_threaded_blas():
        chain = sampler.chain(sampler.start(rng), rng, 0)
        made = (chain.advance(np.ones(1, dtype=bool), 1, False) for _ in range(_SWEEPS))
        return [
            {name: draws[name][0] for name in problem.shapes()}
            for sweep, draws in enumerate(made)
            if sweep >= _SWEEPS - _KEPT
        ]


def pilot_noise(problem: SerialProblem) -> Array:
    """Estimate the noise's variances, or for full noise its covariance, apart from its prior."""
    total, count = np.zeros(()), np.zeros(())
    for state in _last_draws(problem):
        rows, data = problem.rows(problem.options.noise_rows, state), problem.filled(state)
        fitted = problem.with_coefficients(state, coef_conditional(problem, state).mean)
        signal = problem.signal(fitted)
        error, scatter = data - signal, problem.signal(state) - signal
        weighted, full = rows.apply(error), problem.prior.full_noise
        total = total + (error.T @ weighted if full else (error * weighted).sum(axis=0))
        # A draw scatters about the fit by as many of the noise's variances as the fit has used up.
        noise = state["noise_cov"].diagonal() if full else state["noise_var"]
        count = count + problem.n - (scatter * rows.apply(scatter)).sum(axis=0) / noise
    count = np.maximum(count, _KEPT)
    return total / (count.mean() if problem.prior.full_noise else count)


def independent_prior(constant: SerialProblem, prior: LinearPrior) -> LinearPrior:
    """Fill in a prior for coefficients that are drawn afresh in each row.

    One row says little about its own coefficients, so they are centred on a rough fit of the same
    model with constant ones, and vary by about as much, all together, as its noise does.
    """
    if prior.coef_mean is not None and prior.coef_cov is not None:
        return prior
    last = _last_draws(constant)[-1]
    if prior.coef_mean is None:
        mean = coef_conditional(constant, last).mean.reshape(constant.p, -1)
        prior = replace(prior, coef_mean=mean)
    if prior.coef_cov is None:
        size = (constant.design(last.get(LATENTS)) ** 2).mean(axis=(0, 1))
        cov, noise = np.diag(1.0 / size) / constant.k, 1.0 / np.diag(constant.noise_precision(last))
        cov = noise[:, None, None] * cov if prior.conjugate is False else cov
        prior = replace(prior, coef_cov=cov)
    return prior

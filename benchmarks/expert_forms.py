"""The same posteriors as a competent user would write them for NUTS."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor.linalg import cholesky, solve_triangular

from latentzoo import InverseWishart
from latentzoo.models.gpfa.graph import add_kernels
from latentzoo.models.gpfa.noise import predictors
from latentzoo.models.gpfa.specification import GpfaSpecification
from latentzoo.models.intercept.specification import InterceptSpecification
from latentzoo.models.linear.graph import add_coefficients, add_noise
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.models.poisson.specification import PoissonSpecification
from latentzoo.samplers.gpfa.records import COEF_VAR


def integrated_linear(spec: LinearSpecification) -> pm.Model:
    """Integrate the latents out, and reduce the rows to their cross-products."""
    problem, dims, prior = spec.problem, spec.dims(), spec.prior
    blocks = [problem.design, problem.source_mean, problem.data]
    reduced = np.linalg.qr(np.hstack(blocks), mode="r")
    design, centre, data = np.split(reduced, np.cumsum([b.shape[1] for b in blocks[:2]]), axis=1)
    with pm.Model(coords=spec.coords()) as model:
        noise = add_noise(prior, dims)
        coef, loading = add_coefficients(prior, noise, dims)
        mixed = loading
        if spec.free_source_cov:
            mixed = loading @ InverseWishart(
                "source_cov", prior.source_df, prior.source_scale, dims=dims["source_cov"]
            )
        root = cholesky(mixed @ loading.T + (noise if noise.ndim == 2 else pt.diag(noise)))
        white = solve_triangular(root, data.T - coef @ design.T - loading @ centre.T, lower=True)
        pm.Potential(
            "rows", -0.5 * (white**2).sum() - len(problem.data) * pt.log(pt.diag(root)).sum()
        )
    return model


def non_centred_poisson(spec: PoissonSpecification) -> pm.Model:
    """Sample the innovations of trials of one length, and run the dynamics forward."""
    problem, prior, dims = spec.problem, spec.prior, spec.dims()
    with pm.Model(coords=spec.coords()) as model:
        baseline, loading, dynamics, drift, initial = (
            pm.Normal(name, mean, np.sqrt(variance), dims=dims[name])
            for name, mean, variance in (
                ("baseline", prior.baseline_mean, prior.baseline_var),
                ("loading", 0.0, prior.loading_var),
                ("dynamics", prior.dynamics_mean * np.eye(problem.size), prior.dynamics_var),
                ("drift", 0.0, prior.drift_var),
                ("initial_mean", 0.0, prior.initial_mean_var),
            )
        )
        noise = pm.InverseGamma(
            "process_cov", prior.process_df / 2, prior.process_scale / 2, dims="latent"
        )
        shock = pm.Normal(
            "shock", shape=(spec.table.lengths[0], len(spec.table.lengths), problem.size)
        )
        first = initial + np.sqrt(prior.initial_var) * shock[0]
        later = pytensor.scan(
            lambda new, old, a: new + old @ a.T,
            [drift + pt.sqrt(noise) * shock[1:]],
            first,
            [dynamics],
            return_updates=False,
        )
        paths = pt.concatenate([first[None], later]).swapaxes(0, 1)
        latents = pm.Deterministic(
            "latents", paths.reshape((-1, problem.size)), dims=dims["latents"]
        )
        member = problem.spread(np.ones((problem.neurons, problem.p)))
        log_rate = baseline + latents @ (loading[:, np.arange(problem.size) % problem.p] * member).T
        pm.Potential("counts", (problem.data.counts * log_rate - pt.exp(log_rate)).sum())
    return model


def spectral_gpfa(spec: GpfaSpecification) -> pm.Model:
    """Write one run's latents as Fourier series with standard normal weights."""
    problem, prior, dims = spec.problem, spec.prior, spec.dims()
    scans, scale = len(problem.data), prior.scale[:, None]
    size = scans + problem.lead + 100
    frequency = 2 * np.pi * np.fft.fftfreq(size)
    phase = np.outer(np.arange(scans + problem.lead), frequency)
    basis = (np.cos(phase) + np.sin(phase)) / np.sqrt(size)
    with pm.Model(coords=spec.coords()) as model:
        coef = pm.Normal(
            "coef", prior.centre[:, None], scale * np.sqrt(COEF_VAR), dims=dims["coef"]
        )
        loading = pm.Normal(
            "loading", 0.0, scale * np.sqrt(prior.loading_var), dims=dims["loading"]
        )
        noise = pm.InverseGamma(
            "noise_var", prior.noise_df / 2, prior.noise_scale * prior.scale**2 / 2, dims="channel"
        )
        median, spread, upper = prior.timescale
        logit = pm.Normal("logit", np.log(median / (upper - median)), spread, dims="latent")
        length = pm.Deterministic("timescale", upper * pt.sigmoid(logit), dims="latent") / spec.tr
        aliases = np.add.outer(2 * np.pi * np.arange(-2, 3), frequency)[..., None]
        power = np.sqrt(2 * np.pi) * length * pt.exp(-0.5 * (aliases * length) ** 2).sum(axis=0)
        weights = pm.Normal("weights", shape=(size, problem.m))
        path = pt.dot(basis, weights * pt.sqrt((1 - prior.white[0]) * power + prior.white[0]))
        pm.Deterministic("lead_latents", path[: problem.lead], dims=dims["lead_latents"])
        pm.Deterministic("latents", path[problem.lead :], dims=dims["latents"])
        past = path[problem.lead + np.arange(scans)[:, None] - np.arange(problem.taps)].reshape(
            (scans, -1)
        )
        filters = (add_kernels(problem, dims)[:, :, None] * loading[:, None, :]).reshape(
            (problem.q, -1)
        )
        pooled = pm.Normal("pooled_ar_shape", 0.0, prior.pooled_ar_sd, dims="ar_lag")
        shape = pm.Normal("ar_shape", pooled, prior.ar_sd, dims=dims["ar_shape"])
        coefs, shares = predictors(pt.tanh(shape), problem.p)
        errors = spec.table.values - coef[:, 0] - past @ filters.T
        padded = pt.concatenate([pt.zeros((problem.p, problem.q)), errors])
        known, white = np.minimum(np.arange(scans), problem.p), errors
        for lag in range(1, problem.p + 1):
            white -= coefs[known, :, lag - 1] * padded[problem.p - lag : -lag]
        pm.Potential("bold", pm.logp(pm.Normal.dist(0.0, pt.sqrt(noise * shares[known])), white))
    return model


def integrated_intercept(spec: InterceptSpecification) -> pm.Model:
    """Reduce the rows to group sums, and integrate the intercepts out."""
    problem, prior = spec.problem, spec.prior
    sums, (x, y) = (
        problem.sums,
        problem.centre[:, None] + problem.scale[:, None] * [problem.sums.x, problem.sums.y],
    )
    (xx, xy), (_, yy) = sums.within * np.outer(problem.scale, problem.scale)
    with pm.Model() as model:
        slope = pm.Normal("slope", prior.slope_mean, prior.slope_sd)
        mean = pm.Normal(
            "intercept_mean", prior.level_mean - slope * prior.level_at, prior.level_sd
        )
        sigma, tau = (
            pm.HalfNormal("sigma", prior.sigma_scale),
            pm.HalfNormal("intercept_sd", prior.intercept_sd_scale),
        )
        pm.Normal("means", mean + slope * x, pt.sqrt(tau**2 + sigma**2 / sums.size), observed=y)
        squares = yy - 2 * slope * xy + slope**2 * xx
        pm.Potential("within", -0.5 * squares / sigma**2 - (sums.size - 1).sum() * pt.log(sigma))
    return model

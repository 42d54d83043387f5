"""The PyMC graph of hemodynamic GPFA."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from latentzoo.models.common.distributions import Bounded, IncompleteNormal
from latentzoo.models.common.specification import OBSERVED, Dims
from latentzoo.models.gpfa.distributions import GaussianProcess, ScaledLogitNormal
from latentzoo.models.gpfa.noise import AutoregressiveNormal, predictors
from latentzoo.samplers.base import LATENTS
from latentzoo.samplers.gpfa.problem import FACTORS, LEAD, Problem
from latentzoo.samplers.gpfa.records import COEF_VAR
from latentzoo.samplers.kernels.dense import Array


def _double_gamma(lags: Array, shape: TensorVariable) -> TensorVariable:
    peak, dip, peak_scale, dip_scale, ratio, onset = (shape[:, j, None] for j in range(6))
    begun = lags > onset
    u = pt.where(begun, lags - onset, 1.0)  # the log of zero would spoil the gradient

    def gamma(mode: Any, scale: Any) -> TensorVariable:
        power = mode / scale
        return pt.exp(power * pt.log(u / scale) - u / scale - pt.gammaln(power + 1.0)) / scale

    kernel = begun * (gamma(peak, peak_scale) - gamma(dip, dip_scale) / ratio)
    return kernel / kernel.sum(axis=1, keepdims=True)


def add_kernels(problem: Problem, dims: Dims) -> TensorVariable:
    """Add the kernels' parameters, and return the (region, lag) kernels."""
    prior, form = problem.prior, problem.kernels.form
    if form == "double_gamma":
        # The logs are the variables: a mode in the six themselves would shrink with every region.
        name = "pooled_hrf_shape"
        pooled = pm.Normal(name, prior.shape_mean, prior.pooled_sd, dims=dims[name])
        shape = pm.Normal("hrf_shape", pooled, prior.shape_sd, dims=dims["hrf_shape"])
        kernels = _double_gamma(problem.kernels.lags, pt.exp(shape))
    elif form == "smooth":
        shape = pm.Normal("hrf_shape", 0.0, prior.shape_sd, dims=dims["hrf_shape"])
        kernels = prior.taps + shape @ prior.basis.T
    else:
        kernels = pt.as_tensor(np.broadcast_to(prior.taps, (problem.q, problem.taps)).copy())
    return pm.Deterministic("hrf", kernels, dims=("channel", "lag"))


def _add_latents(problem: Problem, dims: Dims) -> TensorVariable:
    """Add the latents, and return their (scan, lag, latent) recent past."""
    prior, m, lengths, lead = problem.prior, problem.m, problem.lengths, problem.taps - 1

    def bounded(name: str, params: Array) -> TensorVariable:
        transform = Bounded(0.0, params[2])
        return ScaledLogitNormal(name, *params, default_transform=transform, dims=dims[name])

    def positions(counts: Any) -> tuple[np.ndarray, np.ndarray]:
        run = np.repeat(np.arange(len(counts)), counts)
        return run, np.concatenate([np.arange(count) for count in counts])

    scans = bounded("timescale", prior.timescale) / np.float64(problem.tr)
    white = (
        bounded("white_share", prior.white) if problem.learns_white else np.full(m, prior.white[0])
    )
    past, before = np.zeros((len(lengths), 0, m)), np.zeros((len(lengths) * lead, m))
    if problem.lead:
        before = GaussianProcess(
            LEAD, scans, white, past, *positions([lead] * len(lengths)), dims=dims[LEAD]
        )
        past = before.reshape((len(lengths), lead, m))
    run, time = positions(lengths)
    latents = GaussianProcess(LATENTS, scans, white, past, run, time, dims=dims[LATENTS])
    back = np.arange(problem.taps)
    within = len(lengths) * lead + np.arange(len(run))[:, None] - back
    index = np.where(time[:, None] >= back, within, ((run + 1) * lead + time)[:, None] - back)
    return pt.concatenate([before, latents])[index]


def _add_observations(problem: Problem, signal: Any, variance: Any, data: Any, dims: Dims) -> None:
    prior, common = problem.prior, {"observed": data, "dims": ("obs", "channel")}
    if not problem.p:
        IncompleteNormal(OBSERVED, signal, pt.sqrt(variance), **common)
        return
    pooled = pm.Normal("pooled_ar_shape", 0.0, prior.pooled_ar_sd, dims=dims["pooled_ar_shape"])
    shape = pm.Normal("ar_shape", pooled, prior.ar_sd, dims=dims["ar_shape"])
    coefs, shares = predictors(pt.tanh(shape), problem.p)
    pm.Deterministic("noise_ar", coefs[-1], dims=dims["ar_shape"])
    known = np.minimum(np.concatenate([np.arange(count) for count in problem.lengths]), problem.p)
    AutoregressiveNormal(OBSERVED, signal, coefs, variance * shares, known, **common)


def add_gpfa_variables(problem: Problem, containers: Mapping[str, Any], dims: Dims) -> None:
    """Add the model to the PyMC model in context."""
    prior, scale = problem.prior, problem.prior.scale[:, None]
    mean = np.outer(prior.centre, np.eye(len(prior.whiten))[0])
    if "confounds" in containers:
        factor = np.linalg.cholesky(COEF_VAR * prior.whiten @ prior.whiten.T)
        coef = pm.MvNormal("coef", mean, chol=scale[..., None] * factor, dims=dims["coef"])
        known = containers["confounds"] @ coef[:, 1:].T
    else:
        coef, known = pm.Normal("coef", mean, scale * np.sqrt(COEF_VAR), dims=dims["coef"]), 0.0
    offset = pm.Deterministic("offset", coef[:, 0], dims="channel")
    loading = pm.Normal("loading", 0.0, scale * np.sqrt(prior.loading_var), dims=dims["loading"])
    half_df, half_scale = np.float64(prior.noise_df / 2), prior.noise_scale * prior.scale**2 / 2
    noise = pm.InverseGamma("noise_var", half_df, half_scale, dims=dims["noise_var"])
    filters = add_kernels(problem, dims)[:, :, None] * loading[:, None, :]
    past = _add_latents(problem, dims).reshape((len(problem.data), -1))
    signal = offset + known + past @ filters.reshape((problem.q, -1)).T
    if problem.u:
        spread = scale * np.sqrt(prior.factor_var)
        weights = pm.Normal("noise_loading", 0.0, spread, dims=dims["noise_loading"])
        signal += pm.Normal(FACTORS, dims=dims[FACTORS]) @ weights.T
    _add_observations(problem, signal, noise, containers["data"], dims)

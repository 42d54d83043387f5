"""The linear model's PyMC graph, which is the specification that the kernels are tested against."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from latentzoo.models.common.distributions import (
    FlattenedNormal,
    IncompleteMvNormal,
    IncompleteNormal,
    InverseWishart,
    VagueCovariance,
    VagueVariance,
)
from latentzoo.models.common.specification import OBSERVED, Dims
from latentzoo.models.linear.resolve import ResolvedPrior
from latentzoo.samplers.kernels.dense import Array


def add_noise(prior: ResolvedPrior, dims: Dims) -> TensorVariable:
    """Add the noise's covariance or variances."""
    full = prior.noise_scale.ndim == 2
    name = "noise_cov" if full else "noise_var"
    if prior.form == "vague":
        vague = VagueCovariance if full else VagueVariance
        return vague(name, prior.noise_scale, dims=dims[name])
    if full:
        return InverseWishart(name, prior.noise_df[0], prior.noise_scale, dims=dims[name])
    df = prior.noise_df if prior.noise_scale.ndim else prior.noise_df[0]
    return pm.InverseGamma(name, df / 2, prior.noise_scale / 2, dims=dims[name])


def add_source_cov(prior: ResolvedPrior, dims: Dims) -> TensorVariable:
    """Add the covariance of the sources."""
    name = "source_cov"
    return InverseWishart(name, prior.source_df, prior.source_scale, dims=dims[name])


def known_first(p: int, q: int, k: int) -> np.ndarray:
    """Order flattened (p, k) coefficients so that every channel's first `q` precede the rest."""
    position = np.arange(p * k).reshape(p, k)
    return np.concatenate([position[:, :q].ravel(), position[:, q:].ravel()])


def _add_block(
    name: str, form: str, mean: Any, factor: Array, noise: TensorVariable, dims: Dims
) -> TensorVariable:
    """Add some columns of the coefficients, given their prior covariance's factor."""
    if form == "dense":
        return FlattenedNormal(name, mean, factor, dims=dims[name])
    if form == "conjugate" and noise.ndim == 2:
        root = pt.linalg.cholesky(noise)
        return pm.MatrixNormal(name, mean, rowchol=root, colchol=factor, dims=dims[name])
    size = pt.atleast_1d(pt.sqrt(noise))[:, None] if form == "conjugate" else pt.ones((1, 1))
    if not np.tril(factor, -1).any():
        sigma = size * np.diagonal(factor, axis1=-2, axis2=-1)
        return pm.Normal(name, mean, sigma, dims=dims[name])
    return pm.MvNormal(name, mean, chol=size[..., None] * factor, dims=dims[name])


def add_coefficients(
    prior: ResolvedPrior, noise: TensorVariable, dims: Dims
) -> tuple[TensorVariable, TensorVariable | None]:
    """Add ``coef`` from its marginal and ``loading`` from its conditional."""
    if prior.form == "vague":
        return pm.Flat("coef", dims=dims["coef"]), None
    (p, k), m = prior.coef_mean.shape, len(prior.source_scale)
    q, cov, split = k - m, prior.coef_cov, k - m
    if prior.form == "dense":
        order = known_first(p, q, k)
        cov, split = cov[np.ix_(order, order)], p * q
    factor = np.linalg.cholesky(cov)
    head, tail = factor[..., :split, :split], factor[..., split:, split:]
    coef = _add_block("coef", prior.form, prior.coef_mean[:, :q], head, noise, dims)
    if not m:
        return coef, None
    mean, gain = prior.coef_mean[:, q:], factor[..., split:, :split] @ np.linalg.inv(head)
    if gain.any():
        offset = coef - prior.coef_mean[:, :q]
        if prior.form == "dense":
            mean = mean + pt.dot(gain, offset.ravel()).reshape((p, m))
        else:
            mean = mean + (offset[:, None, :] * gain).sum(axis=-1)
    return coef, _add_block("loading", prior.form, mean, tail, noise, dims)


def add_linear_variables(
    prior: ResolvedPrior, containers: Mapping[str, Any], dims: Dims, has_gaps: bool
) -> None:
    """Add the linear model to the PyMC model in context."""
    noise = add_noise(prior, dims)
    coef, loading = add_coefficients(prior, noise, dims)
    mean = coef[:, 0]
    if "covariates" in containers:
        mean = mean + containers["covariates"] @ coef[:, 1:].T
    if loading is not None:
        if "source_cov" in dims:
            cov = add_source_cov(prior, dims)
            centre = containers.get("source_mean", np.zeros(len(prior.source_scale)))
            latents = pm.MvNormal("latents", centre, cov, dims=dims["latents"])
        else:
            latents = pm.Normal("latents", dims=dims["latents"])
        mean = mean + latents @ loading.T
    # PyMC's own distributions where they serve, since its rewrites know them.
    if noise.ndim == 2:
        likelihood, spread = IncompleteMvNormal if has_gaps else pm.MvNormal, noise
    else:
        likelihood, spread = IncompleteNormal if has_gaps else pm.Normal, pt.sqrt(noise)
    likelihood(OBSERVED, mean, spread, observed=containers["data"], dims=("obs", "channel"))

"""The PyMC graph of the Poisson LDS."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from latentzoo.models.common.distributions import InverseWishart
from latentzoo.models.common.specification import OBSERVED, Dims
from latentzoo.models.poisson.distributions import LinearDynamics, LogNegativeBinomial, LogPoisson
from latentzoo.models.poisson.inputs import CONDITION
from latentzoo.samplers.base import LATENTS
from latentzoo.samplers.poisson.blocks.effects import variance_prior
from latentzoo.samplers.poisson.problem import Problem


def _normal(name: str, mean: Any, variance: Any, dims: Dims) -> Any:
    return pm.Normal(name, mean, np.sqrt(variance), dims=dims[name])


def _add_process_noise(problem: Problem, dims: Dims) -> Any:
    """Return the (D, D) covariance."""
    df, scale = np.float64(problem.prior.process_df), np.float64(problem.prior.process_scale)
    if problem.process_noise == "diagonal":
        return pt.diag(pm.InverseGamma("process_cov", df / 2, scale / 2, dims=dims["process_cov"]))
    identity = np.eye(problem.noise_sizes[0])
    cov = InverseWishart("process_cov", df, scale * identity, dims=dims["process_cov"])
    if problem.process_noise == "full":
        return cov
    own, name = problem.own, "shared_process_cov"
    cov = (cov[:, :, None, :] * np.eye(problem.clusters)[:, None, :, None]).reshape((own, own))
    if not problem.q:
        return cov
    shared = InverseWishart(
        name, problem.process_dfs[-1], scale * np.eye(problem.q), dims=dims[name]
    )
    return pt.zeros(problem.within.shape)[:own, :own].set(cov)[own:, own:].set(shared)


def _add_evoked(problem: Problem, containers: Mapping[str, Any], dims: Dims, loading: Any) -> Any:
    """Return each bin's evoked log rates."""
    design, (df, scale) = problem.design, variance_prior(problem)
    variance = pm.InverseGamma("evoked_var", np.float64(df / 2), scale / 2, dims=dims["evoked_var"])
    by_part = variance.ravel()[design.variance_of].reshape((len(design.parts), design.terms))
    weight = _normal("evoked_weight", 0.0, by_part, dims)
    spread = problem.latent_effect_vars[: design.terms]
    through = _normal("evoked_latent", 0.0, spread, dims)
    weight = weight + pt.tensordot(loading, through, axes=[[1], [2]])
    waves = pt.tensordot(design.basis, weight, axes=[[1], [2]])  # (time, channel, part)
    evoked = pt.tensordot(design.parts, waves, axes=[[1], [2]])
    evoked = pm.Deterministic("evoked", evoked, dims=("condition", "time", "channel"))
    condition = containers[CONDITION][:, 0].astype("int64") if CONDITION in containers else 0
    return evoked[condition, design.cell % len(design.basis)]


def _add_known_part(problem: Problem, containers: Mapping[str, Any], dims: Dims) -> Any:
    """Return the baselines with the effects of the covariates."""
    prior, design = problem.prior, problem.design
    if not design.n_covariates:
        return _normal("baseline", prior.baseline_mean, prior.baseline_var, dims)
    # The baseline's prior holds at the covariates' mean, so shifting one alters no rate.
    coef = _normal("coef", 0.0, prior.coef_var / design.scale**2, dims)
    mean = prior.baseline_mean - coef @ design.centre
    return _normal("baseline", mean, prior.baseline_var, dims) + containers["covariates"] @ coef.T


def add_poisson_variables(
    problem: Problem,
    containers: Mapping[str, Any],
    dims: Dims,
    membership: Any,
    dynamics_var: Any,
    in_use: Any = None,
) -> None:
    """Add the model in context.

    `membership` says which of the clusters' latents each neuron loads on. Latents that are not
    `in_use` are white noise.
    """
    prior, d, own = problem.prior, problem.size, problem.own
    known = _add_known_part(problem, containers, dims)
    loading = _normal("loading", 0.0, prior.loading_var, dims)
    loading = loading[:, np.arange(own) % problem.p] * membership
    if problem.q:
        shared = _normal("shared_loading", 0.0, prior.shared_loading_var, dims)
        loading = pt.concatenate([loading, shared], axis=1)
    if problem.design.terms:
        known = known + _add_evoked(problem, containers, dims, loading)
    dynamics = _normal("dynamics", prior.dynamics_mean * np.eye(d), dynamics_var, dims)
    drift = _normal("drift", 0.0, prior.drift_var, dims)
    cov = _add_process_noise(problem, dims)
    initial_mean = _normal("initial_mean", 0.0, prior.initial_mean_var, dims)
    if in_use is not None:
        both = in_use[:, None] & in_use
        dynamics, drift, initial_mean = dynamics * both, drift * in_use, initial_mean * in_use
        cov = pt.where(both, cov, np.eye(d))
    opening = (np.float64(prior.initial_var), problem.data.first.astype(float))
    latents = LinearDynamics(
        LATENTS, dynamics, drift, cov, initial_mean, *opening, dims=dims[LATENTS]
    )
    if problem.q:
        pm.Deterministic("shared_latents", latents[:, own:], dims=("obs", "shared_component"))
    log_rate = known + latents @ loading.T
    observed = {"observed": containers["data"], "dims": ("obs", "channel")}
    if problem.dispersed:
        shape = np.log(prior.dispersion_median), np.float64(prior.dispersion_spread)
        dispersion = pm.LogNormal("dispersion", *shape, dims=dims["dispersion"])
        LogNegativeBinomial(OBSERVED, log_rate, dispersion, **observed)
    else:
        LogPoisson(OBSERVED, log_rate, **observed)

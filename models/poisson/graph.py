"""The PyMC graph of the Poisson LDS."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from latentzoo.models.common.distributions import InverseWishart
from latentzoo.models.common.specification import OBSERVED, Dims
from latentzoo.models.poisson.distributions import LinearDynamics, LogPoisson
from latentzoo.samplers.base import LATENTS
from latentzoo.samplers.poisson.problem import Problem


def add_poisson_variables(
    problem: Problem, data: Any, dims: Dims, membership: Any, dynamics_var: Any, in_use: Any = None
) -> None:
    """Add the model in context. `membership` is (N, D); latents not `in_use` are white noise."""
    prior, d, p = problem.prior, problem.size, problem.p

    def normal(name: str, mean: Any, variance: Any) -> Any:
        return pm.Normal(name, mean, np.sqrt(variance), dims=dims[name])

    baseline = normal("baseline", prior.baseline_mean, prior.baseline_var)
    loading = normal("loading", 0.0, prior.loading_var)
    dynamics = normal("dynamics", prior.dynamics_mean * np.eye(d), dynamics_var)
    drift = normal("drift", 0.0, prior.drift_var)
    df, scale = np.float64(prior.process_df), np.float64(prior.process_scale)
    if problem.process_noise == "diagonal":
        cov = pt.diag(pm.InverseGamma("process_cov", df / 2, scale / 2, dims=dims["process_cov"]))
    else:
        cov = InverseWishart(
            "process_cov", df, scale * np.eye(problem.block), dims=dims["process_cov"]
        )
    if problem.process_noise == "block":
        cov = (cov[:, :, None, :] * np.eye(problem.clusters)[:, None, :, None]).reshape((d, d))
    initial_mean = normal("initial_mean", 0.0, prior.initial_mean_var)
    if in_use is not None:
        both = in_use[:, None] & in_use
        dynamics, drift, initial_mean = dynamics * both, drift * in_use, initial_mean * in_use
        cov = pt.where(both, cov, np.eye(d))
    known = (np.float64(prior.initial_var), problem.first.astype(float))
    latents = LinearDynamics(
        LATENTS, dynamics, drift, cov, initial_mean, *known, dims=dims[LATENTS]
    )
    log_rate = baseline + latents @ (loading[:, np.arange(d) % p] * membership).T
    LogPoisson(OBSERVED, log_rate, observed=data, dims=("obs", "channel"))

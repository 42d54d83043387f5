"""The PyMC graph of fMRI activation with a learned response."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.linalg import cholesky, inv, solve_triangular

from latentzoo.models.common.custom import array_variable, recursion, standard_logp
from latentzoo.models.common.distributions import Bounded, InverseWishart, half_log_determinant
from latentzoo.models.common.specification import OBSERVED, Dims
from latentzoo.samplers.base import LATENTS
from latentzoo.samplers.fmri.noise import SerialNoise
from latentzoo.samplers.fmri.problem import Problem
from latentzoo.samplers.fmri.response import RESPONSE
from latentzoo.samplers.open.read.forms import Normal


def _scaled_beta(name: str, low: float, high: float, alpha: float, beta: float) -> TensorVariable:
    low, span = np.array([low, high - low])
    return pm.CustomDist(
        name,
        *(pt.constant(value, dtype="float64") for value in (alpha, beta)),
        dist=lambda a, b, size: low + span * pm.Beta.dist(a, b, size=size),
        logp=lambda x, a, b: pm.logp(pm.Beta.dist(a, b), (x - low) / span) - np.log(span),
        support_point=lambda rv, size, a, b: low + span * a / (a + b),
        default_transform=Bounded(low, high),
        class_name="ScaledBeta",
    )


def _predictors(noise: SerialNoise, group: Any) -> tuple[TensorVariable, TensorVariable]:
    """Return the (n, order, column) weights of earlier scans, and the (n, column) errors."""
    group, place = pt.as_tensor(group), pt.as_tensor(noise.place)
    weights, errors = (pt.as_tensor(table)[..., group][place] for table in noise.predictors)
    return weights, errors * np.repeat(noise.run_scale, noise.lengths)[:, None]


def _whiten(values: Any, weights: Any, errors: Any, serial: SerialNoise) -> TensorVariable:
    earlier = np.maximum(np.arange(len(serial.place))[:, None] - np.arange(1, serial.order + 1), 0)
    return (values - (weights * values[earlier]).sum(axis=1)) / errors


def _add_coefficients(problem: Problem, reference: Any, dims: Dims) -> tuple[Any, Any]:
    """Add Zellner's prior, as the loadings' marginal and the covariates' conditional."""
    prior, serial, q = problem.prior, problem.noise, problem.covariates.shape[1]
    weights, errors = (a[..., None] for a in _predictors(serial, np.arange(len(serial.partial))))
    fixed, moving = (
        _whiten(columns[:, None], weights, errors, serial).transpose(1, 0, 2)
        for columns in (pt.as_tensor(problem.covariates), reference)
    )
    cov, group = inv(fixed.mT @ fixed), pt.as_tensor(serial.group)
    gain = cov @ (fixed.mT @ moving)
    rest = moving - fixed @ gain
    own = inv(rest.mT @ rest)[group]
    baseline, m = pt.as_tensor(prior.baseline)[:, None] * np.eye(q)[0], problem.stimulus.shape[1]

    def add(name: str, mean: Any, columns: Any) -> Any:
        return pm.MvNormal(name, mean, cov=columns * prior.spread[:, None, None], dims=dims[name])

    loading = add("loading", np.zeros(m), own)
    mean = baseline - (gain[group] * loading[:, None, :]).sum(axis=-1)
    return add("coef", mean, cov[group]), loading


def add_activation_variables(problem: Problem, data: Any, dims: Dims) -> None:
    """Add the model to the PyMC model in context."""
    prior, name = problem.prior, problem.noise_name
    settings = np.hstack([prior.bounds, problem.shape.beta_shapes(prior.bounds)])
    peak, width, undershoot = [
        _scaled_beta(label, *row) for label, row in zip(RESPONSE, settings, strict=True)
    ]
    taps = problem.shape.kernel(problem.lags, peak, width, undershoot, pt)
    reference = pm.Deterministic(LATENTS, pt.dot(problem.stimulus, taps), dims=("obs", "latent"))
    coef, loading = _add_coefficients(problem, reference, dims)
    if problem.full_noise:
        noise = InverseWishart(name, prior.noise_df, prior.noise_scale, dims=dims[name])
    else:
        noise = pm.InverseGamma(name, prior.noise_df / 2, prior.noise_scale / 2, dims=dims[name])
    serial, full = problem.noise, problem.full_noise

    def draw(shock: Any, mean: Any, noise: Any) -> Any:
        weights, errors = _predictors(serial, serial.group)
        shock = shock @ cholesky(noise).T if full else shock * pt.sqrt(noise)
        return mean + recursion(shock * errors, weights)

    def logp(value: Any, mean: Any, noise: Any) -> Any:
        weights, errors = _predictors(serial, serial.group)
        white = _whiten(value - mean, weights, errors, serial)
        if full:
            white = solve_triangular(cholesky(noise), white.T, lower=True, b_ndim=2)
            log_size = half_log_determinant(cholesky(noise))
        else:
            white, log_size = white / pt.sqrt(noise), 0.5 * pt.log(noise).sum()
        return standard_logp(white) - value.shape[0] * log_size - pt.log(errors).sum()

    def parts(value: Any, mean: Any, noise: Any) -> list[Normal]:
        weights, errors = _predictors(serial, serial.group)
        white = _whiten(value - mean, weights, errors, serial)
        return [Normal(white, covariance=noise) if full else Normal(white, pt.sqrt(noise))]

    mean = pt.dot(problem.covariates, coef.T) + reference @ loading.T
    observed = {"observed": data, "dims": ("obs", "channel")}
    array_variable(OBSERVED, [mean, noise], draw, logp, "Autoregressive", parts, **observed)

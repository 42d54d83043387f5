"""The PyMC graph of the linear model with options."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.linalg import cholesky, kron, solve_triangular

from latentzoo.models.common.custom import array_variable, recursion, standard_logp
from latentzoo.models.common.distributions import (
    Bounded,
    FlattenedNormal,
    InverseWishart,
    half_log_determinant,
)
from latentzoo.models.common.specification import OBSERVED, Dims
from latentzoo.models.linear.graph import add_noise, add_source_cov, known_first
from latentzoo.models.linear.resolve import ResolvedPrior
from latentzoo.samplers.base import LATENTS
from latentzoo.samplers.linear.serial.correlation import Correlation, Trials
from latentzoo.samplers.linear.serial.problem import SerialProblem
from latentzoo.samplers.open.read.forms import Normal

type Map = Callable[[Any, Any], Any]


def _solve(factor: Any, table: Any) -> TensorVariable:
    return solve_triangular(factor, table, lower=True, b_ndim=2)


def _row_maps(kind: str | None, trials: Trials) -> tuple[Map, Map, Callable[[Any], Any]]:
    """Return how to correlate rows, how to undo that, and half the log determinant."""
    linked, sizes = trials.linked[:, None], trials.lengths[trials.of_row, None]
    if kind is None:
        return lambda z, _: z, lambda x, _: x, lambda _: 0.0
    if kind == "ar1":
        return (
            lambda z, rho: recursion(z * pt.sqrt(1 - linked * rho**2), rho * linked[:, None]),
            lambda x, rho: (
                (x - rho * linked * pt.roll(x, 1, axis=0)) / pt.sqrt(1 - linked * rho**2)
            ),
            lambda rho: 0.5 * linked.sum() * pt.log1p(-(rho**2)),
        )
    if kind == "intraclass":

        def power(x: Any, rho: Any, exponent: float) -> Any:
            sums = pt.zeros((len(trials.lengths), x.shape[1]))[trials.of_row].inc(x)
            mean = sums[trials.of_row] / sizes
            return (x - mean) * (1 - rho) ** exponent + mean * (1 + (sizes - 1) * rho) ** exponent

        links = trials.lengths - 1
        return (
            lambda z, rho: power(z, rho, 0.5),
            lambda x, rho: power(x, rho, -0.5),
            lambda rho: 0.5 * (links * pt.log1p(-rho) + pt.log1p(links * rho)).sum(),
        )
    return (
        lambda z, c: cholesky(c) @ z,
        lambda x, c: _solve(cholesky(c), x),
        lambda c: half_log_determinant(cholesky(c)),
    )


def _add_rho(rows: Correlation, trials: Trials) -> TensorVariable:
    (edges, mass, constant), low = rows.prior_table(trials), rows.lowest(trials)

    def logp(value: Any, _: Any) -> Any:
        density = rows.log_prior(trials, value, pt.log) - constant
        return pt.where((value > low) & (value < 1), density, -np.inf)

    def draw(shock: Any, _: Any) -> Any:
        return pt.interp(0.5 * pt.erfc(shock / np.sqrt(2.0)), mass, edges)

    centre = np.float64(np.interp(0.5, mass, edges))
    return array_variable(
        rows.name, [centre], draw, logp, "RowCorrelation", default_transform=Bounded(low, 1.0)
    )


def _add_table(
    name: str, mean: Any, cov: Any, rows: Correlation | None, problem: SerialProblem, **kwargs: Any
) -> TensorVariable:
    """Add a matrix-normal table. Gaps in an observed one are filled by the variable `missing`."""
    model, trials = pm.modelcontext(None), problem.trials
    if rows is None or rows.kind == "known":
        value = np.zeros(()) if rows is None else rows.matrix
    elif rows.name in model.named_vars:
        value = model[rows.name]
    elif rows.kind == "unstructured":
        value = InverseWishart(rows.name, rows.settings[0], rows.matrix, dims=("obs", "obs_bis"))
    else:
        value = _add_rho(rows, trials)
    colour, whiten, half_log_det = _row_maps(rows and rows.kind, trials)
    fills = [model["missing"]] if "observed" in kwargs and "missing" in model.named_vars else []

    def errors(x: Any, mean: Any, value: Any, *fill: Any) -> Any:
        return whiten((x[np.nonzero(problem.gaps)].set(fill[0]) if fill else x) - mean, value)

    def parts(x: Any, mean: Any, cov: Any, value: Any, *fill: Any) -> list[Normal]:
        volume = x.shape[1] * half_log_det(value)
        return [Normal(errors(x, mean, value, *fill), covariance=cov, volume=volume)]

    def logp(x: Any, mean: Any, cov: Any, value: Any, *fill: Any) -> Any:
        factor = cholesky(cov)
        volume = x.shape[1] * half_log_det(value) + x.shape[0] * half_log_determinant(factor)
        return standard_logp(_solve(factor, errors(x, mean, value, *fill).T)) - volume

    def draw(shock: Any, mean: Any, cov: Any, value: Any, *_: Any) -> Any:
        return mean + colour(shock, value) @ cholesky(cov).T

    return array_variable(
        name, [mean, cov, value, *fills], draw, logp, "MatrixNormal", parts, **kwargs
    )


def _add_walk(name: str, mean: Any, first: Any, step: Any, n: int, dims: Dims) -> TensorVariable:
    """Add a random walk, given the factors of its flattened first value and of its steps."""

    def logp(x: Any, mean: Any, first: Any, step: Any) -> Any:
        flat = (x - mean).reshape((n, -1)).T
        steps = flat[:, 1:] - flat[:, :-1]
        later = standard_logp(_solve(step, steps)) - (n - 1) * half_log_determinant(step)
        return standard_logp(_solve(first, flat[:, :1])) - half_log_determinant(first) + later

    def parts(x: Any, mean: Any, first: Any, step: Any) -> list[Normal]:
        flat = (x - mean).reshape((n, -1))
        steps = Normal(flat[1:] - flat[:-1], covariance=step @ step.T)
        return [Normal(flat[0], covariance=first @ first.T), steps]

    def draw(shock: Any, mean: Any, first: Any, step: Any) -> Any:
        flat = shock.reshape((n, -1))
        increments = pt.concatenate([flat[:1] @ first.T, flat[1:] @ step.T])
        return mean + increments.cumsum(axis=0).reshape(mean.shape)

    params = [pt.repeat(mean, n, axis=0), first, step]
    return array_variable(name, params, draw, logp, "RandomWalk", parts, dims=dims[name])


def _add_coefficients(
    prior: ResolvedPrior, problem: SerialProblem, noise: Any, dims: Dims
) -> TensorVariable:
    """Add ``coef`` from its marginal and ``loading`` from its conditional; return (row, p, k)."""
    options, p, q, k = problem.options, problem.p, problem.q, problem.k
    if prior.form == "conjugate":
        cov = kron(noise, pt.as_tensor(prior.coef_cov))
    elif prior.form == "dense":
        cov = pt.as_tensor(prior.coef_cov)
    else:  # left symbolic, since the samplers never need so large a matrix
        cov = (pt.eye(p)[:, None, :, None] * prior.coef_cov[:, :, None]).reshape((p * k, p * k))
    order = known_first(p, q, k)
    factor, parts = cholesky(cov[order][:, order]), list[TensorVariable]()
    if options.varying == "random_walk":
        half = np.float64(options.step_df / 2)
        steps = pm.InverseGamma("step_var", half, options.step_scale / 2, dims=dims["step_var"])
        fixed_unit = pt.as_tensor(np.diag(np.sqrt(options.step_unit)))
        unit = cholesky(noise) if problem.conjugate else fixed_unit
    head, tail = slice(None, p * q), slice(p * q, None)
    blocks = [("coef", slice(q), head), ("loading", slice(q, None), tail)]
    for name, columns, block in blocks if problem.m else blocks[:1]:
        mean = pt.as_tensor(options.coef_means[..., columns])
        if parts:
            offset = parts[0][: len(options.coef_means)] - options.coef_means[..., :q]
            white = _solve(factor[head, head], offset.reshape((len(options.coef_means), -1)).T)
            mean += (factor[tail, head] @ white).T.reshape(mean.shape)
        if options.varying == "random_walk":
            step = kron(unit, pt.diag(pt.sqrt(steps[columns])))
            parts.append(_add_walk(name, mean, factor[block, block], step, problem.n, dims))
        else:
            centre = mean if problem.varies else mean[0]
            own = FlattenedNormal(name, centre, factor[block, block], dims=dims[name])
            parts.append(own if problem.varies else own[None])
    return pt.concatenate(parts, axis=2)


def _add_latents(
    prior: ResolvedPrior, problem: SerialProblem, centre: Any, dims: Dims
) -> TensorVariable:
    options, position = problem.options, problem.trials.position
    if options.sources == "student":
        df = np.float64(options.student_df)
        return pm.StudentT(LATENTS, df, mu=centre, sigma=1.0, dims=dims[LATENTS])
    if options.sources == "gaussian":
        cov = add_source_cov(prior, dims) if "source_cov" in dims else np.eye(problem.m)
        return _add_table(LATENTS, centre, cov, options.source_rows, problem, dims=dims[LATENTS])
    lags = np.arange(1, options.ar_order + 1)
    inside = (position[:, None] >= lags)[..., None]

    def shocks(x: Any, mean: Any, coef: Any) -> Any:
        past = (x - mean)[np.maximum(np.arange(problem.n)[:, None] - lags, 0)]
        return x - mean - (past * inside * coef.T).sum(axis=1)

    def logp(*arguments: Any) -> Any:
        return standard_logp(shocks(*arguments))

    def parts(*arguments: Any) -> list[Normal]:
        return [Normal(shocks(*arguments))]

    def draw(shock: Any, mean: Any, coef: Any) -> Any:
        return mean + recursion(shock, inside * coef.T)

    coef = pm.Normal("ar_coef", 0.0, np.sqrt(options.ar_var), dims=dims["ar_coef"])
    return array_variable(
        LATENTS, [centre, coef], draw, logp, "Autoregression", parts, dims=dims[LATENTS]
    )


def add_serial_variables(
    prior: ResolvedPrior, problem: SerialProblem, containers: Mapping[str, Any], dims: Dims
) -> None:
    """Add the model to the PyMC model in context."""
    noise = add_noise(prior, dims)
    noise = noise if noise.ndim == 2 else pt.diag(noise)
    coef, columns = _add_coefficients(prior, problem, noise, dims), [np.ones((problem.n, 1))]
    columns += [containers["covariates"]] if "covariates" in containers else []
    if problem.m:
        source_mean = containers.get("source_mean", problem.plain.source_mean)
        columns.append(_add_latents(prior, problem, source_mean, dims))
    design = pt.concatenate(columns, axis=1)
    row, inside = problem.reach if problem.delayed else (None, None)
    seen = design[row, np.arange(problem.k)] * inside if problem.delayed else design[:, None]
    if "missing" in dims:
        # These complete the observed table, whose density is theirs too.
        centre = np.nanmean(problem.plain.data, axis=0)[np.nonzero(problem.gaps)[1]]
        array_variable(
            "missing",
            [centre],
            lambda z, mean: mean + 0 * z,
            lambda x, _: 0.0 * x.sum(),
            "Gaps",
            lambda *_: [],
            dims=dims["missing"],
        )
    signal = (seen * coef).sum(axis=-1)
    observed = {"observed": containers["data"], "dims": ("obs", "channel")}
    _add_table(OBSERVED, signal, noise, problem.options.noise_rows, problem, **observed)

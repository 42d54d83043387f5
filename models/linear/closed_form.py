"""The exact posterior of a conjugate or vague regression, and the exact optimum of PPCA."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.special import multigammaln

from latentzoo.models.common.checks import dependent_columns
from latentzoo.models.common.storage import labelled, specification_of
from latentzoo.models.linear.resolve import ResolvedPrior
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.samplers.kernels.components import principal_axes
from latentzoo.samplers.kernels.dense import Array


def _solve(design: Array, data: Array, prior: ResolvedPrior, channels: Any) -> tuple[Array, ...]:
    """Return ``Cbar``, ``W``, its inverse's factor, and rows whose cross-products are ``G - Q``."""
    mean = prior.coef_mean[channels]
    target = data - design @ mean.T
    if prior.form == "conjugate":  # the prior enters as k more rows
        design = np.vstack([design, np.linalg.inv(np.linalg.cholesky(prior.coef_cov))])
        target = np.vstack([target, np.zeros(mean.T.shape)])
    basis, factor = np.linalg.qr(design)
    root = solve_triangular(factor, np.eye(len(factor)))
    fitted = basis.T @ target
    return mean + (root @ fitted).T, root @ root.T, factor, target - basis @ fitted


def _covariate_test(mean: Array, spread: Array, scale: Array, df: float) -> dict[str, Any]:
    """Return the F test that a column of the coefficients is zero."""
    white = solve_triangular(np.linalg.cholesky(scale), mean, lower=True)
    f = (white**2).sum(axis=0) / np.diag(spread) * df / len(mean)
    tail = stats.f.sf(f, len(mean), df)
    return {"covariate_f": ("covariate", f), "covariate_p_value": ("covariate", tail)}


def _block(spec: LinearSpecification, channels: np.ndarray) -> dict[str, Any]:
    """Work out the posterior of channels that were observed on the same rows."""
    prior, full, vague = spec.prior, spec.full_noise, spec.prior.form == "vague"
    rows = ~np.isnan(spec.table.values[:, channels[0]])
    data, design = spec.table.values[rows][:, channels], spec.problem.design[rows]
    mean, spread, factor, residual = _solve(design, data, prior, channels)
    (n, p), k = data.shape, len(spread)
    d = p if full else 1
    prior_scale = prior.noise_scale[channels] * (not vague)
    scale = prior_scale + (residual.T @ residual if full else (residual**2).sum(axis=0))
    diagonal = np.diag(scale) if full else scale
    prior_df = prior.noise_df[channels]
    noise_df = prior_df + n
    df = noise_df - d + 1
    # Classical statistics count a channel's own residuals; the posterior also pays for the others.
    t_df = noise_df if vague else df
    unit = np.outer(diagonal, np.diag(spread))
    t = mean / np.sqrt(unit / t_df[:, None])
    channel_f = ((mean @ factor.T) ** 2).sum(axis=1) / diagonal * t_df / k
    divisor = np.maximum(df - 2, 0.0)
    noise = ("noise_cov", ("channel", "channel_bis")) if full else ("noise_var", ("channel",))
    table = ("channel", "covariate")
    with np.errstate(divide="ignore"):  # with two or fewer degrees of freedom these are infinite
        out = {
            "coef": (table, mean),
            "coef_sd": (table, np.sqrt(unit / divisor[:, None])),
            "coef_df": ("channel", df),
            f"{noise[0]}_mean": (noise[1], scale / divisor),
            f"{noise[0]}_mode": (noise[1], scale / (noise_df + k + d + 1)),
            "noise_scale": (noise[1], scale),
            "noise_df": ("channel", noise_df),
            "t": (table, t),
            "t_df": ("channel", t_df),
            "t_p_value": (table, 2 * stats.t.sf(np.abs(t), t_df[:, None])),
            "channel_f": ("channel", channel_f),
            "channel_p_value": ("channel", stats.f.sf(channel_f, k, t_df)),
        }
    if full and not prior.default_noise:
        out |= _covariate_test(mean, spread, scale, df[0])
    elif full and n - k >= p and not len(dependent_columns(np.hstack([design, data]), 1e-9)):
        # The default prior's p + 2 degrees of freedom would count here as if they were rows.
        mean_, spread_, _, left = _solve(design, data, replace(prior, form="vague"), channels)
        out |= _covariate_test(mean_, spread_, left.T @ left, n - k - p + 1)
    if not vague:

        def normaliser(nu: Array, matrix: Array) -> float:
            if full:
                return multigammaln(nu[0] / 2, p) - nu[0] / 2 * np.linalg.slogdet(matrix)[1]
            return np.sum(multigammaln(nu / 2, 1) - nu / 2 * np.log(matrix))

        volume = np.log(np.abs(np.diag(factor))).sum() + np.linalg.slogdet(prior.coef_cov)[1] / 2
        evidence = normaliser(noise_df, scale) - normaliser(prior_df, prior_scale)
        out["log_evidence"] = ((), evidence - p * (volume + n / 2 * np.log(np.pi)))
    return out


def _principal_components(spec: LinearSpecification) -> xr.Dataset:
    """Return the maximum of the likelihood of PPCA (Tipping and Bishop 1999)."""
    values, m = spec.table.values, len(spec.latent_labels)
    (n, p), mean = values.shape, values.mean(axis=0)
    if np.isnan(mean).any():
        raise ValueError('`model` has missing entries, so no closed form. Use `method="ml"`.')
    axes, total = principal_axes(values - mean, m), values.var(axis=0).sum()
    variances = (axes**2).sum(axis=0)
    if total - variances.sum() <= 1e-12 * total:
        raise ValueError(
            f"`model` has {m} components, which leave no variance for the noise, so its "
            "likelihood has no maximum. Use fewer."
        )
    noise = (total - variances.sum()) / (p - m)
    volume = np.log(variances).sum() + (p - m) * np.log(noise)
    variables = {
        "coef": (("channel", "covariate"), mean[:, None]),
        "loading": (("channel", "latent"), axes * np.sqrt(np.maximum(1 - noise / variances, 0))),
        "noise_var": ((), noise),
        "log_likelihood": ((), -0.5 * n * (volume + p * (np.log(2 * np.pi) + 1))),
    }
    return labelled(spec, variables)


def closed_form(model: Any) -> xr.Dataset:
    """Return the exact posterior, evidence and test statistics of a regression.

    With ``W = (D^-1 + U'U)^-1`` and ``G`` the posterior scale of the noise, the coefficients are
    matrix t and ``t = coef / sqrt(W[c, c] G[j, j] / t_df)``.

    Parameters
    ----------
    model : pymc.Model or DataTree
        A `regression` with a conjugate or vague prior, or a result of fitting one. For `ppca`
        the answer is instead the maximum of the likelihood: ``coef``, ``loading``, ``noise_var``
        and ``log_likelihood``.

    Returns
    -------
    xarray.Dataset
        ``coef``, ``coef_sd`` and ``coef_df``: each coefficient's Student posterior.
        ``noise_df`` and ``noise_scale``: the noise's inverse Wishart, with ``noise_cov_mean``
        and the joint ``noise_cov_mode`` (``noise_var_...`` for diagonal noise).
        ``t``, ``t_df``, ``t_p_value``: tests that one coefficient is zero.
        ``channel_f``, ``channel_p_value``: that a channel's coefficients, intercept included,
        are all zero. ``covariate_f``, ``covariate_p_value``: that a covariate moves no channel
        (full noise only). ``log_evidence``: the log marginal likelihood (proper priors only).

    Notes
    -----
    Under the vague prior the tests are the classical ones, so ``t_df`` is ``n - k``. With full
    noise the posterior's own ``coef_df`` is smaller, ``n - k - p + 1``. Under the default prior
    ``covariate_f`` is the classical test too, and is left out if there are too few rows for it.

    Examples
    --------
    >>> import latentzoo as lz
    >>> rabbits = lz.datasets.rabbits()
    >>> exact = lz.closed_form(lz.regression(rabbits.data, rabbits.covariates, prior=rabbits.prior))
    >>> float(exact["t_df"][0])
    60.0
    """
    spec = specification_of(model)
    if spec.family == "serial_linear":
        raise ValueError(
            "`model` has options that relate its rows, so no closed form. Use `lz.fit`."
        )
    if isinstance(spec, LinearSpecification) and not spec.prior.noise_scale.ndim:
        return _principal_components(spec)
    if not isinstance(spec, LinearSpecification) or len(spec.latent_labels):
        raise ValueError(
            "`model` is not a regression or PPCA, so has no closed form. Use `lz.fit`."
        )
    if spec.prior.form not in {"conjugate", "vague"}:
        raise ValueError(
            "`model` has a generalised prior, which has no closed form. Use `lz.fit`, or a "
            "conjugate prior."
        )
    gaps = np.isnan(spec.table.values)
    channels, coords = np.arange(gaps.shape[1]), spec.coords()
    if (gaps == gaps[:, :1]).all():
        out = xr.Dataset(_block(spec, channels))
    elif spec.full_noise:
        raise ValueError(
            "`model` has missing entries and full noise, which has no closed form. Use `lz.fit`, "
            'or `noise="diagonal"`.'
        )
    else:
        parts = [xr.Dataset(_block(spec, channel)) for channel in channels[:, None]]
        out = xr.concat(parts, "channel", data_vars="all")
        if "log_evidence" in out:
            out["log_evidence"] = out["log_evidence"].sum()
    return out.assign_coords({dim: coords[str(dim)] for dim in out.dims})

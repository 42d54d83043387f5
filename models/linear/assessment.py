"""Three ways to arrive at a `LinearPrior`: earlier data, an expert, an earlier posterior."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from latentzoo.models.common.checks import (
    choice,
    dependent_columns,
    finite_array,
    listing,
    positive_number,
    warn,
    whole_number,
)
from latentzoo.models.common.design import with_intercept
from latentzoo.models.common.pairing import companion
from latentzoo.models.common.storage import parameter_draws, specification_of
from latentzoo.models.common.table import Table, as_table
from latentzoo.models.linear.prior import LinearPrior
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.samplers.kernels.dense import Array


def _names(table: Table) -> tuple[str, ...] | None:
    return tuple(map(str, table.columns)) if table.named_columns else None


def prior_from_data(
    data: Any,
    covariates: Any = None,
    latents: Any = None,
    *,
    noise: str = "full",
    noise_scale: ArrayLike | None = None,
    source_cov: bool = True,
) -> LinearPrior:
    """Assess a conjugate prior from an earlier data set, by least squares.

    With the earlier design ``Z``, ``coef_cov = (Z'Z)^-1``, `coef_mean` is the least-squares fit
    and `noise_scale` holds the residual cross-products. The mode of each covariance is its
    cross-products over the number of rows (Rowe 2003, appendix B).

    Parameters
    ----------
    data, covariates
        The earlier data, as in `regression`. Rows with gaps are left out, with a warning. Do not
        pass the data that you will analyse: that counts them twice.
    latents : array_like, optional
        Values of the latents in the earlier data, for a model that has latents.
    noise : {"full", "diagonal"}
        The noise of the model that the prior is for.
    noise_scale : array_like, optional
        Replaces the residual cross-products, which are singular if `latents` were computed
        from `data`.
    source_cov : bool
        Whether to assess the sources' covariance too. Pass False for `factor_analysis`.

    Returns
    -------
    LinearPrior

    Examples
    --------
    >>> import latentzoo as lz
    >>> rabbits = lz.datasets.rabbits()
    >>> lz.prior_from_data(rabbits.prior_data, rabbits.prior_covariates).noise_df
    29.0
    """
    full = choice(noise, "noise", ["full", "diagonal"]) == "full"
    table = as_table(data)
    known, hidden = companion(covariates, table, "covariates"), companion(latents, table, "latents")
    complete = ~np.isnan(table.values).any(axis=1)
    if not complete.all():
        warn(f"`data` has gaps in {(~complete).sum()} rows, which the prior leaves out.")
    values, latents = table.values[complete], hidden.values[complete]
    design = np.hstack([with_intercept(known.values[complete]), latents])
    (n, p), k, m = values.shape, design.shape[1], latents.shape[1]
    d = p if full else 1
    least = max(2 * d, 2 * m * source_cov, k + d - 1 if noise_scale is None else k - 1)
    if n <= least:
        raise ValueError(
            f"`data` has {n} complete rows, which gives an improper prior; it takes more than "
            f'{least}. Use more rows, `noise="diagonal"`, or `prior_from_expert`.'
        )
    tied = dependent_columns(design)
    if len(tied):
        labels = np.array(["intercept", *known.columns, *hidden.columns], dtype=object)
        raise ValueError(
            f"`covariates` and `latents` are collinear in {listing(labels[tied])}, so the earlier "
            "data do not determine their coefficients. Drop one of them."
        )
    basis, factor = np.linalg.qr(design)
    root, residual = np.linalg.inv(factor), values - basis @ (basis.T @ values)
    if noise_scale is None:
        exact = (residual**2).sum(axis=0) <= 1e-24 * (values**2).sum(axis=0)
        tied = dependent_columns(residual) if full and not exact.any() else np.flatnonzero(exact)
        if len(tied):
            raise ValueError(
                f"`data` leaves singular residual cross-products in {listing(table.columns[tied])}"
                ", as when a column is constant or `latents` are principal components of `data`. "
                "Pass `noise_scale`."
            )
        noise_scale = residual.T @ residual if full else (residual**2).sum(axis=0)
    assess_sources = bool(m) and source_cov
    return LinearPrior(
        coef_mean=(root @ basis.T @ values).T,
        coef_cov=root @ root.T,
        noise_scale=noise_scale,
        noise_df=n - d - 1.0,
        source_scale=latents.T @ latents if assess_sources else None,
        source_df=n - m - 1.0 if assess_sources else None,
        noise=noise,
        channels=_names(table),
        covariates=_names(known),
    )


def prior_from_expert(
    *,
    coef: ArrayLike | None = None,
    coef_sample_size: float | None = None,
    noise_cov: ArrayLike | None = None,
    noise_var: ArrayLike | None = None,
    noise_sample_size: float | None = None,
    n_sources: int | None = None,
    source_variance_mean: float | None = None,
    source_variance_variance: float | None = None,
) -> LinearPrior:
    """Assess a prior from best guesses and the number of rows each is worth.

    Each group of arguments is optional; what is left out keeps its default.

    Parameters
    ----------
    coef, coef_sample_size
        A guess at the (channel, k) coefficients, and its worth ``n0`` in rows whose covariates
        are of size one: ``coef_cov = I / n0``.
    noise_cov, noise_var, noise_sample_size
        A guess at the noise covariance, or for diagonal noise at the variances, which becomes the
        prior mean; and its worth in rows.
    n_sources, source_variance_mean, source_variance_variance
        The mean ``e`` and variance ``v`` of the belief about each source's variance, giving
        ``source_df = 2 e^2 / v + n_sources + 3``.

    Returns
    -------
    LinearPrior

    Examples
    --------
    >>> import latentzoo as lz
    >>> prior = lz.prior_from_expert(
    ...     n_sources=2, source_variance_mean=1.0, source_variance_variance=0.1
    ... )
    >>> prior.source_df, prior.source_scale
    (25.0, 22.0)
    """
    fields: dict[str, Any] = {}
    if coef is not None or coef_sample_size is not None:
        finite_array(coef, "coef")
        fields["coef_mean"] = coef
        fields["coef_cov"] = 1 / positive_number(coef_sample_size, "coef_sample_size")
    if noise_cov is not None or noise_var is not None or noise_sample_size is not None:
        if (noise_cov is None) == (noise_var is None):
            raise ValueError("Pass one of `noise_cov` and `noise_var` with `noise_sample_size`.")
        full, weight = noise_var is None, positive_number(noise_sample_size, "noise_sample_size")
        given = noise_cov if full else noise_var
        guess = finite_array(given, "noise_cov" if full else "noise_var")
        if full and guess.ndim != 2:
            raise ValueError(f"`noise_cov` has shape {guess.shape}. Pass a square matrix.")
        with_labels = given if isinstance(given, pd.Series | pd.DataFrame) else guess
        fields["noise_scale"] = weight * with_labels
        fields["noise_df"] = weight + (len(guess) if full else 1) + 1.0
        fields["noise"] = "full" if full else "diagonal"
    if (n_sources, source_variance_mean, source_variance_variance) != (None, None, None):
        m = whole_number(n_sources, "n_sources")
        mean = positive_number(source_variance_mean, "source_variance_mean")
        variance = positive_number(source_variance_variance, "source_variance_variance")
        df = 2.0 * mean**2 / variance + m + 3.0
        fields |= {"source_df": df, "source_scale": mean * (df - m - 1.0)}
    return LinearPrior(**fields)


def _match_wishart(draws: Array) -> tuple[float, Array]:
    """Match the moments of the precision, which exist however heavy the covariance's tails."""
    precision = np.linalg.inv(draws)
    diagonal = np.einsum("tjj->tj", precision)
    df = 2.0 / float(np.mean(diagonal.var(axis=0, ddof=1) / diagonal.mean(axis=0) ** 2))
    df = max(df, float(draws.shape[-1]))
    return df, df * np.linalg.inv(precision.mean(axis=0))


def prior_from_posterior(idata: xr.DataTree, *, conjugate: bool | None = None) -> LinearPrior:
    """Turn an earlier posterior into the prior for new data, by matching moments.

    Parameters
    ----------
    idata : DataTree
        Aligned draws from `fit` of a linear model.
    conjugate : bool, optional
        Whether to match a conjugate or a generalised prior. The default is the earlier prior's
        form. The generalised one keeps each channel's own covariance.

    Returns
    -------
    LinearPrior

    Examples
    --------
    >>> import latentzoo as lz
    >>> rabbits = lz.datasets.rabbits()
    >>> earlier = lz.regression(rabbits.prior_data, rabbits.prior_covariates)
    >>> prior = lz.prior_from_posterior(lz.fit(earlier, progressbar=False))
    >>> model = lz.regression(rabbits.data, rabbits.covariates, prior=prior)
    """
    spec = specification_of(idata)
    if not isinstance(spec, LinearSpecification):
        raise ValueError("`idata` is not from a linear model, so it cannot give a `LinearPrior`.")
    if "obs" in spec.dims()["coef"]:
        raise ValueError("`idata` has coefficients that vary by row, so they give no single prior.")
    draws = parameter_draws(idata, spec)
    if spec.blocks and not idata.attrs["aligned"]:
        raise ValueError("`idata` is not aligned, so its loadings average out. Use `lz.align`.")
    coef = np.concatenate([draws[name] for name in ("coef", "loading") if name in draws], axis=-1)
    count, p, k = coef.shape
    if conjugate is None:
        conjugate = spec.prior.form in {"conjugate", "vague"}
    dense = spec.full_noise and not conjugate
    needed = max(100, 10 * (p * k if dense else k))
    if count < needed:
        raise ValueError(
            f"`idata` has {count} draws, too few to match moments. Fit with "
            f'`method="gibbs"` and at least {needed} draws in all.'
        )
    offset = coef - coef.mean(axis=0)
    noise_df: Any
    if spec.full_noise:
        noise_df, noise_scale = _match_wishart(draws["noise_cov"])
        weighted = np.linalg.solve(draws["noise_cov"], offset)
    else:
        precision = 1.0 / draws["noise_var"]
        noise_df = 2.0 * precision.mean(axis=0) ** 2 / precision.var(axis=0, ddof=1)
        noise_scale, weighted = noise_df / precision.mean(axis=0), offset * precision[..., None]
    if conjugate:
        coef_cov = np.einsum("tja,tjb->ab", offset, weighted) / (count * p)
    elif dense:
        coef_cov = np.atleast_2d(np.cov(coef.mT.reshape(count, -1), rowvar=False))
    else:
        coef_cov = np.einsum("tja,tjb->jab", offset, offset) / (count - 1)
    source_df, source_scale = (
        _match_wishart(draws["source_cov"]) if spec.free_source_cov else (None, None)
    )
    return LinearPrior(
        coef_mean=coef.mean(axis=0),
        coef_cov=coef_cov,
        conjugate=conjugate,
        noise_scale=noise_scale,
        noise_df=noise_df,
        source_scale=source_scale,
        source_df=source_df,
        noise="full" if spec.full_noise else "diagonal",
        channels=_names(spec.table),
        covariates=_names(spec.covariates),
    )

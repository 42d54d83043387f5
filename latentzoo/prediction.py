"""What a result says about data: predictions, latents, scores and standardised coefficients."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from latentzoo.models.common.checks import warn, whole_number
from latentzoo.models.common.draws import count_draws, draws_at, evenly_spaced
from latentzoo.models.common.new_data import new_data
from latentzoo.models.common.pairing import rows_with_gaps
from latentzoo.models.common.specification import OBSERVED, Inference, Specification
from latentzoo.models.common.storage import (
    chosen_draws,
    labelled,
    parameter_draws,
    require_aligned,
    saved_specification,
)
from latentzoo.models.common.table import Table
from latentzoo.samplers.base import LATENTS
from latentzoo.samplers.drivers.interrupts import guarding
from latentzoo.samplers.drivers.memory import require_memory
from latentzoo.samplers.drivers.threads import single_threaded_blas

_ROTATED_DRAWS = 200
_MOST_TERMS = 50_000_000  # draws times rows, unless more are asked for


def _infer(
    idata: xr.DataTree, data: Any, inputs: dict[str, Any], max_draws: int | None
) -> tuple[Specification, Table, Inference, dict[str, Any]]:
    spec = saved_specification(idata)
    table, inputs = new_data(spec, data, inputs)
    if max_draws is None and spec.inference_draws is None:
        max_draws = max(50, _MOST_TERMS // len(table.values))
    draws = chosen_draws(idata, spec, max_draws)
    units = len(table.values if spec.independent_rows else table.lengths)
    terms = units * count_draws(draws)
    require_memory(24 * terms, "A term for every draw and row", "Select fewer draws or rows.")
    with single_threaded_blas(), guarding():
        return spec, table, spec.infer(draws, table, inputs), inputs


def predict(
    idata: xr.DataTree, data: Any = None, *, max_draws: int | None = None, **inputs: Any
) -> Any:
    """Return the posterior mean of every entry of `data`, given those that are observed.

    A missing entry gets its predictive mean, so setting a channel to NaN predicts it from the
    others. An observed entry gets its fitted value without the noise. The parameters are not
    updated by the new data.

    Parameters
    ----------
    idata : DataTree
        A result of `fit`.
    data : array_like, DataFrame, DataArray or list, optional
        With the channels of the fitted data; named columns may come in any order. If left out,
        the fitted data are used, or with new `inputs`, rows in which nothing is observed.
    max_draws : int, optional
        Average over at most this many evenly spaced draws. The default depends on the family.
    **inputs
        For the new rows, whichever of `covariates`, `confounds`, `source_mean`, `x` and `group`
        the model has, and `evoked`, each trial's condition. A new row with a gap in these is
        predicted as NaN. An empty fitted row that had one is predicted at that input's mean.

    Returns
    -------
    xarray.DataArray
        Shaped like `data`. Trials of unequal length give a list.

    Examples
    --------
    >>> import latentzoo as lz, numpy as np
    >>> ratings = lz.datasets.applicants().data
    >>> idata = lz.fit(lz.factor_analysis(ratings[:40], 3), method="em", progressbar=False)
    >>> lz.predict(idata, ratings[40:].assign(drive=np.nan)).sel(channel="drive").shape
    (8,)
    """
    _, table, inference, inputs = _infer(idata, data, inputs, max_draws)
    if not np.isfinite(inference.prediction).all():
        warn(
            "Some predictions overflowed, as happens far into a gap in all channels when a draw's "
            "dynamics are unstable. Shorten the gap, or use the quantiles of `lz.forecast`."
        )
    lacking = np.zeros(len(table.values), dtype=bool)
    for name, value in inputs.items():
        lacking |= rows_with_gaps(value, table, name)
    if lacking.any():
        warn(
            f"{lacking.sum()} rows have a missing input, so their predictions are NaN. Fill it in."
        )
    prediction = np.where(lacking[:, None], np.nan, inference.prediction)
    return table.like(prediction, "prediction", "channel", table.columns)


def _rotated_latents(
    idata: xr.DataTree, data: Any, inputs: dict[str, Any], max_draws: int | None, rotation: str
) -> Any:
    spec = saved_specification(idata)
    draws, (table, inputs) = parameter_draws(idata, spec), new_data(spec, data, inputs)
    to_factors = spec.factor_maps(draws, rotation)
    most = _ROTATED_DRAWS if max_draws is None else whole_number(max_draws, "max_draws")
    chosen = evenly_spaced(len(to_factors), most)
    mean = np.zeros((len(table.values), to_factors.shape[-1]))
    with single_threaded_blas():
        for t in chosen:
            mean += spec.infer(draws_at(draws, [t]), table, inputs).latents @ to_factors[t]
    mean /= len(chosen)
    return table.like(mean, LATENTS, "latent", np.arange(mean.shape[1]))


def transform(
    idata: xr.DataTree,
    data: Any = None,
    *,
    max_draws: int | None = None,
    rotation: str | None = None,
    **inputs: Any,
) -> Any:
    """Return the posterior mean of the latents of `data`.

    Parameters
    ----------
    idata, data, max_draws, **inputs
        As in `predict`.
    rotation : {"varimax", "oblimin", "promax"}, optional
        Return the scores of the factors that `loading_summary` gives under this rotation.

    Returns
    -------
    xarray.DataArray
        Shaped like `data`, with latents in place of channels.

    Examples
    --------
    >>> import latentzoo as lz
    >>> ratings = lz.datasets.applicants().data
    >>> idata = lz.fit(lz.factor_analysis(ratings[:40], 3), method="em", progressbar=False)
    >>> lz.transform(idata, ratings[40:]).shape
    (8, 3)
    """
    if "latent" not in saved_specification(idata).coords():
        raise ValueError("`idata` is from a model with no latents. Use `predict`.")
    if rotation is not None:
        return _rotated_latents(require_aligned(idata), data, inputs, max_draws, rotation)
    spec, table, inference, _ = _infer(require_aligned(idata), data, inputs, max_draws)
    return table.like(inference.latents, LATENTS, "latent", spec.coords()["latent"])


def score(
    idata: xr.DataTree,
    data: Any = None,
    *,
    pointwise: bool = False,
    max_draws: int | None = None,
    **inputs: Any,
) -> Any:
    """Return the log predictive density of `data`, with its latents integrated out.

    Each independent unit, a row or in a time series a trial, is averaged over the posterior on
    its own: ``sum_i log mean_t p(x_i | parameters_t)``. Missing entries do not count.

    Parameters
    ----------
    idata, data, max_draws, **inputs
        As in `predict`.
    pointwise : bool
        Whether to return each unit's term and not their sum.

    Returns
    -------
    float or xarray.DataArray

    Examples
    --------
    >>> import latentzoo as lz
    >>> ratings = lz.datasets.applicants().data
    >>> idata = lz.fit(lz.factor_analysis(ratings[:40], 3), method="em", progressbar=False)
    >>> lz.score(idata, ratings[40:], pointwise=True).shape
    (8,)
    """
    spec, table, inference, _ = _infer(idata, data, inputs, max_draws)
    terms = logsumexp(inference.log_density, axis=0) - np.log(len(inference.log_density))
    if not pointwise:
        return float(terms.sum())
    if spec.independent_rows:
        return table.like(terms, "score", None, None)
    trials = [0] if table.trials is None else table.trials
    return xr.DataArray(terms, {"trial": trials}, name="score")


def add_log_likelihood(idata: xr.DataTree) -> xr.DataTree:
    """Add the pointwise log likelihood that `az.loo` and `az.compare` need.

    The latents are integrated out. Conditioning on them, as `pm.compute_log_likelihood` does,
    would let each left-out row keep latents fitted to itself. For `az.loo_pit`, see `by_entry`.

    Parameters
    ----------
    idata : DataTree
        A result of `fit`. It is changed in place.

    Returns
    -------
    DataTree
        `idata`, with one term for each row, or in a time series for each trial.

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, n_factors=2)
    >>> idata = lz.add_log_likelihood(lz.fit(model, random_seed=1, progressbar=False))
    >>> idata.log_likelihood["observations"].shape
    (4, 1000, 48)
    """
    saved_specification(idata)
    posterior = idata["posterior"].to_dataset()
    numbering = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    chains, draws = map(len, numbering.values())
    spec, table, inference, _ = _infer(idata, None, {}, chains * draws)
    unit = "obs" if spec.independent_rows else "trial"
    values = inference.log_density.reshape(chains, draws, -1)
    group = labelled(spec, {OBSERVED: (("chain", "draw", unit), values)}).assign_coords(numbering)
    # A unit with no data has a constant term, which breaks Pareto smoothing.
    if spec.independent_rows:
        group = group.isel(obs=table.observed_rows)
    else:
        group = group.assign_coords(trial=[0] if table.trials is None else table.trials)
        group = group.isel(trial=[rows.any() for rows in table.split(table.observed_rows)])
    idata["log_likelihood"] = group
    return idata


def z_scores(idata: xr.DataTree) -> xr.Dataset:
    """Return the coefficients and loadings in units of their standard deviations.

    For draws this is the posterior mean over the posterior standard deviation. For a point
    estimate the standard deviation is conditional on the noise and the latents, for example
    ``sqrt(noise_cov[j, j] W[c, c])``, so it ignores their uncertainty and overstates z.

    Parameters
    ----------
    idata : DataTree
        A result of `fit`, or what `az.thin` makes of one.

    Returns
    -------
    xarray.Dataset
        ``coef`` and ``loading``, where the model has them.

    Examples
    --------
    >>> import latentzoo as lz
    >>> rabbits = lz.datasets.rabbits()
    >>> model = lz.regression(rabbits.data, rabbits.covariates, prior=rabbits.prior)
    >>> lz.z_scores(lz.fit(model, method="icm", progressbar=False))["coef"].shape
    (6, 4)
    """
    if isinstance(idata, xr.DataTree) and "coef" in idata.data_vars and idata["draw"].size > 1:
        if "loading" in idata.data_vars and not idata["latent"].attrs.get("aligned"):
            require_aligned(idata)
        alone = idata.to_dataset()[[name for name in ("coef", "loading") if name in idata]]
        return alone.mean(("chain", "draw")) / alone.std(("chain", "draw"), ddof=1)
    spec = saved_specification(require_aligned(idata))
    draws, dims = parameter_draws(idata, spec), spec.dims()
    names = [name for name in ("coef", "loading") if name in draws]
    if not names:
        raise ValueError("`idata` has no `coef` or `loading` to standardise. Use `az.summary`.")
    method = idata.attrs.get("method", "")
    if method in spec.optimising_methods:
        sd = spec.conditional_sd(draws_at(draws, 0), method)
    elif count_draws(draws) > 1:
        sd = {name: draws[name].std(axis=0, ddof=1) for name in names}
    else:
        raise ValueError("`idata` has a single draw, which has no spread. Raise `draws`.")
    return labelled(
        spec, {name: (dims[name], draws[name].mean(axis=0) / sd[name]) for name in names}
    )

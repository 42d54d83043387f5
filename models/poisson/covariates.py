"""Covariates, for each bin or each trial, however the user gives them."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import listing
from latentzoo.models.common.design import covariate_labels
from latentzoo.models.common.scales import constant_columns
from latentzoo.models.common.screening import screen_covariates
from latentzoo.models.common.table import Table, as_table, paired
from latentzoo.models.poisson.labels import in_trial_order
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class Covariates:
    """Their values, and the standardisation that the prior was made for."""

    values: Array
    columns: np.ndarray
    centre: Array
    scale: Array


def _by_trial(value: Any, table: Table) -> pd.DataFrame | None:
    """Return covariates as a row for each trial, unless they have one for each bin."""
    trials = len(table.lengths)
    if table.trials is None or (isinstance(value, xr.DataArray) and "time" in value.dims):
        return None
    if isinstance(value, xr.DataArray) and value.ndim <= 2:
        value = value.transpose("trial", ..., missing_dims="ignore").to_pandas()
    if isinstance(value, dict | xr.Dataset | str | PathLike):
        read = as_table(value, "covariates")
        value = pd.DataFrame(read.values, read.rows, read.columns)
    if isinstance(value, pd.Series | pd.DataFrame):
        return pd.DataFrame(value) if len(value) == trials else None
    if not hasattr(value, "__len__") or np.isscalar(value) or len(value) != trials:
        return None
    shapes = [np.shape(part) for part in value]
    one_per_bin = shapes == [(length,) for length in table.lengths]
    if one_per_bin or len(set(shapes)) > 1 or len(shapes[0]) > 1:
        return None
    return pd.DataFrame(as_table(value, "covariates").values)


def covariate_rows(value: Any, table: Table, argument: str = "covariates") -> Table:
    """Return covariates with a row for each bin. They may have gaps."""
    if (frame := _by_trial(value, table)) is not None:
        each = as_table(in_trial_order(frame, table, argument), argument)
        values = np.repeat(each.values, table.lengths, axis=0)
        return replace(table, values=values, columns=each.columns)
    if table.trials is not None and isinstance(value, xr.DataArray) and "trial" in value.dims:
        value = value if value.ndim == 3 else value.expand_dims(covariate=[value.name or 0])
        order = pd.DataFrame({"place": range(value.sizes["trial"])}, value.get_index("trial"))
        value = value.isel(trial=in_trial_order(order, table, argument)["place"].to_numpy())
        value = value.transpose("trial", "time", ..., missing_dims="ignore")
    elif isinstance(value, np.ndarray) and value.shape == (len(table.lengths), table.lengths[0]):
        value = value if table.trials is None else value[..., None]
    try:
        return paired(value, table, argument, "counts")
    except ValueError as error:
        if table.trials is None or "Give one row" not in str(error):
            raise
        raise ValueError(
            f"{error} Or give one for each of the {len(table.trials)} trials."
        ) from None


def completed(given: Table, table: Table, fill: Array | None) -> Array:
    """Refuse gaps in bins that have counts; elsewhere they have no effect."""
    gaps = np.isnan(given.values)
    if (lacking := gaps[table.observed_rows].any(axis=0)).any():
        raise ValueError(
            f"`covariates` has missing values in column {listing(given.columns[lacking])}. Only "
            "`counts` may have gaps: fill them in, or set those bins of the counts to NaN."
        )
    fill = given.values[table.observed_rows].mean(axis=0) if fill is None else fill
    return np.where(gaps, fill, given.values)


def read_covariates(value: Any, table: Table) -> Covariates:
    """Check the builder's `covariates`."""
    if value is None:
        return Covariates(np.empty((len(table.values), 0)), np.arange(0), np.empty(0), np.empty(0))
    given = covariate_rows(value, table)
    values = completed(given, table, None)
    watched = values[table.observed_rows]
    if (flat := constant_columns(watched)).any():
        raise ValueError(
            f"`covariates` is constant in column {listing(covariate_labels(given.columns)[flat])}, "
            "which each neuron's baseline already covers. Drop those columns."
        )
    screen_covariates(given.with_values(watched), default_prior=True, vague=False)
    return Covariates(values, given.columns, watched.mean(axis=0), watched.std(axis=0))

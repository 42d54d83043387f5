"""Covariates, for each bin or each trial, however the user gives them."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import listing
from latentzoo.models.common.design import covariate_labels
from latentzoo.models.common.pairing import paired
from latentzoo.models.common.scales import constant_columns
from latentzoo.models.common.screening import screen_covariates
from latentzoo.models.common.table import Table, as_table, own_trial_labels
from latentzoo.models.io.containers import native, split_trials
from latentzoo.models.poisson.labels import trial_order
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class Covariates:
    """Their values, and the standardisation that the prior was made for."""

    values: Array
    columns: np.ndarray
    centre: Array
    scale: Array


def _plainer(value: Any, argument: str) -> Any:
    """Turn containers of several variables, or of trials, into arrays and lists with labels."""
    value = native(value, argument)
    if isinstance(value, dict) and value and all(np.ndim(a) == 2 for a in value.values()):
        dims = ("trial", "time")
        value = xr.Dataset(
            {k: a if isinstance(a, xr.DataArray) else (dims, a) for k, a in value.items()}
        )
    if isinstance(value, xr.Dataset):
        return value.to_dataarray("covariate").transpose(..., "covariate")
    if isinstance(value, pd.Series | pd.DataFrame) and isinstance(value.index, pd.MultiIndex):
        if not (trials := split_trials(value, argument)):
            raise ValueError(
                f"`{argument}` has the index levels {listing(value.index.names)}. Give it two, for "
                "'trial' and the time, or pass plain values in the order of the bins."
            )
        return trials
    held = getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value) == 1
    if held and len(value) and all(np.ndim(part) for part in value):  # one array for each trial
        if not isinstance(value, pd.Series):
            return list(value)
        return [xr.DataArray(pd.DataFrame(a)).assign_coords(trial=k) for k, a in value.items()]
    return value


def _by_trial(value: Any, table: Table, argument: str) -> Table | None:
    """Return covariates as a row for each trial, unless they have one for each bin."""
    trials = len(table.lengths)
    if isinstance(value, xr.DataArray):
        if value.ndim > 2 or "time" in value.dims:
            return None
        labelled = value.transpose("trial", ..., missing_dims="ignore")
        value = labelled.to_pandas() if labelled.dims[0] in value.coords else _unindexed(labelled)
    if isinstance(value, pd.Series | pd.DataFrame):
        if len(value) != trials or value.index.name == "time":
            return None
        return as_table(value.iloc[trial_order(value.index, table, argument)], argument)
    if isinstance(value, dict | str | PathLike):
        read = as_table(value, argument)
        return read if len(read.values) == trials else None
    if not hasattr(value, "__len__") or len(value) != trials:
        return None
    shapes = [np.shape(part) for part in value]
    one_per_bin = shapes == [(length,) for length in table.lengths]
    if one_per_bin or len(set(shapes)) > 1 or len(shapes[0]) > 1:
        return None
    return as_table(value, argument)


def _unindexed(array: xr.DataArray) -> dict[Any, np.ndarray]:
    return {name: column.to_numpy() for name, column in pd.DataFrame(array.to_pandas()).items()}


def bin_rows(value: Any, table: Table, argument: str, data: str = "counts") -> Table:
    """Return covariates that were given for each bin. They may have gaps."""
    value = _plainer(value, argument)
    if table.trials is None:
        return paired(value, table, argument, data)
    if isinstance(value, xr.DataArray) and "trial" in value.dims:
        if value.ndim != 3:
            value = value.expand_dims(covariate=[value.name or 0], axis=-1)
        value = value.transpose("trial", "time", ..., missing_dims="ignore")
        if (labels := own_trial_labels(value)) is not None:
            value = value[trial_order(labels, table, argument)]
    elif isinstance(value, list | tuple) and (labels := own_trial_labels(value)) is not None:
        value = [value[k] for k in trial_order(labels, table, argument)]
    elif isinstance(value, np.ndarray) and value.shape == (len(table.lengths), table.lengths[0]):
        value = value[..., None]
    return paired(value, table, argument, data)


def covariate_rows(value: Any, table: Table) -> Table:
    """Return covariates, given for each bin or each trial, with a row for each bin."""
    value = _plainer(value, "covariates")
    if (each := _by_trial(value, table, "covariates")) is not None:
        values = np.repeat(each.values, table.lengths, axis=0)
        return replace(table, values=values, columns=each.columns)
    try:
        return bin_rows(value, table, "covariates")
    except ValueError as error:
        if table.trials is None or "Give one row" not in str(error):
            raise
        more = f"Or give one for each of the {len(table.trials)} trials."
        raise ValueError(f"{error} {more}") from None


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

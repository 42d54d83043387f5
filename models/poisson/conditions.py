"""The conditions of the trials, and the shape of their evoked response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.common.table import Table, as_labels
from latentzoo.models.io.containers import native
from latentzoo.models.poisson.labels import trial_order
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.design import condition_parts
from latentzoo.samplers.poisson.records import Indices

_MOST_TERMS = 40


@dataclass(frozen=True, eq=False)
class Evoked:
    """The shape of the evoked response. `condition` is None if trials were given no labels."""

    names: np.ndarray
    condition: Indices | None
    parts: Array
    times: np.ndarray
    terms: int
    columns: list[str]  # whose values were joined into the names, if they were labelled


def _condition_table(value: Any, table: Table) -> pd.DataFrame:
    """Return a row for each trial, in the trials' order."""
    trials, value = len(table.lengths), native(value, "evoked")
    if isinstance(value, xr.Dataset):
        value = value.to_dataframe()[list(value)]
    if isinstance(value, xr.DataArray) and value.ndim in {1, 2}:
        value = value.to_pandas() if value.dims[0] in value.coords else value.to_numpy()
    if isinstance(value, list | tuple):  # as taken from each of a list of labelled trials
        value = [a.to_numpy()[()] if isinstance(a, xr.DataArray) else a for a in value]
    labelled = isinstance(value, pd.Series | pd.DataFrame)
    try:
        if isinstance(value, dict):  # of columns, or of one condition for each trial's label
            labelled = not any(np.ndim(part) for part in value.values())
            value = pd.Series(value) if labelled else pd.DataFrame(value)
        found = f"has {len(value)} conditions" if np.ndim(value) else f"is {value!r}"
        fits = np.ndim(value) in {1, 2} and len(value) == trials
    except ValueError:
        found, fits = "has entries of different lengths", False
    if not fits:
        raise ValueError(
            f"`evoked` {found} but `counts` has {trials} trials. Give one condition for each "
            "trial, or True if all are alike."
        )
    frame = pd.DataFrame(value)
    return frame.iloc[trial_order(frame.index, table, "evoked")] if labelled else frame


def trial_conditions(
    value: Any, table: Table, columns: list[str] | None = None
) -> tuple[np.ndarray, list[str]]:
    """Return a label for each trial, and the columns that were joined; these follow `columns`."""
    frame = _condition_table(value, table)
    named = frame.shape[1] > 1 and not isinstance(frame.columns, pd.RangeIndex)
    own = [str(name) for name in frame.columns] if named else []
    if own and columns:
        if sorted(own) != sorted(columns):
            raise ValueError(
                f"`evoked` has the columns {listing(own)} but the fit had {listing(columns)}. "
                "Pass the same ones."
            )
        frame = frame.iloc[:, [own.index(name) for name in columns]]
    # A coordinate of text can hold a missing label only by spelling it out.
    lacking = (frame.isna() | frame.isin(["nan", "None", "<NA>"])).any(axis=1).to_numpy()
    if lacking.any():
        raise ValueError(
            f"`evoked` has no condition for the trials at positions "
            f"{listing(np.flatnonzero(lacking))}. Drop those trials, or give them a label."
        )
    rows = [row if len(row) > 1 else row[0] for row in frame.itertuples(index=False, name=None)]
    labels = as_labels(rows)
    return as_labels(list(map(str, rows))) if labels.dtype.kind in "Mm" else labels, own


def first_times(table: Table) -> Array:
    """Return the time at which each trial that has bins begins, if bins are labelled by times."""
    timed = table.rows.dtype.kind == "f"
    return np.array([rows[0] for rows in table.split(table.rows) if timed and len(rows)])


def _screen_windows(table: Table) -> None:
    """Warn if trials on a common clock, as around an event, begin at different times."""
    firsts = first_times(table)
    if not len(firsts):
        return
    step, lasts = np.median(table.spacings), [t[-1] for t in table.split(table.rows) if len(t)]
    if np.ptp(firsts) > 0.5 * step and firsts.max() <= min(lasts):
        warn(
            f"The trials of `counts` begin at times from {firsts.min():g} to {firsts.max():g}, but "
            "`evoked` lines them up at their first bins. "
            "Pad them with NaN to line them up by time."
        )


def shared_times(table: Table) -> np.ndarray:
    """Return the longest trial's time labels if all trials agree with them, and else positions."""
    trials = table.split(table.rows)
    longest = max(trials, key=len)
    agree = all(np.array_equal(times, longest[: len(times)]) for times in trials)
    return longest if agree and pd.Index(longest).is_unique else np.arange(len(longest))


def read_evoked(value: Any, table: Table, terms: int | None) -> Evoked | None:
    """Check the builder's `evoked`."""
    flag = isinstance(value, bool | np.bool_)
    if value is None or (flag and not value):
        return None
    watched = np.array([rows.any() for rows in table.split(table.observed_rows)])
    if watched.sum() < 2 or max(table.lengths) < 2:
        cause = "a single trial" if watched.sum() < 2 else "only one bin in each trial"
        raise ValueError(
            f"`evoked` is a time course that trials have in common, but `counts` has {cause}. "
            "Pass (trial, time, neuron) counts or a list of trials; for a continuous recording, "
            "give the stimulus as `covariates`."
        )
    _screen_windows(table)
    times = shared_times(table)
    terms = min(terms or _MOST_TERMS, len(times) - 1)
    if flag:
        return Evoked(np.array(["all"]), None, np.ones((1, 1)), times, terms, [])
    labels, columns = trial_conditions(value, table)
    names, condition = np.unique(np.repeat(labels, table.lengths), return_inverse=True)
    firsts = (np.cumsum(table.lengths) - table.lengths)[watched]
    trials = np.bincount(condition[firsts], minlength=len(names))
    if trials.max() == 1:
        raise ValueError(
            "`evoked` gives every trial a condition of its own, so each has a single trial to "
            "average. Group the trials, or pass a continuous variable as `covariates`."
        )
    if not trials.all():
        warn(
            f"`evoked` has no observed trial of the condition {listing(names[trials == 0])}, whose "
            "response therefore comes from the prior. Drop those trials."
        )
    return Evoked(names, condition, condition_parts(trials.astype(float)), times, terms, columns)

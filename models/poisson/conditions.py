"""The conditions of the trials, and the shape of their evoked response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import listing
from latentzoo.models.common.table import Table, as_labels
from latentzoo.models.poisson.labels import in_trial_order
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


def trial_conditions(value: Any, table: Table) -> np.ndarray:
    """Return a label for each trial; several columns are joined into one."""
    trials = len(table.lengths)
    if isinstance(value, xr.DataArray) and value.ndim in {1, 2}:
        value = value.to_pandas()
    if isinstance(value, dict):
        value = pd.Series(value)
    if np.ndim(value) not in {1, 2} or len(value) != trials:
        found = f"has {len(value)} conditions" if np.ndim(value) else f"is {value!r}"
        raise ValueError(
            f"`evoked` {found} but `counts` has {trials} trials. Give one condition for each "
            "trial, or True if all are alike."
        )
    frame = pd.DataFrame(value)
    frame = frame if table.trials is None else in_trial_order(frame, table, "evoked")
    if (lacking := frame.isna().any(axis=1).to_numpy()).any():
        raise ValueError(
            f"`evoked` has no condition for the trials at positions "
            f"{listing(np.flatnonzero(lacking))}. Drop those trials, or give them a label."
        )
    rows = frame.itertuples(index=False, name=None)
    return as_labels([row if len(row) > 1 else row[0] for row in rows])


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
    times = shared_times(table)
    terms = min(terms or _MOST_TERMS, len(times) - 1)
    if flag:
        return Evoked(np.array(["all"]), None, np.ones((1, 1)), times, terms)
    labels = np.repeat(trial_conditions(value, table), table.lengths)
    names, condition = np.unique(labels, return_inverse=True)
    firsts = (np.cumsum(table.lengths) - table.lengths)[watched]
    trials = np.bincount(condition[firsts], minlength=len(names))
    if trials.max() == 1:
        raise ValueError(
            "`evoked` gives every trial a condition of its own, so each has a single trial to "
            "average. Group the trials, or pass a continuous variable as `covariates`."
        )
    return Evoked(names, condition, condition_parts(trials * 1.0), times, terms)

"""Inputs with a row for each row of the data, matched by label where both have labels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.common.table import Table, as_frame, as_series, as_table, is_positional
from latentzoo.models.io.containers import native


def _row_order(labels: np.ndarray, wanted: np.ndarray, argument: str, data: str) -> np.ndarray:
    """Return the rows that go with the data's, within one trial."""
    mine, theirs, order = pd.Index(labels), pd.Index(wanted), np.arange(len(labels))
    if mine.equals(theirs):
        return order
    # Labels that count from zero may be no more than pandas' default.
    defaulted, as_long = is_positional(labels) or is_positional(wanted), len(mine) == len(theirs)
    findable = mine.is_unique and theirs.is_unique and theirs.isin(mine).all()
    if findable and not is_positional(wanted) and not (defaulted and as_long):
        return mine.get_indexer(theirs)
    if not as_long:
        return order  # the caller explains
    if mine.isin(theirs).all() or not defaulted:
        raise ValueError(
            f"`{argument}` and `{data}` label their rows differently. Reorder with "
            f"`{argument}.loc[{data}.index]`, or pass `{argument}.to_numpy()` to pair rows by "
            "position."
        )
    if labels.dtype.kind in "iu" and wanted.dtype.kind in "iu":
        warn(
            f"`{argument}` has the row labels {listing(labels, 3)} but `{data}` has "
            f"{listing(wanted, 3)}, and rows are paired by position. If the labels are right, use "
            f"`{data}.align({argument}, join='inner', axis=0)`; if not, pass "
            f"`{argument}.to_numpy()`."
        )
    return order


def _by_label(other: Table, table: Table, argument: str, data: str) -> Table:
    trials = list(zip(other.split(other.rows), other.split(other.values), strict=True))
    if other.labelled_trials and table.labelled_trials:
        mine, theirs = pd.Index(other.trials), pd.Index(table.trials)
        if mine.is_unique and set(mine) == set(theirs):
            trials = [trials[k] for k in mine.get_indexer(theirs)]
    for k, wanted in enumerate(table.split(table.rows) if other.indexed and table.indexed else ()):
        order = _row_order(trials[k][0], wanted, argument, data)
        trials[k] = trials[k][0][order], trials[k][1][order]
    rows, values = (np.concatenate(parts) for parts in zip(*trials, strict=True))
    return replace(other, rows=rows, values=values, lengths=tuple(len(t[0]) for t in trials))


def _as_column(part: Any, argument: str) -> Any:
    part = native(part, argument)
    is_plain = isinstance(part, np.ndarray | list | tuple)
    return np.reshape(part, (-1, 1)) if is_plain else as_frame(part, argument)


def paired(value: Any, table: Table, argument: str, data: str = "data") -> Table:
    """Check a table that has one row for each row of `table`, which errors call `data`."""
    if value is None:
        return replace(table, values=np.empty((len(table.values), 0)), columns=np.arange(0))
    listed = isinstance(value, list | tuple) and table.trials is not None
    if listed and [np.shape(part) for part in value] == [(length,) for length in table.lengths]:
        value = [_as_column(part, argument) for part in value]
    value = value if table.trials is None else as_series(value, argument)
    other = as_table(value, argument, allow_no_columns=True)
    if other.unit is not None:
        warn(
            f"`{argument}` is in {other.unit}, and only its numbers are kept. Give any new values "
            "in the same unit; pass plain numbers to silence this."
        )
    if len(other.lengths) == len(table.lengths):
        other = _by_label(other, table, argument, data)
    if other.trials is not None and table.trials is not None and other.lengths != table.lengths:
        raise ValueError(
            f"`{argument}` has trials of {listing(other.lengths)} rows but `{data}` has "
            f"{listing(table.lengths)}. Give one row for each row of the data."
        )
    if len(other.values) != len(table.values):
        raise ValueError(
            f"`{argument}` has {len(other.values)} rows but `{data}` has {len(table.values)}. Give "
            "one row for each row of the data, with observations down the rows."
        )
    return other


def rows_with_gaps(value: Any, table: Table, argument: str) -> np.ndarray:
    """Flag the rows that `companion` would fill in."""
    return np.isnan(paired(value, table, argument).values).any(axis=1)


def companion(value: Any, table: Table, argument: str) -> Table:
    """Check a complete table that has one row for each row of `table`, such as covariates."""
    other = paired(value, table, argument)
    # Where the data have nothing, a missing value has no effect on the fit.
    blank = np.isnan(other.values) & ~table.observed_rows[:, None]
    if blank.any() and table.observed_rows.any():
        typical = other.values[table.observed_rows].mean(axis=0)
        other = other.with_values(np.where(blank, typical, other.values))
    gaps = np.isnan(other.values).any(axis=0)
    if gaps.any():
        raise ValueError(
            f"`{argument}` has missing values in column {listing(other.columns[gaps])}. Only "
            "`data` may have gaps: fill them in, or set those rows of the data to NaN."
        )
    return other

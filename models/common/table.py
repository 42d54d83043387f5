"""One labelled form for every kind of input: trials stacked down the rows."""

from dataclasses import dataclass, replace
from os import PathLike
from os.path import expanduser, isfile
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.io.reading import read_frame
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers with NaN for missing, their labels, and where each trial begins."""

    values: Array  # (row, column)
    columns: np.ndarray
    rows: np.ndarray  # one label for each row; they repeat from trial to trial
    lengths: tuple[int, ...]
    trials: np.ndarray | None = None  # None for a single 2-D table
    indexed: bool = False  # whether the input itself had row labels
    labelled_trials: bool = False  # whether it had trial labels

    @property
    def obs(self) -> np.ndarray:
        """Unique row labels: the user's if they are unique, and positions otherwise."""
        unique = self.trials is None and pd.Index(self.rows).is_unique
        return self.rows if unique else np.arange(len(self.values))

    @property
    def named_columns(self) -> bool:
        """Whether the columns have labels other than their positions."""
        return not _is_positional(self.columns)

    @property
    def observed_rows(self) -> np.ndarray:
        """Whether each row has any observed entry."""
        return ~np.isnan(self.values).all(axis=1)

    @property
    def spacings(self) -> Array:
        """The steps between row labels within trials, if those are numbers or times."""
        if self.rows.dtype.kind not in "iufMm":
            return np.empty(0)
        steps = np.concatenate([np.diff(rows) for rows in self.split(self.rows)])
        return steps / np.timedelta64(1, "s") if steps.dtype.kind == "m" else steps.astype(float)

    def with_values(self, values: Array) -> "Table":
        """Return other numbers under the same labels."""
        return replace(self, values=values)

    def split(self, stacked: np.ndarray) -> list[np.ndarray]:
        """Cut an array with one row for each of the table's into trials."""
        return np.split(stacked, np.cumsum(self.lengths)[:-1])

    def like(self, stacked: Array, name: str, dim: str | None, labels: Any) -> Any:
        """Label an array in the shape that the input had; ragged trials give a list."""
        columns = {dim: labels} if dim else {}
        if self.trials is None:
            return xr.DataArray(stacked, {"obs": self.rows} | columns, name=name)
        times, parts = self.split(self.rows), self.split(stacked)
        if len(set(self.lengths)) > 1:
            return [
                xr.DataArray(part, {"time": time} | columns, name=name).assign_coords(trial=trial)
                for trial, time, part in zip(self.trials, times, parts, strict=True)
            ]
        shared = all(np.array_equal(time, times[0]) for time in times)
        coords = {"trial": self.trials, "time": times[0] if shared else np.arange(len(times[0]))}
        return xr.DataArray(np.stack(parts), coords | columns, name=name)


def _is_positional(labels: np.ndarray) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def as_labels(index: Any) -> np.ndarray:
    """Return labels that netCDF can store: numbers, naive times, or else text."""
    index = index if isinstance(index, pd.Index) else pd.Index(list(index), tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufMm" and not index.hasnans:
        return index.to_numpy()
    if pd.api.types.is_integer_dtype(index.dtype) and not index.hasnans:
        return index.to_numpy(dtype=np.int64)
    text = [
        "_".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index
    ]
    return np.array(text, dtype=str)


def _frame(data: Any, argument: str) -> pd.DataFrame:
    """Turn one 1-D or 2-D input into a DataFrame."""
    if isinstance(data, xr.DataArray) and data.ndim in {1, 2}:
        data = data.to_pandas()
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, dict | xr.Dataset):
        try:
            return (
                data.to_dataframe()[list(data)]
                if isinstance(data, xr.Dataset)
                else pd.DataFrame(data)
            )
        except ValueError as error:
            raise ValueError(f"`{argument}` does not form a table ({error}).") from None
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biuf":
        data = np.ma.filled(data.astype(float), np.nan)
    if hasattr(data, "toarray"):
        data = data.toarray()
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(
            f"`{argument}` has rows of different lengths. Fill the gaps with NaN."
        ) from None
    if array.ndim not in {1, 2}:
        found = f"has {array.ndim} dimensions" if array.ndim else f"is a {type(data).__name__}"
        raise ValueError(
            f"`{argument}` {found}. Pass a (row, channel) table, a (trial, time, channel) array "
            "or a list of tables."
        )
    return pd.DataFrame(array)


def _numbers(frame: pd.DataFrame, argument: str) -> Array:
    """Return the values as floats, refusing anything that is not plainly a number."""
    if not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        kinds = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
        text = [
            label
            for label, column in frame.items()
            if column.notna().any() and pd.api.types.infer_dtype(column.dropna()) not in kinds
        ]
        if text:
            raise ValueError(
                f"`{argument}` has text, dates, categories or complex numbers in column "
                f"{listing(text)}. Drop identifiers or make them the index, convert numbers with "
                "`pandas.to_numeric`, and code categories with `pandas.get_dummies`."
            )
        frame = frame.astype(object).where(frame.notna(), np.nan)
    values = np.array(frame.to_numpy(dtype=float, na_value=np.nan), order="C")
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"`{argument}` has infinite values in column "
            f"{listing(frame.columns[infinite.any(axis=0)])}, first at row "
            f"{listing(frame.index[infinite.any(axis=1)][:1])}. Correct them, or set them to NaN "
            "to treat them as missing."
        )
    return values


def _one_table(data: Any, argument: str) -> Table:
    if isinstance(data, str | PathLike):
        data = read_frame(data, argument)
    frame = _frame(data, argument)
    columns = as_labels(frame.columns)
    repeated = pd.Index(columns).duplicated()
    if repeated.any():
        raise ValueError(
            f"`{argument}` has more than one column named {listing(np.unique(columns[repeated]))}. "
            "Give each column its own name."
        )
    indexed = isinstance(data, pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset)
    rows = as_labels(frame.index)
    return Table(_numbers(frame, argument), columns, rows, (len(frame),), indexed=indexed)


def _is_file(item: Any) -> bool:
    return isinstance(item, PathLike) or (isinstance(item, str) and isfile(expanduser(item)))


def _is_trials(data: Any) -> bool:
    if not isinstance(data, list | tuple):
        return getattr(data, "ndim", 0) == 3
    try:
        return len(data) > 0 and (np.ndim(data[0]) == 2 or _is_file(data[0]))
    except ValueError:
        return False


def own_trial_labels(data: Any) -> np.ndarray | None:
    """Return the labels that trials came with, if each has a different one."""
    if isinstance(data, xr.DataArray):
        return as_labels(data.get_index(data.dims[0])) if data.dims[0] in data.coords else None
    labels = [
        a["trial"].values[()]
        for a in data
        if isinstance(a, xr.DataArray) and "trial" in a.coords and not a["trial"].ndim
    ]
    return as_labels(labels) if len(set(labels)) == len(data) else None


def as_table(data: Any, argument: str = "data", allow_no_columns: bool = False) -> Table:
    """Check a table, a (trial, time, channel) array or a list of tables, and copy it."""
    if isinstance(data, xr.DataArray):  # follow the library's own names for dimensions
        first, last = (["trial"], ["channel"]) if data.ndim == 3 else ([], ["channel"])
        data = data.transpose(*first, ..., *last, missing_dims="ignore")
    if _is_trials(data) and len(data):
        parts = [_one_table(data[i], f"{argument}[{i}]") for i in range(len(data))]
        parts = [
            match_columns(part, parts[0].columns, f"{argument}[{i}]", f"`{argument}[0]`")
            for i, part in enumerate(parts)
        ]
        labels = own_trial_labels(data)
        same_kind = len({part.rows.dtype.kind for part in parts}) == 1
        table = Table(
            np.vstack([part.values for part in parts]),
            parts[0].columns,
            np.concatenate([p.rows if same_kind else np.arange(len(p.rows)) for p in parts]),
            tuple(len(part.values) for part in parts),
            np.arange(len(parts)) if labels is None else labels,
            indexed=same_kind and all(part.indexed for part in parts),
            labelled_trials=labels is not None,
        )
    else:
        table = _one_table(np.empty((0, 0)) if _is_trials(data) else data, argument)
    n, p = table.values.shape
    if n == 0 or (p == 0 and not allow_no_columns):
        raise ValueError(
            f"`{argument}` is empty: it has {n} rows and {p} columns. Check how it was read or "
            "filtered."
        )
    return table


def match_columns(table: Table, columns: np.ndarray, argument: str, reference: str) -> Table:
    """Put columns in a known order: by name if both sides have names, and else by position."""
    mine, theirs = (pd.Index(pd.Index(labels).astype(str)) for labels in (table.columns, columns))
    folded = [labels.str.strip().str.casefold() for labels in (mine, theirs)]
    if (
        set(mine) != set(theirs)
        and set(folded[0]) == set(folded[1])
        and all(labels.is_unique for labels in folded)
    ):
        mine, theirs = folded
    if table.named_columns and (set(mine) == set(theirs) or not _is_positional(columns)):
        lacking, extra = theirs.difference(mine), mine.difference(theirs)
        if len(lacking) or len(extra):
            causes = [f"lacks {listing(lacking)}"] * bool(len(lacking))
            causes += [f"also has {listing(extra)}"] * bool(len(extra))
            raise ValueError(
                f"`{argument}` must have the columns of {reference}, but {' and '.join(causes)}. "
                "Rename or drop columns; a channel that was not measured can be all NaN."
            )
        values = np.ascontiguousarray(table.values[:, mine.get_indexer(theirs)])
        return replace(table, values=values, columns=columns)
    if len(table.columns) != len(columns):
        raise ValueError(
            f"`{argument}` has {len(table.columns)} columns but {reference} has {len(columns)}. "
            "Pass a 2-D table with observations down the rows and the same columns."
        )
    return replace(table, columns=columns)


def paired(value: Any, table: Table, argument: str, data: str = "data") -> Table:
    """Check a table that has one row for each row of `table`, which errors call `data`."""
    if value is None:
        return replace(table, values=np.empty((len(table.values), 0)), columns=np.arange(0))
    listed = isinstance(value, list | tuple) and table.trials is not None
    if listed and [np.shape(part) for part in value] == [(length,) for length in table.lengths]:
        value = [_frame(part, argument) for part in value]
    other = as_table(value, argument, allow_no_columns=True)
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
    comparable = other.indexed and table.indexed and other.lengths == table.lengths
    for a, b in (
        zip(table.split(other.rows), table.split(table.rows), strict=True) if comparable else ()
    ):
        mine, theirs, positional = pd.Index(a), pd.Index(b), _is_positional(a) or _is_positional(b)
        if not mine.equals(theirs) and (mine.isin(theirs).all() or not positional):
            raise ValueError(
                f"`{argument}` and `{data}` label their rows differently. Reorder with "
                f"`{argument}.loc[{data}.index]`, or pass `{argument}.to_numpy()` to pair rows by "
                "position."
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


def require_observed(table: Table, argument: str = "data") -> None:
    """Refuse channels that have no data."""
    empty = np.isnan(table.values).all(axis=0)
    if empty.any():
        raise ValueError(
            f"`{argument}` has no observed value in column {listing(table.columns[empty])}. "
            "Drop the columns that are entirely missing."
        )
    size = np.nanmax(np.abs(table.values), axis=0)
    extreme = (size > 1e60) | ((size < 1e-60) & (size > 0))
    if extreme.any():
        raise ValueError(
            f"`{argument}` has values too large or small to square safely in column "
            f"{listing(table.columns[extreme])}. Rescale them, or set missing-value codes to NaN."
        )


def screen_spacing(table: Table, argument: str) -> None:
    """Warn if the labels of a time series show that rows were dropped or are out of order."""
    steps = table.spacings
    if len(steps) and (steps.min() <= 0 or steps.max() > 1.5 * np.median(steps)):
        warn(
            f"`{argument}` has row labels that step by {steps.min():g} to {steps.max():g}, but "
            "its rows are taken to be evenly spaced in time. Keep dropped rows as NaN, or split "
            "the data into trials."
        )

"""One labelled form for every kind of input: trials stacked down the rows."""

from dataclasses import dataclass, replace
from os import PathLike
from os.path import expanduser, isfile
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.io.containers import (
    IN_SECONDS,
    UNINDEXED,
    UNIT,
    library_of,
    native,
    split_trials,
    unit_of,
)
from latentzoo.models.io.tables.labels import is_text_label
from latentzoo.models.io.tables.reading import read_frame
from latentzoo.samplers.kernels.dense import Array

_FEW_ROWS = 4  # in so few, even categories may all differ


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
    unit: str | None = None  # of the values, if the input had one
    in_seconds: bool = False  # whether the row labels are known to be seconds

    @property
    def obs(self) -> np.ndarray:
        """Unique row labels: the user's if they are unique, and positions otherwise."""
        unique = self.trials is None and pd.Index(self.rows).is_unique
        return self.rows if unique else np.arange(len(self.values))

    @property
    def named_columns(self) -> bool:
        """Whether the columns have labels other than their positions."""
        return not is_positional(self.columns)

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


def is_positional(labels: np.ndarray) -> bool:
    """Whether labels only count from zero."""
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


def _plain_column(part: Any, argument: str) -> Any:
    """Return one row or column of a table, with an index only if it came with one."""
    part = native(part, argument)
    if isinstance(part, pd.DataFrame) and part.shape[1] == 1:
        part = part.iloc[:, 0]
    return part.to_numpy() if isinstance(part, pd.Series) and UNINDEXED in part.attrs else part


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    """Turn one 1-D or 2-D input, as `native` returns it, into a DataFrame."""
    if isinstance(data, list | tuple) and len(data) and not np.isscalar(data[0]):
        if len({unit_of(row) for row in data}) > 1:
            raise ValueError(f"`{argument}` has entries in different units. Convert them to one.")
        if not isinstance(data[0], list | tuple):
            data = [_plain_column(row, argument) for row in data]
        if all(isinstance(row, pd.Series | dict) for row in data):  # rows that name their columns
            return pd.DataFrame(data)
    if isinstance(data, dict):
        data = {name: _plain_column(part, argument) for name, part in data.items()}
    if isinstance(data, xr.DataArray) and data.ndim in {1, 2}:
        data = data.to_pandas()
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, dict | xr.Dataset):
        try:
            return pd.DataFrame(data) if isinstance(data, dict) else data.to_dataframe()[list(data)]
        except ValueError as error:
            raise ValueError(f"`{argument}` does not form a table ({error}).") from None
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
        if ordered := [name for name in text if getattr(frame[name].dtype, "ordered", False)]:
            raise ValueError(
                f"`{argument}` has ordered categories in column {listing(ordered)}. To treat them "
                "as evenly spaced numbers, use `column.cat.codes.where(column.notna())`."
            )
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


def _from_file(path: str | PathLike[str], argument: str) -> pd.DataFrame:
    """Read a file's numbers, leaving out further dates and names of its rows."""
    frame = read_frame(path, argument)
    labels = [name for name, c in frame.items() if c.dtype.kind != "f" and is_text_label(c)]
    if labels and len(labels) < frame.shape[1] and len(frame) > _FEW_ROWS:
        warn(
            f"`{argument}` has dates or names in column {listing(labels)}, left out. To choose the "
            "columns yourself, read it with `lz.read_table`."
        )
        frame = frame.drop(columns=labels)
    frame.attrs[UNINDEXED] = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    return frame


def _has_row_labels(data: Any, frame: pd.DataFrame) -> bool:
    if isinstance(data, xr.DataArray):
        return data.dims[0] in data.coords
    has_index = isinstance(data, pd.DataFrame | pd.Series | xr.Dataset)
    return has_index and not frame.attrs.get(UNINDEXED)


def _one_table(data: Any, argument: str) -> Table:
    if isinstance(data, str | PathLike):
        data = _from_file(data, argument)
    frame = as_frame(data, argument)
    columns = as_labels(frame.columns)
    repeated = pd.Index(columns).duplicated()
    if repeated.any():
        raise ValueError(
            f"`{argument}` has more than one column named {listing(np.unique(columns[repeated]))}. "
            "Give each column its own name."
        )
    return Table(
        _numbers(frame, argument),
        columns,
        as_labels(frame.index),
        (len(frame),),
        indexed=_has_row_labels(data, frame),
        unit=frame.attrs.get(UNIT),
        in_seconds=IN_SECONDS in frame.attrs,
    )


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


def as_series(data: Any, argument: str) -> Any:
    """Split a time series whose index has a level for trials, so that none runs into the next."""
    if not (isinstance(data, pd.DataFrame | pd.Series) and isinstance(data.index, pd.MultiIndex)):
        return data
    if trials := split_trials(data, argument, in_order=True):
        return trials
    if len(data.index.droplevel(-1).unique()) > 1:
        warn(
            f"`{argument}` has the index levels {listing(data.index.names)}, and is taken to be "
            "one unbroken series. If a level tells trials apart, name it 'trial'; if none does, "
            "use `reset_index(drop=True)`."
        )
    return data


def _native_parts(data: Any, argument: str, unit: str | None) -> Any:
    """Convert an input or, if it is a list of tables, each of them to the unit of the first."""
    data = native(data, argument, unit)
    if not (isinstance(data, list | tuple) and len(data)):
        return data
    first = native(data[0], f"{argument}[0]")
    is_table = isinstance(first, list) or np.ndim(first) == 2
    is_row = len(getattr(data[0], "shape", ())) == 1 and library_of(data[0]) != "pynapple"
    if isinstance(data[0], list | tuple) or is_row or not is_table:
        return data
    parts = [
        native(part, f"{argument}[{i}]", unit or unit_of(data[0])) for i, part in enumerate(data)
    ]
    return [trial for part in parts for trial in (part if isinstance(part, list) else [part])]


def as_table(
    data: Any, argument: str = "data", allow_no_columns: bool = False, unit: str | None = None
) -> Table:
    """Check a table, a (trial, time, channel) array or a list of tables, and copy it.

    Values that carry a unit are converted to `unit`.
    """
    data = _native_parts(data, argument, unit)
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
            unit=parts[0].unit,
            in_seconds=all(part.in_seconds for part in parts),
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
    respelled = set(mine) != set(theirs) and set(folded[0]) == set(folded[1])
    if respelled and all(labels.is_unique for labels in folded):
        mine, theirs = folded
    if table.named_columns and (set(mine) == set(theirs) or not is_positional(columns)):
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


def series_table(data: Any, argument: str) -> Table:
    """Check a time series, or trials of one, that is to be fitted."""
    table = as_table(as_series(data, argument), argument)
    require_observed(table, argument)
    screen_spacing(table, argument)
    return table

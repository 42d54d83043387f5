"""The one way in for other libraries' objects, none of which is imported here.

Each becomes pandas or NumPy with all that it carries, or is refused by name.
"""

from collections import deque
from collections.abc import Mapping
from numbers import Number
from os import PathLike
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

UNINDEXED, UNIT, IN_SECONDS = "latentzoo unindexed", "latentzoo unit", "latentzoo seconds"
"""Keys of a frame's `attrs`: it had no row labels; its values' unit; its labels are seconds."""

_PLAIN = (np.ndarray, np.generic, pd.DataFrame, pd.Series, pd.Index, xr.DataArray, xr.Dataset)
_CARRIED = ("columns", "coords", "times", "mask", "time_support")
_TRIAL_LEVELS = ("trial", "run", "epoch", "session", "block", "subject", "segment", "sweep")
_TIME_LEVELS = ("time", "times", "t", "bin", "scan", "frame", "sample", "volume")


def library_of(value: Any) -> str:
    """Return the name of the package that defines an object's class."""
    return type(value).__module__.partition(".")[0]


def unit_of(value: Any) -> str | None:
    """Return the unit of an array from quantities, Neo, Pint or Astropy."""
    if hasattr(type(value), "dimensionality") and hasattr(value, "rescale"):
        return str(value.dimensionality)
    if library_of(value) == "pint":
        return str(value.units)
    if library_of(value) == "astropy" and hasattr(value, "to_value"):
        return str(value.unit)
    return None


def in_unit(value: Any, unit: str, argument: str) -> np.ndarray:
    """Return the plain numbers of such an array, in a unit of the same kind."""
    try:
        if hasattr(value, "rescale"):
            return np.asarray(value.magnitude) * float(value.units.rescale(unit).magnitude)
        return np.asarray(value.to_value(unit) if hasattr(value, "to_value") else value.m_as(unit))
    except (ValueError, TypeError, LookupError, AttributeError):
        raise ValueError(
            f"`{argument}` is in {unit_of(value)}, which cannot be converted to {unit}. Pass "
            f"values in {unit}."
        ) from None


def seconds(value: Any, argument: str) -> Any:
    """Convert whatever has a unit of time, however it is nested; leave plain numbers alone."""
    if unit_of(value) is not None:
        return in_unit(value, "s", argument)[()]
    if isinstance(value, list | tuple):
        plain = all(isinstance(part, int | float) for part in value)
        return value if plain else [seconds(part, argument) for part in value]
    if hasattr(value, "total_seconds"):
        return value.total_seconds()
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":
        return value / np.timedelta64(1, "s")
    return value


def _column(series: Any) -> pd.Series:
    if series.dtype.is_numeric() and series.dtype != nw.Decimal:
        return pd.Series(series.to_numpy(), name=series.name)
    return pd.Series(series.to_list(), name=series.name or None)


def _from_narwhals(table: Any) -> pd.DataFrame | pd.Series:
    if isinstance(table, nw.Series):
        converted = _column(table).rename(table.name or None)
    else:
        table = table.collect() if isinstance(table, nw.LazyFrame) else table
        converted = pd.DataFrame({series.name: _column(series) for series in table.iter_columns()})
    converted.attrs[UNINDEXED] = True
    return converted


def _from_pynapple(series: Any, argument: str) -> Any:
    if not hasattr(series, "d") or series.d.ndim > 2:
        raise TypeError(
            f"`{argument}` is a pynapple {type(series).__name__}. Pass a Tsd or a TsdFrame; "
            "`lz.read_spikes` bins spike times."
        )
    frame = pd.DataFrame(np.asarray(series.d), series.t, getattr(series, "columns", None))
    frame.attrs[IN_SECONDS] = True
    epochs = [frame.loc[start:end] for start, end in series.time_support.values]
    return epochs if len(epochs) > 1 else frame


def _from_quantity(array: Any, argument: str, unit: str) -> Any:
    if type(array).__name__ in {"SpikeTrain", "Event", "Epoch"}:
        raise TypeError(
            f"`{argument}` is a Neo {type(array).__name__}, which holds times. Bin spikes with "
            "`lz.read_spikes`."
        )
    values = in_unit(array, unit, argument)
    if values.ndim == 3:
        return [_from_quantity(part, argument, unit) for part in array]
    if not values.ndim:
        return values
    frame = pd.DataFrame(values)
    frame.attrs[UNIT] = unit
    if library_of(array) == "neo":
        frame.index = seconds(array.times, argument)
        frame.columns = array.array_annotations.get("channel_names", frame.columns)
    frame.attrs[IN_SECONDS if library_of(array) == "neo" else UNINDEXED] = True
    return frame


def native(value: Any, argument: str, unit: str | None = None) -> Any:
    """Return a table, a column or trials as pandas, NumPy, xarray or plain Python.

    Values that have a unit are converted to `unit`, if that is given.
    """
    if (own := unit_of(value)) is not None:
        return _from_quantity(value, argument, unit or own)
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return value.data
        return np.ma.filled(value.astype(float if value.dtype.kind in "biuf" else object), np.nan)
    if isinstance(value, np.ndarray) and value.dtype.names:
        frame = pd.DataFrame(value)
        frame.attrs[UNINDEXED] = True
        return frame
    if value is None or isinstance(value, (*_PLAIN, str, PathLike, list, tuple, Number)):
        return value
    if library_of(value) == "pynapple":
        return _from_pynapple(value, argument)
    if sparse.issparse(value):
        return value.toarray()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, range | deque | memoryview) or library_of(value) == "array":
        return list(value)
    if library_of(value) == "pandas":  # an extension array
        return value
    if library_of(value) == "dask" and hasattr(value, "compute"):
        return native(value.compute(), argument, unit)
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.DataFrame | nw.LazyFrame | nw.Series):
        return _from_narwhals(wrapped)
    if library_of(value) == "pyarrow" and hasattr(value, "to_pandas"):  # an array, or a batch
        converted = value.to_pandas()
        converted.attrs[UNINDEXED] = True
        return converted
    is_array = hasattr(value, "__array__") and hasattr(value, "shape")
    if is_array and not any(hasattr(value, name) for name in _CARRIED):
        return np.asarray(value)
    raise TypeError(
        f"`{argument}` is a {type(value).__name__} from {library_of(value)}, whose labels and "
        "layout latentzoo does not know. Pass a pandas or NumPy table, with observations down the "
        "rows."
    )


def trial_levels(index: pd.MultiIndex) -> list[int]:
    """Return the levels that tell trials apart, if the names say so."""
    names = [str(name).strip().lower() for name in index.names]
    timed = [i for i, name in enumerate(names) if name.partition("_")[0] in _TIME_LEVELS]
    if len(timed) == 1:
        return [i for i in range(len(names)) if i not in timed]
    named = [i for i, name in enumerate(names) if name.startswith(_TRIAL_LEVELS)]
    if not named:
        return []
    named_last = named[-1] == len(names) - 1 and len(named) < len(names)
    return named if named_last else [*range(len(names) - 1)]


def split_trials(
    frame: pd.DataFrame | pd.Series, argument: str, in_order: bool = False
) -> list[xr.DataArray] | None:
    """Return the trials of a table with a MultiIndex, or None if its levels do not name them.

    Rows that others are paired with by position must be `in_order` already.
    """
    if not (levels := trial_levels(frame.index)):
        return None
    within = [i for i in range(frame.index.nlevels) if i not in levels]
    codes, labels = pd.factorize(frame.index.droplevel(within))
    if (in_order and (np.diff(codes) < 0).any()) or (codes < 0).any():
        raise ValueError(
            f"`{argument}` has the rows of its trials interleaved, or unlabelled. Put each "
            f"trial's rows together, with `{argument}.sort_index(level={levels})`."
        )
    order = np.argsort(codes, kind="stable")
    frame = pd.DataFrame(frame).droplevel(levels).iloc[order]
    edges = np.searchsorted(codes[order], np.arange(len(labels) + 1))
    names = ["_".join(map(str, label)) if isinstance(label, tuple) else label for label in labels]
    return [
        xr.DataArray(
            frame.iloc[low:high].rename_axis(index="time", columns="channel")
        ).assign_coords(trial=name)
        for name, low, high in zip(names, edges, edges[1:], strict=False)
    ]

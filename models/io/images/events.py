"""The events of each run of scans, as BIDS or FSL lists them."""

from os import PathLike
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.io.containers import native
from latentzoo.models.io.tables.reading import read_frame

_NUMBERS = ("onset", "duration", "modulation")
_WEIGHTS = {"amplitude", "weight", "weights", "height", "modulator", "pmod"}


def for_each_run(value: Any, runs: int, argument: str) -> list[tuple[Any, str]]:
    """Return each run's table, with the name that an error should give it."""
    tables = isinstance(value, list | tuple) and all(
        isinstance(item, str | PathLike | dict)
        or item is None
        or np.ndim(item) == 2
        or (np.ndim(item) == 1 and len(value) == runs)
        for item in value
    )
    items = list(value) if tables else [value]
    if len(items) != runs:
        raise ValueError(
            f"`{argument}` has {len(items)} tables but `bold` has {runs} runs. Pass a list with "
            f"one for each run; `[{argument}] * {runs}` repeats one."
        )
    return [(item, f"{argument}[{i}]" if tables else argument) for i, item in enumerate(items)]


def _is_three_columns(frame: pd.DataFrame) -> bool:
    """Whether this is FSL's format: onset, duration and weight, with no header."""
    return list(frame.columns) == [0, 1, 2]


def _holds_numbers(name: str) -> bool:
    return name.lower() in _NUMBERS or name.isdecimal()


def _frame(source: Any, argument: str) -> pd.DataFrame:
    """Return a table with lower-case names, from a file, a table, or a file for each condition."""
    files = isinstance(source, dict) and all(isinstance(v, str | PathLike) for v in source.values())
    if files and source and "onset" not in source:
        parts = [
            _frame(path, f"{argument}[{name!r}]").assign(trial_type=name)
            for name, path in source.items()
        ]
        return pd.concat(parts, ignore_index=True)
    if isinstance(source, str | PathLike):
        source = read_frame(source, argument, index=False, only=_holds_numbers, records=True)
    source = native(source, argument)
    if not isinstance(source, pd.DataFrame | dict):
        raise TypeError(
            f"`{argument}` is a {type(source).__name__}. Pass a BIDS events table or its path."
        )
    frame = pd.DataFrame(source)
    if _is_three_columns(frame):
        return frame.set_axis(_NUMBERS, axis=1)
    frame = frame.rename(columns=lambda name: str(name).strip().lower())
    if not {"onset", "duration"} <= set(frame) or frame.columns.has_duplicates:
        raise ValueError(
            f"`{argument}` has the columns {listing(frame.columns)}. It needs one each of `onset` "
            "and `duration`, in seconds, and `trial_type` if there are several conditions."
        )
    return frame


def _point_out_unused(frame: pd.DataFrame, argument: str) -> None:
    varying = [name for name in frame if name not in _NUMBERS and frame[name].nunique() > 1]
    weights = [name for name in varying if name in _WEIGHTS]
    if weights and "modulation" not in frame:
        warn(
            f"`{argument}` has the column {weights[0]!r}, which is not used. If it gives each "
            "event's weight, rename it `modulation`."
        )
    kinds = [name for name in varying if name not in weights and frame[name].nunique() < len(frame)]
    if kinds and "trial_type" not in frame:
        warn(
            f"`{argument}` has no `trial_type`, so all events are one condition. If "
            f"{listing(kinds)} names the conditions, rename it."
        )


def _absent(column: pd.Series) -> pd.Series:
    return column.isna() | column.astype(str).str.strip().isin(["", "n/a"])


def _numbers(frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    """Return the onsets, durations and weights. The index counts the events from zero."""
    numbers = frame.reindex(columns=list(_NUMBERS), fill_value=1.0)
    for name in _NUMBERS:
        column = numbers[name]
        values = pd.to_numeric(column, errors="coerce") if column.dtype.kind not in "Mm" else np.nan
        numbers[name] = pd.Series(values, column.index, dtype=float)
        if name == "duration" and (unknown := _absent(column)).any():
            warn(f"`{argument}` has {unknown.sum()} events with no duration, taken to be instants.")
            numbers.loc[unknown, name] = 0.0
        bad = ~np.isfinite(numbers[name]) | ((numbers[name] < 0) & (name == "duration"))
        if bad.any():
            raise ValueError(
                f"`{argument}` has {listing(column[bad][:1])} as the {name} of event "
                f"{bad.idxmax() + 1}. Give a number (a duration of 0 for an instant), or drop "
                "that event."
            )
    return numbers


def _within_run(table: pd.DataFrame, argument: str, end: float) -> pd.DataFrame:
    if (late := table["onset"] >= end).any():
        found = (
            f"`{argument}` has {late.sum()} events that begin after the run ends at {end:g} s, the "
            f"last at {table['onset'].max():g} s"
        )
        check = "Check that onsets are seconds from the first scan and that `tr` is right"
        if late.mean() > 0.5:
            raise ValueError(f"{found}. {check}, or drop those events.")
        warn(f"{found}; they are left out. {check}.")
    table = table[~late]
    totals = table.groupby("condition")["duration"].sum()
    if (totals > 1.5 * end).any():
        warn(
            f"`{argument}` gives condition {totals.idxmax()!r} durations that add up to "
            f"{totals.max():g} s, in a run of {end:g} s. Check that `duration` is in seconds, and "
            "is not the time at which each event ends."
        )
    return table


def _label(kind: Any) -> str:
    """Spell a condition so that names which look alike are equal."""
    return f"{kind:.15g}" if isinstance(kind, float) else normalize("NFC", str(kind).strip())


def read_events(source: Any, argument: str, end: float) -> pd.DataFrame:
    """Return the checked events of a run that lasts `end` seconds."""
    frame = _frame(source, argument).reset_index(drop=True)
    _point_out_unused(frame, argument)
    frame = frame if "trial_type" in frame else frame.assign(trial_type="task")
    for name in ("trial_type", "onset"):
        if (absent := _absent(frame[name])).any():
            warn(f"`{argument}` has {absent.sum()} events with no `{name}`, which are left out.")
            frame = frame[~absent]
    table = _numbers(frame, argument).assign(condition=[_label(k) for k in frame["trial_type"]])
    table = _within_run(table, argument, end)
    if (twice := table.duplicated()).any():
        warn(f"`{argument}` lists {twice.sum()} events twice, and each copy counts.")
    return table

"""The tables that go with each run of scans: BIDS events and confounds."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.common.table import as_table
from latentzoo.models.io.containers import native
from latentzoo.models.io.reading import read_frame

_NUMBERS = ("onset", "duration", "modulation")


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


def read_events(source: Any, argument: str, end: float) -> pd.DataFrame:
    """Return the checked events of a run that lasts `end` seconds."""
    if isinstance(source, str | PathLike):
        source = read_frame(
            source, argument, index=False, only=lambda name: name.lower() in _NUMBERS
        )
    source = native(source, argument)
    if not isinstance(source, pd.DataFrame | dict):
        raise TypeError(
            f"`{argument}` is a {type(source).__name__}. Pass a BIDS events table or its path."
        )
    frame = pd.DataFrame(source).rename(columns=lambda name: str(name).strip().lower())
    if not {"onset", "duration"} <= set(frame) or frame.columns.has_duplicates:
        raise ValueError(
            f"`{argument}` has the columns {listing(frame.columns)}. It needs one each of `onset` "
            "and `duration`, in seconds, and `trial_type` if there are several conditions."
        )
    if "trial_type" not in frame and (
        others := [
            name
            for name, column in frame.items()
            if name not in {"onset", "duration", "modulation"}
            and 1 < column.nunique() < len(column)
        ]
    ):
        warn(
            f"`{argument}` has no `trial_type`, so all events are one condition. If "
            f"{listing(others)} names the conditions, rename it."
        )
    kinds = frame.get("trial_type", pd.Series("task", frame.index))
    named = (kinds.notna() & ~kinds.astype(str).str.strip().isin(["", "n/a"])).to_numpy()
    if not named.all():
        warn(f"`{argument}` has {(~named).sum()} events with no `trial_type`, which are left out.")
    frame = frame[named]
    labels = [f"{k:.15g}" if isinstance(k, float) else str(k).strip() for k in kinds[named]]
    numbers = frame.reindex(columns=["onset", "duration", "modulation"], fill_value=1.0)
    for name, column in numbers.items():
        values = pd.to_numeric(column, errors="coerce") if column.dtype.kind not in "Mm" else np.nan
        numbers[name] = values
        bad = ~np.isfinite(numbers[name].astype(float)) | (
            (numbers[name] < 0) & (name == "duration")
        )
        if bad.any():
            raise ValueError(
                f"`{argument}` has {listing(column[bad][:1])} as the {name} of event "
                f"{np.flatnonzero(named)[np.argmax(bad)] + 1}. Give a number (a duration of 0 for "
                "an instant), or drop that event."
            )
    if (late := numbers["onset"] >= end).any():
        raise ValueError(
            f"`{argument}` has {late.sum()} events that begin after the run ends at {end:g} s, the "
            f"last at {numbers['onset'].max():g} s. Check that onsets are seconds from the first "
            "scan and that `tr` is right, or drop those events."
        )
    table = numbers.astype(float).assign(condition=labels)
    if (twice := table.duplicated()).any():
        warn(f"`{argument}` lists {twice.sum()} events twice, and each copy counts.")
    return table


def read_confounds(source: Any, argument: str, blank: np.ndarray) -> pd.DataFrame:
    """Return a run's confounds, which may have gaps in the first and the `blank` scans."""
    if isinstance(source, str | PathLike):
        source = read_frame(source, argument, index=False)
    table = as_table(source, argument, allow_no_columns=True)
    if len(table.values) != len(blank):
        raise ValueError(
            f"`{argument}` has {len(table.values)} rows but its run has {len(blank)} scans. Give "
            "one row for each scan; if scans were dropped, drop the same rows."
        )
    names = (
        table.columns.astype(str)
        if table.named_columns
        else [f"confound{j + 1}" for j in table.columns]
    )
    frame = pd.DataFrame(table.values, columns=names).dropna(axis=1, how="all")
    gaps = frame.isna().to_numpy()[1:] & ~blank[1:, None]
    if gaps.any():
        row, column = np.argwhere(gaps)[0]
        raise ValueError(
            f"`{argument}` is missing in column {frame.columns[column]!r} in row {row + 2}. Only "
            "the first row may be: fill the gap, or drop the column."
        )
    return frame.fillna(frame.mean())

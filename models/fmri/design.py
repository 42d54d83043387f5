"""Events, drifts and confounds, checked and laid out for every run."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.fmri.images import imaging
from latentzoo.models.inputs.checks import listing, warn
from latentzoo.models.inputs.reading import read_frame
from latentzoo.models.inputs.table import as_table
from latentzoo.samplers.dense import Array
from latentzoo.samplers.fmri.response import lagged_stimulus


@dataclass(frozen=True, eq=False)
class Paradigm:
    """What happened when."""

    conditions: np.ndarray
    events: Array  # rows of (run, condition, onset, duration, amplitude)
    tr: float
    lengths: tuple[int, ...]
    slice_time: float  # the moment that a scan stands for, as a fraction of the TR

    def _runs(self) -> list[tuple[Array, Array]]:
        return [
            (self.tr * (np.arange(n) + self.slice_time), self.events[self.events[:, 0] == run, 1:])
            for run, n in enumerate(self.lengths)
        ]

    def lagged(self, lags: Array) -> Array:
        """Return the (scan, condition, lag) stimulus."""
        count = len(self.conditions)
        return np.vstack([lagged_stimulus(times, lags, own, count) for times, own in self._runs()])

    def boxcar(self) -> Array:
        """Return the share of each scan's interval for which each condition was on."""
        parts = []
        for n, (_, own) in zip(self.lengths, self._runs(), strict=True):
            condition, onset, duration, amplitude = own.T
            edges = self.tr * np.arange(n + 1.0)[:, None]
            elapsed = np.clip(edges - onset, 0.0, np.where(duration > 0, duration, 1.0))
            which = condition[:, None] == np.arange(len(self.conditions))
            parts.append(np.diff(elapsed * amplitude, axis=0) @ which / self.tr)
        return np.vstack(parts)


def _for_each_run(value: Any, runs: int, argument: str) -> list[tuple[Any, str]]:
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


def _event_table(source: Any, argument: str, end: float) -> pd.DataFrame:
    if isinstance(source, str | PathLike):
        source = read_frame(source, argument, index=False, only={"onset", "duration", "modulation"})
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


def read_paradigm(events: Any, lengths: tuple[int, ...], tr: float, slice_time: float) -> Paradigm:
    """Check each run's events. Conditions are in alphabetical order."""
    sources = _for_each_run(events, len(lengths), "events")
    tables = [_event_table(*source, n * tr) for source, n in zip(sources, lengths, strict=True)]
    table = pd.concat([each.assign(run=run) for run, each in enumerate(tables)])
    if table.empty:
        raise ValueError("`events` has no events. Check how it was read or filtered.")
    conditions, index = np.unique(table["condition"].to_numpy(dtype=str), return_inverse=True)
    if len(set(np.char.lower(conditions))) < len(conditions):
        warn(f"`events` has conditions that differ only in case: {listing(conditions, 20)}.")
    columns = ["run", "condition", "onset", "duration", "modulation"]
    rows = table.assign(condition=index)[columns].to_numpy(dtype=float)
    return Paradigm(conditions, rows, tr, lengths, slice_time)


def _confounds(source: Any, argument: str, blank: np.ndarray) -> pd.DataFrame:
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


def _drifts(n: int, tr: float, drift: str | None, high_pass: float) -> pd.DataFrame:
    if drift != "cosine":
        return pd.DataFrame({"trend": np.arange(1.0, n + 1)} if drift else {}, index=range(n))
    if high_pass * tr >= 0.25:
        raise ValueError(
            f"`high_pass` is {high_pass:g} Hz, which would remove most of the signal. Pass a "
            "frequency such as 1 / 128."
        )
    design = imaging("nilearn.glm.first_level").make_first_level_design_matrix
    return (
        design(tr * np.arange(n), high_pass=high_pass)
        .drop(columns="constant")
        .reset_index(drop=True)
    )


def _independent(columns: Array) -> np.ndarray:
    """Flag each column that adds something to those before it."""
    basis, keep = np.empty((len(columns), 0)), np.zeros(columns.shape[1], dtype=bool)
    for j, column in enumerate(columns.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        keep[j] = np.linalg.norm(rest) > 1e-5 * np.linalg.norm(column)
        if keep[j]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return keep


def nuisance_table(
    paradigm: Paradigm, confounds: Any, blank: np.ndarray, drift: str | None, high_pass: float
) -> pd.DataFrame:
    """Return each run's own offset, drifts and confounds; the first run's offset is left out.

    A scan that was entirely NaN gets a column to itself, which takes it out of the fit.
    """
    lengths, parts = paradigm.lengths, []
    sources = _for_each_run(
        [None] * len(lengths) if confounds is None else confounds, len(lengths), "confounds"
    )
    for run, (source, argument) in enumerate(sources):
        n, start = lengths[run], sum(lengths[:run])
        own = blank[start : start + n]
        frames = [
            pd.DataFrame({"offset": np.ones(n)}),
            pd.DataFrame({f"blank_scan{t}": np.arange(n) == t for t in np.flatnonzero(own)}),
            _drifts(n, paradigm.tr, drift, high_pass),
        ]
        if source is not None:
            given = _confounds(source, argument, own)
            taken = {"intercept", *(name for frame in frames for name in frame)}
            frames.append(
                (given - given.mean()).rename(columns=lambda c, t=taken: f"{c}_" if c in t else c)
            )
        # Repeats, such as fMRIPrep's own cosines, change nothing and are dropped.
        frame = pd.concat(frames, axis=1).astype(float)
        frame = frame.loc[:, _independent(frame.to_numpy())].iloc[:, int(run == 0) :]
        if frame.shape[1] > 0.75 * n:
            raise ValueError(
                f"`{argument}` and the drifts have {frame.shape[1]} columns for {n} scans, which "
                "leaves too little to estimate anything. Choose a few confounds, for example with "
                "`nilearn.interfaces.fmriprep.load_confounds`."
            )
        prefix = f"run{run}_" if len(lengths) > 1 else ""
        parts.append(frame.add_prefix(prefix).set_axis(range(start, start + n)))
    return pd.concat(parts, axis=1).reindex(range(len(blank))).fillna(0.0)


def require_estimable(reference: Array, covariates: Array, conditions: np.ndarray) -> None:
    """Refuse conditions that other columns reproduce, and warn of those that they nearly do."""
    q, n = covariates.shape[1], len(covariates)
    if n - q - len(conditions) < 5:
        raise ValueError(
            f"`events` has {len(conditions)} conditions, with {q} drifts and confounds, for only "
            f"{n} scans. Merge conditions or use fewer confounds."
        )
    lost = ~_independent(np.hstack([covariates, reference]))[q:]
    if lost.any():
        raise ValueError(
            f"`events` gives condition {listing(conditions[lost])} a time course that is zero, or "
            "that other conditions, drifts and confounds add up to. Drop or merge it; rest is the "
            "baseline and needs no events."
        )
    centred = reference - reference.mean(axis=0)
    rest = centred - covariates @ np.linalg.lstsq(covariates, centred)[0]
    if (absorbed := (rest**2).sum(axis=0) < 0.2 * (centred**2).sum(axis=0)).any():
        warn(
            f"Drifts and confounds absorb over 80% of condition {listing(conditions[absorbed])}, "
            "so its map will be weak. For long blocks, lower `high_pass`."
        )

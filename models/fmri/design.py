"""Events, drifts and confounds, checked and laid out for every run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.io.events import for_each_run, read_confounds, read_events
from latentzoo.models.io.images import imaging
from latentzoo.samplers.fmri.response import lagged_stimulus
from latentzoo.samplers.kernels.dense import Array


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


def read_paradigm(events: Any, lengths: tuple[int, ...], tr: float, slice_time: float) -> Paradigm:
    """Check each run's events. Conditions are in alphabetical order."""
    sources = for_each_run(events, len(lengths), "events")
    tables = [read_events(*source, n * tr) for source, n in zip(sources, lengths, strict=True)]
    table = pd.concat([each.assign(run=run) for run, each in enumerate(tables)])
    if table.empty:
        raise ValueError("`events` has no events. Check how it was read or filtered.")
    conditions, index = np.unique(table["condition"].to_numpy(dtype=str), return_inverse=True)
    if len(set(np.char.lower(conditions))) < len(conditions):
        warn(f"`events` has conditions that differ only in case: {listing(conditions, 20)}.")
    columns = ["run", "condition", "onset", "duration", "modulation"]
    rows = table.assign(condition=index)[columns].to_numpy(dtype=float)
    return Paradigm(conditions, rows, tr, lengths, slice_time)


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
    sources = for_each_run(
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
            given = read_confounds(source, argument, own)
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

"""The covariates of each run: offset, censored scans, drifts, confounds and filtered bands."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.fft import idct

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.fmri.design import Paradigm
from latentzoo.models.io.images.confounds import Confounds
from latentzoo.models.io.images.grid import imaging
from latentzoo.samplers.fmri.filtering import emptied
from latentzoo.samplers.kernels.dense import Array

_FILTERED = "filtered"
_LEAST_SPARE = 15  # numbers left in a filtered run, from which to learn its noise


class Trends(NamedTuple):
    """The builder's `drift` and `high_pass`."""

    drift: str | None
    high_pass: float


def _drifts(n: int, tr: float, drift: str | None, high_pass: float) -> pd.DataFrame:
    if drift != "cosine":
        return pd.DataFrame({"trend": np.arange(1.0, n + 1)} if drift else {}, index=range(n))
    if high_pass * tr >= 0.25:
        raise ValueError(
            f"`high_pass` is {high_pass:g} Hz, which would remove most of the signal. Pass a "
            "frequency such as 1 / 128."
        )
    glm = imaging("nilearn.glm.first_level")
    design = glm.make_first_level_design_matrix(tr * np.arange(n), high_pass=high_pass)
    return design.drop(columns="constant").reset_index(drop=True)


def _independent(columns: Array) -> np.ndarray:
    """Flag each column that adds something to those before it."""
    basis, keep = np.empty(columns.shape[::-1]), np.zeros(columns.shape[1], dtype=bool)
    for j, column in enumerate(columns.T):
        known = basis[: keep.sum()]
        rest = column - (known @ column) @ known
        rest -= (known @ rest) @ known
        keep[j] = np.linalg.norm(rest) > 1e-5 * np.linalg.norm(column)
        if keep[j]:
            basis[len(known)] = rest / np.linalg.norm(rest)
    return keep


def _stated_columns(
    confounds: Confounds, blank: np.ndarray, tr: float, trends: Trends
) -> pd.DataFrame:
    """A censored scan gets a column to itself, which takes it out of the fit."""
    n = len(blank)
    frames = [
        pd.DataFrame({"offset": np.ones(n)}),
        pd.DataFrame({f"blank_scan{t}": np.arange(n) == t for t in np.flatnonzero(blank)}),
        _drifts(n, tr, *trends),
    ]
    taken = {"intercept", *(name for frame in frames for name in frame)}
    given = confounds.filled(blank)
    frames.append((given - given.mean()).rename(columns=lambda c: f"{c}_" if c in taken else c))
    # Repeats, such as fMRIPrep's own cosines, change nothing and are dropped.
    frame = pd.concat(frames, axis=1).astype(float)
    frame = frame.loc[:, _independent(frame.to_numpy())]
    if frame.shape[1] - 1 > 0.75 * n:
        raise ValueError(
            f"`{confounds.argument}`, the drifts and {blank.sum()} censored scans take "
            f"{frame.shape[1] - 1} columns for {n} scans, which leaves too little to estimate "
            "anything. Choose a few confounds, for example with "
            "`nilearn.interfaces.fmriprep.load_confounds`, or leave this run out."
        )
    return frame


def _with_filtered_bands(
    frame: pd.DataFrame, sample: Array, reference: Array, tr: float
) -> tuple[pd.DataFrame, str | None]:
    """Add a cosine for each frequency that a filter has emptied; also name what it passes."""
    n, design = len(frame), np.hstack([frame, reference])
    design = design[:, _independent(design)]
    if n - design.shape[1] < _LEAST_SPARE:
        return frame, None
    gone = emptied(sample, design)
    waves = idct(np.eye(n)[:, gone], axis=0, norm="ortho")
    cosines = pd.DataFrame(waves, columns=np.flatnonzero(gone))
    wider = pd.concat([frame, cosines.add_prefix(_FILTERED)], axis=1)
    wider = wider.loc[:, _independent(wider.to_numpy())]
    if wider.shape == frame.shape:
        return frame, None
    low, high = np.flatnonzero(~gone)[[0, -1]] / (2 * n * tr) if not gone.all() else (0.0, 0.0)
    passed = f"{low:.2g} to {high:.2g} Hz"
    if (spare := n - wider.shape[1]) < _LEAST_SPARE:
        raise ValueError(
            f"`bold` was filtered to about {passed}, which with the drifts and confounds leaves "
            f"{spare} independent numbers in a run of {n} scans: too few to judge the noise by. "
            "Pass the scans as they were before temporal filtering."
        )
    return wider, passed


def nuisance_table(
    paradigm: Paradigm,
    confounds: list[Confounds],
    blank: np.ndarray,
    trends: Trends,
    sample: Array | None,
    reference: Array,
) -> pd.DataFrame:
    """Return each run's own columns; the first run's offset is left out.

    Filtering is looked for in `sample`, the (scan, voxel) values of some voxels.
    """
    lengths, parts, bands = paradigm.lengths, [], []
    for run, own in enumerate(confounds):
        rows = np.arange(lengths[run]) + sum(lengths[:run])
        frame = _stated_columns(own, blank[rows], paradigm.tr, trends)
        if sample is not None:
            frame, passed = _with_filtered_bands(frame, sample[rows], reference[rows], paradigm.tr)
            bands += [passed] if passed else []
        prefix = f"run{run}_" if len(lengths) > 1 else ""
        parts.append(frame.iloc[:, int(run == 0) :].add_prefix(prefix).set_axis(rows))
    table = pd.concat(parts, axis=1).reindex(range(len(blank))).fillna(0.0)
    if bands:
        _require_passed(table, reference, paradigm.conditions, bands[0])
        warn(
            f"`bold` was filtered to about {bands[0]}, so the fit uses those frequencies alone. "
            "Unfiltered scans would give a stronger map."
        )
    return table


def _unexplained(reference: Array, covariates: Array) -> Array:
    rest = reference - reference.mean(axis=0)
    centred = covariates - covariates.mean(axis=0)
    return ((rest - centred @ np.linalg.lstsq(centred, rest)[0]) ** 2).sum(axis=0)


def _require_passed(
    table: pd.DataFrame, reference: Array, conditions: np.ndarray, band: str
) -> None:
    stated = table.loc[:, ~table.columns.str.contains(rf"{_FILTERED}\d+$")]
    before, after = (_unexplained(reference, part.to_numpy()) for part in (stated, table))
    if (lost := after < 0.1 * before).any():
        raise ValueError(
            f"`bold` was filtered to about {band}, which removed over 90% of the time course of "
            f"condition {listing(conditions[lost])}. Pass the scans as they were before temporal "
            "filtering."
        )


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
    if (absorbed := _unexplained(reference, covariates) < 0.2 * n * reference.var(axis=0)).any():
        warn(
            f"Drifts and confounds absorb over 80% of condition {listing(conditions[absorbed])}, "
            "so its map will be weak. For long blocks, lower `high_pass`."
        )

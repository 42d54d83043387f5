"""From runs of scans to a table of the voxels inside the mask."""

from typing import Any
from warnings import catch_warnings

import numpy as np

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.common.table import Table
from latentzoo.models.io.images.confounds import Confounds
from latentzoo.models.io.images.grid import Geometry, imaging, load_image, require_grid
from latentzoo.samplers.kernels.dense import Array

_SETTLING = 20  # the most scans that may precede the steady state
_SHARED_SIZE = 10_000_000  # values in a table too large for results and graphs to copy


def _given_mask(mask: Any, first: Any) -> np.ndarray:
    image = load_image(mask, "mask", first.affine)
    require_grid(image, first, "mask")
    values = np.nan_to_num(np.asanyarray(image.dataobj))
    if values.size != np.prod(first.shape[:3]):
        raise ValueError(f"`mask` has shape {values.shape}. Pass a single 3-D volume.")
    if not values.any():
        raise ValueError("`mask` is empty: every voxel is zero. Check how it was made.")
    if (values % 1 != 0).any() and len(np.unique(values)) > 2:
        raise ValueError("`mask` holds fractions, as a probability map does. Threshold it first.")
    return values.reshape(first.shape[:3]) != 0


def _automatic_mask(mean: Any, swing: Array, usable: np.ndarray) -> np.ndarray:
    """Leave out dim background, if there is any: masked and simulated images have none."""
    values = np.asanyarray(mean.dataobj)
    if usable.sum() < 100 or values[usable].min() < -0.5 * values[usable].max():  # centred
        return usable
    bright = usable & (values >= np.quantile(values[usable], 0.95))
    if np.median(values[bright] / swing[bright]) < 1.0:  # changes from a baseline, not brightness
        return usable
    masking = imaging("nilearn.masking")
    with catch_warnings(action="ignore"):  # an empty mask is handled below
        brain = masking.compute_epi_mask(mean, connected=False, opening=False, exclude_zeros=True)
    brain = usable & (np.asanyarray(brain.dataobj) != 0)
    if not brain.any():
        return usable
    # nilearn cuts at the widest gap in the histogram, which may lie within the brain.
    return usable & (values >= min(values[brain].min(), 0.2 * np.median(values[brain])))


def _blank_scans(values: np.ndarray, run: int) -> np.ndarray:
    if values.dtype.kind not in "iuf":
        raise ValueError(f"`bold` holds {values.dtype} values. Pass real magnitudes.")
    brightest, darkest = (f.reduce(values, axis=(0, 1, 2)) for f in (np.fmax, np.fmin))
    zero = (brightest == 0) & (darkest == 0) & (values[..., 0].size > 10)
    blank = np.isnan(brightest) | zero
    if blank.all():
        raise ValueError(f"`bold` is entirely NaN or zero in run {run}. Leave that run out.")
    if zero.any():
        warn(
            f"`bold` is all zero at scan {listing(np.flatnonzero(zero))} of run {run}, which the "
            "fit leaves out."
        )
    return blank


def _unsteady(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the first of the kept scans, while they are far brighter than those that follow."""
    with np.errstate(invalid="ignore"):
        level = np.array([np.nansum(values[..., t], dtype=float) for t in kept[: 4 * _SETTLING]])
    early = min(_SETTLING, len(level) // 4)
    if early < 3 or not np.isfinite(level).all():
        return kept[:0]
    later, time = level[early:], np.arange(len(level))
    slope = min(np.polyfit(time[early:], later, 1)[0], 0.0)  # a fading scanner is no excess
    level = level - slope * time
    excess = (level[:early] - np.median(level[early:])) / max(level[early:].std(), 1e-300)
    # With few later scans their spread is itself uncertain.
    if excess[0] < 5.0 + 30.0 / len(later):
        return kept[:0]
    return kept[: np.argmin(np.append(excess > 3.0, False))]


def _left_out(values: np.ndarray, stated: Confounds, run: int) -> np.ndarray:
    out = _blank_scans(values, run) | stated.censored
    if out.all():
        raise ValueError(f"`sample_mask` keeps no usable scan of run {run}. Leave that run out.")
    if (unsteady := _unsteady(values, np.flatnonzero(~out & ~stated.unsteady))).size:
        warn(
            f"`bold` is far brighter at scan {listing(unsteady)} of run {run} than later, as "
            "before the steady state, so the fit leaves that out. To say so yourself, pass "
            "`sample_mask`."
        )
        out[unsteady] = True
    return out


def voxel_table(
    runs: list[Any], mask: Any, stated: list[Confounds]
) -> tuple[Table, Geometry, np.ndarray]:
    """Return the (scan, voxel) table, its geometry, and the scans that the fit must leave out.

    Those are the censored, blank and unsteady ones, and hold the run's mean in the table.
    """
    first, shape = runs[0], runs[0].shape[:3]
    series, blanks, means, swing = [], [], [], np.zeros(shape)
    usable, ever = np.ones(shape, dtype=bool), np.zeros(shape, dtype=bool)
    for i, run in enumerate(runs):
        values = np.asanyarray(run.dataobj)
        blanks.append(_left_out(values, stated[i], i))
        seen = values[..., ~blanks[-1]] if blanks[-1].any() else values
        with np.errstate(invalid="ignore"):
            means.append(seen.mean(axis=3, dtype=float))
            spread = np.fmax.reduce(seen, axis=3).astype(float) - np.fmin.reduce(seen, axis=3)
        usable, ever = usable & np.isfinite(means[-1]) & (spread > 0), ever | (spread > 0)
        swing += spread / len(runs)
        series.append(values)
    mean = np.nan_to_num(np.mean(means, axis=0), posinf=0.0, neginf=0.0)
    geometry = Geometry.of(first, mean)
    if mask is None:
        inside = _automatic_mask(geometry.image(np.arange(mean.size), mean.ravel()), swing, usable)
    else:
        inside = _given_mask(mask, first)
    if not (inside & usable).any():
        raise ValueError(
            f"`bold` has no voxel{'' if mask is None else ' inside `mask`'} that is finite and "
            "varies in every run. Check the images" + ("." if mask is None else " and the mask.")
        )
    if lost := int(((ever if mask is None else inside) & ~usable).sum()):
        warn(f"`bold` has {lost} voxels that are flat or NaN in some run. Maps are zero there.")
    inside &= usable
    lengths = tuple(values.shape[3] for values in series)
    data, start = np.empty((sum(lengths), inside.sum())), 0
    for values, blank, average in zip(series, blanks, means, strict=True):
        data[start : start + len(blank)] = values[inside].T
        data[start + np.flatnonzero(blank)] = average[inside]
        start += len(blank)
    data.flags.writeable = data.size < _SHARED_SIZE
    scans = np.concatenate([np.arange(length) for length in lengths])
    trials = np.arange(len(runs)) if len(runs) > 1 else None
    table = Table(data, np.flatnonzero(inside), scans, lengths, trials)
    return table, geometry, np.concatenate(blanks)

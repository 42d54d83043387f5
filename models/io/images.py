"""From 4-D images to a table of voxels, and back."""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np

from latentzoo.models.common.checks import listing, optional_module, positive_number, warn
from latentzoo.models.common.table import Table
from latentzoo.samplers.kernels.dense import Array

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}
_PLAUSIBLE_TR = (0.02, 30.0)


def imaging(name: str) -> Any:
    """Import nibabel or a part of nilearn."""
    return optional_module(name, "fmri", "Working with brain images")


@dataclass(frozen=True, eq=False)
class Geometry:
    """The grid of the scans. A voxel's label is its position in the grid, in C order."""

    affine: Array
    mean_image: Array
    space_codes: Array  # NIfTI's qform and sform codes

    def image(self, voxels: np.ndarray, values: Array) -> Any:
        """Return a NIfTI image that is zero outside `voxels`."""
        volume = np.zeros(self.mean_image.size)
        volume[voxels] = values
        image = imaging("nibabel").Nifti1Image(volume.reshape(self.mean_image.shape), self.affine)
        image.header["qform_code"], image.header["sform_code"] = self.space_codes
        image.header.set_xyzt_units("mm")
        return image


def load_image(source: Any, argument: str, affine: Array | None = None) -> Any:
    """Return an image given as itself, as a path or as an array."""
    nibabel = imaging("nibabel")
    if isinstance(source, str | PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(
                f"`{argument}` is {str(path)!r}, which is not a file. Check the path."
            )
        try:
            source = nibabel.load(path)
            values = np.asanyarray(source.dataobj)
        except (nibabel.filebasedimages.ImageFileError, OSError, EOFError) as error:
            raise ValueError(
                f"`{argument}` ({path.name}) cannot be read as an image ({error}). Pass a complete "
                "NIfTI file."
            ) from None
        image = type(source)(values, source.affine, source.header)
        image.extra["sidecar"] = path.with_name(path.name.split(".nii")[0] + ".json")
        return image
    if isinstance(source, np.ndarray) and source.dtype.kind in "biuf":
        image = nibabel.Nifti1Image(source.astype(float), np.eye(4) if affine is None else affine)
        image.header["pixdim"][4], image.extra["unplaced"] = 0.0, affine is None
        return image
    if not isinstance(source, nibabel.spatialimages.SpatialImage):
        raise TypeError(
            f"`{argument}` is a {type(source).__name__}. Pass a NIfTI image, its path or an array."
        )
    if source.affine is None:
        raise ValueError(f"`{argument}` has no affine. Give it one, such as `np.eye(4)`.")
    return source


def _require_grid(image: Any, first: Any, argument: str) -> None:
    if image.shape[:3] != first.shape[:3]:
        cause = f"has shape {image.shape[:3]} but the scans have {first.shape[:3]}"
    elif not (first.extra.get("unplaced") or np.allclose(image.affine, first.affine, atol=1e-2)):
        cause = "has another affine than the scans, so its voxels lie elsewhere"
    else:
        return
    raise ValueError(f"`{argument}` {cause}. Resample it with `nilearn.image.resample_to_img`.")


def load_runs(bold: Any) -> list[Any]:
    """Return one 4-D image for each run."""
    listed = isinstance(bold, list | tuple)
    if listed and not bold:
        raise ValueError("`bold` is an empty list. Check the pattern that found the files.")
    runs: list[Any] = []
    for i, source in enumerate(bold if listed else [bold]):
        argument = f"bold[{i}]" if listed else "bold"
        image = load_image(source, argument)
        if image.ndim != 4 or image.shape[3] < 10:
            raise ValueError(
                f"`{argument}` has shape {image.shape}, but a run is a 4-D image with at least 10 "
                "scans along its last axis. Join 3-D volumes with `nilearn.image.concat_imgs`."
            )
        _require_grid(image, (runs or [image])[0], argument)
        runs.append(image)
    return runs


def _header_tr(image: Any) -> float | None:
    """Return the header's TR in seconds, unless it is absent, absurd or nibabel's filler."""
    header = image.header
    unit = header.get_xyzt_units()[1] if hasattr(header, "get_xyzt_units") else "unknown"
    step = float(str(np.float32(header.get_zooms()[3])))  # 0.8, not 0.800000011
    tr = step * _SECONDS.get(unit, np.nan)
    usable = _PLAUSIBLE_TR[0] <= tr <= _PLAUSIBLE_TR[1] and (unit, step) != ("unknown", 1.0)
    return tr if usable else None


def _sidecar_tr(image: Any) -> float | None:
    """Return the TR in the BIDS file beside an image, if there is one."""
    try:
        return float(json.loads(image.extra["sidecar"].read_text("utf-8-sig"))["RepetitionTime"])
    except (KeyError, OSError, TypeError, ValueError):
        return None


def repetition_time(runs: list[Any], tr: Any) -> float:
    """Return the seconds between scans, from the argument or else from the headers."""
    stated = [_header_tr(run) or _sidecar_tr(run) for run in runs]
    known = [value for value in (*stated, *map(_sidecar_tr, runs)) if value is not None]
    if known and np.ptp(known) > 1e-3 * known[0] and tr is None:
        raise ValueError(
            f"The headers and JSON files of `bold` give TRs of {sorted(set(known))} s. Pass the "
            "right one as `tr`, or fit runs that really differ separately."
        )
    if tr is None:
        if None in stated:
            raise ValueError(
                "`bold` has no usable TR in its header: the time step is missing, implausible, or "
                "1 with no unit. Pass `tr`, in seconds."
            )
        return known[0]
    tr = positive_number(tr, "tr")
    if tr > _PLAUSIBLE_TR[1]:
        raise ValueError(f"`tr` is {tr:g}, which looks like milliseconds. Pass it in seconds.")
    if differing := [value for value in known if abs(value - tr) > 0.01 * tr and value != 1.0]:
        warn(f"`tr` is {tr:g} s but the header of `bold` says {differing[0]:g} s. `tr` is used.")
    return tr


def _given_mask(mask: Any, first: Any) -> np.ndarray:
    image = load_image(mask, "mask", first.affine)
    _require_grid(image, first, "mask")
    values = np.nan_to_num(np.asanyarray(image.dataobj))
    if values.size != np.prod(first.shape[:3]):
        raise ValueError(f"`mask` has shape {values.shape}. Pass a single 3-D volume.")
    if not values.any():
        raise ValueError("`mask` is empty: every voxel is zero. Check how it was made.")
    if (values % 1 != 0).any() and len(np.unique(values)) > 2:
        raise ValueError("`mask` holds fractions, as a probability map does. Threshold it first.")
    return values.reshape(first.shape[:3]) != 0


def _automatic_mask(mean: Any, usable: np.ndarray) -> np.ndarray:
    """Leave out dim background, if there is any: masked and simulated images have none."""
    values = np.asanyarray(mean.dataobj)
    if usable.sum() < 100 or values[usable].min() < -0.5 * values[usable].max():  # centred
        return usable
    masking = imaging("nilearn.masking")
    with catch_warnings(action="ignore"):  # an empty mask is handled below
        brain = masking.compute_epi_mask(mean, connected=False, opening=False, exclude_zeros=True)
    brain = usable & (np.asanyarray(brain.dataobj) != 0)
    if not brain.any():
        return usable
    # nilearn cuts at the widest gap in the histogram, which may lie within the brain.
    return usable & (values >= min(values[brain].min(), 0.2 * np.median(values[brain])))


def voxel_table(runs: list[Any], mask: Any) -> tuple[Table, Geometry, np.ndarray]:
    """Return the (scan, voxel) table, its geometry, and the scans that were entirely NaN.

    Those scans hold the run's mean in the table.
    """
    first, shape = runs[0], runs[0].shape[:3]
    series, blanks, means = [], [], []
    usable, ever = np.ones(shape, dtype=bool), np.zeros(shape, dtype=bool)
    for i, run in enumerate(runs):
        values = np.asanyarray(run.dataobj)
        if values.dtype.kind not in "iuf":
            raise ValueError(f"`bold` holds {values.dtype} values. Pass real magnitudes.")
        brightest, darkest = (f.reduce(values, axis=(0, 1, 2)) for f in (np.fmax, np.fmin))
        zero = (brightest == 0) & (darkest == 0) & (np.prod(shape) > 10)
        blanks.append(np.isnan(brightest) | zero)
        if zero.any() and not zero.all():
            warn(
                f"`bold` is all zero at scan {listing(np.flatnonzero(zero))} of run {i}, which the "
                "fit leaves out."
            )
        if blanks[-1].all():
            raise ValueError(f"`bold` is entirely NaN or zero in run {i}. Leave that run out.")
        seen = values[..., ~blanks[-1]] if blanks[-1].any() else values
        with np.errstate(invalid="ignore"):
            means.append(seen.mean(axis=3, dtype=float))
            varies = np.fmax.reduce(seen, axis=3) > np.fmin.reduce(seen, axis=3)
            usable, ever = usable & np.isfinite(means[-1]) & varies, ever | varies
        series.append(values)
    mean = np.nan_to_num(np.mean(means, axis=0), posinf=0.0, neginf=0.0)
    codes = (
        [first.header.get(f"{form}form_code", 0) for form in "qs"]
        if "Nifti" in type(first).__name__
        else [0, 2]
    )
    geometry = Geometry(
        np.array(first.affine, dtype=float), mean, np.array([codes[0], codes[1] or 2], dtype=int)
    )
    if mask is None:
        inside = _automatic_mask(geometry.image(np.arange(mean.size), mean.ravel()), usable)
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
    scans = np.concatenate([np.arange(length) for length in lengths])
    trials = np.arange(len(runs)) if len(runs) > 1 else None
    return (
        Table(data, np.flatnonzero(inside), scans, lengths, trials),
        geometry,
        np.concatenate(blanks),
    )

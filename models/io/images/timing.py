"""When the scans were taken, by their headers and BIDS sidecars."""

from typing import Any

import numpy as np

from latentzoo.models.common.checks import finite_array, positive_number, warn
from latentzoo.models.io.images.sidecars import metadata

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}
_PLAUSIBLE_TR = (0.02, 30.0)


class _Unstated(float):
    """A default that can be told from the same number typed."""


START_OF_SCAN = _Unstated(0.0)


def sidecar_of(image: Any) -> dict[str, Any]:
    """Return what BIDS says of an image that came from a file."""
    if "sidecar" in image.extra:
        return image.extra["sidecar"]
    path = image.extra.get("path") or image.get_filename()
    return metadata(path) if path else {}


def _header_tr(image: Any) -> float | None:
    """Return the header's TR in seconds, unless it is absent, absurd or nibabel's filler."""
    header = image.header
    unit = header.get_xyzt_units()[1] if hasattr(header, "get_xyzt_units") else "unknown"
    step = float(str(np.float32(header.get_zooms()[3])))  # 0.8, not 0.800000011
    if type(image).__name__ == "MGHImage" and step > _PLAUSIBLE_TR[1]:
        unit = "msec"  # FreeSurfer's
    tr = step * _SECONDS.get(unit, np.nan)
    usable = _PLAUSIBLE_TR[0] <= tr <= _PLAUSIBLE_TR[1] and (unit, step) != ("unknown", 1.0)
    return tr if usable else None


def _seconds(sidecar: dict[str, Any], field: str) -> float | None:
    try:
        return float(sidecar[field])
    except (KeyError, TypeError, ValueError):
        return None


def sidecar_tr(sidecar: dict[str, Any]) -> float | None:
    """Return the TR that BIDS states, if it does; refuse scans that have none."""
    if "VolumeTiming" not in sidecar:
        return _seconds(sidecar, "RepetitionTime")
    gaps = np.diff(finite_array(sidecar["VolumeTiming"], "VolumeTiming"))
    if not gaps.size or np.ptp(gaps) > 0.01 * gaps.mean():
        raise ValueError(
            "`bold` has a `VolumeTiming` whose scans are not evenly spaced, as in sparse or "
            "clustered imaging. Put the scans on an even grid, with NaN volumes in the pauses, "
            "and pass that image with its `tr`."
        )
    return float(gaps.mean())


def repetition_time(runs: list[Any], sidecars: list[dict[str, Any]], tr: Any) -> float:
    """Return the seconds between scans, from the argument or else from the headers."""
    listed = [sidecar_tr(sidecar) for sidecar in sidecars]
    stated = [_header_tr(run) or own for run, own in zip(runs, listed, strict=True)]
    known = [value for value in (*stated, *listed) if value is not None]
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
        warn(
            f"`tr` is {tr:g} s but the header or JSON file of `bold` says {differing[0]:g} s. "
            "`tr` is used."
        )
    return tr


def slice_reference(sidecars: list[dict[str, Any]], tr: float, slice_time: Any) -> float:
    """Return the moment that a scan stands for, as a fraction of the TR."""
    if slice_time is not None and not isinstance(slice_time, _Unstated):
        if np.ndim(slice_time) or not 0 <= finite_array(slice_time, "slice_time") <= 1:
            raise ValueError(f"`slice_time` is {slice_time!r}. Pass a fraction of the TR, 0 to 1.")
        return float(slice_time)
    starts = [_seconds(sidecar, "StartTime") for sidecar in sidecars]
    if any(s.get("SliceTimingCorrected") and "StartTime" not in s for s in sidecars):
        warn(
            "The JSON files of `bold` say that slice timing was corrected, but not to which "
            "moment, so the start of each scan is assumed. Pass `slice_time`; fMRIPrep's is 0.5."
        )
    shares = np.array([start or 0.0 for start in starts]) / tr
    if np.ptp(shares) > 0.05 or not 0 <= shares.mean() <= 1:
        raise ValueError(
            f"The JSON files of `bold` give a `StartTime` of {starts} s, which is not one moment "
            f"within a TR of {tr:g} s. Pass `slice_time`, as a fraction of the TR."
        )
    return float(shares.mean())

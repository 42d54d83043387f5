"""Openly licensed recordings, which are downloaded and not distributed with the package."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.datasets.download import fetch
from latentzoo.models.common.checks import whole_number
from latentzoo.models.io.spikes.binning import read_spikes

_HAXBY_RUNS = 6


class TaskScans(NamedTuple):
    """The files of `fetch_haxby`, with one of each for every run, and their source."""

    bold: list[Path]
    events: list[Path]
    motion: list[Path]
    mask: Path
    tr: float
    credit: str
    licence: str


class ReachingSpikes(NamedTuple):
    """The (trial, time, channel) counts of `fetch_mc_maze_small`, each unit's area, and file."""

    counts: xr.DataArray
    area: np.ndarray
    path: Path
    credit: str
    licence: str


class RestingRegions(NamedTuple):
    """The (scan, region) table of `fetch_nitime_regions`, and its nuisance signals."""

    bold: pd.DataFrame
    confounds: pd.DataFrame
    tr: float
    credit: str
    licence: str


def fetch_haxby(
    n_runs: int = _HAXBY_RUNS, *, cache: str | PathLike[str] | None = None, download: bool = True
) -> TaskScans:
    """Fetch one slice of a subject who viewed eight kinds of object, in runs of 121 scans.

    The listed onsets are late: they already line up with the response. Licence: CC BY-SA 3.0.

    Parameters
    ----------
    n_runs : int
        Up to six.
    cache : path, optional
        Where downloads are kept; by default the user's cache folder. The folder that the
        environment's ``LATENTZOO_DATA`` names is searched first, and never written to.
    download : bool
        Whether to download what is not there.

    Returns
    -------
    TaskScans

    Raises
    ------
    OSError
        If a file cannot be had, or is not the published one.

    References
    ----------
    Haxby, Gobbini, Furey, Ishai, Schouten and Pietrini (2001). Science 293, 2425-2430.

    Examples
    --------
    >>> import latentzoo as lz
    >>> study = lz.datasets.fetch_haxby()  # doctest: +SKIP
    >>> model = lz.fmri_activation(study.bold, study.events, mask=study.mask)  # doctest: +SKIP
    """
    if whole_number(n_runs, "n_runs") > _HAXBY_RUNS:
        raise ValueError(f"`n_runs` is {n_runs}, but there are {_HAXBY_RUNS}. Pass at most that.")
    bold, events, motion = (
        [fetch(f"haxby2001/run{run + 1:02}_{kind}", cache, download) for run in range(n_runs)]
        for kind in ("bold_slice.nii.gz", "events.tsv", "motion.txt")
    )
    credit = (
        "Haxby, Gobbini, Furey, Ishai, Schouten and Pietrini (2001), Science 293, 2425-2430; "
        "excerpt by the PyMVPA authors"
    )
    mask = fetch("haxby2001/mask_slice.nii.gz", cache, download)
    return TaskScans(bold, events, motion, mask, 2.5, credit, "CC BY-SA 3.0")


def fetch_mc_maze_small(
    bin_width: float = 0.02, *, cache: str | PathLike[str] | None = None, download: bool = True
) -> ReachingSpikes:
    """Fetch 107 units of a monkey's motor and premotor cortex during 100 reaches.

    Trials last 0.7 s, and the movement begins at 0.25 s. Needs the ``spikes`` extra. Licence:
    CC BY 4.0.

    Parameters
    ----------
    bin_width : float
        In seconds.
    cache, download
        As in `fetch_haxby`.

    Returns
    -------
    ReachingSpikes

    References
    ----------
    Churchland and Kaufman (2022), MC_Maze_Small, doi:10.48324/dandi.000140/0.220113.0408.

    Examples
    --------
    >>> import latentzoo as lz
    >>> reaches = lz.datasets.fetch_mc_maze_small()  # doctest: +SKIP
    >>> model = lz.poisson_lds(reaches.counts, 2, reaches.area, evoked=True)  # doctest: +SKIP
    """
    path = fetch("mc_maze_small/sub-Jenkins_ses-small_desc-test_ecephys.nwb", cache, download)
    counts = read_spikes(path, bin_width)
    # The file links every unit to PMd, a known error; the first digit of its id is right.
    area = np.array(
        [{"1": "PMd", "2": "M1"}[str(unit)[0]] for unit in counts["channel"].to_numpy()]
    )
    credit = (
        "Churchland and Kaufman (2022), MC_Maze_Small, doi:10.48324/dandi.000140/0.220113.0408; "
        "Neural Latents Benchmark (Pei et al. 2021)"
    )
    return ReachingSpikes(
        counts.assign_coords(location=("channel", area)), area, path, credit, "CC BY 4.0"
    )


def fetch_nitime_regions(
    *, cache: str | PathLike[str] | None = None, download: bool = True
) -> RestingRegions:
    """Fetch 250 resting scans of 14 regions in each hemisphere. Licence: BSD-3-Clause.

    Parameters
    ----------
    cache, download
        As in `fetch_haxby`.

    Returns
    -------
    RestingRegions

    Examples
    --------
    >>> import latentzoo as lz
    >>> rest = lz.datasets.fetch_nitime_regions()  # doctest: +SKIP
    >>> model = lz.hemodynamic_gpfa(rest.bold, 3, rest.tr)  # doctest: +SKIP
    """
    table = pd.read_csv(fetch("nitime_fmri_roi/fmri_timeseries.csv", cache, download))
    nuisance, credit = ["WM", "Vent", "Brain"], "Beth Mormino; from nitime, by the NIPY Developers"
    return RestingRegions(
        table.drop(columns=nuisance), table[nuisance], 1.89, credit, "BSD-3-Clause"
    )

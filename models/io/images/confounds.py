"""Each run's confounds, and the scans that the user censors."""

from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import warn
from latentzoo.models.common.table import as_table
from latentzoo.models.io.images.events import for_each_run
from latentzoo.models.io.tables.reading import read_frame

_FMRIPREP_ONLY = {"dvars", "std_dvars", "framewise_displacement", "global_signal"}


class Confounds(NamedTuple):
    """What the user says of one run."""

    frame: pd.DataFrame
    censored: np.ndarray
    unsteady: np.ndarray  # the scans that fMRIPrep has given a column for that reason
    argument: str

    def filled(self, blank: np.ndarray) -> pd.DataFrame:
        """Return the table, which may have gaps in the first and the `blank` scans."""
        gaps = self.frame.isna().to_numpy(dtype=bool)[1:] & ~blank[1:, None]
        if gaps.any():
            row, column = np.argwhere(gaps)[0]
            raise ValueError(
                f"`{self.argument}` is missing in column {self.frame.columns[column]!r} in row "
                f"{row + 2}. Only the first row and censored scans may be: fill the gap, or drop "
                "the column."
            )
        return self.frame.fillna(self.frame.mean())


def _table(source: Any, argument: str, scans: int) -> pd.DataFrame:
    if source is None or (isinstance(source, pd.DataFrame) and source.shape == (0, 0)):
        return pd.DataFrame(index=range(scans))
    if isinstance(source, str | PathLike):
        source = read_frame(source, argument, index=False)
    table = as_table(source, argument, allow_no_columns=True)
    if len(table.values) != scans:
        raise ValueError(
            f"`{argument}` has {len(table.values)} rows but its run has {scans} scans. Give one "
            "row for each scan, censored or not; if scans were dropped, drop the same rows."
        )
    named = table.named_columns
    names = table.columns.astype(str) if named else [f"confound{j + 1}" for j in table.columns]
    if set(names) >= _FMRIPREP_ONLY and len(names) > 40:
        warn(
            f"`{argument}` looks like fMRIPrep's whole table, whose {len(names)} columns are "
            "alternatives and together remove signal too. Choose some with "
            "`nilearn.interfaces.fmriprep.load_confounds`, or use `lz.fmri_from_bids`."
        )
    return pd.DataFrame(table.values, columns=names).dropna(axis=1, how="all")


def _censored(keep: Any, argument: str, scans: int) -> np.ndarray:
    if keep is None:
        return np.zeros(scans, dtype=bool)
    keep = np.asarray(keep)
    if keep.dtype == bool and keep.shape == (scans,):
        return ~keep
    positions = keep.ndim == 1 and keep.dtype.kind in "iuf" and np.isin(keep, range(scans)).all()
    if not positions or len(np.unique(keep)) < len(keep):
        raise ValueError(
            f"`{argument}` is neither {scans} booleans nor distinct positions from 0 to "
            f"{scans - 1}. Pass the scans to keep; for flags of 0 and 1, `flags.astype(bool)`."
        )
    return ~np.isin(np.arange(scans), keep)


def _masks_by_run(masks: Any, runs: int, argument: str) -> list[tuple[Any, str]]:
    if masks is None:
        return [(None, argument)] * runs
    items = list(masks) if np.iterable(masks) else []
    nested = bool(items) and all(m is None or np.ndim(m) for m in items)
    if (len(items) if nested else 1) != runs:
        raise ValueError(
            f"`{argument}` does not have one mask for each of the {runs} runs of `bold`. Pass a "
            "list of as many, with None for a run that is kept whole."
        )
    return [(m, f"{argument}[{i}]") for i, m in enumerate(masks)] if nested else [(masks, argument)]


def _is_loaded(value: Any) -> bool:
    """Whether this is the pair that `load_confounds` returns for one run."""
    if not isinstance(value, tuple) or len(value) != 2:
        return False
    table, keep = value
    is_table = table is None or isinstance(table, pd.DataFrame)
    if keep is None or not is_table:
        return is_table
    return np.ndim(keep) == 1 and np.asarray(keep).dtype.kind in "biu"


def _split(confounds: Any, runs: int) -> tuple[Any, Any]:
    """Part the tables from any sample masks that came with them."""
    if runs == 1 and _is_loaded(confounds):
        return [confounds[0]] if confounds[0] is None else confounds[0], confounds[1]
    if isinstance(confounds, list | tuple) and confounds and all(map(_is_loaded, confounds)):
        confounds = tuple(list(part) for part in zip(*confounds, strict=True))
    paired = isinstance(confounds, tuple) and len(confounds) == 2
    if paired and all(isinstance(part, list) and len(part) == runs for part in confounds):
        return confounds
    return [None] * runs if confounds is None else confounds, None


def read_confounds(confounds: Any, sample_mask: Any, lengths: tuple[int, ...]) -> list[Confounds]:
    """Check the builder's `confounds` and `sample_mask`. A scan that either censors is out."""
    runs, found = len(lengths), []
    tables, loaded = _split(confounds, runs)
    masks = (
        _masks_by_run(sample_mask, runs, "sample_mask"),
        _masks_by_run(loaded, runs, "confounds"),
    )
    for run, (source, argument) in enumerate(for_each_run(tables, runs, "confounds")):
        frame = _table(source, argument, lengths[run])
        censored = np.any([_censored(*each[run], lengths[run]) for each in masks], axis=0)
        unsteady = frame.loc[:, [str(name).startswith("non_steady_state") for name in frame]]
        found.append(Confounds(frame, censored, (unsteady.to_numpy() == 1).any(axis=1), argument))
    return found

"""Group labels, as positions among the fitted ones."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import listing
from latentzoo.models.common.table import as_labels
from latentzoo.models.io.containers import UNINDEXED, native
from latentzoo.models.io.tables.reading import read_frame


def encode_groups(group: Any, known: np.ndarray | None = None) -> tuple[Any, np.ndarray]:
    """Return each row's position among the labels, and those: sorted, unless `known`.

    A label that is not known gets -1. A Series keeps its index, so that rows can be checked.
    """
    if isinstance(group, str | PathLike):
        group = read_frame(group, "group", index=False)
        group.attrs[UNINDEXED] = True
    group = native(group, "group")
    if isinstance(group, pd.DataFrame) and group.shape[1] == 1:
        group = group.iloc[:, 0]
    if np.ndim(group) != 1:
        raise ValueError("`group` must be a sequence with one label for each row.")
    series = group
    if not isinstance(group, pd.Series):
        series = pd.Series(group if hasattr(group, "dtype") else list(group))
    blank = series.isna().to_numpy()
    if blank.any():
        raise ValueError(
            f"`group` has no label in {blank.sum()} rows, first at {series.index[blank][0]!r}. "
            "Drop those rows, or give them a label."
        )
    try:
        codes, labels = pd.factorize(series, sort=True)
    except TypeError:
        codes, labels = pd.factorize(series)
    names = as_labels(pd.Index(labels.tolist(), tupleize_cols=False))
    if len(set(_bare(names))) < len(names):
        raise ValueError(
            "`group` has labels that differ only in type or padding, such as 1 and '1'. Make them "
            "the same."
        )
    if known is not None:
        codes, names = _positions(names, known)[codes], known
    indexed = series is group and not series.attrs.get(UNINDEXED)
    return pd.Series(codes, series.index) if indexed else codes, names


def _bare(labels: np.ndarray) -> np.ndarray:
    return np.char.strip(labels.astype(str))


def _positions(names: np.ndarray, known: np.ndarray) -> np.ndarray:
    wanted = names.astype(str) if known.dtype.kind == "U" else names
    found = pd.Index(known).get_indexer(pd.Index(wanted))
    ours, theirs = (pd.to_numeric(_bare(each), errors="coerce") for each in (names, known))
    both_text = names.dtype.kind == known.dtype.kind == "U"  # then 1.1 and 1.10 are two labels
    same_number = np.isin(ours, theirs) & ((ours % 1 == 0) | (not both_text))
    alike = (found < 0) & (np.isin(_bare(names), _bare(known)) | same_number)
    if alike.any():
        raise ValueError(
            f"`group` has {listing(names[alike])}, which differ from fitted labels only in type or "
            "padding, and would count as new groups. Write them as in the fitted data."
        )
    return found

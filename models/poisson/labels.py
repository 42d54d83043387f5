"""Labels of neurons and trials, however the user gives them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from latentzoo.models.common.checks import listing
from latentzoo.models.common.table import Table, as_labels
from latentzoo.models.io.containers import native

INFER = "infer"


def neuron_labels(
    clusters: Any, table: Table, argument: str
) -> tuple[NDArray[np.int64], np.ndarray]:
    """Return each neuron's position among the sorted names, or -1 for "infer", and the names."""
    neurons = len(table.columns)
    if clusters is None:
        return np.zeros(neurons, dtype=np.int64), np.arange(1)
    if isinstance(clusters, str) and clusters == INFER:
        clusters = [INFER] * neurons
    clusters = native(clusters, argument)
    if isinstance(clusters, dict):
        clusters = pd.Series(clusters)
    if isinstance(clusters, xr.DataArray) and clusters.ndim == 1:
        clusters = clusters.to_series()
    if np.ndim(clusters) != 1 or len(clusters) != neurons:
        found = f"has shape {np.shape(clusters)}" if np.ndim(clusters) else f"is {clusters!r}"
        raise ValueError(
            f"`{argument}` {found} but `counts` has {neurons} neurons. Give one label for each "
            "neuron, and check that neurons run along the last axis of `counts`."
        )
    series = pd.Series(clusters)
    index, columns = as_labels(series.index).astype(str), table.columns.astype(str)
    keyed = not series.index.equals(pd.RangeIndex(neurons))
    if set(index) == set(columns) and keyed:
        series = series.set_axis(index).loc[columns]
    elif table.named_columns and set(index) & set(columns) and keyed:
        raise ValueError(
            f"`{argument}` has no label under neuron {listing(sorted(set(columns) - set(index)))}. "
            "Correct its keys, or pass a plain list in the order of the neurons."
        )
    unlabelled = series.isna().to_numpy()
    if unlabelled.any():
        raise ValueError(
            f"`{argument}` has no label for neuron {listing(table.columns[unlabelled])}. "
            'Drop those neurons, give them a label such as "unknown", or label them "infer".'
        )
    known = np.array([not (isinstance(label, str) and label == INFER) for label in series])
    labels, positions = as_labels(series[known].tolist()), np.full(neurons, -1)
    names, positions[known] = np.unique(
        labels if labels.dtype.kind in "iuf" else labels.astype(str), return_inverse=True
    )
    return positions, names


def trial_order(labels: Any, table: Table, argument: str) -> NDArray[np.int64]:
    """Return which of some labelled items goes with each trial."""
    positions, mine = pd.RangeIndex(len(labels)), pd.Index(as_labels(labels))
    theirs = positions if table.trials is None else pd.Index(table.trials)
    if len(mine) != len(theirs) or mine.equals(theirs):  # the caller explains a wrong length
        return positions.to_numpy()
    shuffled = mine.is_unique and mine.isin(theirs).all()
    if shuffled and table.labelled_trials:
        return mine.get_indexer(theirs)
    if shuffled:
        raise ValueError(
            f"`{argument}` is labelled {listing(mine)}, and the trials of `counts` have no labels, "
            "so it could be paired by label or by position. Sort it by its index for the first, or "
            "pass its plain values for the second."
        )
    if mine.equals(positions) or not table.labelled_trials:
        return positions.to_numpy()
    raise ValueError(
        f"`{argument}` is labelled {listing(mine)} but the trials of `counts` are "
        f"{listing(theirs)}. Use the same labels, or pass plain values in the trials' order."
    )

"""The builder of the Poisson LDS."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from latentzoo.models.inputs.checks import choice, listing, warn, whole_number
from latentzoo.models.inputs.table import (
    Table,
    as_labels,
    as_table,
    require_observed,
    screen_spacing,
)
from latentzoo.models.poisson.prior import PoissonPrior, resolve_prior
from latentzoo.models.poisson.specification import PoissonSpecification, require_counts


def _cluster_labels(clusters: Any, table: Table) -> tuple[NDArray[np.int64], np.ndarray]:
    """Return each neuron's position among the sorted cluster names, and the names."""
    neurons = len(table.columns)
    if clusters is None:
        return np.zeros(neurons, dtype=np.int64), np.arange(1)
    if isinstance(clusters, dict):
        clusters = pd.Series(clusters)
    if isinstance(clusters, xr.DataArray) and clusters.ndim == 1:
        clusters = clusters.to_series()
    if np.ndim(clusters) != 1 or len(clusters) != neurons:
        found = f"has shape {np.shape(clusters)}" if np.ndim(clusters) else f"is {clusters!r}"
        raise ValueError(
            f"`clusters` {found} but `counts` has {neurons} neurons. Give one label for each "
            "neuron, and check that neurons run along the last axis of `counts`."
        )
    series = pd.Series(clusters)
    index, columns = as_labels(series.index).astype(str), table.columns.astype(str)
    keyed = not series.index.equals(pd.RangeIndex(neurons))
    if set(index) == set(columns) and keyed:
        series = series.set_axis(index).loc[columns]
    elif table.named_columns and set(index) & set(columns) and keyed:
        raise ValueError(
            f"`clusters` has no label under neuron {listing(sorted(set(columns) - set(index)))}. "
            "Correct its keys, or pass a plain list in the order of the neurons."
        )
    unlabelled = series.isna().to_numpy()
    if unlabelled.any():
        raise ValueError(
            f"`clusters` has no label for neuron {listing(table.columns[unlabelled])}. "
            'Drop those neurons, or give them a label such as "unknown".'
        )
    labels = as_labels(series.tolist())
    names, positions = np.unique(
        labels if labels.dtype.kind in "iuf" else labels.astype(str), return_inverse=True
    )
    return positions.astype(np.int64), names


def poisson_lds(
    counts: Any,
    n_latents: int,
    clusters: Any = None,
    process_noise: str = "diagonal",
    *,
    prior: PoissonPrior | str | None = None,
) -> pm.Model:
    """Build a Poisson linear dynamical system, in which clusters of neurons drive one another.

    Each cluster has its own latents. All of them evolve together, as
    ``latents[t + 1] = dynamics latents[t] + drift + noise``, and a neuron's log rate is its
    ``baseline`` plus its ``loading`` times its own cluster's latents.

    Parameters
    ----------
    counts : array_like, DataFrame, DataArray or list
        Spikes per bin: (time, neuron), (trial, time, neuron), or a list of trials of any lengths.
        NaN means missing. `read_spikes` makes this from spike times.
    n_latents : int
        Latents for each cluster.
    clusters : array_like, optional
        One label for each neuron, such as its brain area. By default there is one cluster.
    process_noise : {"diagonal", "block", "full"}
        Whether the noise is independent, correlated within clusters, or correlated throughout.
    prior : PoissonPrior or "reference", optional
        The default is weak and centred on each neuron's mean count. "reference" is a tight preset
        for rates near one spike per bin.

    Returns
    -------
    pymc.Model
        With ``baseline`` (channel), ``loading`` (channel, component), ``dynamics``
        (latent, latent_bis; the column drives the row), ``drift``, ``initial_mean``,
        ``process_cov`` and ``latents`` (obs, latent), in which trials are stacked.

    See Also
    --------
    coupling, co_smoothing, forecast

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(n_bins=200, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, n_latents=2, clusters=spikes.clusters)
    >>> lz.fit(model, method="em", progressbar=False).posterior["dynamics"].shape
    (1, 1, 6, 6)
    """
    n_latents = whole_number(n_latents, "n_latents")
    choice(process_noise, "process_noise", ["diagonal", "block", "full"])
    table = as_table(counts, "counts")
    require_observed(table, "counts")
    screen_spacing(table, "counts")
    require_counts(table, "counts")
    labels, names = _cluster_labels(clusters, table)
    block = {"diagonal": 1, "block": n_latents, "full": n_latents * len(names)}[process_noise]
    resolved = resolve_prior(prior, table.values, n_latents, process_noise, block)
    active = np.bincount(labels, np.nansum(table.values, axis=0) > 0)
    if (active < n_latents).any():
        where = f" in cluster {listing(names[active < n_latents])}" if len(names) > 1 else ""
        warn(
            f"`n_latents` is {n_latents}, more than the neurons that fire{where}. The spare "
            "latents rest largely on the prior and may mix slowly. Consider fewer latents, or "
            "merging small clusters."
        )
    if max(table.lengths) == 1:
        warn(
            "`counts` has one bin in each trial, so the dynamics come from the prior alone. Check "
            "that its axes are (trial, time, neuron)."
        )
    return PoissonSpecification(table, labels, names, n_latents, process_noise, resolved).build()

"""Figures of what the options of the Poisson LDS add."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import listing
from latentzoo.models.common.storage import chain_draws
from latentzoo.models.poisson import shares
from latentzoo.models.poisson.specification import poisson_specification
from latentzoo.plot.common import (
    Figure,
    band,
    caption,
    channel_intervals,
    panels,
    row_axis,
    summarise,
    text,
)

_MOST_PANELS = 12
_PART_COLOURS = {"evoked": "C1", "covariates": "C2", "shared": "C0", "own": "0.6"}


def evoked(
    idata: xr.DataTree, channels: Any = None, *, prob: float = 0.9, figure: Any = None
) -> Figure:
    """Plot evoked responses, with pointwise bands and a line for each condition.

    Parameters
    ----------
    idata : DataTree
        A fit of `poisson_lds` with `evoked`.
    channels : list of labels, optional
        The neurons to show. By default, each cluster's mean, weighted by its neurons' mean counts.
    prob : float
        The probability in the central interval.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(2, 10, 1, 30, 30, evoked=0.5, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, 1, spikes.clusters, evoked=True)
    >>> figure = lz.plot.evoked(lz.fit(model, "em", progressbar=False))
    """
    spec = poisson_specification(idata)
    if spec.inputs.evoked is None:
        raise ValueError("`idata` has no evoked response. Pass `evoked=True` to `poisson_lds`.")
    draws, columns = idata["posterior"].to_dataset()["evoked"], pd.Index(spec.table.columns)
    if channels is None:
        labels = spec.partition(chain_draws(idata, spec))
        titles = [f"cluster {text(spec.cluster_names[j])}" for j in np.unique(labels)]
        weights = spec.problem.data.mean_counts[:, None] * (labels[:, None] == np.unique(labels))
    else:
        chosen = columns.get_indexer(np.atleast_1d(channels))
        if not len(chosen) or (chosen < 0).any():
            raise ValueError(f"`channels` is {channels!r}. Choose from {listing(columns)}.")
        titles = [f"neuron {text(c)}" for c in columns[chosen]]
        weights = np.eye(len(columns))[:, chosen]
    mixed = xr.DataArray(draws.to_numpy() @ (weights / weights.sum(axis=0)), dims=draws.dims)
    summary, time = summarise(mixed, prob), row_axis(draws["time"].to_numpy())
    across = min(len(titles), 4)
    down = -(-len(titles) // across)
    size = (max(6.0, 3.0 * across), 1.2 + 2.4 * down)
    figure, axes = panels(figure, down, across, size, sharex=True, sharey=True)
    for k, (ax, title) in enumerate(zip(axes, titles, strict=False)):
        for c, condition in enumerate(draws["condition"].to_numpy()):
            band(ax, time, summary[:, c, :, k], f"C{c}", 0.2, linewidth=1.2, label=text(condition))
        ax.set_title(title, fontsize="medium")
    for ax in axes[len(titles) :]:
        ax.set_axis_off()
    if 1 < draws.sizes["condition"] <= 10:
        figure.legend(handles=list(axes[0].lines), title="condition", loc="outside right center")
    figure.supxlabel("time" if time.dtype.kind in "fM" else "bin", fontsize="medium")
    figure.supylabel("log rate, less its mean", fontsize="medium")
    figure.suptitle(f"Evoked response: {caption(draws, prob)}")
    return figure


def activity_shares(idata: xr.DataTree, *, prob: float = 0.9, figure: Any = None) -> Figure:
    """Plot how much of each cluster's activity is evoked, shared and its own.

    Parameters
    ----------
    idata, prob, figure
        As in `evoked`. The figures are those of `latentzoo.activity_shares`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(2, 10, 1, 30, 30, evoked=0.5, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, 1, spikes.clusters, evoked=True)
    >>> figure = lz.plot.activity_shares(lz.fit(model, "em", progressbar=False))
    """
    table = shares.activity_shares(idata, prob=prob)
    clusters, parts = table.index.unique("cluster"), table.index.unique("part")
    figure, (ax,) = panels(figure, 1, 1, (max(6.0, 2.5 + 0.3 * len(table)), 3.6))
    width, x = 0.8 / len(parts), np.arange(len(clusters))
    for k, part in enumerate(parts):
        rows, place = table.xs(part, level="part"), x + (k + 0.5) * width - 0.4
        ax.bar(place, rows["share"], width, color=_PART_COLOURS[part], label=part)
        if "lower" in rows:
            ax.vlines(place, rows["lower"], rows["upper"], color="black", linewidth=1)
    ax.set_xticks(x, [text(name) for name in clusters])
    ax.set(xlabel="cluster", ylabel="share of the log rates' variance", ylim=(0, 1))
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    figure.suptitle(f"Activity: {caption(idata['posterior'].to_dataset()['baseline'], prob)}")
    return figure


def neurons(
    idata: xr.DataTree, covariates: Any = None, *, prob: float = 0.9, figure: Any = None
) -> Figure:
    """Plot each neuron's baseline, and its coefficients and dispersion if it has them.

    Parameters
    ----------
    idata : DataTree
        A fit of `poisson_lds`.
    covariates : list of labels, optional
        Those to show. By default the first twelve.
    prob, figure
        As in `evoked`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(1, n_bins=300, n_covariates=2, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, 2, covariates=spikes.covariates)
    >>> figure = lz.plot.neurons(lz.fit(model, "em", progressbar=False))
    """
    spec, posterior = poisson_specification(idata), idata["posterior"].to_dataset()
    known = spec.coords().get("covariate", np.empty(0)).tolist()
    chosen = known[:_MOST_PANELS] if covariates is None else np.atleast_1d(covariates).tolist()
    if not set(chosen) <= set(known):
        raise ValueError(f"`covariates` is {covariates!r}. Choose from [{listing(known)}].")
    columns = [("baseline", posterior["baseline"])]
    columns += [(text(name), posterior["coef"].sel(covariate=name)) for name in chosen]
    if "dispersion" in posterior:
        columns.append(("dispersion", posterior["dispersion"]))
    summary = np.dstack([summarise(draws, prob) for _, draws in columns])
    titles = [title for title, _ in columns]
    figure = channel_intervals(figure, spec.table.columns, titles, summary, sharex=False)
    figure.suptitle(f"Neurons: {caption(posterior['baseline'], prob)}")
    return figure

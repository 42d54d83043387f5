"""The figure of inferred clusters."""

from typing import Any

import numpy as np
import xarray as xr

from latentzoo.models.poisson.clusters.summary import cluster_summary
from latentzoo.models.poisson.labels import neuron_labels
from latentzoo.models.poisson.specification import poisson_specification
from latentzoo.plot.common import Figure, group_ticks, panels, text


def co_clustering(idata: xr.DataTree, areas: Any = None, *, figure: Any = None) -> Figure:
    """Plot the probability that two neurons share a cluster, and that of the number of clusters.

    Parameters
    ----------
    idata : DataTree
        A fit of `poisson_lds` with ``clusters="infer"``.
    areas : array_like, optional
        A known label for each neuron, to show alongside.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        Neurons are sorted by the representative partition.

    Examples
    --------
    These chains are short, so `fit` will warn.

    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(2, 6, n_bins=400, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, 2, "infer")
    >>> idata = lz.fit(model, draws=100, tune=100, chains=2, random_seed=0, progressbar=False)
    >>> figure = lz.plot.co_clustering(idata, areas=spikes.clusters)
    """
    from matplotlib import colormaps
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    summary = cluster_summary(idata)
    area, area_names = neuron_labels(areas, poisson_specification(idata).table, "areas")
    names, cluster, sizes = np.unique(summary["partition"], return_inverse=True, return_counts=True)
    order = np.lexsort((-summary["confidence"].to_numpy(), area, cluster))
    figure, (heat, counts) = panels(figure, 1, 2, (10.5, 5.8), width_ratios=(5, 2))
    together = summary["co_clustering"].to_numpy()[np.ix_(order, order)]
    image = heat.imshow(together, cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    ticks = group_ticks(names, sizes)
    heat.set_xticks(*ticks)
    heat.set_yticks(*ticks)
    heat.set(xlabel="neurons, by inferred cluster", ylabel="neurons, by inferred cluster")
    for edge in np.cumsum(sizes)[:-1] - 0.5:
        heat.axhline(edge, color="0.6", linewidth=0.5)
        heat.axvline(edge, color="0.6", linewidth=0.5)
    figure.colorbar(image, ax=heat, label="probability of sharing a cluster", shrink=0.8)
    if areas is not None:
        palette = colormaps["tab10" if len(area_names) <= 10 else "tab20"]
        colours = palette(np.arange(len(area_names)) % palette.N)
        strip = heat.inset_axes((0, 1.01, 1, 0.04))
        strip.imshow(colours[area[order]][None], aspect="auto", interpolation="nearest")
        strip.set_axis_off()
        labels = [text(name) for name in area_names]
        figure.legend(
            [Patch(color=c) for c in colours],
            labels,
            title="known area",
            loc="outside lower center",
            ncols=min(len(labels), 8),
            frameon=False,
        )
    counts.bar(summary["n_clusters"], summary["count_probability"])
    counts.set(xlabel="number of clusters", ylabel="posterior probability", ylim=(0, 1.02))
    counts.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.suptitle(
        f"Inferred clusters (chains differ by at most {float(summary['chain_gap']):.2f})"
    )
    return figure

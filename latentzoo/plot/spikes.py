"""Figures of the Poisson LDS."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.draws import each_draw
from latentzoo.models.common.storage import (
    chain_draws,
    draws_with_latents,
    latents_of,
    require_aligned,
)
from latentzoo.models.poisson import coupling as summaries
from latentzoo.models.poisson.specification import (
    SHARED,
    PoissonSpecification,
    poisson_specification,
)
from latentzoo.plot.common import (
    Figure,
    band,
    caption,
    group_ticks,
    latent_name,
    panels,
    summarise,
    text,
    trial_rows,
)

_MOST_DRAWS = 200


def _mean_rates(idata: xr.DataTree, spec: PoissonSpecification, rows: slice) -> np.ndarray:
    chosen = list(each_draw(draws_with_latents(idata, spec), _MOST_DRAWS))
    return np.asarray(sum(np.exp(spec.log_rates(draw, rows)) for draw in chosen)) / len(chosen)


def raster(idata: xr.DataTree, trial: Any = None, *, figure: Any = None) -> Figure:
    """Plot one trial's spike counts above its fitted rates, with neurons grouped by cluster.

    Parameters
    ----------
    idata : DataTree
        A fit of `poisson_lds`.
    trial : label, optional
        By default the first.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(n_bins=200, random_seed=0)
    >>> idata = lz.fit(lz.poisson_lds(spikes.counts, 2, spikes.clusters), "em", progressbar=False)
    >>> figure = lz.plot.raster(idata)
    """
    from matplotlib import colormaps, colors

    spec = poisson_specification(idata)
    rows, time, axis_label = trial_rows(spec.table, trial)
    labels = spec.partition(chain_draws(idata, spec))
    order, (used, sizes) = np.argsort(labels, kind="stable"), np.unique(labels, return_counts=True)
    counts, rates = spec.table.values[rows][:, order], _mean_rates(idata, spec, rows)[:, order]
    if time.dtype.kind == "f" and len(time) > 1:  # labels are left edges, and cells are centred
        time = time + 0.5 * (time[1] - time[0])
    figure, axes = panels(figure, 2, 1, (9, 6), sharex=True, sharey=True)
    top = max(np.quantile(np.nan_to_num(counts), 0.995), 1.0)
    style = {
        "cmap": colormaps["Greys"].with_extremes(bad="lightsteelblue"),
        "norm": colors.PowerNorm(0.6, 0.0, top),
    }
    gaps = " (blue: missing)" if np.isnan(counts).any() else ""
    titles = (f"Counts{gaps}", "Fitted rates")
    for ax, values, title in zip(axes, (counts, rates), titles, strict=True):
        image = ax.pcolormesh(time, np.arange(len(order)), values.T, rasterized=True, **style)
        ax.set(title=title, ylabel="neuron", ylim=(len(order) - 0.5, -0.5))
        if len(sizes) > 1:
            ax.set_yticks(*group_ticks(spec.cluster_names[used], sizes))
            ax.set_ylabel("neurons, by cluster")
            for edge in np.cumsum(sizes)[:-1]:
                ax.axhline(edge - 0.5, color="C1", linewidth=1)
    axes[-1].set_xlabel(axis_label)
    figure.colorbar(image, ax=list(axes), label="spikes per bin", extend="max")
    return figure


def trajectories(
    idata: xr.DataTree, trial: Any = None, *, prob: float = 0.9, figure: Any = None
) -> Figure:
    """Plot each cluster's latents, and the shared ones, through one trial, with pointwise bands.

    Only the prior settles the latents' offset and size, so each draw is first standardised over
    the whole recording. The bands then show what is uncertain about the shape.

    Parameters
    ----------
    idata, trial, figure
        As in `raster`.
    prob : float
        The probability in the central interval.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(n_bins=200, random_seed=0)
    >>> idata = lz.fit(lz.poisson_lds(spikes.counts, 2, spikes.clusters), "em", progressbar=False)
    >>> figure = lz.plot.trajectories(idata)
    """
    spec = poisson_specification(idata)
    rows, time, axis_label = trial_rows(spec.table, trial)
    draws = latents_of(require_aligned(idata))
    draws = draws.isel(draw=slice(None, None, -(-draws.sizes["draw"] // _MOST_DRAWS)))
    watched = draws.isel(obs=spec.table.observed_rows)
    spread = watched.std("obs")
    shown = (draws.isel(obs=rows) - watched.mean("obs")) / spread.where(spread > 0, 1.0)
    summary = summarise(shown, prob)
    used = np.unique(spec.partition(chain_draws(idata, spec)))
    names = [f"cluster {text(spec.cluster_names[j])}" for j in used]
    names += [SHARED] if spec.n_shared else []
    blocks = [spec.problem.blocks[j] for j in [*used, -1][: len(names)]]
    figure, axes = panels(figure, len(names), 1, (9, 1.5 + 1.7 * len(names)), sharex=True)
    for ax, name, block in zip(axes, names, blocks, strict=True):
        for c, k in enumerate(range(block.start, block.stop)):
            band(ax, time, summary[..., k], f"C{c}", linewidth=1.1, label=latent_name(c))
        ax.set_ylabel(f"{name}\n" * (len(names) > 1) + "standard deviations")
    lines = max((ax.lines for ax in axes), key=len)
    axes[0].legend(
        handles=list(lines), ncols=6, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.97)
    )
    axes[-1].set_xlabel(axis_label)
    figure.suptitle(f"Latent trajectories: {caption(draws, prob)}")
    return figure


def coupling(idata: xr.DataTree, *, prob: float = 0.9, figure: Any = None) -> Figure:
    """Plot how strongly each cluster drives each other; see `latentzoo.coupling`.

    Parameters
    ----------
    idata, prob, figure
        As in `trajectories`. A star marks a pair whose ``p_corrected`` is below ``1 - prob``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(n_bins=200, random_seed=0)
    >>> idata = lz.fit(lz.poisson_lds(spikes.counts, 2, spikes.clusters), "em", progressbar=False)
    >>> figure = lz.plot.coupling(idata)
    """
    table = summaries.coupling(idata, prob=prob)
    names = pd.Index(table.index.unique("source"))
    matrix = table["strength"].unstack("source").reindex(index=names, columns=names).to_numpy()
    side = 3.0 + 0.6 * len(names)
    figure, (ax,) = panels(figure, 1, 1, (side + 1.5, side))
    image = ax.imshow(matrix, cmap="Blues", vmin=0.0)
    for (source, target), row in table.iterrows():
        label = f"{row['strength']:.2g}"
        if "p_none" in row:
            label += "*" * bool(row["p_corrected"] < 1 - prob)
            label += f"\n{row['lower']:.2g} to {row['upper']:.2g}" * (len(names) <= 5)
        colour = "white" if row["strength"] > 0.6 * np.nanmax(matrix) else "black"
        position = names.get_loc(source), names.get_loc(target)
        ax.text(*position, label, color=colour, ha="center", va="center", fontsize="small")
    ticks = np.arange(len(names)), [text(name) for name in names]
    ax.set_xticks(*ticks)
    ax.set_yticks(*ticks)
    ax.set(xlabel="source", ylabel="target")
    star = f"\n* told from none, corrected p < {1 - prob:.2g}" * ("p_none" in table)
    ax.set_title(f"Coupling: {caption(latents_of(idata), prob)}{star}", fontsize="medium")
    figure.colorbar(image, ax=ax, label="push on the target's log rates, per bin", shrink=0.8)
    return figure

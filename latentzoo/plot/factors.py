"""Latents and loadings with their intervals, and the choice of their number."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.storage import latents_of, require_aligned, saved_specification
from latentzoo.models.linear.loadings import rotated
from latentzoo.plot.common import (
    Figure,
    band,
    caption,
    channel_intervals,
    latent_name,
    panels,
    row_axis,
    summarise,
)


def sources(
    idata: xr.DataTree, *, prob: float = 0.9, compare: xr.DataTree | None = None, figure: Any = None
) -> Figure:
    """Plot each latent down the rows, with a pointwise interval.

    Parameters
    ----------
    idata : DataTree
        A result of `fit`.
    prob : float
        The probability in the central interval.
    compare : DataTree, optional
        Another result of the same model, such as its mode, to draw as a dashed line.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, n_factors=2)
    >>> figure = lz.plot.sources(lz.fit(model, random_seed=1, progressbar=False))
    """
    draws = latents_of(require_aligned(idata))
    summary = summarise(draws, prob)
    mean = summary[0]
    other = None if compare is None else summarise(latents_of(require_aligned(compare)), prob)[0]
    if other is not None and other.shape != mean.shape:
        raise ValueError(
            f"`compare` has latents of shape {other.shape} but `idata` has {mean.shape}. Pass two "
            "results of the same model."
        )
    x = row_axis(draws["obs"].to_numpy())
    count = mean.shape[1]
    figure, axes = panels(figure, count, 1, (8, 1.0 + 1.3 * count), sharex=True)
    for k, (ax, label) in enumerate(zip(axes, draws["latent"].to_numpy(), strict=True)):
        band(ax, x, summary[..., k], "C0", linewidth=1.2, label=idata.attrs["method"])
        if compare is not None and other is not None:
            ax.plot(x, other[:, k], "--", color="C1", linewidth=1, label=compare.attrs["method"])
        ax.set_ylabel(latent_name(label))
    if compare is not None:
        axes[0].legend(ncols=2, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.95))
    axes[-1].set_xlabel("observation")
    figure.suptitle(f"Sources: {caption(draws, prob)}")
    return figure


def loadings(
    idata: xr.DataTree, *, rotation: str | None = None, prob: float = 0.9, figure: Any = None
) -> Figure:
    """Plot each latent's loading on every channel, with intervals.

    Parameters
    ----------
    idata, prob, figure
        As in `sources`.
    rotation : {"varimax", "oblimin", "promax"}, optional
        Plot the standardised loadings that `loading_summary` gives under this rotation.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, n_factors=2)
    >>> figure = lz.plot.loadings(lz.fit(model, random_seed=1, progressbar=False))
    """
    posterior = require_aligned(idata)["posterior"].to_dataset()
    unit = f"loading ({saved_specification(idata).loading_unit} per unit of the latent)"
    if "loading" not in posterior:
        raise ValueError("`idata` has no loadings. For a regression, use `az.plot_forest(idata)`.")
    draws = posterior["loading"]
    if "obs" in draws.dims:
        raise ValueError("`idata` has loadings that change over time. Use `lz.plot.coefficients`.")
    labels = draws[draws.dims[-1]].to_numpy()
    if rotation is not None:
        pattern, _, labels = rotated(idata, rotation)
        draws = draws.copy(data=pattern.reshape(draws.shape))
        unit = f"standardised loading, {rotation}"
    names = [latent_name(label) for label in labels]
    summary = summarise(draws, prob)
    if "shared_loading" in posterior:
        names += [f"shared {label}" for label in posterior["shared_component"].to_numpy()]
        summary = np.dstack([summary, summarise(posterior["shared_loading"], prob)])
    figure = channel_intervals(figure, draws["channel"].to_numpy(), names, summary)
    figure.supxlabel(unit, fontsize="medium")
    figure.suptitle(f"Loadings: {caption(draws, prob)}")
    return figure


def cross_validation(table: pd.DataFrame, *, figure: Any = None) -> Figure:
    """Plot how far each number of latents falls short of the best, with one standard error.

    Parameters
    ----------
    table : pandas.DataFrame
        A result of `cross_validate`.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> ratings = lz.datasets.applicants().data
    >>> table = lz.cross_validate(lz.factor_analysis, ratings, range(3), progressbar=False)
    >>> figure = lz.plot.cross_validation(table)
    """
    if not isinstance(table, pd.DataFrame) or not {"difference_se", "best"} <= set(table):
        raise TypeError("`table` is not a result of `lz.cross_validate`. Pass that.")
    table = table.sort_index()
    figure, (ax,) = panels(figure, 1, 1, (6, 3.6))
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.errorbar(table.index, table["difference"], table["difference_se"], fmt="o-", capsize=3)
    near = table[-table["difference"] <= table["difference_se"]]
    marks = {
        "best": (table[table["best"]], "*"),
        "fewest within one error of it": (near[:1][~near["best"][:1]], "s"),
        "not converged": (table[~table["converged"]], "X"),
    }
    for k, (label, (rows, marker)) in enumerate(marks.items(), 1):
        if len(rows):
            style = {"color": f"C{k}", "markersize": 12, "label": label, "zorder": 3}
            ax.plot(rows.index, rows["difference"], marker, **style)
    ax.set(
        xticks=table.index, xlabel="latents", ylabel="held-out log density per row, less the best"
    )
    ax.legend(frameon=False)
    return figure

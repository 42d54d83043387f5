"""Coefficients that change over time."""

from typing import Any

import numpy as np
import xarray as xr

from latentzoo.models.common.checks import listing
from latentzoo.models.common.storage import require_aligned
from latentzoo.plot.common import (
    Figure,
    band,
    caption,
    latent_name,
    panels,
    row_axis,
    summarise,
    text,
)

_DEFAULT_CHANNELS = 4


def coefficients(
    idata: xr.DataTree, channels: Any = None, *, prob: float = 0.9, figure: Any = None
) -> Figure:
    """Plot each coefficient and loading down the rows, with pointwise intervals.

    Parameters
    ----------
    idata : DataTree
        A fit of a linear model with `varying` coefficients.
    channels : list of labels, optional
        The channels to show, one in each column. By default the first four.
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
    >>> rabbits = lz.datasets.rabbits()
    >>> model = lz.regression(rabbits.data, rabbits.covariates["dose"], varying="independent")
    >>> figure = lz.plot.coefficients(lz.fit(model, "icm", progressbar=False))
    """
    posterior = require_aligned(idata)["posterior"].to_dataset()
    if "coef" not in posterior or "obs" not in posterior["coef"].dims:
        raise ValueError("`idata` has constant coefficients. Build the model with `varying=`.")
    labels = posterior.get_index("channel")
    chosen = labels[:_DEFAULT_CHANNELS] if channels is None else np.atleast_1d(channels)
    if not len(chosen) or not all(label in labels for label in chosen):
        raise ValueError(f"`channels` is {channels!r}. Choose from {listing(labels)}.")
    coef = posterior["coef"]
    terms = [(text(c), coef.sel(covariate=c)) for c in coef["covariate"].to_numpy()]
    if "loading" in posterior:
        loading = posterior["loading"]
        terms += [(latent_name(c), loading.sel(latent=c)) for c in loading["latent"].to_numpy()]
    x = row_axis(posterior["obs"].to_numpy())
    # Channels may have different units, so no two panels share a vertical axis.
    size = (max(6.0, 2.6 * len(chosen)), 1.2 + 1.7 * len(terms))
    figure, axes = panels(figure, len(terms), len(chosen), size, sharex=True)
    grid = axes.reshape(len(terms), -1)
    for row, (name, draws) in zip(grid, terms, strict=True):
        summary = summarise(draws.sel(channel=chosen), prob)
        for j, ax in enumerate(row):
            band(ax, x, summary[..., j], "C0", linewidth=1.2)
        row[0].set_ylabel(name)
    for top, bottom, label in zip(grid[0], grid[-1], chosen, strict=True):
        top.set_title(text(label))
        bottom.set_xlabel("observation")
    figure.suptitle(f"Coefficients: {caption(coef, prob)}")
    return figure

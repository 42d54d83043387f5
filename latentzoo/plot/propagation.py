"""The figure of expectation propagation."""

from typing import Any

import numpy as np
import xarray as xr

from latentzoo.ep.run import HISTORY
from latentzoo.plot.common import Figure, panels, text

_MOST_PARAMETERS = 8


def rounds(idata: xr.DataTree, *, figure: Any = None) -> Figure:
    """Plot how expectation propagation converged: its updates, and the shared parameters.

    Parameters
    ----------
    idata : DataTree
        From `expectation_propagation`, or from `fit` with ``method="ep"``.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> sky = lz.datasets.simulate_sky(n_bins=30, n_rows=3000, random_seed=0).data
    >>> model = lz.varying_intercept(sky["ultraviolet"], sky["dust"], sky["bin"])
    >>> figure = lz.plot.rounds(lz.fit(model, "ep", progressbar=False))
    """
    from matplotlib.ticker import MaxNLocator

    if not isinstance(idata, xr.DataTree) or HISTORY not in idata.children:
        raise TypeError("`idata` is not a result of expectation propagation, so it has no rounds.")
    history = idata[HISTORY].to_dataset()
    steps, each = history["round"].to_numpy(), np.maximum(history["site_change"].to_numpy(), 1e-12)
    figure, (updates, means, spreads) = panels(figure, 1, 3, (12, 3.8))
    updates.semilogy(steps, each, color="0.75", linewidth=0.7)[0].set_label("each site")
    overall = np.maximum(history["change"], 1e-12)
    updates.plot(steps, overall, "o-", color="C0", markersize=3, label="all sites")
    if history["noise"].max() > 1e-9:
        updates.plot(steps, history["error"], color="C2", label="error after averaging")
    when, where = np.nonzero(history["indefinite"].to_numpy())
    if len(when):
        updates.plot(
            steps[when], each[when, where], "x", color="C3", markersize=4, label="indefinite site"
        )
    updates.axhline(idata.attrs["tolerance"], color="k", linestyle=":", label="tolerance")
    updates.set_ylabel("proposed change (posterior sd)")
    updates.legend(fontsize="small", frameon=False)
    distance = (history["mean"] - history["mean"][-1]) / history["sd"][-1]
    for i in np.sort(np.argsort(-abs(distance).max("round").to_numpy())[:_MOST_PARAMETERS]):
        name = text(history["parameter"][i].item()).removesuffix("__").lstrip("_")
        means.plot(steps, distance[:, i], ".-")
        spreads.plot(steps, history["sd"][:, i] / history["sd"][-1, i], ".-", label=name)
    means.set_ylabel("mean less its last value (posterior sd)")
    spreads.set_ylabel("sd over its last value")
    spreads.legend(fontsize="small", frameon=False)
    for ax in (updates, means, spreads):
        ax.set_xlabel("round")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    verdict = "converged" if idata.attrs["converged"] else "not converged"
    figure.suptitle(f"Expectation propagation: {verdict}")
    return figure

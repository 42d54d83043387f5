"""Figures of hemodynamic GPFA."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from latentzoo.models.common.storage import latents_of, require_aligned, saved_specification
from latentzoo.models.gpfa.specification import GpfaSpecification
from latentzoo.models.gpfa.summary import hrf_summary, kernel_draws
from latentzoo.plot.common import (
    MOST_LABELS,
    Figure,
    band,
    caption,
    channel_ticks,
    latent_name,
    panels,
    summarise,
    trial_rows,
)


def time_courses(
    idata: xr.DataTree, run: Any = None, *, prob: float = 0.9, figure: Any = None
) -> Figure:
    """Plot the latents of a GPFA through one run, with pointwise bands.

    Parameters
    ----------
    idata : DataTree
        A fit of `hemodynamic_gpfa`. Bands of an "em" fit take the parameters as known.
    run : label, optional
        By default the first.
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
    >>> scans = lz.datasets.simulate_bold(n_regions=8, n_latents=2, n_runs=1, random_seed=0)
    >>> idata = lz.fit(lz.hemodynamic_gpfa(scans.bold, 2, scans.tr), "em", progressbar=False)
    >>> figure = lz.plot.time_courses(idata)
    """
    spec = saved_specification(require_aligned(idata))
    if not isinstance(spec, GpfaSpecification):
        raise TypeError("`idata` is not a fit of `hemodynamic_gpfa`. Use `lz.plot.sources`.")
    rows, posterior = trial_rows(spec.table, run, "run")[0], idata["posterior"].to_dataset()
    draws = latents_of(idata).isel(obs=rows)
    summary, title = summarise(draws, prob), caption(draws, prob)
    if "latents_sd" in posterior:
        reach = stats.norm.ppf((1 + prob) / 2) * posterior["latents_sd"].to_numpy()[0, 0, rows]
        summary[1:] = summary[0] - reach, summary[0] + reach
        title = f"mean and {prob * 100:g}% interval at the estimated parameters"
    typical = posterior[["timescale", "explained_variance"]].mean(("chain", "draw"))
    time = spec.tr * np.arange(draws.sizes["obs"])
    figure, axes = panels(figure, spec.n_latents, 1, (9, 1.0 + 1.5 * spec.n_latents), sharex=True)
    for k, ax in enumerate(axes):
        band(ax, time, summary[..., k], "C0", linewidth=1.1)
        timescale, share = (float(array[k]) for array in typical.values())
        note = f"timescale {timescale:.2g} s, {share:.0%} of the variance"
        ax.set_title(note, loc="right", fontsize="small")
        ax.set_ylabel(latent_name(k))
    axes[-1].set_xlabel("time in the run (s)")
    figure.suptitle(f"Latents: {title}")
    return figure


def kernels(idata: xr.DataTree, *, prob: float = 0.9, figure: Any = None) -> Figure:
    """Plot each region's response, and its time to peak relative to the other regions.

    Parameters
    ----------
    idata, prob, figure
        As in `time_courses`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> scans = lz.datasets.simulate_bold(n_regions=8, n_latents=2, n_runs=1, random_seed=0)
    >>> idata = lz.fit(lz.hemodynamic_gpfa(scans.bold, 2, scans.tr), "em", progressbar=False)
    >>> figure = lz.plot.kernels(idata)
    """
    from matplotlib import colormaps

    draws, table = kernel_draws(idata), hrf_summary(idata, prob=prob)
    order, lag = np.argsort(table["relative_peak"].to_numpy()), draws["lag"].to_numpy()
    summary = summarise(draws, prob)[:, order] / lag[1]
    table, y = table.iloc[order], np.arange(len(order))
    colours = colormaps["viridis"](np.linspace(0.0, 0.9, len(y)))
    size = (10, max(4.0, 1.5 + 0.2 * min(len(y), MOST_LABELS)))
    figure, (curves, peaks) = panels(figure, 1, 2, size, width_ratios=(3, 2))
    for i, colour in enumerate(colours):
        band(curves, lag, summary[:, i], colour, alpha=0.08, linewidth=1)
    curves.set(xlabel="lag (s)", ylabel="response (per s)")
    peaks.axvline(0, color="0.7", linewidth=0.8)
    peak = table["relative_peak"]
    if "relative_peak_lower" in table:
        peaks.hlines(y, table["relative_peak_lower"], table["relative_peak_upper"], colors=colours)
    elif "relative_peak_sd" in table:
        reach = stats.norm.ppf((1 + prob) / 2) * table["relative_peak_sd"]
        peaks.hlines(y, peak - reach, peak + reach, colors=colours)
        peaks.set_title(f"approximate {prob * 100:g}% intervals", fontsize="small")
    peaks.scatter(peak, y, s=14, c=colours)
    channel_ticks(peaks, table.index, fontsize="small")
    peaks.set(xlabel="time to peak, less the mean over regions (s)", ylabel="region")
    figure.suptitle(f"Hemodynamic responses: {caption(draws, prob)}")
    return figure

"""Separated sources, as one inspects them before removing any."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.signal import welch

from latentzoo.models.common.checks import listing, positive_number
from latentzoo.models.linear.loadings import linear_with_latents
from latentzoo.models.linear.sources import source_positions, typical_sources
from latentzoo.plot.common import Figure, latent_name, panels, text
from latentzoo.samplers.kernels.dense import Array

_MOST_CHANNELS = 32


def _spectrum(runs: list[Array], rate: float) -> tuple[Array, Array]:
    """Average Welch's estimate over the trials that are long enough."""
    longest = max(len(run) for run in runs)
    size = min(longest, max(min(sum(map(len, runs)) // 8, 512), 16))
    used = [run for run in runs if len(run) >= size]
    estimates = [welch(run, rate, nperseg=size, axis=0) for run in used]
    power = np.average([each for _, each in estimates], 0, [len(run) for run in used])
    return estimates[0][0][1:], power[1:]


def components(
    idata: xr.DataTree, sources: Any = None, *, rate: float | None = None, figure: Any = None
) -> Figure:
    """Plot each source's course, spectrum and loadings. Those not identified are grey.

    Parameters
    ----------
    idata : DataTree
        A fit of `source_separation`, or of another linear model with latents.
    sources : label or list of labels, optional
        By default all.
    rate : float, optional
        Rows per second, for axes in seconds and hertz.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.factor_analysis(lz.datasets.plankton().data, 2)
    >>> figure = lz.plot.components(lz.fit(model, "em", progressbar=False))
    """
    spec, (courses, loading, blocks) = linear_with_latents(idata), typical_sources(idata)
    labels, channels = spec.latent_labels, spec.table.columns
    shown = list(range(len(labels))) if sources is None else source_positions(sources, labels)
    speed = 1.0 if rate is None else positive_number(rate, "rate")
    frequency, power = _spectrum(spec.table.split(courses), speed)
    size, layout = (13, 1.3 + 1.05 * len(shown)), {"sharex": "col", "width_ratios": (5, 2, 4)}
    figure, axes = panels(figure, len(shown), 3, size, **layout)
    for c, (course, spectrum, bars) in zip(shown, axes.reshape(-1, 3), strict=True):
        block = next((block for block in blocks if c in block), None)
        colour = "C0" if block is None else "0.5"
        course.plot(np.arange(len(courses)) / speed, courses[:, c], color=colour, linewidth=0.5)
        course.set_ylabel(latent_name(labels[c]))
        if block is not None:
            note = f"not identified: {text(listing(labels[block], 12))} can rotate together"
            course.set_title(note, loc="left", fontsize="small")
        spectrum.semilogy(frequency, power[:, c], color=colour, linewidth=1)
        bars.bar(np.arange(len(channels)), loading[:, c], color=colour)
    ticks = np.arange(len(channels))[:: -(-len(channels) // _MOST_CHANNELS)]
    axes[-1].set_xticks(ticks, [text(channels[j]) for j in ticks], rotation=90, fontsize="x-small")
    names = ("row", "cycles per row") if rate is None else ("time (s)", "frequency (Hz)")
    for ax, name in zip(axes[-3:], (*names, "channel"), strict=True):
        ax.set_xlabel(name)
    for ax, title in zip(axes[:3], ("Course", "Power", "Loadings"), strict=True):
        ax.set_title(title, loc="right", fontsize="medium")
    return figure

"""What the figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from latentzoo.models.common.checks import listing, probability
from latentzoo.models.common.draws import central_interval
from latentzoo.models.common.table import Table
from latentzoo.samplers.kernels.dense import Array

if TYPE_CHECKING:
    import matplotlib.figure

type Figure = matplotlib.figure.Figure  # evaluated lazily, so matplotlib is not imported yet

MOST_LABELS = 60


def text(label: Any) -> str:
    """Return a label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def latent_name(label: Any) -> str:
    """Name a latent by its label, or by its number if it has none."""
    return f"latent {label}" if isinstance(label, int | np.integer) else text(label)


def summarise(draws: xr.DataArray, prob: float) -> Array:
    """Stack the mean and the ends of the central interval along a first axis."""
    prob = probability(prob, "prob")
    flat = draws.to_numpy().reshape(-1, *draws.shape[2:])
    return np.stack([flat.mean(axis=0), *central_interval(flat, prob)])


def band(ax: Any, x: Any, summary: Array, colour: Any, alpha: float = 0.25, **line: Any) -> None:
    """Draw a mean as a line within its interval."""
    mean, low, high = summary
    ax.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0)
    ax.plot(x, mean, color=colour, **line)


def caption(draws: xr.DataArray, prob: float) -> str:
    """Say what is drawn."""
    single = draws.sizes["chain"] * draws.sizes["draw"] == 1
    return "point estimate" if single else f"posterior mean and {prob * 100:g}% interval"


def panels(
    figure: Any, rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, np.ndarray]:
    """Return a grid of axes, in the given figure or subfigure or else in a new one."""
    if figure is None:
        import matplotlib.pyplot as plt  # slow to import, and it picks a backend

        figure = plt.figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def trial_rows(table: Table, trial: Any, argument: str = "trial") -> tuple[slice, np.ndarray, str]:
    """Return the rows of one trial, the first by default, with their times and an axis label."""
    labels = [0] if table.trials is None else table.trials.tolist()
    filled = [label for label, length in zip(labels, table.lengths, strict=True) if length]
    trial = filled[0] if trial is None else trial
    if trial not in filled:
        raise ValueError(f"`{argument}` is {trial!r}. Choose one that has data: {listing(filled)}.")
    index = labels.index(trial)
    rows = slice(sum(table.lengths[:index]), sum(table.lengths[: index + 1]))
    time, suffix = table.rows[rows], "" if table.trials is None else f", trial {text(trial)}"
    if time.dtype.kind in "fM" and (np.diff(time) > 0).all():
        return rows, time, "time" + suffix
    return rows, np.arange(len(time)), "bin" + suffix


def row_axis(labels: np.ndarray) -> np.ndarray:
    """Return row labels if they can serve as an axis, and else positions."""
    ordered = labels.dtype.kind in "iufM" and (labels[1:] > labels[:-1]).all()
    return labels if ordered else np.arange(len(labels))


def channel_ticks(ax: Any, labels: Any, **style: Any) -> None:
    """Name channels down the vertical axis, skipping some if they would overlap."""
    shown = np.arange(len(labels))[:: -(-len(labels) // MOST_LABELS)]
    ax.set_yticks(shown, [text(labels[i]) for i in shown], **style)


def group_ticks(names: Any, sizes: np.ndarray) -> tuple[Array, list[str]]:
    """Return a tick and a name for the middle of each run of channels."""
    return np.cumsum(sizes) - (sizes + 1) / 2, [text(name) for name in names]


def channel_intervals(
    figure: Any, channels: Any, titles: list[str], summary: Array, sharex: bool = True
) -> Figure:
    """Draw a panel for each column of some (channel, column) means and ends of intervals."""
    (mean, low, high), y = summary, np.arange(len(channels))
    size = (max(6.0, 1.8 + 1.7 * len(titles)), 1.6 + 0.22 * min(len(y), MOST_LABELS))
    figure, axes = panels(figure, 1, len(titles), size, sharex=sharex, sharey=True)
    for k, (ax, title) in enumerate(zip(axes, titles, strict=True)):
        ax.axvline(0, color="0.7", linewidth=0.8)
        ax.hlines(y, low[:, k], high[:, k], color="C0", alpha=0.6)
        ax.plot(mean[:, k], y, "o", color="C0", markersize=3.5)
        ax.set_title(title, fontsize="medium")
    channel_ticks(axes[0], channels)
    axes[0].set(ylim=(len(y) - 0.5, -0.5), ylabel="channel")
    return figure

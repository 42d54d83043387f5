"""What the figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from latentzoo.models.inputs.checks import probability
from latentzoo.samplers.dense import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def text(label: Any) -> str:
    """Return a label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def latent_name(label: Any) -> str:
    """Name a latent by its label, or by its number if it has none."""
    return f"latent {label}" if isinstance(label, int | np.integer) else text(label)


def summarise(draws: xr.DataArray, prob: float) -> tuple[Array, Array, Array]:
    """Return the mean and the ends of the central interval."""
    prob = probability(prob, "prob")
    flat = draws.to_numpy().reshape(-1, *draws.shape[2:])
    low, high = np.quantile(flat, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return flat.mean(axis=0), low, high


def caption(draws: xr.DataArray, prob: float) -> str:
    """Say what is drawn."""
    single = draws.sizes["chain"] * draws.sizes["draw"] == 1
    return "point estimate" if single else f"posterior mean and {prob * 100:g}% interval"


def panels(
    figure: Any, rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple["Figure", np.ndarray]:
    """Return a grid of axes, in the given figure or subfigure or else in a new one."""
    if figure is None:
        import matplotlib.pyplot as plt  # slow to import, and it picks a backend

        figure = plt.figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes

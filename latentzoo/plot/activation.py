"""Figures of fMRI activation."""

from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import whole_number
from latentzoo.models.common.storage import latents_of, parameter_draws
from latentzoo.models.fmri.activation import activation_map, activation_specification
from latentzoo.models.io.images.grid import imaging, load_image
from latentzoo.plot.common import (
    MOST_LABELS,
    Figure,
    band,
    caption,
    panels,
    summarise,
    text,
    trial_rows,
)


def _upright(image: Any, background: Any) -> tuple[Any, Any]:
    """Turn both images so that the map's own slices are axial; resampling it would lose voxels."""
    nibabel = imaging("nibabel")
    image = nibabel.as_closest_canonical(image)
    sizes = nibabel.affines.voxel_sizes(image.affine)
    square = nibabel.affines.from_matvec(np.diag(sizes), image.affine[:3, 3])
    square = np.round(square * 64) / 64  # exact in binary, so that a cut lies in its slice
    turned = np.round(square @ np.linalg.inv(image.affine) @ background.affine, 6)
    upright = nibabel.Nifti1Image(image.get_fdata(), square)
    return upright, nibabel.Nifti1Image(background.get_fdata(), turned)


def default_threshold(threshold: dict[str, Any]) -> dict[str, Any]:
    """Complete the arguments of `activation_map` that choose the voxels to show."""
    if threshold.keys() & {"fdr", "probability"}:
        return threshold
    return threshold | ({"probability": 0.95} if threshold.get("min_effect") else {"fdr": 0.05})


def _axial(
    image: Any, idata: xr.DataTree, anatomy: Any, slices: int, figure: Any
) -> tuple[Any, ...]:
    """Draw anatomy where an image is strongest; return the figure, display, bar and image."""
    geometry = activation_specification(idata).experiment.geometry
    mean = geometry.image(np.arange(geometry.mean_image.size), geometry.mean_image.ravel())
    background = mean if anatomy is None else load_image(anatomy, "anatomy", geometry.affine)
    image, background = _upright(image, background)
    values = image.get_fdata()
    strength = np.abs(values).sum(axis=(0, 1))
    levels = np.flatnonzero(strength) if strength.any() else np.arange(len(strength))
    parts = np.array_split(levels, min(whole_number(slices, "slices"), len(levels)))
    heights = [image.affine[2] @ [0, 0, part[np.argmax(strength[part])], 1] for part in parts]
    size = (1.5 + max(2.4 * len(heights), 5.0), 3.8)
    figure, (ax, bar) = panels(figure, 1, 2, size, width_ratios=(size[0] - 0.2, 0.2))
    display = imaging("nilearn.plotting").plot_img(
        background, heights, display_mode="z", axes=ax, cmap="gray", colorbar=False
    )
    return figure, display, bar, image


def activation(
    idata: xr.DataTree,
    contrast: Any = None,
    statistic: str = "z",
    *,
    anatomy: Any = None,
    slices: int = 5,
    figure: Any = None,
    **threshold: Any,
) -> Figure:
    """Plot a thresholded activation map on anatomy, in axial slices.

    Parameters
    ----------
    idata, contrast, statistic
        As in `activation_map`.
    anatomy : image or path, optional
        The background, in register with the scans. By default their mean.
    slices : int
        The most slices to show.
    figure : matplotlib Figure, optional
        Where to draw.
    **threshold
        `fdr`, `probability` and `min_effect`, as in `activation_map`. By default ``fdr=0.05``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import latentzoo as lz
    >>> scans = lz.datasets.simulate_activation(random_seed=0)
    >>> model = lz.fmri_activation(scans.bold, scans.events, scans.tr)
    >>> figure = lz.plot.activation(lz.fit(model, "icm", progressbar=False), "source1")
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    threshold = default_threshold(threshold)
    image = activation_map(idata, contrast, statistic, **threshold)
    figure, display, bar, image = _axial(image, idata, anatomy, slices, figure)
    values = image.get_fdata()
    reach = np.abs(values).max() or 1.0
    low, colours = (0.0, "YlOrRd") if statistic == "probability" else (-reach, "RdYlBu_r")
    if values.any():
        display.add_overlay(image, threshold=0, cmap=colours, vmin=low, vmax=reach)
    unit = "percent" if threshold.pop("units", None) == "percent" else "units of the scans"
    label = {"effect": f"effect ({unit})", "t": "classical t"}.get(statistic, statistic)
    figure.colorbar(ScalarMappable(Normalize(low, reach), colours), bar, label=label)
    rule = ", ".join(f"{name} {value:g}" for name, value in threshold.items() if value is not None)
    name = "Activation" if contrast is None else text(contrast)
    figure.suptitle(f"{name}: {np.count_nonzero(values)} voxels" + (f" at {rule}" if rule else ""))
    return figure


def references(
    idata: xr.DataTree, run: Any = None, *, prob: float = 0.9, figure: Any = None
) -> Figure:
    """Plot each condition's prior and learned reference function through one run.

    Parameters
    ----------
    idata : DataTree
        A fit of `fmri_activation`.
    run : int, optional
        Counting from zero; by default the first.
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
    >>> scans = lz.datasets.simulate_activation(random_seed=0)
    >>> model = lz.fmri_activation(scans.bold, scans.events, scans.tr)
    >>> figure = lz.plot.references(lz.fit(model, "icm", progressbar=False))
    """
    spec = activation_specification(idata)
    rows, paradigm = trial_rows(spec.table, run, "run")[0], spec.experiment.paradigm
    draws, count = latents_of(idata).isel(obs=rows), len(paradigm.conditions)
    summary, expected = summarise(draws, prob), spec.experiment.prior_reference()[rows]
    time = paradigm.tr * (np.arange(len(expected)) + paradigm.slice_time)
    events = paradigm.events[paradigm.events[:, 0] == (run or 0)]
    figure, axes = panels(figure, count, 1, (9, 1.4 + 1.4 * count), sharex=True)
    for k, ax in enumerate(axes):
        for onset, duration in events[events[:, 1] == k, 2:4]:
            ax.axvspan(onset, onset + duration, color="0.9", linewidth=0 if duration else 1)
        ax.plot(time, expected[:, k], "--", color="C1", linewidth=1)
        band(ax, time, summary[..., k], "C0", alpha=0.3, linewidth=1.2)
        ax.set_ylabel(text(paradigm.conditions[k]))
    axes[-1].set_xlabel("time in the run (s); events are shaded")
    labels = ["prior", f"learned: {caption(draws, prob)}"]
    figure.legend(list(axes[-1].lines), labels, loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle("Reference functions (a sustained stimulus gives the prior one a height of 1)")
    return figure


def response(idata: xr.DataTree, *, prob: float = 0.9, figure: Any = None) -> Figure:
    """Plot the response to an instant: as expected, as learned, and as the maps use it.

    Parameters
    ----------
    idata : DataTree
        A fit of `fmri_activation` with a learned reference.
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
    >>> scans = lz.datasets.simulate_activation(random_seed=0)
    >>> model = lz.fmri_activation(scans.bold, scans.events, scans.tr)
    >>> figure = lz.plot.response(lz.fit(model, "icm", progressbar=False))
    """
    spec = activation_specification(idata)
    if not hasattr(spec, "serial"):
        raise ValueError("`idata` has a free reference and no response. Use `lz.plot.references`.")
    draws, lags, shape = parameter_draws(idata, spec), spec.problem.lags, spec.problem.shape
    step = lags[1] - lags[0]
    learned = xr.DataArray(spec.kernels(draws)[None] / step, dims=("chain", "draw", "lag"))
    summary = summarise(learned, prob)
    mean, expected = summary[0], shape.kernel(lags, *shape.usual) / step
    used = np.mean([shape.kernel(lags, *each) for each in spec.map_responses(draws)], axis=0) / step
    figure, (ax,) = panels(figure, 1, 1, (7, 3.2))
    ax.plot(lags, expected, "--", color="C1", linewidth=1, label="expected")
    band(ax, lags, summary, "C0", alpha=0.3, label=f"learned: {caption(learned, prob)}")
    if np.abs(used - mean).max() > 0.05 * np.abs(mean).max():
        ax.plot(lags, used, color="C2", label="in the maps, allowing for shared noise")
    size = np.abs([mean, expected, used]).max(axis=0)
    ax.set(xlabel="seconds after the event", ylabel="response (per second)")
    ax.set_xlim(*lags[np.flatnonzero(size > 0.005 * size.max())[[0, -1]]] + [-2, 2])
    ax.legend(frameon=False)
    return figure


def design(idata: xr.DataTree) -> Figure:
    """Draw the expected references and the covariates, for the report."""
    spec = activation_specification(idata)
    names = [*spec.experiment.paradigm.conditions, *spec.covariates.columns]
    columns = np.hstack([spec.experiment.prior_reference(), spec.covariates.values])
    figure, (ax,) = panels(None, 1, 1, (10, 6))
    with catch_warnings(action="ignore"):  # nilearn sets a layout of its own
        scaled = pd.DataFrame(columns / np.abs(columns).max(axis=0))
        imaging("nilearn.plotting").plot_design_matrix(scaled, rescale=False, axes=ax)
    m = len(spec.experiment.paradigm.conditions)
    shown = [*range(m), *range(m, len(names), -(-len(names) // MOST_LABELS))]
    labels = [text(names[k][:30]) for k in shown]
    ax.set_xticks(shown, labels, rotation=90, ha="center", size="small")
    figure.set_layout_engine("constrained")
    return figure


def brain_mask(idata: xr.DataTree, anatomy: Any) -> Figure:
    """Draw the fitted voxels on anatomy, for the report."""
    spec = activation_specification(idata)
    image = spec.experiment.geometry.image(spec.table.columns, np.ones(len(spec.table.columns)))
    figure, display, bar, image = _axial(image, idata, anatomy, 5, None)
    display.add_overlay(image, threshold=0.5, cmap="winter", vmin=0, vmax=1, transparency=0.4)
    bar.set_visible(False)
    return figure

"""When each region's response peaks, and how wide it is."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import CubicSpline

from latentzoo.models.common.checks import probability
from latentzoo.samplers.kernels.dense import Array

_RESOLUTION = 0.02  # seconds
_MOST_DRAWS = 1000


def kernel_draws(idata: xr.DataTree) -> xr.DataArray:
    """Return the (chain, draw, channel, lag) kernels of a result that has some."""
    if not isinstance(idata, xr.DataTree) or "hrf" not in idata["posterior"]:
        raise TypeError("`idata` must be the result of `lz.fit(lz.hemodynamic_gpfa(...))`.")
    kernels = idata["posterior"].to_dataset()["hrf"]
    if kernels.sizes["lag"] < 3:
        raise ValueError("`idata` was fitted with no response to describe. Pass an `hrf`.")
    return kernels


def peak_and_width(lags: Array, kernels: Array) -> tuple[Array, Array]:
    """Return the time to peak and the full width at half maximum of (draw, lag) kernels."""
    time = np.arange(0.0, lags[-1], _RESOLUTION)
    curves = CubicSpline(lags, kernels, axis=1)(time)
    top = curves.argmax(axis=1)
    low = curves < 0.5 * curves.max(axis=1, keepdims=True)
    later = time > time[top, None]
    rise = np.where(low & ~later, time, 0.0).max(axis=1)
    return time[top], np.where(low & later, time, time[-1]).min(axis=1) - rise - _RESOLUTION


def hrf_summary(idata: xr.DataTree, *, prob: float = 0.9) -> pd.DataFrame:
    """Return each region's time to peak and width, in seconds, with intervals.

    A delay that all regions share could as well belong to the latents, so ``time_to_peak`` leans
    on the prior. ``relative_peak``, its difference from the mean over regions, comes from the data.

    Parameters
    ----------
    idata : DataTree
        A fit of `hemodynamic_gpfa`.
    prob : float
        The probability in the central interval.

    Returns
    -------
    pandas.DataFrame
        For each region ``time_to_peak``, ``relative_peak`` and ``width`` at half maximum, from a
        spline through the taps. Draws of learned kernels add ``_lower`` and ``_upper`` columns.

    Examples
    --------
    >>> import latentzoo as lz
    >>> scans = lz.datasets.simulate_bold(n_regions=8, n_latents=2, n_runs=1, random_seed=0)
    >>> idata = lz.fit(lz.hemodynamic_gpfa(scans.bold, 2, scans.tr), "em", progressbar=False)
    >>> list(lz.hrf_summary(idata))
    ['time_to_peak', 'relative_peak', 'width']
    """
    kernels, prob = kernel_draws(idata), probability(prob, "prob")
    draws = kernels.to_numpy().reshape(-1, *kernels.shape[2:])
    draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
    each = [peak_and_width(kernels["lag"].to_numpy(), region) for region in draws.swapaxes(0, 1)]
    peak, width = np.array(each).swapaxes(0, 1)
    columns = {}
    for name, values in {
        "time_to_peak": peak,
        "relative_peak": peak - peak.mean(axis=0),
        "width": width,
    }.items():
        columns[name] = values.mean(axis=1)
        if np.ptp(draws, axis=0).any():  # a fixed kernel was not measured
            ends = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
            columns[f"{name}_lower"], columns[f"{name}_upper"] = ends
    return pd.DataFrame(columns, index=kernels.get_index("channel"))

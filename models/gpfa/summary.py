"""When each region's response peaks, and how wide it is."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import CubicSpline

from latentzoo.models.common.checks import probability
from latentzoo.models.common.draws import central_interval
from latentzoo.models.common.storage import parameter_draws, saved_specification
from latentzoo.models.gpfa.specification import GpfaSpecification
from latentzoo.samplers.gpfa.records import Parameters
from latentzoo.samplers.gpfa.scoring import joint_metric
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


def _peak_slopes(spec: GpfaSpecification, state: Parameters) -> Array:
    """Return the derivatives of each region's time to peak in its shape."""
    lags, (kernels, slopes) = spec.problem.kernels.lags, spec.problem.kernels(state.shape)
    rows = []
    for kernel, slope, peak in zip(kernels, slopes, peak_and_width(lags, kernels)[0], strict=True):
        curvature = max(abs(float(CubicSpline(lags, kernel)(peak, 2))), 1e-12)
        rows.append(CubicSpline(lags, slope)(peak, 1) / curvature)
    return np.array(rows)


def _evidence(idata: xr.DataTree, relative_peaks: Array) -> dict[str, Array]:
    """Compare the spread of (region, draw) relative peaks with what the prior alone gives them."""
    spec = saved_specification(idata)
    assert isinstance(spec, GpfaSpecification)
    problem = spec.problem
    if not problem.kernels.size:
        return {}
    draws = parameter_draws(idata, spec)
    state = problem.parameters({name: array.mean(axis=0) for name, array in draws.items()})
    slopes, centring = _peak_slopes(spec, state), np.eye(problem.q) - 1.0 / problem.q
    before, after = centring**2 @ (slopes**2 @ spec.prior.shape_sd**2), relative_peaks.var(axis=1)
    if relative_peaks.shape[1] == 1:
        covariance, gradient = joint_metric(problem, state), np.zeros(problem.size)
        for i, weights in enumerate(centring):
            problem.unflatten(gradient).shape[:] = weights[:, None] * slopes
            after[i] = gradient @ covariance(gradient)
    left = np.divide(after, before, out=np.ones(problem.q), where=before > 0)
    return {"relative_peak_sd": np.sqrt(after), "data_share": np.clip(1.0 - left, 0.0, 1.0)}


def hrf_summary(idata: xr.DataTree, *, prob: float = 0.9) -> pd.DataFrame:
    """Return each region's time to peak and width, in seconds, with intervals.

    A delay that all regions share could as well belong to the latents, so ``time_to_peak`` leans
    on the prior. The data bear on ``relative_peak``, its difference from the mean over regions.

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
        Learned kernels also have ``relative_peak_sd``, for a point estimate from the Fisher
        information, and ``data_share``: the part of that peak's prior variance that the data
        have removed. Near zero, the peak is the prior's.

    Examples
    --------
    >>> import latentzoo as lz
    >>> scans = lz.datasets.simulate_bold(n_regions=8, n_latents=2, n_runs=1, random_seed=0)
    >>> idata = lz.fit(lz.hemodynamic_gpfa(scans.bold, 2, scans.tr), "em", progressbar=False)
    >>> list(lz.hrf_summary(idata))
    ['time_to_peak', 'relative_peak', 'width', 'relative_peak_sd', 'data_share']
    """
    kernels, prob = kernel_draws(idata), probability(prob, "prob")
    draws = kernels.to_numpy().reshape(-1, *kernels.shape[2:])
    draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
    each = [peak_and_width(kernels["lag"].to_numpy(), region) for region in draws.swapaxes(0, 1)]
    peak, width = np.array(each).swapaxes(0, 1)
    relative = peak - peak.mean(axis=0)
    columns = {}
    for name, values in {"time_to_peak": peak, "relative_peak": relative, "width": width}.items():
        columns[name] = values.mean(axis=1)
        if np.ptp(draws, axis=0).any():  # a fixed kernel was not measured
            columns[f"{name}_lower"], columns[f"{name}_upper"] = central_interval(values, prob, 1)
    if "specification" in idata.children:  # `pm.sample` alone does not save the prior
        columns |= _evidence(idata, relative)
    return pd.DataFrame(columns, index=kernels.get_index("channel"))

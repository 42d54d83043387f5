"""The prior of hemodynamic GPFA."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from latentzoo.models.common.checks import choice, finite_array, positive_number, require_order
from latentzoo.models.common.design import with_intercept
from latentzoo.models.common.scales import Scales, slope_covariance
from latentzoo.models.common.table import Table
from latentzoo.samplers.gpfa.hrf import CANONICAL, smooth_basis
from latentzoo.samplers.gpfa.records import Prior
from latentzoo.samplers.kernels.dense import Array

# Standard deviations of the six log parameters: between regions, and of their pooled value.
_ALL_SIX = np.array([[0.2, 0.15, 0.25, 0.25, 0.3, 0.5], [0.1, 0.1, 0.15, 0.15, 0.2, 0.3]])
_PEAK_AND_WIDTH = np.array([[0.15, 0.02, 0.15, 0.02, 0.02, 0.02], [0.02] * 6])
_ONSET = 0.1  # seconds; the canonical zero has no logarithm
_LEARNED_WHITE = (0.01, 2.0, 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class GpfaPrior:
    """The prior of `hemodynamic_gpfa`. Fields left as None take the defaults given here.

    Parameters
    ----------
    timescale_median, timescale_spread, max_timescale : float, optional
        The logit of ``timescale / max_timescale`` is normal, so a short timescale is log-normal.
        The median and the bound are in seconds: 3 and 40 scans. The spread is the logit's standard
        deviation: 1.2. The cost of a fit grows with the square of the longest timescale.
    loading_var : float, optional
        Of each loading around zero, as a share of its region's variance: ``2 / n_latents``.
    noise_df : float, optional
        Degrees of freedom of each region's inverse-gamma noise: 2.
    noise_scale : float or array_like, optional
        Its scale, in the data's squared units: the variance that other regions cannot predict.
    hrf_spread : float, optional
        Multiplies how far each region's kernel may stray from the others': 1.
    hrf_parameters : {"peak_and_width", "all"}, optional
        Which of a double gamma's six parameters are free; the rest stay within a few percent of
        SPM's. By default the first, or "all" if `noise_order` is 0.
    ar_spread : float, optional
        The standard deviation between regions of the inverse tanh of the noise's first partial
        autocorrelation: 0.25. That of later ones falls with the square root of the lag.

    Examples
    --------
    >>> import latentzoo as lz
    >>> scans = lz.datasets.simulate_bold(random_seed=0)
    >>> model = lz.hemodynamic_gpfa(scans.bold, 3, scans.tr, prior=lz.GpfaPrior(max_timescale=60))
    """

    timescale_median: float | None = None
    timescale_spread: float | None = None
    max_timescale: float | None = None
    loading_var: float | None = None
    noise_df: float | None = None
    noise_scale: ArrayLike | None = None
    hrf_spread: float | None = None
    hrf_parameters: str | None = None
    ar_spread: float | None = None


def _noise_scale(value: Any, scales: Scales, df: float) -> Array:
    if value is None:
        return scales.noise_scale(np.array(df))
    require_order(value, scales.table.columns, "prior.noise_scale")
    scale = finite_array(value, "prior.noise_scale")
    if scale.shape not in {(), (scales.p,)} or (scale <= 0).any():
        raise ValueError(
            "`prior.noise_scale` must be above zero: a number, or one for each region."
        )
    return scale


def resolve_prior(
    prior: GpfaPrior | None,
    table: Table,
    confounds: Array,
    n_latents: int,
    tr: float,
    form: str,
    taps: Array,
    white: float | None,
    order: int,
    factors: int,
) -> Prior:
    """Check a prior and complete it; `white` is None if it is to be learned."""
    if not (prior is None or isinstance(prior, GpfaPrior)):
        raise TypeError(f"`prior` is {prior!r}. Pass a `GpfaPrior` or None.")
    prior = prior or GpfaPrior()
    given = {
        name: positive_number(value, f"prior.{name}")
        for name, value in vars(prior).items()
        if value is not None and name not in ("noise_scale", "hrf_parameters")
    }
    upper = given.get("max_timescale", 40.0 * tr)
    median = given.get("timescale_median", min(3.0 * tr, 0.5 * upper))
    if median >= upper:
        raise ValueError(
            f"`prior.timescale_median` is {median:g} s, not below `prior.max_timescale`, which is "
            f"{upper:g} s. Raise the bound."
        )
    scales = Scales(table, with_intercept(confounds), n_latents, full_noise=False)
    df = given.get("noise_df", 2.0)
    variance, whiten = scales.residual_variance, np.eye(1 + confounds.shape[1])
    whiten[1:, 1:] = np.linalg.cholesky(slope_covariance(confounds))
    whiten[0, 1:] = -confounds.mean(axis=0) @ whiten[1:, 1:]

    spread, basis = given.get("hrf_spread", 1.0), np.empty((taps.shape[-1], 0))
    if form == "double_gamma":
        free = prior.hrf_parameters or ("peak_and_width" if order else "all")
        choice(free, "prior.hrf_parameters", ["peak_and_width", "all"])
        between, pooled = _ALL_SIX if free == "all" else _PEAK_AND_WIDTH
        shapes = np.log(np.maximum(CANONICAL, _ONSET)), spread * between, pooled
    else:
        basis = smooth_basis(tr * np.arange(len(taps), dtype=float)) if form == "smooth" else basis
        shapes = np.zeros(basis.shape[1]), np.full(basis.shape[1], spread), np.empty(0)
    return Prior(
        np.nanmean(table.values, axis=0),
        np.sqrt(variance),
        whiten,
        given.get("loading_var", 2.0 / n_latents),
        df,
        _noise_scale(prior.noise_scale, scales, df) / variance,
        np.array([median, given.get("timescale_spread", 1.2), upper]),
        np.array(_LEARNED_WHITE if white is None else (white, 0.0, 1.0)),
        *shapes,
        taps,
        basis,
        given.get("ar_spread", 0.25) / np.sqrt(np.arange(1, order + 1)),
        np.ones(order),
        np.ones(factors) / factors,
    )

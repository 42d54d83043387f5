"""The builder of hemodynamic GPFA."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from latentzoo.models.common.checks import choice, finite_array, positive_number, warn, whole_number
from latentzoo.models.common.pairing import companion
from latentzoo.models.common.screening import (
    screen_channels,
    screen_covariates,
    screen_layout,
    screen_values,
)
from latentzoo.models.common.table import Table, series_table
from latentzoo.models.gpfa.prior import GpfaPrior, resolve_prior
from latentzoo.models.gpfa.screening import count_noise_factors, low_pass_edge, require_varying
from latentzoo.models.gpfa.specification import HIGHEST_ORDER, GpfaSpecification, require_scans
from latentzoo.models.io.containers import seconds
from latentzoo.samplers.drivers.memory import require_memory
from latentzoo.samplers.gpfa.hrf import CANONICAL, double_gamma
from latentzoo.samplers.kernels.dense import Array

_LONGEST_TR = 20.0
_MOST_TAPS = 400
_USUAL_ORDER = 4


def _given_taps(hrf: Any, table: Table, tr: float) -> Array:
    if isinstance(hrf, xr.DataArray) and hrf.ndim in {1, 2}:
        if "lag" in hrf.coords and not np.allclose(hrf["lag"], tr * np.arange(hrf["lag"].size)):
            raise ValueError(
                f"`hrf` has lags that do not run from zero in steps of `tr`, {tr:g} s. Resample "
                "it, for example with `hrf.interp(lag=...)`."
            )
        hrf = hrf.transpose(..., "lag", missing_dims="ignore").to_pandas()
    if isinstance(hrf, pd.DataFrame) and set(hrf.index) == set(table.columns):
        hrf = hrf.loc[table.columns]
    taps, regions = finite_array(hrf, "hrf"), len(table.columns)
    if taps.shape[:-1] not in {(), (regions,)} or not taps.ndim or not taps.size:
        raise ValueError(
            f"`hrf` has shape {taps.shape}. Pass one kernel, or ({regions}, taps) with a row for "
            "each region, sampled every `tr` seconds from lag zero."
        )
    total = taps.sum(axis=-1, keepdims=True)
    if (total <= 1e-6 * np.abs(taps).sum(axis=-1, keepdims=True)).any():
        raise ValueError(
            "`hrf` does not have a positive sum, so it cannot be normalised. Check its sign."
        )
    return taps / total


def _kernel(hrf: Any, table: Table, tr: float, length: float) -> tuple[str, Array]:
    """Return the kernel's form, and its taps or those that it is centred on."""
    if hrf is None:
        return "fixed", np.ones(1)
    if not isinstance(hrf, str):
        return "fixed", _given_taps(hrf, table, tr)
    choice(hrf, "hrf", ["double_gamma", "smooth", "canonical"])
    count = int(length / tr + 1e-9) + 1
    if length < 10 or not 4 <= count <= _MOST_TAPS:
        raise ValueError(
            f"`hrf_length` of {length:g} s at a `tr` of {tr:g} s gives {count} taps. A response "
            f"needs at least 10 s and 4 to {_MOST_TAPS} taps. Both arguments are in seconds; "
            "downsample very fast data, or pass `hrf=None`."
        )
    canonical = double_gamma(tr * np.arange(count, dtype=float), CANONICAL)[0]
    return "fixed" if hrf == "canonical" else hrf, canonical


def _noise(table: Table, tr: float, form: str, order: Any, factors: Any) -> tuple[int, int]:
    """Return the order of the noise and the number of its factors."""
    if order is None:
        order = 0 if form == "fixed" else _USUAL_ORDER
    elif (order := whole_number(order, "noise_order", 0)) > HIGHEST_ORDER:
        raise ValueError(
            f"`noise_order` is {order}, but it counts scans, and a few suffice. Pass at most "
            f"{HIGHEST_ORDER}, and remove slow drifts through `confounds`."
        )
    if (edge := low_pass_edge(table, tr)) is not None:
        warn(
            f"`bold` has been filtered: it has almost no power above about {edge:.2g} Hz. The "
            "model cannot follow so sharp an edge and overrates the data, so intervals are too "
            "narrow and `score` is inflated; with `noise_order=0` learned peaks are meaningless. "
            "Use the unfiltered scans, with drifts and nuisance signals as `confounds`."
        )
    if factors is None:
        return order, count_noise_factors(table, tr) if order and edge is None else 0
    if (factors := whole_number(factors, "n_noise_factors", 0)) >= len(table.columns):
        raise ValueError(
            f"`n_noise_factors` is {factors}, but `bold` has {len(table.columns)} regions. Pass "
            "fewer factors than regions."
        )
    return order, factors


def hemodynamic_gpfa(
    bold: Any,
    n_latents: int,
    tr: float,
    hrf: Any = "double_gamma",
    confounds: Any = None,
    *,
    hrf_length: float = 32.0,
    zero_start: bool = False,
    white_share: float | str = 1e-3,
    prior: GpfaPrior | None = None,
    noise_order: int | None = None,
    n_noise_factors: int | None = None,
) -> pm.Model:
    """Build a Gaussian-process factor analysis, seen through each region's own response.

    Each latent is a Gaussian process with its own timescale. A region mixes the latents by its
    ``loading``, convolves that with its ``hrf``, and adds an offset, confounds and noise.

    Parameters
    ----------
    bold : array_like, DataFrame, DataArray or list
        (scan, region), (run, scan, region), or a list of runs of any lengths. Set scrubbed scans
        to NaN; deleting them would shift the later ones in time.
    n_latents : int
        The number of latents.
    tr : float
        Seconds between scans.
    hrf : {"double_gamma", "smooth", "canonical"}, array_like or None
        A peak and a width for each region (see `GpfaPrior`); free taps with a smoothness prior;
        SPM's response; your own kernel, (taps,) or (region, taps); or no convolution, which is
        ordinary GPFA. Kernels are normalised to sum to one.
    confounds : array_like, DataFrame or list, optional
        Covariates that add to the regions directly, one complete row for each scan.
    hrf_length : float
        Seconds covered by a named kernel.
    zero_start : bool
        Whether the latents are zero before the first scan. By default they begin earlier.
    white_share : float or "learn"
        The share of each latent's variance that is white.
    prior : GpfaPrior, optional
        The default is weak and scaled to the data and to `tr`.
    noise_order : int, optional
        The order of each region's autoregressive noise; 0 is white. By default 4 if the kernels are
        learned, and else 0.
    n_noise_factors : int, optional
        Sources of white noise that regions share without a hemodynamic response, as they do
        breathing and motion. By default, as many as the fast frequencies show, up to 4; and none
        if `noise_order` is 0.

    Returns
    -------
    pymc.Model
        With ``loading``, ``offset``, ``noise_var``, ``timescale`` (seconds), ``hrf``
        (channel, lag) and ``latents`` (obs, latent), in which runs are stacked. ``coef`` holds the
        offset and the confounds' coefficients. Coloured noise adds ``noise_ar`` (channel, ar_lag),
        and noise factors add ``noise_loading`` and ``noise_latents``.

    See Also
    --------
    hrf_summary : Each region's time to peak and width.

    Examples
    --------
    >>> import latentzoo as lz
    >>> scans = lz.datasets.simulate_bold(n_regions=8, n_latents=2, n_runs=1, random_seed=0)
    >>> idata = lz.fit(lz.hemodynamic_gpfa(scans.bold, 2, scans.tr), "em", progressbar=False)
    >>> idata.posterior["hrf"].shape
    (1, 1, 8, 45)
    """
    n_latents, tr = whole_number(n_latents, "n_latents"), positive_number(seconds(tr, "tr"), "tr")
    if tr > _LONGEST_TR:
        raise ValueError(
            f"`tr` is {tr:g}, which looks like milliseconds. Pass seconds: {tr / 1000:g}."
        )
    table = series_table(bold, "bold")
    require_scans(table, "bold")
    if table.in_seconds and len(steps := table.spacings) and abs(np.median(steps) / tr - 1) > 0.02:
        raise ValueError(
            f"`tr` is {tr:g} s, but `bold` says that its scans are {np.median(steps):g} s apart. "
            "Correct one of them."
        )
    screen_layout(table, "bold", is_series=True)
    screen_values(table, "bold")
    known = companion(confounds, table, "confounds")
    screen_covariates(known, True, False, "confounds")
    form, taps = _kernel(hrf, table, tr, positive_number(hrf_length, "hrf_length"))
    require_varying(table)
    order, factors = _noise(table, tr, form, noise_order, n_noise_factors)
    require_memory(
        32.0 * max(table.lengths) * (n_latents + factors) ** 2 * (taps.shape[-1] + 50),
        f"{n_latents:,} latents over {max(table.lengths):,} scans",
        "Lower `n_latents`, or split long runs.",
    )
    white = None if white_share == "learn" else positive_number(white_share, "white_share")
    if white is not None and not 1e-6 <= white < 1:
        raise ValueError(
            f'`white_share` is {white:g}. Pass a share from 1e-6 to below 1, or "learn".'
        )
    resolved = resolve_prior(
        prior, table, known.values, n_latents, tr, form, taps, white, order, factors
    )
    screen_channels(table, "bold")
    if n_latents > len(table.columns):
        warn(
            f"`n_latents` is {n_latents} but `bold` has {len(table.columns)} regions, so only "
            "their timescales tell the latents apart. Check that regions run across the columns."
        )
    options = (n_latents, tr, form, bool(zero_start), resolved)
    return GpfaSpecification(table, known.values, known.columns, *options).build()

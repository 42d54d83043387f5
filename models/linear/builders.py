"""The builders of the linear family."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from latentzoo.models.common.checks import (
    DataWarning,
    NoLatents,
    choice,
    listing,
    warn,
    whole_number,
)
from latentzoo.models.common.design import with_intercept
from latentzoo.models.common.pairing import companion, rows_with_gaps
from latentzoo.models.common.screening import (
    OUTLYING,
    OUTLYING_IF_HEAVY,
    screen_channels,
    screen_covariates,
    screen_layout,
    screen_levels,
    screen_overlap,
    screen_values,
)
from latentzoo.models.common.specification import extended
from latentzoo.models.common.table import as_series, as_table, require_observed
from latentzoo.models.linear.defaults import Defaults, Residuals
from latentzoo.models.linear.prior import LinearPrior
from latentzoo.models.linear.resolve import resolve_prior, vague_prior
from latentzoo.models.linear.serial.alignment import exchangeable, rotates
from latentzoo.models.linear.serial.options import Request, resolve_options, row_prior
from latentzoo.models.linear.serial.pilot import independent_prior, pilot_noise
from latentzoo.models.linear.serial.specification import SerialSpecification
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.models.linear.vague import require_identified
from latentzoo.samplers.drivers.memory import require_memory
from latentzoo.samplers.kernels.dense import Array

_PILOT_ROWS = 20_000  # beside more, a prior worth a few rows need not be exact


@dataclass(frozen=True, eq=False)
class Arguments:
    """What a builder was given for the plain model, apart from its prior."""

    data: Any
    covariates: Any
    n_latents: int
    noise: str
    source_mean: Any = None
    free_source_cov: bool = False
    shared_noise: bool = False


def _count(value: Any, argument: str) -> int:
    return whole_number(value, argument, least=0 if isinstance(value, NoLatents) else 1)


def specify(
    given: Arguments,
    prior: LinearPrior | str | None,
    residuals: Residuals = "independent",
    pilot: Array | None = None,
) -> LinearSpecification:
    """Check a builder's arguments and complete its prior."""
    full = choice(given.noise, "noise", ["full", "diagonal"]) == "full"
    n_latents = given.n_latents
    table = as_table(given.data)
    require_observed(table)
    screen_layout(table, "data", is_series=False)
    p = len(table.columns)
    require_memory(
        80.0 * full * p**2,
        f"Full noise between {p:,} channels",
        'Use `noise="diagonal"`, and check that channels run across the columns.',
    )
    size = 40.0 * (p * n_latents + len(table.values)) * n_latents
    require_memory(size, f"{n_latents:,} latents", "Use fewer.")
    known = companion(given.covariates, table, "covariates")
    labels, centre = np.arange(n_latents), np.zeros((len(table.values), n_latents))
    if given.source_mean is not None:
        means = companion(given.source_mean, table, "source_mean")
        if len(means.columns) != n_latents:
            raise ValueError(
                f"`source_mean` has {len(means.columns)} columns but `n_sources` is {n_latents}. "
                "Give one column for each source, with zeros where nothing is known."
            )
        labels, centre = means.columns, means.values

    vague = isinstance(prior, str) and prior == "vague"
    if vague and n_latents:
        raise ValueError(
            '`prior="vague"` is improper, and with latents so is the posterior. Leave `prior` '
            "out for a weak proper one."
        )
    if not (vague or prior is None or isinstance(prior, LinearPrior)):
        raise TypeError(f'`prior` is {prior!r}. Pass a `LinearPrior`, None, or "vague".')
    stated = prior if isinstance(prior, LinearPrior) else LinearPrior()
    screen_covariates(known, stated.coef_cov is None, vague)
    defaults = Defaults(table, with_intercept(known.values), centre, full, residuals, pilot)
    if vague:
        require_identified(table, known, full)
        resolved = vague_prior(defaults)
    else:
        resolved = resolve_prior(stated, defaults, known, given.free_source_cov, given.shared_noise)
    source_mean = None if given.source_mean is None else centre
    return LinearSpecification(table, known, source_mean, labels, given.free_source_cov, resolved)


def _screen(spec: LinearSpecification, request: Request, stated: bool) -> None:
    """Warn of data that the model can fit but would misdescribe."""
    table, p, m = spec.table, len(spec.table.columns), len(spec.prior.source_scale)
    shared_noise = not spec.prior.noise_scale.ndim
    normal_tails = request.sources == "gaussian" and request.varying is None
    screen_values(table, "data", OUTLYING if normal_tails else OUTLYING_IF_HEAVY)
    if m or spec.full_noise:
        screen_overlap(table, every_pair=spec.full_noise)
    if not m:
        return
    screen_levels(table)
    if not shared_noise:
        screen_channels(table)
    # Ledermann's (1937) bound: the model may not have more parameters than the covariance has.
    most = p - 1 if shared_noise else int((2 * p + 1 - np.sqrt(8 * p + 1)) / 2 + 1e-9)
    if m > most and request.plain and not (stated or spec.full_noise):
        warn(
            f"{m} latents are more than the {most} that the {p} channels of `data` "
            f"({listing(table.columns)}) can identify, so the prior decides what is loading and "
            "what is noise. Use fewer latents, or more channels."
        )


def _with_options(
    given: Arguments, request: Request, prior: LinearPrior | str | None
) -> tuple[SerialSpecification, bool]:
    """Return the model, and whether some of its latents can rotate."""
    if isinstance(prior, str):
        raise ValueError(
            f"`prior` is {prior!r}, but with these options a flat prior can leave the "
            "posterior improper. Leave `prior` out: the default is nearly flat."
        )
    prior, means = row_prior(prior, request) if isinstance(prior, LinearPrior) else (prior, None)
    plain = specify(given, prior, "rough" if request.needs_pilot else request.residuals)
    stated = prior or LinearPrior()
    delayed = None if request.covariate_delays is None else given.covariates
    if rows_with_gaps(delayed, plain.table, "covariates").any():
        raise ValueError(
            "`covariates` has missing values, which `covariate_delays` would carry into rows "
            "that have data. Fill them in."
        )

    def extend(plain: LinearSpecification) -> SerialSpecification:
        options = resolve_options(request, plain, stated, means)
        return extended(SerialSpecification, plain, options=options)

    spec = extend(plain)
    groups = exchangeable(spec.serial, spec.prior, spec.blocks, relative=True)
    turning = rotates(spec.serial) and any(len(group) > 1 for group in groups)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # said already
        completed = stated
        if request.varying == "independent":
            options = resolve_options(replace(request, varying=None), plain, stated, None)
            constant = extended(SerialSpecification, plain, options=options)
            completed = independent_prior(constant.serial, stated)
            spec = extend(specify(given, completed, "rough"))
        if request.needs_pilot and stated.noise_scale is None and spec.serial.n <= _PILOT_ROWS:
            spec = extend(specify(given, completed, request.residuals, pilot_noise(spec.serial)))
    return spec, turning


def build(given: Arguments, request: Request, prior: LinearPrior | str | None) -> pm.Model:
    """Return the graph of the plain model that `specify` describes, with any options."""
    request.screen(prior)
    if not given.n_latents:
        given = replace(given, free_source_cov=False)
        request = request.without_latents()
    if request.links_rows:
        given = replace(given, data=as_series(given.data, "data"))
    if request.plain:
        spec = specify(given, prior)
        turning = any(block.rotates and block.basis.shape[1] > 1 for block in spec.blocks)
    else:
        spec, turning = _with_options(given, request, prior)
    _screen(spec, request, stated=prior is not None or given.source_mean is not None)
    if turning and spec.free_source_cov:
        warn(
            "Nothing tells these Gaussian sources apart, so their rotation is arbitrary and only "
            'the space they span is estimated. To separate them use `sources="student"` (heavy '
            'tails), `sources="autoregressive"` (different spectra), `source_mean` or `delays`.',
            UserWarning,
        )
    return spec.build()


def regression(
    data: Any,
    covariates: Any,
    noise: str = "full",
    *,
    prior: LinearPrior | str | None = None,
    covariate_delays: Any = None,
    varying: str | None = None,
    row_correlation: Any = None,
) -> pm.Model:
    """Build a multivariate regression: ``data = intercept + covariates coef' + noise``.

    Parameters
    ----------
    data : array_like, DataFrame, DataArray or path
        Observations down the rows and channels across; or a (trial, time, channel) array, or a
        list of tables. NaN means missing. Labels become the result's coordinates. Files, here and
        in every other argument that takes a table, are read by `read_table`.
    covariates : array_like, DataFrame, DataArray or None
        One complete row for each row of `data`, without an intercept.
    noise : {"full", "diagonal"}
        Whether the noise is correlated between channels.
    prior : LinearPrior or "vague", optional
        The default is conjugate, weak and scaled to the data. "vague" is the improper prior that
        gives classical multivariate regression.
    covariate_delays : array_like, optional
        (channel, covariate) whole numbers of rows by which each covariate reaches each channel
        late. It counts as zero before the start of a trial.
    varying : {"random_walk", "independent"}, optional
        Lets the coefficients change from row to row, which gives them a first dimension ``obs``.
    row_correlation : {"ar1", "intraclass", "unstructured"} or array_like, optional
        The noise's correlation between the rows of a trial, with the variable ``rho`` or
        ``row_cov``; or a known matrix.

    Returns
    -------
    pymc.Model
        With ``coef`` (channel, covariate), intercept first, and ``noise_cov``
        (channel, channel_bis) or ``noise_var`` (channel).

    See Also
    --------
    closed_form : The exact posterior, evidence and test statistics.

    Examples
    --------
    >>> import latentzoo as lz
    >>> rabbits = lz.datasets.rabbits()
    >>> idata = lz.fit(lz.regression(rabbits.data, rabbits.covariates), progressbar=False)
    >>> idata.posterior["coef"].shape
    (4, 1000, 6, 4)
    """
    request = Request(None, covariate_delays, varying, row_correlation)
    return build(Arguments(data, covariates, 0, noise), request, prior)


def factor_analysis(
    data: Any,
    n_factors: int,
    covariates: Any = None,
    noise: str = "diagonal",
    *,
    prior: LinearPrior | None = None,
    delays: Any = None,
    covariate_delays: Any = None,
    varying: str | None = None,
    row_correlation: Any = None,
    source_row_correlation: Any = "shared",
) -> pm.Model:
    """Build a factor analysis: regression plus ``latents loading'``, latents standard normal.

    Parameters
    ----------
    data : array_like, DataFrame or DataArray
        As in `regression`.
    n_factors : int
        The number of factors; `cross_validate` helps to choose it.
    covariates : array_like, DataFrame or DataArray, optional
        As in `regression`.
    noise : {"diagonal", "full"}
        With full noise only the prior separates the factors from the noise.
    prior : LinearPrior, optional
        The default is weak, proper and scaled to the data.
    delays : array_like, optional
        (channel, latent) delays of the latents, as `covariate_delays`.
    covariate_delays, varying, row_correlation : optional
        As in `regression`; `varying` covers the loadings too.
    source_row_correlation : optional
        By default the latents share the noise's correlation between rows. Give them None, or
        their own in any form of `row_correlation`, with ``source_rho`` or ``source_row_cov``.

    Returns
    -------
    pymc.Model
        With the variables of `regression`, ``loading`` (channel, latent) and ``latents``
        (obs, latent).

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, n_factors=4)
    >>> lz.fit(model, method="em", progressbar=False).posterior["loading"].shape
    (1, 1, 15, 4)
    """
    request = Request(delays, covariate_delays, varying, row_correlation, source_row_correlation)
    return build(Arguments(data, covariates, _count(n_factors, "n_factors"), noise), request, prior)


def ppca(data: Any, n_components: int, *, prior: LinearPrior | None = None) -> pm.Model:
    """Build a probabilistic PCA: factor analysis with one noise variance for all channels.

    Parameters
    ----------
    data : array_like, DataFrame or DataArray
        As in `regression`. As in any PCA, the channels' relative units matter.
    n_components : int
        The number of components.
    prior : LinearPrior, optional
        Its `noise_scale` and `noise_df` are single numbers.

    Returns
    -------
    pymc.Model
        With the variables of `factor_analysis` and a single ``noise_var``. Results are aligned on
        the principal axes.

    See Also
    --------
    closed_form : The exact maximum of the likelihood.

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.ppca(lz.datasets.applicants().data, n_components=3)
    >>> lz.fit(model, method="em", progressbar=False).posterior["noise_var"].shape
    (1, 1)
    """
    count = _count(n_components, "n_components")
    return build(Arguments(data, None, count, "diagonal", shared_noise=True), Request(), prior)


def source_separation(
    data: Any,
    n_sources: int,
    covariates: Any = None,
    source_mean: Any = None,
    noise: str = "diagonal",
    sources: str = "gaussian",
    *,
    prior: LinearPrior | None = None,
    delays: Any = None,
    covariate_delays: Any = None,
    varying: str | None = None,
    row_correlation: Any = None,
    source_row_correlation: Any = "shared",
    ar_order: int = 2,
) -> pm.Model:
    """Build a source separation: hidden sources, perhaps correlated, mixed into the channels.

    The data alone fix only the space that Gaussian sources span. `source_mean`, a prior on the
    mixing matrix, `delays` or another kind of `sources` is what tells one from another.

    Parameters
    ----------
    data : array_like, DataFrame or DataArray
        As in `regression`.
    n_sources : int
        The number of hidden sources, which may exceed the number of channels.
    covariates : array_like, DataFrame or DataArray, optional
        Observed sources, as in `regression`.
    source_mean : array_like, DataFrame or DataArray, optional
        The prior mean of the sources, (obs, source). Zero by default. Its column labels name the
        sources.
    noise : {"diagonal", "full"}
        Whether the noise is correlated between channels.
    sources : {"gaussian", "student", "autoregressive"}
        The law of the sources around their mean. The last two are for blind separation: sources
        are independent and of fixed scale, and are told apart by heavy tails or by their spectra.
    prior : LinearPrior, optional
        The default is weak, proper and scaled to the data.
    delays, covariate_delays, varying, row_correlation, source_row_correlation : optional
        As in `factor_analysis`.
    ar_order : int
        The lags of an autoregressive source, whose coefficients are ``ar_coef``.

    Returns
    -------
    pymc.Model
        With the variables of `factor_analysis` and, for Gaussian sources, ``source_cov``
        (latent, latent_bis). ``loading`` is the mixing matrix and ``latents`` the sources.

    Examples
    --------
    >>> import latentzoo as lz
    >>> core = lz.datasets.plankton()
    >>> model = lz.source_separation(
    ...     core.data, 5, source_mean=core.source_mean, noise="full", prior=core.prior
    ... )
    >>> lz.fit(model, method="icm", progressbar=False).posterior["latents"].shape
    (1, 1, 55, 5)
    """
    gaussian = choice(sources, "sources", ["gaussian", "student", "autoregressive"]) == "gaussian"
    correlations = (row_correlation, source_row_correlation)
    request = Request(delays, covariate_delays, varying, *correlations, sources, ar_order)
    count = _count(n_sources, "n_sources")
    given = Arguments(data, covariates, count, noise, source_mean, free_source_cov=gaussian)
    return build(given, request, prior)

"""Factor loadings as they are usually reported: standardised and rotated."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import probability
from latentzoo.models.common.draws import central_interval
from latentzoo.models.common.storage import parameter_draws, require_aligned, saved_specification
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.samplers.kernels.dense import Array


def linear_with_latents(idata: xr.DataTree) -> LinearSpecification:
    """Return the specification of a factor analysis or a source separation, or refuse another."""
    spec = saved_specification(idata)
    if not isinstance(spec, LinearSpecification) or not len(spec.latent_labels):
        raise TypeError(
            "`idata` is not a fit of `factor_analysis`, `ppca` or `source_separation`. Pass one; "
            "other families have their own summaries."
        )
    require_aligned(idata)
    return spec


def rotated(idata: xr.DataTree, rotation: str | None) -> tuple[Array, Array, np.ndarray]:
    """Return draws of the standardised pattern and of the factors' correlations; and labels."""
    spec = linear_with_latents(idata)
    draws = parameter_draws(idata, spec)
    turn = spec.rotations(draws, rotation)
    loading, cov = spec.standardised(draws)
    inverse = np.linalg.inv(turn)
    labels = spec.latent_labels if rotation is None else np.arange(loading.shape[-1])
    return loading @ turn, inverse @ cov @ inverse.mT, labels


def _table(draws: Array, rows: pd.Index, columns: list[Any], prob: float | None) -> pd.DataFrame:
    if prob is None:
        return pd.DataFrame(draws.mean(axis=0), rows, columns)
    prob = probability(prob, "prob")
    if len(draws) < 2:
        raise ValueError('`prob` needs draws, and `idata` is a point estimate. Fit by "gibbs".')
    parts = np.stack([draws.mean(axis=0), *central_interval(draws, prob)], axis=-1)
    names = pd.MultiIndex.from_tuples((c, s) for c in columns for s in ("mean", "low", "high"))
    return pd.DataFrame(parts.reshape(len(rows), -1), rows, names)


def loading_summary(
    idata: xr.DataTree, rotation: str | None = "varimax", *, prob: float | None = None
) -> pd.DataFrame:
    """Tabulate each channel's standardised loadings and its communality.

    Each draw is standardised and rotated on its own, so intervals include doubt about the
    rotation. A channel's variance is the model's, after any covariates.

    Parameters
    ----------
    idata : DataTree
        A fit of `factor_analysis`, `ppca` or `source_separation`.
    rotation : {"varimax", "oblimin", "promax", None}
        Varimax keeps the factors uncorrelated. The other two let them correlate, and give the
        pattern: each factor's effect with the others held fixed. None keeps the result's own axes.
    prob : float, optional
        The probability of central intervals. Each column then has ``mean``, ``low`` and ``high``.

    Returns
    -------
    pandas.DataFrame
        A row for each channel; a column for each factor, largest first; and ``communality``, the
        share of the channel's variance that the factors explain.

    See Also
    --------
    factor_correlations : The correlations that go with these loadings.

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, n_factors=2)
    >>> lz.loading_summary(lz.fit(model, "em", progressbar=False), "oblimin").columns.tolist()
    [0, 1, 'communality']
    """
    pattern, correlation, labels = rotated(idata, rotation)
    communality = (pattern @ correlation * pattern).sum(axis=-1, keepdims=True)
    channels = pd.Index(idata["posterior"]["channel"], name="channel")
    draws = np.concatenate([pattern, communality], axis=-1)
    return _table(draws, channels, [*labels.tolist(), "communality"], prob)


def factor_correlations(
    idata: xr.DataTree, rotation: str | None = "oblimin", *, prob: float | None = None
) -> pd.DataFrame:
    """Tabulate the correlations between the factors of `loading_summary`.

    Parameters
    ----------
    idata, rotation, prob
        As in `loading_summary`.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, n_factors=2)
    >>> lz.factor_correlations(lz.fit(model, "em", progressbar=False)).shape
    (2, 2)
    """
    _, correlation, labels = rotated(idata, rotation)
    return _table(correlation, pd.Index(labels, name="latent"), labels.tolist(), prob)

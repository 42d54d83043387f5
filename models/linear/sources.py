"""Describe separated sources, and take some out of the data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from latentzoo.models.common.checks import listing, warn, whole_number
from latentzoo.models.common.draws import draws_at
from latentzoo.models.common.new_data import new_data
from latentzoo.models.common.storage import chosen_draws, draws_with_latents, parameter_draws
from latentzoo.models.linear.loadings import linear_with_latents
from latentzoo.samplers.base import LATENTS
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.kernels.dense import Array


def source_positions(sources: Any, labels: np.ndarray) -> list[int]:
    """Return the positions of one label or several."""
    wanted = [sources] if np.ndim(sources) == 0 and not isinstance(sources, set) else list(sources)
    names = labels.tolist()
    unknown = [s for s in wanted if isinstance(s, bool | np.bool_) or s not in names]
    if unknown or not wanted:
        raise ValueError(
            f"`sources` names {listing(unknown) or 'none'}, but the sources are "
            f"{listing(names, 20)}. Pass one of those, or a list of them."
        )
    return sorted({names.index(source) for source in wanted})


def typical_sources(idata: xr.DataTree) -> tuple[Array, Array, list[np.ndarray]]:
    """Return the mean sources and loadings, with each unidentified block turned to one basis."""
    spec = linear_with_latents(idata)
    draws = draws_with_latents(idata, spec)
    if draws["loading"].ndim > 3:
        raise ValueError("`idata` has loadings that change over time. Use `lz.plot.coefficients`.")
    blocks = spec.unidentified(parameter_draws(idata, spec))
    turn = spec.block_rotations(draws["loading"], blocks)
    sources = np.tensordot(draws[LATENTS], turn, ([0, 2], [0, 1])) / len(turn)
    return sources, (draws["loading"] @ turn).mean(axis=0), blocks


def source_summary(idata: xr.DataTree) -> pd.DataFrame:
    """Say, for each source, whether the data identify it.

    Student sources are told apart by heavy tails, of which one in any pair must have more than
    chance gives; autoregressive ones by unlike spectra. Sources that fail form a block, whose sum
    is identified although its split is not.

    Parameters
    ----------
    idata : DataTree
        A fit of `source_separation`, or of another linear model with latents.

    Returns
    -------
    pandas.DataFrame
        For each source: ``identified``; ``block``, the sources that it can rotate with, itself
        included; ``variance_share``, its mean share of a channel's variance; ``peak_channel``,
        where that is largest; its excess ``kurtosis``; and its lag-one ``autocorrelation``.

    Examples
    --------
    >>> import latentzoo as lz, numpy as np
    >>> rng = np.random.default_rng(0)  # simulated data
    >>> data = rng.normal(rng.laplace(size=(2000, 2)) @ rng.normal(size=(2, 5)), 0.2)
    >>> idata = lz.fit(lz.source_separation(data, 2, sources="student"), "em", progressbar=False)
    >>> lz.source_summary(idata)["identified"].tolist()
    [True, True]
    """
    spec, (sources, loading, blocks) = linear_with_latents(idata), typical_sources(idata)
    labels, centred = spec.latent_labels, sources - sources.mean(axis=0)
    partners = {c: tuple(labels[block].tolist()) for block in blocks for c in block}
    share = loading**2 * sources.var(axis=0) / np.nanvar(spec.table.values, axis=0)[:, None]
    lagged = sum((run[1:] * run[:-1]).sum(axis=0) for run in spec.table.split(centred))
    columns = {
        "identified": [c not in partners for c in range(len(labels))],
        "block": [partners.get(c, (label,)) for c, label in enumerate(labels.tolist())],
        "variance_share": share.mean(axis=0),
        "peak_channel": spec.table.columns[share.argmax(axis=0)],
        "kurtosis": stats.kurtosis(sources),
        "autocorrelation": lagged / (centred**2).sum(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(labels, name="latent"))


def remove_sources(
    idata: xr.DataTree, sources: Any, data: Any = None, *, max_draws: int = 20, **inputs: Any
) -> Any:
    """Return the data less what some sources add to them, as is done with blinks.

    Everything else stays, the noise included, and gaps stay NaN.

    Parameters
    ----------
    idata : DataTree
        A fit of `source_separation`, or of another linear model with latents.
    sources : label or list of labels
        As in `source_summary`: numbers from zero, unless `source_mean` named them.
    data, **inputs
        As in `predict`; by default the fitted data.
    max_draws : int
        The most draws to average over.

    Returns
    -------
    xarray.DataArray
        Shaped like `data`. Trials of unequal length give a list.

    Examples
    --------
    >>> import latentzoo as lz, numpy as np
    >>> rng = np.random.default_rng(0)  # simulated data
    >>> data = rng.normal(rng.laplace(size=(2000, 2)) @ rng.normal(size=(2, 5)), 0.2)
    >>> idata = lz.fit(lz.source_separation(data, 2, sources="student"), "em", progressbar=False)
    >>> lz.remove_sources(idata, 0).shape
    (2000, 5)
    """
    spec = linear_with_latents(idata)
    chosen = source_positions(sources, spec.latent_labels)
    for block in spec.unidentified(parameter_draws(idata, spec)):
        if 0 < np.isin(block, chosen).sum() < len(block):
            warn(
                f"`sources` splits {listing(spec.latent_labels[block], 20)}, which the data do not "
                "tell apart, so an arbitrary mixture of them is removed. Remove all or none."
            )
    table, inputs = new_data(spec, data, inputs)
    draws = chosen_draws(idata, spec, whole_number(max_draws, "max_draws"))
    kept, count = np.isin(np.arange(len(spec.latent_labels)), chosen), len(draws["loading"])
    cleaned = table.values.copy()
    with single_threaded_blas():
        for t in range(count):
            latents = spec.infer(draws_at(draws, [t]), table, inputs).latents
            cleaned -= spec.mixed(latents * kept, draws["loading"][t], table) / count
    return table.like(cleaned, "cleaned", "channel", table.columns)

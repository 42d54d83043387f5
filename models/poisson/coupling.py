"""How strongly each cluster drives each other, in terms that no choice of basis changes."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from latentzoo.models.common.checks import probability
from latentzoo.models.common.draws import central_interval
from latentzoo.models.common.storage import chain_draws, draws_with_latents
from latentzoo.models.poisson.specification import poisson_specification
from latentzoo.samplers.base import LATENTS
from latentzoo.samplers.kernels.blocks import diagonal_blocks
from latentzoo.samplers.kernels.dense import Array


def _leading(loading: Array, cov: Array) -> Array:
    """Project each draw's loadings on the main directions of the cluster's log rates."""
    scatter = np.tensordot(loading @ cov, loading, axes=([0, 2], [0, 2]))
    return np.linalg.eigh(scatter)[1][:, -loading.shape[2] :].T @ loading


def _tail_at_zero(draws: Array) -> float:
    """Return the mass outside the normal contour of (draw, entry) draws through zero."""
    mean, size = draws.mean(axis=0), draws.shape[1]
    if len(draws) < 10 * size:
        return np.nan
    distance = mean @ np.linalg.lstsq(np.atleast_2d(np.cov(draws.T)), mean)[0]
    return float(stats.chi2.sf(distance, size))


def _holm(p_values: pd.Series) -> pd.Series:
    """Correct for the number of tests, whatever their dependence (Holm 1979)."""
    ordered = p_values.sort_values()
    return (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1.0)


def _net_of_shared(cov: Array, own: int) -> Array:
    """Return the covariance of the clusters' latents that the shared ones do not account for."""
    with_shared, shared = cov[:, own:, :own], cov[:, own:, own:]
    return cov[:, :own, :own] - with_shared.mT @ np.linalg.pinv(shared) @ with_shared


def coupling(idata: xr.DataTree, *, prob: float = 0.9) -> pd.DataFrame:
    """Summarise how each cluster of a Poisson LDS drives each other.

    The push of a source on a target is the part of the target's next log rates that comes from
    the source's present latents, ``loading[target] dynamics[target, source] latents[source]``.
    With `n_shared`, `evoked` or `covariates` in the model, it is net of what those explain.

    Parameters
    ----------
    idata : DataTree
        A fit of `poisson_lds` with at least two clusters.
    prob : float
        The probability in the central interval.

    Returns
    -------
    pandas.DataFrame
        Indexed by source and target. ``strength`` is the posterior mean of the push's standard
        deviation over time, as a root mean square over the target's neurons, in log rate per bin;
        ``lower`` and ``upper`` bound it. A strength is never negative, so its interval never
        holds zero. ``p_none`` answers that question: it is the posterior mass, in a normal
        approximation, that lies further out than no coupling at all, and is small when there is
        coupling. ``p_corrected`` allows for the number of pairs, by Holm's method. A point estimate
        has ``strength`` alone. Inferred clusters are those of the representative partition, and add
        ``p_coupled``, the posterior probability of coupling.

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(n_bins=500, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, 2, spikes.clusters)
    >>> lz.coupling(lz.fit(model, method="em", progressbar=False))["strength"].idxmax()
    ('A', 'B')
    """
    spec, prob = poisson_specification(idata), probability(prob, "prob")
    draws, names, p = draws_with_latents(idata, spec), spec.cluster_names.tolist(), spec.n_latents
    if "cluster" in draws and not idata.attrs.get("aligned"):
        raise ValueError(
            "`idata` is not aligned, so its clusters change numbers. Pass `lz.align(idata)`."
        )
    labels, shown = spec.labels_in(draws), np.unique(spec.partition(chain_draws(idata, spec)))
    if len(shown) < 2:
        raise ValueError(
            "`idata` has a single cluster, so nothing is coupled. Pass `clusters` to `poisson_lds`."
        )
    # Inferred clusters are compared in the draws that have them all.
    whole = np.all([(labels == j).any(axis=1) for j in shown], axis=0)
    watched = spec.table.observed_rows  # elsewhere the latents are extrapolation
    centred = (
        x[watched] - x[watched].mean(axis=0) for x in itertools.compress(draws[LATENTS], whole)
    )
    cov, labels = np.array([x.T @ x / len(x) for x in centred]), labels[whole]
    cov = _net_of_shared(cov, spec.problem.own)
    loadings = {
        j: (draws["loading"][whole] * (labels == j)[..., None])[:, (labels == j).any(axis=0)]
        for j in shown
    }
    leading = {j: _leading(loadings[j], diagonal_blocks(cov, p)[:, j]) for j in shown}
    rows = {}
    for source, target in itertools.permutations(shown, 2):
        column, row = slice(source * p, source * p + p), slice(target * p, target * p + p)
        block, spread = draws["dynamics"][whole, row, column], cov[:, column, column]
        push = loadings[target] @ block
        variance = ((push @ spread) * push).sum(axis=(1, 2))
        strength = np.sqrt(variance / (labels == target).sum(axis=1))
        rows[names[source], names[target]] = summary = {"strength": strength.mean()}
        if idata.attrs.get("method") not in spec.optimising_methods:
            summary["lower"], summary["upper"] = central_interval(strength, prob)
            # The push's covariance with the source's log rates is zero just when the block is.
            signed = leading[target] @ block @ spread @ leading[source].mT
            summary["p_none"] = _tail_at_zero(signed.reshape(len(signed), -1))
        if "coupled" in draws:
            summary["p_coupled"] = draws["coupled"][whole, target, source].mean()
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["source", "target"])
    if table.isna().any(axis=None):
        raise ValueError(
            f"`idata` has latents for {len(cov)} draws, and a test of coupling needs "
            f"{10 * p * p}. Raise `draws` or `latent_budget`."
        )
    if "p_none" in table:
        table["p_corrected"] = _holm(table["p_none"])
    return table

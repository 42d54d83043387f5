"""How much of each cluster's activity is evoked, shared and its own."""

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import probability
from latentzoo.models.common.draws import central_interval, each_draw
from latentzoo.models.common.storage import chain_draws, draws_with_latents
from latentzoo.models.poisson.specification import PoissonSpecification, poisson_specification
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.dense import Array

_MOST_DRAWS = 500


def _covariance(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    return centred.T @ centred / len(centred)


def _uncertainty(spec: PoissonSpecification, draws: State) -> Array:
    """Return the covariance that the mean of the latents lacks, averaged over observed bins."""
    problem, ((*_, paths, _),) = spec.problem, spec.approximations(draws)
    assert paths.spread is not None
    (row, col), cov = problem.pairs, np.zeros(problem.within.shape)
    cov[row, col] = cov[col, row] = paths.spread.entries[spec.table.observed_rows].mean(axis=0)
    return cov


def _chance_response(spec: PoissonSpecification, latents: Array, drawn: bool) -> Array:
    """Return the covariance that the latents' chance means add to the evoked response.

    The prior of `evoked_latent` is broad, so it takes in the latents' mean over a condition's
    trials. A draw has that much again, as its uncertainty.
    """
    design, watched = spec.problem.design, spec.table.observed_rows
    trials = zip(spec.table.split(latents), spec.table.split(watched), strict=True)
    weights = np.array(
        [
            design.basis[: len(seen)][seen].T @ (path[seen] - path[seen].mean(axis=0))
            for path, seen in trials
            if seen.any()
        ]
    )  # (trial, cosine, latent)
    conditions = len(design.parts)
    freedom = len(weights) - (0 if drawn else conditions)  # an estimate has lost its means
    weights *= np.sqrt(conditions / (freedom * len(design.basis) * watched.sum()))
    prior_var = spec.problem.latent_effect_vars[: design.terms]
    taken = prior_var / (prior_var + (weights**2).sum(axis=0))
    weights = (weights * np.sqrt(taken**2 + drawn * taken)).reshape(-1, latents.shape[1])
    return weights.T @ weights


def _variances(
    spec: PoissonSpecification, draw: State, extra: Array | float, drawn: bool
) -> dict[str, Array]:
    """Return the variance, over the observed bins, of each part of each neuron's log rate."""
    problem, design, watched = spec.problem, spec.problem.design, spec.table.observed_rows
    effects, loading = problem.joined_effects(draw), spec.loading_matrices(draw)
    cov = _covariance(draw[LATENTS][watched]) + extra

    def through(weights: Array, cov: Array) -> Array:
        return ((weights @ cov) * weights).sum(axis=1)

    parts, own, shared = {}, slice(problem.own), slice(problem.own, None)
    if design.terms:
        table = design.waves(spec.evoked_weights(draw)).reshape(-1, problem.neurons)
        often = np.bincount(design.cell[watched], minlength=len(table)) / watched.sum()
        chance = _chance_response(spec, draw[LATENTS], drawn)
        parts["evoked"] = often @ (table - often @ table) ** 2 - through(loading, chance)
        cov = cov if drawn else cov + chance
    if count := design.n_covariates:
        parts["covariates"] = through(effects[:, :count], _covariance(design.covariates[watched]))
    if problem.q:
        parts["shared"] = through(loading[:, shared], cov[shared, shared])
    return parts | {"own": through(loading[:, own], cov[own, own])}


def activity_shares(idata: xr.DataTree, *, prob: float = 0.9) -> pd.DataFrame:
    """Summarise how much of each cluster's activity is evoked, shared and its own.

    A part's variance is that of its term in the log rates, over the observed bins, averaged over
    the cluster's neurons in proportion to their mean counts. Spiking noise is no part. The evoked
    part is net of what the latents' chance means over each condition's trials add to it.

    Parameters
    ----------
    idata : DataTree
        A fit of `poisson_lds`.
    prob : float
        The probability in the central interval.

    Returns
    -------
    pandas.DataFrame
        Indexed by cluster and by those parts that the model has: "evoked", "covariates", "shared"
        and "own". ``share`` is the posterior mean of a part's variance over the sum of them all,
        ``lower`` and ``upper`` bound it, and ``variance`` is its own mean. A point estimate has no
        bounds. Inferred clusters are those of the representative partition.

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(2, 10, 1, 30, 30, evoked=1.0, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, 1, spikes.clusters, evoked=True)
    >>> lz.activity_shares(lz.fit(model, "em", progressbar=False))["share"]["A"].idxmax()
    'evoked'
    """
    spec, prob = poisson_specification(idata), probability(prob, "prob")
    draws, method = draws_with_latents(idata, spec), idata.attrs.get("method")
    extra = _uncertainty(spec, draws) if method == "em" else 0.0
    drawn = method not in spec.optimising_methods
    each = [_variances(spec, draw, extra, drawn) for draw in each_draw(draws, _MOST_DRAWS)]
    variances = np.array([list(parts.values()) for parts in each])  # (draw, part, neuron)
    labels, rows = spec.partition(chain_draws(idata, spec)), {}
    for j in np.unique(labels):
        weights = spec.problem.data.mean_counts * (labels == j)
        totals = np.maximum(variances @ weights / weights.sum(), 0.0)
        shares = totals / totals.sum(axis=1, keepdims=True)
        for part, share, total in zip(each[0], shares.T, totals.T, strict=True):
            rows[spec.cluster_names[j].item(), part] = row = {"share": share.mean()}
            if drawn:
                row["lower"], row["upper"] = central_interval(share, prob)
            row["variance"] = total.mean()
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["cluster", "part"])

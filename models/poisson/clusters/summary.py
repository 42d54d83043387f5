"""What a fit says about the clusters."""

import arviz as az
import numpy as np
import xarray as xr

from latentzoo.models.common.storage import chain_draws
from latentzoo.models.poisson.clusters import partitions
from latentzoo.models.poisson.clusters.specification import ClusterSpecification
from latentzoo.models.poisson.specification import poisson_specification
from latentzoo.samplers.kernels.dense import Array


def _convergence(values: Array) -> tuple[float, float]:
    """Return R-hat and the bulk ESS of (chain, draw) values; a lone chain is split in two."""
    if np.ptp(values) <= 1e-9:
        return 1.0, values.size
    halves = values[:, : values.shape[1] // 2 * 2].reshape(2, -1) if len(values) == 1 else values
    with np.errstate(all="ignore"):
        return az.rhat(halves, method="z_scale"), az.ess(values)


def cluster_summary(idata: xr.DataTree) -> xr.Dataset:
    """Summarise inferred clusters in ways that do not depend on how each draw numbers them.

    Parameters
    ----------
    idata : DataTree
        A fit of `poisson_lds` with ``clusters="infer"``.

    Returns
    -------
    xarray.Dataset
        ``co_clustering`` (channel, channel_bis) is the probability that two neurons share a
        cluster, and ``co_clustering_by_chain`` the same from each chain. ``count_probability``
        (n_clusters) is the posterior of the number of clusters. ``partition`` (channel) is the
        sampled partition that gets the fewest pairs wrong on average (Binder's loss), and
        ``confidence`` each neuron's mean probability of being with its fellows there.
        ``chain_gap`` is the largest difference between chains in any pair's probability;
        ``r_hat`` and ``ess_bulk`` are those of the count and of the loss, and are 1 and the number
        of draws for one that never varies.

    Examples
    --------
    These chains are short, so `fit` will warn.

    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(2, 6, n_bins=400, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, 2, "infer")
    >>> idata = lz.fit(model, draws=100, tune=100, chains=2, random_seed=0, progressbar=False)
    >>> int(lz.cluster_summary(idata)["count_probability"].idxmax())
    2
    """
    spec = poisson_specification(idata)
    if not isinstance(spec, ClusterSpecification):
        raise TypeError('`idata` has known clusters. Fit a model with `clusters="infer"`.')
    draws = chain_draws(idata, spec)
    labels = spec.labels_in(draws)
    by_chain = np.array([partitions.together(chain) for chain in labels])
    pooled, best = by_chain.mean(axis=0), spec.partition(draws)
    fellows = (best[:, None] == best) & ~np.eye(len(best), dtype=bool)
    alone = 2.0 - pooled.sum(axis=1)  # a lower bound, for a neuron that has no fellows
    confidence = np.where(
        fellows.any(axis=1),
        (pooled * fellows).sum(axis=1) / np.maximum(fellows.sum(axis=1), 1),
        np.maximum(alone, 0.0),
    )
    counts, slots = partitions.cluster_counts(labels), len(spec.cluster_names)
    judged = (counts.astype(np.float64), partitions.disagreement(labels, pooled))
    r_hat, ess = np.array([_convergence(values) for values in judged], dtype=np.float64).T
    count_probability = np.bincount(counts.ravel(), minlength=slots + 1)[1:] / counts.size
    pair, channels = ("channel", "channel_bis"), spec.table.columns
    return xr.Dataset(
        {
            "co_clustering": (pair, pooled),
            "co_clustering_by_chain": (("chain", *pair), by_chain),
            "count_probability": ("n_clusters", count_probability),
            "partition": ("channel", spec.cluster_names[best]),
            "confidence": ("channel", confidence),
            "chain_gap": partitions.chain_gap(labels),
            "r_hat": ("quantity", r_hat),
            "ess_bulk": ("quantity", ess),
        },
        {
            "channel": channels,
            "channel_bis": channels,
            "chain": idata["posterior"]["chain"].to_numpy(),
            "n_clusters": np.arange(1, slots + 1),
            "quantity": ["n_clusters", "partition_loss"],
        },
    )

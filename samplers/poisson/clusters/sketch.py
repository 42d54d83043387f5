"""A first partition when latents are shared, from factor analysis of the smooth covariance.

The leading components of all the neurons mix what they share with what the largest clusters own.
So shared factors and clusters are fitted together, by EM in which each neuron picks its cluster.
"""

import numpy as np

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.clusters.affinity import Affinity
from latentzoo.samplers.poisson.layout import Layout
from latentzoo.samplers.poisson.records import Indices

_MOST_CLUSTERS = 8  # with more, the leading components are mostly the shared ones anyway
_STARTS = 8
_STEPS = 40
_LEAST_NOISE = 0.5  # the covariance is scaled so that noise has a variance of about one


def _fit(cov: Array, layout: Layout, loading: Array) -> tuple[Indices, float]:
    """Return the labels that EM ends at, and twice the log likelihood of one sample."""
    options, neurons = layout.columns_for(np.arange(layout.clusters)), np.arange(len(cov))
    noise = np.maximum(np.diag(cov), _LEAST_NOISE)
    for _ in range(_STEPS):
        scaled = loading.T / noise
        spread = np.linalg.inv(scaled @ loading + np.eye(layout.size))
        moments = cov @ (spread @ scaled).T
        value = np.linalg.slogdet(spread)[1] + np.vdot(moments, scaled.T)
        value -= (np.log(noise) + np.diag(cov) / noise).sum()
        gram = (spread + spread @ scaled @ moments)[options[:, :, None], options[:, None, :]]
        fits = np.einsum("jab,ijb->ija", np.linalg.inv(gram), moments[:, options])
        gains = (fits * moments[:, options]).sum(axis=-1)
        labels = gains.argmax(axis=1)
        loading = layout.spread(fits[neurons, labels], labels)
        noise = np.maximum(np.diag(cov) - gains[neurons, labels], _LEAST_NOISE)
    return labels, float(value)


def sketch_partition(score: Affinity, q: int, most: int) -> Indices:
    """Return the best of several fits, over numbers of clusters. It depends on the counts alone."""
    cov, rng, found = score.scatter[1] / score.samples, np.random.default_rng(0), []
    for clusters in range(1, min(most, _MOST_CLUSTERS) + 1):
        for _ in range(_STARTS if clusters > 1 else 1):
            layout = Layout(rng.integers(clusters, size=len(cov)), clusters, score.p, q, "diagonal")
            start = layout.spread(rng.standard_normal((len(cov), score.p + q)))
            labels, value = _fit(cov, layout, start)
            labels = np.unique(labels, return_inverse=True)[1]
            found.append((0.5 * score.samples * value - 2.0 * score.penalty * labels.max(), labels))
    return max(found, key=lambda pair: pair[0])[1]

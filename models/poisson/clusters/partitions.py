"""Summaries of sampled partitions that no relabelling changes."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.clusters.mixture import Labels


def cluster_counts(labels: Labels) -> Labels:
    """Return the number of occupied clusters in each (..., neuron) partition."""
    return 1 + (np.diff(np.sort(labels, axis=-1), axis=-1) > 0).sum(axis=-1)


def together(labels: Labels) -> Array:
    """Return how often each pair of neurons shares a cluster in (draw, neuron) partitions."""
    distinct, counts = np.unique(labels, axis=0, return_counts=True)
    masks = (distinct == slot for slot in np.unique(distinct))
    return np.asarray(sum((mask.T * (counts / counts.sum())) @ mask for mask in masks))


def disagreement(labels: Labels, probability: Array) -> Array:
    """Return the expected number of pairs that each partition gets wrong (Binder's loss)."""
    distinct, which = np.unique(labels.reshape(-1, labels.shape[-1]), axis=0, return_inverse=True)
    masks = ((distinct == slot) * 1.0 for slot in np.unique(distinct))
    loss = sum(((mask @ (1.0 - 2.0 * probability)) * mask).sum(axis=1) for mask in masks)
    return 0.5 * np.asarray(loss + probability.sum())[which].reshape(labels.shape[:-1])


def representative(labels: Labels) -> Labels:
    """Return the sampled partition with the least expected loss."""
    return labels[np.argmin(disagreement(labels, together(labels)))]


def chain_gap(labels: Labels) -> float:
    """Return the most that two chains, or one chain's halves, differ in a pair's probability."""
    chains = np.array_split(labels[0], 2) if len(labels) == 1 and labels.shape[1] > 1 else labels
    return float(np.ptp([together(chain) for chain in chains], axis=0).max())


def matching_orders(labels: Labels, slots: int, named: int) -> Labels:
    """Return, for each draw, which of its slots to put in each place; the first `named` stay.

    The others follow the representative partition's clusters, largest first.
    """
    target = np.eye(slots)[representative(labels)][:, named:]
    target = target[:, np.lexsort((target.argmax(axis=0), -target.sum(axis=0)))]
    distinct, which = np.unique(labels, axis=0, return_inverse=True)
    orders = []
    for row in distinct:
        own = np.eye(slots)[row][:, named:]
        # Among equals, occupied slots come first.
        overlap = target.T @ own - 1e-6 * np.outer(np.arange(slots - named), own.any(axis=0))
        orders.append([*range(named), *(named + linear_sum_assignment(overlap, maximize=True)[1])])
    return np.array(orders)[which]

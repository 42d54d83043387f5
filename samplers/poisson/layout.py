"""Which latents belong to which cluster, and which neurons load on them."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.records import Indices


class Layout:
    """Each cluster's `p` latents in turn, then `q` shared ones. Each such group is a block."""

    def __init__(self, labels: Indices, clusters: int, p: int, q: int, process_noise: str) -> None:
        self.labels, self.clusters, self.process_noise = labels, clusters, process_noise
        self.neurons, self.p, self.q = len(labels), p, q
        self.own = clusters * p
        self.size = self.own + q
        self.members = [np.flatnonzero(labels == j) for j in range(clusters)]
        self.cluster_sizes = np.bincount(labels, minlength=clusters)
        self.block_of = np.minimum(np.arange(self.size) // p, clusters)
        self.blocks = [slice(j * p, j * p + p) for j in range(clusters)]
        self.blocks += [slice(self.own, self.size)] * bool(q)
        self.within = self.block_of[:, None] == self.block_of
        self.loaders = np.append(self.cluster_sizes, self.neurons)[self.block_of]
        self.columns = self.columns_for(labels)
        group = {
            "diagonal": np.arange(self.size),
            "block": self.block_of,
            "full": np.zeros(self.size, dtype=np.int64),
        }[process_noise]
        self.noise_mask = group[:, None] == group
        self.noise_edges = np.append(np.flatnonzero(np.diff(group, prepend=-1)), self.size)
        self.noise_sizes = self.noise_mask.sum(axis=1)

    def columns_for(self, labels: Indices) -> Indices:
        """Return the (..., N, p + q) positions of each neuron's latents."""
        own = labels[..., None] * self.p + np.arange(self.p)
        shared = np.broadcast_to(np.arange(self.own, self.size), (*labels.shape, self.q))
        return np.concatenate([own, shared], axis=-1)

    def shared_first(self) -> list[tuple[slice, Indices]]:
        """Return each block with the neurons that load on it."""
        shared = [(self.blocks[-1], np.arange(self.neurons))] if self.q else []
        return shared + list(zip(self.blocks, self.members, strict=False))

    @cached_property
    def noise_blocks(self) -> list[slice]:
        """The blocks of ``Q`` that are not zero."""
        return [slice(*ends) for ends in pairwise(self.noise_edges.tolist())]

    @cached_property
    def pairs(self) -> Indices:
        """The (2, pair) row and column of each product of two loadings that a neuron can have."""
        together = self.within | (self.block_of == self.clusters)
        return np.array(np.nonzero(np.triu(together)))

    @cached_property
    def pair_places(self) -> Indices:
        """Each neuron's (p + q, p + q) positions among `pairs`."""
        place, (row, col) = np.zeros((self.size,) * 2, dtype=np.int64), self.pairs
        place[row, col] = place[col, row] = np.arange(len(row))
        return place[self.columns[:, :, None], self.columns[:, None, :]]

    def spread(self, loading: Array, labels: Indices | None = None) -> Array:
        """Return the (..., N, D) loading matrix. `labels` may differ from draw to draw."""
        out = np.zeros((*loading.shape[:-1], self.size))
        if labels is None:
            out[..., np.arange(self.neurons)[:, None], self.columns] = loading
        else:
            np.put_along_axis(out, self.columns_for(labels), loading, axis=-1)
        return out

    def gather(self, matrix: Array, labels: Indices | None = None) -> Array:
        """Invert `spread`."""
        if labels is None:
            return matrix[..., np.arange(self.neurons)[:, None], self.columns]
        return np.take_along_axis(matrix, self.columns_for(labels), axis=-1)

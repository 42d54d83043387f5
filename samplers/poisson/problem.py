"""A recording's arrays, and the index arithmetic that every update needs."""

from copy import copy
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.blocks import block_diagonal, diagonal_blocks
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.tridiagonal import Nodes
from latentzoo.samplers.poisson.records import Parameters, Prior

_LARGEST_LOG_RATE = 100.0
_PIECE = 100_000  # counts
_TRANSIENT = 100  # bins after which the paths' factor is treated as steady


class Problem:
    """Counts (NaN where missing), trial lengths, cluster labels, sizes and the prior."""

    def __init__(
        self,
        counts: Array,
        lengths: tuple[int, ...],
        labels: NDArray[np.int64],
        n_clusters: int,
        n_latents: int,
        process_noise: str,
        prior: Prior,
    ) -> None:
        self.prior, self.p, self.process_noise = prior, n_latents, process_noise
        self._set_clusters(labels, np.full((n_clusters * n_latents,) * 2, prior.dynamics_var))
        gaps = np.isnan(counts)
        self.counts, self.seen = (
            np.ascontiguousarray(np.where(gaps, 0.0, counts)),
            np.ascontiguousarray(~gaps) if gaps.any() else None,
        )
        self.lengths = np.array([length for length in lengths if length])
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.n, self.neurons = counts.shape
        self.transitions = self.n - len(self.starts)
        self.first = np.zeros(self.n, dtype=bool)
        self.first[self.starts] = True
        self.continues = np.append(~self.first[1:], False)
        self.row_nodes = Nodes(np.arange(self.n), np.where(self.first, -1, np.arange(self.n) - 1))

    def _set_clusters(self, labels: NDArray[np.int64], dynamics_var: Array) -> None:
        self.labels, self.prior = labels, self.prior._replace(dynamics_var=dynamics_var)
        self.size, self.clusters = len(dynamics_var), len(dynamics_var) // self.p
        self.block = {"diagonal": 1, "block": self.p, "full": self.size}[self.process_noise]
        self.members = [np.flatnonzero(labels == j) for j in range(self.clusters)]
        self.cluster_sizes = np.array([len(members) for members in self.members])

    def relabelled(self, labels: NDArray[np.int64], dynamics_var: Array) -> "Problem":
        """Return the same counts with other clusters, and (D, D) variances for their dynamics."""
        _, pieces, other = self.shared_nodes, self.pieces, copy(self)
        other._set_clusters(labels, dynamics_var)
        other.pieces = [
            (rows, other if piece is self else piece.relabelled(labels, dynamics_var))
            for rows, piece in pieces
        ]
        return other

    def subset(
        self, neurons: NDArray[np.int64], labels: NDArray[np.int64], n_clusters: int
    ) -> "Problem":
        """Return the problem of some neurons, with other clusters."""
        counts, prior = self.counts[:, neurons], self.prior
        counts = counts if self.seen is None else np.where(self.seen[:, neurons], counts, np.nan)
        prior = prior._replace(
            baseline_mean=prior.baseline_mean[neurons], dynamics_var=prior.dynamics_var[0, 0]
        )
        return Problem(
            counts, tuple(self.lengths), labels, n_clusters, self.p, self.process_noise, prior
        )

    @cached_property
    def shared_nodes(self) -> tuple[Nodes, NDArray[np.bool_]]:
        """Nodes shared by the bins at one position in their trials, and which nodes continue."""
        position = np.minimum(np.arange(self.n) - np.repeat(self.starts, self.lengths), _TRANSIENT)
        keys, of_row = np.unique(position + (_TRANSIENT + 1) * ~self.continues, return_inverse=True)
        return Nodes(of_row, keys % (_TRANSIENT + 1) - 1), keys <= _TRANSIENT

    @cached_property
    def pieces(self) -> list[tuple[slice, "Problem"]]:
        """Groups of whole trials that are small enough to work on within the cache."""
        count = self.n * self.neurons // _PIECE + 1
        group = self.starts * (count + (count > 1) * (count % 2)) // self.n  # even, for two cores
        if not group[-1]:
            return [(slice(None), self)]
        counts = self.counts if self.seen is None else np.where(self.seen, self.counts, np.nan)
        options, pieces = (self.labels, self.clusters, self.p, self.process_noise, self.prior), []
        for trials in np.split(np.arange(len(group)), np.flatnonzero(np.diff(group)) + 1):
            lengths, first = tuple(self.lengths[trials]), self.starts[trials[0]]
            rows = slice(first, first + sum(lengths))
            pieces.append((rows, Problem(counts[rows], lengths, *options)))
        return pieces

    def by_trial(self, per_bin: Array) -> Array:
        """Sum over the bins of each trial that has any."""
        return np.add.reduceat(per_bin, self.starts)

    def spread(self, loading: Array, labels: NDArray[np.int64] | None = None) -> Array:
        """Return the (..., N, D) loading matrix, zero outside each neuron's cluster."""
        if labels is not None:  # which may differ from draw to draw
            member = labels[..., None, None] == np.arange(self.clusters)[:, None]
            return (member * loading[..., None, :]).reshape(*loading.shape[:-1], self.size)
        out = np.zeros((*loading.shape[:-1], self.clusters, self.p))
        out[..., np.arange(self.neurons), self.labels, :] = loading
        return out.reshape(*loading.shape[:-1], self.size)

    def log_rates(self, state: Parameters, x: Array) -> Array:
        """Return the (n, N) log rates."""
        out = x @ self.spread(state.loading).T
        out += state.baseline
        return out

    def rates(self, log_rates: Array) -> Array:
        """Exponentiate without overflow, with zero where counts are missing."""
        out = np.minimum(log_rates, _LARGEST_LOG_RATE)
        np.exp(out, out=out)
        if self.seen is not None:
            out *= self.seen
        return out

    def information(self, loading: Array, weights: Array) -> Array:
        """Return ``C' diag(w) C`` for each row of weights, as (row, D, D)."""
        row, col, place = self._triangle
        outer, out = (
            loading[:, row] * loading[:, col],
            np.empty((len(weights), self.clusters, len(row))),
        )
        for j, members in enumerate(self.members):
            out[:, j] = self.columns(weights, j) @ outer[members]
        blocks = out.take(place, axis=-1)
        return blocks[:, 0] if self.clusters == 1 else block_diagonal(blocks)

    @cached_property
    def _triangle(self) -> tuple[NDArray[np.int64], ...]:
        """The upper triangle of a cluster's block, and each entry's place in it."""
        row, col = np.triu_indices(self.p)
        place = np.empty((self.p, self.p), dtype=np.int64)
        place[row, col] = place[col, row] = np.arange(len(row))
        return row, col, place

    def half_variances(self, loading: Array, cov: Array) -> Array:
        """Return half the variance of each log rate, which adds to the log of its mean rate."""
        row, col, _ = self._triangle
        corner = self.p * (self.size + 1) * np.arange(self.clusters)[:, None]
        blocks = cov.reshape(self.n, -1).take(corner + row * self.size + col, axis=1)
        outer = np.where(row == col, 0.5, 1.0) * loading[:, row] * loading[:, col]
        if self.clusters == 1:
            return blocks[:, 0] @ outer.T
        out = np.empty((self.n, self.neurons))
        for j, members in enumerate(self.members):
            out[:, members] = blocks[:, j] @ outer[members].T
        return out

    def columns(self, array: Array, cluster: int) -> Array:
        """Return the columns of one cluster's neurons, without a copy if they are adjacent."""
        members = self.members[cluster]
        adjacent = len(members) and members[-1] - members[0] == len(members) - 1
        return array[:, members[0] : members[-1] + 1] if adjacent else array[:, members]

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each of the model's variables."""
        d, p = self.size, self.p
        noise = {"diagonal": (d,), "block": (self.clusters, p, p), "full": (d, d)}
        return {
            "baseline": (self.neurons,),
            "loading": (self.neurons, p),
            "dynamics": (d, d),
            "drift": (d,),
            "process_cov": noise[self.process_noise],
            "initial_mean": (d,),
            "latents": (self.n, d),
        }

    def dense_noise(self, process_cov: Array) -> Array:
        """Turn ``process_cov`` as the graph holds it, with any leading axes, into (..., D, D)."""
        if self.process_noise == "diagonal":
            return block_diagonal(process_cov[..., None, None])
        return block_diagonal(process_cov) if self.process_noise == "block" else process_cov

    def compact_noise(self, dense: Array) -> Array:
        """Invert `dense_noise`."""
        if self.process_noise == "diagonal":
            return np.einsum("...ii->...i", dense)
        return diagonal_blocks(dense, self.p) if self.process_noise == "block" else dense

    def named(self, state: Parameters) -> State:
        """Name the parameters as the graph does."""
        return state._asdict() | {"process_cov": self.compact_noise(state.process_cov)}

    def parameters(self, state: State) -> Parameters:
        """Invert `named`."""
        record = Parameters(
            *(np.array(state[name], float, order="C") for name in Parameters._fields)
        )
        return record._replace(process_cov=self.dense_noise(record.process_cov))

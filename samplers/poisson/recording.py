"""Counts and their trials, with what can be worked out from them once."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import gammaln

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.padded import pad, thin_cross
from latentzoo.samplers.kernels.tridiagonal import Nodes
from latentzoo.samplers.poisson.design import Design
from latentzoo.samplers.poisson.records import Counts, Indices
from latentzoo.samplers.poisson.schedule import Schedule, schedule_of

_PIECE = 150_000  # counts
_TURNS = 8  # trials whose solves overlap


def weighted_grams(weights: Array, design: Array) -> Array:
    """Return ``design' diag(w) design`` for each column ``w`` of `weights`."""
    row, col = np.triu_indices(design.shape[1])
    step, sums = max(2_000_000 // len(row), 1), pad(np.zeros((len(row), weights.shape[1])))
    for first in range(0, len(design), step):
        part = design[first : first + step]
        products = np.ascontiguousarray(part[:, row] * part[:, col])
        sums += thin_cross(products, pad(weights[first : first + step]))
    out = np.empty((weights.shape[1], design.shape[1], design.shape[1]))
    out[:, row, col] = out[:, col, row] = sums[:, : len(out)].T
    return out


class Recording:
    """Counts (NaN where missing), the lengths of their trials, and the known inputs."""

    def __init__(self, values: Array, lengths: Sequence[int] | Indices, design: Design) -> None:
        self.values, self.design, gaps = values, design, np.isnan(values)
        self.counts = np.ascontiguousarray(np.where(gaps, 0.0, values))
        self.seen = np.ascontiguousarray(~gaps) if gaps.any() else None
        self.padded = Counts(
            pad(values, np.nan), design.cell, np.ascontiguousarray(design.covariates)
        )
        self.lengths = np.array([length for length in lengths if length])
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.n = len(values)
        self.transitions = self.n - len(self.starts)
        self.position = np.arange(self.n) - np.repeat(self.starts, self.lengths)
        self.first = self.position == 0
        self.continues = np.append(~self.first[1:], False)
        self.bins_seen = self.n - gaps.sum(axis=0)
        # Half a spike keeps the log rate of a silent neuron finite.
        self.mean_counts = (self.counts.sum(axis=0) + 0.5) / np.maximum(self.bins_seen, 1)

    def by_trial(self, per_bin: Array) -> Array:
        """Sum over the bins of each trial that has any."""
        return np.add.reduceat(per_bin, self.starts)

    @cached_property
    def _order(self) -> Indices:
        trial = np.cumsum(self.first) - 1
        return np.lexsort((trial, self.position, trial // _TURNS))

    @cached_property
    def row_nodes(self) -> tuple[Nodes, Indices]:
        """A node for each bin, and its position in `Transitions.precisions`."""
        rows = np.arange(self.n)
        nodes = Nodes(rows, np.where(self.first, -1, rows - 1), self._order)
        return nodes, self.first + 2 * self.continues

    @cached_property
    def schedule(self) -> Schedule:
        """The order of the rows in the joint move."""
        return schedule_of(self.lengths, self.position, self.design.cell)

    @cached_property
    def pieces(self) -> list[Indices]:
        """The edges of the trials in each of the groups that threads share out."""
        count = self.values.size // _PIECE + 1
        count = min(count + (count > 1) * (count % 2), 16)  # even, for two cores
        group = self.starts * count // self.n
        cuts = [0, *(np.flatnonzero(np.diff(group)) + 1), len(group)]
        edges = np.append(self.starts, self.n)
        return [edges[a : b + 1] for a, b in pairwise(cuts)]

    @cached_property
    def log_factorials(self) -> Array:
        """Their sum in each bin."""
        return gammaln(self.counts + 1.0).sum(axis=1)

    @cached_property
    def histogram(self) -> tuple[Indices, Array, Indices]:
        """Each neuron, each count above zero that it has, and how often."""
        row, neuron = np.nonzero(self.counts)
        keys, times = np.unique(neuron + 1j * self.counts[row, neuron], return_counts=True)
        return keys.real.astype(np.int64), keys.imag, times

    @cached_property
    def busy_counts(self) -> Array:
        """The count that a neuron's typical spike shares its bin with."""
        return (self.counts * (self.counts - 1.0)).sum(axis=0) / (self.counts.sum(axis=0) + 0.5)

    @cached_property
    def roles(self) -> Array:
        """Whether each bin is a first, is a later one, and has another after it."""
        return np.array([self.first, ~self.first, self.continues], dtype=float)

    @cached_property
    def input_columns(self) -> list[slice]:
        """Each group's positions among a constant and the inputs. The first group has both."""
        return [slice(g.start + bool(k), g.stop + 1) for k, g in enumerate(self.design.groups)]

    @cached_property
    def input_matrices(self) -> list[Array]:
        """Each group's (n, column) values."""
        first, *others = map(self.design.matrix, range(len(self.design.groups)))
        return [np.column_stack([np.ones(self.n), first]), *others]

    @cached_property
    def input_grams(self) -> list[Array]:
        """Each group's (N, column, column) Poisson curvature.

        Near a fit, sums over rates equal sums over counts, so the counts can stand in for them.
        """
        weights = 0.9 * self.counts + 0.1 * self.mean_counts * ~np.isnan(self.values)
        return [weighted_grams(weights, matrix) for matrix in self.input_matrices]

    @cached_property
    def evoked_information(self) -> Array:
        """The diagonals of `input_grams` for the evoked inputs."""
        diagonals = np.hstack([np.einsum("ikk->ik", gram) for gram in self.input_grams])
        return diagonals[:, 1 + self.design.n_covariates :]

    @cached_property
    def lagged_grams(self) -> list[Array]:
        """Each group's products that go with ``Q^-1``, ``Q^-1 A``, ``A' Q^-1``, ``A' Q^-1 A``
        and ``Q0^-1`` when a multiple of it is added to the latents."""
        out = []
        for matrix in self.input_matrices:
            old, new, first = matrix[self.continues], matrix[~self.first], matrix[self.first]
            out.append(
                np.array([new.T @ new, new.T @ old, old.T @ new, old.T @ old, first.T @ first])
            )
        return out

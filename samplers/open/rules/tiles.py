"""A term whose derivative by a block is one dense matrix, repeated: loadings, or latents."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.sparse_cholesky import SparseCholesky
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.read.polynomials import Index, Products, Strand, hashed
from latentzoo.samplers.open.read.terms import Term
from latentzoo.samplers.open.rules.shares import Offsets, Share, derivative

_MOST_KINDS = 40
_LEAST_DENSITY = 0.2


class Tile(NamedTuple):
    """Groups of a term's rows that each see their own columns through the same matrix."""

    rows: Index  # (group, row)
    columns: Index  # (group, column)
    matrix: list[Strand]  # by flat position in (row, column)


def _members(labels: Index, count: int) -> tuple[Index, Index, Index]:
    """Sort positions by label; return them, where each label begins, and each one's place in it."""
    order = np.argsort(labels, kind="stable")
    start = np.searchsorted(labels[order], np.arange(count + 1))
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - start[labels[order]]
    return order, start, place


def find_tiles(term: Term, offsets: Offsets, size: int) -> list[Tile] | None:
    """Return the tiles that make up the derivative, if they are dense and of few kinds."""
    parts = [found for s in term.polynomial.strands if (found := derivative(s, offsets))]
    rows = np.concatenate([strand.rows for _, strand in parts])
    columns = np.concatenate([column for column, _ in parts])
    nodes = term.size + size
    edges = (rows, term.size + columns)
    links = sparse.coo_array((np.ones(len(rows), bool), edges), (nodes, nodes))
    count, labels = connected_components(links, directed=False)
    row_order, row_start, row_place = _members(labels[: term.size], count)
    column_order, column_start, column_place = _members(labels[term.size :], count)
    heights, widths = np.diff(row_start), np.diff(column_start)
    if len(rows) < _LEAST_DENSITY * (heights @ widths):
        return None
    signature = np.zeros(count, dtype=np.uint64)
    for number, (column, strand) in enumerate(parts):
        fields = [row_place[strand.rows], column_place[column], strand.coef.view(np.uint64)]
        fields += [np.full(len(column), number), *(factor.at for factor in strand.factors)]
        np.add.at(signature, labels[strand.rows], hashed(*fields))
    used = np.flatnonzero(heights * widths)
    kinds, kind_of = np.unique(signature[used], return_inverse=True)
    if len(kinds) > _MOST_KINDS:
        return None
    tiles = []
    for groups in (used[kind_of == kind] for kind in range(len(kinds))):
        height, width, matrix = heights[groups[0]], widths[groups[0]], []
        for column, strand in parts:
            own = np.flatnonzero(labels[strand.rows] == groups[0])
            place = row_place[strand.rows[own]] * width + column_place[column[own]]
            matrix += [strand.pick(own, place)] * bool(len(own))
        own_rows = row_order[row_start[groups, None] + np.arange(height)]
        own_columns = column_order[column_start[groups, None] + np.arange(width)]
        tiles.append(Tile(own_rows, own_columns, matrix))
    return tiles


class _Sums:
    """The sums of one kind of tile."""

    def __init__(self, term: Term, tile: Tile) -> None:
        self.term, self.tile = term, tile
        rows, (groups, height) = tile.rows, tile.rows.shape
        self.shape = height, tile.columns.shape[1]
        self.lower = np.tril_indices(self.shape[1])
        self.places = np.concatenate([strand.rows for strand in tile.matrix])
        self.entries = Products(tile.matrix)
        everything = np.arange(term.size)
        self.by_rows = np.array_equal(rows.ravel(), everything)
        self.by_columns = np.array_equal(rows.T.ravel(), everything)
        self.alike_groups = term.weighs_alike(rows, rows[:1])
        self.alike_rows = term.weighs_alike(rows, rows[:, :1]) and groups > 1

    def _arranged(self, flat: Array) -> Array:
        shape = self.tile.rows.shape
        if self.by_rows or self.by_columns:
            return flat.reshape(shape, order="C" if self.by_rows else "F")
        return flat[self.tile.rows]

    def __call__(self, values: Values) -> tuple[Array, Array]:
        """Return each group's lower triangle of the precision, and minus its gradient."""
        term, rows = self.term, self.tile.rows
        entries = self.entries(values)
        matrix = np.bincount(self.places, entries, math.prod(self.shape)).reshape(self.shape)
        if self.alike_groups and term.tilt is None:
            weighted = matrix * term.weights_at(values, rows[0])[:, None]
            return (weighted.T @ matrix)[self.lower], self._arranged(term.rows(values)) @ weighted
        if self.alike_rows and term.tilt is None:
            weights = term.weights_at(values, rows[:, 0])[:, None]
            slope = weights * (self._arranged(term.rows(values)) @ matrix)
            return weights * (matrix.T @ matrix)[self.lower], slope
        weights = self._arranged(term.weights(values))
        slope = self._arranged(term.pull(values)) @ matrix
        if len(rows) > self.shape[1]:
            return weights @ (matrix[:, self.lower[0]] * matrix[:, self.lower[1]]), slope
        return ((matrix.T * weights[:, None]) @ matrix)[:, *self.lower], slope


class TiledShare(Share):
    """Forms each matrix once, and leaves the sums over its rows to BLAS."""

    def __init__(self, term: Term, tiles: list[Tile]) -> None:
        self.term, self._kinds = term, [_Sums(term, tile) for tile in tiles]
        self._entries = [
            [kind.tile.columns[:, half] for half in kind.lower] for kind in self._kinds
        ]
        self.rows, self.columns = (
            np.concatenate([part.ravel() for part in side])
            for side in zip(*self._entries, strict=True)
        )

    def bind(self, solver: SparseCholesky) -> None:
        self._slots = [solver.slots(*entries) for entries in self._entries]
        self._ranks = [solver.rank[kind.tile.columns] for kind in self._kinds]

    def add(self, values: Values, precision: Array, gradient: Array) -> None:
        scalar = self.term.scalar(values)
        for kind, slots, ranks in zip(self._kinds, self._slots, self._ranks, strict=True):
            triangles, slope = kind(values)
            precision[slots] += scalar * triangles
            gradient[ranks] -= scalar * slope

"""The order in which the joint move visits the bins.

Trials go in groups, which stay in the cache. Within a group, rows are sorted by their position in
the trial, so that one small matrix serves a whole span of rows.
"""

from typing import NamedTuple

import numpy as np

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.tridiagonal import Nodes
from latentzoo.samplers.poisson.records import Indices

_GROUP = 16  # trials
_TRANSIENT = (100, 2000)
"""The fewest and the most bins after which the paths' factor is treated as steady."""
_TRANSIENT_SHARE = 0.02  # of all bins; a node costs ten rows


class Schedule(NamedTuple):
    """Bins at one position in their trials share a node. A key is a node with a cell."""

    order: Indices  # each row's place in the recording
    groups: Indices  # (group + 1, 2): the first span and the first row
    spans: Indices  # (span, 4): from and to within the group, the lag of the bins before, the node
    nodes: Nodes  # of the recording's rows
    kind: Indices  # of each node, in `Transitions.precisions`
    uses: Array  # each node's number of rows
    key: Indices  # of each row
    key_node: Indices
    key_cell: Indices


def _nodes(lengths: Indices, position: Indices) -> tuple[Nodes, Indices]:
    transient = int(np.clip(_TRANSIENT_SHARE * len(position), *_TRANSIENT))
    is_last = position == np.repeat(lengths - 1, lengths)
    codes = np.minimum(position, transient) + (transient + 1) * is_last
    distinct, of_row = np.unique(codes, return_inverse=True)
    parent = distinct % (transient + 1) - 1
    return Nodes(of_row, parent, np.arange(len(codes))), (parent < 0) + 2 * (distinct <= transient)


def schedule_of(lengths: Indices, position: Indices, cell: Indices) -> Schedule:
    """Order the rows. Longer trials come first, so that those that go on are side by side."""
    nodes, kind = _nodes(lengths, position)
    rank = np.repeat(np.argsort(np.argsort(-lengths, kind="stable")), lengths)
    order = np.lexsort((rank, position, rank // _GROUP))
    place = np.argsort(order)
    lag = np.where(position == 0, 0, place - np.roll(place, 1))[order]
    group, node = rank[order] // _GROUP, nodes.of_row[order]

    starts = np.flatnonzero(np.diff([group, node, lag], prepend=-1).any(axis=0))
    first_rows = np.searchsorted(group, np.arange(group[-1] + 2))
    edges = np.array([starts, np.append(starts[1:], len(order))]) - first_rows[group[starts]]
    cells = cell.max() + 1
    keys, key = np.unique(node * cells + cell[order], return_inverse=True)
    return Schedule(
        order,
        np.column_stack([np.searchsorted(starts, first_rows), first_rows]),
        np.column_stack([*edges, lag[starts], node[starts]]),
        nodes,
        kind,
        np.bincount(node).astype(float),
        key,
        *np.divmod(keys, cells),
    )

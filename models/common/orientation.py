"""Bring the draws of a hand-written factor model to one orientation."""

from typing import NamedTuple

import numpy as np

from latentzoo.models.common.symmetry import Block, aligning_rotations, signed_permutations
from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.read.density import GraphDensity
from latentzoo.samplers.open.read.symmetry import Columns, Symmetry, alike, side_by_side, symmetries

_MOST_ROWS, _MOST_DRAWS = 200, 250
_APART = 4.0
"""Standard deviations between the means of chains that face different ways."""
_LEAST_LEFT = 0.6
"""The share of their variance that factors at rest keep, however each draw is rotated."""


class Oriented(NamedTuple):
    """(chain, draw, ...) arrays, and whether they were turned and now all face one way."""

    draws: State
    aligned: bool


def _anchors(symmetry: Symmetry, table: Array) -> list[Array]:
    """Return (draw, row, factor) values of each sort of entry, the likeliest loadings first.

    Rows weigh alike, whatever their units.
    """
    anchors = []
    for own in sorted(symmetry.entries, key=lambda own: len(own) <= symmetry.size):
        values = table[:, own[:: -(-len(own) // _MOST_ROWS)]]
        lengths = np.sqrt((values**2).mean(axis=(0, 2), keepdims=True))
        anchors.append(values / np.maximum(lengths, np.finfo(float).tiny))
    return anchors


def _maps(symmetry: Symmetry, table: Array) -> Array:
    """Return, for each draw, the map that brings it nearest the others."""
    anchors = _anchors(symmetry, table)
    if symmetry.kind == "rotation":
        return aligning_rotations(anchors[0])
    if symmetry.kind == "swap":
        return signed_permutations(anchors[0])
    # The smallest variable may hardly know the sign, so all have a say.
    signs = aligning_rotations(np.hstack(anchors), [Block(np.eye(1), rotates=False)])
    return signs if ((anchors[0] @ signs).mean(axis=0) ** 3).sum() >= 0 else -signs


def _chains_agree(draws: Array) -> bool:
    """Whether nothing sets chains apart, as a swap that is no exact symmetry would."""
    gap, spread = np.ptp(draws.mean(axis=1), axis=0), np.sqrt(draws.var(axis=1).mean(axis=0))
    return bool((gap <= _APART * spread).all())


def _are_at_rest(factors: Symmetry, table: Array) -> bool:
    """Whether factors stay put, and do not wander by rotations that are only nearly symmetries."""
    values = np.hstack(_anchors(factors, table[:: -(-len(table) // _MOST_DRAWS)]))
    left = (values @ aligning_rotations(values)).var(axis=0).sum()
    return len(values) == 1 or bool(left >= _LEAST_LEFT * values.var(axis=0).sum())


def orient(graph: GraphDensity, draws: State) -> Oriented:
    """Undo the symmetries that hold at (chain, draw, ...) arrays of the free variables."""
    found = symmetries(graph, draws)
    if not found:
        return Oriented(draws, False)
    columns = Columns(graph.structure)
    table = columns.table(draws)
    for symmetry in found:
        symmetry.turn(table, _maps(symmetry, table))
    chains = len(next(iter(draws.values())))
    turned = columns.named(table.reshape(chains, -1, columns.count))
    signs = alike([symmetry for symmetry in found if symmetry.kind == "sign"])
    unrotated = [side_by_side("swap", group) for group in signs if len(group) > 1]
    unrotated += [symmetry for symmetry in found if symmetry.kind == "swap"]
    agree = all(_chains_agree(array) for array in turned.values() if array.dtype.kind == "f")
    return Oriented(turned, agree and all(_are_at_rest(each, table) for each in unrotated))

"""Bring the draws of a hand-written factor model to one orientation."""

import math
from typing import NamedTuple

import numpy as np

from latentzoo.models.common.symmetry import Block, aligning_rotations, signed_permutations
from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.density import GraphDensity
from latentzoo.samplers.open.signs import Flip, sign_flips
from latentzoo.samplers.open.symmetry import Symmetry, symmetries

_MOST_ROWS = 200
_APART = 4.0
"""Standard deviations between the means of chains that face different ways."""


class Oriented(NamedTuple):
    """(chain, draw, ...) arrays, and whether they were turned and now all face one way."""

    draws: State
    aligned: bool


def _tables(symmetry: Symmetry, draws: State) -> list[Array]:
    """Return (draw, row, factor) values of each variable, the likeliest loadings first.

    Rows weigh alike, whatever their units.
    """
    tables = []
    by_size = sorted(symmetry.entries.items(), key=lambda item: len(item[1]))
    for name, at in sorted(by_size, key=lambda item: len(item[1]) <= symmetry.size):
        table = draws[name].reshape(len(draws[name]), -1)[:, at[:: -(-len(at) // _MOST_ROWS)]]
        lengths = np.sqrt((table**2).mean(axis=(0, 2), keepdims=True))
        tables.append(table / np.maximum(lengths, np.finfo(float).tiny))
    return tables


def _maps(symmetry: Symmetry, draws: State) -> Array:
    """Return, for each draw, the map that brings it nearest the others."""
    tables = _tables(symmetry, draws)
    if symmetry.kind == "rotation":
        return aligning_rotations(tables[0], [Block(np.eye(symmetry.size), rotates=True)])
    if symmetry.kind == "swap":
        return signed_permutations(tables[0])
    # The smallest variable may hardly know the sign, so all have a say.
    signs = aligning_rotations(np.hstack(tables), [Block(np.eye(1), rotates=False)])
    return signs if ((tables[0] @ signs).mean(axis=0) ** 3).sum() >= 0 else -signs


def _chains_agree(flip: Flip, draws: State) -> bool:
    """Whether nothing is left over, such as a swap that is no exact symmetry."""
    name = min(flip.own, key=lambda name: (len(flip.own[name]) == 1, len(flip.own[name])))
    table = draws[name].reshape(*draws[name].shape[:2], -1)[..., flip.own[name]]
    gap, spread = np.ptp(table.mean(axis=1), axis=0), np.sqrt(table.var(axis=1).mean(axis=0))
    return bool((gap <= _APART * spread).all())


def orient(graph: GraphDensity, draws: State) -> Oriented:
    """Undo the symmetries that hold at (chain, draw, ...) arrays of the free variables."""
    count = math.prod(next(iter(draws.values())).shape[:2])
    flat = {name: array.reshape(count, *array.shape[2:]) for name, array in draws.items()}
    flips = sign_flips(graph.structure)
    found = symmetries(graph, flips, flat) if flips else []
    if not found:
        return Oriented(draws, False)
    flat = {name: np.array(array, order="C") for name, array in flat.items()}
    for symmetry in found:
        symmetry.turn(flat, _maps(symmetry, flat))
    turned = {name: flat[name].reshape(draws[name].shape) for name in draws}
    return Oriented(turned, all(_chains_agree(flip, turned) for flip in flips))

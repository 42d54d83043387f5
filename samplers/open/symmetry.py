"""Find the sign flips, swaps and rotations of factors that leave a model's density as it is.

The graph's structure suggests each. It is accepted only if the model's own log density is unchanged
at real draws, which between them take every value that the discrete variables took.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice, product
from typing import Literal, NamedTuple

import numpy as np
from pymc.logprob.utils import ParameterValueError
from scipy import stats

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.density import GraphDensity
from latentzoo.samplers.open.polynomials import Index
from latentzoo.samplers.open.signs import Flip, signed_entries
from latentzoo.samplers.open.structure import Structure

_TOLERANCE = 1e-6
"""Of a change in log density, which has no units."""
_SPREAD, _MOST_EXTREMES = 6, 40  # draws
_MOST_TRIED = 256
_MOST_FACTORS = 50


class Symmetry(NamedTuple):
    """Factors that an orthogonal map of one `kind` may mix. Tables are (entry, factor).

    Each table holds flat positions in the variable that it is listed under.
    """

    kind: Literal["sign", "swap", "rotation"]
    entries: dict[str, Index]  # such as scores and loadings
    shared: dict[str, Index]  # those that another factor's sign changes too
    matrices: dict[str, Index]  # covariances, each with the factors' rows in it
    labels: dict[str, Index]  # those that follow a swap and ignore signs, as scales do

    @property
    def size(self) -> int:
        """The number of factors."""
        return next(iter(self.entries.values())).shape[1]

    def turn(self, draws: State, maps: Array) -> None:
        """Apply a (factor, factor) map to each of some contiguous (draw, ...) arrays, in place."""
        for tables, by in ((self.entries, maps), (self.shared, maps), (self.labels, np.abs(maps))):
            for name, table in tables.items():
                flat = draws[name].reshape(len(maps), -1)
                flat[:, table] = flat[:, table] @ by
        for name, rows in self.matrices.items():
            stack = draws[name].reshape(len(maps), -1, *draws[name].shape[-2:])
            for side in (stack, stack.mT):
                side[..., rows] = side[..., rows] @ maps[:, None]


def _telling_draws(structure: Structure, draws: State) -> list[int]:
    """Choose draws at which every term that can be switched on is so at least once."""
    count = len(next(iter(draws.values())))
    chosen = np.linspace(count - 1, 0, _SPREAD).astype(int).tolist()
    terms, program = structure.terms_with(*structure.unknowns), structure.program
    strands = [strand for term in terms for strand in (term.sd_strand, *term.polynomial.strands)]
    opaque = [f.atom for s in strands for f in s.factors if f.atom not in program.names]
    others = [d.needs - {d.name} for d in structure.densities.values() if d.terms is None]
    hidden, extremes = program.needs(*opaque).union(*others), list[list[int]]()
    for name in structure.unknowns:
        flat = draws[name].reshape(count, -1)
        if flat.dtype.kind != "f":
            for column in flat.T:
                rare = np.flatnonzero(~np.isin(column, column[chosen]))
                chosen += rare[np.unique(column[rare], return_index=True)[1]].tolist()
        elif name in hidden:  # it may act through a threshold
            ends = np.column_stack([flat.argmin(axis=0), flat.argmax(axis=0)])
            extremes.append(ends.ravel().tolist())
    smallest_first = chain.from_iterable(sorted(extremes, key=len))
    return list(dict.fromkeys([*chosen, *islice(smallest_first, _MOST_EXTREMES)]))


class _Proof:
    """Tries maps on some real draws."""

    def __init__(self, graph: GraphDensity, draws: State) -> None:
        self._graph, self._rng = graph, np.random.default_rng(0)
        names = graph.structure.unknowns
        chosen = _telling_draws(graph.structure, draws)
        self._states = [{name: draws[name][at] for name in names} for at in chosen]
        self._densities = [graph(state) for state in self._states]

    def _map(self, symmetry: Symmetry) -> Array:
        if symmetry.kind == "rotation":
            return stats.ortho_group.rvs(symmetry.size, random_state=self._rng)
        return -np.eye(1) if symmetry.kind == "sign" else np.roll(np.eye(symmetry.size), 1, 0)

    def holds(self, symmetry: Symmetry) -> bool:
        for state, density in zip(self._states, self._densities, strict=True):
            one = {name: np.array(value, order="C")[None] for name, value in state.items()}
            symmetry.turn(one, self._map(symmetry)[None])
            try:
                turned = self._graph({name: array[0] for name, array in one.items()})
            except (np.linalg.LinAlgError, ParameterValueError):
                return False
            if not abs(np.sum(turned - density)) <= _TOLERANCE:
                return False
        return True


def _ways_to_flip(shape: tuple[int, ...]) -> Iterator[tuple[str, Index]]:
    """Yield what one factor's sign may change in a covariance, however that is laid out."""
    size = int(np.prod(shape))
    if len(shape) >= 2 and shape[-1] == shape[-2]:
        yield from (("matrices", np.array([row])) for row in range(min(shape[-1], _MOST_FACTORS)))
        return
    yield "shared", np.arange(size)[:, None]
    for order in range(2, _MOST_FACTORS):
        triangles = np.tril_indices(order), np.tril_indices(order, -1), np.triu_indices(order, 1)
        for rows, columns in (each for each in triangles if len(each[0]) == size > 1):
            for row in range(order):
                yield "shared", np.flatnonzero((rows == row) != (columns == row))[:, None]
    if 1 < size <= _MOST_FACTORS:
        yield from (("shared", np.array([[entry]])) for entry in range(size))


def _completions(structure: Structure, flip: Flip) -> Iterator[Symmetry]:
    """Yield a flip with each way in which the variables behind it may follow."""
    behind = [structure.unknowns[name] for name in flip.behind]
    with np.errstate(all="ignore"):
        signed = signed_entries(structure, [unknown.rv for unknown in behind]) if behind else {}
    behind = [unknown for unknown in behind if signed[unknown.rv].any()]
    options = [[*_ways_to_flip(unknown.shape), None] for unknown in behind]
    for ways in islice(product(*options), _MOST_TRIED):
        own, shared = ({name: at[:, None] for name, at in part.items()} for part in flip[:2])
        symmetry = Symmetry("sign", own, shared, {}, {})
        for unknown, way in zip(behind, ways, strict=True):
            if way is not None:
                getattr(symmetry, way[0])[unknown.name] = way[1]
        yield symmetry


def _joined(kind: Literal["swap", "rotation"], factors: Sequence[Symmetry]) -> Symmetry | None:
    """Lay single factors side by side, if they have as many entries in the same variables."""
    layouts = [({k: len(at) for k, at in f.entries.items()}, f.matrices.keys()) for f in factors]
    if any(layout != layouts[0] for layout in layouts):
        return None
    entries = {name: np.hstack([f.entries[name] for f in factors]) for name in layouts[0][0]}
    matrices = {name: np.hstack([f.matrices[name] for f in factors]) for name in layouts[0][1]}
    return Symmetry(kind, entries, {}, matrices, {})


def _rotating(factors: list[Symmetry], proof: _Proof) -> list[list[Symmetry]]:
    """Sort factors into groups that rotate freely."""
    groups: list[list[Symmetry]] = []
    for factor in factors:
        for group in groups:
            if (pair := _joined("rotation", [group[0], factor])) and proof.holds(pair):
                group.append(factor)
                break
        else:
            groups.append([factor])
    return groups


def _swapping(structure: Structure, factors: list[Symmetry], proof: _Proof) -> Symmetry | None:
    """Return the symmetry of like factors, if they can take each other's places."""
    whole, tables = _joined("swap", factors), {}
    assert whole is not None
    for name, unknown in structure.unknowns.items():
        if name not in whole.entries | whole.matrices and whole.size in unknown.shape:
            axis = len(unknown.shape) - 1 - unknown.shape[::-1].index(whole.size)
            positions = np.arange(unknown.size).reshape(unknown.shape)
            tables[name] = np.moveaxis(positions, axis, -1).reshape(-1, whole.size)
    subsets = (each for count in range(len(tables) + 1) for each in combinations(tables, count))
    for names in islice(subsets, _MOST_TRIED):
        cycle = whole._replace(labels={name: tables[name] for name in names})
        # A cycle of all and a swap of two generate every order.
        parts = ({name: table[..., :2] for name, table in part.items()} for part in cycle[1:])
        if proof.holds(cycle) and proof.holds(Symmetry("swap", *parts)):
            return cycle
    return None


def symmetries(graph: GraphDensity, flips: Sequence[Flip], draws: State) -> list[Symmetry]:
    """Return the symmetries, built on these flips, that hold at some (draw, ...) arrays."""
    structure, proof = graph.structure, _Proof(graph, draws)
    proved = (next(filter(proof.holds, _completions(structure, flip)), None) for flip in flips)
    groups = _rotating([factor for factor in proved if factor is not None], proof)
    found = [joined for group in groups if group[1:] and (joined := _joined("rotation", group))]
    alone = [group[0] for group in groups if not group[1:]]
    while alone:
        alike = [_joined("swap", [alone[0], factor]) is not None for factor in alone]
        factors = [factor for factor, like in zip(alone, alike, strict=True) if like]
        alone = [factor for factor, like in zip(alone, alike, strict=True) if not like]
        swap = _swapping(structure, factors, proof) if factors[1:] else None
        found += [swap] if swap else factors
    return found

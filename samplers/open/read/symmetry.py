"""Find the sign flips, swaps and rotations of factors that leave a model's density as it is.

The graph's structure suggests each. It is accepted only if the model's own log density is unchanged
at real draws, which between them take every value that the discrete variables took.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice, product
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.read.density import GraphDensity
from latentzoo.samplers.open.read.polynomials import Index
from latentzoo.samplers.open.read.signs import Flip, sign_flips, signed_entries
from latentzoo.samplers.open.read.structure import Structure

_TOLERANCE = 1e-6
"""Of a change in log density, which has no units."""
_SPREAD, _MOST_EXTREMES = 6, 40  # draws
_MOST_TRIED = 256
_MOST_FACTORS = 50


class Columns:
    """The free variables side by side, with a row for each draw."""

    def __init__(self, structure: Structure) -> None:
        self.of: dict[str, Index] = {}
        """The columns of each variable, in its shape."""
        self.count = 0
        for name, unknown in structure.unknowns.items():
            self.of[name] = self.count + np.arange(unknown.size).reshape(unknown.shape)
            self.count += unknown.size
        self._types = {name: unknown.rv.dtype for name, unknown in structure.unknowns.items()}

    def table(self, draws: State) -> Array:
        """Return a copy of (chain, draw, ...) arrays as one table."""
        rows = math.prod(next(iter(draws.values())).shape[:2])
        parts = [draws[name].reshape(rows, own.size) for name, own in self.of.items()]
        return np.hstack(parts, dtype=float)

    def named(self, table: Array) -> State:
        """Return the variables in a row, or in any array of rows."""
        return {
            name: table[..., own].astype(self._types[name], copy=False)
            for name, own in self.of.items()
        }


class Symmetry(NamedTuple):
    """Factors that an orthogonal map of one `kind` may mix. Indices are of `Columns`."""

    kind: Literal["sign", "swap", "rotation"]
    entries: list[Index]
    """(entry, factor), such as the loadings and then the scores. The smallest come first."""
    matrices: tuple[tuple[Index, Index], ...] = ()
    """Covariances, each with the factors' rows in it."""
    mirrored: tuple[tuple[Index, Array | float], ...] = ()
    """Other entries that follow a sign, each with the centre that it is mirrored at."""
    labels: tuple[Index, ...] = ()
    """(entry, factor) of what follows a swap and ignores signs, as scales do."""

    @property
    def size(self) -> int:
        """The number of factors."""
        return self.entries[0].shape[1]

    def turn(self, table: Array, maps: Array) -> None:
        """Apply a (factor, factor) map to each row, in place."""
        for own in self.entries:
            table[:, own] = table[:, own] @ maps
        for own in self.labels:
            table[:, own] = table[:, own] @ np.abs(maps)
        for own, centre in self.mirrored:
            table[:, own] = np.where(maps[:, 0] < 0, 2 * centre - table[:, own], table[:, own])
        for whole, rows in self.matrices:
            for side in (whole, whole.mT):
                own = side[..., rows].reshape(-1, self.size)
                table[:, own] = table[:, own] @ maps


def _telling_draws(structure: Structure, columns: Columns, table: Array) -> list[int]:
    """Choose draws at which every term that can be switched on is so at least once."""
    count = len(table)
    chosen = np.linspace(count - 1, 0, _SPREAD).astype(int).tolist()
    terms, program = structure.terms_with(*structure.unknowns), structure.program
    strands = [strand for term in terms for strand in (term.sd_strand, *term.polynomial.strands)]
    opaque = [f.atom for s in strands for f in s.factors if f.atom not in program.names]
    others = [d.needs - {d.name} for d in structure.densities.values() if d.terms is None]
    hidden, extremes = program.needs(*opaque).union(*others), list[list[int]]()
    for name, unknown in structure.unknowns.items():
        own = columns.of[name].ravel()
        if not unknown.rv.dtype.startswith("float"):
            for column in table[:, own].T:
                rare = np.flatnonzero(~np.isin(column, column[chosen]))
                chosen += rare[np.unique(column[rare], return_index=True)[1]].tolist()
        elif name in hidden:  # it may act through a threshold
            ends = np.column_stack([table[:, own].argmin(axis=0), table[:, own].argmax(axis=0)])
            extremes.append(ends.ravel().tolist())
    extremes.sort(key=len)
    return list(dict.fromkeys([*chosen, *islice(chain(*extremes), _MOST_EXTREMES)]))


class _Proof:
    """Tries maps on some real draws."""

    def __init__(self, graph: GraphDensity, columns: Columns, table: Array) -> None:
        self._graph, self._columns, self._rng = graph, columns, np.random.default_rng(0)
        self._rows = table[_telling_draws(graph.structure, columns, table)]
        self._densities = [graph(columns.named(row)) for row in self._rows]

    def _map(self, symmetry: Symmetry) -> Array:
        if symmetry.kind == "rotation":
            return stats.ortho_group.rvs(symmetry.size, random_state=self._rng)
        return -np.eye(1) if symmetry.kind == "sign" else np.roll(np.eye(symmetry.size), 1, 0)

    def holds(self, symmetry: Symmetry) -> bool:
        for row, density in zip(self._rows.copy(), self._densities, strict=True):
            symmetry.turn(row[None], self._map(symmetry)[None])
            try:
                turned = self._graph(self._columns.named(row))
            except (ValueError, AssertionError):  # the turned values are not even valid
                return False
            if not abs(np.sum(turned - density)) <= _TOLERANCE:
                return False
        return True


def _parts_of_a_vector(size: int) -> Iterator[Index]:
    """Yield the entries that one factor's sign may change, if a vector holds its correlations."""
    yield np.arange(size)
    for order in range(2, _MOST_FACTORS):
        triangles = np.tril_indices(order), np.tril_indices(order, -1), np.triu_indices(order, 1)
        for rows, columns in (each for each in triangles if len(each[0]) == size > 1):
            for row in range(order):
                yield np.flatnonzero((rows == row) != (columns == row))
    if 1 < size <= _MOST_FACTORS:
        yield from np.arange(size)[:, None]


def _ways_to_follow(structure: Structure, name: str, own: Index) -> list[Symmetry]:
    """Return what a factor's sign may do to a variable behind its covariance, nothing last."""
    nothing, rv, bounds = Symmetry("sign", []), structure.unknowns[name].rv, structure.bounds[name]
    with np.errstate(all="ignore"):
        is_signed = signed_entries(structure, [rv])[rv].any()
    is_bounded = bounds is not None and np.isfinite(bounds).all()
    if is_signed and own.ndim >= 2 and own.shape[-1] == own.shape[-2]:
        rows = np.arange(min(own.shape[-1], _MOST_FACTORS))[:, None]
        return [*(nothing._replace(matrices=((own, row),)) for row in rows), nothing]
    if not (is_signed or is_bounded):
        return [nothing]
    # A correlation is often written as ``2 * beta - 1``.
    centre = np.mean(bounds, axis=0) if bounds and is_bounded else np.zeros(own.size)
    parts = ((own.ravel()[at], centre[at]) for at in _parts_of_a_vector(own.size))
    return [*(nothing._replace(mirrored=(part,)) for part in parts), nothing]


def _completions(structure: Structure, columns: Columns, flip: Flip) -> Iterator[Symmetry]:
    """Yield a flip with each way in which the variables behind it may follow."""
    entries = [columns.of[name].ravel()[at, None] for name, at in flip.own.items()]
    shared = [(columns.of[name].ravel()[at], 0.0) for name, at in flip.shared.items()]
    options = [_ways_to_follow(structure, name, columns.of[name]) for name in flip.behind]
    for ways in islice(product(*options), _MOST_TRIED):
        matrices = tuple(part for way in ways for part in way.matrices)
        mirrored = (*shared, *(part for way in ways for part in way.mirrored))
        yield Symmetry("sign", sorted(entries, key=len), matrices, mirrored)


def side_by_side(kind: Literal["swap", "rotation"], factors: Sequence[Symmetry]) -> Symmetry:
    """Join single factors that are `alike`."""
    entries = [np.hstack(part) for part in zip(*(f.entries for f in factors), strict=True)]
    matrices = tuple(
        (part[0][0], np.hstack([rows for _, rows in part]))
        for part in zip(*(f.matrices for f in factors), strict=True)
    )
    return Symmetry(kind, entries, matrices)


def alike(factors: Sequence[Symmetry]) -> list[list[Symmetry]]:
    """Group single factors that have as many entries of each sort, and the same covariances."""
    groups: dict[tuple[tuple[int, ...], ...], list[Symmetry]] = {}
    for factor in factors:
        covariances = tuple(int(whole.flat[0]) for whole, _ in factor.matrices)
        groups.setdefault((tuple(map(len, factor.entries)), covariances), []).append(factor)
    return list(groups.values())


def _rotating(factors: list[Symmetry], proof: _Proof) -> list[list[Symmetry]]:
    """Sort like factors into groups that rotate freely."""
    groups: list[list[Symmetry]] = []
    for factor in factors:
        for group in groups:
            if proof.holds(side_by_side("rotation", [group[0], factor])):
                group.append(factor)
                break
        else:
            groups.append([factor])
    return groups


def _swapping(columns: Columns, factors: list[Symmetry], proof: _Proof) -> Symmetry | None:
    """Return the symmetry of like factors, if they can take each other's places."""
    every, pair = side_by_side("swap", factors), side_by_side("swap", factors[:2])
    taken = np.concatenate([*every.entries, *(whole for whole, _ in every.matrices)], axis=None)
    tables = []
    for own in columns.of.values():
        if every.size in own.shape and not np.isin(own, taken).any():
            axis = own.ndim - 1 - own.shape[::-1].index(every.size)
            tables.append(np.moveaxis(own, axis, -1).reshape(-1, every.size))
    subsets = (each for count in range(len(tables) + 1) for each in combinations(tables, count))
    for labels in islice(subsets, _MOST_TRIED):
        # A cycle of all and a swap of two generate every order.
        cycle = every._replace(labels=labels)
        swap = pair._replace(labels=tuple(table[:, :2] for table in labels))
        if proof.holds(cycle) and proof.holds(swap):
            return cycle
    return None


def symmetries(graph: GraphDensity, draws: State) -> list[Symmetry]:
    """Return the symmetries that hold at (chain, draw, ...) arrays of the free variables."""
    structure, columns = graph.structure, Columns(graph.structure)
    flips = sign_flips(structure)
    if not flips:
        return []
    proof, found = _Proof(graph, columns, columns.table(draws)), list[Symmetry]()
    candidates = (_completions(structure, columns, flip) for flip in flips)
    proved = (next(filter(proof.holds, each), None) for each in candidates)
    for factors in alike([factor for factor in proved if factor is not None]):
        groups = _rotating(factors, proof)
        found += [side_by_side("rotation", group) for group in groups if len(group) > 1]
        alone = [group[0] for group in groups if len(group) == 1]
        swap = _swapping(columns, alone, proof) if len(alone) > 1 else None
        found += [swap] if swap else alone
    return found

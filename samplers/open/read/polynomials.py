"""Arrays whose entries are sums of products of entries of other arrays.

``a[group] + x * b`` has two strands, with the factors ``a`` and ``b``. Every rule reads this form:
a term is affine in a block if no strand has two factors from it.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise, product, starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from scipy import sparse

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.read.expressions import Values

type Index = NDArray[np.intp]

MOST_ENTRIES = 30_000_000


class TooLarge(MemoryError):
    """Writing something out would take more memory than it can repay."""


class Factor(NamedTuple):
    """``atom.ravel()[index] ** power``; an atom is a free variable or an unexpanded expression."""

    atom: Variable
    at: Index
    power: float = 1.0


class Strand(NamedTuple):
    """Products of the same atoms. Each entry is added to one flat position of the array."""

    rows: Index
    coef: Array
    factors: tuple[Factor, ...] = ()

    def pick(self, entries: Index, rows: Index | None = None) -> "Strand":
        """Return some entries, perhaps moved to other rows."""
        factors = tuple(factor._replace(at=factor.at[entries]) for factor in self.factors)
        return Strand(self.rows[entries] if rows is None else rows, self.coef[entries], factors)


class Products:
    """Evaluates the entries of some strands, laid end to end, without needless gathering."""

    def __init__(self, strands: Sequence[Strand]) -> None:
        edges = np.cumsum([0, *(len(strand.rows) for strand in strands)])
        self._coef = np.concatenate([strand.coef for strand in strands])
        self._factors = [
            (slice(low, high), factor.atom, _as_slice(factor.at), factor.power)
            for strand, (low, high) in zip(strands, pairwise(edges.tolist()), strict=True)
            for factor in strand.factors
        ]

    def __call__(self, values: Values) -> Array:
        out = self._coef.copy()
        for span, atom, at, power in self._factors:
            whole = values[atom].reshape(-1)
            out[span] *= (whole if power == 1.0 else whole**power)[at]
        return out


def _as_slice(at: Index) -> Index | slice | int:
    if (at == at[0]).all():
        return int(at[0])
    return slice(at[0], at[-1] + 1) if (np.diff(at) == 1).all() else at


def hashed(*fields: np.ndarray) -> np.ndarray:
    """Mix integer arrays, entry by entry, into 64 bits whose sums seldom collide."""
    mixed = np.zeros(len(fields[0]), dtype=np.uint64)
    for field in fields:
        for multiple in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed = (mixed + field.astype(np.uint64) + np.uint64(1)) * np.uint64(multiple)
            mixed ^= mixed >> np.uint64(31)
    return mixed


def matches(wanted: Index, keys: Index) -> tuple[Index, Index]:
    """Return every pair of positions at which `wanted` and `keys` are equal."""
    counts = np.bincount(keys, minlength=wanted.max(initial=0) + 1)
    repeats = counts[wanted]
    if (total := int(repeats.sum())) > MOST_ENTRIES:
        raise TooLarge(f"{total:,} products")
    left = np.repeat(np.arange(len(wanted)), repeats)
    first = (np.cumsum(counts) - counts)[wanted] - (np.cumsum(repeats) - repeats)
    return left, np.argsort(keys, kind="stable")[first[left] + np.arange(total)]


def _times(a: Strand, b: Strand, left: Index, right: Index, rows: Index) -> Strand:
    a, b = a.pick(left, rows), b.pick(right, rows)
    factors = list(a.factors)
    for new in b.factors:
        for position, old in enumerate(factors):
            if old.atom is new.atom and np.array_equal(old.at, new.at):
                factors[position] = old._replace(power=old.power + new.power)
                break
        else:
            factors.append(new)
    return Strand(rows, a.coef * b.coef, tuple(factors))


class Polynomial:
    """An array as a sum of strands."""

    def __init__(self, shape: Sequence[int], strands: Iterable[Strand]) -> None:
        self.shape, self.size = tuple(shape), math.prod(shape)
        alike: dict[tuple[tuple[Variable, float], ...], list[Strand]] = {}
        entries = 0
        for strand in strands:  # which are made one by one, so that this stops in time
            if (entries := entries + len(strand.rows)) > MOST_ENTRIES:
                raise TooLarge(f"over {entries:,} products")
            if len(strand.rows):
                alike.setdefault(tuple((f.atom, f.power) for f in strand.factors), []).append(
                    strand
                )
        self.strands = [self._joined(group) for group in alike.values()]
        if len(self.strands) > 500:
            raise TooLarge(f"{len(self.strands)} kinds of product")

    @staticmethod
    def _joined(group: list[Strand]) -> Strand:
        if len(group) == 1:
            return group[0]
        factors = tuple(
            column[0]._replace(at=np.concatenate([factor.at for factor in column]))
            for column in zip(*(strand.factors for strand in group), strict=True)
        )
        rows, coefs = [s.rows for s in group], [s.coef for s in group]
        return Strand(np.concatenate(rows), np.concatenate(coefs), factors)

    @classmethod
    def constant(cls, value: Array) -> "Polynomial":
        """Return a known array. Its zeros make no entries, which is where sparsity comes from."""
        if sparse.issparse(value):
            entries = sparse.coo_array(value)
            rows = np.ravel_multi_index(entries.coords, entries.shape)
            return cls(entries.shape, [Strand(rows, entries.data.astype(float))])
        flat = np.ravel(value)
        rows = np.flatnonzero(flat)
        return cls(np.shape(value), [Strand(rows, flat[rows].astype(float))])

    @classmethod
    def atom(cls, atom: Variable, shape: Sequence[int]) -> "Polynomial":
        """Return an array that is not looked into."""
        rows = np.arange(math.prod(shape))
        return cls(shape, [Strand(rows, np.ones(len(rows)), (Factor(atom, rows),))])

    def positions(self) -> Index:
        """Return the flat position of each entry, in the array's shape."""
        return np.arange(self.size).reshape(self.shape)

    def take(self, positions: Index) -> "Polynomial":
        """Gather by flat position; the position `size` gives zero."""
        pairs = (matches(np.ravel(positions), strand.rows) for strand in self.strands)
        picked = (s.pick(own, rows) for s, (rows, own) in zip(self.strands, pairs, strict=True))
        return Polynomial(np.shape(positions), picked)

    def scatter(self, targets: Index, shape: Sequence[int]) -> "Polynomial":
        """Add each entry to its flat position in an array of zeros."""
        flat = np.ravel(targets)
        return Polynomial(shape, (s._replace(rows=flat[s.rows]) for s in self.strands))

    def broadcast(self, shape: Sequence[int]) -> "Polynomial":
        """Broadcast as NumPy does."""
        if tuple(shape) == self.shape:
            return self
        return self.take(np.broadcast_to(self.positions(), tuple(shape)))

    def __neg__(self) -> "Polynomial":
        return Polynomial(self.shape, (s._replace(coef=-s.coef) for s in self.strands))

    def __add__(self, other: "Polynomial") -> "Polynomial":
        shape = np.broadcast_shapes(self.shape, other.shape)
        return Polynomial(shape, self.broadcast(shape).strands + other.broadcast(shape).strands)

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        def times(a: Strand, b: Strand) -> Strand:
            left, right = matches(a.rows, b.rows)
            return _times(a, b, left, right, a.rows[left])

        shape = np.broadcast_shapes(self.shape, other.shape)
        pairs = product(self.broadcast(shape).strands, other.broadcast(shape).strands)
        return Polynomial(shape, starmap(times, pairs))

    def __matmul__(self, other: "Polynomial") -> "Polynomial":
        def times(a: Strand, b: Strand) -> Strand:
            left, right = matches(a.rows // (n * k) * k + a.rows % k, b.rows // m)
            return _times(a, b, left, right, a.rows[left] // k * m + b.rows[right] % m)

        batch = np.broadcast_shapes(self.shape[:-2], other.shape[:-2])
        (n, k), m = self.shape[-2:], other.shape[-1]
        ours, theirs = self.broadcast((*batch, n, k)), other.broadcast((*batch, k, m))
        return Polynomial((*batch, n, m), starmap(times, product(ours.strands, theirs.strands)))

    @property
    def nbytes(self) -> int:
        """The memory that the strands take."""
        return sum(8 * len(s.rows) * (2 + len(s.factors)) for s in self.strands)

    def alike(self) -> tuple[Index, Index]:
        """Return one of each set of entries that are always equal, and each entry's set."""
        signature = np.zeros(self.size, dtype=np.uint64)
        for number, strand in enumerate(self.strands):
            fields = np.full(len(strand.rows), number), strand.coef.view(np.uint64)
            np.add.at(signature, strand.rows, hashed(*fields, *(f.at for f in strand.factors)))
        return np.unique(signature, return_index=True, return_inverse=True)[1:]

    def monomial(self) -> Strand | None:
        """Return the strand, in the order of the rows, if each entry is a single product."""
        if len(self.strands) != 1 or len(self.strands[0].rows) != self.size:
            return None
        strand = self.strands[0].pick(np.argsort(self.strands[0].rows, kind="stable"))
        return strand if np.array_equal(strand.rows, np.arange(self.size)) else None

    def selection(self) -> Factor | None:
        """Return the factor, if each entry is just an entry of one atom."""
        strand = self.monomial()
        if strand is None or len(strand.factors) != 1 or (strand.coef != 1.0).any():
            return None
        return strand.factors[0] if strand.factors[0].power == 1.0 else None

"""What one term adds to the precision and to the gradient of a Gaussian block."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.sparse_cholesky import SparseCholesky
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.read.features import Gram
from latentzoo.samplers.open.read.polynomials import Index, Products, Strand
from latentzoo.samplers.open.read.terms import Term

type Offsets = Mapping[Variable, int]
"""Where each of a block's variables begins among its columns."""


def derivative(strand: Strand, offsets: Offsets) -> tuple[Index, Strand] | None:
    """Return each entry's column of the block, and the entries without the block's factor."""
    for factor in strand.factors:
        if factor.atom in offsets:
            rest = tuple(other for other in strand.factors if other is not factor)
            return offsets[factor.atom] + factor.at, strand._replace(factors=rest)
    return None


class OwnFeatures:
    """The features of a term that hold one of a block's variables."""

    def __init__(self, term: Term, offsets: Offsets) -> None:
        needs = term.program.needs
        kinds, multipliers, columns, outside = [], [], [], []
        for kind in term.features.kinds:
            if found := derivative(kind, offsets):
                kinds.append(kind)
                columns.append(found[0])
                multipliers.append(found[1])
            else:
                outside += [factor.atom for factor in kind.factors]
        self.outside_needs = needs(*outside) | term.weight_needs | term.closed
        """What the weights and the other features depend on."""
        self.places = np.concatenate([kind.rows for kind in kinds])
        """Where they are among the term's features."""
        self.columns = np.concatenate(columns)
        """The entry of the block that each is a multiple of."""
        self.value, self._multiples = Products(kinds), Products(multipliers)
        self._multiple_needs = needs(*(f.atom for s in multipliers for f in s.factors))

    def multiples(self, values: Values) -> Array:
        """Return the derivative of each by its entry of the block."""
        return values.remember(self, self._multiple_needs, self._multiples)


class Share(ABC):
    """A term, seen from a block. `rows` and `columns` are the entries that it adds to."""

    term: Term
    rows: Index
    columns: Index

    @abstractmethod
    def bind(self, solver: SparseCholesky) -> None:
        """Learn where the solver keeps those entries."""

    @abstractmethod
    def add(self, values: Values, precision: Array, gradient: Array) -> None:
        """Add the term's part of each, at the present state."""


class Anchor(NamedTuple):
    """A term's sums at one state, from which they follow at any other value of its features."""

    features: Array
    slope: Array
    squares: float


@entry_point
def _add_features(
    entries: tuple[Index, Index, Index],
    ranks: Index,
    gram: Array,
    multiples: Array,
    slope: Array,
    scalar: float,
    precision: Array,
    gradient: Array,
) -> None:
    first, second, slots = entries
    for p in range(len(slots)):
        a, b = first[p], second[p]
        # Two features of one column meet on the diagonal from both sides.
        twice = 2.0 if a != b and ranks[a] == ranks[b] else 1.0
        precision[slots[p]] += twice * scalar * multiples[a] * multiples[b] * gram[p]
    for a in range(len(ranks)):
        gradient[ranks[a]] -= scalar * multiples[a] * slope[a]


@entry_point
def _add_product(
    entries: tuple[Index, Index, Index], gram: Array, shift: Array, out: Array
) -> None:
    first, second, _ = entries
    for p in range(len(gram)):
        a, b = first[p], second[p]
        out[a] += gram[p] * shift[b]
        if a != b:
            out[b] += gram[p] * shift[a]


class FeatureShare(Share):
    """The general case: sums over the rows are taken between features, then scaled."""

    def __init__(self, term: Term, offsets: Offsets) -> None:
        self.term, self.own = term, OwnFeatures(term, offsets)
        own, columns = self.own.places, self.own.columns
        matrix = term.features.matrix[:, own]
        self._gram = Gram(matrix)
        self.rows, self.columns = columns[self._gram.rows], columns[self._gram.columns]
        if term.condensed is not None:
            self._across, self._base = term.condensed.gram[own], term.condensed.slope[own]
        else:
            self._across = matrix.T if self._gram.dense is None else self._gram.dense.T

    def bind(self, solver: SparseCholesky) -> None:
        slots = solver.slots(self.rows, self.columns)
        places = (self._gram.rows, self._gram.columns, slots)
        self._entries: Any = tuple(array.astype(np.uint32) for array in places)
        self._ranks: Any = solver.rank[self.own.columns].astype(np.uint32)

    def _sums(self, values: Values) -> Array:
        return self._gram(self.term.weights(values))

    def _slope(self, values: Values) -> Array:
        if self.term.condensed is None:
            return self._across @ self.term.pull(values)
        return self._base + self._across @ self.term.condensed.shift(values)

    def slope(self, values: Values) -> Array:
        """Return half the derivative of the term's `squares` by each feature."""
        return values.remember((self, "slope"), self.term.sum_needs, self._slope)

    def anchor(self, values: Values, with_squares: bool) -> Anchor:
        """Note the sums at the present state."""
        squares = self.term.squares(values) if with_squares else 0.0
        return Anchor(self.own.value(values), self.slope(values), squares)

    def add(self, values: Values, precision: Array, gradient: Array) -> None:
        self._add(values, self.slope(values), precision, gradient)

    def add_from(self, anchor: Anchor, values: Values, precision: Array, gradient: Array) -> float:
        """Do as `add` without reading the rows, and return the term's `squares`."""
        shift, slope = self.own.value(values) - anchor.features, anchor.slope.copy()
        gram = values.remember((self, "gram"), self.term.weight_needs, self._sums)
        _add_product(self._entries, gram, shift, slope)
        self._add(values, slope, precision, gradient)
        return anchor.squares + float(shift @ (anchor.slope + slope))

    def _add(self, values: Values, slope: Array, precision: Array, gradient: Array) -> None:
        gram = values.remember((self, "gram"), self.term.weight_needs, self._sums)
        multiples, scalar = self.own.multiples(values), self.term.scalar(values)
        _add_features(
            self._entries, self._ranks, gram, multiples, slope, scalar, precision, gradient
        )

"""Expand an expression into a polynomial, through the operations listed here and no others.

Any other operation's result stays an atom, and no rule assumes anything about what is inside one.
"""

from collections.abc import Callable
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.sparse import SparseTensorType
from pytensor.sparse import math as sparse_math
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.linalg import Solve, SolveTriangular
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
    unflatten_index_variables,
)

from latentzoo.samplers.open.read.expressions import Program
from latentzoo.samplers.open.read.operations import core, same
from latentzoo.samplers.open.read.polynomials import MOST_ENTRIES, Polynomial, Strand, TooLarge

# These copy entries of their first input, and the other inputs say which.
_REARRANGING = (
    *(DimShuffle, Reshape, SpecifyShape, Alloc, Repeat, Split, ExtractDiag),
    *(Subtensor, AdvancedSubtensor, CheckAndRaise),
)
_MOST_BYTES = 3e9
_POWERS = {ps.Sqrt: 0.5, ps.Sqr: 2.0, ps.Reciprocal: -1.0}


class Expander:
    """Expands the expressions of one program, given which of its variables are positive."""

    def __init__(self, program: Program, positive: set[Variable]) -> None:
        self.program, self.positive = program, positive
        self.oversized: dict[Variable, str] = {}
        """The atoms that are linear, but too large to write out, with their sizes."""
        self._done: dict[Variable, Polynomial] = {}
        self._counted: set[Polynomial] = set()
        self._bytes = 0

    def __call__(self, variable: Variable) -> Polynomial:
        if variable not in self._done:
            try:
                found = self._expand(variable)
                self._account(found)
            except TooLarge as error:
                found, self.oversized[variable] = None, str(error)
            self._done[variable] = found or self.whole(variable)
        return self._done[variable]

    def _account(self, found: Polynomial | None) -> None:
        if found is not None and found not in self._counted:
            if (total := self._bytes + found.nbytes) > _MOST_BYTES and found.nbytes > 1e7:
                raise TooLarge(f"over {total / 1e9:.1f} GB")
            self._bytes = total
            self._counted.add(found)

    def whole(self, variable: Variable) -> Polynomial:
        """Return a variable as one atom."""
        return Polynomial.atom(variable, self.program.shape(variable))

    def monomial(self, variable: Variable) -> Polynomial:
        """Expand only if each entry is then a single product."""
        return self(variable) if self(variable).monomial() else self.whole(variable)

    def _known(self, *variables: Variable) -> list[Any] | None:
        if self.program.needs(*variables):
            return None
        return [self.program.initial[variable] for variable in variables]

    def _has_entries(self, variable: Variable) -> bool:
        """Whether the entries can be told by their positions, whatever the state."""
        is_sparse = isinstance(variable.type, SparseTensorType) and self.program.needs(variable)
        return not (is_sparse or self.program.changes_shape(variable))

    def _expand(self, variable: Variable) -> Polynomial | None:
        if variable in self.program.names:
            return None
        if known := self._known(variable):
            return Polynomial.constant(known[0])
        function, inputs = self.program.recipe(variable)
        op, shape = core(variable), self.program.shape(variable)
        if function is same:
            return self(inputs[0])
        if variable.dtype != "float64" or not all(map(self._has_entries, inputs)):
            return None
        if isinstance(variable.owner.op, Elemwise):
            found = self._elementwise(op, inputs)
            return found and found.broadcast(shape)
        if isinstance(variable.owner.op, _REARRANGING):
            settings, source = self._known(*inputs[1:]), self(inputs[0])
            if settings is None:
                return None
            return source.take(function(source.positions().astype(float), *settings).astype(int))
        if isinstance(variable.owner.op, Join | MakeVector):
            return self._join(function, list(inputs), shape)
        if isinstance(variable.owner.op, IncSubtensor | AdvancedIncSubtensor):
            return self._update(op, *inputs)
        if type(op) in (Dot, sparse_math.Dot, sparse_math.StructuredDot):
            left, right = (self(x) for x in inputs)
            left = left if len(left.shape) > 1 else Polynomial((1, left.size), left.strands)
            right = right if len(right.shape) > 1 else Polynomial((right.size, 1), right.strands)
            return Polynomial(shape, (left @ right).strands)
        if type(op) in (Solve, SolveTriangular):
            return self._solve(op, *inputs)
        if isinstance(variable.owner.op, Sum):
            source = self(inputs[0])
            axes = range(len(source.shape)) if op.axis is None else op.axis
            positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
            targets = np.expand_dims(positions, tuple(axes))
            return source.scatter(np.broadcast_to(targets, source.shape), shape)
        if isinstance(variable.owner.op, CumOp) and op.mode == "add":
            return self._accumulate(self(inputs[0]), op.axis)
        return None

    def _elementwise(self, op: Any, inputs: Any) -> Polynomial | None:
        match op:
            case ps.Add():
                return reduce(add, map(self, inputs))
            case ps.Mul():
                return reduce(mul, map(self, inputs))
            case ps.Sub():
                return self(inputs[0]) + -self(inputs[1])
            case ps.Neg():
                return -self(inputs[0])
            case ps.TrueDiv():
                inverse = self._power(inputs[1], -1.0) or self.whole(pt.reciprocal(inputs[1]))
                return self(inputs[0]) * inverse
            case ps.Second() | ps.Cast() if len(inputs) == 1:
                return self(inputs[0])
            case ps.Sqrt() | ps.Sqr() | ps.Reciprocal():
                return self._power(inputs[0], _POWERS[type(op)])
            case ps.Pow() if (known := self._known(inputs[1])) and np.size(known[0]) == 1:
                return self._power(inputs[0], float(np.ravel(known[0])[0]))
            case ps.Abs() if self._is_positive(self(inputs[0]).monomial()):
                return self(inputs[0])
            case ps.Sign() if self._is_positive(self(inputs[0]).monomial()):
                return Polynomial.constant(np.ones(()))
            case ps.Switch() if known := self._known(inputs[0]):
                return self._choose(known[0] != 0, self(inputs[1]), self(inputs[2]))
        return None

    def _is_positive(self, strand: Strand | None) -> bool:
        if strand is None:
            return False
        positive_factors = all(f.atom in self.positive for f in strand.factors)
        return positive_factors and bool((strand.coef > 0).all())

    def _power(self, base: Variable, exponent: float) -> Polynomial | None:
        strand = self(base).monomial()
        if strand is None or not (exponent.is_integer() or self._is_positive(strand)):
            return None
        factors = tuple(f._replace(power=f.power * exponent) for f in strand.factors)
        return Polynomial(self(base).shape, [Strand(strand.rows, strand.coef**exponent, factors)])

    @staticmethod
    def _choose(mask: Any, first: Polynomial, second: Polynomial) -> Polynomial:
        def where(mask: Any, part: Polynomial) -> Polynomial:
            return part.take(np.where(mask, part.positions(), part.size))

        return where(mask, first) + where(~mask, second)

    def _join(
        self, function: Callable[..., Any], inputs: list[Variable], shape: tuple[int, ...]
    ) -> Polynomial:
        parts = [self(x) for x in inputs]
        starts = np.cumsum([0, *(part.size for part in parts)])
        marks = [part.positions() + float(at) for part, at in zip(parts, starts, strict=False)]
        targets = np.argsort(function(*marks), axis=None)
        pieces = np.split(targets, starts[1:-1])
        placed = [part.scatter(own, shape) for part, own in zip(parts, pieces, strict=True)]
        return Polynomial(shape, (strand for part in placed for strand in part.strands))

    def _update(
        self, op: Any, base: Variable, new: Variable, *indices: Variable
    ) -> Polynomial | None:
        known, whole = self._known(*indices), self(base)
        if known is None:
            return None
        targets = whole.positions()[tuple(unflatten_index_variables(known, op.idx_list))]
        adds_all = not (op.set_instead_of_inc or getattr(op, "ignore_duplicates", False))
        if not adds_all and len(np.unique(targets)) < np.size(targets):
            return None
        if op.set_instead_of_inc:
            kept = whole.positions()
            kept.flat[np.ravel(targets)] = whole.size
            whole = whole.take(kept)
        return whole + self(new).broadcast(np.shape(targets)).scatter(targets, whole.shape)

    def _solve(self, op: Any, matrix: Variable, right: Variable) -> Polynomial:
        identity = np.eye(self.program.shape(matrix)[-1])
        if isinstance(op, SolveTriangular):
            settings = {"lower": op.lower, "unit_diagonal": op.unit_diagonal, "b_ndim": 2}
            inverse = pt.linalg.solve_triangular(matrix, identity, **settings)
        else:
            inverse = pt.linalg.solve(
                matrix, identity, assume_a=op.assume_a, lower=op.lower, b_ndim=2
            )
        known = self._known(inverse)
        left = Polynomial.constant(known[0]) if known else self.whole(inverse)
        if op.b_ndim == 2:
            return left @ self(right)
        column = left @ self(right[..., None])
        return Polynomial(column.shape[:-1], column.strands)

    @staticmethod
    def _accumulate(source: Polynomial, axis: int) -> Polynomial:
        n = source.shape[axis]
        if source.size * n // 2 > MOST_ENTRIES:
            raise TooLarge(f"{source.size * n // 2:,} products")
        later, earlier = np.tril_indices(n)
        positions = source.positions()
        addends = source.take(positions.take(earlier, axis))
        return addends.scatter(positions.take(later, axis), source.shape)

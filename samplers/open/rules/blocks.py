"""Gaussian blocks: variables that are jointly normal, given all others."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator
from scipy import sparse

from latentzoo.samplers.base import Update
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.sparse_cholesky import SparseCholesky, best_ordering
from latentzoo.samplers.moves.gaussian import Conditional
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.read.features import distinct
from latentzoo.samplers.open.read.polynomials import TooLarge
from latentzoo.samplers.open.read.structure import Structure
from latentzoo.samplers.open.read.terms import Term
from latentzoo.samplers.open.rules.moves import Claim, Move
from latentzoo.samplers.open.rules.rotated import RotatedBlock, Undetermined
from latentzoo.samplers.open.rules.shares import FeatureShare, Offsets, Share, derivative
from latentzoo.samplers.open.rules.tiles import TiledShare, find_tiles

_MOST_COST = 2e9  # multiplications at the speed of a plain loop: a few seconds
_MOST_ROUNDING = 1e-5
"""The error of a log density beyond which a block is solved from its rows."""
_BEARABLE_ROUNDING = 1e-2
"""The same for a block too large for that."""


def _share(term: Term, offsets: Offsets, size: int) -> Share | None:
    own = [strand for strand in term.polynomial.strands if derivative(strand, offsets)]
    if not own:
        return None
    entries = sum(len(strand.rows) for strand in own)
    products = sum(len(distinct(strand)[0]) for strand in own if len(strand.factors) > 1)
    # Where few products come twice, sums between features save nothing.
    if 4 * products > entries > 1.5 * term.size and (tiles := find_tiles(term, offsets, size)):
        return TiledShare(term, tiles)
    return FeatureShare(term, offsets)


class Layout:
    """Some variables laid end to end, and the pattern of their precision."""

    def __init__(self, structure: Structure, names: Sequence[str]) -> None:
        self.unknowns = [structure.unknowns[name] for name in names]
        edges = np.cumsum([0, *(unknown.size for unknown in self.unknowns)])
        self.size = int(edges[-1])
        self.spans = {name: np.arange(*edges[i : i + 2]) for i, name in enumerate(names)}
        self.offsets = {
            unknown.rv: int(edge) for unknown, edge in zip(self.unknowns, edges, strict=False)
        }
        shares = (_share(term, self.offsets, self.size) for term in structure.terms_with(*names))
        self.shares = [share for share in shares if share is not None]
        diagonal = np.arange(self.size)
        rows = np.concatenate([diagonal, *(share.rows for share in self.shares)])
        columns = np.concatenate([diagonal, *(share.columns for share in self.shares)])
        marks = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (self.size,) * 2)
        self.pattern = (marks + marks.T).tocsr()

    def is_cheap(self, names: Sequence[str]) -> bool:
        """Whether factorising these together costs little more than reading their sums."""
        own = np.concatenate([self.spans[name] for name in names])
        pattern = self.pattern[own][:, own]
        budget = 1e6 + 30 * pattern.nnz
        return best_ordering(pattern, int(budget)).cost <= budget


class Block(Move):
    """An exact joint draw; with `overshoot`, one that lands on the far side of the mean."""

    def __init__(self, layout: Layout, overshoot: float = 0.0) -> None:
        self.shares, self.size, self.overshoot = layout.shares, layout.size, overshoot
        self.names, self._offsets = tuple(layout.spans), layout.offsets
        ordering = best_ordering(layout.pattern)
        if ordering.cost > _MOST_COST:
            raise TooLarge(f"a factor of {self.size:,} rows that is mostly dense")
        self.solver = SparseCholesky(layout.pattern, ordering)
        self._spans = {
            unknown.name: (slice(at, at + unknown.size), unknown.shape)
            for unknown, at in zip(layout.unknowns, layout.offsets.values(), strict=True)
        }
        for share in self.shares:
            share.bind(self.solver)

    @property
    def description(self) -> Update:  # type: ignore[override]
        kind = f"joint normal draw of {self.size:,}" + ", overrelaxed" * bool(self.overshoot)
        return Update("Gaussian block", self.names, kind)

    def system(self, values: Values, shares: Sequence[Share]) -> tuple[Array, Array]:
        """Return what some shares add to the precision, and to the gradient of the log density."""
        precision, gradient = np.zeros(self.solver.storage), np.zeros(self.size)
        for share in shares:
            share.add(values, precision, gradient)
        return precision, gradient

    @cached_property
    def rotated(self) -> RotatedBlock:
        """The slower way to the same distribution, which keeps its digits."""
        return RotatedBlock([share.term for share in self.shares], self._offsets, self.size)

    def factorise(self, precision: Array, gradient: Array) -> float | None:
        """Overwrite these with the factor and the whitened way; return half the log determinant.

        None says that rounding has spoilt them, and that `rotated` must be used.
        """
        diagonal = precision[self.solver.diagonal]
        try:
            half_log_det = self.solver.factor(precision, gradient)
            error = self.solver.rounding(diagonal, precision, gradient)
        except np.linalg.LinAlgError:
            half_log_det, error = np.nan, np.inf
        if error <= _MOST_ROUNDING:
            return half_log_det
        if self.rotated.affordable:
            return None
        if error <= _BEARABLE_ROUNDING:
            return half_log_det
        raise Undetermined

    def _conditional(self, values: Values) -> Conditional:
        factor, way = self.system(values, self.shares)
        half_log_det = self.factorise(factor, way)
        if half_log_det is None:
            (triangle, half_log_det), solver = self.rotated.triangle(values), self.rotated.solver
            return Conditional(-triangle.residual, half_log_det, partial(solver.solve, triangle))

        def colour(white: Array) -> Array:
            self.solver.colour(factor, white)
            return white[self.solver.rank]

        return Conditional(way, half_log_det, colour)

    def _by_name(self, flat: Array) -> dict[str, Array]:
        return {name: flat[span].reshape(shape) for name, (span, shape) in self._spans.items()}

    def _step(self, values: Values, step: Array) -> None:
        for name, own in self._by_name(step).items():
            values.set(name, values.state[name] + own)

    def draw(self, values: Values, rng: Generator, tuning: bool) -> None:
        self._step(values, self._conditional(values).step(rng, self.overshoot))

    def to_mean(self, values: Values) -> float:
        """Move to the conditional mean, and return half the log determinant of the precision."""
        conditional = self._conditional(values)
        self._step(values, conditional.step(None))
        return conditional.half_log_det

    def spreads(self, values: Values) -> dict[str, Array]:
        """Return the standard deviation of each entry, given all others."""
        diagonal = self.system(values, self.shares)[0][self.solver.diagonal]
        return self._by_name(diagonal[self.solver.rank] ** -0.5)

    def climb(self, values: Values) -> None:
        self.to_mean(values)

    def claim(self, values: Values, rng: Generator) -> Claim:
        before, (way, _, colour) = dict(values.state), self._conditional(values)
        white = rng.standard_normal(self.size)
        change = float(white @ (way - white / 2))
        self._step(values, colour(white))
        return Claim(before, dict(values.state), change)

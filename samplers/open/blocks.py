"""Gaussian blocks: variables that are jointly normal, given all others."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import sparse

from latentzoo.samplers.base import Update
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.sparse_cholesky import SparseCholesky, best_ordering
from latentzoo.samplers.open.expressions import Values
from latentzoo.samplers.open.features import distinct
from latentzoo.samplers.open.moves import Claim, Move
from latentzoo.samplers.open.polynomials import TooLarge
from latentzoo.samplers.open.shares import FeatureShare, Offsets, Share, derivative
from latentzoo.samplers.open.structure import Structure
from latentzoo.samplers.open.terms import Term
from latentzoo.samplers.open.tiles import TiledShare, find_tiles

_MOST_COST = 2e9  # multiplications at the speed of a plain loop: a few seconds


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
        offsets = {
            unknown.rv: int(edge) for unknown, edge in zip(self.unknowns, edges, strict=False)
        }
        shares = (_share(term, offsets, self.size) for term in structure.terms_with(*names))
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
    """An exact joint draw.

    With `overshoot` it is Adler's (1981) overrelaxation, which lands on the far side of the mean.
    Blocks that hold each other back then travel instead of wandering.
    """

    def __init__(self, layout: Layout, overshoot: float = 0.0) -> None:
        self.shares, self.size, self.overshoot = layout.shares, layout.size, overshoot
        self.names = tuple(layout.spans)
        ordering = best_ordering(layout.pattern)
        if ordering.cost > _MOST_COST:
            raise TooLarge(f"a factor of {self.size:,} rows that is mostly dense")
        self.solver = SparseCholesky(layout.pattern, ordering)
        self._ranks = {
            u.name: self.solver.rank[layout.spans[u.name]].reshape(u.shape) for u in layout.unknowns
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

    def _factored(self, values: Values) -> tuple[Array, Array, float]:
        """Return the factor, the whitened way to the mean, and half the log determinant."""
        factor, way = self.system(values, self.shares)
        return factor, way, self.solver.factor(factor, way)

    def _step(self, values: Values, factor: Array, white: Array) -> None:
        self.solver.colour(factor, white)
        for name, ranks in self._ranks.items():
            values.set(name, values.state[name] + white[ranks])

    def draw(self, values: Values, rng: Generator, tuning: bool) -> None:
        factor, way, _ = self._factored(values)
        noise = rng.standard_normal(self.size)
        if self.overshoot:
            way *= 1.0 + self.overshoot
            noise *= np.sqrt(1.0 - self.overshoot**2)
        self._step(values, factor, way + noise)

    def to_mean(self, values: Values) -> float:
        """Move to the conditional mean, and return half the log determinant of the precision."""
        factor, way, half_log_det = self._factored(values)
        self._step(values, factor, way)
        return half_log_det

    def spreads(self, values: Values) -> dict[str, Array]:
        """Return the standard deviation of each entry, given all others."""
        precision, order = self.system(values, self.shares)[0], np.argsort(self.solver.rank)
        diagonal = precision[self.solver.slots(order, order)]
        return {name: diagonal[ranks] ** -0.5 for name, ranks in self._ranks.items()}

    def climb(self, values: Values) -> None:
        self.to_mean(values)

    def claim(self, values: Values, rng: Generator) -> Claim:
        before, (factor, way, _) = dict(values.state), self._factored(values)
        white = rng.standard_normal(self.size)
        change = float(white @ (way - white / 2))
        self._step(values, factor, white)
        return Claim(before, dict(values.state), change)

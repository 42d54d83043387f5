"""Slice steps for a small variable that only normal terms depend on.

A Gaussian block may be integrated out meanwhile. A scale then no longer sticks to its effects, and
it makes no difference whether they were written centred.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import Update
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.scales import log_densities
from latentzoo.samplers.moves.slices import Along, slice_step
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.read.structure import Structure
from latentzoo.samplers.open.rules.blocks import Block
from latentzoo.samplers.open.rules.moves import Claim, Move, Stranded
from latentzoo.samplers.open.rules.scale_priors import tabled_prior
from latentzoo.samplers.open.rules.scaling import FIRST_WIDTH, highest
from latentzoo.samplers.open.rules.shares import FeatureShare

_WIDEST = 100.0  # the log of a scale under a vague prior spreads over tens
_WINDOW_PER_JUMP = 12.0
_CLEARLY_HIGHER = 2.0  # in log density


class _Target(NamedTuple):
    """Functions of an unconstrained displacement from the present value."""

    move: Callable[[Array], float]  # sets the variable, and returns the log Jacobian
    density: Callable[[Array], float]  # at the value that is set, in natural parameters


class _Integrated:
    """The log density of a block's terms with the block integrated out, as one variable moves.

    It is right up to a constant, and must first be called at the state that it was made from.
    """

    def __init__(self, block: Block, name: str, values: Values) -> None:
        self.block, self._start = block, dict(values.state)
        self._moving = [share for share in block.shares if name in share.term.needs]
        self._still = block.system(values, [s for s in block.shares if s not in self._moving])
        self._anchors = {
            share: share.anchor(values, name in share.term.sd_needs)
            for share in self._moving
            if isinstance(share, FeatureShare)
            and name in share.term.residual_needs
            and name not in share.own.outside_needs
        }
        self._first: float | None = None
        self._offset: float | None = None  # of the density by sums from that by rows

    def _by_sums(self, values: Values) -> float | None:
        precision, way, total = self._still[0].copy(), self._still[1].copy(), 0.0
        for share in self._moving:
            term = share.term
            if share in self._anchors:
                squares = share.add_from(self._anchors[share], values, precision, way)
                total += term.log_normaliser(values) - term.scalar(values) * squares / 2
            else:
                share.add(values, precision, way)
                total += term.log_density(values)
        half_log_det = self.block.factorise(precision, way)
        return None if half_log_det is None else total + float(way @ way) / 2 - half_log_det

    def __call__(self, values: Values) -> float:
        # Sums that lost their digits at the start have no constant to share with the rows.
        began_by_rows = self._first is None and self._offset is not None
        if not began_by_rows and (found := self._by_sums(values)) is not None:
            self._first = found if self._first is None else self._first
            return found
        by_rows = self.block.rotated.log_marginal
        if self._offset is None:
            start = Values(values.program, self._start)
            self._offset = 0.0 if self._first is None else self._first - by_rows(start)
        return by_rows(values) + self._offset


class Slice(Move):
    """One entry at a time, in a window whose width warm-up tunes."""

    def __init__(self, structure: Structure, name: str, block: Block | None = None) -> None:
        self.unknown, self.block = structure.unknowns[name], block
        self.size = np.size(structure.initial_point[self.unknown.value.name])
        self.prior = tabled_prior(structure, name)
        self._prior_in_terms = structure.densities[name].terms is not None
        shares = [] if block is None else block.shares
        self._inside = inside = [share.term for share in shares if name in share.term.needs]
        self._outside = [term for term in structure.terms_with(name) if term not in inside]
        self._widths = f"widths of {name}"
        observed = {rv.name for rv in structure.model.observed_RVs}
        self._data = [s.term for s in shares if s.term.owner in observed and s.term.tilt is None]
        strands = (s for term in inside for s in (term.sd_strand, *term.polynomial.strands))
        self._power = next(
            (f.power for s in strands for f in s.factors if f.atom is self.unknown.rv), 0
        )
        self.description = Update("small variable", (name,), "slice steps")

    def _likelihood(self, values: Values, block: Block | None) -> Callable[[], float]:
        """Return the log density of the terms, as a function of whatever value is then set."""
        terms = self._outside + self._inside if block is None else self._outside
        integrated = block and _Integrated(block, self.unknown.name, values)

        def likelihood() -> float:
            total = sum(term.log_density(values) for term in terms)
            return total + integrated(values) if integrated else total

        return likelihood

    def _target(self, values: Values, block: Block | None) -> _Target:
        unknown, likelihood = self.unknown, self._likelihood(values, block)
        if self.prior is not None:
            start, out = values.state[unknown.name], np.empty(self.size)
            table = self.prior.table(values, self.prior.powers)
            powers = np.array(self.prior.powers, dtype=float)

            def move(u: Array) -> float:
                values.set(unknown.name, start * np.exp(u).reshape(unknown.shape))
                return u.sum()

            def log_prior(u: Array) -> float:
                log_densities(table, powers, u, out)
                return out.sum()
        else:
            start = values[unknown.forward]

            def move(u: Array) -> float:
                values.set(unknown.value.name, start + u.reshape(np.shape(start)))
                values.set(unknown.name, values[unknown.backward])
                return values[unknown.log_jacobian]

            def log_prior(u: Array) -> float:
                return 0.0 if self._prior_in_terms else np.sum(unknown.prior_at(values))

        def density(u: Array) -> float:
            try:
                total = log_prior(u)
                total = total + likelihood() if total > -math.inf else total
            except np.linalg.LinAlgError:
                return -math.inf
            return total if total < math.inf else -math.inf

        return _Target(move, density)

    def _try_the_noise(self, values: Values) -> None:
        """Jump to the size of the noise if that is more probable. This is for warm-up only.

        Under a prior in the wrong units, a scale has a second mode in which the noise has taken
        over its effects, too far away for a slice step to leave.
        """
        noise = np.mean(values[self._data[0].sd]) ** (1 / self._power)
        jump = np.log(noise / np.ravel(values.state[self.unknown.name]))
        (move, density), stay = self._target(values, self.block), np.zeros(self.size)
        here = move(stay) + density(stay)
        if not move(jump) + density(jump) > here + _CLEARLY_HIGHER:
            move(stay)

    def draw(self, values: Values, rng: Generator, tuning: bool) -> None:
        if tuning and self.prior and self._data and self._power and rng.random() < 0.1:
            self._try_the_noise(values)
        (move, density), u = self._target(values, self.block), np.zeros(self.size)
        widths = values.state.get(self._widths)
        widths = np.full(self.size, FIRST_WIDTH) if widths is None else widths
        here = move(u) + density(u)
        if here == -math.inf:
            raise Stranded(self.unknown.name)

        def height(step: float) -> float:
            u[i] = step
            return move(u) + density(u)

        for i, width in enumerate(widths):
            u[i], here = slice_step(rng, Along(height), here, width)
        if not u[-1]:  # the last value that was tried is still set
            move(u)
        if tuning:
            widths = 0.95 * widths + 0.05 * _WINDOW_PER_JUMP * np.abs(u)
            values.set(self._widths, np.minimum(widths, _WIDEST))

    def climb(self, values: Values) -> None:
        (move, density), u = self._target(values, None), np.zeros(self.size)

        def along(step: Array) -> Array:
            u[i] = step[0]
            move(u)
            return np.array([density(u)])

        for i in range(self.size):
            u[i] = highest(along, 1)[0]
        move(u)

    def claim(self, values: Values, rng: Generator) -> Claim:
        (move, density), ends = self._target(values, self.block), []
        for u in (np.zeros(self.size), rng.uniform(-0.5, 0.5, self.size)):
            for _ in range(10):
                move(u)
                if (height := density(u)) > -math.inf:
                    break
                u = -u / 2
            copy = Values(values.program, values.state)
            # The joint density at the block's mean is the integrated one, but for its volume.
            ends.append((copy.state, height + (self.block.to_mean(copy) if self.block else 0.0)))
        return Claim(ends[0][0], ends[1][0], ends[1][1] - ends[0][1])


class Collapsed(Move):
    """Slice steps with a block, or parts of it, integrated out; then the draw that they need."""

    def __init__(self, block: Block, slices: Sequence[Slice]) -> None:
        assert not block.overshoot
        self.block, self.slices = block, slices
        names = tuple(each.unknown.name for each in slices)
        integrated = dict.fromkeys(name for each in slices for name in (each.block or block).names)
        kind = f"slice steps with {', '.join(integrated)} integrated out; {block.description.kind}"
        self.description = Update("scales and their block", names + block.names, kind)

    def draw(self, values: Values, rng: Generator, tuning: bool) -> None:
        for move in (*self.slices, self.block):
            move.draw(values, rng, tuning)

    def climb(self, values: Values) -> None:
        for move in (self.block, *self.slices):
            move.climb(values)

    def parts(self) -> Sequence[Move]:
        return self.block, *self.slices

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
from latentzoo.samplers.open.blocks import Block
from latentzoo.samplers.open.expressions import Values
from latentzoo.samplers.open.moves import Claim, Move
from latentzoo.samplers.open.scale_densities import log_densities
from latentzoo.samplers.open.scale_priors import tabled_prior
from latentzoo.samplers.open.scaling import highest
from latentzoo.samplers.open.shares import FeatureShare
from latentzoo.samplers.open.structure import Structure

# A scale that fell by more in one step would cost the integrated density its digits.
_WIDEST = 12.0
_WINDOW_PER_JUMP = 12.0
_CLEARLY_HIGHER = 2.0  # in log density


class _Target(NamedTuple):
    """Functions of an unconstrained displacement from the present value."""

    move: Callable[[Array], float]  # sets the variable, and returns the log Jacobian
    density: Callable[[Array], float]  # at the value that is set, in natural parameters


class Slice(Move):
    """One entry at a time, in a window whose width warm-up tunes."""

    def __init__(self, structure: Structure, name: str, block: Block | None = None) -> None:
        self.unknown, self.block = structure.unknowns[name], block
        self.size = np.size(structure.initial_point[self.unknown.value.name])
        self.prior = tabled_prior(structure, name)
        self._prior_in_terms = structure.densities[name].terms is not None
        shares = [] if block is None else block.shares
        self._moving = [share for share in shares if name in share.term.needs]
        self._still = [share for share in shares if share not in self._moving]
        inside = [share.term for share in self._moving]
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
        if block is None:
            terms = self._outside + [share.term for share in self._moving]
            return lambda: sum(term.log_density(values) for term in terms)
        name, still = self.unknown.name, block.system(values, self._still)
        anchors = {
            share: share.anchor(values, name in share.term.sd_needs)
            for share in self._moving
            if isinstance(share, FeatureShare)
            and name in share.term.residual_needs
            and name not in share.outside_needs
        }

        def likelihood() -> float:
            precision, way = still[0].copy(), still[1].copy()
            total = sum(term.log_density(values) for term in self._outside)
            for share in self._moving:
                term = share.term
                if share in anchors:
                    squares = share.add_from(anchors[share], values, precision, way)
                    total += term.log_normaliser(values) - term.scalar(values) * squares / 2
                else:
                    share.add(values, precision, way)
                    total += term.log_density(values)
            half_log_det = block.solver.factor(precision, way)
            return total + float(way @ way) / 2 - half_log_det

        return likelihood

    def _target(self, values: Values, block: Block | None) -> _Target:
        unknown, likelihood = self.unknown, self._likelihood(values, block)
        if self.prior is not None:
            start, out = values.state[unknown.name], np.empty(self.size)
            table, powers = (
                self.prior.table(values, self.prior.powers),
                np.array(self.prior.powers, dtype=float),
            )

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
        widths = np.full(self.size, 4.0) if widths is None else widths
        here = move(u) + density(u)
        if here == -math.inf:
            raise FloatingPointError(f"The density is zero at the value of `{self.unknown.name}`.")
        for i, width in enumerate(widths):
            level, high = here - rng.standard_exponential(), width * rng.random()
            low = high - width
            while True:  # the window closes on the present value, which is in the slice
                u[i] = low + (high - low) * rng.random() if high - low > 1e-12 else 0.0
                here = move(u) + density(u)
                if here >= level or u[i] == 0.0:
                    break
                low, high = (u[i], high) if u[i] < 0 else (low, u[i])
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

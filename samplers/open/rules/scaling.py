"""Update each entry of a positive variable by a multiple, alone or together with its effects.

Alone, this is a draw from the variable's conditional. With its effects it is the same draw in the
other of the centred and non-centred forms, and taking both crosses funnels (Yu and Meng 2011).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from pytensor.graph.basic import Variable

from latentzoo.samplers.base import Update
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.scales import COUNT, WEIGHTS, log_densities, slice_each
from latentzoo.samplers.moves.slices import Along, slice_step
from latentzoo.samplers.open.read import forms
from latentzoo.samplers.open.read.expressions import Values, real
from latentzoo.samplers.open.read.polynomials import Index, Products, Strand
from latentzoo.samplers.open.read.structure import Density, Structure
from latentzoo.samplers.open.read.terms import Term
from latentzoo.samplers.open.rules.moves import Claim, Move, NoMode, Stranded
from latentzoo.samplers.open.rules.scale_priors import TabledPrior, tabled_prior

FIRST_WIDTH = 4.0
"""Of a slice step's window in a logarithm, before any tuning."""
_GOLDEN = (np.sqrt(5.0) - 1.0) / 2.0


class NotScalable(ValueError):
    """The rule does not apply; the message says why."""


class Effects(NamedTuple):
    """A variable whose entries are multiplied by a power of their scale's multiple."""

    name: str
    scale_of: Index
    power: float


class _Action:
    """How the multiples act on products of variables."""

    def __init__(self, structure: Structure, name: str, effects: Effects | None) -> None:
        self.program, unknown = structure.program, structure.unknowns[name]
        self.size, self.names = unknown.size, {name}
        self.moved = {unknown.rv: (np.arange(unknown.size), 1.0)}
        if effects is not None:
            self.names.add(effects.name)
            self.moved[structure.unknowns[effects.name].rv] = effects[1:]

    def require_free(self, owner: str, *expressions: Variable) -> None:
        if self.names & self.program.needs(*expressions):
            raise NotScalable(f"it enters `{owner}` other than as a multiple")

    def on(self, strand: Strand, owner: str) -> tuple[Index, float]:
        """Return whose multiple acts on each entry, and to what power."""
        entry, power = None, 0.0
        for factor in strand.factors:
            if factor.atom not in self.moved:
                self.require_free(owner, factor.atom)
                continue
            scale_of, own = self.moved[factor.atom]
            if entry is not None and not np.array_equal(entry, scale_of[factor.at]):
                raise NotScalable(f"its entries multiply each other in `{owner}`")
            entry, power = scale_of[factor.at], power + own * factor.power
        return np.zeros(len(strand.rows), np.intp) if entry is None else entry, power


class _NormalChild:
    """A term whose standard deviations, and one part of whose residuals, follow the multiples."""

    def __init__(self, term: Term, action: _Action) -> None:
        self.term, self.size = term, action.size
        action.require_free(term.owner, term.volume)
        if action.names & term.closed:
            raise NotScalable(f"it sets the degrees of freedom of `{term.owner}`")
        self.sd_entry, self.sd_power = action.on(term.sd_strand, term.owner)
        self.count = -self.sd_power * np.bincount(self.sd_entry, term.sd_counts, self.size)
        acted = [(strand, *action.on(strand, term.owner)) for strand in term.polynomial.strands]
        acted = [each for each in acted if each[2]]
        self.moving, self.powers = [each[0] for each in acted], [-2 * self.sd_power]
        if not acted:
            return
        if len({power for *_, power in acted}) > 1:
            raise NotScalable(f"it has several powers in `{term.owner}`")
        self._rows = np.concatenate([strand.rows for strand in self.moving])
        self._products = Products(self.moving)
        self.entry = self.sd_entry[term.sd_at]
        if not self.sd_power:
            for strand, entry, _ in acted:
                self.entry[strand.rows] = entry
        if any((self.entry[strand.rows] != entry).any() for strand, entry, _ in acted):
            raise NotScalable(f"several of its entries act on each row of `{term.owner}`")
        self.powers = [k * acted[0][2] - 2 * self.sd_power for k in range(3)]

    def weights(self, values: Values, rng: Generator | None) -> list[Array]:
        term = self.term
        if not self.moving:
            return [np.bincount(self.sd_entry, term.squares_by_sd(values, rng) / 2, self.size)]
        moving = np.bincount(self._rows, self._products(values), term.size)
        still, weights = term.rows(values) - moving, term.scalar(values) * term.weights(values)
        pull = weights * still if term.tilt is None else weights * still - values[term.tilt]
        products = pull * still / 2, pull * moving, weights * moving**2 / 2
        return [np.bincount(self.entry, product, self.size) for product in products]


class _RateChild:
    """A Poisson, gamma or like variable whose rate or scale follows the multiples."""

    def __init__(self, structure: Structure, density: Density, action: _Action) -> None:
        rv, program = density.variable, structure.program
        form = forms.rate_form(rv, rv) if rv not in structure.model.potentials else None
        if form is None:
            raise NotScalable(density.why_not.replace("not normal in it", "no scale family in it"))
        count, weight = real(form.count), real(form.weight)
        action.require_free(density.name, count, weight)
        shape = np.broadcast_shapes(*map(program.shape, (rv, form.parameter, count, weight)))
        strand = structure.expand.monomial(form.parameter).broadcast(shape).monomial()
        assert strand is not None
        self.entry, power = action.on(strand, density.name)
        ones = np.ones(shape)
        self._count = (power * count * ones).ravel()
        self._weight = (weight * form.parameter**form.power * ones).ravel()
        self.size, self.powers = action.size, [power * form.power]

    def counts(self, values: Values) -> Array:
        return np.bincount(self.entry, values[self._count], self.size)

    def weights(self, values: Values, rng: Generator | None) -> list[Array]:
        return [np.bincount(self.entry, values[self._weight], self.size)]


def highest(density: Callable[[Array], Array], size: int) -> Array:
    """Climb from zero, by at most one, by a golden-section search on each entry."""
    low, high = np.full(size, -1.0), np.full(size, 1.0)
    for _ in range(40):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        at_left, at_right = density(left), density(right)
        rises = np.where(at_left == at_right, left + right < 0, at_right > at_left)
        low, high = np.where(rises, left, low), np.where(rises, high, right)
    u = np.where(rises, right, left)
    return np.where(density(u) > density(np.zeros(size)), u, 0.0)


class Scaling(Move):
    """A conjugate draw where the density is a gamma's, and otherwise a slice step."""

    def __init__(self, structure: Structure, name: str, effects: Effects | None = None) -> None:
        self.unknown, self.effects = structure.unknowns[name], effects
        action, own = _Action(structure, name, effects), structure.densities[name]
        tabled = tabled_prior(structure, name)
        self._by_graph = tabled is None and own.terms is None
        if self._by_graph and structure.program.shape(self.unknown.log_prior) != self.unknown.shape:
            raise NotScalable("its entries are dependent under the prior")
        self.prior = tabled or TabledPrior(structure, name, forms.ScalePrior())
        if own.terms is None and own.needs & (action.names - {name}):
            raise NotScalable("its prior depends on its effects")
        self._normal = [_NormalChild(term, action) for term in structure.terms_with(*action.names)]
        others = [density for density in structure.children(name) if density.terms is None]
        self._rates = [_RateChild(structure, density, action) for density in others]
        self._children: list[_NormalChild | _RateChild] = [*self._normal, *self._rates]
        powers = {power for child in self._children for power in child.powers}
        self.powers = sorted((powers | set(self.prior.powers)) - {0.0})
        self._count = sum(child.count for child in self._normal)
        self._jacobian = np.ones(self.unknown.size)
        if effects is not None:
            self._jacobian += effects.power * np.bincount(effects.scale_of, minlength=action.size)
        self.conjugate = self.prior.is_gamma_like and len(self.powers) == 1 and not self._by_graph
        kind = "conjugate draw" if self.conjugate else "slice step"
        if effects is None:
            self.description = Update("scale or rate", (name,), kind)
        else:
            form = "non-centred" if effects.power > 0 else "centred"
            self.description = Update("scale with effects", (name, effects.name), f"{kind}, {form}")

    def as_noise_of(self, term: Term, names: Sequence[str]) -> tuple[Index, float] | None:
        """Return whose multiple acts on each of a term's deviations, and to what power.

        That must be all that the variable has to do with the term and with these variables.
        """
        own = next((child for child in self._normal if child.term is term), None)
        if own is None or own.moving or not own.sd_power or self._by_graph or self.effects:
            return None
        others = [child.term.needs for child in self._normal if child is not own]
        if self._rates or any(needs.intersection(names) for needs in others):
            return None
        return own.sd_entry, float(own.sd_power)

    def table(
        self, values: Values, without: Term | None = None, rng: Generator | None = None
    ) -> Array:
        """Return the constants of the density, with no Jacobian, and without one term's squares.

        A draw needs `rng`, for the residuals that were rounded off.
        """
        table = self.prior.table(values, self.powers)
        table[:, COUNT] += self._count + sum(child.counts(values) for child in self._rates)
        for child in self._children:
            if isinstance(child, _NormalChild) and child.term is without:
                continue
            for power, weight in zip(child.powers, child.weights(values, rng), strict=True):
                if power:
                    table[:, WEIGHTS + self.powers.index(power)] += weight
        return table

    def _density(self, values: Values, table: Array) -> Callable[[Array], Array]:
        unknown, powers = self.unknown, np.array(self.powers, dtype=float)
        start, scratch = values.state[unknown.name], Values(values.program, values.state)

        def density(u: Array) -> Array:
            out = np.empty(len(u))
            log_densities(table, powers, u, out)
            if self._by_graph:
                scratch.set(unknown.name, start * np.exp(u).reshape(unknown.shape))
                out += np.ravel(unknown.prior_at(scratch))
            return out

        return density

    def multiply(self, values: Values, multiple: Array) -> None:
        """Multiply each entry, and move its effects with it."""
        name = self.unknown.name
        moved = values.state[name] * multiple.reshape(self.unknown.shape)
        values.set(name, np.maximum(moved, 1e-300))  # a gamma of tiny shape can round to zero
        if self.effects is not None:
            name, scale_of, power = self.effects
            old = values.state[name]
            values.set(name, old * (multiple**power)[scale_of].reshape(np.shape(old)))

    def draw(self, values: Values, rng: Generator, tuning: bool) -> None:
        table = self.table(values, rng=rng)
        table[:, COUNT] += self._jacobian
        if self.conjugate:
            shape, rate = table[:, COUNT] / self.powers[0], table[:, WEIGHTS]
            if not min(shape.min(), rate.min()) > 0:
                raise Stranded(self.unknown.name)
            multiple = (rng.standard_gamma(shape) / rate) ** (1 / self.powers[0])
        elif self._by_graph:
            density = self._density(values, table)
            here = density(np.zeros(len(table)))
            multiple = np.exp(slice_step(rng, Along(density), here, FIRST_WIDTH)[0])
        else:
            slice_each(rng, table, np.array(self.powers, dtype=float), u := np.empty(len(table)))
            multiple = np.exp(u)
        self.multiply(values, multiple)

    def climb(self, values: Values) -> None:
        table = self.table(values)
        if self.conjugate:
            ratio = table[:, COUNT] / self.powers[0] / table[:, WEIGHTS]
            if not ((ratio > 0) & (ratio < np.inf)).all():
                raise NoMode(self.unknown.name)
            self.multiply(values, ratio ** (1 / self.powers[0]))
        else:
            self.multiply(values, np.exp(highest(self._density(values, table), len(table))))

    def claim(self, values: Values, rng: Generator) -> Claim:
        before, size = dict(values.state), self.unknown.size
        density, u = self._density(values, self.table(values)), rng.uniform(-0.5, 0.5, size)
        for _ in range(10):
            u = np.where(np.isfinite(density(u)), u, -u / 2)
        change = float((density(u) - density(np.zeros(size))).sum())
        self.multiply(values, np.exp(u))
        return Claim(before, dict(values.state), change)

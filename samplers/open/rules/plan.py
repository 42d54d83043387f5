"""Give each variable of a model an update, or a reason why it has none."""

from collections.abc import Iterable, Mapping
from itertools import combinations

import numpy as np
import pytensor.scalar as ps
from numpy.random import Generator
from pymc.distributions.transforms import CholeskyCovPacked, CholeskyCovTransform

from latentzoo.samplers.base import Update
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.read.operations import core
from latentzoo.samplers.open.read.polynomials import TooLarge
from latentzoo.samplers.open.read.structure import Structure
from latentzoo.samplers.open.read.terms import Term
from latentzoo.samplers.open.rules.blocks import Block, Layout
from latentzoo.samplers.open.rules.factor_moves import FactorMove
from latentzoo.samplers.open.rules.factor_tables import find_table
from latentzoo.samplers.open.rules.gaussians import coupled_pairs, gather, split, why_not_gaussian
from latentzoo.samplers.open.rules.moves import Move
from latentzoo.samplers.open.rules.pairs import beta_pair, dirichlet_pair, wishart_pair
from latentzoo.samplers.open.rules.scaling import Effects, NotScalable, Scaling
from latentzoo.samplers.open.rules.slices import Collapsed, Slice

MOST_SLICED = 10
"""Entries of a variable that takes slice steps one by one."""
OVERSHOOT = 0.6
_ROWS_PER_EFFECT = 4
_CHEAP_FACTOR = 1e5
_DEAREST_FACTOR = 2e7


class Plan:
    """The moves of one sweep. `left` maps each variable that they leave out to the reason."""

    def __init__(self, structure: Structure, barred: Mapping[str, str]) -> None:
        self.structure, self.left = structure, dict(barred)
        self.oversized: list[str] = []
        """The variables that were left because of their size."""
        for name, unknown in structure.unknowns.items():
            if unknown.rv.dtype != "float64":
                self.left.setdefault(name, f"it has the type {unknown.rv.dtype}, not float64")
            for parent in structure.transform_needs(name):
                self.left.setdefault(parent, f"it bounds `{name}`")
                self.left.setdefault(name, f"its bounds depend on `{parent}`")
        # An empty variable needs no move, and NUTS would fail on it.
        names = [name for name, u in structure.unknowns.items() if name not in self.left and u.size]
        reasons = {name: why_not_gaussian(structure, name) for name in names}
        self.blocks = self._gaussian_blocks([name for name in names if reasons[name] is None])
        self._gaussian = {name for block in self.blocks for name in block.names}
        self.gaussian = [name for name in names if name in self._gaussian]
        self._sliced: dict[Block, list[Slice]] = {block: [] for block in self.blocks}
        later: list[Move] = []
        for name in names:
            if why := reasons[name]:
                later += self._other_moves(name, why)
        self.moves = self._block_moves()
        self.moves += later
        for block in self.blocks:
            if block in self.moves and (table := find_table(structure, block, self.gaussian)):
                block.overshoot = 0.0
                move = FactorMove(table, block, self.moves)
                self.moves = [move, *(other for other in self.moves if not move.replaces(other))]
        self.claimed = [name for name in structure.unknowns if name not in self.left]
        self.mixed = [t for t in structure.terms_with(*self.claimed) if t.mixing is not None]

    def _block_moves(self) -> list[Move]:
        moves: list[Move] = []
        for part in [block for block in self._sliced if block not in self.blocks]:
            slices = self._sliced.pop(part)
            whole = next(block for block in self.blocks if set(part.names) <= set(block.names))
            if self._sliced[whole]:  # those steps may depend on the part, so draw it first
                moves.append(Collapsed(part, slices))
            else:
                self._sliced[whole] = slices
        for block, slices in self._sliced.items():
            block.overshoot *= not slices
            moves.append(Collapsed(block, slices) if slices else block)
        return moves

    def _gaussian_blocks(self, names: list[str]) -> list[Block]:
        structure, blocks = self.structure, []
        pairs = coupled_pairs(structure, names)
        for group in gather(structure, names, pairs):
            for layout in self._layouts(group):
                in_turn = any(pair & layout.spans.keys() for pair in pairs)
                try:
                    blocks.append(Block(layout, OVERSHOOT * in_turn))
                except TooLarge as error:
                    self._refuse(layout.spans, error)
        if any(name in self.left for name in names):  # its partners in the block need another
            return self._gaussian_blocks([name for name in names if name not in self.left])
        return blocks

    def _layouts(self, group: list[str]) -> Iterable[Layout]:
        try:
            whole = Layout(self.structure, group)
        except TooLarge as error:
            if len(group) == 1:
                self._refuse(group, error)
                return []
            return [layout for name in group for layout in self._layouts([name])]
        parts = split(whole)
        return [whole] if len(parts) == 1 else [Layout(self.structure, part) for part in parts]

    def _refuse(self, names: Iterable[str], error: TooLarge) -> None:
        name = max(names, key=lambda name: self.structure.unknowns[name].size)
        size = self.structure.unknowns[name].size
        self.left[name] = f"a joint draw of its {size:,} entries is too large: it needs {error}"
        self.oversized.append(name)

    def _other_moves(self, name: str, why_not_normal: str) -> list[Move]:
        structure, unknown = self.structure, self.structure.unknowns[name]
        for match in (beta_pair, dirichlet_pair, wishart_pair):
            if move := match(structure, unknown):
                return [move]
        plain, why = None, why_not_normal
        if is_positive := unknown.rv in structure.expand.positive:
            try:
                plain = Scaling(structure, name)
            except NotScalable as error:
                why = str(error)
        can_slice = self._can_slice(name)
        if can_slice and (block := self._block_to_integrate(name)):
            self._sliced.setdefault(block, []).append(Slice(structure, name, block))
            return []
        moves: list[Move] = [plain] if plain else [Slice(structure, name)] if can_slice else []
        moves += self._with_effects(name) if is_positive else []
        if not moves:
            self.left[name] = why
        return moves

    def _can_slice(self, name: str) -> bool:
        structure, unknown = self.structure, self.structure.unknowns[name]
        size = np.size(structure.initial_point[unknown.value.name])
        is_matrix = isinstance(unknown.transform, CholeskyCovPacked | CholeskyCovTransform)
        if size > MOST_SLICED or any(d.terms is None for d in structure.children(name)):
            return False
        terms = structure.terms_with(name)
        if any(name in term.closed for term in terms):
            return False
        # Coefficients of a mean, linear or not, are too correlated to take one by one.
        needs, shape = structure.program.needs, structure.program.shape
        atoms = {a for t in terms if t.owner != name for a in t.mean_atoms if name in needs(a)}
        if any(np.prod(shape(atom)) > unknown.size**2 for atom in atoms):
            return False
        if structure.bounds[name] is not None or is_matrix:
            return True
        is_log_scale = all(isinstance(core(atom), ps.Exp) for atom in atoms)
        return unknown.transform is None and is_log_scale and any(t.owner != name for t in terms)

    def _holds_effects(self, term: Term) -> set[str]:
        """Return the Gaussian variables of a term, unless its rows are many for each entry."""
        names = self._gaussian & term.residual_needs
        entries = sum(self.structure.unknowns[name].size for name in names)
        return set(names) if _ROWS_PER_EFFECT * entries > term.size else set()

    def _tied_to(self, name: str) -> set[str]:
        """Return the Gaussian variables that would hold this one back."""
        tied, needs = set[str](), self.structure.program.needs
        for term in self.structure.terms_with(name):
            in_mean = name in needs(*term.mean_atoms)
            if term.owner in self._gaussian:
                tied.add(term.owner)
            elif term.owner != name and not in_mean:
                # The spread of data is well known, unless there is about an effect for each row.
                if self.structure.unknowns[name].size > 1 or not self._holds_effects(term):
                    return set()
                tied |= self._holds_effects(term)
            for strand in term.polynomial.strands if in_mean else ():
                inside = needs(*(factor.atom for factor in strand.factors))
                if name in inside:
                    tied |= inside & self._gaussian or term.residual_needs & self._gaussian
        return tied

    def _block_to_integrate(self, name: str) -> Block | None:
        tied = self._tied_to(name)
        holders = [block for block in self.blocks if tied.intersection(block.names)]
        if not holders:
            return None
        block = min(holders, key=lambda b: (-len(tied.intersection(b.names)), b.solver.cost))
        own = tuple(other for other in block.names if other in tied)
        own_size = sum(self.structure.unknowns[other].size for other in own)
        if block.solver.cost > _CHEAP_FACTOR + 20 * own_size and own != block.names:
            existing = (other for other in self._sliced if other.names == own)
            block = next(existing, None) or Block(Layout(self.structure, own))
        return block if block.solver.cost <= _DEAREST_FACTOR + 100 * own_size else None

    def _with_effects(self, name: str) -> list[Move]:
        """Return the moves of a scale in the form, centred or not, that the graph does not have."""
        structure, found = self.structure, dict[str, Effects]()
        rv = structure.unknowns[name].rv
        for term in structure.terms_with(name):
            scales = [factor for factor in term.sd_strand.factors if factor.atom is rv]
            if term.owner not in self._gaussian and scales:
                return []  # data pin it down
            own = term.polynomial.selection()
            is_prior = own and own.atom.name == term.owner
            if scales and own and is_prior and term.size == structure.unknowns[term.owner].size:
                scale_of = np.zeros(term.size, dtype=np.intp)
                scale_of[own.at] = scales[0].at[term.sd_at]
                found[term.owner] = Effects(term.owner, scale_of, scales[0].power)
            for strand in term.polynomial.strands:
                for pair in combinations(strand.factors, 2):
                    scale, effect = pair if pair[0].atom is rv else pair[::-1]
                    other = structure.program.names.get(effect.atom)
                    if scale.atom is rv and other in self._gaussian:
                        scale_of = np.zeros(structure.unknowns[other].size, dtype=np.intp)
                        scale_of[effect.at] = scale.at
                        found[other] = Effects(other, scale_of, -scale.power)
        moves: list[Move] = []
        for effects in found.values():
            try:
                moves.append(Scaling(structure, name, effects))
            except NotScalable:
                continue
        return moves

    @property
    def updates(self) -> tuple[Update, ...]:
        """The sweep, described for the user."""
        weights = [Update("weights", (t.owner,), t.mixing.kind) for t in self.mixed if t.mixing]
        return (*weights, *(move.description for move in self.moves))

    @property
    def climbs(self) -> tuple[Update, ...]:
        """The same for a sweep of ICM."""
        weights = [Update("weights", (term.owner,), "conditional mean") for term in self.mixed]
        modes = (move.description._replace(kind="conditional mode") for move in self.moves)
        return (*weights, *modes)

    def mix(self, values: Values, rng: Generator | None) -> None:
        """Draw the random weights or, without a generator, set them to their means."""
        for term in self.mixed:
            term.mix(values, rng)

    def sweep(self, values: Values, rng: Generator, tuning: bool) -> None:
        """Update every claimed variable."""
        with np.errstate(all="ignore"):  # a slice step may try a value that overflows
            self.mix(values, rng)
            for move in self.moves:
                move.draw(values, rng, tuning)

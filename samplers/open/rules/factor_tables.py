"""Recognise a complete table of data that is a regression on known columns and iid latents."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from latentzoo.samplers.open.read.polynomials import Index, Strand, hashed
from latentzoo.samplers.open.read.structure import Structure
from latentzoo.samplers.open.read.terms import Term
from latentzoo.samplers.open.rules.blocks import Block, Layout
from latentzoo.samplers.open.rules.factor_sweeps import Reduced
from latentzoo.samplers.open.rules.shares import derivative
from latentzoo.samplers.open.rules.tiles import Tile, find_tiles

_MOST_REGRESSORS = 30
_MOST_CONDITION = 1e4
"""Of the regressors. The reduced sweeps take their sums of products, which squares it."""


class FactorTable(NamedTuple):
    """A term in reduced form, and how to find its coefficients."""

    term: Term
    reduced: Reduced
    layout: Layout  # of the variables that hold the coefficients
    places: Index  # of the coefficients in it
    sd_at: Index  # each channel's entry of the term's standard deviations


def _is_standard(structure: Structure, term: Term, rv: Variable) -> bool:
    own = term.polynomial.selection()
    if own is None or own.atom is not rv or term.mixing is not None or term.needs != {rv.name}:
        return False
    once = (np.bincount(own.at, minlength=structure.unknowns[rv.name].size) == 1).all()
    return bool(once and term.seen.all() and (structure.program.initial[term.sd] == 1.0).all())


def _only_table(structure: Structure, name: str) -> tuple[Term, Tile] | None:
    """Return the one term that standard normal latents enter, if each row has its own."""
    unknown, terms = structure.unknowns[name], structure.terms_with(name)
    priors = [term for term in terms if _is_standard(structure, term, unknown.rv)]
    if len(terms) != 2 or len(priors) != 1:
        return None
    (term,) = set(terms) - set(priors)
    if term.mixing is not None or not term.seen.all() or structure.program.needs(term.volume):
        return None
    if not any(derivative(strand, {unknown.rv: 0}) for strand in term.polynomial.strands):
        return None
    tiles = find_tiles(term, {unknown.rv: 0}, unknown.size) or []
    if len(tiles) != 1 or (tiles[0].rows.size, tiles[0].columns.size) != (term.size, unknown.size):
        return None
    sd_at = term.sd_at[tiles[0].rows]
    return (term, tiles[0]) if (sd_at == sd_at[0]).all() else None


def _places(strand: Strand, layout: Layout) -> Index:
    (factor,) = strand.factors
    return layout.spans[factor.atom.name][factor.at]


def find_table(structure: Structure, latents: Block, gaussian: list[str]) -> FactorTable | None:
    """Return the reduced form of the table that a block is the latents of, if there is one."""
    if len(latents.names) > 1 or not (found := _only_table(structure, latents.names[0])):
        return None
    (term, tile), rv = found, structure.unknowns[latents.names[0]].rv
    regression = [s for s in term.polynomial.strands if all(f.atom is not rv for f in s.factors)]
    atoms = [[factor.atom for factor in s.factors] for s in regression + tile.matrix]
    names = [name for name in gaussian if [structure.unknowns[name].rv] in atoms]
    allowed = [[], *([structure.unknowns[name].rv] for name in names)]
    if not names or any(each not in allowed for each in atoms):
        return None
    for other in set(structure.terms_with(*names)) - {term}:
        for strand in other.polynomial.strands:
            if sum(structure.program.names.get(f.atom) in names for f in strand.factors) > 1:
                return None
    layout = Layout(structure, names)
    if any((s.rows != s.columns).any() for s in layout.shares if s.term is not term):
        return None
    reduced = _reduce(tile, regression, layout)
    return reduced and FactorTable(term, reduced[0], layout, reduced[1], term.sd_at[tile.rows[0]])


def _are_distinct(regressors: np.ndarray) -> bool:
    """Whether no regressor is nearly a sum of others. One that is exactly so loses no digits."""
    lengths = np.maximum(np.linalg.norm(regressors, axis=0), np.finfo(float).tiny)
    singular = np.linalg.svd(regressors / lengths, compute_uv=False)
    return not ((singular > 1e-14) & (singular < 1 / _MOST_CONDITION)).any()


def _reduce(tile: Tile, regression: list[Strand], layout: Layout) -> tuple[Reduced, Index] | None:
    (n, p), k = tile.rows.shape, tile.columns.shape[1]
    row_of, channel_of = np.divmod(np.argsort(tile.rows, axis=None), p)
    data, fixed, regressors = np.zeros((n, p)), np.zeros((p, k)), list[np.ndarray]()
    uses = []  # of each coefficient: its place, channel, column and multiple
    for strand in regression:
        rows, channels = row_of[strand.rows], channel_of[strand.rows]
        if not strand.factors:
            np.add.at(data, (rows, channels), strand.coef)
            continue
        pairs, label = np.unique(_places(strand, layout) * p + channels, return_inverse=True)
        signature = np.zeros(len(pairs), dtype=np.uint64)
        np.add.at(signature, label, hashed(rows, strand.coef.view(np.uint64)))
        _, examples, column = np.unique(signature, return_index=True, return_inverse=True)
        if len(regressors) + len(examples) > _MOST_REGRESSORS:
            return None
        uses.append((*np.divmod(pairs, p), p + len(regressors) + column, np.ones(len(pairs))))
        regressors += [np.bincount(rows, strand.coef * (label == e), n) for e in examples]
    known = p + len(regressors)
    for strand in tile.matrix:
        channels, factors = np.divmod(strand.rows, k)
        if strand.factors:
            uses.append((_places(strand, layout), channels, known + factors, strand.coef))
        else:
            np.add.at(fixed, (channels, factors), strand.coef)
    place, channel, column, multiple = map(np.concatenate, zip(*uses, strict=True))
    if n < known + k or len(np.unique(place)) < len(place):
        return None
    if regressors and not _are_distinct(np.column_stack(regressors)):
        return None
    order = np.argsort(channel, kind="stable")
    start = np.searchsorted(channel[order], np.arange(p + 1))
    root = np.linalg.qr(np.column_stack([data, *regressors]), mode="r").T.copy()
    no_noise = np.zeros(p, dtype=np.intp), 0.0
    return Reduced(n, root, fixed, start, column[order], multiple[order], *no_noise), place[order]

"""Recognise a complete table of data that is a regression on known columns and iid latents."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.factor_table.rows import Rows, compress, plain_rows
from latentzoo.samplers.open.read.polynomials import Index, Strand, hashed
from latentzoo.samplers.open.read.structure import Structure
from latentzoo.samplers.open.read.terms import Term
from latentzoo.samplers.open.rules.blocks import Block, Layout
from latentzoo.samplers.open.rules.shares import derivative
from latentzoo.samplers.open.rules.tiles import Tile, find_tiles

_MOST_REGRESSORS = 30
_MOST_CONDITION = 1e4
"""Of the regressors. The reduced sweeps take their sums of products, which squares it."""


class FactorTable(NamedTuple):
    """A term as a table, whose ``C`` is `fixed` plus a multiple of a variable in some cells."""

    term: Term
    rows: Rows  # compressed
    every_row: Rows
    latents: Index  # (row, latent): each one's entry of its variable
    fixed: Array  # (channel, column)
    layout: Layout  # of the variables that hold the coefficients
    places: Index  # of each coefficient in it
    cells: Index  # of each in the flattened ``C``
    multiples: Array
    sd_at: Index  # each channel's entry of the term's standard deviations


class _Uses(NamedTuple):
    """Where some coefficients enter ``C``."""

    places: Index
    channels: Index
    columns: Index
    multiples: Array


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
    """Return the table that a block is the latents of, if there is one."""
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
    return _as_table(term, tile, regression, layout)


def _are_distinct(regressors: np.ndarray) -> bool:
    """Whether no regressor is nearly a sum of others. One that is exactly so loses no digits."""
    lengths = np.maximum(np.linalg.norm(regressors, axis=0), np.finfo(float).tiny)
    singular = np.linalg.svd(regressors / lengths, compute_uv=False)
    return not ((singular > 1e-14) & (singular < 1 / _MOST_CONDITION)).any()


def _distinct_columns(strand: Strand, rows: Index, use: Index, n: int) -> tuple[Index, list[Array]]:
    """Return the column that each use of a coefficient multiplies, and a few too many at most."""
    signature = np.zeros(use.max() + 1, dtype=np.uint64)  # equal for equal columns
    np.add.at(signature, use, hashed(rows, strand.coef.view(np.uint64)))
    _, examples, column = np.unique(signature, return_index=True, return_inverse=True)
    examples = examples[: _MOST_REGRESSORS + 1]
    return column, [np.bincount(rows, strand.coef * (use == e), n) for e in examples]


def _as_table(
    term: Term, tile: Tile, regression: list[Strand], layout: Layout
) -> FactorTable | None:
    """Write the term's residuals as ``Z C' - X``."""
    (n, p), m = tile.rows.shape, tile.columns.shape[1]
    row_of, channel_of = np.unravel_index(np.argsort(tile.rows, axis=None), (n, p))
    data, regressors, uses = np.zeros((n, p)), list[Array](), list[_Uses]()
    for strand in regression:
        rows, channels = row_of[strand.rows], channel_of[strand.rows]
        if not strand.factors:
            np.subtract.at(data, (rows, channels), strand.coef)
            continue
        pairs, use = np.unique(_places(strand, layout) * p + channels, return_inverse=True)
        column, found = _distinct_columns(strand, rows, use, n)
        uses.append(_Uses(pairs // p, pairs % p, len(regressors) + column, np.ones(len(pairs))))
        regressors += found
        if len(regressors) > _MOST_REGRESSORS:
            return None
    fixed = np.zeros((p, len(regressors) + m))
    for strand in tile.matrix:
        channels, columns = strand.rows // m, len(regressors) + strand.rows % m
        if strand.factors:
            uses.append(_Uses(_places(strand, layout), channels, columns, strand.coef))
        else:
            np.add.at(fixed, (channels, columns), strand.coef)
    places, channels, columns, multiples = map(np.concatenate, zip(*uses, strict=True))
    cells = np.ravel_multi_index((channels, columns), fixed.shape)
    one_to_one = len(np.unique(places)) == len(np.unique(cells)) == len(places) and multiples.all()
    design = np.reshape(regressors, (len(regressors), n)).T
    if n < p + fixed.shape[1] or not one_to_one or (regressors and not _are_distinct(design)):
        return None
    whole = plain_rows(data, design, np.zeros((n, m)))[0]
    few, sd_at = compress(whole, False, always_spare=False), term.sd_at[tile.rows[0]]
    return FactorTable(
        term, few, whole, tile.columns, fixed, layout, places, cells, multiples, sd_at
    )

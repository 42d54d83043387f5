"""Find the sets of entries whose signs can change together, as a factor's scores and loadings can.

A normal residual keeps its square if all the products in it change sign, or none does. Each such
condition is a linear equation modulo two in the entries' flips, whatever the values, units and
indicators. The solutions are only candidates: other densities are not looked at here.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.read.polynomials import Index, hashed
from latentzoo.samplers.open.read.structure import Structure
from latentzoo.samplers.open.read.terms import Term

_FIXED = 0
"""The number of every entry that keeps its sign."""
_TRIALS = 8
_MOST_EQUATIONS = 5000
_MOST_FLIPS = 50


class Flip(NamedTuple):
    """Flat positions of the variables that change sign together."""

    own: dict[str, Index]  # in no other flip
    shared: dict[str, Index]
    behind: tuple[str, ...]  # variables that must change too, inside a Cholesky factor or the like


def signed_entries(structure: Structure, atoms: Iterable[Variable]) -> dict[Variable, np.ndarray]:
    """Return, flat, which entries of some expressions can have either sign."""
    rng, start = np.random.default_rng(0), structure.initial_point
    signs: dict[Variable, list[np.ndarray]] = {atom: [] for atom in atoms}
    for _ in range(_TRIALS):
        point = {
            name: rng.standard_normal(value.shape).astype(value.dtype)
            for name, value in start.items()
            if value.dtype.kind == "f"
        }
        for mirrored in (point, {name: -value for name, value in point.items()}):
            values = Values(structure.program, structure.state_at(mirrored))
            for atom, seen in signs.items():
                try:
                    seen.append(np.sign(np.ravel(values[atom]) * 1.0))
                except (ValueError, AssertionError):  # as where a covariance is not positive
                    seen.append(np.zeros(np.prod(structure.program.shape(atom), dtype=int)))
    return {atom: np.equal(s, 1).any(0) & np.equal(s, -1).any(0) for atom, s in signs.items()}


def _products(term: Term, numbers: dict[Variable, Index], width: int) -> tuple[Index, Index]:
    """Return the row of each product in a term, and the numbers of its factors."""
    rows, factors = [np.empty(0, np.intp)], [np.empty((0, width), np.intp)]
    for strand in term.polynomial.strands:
        table = np.full((len(strand.rows), width), _FIXED)
        for column, factor in enumerate(strand.factors):
            if factor.power % 2 == 1:
                table[:, column] = numbers[factor.atom][factor.at]
        seen = term.seen[strand.rows] > 0
        rows.append(strand.rows[seen])
        factors.append(table[seen])
    return np.concatenate(rows), np.concatenate(factors)


def _equations(term: Term, rows: Index, factors: Index) -> Index:
    """Return rows of entries, of which an even number must flip."""
    if term.tilt is not None:  # a logit must keep its sign
        return np.hstack([factors, np.full_like(factors, _FIXED)])
    order = np.lexsort((np.count_nonzero(factors, axis=1), rows))
    rows, factors = rows[order], factors[order]
    simplest = np.searchsorted(rows, rows)
    return np.hstack([factors, factors[simplest]])[simplest != np.arange(len(rows))]


def _marks(numbers: Index) -> NDArray[np.uint64]:
    """Return bits whose exclusive or identifies a set of entries."""
    return np.where(numbers == _FIXED, 0, hashed(np.ravel(numbers)).reshape(numbers.shape))


def _merged(equations: Index, count: int) -> tuple[Index, Index]:
    """Return a class for each entry, such that a class flips as one, and the equations left.

    Two entries are in one class if each equals the same sum of others. That takes a table's
    thousands of equations down to a few for each factor.
    """
    classes = np.arange(count)
    while True:
        sums = np.bitwise_xor.reduce(_marks(equations), axis=1)
        sums, examples = np.unique(sums, return_index=True)
        equations, sums = equations[examples[sums != 0]], sums[sums != 0]
        members = np.append(equations, np.arange(count))
        equal_to = np.append(sums[:, None] ^ _marks(equations), _marks(np.arange(count)))
        _, examples, key = np.unique(equal_to, return_index=True, return_inverse=True)
        links = np.ones(len(members), bool), (members, members[examples][key])
        fewer, merged = connected_components(sparse.coo_array(links, (count, count)), False)
        if fewer == count:
            return classes, equations
        classes, equations, count = merged[classes], merged[equations], fewer


def _solutions(equations: Index, by_size: Index, wanted: Index) -> list[list[int]]:
    """Return, for each wanted class that is free, the classes that flip with it.

    The larger classes are left free, so that a solution is one factor and what follows from it.
    """
    bit = np.argsort(by_size).tolist()
    pivots: dict[int, int] = {}  # a class's bit, and its equation as a set of bits
    for members in equations.tolist():
        equation = 0
        for member in members:
            equation ^= 0 if member == _FIXED else 1 << bit[member]
        for pivot, other in pivots.items():
            equation ^= other if equation >> pivot & 1 else 0
        if equation:
            lowest = (equation & -equation).bit_length() - 1
            pivots = {p: e ^ equation if e >> lowest & 1 else e for p, e in pivots.items()}
            pivots[lowest] = equation
    free = sorted((bit[c] for c in wanted if bit[c] not in pivots), reverse=True)[:_MOST_FLIPS]
    return [by_size[[f, *(p for p, e in pivots.items() if e >> f & 1)]].tolist() for f in free]


def _numbered(structure: Structure, terms: list[Term]) -> tuple[dict[Variable, Index], int]:
    """Number the entries that can flip, of all that the terms multiply."""
    atoms = [f.atom for term in terms for s in term.polynomial.strands for f in s.factors]
    numbers, count = {}, _FIXED + 1
    with np.errstate(all="ignore"):
        for atom, signed in signed_entries(structure, atoms).items():
            numbers[atom] = np.where(signed, count - 1 + np.cumsum(signed), _FIXED)
            count += int(signed.sum())
    return numbers, count


def sign_flips(structure: Structure) -> list[Flip]:
    """Return independent flips that keep the normal residuals' sizes.

    Each changes two things that multiply each other. Anything else that is symmetric, such as an
    effect with no data, has a sign that means something.
    """
    terms, program = structure.terms_with(*structure.unknowns), structure.program
    strands = [strand for term in terms for strand in term.polynomial.strands]
    if all(sum(f.atom not in structure.expand.positive for f in s.factors) < 2 for s in strands):
        return []
    numbers, count = _numbered(structure, terms)
    width = max(len(strand.factors) for strand in strands)
    products = [_products(term, numbers, width) for term in terms]
    equations = [_equations(term, *each) for term, each in zip(terms, products, strict=True)]
    classes, left = _merged(np.concatenate(equations), count)
    if len(left) > _MOST_EQUATIONS:
        return []

    factors = classes[np.concatenate([each for _, each in products])]
    pairs = np.concatenate([factors[:, pair] for pair in combinations(range(width), 2)])
    pairs = pairs[(pairs != _FIXED).all(axis=1)]
    pairs = pairs[np.unique(hashed(*pairs.T), return_index=True)[1]]
    direct = {
        name: classes[numbers[unknown.rv]]
        for name, unknown in structure.unknowns.items()
        if unknown.rv in numbers
    }
    sizes = np.bincount(np.concatenate([[_FIXED], *direct.values()]), minlength=classes.max() + 1)
    wanted = np.unique(pairs)
    solutions = _solutions(left, np.argsort(sizes, kind="stable"), wanted[sizes[wanted] > 0])
    solutions = [each for each in solutions if np.isin(pairs, each).all(axis=1).any()]
    uses = np.bincount([c for each in solutions for c in each], minlength=len(sizes))

    def positions(chosen: list[int]) -> dict[str, Index]:
        found = {name: np.flatnonzero(np.isin(own, chosen)) for name, own in direct.items()}
        return {name: at for name, at in found.items() if len(at)}

    def flip(solution: list[int]) -> Flip:
        own = positions([c for c in solution if uses[c] == 1])
        shared = positions([c for c in solution if uses[c] > 1])
        touched = [atom for atom, at in numbers.items() if np.isin(classes[at], solution).any()]
        behind = program.needs(*touched) - own.keys() - shared.keys()
        return Flip(own, shared, tuple(name for name in structure.unknowns if name in behind))

    flips = [flip(solution) for solution in solutions]
    return sorted(flips, key=lambda each: [(name, at[0]) for name, at in each.own.items()])

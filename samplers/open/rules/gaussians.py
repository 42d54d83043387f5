"""Which variables are conditionally normal, and which of them to draw together."""

from collections.abc import Sequence
from itertools import combinations

from pytensor.graph.basic import Variable

from latentzoo.samplers.open.read.operations import core
from latentzoo.samplers.open.read.structure import Structure
from latentzoo.samplers.open.read.terms import Term
from latentzoo.samplers.open.rules.blocks import Layout

_BORDER = 50
"""The most entries of small variables that are drawn along with each large one."""


def _why_opaque(structure: Structure, term: Term, atom: Variable) -> str:
    if size := structure.expand.oversized.get(atom):
        return f"writing out its part in `{term.owner}` would take {size}"
    operation = type(core(atom)).__name__
    return f"it enters `{term.owner}` through `{operation}`, which is not known to be linear in it"


def why_not_gaussian(structure: Structure, name: str) -> str | None:
    """Say what keeps a variable's conditional from being normal, if anything does."""
    unknown, own = structure.unknowns[name], structure.densities[name]
    strangers = [child for child in structure.children(name) if child.terms is None]
    if own.terms is None and strangers:
        return strangers[0].why_not.replace("not normal in it", "not conjugate to it")
    if own.terms is None:
        return own.why_not.replace(f"`{name}`", "its prior").removesuffix(" in it")
    if unknown.transform is not None:
        return f"its transform ({unknown.transform.name}) constrains it"
    if strangers:
        return strangers[0].why_not
    needs = structure.program.needs
    for term in structure.terms_with(name):
        if name in term.sd_needs | term.closed | needs(term.volume):
            return f"it sets the spread or the shape of `{term.owner}`"
        for strand in term.polynomial.strands:
            factors = [factor for factor in strand.factors if name in needs(factor.atom)]
            for factor in factors:
                if factor.atom is not unknown.rv:
                    return _why_opaque(structure, term, factor.atom)
            if len(factors) > 1 or any(factor.power != 1.0 for factor in factors):
                return f"it multiplies or divides by itself in `{term.owner}`"
    return None


def coupled_pairs(structure: Structure, names: Sequence[str]) -> set[frozenset[str]]:
    """Return the pairs that multiply each other, and so cannot share a block."""
    pairs = set()
    for term in structure.terms_with(*names):
        for strand in term.polynomial.strands:
            inside = structure.program.needs(*(factor.atom for factor in strand.factors))
            pairs |= set(map(frozenset, combinations(inside.intersection(names), 2)))
    return pairs


def gather(
    structure: Structure, names: Sequence[str], pairs: set[frozenset[str]]
) -> list[list[str]]:
    """Sort variables into as few jointly normal groups as `pairs` allow."""
    terms = {name: set(structure.terms_with(name)) for name in names}
    coupled = [name for name in names if any(name in pair for pair in pairs)]
    waiting = [name for name in names if name not in coupled]
    groups: list[list[str]] = []

    def touches(name: str, group: list[str]) -> bool:
        return any(terms[name] & terms[other] for other in group)

    def place(name: str) -> None:
        allowed = [g for g in groups if not any(frozenset((name, other)) in pairs for other in g)]
        if not allowed:
            groups.append([name])
            return
        # An intercept belongs with the few loadings, and would tie the many latents together.
        sizes = [sum(structure.unknowns[other].size for other in group) for group in allowed]
        ranks = [
            (not touches(name, group), size) for group, size in zip(allowed, sizes, strict=True)
        ]
        allowed[ranks.index(min(ranks))].append(name)

    for name in sorted(coupled, key=lambda name: -structure.unknowns[name].size):
        place(name)
    while waiting:
        near = [name for name in waiting if any(touches(name, group) for group in groups)]
        place(name := (near or waiting)[0])
        waiting.remove(name)
    return [[name for name in names if name in group] for group in groups]


def split(whole: Layout) -> list[list[str]]:
    """Divide a group whose factor would fill in, as that of crossed effects does.

    Every part also has the small variables, such as the fixed effects. Drawing the parts in turn
    then mixes well at linear cost (Papaspiliopoulos, Roberts and Zanella 2020).
    """
    names = list(whole.spans)
    if len(names) == 1 or whole.is_cheap(names):
        return [names]
    large, border, room = sorted(names, key=lambda name: len(whole.spans[name])), [], _BORDER
    while len(large) > 1 and (room := room - len(whole.spans[large[0]])) >= 0:
        border.append(large.pop(0))
    parts: list[list[str]] = []
    for name in reversed(large):
        part = next((part for part in parts if whole.is_cheap([*part, name, *border])), None)
        if part is None:
            parts.append(part := [])
        part.append(name)
    return [[name for name in names if name in part + border] for part in parts]

"""Hold each derived update to the model's own log density, and say why one falls short."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from pymc.distributions.continuous import FlatRV

from latentzoo.samplers.base import State
from latentzoo.samplers.open.read.density import GraphDensity
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.read.structure import Structure
from latentzoo.samplers.open.read.terms import Term
from latentzoo.samplers.open.rules.moves import Move
from latentzoo.samplers.open.rules.plan import Plan

TOLERANCE = 1e-6
"""Relative to the terms' changes. PyTensor keeps some constants in single precision."""
_POINTS = 2
_ROUNDING_MARGIN = 10.0
_HARMLESS = 0.1
"""A bound on one entry's rounding error, up to which the model's own density can be trusted."""
CENTRE = "Centre and rescale data that are far from zero, such as times and coordinates"


class Discrepancy(NamedTuple):
    """How far a move's change in log density is from the graph's, and if too far, why."""

    variables: tuple[str, ...]
    error: float
    allowed: float
    cause: str | None = None


def why_singular(structure: Structure, names: tuple[str, ...]) -> str:
    """Explain a Gaussian block that has no factor."""
    flat = [name for name in names if type(structure.unknowns[name].rv.owner.op) is FlatRV]
    if flat:
        return (
            f"the data do not tell its terms apart, and {flat} have flat priors, so the posterior "
            "may be improper. Give those proper priors, or drop the terms that repeat others"
        )
    return (
        f"its terms are collinear to rounding error. {CENTRE}, and narrow very wide priors on "
        "terms that repeat others"
    )


def _log_weights(plan: Plan, state: State) -> float:
    values = Values(plan.structure.program, state)
    return sum(
        term.mixing.log_density(values, term.standardised(values), state[term.mixing_name])
        for term in plan.mixed
        if term.mixing is not None
    )


def _why_different(error: float, state: State, terms: list[Term]) -> str | None:
    """Explain an error of a move's log density, unless it is harmless rounding."""
    rows = [term.rounding(Values(term.program, state)) for term in terms]
    rounding = np.concatenate([[0.0], *rows])
    if error > _ROUNDING_MARGIN * rounding.sum():
        return (
            f"the rule for its distribution differs from the model's log density by {error:.2g}, "
            "which is a fault of the rule and needs no change to the model"
        )
    if rounding.max() > _HARMLESS:
        return f"the model's own log density has a rounding error of {error:.2g}. {CENTRE}"
    return None


def _compare(
    move: Move, start: State, plan: Plan, graph: GraphDensity, rng: Generator
) -> Discrepancy:
    variables = move.description.variables
    try:
        before, after, claimed = move.claim(Values(plan.structure.program, start), rng)
    except np.linalg.LinAlgError:
        return Discrepancy(variables, np.nan, 0.0, why_singular(plan.structure, variables))
    first, second = graph(before), graph(after)
    change = np.sum(second - first) + _log_weights(plan, after) - _log_weights(plan, before)
    error, changed = abs(claimed - change), second != first
    allowed = TOLERANCE * (1.0 + np.abs(second - first).sum())
    allowed += 1e-11 * np.abs(first[changed]).sum()
    if not np.isfinite(error + allowed):
        cause = f"the log density overflows or vanishes near its initial value. {CENTRE}"
    elif error <= allowed:
        cause = None
    elif not np.array_equal(graph(before), first):
        cause = "the model's log density is random, so no update can be compared with it"
    else:
        cause = _why_different(error, before, plan.structure.terms_with(*variables))
    return Discrepancy(variables, error, allowed, cause)


def discrepancies(plan: Plan, graph: GraphDensity, rng: Generator) -> Iterator[Discrepancy]:
    """Compare every move with the graph, at one random point."""
    values = Values(plan.structure.program, graph.plausible_state(rng))
    plan.mix(values, rng)
    # Far from the data the terms are so large that any error would pass for rounding.
    for block in plan.blocks:
        try:
            block.draw(moved := Values(values.program, values.state), rng, False)
        except np.linalg.LinAlgError:
            yield Discrepancy(block.names, np.nan, 0.0, why_singular(plan.structure, block.names))
            return
        values = moved if np.isfinite(graph(moved.state)).all() else values
    plan.mix(values, rng)
    for move in (part for whole in plan.moves for part in whole.parts()):
        yield _compare(move, values.state, plan, graph, rng)


def checked_plan(
    structure: Structure, graph: GraphDensity, barred: Mapping[str, str]
) -> tuple[Plan, dict[str, str]]:
    """Return a plan whose moves all pass, and the variables that were left because one did not."""
    failed: dict[str, str] = {}
    while True:
        plan, rng = Plan(structure, {**barred, **failed}), np.random.default_rng(0)
        with np.errstate(all="ignore"):
            found = (each for _ in range(_POINTS) for each in discrepancies(plan, graph, rng))
            fault = next((each for each in found if each.cause), None)
        if fault is None or fault.cause is None:
            return plan, failed
        failed |= dict.fromkeys(fault.variables, fault.cause)

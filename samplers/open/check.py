"""Hold each derived update to the model's own log density, which knows nothing of the rules."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
from numpy.random import Generator
from pytensor.compile.mode import Mode

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.expressions import Values
from latentzoo.samplers.open.plan import Plan
from latentzoo.samplers.open.structure import Structure

# Without stabilising, the log of a sigmoid would be too rough to compare with.
_STABLE = Mode(linker="py", optimizer="fast_compile").including("canonicalize", "stabilize")
TOLERANCE = 1e-6
"""Relative to the terms' changes. PyTensor keeps some constants in single precision."""
_POINTS = 2


class GraphDensity:
    """The model's log density in natural parameters, entry by entry."""

    def __init__(self, structure: Structure) -> None:
        self.structure, model = structure, structure.model
        parts = model.logp(jacobian=False, sum=False)
        self._function = pm.compile(model.value_vars, parts, mode=_STABLE, on_unused_input="ignore")
        self._names = [variable.name for variable in model.basic_RVs + model.potentials]

    def by_variable(self, state: State) -> State:
        """Return the log density of each random variable and potential."""
        with np.errstate(all="ignore"):
            point = self.structure.point(Values(self.structure.program, state))
            return dict(zip(self._names, self._function(*point.values()), strict=True))

    def __call__(self, state: State) -> Array:
        return np.concatenate([np.ravel(part) for part in self.by_variable(state).values()])

    def random_state(self, rng: Generator) -> State:
        """Return a state near the initial point, as near as it must be to have some density."""
        structure, program = self.structure, self.structure.program
        for radius in (1.0, 1.0, 0.3, 0.1, 0.01, 0.0):
            point = {
                name: value + rng.uniform(-radius, radius, value.shape).astype(value.dtype)
                for name, value in structure.initial_point.items()
                if value.dtype.kind == "f"
            }
            structure.set_point(values := Values(program, {}), structure.initial_point | point)
            state = {name: values.state[name] for name in structure.unknowns}
            parts = self.by_variable(state)
            if not (
                faulty := [name for name, part in parts.items() if not np.isfinite(part).all()]
            ):
                return state
        raise ValueError(
            f"`model` has no finite log density for {faulty} at its initial point. Look for NaN "
            "or impossible values in its data, or set `initval`; `model.debug()` shows more."
        )


class Discrepancy(NamedTuple):
    """How far a move's change in log density is from the graph's."""

    variables: tuple[str, ...]
    error: float
    allowed: float


def _log_weights(plan: Plan, state: State) -> float:
    values = Values(plan.structure.program, state)
    return sum(
        term.mixing.log_density(values, term.standardised(values), state[term.mixing_name])
        for term in plan.mixed
        if term.mixing is not None
    )


def discrepancies(plan: Plan, graph: GraphDensity, rng: Generator) -> Iterator[Discrepancy]:
    """Compare every move with the graph, at one random point."""
    plan.mix(start := Values(plan.structure.program, graph.random_state(rng)), rng)
    for move in (part for whole in plan.moves for part in whole.parts()):
        variables = move.description.variables
        try:
            before, after, claimed = move.claim(Values(start.program, start.state), rng)
        except (np.linalg.LinAlgError, FloatingPointError):
            yield Discrepancy(variables, np.nan, 0.0)
            continue
        first, second = graph(before), graph(after)
        change = np.sum(second - first) + _log_weights(plan, after) - _log_weights(plan, before)
        rounding = 1e-11 * np.abs(first).sum()
        allowed = TOLERANCE * (1.0 + np.abs(second - first).sum()) + rounding
        yield Discrepancy(variables, abs(claimed - change), allowed)


def checked_plan(
    structure: Structure, graph: GraphDensity, barred: Mapping[str, str]
) -> tuple[Plan, dict[str, str]]:
    """Return a plan whose moves all pass, and the variables that were left because one did not."""
    failed: dict[str, str] = {}
    while True:
        plan, rng = Plan(structure, {**barred, **failed}), np.random.default_rng(0)
        with np.errstate(all="ignore"):
            found = (each for _ in range(_POINTS) for each in discrepancies(plan, graph, rng))
            fault = next((each for each in found if not each.error <= each.allowed < np.inf), None)
        if fault is None:
            return plan, failed
        why = f"its conditional differs from the model's log density by {fault.error:.2g}"
        if not np.isfinite(fault.error):
            why = "its conditional is improper or singular at a random point"
        failed |= dict.fromkeys(fault.variables, why)

"""The model's own log density, which knows nothing of the rules, and states to evaluate it at."""

from collections.abc import Iterable
from functools import reduce

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.read.structure import Structure

_MOST_OPERANDS = 30
_MOST_SURPRISE = 1e3
"""How many times the size of its initial log density a plausible state may have."""


@node_rewriter([pt.add, pt.mul])
def _split_long_chains(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """PyTensor joins the terms of a long sum into one operation, which NumPy then refuses."""
    if len(node.inputs) <= _MOST_OPERANDS:
        return None
    return [reduce(node.op, node.inputs).astype(node.outputs[0].dtype)]


@node_rewriter([pt.softplus])
def _spell_out_softplus(graph: FunctionGraph, node: Apply) -> list[Variable]:
    """NumPy has no such function, so PyTensor would loop over the entries in Python."""
    x = node.inputs[0].astype(node.outputs[0].dtype)
    return [pt.maximum(x, 0) + pt.log1p(pt.exp(-pt.abs(x)))]


# Without stabilising, the log of a sigmoid would be too rough to compare with.
_STABLE = (
    Mode(linker="py", optimizer="fast_compile")
    .including("canonicalize", "stabilize")
    .register((dfs_rewriter(_split_long_chains, _spell_out_softplus), 99))
)


class NoDensity(ValueError):
    """The model's log density is not finite at or near its initial point."""


class GraphDensity:
    """The model's log density in natural parameters, entry by entry."""

    def __init__(self, structure: Structure) -> None:
        self.structure, model = structure, structure.model
        self.parts = parts = model.logp(jacobian=False, sum=False)
        self._function = pm.compile(model.value_vars, parts, mode=_STABLE, on_unused_input="ignore")
        self._names = [variable.name for variable in model.basic_RVs + model.potentials]

    def by_variable(self, state: State) -> State:
        """Return the log density of each random variable and potential."""
        with np.errstate(all="ignore"):
            point = self.structure.point(Values(self.structure.program, state))
            return dict(zip(self._names, self._function(*point.values()), strict=True))

    def __call__(self, state: State) -> Array:
        return np.concatenate([np.ravel(part) for part in self.by_variable(state).values()])

    def _jitter(self, names: Iterable[str], radius: float, rng: Generator) -> State:
        start = self.structure.initial_point
        return {
            name: start[name] + rng.uniform(-radius, radius, start[name].shape).astype(kind)
            for name in names
            if (kind := start[name].dtype).kind == "f"
        }

    def random_state(self, rng: Generator) -> State:
        """Return a state near the initial point, as near as it must be to have some density."""
        structure = self.structure
        for radius in (1.0, 1.0, 0.3, 0.1, 0.01, 0.0):
            state = structure.state_at(self._jitter(structure.initial_point, radius, rng))
            parts = self.by_variable(state)
            faulty = [name for name, part in parts.items() if not np.isfinite(part).all()]
            if not faulty:
                return state
        raise NoDensity(
            f"`model` has no finite log density for {faulty} at its initial point. Look for NaN "
            "or impossible values in its data, or set `initval`; `model.debug()` shows more."
        )

    def plausible_state(self, rng: Generator) -> State:
        """Return a random state whose density is not absurdly far below the initial point's.

        A step of one is absurd for the slope of a Unix time, or for a weight inside an exponential.
        """
        structure, state = self.structure, self.random_state(rng)
        initial = self(structure.state_at({}))
        limit = _MOST_SURPRISE * (np.abs(initial).sum() + len(initial))
        if not np.abs(self(state)).sum() > limit:
            return state
        point: State = {}
        for name in structure.initial_point:
            for radius in 10.0 ** -np.arange(20):
                trial = point | self._jitter([name], radius, rng)
                if np.abs(self(structure.state_at(trial))).sum() <= limit:
                    point = trial
                    break
        return structure.state_at(point)

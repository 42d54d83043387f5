"""The derived updates as a sampler, so that `fit` runs them as it runs a family's."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.base import DIVERGING, Chain, PythonChain, Sampler, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.derived import Derived
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.rules.gaussians import coupled_pairs

_MOST_MONITORED = 30  # entries of each variable


class OpenSampler(Sampler):
    """The plan's sweep, and then PyMC's steps for whatever it leaves."""

    bulky = ()
    holds_gil = True
    revision = f"1, PyMC {pm.__version__}"  # whose steps keep their tuning in the snapshot

    def __init__(self, derived: Derived) -> None:
        self.derived, self.updates = derived, derived.updates
        unknowns, plan = derived.structure.unknowns, derived.plan
        self.shapes = {name: unknown.shape for name, unknown in unknowns.items()}
        self.discrete = tuple(
            name for name, unknown in unknowns.items() if not unknown.rv.dtype.startswith("float")
        )
        self.statistics = (DIVERGING,) if plan.left else ()
        self.default_tune, self.max_thin = (1000, 1) if plan.left else (300, 4)
        self._turning = set[str]().union(*coupled_pairs(derived.structure, plan.gaussian))
        positive = derived.structure.expand.positive
        self._positive = {name for name in plan.claimed if unknowns[name].rv in positive}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.derived,)

    def start(self, rng: Generator) -> State:
        return self.derived.graph.plausible_state(rng)

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        return OpenChain(self, state, rng, tune)

    def load_kernels(self) -> None:
        spare = np.random.default_rng(0)
        self.chain(self.start(spare), spare, 1).advance(np.ones(1, dtype=bool), 1, True)

    def monitored(self, draws: State) -> Array:
        columns = []
        for name, shape in self.shapes.items():
            array = draws[name]
            if name in self._turning:  # factors wander in orientation, which says nothing
                array = (array**2).sum(axis=1 + int(np.argmin(shape))) if shape else array**2
            elif name in self._positive:  # or a slow spell near zero would pass unseen
                array = np.log(array)
            flat = array.reshape(len(array), -1)
            columns.append(flat[:, :: -(-max(flat.shape[1], 1) // _MOST_MONITORED)])
        return np.hstack(columns)


class OpenChain(PythonChain):
    """A chain of an `OpenSampler`."""

    bulky = ()
    saved = ("state", "tuning")

    def __init__(self, sampler: OpenSampler, state: State, rng: Generator, tune: int) -> None:
        self.sampler, self.rng, self.state = sampler, rng, state
        remainder = sampler.derived.remainder
        self.tuning = remainder and remainder.begin(rng, tune)

    def advance(self, keep: NDArray[np.bool_], thin: int, tuning: bool) -> State:
        derived = self.sampler.derived
        arrays = {name: np.asarray(value) for name, value in self.state.items()}
        self._values = Values(derived.structure.program, arrays)  # a checkpoint holds plain floats
        if derived.remainder is None:
            made = super().advance(keep, thin, tuning)
        else:
            with derived.remainder.lent(self, tuning):
                made = super().advance(keep, thin, tuning)
        weights = {term.mixing_name for term in derived.plan.mixed}  # each sweep draws them anew
        self.state = {k: v for k, v in self._values.state.items() if k not in weights}
        del self._values
        return made

    def sweep(self, tuning: bool) -> State:
        derived, values, statistics = self.sampler.derived, self._values, {}
        structure = derived.structure
        derived.plan.sweep(values, self.rng, tuning)
        if derived.remainder is not None:
            point, diverged = derived.remainder.step(structure.point(values))
            structure.set_point(values, point, derived.plan.left)
            statistics[DIVERGING] = np.array(diverged)
        return {name: values.state[name] for name in structure.unknowns} | statistics

"""Iterated conditional modes, by the derived updates."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import Ascent, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.transforms import Packer
from latentzoo.samplers.open.derived import Derived
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.rules.gaussians import coupled_pairs
from latentzoo.samplers.open.rules.moves import NoMode

_FIRST_SWEEPS = 3
_FLOOR, _FLOOR_OF_NOISE = 1e-5, 1e-12
"""The shares of its initial value at which a positive variable is held, and counts as zero."""


class OpenAscent(Ascent):
    """Its vector is PyMC's point, with Gaussian entries in conditional standard deviations."""

    default_tolerance = 1e-4
    objective_error = 1e-11

    def __init__(self, derived: Derived) -> None:
        self.derived, structure, plan = derived, derived.structure, derived.plan
        if plan.left:
            name, why = next(iter(plan.left.items()))
            raise ValueError(
                f'`method="icm"` needs the conditional mode of every variable, and `{name}` has no '
                f"update because {why}. Use `pm.find_MAP`, or sample."
            )
        self.updates = plan.climbs
        self._floors = {}
        observed = {rv.name for rv in derived.model.observed_RVs}
        for name, unknown in structure.unknowns.items():
            if unknown.rv in structure.expand.positive:
                terms = [term for term in structure.terms_with(name) if name in term.sd_needs]
                is_noise = any(term.owner in observed for term in terms)
                share = _FLOOR_OF_NOISE if is_noise or not structure.terms_with(name) else _FLOOR
                self._floors[name] = share * structure.program.initial.state[name]
        self._is_convex = not coupled_pairs(structure, plan.gaussian)
        values = Values(structure.program, self.start(None))
        for _ in range(_FIRST_SWEEPS):
            self._climb(values)
        shapes = {name: like.shape for name, like in structure.initial_point.items()}
        units = {name: sd for block in plan.blocks for name, sd in block.spreads(values).items()}
        self._packer = Packer(shapes, {}, units)

    def start(self, rng: Generator | None) -> State:
        structure = self.derived.structure
        if rng is None and self._is_convex:
            return {name: structure.program.initial.state[name] for name in structure.unknowns}
        # Factors at zero are a saddle.
        return self.derived.graph.plausible_state(rng or np.random.default_rng(0))

    def pack(self, state: State) -> Array:
        structure = self.derived.structure
        return self._packer.pack(structure.point(Values(structure.program, state)))

    def _values(self, vector: Array) -> Values:
        structure = self.derived.structure
        values = Values(structure.program, {})
        structure.set_point(values, self._packer.unpack(vector))
        return values

    def unpack(self, vector: Array) -> State:
        state = self._values(vector).state
        return {name: state[name] for name in self.derived.structure.unknowns}

    def _climb(self, values: Values) -> None:
        self.derived.plan.mix(values, None)
        for move in self.derived.plan.moves:
            try:
                with np.errstate(all="ignore"):
                    move.climb(values)
            except NoMode as error:
                raise NoMode(
                    f"The conditional density of `{error}` has no highest point, so `model` has no "
                    "mode. Give it a prior that vanishes at its bounds, or sample."
                ) from None
            for name in self._floors.keys() & move.description.variables:
                values.set(name, np.maximum(values.state[name], self._floors[name]))

    def step(self, vector: Array) -> Array:
        self._climb(values := self._values(vector))
        return self.pack(values.state)

    def objective(self, vector: Array) -> float:
        return float(self.derived.graph(self.unpack(vector)).sum())

    def vanished(self, state: State) -> list[str]:
        """Return the positive variables that have an entry at its floor."""
        return [name for name, floor in self._floors.items() if (state[name] < 10 * floor).any()]

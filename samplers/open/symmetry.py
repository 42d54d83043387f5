"""Find the rotations and sign flips of factors that leave a model's density as it is.

Only Gaussian variables that multiply each other are turned. The density is a polynomial in them,
so an identity that holds at a random point holds everywhere.
"""

from collections.abc import Iterator, Mapping
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.derived import Derived
from latentzoo.samplers.open.gaussians import coupled_pairs

_MOST_TRIED = 8
_MOST_FACTORS = 50


class Symmetry(NamedTuple):
    """Variables that turn together, each along one axis; None stands for a single factor."""

    axes: Mapping[str, int | None]
    size: int
    groups: list[list[int]]
    """Factors that rotate freely among themselves. One that is alone can only change sign."""

    def as_rows(self, name: str, array: Array) -> Array:
        """Put the factors of a variable, or of its draws, along the last axis."""
        axis = self.axes[name]
        return array[..., None] if axis is None else np.moveaxis(array, axis, -1)

    def turn(self, draws: State, rotations: Array) -> State:
        """Apply a rotation to each of some (draw, ...) arrays."""
        turned = dict(draws)
        for name, axis in self.axes.items():
            rows = self.as_rows(name, draws[name])
            rows = (rows.reshape(len(rows), -1, self.size) @ rotations).reshape(rows.shape)
            turned[name] = rows[..., 0] if axis is None else np.moveaxis(rows, -1, axis)
        return turned


def factor_sets(derived: Derived) -> list[list[str]]:
    """Return the sets of Gaussian variables that are linked by multiplying each other."""
    sets: list[frozenset[str]] = []
    for pair in coupled_pairs(derived.structure, derived.plan.gaussian):
        sets = [s for s in sets if not s & pair] + [pair.union(*(s for s in sets if s & pair))]
    return sorted([name for name in derived.plan.gaussian if name in s] for s in sets)


def _candidates(shapes: Mapping[str, tuple[int, ...]]) -> Iterator[Symmetry]:
    for size in sorted(set.intersection(*map(set, shapes.values()))):
        options = [[i - len(s) for i, n in enumerate(s) if n == size] for s in shapes.values()]
        for axes in islice(product(*options), _MOST_TRIED * (size <= _MOST_FACTORS)):
            yield Symmetry(dict(zip(shapes, axes, strict=True)), size, [])
    yield Symmetry(dict.fromkeys(shapes), 1, [])


def symmetries(derived: Derived) -> list[Symmetry]:
    """Return the symmetry of each set of factors that has one."""
    sets, rng = factor_sets(derived), np.random.default_rng(0)
    if not sets:
        return []
    state = derived.graph.random_state(rng)
    density = derived.graph(state)

    def holds(candidate: Symmetry, factors: list[int]) -> bool:
        rotation, block = (
            np.eye(candidate.size),
            np.linalg.qr(rng.normal(size=(len(factors),) * 2))[0],
        )
        rotation[np.ix_(factors, factors)] = block if len(factors) > 1 else -1.0
        one = candidate.turn({k: np.asarray(state[k])[None] for k in candidate.axes}, rotation)
        turned = derived.graph(state | {name: array[0] for name, array in one.items()})
        return abs(np.sum(turned - density)) <= 1e-12 * np.abs(density).sum()

    found = []
    for names in sets:
        for candidate in _candidates({k: derived.structure.unknowns[k].shape for k in names}):
            for factor in range(candidate.size):
                if holds(candidate, [factor]):
                    group = next(
                        (g for g in candidate.groups if holds(candidate, [g[0], factor])), []
                    )
                    candidate.groups.extend([group] * (not group))
                    group.append(factor)
            if candidate.groups:
                found.append(candidate)
                break
    return found

"""How far a trajectory goes: a given number of steps, or until it turns back."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import kernel
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.elementwise import everywhere, select
from latentzoo.samplers.moves.hamiltonian.integrators import FlowSystem, Point, System, leapfrog

_DIVERGENCE = 1000.0
"""The rise in energy at which the integrator has failed, as in Stan and PyMC."""


class Trajectory(NamedTuple):
    """A proposal."""

    end: Point
    log_ratio: Any  # of acceptance; for NUTS, the log of its mean over the steps
    diverged: Any
    steps: int


@kernel
def _log_joint(system: System, point: Point) -> Any:
    return point.log_density - system.kinetic_energy(point.momentum)


@kernel
def _diverges(gain: Any) -> Any:
    return select((gain > -_DIVERGENCE) & (gain < np.inf), False, True)


@kernel
def fixed_length(system: System, start: Point, step: float, count: int) -> Trajectory:
    """Make so many steps, or stop once every unit has diverged."""
    before, point = _log_joint(system, start), start
    diverged, steps = False, 0
    while steps < count and not everywhere(diverged):
        point = leapfrog(system, point, step)
        gain = _log_joint(system, point) - before
        diverged, steps = diverged | _diverges(gain), steps + 1
    return Trajectory(point, select(diverged, -np.inf, gain), diverged, steps)


def along_flow(system: FlowSystem, start: Point, step: float, count: int) -> Trajectory:
    """Likewise, with the energy known only at the end."""
    end = system.follow(start, step, count)
    gain = _log_joint(system, end) - _log_joint(system, start)
    diverged = _diverges(gain)
    return Trajectory(end, -np.inf if diverged else gain, diverged, count)


class _Tree(NamedTuple):
    first: Point
    last: Point
    pick: Point
    momentum: Array  # summed over its points
    log_weight: float


@kernel
def _turned(momentum: Array, first: Point, last: Point) -> bool:
    return momentum.dot(first.momentum) <= 0 or momentum.dot(last.momentum) <= 0


@kernel
def _join(rng: Generator, old: _Tree, new: _Tree, size: int, outer: bool) -> tuple[_Tree, bool]:
    """Return two trees of this size as one, and whether it has turned back on itself."""
    difference = new.log_weight - old.log_weight
    total = max(old.log_weight, new.log_weight) + math.log1p(math.exp(-abs(difference)))
    log_chance = difference if outer else new.log_weight - total  # an outer join favours the new
    pick = new.pick if -rng.standard_exponential() < log_chance else old.pick
    momentum = old.momentum + new.momentum
    turned = _turned(momentum, old.first, new.last)
    if size > 1 and not turned:  # a turn can hide across the seam
        turned = _turned(old.momentum + new.first.momentum, old.first, new.first)
        turned = turned or _turned(new.momentum + old.last.momentum, old.last, new.last)
    return _Tree(old.first, new.last, pick, momentum, total), turned


@kernel
def no_u_turn(rng: Generator, system: System, start: Point, step: float, most: int) -> Trajectory:
    """Double the trajectory until it turns, and draw one of its points (Betancourt 2017)."""
    before = _log_joint(system, start)
    # The whole trajectory so far, and then the finished parts of the half that is growing.
    trees = [_Tree(start, start, start, start.momentum, 0.0)]
    steps, accepted, turned, diverged = 0, 0.0, False, False
    while steps < most and not turned:
        if len(trees) == 1 and rng.random() < 0.5:
            first, last, pick, momentum, log_weight = trees[0]
            trees[0], step = _Tree(last, first, pick, momentum, log_weight), -step
        point = leapfrog(system, trees[-1].last, step)
        gain, steps = _log_joint(system, point) - before, steps + 1
        diverged = _diverges(gain)
        if diverged:
            break
        accepted += math.exp(min(gain, 0.0))
        tree, size = _Tree(point, point, point, point.momentum, gain), 1
        while steps & size and not turned:  # as in binary counting, equal sizes carry
            tree, turned = _join(rng, trees.pop(), tree, size, len(trees) == 0)
            size *= 2
        trees.append(tree)
    return Trajectory(trees[0].pick, math.log(accepted / steps + 1e-300), diverged, steps)

"""The No-U-Turn sampler on a plain function, with adaptation that is only a few arrays.

A site's adaptation must carry over: from round to round, to another worker, and through a
checkpoint. PyMC's and nutpie's samplers start it afresh at each call, and nutpie is only an extra.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array

type Density = Callable[[Array], tuple[float, Array]]

_MAX_DEPTH = 10
_DENSE_LIMIT = 150


class _Point(NamedTuple):
    position: Array
    momentum: Array  # this and `force` are in whitened coordinates
    force: Array
    gradient: Array
    log_density: float


class _Tree(NamedTuple):
    first: _Point
    last: _Point
    pick: _Point
    momentum: Array
    log_weight: float


class _Trajectory:
    """One transition, by multinomial sampling (Betancourt 2017)."""

    def __init__(self, density: Density, root: Array, rng: Generator) -> None:
        self.density, self.rng = density, rng
        self.colour = root.dot if root.ndim == 2 else root.__mul__
        self.whiten = root.T.dot if root.ndim == 2 else root.__mul__

    def _leaf(self, point: _Point, step: float) -> _Tree | None:
        momentum = point.momentum + (0.5 * step) * point.force
        position = point.position + self.colour(step * momentum)
        log_density, gradient = self.density(position)
        force = self.whiten(gradient)
        momentum += (0.5 * step) * force
        gain = log_density - 0.5 * momentum.dot(momentum) - self.energy
        self.leaves += 1
        if not -1000.0 < gain < np.inf:
            self.diverged = True
            return None
        self.accepted += math.exp(min(gain, 0.0))
        new = _Point(position, momentum, force, gradient, log_density)
        return _Tree(new, new, new, momentum, gain)

    def _join(self, old: _Tree, new: _Tree, favour_new: bool) -> tuple[_Tree, bool]:
        """Return the two as one, and whether it has turned back on itself."""
        difference = new.log_weight - old.log_weight
        total = max(old.log_weight, new.log_weight) + math.log1p(math.exp(-abs(difference)))
        chance = difference if favour_new else new.log_weight - total
        pick = new.pick if -self.rng.exponential() < chance else old.pick
        spans = [(old.momentum + new.momentum, old.first, new.last)]
        if old.first is not old.last:
            spans.append((old.momentum + new.first.momentum, old.first, new.first))
            spans.append((new.momentum + old.last.momentum, old.last, new.last))
        turned = any(p.dot(a.momentum) <= 0 or p.dot(b.momentum) <= 0 for p, a, b in spans)
        return _Tree(old.first, new.last, pick, spans[0][0], total), turned

    def _grow(self, point: _Point, step: float, depth: int) -> _Tree | None:
        if not depth:
            return self._leaf(point, step)
        old = self._grow(point, step, depth - 1)
        new = old and self._grow(old.last, step, depth - 1)
        if old is None or new is None:
            return None
        tree, turned = self._join(old, new, favour_new=False)
        return None if turned else tree

    def run(self, point: _Point, step: float) -> _Point:
        momentum = self.rng.standard_normal(len(point.position))
        point = point._replace(momentum=momentum, force=self.whiten(point.gradient))
        self.energy = point.log_density - 0.5 * momentum.dot(momentum)
        self.leaves, self.accepted, self.diverged = 0, 0.0, False
        tree = _Tree(point, point, point, momentum, 0.0)
        for depth in range(_MAX_DEPTH):
            if self.rng.random() < 0.5:
                tree, step = tree._replace(first=tree.last, last=tree.first), -step
            if (new := self._grow(tree.last, step, depth)) is None:
                break
            tree, turned = self._join(tree, new, favour_new=True)
            if turned:
                break
        return tree.pick


class Draws(NamedTuple):
    """Positions, the gradients there, and the share of transitions that diverged."""

    positions: Array
    gradients: Array
    divergent: float


def sample(
    density: Density, state: State, rng: Generator, count: int, target_accept: float | None = None
) -> tuple[Draws, State]:
    """Continue a chain from its ``position``, ``root`` and ``step``; a target tunes the step."""
    position, trajectory = state["position"], _Trajectory(density, state["root"], rng)
    log_density, gradient = density(position)
    point, log_step = (
        _Point(position, position, gradient, gradient, log_density),
        np.log(state["step"]),
    )
    positions, gradients = np.empty((2, count, len(position)))
    log_steps, divergent = np.empty(count), 0
    for t in range(count):
        point = trajectory.run(point, math.exp(log_step))
        positions[t], gradients[t], log_steps[t] = point.position, point.gradient, log_step
        divergent += trajectory.diverged
        if target_accept is not None:
            miss = trajectory.accepted / trajectory.leaves - target_accept
            log_step += 3.0 / (t + 3.0) ** 0.5 * miss + 0.5 * (
                miss > 0.9 * (1 - target_accept) and t < 12
            )
    step = state["step"] if target_accept is None else np.exp(log_steps[count // 2 :].mean())
    return Draws(positions, gradients, divergent / count), state | {
        "position": point.position,
        "step": step,
    }


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T


def fitted_root(draws: Draws, fallback: Array) -> Array:
    """Return the scale that best matches both the draws and their gradients, as nutpie does."""
    spreads = draws.positions.std(axis=0), draws.gradients.std(axis=0)
    count, size = draws.positions.shape
    if not (spreads[0] > 0).all():
        return fallback
    scale = np.sqrt(spreads[0] / np.where(spreads[1] > 0, spreads[1], 1.0 / spreads[0]))
    if size > _DENSE_LIMIT or count < 2 * size:
        return scale
    ridge = 1e-5 * np.eye(size)
    outer = np.atleast_2d(np.cov(draws.positions / scale, rowvar=False)) + ridge
    inner = np.atleast_2d(np.cov(draws.gradients * scale, rowvar=False)) + ridge
    half, undo = _power(inner, 0.5), _power(inner, -0.5)
    return scale[:, None] * _power(undo @ _power(half @ outer @ half, 0.5) @ undo, 0.5)


def warm_up(
    density: Density, state: State, rng: Generator, windows: tuple[int, ...], target_accept: float
) -> State:
    """Tune the step in each window, and fit the scale after all but the last."""
    for index, count in enumerate(windows):
        draws, state = sample(density, state, rng, count, target_accept)
        if index < len(windows) - 1:
            later = Draws(draws.positions[count // 4 :], draws.gradients[count // 4 :], 0.0)
            state = state | {"root": fitted_root(later, state["root"]), "step": np.array(0.3)}
    return state

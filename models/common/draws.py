"""Draws as plain arrays by name: pooling, choosing and summarising them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array


def pool_chains(draws: State) -> State:
    """Turn (chain, draw, ...) arrays into (draw, ...) ones, with the chains laid end to end."""
    return {name: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for name, a in draws.items()}


def count_draws(draws: State) -> int:
    """Return the length of (draw, ...) arrays."""
    return len(next(iter(draws.values())))


def draws_at(draws: State, index: Any) -> State:
    """Index every array along its draws."""
    return {name: array[index] for name, array in draws.items()}


def each_draw(draws: State, most: int | None = None) -> Iterator[State]:
    """Yield one draw after another, skipping some at a steady step if there are over `most`."""
    count = count_draws(draws)
    step = 1 if most is None else -(-count // most)
    return (draws_at(draws, t) for t in range(0, count, step))


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Return at most so many positions, from the first to the last."""
    return np.linspace(0, count - 1, min(most, count)).round().astype(int)


def central_interval(values: Array, prob: float, axis: int = 0) -> Array:
    """Return the lower and the upper end."""
    return np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=axis)

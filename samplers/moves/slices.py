"""The slice step (Neal 2003), along one line or, in Python, along many independent ones."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import leaf, leaf_method
from latentzoo.samplers.kernels.elementwise import everywhere, select, uniforms

_MOST_SHRINKS = 200


class Line(Protocol):
    """A log density along a line. To be compiled, it must be a named tuple."""

    @leaf_method
    def height(self, x: Any) -> Any:
        """Return the log density, up to a constant, at a distance `x` from the present state."""


class Along(NamedTuple):
    """A Python function as a `Line`."""

    height: Callable[[Any], Any]


@leaf
def _shrink(rng: Generator, line: Line, here: Any, level: Any, low: Any, high: Any) -> Any:
    for _ in range(_MOST_SHRINKS):
        x = low + (high - low) * uniforms(rng, here)
        height = line.height(x)
        inside = height >= level
        if everywhere(inside):
            break
        # A line that has found its point closes its window there, and waits for the others.
        low = select(inside | (x < 0.0), x, low)
        high = select(inside | (x >= 0.0), x, high)
    return select(inside, x, 0.0), select(inside, height, here)


@leaf
def slice_within(rng: Generator, line: Line, here: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """Step from zero, whose height is `here`, within bounds; return the step and its height."""
    return _shrink(rng, line, here, here + np.log(uniforms(rng, here)), low, high)


@leaf
def slice_step(
    rng: Generator, line: Line, here: Any, width: Any, most_widths: int = 1
) -> tuple[Any, Any]:
    """The same in a window placed at random, which on a single line may grow by its `width`."""
    high = width * uniforms(rng, here)
    low = high - width
    level = here + np.log(uniforms(rng, here))
    if most_widths > 1:
        down = int(most_widths * rng.random())
        up = most_widths - 1 - down
        while down and line.height(low) > level:
            low, down = low - width, down - 1
        while up and line.height(high) > level:
            high, up = high + width, up - 1
    return _shrink(rng, line, here, level, low, high)

"""The safeguarded Newton step: a positive curvature, a limited length, shortened until it helps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from latentzoo.samplers.kernels.compiling import leaf
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.elementwise import everywhere, select
from latentzoo.samplers.moves.slices import Along, Line

ROUNDING = 1e-12
"""The usual relative error of a log density, within which a step does not count as downhill."""


def inverse_root(curvature: Array, least: float) -> Array:
    """Return ``R`` with ``R R'`` the inverse of a curvature, made positive and at least `least`.

    Away from its mode a density need not be concave. Dropping the signs still points uphill.
    """
    values, axes = np.linalg.eigh(curvature)
    return axes / np.sqrt(np.maximum(np.abs(values), least))


@leaf
def backtrack(line: Line, floor: Any, tries: int, shrink: float) -> tuple[Any, Any]:
    """Shrink a length of one until its height reaches `floor`; return both. Zero is failure."""
    length = 1.0
    for _ in range(tries):
        height = line.height(length)
        enough = height >= floor
        if everywhere(enough):
            break
        length = select(enough, length, shrink * length)
    return select(enough, length, 0.0), height


def newton_step(
    density: Callable[[Array], Any],
    point: Array,
    value: Any,
    step: Array,
    *,
    longest: float = np.inf,
    tries: int = 40,
    shrink: float = 0.5,
    error: float = ROUNDING,
) -> tuple[Array, Any]:
    """Take as much of a step as does not lower the log density; return the point and its value.

    With a `value` for each row of `point`, the rows are independent and each finds its own length.
    No entry moves further than `longest`. If no length helps, `point` itself comes back.
    """
    step = step / max(1.0, np.abs(step).max() / longest)

    def moved(length: Any) -> Array:
        return point + (length * step.T).T

    def height(length: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return density(moved(length))
        except np.linalg.LinAlgError:
            return value - np.inf

    floor = value - error * np.maximum(1.0, abs(value))
    length, reached = backtrack(Along(height), floor, tries, shrink)
    if not np.any(length):
        return point, value
    return select(length > 0, moved(length).T, point.T).T, select(length > 0, reached, value)

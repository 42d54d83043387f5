"""Anderson acceleration of a monotone map, which never lowers the objective."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from latentzoo.samplers.base import Ascent
from latentzoo.samplers.kernels.dense import Array

_MEMORY = 15


def _try(ascent: Ascent, vector: Array) -> tuple[Array, float]:
    """Step from an extrapolated point, which may be too wild to evaluate."""
    try:
        with np.errstate(all="ignore"):
            image = ascent.step(vector)
            return image, ascent.objective(image)
    except np.linalg.LinAlgError:
        return vector, -np.inf


def _extrapolate(points: deque[Array], images: deque[Array]) -> tuple[Array, float]:
    """Return the jump from the last image to the secant model's fixed point.

    Also return the least ratio of a change in the step to the change in position that caused
    it. That estimates one minus the rate of the slowest direction.
    """
    position, image = np.array(points), np.array(images)
    moves, changes = np.diff(position, axis=0), np.diff(image - position, axis=0)
    lengths = np.linalg.norm(changes, axis=1) + 1e-300
    unit = changes / lengths[:, None]
    gram = unit @ unit.T + 1e-12 * np.eye(len(unit))
    weights = np.linalg.solve(gram, unit @ (image[-1] - position[-1])) / lengths
    contraction = np.min(lengths / (np.linalg.norm(moves, axis=1) + 1e-300))
    return -weights @ (moves + changes), float(np.clip(contraction, 1e-5, 1.0))


def anderson(ascent: Ascent, point: Array) -> Iterator[tuple[Array, float, float]]:
    """Yield points, their objective, and their distance from the optimum in the packed units.

    A small step proves little: at a linear rate ``r`` the distance left is the step over
    ``1 - r``. The estimate is that, or the extrapolated jump if it is longer.
    """
    best, stride = ascent.step(point), 2.0
    value = ascent.objective(best)
    points, images = deque([point], _MEMORY), deque([best], _MEMORY)
    while True:
        step = best - points[-1]
        jumps, contraction = [], 1e-5
        if len(points) > 1:
            jump, contraction = _extrapolate(points, images)
            # Near a saddle the secant model points back downhill; stride on instead.
            jumps = [jump, 0.25 * jump] if jump @ step > 0 else [jump]
        yield best, value, max(np.abs(a).max() for a in [step / contraction, *jumps])
        floor = value - ascent.objective_error * max(1.0, abs(value))
        for jump in jumps:
            point = best + jump / max(1.0, np.abs(jump).max())
            image, value = _try(ascent, point)
            if value >= floor:
                break
        else:
            point = best + stride * step / max(1.0, stride * np.abs(step).max())
            image, value = _try(ascent, point)
            stride = min(2.0 * stride, 1e6) if value >= floor else max(0.25 * stride, 1.0)
            if not value >= floor:
                point, image = best, ascent.step(best)
                value = ascent.objective(image)
        points.append(point)
        images.append(image)
        best = image

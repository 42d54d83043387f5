"""The driver of ICM and EM: Anderson acceleration that never lowers the objective."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from latentzoo.samplers.base import Ascent, State
from latentzoo.samplers.dense import Array

_MEMORY = 15


@dataclass(frozen=True)
class Optimum:
    """Where an optimiser stopped, and how it got there."""

    state: State
    objective: Array  # after each iteration
    distance: float  # estimated, to the optimum, in the packed coordinates
    converged: bool
    interrupted: bool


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


def maximise(
    ascent: Ascent,
    start: State,
    *,
    tolerance: float,
    max_iterations: int,
    report: Callable[[int], None],
) -> Optimum:
    """Climb until the estimated distance to the optimum is below `tolerance`.

    A small step proves little: at a linear rate ``r`` the distance left is the step over
    ``1 - r``. The estimate is that, or the extrapolated jump if it is longer, and it has to
    hold three times running.
    """
    point = ascent.pack(start)
    best = ascent.step(point)
    history = [ascent.objective(best)]
    points, images = deque([point], _MEMORY), deque([best], _MEMORY)
    distances = deque([np.inf] * 3, 3)
    stride, interrupted = 2.0, False
    try:
        while max(distances) > tolerance and len(history) < max_iterations:
            step = best - points[-1]
            jumps, contraction = [], 1e-5
            if len(points) > 1:
                jump, contraction = _extrapolate(points, images)
                # Near a saddle the secant model points back downhill; stride on instead.
                jumps = [jump, 0.25 * jump] if jump @ step > 0 else [jump]
            distances.append(
                max(np.abs(step).max() / contraction, np.abs(jumps[0]).max() if jumps else 0.0)
            )
            floor = history[-1] - ascent.objective_error * max(1.0, abs(history[-1]))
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
            history.append(value)
            report(1)
    except KeyboardInterrupt:
        interrupted = True
    converged = bool(max(distances) <= tolerance)
    return Optimum(ascent.unpack(best), np.array(history), distances[-1], converged, interrupted)

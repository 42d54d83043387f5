"""Limited-memory BFGS, preconditioned by a family's own metric or by its sweep of ICM or EM.

A sweep moves by about the gradient times a fixed matrix (Jamshidian and Jennrich 1997). That
matrix is needed only on differences of gradients, where it gives differences of sweeps.

SciPy's L-BFGS takes no preconditioner. On a small spike model it does as well, but on an EEG it is
still 2,900 nats short after five times the iterations (`benchmarks/own_code.py`).
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from latentzoo.samplers.base import SmoothAscent
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.newton import newton_step

_MEMORY = 40

type Pair = tuple[Array, Array, Array]  # changes in position, minus gradient and minus sweep


def _direction(
    pairs: deque[Pair], gradient: Array, sweep: Array, metric: Callable[[Array], Array] | None
) -> Array:
    weights = []
    for move, change, swept in reversed(pairs):
        weights.append(move @ gradient / (move @ change))
        gradient, sweep = gradient - weights[-1] * change, sweep - weights[-1] * swept
    if metric is not None:
        move, change = pairs[-1][:2] if pairs else (metric(gradient), gradient)
        sweep = metric(gradient) * (move @ change) / (change @ metric(change))
    for (move, change, _), weight in zip(pairs, reversed(weights), strict=True):
        sweep = sweep + (weight - change @ sweep / (move @ change)) * move
    return sweep


def _survey(
    ascent: SmoothAscent, point: Array
) -> tuple[Array, Array, Callable[[Array], Array] | None]:
    gradient, metric = ascent.gradient(point), ascent.preconditioner(point)
    return gradient, ascent.step(point) - point if metric is None else metric(gradient), metric


def quasi_newton(ascent: SmoothAscent, point: Array) -> Iterator[tuple[Array, float, float]]:
    """Yield points, their objective, and their distance from the optimum.

    The distance is in posterior standard deviations, as a root mean square over the parameters. It
    comes from the quadratic model, or from the last ten iterations' gain if that is larger.
    """
    pairs: deque[Pair] = deque(maxlen=_MEMORY)
    search = partial(newton_step, ascent.objective, longest=1.0, tries=6, shrink=0.3)
    recent = deque([-np.inf], 11)
    point = ascent.step(point)
    value, (gradient, sweep, metric) = ascent.objective(point), _survey(ascent, point)
    while True:
        direction = _direction(pairs, gradient, sweep, metric)
        slope = float(gradient @ direction)
        recent.append(value)
        left = max(abs(slope), 2.0 * (value - recent[0]))
        yield point, value, np.sqrt(left / len(point))
        moved = point
        if slope > 0:
            moved, value = search(point, value, direction, error=ascent.objective_error)
        if moved is point:
            for _ in range(len(pairs) - len(pairs) // 2):
                pairs.popleft()
            moved = ascent.step(point)
            value = ascent.objective(moved)
        new_gradient, new_sweep, metric = _survey(ascent, moved)
        if (moved - point) @ (gradient - new_gradient) > 0:
            pairs.append((moved - point, gradient - new_gradient, sweep - new_sweep))
        point, gradient, sweep = moved, new_gradient, new_sweep

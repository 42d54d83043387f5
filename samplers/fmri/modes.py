"""Search the response's three parameters for modes, in logit coordinates."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from latentzoo.samplers.dense import Array
from latentzoo.samplers.fmri.problem import Problem
from latentzoo.samplers.fmri.response import CANONICAL

_DIFFERENCE = 2e-3
_PEAK_STEP = 1.5  # seconds between the delays that are tried


class Mode(NamedTuple):
    """A local maximum, with the size of the curvature along each principal axis."""

    point: Array
    height: float
    curvature: Array
    axes: Array


def to_response(bounds: Array, point: Array) -> Array:
    """Map logits to parameters."""
    return bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) * expit(point)


def to_point(bounds: Array, response: Array) -> Array:
    """Invert `to_response`, keeping clear of the bounds."""
    place = (response - bounds[:, 0]) / (bounds[:, 1] - bounds[:, 0])
    return logit(np.clip(place, 1e-12, 1.0 - 1e-12))


def delays(bounds: Array) -> Array:
    """Return responses of about the canonical shape, with peaks over the whole range."""
    count = int(np.ceil((bounds[0, 1] - bounds[0, 0]) / _PEAK_STEP)) + 2
    inner = to_response(bounds, np.array([[-1.5], [1.5]]))
    responses = np.tile(np.clip(CANONICAL, *inner), (count - 2, 1))
    responses[:, 0] = np.linspace(*bounds[0], count)[1:-1]
    return responses


def height(problem: Problem, point: Array) -> float:
    """Return the density at a response, maximised over everything else."""
    try:
        return problem.conditional_mode(problem.fit(to_response(problem.prior.bounds, point)))[1]
    except np.linalg.LinAlgError:  # a response that leaves some condition outside the scans
        return -np.inf


def newton_step(function: Callable[[Array], float], point: Array, value: float) -> Mode:
    """Take one step uphill, with differences for derivatives."""
    steps = _DIFFERENCE * np.eye(len(point))
    up, down = (np.array([function(point + sign * s) for s in steps]) - value for sign in (1, -1))
    hessian = np.diag(up + down)
    for a, b in combinations(range(len(point)), 2):
        corner = function(point + steps[a] + steps[b]) - value
        hessian[a, b] = hessian[b, a] = corner - up[a] - up[b]
    if not np.isfinite(hessian).all():
        return Mode(point, value, np.ones(len(point)), np.eye(len(point)))
    curvature, axes = np.linalg.eigh(hessian / _DIFFERENCE**2)
    curvature = np.maximum(np.abs(curvature), 0.25)
    move = axes @ (axes.T @ (up - down) / (2.0 * _DIFFERENCE) / curvature)
    move /= max(1.0, np.abs(move).max() / 1.5)
    while move @ axes @ (curvature * (axes.T @ move)) > 1e-8:
        if (reached := function(point + move)) > value:
            return Mode(point + move, reached, curvature, axes)
        move *= 0.25
    return Mode(point, value, curvature, axes)


def promising_points(problem: Problem) -> list[Array]:
    """Return the delays that fit better than their neighbours, best first."""
    points = to_point(problem.prior.bounds, delays(problem.prior.bounds))
    heights = np.array([-np.inf, *(height(problem, point) for point in points), -np.inf])
    tops = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:]))
    return list(points[tops[np.argsort(-heights[1:-1][tops])]][:3])


def find_modes(problem: Problem) -> list[Mode]:
    """Climb from each promising delay; return the modes reached, highest first."""
    modes = []
    for point in promising_points(problem):
        value = height(problem, point)
        for _ in range(30):
            mode = newton_step(lambda x: height(problem, x), point, value)
            if not mode.height > value + 0.01:
                break
            point, value = mode.point, mode.height
        modes.append(mode)
    return sorted(modes, key=lambda mode: -mode.height)

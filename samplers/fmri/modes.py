"""Search the response's three parameters for modes, in logit coordinates."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from latentzoo.samplers.fmri.problem import Problem
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.newton import inverse_root, newton_step

_DIFFERENCE = 2e-3
_NEGLIGIBLE = 1e-6  # the square of a step, in standard deviations
_PEAK_STEP = 1.5  # seconds between the delays that are tried


class Mode(NamedTuple):
    """A local maximum, with a root of the covariance there."""

    point: Array
    height: float
    root: Array


def to_response(bounds: Array, point: Array) -> Array:
    """Map logits to parameters."""
    return bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) * expit(point)


def to_point(bounds: Array, response: Array) -> Array:
    """Invert `to_response`, keeping clear of the bounds."""
    place = (response - bounds[:, 0]) / (bounds[:, 1] - bounds[:, 0])
    return logit(np.clip(place, 1e-12, 1.0 - 1e-12))


def delays(bounds: Array, usual: Array) -> Array:
    """Return responses of about the usual shape, with peaks over the whole range."""
    count = int(np.ceil((bounds[0, 1] - bounds[0, 0]) / _PEAK_STEP)) + 2
    inner = to_response(bounds, np.array([[-1.5], [1.5]]))
    responses = np.tile(np.clip(usual, *inner), (count - 2, 1))
    responses[:, 0] = np.linspace(bounds[0, 0], bounds[0, 1], count)[1:-1]
    return responses


def heights(problem: Problem, points: Array) -> Array:
    """Return the density at each response, maximised over everything else."""
    fits = problem.fits(to_response(problem.prior.bounds, points))
    return np.array([-np.inf if fit is None else problem.conditional_mode(fit)[1] for fit in fits])


def height(problem: Problem, point: Array) -> float:
    """Return `heights` at one point."""
    return float(heights(problem, point[None])[0])


def climb(problem: Problem, point: Array, value: float) -> Mode:
    """Take one step uphill, with differences for derivatives."""
    steps, (a, b) = _DIFFERENCE * np.eye(3), np.triu_indices(3, 1)
    around = heights(problem, point + np.vstack([steps, -steps, steps[a] + steps[b]]))
    with np.errstate(invalid="ignore"):
        up, down, corners = (around - value).reshape(3, 3)
        hessian = np.diag(up + down)
        hessian[a, b] = hessian[b, a] = corners - up[a] - up[b]
    if not np.isfinite(hessian).all():
        return Mode(point, value, np.eye(len(point)))
    root = inverse_root(hessian / _DIFFERENCE**2, least=0.25)
    white = root.T @ (up - down) / (2.0 * _DIFFERENCE)
    if white @ white > _NEGLIGIBLE:  # and no halving goes below that
        tries = 1 + int(0.5 * np.log2(white @ white / _NEGLIGIBLE))
        density, step = partial(height, problem), root @ white
        point, value = newton_step(density, point, value, step, longest=1.5, tries=tries, error=0.0)
    return Mode(point, value, root)


def promising_points(problem: Problem) -> list[Array]:
    """Return the delays that fit better than their neighbours, best first."""
    points = to_point(problem.prior.bounds, delays(problem.prior.bounds, problem.shape.usual))
    found = heights(problem, points)
    padded = np.pad(found, 1, constant_values=-np.inf)
    # Half the best delay's gain over the worst is too much for a change of shape to make up.
    floor = 0.5 * (found.max() + found[np.isfinite(found)].min()) - 10.0
    tops = np.flatnonzero((found >= padded[:-2]) & (found >= padded[2:]) & (found >= floor))
    return list(points[tops[np.argsort(-found[tops])]][:3])


def find_modes(problem: Problem) -> list[Mode]:
    """Climb from each promising delay; return the modes reached, highest first."""
    modes = []
    for point in promising_points(problem):
        value = height(problem, point)
        for _ in range(30):
            mode = climb(problem, point, value)
            if not mode.height > value + 0.01:
                break
            point, value = mode.point, mode.height
        modes.append(mode)
    return sorted(modes, key=lambda mode: -mode.height)

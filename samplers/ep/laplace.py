"""Laplace's approximation for the shared parameters, with the local ones integrated out.

The joint mode would not do: in a hierarchy it lies where the group-level variance is zero.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.newton import newton_step

type Density = Callable[[Array], tuple[float, Array]]


def _colours(pattern: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Group columns that share no row, so that one difference gives them all."""
    colours, covered = np.empty(len(pattern), dtype=np.int64), list[np.ndarray]()
    for j, column in enumerate(pattern):
        free = (c for c, rows in enumerate(covered) if not (rows & column).any())
        colours[j] = next(free, len(covered))
        if colours[j] == len(covered):
            covered.append(np.zeros(len(pattern), dtype=bool))
        covered[colours[j]] |= column
    return colours


def _positive(curvature: Array) -> tuple[Array, bool]:
    """Return a Cholesky factor, of a nearby matrix if need be, and whether it is the true one."""
    try:
        return np.linalg.cholesky(curvature), True
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(curvature)
        return np.linalg.cholesky((vectors * np.maximum(np.abs(values), 1e-3)) @ vectors.T), False


def _axis_scales(density: Density, point: Array) -> Array:
    """Return, up to one, a step along each axis within which the density is gently curved."""
    scales, gradient = np.ones(len(point)), density(point)[1]
    for j, axis in enumerate(np.eye(len(point))):
        while (
            scales[j] > 1e-12
            and not abs(density(point + scales[j] * axis)[1][j] - gradient[j]) * scales[j] < 4.0
        ):
            scales[j] *= 0.1
    return scales


class Marginal:
    """The log density of the first `d` coordinates, by Laplace's method over the rest."""

    def __init__(self, density: Density, point: Array, d: int) -> None:
        self.scales = _axis_scales(density, point)
        self.density, self.local, self.scale = density, point[d:].copy(), self.scales[d:]
        self.pattern = np.eye(len(self.local), dtype=bool)
        # At a generic point an entry of the Hessian is zero only if it always is.
        probe = point + 0.1 * self.scales * np.random.default_rng(0).standard_normal(len(point))
        gradient = density(probe)[1]
        for j, row in enumerate(self.pattern):
            nudged = probe + self.scales * (np.arange(len(point)) == d + j)
            row |= density(nudged)[1][d:] != gradient[d:]
        self.pattern |= self.pattern.T
        self.colours = _colours(self.pattern)

    def _given(self, shared: Array, local: Array) -> tuple[float, Array]:
        value, gradient = self.density(np.concatenate([shared, local]))
        return value, gradient[len(shared) :]

    def _curvature(self, shared: Array, local: Array) -> Array:
        """Return minus the Hessian in units of `scale`, from differences of gradients."""
        steps = 5e-3 * self.scale * (self.colours == np.arange(self.colours.max() + 1)[:, None])
        falls = [
            self._given(shared, local - s)[1] - self._given(shared, local + s)[1] for s in steps
        ]
        rows = np.array(falls)[self.colours] * self.pattern * self.scale / 1e-2
        return 0.5 * (rows + rows.T)

    def conditional(self, shared: Array) -> tuple[float, Array, Array]:
        """Return the log marginal, and the local mode with its scaled precision's factor."""
        local = self.local
        value, gradient = self._given(shared, local)
        if not len(local):
            return value, local, np.eye(0)
        for _ in range(100):
            curvature = self._curvature(shared, local)
            if not (np.isfinite(value) and np.isfinite(curvature).all()):
                break
            factor, concave = _positive(curvature)
            move = self.scale * cho_solve((factor, True), self.scale * gradient)
            if move @ gradient < 1e-14 and concave:
                return value - np.log(np.diag(factor) / self.scale).sum(), local + move, factor
            local = newton_step(lambda at: self._given(shared, at)[0], local, value, move)[0]
            value, gradient = self._given(shared, local)
        return -np.inf, local, np.eye(len(local))

    def recentre(self, shared: Array) -> float:
        """Start later searches from the mode for these shared values; return the log marginal."""
        value, local, factor = self.conditional(shared)
        if np.isfinite(value):
            self.local, self.scale = local, self.scale / np.linalg.norm(factor, axis=1)
        return self(shared)

    def __call__(self, shared: Array) -> float:
        return self.conditional(shared)[0]


def _derivatives(
    function: Callable[[Array], float], point: Array, value: float, steps: Array
) -> tuple[Array, Array]:
    """Return the gradient and minus the Hessian, in units of the rows of `steps`."""
    up, down = (np.array([function(point + sign * s) for s in steps]) - value for sign in (1, -1))
    hessian = np.diag(up + down)
    for a, b in zip(*np.triu_indices(len(point), 1), strict=True):
        both = sum(function(point + sign * (steps[a] + steps[b])) - value for sign in (1, -1))
        hessian[a, b] = hessian[b, a] = 0.5 * (both - hessian[a, a] - hessian[b, b])
    return 0.5 * (up - down), -hessian


def marginal_mode(marginal: Marginal, point: Array, root: Array) -> tuple[Array, Array]:
    """Climb by Newton's method; return the mode, and a root of the covariance there."""
    size, value = 0.05, marginal.recentre(point)
    for _ in range(200):
        with np.errstate(invalid="ignore"):
            gradient, curvature = _derivatives(marginal, point, value, size * root.T)
        if not np.isfinite(curvature).all():
            root = 0.1 * root
            continue
        factor, concave = _positive(curvature / size**2)
        stretch = np.linalg.inv(factor).T
        root, white = root @ stretch, stretch.T @ gradient / size
        even = np.abs(np.log(np.linalg.svd(stretch, compute_uv=False))).max() < 0.05
        if concave and even and white @ white < 1e-8:
            return point + root @ white, root
        # Near the mode the differences' own error could exceed the gain, so steps are trusted.
        if concave and white @ white < 1e-3:
            point = point + root @ white
        else:
            point = newton_step(marginal, point, value, root @ white, error=0.0)[0]
        value = marginal.recentre(point)
    raise FloatingPointError(
        'Laplace\'s method found no mode of the tilted distribution. Use `tilted="nuts"`, or give '
        "the shared variables a tighter prior."
    )

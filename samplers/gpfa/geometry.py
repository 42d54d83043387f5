"""A metric for the parameters: their approximate posterior precision at a reference point.

Two ridges are too curved for any fixed metric, so the loadings are written as ``C = S O / g``.

- A kernel passes more of a slow latent than of a fast one, and the data fix what passes. ``g`` is
  that share for each latent.
- Latents of similar timescale can turn into each other almost freely, and noise factors quite so.
  ``O`` is a rotation, and ``S`` faces the reference: ``ref' S`` is symmetric and positive definite,
  within the latents and within the factors. ``S`` moves in straight lines, and ``O`` turns.
"""

from itertools import combinations

import numpy as np
from scipy.linalg import lapack

from latentzoo.samplers.gpfa.information import Information
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.process import covariances, logit_slopes
from latentzoo.samplers.gpfa.records import COEF_VAR, Parameters
from latentzoo.samplers.kernels.components import nearest_orthogonal
from latentzoo.samplers.kernels.dense import Array

_LARGEST_TURN = 0.3  # radians in a unit of time
# Of a timescale's logit. Below one scan all are alike, and the likelihood ends there in a wall.
_LARGEST_STRIDE = 0.4


class Geometry:
    """The metric, and the split of a velocity into a shift and a turn."""

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        self.problem, self.reference = problem, reference
        q, m, k = problem.q, problem.m, problem.k
        kernel = np.atleast_2d(problem.prior.taps).mean(axis=0)
        self._overlap = np.correlate(kernel, kernel, "full")[problem.taps - 1 :]
        self._overlap[1:] *= 2.0
        gain, slopes = self.gains(reference)
        passed = reference.loading * gain

        self.facing = passed * np.exp(-reference.log_noise)[:, None]
        self.blocks = [slice(a, b) for a, b in ((0, m), (m, k)) if 2 <= b - a <= q]
        pairs = [pair for block in self.blocks for pair in combinations(range(k)[block], 2)]
        self.generators = np.zeros((len(pairs), k, k))
        for generator, pair in zip(self.generators, pairs, strict=True):
            generator[pair], generator[pair[::-1]] = 1.0, -1.0
        turned = (passed @ self.generators).reshape(len(pairs), q * k)
        constraints = (self.facing @ self.generators).reshape(len(pairs), q * k)

        # How a change in the loadings, then timescales and white shares, changes S and turns O.
        at = problem.positions
        self._loading, self._process = at.loading.ravel(), np.concatenate([at.timescale, at.white])
        self._gain = np.tile(gain, q)
        columns = np.eye(m, k) * slopes[: 1 + problem.learns_white, :, None]
        self._by_process = (passed * columns.reshape(-1, 1, k)).reshape(-1, q * k)
        self._turned, self._angles = turned, np.linalg.solve(constraints @ turned.T, constraints)

        information = Information(problem, reference)
        self.moving, metric = information.matrix()
        places = np.searchsorted(self.moving, np.concatenate([self._loading, self._process]))
        angles = np.hstack([self._angles * self._gain, self._angles @ self._by_process.T])
        metric[np.ix_(places, places)] += angles.T @ angles / _LARGEST_TURN**2
        unit = np.eye(len(metric))[:, places[q * k : q * k + m]]
        variances = np.diag(unit.T @ np.linalg.solve(metric, unit))
        self.loose = np.flatnonzero(variances > _LARGEST_STRIDE**2)
        """The latents whose timescale may range further than a trajectory takes it."""
        slow = places[q * k + self.loose]
        metric[slow, slow] += _LARGEST_STRIDE**-2
        self._upper = np.linalg.cholesky(metric).T  # in LAPACK's order
        self.fine = np.setdiff1d(np.arange(reference.coef.size, problem.size), self.moving)
        self._fine_sd = information.diagonal()[self.fine] ** -0.5
        by_column = information.on_coefficients() + np.eye(q) / COEF_VAR
        self._coef_roots = np.linalg.inv(np.linalg.cholesky(by_column))

    def gains(self, state: Parameters) -> tuple[Array, Array]:
        """Return ``g``, and the (2, m) slopes of its log in the logits of timescale and white."""
        scans, white = self.problem.process(state)
        variance, *slopes = covariances(scans, white, len(self._overlap)) @ self._overlap
        gain = np.concatenate([np.sqrt(variance), np.ones(self.problem.u)])
        return gain, 0.5 * logit_slopes(state.timescale, white) * slopes / variance

    def split(self, state: Parameters) -> tuple[Parameters, Array]:
        """Return the parameters with ``S`` for the loadings, and ``O``."""
        passed, turn = state.loading * self.gains(state)[0], np.eye(self.problem.k)
        overlap = self.facing.T @ passed
        for block in self.blocks:
            turn[block, block] = nearest_orthogonal(overlap[block, block])
        return state._replace(loading=passed @ turn.T), turn

    def join(self, straight: Parameters, turn: Array) -> Parameters:
        """Invert `split`."""
        return straight._replace(loading=straight.loading @ turn / self.gains(straight)[0])

    def faces(self, straight: Parameters) -> bool:
        """Whether ``S`` still faces the reference, so that `split` would give it back."""
        overlap = self.facing.T @ straight.loading
        return all(np.linalg.eigvalsh(overlap[block, block])[0] > 0 for block in self.blocks)

    def log_volume(self, straight: Parameters) -> tuple[float, Array]:
        """Return the log Jacobian of `join`, and its gradient in ``S``."""
        total = -self.problem.q * np.log(self.gains(straight)[0]).sum()
        overlap, slope = self.facing.T @ straight.loading, np.zeros((self.problem.k,) * 2)
        for block in self.blocks:
            values, axes = np.linalg.eigh(overlap[block, block])
            sums = values[:, None] + values
            np.fill_diagonal(sums, 1.0)
            total += 0.5 * np.log(np.abs(sums)).sum()
            slope[block, block] = axes * ((1.0 / sums).sum(axis=1) - 1.0) @ axes.T
        return float(total), self.facing @ slope

    def colour(self, white: Array) -> Array:
        """Give white noise the inverse of the metric as its covariance."""
        out, count = np.empty(self.problem.size), self.reference.coef.size
        by_column = white[:count].reshape(-1, self.problem.q)
        out[:count] = np.vecmat(by_column, self._coef_roots).T.ravel()
        out[self.moving] = lapack.dtrtrs(self._upper, white[self.moving])[0]
        out[self.fine] = white[self.fine] * self._fine_sd
        return out

    def whiten(self, gradient: Array) -> Array:
        """Multiply by the transpose of `colour`'s matrix."""
        out, count = np.empty(self.problem.size), self.reference.coef.size
        by_column = gradient[:count].reshape(self.problem.q, -1).T
        out[:count] = np.matvec(self._coef_roots, by_column).ravel()
        out[self.moving] = lapack.dtrtrs(self._upper, gradient[self.moving], trans=1)[0]
        out[self.fine] = gradient[self.fine] * self._fine_sd
        return out

    def velocity(self, momentum: Array) -> tuple[Array, Array]:
        """Return the shift of the flat parameters, with ``S`` for the loadings, and the turn."""
        shift, k = self.colour(momentum), self.problem.k
        passed = shift[self._loading] * self._gain + shift[self._process] @ self._by_process
        angles = self._angles @ passed
        shift[self._loading] = passed - angles @ self._turned
        return shift, (angles @ self.generators.reshape(-1, k * k)).reshape(k, k)

    def force(self, gradient: Array, state: Parameters, turn: Array, d_volume: Array) -> Array:
        """Carry a flat gradient, which is overwritten, back through `join` and `velocity`.

        That of `log_volume` is added.
        """
        problem, (gain, slopes) = self.problem, self.gains(state)
        pull = gradient[self._loading].reshape(state.loading.shape)
        stretch = (pull * state.loading).sum(axis=0)[: problem.m] + problem.q
        gradient[self._process] -= (stretch * slopes).ravel()[: len(self._process)]
        straight = (pull / gain @ turn.T + d_volume).ravel()
        moment = (state.loading * gain).T @ (pull / gain)
        torque = self.generators.reshape(-1, moment.size) @ moment.ravel()
        passed = straight + (torque - self._turned @ straight) @ self._angles
        gradient[self._loading] = passed * self._gain
        gradient[self._process] += self._by_process @ passed
        return self.whiten(gradient)

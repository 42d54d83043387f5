"""The model in the frequency domain, where each frequency is a small factor analysis.

Frequency is the last axis. Gradients in a complex value are those in its two parts, as one number.
"""

from functools import cached_property
from typing import Self

import numpy as np

from latentzoo.samplers.gpfa.autoregression import polynomials, slopes
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.process import covariances, filter_length, logit_slopes
from latentzoo.samplers.gpfa.records import Parameters, likelihood_gradient
from latentzoo.samplers.kernels.compiling import entry_point

type Waves = np.ndarray


class Grid:
    """Frequencies from 0 to pi, with weights that count the negative ones too."""

    def __init__(self, frequencies: Waves, weights: Waves) -> None:
        self.frequencies, self.weights = frequencies, weights
        self._waves = np.empty((0, len(weights)), dtype=complex)

    @classmethod
    def of_circle(cls, size: int) -> Self:
        """Return the frequencies of a real transform."""
        steps = np.arange(size // 2 + 1)
        return cls(2 * np.pi * steps / size, np.where(2 * steps % size, 2.0, 1.0))

    def _table(self, count: int) -> Waves:
        if count > len(self._waves):
            self._waves = np.exp(-1j * np.outer(np.arange(2 * count), self.frequencies))
        return self._waves[:count].view(float)

    def transform(self, taps: Waves) -> Waves:
        """Return the response of filters, whose lag is the last axis."""
        return (taps @ self._table(taps.shape[-1])).view(complex)

    def pull_back(self, gradient: Waves, count: int) -> Waves:
        """Carry a gradient back through `transform`."""
        return gradient.view(float) @ self._table(count).T


@entry_point
def invert(matrices: Waves) -> Waves:
    """Invert (k, k, frequency) positive definite matrices in place, and return their pivots."""
    k, _, count = matrices.shape
    pivots, column = np.empty((k, count)), np.empty(count, dtype=np.complex128)
    for a in range(k):
        for f in range(count):
            pivots[a, f] = matrices[a, a, f].real
            matrices[a, a, f] = 1.0
            column[f] = 1.0 / pivots[a, f]
        for c in range(k):
            for f in range(count):
                matrices[a, c, f] *= column[f]
        for b in range(k):
            if b != a:
                for f in range(count):
                    column[f] = matrices[b, a, f]
                    matrices[b, a, f] = 0.0
                for c in range(k):
                    for f in range(count):
                        matrices[b, c, f] -= column[f] * matrices[a, c, f]
    return pivots


def _mix(matrix: Waves, values: Waves) -> Waves:
    """Multiply complex values by a real matrix, without making it complex."""
    return (matrix @ np.ascontiguousarray(values).view(float)).view(complex)


def _squared(values: Waves) -> Waves:
    return values.real**2 + values.imag**2


class Spectrum:
    """The regions' spectral density at one value of the parameters."""

    def __init__(self, problem: Problem, state: Parameters, grid: Grid) -> None:
        self.problem, self.state, self.grid, m = problem, state, grid, problem.m
        hrf, self.hrf_slopes = problem.kernels(state.shape)
        scans, white = problem.process(state)
        if not (np.isfinite(hrf).all() and np.isfinite(scans).all()):
            raise np.linalg.LinAlgError("The kernels are not finite.")
        self.response = grid.transform(hrf)
        self.whitener = grid.transform(polynomials(state.ar)[-1])
        self.weight = _squared(self.whitener) * np.exp(-state.log_noise)[:, None]  # of the noise
        by_lag = covariances(scans, white, filter_length(scans))
        by_lag[..., 1:] *= 2.0
        powers = grid.transform(by_lag).real
        self.power = np.ones((problem.k, len(grid.weights)))
        self.power[:m] = np.maximum(powers[0], 1e-12)
        self.power_slopes = powers[1:] * logit_slopes(state.timescale, white)[..., None]
        self.own, self.factors = state.loading[:, :m], state.loading[:, m:]

    @cached_property
    def _pairs(self) -> list[Waves]:
        """Each region's products of two latents' loadings, of one and a factor's, and of two."""
        kinds = [(self.own, self.own), (self.own, self.factors), (self.factors, self.factors)]
        return [(a[:, :, None] * b[:, None]).reshape(len(a), -1) for a, b in kinds]

    @cached_property
    def posterior(self) -> tuple[Waves, Waves]:
        """The latents' (k, k, frequency) covariance given all regions, and their pivots."""
        m, u, count = self.problem.m, self.problem.u, len(self.grid.weights)
        matrix, pairs = np.empty((m + u, m + u, count), dtype=complex), self._pairs
        matrix[:m, :m] = (pairs[0].T @ (self.weight * _squared(self.response))).reshape(m, m, -1)
        if u:
            mixed = _mix(pairs[1].T, self.weight * self.response).reshape(m, u, -1)
            matrix[:m, m:], matrix[m:, :m] = mixed.conj(), mixed.swapaxes(0, 1)
            matrix[m:, m:] = (pairs[2].T @ self.weight).reshape(u, u, -1)
        np.einsum("kkf->kf", matrix)[...] += 1.0 / self.power
        pivots = invert(matrix)
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError("Matrix is not positive definite.")
        return matrix, pivots

    def signal(self, latents: Waves) -> Waves:
        """Turn (run, k, frequency) latents into what they add to each region."""
        out = self.response * _mix(self.own, latents[:, : self.problem.m])
        return out + _mix(self.factors, latents[:, self.problem.m :]) if self.problem.u else out

    def _adjoint(self, values: Waves) -> Waves:
        parts = [_mix(self.own.T, self.response.conj() * values), _mix(self.factors.T, values)]
        return np.concatenate(parts, axis=1)

    def latents(self, data: Waves) -> Waves:
        """Return the latents' mean given (run, region, frequency) residuals."""
        return (self.posterior[0] * self._adjoint(self.weight * data)[:, None]).sum(axis=2)

    def times_covariance(self, values: Waves) -> Waves:
        """Multiply (run, region, frequency) values by the spectral density."""
        return values / self.weight + self.signal(self.power * self._adjoint(values))

    def times_precision(self, values: Waves) -> Waves:
        """Multiply them by its inverse."""
        return self.weight * (values - self.signal(self.latents(values)))

    def _spread(self) -> tuple[Waves, Waves]:
        """Return (q, frequency) halves of the signal's posterior variance, as gradients use them.

        The first is the drive's covariance with the signal, and the second the signal's variance.
        """
        m, cov, pairs, count = self.problem.m, self.posterior[0], self._pairs, self.power.shape[1]
        with_drive = self.response * (pairs[0] @ cov[:m, :m].real.reshape(-1, count))
        if not self.problem.u:
            return with_drive, (with_drive * self.response.conj()).real
        mixed = _mix(pairs[1], cov[:m, m:].conj().reshape(-1, count))
        with_drive += mixed
        variance = ((with_drive + mixed) * self.response.conj()).real
        return with_drive, variance + pairs[2] @ cov[m:, m:].real.reshape(-1, count)

    def _loading_spread(self, weight: Waves) -> Waves:
        """Return half the gradient of the weighted sum of the signal's variance in the loadings."""
        (m, u), cov, q = (self.problem.m, self.problem.u), self.posterior[0], self.problem.q
        summed = np.empty((q, m + u, m + u))
        own = (weight * _squared(self.response)) @ cov[:m, :m].real.reshape(m * m, -1).T
        summed[:, :m, :m] = own.reshape(q, m, m)
        if u:
            crossed = cov[:m, m:].conj().reshape(m * u, -1).view(float)
            summed[:, :m, m:] = ((weight * self.response).view(float) @ crossed.T).reshape(q, m, u)
            summed[:, m:, :m] = summed[:, :m, m:].mT
            summed[:, m:, m:] = (weight @ cov[m:, m:].real.reshape(u * u, -1).T).reshape(q, u, u)
        return np.matvec(summed, self.state.loading)

    def _volume(self) -> float:
        by_frequency = np.log(self.posterior[1] * self.power).sum(0) - np.log(self.weight).sum(0)
        return float(self.grid.weights @ by_frequency)

    def value(self, data: Waves, runs: float) -> float:
        """Return the first result of `likelihood` alone."""
        misfit = np.vdot(data * self.grid.weights, self.times_precision(data)).real
        return -0.5 * (float(misfit) + runs * self._volume())

    def likelihood(self, data: Waves, runs: float) -> tuple[float, Parameters, Waves]:
        """Return the log likelihood, its gradient but for `coef`, and minus its gradient in `data`.

        `data` is the orthonormal transform of the residuals, and the log determinant counts `runs`
        times. Constants are left out.
        """
        problem, state, grid, m = self.problem, self.state, self.grid, self.problem.m
        cov, mean, share = self.posterior[0], self.latents(data), grid.weights
        errors, weight = data - self.signal(mean), self.weight * share
        pull, squares, moments = weight * errors, _squared(errors).sum(0), _squared(mean).sum(0)
        misfit = np.vdot(weight, squares) + share @ (moments / self.power).sum(axis=0)

        with_drive, variance = self._spread()
        drive = _mix(self.own, mean[:, :m])
        d_response = (pull * drive.conj()).sum(axis=0) - runs * weight * with_drive
        d_loading = -runs * self._loading_spread(weight)
        drive_pull = pull * self.response.conj()
        d_loading[:, :m] += (drive_pull.view(float) @ mean[:, :m].view(float).mT).sum(axis=0)
        d_loading[:, m:] += (pull.view(float) @ mean[:, m:].view(float).mT).sum(axis=0)
        d_log_weight = 0.5 * (runs * share - weight * (squares + runs * variance))
        d_whitener = 2.0 * d_log_weight / _squared(self.whitener) * self.whitener
        by_ar = slopes(lambda ar: polynomials(ar)[-1], state.ar)
        moments = moments[:m] + runs * np.einsum("kkf->kf", cov[:m, :m]).real
        d_power = 0.5 * share * (moments / self.power[:m] - runs) / self.power[:m]
        d_shape = np.vecmat(grid.pull_back(d_response, problem.taps), self.hrf_slopes)
        d_ar = np.vecdot(by_ar, grid.pull_back(d_whitener, problem.p + 1)).T
        regional = np.zeros_like(state.coef), d_loading, -d_log_weight.sum(axis=1), d_shape, d_ar
        gradient = likelihood_gradient(state, regional, np.vecdot(self.power_slopes, d_power))
        return -0.5 * float(misfit + runs * self._volume()), gradient, pull

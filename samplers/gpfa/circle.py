"""Runs completed into circles, on which the likelihood is exact in the frequency domain.

Each run is followed by further scans, and then wraps around. Once those scans and any gaps are
filled in, a gradient needs no banded factorisation. Arrays are (run, region, time).
"""

import numpy as np
from numpy.random import Generator
from scipy.fft import irfft, next_fast_len, rfft

from latentzoo.samplers.gpfa.autoregression import autocovariances
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.records import Density, Parameters
from latentzoo.samplers.gpfa.spectral import Grid, Spectrum, Waves
from latentzoo.samplers.kernels.dense import Array

_LATENT_ROOM = 5.0  # timescales between a run's end and its beginning
_FORGOTTEN = 0.02  # the noise's autocorrelation across that distance
_MOST_ITERATIONS = 300
_RESIDUAL = 0.02  # about the variance of the log ratio with which `refill` is accepted


def _real_share(problem: Problem, size: int) -> float:
    return problem.counts.sum() / (size * problem.q * len(problem.lengths))


def suits_circles(problem: Problem) -> bool:
    """Whether enough would be real: what is filled in holds the parameters in place."""
    size = max(problem.lengths) + problem.taps
    return not problem.zero_start and _real_share(problem, size) > 0.45


def circle_size(problem: Problem, state: Parameters) -> int:
    """Return a size at which a run's two ends hardly feel each other, within reason."""
    longest = max(problem.lengths)
    by_lag = np.abs(autocovariances(state.ar, longest))
    memory = np.flatnonzero((by_lag > _FORGOTTEN * by_lag[:, :1]).any(axis=0)).max(initial=0)
    room = problem.taps + _LATENT_ROOM * problem.process(state)[0].max()
    wanted = longest + max(room, memory)
    return next_fast_len(int(min(wanted, 2 * (longest + problem.taps))) + 1, real=True)


class Circle:
    """The runs of a problem on circles of one size."""

    def __init__(self, problem: Problem, size: int) -> None:
        self.problem, self.size, self.grid = problem, size, Grid.of_circle(size)
        self.data = np.zeros((len(problem.lengths), problem.q, size))
        self.missing = np.ones(self.data.shape, dtype=bool)
        self.design = np.empty((len(problem.lengths), problem.design.shape[1], size))
        for run, stop in enumerate(np.cumsum(problem.lengths)):
            count = problem.lengths[run]
            rows = slice(stop - count, stop)
            self.data[run, :, :count] = problem.data[rows].T
            self.missing[run, :, :count] = ~problem.seen[rows].T
            # A jump in the design would let the scans that are filled in pin its coefficients.
            own = problem.design[rows]
            self.design[run] = np.vstack([own, np.linspace(own[-1], own[0], size - count)]).T
        self._design = self.to_waves(self.design).view(float)

    def to_waves(self, values: Array) -> Waves:
        """Return the orthonormal Fourier transform."""
        return rfft(values, norm="ortho")

    def to_time(self, waves: Waves) -> Array:
        """Invert `to_waves`."""
        return irfft(waves, self.size, norm="ortho")

    def spectrum(self, state: Parameters) -> Spectrum:
        """Return the model at the circle's frequencies."""
        return Spectrum(self.problem, state, self.grid)

    def _simulate(self, rng: Generator, spectrum: Spectrum) -> tuple[Waves, Waves]:
        """Draw latents, and the residuals that go with them, from the prior."""
        k = self.problem.k
        white = self.to_waves(rng.standard_normal((len(self.data), k + self.problem.q, self.size)))
        latents = white[:, :k] * np.sqrt(spectrum.power)
        return latents, spectrum.signal(latents) + white[:, k:] / np.sqrt(spectrum.weight)

    def _solve(self, spectrum: Spectrum, waves: Waves) -> tuple[Array, Array]:
        """Solve, roughly, for the missing values that pull on themselves as `waves` do.

        These are conjugate gradients on the missing values' precision, preconditioned by their
        covariance. The residual is returned too.
        """
        residual = self.missing * self.to_time(spectrum.times_precision(waves))
        solution, direction, size = np.zeros_like(residual), np.zeros_like(residual), np.inf
        for _ in range(_MOST_ITERATIONS):
            eased = self.missing * self.to_time(spectrum.times_covariance(self.to_waves(residual)))
            before, size = size, float(np.vdot(residual, eased))
            if not size > _RESIDUAL:
                break
            direction = eased + size / before * direction
            pull = self.missing * self.to_time(spectrum.times_precision(self.to_waves(direction)))
            step = size / np.vdot(direction, pull)
            solution += step * direction
            residual -= step * pull
        return solution, residual

    def expected(self, spectrum: Spectrum) -> Array:
        """Return the data, filled in with about their conditional mean."""
        known = spectrum.state.coef @ self.design
        residuals = ~self.missing * (self.data - known)
        return known + residuals - self._solve(spectrum, self.to_waves(residuals))[0]

    def refill(self, rng: Generator, spectrum: Spectrum, filled: Array) -> tuple[Array, float]:
        """Propose new missing values, and return the log ratio with which to accept them.

        With an exact solution they would be a fresh draw from their conditional. The ratio makes up
        for a rough one (Gilavert, Moussaoui and Idier 2015).
        """
        known = spectrum.state.coef @ self.design
        residuals = filled - known
        flipped = self.to_waves(np.where(self.missing, residuals, -residuals))
        total, left = self._solve(spectrum, flipped + self._simulate(rng, spectrum)[1])
        proposed = np.where(self.missing, known + total - residuals, filled)
        return proposed, float(np.vdot(left, proposed - filled))

    def draw_latents(
        self, rng: Generator, spectrum: Spectrum, filled: Array
    ) -> tuple[Array, Array]:
        """Draw the latents given complete circles; return them and the noise that they leave."""
        residuals = self.to_waves(filled - spectrum.state.coef @ self.design)
        latents, simulated = self._simulate(rng, spectrum)
        latents += spectrum.latents(residuals - simulated)
        return self.to_time(latents), self.to_time(residuals - spectrum.signal(latents))

    def noise(self, spectrum: Spectrum, filled: Array, latents: Array) -> Array:
        """Return what the latents leave of complete circles."""
        signal = self.to_time(spectrum.signal(self.to_waves(latents)))
        return filled - spectrum.state.coef @ self.design - signal

    def grams(self, spectrum: Spectrum, filled: Array, latents: Array) -> Array:
        """Return the cross-products that `conjugate` describes."""
        shared = np.concatenate([self._design.view(complex), self.to_waves(latents)], axis=1)
        root, c = np.sqrt(spectrum.weight * self.grid.weights)[:, None], self.design.shape[1]
        out = np.zeros((self.problem.q, shared.shape[1] + 1, shared.shape[1] + 1))
        for own, data in zip(shared, self.to_waves(filled), strict=True):
            columns = np.concatenate([root * own, root * data[:, None]], axis=1)
            columns[:, c : c + self.problem.m] *= spectrum.response[:, None]
            out += columns.view(float) @ columns.view(float).mT
        return out

    def density(self, filled: Array, runs: float) -> Density:
        """Return the log likelihood of complete circles; the determinant counts `runs` times."""
        waves = self.to_waves(filled)

        def residuals(state: Parameters) -> Waves:
            return waves - (state.coef @ self._design).view(complex)

        def with_gradient(state: Parameters) -> tuple[float, Parameters]:
            value, gradient, pull = self.spectrum(state).likelihood(residuals(state), runs)
            return value, gradient._replace(coef=(pull.view(float) @ self._design.mT).sum(axis=0))

        return Density(
            lambda state: self.spectrum(state).value(residuals(state), runs), with_gradient
        )

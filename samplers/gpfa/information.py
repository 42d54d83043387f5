"""Fisher information in the frequency domain (Whittle 1953), for metrics and rough intervals."""

import numpy as np
from scipy.fft import rfft

from latentzoo.samplers.gpfa.autoregression import polynomials, slopes
from latentzoo.samplers.gpfa.density import prior_precision
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.records import Parameters
from latentzoo.samplers.gpfa.spectral import Grid, Spectrum, Waves
from latentzoo.samplers.kernels.dense import Array

# Frequencies are dense near zero, where the signal is. The weights sum to one.
_STEPS = (np.arange(40) + 0.5) / 40
_GRID = Grid(np.pi * _STEPS**2, 2.0 * _STEPS / 40)
_MOST_SHAPES = 12  # finer detail of a smooth kernel is taken to be independent of all else


class Information:
    """What the data say of each region's parameters: loadings, shape, noise and the latents' own.

    The regions respond to white noise by ``gain``, (frequency, q, k), and have noise of their own.
    A parameter changes its region's row of that by ``d_gain``, and half its noise by ``d_noise``.
    """

    def __init__(self, problem: Problem, state: Parameters) -> None:
        self.problem, (q, m, k) = problem, (problem.q, problem.m, problem.k)
        self.spectrum = spectrum = Spectrum(problem, state, _GRID)
        root = np.sqrt(spectrum.power.T)[:, None]
        unloaded = np.where(np.arange(k) < m, spectrum.response.T[..., None], 1.0) * root
        self.gain, self.weight = unloaded * state.loading, spectrum.weight.T
        d_taps = np.ascontiguousarray(spectrum.hrf_slopes.mT)
        d_response = _GRID.transform(d_taps).transpose(2, 0, 1)
        drive = np.where(np.arange(k) < m, state.loading * root, 0.0)
        self._by_shape = d_response[..., None] * drive[:, :, None]
        parts = [unloaded[..., None] * np.eye(k), self._by_shape[:, :, :_MOST_SHAPES]]
        for slope in spectrum.power_slopes[: 1 + problem.learns_white]:
            relative = 0.5 * (slope / spectrum.power[:m]).T[:, None]
            parts.append((self.gain[..., :m] * relative)[..., None] * np.eye(m, k))
        noisy = np.zeros((len(_STEPS), q, 1 + problem.p, k))
        self.d_gain = np.concatenate([*parts, noisy], axis=2)
        by_ar = _GRID.transform(slopes(lambda ar: polynomials(ar)[-1], state.ar))
        by_log_noise = np.full((1, q, len(_STEPS)), 0.5)
        relative = np.concatenate([by_log_noise, -(by_ar / spectrum.whitener).real])
        self.d_noise = np.zeros(self.d_gain.shape[:3])
        self.d_noise[..., -1 - problem.p :] = (relative / spectrum.weight).T

        at = problem.positions
        shared = np.tile(np.concatenate([at.timescale, at.white]), (q, 1))
        columns = [at.loading, at.shape[:, :_MOST_SHAPES], shared, at.log_noise[:, None], at.ar]
        self.slots = np.hstack(columns).astype(np.int64)
        """The (q, parameter) positions among all parameters."""
        cov = spectrum.posterior[0].transpose(2, 0, 1) / (root * root.mT)
        self._weighted = self.gain * self.weight[..., None]
        self._pulled = self._weighted @ cov  # the inverse spectral density times the gain

    def _inverse(self, region: int, others: slice) -> Waves:
        """Return part of a column of the inverse spectral density."""
        column = -np.matvec(self._pulled[:, others], self._weighted[:, region].conj())
        column[:, region - others.start] += self.weight[:, region]
        return column

    def between(self, j: int, others: slice) -> Array:
        """Return (region, parameter, parameter of j), for a range of regions that includes j."""
        d_gain, d_noise = self.d_gain[:, others].conj(), self.d_noise[:, others]
        inverse, pulled = self._inverse(j, others)[..., None], self._pulled[:, others]
        flat = d_gain.reshape(len(d_gain), -1, self.problem.k)
        through_gain = (flat @ self._pulled[:, j, :, None]).reshape(d_noise.shape)
        at_j = through_gain + inverse.conj() * d_noise
        at_others = pulled @ self.d_gain[:, j].conj().mT + 2.0 * inverse * self.d_noise[:, j, None]
        first = (at_j.transpose(1, 2, 0) * _GRID.weights) @ at_others.swapaxes(0, 1)
        through = (flat @ (self.gain.conj().mT @ self._pulled).mT).reshape(d_gain.shape)
        through += pulled.conj()[:, :, None] * d_noise[..., None]
        through *= (inverse * _GRID.weights[:, None, None])[..., None]
        second = np.tensordot(through, self.d_gain[:, j], ([0, 3], [0, 2]))
        counts = self.problem.counts
        return (first + second).real * np.sqrt(counts[others] * counts[j])[:, None, None]

    def diagonal(self) -> Array:
        """Return the prior's precision, with the data's on what has no slot but for `coef`."""
        precision, problem = prior_precision(self.problem), self.problem
        squares = (np.abs(self._by_shape[:, :, _MOST_SHAPES:]) ** 2).sum(axis=3)
        fine = np.einsum("f,fi,fia->ia", _GRID.weights, self.weight, squares)
        precision.shape[:, _MOST_SHAPES:] += problem.counts[:, None] * fine
        return problem.flatten(precision)

    def matrix(self) -> tuple[np.ndarray, Array]:
        """Return the positions that have slots or are pooled, and their posterior precision."""
        problem, q = self.problem, self.problem.q
        at = problem.positions
        moving = np.unique(np.concatenate([self.slots.ravel(), at.pooled, at.pooled_ar]))
        place, half = np.searchsorted(moving, self.slots), np.zeros((len(moving), len(moving)))
        for j in range(q):
            blocks = self.between(j, slice(j, q))
            blocks[0] *= 0.5
            np.add.at(half, (place[j:, :, None], place[j]), blocks)
        matrix = half + half.T + np.diag(self.diagonal()[moving])
        pools = [(at.ar, at.pooled_ar, problem.prior.ar_sd)]
        pools += [(at.shape, at.pooled, problem.prior.shape_sd)] * bool(at.pooled.size)
        for own, pooled, sd in pools:
            own, pooled = np.searchsorted(moving, own), np.searchsorted(moving, pooled)
            matrix[own, pooled] = matrix[pooled, own] = -(sd**-2)
        return moving, matrix

    def on_coefficients(self) -> Array:
        """Return (c, q, q), for each column of the design."""
        design, root = self.problem.design, np.sqrt(self.problem.counts)
        # Untapered, a constant would leak into frequencies where the latents could not mimic it.
        tapered = design * np.hanning(len(design) + 2)[1:-1, None]
        power = np.abs(rfft(tapered, 4 * len(design), axis=0)) ** 2
        cell = np.minimum(np.sqrt(np.linspace(0, 1, len(power))) * len(_STEPS), len(_STEPS) - 1)
        share = (cell.astype(int) == np.arange(len(_STEPS))[:, None]) @ power
        share *= (design**2).mean(axis=0) / np.maximum(power.sum(axis=0), 1e-300)
        everyone = slice(0, self.problem.q)
        columns = [share.T @ self._inverse(j, everyone).real for j in range(self.problem.q)]
        return np.stack(columns, axis=2) * np.outer(root, root)

"""The frequency domain, where the likelihood is cheap (Whittle 1953).

It is exact for runs that wrap around. For real ones it supplies starting values and metrics.
"""

import numpy as np
from scipy.fft import irfft, rfft

from latentzoo.samplers.gpfa.filters import Filters
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.records import Parameters
from latentzoo.samplers.kernels.dense import Array

# A grid on (0, pi) that is fine at low frequencies, where the signal is.
_GRID = (np.arange(40) + 0.5) / 40
FREQUENCIES, WEIGHTS = np.pi * _GRID**2, 2.0 * _GRID / 40


def frequency_response(filters: Filters, size: int) -> Array:
    """Return the (frequency, q, m) transform of the taps on a circle, in units of the noise."""
    q, m, wraps = filters.problem.q, filters.problem.m, -(-filters.width // size)
    taps = np.zeros((wraps * size, q, m))
    white = filters.taps() / np.sqrt(filters.noise)[:, None]
    taps[: filters.width] = white.reshape(q, -1, m).swapaxes(0, 1)
    return rfft(taps.reshape(wraps, size, q, m).sum(axis=0), axis=0)


def circular_likelihood(
    filters: Filters, data: Array, size: int, runs: float
) -> tuple[float, Parameters, Array]:
    """Return the log likelihood, its gradient but for `coef`, and minus its gradient in `data`.

    `data` is the conjugate of the residuals' orthonormal transform, as (frequency, q, run).
    """
    state, sd = filters.state, np.sqrt(filters.noise)[:, None]
    weights = np.where(2 * np.arange(len(data)) % size, 2.0, 1.0)
    gain, data = frequency_response(filters, size), data / sd
    adjoint = gain.conj().mT
    precision = adjoint @ gain + np.eye(filters.problem.m)
    cov = np.linalg.inv(precision)
    mean = cov @ (adjoint @ data)
    errors, spread = data - gain @ mean, runs * gain @ cov
    misfit = (data.conj() * errors).real.sum(axis=(1, 2))
    value = weights @ (misfit + runs * np.linalg.slogdet(precision)[1])
    value += runs * size * state.log_noise.sum()
    d_taps = size * irfft(errors @ mean.conj().mT - spread, size, axis=0)
    d_taps = d_taps[np.arange(filters.width) % size].swapaxes(0, 1).reshape(len(sd), -1)
    filters.collect(d_taps / sd)
    squares = (np.abs(errors) ** 2).sum(axis=2) + (spread * gain.conj()).real.sum(axis=2)
    d_noise = 0.5 * (weights @ squares - runs * size)
    gradient = filters.gradient(np.zeros_like(state.coef), d_noise)
    return -0.5 * float(value), gradient, errors * (weights[:, None, None] / sd)


class Whittle:
    """The approximate likelihood, with offsets and confounds held at given values."""

    def __init__(self, problem: Problem, state: Parameters) -> None:
        self.problem, self.size = problem, max(*problem.lengths, 4)
        residuals, runs = problem.residuals(state), []
        for layout in problem.layouts:
            for rows in layout.rows:
                run, time = residuals[rows], np.arange(len(rows))
                for region in np.flatnonzero(layout.seen.any(axis=0) & ~layout.seen.all(axis=0)):
                    seen = layout.seen[:, region]
                    run[:, region] = np.interp(time, time[seen], run[seen, region])
                runs.append(rfft(run, self.size, axis=0).conj() / np.sqrt(self.size))
        self.data, self.repeats = np.stack(runs, axis=-1), len(residuals) / self.size

    def __call__(self, state: Parameters) -> tuple[float, Parameters]:
        """Return the log likelihood and its gradient."""
        filters = Filters(self.problem, state)
        return circular_likelihood(filters, self.data, self.size, self.repeats)[:2]


def responses(problem: Problem, state: Parameters, shapes: int) -> tuple[Array, Array]:
    """Return the (frequency, q, m) response of regions to white noise, and its derivatives.

    Those are (frequency, q, parameter, m), for a region's loadings, the first `shapes` of its
    shape, the timescales and, if learned, the shares of white noise.
    """
    filters, m = Filters(problem, state), problem.m
    waves = np.exp(-1j * np.outer(FREQUENCIES, np.arange(filters.width)))
    hrf = (waves[:, : problem.taps] @ filters.hrf.T)[..., None]
    d_hrf = (waves[:, : problem.taps] @ filters.hrf_slopes[..., :shapes]).swapaxes(0, 1)
    root, *d_root = (waves[:, : filters.roots.shape[-1]] @ filters.roots.mT)[:, :, None]
    parts = [
        (hrf * root)[..., None] * np.eye(m),
        d_hrf[..., None] * (state.loading * root)[:, :, None],
    ]
    for slope, chain in list(zip(d_root, filters.chain, strict=True))[: 1 + problem.learns_white]:
        parts.append((state.loading * hrf * slope * chain)[..., None] * np.eye(m))
    return state.loading * hrf * root, np.concatenate(parts, axis=2)


def regional_information(problem: Problem, state: Parameters) -> Array:
    """Return each region's information on its loadings and shape, were the latents known."""
    slopes = responses(problem, state, problem.kernels.size)[1][
        :, :, : problem.m + problem.kernels.size
    ]
    slopes = (slopes * np.sqrt(WEIGHTS)[:, None, None, None]).transpose(1, 2, 0, 3)
    slopes = slopes.reshape(*slopes.shape[:2], -1)
    weight = problem.counts * np.exp(-state.log_noise)
    return (slopes @ slopes.conj().mT).real * weight[:, None, None]


def fisher_information(problem: Problem, state: Parameters, shapes: int) -> tuple[Array, Array]:
    """Return the information with the latents integrated out.

    The first matrix is (q, parameter, q, parameter), with the parameters of `responses` and then
    the log noise. The second is (c, q, q), for each column of the design.
    """
    gain, slopes = responses(problem, state, shapes)
    q, noise, count = problem.q, np.exp(state.log_noise), slopes.shape[2] + 1
    total, inverses = np.zeros((q, count, q, count)), []
    for weight, a, slope in zip(WEIGHTS, gain, slopes, strict=True):
        inverse = np.linalg.inv(a @ a.conj().T + np.diag(noise))
        # A parameter of region i changes the spectrum by e_i v^H + v e_i'.
        v = np.concatenate(
            [np.einsum("jk,ibk->jib", a, slope.conj()), np.diag(noise / 2)[..., None]], 2
        )
        v = v.reshape(q, -1)
        pulled = inverse @ v
        both = (v.T @ pulled.conj()).reshape(total.shape) * inverse[:, None, :, None]
        pulled = pulled.reshape(q, q, count)
        both += pulled.transpose(1, 2, 0)[..., None] * pulled[:, None]
        total += weight * both.real
        inverses.append(inverse.real)
    root = np.sqrt(problem.counts)
    # Untapered, a constant would leak into frequencies where the latents could not mimic it.
    tapered = problem.design * np.hanning(len(problem.design) + 2)[1:-1, None]
    power = np.abs(rfft(tapered, 4 * len(problem.design), axis=0)) ** 2
    cell = np.minimum(
        (np.sqrt(np.linspace(0, 1, len(power))) * len(WEIGHTS)).astype(int), len(WEIGHTS) - 1
    )
    share = (
        (cell == np.arange(len(WEIGHTS))[:, None]) @ power / np.maximum(power.sum(axis=0), 1e-300)
    )
    by_column = np.tensordot(
        share.T * (problem.design**2).mean(axis=0)[:, None], np.array(inverses), 1
    )
    return total * np.outer(root, root)[:, None, :, None], by_column * np.outer(root, root)

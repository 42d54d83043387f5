"""Runs completed into circles, on which the likelihood is exact in the frequency domain.

Append to a run at least a filter's width of further scans, and let the white noise wrap around.
That leaves the real scans' distribution as it was. Once those scans and any gaps are imputed, a
gradient costs a few Fourier transforms and no banded factorisation.
"""

import numpy as np
from numpy.random import Generator
from scipy.fft import irfft, next_fast_len, rfft

from latentzoo.samplers.gpfa.filters import Filters
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.process import filter_length
from latentzoo.samplers.gpfa.records import Parameters
from latentzoo.samplers.gpfa.spectral import circular_likelihood, frequency_response
from latentzoo.samplers.kernels.dense import Array


def least_circle(problem: Problem, state: Parameters) -> int:
    """Return the fewest scans in a circle whose ends do not meet through these filters."""
    return max(problem.lengths) + problem.taps + filter_length(problem.process(state)[0]) - 2


def circle_size(problem: Problem, least: int) -> int:
    """Return a size with room for longer timescales, or zero if circles would not help."""
    if problem.zero_start or not least:
        return 0
    size = next_fast_len(least + (least - max(problem.lengths)) // 5)
    # The more is imputed, the more firmly it holds the parameters in place.
    real = problem.seen.sum() / (size * problem.q * np.count_nonzero(problem.lengths))
    return size if real >= 0.4 else 0


class Completion:
    """The runs with everything else on their circles drawn, given `state` and the white noise.

    `white` is as `Likelihood.white_noise` returns it.
    """

    def __init__(
        self, rng: Generator, problem: Problem, state: Parameters, white: list[Array], size: int
    ) -> None:
        self.problem, self.size, filters = problem, size, Filters(problem, state)
        runs = [
            (rows, z.reshape(-1, problem.m))
            for layout, group in zip(problem.layouts, white, strict=True)
            for rows, z in zip(layout.rows, group, strict=True)
        ]
        noise = rng.standard_normal((size, problem.m, len(runs)))
        design = np.empty((size, problem.design.shape[1], len(runs)))
        for r, (rows, z) in enumerate(runs):
            noise[: len(z), :, r] = z
            # A jump in the design would let the imputed scans pin its coefficients.
            bridge = np.linspace(
                problem.design[rows[-1]], problem.design[rows[0]], size - len(rows)
            )
            design[..., r] = np.vstack([problem.design[rows], bridge])
        gain = frequency_response(filters, size).conj()
        data = irfft(gain @ rfft(noise, axis=0), size, axis=0)
        data = (data + rng.standard_normal(data.shape)) * np.sqrt(filters.noise)[:, None]
        data += state.coef @ design
        for r, (rows, _) in enumerate(runs):
            np.copyto(data[: len(rows), :, r], problem.data[rows], where=problem.seen[rows])
        self.data, self.design = (rfft(a, axis=0, norm="ortho").conj() for a in (data, design))

    def __call__(self, state: Parameters) -> tuple[float, Parameters]:
        """Return the log likelihood of the circles, up to a constant, and its gradient."""
        residuals = self.data - state.coef @ self.design
        value, gradient, pull = circular_likelihood(
            Filters(self.problem, state), residuals, self.size, residuals.shape[-1]
        )
        d_coef = np.tensordot(pull, self.design.conj(), ([0, 2], [0, 2])).real
        return value, gradient._replace(coef=d_coef)

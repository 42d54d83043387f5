"""From parameters to the filters ``g`` between white noise and regions, and back."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.process import moving_average
from latentzoo.samplers.gpfa.records import Parameters
from latentzoo.samplers.kernels.dense import Array


class Filters:
    """The filters at one value of the parameters. Windows run forwards, so taps are flipped."""

    def __init__(self, problem: Problem, state: Parameters) -> None:
        self.problem, self.state, self.noise = problem, state, np.exp(state.log_noise)
        self.hrf, self.hrf_slopes = problem.kernels(state.shape)
        scans, white = problem.process(state)
        if not (np.isfinite(self.hrf).all() and np.isfinite(scans).all()):
            raise np.linalg.LinAlgError("The kernels are not finite.")
        self.roots = moving_average(scans, white)
        # Slopes of log timescale and of white in their logits.
        self.chain = np.stack([expit(-state.timescale), white * (1.0 - white)])
        self.width = problem.taps + self.roots.shape[-1] - 1
        padded = np.pad(
            self.roots[..., ::-1], [(0, 0), (0, 0), (problem.taps - 1, problem.taps - 1)]
        )
        # (3, lag, window, latent): each latent's filter, delayed by each lag
        delayed = sliding_window_view(padded, self.width, axis=-1).transpose(0, 2, 3, 1)
        self.delayed = np.ascontiguousarray(delayed).reshape(3, problem.taps, -1)
        self.tiled = np.tile(state.loading, self.width)
        self._d_loading = np.zeros_like(state.loading)
        self._d_hrf, self._d_process = np.zeros_like(self.hrf), np.zeros((2, problem.m))

    def taps(self, count: int | None = None) -> Array:
        """Return (q, W m) filters, from only the kernels' first `count` taps if that is given."""
        return self.tiled * (self.hrf[:, :count] @ self.delayed[0, :count])

    def collect(self, d_taps: Array, count: int | None = None) -> None:
        """Add a derivative with respect to `taps(count)` to the gradient."""
        q, m, hrf = self.problem.q, self.problem.m, self.hrf[:, :count]
        self._d_loading += (d_taps * (hrf @ self.delayed[0, :count])).reshape(q, -1, m).sum(axis=1)
        scaled = d_taps * self.tiled
        self._d_hrf[:, :count] += scaled @ self.delayed[0, :count].T
        self._d_process += (
            (self.delayed[1:, :count] * (hrf.T @ scaled)).reshape(2, -1, m).sum(axis=1)
        )

    def gradient(
        self, d_coef: Array, d_log_noise: Array, d_process: Array | float = 0.0
    ) -> Parameters:
        """Return what has been collected, as a gradient in the parameters."""
        d_timescale, d_white = (self._d_process + d_process) * self.chain
        return Parameters(
            d_coef,
            self._d_loading,
            d_log_noise,
            (self._d_hrf[:, None] @ self.hrf_slopes)[:, 0],
            d_timescale,
            d_white[: self.state.white.size],
            np.zeros_like(self.state.pooled),
        )

"""From parameters to the filters between white noise and whitened scans, and back.

Each latent is exactly white noise through a filter, ``x_k = f_k * z_k``. A whitened value is then a
row of taps times a window of ``z``. Windows run forwards, so taps are flipped.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from latentzoo.samplers.gpfa.autoregression import autocovariances, slopes
from latentzoo.samplers.gpfa.layout import Indices, Layout
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.process import logit_slopes, moving_average
from latentzoo.samplers.gpfa.records import Parameters, likelihood_gradient
from latentzoo.samplers.kernels.dense import Array

_NEGLIGIBLE = 1e-13  # a whitening filter's weight on a value before a long gap


class Filters:
    """The filters for one layout at one value of the parameters, and a gradient in the making."""

    def __init__(self, problem: Problem, state: Parameters, layout: Layout) -> None:
        self.problem, self.state, self.layout = problem, state, layout
        self.hrf, self.hrf_slopes = problem.kernels(state.shape)
        scans, white = problem.process(state)
        if not (np.isfinite(self.hrf).all() and np.isfinite(scans).all()):
            raise np.linalg.LinAlgError("The kernels are not finite.")
        self.roots = moving_average(scans, white)
        self._chain = logit_slopes(state.timescale, white)
        self._whiten()
        lags = problem.taps + self.reach
        self.width = lags + self.roots.shape[-1] - 1
        padded = np.pad(self.roots[..., ::-1], [(0, 0), (0, 0), (lags - 1, lags - 1)])
        # (3, lag, window and latent): each latent's filter, delayed by each lag
        delayed = sliding_window_view(padded, self.width, axis=-1).transpose(0, 2, 3, 1)
        self.delayed = np.ascontiguousarray(delayed).reshape(3, lags, -1)
        self.d_loading, self.d_hrf = np.zeros_like(state.loading), np.zeros_like(self.hrf)
        self.d_process, self.d_whiteners = np.zeros((2, problem.m)), np.zeros_like(self.whiteners)

    def _whiten(self) -> None:
        """Find the (filter, lag) weights that turn a region's noise into standard normal values."""
        layout, noise = self.layout, np.exp(self.state.log_noise)[:, None]
        self._by_lag = noise * autocovariances(self.state.ar, layout.longest + 1)
        table, self._inverses = np.zeros((layout.n_filters, layout.longest + 1)), []
        for index, region, lags in layout.patterns:
            apart = np.abs(lags[:, :, None] - lags[:, None])
            inverse = np.linalg.inv(self._by_lag[region[:, None, None], apart])
            if not (inverse[:, 0, 0] > 0).all():
                raise np.linalg.LinAlgError("The noise is not stationary.")
            table[index[:, None], lags] = inverse[:, 0] / np.sqrt(inverse[:, :1, 0])
            self._inverses.append(inverse)
        felt = np.flatnonzero((np.abs(table) > _NEGLIGIBLE * table[:, :1]).any(axis=0))
        self.reach = max(self.problem.p, int(felt.max(initial=0)))
        self.whiteners = table[:, : self.reach + 1]

    def _noise_gradient(self) -> tuple[Array, Array]:
        """Carry `d_whiteners` through the autocovariances to the log noise and the `ar`."""
        state, d_by_lag = self.state, np.zeros_like(self._by_lag)
        pulls = np.pad(self.d_whiteners, [(0, 0), (0, self.layout.longest - self.reach)])
        patterns = zip(self.layout.patterns, self._inverses, strict=True)
        for (index, region, lags), inverse in patterns:
            weights, pull = inverse[:, 0] / np.sqrt(inverse[:, :1, 0]), pulls[index[:, None], lags]
            left = np.matvec(inverse, pull) - 0.5 * np.vecdot(weights, pull)[:, None] * weights
            apart = np.abs(lags[:, :, None] - lags[:, None])
            products = left[:, :, None] * weights[:, None]
            np.subtract.at(d_by_lag, (region[:, None, None], apart), products)
        by_ar = slopes(lambda ar: autocovariances(ar, d_by_lag.shape[1]), state.ar)
        d_ar = np.exp(state.log_noise) * np.vecdot(by_ar, d_by_lag)
        return np.vecdot(d_by_lag, self._by_lag), d_ar.T

    def gradient(self, d_coef: Array) -> Parameters:
        """Return what has been collected, as a gradient in the parameters."""
        d_log_noise, d_ar = self._noise_gradient()
        d_shape = np.vecmat(self.d_hrf, self.hrf_slopes)
        regional = d_coef, self.d_loading, d_log_noise, d_shape, d_ar
        return likelihood_gradient(self.state, regional, self.d_process * self._chain)


class Rows:
    """The (row, window, k) taps of some whitened values; a zero start needs their `scans`."""

    def __init__(
        self, filters: Filters, region: Indices, index: Indices, scans: Indices | None = None
    ) -> None:
        problem, self.filters, self.region, self.index = filters.problem, filters, region, index
        self.whiteners, self.hrf = filters.whiteners[index], filters.hrf[region]
        self.loading, m = filters.state.loading[region][:, None], problem.m
        self.kernels = np.zeros((len(region), problem.taps + filters.reach))
        for lag in np.flatnonzero(self.whiteners.any(axis=0)):
            self.kernels[:, lag : lag + problem.taps] += self.whiteners[:, lag, None] * self.hrf
        self.begun: Array | float = 1.0
        if problem.zero_start and scans is not None:
            self.begun = (np.arange(self.kernels.shape[1]) <= scans[:, None]).astype(float)
        self.kernels *= self.begun
        self.unloaded = np.zeros((len(region), filters.width, problem.k))
        self.unloaded[..., :m] = (self.kernels @ filters.delayed[0]).reshape(len(region), -1, m)
        self.unloaded[:, -filters.reach - 1 :, m:] = self.whiteners[:, ::-1, None]
        self.taps = self.unloaded * self.loading

    def collect(self, d_taps: Array, d_whiteners: Array) -> None:
        """Add derivatives in the taps, and directly in the whitening filters, to the gradient."""
        filters, m = self.filters, self.filters.problem.m
        np.add.at(filters.d_loading, self.region, (d_taps * self.unloaded).sum(axis=1))
        scaled = d_taps * self.loading
        convolved = scaled[..., :m].reshape(len(scaled), -1)
        by_delay = filters.delayed[1:] * (self.kernels.T @ convolved)
        filters.d_process += by_delay.reshape(2, -1, m).sum(axis=1)
        d_kernels = self.begun * (convolved @ filters.delayed[0].T)
        windows = sliding_window_view(d_kernels, self.hrf.shape[1], axis=1)
        np.add.at(filters.d_hrf, self.region, np.einsum("rl,rlt->rt", self.whiteners, windows))
        d_whiteners = d_whiteners + np.einsum("rt,rlt->rl", self.hrf, windows)
        d_whiteners += scaled[:, ::-1, m:][:, : filters.reach + 1].sum(axis=2)
        np.add.at(filters.d_whiteners, self.index, d_whiteners)

"""The exact likelihood with the latents integrated out, its gradient, and the latents' posterior.

The precision of the white noise ``z`` is a band, so time and memory are linear in the scans.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from scipy.signal import fftconvolve

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.drivers.memory import require_memory
from latentzoo.samplers.gpfa.autoregression import autocovariances
from latentzoo.samplers.gpfa.filters import Filters, Rows
from latentzoo.samplers.gpfa.layout import Exceptions, Layout
from latentzoo.samplers.gpfa.problem import FACTORS, LEAD, Problem
from latentzoo.samplers.gpfa.records import Density, Parameters
from latentzoo.samplers.kernels.banded import BandFactor, from_band, to_band
from latentzoo.samplers.kernels.dense import Array


class _Runs:
    """The posterior of ``z``, as (run, time, k), in the runs of one layout."""

    def __init__(self, problem: Problem, state: Parameters, layout: Layout, data: Array) -> None:
        self.problem, self.state, self.layout = problem, state, layout
        self.filters = filters = Filters(problem, state, layout)
        self.k, self.b, self.scans = problem.k, problem.k * filters.width, len(layout.seen)
        if filters.reach > problem.taps:
            require_memory(
                32.0 * (self.scans + 2 * filters.width) * self.k * self.b,
                f"Carrying the noise across {filters.reach} scans with gaps",
                "Split the run at its longest gap, or pass `noise_order=0`.",
            )
        self.data, regions = data, np.arange(problem.q)
        self.usual = Rows(filters, regions, regions)
        self.taps = self.usual.taps.reshape(problem.q, -1) * layout.present[:, None]
        # uses[a, u]: whether row a of z is at place u in the window of a usual scan
        padded = np.pad(layout.usual * 1.0, filters.width - 1)
        self.uses = sliding_window_view(padded, filters.width)[:, ::-1].copy()

        band = self.uses @ to_band(self.taps.T @ self.taps).reshape(filters.width, -1)
        band, (white, others) = band.reshape(-1, self.b), self._whitened(data)
        linear = self._adjoint(white)
        for chunk, values in zip(layout.exceptions, others, strict=True):
            _, taps, span = self._placed(chunk)
            band[span] += to_band((chunk.sign * taps.T) @ taps)[:, : self.b]
            linear[:, span] += (chunk.sign * values) @ taps
        band[:, 0] += 1.0
        self.factor = BandFactor(band)
        self.mean = self.factor.solve(linear)
        self.fitted = self._signal(self.latents(self.mean), state.loading)
        self.errors, self.other_errors = self._whitened(data - self.fitted)

        log_scale = np.log(filters.whiteners[:, 0]) - 0.5 * np.log(2 * np.pi)
        self.joint = -0.5 * ((self.errors**2).sum(axis=(1, 2)) + (self.mean**2).sum(axis=1))
        self.joint += layout.covered.sum(axis=0) @ log_scale[: problem.q]
        for chunk, errors in zip(layout.exceptions, self.other_errors, strict=True):
            self.joint += (log_scale[chunk.filter] - 0.5 * errors**2) @ chunk.sign

    def _lagged(self, values: Array) -> Array:
        """View (run, scan, region) values as (run, scan, region, lag)."""
        reach = self.filters.reach
        padded = np.pad(values, [(0, 0), (reach, 0), (0, 0)])
        return sliding_window_view(padded, reach + 1, axis=1)[..., ::-1]

    def _whitened(self, values: Array) -> tuple[Array, list[Array]]:
        """Filter the usual scans, and each chunk of exceptions."""
        lagged, whiteners = self._lagged(values), self.filters.whiteners
        usual = self.layout.covered * np.einsum("rtil,il->rti", lagged, self.usual.whiteners)
        return usual, [
            np.vecdot(lagged[:, chunk.scan, chunk.region], whiteners[chunk.filter])
            for chunk in self.layout.exceptions
        ]

    def _places(self, chunk: Exceptions) -> tuple[np.ndarray, np.ndarray]:
        window = (chunk.scan - chunk.scan[0])[:, None] + np.arange(self.filters.width)
        return np.arange(len(window))[:, None], window

    def _placed(self, chunk: Exceptions) -> tuple[Rows, Array, slice]:
        """Return a chunk's rows, their taps in one common window, and that window's part of z."""
        rows = Rows(self.filters, chunk.region, chunk.filter, chunk.scan)
        first, stop = chunk.scan[0], chunk.scan[-1] + self.filters.width
        taps = np.zeros((len(chunk.scan), stop - first, self.k))
        taps[self._places(chunk)] = rows.taps
        return rows, taps.reshape(len(taps), -1), slice(first * self.k, stop * self.k)

    def _adjoint(self, white: Array) -> Array:
        """Carry the usual scans' (run, scan, region) values back to ``z``."""
        windows = (self.taps.T @ white.mT).reshape(len(white), -1, self.k, self.scans)
        out = np.zeros((len(windows), self.k, len(self.uses)))
        for place in range(self.filters.width):
            out[..., place : place + self.scans] += windows[:, place]
        return out.mT.reshape(len(out), -1)

    def latents(self, z: Array) -> Array:
        """Filter (run, n) white noise into latents, from one kernel's length before the run."""
        root, m = self.filters.roots[0], self.problem.m
        z = z.reshape(len(z), -1, self.k)[:, self.filters.reach :]
        windows = sliding_window_view(z, root.shape[1], axis=1)
        smooth = np.einsum("rtkw,kw->rtk", windows[:, :, :m], root[:, ::-1])
        return np.concatenate([smooth, windows[:, :, m:, -1]], axis=2)

    def _signal(self, latents: Array, loading: Array) -> Array:
        problem, m = self.problem, self.problem.m
        drive = latents[..., :m] @ loading[:, :m].T
        drive[:, : problem.taps - 1 - problem.lead] = 0.0
        past = sliding_window_view(drive, problem.taps, axis=1)
        convolved = np.einsum("rtil,il->rti", past, self.filters.hrf[:, ::-1])
        return convolved + latents[:, problem.taps - 1 :, m:] @ loading[:, m:].T

    def grams(self, latents: Array) -> Array:
        """Return the cross-products that `conjugate` describes."""
        problem, rows = self.problem, self.layout.rows
        columns = [*np.moveaxis(problem.design[rows], 2, 0)[..., None] * np.ones(problem.q)]
        columns += [self._signal(latents, np.tile(unit, (problem.q, 1))) for unit in np.eye(self.k)]
        usual, others = self._whitened(np.vstack([*columns, problem.data[rows]]))
        usual = usual.reshape(len(columns) + 1, -1, problem.q).transpose(2, 0, 1)
        out = usual @ usual.mT
        for chunk, values in zip(self.layout.exceptions, others, strict=True):
            values = values.reshape(len(columns) + 1, len(rows), -1).transpose(2, 0, 1)
            np.add.at(out, chunk.region, chunk.sign[:, None, None] * values @ values.mT)
        return out

    def weighted_errors(self) -> Array:
        """Return the noise's precision times its posterior mean, which is zero in the gaps."""
        whiteners, reach = self.filters.whiteners, self.filters.reach
        out = np.zeros((len(self.data), reach + self.scans, self.problem.q))
        for lag in range(self.problem.p + 1):
            out[:, reach - lag :][:, : self.scans] += self.errors * self.usual.whiteners[:, lag]
        for chunk, errors in zip(self.layout.exceptions, self.other_errors, strict=True):
            runs, scans = np.arange(len(out))[:, None, None], chunk.scan[:, None]
            at = (runs, scans + np.arange(reach, -1, -1), chunk.region[:, None])
            np.add.at(out, at, (chunk.sign * errors)[..., None] * whiteners[chunk.filter])
        return out[:, reach:] * self.layout.seen

    def prediction(self) -> Array:
        """Return the shared part of each value; in gaps, add what the region's noise foretells."""
        if self.layout.seen.all() or not self.problem.p:
            return self.fitted
        by_lag = autocovariances(self.state.ar, self.scans).T * np.exp(self.state.log_noise)
        both_ways = np.vstack([by_lag[:0:-1], by_lag])[None]
        noise = fftconvolve(self.weighted_errors(), both_ways, "same", axes=1)
        return self.fitted + ~self.layout.seen * noise

    def gradient(self, integrate: bool) -> Parameters:
        """Return the gradient of the log likelihood, or of the integrand's peak. Call it once."""
        layout, runs, lagged = self.layout, len(self.mean), self._lagged(self.data)
        cov = self.factor.selected_inverse() if integrate else None
        windows = sliding_window_view(self.mean, self.b, axis=1)[:, :: self.k]
        d_taps = np.tensordot(self.errors, windows, axes=([0, 1], [0, 1]))
        if cov is not None:
            summed = (self.uses.T @ cov.reshape(len(self.uses), -1)).reshape(self.b, self.b)
            d_taps -= runs * self.taps @ from_band(summed)
        direct = -np.einsum("rti,rtil->il", self.errors, lagged)
        direct[:, 0] += runs * layout.covered.sum(axis=0) / self.usual.whiteners[:, 0]
        self.usual.collect(d_taps.reshape(self.usual.taps.shape), direct)

        for chunk, errors in zip(layout.exceptions, self.other_errors, strict=True):
            rows, taps, span = self._placed(chunk)
            d_taps = errors.T @ self.mean[:, span]
            if cov is not None:
                d_taps -= runs * taps @ from_band(cov[span])
            d_taps = d_taps.reshape(len(taps), -1, self.k)[self._places(chunk)]
            direct = -np.einsum("rn,rnl->nl", errors, lagged[:, chunk.scan, chunk.region])
            direct[:, 0] += runs / rows.whiteners[:, 0]
            rows.collect(chunk.sign[:, None, None] * d_taps, chunk.sign[:, None] * direct)
        design = self.problem.design[layout.rows]
        return self.filters.gradient(np.tensordot(self.weighted_errors(), design, ([0, 1], [0, 1])))

    def variances(self) -> Array:
        """Return the posterior variances of the latents at the scans."""
        root = self.filters.roots[0, :, ::-1]
        m, width = root.shape
        cov = self.factor.selected_inverse().reshape(-1, self.k, self.filters.width, self.k)
        cov = cov[self.filters.width - width :, :m, :width, 0]  # (row, latent, lag) of one latent
        later = sliding_window_view(np.pad(root, [(0, 0), (0, width - 1)]), width, axis=1)
        weights = root[:, :, None] * later * np.where(np.arange(width), 2.0, 1.0)
        out = np.zeros((self.scans, m))
        for u in range(width):
            out += np.einsum("tkd,kd->tk", cov[u : u + self.scans], weights[:, u])
        return out


class Likelihood:
    """The likelihood of every run at one value of the parameters."""

    def __init__(self, problem: Problem, state: Parameters) -> None:
        self.problem, residuals = problem, problem.residuals(state)
        self.groups = [
            _Runs(problem, state, layout, residuals[layout.rows]) for layout in problem.layouts
        ]

    def by_run(self, integrate: bool = True) -> Array:
        """Return each run's log likelihood, or else the log of the integrand's peak over ``z``."""
        out = np.zeros(len(self.problem.lengths))
        for group in self.groups:
            volume = 0.5 * group.factor.log_determinant() if integrate else 0.0
            out[group.layout.runs] = group.joint - volume
        return out

    def _stack(self, parts: list[Array]) -> Array:
        out = np.empty((len(self.problem.data), parts[0].shape[-1]))
        for group, part in zip(self.groups, parts, strict=True):
            out[group.layout.rows] = part
        return out

    def prediction(self) -> Array:
        """Return the posterior mean of all but the design, and but the noise of observed values."""
        return self._stack([group.prediction() for group in self.groups])

    def innovations(self) -> Array:
        """Return the whitened residuals of the usual scans, and zero elsewhere."""
        parts = [group.errors * group.layout.seen for group in self.groups]
        return self._stack(parts)

    def gradient(self, integrate: bool = True) -> Parameters:
        """Return the gradient of `by_run`'s sum. Call it once."""
        parts = zip(*(group.gradient(integrate) for group in self.groups), strict=True)
        return Parameters(*(np.sum(part, axis=0) for part in parts))

    def latents(self, rng: Generator | None = None) -> State:
        """Return a draw of the latents or, without a generator, their mean."""
        problem, paths = self.problem, []
        leads = np.zeros((len(problem.lengths), problem.taps - 1, problem.k))
        for group in self.groups:
            z = group.mean
            if rng is not None:
                z = z + group.factor.colour(rng.standard_normal(z.shape))
            leads[group.layout.runs], path = np.split(group.latents(z), [problem.taps - 1], axis=1)
            paths.append(path)
        return problem.named_latents(leads, self._stack(paths))

    def grams(self, latents: State) -> Array:
        """Return the cross-products that `conjugate` describes, given named latents."""
        problem = self.problem
        paths = np.hstack([latents[name] for name in (LATENTS, FACTORS) if name in latents])
        leads = np.zeros((len(problem.lengths), problem.taps - 1, problem.k))
        if problem.lead:
            leads[..., : problem.m] = latents[LEAD].reshape(len(leads), -1, problem.m)
        parts = [
            group.grams(np.hstack([leads[group.layout.runs], paths[group.layout.rows]]))
            for group in self.groups
        ]
        return np.sum(parts, axis=0)

    def latent_sd(self) -> Array:
        """Return the posterior standard deviations of the latents at the scans."""
        return np.sqrt(self._stack([group.variances() for group in self.groups]))


def banded_density(problem: Problem) -> Density:
    """Return the likelihood as functions of the parameters."""

    def with_gradient(state: Parameters) -> tuple[float, Parameters]:
        likelihood = Likelihood(problem, state)
        return float(likelihood.by_run().sum()), likelihood.gradient()

    return Density(lambda state: float(Likelihood(problem, state).by_run().sum()), with_gradient)

"""The exact likelihood with the latents integrated out, its gradient, and the latents' posterior.

Time and memory are linear in the number of scans.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.gpfa.filters import Filters
from latentzoo.samplers.gpfa.problem import LEAD, Layout, Problem
from latentzoo.samplers.gpfa.records import Parameters
from latentzoo.samplers.kernels.banded import BandFactor, from_band, to_band
from latentzoo.samplers.kernels.dense import Array


class _Runs:
    """The posterior of ``z`` in the runs of one layout.

    Most scans add the same matrix to the precision, each at its own place. A scan with gaps then
    takes its missing regions out again. Under the zero start, the first scans have shorter kernels
    and are added one at a time.
    """

    def __init__(self, filters: Filters, layout: Layout, residuals: Array) -> None:
        problem, self.filters, self.layout = filters.problem, filters, layout
        self.m, self.b, self.scans = problem.m, problem.m * filters.width, len(layout.seen)
        self.taps, weight = filters.taps(), 1.0 / filters.noise
        early = min(problem.taps - 1, self.scans) if problem.zero_start else 0
        self.early = [filters.taps(t + 1) for t in range(early)]
        usual = layout.seen.any(axis=1) & (np.arange(self.scans) >= early)
        self.gappy = np.flatnonzero(usual & ~layout.seen.all(axis=1)).tolist()
        # uses[a, u]: whether row a of z is at place u in the window of a usual scan
        self.uses = sliding_window_view(np.pad(usual * 1.0, filters.width - 1), filters.width)[
            :, ::-1
        ].copy()

        def information(taps: Array, regions: np.ndarray | slice) -> Array:
            white = taps[regions] * np.sqrt(weight[regions, None])
            return to_band(white.T @ white)

        band = self.uses @ information(self.taps, slice(None)).reshape(filters.width, -1)
        band = band.reshape(-1, self.b)
        for t in self.gappy:
            band[self._window(t)] -= information(self.taps, ~layout.seen[t])
        for t, taps in enumerate(self.early):
            band[self._window(t)] += information(taps, layout.seen[t])
        band[:, 0] += 1.0
        self.factor = BandFactor(band)

        own = residuals[layout.rows]
        self.mean = self.factor.solve(self._adjoint(own * weight))
        self.fitted = self._windows(self.mean) @ self.taps.T
        for t, taps in enumerate(self.early):
            self.fitted[:, t] = self.mean[:, self._window(t)] @ taps.T
        self.errors = layout.seen * (own - self.fitted)
        misfit = (self.errors**2 @ weight).sum(axis=1) + (self.mean**2).sum(axis=1)
        self.joint = -0.5 * (misfit + layout.seen.sum(axis=0) @ np.log(2 * np.pi * filters.noise))

    def _window(self, scan: int) -> slice:
        return slice(scan * self.m, scan * self.m + self.b)

    def _windows(self, z: Array) -> Array:
        return np.ascontiguousarray(sliding_window_view(z, self.b, axis=1)[:, :: self.m])

    def _adjoint(self, weighted: Array) -> Array:
        """Carry (run, scan, region) values back to ``z``."""
        windows = self.taps.T @ weighted.mT
        for t, taps in enumerate(self.early):
            windows[..., t] = weighted[:, t] @ taps
        windows = windows.reshape(len(windows), -1, self.m, self.scans)
        out = np.zeros((len(windows), self.m, len(self.uses)))
        for place in range(self.filters.width):
            out[..., place : place + self.scans] += windows[:, place]
        return out.mT.reshape(len(out), -1)

    def collect(self, integrate: bool) -> Array:
        """Give the filters their derivative; return each region's expected squared error."""
        filters, seen, noise = self.filters, self.layout.seen, self.filters.noise[:, None]
        windows, skip, runs = self._windows(self.mean), len(self.early), len(self.mean)
        pulls = [np.tensordot(self.errors[:, skip:], windows[:, skip:], axes=([0, 1], [0, 1]))]
        pulls += [self.errors[:, t].T @ windows[:, t] for t in range(skip)]
        squares = (self.errors**2).sum(axis=(0, 1))
        if integrate:
            cov = self.factor.selected_inverse()
            summed = (self.uses.T @ cov.reshape(len(self.uses), -1)).reshape(self.b, self.b)
            spreads = [self.taps @ from_band(summed)]
            for t in self.gappy:
                spreads[0][~seen[t]] -= self.taps[~seen[t]] @ from_band(cov[self._window(t)])
            for t, taps in enumerate(self.early):
                spreads.append(seen[t, :, None] * taps @ from_band(cov[self._window(t)]))
            for pull, spread, taps in zip(pulls, spreads, [self.taps, *self.early], strict=True):
                pull -= runs * spread
                squares += runs * (spread * taps).sum(axis=1)
        for count, pull in enumerate(pulls):
            filters.collect(pull / noise, count or None)
        return squares

    def latents(self, z: Array) -> Array:
        """Filter (run, n) white noise into latents, from one kernel's length before the run."""
        root = self.filters.roots[0]
        windows = sliding_window_view(z.reshape(len(z), -1, self.m), root.shape[1], axis=1)
        return np.einsum("rtkw,kw->rtk", windows, root[:, ::-1])

    def variances(self) -> Array:
        """Return the posterior variances of the latents at the scans."""
        root = self.filters.roots[0, :, ::-1]
        width = root.shape[1]
        cov = self.factor.selected_inverse().reshape(-1, self.m, self.filters.width, self.m)
        cov = cov[self.filters.problem.taps - 1 :, :, :width, 0]  # (row, latent, lag) of one latent
        later = sliding_window_view(np.pad(root, [(0, 0), (0, width - 1)]), width, axis=1)
        weights = root[:, :, None] * later * np.where(np.arange(width), 2.0, 1.0)
        out = np.zeros((self.scans, self.m))
        for u in range(width):
            out += np.einsum("tkd,kd->tk", cov[u : u + self.scans], weights[:, u])
        return out


class Likelihood:
    """The likelihood of every run at one value of the parameters."""

    def __init__(self, problem: Problem, state: Parameters) -> None:
        self.problem, self.filters = problem, Filters(problem, state)
        residuals = problem.residuals(state)
        self.groups = [_Runs(self.filters, layout, residuals) for layout in problem.layouts]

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

    def signal(self) -> Array:
        """Return the posterior mean of what the latents add to each region."""
        return self._stack([group.fitted for group in self.groups])

    def gradient(self, integrate: bool = True, d_process: Array | float = 0.0) -> Parameters:
        """Return the gradient of `by_run`'s sum. Call it once."""
        problem, noise = self.problem, self.filters.noise
        squares = sum(group.collect(integrate) for group in self.groups)
        d_coef = (self._stack([group.errors for group in self.groups]) / noise).T @ problem.design
        return self.filters.gradient(d_coef, 0.5 * (squares / noise - problem.counts), d_process)

    def white_noise(self, rng: Generator | None = None) -> list[Array]:
        """Return a (run, n) draw of ``z`` for each layout or, without a generator, its mean."""
        if rng is None:
            return [group.mean for group in self.groups]
        return [g.mean + g.factor.colour(rng.standard_normal(g.mean.shape)) for g in self.groups]

    def latents(self, rng: Generator | None = None) -> State:
        """Return a draw of the latents or, without a generator, their mean."""
        return self.filtered(self.white_noise(rng))

    def filtered(self, white: list[Array]) -> State:
        """Return the latents that this white noise makes."""
        problem, paths = self.problem, []
        lead = np.zeros((len(problem.lengths), problem.taps - 1, problem.m))
        for group, z in zip(self.groups, white, strict=True):
            lead[group.layout.runs], path = np.split(group.latents(z), [problem.taps - 1], axis=1)
            paths.append(path)
        return {LATENTS: self._stack(paths)} | (
            {LEAD: lead.reshape(-1, problem.m)} if problem.lead else {}
        )

    def latent_sd(self) -> Array:
        """Return the posterior standard deviations of the latents at the scans."""
        return np.sqrt(self._stack([group.variances() for group in self.groups]))

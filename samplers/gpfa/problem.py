"""Standardised runs, and the translation between named variables and unconstrained parameters."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.gpfa.hrf import Kernels
from latentzoo.samplers.gpfa.records import Parameters, Prior
from latentzoo.samplers.kernels.dense import Array

LEAD = "lead_latents"


class Layout(NamedTuple):
    """Runs of one length with the same gaps, which share a posterior covariance."""

    seen: NDArray[np.bool_]  # (T, q)
    runs: NDArray[np.int64]
    rows: NDArray[np.int64]  # (run, T) positions in the stacked data


class Problem:
    """Data (NaN where missing), the design with its intercept, run lengths, options and prior."""

    def __init__(
        self,
        data: Array,
        design: Array,
        lengths: tuple[int, ...],
        n_latents: int,
        tr: float,
        form: str,
        zero_start: bool,
        prior: Prior,
    ) -> None:
        self.seen = ~np.isnan(data)
        self.data = np.where(self.seen, (data - prior.centre) / prior.scale, 0.0)
        self.design, self.counts = design @ prior.whiten, self.seen.sum(axis=0)
        self.lengths, self.m, self.tr, self.prior = lengths, n_latents, tr, prior
        self.q, self.taps, self.zero_start = data.shape[1], prior.taps.shape[-1], zero_start
        self.lead = 0 if zero_start else self.taps - 1
        self.kernels = Kernels(
            form, tr * np.arange(self.taps, dtype=float), prior.taps, prior.basis
        )
        self.learns_white = bool(prior.white[1])

    @cached_property
    def layouts(self) -> list[Layout]:
        """The runs that have any scans, grouped."""
        groups: dict[bytes, list[int]] = {}
        ends = np.cumsum(self.lengths)
        rows = [
            np.arange(end - length, end) for end, length in zip(ends, self.lengths, strict=True)
        ]
        for run in np.flatnonzero(self.lengths):
            groups.setdefault(self.seen[rows[run]].tobytes(), []).append(int(run))
        return [
            Layout(self.seen[rows[runs[0]]], np.array(runs), np.array([rows[run] for run in runs]))
            for runs in groups.values()
        ]

    @cached_property
    def sizes(self) -> list[tuple[int, ...]]:
        """The shape of each field of `Parameters`."""
        q, m = self.q, self.m
        regional = [(q, self.design.shape[1]), (q, m), (q,), (q, self.kernels.size)]
        return [*regional, (m,), (m * self.learns_white,), self.prior.pooled_sd.shape]

    def flatten(self, state: Parameters) -> Array:
        """Lay the parameters end to end."""
        return np.concatenate([part.ravel() for part in state])

    def unflatten(self, vector: np.ndarray) -> Parameters:
        """Invert `flatten`, giving views."""
        ends = np.cumsum([np.prod(size) for size in self.sizes])
        parts = zip(np.split(vector, ends[:-1]), self.sizes, strict=True)
        return Parameters(*(part.reshape(size) for part, size in parts))

    def process(self, state: Parameters) -> tuple[Array, Array]:
        """Return each latent's timescale in scans, and its share of white noise."""
        scans = self.prior.timescale[2] / self.tr * expit(state.timescale)
        return scans, expit(state.white) if self.learns_white else np.full(
            scans.shape, self.prior.white[0]
        )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each of the model's variables."""
        named = self.named(self.unflatten(np.zeros(sum(int(np.prod(size)) for size in self.sizes))))
        lead = {LEAD: (len(self.lengths) * self.lead, self.m)} if self.lead else {}
        return (
            {name: a.shape for name, a in named.items()}
            | lead
            | {LATENTS: (len(self.data), self.m)}
        )

    def named(self, state: Parameters) -> State:
        """Return the graph's variables, in the data's units."""
        prior, scale = self.prior, self.prior.scale[:, None]
        coef = scale * (state.coef @ prior.whiten.T)
        coef[:, 0] += prior.centre
        named = {
            "coef": coef,
            "loading": scale * state.loading,
            "noise_var": prior.scale**2 * np.exp(state.log_noise),
            "timescale": prior.timescale[2] * expit(state.timescale),
        }
        if self.learns_white:
            named["white_share"] = expit(state.white)
        if self.kernels.size:
            named["hrf_shape"] = state.shape
        if state.pooled.size:
            named["pooled_hrf_shape"] = state.pooled
        return named

    def parameters(self, named: State) -> Parameters:
        """Invert `named`. Values may have leading axes."""
        prior, scale, coef = self.prior, self.prior.scale[:, None], np.array(named["coef"])
        coef[..., 0] -= prior.centre
        return Parameters(
            (coef / scale) @ np.linalg.inv(prior.whiten).T,
            named["loading"] / scale,
            np.log(named["noise_var"] / prior.scale**2),
            named.get("hrf_shape", coef[..., :0]),
            logit(np.minimum(named["timescale"] / prior.timescale[2], 1.0 - 1e-9)),
            logit(named["white_share"]) if self.learns_white else np.empty(0),
            named.get("pooled_hrf_shape", np.empty(0)),
        )

    def residuals(self, state: Parameters) -> Array:
        """Return the data less offsets and confounds, zero where missing."""
        return self.seen * (self.data - self.design @ state.coef.T)

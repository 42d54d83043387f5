"""Standardised runs, and the translation between named variables and unconstrained parameters."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.gpfa.autoregression import log_innovation_share
from latentzoo.samplers.gpfa.hrf import Kernels
from latentzoo.samplers.gpfa.layout import Layout
from latentzoo.samplers.gpfa.records import Parameters, Prior
from latentzoo.samplers.kernels.dense import Array

LEAD = "lead_latents"
FACTORS = "noise_latents"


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
        lags = tr * np.arange(self.taps, dtype=float)
        self.kernels = Kernels(form, lags, prior.taps, prior.basis)
        self.learns_white = bool(prior.white[1])
        self.p, self.u = len(prior.ar_sd), len(prior.factor_var)
        self.k = self.m + self.u
        self.loading_var = np.concatenate([np.full(self.m, prior.loading_var), prior.factor_var])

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
            Layout(
                self.seen[rows[runs[0]]],
                np.array(runs),
                np.array([rows[run] for run in runs]),
                self.p,
                self.taps - 1 - self.lead,
            )
            for runs in groups.values()
        ]

    @cached_property
    def sizes(self) -> list[tuple[int, ...]]:
        """The shape of each field of `Parameters`."""
        q, m, p = self.q, self.m, self.p
        regional = [(q, self.design.shape[1]), (q, self.k), (q,), (q, self.kernels.size), (q, p)]
        return [*regional, (m,), (m * self.learns_white,), self.prior.pooled_sd.shape, (p,)]

    @cached_property
    def _ends(self) -> list[int]:
        return [0, *np.cumsum([np.prod(size) for size in self.sizes]).tolist()]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self._ends[-1]

    @cached_property
    def positions(self) -> Any:
        """`Parameters` that hold each parameter's position in the flat vector."""
        return self.unflatten(np.arange(self.size))

    def flatten(self, state: Parameters) -> Array:
        """Lay the parameters end to end."""
        return np.concatenate([part.ravel() for part in state])

    def unflatten(self, vector: np.ndarray) -> Parameters:
        """Invert `flatten`, giving views."""
        parts = zip(pairwise(self._ends), self.sizes, strict=True)
        return Parameters(*(vector[start:stop].reshape(size) for (start, stop), size in parts))

    def process(self, state: Parameters) -> tuple[Array, Array]:
        """Return each latent's timescale in scans, and its share of white noise."""
        scans = self.prior.timescale[2] / self.tr * expit(state.timescale)
        if self.learns_white:
            return scans, expit(state.white)
        return scans, np.full(scans.shape, self.prior.white[0])

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each of the model's variables."""
        leads = np.zeros((len(self.lengths), self.taps - 1, self.k))
        named = self.named(self.unflatten(np.zeros(self.size)))
        named |= self.named_latents(leads, np.zeros((len(self.data), self.k)))
        return {name: array.shape for name, array in named.items()}

    def named_latents(self, leads: Array, paths: Array) -> State:
        """Name (run, L - 1, k) values before the runs and (scan, k) values within them."""
        named = {LEAD: leads[..., : self.m].reshape(-1, self.m)} if self.lead else {}
        named[LATENTS] = paths[:, : self.m]
        return named | ({FACTORS: paths[:, self.m :]} if self.u else {})

    def named(self, state: Parameters) -> State:
        """Return the graph's variables, in the data's units."""
        prior, scale = self.prior, self.prior.scale[:, None]
        coef = scale * (state.coef @ prior.whiten.T)
        coef[:, 0] += prior.centre
        named = {
            "coef": coef,
            "loading": scale * state.loading[:, : self.m],
            "noise_var": prior.scale**2 * np.exp(state.log_noise - log_innovation_share(state.ar)),
            "timescale": prior.timescale[2] * expit(state.timescale),
        }
        if self.learns_white:
            named["white_share"] = expit(state.white)
        if self.kernels.size:
            named["hrf_shape"] = state.shape
        if state.pooled.size:
            named["pooled_hrf_shape"] = state.pooled
        if self.p:
            named |= {"ar_shape": state.ar, "pooled_ar_shape": state.pooled_ar}
        if self.u:
            named["noise_loading"] = scale * state.loading[:, self.m :]
        return named

    def parameters(self, named: State) -> Parameters:
        """Invert `named`. Values may have leading axes."""
        prior, scale, coef = self.prior, self.prior.scale[:, None], np.array(named["coef"])
        coef[..., 0] -= prior.centre
        none = coef[..., :0]
        ar = named.get("ar_shape", none)
        return Parameters(
            (coef / scale) @ np.linalg.inv(prior.whiten).T,
            np.concatenate([named["loading"], named.get("noise_loading", none)], axis=-1) / scale,
            np.log(named["noise_var"] / prior.scale**2) + log_innovation_share(ar),
            named.get("hrf_shape", none),
            ar,
            logit(np.minimum(named["timescale"] / prior.timescale[2], 1.0 - 1e-9)),
            logit(named["white_share"]) if self.learns_white else np.empty(0),
            named.get("pooled_hrf_shape", np.empty(0)),
            named.get("pooled_ar_shape", np.empty(0)),
        )

    def residuals(self, state: Parameters) -> Array:
        """Return the data less offsets and confounds, zero where missing."""
        return self.seen * (self.data - self.design @ state.coef.T)

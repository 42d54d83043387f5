"""One hemodynamic GPFA: its data, options and prior."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from scipy.fft import irfft, rfft

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.common.design import covariate_labels, with_intercept
from latentzoo.models.common.draws import each_draw
from latentzoo.models.common.pairing import companion
from latentzoo.models.common.specification import Inference, Specification, averaged
from latentzoo.models.common.storage import prior_arrays, prior_fields
from latentzoo.models.common.symmetry import aligning_rotations, signed_permutations
from latentzoo.models.common.table import Table, as_labels, match_columns
from latentzoo.models.gpfa.graph import add_gpfa_variables
from latentzoo.models.gpfa.screening import low_pass_edge
from latentzoo.samplers.base import LATENTS, Ascent, Sampler, State
from latentzoo.samplers.gpfa.ascent import GpfaAscent
from latentzoo.samplers.gpfa.autoregression import polynomials
from latentzoo.samplers.gpfa.likelihood import Likelihood
from latentzoo.samplers.gpfa.problem import FACTORS, LEAD, Problem
from latentzoo.samplers.gpfa.process import covariances
from latentzoo.samplers.gpfa.records import Prior
from latentzoo.samplers.gpfa.start import first_guess
from latentzoo.samplers.gpfa.sweeps import GpfaSampler
from latentzoo.samplers.kernels.dense import Array

HIGHEST_ORDER = 30
"""Of the noise's autoregression."""

_SHAPE = ["peak", "undershoot", "peak_scale", "undershoot_scale", "ratio", "onset"]
_OPTIONS = ("n_latents", "tr", "form", "zero_start")


def require_scans(table: Table, argument: str) -> None:
    """Refuse a run with no scans."""
    if not all(table.lengths):
        raise ValueError(
            f"`{argument}` has no scans in run {table.lengths.index(0)}. Drop that run."
        )


@dataclass(frozen=True, eq=False)
class GpfaSpecification(Specification):
    """GPFA with a kernel of any form, or none."""

    family: ClassVar[str] = "hemodynamic_gpfa"
    inference_draws: ClassVar[int | None] = 100
    bulky: ClassVar[tuple[str, ...]] = (LATENTS, FACTORS)
    latent_names: ClassVar[tuple[str, ...]] = bulky

    table: Table
    confounds: Array
    confound_labels: np.ndarray
    n_latents: int
    tr: float
    form: str  # "double_gamma", "smooth" or "fixed"
    zero_start: bool
    prior: Prior

    def _problem(self, table: Table, confounds: Array) -> Problem:
        options = (self.n_latents, self.tr, self.form, self.zero_start, self.prior)
        return Problem(table.values, with_intercept(confounds), table.lengths, *options)

    @cached_property
    def problem(self) -> Problem:
        """The arrays that the kernels work on."""
        return self._problem(self.table, self.confounds)

    def dims(self) -> dict[str, tuple[str, ...]]:
        every = {
            "coef": ("channel", "covariate"),
            "loading": ("channel", "latent"),
            "noise_var": ("channel",),
            "timescale": ("latent",),
            "white_share": ("latent",),
            "hrf_shape": ("channel", "hrf_parameter"),
            "pooled_hrf_shape": ("hrf_parameter",),
            "ar_shape": ("channel", "ar_lag"),
            "pooled_ar_shape": ("ar_lag",),
            "noise_loading": ("channel", "noise_factor"),
            FACTORS: ("obs", "noise_factor"),
            LEAD: ("lead", "latent"),
            LATENTS: ("obs", "latent"),
        }
        return {name: every[name] for name in self.problem.shapes()}

    def coords(self) -> dict[str, np.ndarray]:
        problem, names = self.problem, covariate_labels(self.confound_labels)
        named = self.form == "double_gamma"
        shape = np.char.add("log_", _SHAPE) if named else np.arange(problem.kernels.size)
        every = {
            "obs": self.table.obs,
            "channel": self.table.columns,
            "covariate": np.concatenate([["intercept"], names]),
            "confound": names,
            "latent": np.arange(self.n_latents),
            "lag": np.round(problem.kernels.lags, 9),
            "hrf_parameter": shape,
            "ar_lag": np.arange(1, problem.p + 1),
            "noise_factor": np.arange(problem.u),
            "lead": np.arange(problem.lead * len(problem.lengths)),
        }
        return {dim: labels for dim, labels in every.items() if len(labels)}

    def row_inputs(self) -> dict[str, tuple[str, Array]]:
        return {"confounds": ("confound", self.confounds)} if self.confounds.size else {}

    def add_variables(self, containers: Mapping[str, Any]) -> None:
        add_gpfa_variables(self.problem, containers, self.dims())

    def with_data(self, table: Table, inputs: Mapping[str, Array]) -> Self:
        return replace(self, table=table, confounds=inputs.get("confounds", self.confounds))

    def sampler(self, method: str) -> Sampler:
        return GpfaSampler(self.problem)

    def ascent(self, method: str) -> Ascent:
        return GpfaAscent(self.problem, method)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        options = {name: getattr(self, name) for name in _OPTIONS}
        arrays = prior_arrays(self.prior)
        return options | {"confounds": self.confound_labels.tolist()}, arrays

    @classmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        none = np.empty((len(table.values), 0))
        confounds = inputs["confounds"].to_numpy() if "confounds" in inputs else none
        prior = Prior(**prior_fields(arrays))
        settings = {name: options[name] for name in _OPTIONS}
        return cls(table, confounds, as_labels(options["confounds"]), prior=prior, **settings)

    def optional_at_start(self) -> State:
        """A fit with white noise can start one with coloured noise."""
        guess = self.problem.named(first_guess(self.problem, 1.0))
        of_the_noise = {"ar_shape", "pooled_ar_shape", "noise_loading"}
        return {name: guess[name] for name in guess.keys() & of_the_noise}

    def _responses(self, draws: State) -> tuple[Array, Array]:
        """Return the kernels, and the signed standard deviation that each latent gives a region."""
        problem, state = self.problem, self.problem.parameters(draws)
        hrf = np.array([[problem.kernels(shape)[0] for shape in chain] for chain in state.shape])
        overlap = irfft(np.abs(rfft(hrf, 2 * problem.taps)) ** 2)[..., : problem.taps]
        overlap[..., 1:] *= 2.0
        gain = overlap @ covariances(*problem.process(state), problem.taps)[0].mT
        return hrf, state.loading[..., : problem.m] * np.sqrt(gain)

    def derived(self, draws: State) -> dict[str, tuple[tuple[str, ...], Array]]:
        hrf, size = self._responses(draws)
        noise = draws["noise_var"] + (draws.get("noise_loading", size[..., :0]) ** 2).sum(axis=-1)
        total = (size**2).sum(axis=-1) + noise / self.prior.scale**2
        explained = (size**2).sum(axis=2) / total.sum(axis=2)[..., None]
        derived: dict[str, tuple[tuple[str, ...], Array]] = {
            "offset": (("channel",), draws["coef"][..., 0]),
            "hrf": (("channel", "lag"), hrf),
            "explained_variance": (("latent",), explained),
        }
        if self.problem.p:
            coefs = -polynomials(draws["ar_shape"])[-1, ..., 1:]
            derived["noise_ar"] = (("channel", "ar_lag"), coefs)
        if "latents_sd" in draws:
            derived["latents_sd"] = (("obs", "latent"), draws["latents_sd"])
        return derived

    def align(self, draws: State, latent_stride: int) -> State:
        size, m = self._responses(draws)[1], self.n_latents
        turn = signed_permutations(size.reshape(-1, self.problem.q, m))
        turn = turn.reshape(*size.shape[:2], m, m)
        aligned = dict(draws)
        for name in draws.keys() & {"loading", LEAD, LATENTS}:
            aligned[name] = draws[name] @ turn[:, :: latent_stride if name == LATENTS else 1]
        for name in draws.keys() & {"timescale", "white_share", "latents_sd"}:
            aligned[name] = np.einsum("ct...a,ctab->ct...b", draws[name], np.abs(turn))
        if u := self.problem.u:
            weights = draws["noise_loading"] / self.prior.scale[:, None]
            turn = aligning_rotations(weights.reshape(-1, self.problem.q, u), principal=True)
            turn = turn.reshape(*weights.shape[:2], u, u)
            for name in draws.keys() & {"noise_loading", FACTORS}:
                aligned[name] = draws[name] @ turn[:, :: latent_stride if name == FACTORS else 1]
        return aligned

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return the curves and not their parameters, which can differ widely for one curve."""
        hidden = [LATENTS, LEAD, FACTORS, "offset", "hrf_shape", "pooled_hrf_shape", "hrf"]
        kept = posterior.drop_vars(hidden, errors="ignore")
        if self.form == "fixed":
            return kept
        # The first and last taps of a double gamma are all but zero, and tell nothing.
        return kept.assign(hrf=posterior["hrf"].sel(lag=slice(1.5, 20.0)))

    def infer(self, draws: State, table: Table, inputs: Mapping[str, Any]) -> Inference:
        require_scans(table, "data")
        given = companion(inputs.get("confounds"), table, "confounds")
        confounds = match_columns(given, self.confound_labels, "confounds", "the fit").values
        problem, prior = self._problem(table, confounds), self.prior

        def in_standard_units(draw: State) -> Inference:
            state = problem.parameters(draw)
            likelihood = Likelihood(problem, state)
            signal = likelihood.prediction() + problem.design @ state.coef.T
            return Inference(signal, likelihood.latents()[LATENTS], likelihood.by_run())

        signal, latents, log_density = averaged(map(in_standard_units, each_draw(draws)))
        volumes = [seen.sum(axis=0) @ np.log(prior.scale) for seen in table.split(problem.seen)]
        return Inference(prior.centre + prior.scale * signal, latents, log_density - volumes)

    def _check_noise(self, state: State) -> None:
        """Warn if the residuals are far from white, which the kernels then try to make up for."""
        if low_pass_edge(self.table, self.tr) is not None:  # the builder has said so
            return
        errors = Likelihood(self.problem, self.problem.parameters(state)).innovations()
        lagged = sum((run[1:] * run[:-1]).sum(axis=0) for run in self.table.split(errors))
        typical = np.median(lagged / np.maximum((errors**2).sum(axis=0), 1e-300))
        if typical > 0.2 + 2.0 / np.sqrt(len(errors)):
            order = min(self.problem.p + 4, HIGHEST_ORDER)
            higher = f"`noise_order={order}`, or " * (order > self.problem.p)
            warn(
                f"The residuals are not white: their lag-one autocorrelation is {typical:.2f} in "
                "the median region. Intervals are then too narrow, and free kernels can bend to "
                f"fit the noise. Try {higher}more latents."
            )

    def review(self, state: State, method: str) -> str | None:
        self._check_noise(state)
        long = state["timescale"] > 0.8 * self.prior.timescale[2]
        if not long.any():
            return None
        if method == "icm":
            return (
                "The joint mode is degenerate: timescales have run to their bound, where the "
                'latents\' density is highest whatever the data. Use `method="em"` or "gibbs", '
                "which integrate the latents out."
            )
        return (
            f"Timescales of {listing(state['timescale'][long].round(1))} s press against the "
            "prior's bound. Remove slow drifts through `confounds`, or raise "
            "`GpfaPrior(max_timescale=...)`."
        )

"""fMRI activation with a learned response: its data, design and prior."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from scipy import stats

from latentzoo.models.common.design import with_intercept
from latentzoo.models.common.draws import each_draw
from latentzoo.models.common.specification import Inference, Specification, averaged
from latentzoo.models.common.storage import prior_arrays
from latentzoo.models.common.table import Table
from latentzoo.models.fmri.calibration import effective_freedom, supported_response
from latentzoo.models.fmri.experiment import Activation, Experiment
from latentzoo.models.fmri.graph import add_activation_variables
from latentzoo.models.fmri.inflation import selection_inflation
from latentzoo.samplers.base import LATENTS, Ascent, Sampler, State
from latentzoo.samplers.fmri.modes import delays
from latentzoo.samplers.fmri.noise import SerialNoise
from latentzoo.samplers.fmri.problem import Fit, Prior, Problem
from latentzoo.samplers.fmri.response import RESPONSE
from latentzoo.samplers.fmri.spectrum import Doubt
from latentzoo.samplers.fmri.sweeps import VOXELWISE, FmriAscent, FmriSampler, response_of
from latentzoo.samplers.graph import EditedModelError
from latentzoo.samplers.kernels.dense import Array

_JUDGED_VOXELS = 24
_MIXED_DRAWS = 100
_BENT = 1.5  # seconds between the fitted peak and the maps' that deserve a warning
_HELD_PEAK = 0.5  # seconds; so narrow a range is meant to fix the peak


def _middle(responses: Array) -> Array:
    return responses[np.argsort(responses[:, 0])[len(responses) // 2]]


@dataclass(frozen=True, eq=False)
class FmriSpecification(Specification, Activation):
    """Source separation whose sources are the events convolved with one learned response."""

    family: ClassVar[str] = "fmri_activation"
    optimising_methods: ClassVar[tuple[str, ...]] = ("icm",)
    inference_draws: ClassVar[int | None] = 50
    bulky: ClassVar[tuple[str, ...]] = VOXELWISE

    table: Table
    covariates: Table
    experiment: Experiment
    serial: SerialNoise
    prior: Prior
    doubt: Doubt | None = None  # results of format 1 did not record it

    @cached_property
    def problem(self) -> Problem:
        """The arrays that the kernels work on."""
        shape, design = self.experiment.shape, with_intercept(self.covariates.values)
        lags = shape.lag_grid(self.prior.bounds)
        stimulus = self.experiment.paradigm.lagged(lags)
        return Problem(self.table.values, design, stimulus, lags, shape, self.serial, self.prior)

    @property
    def predicts_new_rows(self) -> bool:
        return False

    def dims(self) -> dict[str, tuple[str, ...]]:
        noise = ("channel", "channel_bis")[: self.prior.noise_scale.ndim]
        voxels = {"coef": ("channel", "covariate"), "loading": ("channel", "latent")}
        return dict.fromkeys(RESPONSE, ()) | voxels | {self.problem.noise_name: noise}

    def coords(self) -> dict[str, np.ndarray]:
        conditions = self.experiment.paradigm.conditions
        return {
            "obs": self.table.obs,
            "channel": self.table.columns,
            "covariate": np.concatenate([["intercept"], self.covariates.columns]),
            "latent": conditions,
            "latent_bis": conditions,
        } | ({"channel_bis": self.table.columns} if self.problem.full_noise else {})

    def add_variables(self, containers: Mapping[str, Any]) -> None:
        add_activation_variables(self.problem, containers["data"], self.dims())

    def with_data(self, table: Table, inputs: Mapping[str, Array]) -> Self:
        if table.lengths != self.table.lengths:
            raise EditedModelError(
                "The scans of `model` have changed in number, but its events have not. Build a "
                "new model."
            )
        unchanged = np.array_equal(table.values, self.table.values)
        return self if unchanged else replace(self, table=table)

    def sampler(self, method: str) -> Sampler:
        return FmriSampler(self.problem)

    def ascent(self, method: str) -> Ascent:
        return FmriAscent(self.problem)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        options, arrays = self.experiment.save()
        serial = {f"serial_{k}": getattr(self.serial, k) for k in ("partial", "group", "run_scale")}
        arrays |= serial | prior_arrays(self.prior) | {"covariates": self.covariates.values}
        if self.doubt is not None:
            arrays |= {"serial_band_edges": self.doubt.edges, "serial_doubt": self.doubt.cov}
        return options | {"covariates": self.covariates.columns.tolist()}, arrays

    @classmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        experiment, rest = Experiment.load(table, options, arrays)
        labels = np.array(options["covariates"], dtype=str)
        covariates = replace(table, values=rest.pop("covariates"), columns=labels)
        partial, group, scale = (rest.pop(f"serial_{k}") for k in ("partial", "group", "run_scale"))
        serial = SerialNoise(partial, group.astype(np.int64), table.lengths, scale)
        edges, cov = rest.pop("serial_band_edges", None), rest.pop("serial_doubt", None)
        doubt = None if edges is None or cov is None else Doubt(edges, cov)
        return cls(table, covariates, experiment, serial, Prior(**rest), doubt)

    def kernels(self, draws: State) -> Array:
        """Return the response at `problem.lags` for draws of any shape."""
        responses, kernel = response_of(draws), self.problem.shape.kernel
        taps = [kernel(self.problem.lags, *response) for response in responses.reshape(-1, 3)]
        return np.reshape(taps, (*responses.shape[:-1], -1))

    def derived(self, draws: State) -> dict[str, tuple[tuple[str, ...], Array]]:
        reference = np.tensordot(self.kernels(draws), self.problem.stimulus, (-1, -1))
        offset = reference - self.experiment.prior_reference()
        return {
            LATENTS: (("obs", "latent"), reference),
            "source_cov": (("latent", "latent_bis"), offset.mT @ offset / offset.shape[-2]),
        }

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        # Given the response the voxels' draws are all but independent, so a few speak for all.
        some = slice(None, None, -(-len(self.table.columns) // _JUDGED_VOXELS))
        judged = posterior.drop_vars([LATENTS, "source_cov"], errors="ignore")
        return judged.isel(channel=some, channel_bis=some, missing_dims="ignore")

    def infer(self, draws: State, table: Table, inputs: Mapping[str, Any]) -> Inference:
        problem, gaps = self.problem, np.isnan(table.values)
        seen = ~gaps.all(axis=0)
        if len(table.values) != len(problem.data) or gaps[:, seen].any():
            raise ValueError(
                "`data` must have the fitted scans, whose events the model knows, and each voxel "
                "must be complete or entirely NaN. For another run, build another model."
            )
        starts = np.cumsum([0, *self.table.lengths[:-1]])

        def given(draw: State) -> Inference:
            reference, noise = problem.reference(response_of(draw)), draw[problem.noise_name]
            signal = problem.covariates @ draw["coef"].T + reference @ draw["loading"].T
            residual = np.where(gaps, 0.0, table.values - signal)
            white, log_size = (a[:, seen] for a in self.serial.whiten(residual, self.serial.group))
            if problem.full_noise:
                cov = noise[np.ix_(seen, seen)]
                signal[:, ~seen] += residual[:, seen] @ np.linalg.solve(cov, noise[seen][:, ~seen])
                factor = np.linalg.cholesky(cov)
                white, sd = np.linalg.solve(factor, white.T).T, np.diag(factor)
            else:
                sd = np.sqrt(noise[seen])
                white = white / sd
            terms = -0.5 * (white**2 + np.log(2 * np.pi)) - log_size - np.log(sd)
            return Inference(signal, reference, np.add.reduceat(terms.sum(axis=1), starts))

        return averaged(map(given, each_draw(draws)))

    def conditional_sd(self, state: State, method: str) -> State:
        problem = self.problem
        fit, fixed = problem.fit(response_of(state)), problem.nuisance.root
        spread = fit.root @ fit.overlap @ fixed
        variances = {
            "coef": (fixed**2).sum(axis=1) + (spread**2).sum(axis=1),
            "loading": (fit.root**2).sum(axis=1),
        }
        noise = problem.residual_variance(fit)[0][:, None]
        return {name: np.sqrt(noise * v[self.serial.group]) for name, v in variances.items()}

    def map_responses(self, draws: State) -> Array:
        """Return the responses that a map averages over."""
        responses = response_of(draws)
        if self.doubt is not None:
            instead = supported_response(self.problem, _middle(responses))
            if instead is not None:
                return instead[None]
        return responses[:: -(-len(responses) // _MIXED_DRAWS)]

    def contrast_posterior(
        self, draws: State, weights: Array, point: bool
    ) -> Iterator[tuple[Array, Array, float]]:
        problem, responses = self.problem, self.map_responses(draws)
        if self.doubt is None:
            fit = problem.fit(_middle(response_of(draws)))
            inflation, df = selection_inflation(problem, fit), problem.residual_variance(fit)[1]
        else:
            fit = problem.fit(_middle(responses))
            inflation, df = 1.0, effective_freedom(problem, fit, weights, self.doubt)
        for response in responses:
            centre, scale = problem.contrast(problem.fit(response), weights)
            yield centre, inflation * scale, df

    def review(self, state: State, method: str) -> str | None:
        problem, response = self.problem, response_of(state)
        (low, high), (p, m) = self.prior.bounds[0], state["loading"].shape
        fit = problem.fit(response)
        variance = problem.residual_variance(fit)[0][:, None]
        scores = (fit.effects**2 / variance).sum(axis=1)
        # With no clear activation there is no response to learn, and nothing to warn of.
        active = scores > stats.chi2.isf(1e-3 / p, m)
        if not active.any() or high - low < _HELD_PEAK:
            return None
        usual = problem.shape.usual
        if min(response[0] - low, high - response[0]) < 0.025 * (high - low):
            return (
                f"The response peaks at {response[0]:.1f} s, the edge of `prior.peak`. Check that "
                "the onsets and `tr` belong to these scans, or widen that range."
            )
        loading = problem.by_group(fit.root.mT, fit.effects)[active]
        for peak in delays(self.prior.bounds, usual)[:, 0]:
            if abs(peak - usual[0]) > abs(response[0] - usual[0]) + 1.5:
                continue  # the fitted delay is clearly the more plausible
            try:
                rival = problem.fit(np.append(peak, response[1:]))
            except np.linalg.LinAlgError:
                continue
            flipped = np.sum(problem.by_group(rival.root.mT, rival.effects)[active] * loading) < 0
            rival_score = (rival.effects**2 / variance)[active].sum()
            if flipped and rival_score > 0.85 * scores[active].sum():
                return (
                    f"A response that peaks at {peak:.1f} s fits almost as well as the fitted "
                    f"{response[0]:.1f} s and reverses the map's sign, as happens with short, "
                    "regular blocks. Narrow `prior.peak` to the timing that you trust."
                )
        return self._bent(fit)

    def _bent(self, fit: Fit) -> str | None:
        """Say so if maps will use a response far from the fitted one."""
        instead = None if self.doubt is None else supported_response(self.problem, fit.response)
        if instead is None or abs(instead[0] - fit.response[0]) < _BENT:
            return None
        return (
            f"The response peaks at {fit.response[0]:.1f} s, but noise that the voxels share may "
            f"have put it there: allowing for that noise gives about {instead[0]:.1f} s, which "
            "`activation_map` uses. To have the posterior agree, narrow `prior.peak` around that."
        )

"""One linear model: its data, options and prior."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from latentzoo.models.common.checks import listing
from latentzoo.models.common.design import covariate_labels, with_intercept
from latentzoo.models.common.pairing import companion
from latentzoo.models.common.specification import Inference, Specification
from latentzoo.models.common.symmetry import Block, aligning_rotations
from latentzoo.models.common.table import Table, as_labels, match_columns
from latentzoo.models.linear.alignment import align_draws, symmetry_blocks
from latentzoo.models.linear.graph import add_linear_variables
from latentzoo.models.linear.predictive import coefficient_sd, infer_rows
from latentzoo.models.linear.resolve import ResolvedPrior
from latentzoo.models.linear.rotation import ROTATIONS, simple_structure
from latentzoo.models.linear.vague import require_identified
from latentzoo.samplers.base import LATENTS, Ascent, Sampler, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.problem import Problem
from latentzoo.samplers.linear.sweeps import LinearAscent, LinearSampler


@dataclass(frozen=True, eq=False)
class LinearSpecification(Specification):
    """Regression, factor analysis or source separation."""

    family: ClassVar[str] = "linear"
    optimising_methods: ClassVar[tuple[str, ...]] = ("icm", "em", "ml")

    table: Table
    covariates: Table
    source_mean: Array | None
    latent_labels: np.ndarray
    free_source_cov: bool
    prior: ResolvedPrior

    @property
    def independent_rows(self) -> bool:
        return True

    @property
    def full_noise(self) -> bool:
        """Whether the noise is correlated between channels."""
        return self.prior.noise_scale.ndim == 2

    def _centre(self, source_mean: Array | None, n: int) -> Array:
        return np.zeros((n, len(self.latent_labels))) if source_mean is None else source_mean

    @cached_property
    def blocks(self) -> list[Block]:
        """The symmetries of the posterior."""
        return symmetry_blocks(self.prior, self._centre(self.source_mean, 0))

    @cached_property
    def problem(self) -> Problem:
        """The arrays that the kernels work on."""
        centre = self._centre(self.source_mean, len(self.table.values))
        isotropic = any(b.rotates and b.basis.shape[1] == centre.shape[1] for b in self.blocks)
        prior = self.prior.for_kernels(self.free_source_cov, not centre.any(), isotropic)
        return Problem(self.table.values, with_intercept(self.covariates.values), centre, prior)

    def dims(self) -> dict[str, tuple[str, ...]]:
        every = {
            "coef": ("channel", "covariate"),
            "noise_cov": ("channel", "channel_bis"),
            "noise_var": ("channel",) * self.prior.noise_scale.ndim,
            "loading": ("channel", "latent"),
            LATENTS: ("obs", "latent"),
            "source_cov": ("latent", "latent_bis"),
        }
        return {name: every[name] for name in self.problem.shapes()}

    def coords(self) -> dict[str, np.ndarray]:
        predictors = covariate_labels(self.covariates.columns)
        every = {
            "obs": self.table.obs,
            "channel": self.table.columns,
            "channel_bis": self.table.columns,
            "covariate": np.concatenate([["intercept"], predictors]),
            "predictor": predictors,
            "latent": self.latent_labels,
            "latent_bis": self.latent_labels,
        }
        used = {"obs"}.union(*self.dims().values(), (d for d, _ in self.row_inputs().values()))
        return {dim: labels for dim, labels in every.items() if dim in used}

    def row_inputs(self) -> dict[str, tuple[str, Array]]:
        inputs = {}
        if len(self.covariates.columns):
            inputs["covariates"] = ("predictor", self.covariates.values)
        if self.source_mean is not None:
            inputs["source_mean"] = ("latent", self.source_mean)
        return inputs

    def add_variables(self, containers: Mapping[str, Any]) -> None:
        has_gaps = bool(np.isnan(self.table.values).any())
        add_linear_variables(self.prior, containers, self.dims(), has_gaps)

    def with_data(self, table: Table, inputs: Mapping[str, Array]) -> Self:
        values = inputs.get("covariates", np.empty((len(table.values), 0)))
        covariates = replace(table, values=values, columns=self.covariates.columns)
        if self.prior.form == "vague":
            require_identified(table, covariates, self.full_noise)
        return replace(
            self, table=table, covariates=covariates, source_mean=inputs.get("source_mean")
        )

    def sampler(self, method: str) -> Sampler:
        return LinearSampler(self.problem)

    def ascent(self, method: str) -> Ascent:
        return LinearAscent(self.problem, method)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = dict(vars(self.prior))
        options = {
            "prior_form": arrays.pop("form"),
            "free_source_cov": self.free_source_cov,
            "latents": self.latent_labels.tolist(),
            "covariates": self.covariates.columns.tolist(),
        }
        return options, arrays

    @classmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        covariates = companion(None, table, "covariates")
        if "covariates" in inputs:
            columns = as_labels(options["covariates"])
            covariates = replace(table, values=inputs["covariates"].to_numpy(), columns=columns)
        return cls(
            table,
            covariates,
            inputs["source_mean"].to_numpy() if "source_mean" in inputs else None,
            as_labels(options["latents"]),
            options["free_source_cov"],
            ResolvedPrior(options["prior_form"], **arrays),
        )

    def align(self, draws: State, latent_stride: int) -> State:
        return align_draws(draws, latent_stride, self.prior, self.blocks)

    def unidentified(self, draws: State) -> list[np.ndarray]:
        """Return the sets of latents that can rotate together, given (draw, ...) parameters."""
        turning = [b.basis for b in self.blocks if b.rotates and b.basis.shape[1] > 1]
        return [np.flatnonzero(np.abs(basis).max(axis=1) > 1e-6) for basis in turning]

    def block_rotations(self, loading: Array, blocks: list[np.ndarray]) -> Array:
        """Return what turns each draw's blocks to one basis, where `align` may not."""
        return aligning_rotations(loading, [])

    def latent_cov(self, draws: State) -> Array:
        """Return the covariance of the latents over the rows, for each draw."""
        m, centre = len(self.latent_labels), self.problem.source_mean
        own = draws.get("source_cov", np.tile(np.eye(m), (len(draws["loading"]), 1, 1)))
        return own + np.atleast_2d(np.cov(centre.T, ddof=0))

    def standardised(self, draws: State) -> tuple[Array, Array]:
        """Return loadings for channels and latents of unit variance, and their correlations."""
        loading, cov = draws["loading"], self.latent_cov(draws)
        noise = draws[self.problem.noise_name]
        noise = np.einsum("tjj->tj", noise) if self.full_noise else noise.reshape(len(noise), -1)
        total, sd = (loading @ cov * loading).sum(axis=2) + noise, np.einsum("tcc->tc", cov) ** 0.5
        return loading * sd[:, None] / np.sqrt(total)[..., None], cov / sd[:, None] / sd[..., None]

    def rotations(self, draws: State, rotation: str | None) -> Array:
        """Return each draw's ``T``, which takes standardised loadings to their rotated pattern."""
        loading, correlation = self.standardised(draws)
        if rotation is None:
            return np.tile(np.eye(loading.shape[2]), (len(loading), 1, 1))
        if not isinstance(rotation, str) or rotation not in ROTATIONS:
            raise ValueError(f"`rotation` is {rotation!r}. Pass {listing(ROTATIONS)} or None.")
        root = np.linalg.cholesky(correlation)
        return root @ simple_structure(loading @ root, rotation)

    def factor_maps(self, draws: State, rotation: str) -> Array:
        turn = self.rotations(draws, rotation)
        sd = np.einsum("tcc->tc", self.latent_cov(draws)) ** 0.5
        return np.linalg.inv(turn).mT / sd[..., None]

    def mixed(self, latents: Array, loading: Array, table: Table) -> Array:
        """Return what latents add to the channels of a table."""
        return latents @ loading.T

    def problem_for(self, table: Table, inputs: Mapping[str, Any]) -> Problem:
        """Return the kernels' view of any data from these channels."""
        labels = {"covariates": self.covariates.columns, "source_mean": self.latent_labels}
        new = {
            name: match_columns(companion(value, table, name), labels[name], name, "the fit").values
            for name, value in inputs.items()
        }
        n = len(table.values)
        design = with_intercept(new.get("covariates", np.empty((n, 0))))
        centre = self._centre(new.get("source_mean"), n)
        return Problem(table.values, design, centre, self.problem.prior)

    def infer(self, draws: State, table: Table, inputs: Mapping[str, Any]) -> Inference:
        return infer_rows(self.problem_for(table, inputs), draws)

    def conditional_sd(self, state: State, method: str) -> State:
        sd, q = coefficient_sd(self.problem, state, method != "icm"), self.problem.design.shape[1]
        return {"coef": sd[:, :q], "loading": sd[:, q:]}

    def entry_moments(self, draws: State) -> tuple[Array, Array] | None:
        if type(self) is not LinearSpecification:  # options link the rows, or are not normal
            return None
        values, identity = self.table.values, np.eye(len(self.table.columns))
        centre = self.problem.design @ draws["coef"].mT
        if self.full_noise:
            cov = draws["noise_cov"]
        else:
            cov = draws["noise_var"].reshape(*centre.shape[:2], -1, 1) * identity
        if "loading" in draws:
            loading = draws["loading"]
            spread = draws.get("source_cov", np.eye(loading.shape[-1]))
            centre = centre + self.problem.source_mean @ loading.mT
            cov = cov + loading @ spread @ loading.mT
        mean, sd = np.zeros_like(centre), np.ones_like(centre)
        patterns, pattern_of = np.unique(~np.isnan(values), axis=0, return_inverse=True)
        for k, seen in enumerate(patterns):
            own = np.ix_(pattern_of.ravel() == k, seen)
            precision = np.linalg.inv(cov[..., *np.ix_(seen, seen)])
            diagonal = np.diagonal(precision, axis1=-2, axis2=-1)[..., None, :]
            mean[..., *own] = values[own] - (values[own] - centre[..., *own]) @ precision / diagonal
            sd[..., *own] = diagonal**-0.5
        return mean, sd

    def review(self, state: State, method: str) -> str | None:
        if method == "ml":
            scale = np.maximum(np.nanstd(self.table.values, axis=0), 1e-100)
            noise = state[self.problem.noise_name]
            full = np.linalg.eigvalsh(noise / np.outer(scale, scale)) if self.full_noise else None
            if (noise / scale**2 if full is None else full).min() < 1e-9:
                return (
                    "The likelihood has no maximum: it grows without bound as the noise vanishes, "
                    'because rows are too few or columns repeat others. Use `method="em"`.'
                )
        own_variances = np.ndim(state.get("noise_var", 0.0)) == 1
        if method in {"ml", "em"} and "loading" in state and own_variances:
            return self._heywood(state)
        if method != "icm" or LATENTS not in state:
            return None
        signal = self.problem.design @ state["coef"].T + state[LATENTS] @ state["loading"].T
        return self.collapse(self.table.values - signal)

    def _heywood(self, state: State) -> str | None:
        """Describe channels whose noise is nothing beside their variance given the others."""
        loading = state["loading"] / np.sqrt(state["noise_var"])[:, None]
        prior = np.linalg.inv(state.get("source_cov", np.eye(loading.shape[1])))
        leverage = (loading @ np.linalg.inv(loading.T @ loading + prior) * loading).sum(axis=1)
        if not (at_zero := leverage > 0.995).any():
            return None
        fewer = "fewer latents, or " * (loading.shape[1] > 1)
        return (
            f"The noise variance of channel {listing(self.table.columns[at_zero])} is at zero (a "
            f"Heywood case), so a latent merely copies it. Try {fewer}"
            '`method="gibbs"`, whose intervals show how small it may be.'
        )

    def collapse(self, residual: Array) -> str | None:
        """Describe a joint mode whose latents leave some channel with no residual."""
        values = self.table.values
        if not self.prior.noise_scale.ndim:
            return None  # a shared variance cannot collapse on one channel
        scale = np.diag(self.prior.noise_scale) if self.full_noise else self.prior.noise_scale
        # A channel is collapsed when its noise comes from the prior and not from its residuals.
        collapsed = np.nansum(residual**2, axis=0) < 0.01 * scale
        collapsed &= np.nanvar(residual, axis=0) < 0.01 * np.nanvar(values, axis=0)
        if not collapsed.any():
            return None
        return (
            f"The joint mode is degenerate: the latents reproduce channel "
            f"{listing(self.table.columns[collapsed])} almost exactly, as happens under weak "
            'priors. Use a `method` that integrates the latents out, such as "gibbs", or give a '
            "stronger prior on the noise."
        )

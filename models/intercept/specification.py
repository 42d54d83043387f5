"""One varying-intercept regression: its data and prior."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from latentzoo.models.common.checks import whole_number
from latentzoo.models.common.distributions import IncompleteNormal, VagueVariance
from latentzoo.models.common.pairing import companion
from latentzoo.models.common.specification import OBSERVED, Inference, Specification
from latentzoo.models.common.table import Table, as_labels
from latentzoo.models.intercept.groups import encode_groups
from latentzoo.models.intercept.prior import InterceptPrior, for_kernels
from latentzoo.samplers.base import Ascent, Sampler, State
from latentzoo.samplers.ep.problem import Partitioned
from latentzoo.samplers.graph import EditedModelError
from latentzoo.samplers.intercept.problem import Problem, group_sums
from latentzoo.samplers.intercept.sites import PartitionedIntercept
from latentzoo.samplers.intercept.sweeps import COLLAPSED, SHARED, InterceptAscent, InterceptSampler
from latentzoo.samplers.kernels.dense import Array


def standard_units(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the means and spreads of the observed rows."""
    both = np.stack([x, y])[:, ~np.isnan(y)]
    spread = both.std(axis=1)
    return both.mean(axis=1), np.where(spread > 0, spread, 1.0)


@dataclass(frozen=True, eq=False)
class InterceptSpecification(Specification):
    """The table's one channel is `y`."""

    family: ClassVar[str] = "varying_intercept"
    partitioned_methods: ClassVar[tuple[str, ...]] = ("ep",)

    table: Table
    x: Array  # (row, 1), as is the next
    group_index: Array
    groups: np.ndarray
    prior: InterceptPrior | None  # None for the flat one

    @property
    def independent_rows(self) -> bool:
        return True

    @cached_property
    def problem(self) -> Problem:
        """The sums that the kernels work on."""
        x, y = self.x[:, 0], self.table.values[:, 0]
        (centre, scale), seen = standard_units(x, y), ~np.isnan(y)
        x, y = ((v[seen] - c) / s for v, c, s in zip((x, y), centre, scale, strict=True))
        sums = group_sums(x, y, self.group_index[seen, 0].astype(np.int64), len(self.groups))
        return Problem(*sums, for_kernels(self.prior, centre, scale), centre, scale)

    def dims(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(SHARED, ()) | {"intercept": ("group",)}

    def coords(self) -> dict[str, np.ndarray]:
        return {"obs": self.table.obs, "channel": self.table.columns, "group": self.groups}

    def row_inputs(self) -> dict[str, tuple[str, Array]]:
        return {"x": ("channel", self.x), "group_index": ("channel", self.group_index)}

    def encode_inputs(self, inputs: dict[str, Any]) -> dict[str, Any]:
        if "group" in inputs:
            index = encode_groups(inputs.pop("group"), self.groups)[0]
            return inputs | {"group_index": index}
        if inputs:
            raise ValueError("New rows need their `group` as well as `x`. Pass `group=`.")
        return inputs

    def add_variables(self, containers: Mapping[str, Any]) -> None:
        if self.prior is None:
            start = self.problem.named(self.problem.guess, np.zeros(1))
            slope, mean = pm.Flat("slope"), pm.Flat("intercept_mean")
            sigma, tau = (VagueVariance(name, start[name]) for name in ("sigma", "intercept_sd"))
        else:
            prior = {name: np.float64(value) for name, value in vars(self.prior).items()}
            slope = pm.Normal("slope", prior["slope_mean"], prior["slope_sd"])
            mean = pm.Normal(
                "intercept_mean", prior["level_mean"] - slope * prior["level_at"], prior["level_sd"]
            )
            sigma = pm.HalfNormal("sigma", prior["sigma_scale"])
            tau = pm.HalfNormal("intercept_sd", prior["intercept_sd_scale"])
        intercept = pm.Normal("intercept", mean, tau, dims="group")
        group = pt.cast(containers["group_index"][:, 0], "int64")
        line = intercept[group][:, None] + slope * containers["x"]
        likelihood = IncompleteNormal if np.isnan(self.table.values).any() else pm.Normal
        likelihood(OBSERVED, line, sigma, observed=containers["data"], dims=("obs", "channel"))

    def with_data(self, table: Table, inputs: Mapping[str, Array]) -> Self:
        index = inputs["group_index"]
        if index.min() < 0 or index.max() >= len(self.groups) or (index != np.floor(index)).any():
            raise EditedModelError(
                "`group_index` now has values that are no group's position. Build a new model."
            )
        return replace(self, table=table, x=inputs["x"], group_index=index)

    def sampler(self, method: str) -> Sampler:
        return InterceptSampler(self.problem)

    def ascent(self, method: str) -> Ascent:
        return InterceptAscent(self.problem, method)

    def partitioned(self, sites: int | None) -> Partitioned:
        groups = int((self.problem.sums.size > 0).sum())
        sites = min(6, groups) if sites is None else whole_number(sites, "sites")
        if sites > groups:
            raise ValueError(
                f"`sites` is {sites} but there are only {groups} groups with data, and a site "
                f"holds whole groups. Use at most {groups} sites."
            )
        return PartitionedIntercept(self.problem, sites)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {"prior": None if self.prior is None else vars(self.prior)}, {"groups": self.groups}

    @classmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        prior = None if options["prior"] is None else InterceptPrior(**options["prior"])
        x, index = (inputs[name].to_numpy() for name in ("x", "group_index"))
        return cls(table, x, index, as_labels(pd.Index(arrays["groups"])), prior)

    def infer(self, draws: State, table: Table, inputs: Mapping[str, Any]) -> Inference:
        x = companion(inputs["x"], table, "x").values[:, 0]
        index = companion(inputs["group_index"], table, "group").values[:, 0]
        # A group that was not fitted has index -1: the mean intercept, with its spread added.
        intercepts = np.column_stack([draws["intercept"], draws["intercept_mean"]])
        mean = intercepts[:, index.astype(int)] + np.outer(draws["slope"], x)
        variance = draws["sigma"][:, None] ** 2 + np.outer(draws["intercept_sd"] ** 2, index < 0)
        y = table.values[:, 0]
        density = -0.5 * ((y - mean) ** 2 / variance + np.log(2 * np.pi * variance))
        return Inference(mean.mean(axis=0)[:, None], np.empty((len(x), 0)), np.nan_to_num(density))

    def review_chains(self, draws: State) -> str | None:
        unseen = 0.01 * np.median(draws["sigma"]) / np.sqrt(self.problem.sums.size.max())
        if self.prior is not None or np.quantile(draws["intercept_sd"], 0.02) > unseen:
            return None
        return (
            'The groups may not differ at all, and then `prior="vague"` has no proper posterior: '
            "`intercept_sd` sinks towards zero. Use the default prior."
        )

    def review(self, state: State, method: str) -> str | None:
        if state["intercept_sd"] > 100 * COLLAPSED * self.problem.scale[1]:
            return None
        return (
            "`intercept_sd` has collapsed to zero, as a mode does when groups differ little. "
            'Use `method="gibbs"` with the default prior.'
        )

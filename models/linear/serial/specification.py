"""One linear model with options."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from latentzoo.models.common.specification import Inference, Specification
from latentzoo.models.common.table import Table
from latentzoo.models.linear.serial.alignment import align_serial
from latentzoo.models.linear.serial.graph import add_serial_variables
from latentzoo.models.linear.serial.predictive import infer_serial
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.samplers.base import Ascent, Sampler, State
from latentzoo.samplers.graph import EditedModelError
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.serial.correlation import Correlation
from latentzoo.samplers.linear.serial.problem import Options, SerialProblem
from latentzoo.samplers.linear.serial.sweeps import SerialAscent, SerialSampler

_ROWS = ("noise_rows", "source_rows")


@dataclass(frozen=True, eq=False)
class SerialSpecification(LinearSpecification):
    """A linear model with delays, changing coefficients, correlated rows or blind sources."""

    family: ClassVar[str] = "serial_linear"
    optimising_methods: ClassVar[tuple[str, ...]] = ("icm",)
    inference_draws: ClassVar[int | None] = 100

    options: Options

    @property
    def independent_rows(self) -> bool:
        options = self.options
        related = options.noise_rows or options.source_rows or options.delays.any()
        return not (related or options.sources == "autoregressive" or options.varying != "no")

    @property
    def predicts_new_rows(self) -> bool:
        both = (self.options.noise_rows, self.options.source_rows)
        return not (self.serial.varies or any(rows and rows.matrix.size for rows in both))

    @cached_property
    def serial(self) -> SerialProblem:
        """The arrays and options that the kernels work on."""
        return SerialProblem(self.problem, self.table.lengths, self.options)

    def dims(self) -> dict[str, tuple[str, ...]]:
        dims = super().dims()
        for name in dims.keys() & {"coef", "loading"} if self.serial.varies else ():
            dims[name] = ("obs", *dims[name])
        added = {"step_var": ("term",), "ar_coef": ("latent", "lag"), "missing": ("gap",)}
        shapes = self.serial.shapes()
        return {
            k: dims.get(k) or added.get(k, ("obs", "obs_bis")[: len(shapes[k])]) for k in shapes
        }

    def coords(self) -> dict[str, np.ndarray]:
        coords, used = super().coords(), set().union(*self.dims().values())
        latents = [f"latent {label}" for label in self.latent_labels]
        added = {
            "obs_bis": self.table.obs,
            "term": np.array([*coords["covariate"], *latents]),
            "lag": np.arange(1, self.options.ar_order + 1),
            "gap": np.arange(self.serial.gaps.sum()),
        }
        return coords | {dim: labels for dim, labels in added.items() if dim in used}

    def add_variables(self, containers: Mapping[str, Any]) -> None:
        add_serial_variables(self.prior, self.serial, containers, self.dims())

    def with_data(self, table: Table, inputs: Mapping[str, Array]) -> Self:
        if (
            not np.array_equal(np.isnan(table.values), self.serial.gaps)
            or table.lengths != self.table.lengths
        ):
            raise EditedModelError(
                "`data` now has other rows or gaps than the graph was built for. Build a new model."
            )
        return super().with_data(table, inputs)

    def sampler(self, method: str) -> Sampler:
        return SerialSampler(self.serial)

    def ascent(self, method: str) -> Ascent:
        return SerialAscent(self.serial)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        (saved, arrays), own = super().save(), self.options._asdict()
        for name in _ROWS:
            if rows := own[name]:
                own[name] = [rows.kind, rows.name, rows.settings.tolist()]
                arrays[f"option_{name}_matrix"] = rows.matrix
        arrays |= {
            f"option_{k}": own.pop(k) for k, a in list(own.items()) if isinstance(a, np.ndarray)
        }
        return saved | {"serial": own}, arrays

    @classmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        own: dict[str, Any] = {
            k.removeprefix("option_"): a for k, a in arrays.items() if k.startswith("option_")
        }
        prior = {k: a for k, a in arrays.items() if not k.startswith("option_")}
        fields: dict[str, Any] = dict(options["serial"])
        for name in _ROWS:
            if fields[name]:
                kind, variable, settings = fields[name]
                fields[name] = Correlation(
                    kind, variable, own.pop(f"{name}_matrix"), np.array(settings)
                )
        return cls.extend(
            LinearSpecification.load(table, inputs, options, prior), Options(**fields | own)
        )

    @classmethod
    def extend(cls, plain: LinearSpecification, options: Options) -> Self:
        """Add options to a plain model."""
        inputs = (plain.table, plain.covariates, plain.source_mean, plain.latent_labels)
        return cls(*inputs, plain.free_source_cov, plain.prior, options)

    def align(self, draws: State, latent_stride: int) -> State:
        return align_serial(draws, latent_stride, self.serial, self.prior, self.blocks)

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return all but the latents and gaps, at a few rows where a variable has rows."""
        kept = super().identified(posterior).drop_vars("missing", errors="ignore")
        every = slice(None, None, -(-len(self.table.values) // 12))
        return kept.isel(obs=every, obs_bis=every, missing_dims="ignore")

    def infer(self, draws: State, table: Table, inputs: Mapping[str, Any]) -> Inference:
        labelled = table.indexed and not np.array_equal(table.rows, self.table.rows)
        if not self.predicts_new_rows and (table.lengths != self.table.lengths or labelled):
            raise ValueError(
                f"`data` must have the {len(self.table.values)} rows of the fit, since its "
                "coefficients or its correlation matrix belong to those rows. To predict more "
                "rows, add them to the fitted data as NaN."
            )
        problem = SerialProblem(self.problem_for(table, inputs), table.lengths, self.options)
        for name, rows in problem.unknown_rows.items():
            if rows.kind == "intraclass" and draws[name].min() <= rows.lowest(problem.trials):
                raise ValueError(
                    f"`data` has a trial too long for a negative intraclass `{name}`. Pass trials "
                    "no longer than the fitted ones."
                )
        inference = infer_serial(problem, draws)
        if self.independent_rows:
            return inference
        by_trial = [part.sum(axis=0) for part in table.split(inference.log_density.T)]
        return inference._replace(log_density=np.transpose(by_trial))

    def conditional_sd(self, state: State, method: str) -> State:
        return Specification.conditional_sd(self, state, method)

    def review(self, state: State, method: str) -> str | None:
        if method != "icm":
            return None
        problem, options = self.serial, self.options
        if (
            "step_var" in state
            and (state["step_var"] * problem.n * problem.p < 1.5 * options.step_scale).all()
        ):
            return (
                "The joint mode is degenerate: the random walk's steps have collapsed to nothing. "
                'Use `method="gibbs"`, or fix their size with `step_df` and `step_scale`.'
            )
        return self.collapse(self.table.values - problem.signal(state)) if problem.m else None

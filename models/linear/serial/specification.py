"""One linear model with options."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from latentzoo.models.common.draws import pool_chains
from latentzoo.models.common.specification import Inference, Specification, extended
from latentzoo.models.common.storage import split_prefixed
from latentzoo.models.common.symmetry import Block, aligning_rotations
from latentzoo.models.common.table import Table
from latentzoo.models.linear.serial.alignment import align_serial, exchangeable, rotates
from latentzoo.models.linear.serial.graph import add_serial_variables
from latentzoo.models.linear.serial.identification import (
    describe_blocks,
    spectra,
    unidentified_blocks,
    without_rotations,
)
from latentzoo.models.linear.serial.modes import describe_modes
from latentzoo.models.linear.serial.predictive import infer_blind, infer_serial
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.samplers.base import LATENTS, Ascent, Sampler, State
from latentzoo.samplers.graph import EditedModelError
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.blind.ascent import BlindAscent
from latentzoo.samplers.linear.blind.problem import BlindProblem, is_blind
from latentzoo.samplers.linear.blind.sweeps import BlindSampler
from latentzoo.samplers.linear.serial.correlation import Correlation, Trials
from latentzoo.samplers.linear.serial.problem import Options, SerialProblem
from latentzoo.samplers.linear.serial.sweeps import SerialAscent, SerialSampler

_ROWS = ("noise_rows", "source_rows")


def _pooled(draws: State) -> State:
    """Lay the chains of the parameters end to end."""
    return pool_chains(
        {k: np.asarray(a) for k, a in draws.items() if k not in {LATENTS, "missing"}}
    )


@dataclass(frozen=True, eq=False)
class SerialSpecification(LinearSpecification):
    """A linear model with delays, changing coefficients, correlated rows or blind sources."""

    family: ClassVar[str] = "serial_linear"
    inference_draws: ClassVar[int | None] = 100

    options: Options

    @property
    def optimising_methods(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("icm",) if self.blind is None else ("icm", "em")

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

    @cached_property
    def blind(self) -> BlindProblem | None:
        """Those of the kernels for blind separation, where they apply."""
        return BlindProblem(self.serial) if is_blind(self.serial) else None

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
        same_gaps = np.array_equal(np.isnan(table.values), self.serial.gaps)
        if not same_gaps or table.lengths != self.table.lengths:
            raise EditedModelError(
                "`data` now has other rows or gaps than the graph was built for. Build a new model."
            )
        return super().with_data(table, inputs)

    def sampler(self, method: str) -> Sampler:
        return SerialSampler(self.serial) if self.blind is None else BlindSampler(self.blind)

    def ascent(self, method: str) -> Ascent:
        if method == "em" and self.blind is not None:
            return BlindAscent(self.blind)
        return SerialAscent(self.serial)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        (saved, arrays), own = super().save(), self.options._asdict()
        for name in _ROWS:
            if rows := own[name]:
                own[name] = [rows.kind, rows.name, rows.settings.tolist()]
                arrays[f"option_{name}_matrix"] = rows.matrix
        for name in [name for name, value in own.items() if isinstance(value, np.ndarray)]:
            arrays[f"option_{name}"] = own.pop(name)
        return saved | {"serial": own}, arrays

    @classmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        own, prior = split_prefixed(arrays, "option_")
        fields: dict[str, Any] = dict(options["serial"])
        for name in _ROWS:
            if fields[name]:
                kind, variable, settings = fields[name]
                matrix = own.pop(f"{name}_matrix")
                fields[name] = Correlation(kind, variable, matrix, np.array(settings))
        plain = LinearSpecification.load(table, inputs, options, prior)
        return extended(cls, plain, options=Options(**fields | own))

    def align(self, draws: State, latent_stride: int) -> State:
        return align_serial(draws, latent_stride, self.serial, self.prior, self.blocks)

    def unidentified(self, draws: State) -> list[np.ndarray]:
        groups = exchangeable(self.serial, self.prior, self.blocks)
        if rotates(self.serial):
            return [group for group in groups if len(group) > 1]
        return [] if self.serial.varies else unidentified_blocks(self.serial, draws, groups)

    def block_rotations(self, loading: Array, blocks: list[np.ndarray]) -> Array:
        axes = np.eye(self.serial.m)
        free = [Block(axes[:, block], True) for block in blocks if not rotates(self.serial)]
        return aligning_rotations(loading / self.problem.guess.channel_scale[:, None], free)

    def _by_block(self, draws: State) -> State:
        """Return (chain, draw, ...) arrays that rotations within a block leave alone."""
        pooled = _pooled(draws)
        if not (blocks := self.unidentified(pooled)):
            return draws
        fixed = without_rotations(pooled, blocks, self.block_rotations(pooled["loading"], blocks))
        return draws | {name: array.reshape(draws[name].shape) for name, array in fixed.items()}

    def review_identification(self, draws: State) -> str | None:
        if self.options.sources == "gaussian" or not (blocks := self.unidentified(_pooled(draws))):
            return None
        labels = [self.latent_labels[block] for block in blocks]
        return describe_blocks(labels, self.options.sources)

    def review_chains(self, draws: State) -> str | None:
        if self.options.sources == "gaussian" or self.serial.varies:
            return None
        return describe_modes(self._by_block(draws)["loading"], self.latent_labels)

    def latent_cov(self, draws: State) -> Array:
        cov, options = super().latent_cov(draws), self.options
        if options.sources == "gaussian":
            return cov
        if options.sources == "autoregressive":
            variance = spectra(draws["ar_coef"]).mean(axis=-1)[:, None]
        elif options.student_df > 2:
            variance = np.array(options.student_df / (options.student_df - 2.0))
        else:
            raise ValueError(
                "Sources with a `student_df` of 2 or less have no variance to scale by."
            )
        return cov + (variance - 1.0) * np.eye(self.serial.m)

    def rotations(self, draws: State, rotation: str | None) -> Array:
        if self.serial.varies:
            raise ValueError(
                "`idata` has loadings that change over time. Use `lz.plot.coefficients`."
            )
        delays = self.options.delays[:, self.serial.q :]
        separated = self.options.sources != "gaussian" or np.ptp(delays, axis=1).any()
        if rotation is not None and separated:
            raise ValueError(
                f"`rotation` is {rotation!r}, which would mix again what the sources' law or their "
                "delays have separated. Pass `rotation=None`."
            )
        return super().rotations(draws, rotation)

    def mixed(self, latents: Array, loading: Array, table: Table) -> Array:
        trials, delays = Trials(table.lengths), self.options.delays[:, self.serial.q :]
        parts = (
            np.einsum("...c,...jc->...j", trials.lagged(latents, lag), loading * (delays == lag))
            for lag in np.unique(delays)
        )
        return np.asarray(sum(parts))

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return all but the latents and gaps, at a few rows where a variable has rows."""
        kept = super().identified(posterior).drop_vars("missing", errors="ignore")
        if self.options.sources != "gaussian":
            kept = kept.copy(data=self._by_block({str(k): a.to_numpy() for k, a in kept.items()}))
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
        inference = (infer_blind if is_blind(problem) else infer_serial)(problem, draws)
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
        # Steps that a firm prior holds at its own size have not collapsed, however small.
        count = max(problem.n * problem.p, 3 * options.step_df)
        if "step_var" in state and (state["step_var"] * count < 1.5 * options.step_scale).all():
            return (
                "The joint mode is degenerate: the random walk's steps have collapsed to nothing. "
                'Use `method="gibbs"`, or fix their size with `step_df` and `step_scale`.'
            )
        return self.collapse(self.table.values - problem.signal(state)) if problem.m else None

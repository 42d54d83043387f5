"""What a family tells the rest of the library about a model.

`fit`, `predict`, alignment and saving are written against `Specification` alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr

from latentzoo.models.common.checks import finite_array
from latentzoo.models.common.table import Table, as_labels
from latentzoo.samplers.base import LATENTS, Ascent, Sampler, State
from latentzoo.samplers.ep.problem import Partitioned
from latentzoo.samplers.graph import EditedModelError, mark_model
from latentzoo.samplers.kernels.dense import Array

OBSERVED = "observations"
"""The observed variable of every graph. Its values are in the container ``data``."""

type Dims = Mapping[str, tuple[str, ...]]

FAMILIES: dict[str, type["Specification"]] = {}


class ModeReport(NamedTuple):
    """What became of a search for modes."""

    table: xr.Dataset
    missed: str | None  # a warning of modes that the draws leave out
    visits: Array | None = None  # (chain, draw, mode) indicators of those that share the draws


class Inference(NamedTuple):
    """What a posterior says about a table of data."""

    prediction: Array  # (row, channel)
    latents: Array  # (row, latent)
    log_density: Array  # (draw, unit), a unit being a row or, in a time series, a trial


def averaged(by_draw: Iterable[Inference]) -> Inference:
    """Average what single draws say, and stack their (unit,) log densities."""
    prediction: Any = 0.0
    latents: Any = 0.0
    densities = []
    for one in by_draw:
        prediction += one.prediction
        latents += one.latents
        densities.append(one.log_density)
    return Inference(prediction / len(densities), latents / len(densities), np.array(densities))


class Specification(ABC):
    """The data, options and resolved prior of one model."""

    family: ClassVar[str]
    sampling_methods: ClassVar[tuple[str, ...]] = ("gibbs",)
    optimising_methods: ClassVar[tuple[str, ...]] = ("icm", "em")
    partitioned_methods: ClassVar[tuple[str, ...]] = ()
    differentiable: ClassVar[bool] = True
    """Whether NUTS applies."""
    inference_draws: ClassVar[int | None] = None
    """How many draws `predict` and its kin average over by default; None for all."""
    identified_by_latents: ClassVar[bool] = False
    """Whether `identified` and `align` need the draws of the latents."""
    bulky: ClassVar[tuple[str, ...]] = (LATENTS,)
    """The variables that a result may hold thinned."""
    latent_names: ClassVar[tuple[str, ...]] = (LATENTS,)
    """Those of them that have a row for each observation, and so are no parameters."""
    loading_unit: ClassVar[str] = "channel units"
    """What a loading changes, for the axes of plots."""
    table: Table

    def __init_subclass__(cls) -> None:
        if "family" in vars(cls):
            FAMILIES[cls.family] = cls

    @property
    def independent_rows(self) -> bool:
        """Whether rows are independent once the latents are integrated out; else trials are."""
        return False

    @property
    def predicts_new_rows(self) -> bool:
        """Whether the parameters say anything about rows other than the fitted ones."""
        return True

    @abstractmethod
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Return the dimensions of each variable in the posterior."""

    @abstractmethod
    def coords(self) -> dict[str, np.ndarray]:
        """Return the labels along each dimension."""

    def row_inputs(self) -> dict[str, tuple[str, Array]]:
        """Return the builder's other arguments with a row per observation: column dim, values."""
        return {}

    def encode_inputs(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """Turn a user's arguments for new rows into the form of `row_inputs`."""
        return inputs

    def lacking_input(self, data: Any, inputs: dict[str, Any]) -> str | None:
        """Describe what new data and their encoded inputs still need, if anything."""
        if lacking := sorted(self.row_inputs().keys() - inputs.keys()):
            return (
                f"The model was fitted with `{lacking[0]}`, so new data need it too. Pass "
                f"`{lacking[0]}=`, with one row for each new row."
            )
        return None

    def pair_inputs(self, table: Table, inputs: dict[str, Any]) -> dict[str, Any]:
        """Finish `encode_inputs` where that takes the new data, as inputs by trial do."""
        return inputs

    def select_inputs(self, runs: list[np.ndarray]) -> dict[str, Any]:
        """Return the builder's arguments that go with some unbroken runs of rows."""
        labels = self.coords()
        return {
            name: self.select(values, labels[dim], runs)
            for name, (dim, values) in self.row_inputs().items()
        }

    def select(self, values: Array, columns: np.ndarray, runs: list[np.ndarray]) -> Any:
        """Return some runs of rows as one table or, in a time series, as a list of trials."""
        if self.independent_rows:
            return pd.DataFrame(values[np.concatenate(runs)], columns=columns)
        return [pd.DataFrame(values[run], columns=columns) for run in runs]

    @abstractmethod
    def add_variables(self, containers: Mapping[str, Any]) -> None:
        """Add the random variables to the model in context."""

    @abstractmethod
    def with_data(self, table: Table, inputs: Mapping[str, Array]) -> Self:
        """Return the same model and prior on other data."""

    @abstractmethod
    def sampler(self, method: str) -> Sampler:
        """Return the sweep of one of `sampling_methods`."""

    def ascent(self, method: str) -> Ascent:
        """Return the map of one of `optimising_methods`, if there are any."""
        raise NotImplementedError

    def partitioned(self, sites: int | None) -> Partitioned:
        """Return the model in pieces, if it has `partitioned_methods`."""
        raise NotImplementedError

    @abstractmethod
    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the options, as JSON types, and the arrays that `load` needs."""

    @classmethod
    @abstractmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        """Invert `save`."""

    def optional_at_start(self) -> State:
        """Return values for the variables that a result given as `start` need not have."""
        return {}

    def align(self, draws: State, latent_stride: int) -> State:
        """Undo, in (chain, draw, ...) arrays, the symmetries that leave the posterior unchanged."""
        return draws

    def derived(self, draws: State) -> dict[str, tuple[tuple[str, ...], Array]]:
        """Return further variables of the posterior, each with its dimensions after the draw."""
        return {}

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return the quantities by which aligned chains are judged."""
        return posterior.drop_vars(LATENTS, errors="ignore")

    @abstractmethod
    def infer(self, draws: State, table: Table, inputs: Mapping[str, Any]) -> Inference:
        """Condition on a table under each of the (draw, ...) parameters, and average."""

    def entry_moments(self, draws: State) -> tuple[Array, Array] | None:
        """Return each entry's mean and deviation given all others, by draw, if it is normal."""
        return None

    def factor_maps(self, draws: State, rotation: str) -> Array:
        """Return, for each of the (draw, ...) parameters, what takes latents to rotated factors."""
        raise ValueError("`rotation` is for the linear family alone. Leave it out.")

    def conditional_sd(self, state: State, method: str) -> State:
        """Return the standard deviations that standardise a point estimate's coefficients."""
        raise ValueError(
            "`idata` is a point estimate, and this family has no standard errors for one. Fit "
            'with `method="gibbs"`.'
        )

    def review(self, state: State, method: str) -> str | None:
        """Describe what is wrong with an optimum or a posterior mean, if anything is."""
        return None

    def review_residuals(self, state: State, method: str) -> list[str]:
        """Describe what the data show, at one draw or an optimum, and the model leaves out."""
        return []

    def review_identification(self, draws: State) -> str | None:
        """Describe what the data leave open, given aligned (chain, draw, ...) arrays."""
        return None

    def review_chains(self, draws: State) -> str | None:
        """Describe what R-hat would miss in aligned (chain, draw, ...) arrays, if anything."""
        return None

    def modes(self, findings: State, draws: State | None) -> ModeReport:
        """Label a search's `findings`, and compare the draws with them."""
        raise NotImplementedError

    def build(self) -> pm.Model:
        """Return the marked PyMC graph."""
        # The kernels work in double precision, and data cast to single would look like an edit.
        with (
            pytensor.config.change_flags(floatX="float64"),
            pm.Model(coords=self.coords(), model=None) as model,
        ):
            # pm.Data refuses NaN, which these likelihoods integrate out.
            values = self.table.values
            fixed = not values.flags.writeable  # so there is no need for a copy
            containers = {"data": pytensor.shared(values, name="data", borrow=fixed)}
            model.register_data_var(containers["data"], dims=("obs", "channel"))
            for name, (dim, values) in self.row_inputs().items():
                containers[name] = pm.Data(name, values, dims=("obs", dim))
            self.add_variables(containers)
        mark_model(model, self)
        return model

    def follow(self, arrays: Mapping[str, Any], coords: Mapping[str, Any]) -> Self:
        """Return this specification with the data that the graph holds now."""
        values, own = np.asarray(arrays[OBSERVED], dtype=float), self.row_inputs()
        inputs = {name: finite_array(arrays[name], name) for name in own}
        n, p = len(coords["obs"]), self.table.values.shape[1]
        expected = {name: (n, array.shape[1]) for name, (_, array) in own.items()}
        for name, array in ({"data": values} | inputs).items():
            if array.shape != expected.get(name, (n, p)):
                raise EditedModelError(
                    f"`{name}` now has shape {array.shape}, but the model expects "
                    f"{expected.get(name, (n, p))}. Give every container the same rows in "
                    "`pm.set_data`, with `coords={'obs': ...}`, or build a new model."
                )
        for dim, labels in self.coords().items():
            if dim != "obs" and not np.array_equal(coords[dim], labels):
                raise EditedModelError(
                    f"The labels of `{dim}` have changed, but the prior was made for the old ones. "
                    "Keep the columns in their first order, or build a new model."
                )
        if np.isinf(values).any():
            raise EditedModelError("`data` now has infinite values. Correct them.")
        if np.isnan(values).any() and not np.isnan(self.table.values).any():
            raise EditedModelError(
                "`data` now has NaN, but the graph was built for complete data. Build a new "
                "model from the data with gaps."
            )
        table = replace(self.table, values=values)
        if not np.array_equal(coords["obs"], self.table.obs):
            if len(self.table.lengths) > 1 and not self.independent_rows:
                raise EditedModelError(
                    "The rows of `model` have changed, so its trials no longer line up. Build a "
                    "new model from the new data."
                )
            table = Table(values, table.columns, as_labels(coords["obs"]), (n,))
        return self.with_data(table, inputs)


def extended[S: Specification](kind: type[S], plain: Any, **added: Any) -> S:
    """Return a specification as one of a subclass, given the fields that the subclass adds."""
    return kind(**{field.name: getattr(plain, field.name) for field in fields(plain)}, **added)

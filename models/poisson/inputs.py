"""What is known about each bin besides its counts: for the kernels, for new data, and saved."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.common.design import covariate_labels
from latentzoo.models.common.table import Table, as_labels, match_columns
from latentzoo.models.poisson.conditions import Evoked, first_times, shared_times, trial_conditions
from latentzoo.models.poisson.covariates import (
    Covariates,
    completed,
    covariate_rows,
    read_covariates,
)
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.design import Design, cosines
from latentzoo.samplers.poisson.records import Indices

CONDITION = "condition_index"
"""The row input that holds each bin's position among the conditions."""


@dataclass(frozen=True, eq=False)
class KnownInputs:
    """The covariates and the evoked response; either may be absent."""

    covariates: Covariates
    evoked: Evoked | None

    def design(self, lengths: tuple[int, ...], elapsed: Indices | int = 0) -> Design:
        """Return the kernels' view; `elapsed` bins of each trial came before these.

        Past the longest fitted trial, the evoked response stays at its last value.
        """
        covariates, evoked, n = self.covariates, self.evoked, sum(lengths)
        standardised = (covariates.values - covariates.centre) / covariates.scale
        design = Design(standardised, covariates.centre, covariates.scale, np.zeros(n, np.int64))
        if evoked is None:
            return design
        position = np.arange(n) - np.repeat(np.cumsum(lengths) - lengths - elapsed, lengths)
        cell = np.minimum(position, len(evoked.times) - 1)
        if evoked.condition is not None:
            cell += len(evoked.times) * evoked.condition
        basis = cosines(len(evoked.times), evoked.terms)
        return replace(design, cell=cell, parts=evoked.parts, basis=basis)

    def row_inputs(self) -> dict[str, tuple[str, Array]]:
        """Return the graph's containers."""
        inputs = {}
        if len(self.covariates.columns):
            inputs["covariates"] = ("covariate", self.covariates.values)
        if self.evoked is not None and self.evoked.condition is not None:
            inputs[CONDITION] = ("column", self.evoked.condition[:, None].astype(float))
        return inputs

    def coords(self) -> dict[str, np.ndarray]:
        """Return the labels of the dimensions that the inputs add."""
        coords, evoked = {}, self.evoked
        if len(self.covariates.columns):
            coords["covariate"] = covariate_labels(self.covariates.columns)
        if evoked is None:
            return coords
        contrasts = [f"contrast_{k}" for k in range(1, len(evoked.names))]
        return coords | {
            "condition": evoked.names,
            "time": evoked.times,
            "frequency": np.arange(1, evoked.terms + 1),
            "evoked_part": np.array(["mean", *contrasts]),
            "evoked_level": np.array(["mean", "contrast"][: len(evoked.names)]),
            "column": np.arange(1),
        }

    def _check_times(self, table: Table) -> None:
        assert self.evoked is not None
        fitted, firsts = self.evoked.times, first_times(table)
        if fitted.dtype.kind == "f":
            late = firsts[np.abs(firsts - fitted[0]) > 0.5 * (fitted[1] - fitted[0])]
            if len(late):
                raise ValueError(
                    f"New trials begin at time {late[0]:g} but the fitted ones at {fitted[0]:g}, "
                    "and the evoked response is counted from a trial's first bin. Use the same "
                    "window, with NaN for bins that were not recorded."
                )
        if max(table.lengths) > len(fitted):
            warn(
                f"The new trials have up to {max(table.lengths)} bins but the evoked response "
                f"was fitted to {len(fitted)}. Beyond that it is held at its last value."
            )

    def encode(self, table: Table, inputs: dict[str, Any]) -> dict[str, Array]:
        """Turn a user's arguments for new trials into the form of `row_inputs`."""
        out = {}
        if "covariates" in inputs:
            given = covariate_rows(inputs["covariates"], table)
            matched = match_columns(given, self.covariates.columns, "covariates", "the fit")
            out["covariates"] = matched.values
        if self.evoked is None:
            return out
        self._check_times(table)
        if CONDITION in inputs:
            labels = trial_conditions(inputs[CONDITION], table, self.evoked.columns)[0]
            labels = np.repeat(labels, table.lengths)
            names = self.evoked.names
            if {labels.dtype.kind, names.dtype.kind} - set("iuf"):
                labels, names = labels.astype(str), names.astype(str)
            index = pd.Index(names).get_indexer(labels)
            if (index < 0).any():
                raise ValueError(
                    f"`evoked` has the condition {listing(np.unique(labels[index < 0]))}, which "
                    f"was not seen in the fit. Choose from {listing(names, 12)}, or fit again with "
                    "some trials of it."
                )
            out[CONDITION] = index[:, None].astype(float)
        return out

    def with_rows(self, table: Table, inputs: Any) -> Self:
        """Return the same prior's inputs for other bins, given in the form of `row_inputs`."""
        covariates, evoked = self.covariates, self.evoked
        values = np.empty((len(table.values), 0))
        if len(covariates.columns):
            given = replace(table, values=inputs["covariates"], columns=covariates.columns)
            values = completed(given, table, covariates.centre)
        if evoked is not None and evoked.condition is not None:
            index = np.asarray(inputs[CONDITION])[:, 0]
            if not np.isin(index, np.arange(len(evoked.names))).all():
                raise ValueError(
                    f"`{CONDITION}` must hold positions among the conditions "
                    f"{listing(evoked.names)}. Correct it, or build a new model."
                )
            evoked = replace(evoked, condition=index.astype(np.int64))
        return replace(self, covariates=replace(covariates, values=values), evoked=evoked)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return options and arrays for a result."""
        covariates, evoked = self.covariates, self.evoked
        options: dict[str, Any] = {"covariates": covariates.columns.tolist(), "evoked_terms": 0}
        arrays: dict[str, Array] = {}
        if len(covariates.columns):
            arrays |= {"covariate_centre": covariates.centre, "covariate_scale": covariates.scale}
        if evoked is not None:
            options |= {"evoked_terms": evoked.terms, "condition_columns": evoked.columns}
            arrays |= {"conditions": evoked.names, "condition_parts": evoked.parts}
        return options, arrays

    @classmethod
    def load(cls, table: Table, inputs: xr.Dataset, options: Any, arrays: dict[str, Array]) -> Self:
        """Invert `save`, taking its entries out of `arrays`. Format 1 has none of them."""
        covariates, evoked = read_covariates(None, table), None
        if "covariates" in inputs:
            standardisation = arrays.pop("covariate_centre"), arrays.pop("covariate_scale")
            columns = as_labels(options["covariates"])
            covariates = Covariates(inputs["covariates"].to_numpy(), columns, *standardisation)
        if terms := options.get("evoked_terms"):
            labelled = CONDITION in inputs
            condition = inputs[CONDITION].to_numpy()[:, 0].astype(np.int64) if labelled else None
            names, parts = as_labels(arrays.pop("conditions")), arrays.pop("condition_parts")
            evoked = Evoked(
                names, condition, parts, shared_times(table), terms, options["condition_columns"]
            )
        return cls(covariates, evoked)

"""Covariates and conditions, however the user gives them, with one row for each bin."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.common.design import covariate_labels
from latentzoo.models.common.scales import constant_columns
from latentzoo.models.common.screening import screen_covariates
from latentzoo.models.common.table import Table, as_labels, as_table, match_columns, paired
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.design import Design, condition_parts, cosines
from latentzoo.samplers.poisson.records import Indices

CONDITION = "condition_index"
"""The row input that holds each bin's position among the conditions."""
_MOST_TERMS = 40


@dataclass(frozen=True, eq=False)
class Covariates:
    """Their values, and the standardisation that the prior was made for."""

    values: Array
    columns: np.ndarray
    centre: Array
    scale: Array


@dataclass(frozen=True, eq=False)
class Evoked:
    """The shape of the evoked response. `condition` is None if trials were given no labels."""

    names: np.ndarray
    condition: Indices | None
    parts: Array
    times: np.ndarray
    terms: int


def _in_trial_order(frame: pd.DataFrame, table: Table, argument: str) -> pd.DataFrame:
    """Match rows to trials by label, if both have labels."""
    assert table.trials is not None
    mine, theirs = pd.Index(as_labels(frame.index)), pd.Index(table.trials)
    positions = pd.RangeIndex(len(frame))
    if mine.equals(theirs) or mine.equals(positions):
        return frame
    if mine.is_unique and mine.isin(theirs).all():
        return frame.iloc[mine.get_indexer(theirs)]
    if theirs.equals(positions):
        return frame
    raise ValueError(
        f"`{argument}` is labelled {listing(mine)} but the trials of `counts` are "
        f"{listing(theirs)}. Use the same labels, or pass a plain array in the trials' order."
    )


def _by_trial(value: Any, table: Table) -> pd.DataFrame | None:
    """Return covariates as a row for each trial, unless they have one for each bin."""
    trials = len(table.lengths)
    if table.trials is None or (isinstance(value, xr.DataArray) and "time" in value.dims):
        return None
    if isinstance(value, xr.DataArray) and value.ndim <= 2:
        value = value.transpose("trial", ..., missing_dims="ignore").to_pandas()
    if isinstance(value, dict | xr.Dataset | str | PathLike):
        read = as_table(value, "covariates")
        value = pd.DataFrame(read.values, read.rows, read.columns)
    if isinstance(value, pd.Series | pd.DataFrame):
        return pd.DataFrame(value) if len(value) == trials else None
    if not hasattr(value, "__len__") or np.isscalar(value) or len(value) != trials:
        return None
    shapes = [np.shape(part) for part in value]
    one_per_bin = shapes == [(length,) for length in table.lengths]
    if one_per_bin or len(set(shapes)) > 1 or len(shapes[0]) > 1:
        return None
    return pd.DataFrame(as_table(value, "covariates").values)


def covariate_rows(value: Any, table: Table, argument: str = "covariates") -> Table:
    """Return covariates with a row for each bin. They may have gaps."""
    if (frame := _by_trial(value, table)) is not None:
        each = as_table(_in_trial_order(frame, table, argument), argument)
        values = np.repeat(each.values, table.lengths, axis=0)
        return replace(table, values=values, columns=each.columns)
    if table.trials is not None and isinstance(value, xr.DataArray) and "trial" in value.dims:
        value = value if value.ndim == 3 else value.expand_dims(covariate=[value.name or 0])
        order = pd.DataFrame({"place": range(value.sizes["trial"])}, value.get_index("trial"))
        value = value.isel(trial=_in_trial_order(order, table, argument)["place"].to_numpy())
        value = value.transpose("trial", "time", ..., missing_dims="ignore")
    elif isinstance(value, np.ndarray) and value.shape == (len(table.lengths), table.lengths[0]):
        value = value if table.trials is None else value[..., None]
    try:
        return paired(value, table, argument, "counts")
    except ValueError as error:
        if table.trials is None or "Give one row" not in str(error):
            raise
        raise ValueError(
            f"{error} Or give one for each of the {len(table.trials)} trials."
        ) from None


def _complete(given: Table, table: Table, fill: Array | None) -> Array:
    """Refuse gaps in bins that have counts; elsewhere they have no effect."""
    gaps = np.isnan(given.values)
    if (lacking := gaps[table.observed_rows].any(axis=0)).any():
        raise ValueError(
            f"`covariates` has missing values in column {listing(given.columns[lacking])}. Only "
            "`counts` may have gaps: fill them in, or set those bins of the counts to NaN."
        )
    fill = given.values[table.observed_rows].mean(axis=0) if fill is None else fill
    return np.where(gaps, fill, given.values)


def read_covariates(value: Any, table: Table) -> Covariates:
    """Check the builder's `covariates`."""
    if value is None:
        return Covariates(np.empty((len(table.values), 0)), np.arange(0), np.empty(0), np.empty(0))
    given = covariate_rows(value, table)
    values = _complete(given, table, None)
    watched = values[table.observed_rows]
    if (flat := constant_columns(watched)).any():
        raise ValueError(
            f"`covariates` is constant in column {listing(covariate_labels(given.columns)[flat])}, "
            "which each neuron's baseline already covers. Drop those columns."
        )
    screen_covariates(given.with_values(watched), default_prior=True, vague=False)
    return Covariates(values, given.columns, watched.mean(axis=0), watched.std(axis=0))


def _trial_conditions(value: Any, table: Table) -> np.ndarray:
    """Return a label for each trial; several columns are joined into one."""
    trials = len(table.lengths)
    if isinstance(value, xr.DataArray) and value.ndim in {1, 2}:
        value = value.to_pandas()
    if isinstance(value, dict):
        value = pd.Series(value)
    if np.ndim(value) not in {1, 2} or len(value) != trials:
        found = f"has {len(value)} conditions" if np.ndim(value) else f"is {value!r}"
        raise ValueError(
            f"`evoked` {found} but `counts` has {trials} trials. Give one condition for each "
            "trial, or True if all are alike."
        )
    frame = pd.DataFrame(value)
    frame = frame if table.trials is None else _in_trial_order(frame, table, "evoked")
    if (lacking := frame.isna().any(axis=1).to_numpy()).any():
        raise ValueError(
            f"`evoked` has no condition for the trials at positions "
            f"{listing(np.flatnonzero(lacking))}. Drop those trials, or give them a label."
        )
    rows = frame.itertuples(index=False, name=None)
    return as_labels([row if len(row) > 1 else row[0] for row in rows])


def _shared_times(table: Table) -> np.ndarray:
    """Return the longest trial's time labels if all trials agree with them, and else positions."""
    trials = table.split(table.rows)
    longest = max(trials, key=len)
    agree = all(np.array_equal(times, longest[: len(times)]) for times in trials)
    return longest if agree and pd.Index(longest).is_unique else np.arange(len(longest))


def read_evoked(value: Any, table: Table, terms: int | None) -> Evoked | None:
    """Check the builder's `evoked`."""
    flag = isinstance(value, bool | np.bool_)
    if value is None or (flag and not value):
        return None
    watched = np.array([rows.any() for rows in table.split(table.observed_rows)])
    if watched.sum() < 2 or max(table.lengths) < 2:
        cause = "a single trial" if watched.sum() < 2 else "only one bin in each trial"
        raise ValueError(
            f"`evoked` is a time course that trials have in common, but `counts` has {cause}. "
            "Pass (trial, time, neuron) counts or a list of trials; for a continuous recording, "
            "give the stimulus as `covariates`."
        )
    times = _shared_times(table)
    terms = min(terms or _MOST_TERMS, len(times) - 1)
    if flag:
        return Evoked(np.array(["all"]), None, np.ones((1, 1)), times, terms)
    labels = np.repeat(_trial_conditions(value, table), table.lengths)
    names, condition = np.unique(labels, return_inverse=True)
    firsts = (np.cumsum(table.lengths) - table.lengths)[watched]
    trials = np.bincount(condition[firsts], minlength=len(names))
    if trials.max() == 1:
        raise ValueError(
            "`evoked` gives every trial a condition of its own, so each has a single trial to "
            "average. Group the trials, or pass a continuous variable as `covariates`."
        )
    return Evoked(names, condition, condition_parts(trials), times, terms)


@dataclass(frozen=True, eq=False)
class KnownInputs:
    """What is known about each bin besides its counts."""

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
        fitted, new = self.evoked.times, _shared_times(table)
        if fitted.dtype.kind == new.dtype.kind == "f" and len(fitted) > 1:
            shift = abs(new[0] - fitted[0]) / (fitted[1] - fitted[0])
            if shift > 0.5:
                raise ValueError(
                    f"The new trials begin at time {new[0]:g} but the fitted ones at {fitted[0]:g}, "
                    "and the evoked response is counted from a trial's first bin. Use the same "
                    "window, with NaN for bins that were not recorded."
                )
        if len(new) > len(fitted):
            warn(
                f"The new trials have up to {len(new)} bins but the evoked response was fitted to "
                f"{len(fitted)}. Beyond that it is held at its last value."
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
            labels = np.repeat(_trial_conditions(inputs[CONDITION], table), table.lengths)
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
            values = _complete(given, table, covariates.centre)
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
        arrays = {}
        if len(covariates.columns):
            arrays |= {"covariate_centre": covariates.centre, "covariate_scale": covariates.scale}
        if evoked is not None:
            options["evoked_terms"] = evoked.terms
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
            evoked = Evoked(names, condition, parts, _shared_times(table), terms)
        return cls(covariates, evoked)

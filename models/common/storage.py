"""The saved form of a model inside a result. `docs/results.md` describes the format."""

import json
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import whole_number
from latentzoo.models.common.draws import count_draws, draws_at, evenly_spaced, pool_chains
from latentzoo.models.common.specification import FAMILIES, OBSERVED, Specification
from latentzoo.models.common.table import Table, as_labels
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.graph import current_recipe

FORMAT_VERSION = 2
MODES = "modes"
THINNED = "thinned_posterior"


def labelled(
    spec: Specification, variables: Mapping[str, tuple[tuple[str, ...], Any]]
) -> xr.Dataset:
    """Attach the model's labels to arrays, and number their chains and draws."""
    dataset, labels = xr.Dataset(dict(variables)), spec.coords()
    coords = {dim: labels.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords(coords)


def _own(values: np.ndarray) -> np.ndarray:
    """Return values that no one else can change. Whole brains are read-only, and are shared."""
    return np.array(values, dtype=float, order="C", copy=values.flags.writeable or None)


def model_groups(spec: Specification) -> dict[str, xr.Dataset]:
    """Return the groups that let a result stand alone."""
    table, (options, arrays) = spec.table, spec.save()
    saved = {f"prior_{name}": array for name, array in arrays.items()}
    saved |= {"row_labels": table.rows, "trial_lengths": np.array(table.lengths)}
    saved["channel_labels"] = table.columns
    if table.trials is not None:
        saved["trial_labels"] = table.trials
    description = xr.Dataset(
        {name: ([f"{name}_{i}" for i in range(a.ndim)], a.copy()) for name, a in saved.items()},
        attrs={
            "format_version": FORMAT_VERSION,
            "family": spec.family,
            "options": json.dumps(options),
        },
    )
    if table.unit is not None:
        description.attrs["unit"] = table.unit
    groups = {
        "observed_data": labelled(spec, {OBSERVED: (("obs", "channel"), _own(table.values))}),
        "specification": description,
    }
    if table.trials is not None:  # not on the posterior, where `az.summary` trips over them
        groups["observed_data"].coords["trial"] = ("obs", np.repeat(table.trials, table.lengths))
        groups["observed_data"].coords["time"] = ("obs", table.rows)
    inputs = {name: (("obs", dim), a.copy()) for name, (dim, a) in spec.row_inputs().items()}
    return groups | ({"constant_data": labelled(spec, inputs)} if inputs else {})


def split_prefixed(arrays: Mapping[str, Any], prefix: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arrays that were saved under a prefix, without it, and the others."""
    own = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    return own, {name: a for name, a in arrays.items() if not name.startswith(prefix)}


def specification_of(source: Any) -> Specification:
    """Return the specification of a model, or the one saved in a result."""
    if not isinstance(source, xr.DataTree):
        return current_recipe(source)
    if "chain" in source.dims:
        raise ValueError(
            "`idata` is a posterior alone, as `az.thin` returns it. Put it back in its result: "
            "`idata.assign(posterior=az.thin(idata))`."
        )
    if "specification" not in source.children:
        raise ValueError(
            "`idata` does not describe a latentzoo model. If it came from `pm.sample()`, pass it "
            "through `lz.align(idata, model)`. If its model was edited, use PyMC's own functions, "
            "such as `pm.sample_posterior_predictive`."
        )
    saved = source["specification"].to_dataset()
    if saved.attrs["format_version"] > FORMAT_VERSION or saved.attrs["family"] not in FAMILIES:
        raise ValueError(
            f"`idata` holds a {saved.attrs['family']!r} model in format "
            f"{saved.attrs['format_version']}, which this latentzoo cannot read. Upgrade latentzoo."
        )
    observed = source["observed_data"].to_dataset()[OBSERVED].transpose("obs", "channel")
    if observed.sizes["obs"] != saved["row_labels"].size:
        raise ValueError(
            "`idata` has had rows selected from it, so it no longer describes its model. Pass the "
            "whole result, and select from what this function returns."
        )
    table = Table(
        _own(observed.to_numpy()),
        as_labels(observed.get_index("channel")),
        as_labels(saved["row_labels"].to_index()),
        tuple(saved["trial_lengths"].to_numpy().tolist()),
        as_labels(saved["trial_labels"].to_index()) if "trial_labels" in saved else None,
        unit=saved.attrs.get("unit"),
    )
    stored = split_prefixed({str(name): array for name, array in saved.items()}, "prior_")[0]
    arrays = {name: np.array(array, order="C") for name, array in stored.items()}
    has_inputs = "constant_data" in source.children
    inputs = source["constant_data"].to_dataset() if has_inputs else xr.Dataset()
    options = json.loads(saved.attrs["options"])
    if not pd.Index(table.columns).equals(saved["channel_labels"].to_index()):
        raise ValueError(
            "`idata` has had channels selected or reordered, so it no longer describes its model. "
            "Pass the whole result, and select from what this function returns."
        )
    return FAMILIES[saved.attrs["family"]].load(table, inputs, options, arrays)


def _with_thinned(idata: xr.DataTree) -> xr.Dataset:
    """Return every variable, at the draws for which the thinned ones were kept."""
    posterior = idata["posterior"].to_dataset()
    if THINNED not in idata.children:
        return posterior
    return xr.merge([posterior, idata[THINNED].to_dataset()], join="inner", compat="override")


def chain_draws(
    idata: xr.DataTree,
    spec: Specification,
    latents: bool = False,
    line_up: bool = True,
    optional: Container[str] = (),
) -> State:
    """Return the posterior as (chain, draw, ...) arrays, checked against the model.

    If parameters were thinned, so is the rest; or without `line_up`, they are left as they are.
    """
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise TypeError("`idata` has no posterior. Pass the result of `lz.fit(model)`.")
    posterior, labels, draws = idata["posterior"].to_dataset(), spec.coords(), {}
    thinned = set(idata[THINNED].data_vars) if THINNED in idata.children else set()
    thinned &= spec.dims().keys() - set(spec.latent_names)
    if thinned and line_up:
        posterior = _with_thinned(idata)
    for name, dims in spec.dims().items():
        if name not in posterior and (name in thinned or name in optional):
            continue
        if name in spec.latent_names and not (latents and name in posterior):
            continue
        dims, shape = ("chain", "draw", *dims), tuple(len(labels[dim]) for dim in dims)
        if name not in posterior or set(posterior[name].dims) != set(dims):
            raise ValueError(
                f"The posterior has no `{name}` with dimensions {dims}. Pass a whole result of "
                "this model; select chains and draws with lists or slices."
            )
        draws[name] = posterior[name].transpose(*dims).to_numpy()
        if draws[name].shape[2:] != shape:
            raise ValueError(
                f"The posterior's `{name}` has shape {draws[name].shape[2:]} but the model needs "
                f"{shape}. Pass a result of the same model."
            )
        for dim in dims[2:]:
            theirs, ours = posterior.get_index(dim), pd.Index(labels[dim])
            if not theirs.equals(ours) and theirs.isin(ours).all():
                raise ValueError(
                    f"The posterior's `{dim}` is not in the model's order. Pass the result as "
                    "`fit` returned it, and reorder afterwards."
                )
        if not draws[name].size:
            raise ValueError("The posterior has no draws. Check how they were selected.")
    return draws


def parameter_draws(idata: xr.DataTree, spec: Specification) -> State:
    """Return every variable but the latents as (draw, ...) arrays, chains laid end to end."""
    return pool_chains(chain_draws(idata, spec))


def latents_of(idata: xr.DataTree) -> xr.DataArray:
    """Return the draws of the latents, thinned or not."""
    for group in ("posterior", THINNED):
        if group in idata.children and LATENTS in idata[group]:
            return idata[group].to_dataset()[LATENTS]
    raise ValueError("`idata` has no latents. Pass a result of a model that has them.")


def draws_with_latents(idata: xr.DataTree, spec: Specification) -> State:
    """Return every variable as (draw, ...) arrays, at the draws whose latents were kept."""
    latents_of(idata)
    lined_up = xr.DataTree.from_dict({"posterior": _with_thinned(idata)})
    return pool_chains(chain_draws(lined_up, spec, latents=True))


def saved_specification(idata: xr.DataTree) -> Specification:
    """Return the specification that a result carries."""
    if not isinstance(idata, xr.DataTree):
        raise TypeError(f"`idata` is a {type(idata).__name__}. Pass the result of `lz.fit(model)`.")
    return specification_of(idata)


def require_aligned(idata: xr.DataTree) -> xr.DataTree:
    """Refuse to average latents or loadings over arbitrary rotations."""
    has_latents = LATENTS in saved_specification(idata).dims()
    count = idata["posterior"].sizes.get("chain", 1) * idata["posterior"].sizes.get("draw", 1)
    if has_latents and not idata.attrs.get("aligned") and count > 1:
        raise ValueError(
            "`idata` is not aligned, so its latents and loadings may average out to zero. Pass "
            "`lz.align(idata)`."
        )
    return idata


def chosen_draws(idata: xr.DataTree, spec: Specification, max_draws: int | None) -> State:
    """Return evenly spaced draws of the parameters."""
    draws = parameter_draws(idata, spec)
    count = count_draws(draws)
    most = spec.inference_draws if max_draws is None else whole_number(max_draws, "max_draws")
    if most is None or most >= count:
        return draws
    return draws_at(draws, evenly_spaced(count, most))


def prior_arrays(prior: Any) -> State:
    """Return the fields of a prior's named tuple as arrays to save."""
    return {name: np.asarray(value) for name, value in prior._asdict().items()}


def prior_fields(arrays: State) -> dict[str, Any]:
    """Invert `prior_arrays`, giving numbers back as numbers."""
    return {name: array if array.ndim else float(array) for name, array in arrays.items()}

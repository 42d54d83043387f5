"""Assemble draws into InferenceData that stands alone."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from latentzoo.extras import add_user_deterministics
from latentzoo.models.common.checks import warn
from latentzoo.models.common.specification import Specification
from latentzoo.models.common.storage import (
    THINNED,
    chain_draws,
    labelled,
    model_groups,
    specification_of,
)
from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.threads import single_threaded_blas

WARM_UP = "warmup_posterior"


def posterior_groups(spec: Specification, draws: State, stride: int = 1) -> dict[str, xr.Dataset]:
    """Label the draws. Thinned ones go in a group of their own, numbered as in the posterior."""
    variables = {
        name: (("chain", "draw", *dims), draws[name])
        for name, dims in spec.dims().items()
        if name in draws
    }
    variables |= {k: (("chain", "draw", *dims), a) for k, (dims, a) in spec.derived(draws).items()}
    groups = {}
    if stride > 1 and (names := [name for name in spec.bulky if name in variables]):
        thinned = labelled(spec, {name: variables.pop(name) for name in names})
        groups[THINNED] = thinned.assign_coords(draw=thinned["draw"] * stride)
    return {"posterior": labelled(spec, variables)} | groups


def library_attrs() -> dict[Any, Any]:
    """Return the attributes by which ArviZ knows what made a result."""
    return {"inference_library": "latentzoo", "inference_library_version": version("latentzoo")}


def assemble(
    spec: Specification, groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]
) -> xr.DataTree:
    """Add the model's description to the groups of a result."""
    idata = xr.DataTree.from_dict(dict(groups) | model_groups(spec))
    idata.attrs = library_attrs() | dict(attrs)
    idata["posterior"].attrs |= library_attrs()
    if "latent" in idata["posterior"].coords:  # where `az.thin`, which drops all others, keeps it
        idata["posterior"]["latent"].attrs["aligned"] = int(attrs.get("aligned", 0))
    return idata


def align(idata: xr.DataTree, model: pm.Model | None = None) -> xr.DataTree:
    """Undo the rotations, sign flips and relabellings that leave the posterior unchanged.

    `fit` does this itself. Use it on the output of `pm.sample`, which it also completes so that
    `predict`, `score` and the plots work on it.

    Parameters
    ----------
    idata : DataTree
        Draws from a latentzoo model. It is not changed.
    model : pymc.Model, optional
        The model that was sampled. A result of `fit` needs it only for your own deterministics.

    Returns
    -------
    DataTree

    Examples
    --------
    >>> import latentzoo as lz, pymc as pm
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, n_factors=2)
    >>> with model:
    ...     raw = pm.sample(200, chains=2, cores=1, quiet=True)
    >>> lz.z_scores(lz.align(raw, model))["loading"].shape
    (15, 2)
    """
    spec = specification_of(idata if model is None else model)
    draws, stride = chain_draws(idata, spec, latents=True, line_up=False), 1
    groups = {str(name): node.to_dataset() for name, node in idata.children.items()}
    posterior = groups["posterior"]
    if "latents_sd" in posterior:
        draws["latents_sd"] = posterior["latents_sd"].to_numpy()
    if THINNED in groups:
        stride = int(idata.attrs["latent_stride"])
        if not np.array_equal(posterior["draw"][::stride], groups[THINNED]["draw"]):
            raise ValueError(
                "`idata` has thinned latents that no longer line up with its draws. Align it "
                "before selecting draws."
            )
        draws |= {str(name): array.to_numpy() for name, array in groups[THINNED].items()}
    kept = posterior.sizes["draw"]
    if WARM_UP in groups:  # aligned in one go, so that both have the same orientation
        early = {k: groups[WARM_UP][k].transpose(*posterior[k].dims).to_numpy() for k in draws}
        draws = {name: np.concatenate([draws[name], early[name]], axis=1) for name in draws}
    with single_threaded_blas():
        draws = spec.align(draws, stride)
    aligned = posterior_groups(spec, {name: a[:, :kept] for name, a in draws.items()}, stride)
    if WARM_UP in groups:
        early = {name: array[:, kept:] for name, array in draws.items()}
        aligned[WARM_UP] = posterior_groups(spec, early)["posterior"]
    for name, dataset in aligned.items():
        numbering = {dim: groups[name][dim].to_numpy() for dim in ("chain", "draw")}
        groups[name] = dataset.assign_coords(numbering).assign_attrs(groups[name].attrs)
    # Deterministics may depend on the orientation, so with the model they are computed again.
    stale = {v.name for v in model.deterministics} if model is not None else set()
    others = {k: v for k, v in posterior.items() if k not in groups["posterior"] and k not in stale}
    if others and model is None and not idata.attrs.get("aligned"):
        warn(
            f"{list(others)} may depend on the orientation, and are left out. Pass `model` to "
            "compute them again.",
            UserWarning,
        )
        others = {}
    groups["posterior"] = groups["posterior"].assign(others)
    result = assemble(
        spec,
        groups,
        {"method": "pymc"} | {str(k): v for k, v in idata.attrs.items()} | {"aligned": 1},
    )
    if model is not None:
        add_user_deterministics(result, model)
    return result

"""Fit a model that belongs to no family, by the updates derived from its graph."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import arviz as labelling

from latentzoo.checkpoints import open_graph_checkpoint
from latentzoo.diagnostics import ConvergenceWarning, check_chains, check_divergences
from latentzoo.driving import Request, drive_ascent, drive_chains
from latentzoo.models.common.checks import warn
from latentzoo.models.common.symmetry import Block, aligning_rotations
from latentzoo.results import add_user_deterministics, library_attrs
from latentzoo.runs import run_nuts
from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.memory import latent_stride
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.open.ascent import OpenAscent
from latentzoo.samplers.open.derived import Derived, UpdateWarning
from latentzoo.samplers.open.sweeps import OpenSampler
from latentzoo.samplers.open.symmetry import Symmetry, symmetries


def _aligned(symmetry: Symmetry, draws: State) -> State:
    """Align (draw, ...) arrays by their smallest variable that can pin every factor down."""
    count = len(next(iter(draws.values())))
    tables = [
        symmetry.as_rows(k, draws[k]).reshape(count, -1, symmetry.size) for k in symmetry.axes
    ]
    anchor = min(tables, key=lambda table: (table.shape[1] <= symmetry.size, table.shape[1]))
    # Rows weigh alike, whatever their units.
    lengths = np.sqrt((anchor**2).mean(axis=(0, 2), keepdims=True))
    blocks = [Block(np.eye(symmetry.size)[:, group], len(group) > 1) for group in symmetry.groups]
    return symmetry.turn(draws, aligning_rotations(anchor / lengths, blocks))


def align_factors(found: list[Symmetry], draws: State) -> State:
    """Undo the symmetries in (chain, draw, ...) arrays."""
    flat = {name: array.reshape(-1, *array.shape[2:]) for name, array in draws.items()}
    for symmetry in found:
        flat = _aligned(symmetry, flat)
    return {name: array.reshape(draws[name].shape) for name, array in flat.items()}


def labelled_result(model: pm.Model, draws: State) -> xr.DataTree:
    """Label (chain, draw, ...) arrays as `pm.sample` would, and add the deterministics."""
    coords, dims = labelling.coords_and_dims_for_inferencedata(model)
    label = partial(labelling.dict_to_dataset, coords=coords, dims=dims)
    groups = {"posterior": label(draws).assign_attrs(library_attrs())}
    data = {
        "observed_data": labelling.find_observations(model),
        "constant_data": labelling.find_constants(model),
    }
    groups |= {name: label(arrays, sample_dims=[]) for name, arrays in data.items() if arrays}
    idata = xr.DataTree.from_dict(groups)
    add_user_deterministics(idata, model)
    return idata


def _last_states(start: Any, derived: Derived) -> list[State] | None:
    if start is None:
        return None
    posterior: Any = start["posterior"] if isinstance(start, xr.DataTree) else {}
    for name, unknown in derived.structure.unknowns.items():
        if name not in posterior or posterior[name].shape[2:] != unknown.shape:
            raise ValueError(
                f"`start` has no draws of `{name}` with shape {unknown.shape}. Pass an earlier "
                "result of the same model."
            )
    last = {name: posterior[name].to_numpy()[:, -1] for name in derived.structure.unknowns}
    chains = range(start["posterior"].sizes["chain"])
    return [{name: array[chain] for name, array in last.items()} for chain in chains]


def _finish(
    derived: Derived,
    draws: State,
    stats: Mapping[str, Any],
    request: Request,
    attrs: dict[str, Any],
) -> xr.DataTree:
    if faulty := [name for name, array in draws.items() if not np.isfinite(array).all()]:
        raise FloatingPointError(
            f"Draws of {faulty} are not finite. Rescale the data, or use more informative priors."
        )
    found = symmetries(derived)
    idata = labelled_result(derived.model, align_factors(found, draws))
    if request.method == "gibbs":
        attrs |= check_chains(idata["posterior"].to_dataset(), request.method)
    if found and not request.align:
        idata = labelled_result(derived.model, draws)
    if stats:
        numbering = {dim: idata["posterior"][dim].to_numpy() for dim in ("chain", "draw")}
        idata["sample_stats"] = xr.Dataset(stats, numbering)
    idata.attrs = library_attrs() | attrs | {"aligned": int(request.align and bool(found))}
    return idata


def _sample(derived: Derived, request: Request) -> xr.DataTree:
    for concern in derived.concerns():
        warn(concern, UpdateWarning)
    if not derived.plan.claimed and request.checkpoint is None and request.executor is None:
        return run_nuts(derived.model, None, request, {})
    sampler, starts = OpenSampler(derived), _last_states(request.start, derived)
    latent_stride(sampler, request.chains, request.draws, np.inf)
    sampler.load_kernels()
    trace, attrs = drive_chains(
        sampler, request, 1, starts, partial(open_graph_checkpoint, derived)
    )
    stats = {name: (("chain", "draw"), array > 0) for name, array in trace.statistics.items()}
    idata = _finish(derived, trace.draws, stats, request, attrs)
    check_divergences(idata, "Try a non-centred form of the variables that are left to it.")
    return idata


def _optimise(derived: Derived, request: Request) -> xr.DataTree:
    ascent = OpenAscent(derived)
    best, stats, attrs = drive_ascent(ascent, request, _last_states(request.start, derived))
    if vanished := ascent.vanished(best):
        warn(
            f"The joint mode is degenerate: {vanished} went to zero, as the scales of effects "
            'often do. Use `method="gibbs"`, or a prior that vanishes at zero.',
            ConvergenceWarning,
        )
    draws = {name: np.asarray(value)[None, None] for name, value in best.items()}
    return _finish(derived, draws, stats, request, attrs)


def run_derived(model: pm.Model, request: Request, check: bool) -> xr.DataTree:
    """Run "gibbs" or "icm" on any model."""
    derived = Derived(model, check=check)
    with single_threaded_blas():
        try:
            return (_sample if request.method == "gibbs" else _optimise)(derived, request)
        except np.linalg.LinAlgError as error:
            raise FloatingPointError(
                "A conditional precision became singular to rounding error. Look in `model` for "
                "very wide priors on terms that the data cannot tell apart, and narrow them."
            ) from error

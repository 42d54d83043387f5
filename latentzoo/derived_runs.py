"""Fit a model that belongs to no family, by the updates derived from its graph."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import arviz as labelling

from latentzoo.checkpoints import keep_to_saved_updates, open_graph_checkpoint
from latentzoo.diagnostics import ConvergenceWarning, check_chains, check_divergences
from latentzoo.driving import Request, drive_ascent, drive_chains
from latentzoo.models.common.checks import warn
from latentzoo.models.common.orientation import orient
from latentzoo.nuts import without_sparse_data
from latentzoo.results import add_user_deterministics, library_attrs
from latentzoo.runs import run_nuts
from latentzoo.samplers.base import State, Update
from latentzoo.samplers.drivers.memory import latent_stride
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.open.ascent import OpenAscent
from latentzoo.samplers.open.derived import Derived, Unreadable, UpdateWarning, left_to_pymc
from latentzoo.samplers.open.remainder import TARGET_ACCEPT
from latentzoo.samplers.open.rules.check import CENTRE
from latentzoo.samplers.open.rules.scale_priors import LEAST_SCALE, MOST_SCALE
from latentzoo.samplers.open.sweeps import OpenSampler

_NEAR_THE_END, _NEGLIGIBLE = 1e10, 0.002
"""A factor from the end of a scale's range, and the share of its draws that may lie so near."""


def labelled_result(model: pm.Model, draws: State) -> xr.DataTree:
    """Label (chain, draw, ...) arrays as `pm.sample` would, and add the deterministics."""
    coords, dims = labelling.coords_and_dims_for_inferencedata(model)
    label = partial(labelling.dict_to_dataset, coords=coords, dims=dims)
    groups = {"posterior": label(draws).assign_attrs(library_attrs())}
    with without_sparse_data(model):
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


def _check_range(derived: Derived, draws: State) -> bool:
    """Warn of scales whose posterior goes on beyond the range in which they are sampled."""
    structure = derived.structure
    scales = [
        name
        for name in derived.plan.claimed
        if structure.unknowns[name].rv in structure.expand.positive and structure.terms_with(name)
    ]
    low, high = _NEAR_THE_END * LEAST_SCALE, MOST_SCALE / _NEAR_THE_END
    near = {name: (draws[name] < low) | (draws[name] > high) for name in scales}
    if beyond := [name for name in scales if (near[name].mean(axis=(0, 1)) > _NEGLIGIBLE).any()]:
        warn(
            f"Draws of {beyond} reach {LEAST_SCALE:g} or {MOST_SCALE:g}, where floating point "
            "cuts off their posterior. Give them a prior with a lighter tail, such as "
            "`pm.HalfNormal`.",
            ConvergenceWarning,
        )
    return not beyond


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
    oriented = orient(derived.graph, draws)
    idata = labelled_result(derived.model, oriented.draws)
    if request.method == "gibbs":
        attrs |= check_chains(idata["posterior"].to_dataset(), request.to_run_longer)
        attrs["converged"] *= _check_range(derived, draws)
    if oriented.draws is not draws and not request.align:
        idata = labelled_result(derived.model, draws)
    if stats:
        numbering = {dim: idata["posterior"][dim].to_numpy() for dim in ("chain", "draw")}
        idata["sample_stats"] = xr.Dataset(stats, numbering)
    idata.attrs = library_attrs() | attrs | {"aligned": int(request.align and oriented.aligned)}
    return idata


def _leave_to_pymc(model: pm.Model, request: Request, target_accept: float | None) -> xr.DataTree:
    options = {} if target_accept is None else {"target_accept": target_accept}
    return run_nuts(model, None, replace(request, method="nuts"), options)


def _sample(derived: Derived, request: Request) -> xr.DataTree:
    if request.checkpoint is not None:
        keep_to_saved_updates(derived, request.checkpoint)
    for concern in derived.concerns():
        warn(concern, UpdateWarning)
    if not derived.plan.claimed and request.checkpoint is None and request.executor is None:
        return _leave_to_pymc(derived.model, request, derived.target_accept)
    sampler, starts = OpenSampler(derived), _last_states(request.start, derived)
    optimisers = () if derived.plan.left else ("icm",)
    latent_stride(sampler, request.chains, request.draws, np.inf, optimisers)
    sampler.load_kernels()
    trace, attrs = drive_chains(
        sampler, request, 1, starts, partial(open_graph_checkpoint, derived)
    )
    stats = {name: (("chain", "draw"), array > 0) for name, array in trace.statistics.items()}
    idata = _finish(derived, trace.draws, stats, request, attrs)
    check_divergences(idata, derived.target_accept or TARGET_ACCEPT, request.checkpoint is not None)
    return idata


def _optimise(derived: Derived, request: Request) -> xr.DataTree:
    ascent = OpenAscent(derived)
    best, stats, attrs = drive_ascent(ascent, request, _last_states(request.start, derived))
    if vanished := ascent.vanished(best):
        warn(
            f"The joint mode is degenerate: {vanished} went to zero, as the scales of effects "
            'often do. Use `method="gibbs"`, or a prior that vanishes at zero faster than any '
            "power, such as `pm.LogNormal`.",
            ConvergenceWarning,
        )
    draws = {name: np.asarray(value)[None, None] for name, value in best.items()}
    return _finish(derived, draws, stats, request, attrs)


def _require_gibbs(error: Unreadable, method: str) -> None:
    if method != "gibbs":
        raise ValueError(
            f'`method="icm"` has no updates, because {error}. Use `pm.find_MAP`, or sample.'
        ) from error


def derived_updates(model: pm.Model, method: str) -> Sequence[Update]:
    """Describe a sweep of "gibbs" or "icm" on any model."""
    try:
        derived = Derived(model)
    except Unreadable as error:
        _require_gibbs(error, method)
        return left_to_pymc(model, {rv.name: str(error) for rv in model.free_RVs})
    return derived.updates if method == "gibbs" else OpenAscent(derived).updates


def run_derived(
    model: pm.Model, request: Request, check: bool, target_accept: float | None = None
) -> xr.DataTree:
    """Run "gibbs" or "icm" on any model."""
    try:
        derived = Derived(model, check=check, target_accept=target_accept)
    except Unreadable as error:
        _require_gibbs(error, request.method)
        if request.checkpoint is not None or request.executor is not None:
            raise ValueError(
                f"`checkpoint` and `executor` need latentzoo's own chains, and {error}. Leave "
                "them out, and PyMC will sample it."
            ) from error
        warn(error.concern(), UpdateWarning)
        return _leave_to_pymc(model, request, target_accept)
    with single_threaded_blas():
        try:
            return (_sample if request.method == "gibbs" else _optimise)(derived, request)
        except np.linalg.LinAlgError as error:
            raise FloatingPointError(
                f"A conditional precision became singular to rounding error. {CENTRE}, and narrow "
                "very wide priors on terms that the data cannot tell apart."
            ) from error

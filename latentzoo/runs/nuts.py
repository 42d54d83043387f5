"""The engine that calls on PyMC: nutpie if it is installed, and otherwise PyMC's own samplers."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from latentzoo.extras import COPIES, affordable, bytes_per_draw, is_sparse, without_sparse_data
from latentzoo.models.common.checks import optional_module, warn
from latentzoo.models.common.storage import chain_draws
from latentzoo.runs.families import FamilyTarget
from latentzoo.runs.request import Request
from latentzoo.runs.target import Groups, Outcome, Target
from latentzoo.samplers.base import DIVERGING
from latentzoo.samplers.drivers.interrupts import holding, pressed
from latentzoo.samplers.drivers.memory import latent_stride, require_memory
from latentzoo.samplers.steps import leave_to_nuts


def _options(target: Target, request: Request) -> dict[str, Any]:
    """Return the arguments of `pm.sample`, apart from `draws`."""
    model, options = target.model, dict(request.options)
    if options.get("nuts_sampler") == "nutpie":
        optional_module("nutpie", "nuts", '`nuts_sampler="nutpie"`')
    start = None if request.start is None else target.last_states(request.start)[0]
    if isinstance(target, FamilyTarget):
        sampler, spec = target.sampler("gibbs"), target.spec
        latent_stride(sampler, request.chains, request.draws, np.inf, target.optimisers)
        start = start or sampler.start(np.random.default_rng(request.seed))
        lacking = {rv.name for rv in model.free_RVs} - set(
            options.get("var_names") or model.named_vars
        )
        if lacking & set(spec.dims()) - set(spec.latent_names):
            raise ValueError(
                f"`var_names` leaves out {sorted(lacking)}, which the result needs. Add them, or "
                'call `pm.sample(nuts_sampler="pymc", var_names=...)` inside `with model:`.'
            )
    if start is not None:
        options.setdefault("initvals", {k: v for k, v in start.items() if k in model.named_vars})
    inputs = graph_inputs(model.basic_RVs + model.potentials)
    if any(isinstance(x, SharedVariable) and is_sparse(x) for x in inputs):
        options.setdefault("nuts_sampler", "pymc")  # nutpie takes dense containers only
    # PyMC's checks would complain about unaligned draws; ours follow alignment.
    defaults = {"compute_convergence_checks": False, "quiet": not request.progressbar}
    defaults |= {
        name: getattr(request, name) for name in ("tune", "chains", "cores", "progressbar")
    }
    return defaults | {"model": model, "random_seed": request.seed} | options


def _within_memory(model: pm.Model, draws: int) -> dict[str, Any]:
    """Refuse more draws than can be kept, or leave out the deterministics that cannot."""
    sizes = bytes_per_draw(model, model.free_RVs + model.deterministics)
    if len(affordable(sizes, draws)) == len(sizes):
        return {}
    names = [rv.name for rv in model.free_RVs]
    needed = COPIES * draws * sum(sizes[name] for name in names)
    require_memory(needed, f"{draws:,} draws", "Lower `draws` or `chains`.")
    return {"var_names": names}


def _finished(raw: xr.DataTree, thin: int) -> Groups:
    """Return every `thin`-th draw. After Ctrl-C, keep the most that some chains have all made."""
    groups = {str(name): node.to_dataset() for name, node in raw.children.items()}
    stats, kept = groups["sample_stats"], dict[str, Any]()
    if pressed():  # nutpie fills the rest with NaN
        counts = [a.count("draw").to_numpy() for a in stats.values() if a.dims == ("chain", "draw")]
        made = np.min([each for each in counts if each.any()] or [np.zeros(1, int)], axis=0)
        count = max(made, key=lambda count: count * (made >= count).sum())
        if not count:
            raise KeyboardInterrupt("Interrupted during warm-up, before there were any draws.")
        kept = {"chain": np.flatnonzero(made >= count), "draw": slice(count)}
    if thin > 1 and DIVERGING in stats:
        stats[DIVERGING] = stats[DIVERGING].rolling(draw=thin, min_periods=1).max() > 0
    for name, group in groups.items():
        if "draw" in group.dims:
            early = name.startswith("warmup")
            group = group.isel(chain=kept.get("chain", slice(None))) if early else group.isel(kept)
            group = group if early else group.isel(draw=slice(thin - 1, None, thin))
            groups[name] = group.assign_coords(
                {k: range(group.sizes[k]) for k in ("chain", "draw")}
            )
    return groups


def run_nuts(target: Target, request: Request, stack: ExitStack) -> Outcome:
    """Run `pm.sample`. It cannot go on from where it stopped, so a longer run begins afresh."""
    model, options = target.model, _options(target, request)

    def sample(doublings: int, seconds: float) -> Outcome:
        draws = request.draws * 2**doublings
        chosen = {} if "var_names" in options else _within_memory(model, request.chains * draws)
        with leave_to_nuts(), without_sparse_data(model), holding(False):
            raw = pm.sample(draws, **options, **chosen)
        stack.enter_context(holding())
        if pressed() and doublings:
            raise KeyboardInterrupt  # the shorter run is whole
        groups = _finished(raw, 2**doublings)
        if pressed():
            warn("Interrupted. Returning the draws made so far.", UserWarning)
        seconds += float(groups["posterior"].attrs["sampling_time"])
        arrays = {}
        if isinstance(target, FamilyTarget):
            posterior = xr.DataTree.from_dict({"posterior": groups["posterior"]})
            arrays = chain_draws(posterior, target.spec, latents=True)
            groups["sample_stats"] = groups["sample_stats"].drop_attrs()
        attrs = {"sampling_time": seconds, "extended": doublings}
        advice, longer = "Raise `draws` and `tune`", lambda _: sample(doublings + 1, seconds)
        diverged = np.any(groups["sample_stats"].get(DIVERGING, False))  # which time cannot mend
        return Outcome("chains", arrays, groups, attrs, 1, advice, None if diverged else longer)

    return sample(0, 0.0)

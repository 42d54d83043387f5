"""Run a sampler, an optimiser or NUTS on a checked request, and assemble its result."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from latentzoo.checkpoints import open_checkpoint
from latentzoo.diagnostics import ConvergenceWarning, check_chains, check_divergences
from latentzoo.driving import MAX_ITERATIONS, Request, drive_ascent, drive_chains
from latentzoo.ep.run import Run, propagate
from latentzoo.models.common.checks import ResidualWarning, warn
from latentzoo.models.common.specification import Specification
from latentzoo.models.common.storage import THINNED, chain_draws, labelled
from latentzoo.nuts import sample_nuts
from latentzoo.results import WARM_UP, align, assemble, posterior_groups
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.drivers.memory import latent_stride
from latentzoo.samplers.drivers.threads import single_threaded_blas

_USUAL_TARGET_ACCEPT = 0.8
_EP_ROUNDS = 200


def _last_states(start: xr.DataTree, spec: Specification) -> list[State]:
    """Return the last draw of each chain of an earlier result."""
    optional = spec.optional_at_start()
    try:
        draws = chain_draws(start, spec, optional=optional)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`start` cannot be continued. {error}") from None
    states = [
        optional | {name: a[c, -1] for name, a in draws.items()}
        for c in range(start["posterior"].sizes["chain"])
    ]
    posterior = start["posterior"].to_dataset()
    if (
        LATENTS in spec.dims()
        and LATENTS in posterior
        and posterior.sizes["obs"] == len(spec.table.values)
    ):
        for c, state in enumerate(states):
            state[LATENTS] = posterior[LATENTS][c, -1].to_numpy()
    return states


def _finish_chains(
    spec: Specification,
    draws: State,
    stride: int,
    stats: xr.Dataset,
    request: Request,
    **attrs: Any,
) -> xr.DataTree:
    """Align, diagnose and label the draws of any sampler."""
    for name, array in draws.items():
        if not np.isfinite(array).all():
            raise FloatingPointError(
                f"Draws of `{name}` are not finite. Rescale `data`, or use a more informative "
                "`prior`."
            )
    aligned = spec.align(draws, stride)
    groups = posterior_groups(spec, aligned, stride)
    if left_open := spec.review_identification(aligned):
        warn(left_open, UserWarning)
    if doubt := spec.review_chains(aligned):
        warn(doubt, ConvergenceWarning)
    attrs |= check_chains(spec.identified(groups["posterior"]), request.to_run_longer)
    attrs["converged"] *= doubt is None
    mean = {name: array.mean(axis=(0, 1)) for name, array in aligned.items() if name != LATENTS}
    if fault := spec.review(mean, request.method):
        warn(fault, ConvergenceWarning)
    last = {name: array[0, -1] for name, array in aligned.items() if name != LATENTS}
    for omission in spec.review_residuals(last, request.method):
        warn(omission, ResidualWarning)
    if not request.align:
        groups = posterior_groups(spec, draws, stride)
    if stats.data_vars:
        groups["sample_stats"] = stats
    return assemble(spec, groups, attrs | {"latent_stride": stride, "aligned": int(request.align)})


def run_sampler(spec: Specification, request: Request) -> xr.DataTree:
    """Run the chains of one of the family's samplers."""
    sampler, chains = spec.sampler(request.method), request.chains
    budget = request.latent_budget or sampler.default_budget
    stride = latent_stride(sampler, chains, request.draws, budget, spec.optimising_methods)
    if stride > 1:
        names = ", ".join(name for name in sampler.bulky if name in sampler.shapes)
        warn(
            f"The {names} would exceed `latent_budget` ({budget / 1e9:.2g} GB), so one draw in "
            f"{stride} is kept, in `idata.{THINNED}`. latentzoo's functions allow for that, "
            "but `pm.sample_posterior_predictive` will draw them anew from their prior.",
            UserWarning,
        )
    starts = None if request.start is None else _last_states(request.start, spec)
    trace, attrs = drive_chains(sampler, request, stride, starts, partial(open_checkpoint, spec))
    stats = labelled(spec, {name: (("chain", "draw"), a) for name, a in trace.statistics.items()})
    return _finish_chains(spec, trace.draws, stride, stats, request, **attrs)


def run_optimiser(spec: Specification, request: Request) -> xr.DataTree:
    """Find the best optimum of one of the family's optimisers."""
    starts = None if request.start is None else _last_states(request.start, spec)
    best, stats, attrs = drive_ascent(spec.ascent(request.method), request, starts)
    if fault := spec.review(best, request.method):
        warn(fault, ConvergenceWarning)
    for omission in spec.review_residuals(best, request.method):
        warn(omission, ResidualWarning)
    draws = {name: np.asarray(value)[None, None] for name, value in best.items()}
    draws = spec.align(draws, 1) if request.align else draws
    if left_open := spec.review_identification(draws):
        warn(left_open, UserWarning)
    groups = posterior_groups(spec, draws)
    return assemble(spec, groups | {"sample_stats": labelled(spec, stats)}, attrs)


def run_partitioned(spec: Specification, request: Request, options: dict[str, Any]) -> xr.DataTree:
    """Run expectation propagation on the family's own sites."""
    known = ["sites", "executor", "schedule", "damping", "checkpoint"]
    if unknown := sorted(options.keys() - known) + ["start"] * (request.start is not None):
        raise TypeError(f'`fit` has no argument {unknown} with `method="ep"`, which takes {known}.')
    sampler = spec.sampler("gibbs")
    latent_stride(sampler, request.chains, request.draws, np.inf, spec.optimising_methods)
    problem = spec.partitioned(options.pop("sites", None))
    by_default = request.max_iterations == MAX_ITERATIONS
    run = Run(
        draws=request.draws,
        chains=request.chains,
        random_seed=request.seed if request.seed_given else None,
        progressbar=request.progressbar,
        tolerance=request.tolerance,
        max_iterations=_EP_ROUNDS if by_default else request.max_iterations,
        checkpoint=request.checkpoint,
        executor=request.executor,
        **options,
    )
    draws, groups, attrs = propagate(problem, run)
    if fault := spec.review_chains(draws):
        attrs["converged"] = 0
        warn(fault, ConvergenceWarning)
    return assemble(spec, posterior_groups(spec, draws) | groups, attrs)


def run_nuts(
    model: pm.Model, spec: Specification | None, request: Request, options: dict[str, Any]
) -> xr.DataTree:
    """Run NUTS; `spec` is None unless the graph is a builder's."""
    if spec is not None:
        sampler = spec.sampler("gibbs")
        latent_stride(sampler, request.chains, request.draws, np.inf, spec.optimising_methods)
        rng = np.random.default_rng(request.seed)
        state = (
            sampler.start(rng) if request.start is None else _last_states(request.start, spec)[0]
        )
        options.setdefault("initvals", {k: v for k, v in state.items() if k in model.named_vars})
    elif request.start is not None:
        last = request.start["posterior"].to_dataset().isel(chain=0, draw=-1)
        names = [rv.name for rv in model.free_RVs if rv.name in last]
        options.setdefault("initvals", {name: last[name].to_numpy() for name in names})
    lacking = {rv.name for rv in model.free_RVs} - set(options.get("var_names") or model.named_vars)
    if spec is not None and lacking & set(spec.dims()) - set(spec.latent_names):
        raise ValueError(
            f"`var_names` leaves out {sorted(lacking)}, which the result needs. Add them, or call "
            '`pm.sample(nuts_sampler="pymc", var_names=...)` inside `with model:`.'
        )
    raw = sample_nuts(
        model,
        draws=request.draws,
        tune=request.tune,
        chains=request.chains,
        cores=request.cores,
        random_seed=request.seed,
        progressbar=request.progressbar,
        **options,
    )
    stats, posterior = raw["sample_stats"].to_dataset(), raw["posterior"].to_dataset()
    attrs = {"sampling_time": float(posterior.attrs["sampling_time"])}
    if spec is None:
        raw.attrs |= attrs | check_chains(posterior, request.to_run_longer)
        idata = raw
    else:
        draws = chain_draws(raw, spec, latents=True)
        with single_threaded_blas():
            idata = _finish_chains(spec, draws, 1, stats.drop_attrs(), request, **attrs)
        extra = [rv.name for rv in model.free_RVs if rv.name not in draws]
        idata["posterior"] = idata["posterior"].to_dataset().assign(posterior[extra].data_vars)
        for name in raw.children.keys() - idata.children.keys():  # those that `options` asked for
            idata[name] = raw[name].to_dataset()
        if request.align and WARM_UP in idata.children:
            idata = align(idata, model)
    check_divergences(idata, options.get("target_accept") or _USUAL_TARGET_ACCEPT)
    return idata

"""Run a sampler, an optimiser or NUTS on a checked request, and assemble its result."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from latentzoo.checkpoints import open_checkpoint, resume
from latentzoo.diagnostics import ConvergenceWarning, check_chains
from latentzoo.ep.run import Run, propagate
from latentzoo.models.common.checks import ResidualWarning, warn
from latentzoo.models.common.specification import Specification
from latentzoo.models.common.storage import THINNED, chain_draws, labelled
from latentzoo.nuts import sample_nuts
from latentzoo.progress import announce_compiling, progress
from latentzoo.results import assemble, posterior_groups
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.drivers.chains import run_chains
from latentzoo.samplers.drivers.executors import ExecutorChain, place
from latentzoo.samplers.drivers.memory import latent_stride
from latentzoo.samplers.drivers.optimise import maximise
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.drivers.workers import in_processes


@dataclass(frozen=True)
class Request:
    """The checked arguments of `fit`."""

    method: str
    draws: int
    tune: int | None
    chains: int
    cores: int
    seed: int
    seed_given: bool
    progressbar: bool
    start: xr.DataTree | None
    align: bool
    thin: int | None
    latent_budget: float | None
    starts: int | None
    tolerance: float | None
    max_iterations: int
    checkpoint: Path | None
    executor: Any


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
    if doubt := spec.review_chains(aligned):
        warn(doubt, ConvergenceWarning)
    attrs |= check_chains(spec.identified(groups["posterior"]), request.method)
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
    return assemble(spec, groups, attrs | {"latent_stride": stride})


def run_sampler(spec: Specification, request: Request) -> xr.DataTree:
    """Run the chains of one of the family's samplers."""
    sampler, chains = spec.sampler(request.method), request.chains
    budget = request.latent_budget or sampler.default_budget
    stride = latent_stride(sampler, chains, request.draws, budget)
    if stride > 1:
        names = ", ".join(name for name in sampler.bulky if name in sampler.shapes)
        warn(
            f"The {names} would exceed `latent_budget` ({budget / 1e9:.2g} GB), so one draw in "
            f"{stride} is kept, in `idata.{THINNED}`. latentzoo's functions allow for that, "
            "but `pm.sample_posterior_predictive` will draw them anew from their prior.",
            UserWarning,
        )
    tune = sampler.default_tune if request.tune is None else request.tune
    announce_compiling(request.progressbar and sampler.needs_compiling())
    began = time.perf_counter()
    given = None if request.start is None else (_last_states(request.start, spec) * chains)[:chains]
    checkpoint, seed, states = None, request.seed, given
    if request.checkpoint is not None:
        settings = {"`method`": request.method, "`chains`": chains, "`tune`": tune}
        settings |= {"`thin`": request.thin, "thinning by `latent_budget`": stride}
        checkpoint = open_checkpoint(request.checkpoint, spec, settings, given, request.seed)
        resume(checkpoint, request.seed_given, request.draws)
        seed, states = checkpoint.seed, checkpoint.starts or given
    rngs = np.random.default_rng(seed).spawn(chains)
    states = states or [sampler.start(rng) for rng in rngs]
    if checkpoint is not None:
        checkpoint.starts = states
    label, total = f"{request.method}, {chains} chains", chains * (tune + request.draws)
    begun = [sampler.chain(state, rng, tune) for state, rng in zip(states, rngs, strict=True)]
    if elsewhere := request.executor is not None:
        where = request.executor, place(request.executor, sampler)
        begun = [ExecutorChain(*where, *pair, tune) for pair in zip(begun, states, strict=True)]
    with (
        in_processes(begun, sampler.holds_gil and request.cores > 1 and not elsewhere) as running,
        progress(label, total, request.progressbar) as report,
    ):
        trace = run_chains(
            sampler,
            running,
            tune=tune,
            draws=request.draws,
            thin=request.thin,
            latent_stride=stride,
            cores=chains if elsewhere else request.cores,
            report=report,
            checkpoint=checkpoint,
        )
    seconds = time.perf_counter() - began
    if trace.stopped is not None:
        cause = "Interrupted." if isinstance(trace.stopped, KeyboardInterrupt) else trace.stopped
        remedy = "Pass them as `start=`" if checkpoint is None else "Repeat the call"
        warn(f"{cause} Returning the draws made so far. {remedy} to go on.", UserWarning)
    stats = labelled(spec, {name: (("chain", "draw"), a) for name, a in trace.statistics.items()})
    attrs = {"sampling_time": seconds, "tune": tune, "thin": trace.thin, "random_seed": str(seed)}
    return _finish_chains(spec, trace.draws, stride, stats, request, **attrs)


def run_optimiser(spec: Specification, request: Request) -> xr.DataTree:
    """Climb from each start and keep the best optimum."""
    ascent, rng = spec.ascent(request.method), np.random.default_rng(request.seed)
    ascent.cores = request.cores
    tolerance = request.tolerance or ascent.default_tolerance
    announce_compiling(request.progressbar and ascent.needs_compiling())
    began = time.perf_counter()
    if request.start is None:
        states = ascent.starts(rng, request.starts)
    else:
        states = _last_states(request.start, spec)
    optima = []
    with progress(f"{request.method}, iterations", None, request.progressbar) as report:
        for state in states:
            optima.append(
                maximise(
                    ascent,
                    state,
                    tolerance=tolerance,
                    max_iterations=request.max_iterations,
                    report=report,
                )
            )
            if optima[-1].interrupted:
                break
    finals = np.array([optimum.objective[-1] for optimum in optima])
    if not np.isfinite(finals).any():
        raise FloatingPointError(
            "The objective is not finite. Rescale `data`, or use a more informative `prior`."
        )
    # Among starts that reach the same height, take the first that converged.
    level = finals >= np.nanmax(finals) - 1e-6
    best = max((o for o, top in zip(optima, level, strict=True) if top), key=lambda o: o.converged)
    if not best.converged:
        cause = "was interrupted" if best.interrupted else "has not converged"
        warn(
            f"{request.method} {cause} after {len(best.objective)} iterations: the optimum is an "
            f"estimated {best.distance:.1g} away and `tolerance` is {tolerance:g}. Raise "
            "`max_iterations`, continue with `start=`, or use fewer latents.",
            ConvergenceWarning,
        )
    if fault := spec.review(best.state, request.method):
        warn(fault, ConvergenceWarning)
    for omission in spec.review_residuals(best.state, request.method):
        warn(omission, ResidualWarning)
    draws = {name: np.asarray(value)[None, None] for name, value in best.state.items()}
    point = ("chain", "draw")
    stats = {
        "objective": ((*point, "iteration"), best.objective[None, None]),
        "converged": (point, [[best.converged]]),
        "distance": (point, [[best.distance]]),
        "start_objective": ((*point, "start"), finals[None, None]),
    }
    groups = posterior_groups(spec, spec.align(draws, 1) if request.align else draws)
    attrs = {"sampling_time": time.perf_counter() - began, "converged": int(best.converged)}
    return assemble(spec, groups | {"sample_stats": labelled(spec, stats)}, attrs)


def run_partitioned(spec: Specification, request: Request, options: dict[str, Any]) -> xr.DataTree:
    """Run expectation propagation on the family's own sites."""
    known = ["sites", "executor", "schedule", "damping", "checkpoint"]
    if unknown := sorted(options.keys() - known) + ["start"] * (request.start is not None):
        raise TypeError(f'`fit` has no argument {unknown} with `method="ep"`, which takes {known}.')
    latent_stride(spec.sampler("gibbs"), request.chains, request.draws, np.inf)
    problem = spec.partitioned(options.pop("sites", None))
    run = Run(
        draws=request.draws,
        chains=request.chains,
        random_seed=request.seed if request.seed_given else None,
        progressbar=request.progressbar,
        tolerance=request.tolerance,
        max_iterations=min(request.max_iterations, 200),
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
    """Run NUTS; `spec` is None if the graph was edited."""
    if spec is not None:
        sampler = spec.sampler("gibbs")
        latent_stride(sampler, request.chains, request.draws, np.inf)
        rng = np.random.default_rng(request.seed)
        state = (
            sampler.start(rng) if request.start is None else _last_states(request.start, spec)[0]
        )
        options.setdefault("initvals", {k: v for k, v in state.items() if k in model.named_vars})
    elif request.start is not None:
        last = request.start["posterior"].to_dataset().isel(chain=0, draw=-1)
        names = [rv.name for rv in model.free_RVs if rv.name in last]
        options.setdefault("initvals", {name: last[name].to_numpy() for name in names})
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
        raw.attrs |= attrs | check_chains(posterior, "nuts")
        idata = raw
    else:
        draws = chain_draws(raw, spec, latents=True)
        with single_threaded_blas():
            idata = _finish_chains(spec, draws, 1, stats.drop_attrs(), request, **attrs)
        extra = [rv.name for rv in model.free_RVs if rv.name not in draws]
        idata["posterior"] = idata["posterior"].to_dataset().assign(posterior[extra].data_vars)
    if divergences := int(stats["diverging"].sum()):
        idata.attrs["converged"] = 0
        warn(
            f"NUTS diverged {divergences} times, so its draws may be biased. Raise "
            "`target_accept`, for example to 0.95.",
            ConvergenceWarning,
        )
    return idata

"""The engines that drive a sampler's chains, and an optimiser."""

import textwrap
import time
from contextlib import ExitStack
from functools import partial

import numpy as np
import xarray as xr

from latentzoo.models.common.checks import ConvergenceWarning, warn
from latentzoo.models.common.storage import THINNED
from latentzoo.progress import announce_compiling, progress
from latentzoo.runs.identity import start_digest
from latentzoo.runs.request import Request
from latentzoo.runs.target import Groups, Outcome, Target
from latentzoo.samplers.base import Sampler, State
from latentzoo.samplers.drivers.chains import Run, Settings
from latentzoo.samplers.drivers.checkpoint import Checkpoint, Identity, locked
from latentzoo.samplers.drivers.executors import ExecutorChain, place
from latentzoo.samplers.drivers.interrupts import holding, pressed
from latentzoo.samplers.drivers.memory import latent_stride
from latentzoo.samplers.drivers.optimise import maximise
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.drivers.workers import WorkerLost, in_processes

_LONGEST_LABEL = 40


def open_checkpoint(
    request: Request, kind: str, identity: Identity, stack: ExitStack
) -> Checkpoint:
    """Take the request's file for as long as the fit lasts."""
    stack.enter_context(locked(request.checkpoint))
    complain = partial(warn, category=UserWarning)
    return Checkpoint(request.checkpoint, kind, identity, request.seed, complain)


def _statistics(arrays: State, last_dims: tuple[str, ...] = ()) -> Groups:
    """Label statistics by chain and draw. Those with a third axis take `last_dims` in turn."""
    dims = iter(last_dims)
    stats = xr.Dataset(
        {k: (["chain", "draw", *[next(dims) for _ in a.shape[2:]]], a) for k, a in arrays.items()}
    )
    return {"sample_stats": stats.assign_coords({k: range(n) for k, n in stats.sizes.items()})}


def _settings(sampler: Sampler, target: Target, request: Request) -> Settings:
    budget = request.latent_budget or sampler.default_budget
    stride = latent_stride(sampler, request.chains, request.draws, budget, target.optimisers)
    tune = sampler.default_tune if request.tune is None else request.tune
    target_accept = request.options.get("target_accept")
    return Settings(request.chains, tune, request.draws, request.thin, stride, target_accept)


def _prepare(run: Run, target: Target, request: Request, stack: ExitStack) -> tuple[int, bool]:
    """Bring a run to its start or its checkpoint; return its seed, and if it warms up again."""
    settings, starts, saved, seed = run.settings, None, None, request.seed
    if request.start is not None:
        starts = (target.last_states(request.start) * settings.chains)[: settings.chains]
    if request.checkpoint is not None:
        identity = target.identity()
        given = {k: getattr(settings, k) for k in ("chains", "tune", "thin", "target_accept")}
        given |= {"method": request.method, "start": start_digest(starts)}
        identity.exact.update({f"`{name}`": value for name, value in given.items()})
        run.checkpoint = open_checkpoint(request, "chains", identity, stack)
        saved, seed = run.checkpoint.read(request.random_seed is not None), run.checkpoint.seed
    if saved is None:
        run.begin(starts, seed)
    return seed, saved is not None and run.resume(saved, seed)


def _announce_thinning(run: Run, request: Request) -> None:
    sampler = run.sampler
    names = ", ".join(name for name in sampler.bulky if name in sampler.shapes)
    budget = request.latent_budget or sampler.default_budget
    cause = f"would exceed `latent_budget` ({budget / 1e9:.2g} GB)"
    cause = cause if run.settings.stride > 1 else "are thinned in `checkpoint`"
    warn(
        f"The {names} {cause}, so one draw in {run.store.stride} is kept, in `idata.{THINNED}`. "
        "latentzoo's functions allow for that, but `pm.sample_posterior_predictive` will draw them "
        "anew from their prior.",
        UserWarning,
    )


def _place_chains(run: Run, request: Request, stack: ExitStack) -> int:
    """Move the chains to where they will run; return how many can run at once."""
    if (executor := request.executor) is not None:
        placed = place(executor, run.sampler)
        for each in run.recorders:
            each.chain = ExecutorChain(executor, placed, each.chain, each.start, run.settings.tune)
        return request.chains
    if run.sampler.holds_gil and request.cores > 1:
        stand_ins = stack.enter_context(in_processes([each.chain for each in run.recorders]))
        for each, stand_in in zip(run.recorders, stand_ins, strict=True):
            each.chain = stand_in
    return request.cores


def _explain_stop(stop: BaseException, target: Target, request: Request) -> bool:
    """Warn that a run ended early; return whether a chain failed, which casts doubt on the rest."""
    if failed := not isinstance(stop, KeyboardInterrupt | WorkerLost):
        is_singular = isinstance(stop, np.linalg.LinAlgError)
        cause = target.if_singular if is_singular else f"{type(stop).__name__}: {stop}"
        warn(f"A chain failed. {cause} Returning the draws made so far.", ConvergenceWarning)
    else:
        cause = "Interrupted." if isinstance(stop, KeyboardInterrupt) else str(stop)
        remedy = "Pass them as `start=`" if request.checkpoint is None else "Repeat the call"
        warn(f"{cause} Returning the draws made so far. {remedy} to go on.", UserWarning)
    return failed


def run_chains(target: Target, request: Request, stack: ExitStack) -> Outcome:
    """Run the chains of a sampler."""
    stack.enter_context(single_threaded_blas())
    sampler = target.sampler(request.method)
    sampler.cores = request.cores
    run = Run(sampler, _settings(sampler, target, request))
    announce_compiling(request.progressbar and sampler.needs_compiling())
    sampler.load_kernels()
    began = time.perf_counter()
    seed, warms_again = _prepare(run, target, request, stack)
    if run.store.stride > 1:
        _announce_thinning(run, request)
    cores = _place_chains(run, request, stack)
    stack.enter_context(holding())

    def advance(label: str) -> Outcome:
        if warms_again and run.to_make and not run.stage:
            warn(
                "The sampler has changed since `checkpoint` was written. Its draws are kept, and "
                "each chain warms up again before it goes on from its last one.",
                UserWarning,
            )
        with progress(label, run.to_make, request.progressbar) as report:
            stop = run.advance(cores, report)
        if (draws := run.trace()) is None:
            if stop is not None and not isinstance(stop, KeyboardInterrupt):
                raise stop
            raise KeyboardInterrupt("Interrupted during warm-up, before there were any draws.")
        statistics = {name: draws.pop(name) for name in list(draws) if name not in sampler.shapes}
        attrs = {"sampling_time": time.perf_counter() - began, "random_seed": str(seed)}
        unfinished = int(stop is not None and run.doublings > 0)
        attrs |= {"thin": run.thin // 2**unfinished, "extended": run.doublings - unfinished}
        attrs["tune"] = run.settings.tune
        if stop is not None and _explain_stop(stop, target, request):
            attrs["converged"] = 0
        advice = "Raise `draws` or `thin`, and `tune`"
        if request.checkpoint is not None:  # it refuses other settings
            advice = "Raise `draws`; or `thin` and `tune`, with a new `checkpoint`"
        groups, further = _statistics(statistics), None if stop else doubled
        rest = run.store.stride, advice, further, run.findings
        return Outcome("chains", draws, groups, attrs, *rest)

    def doubled(reason: str) -> Outcome:
        run.double()
        return advance(f"extending: {textwrap.shorten(reason, _LONGEST_LABEL, placeholder='...')}")

    return advance(f"{request.method}, {request.chains} chains")


def run_optimiser(target: Target, request: Request, stack: ExitStack) -> Outcome:
    """Climb from each start, and return the best optimum."""
    stack.enter_context(single_threaded_blas())
    starts = None if request.start is None else target.last_states(request.start)
    ascent = target.ascent(request.method)
    ascent.cores = request.cores
    tolerance = request.tolerance or ascent.default_tolerance
    announce_compiling(request.progressbar and ascent.needs_compiling())
    began = time.perf_counter()
    starts = starts or ascent.starts(np.random.default_rng(request.seed), request.n_starts)
    stack.enter_context(holding())
    with progress(f"{request.method}, iterations", None, request.progressbar) as report:

        def go_on() -> bool:
            report(1)
            return not pressed()

        climb = partial(
            maximise, ascent, tolerance=tolerance, max_iterations=request.max_iterations
        )
        optima = [
            climb(state, go_on=go_on) for k, state in enumerate(starts) if not (k and pressed())
        ]
    finals = np.array([optimum.objective[-1] for optimum in optima])
    if not np.isfinite(finals).any():
        raise FloatingPointError(
            "The objective is not finite. Rescale `data`, or use a more informative `prior`."
        )
    # Among starts that reach the same height, take the first that converged.
    level = finals >= np.nanmax(finals) - 1e-6
    best = max((o for o, top in zip(optima, level, strict=True) if top), key=lambda o: o.converged)
    if not best.converged:
        cause = "was interrupted" if pressed() else "has not converged"
        warn(
            f"{request.method} {cause} after {len(best.objective)} iterations: the optimum is an "
            f"estimated {best.distance:.1g} away and `tolerance` is {tolerance:g}. Raise "
            "`max_iterations`, continue with `start=`, or fit a smaller model.",
            ConvergenceWarning,
        )
    stats = {"objective": best.objective, "converged": best.converged, "distance": best.distance}
    draws, statistics = (
        {name: np.asarray(value)[None, None] for name, value in values.items()}
        for values in (best.state, stats | {"start_objective": finals})
    )
    attrs = {"sampling_time": time.perf_counter() - began, "converged": int(best.converged)}
    groups = _statistics(statistics, ("iteration", "start"))
    return Outcome("point", draws, groups, attrs, findings=ascent.findings())

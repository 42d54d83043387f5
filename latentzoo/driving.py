"""Drive any sampler or optimiser as a checked request asks, with progress and warnings."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from latentzoo.checkpoints import resume
from latentzoo.diagnostics import ConvergenceWarning
from latentzoo.models.common.checks import warn
from latentzoo.progress import announce_compiling, progress
from latentzoo.samplers.base import Ascent, Sampler, State
from latentzoo.samplers.drivers.chains import Trace, run_chains
from latentzoo.samplers.drivers.checkpoint import Checkpoint
from latentzoo.samplers.drivers.executors import ExecutorChain, place
from latentzoo.samplers.drivers.optimise import maximise
from latentzoo.samplers.drivers.workers import in_processes

MAX_ITERATIONS = 5000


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

    @property
    def to_run_longer(self) -> str:
        """The advice for chains that have not converged."""
        if self.method == "nuts":
            return "Raise `draws` and `tune`"
        if self.checkpoint is not None:  # it refuses other settings
            return "Raise `draws`; or `thin` and `tune`, with a new `checkpoint`"
        return "Raise `draws` or `thin`, and `tune`"


def drive_chains(
    sampler: Sampler,
    request: Request,
    stride: int,
    starts: list[State] | None,
    describe_run: Callable[..., Checkpoint],
) -> tuple[Trace, dict[str, Any]]:
    """Return the draws and the result's attributes. `describe_run` opens a checkpoint."""
    chains = request.chains
    tune = sampler.default_tune if request.tune is None else request.tune
    announce_compiling(request.progressbar and sampler.needs_compiling())
    began = time.perf_counter()
    given = starts and (starts * chains)[:chains]
    checkpoint, seed, states = None, request.seed, given
    if request.checkpoint is not None:
        settings = {"`method`": request.method, "`chains`": chains, "`tune`": tune}
        settings |= {"`thin`": request.thin, "thinning by `latent_budget`": stride}
        checkpoint = describe_run(request.checkpoint, settings, given, request.seed)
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
    attrs = {"sampling_time": seconds, "tune": tune, "thin": trace.thin, "random_seed": str(seed)}
    return trace, attrs


def drive_ascent(
    ascent: Ascent, request: Request, starts: list[State] | None
) -> tuple[State, dict[str, Any], dict[str, Any]]:
    """Climb from each start; return the best optimum, its statistics and the attributes."""
    ascent.cores = request.cores
    tolerance = request.tolerance or ascent.default_tolerance
    announce_compiling(request.progressbar and ascent.needs_compiling())
    began = time.perf_counter()
    states = starts or ascent.starts(np.random.default_rng(request.seed), request.starts)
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
            "`max_iterations`, continue with `start=`, or fit a smaller model.",
            ConvergenceWarning,
        )
    point = ("chain", "draw")
    stats = {
        "objective": ((*point, "iteration"), best.objective[None, None]),
        "converged": (point, [[best.converged]]),
        "distance": (point, [[best.distance]]),
        "start_objective": ((*point, "start"), finals[None, None]),
    }
    attrs = {"sampling_time": time.perf_counter() - began, "converged": int(best.converged)}
    return best.state, stats, attrs

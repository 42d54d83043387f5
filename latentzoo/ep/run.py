"""The engine of expectation propagation, from building the sites to the groups of the result."""

import time
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from latentzoo.models.common.checks import (
    ConvergenceWarning,
    choice,
    listing,
    positive_number,
    warn,
)
from latentzoo.models.common.table import as_labels
from latentzoo.progress import progress
from latentzoo.results import library_attrs
from latentzoo.runs.engines import open_checkpoint
from latentzoo.runs.families import FamilyTarget
from latentzoo.runs.request import MAX_ITERATIONS, Request
from latentzoo.runs.target import Outcome
from latentzoo.samplers.drivers.checkpoint import Identity
from latentzoo.samplers.drivers.interrupts import holding
from latentzoo.samplers.drivers.memory import latent_stride
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.ep import gaussian
from latentzoo.samplers.ep.coordinator import Coordinator
from latentzoo.samplers.ep.problem import Partitioned, Setup
from latentzoo.samplers.ep.rounds import Progress, Settings, one_round

HISTORY, APPROXIMATION = "ep_history", "ep_approximation"
_ROUNDS_OF_A_FAMILY = 200


def _settings(request: Request, default_tolerance: float) -> Settings:
    """Check the arguments that steer the rounds."""
    damping = positive_number(request.options.get("damping", 1.0), "damping")
    if damping > 1:
        raise ValueError(f"`damping` is {damping:g}. Pass the share of a step to take, up to 1.")
    schedule = choice(
        request.options.get("schedule", "parallel"), "schedule", ["parallel", "serial"]
    )
    tolerance = request.tolerance or default_tolerance
    return Settings(schedule == "serial", damping, tolerance, request.max_iterations)


def _groups(state: Progress, parameters: list[str], problem: Partitioned) -> dict[str, xr.Dataset]:
    sites, d = list(problem.partitions), len(parameters)
    matrix, offset = problem.coordinates or (np.eye(d), np.zeros(d))
    means, roots = zip(
        *(gaussian.mean_and_root(r["approximation"]) for r in state.history), strict=True
    )
    mean, root = np.array(means) @ matrix.T + offset, matrix @ np.array(roots)
    factors = gaussian.mapped(state.factors[:-1], matrix, offset)
    columns = {
        name: np.array([record[name] for record in state.history]) for name in state.history[0]
    }
    history: dict[str, Any] = {
        name: ("round", columns[name]) for name in ("change", "noise", "error")
    }
    history |= {
        "mean": (("round", "parameter"), mean),
        "sd": (("round", "parameter"), np.linalg.norm(root, axis=2)),
    }
    columns |= {
        "indefinite": columns["least_precision"] < -1e-6,
        "repaired": columns["repaired"] > 0,
    }
    for name in (
        "site_change",
        "damping",
        "least_precision",
        "indefinite",
        "repaired",
        "divergent",
        "failures",
    ):
        history[name] = (("round", "site"), columns[name][:, : len(sites)])
    square = ("parameter", "parameter_bis")
    approximation = {
        "mean": ("parameter", mean[-1]),
        "cov": (square, root[-1] @ root[-1].T),
        "site_precision": (("site", *square), factors[..., :-1]),
        "site_shift": (("site", "parameter"), factors[..., -1]),
    }
    coords = {"site": as_labels(sites), "parameter": parameters}
    return {
        HISTORY: xr.Dataset(history, coords | {"round": 1 + np.arange(len(state.history))}),
        APPROXIMATION: xr.Dataset(approximation, coords | {"parameter_bis": parameters}),
    }


def _review(history: xr.Dataset, converged: bool, settings: Settings) -> bool:
    """Warn of anything amiss, and return whether all is well."""
    last, sites = history.isel(round=-1), history["site"].to_numpy()
    repaired, divergent = (
        sites[last["repaired"]],
        sites[history["divergent"][-3:].mean("round") > 0.005],
    )
    if not converged:
        noisy = last["change"] < 5 * last["noise"]
        warn(
            f"EP has not converged after {history.sizes['round']} rounds: its error is an "
            f"estimated {float(last['error']):.2g} standard deviations and `tolerance` is "
            f"{settings.tolerance:g}. "
            + (
                "Raise `site_draws` or `max_iterations`."
                if noisy
                else "Raise `max_iterations`, lower `damping`, or use fewer sites."
            )
            + (
                f" The precision of site {listing(repaired)} had to be repaired."
                if len(repaired)
                else ""
            ),
            ConvergenceWarning,
        )
    if len(divergent):
        warn(
            f"NUTS diverged in site {listing(divergent)}, which may bias the result. Raise "
            "`target_accept`, or give local variables a non-centred form.",
            ConvergenceWarning,
        )
    return converged and not len(divergent)


def _iterate(
    problem: Partitioned, sites: Coordinator, setup: Setup, request: Request, stack: ExitStack
) -> Progress:
    """Continue from the checkpoint, if there is one, and write it after every round."""
    settings = _settings(request, problem.default_tolerance)
    state, checkpoint, sites.seed = Progress(setup.factors), None, request.seed
    if request.checkpoint is not None:
        exact = {"sites": list(map(str, sites.labels)), "shared variables": setup.parameters}
        identity = Identity(
            exact | {"tilted moments": problem.moments}, setup.fingerprint, "data or prior"
        )
        checkpoint = open_checkpoint(request, "ep", identity, stack)
        if saved := checkpoint.read(request.random_seed is not None):
            state = Progress(saved["factors"], saved["history"])
            sites.seed, sites.states = checkpoint.seed, saved["sites"]
            sites.rounds = [len(state.history)] * len(sites.labels)
    try:
        with progress("ep, rounds", None, request.progressbar) as report:
            report(len(state.history))
            for _ in range(len(state.history), settings.max_iterations):
                if state.converged(settings.tolerance):
                    break
                following = one_round(state, sites.tilted, setup.log_prior, settings)
                following.history[-1]["failures"] = sites.failures
                state, sites.failures = following, 0 * sites.failures
                if checkpoint is not None:
                    checkpoint.write(vars(state) | {"sites": sites.states})
                report(1)
    except KeyboardInterrupt:
        if checkpoint is not None or not state.history:
            raise
        warn("Interrupted: drawing from the approximation so far.", UserWarning)
    except np.linalg.LinAlgError as error:
        raise FloatingPointError(
            "The approximation became singular. Give every shared variable a proper prior, lower "
            "`damping`, or use fewer sites."
        ) from error
    return state


def propagate(problem: Partitioned, request: Request, stack: ExitStack) -> Outcome:
    """Run the rounds, then draw the shared parameters and each site's local ones."""
    settings, began = _settings(request, problem.default_tolerance), time.perf_counter()
    stack.enter_context(single_threaded_blas())
    saves = request.checkpoint is not None
    with Coordinator(problem.factory, problem.partitions, request.executor, saves) as sites:
        with progress("ep, building the sites", 1, request.progressbar) as report:
            setup = problem.setup(sites.describe())
            report(1)
        built = time.perf_counter()
        state = _iterate(problem, sites, setup, request, stack)
        stack.enter_context(holding())
        mean, root = gaussian.mean_and_root(state.approximation)
        shape = request.chains, request.draws, len(mean)
        shared = mean + np.random.default_rng(sites.seed).standard_normal(shape) @ root.T
        local = sites.local_draws(state.approximation - state.factors[:-1], shared)
    groups = _groups(state, setup.parameters, problem)
    attrs = {
        "random_seed": str(sites.seed),
        "converged": int(_review(groups[HISTORY], state.converged(settings.tolerance), settings)),
        "tolerance": settings.tolerance,
        "indefinite_sites": int(groups[HISTORY]["indefinite"].any("round").sum()),
        "setup_time": built - began,
        "sampling_time": time.perf_counter() - built,
    }
    draws = problem.named(shared, local)
    if isinstance(draws, xr.Dataset):
        groups = {"posterior": draws.assign_attrs(library_attrs())} | groups
        draws = {}
    return Outcome("independent", draws, groups, attrs)


def run_partitioned(target: FamilyTarget, request: Request, stack: ExitStack) -> Outcome:
    """Run expectation propagation on a family's own sites."""
    known = ["sites", "executor", "schedule", "damping", "checkpoint"]
    if unknown := sorted(request.options.keys() - known) + ["start"] * (request.start is not None):
        raise TypeError(f'`fit` has no argument {unknown} with `method="ep"`, which takes {known}.')
    latent_stride(target.sampler("gibbs"), request.chains, request.draws, np.inf, target.optimisers)
    if request.max_iterations == MAX_ITERATIONS:
        request.max_iterations = _ROUNDS_OF_A_FAMILY
    return propagate(target.spec.partitioned(request.options.get("sites")), request, stack)

"""One run of expectation propagation, from building the sites to the groups of the result."""

import time
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from latentzoo.diagnostics import ConvergenceWarning
from latentzoo.models.common.checks import (
    checked_seed,
    checkpoint_path,
    choice,
    listing,
    positive_number,
    warn,
    whole_number,
)
from latentzoo.models.common.table import as_labels
from latentzoo.progress import progress
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.ep import checkpoint as saving
from latentzoo.samplers.ep import gaussian
from latentzoo.samplers.ep.coordinator import Coordinator
from latentzoo.samplers.ep.problem import Partitioned, Setup
from latentzoo.samplers.ep.rounds import Progress, Settings, one_round

HISTORY, APPROXIMATION = "ep_history", "ep_approximation"


@dataclass(frozen=True, kw_only=True)
class Run:
    """The arguments of `expectation_propagation` that do not depend on the model."""

    draws: int
    chains: int
    random_seed: Any
    progressbar: bool
    tolerance: float | None
    max_iterations: int
    executor: Any = None
    schedule: str = "parallel"
    damping: float = 1.0
    checkpoint: str | PathLike[str] | None = None

    def settings(self, default_tolerance: float) -> Settings:
        """Check the arguments that steer the rounds."""
        if positive_number(self.damping, "damping") > 1:
            raise ValueError(
                f"`damping` is {self.damping}. Pass the share of a step to take, up to 1."
            )
        return Settings(
            choice(self.schedule, "schedule", ["parallel", "serial"]) == "serial",
            float(self.damping),
            positive_number(
                default_tolerance if self.tolerance is None else self.tolerance, "tolerance"
            ),
            whole_number(self.max_iterations, "max_iterations"),
        )


class Outcome(NamedTuple):
    """A finished run."""

    posterior: Any
    groups: dict[str, xr.Dataset]
    attrs: dict[str, Any]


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
    problem: Partitioned, sites: Coordinator, setup: Setup, run: Run, settings: Settings
) -> Progress:
    """Continue from the checkpoint, if there is one, and write it after every round."""
    path, state, sites.seed = (
        checkpoint_path(run.checkpoint),
        Progress(setup.factors),
        checked_seed(run.random_seed),
    )
    identity = {
        "sites": list(map(str, sites.labels)),
        "shared variables": setup.parameters,
        "tilted moments": problem.moments,
    }
    if path is not None and path.exists():
        saved = saving.load(path)
        saving.require_same(
            saved, identity, setup.fingerprint, None if run.random_seed is None else sites.seed
        )
        state, sites.seed, sites.states = saved.progress, saved.seed, saved.states
        sites.rounds = [len(state.history)] * len(sites.labels)
    try:
        with progress("ep, rounds", None, run.progressbar) as report:
            report(len(state.history))
            while len(state.history) < settings.max_iterations and not state.converged(
                settings.tolerance
            ):
                following = one_round(state, sites.tilted, setup.log_prior, settings)
                following.history[-1]["failures"], sites.failures = (
                    sites.failures,
                    0 * sites.failures,
                )
                state = following
                if path is not None:
                    saving.save(
                        path,
                        saving.Checkpoint(
                            identity, setup.fingerprint, sites.seed, state, sites.states
                        ),
                    )
                report(1)
    except KeyboardInterrupt:
        if path is not None or not state.history:
            raise
        warn("Interrupted: drawing from the approximation so far.", UserWarning)
    except np.linalg.LinAlgError as error:
        raise FloatingPointError(
            "The approximation became singular. Give every shared variable a proper prior, lower "
            "`damping`, or use fewer sites."
        ) from error
    return state


def propagate(problem: Partitioned, run: Run) -> Outcome:
    """Run the rounds, then draw the shared parameters and each site's local ones."""
    settings, began = run.settings(problem.default_tolerance), time.perf_counter()
    shape = whole_number(run.chains, "chains"), whole_number(run.draws, "draws")
    with (
        single_threaded_blas(),
        Coordinator(
            problem.factory,
            problem.partitions,
            run.executor,
            checkpoint_path(run.checkpoint) is not None,
        ) as sites,
    ):
        with progress("ep, building the sites", 1, run.progressbar) as report:
            setup = problem.setup(sites.describe())
            report(1)
        built = time.perf_counter()
        state = _iterate(problem, sites, setup, run, settings)
        mean, root = gaussian.mean_and_root(state.approximation)
        shared = (
            mean + np.random.default_rng(sites.seed).standard_normal((*shape, len(mean))) @ root.T
        )
        local = sites.local_draws(state.approximation - state.factors[:-1], shared)
    groups = _groups(state, setup.parameters, problem)
    converged = _review(groups[HISTORY], state.converged(settings.tolerance), settings)
    attrs = {
        "method": "ep",
        "random_seed": str(sites.seed),
        "converged": int(converged),
        "tolerance": settings.tolerance,
        "indefinite_sites": int(groups[HISTORY]["indefinite"].any("round").sum()),
        "setup_time": built - began,
        "sampling_time": time.perf_counter() - built,
    }
    return Outcome(problem.named(shared, local), groups, attrs)

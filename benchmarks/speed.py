"""Worst-case effective samples per second, beside nutpie in the same run on the same cores.

Times include warm-up and leave out compiling. A full run rewrites `docs/speed.csv`, and the table
and figure of `docs/performance.md`.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr

import expert_forms
import latentzoo as lz
import speed_report
from common import timed
from latentzoo.comparison import compare_results
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.intercept.problem import intercept_conditional


class Case(NamedTuple):
    """A model, its expert form, and run lengths: ours, then (tune, draws) for each form of NUTS."""

    title: str
    build: Callable[[], pm.Model]
    expert: Callable[[Any], pm.Model]
    target: int
    chains: int
    draws: int
    nuts: tuple[tuple[int, int] | None, tuple[int, int]]


def plankton() -> pm.Model:
    """The book's data and prior."""
    core = lz.datasets.plankton()
    return lz.source_separation(core.data, 5, None, core.source_mean, "full", prior=core.prior)


def mixtures(full_noise: bool) -> pm.Model:
    """Simulated mixtures under the default prior; with full noise the sources are roughly known."""
    rng = np.random.default_rng(0)
    known, own = rng.standard_normal((2, 1000, 5))
    data = (0.8 * known + 0.6 * own) @ rng.standard_normal((5, 30)) + rng.standard_normal(
        (1000, 30)
    )
    return (
        lz.source_separation(data, 5, None, known, "full")
        if full_noise
        else lz.factor_analysis(data, 5)
    )


def spikes() -> pm.Model:
    """Simulated counts with known clusters."""
    made = lz.datasets.simulate_spikes(n_bins=500, random_seed=0)
    return lz.poisson_lds(made.counts, 2, made.clusters)


def regions() -> pm.Model:
    """One simulated run."""
    made = lz.datasets.simulate_bold(n_runs=1, random_seed=0)
    return lz.hemodynamic_gpfa(made.bold, 3, made.tr)


def sky() -> pm.Model:
    """The simulated survey."""
    data = lz.datasets.simulate_sky(random_seed=0).data
    return lz.varying_intercept(data["ultraviolet"], data["dust"], data["bin"])


LINEAR, USUAL = expert_forms.integrated_linear, (400, 1000)
CASES = {
    "plankton": Case(
        "Source separation, full noise, 55 x 9, 5 sources",
        plankton,
        LINEAR,
        50,
        4,
        1000,
        (USUAL, USUAL),
    ),
    "sources": Case(
        "Source separation, full noise, 1,000 x 30, 5 sources",
        lambda: mixtures(True),
        LINEAR,
        500,
        2,
        1000,
        ((200, 200), (300, 500)),
    ),
    "factors": Case(
        "Factor analysis, 1,000 x 30, 5 factors",
        lambda: mixtures(False),
        LINEAR,
        50,
        2,
        1000,
        ((300, 500), USUAL),
    ),
    "poisson": Case(
        "Poisson LDS, 30 neurons, 3 x 2 latents, 500 bins",
        spikes,
        expert_forms.non_centred_poisson,
        50,
        2,
        1000,
        ((300, 300), (150, 150)),
    ),
    "gpfa": Case(
        "Hemodynamic GPFA, 20 regions, 3 latents, 300 scans",
        regions,
        expert_forms.spectral_gpfa,
        20,
        2,
        1500,
        (None, (500, 500)),  # a gradient of the graph's dense processes takes too long
    ),
    "intercept": Case(
        "Varying intercept, 360 groups, 720,000 rows",
        sky,
        expert_forms.integrated_intercept,
        100,
        4,
        1000,
        ((100, 100), USUAL),
    ),
}


def compiled(model: pm.Model, start: dict[str, np.ndarray]) -> Any:
    """Compile for nutpie, which starts from the outcome of our first sweep."""
    points = {rv.name: start[rv.name] for rv in model.free_RVs if rv.name in start}
    others = {rv for rv in model.free_RVs if rv.name not in start}
    return nutpie.compile_pymc_model(model, initial_points=points, jitter_rvs=others)


def run_nutpie(sampler: Any, **options: int) -> xr.DataTree | None:
    """Time the sampling alone, not the conversion of its result; None if it takes too long."""
    with single_threaded_blas():
        running = nutpie.sample(
            sampler, progress_bar=False, save_warmup=False, blocking=False, **options
        )
        try:
            _, seconds = timed(lambda: running._sampler.wait(speed_report.PATIENCE))
        except TimeoutError:
            running.cancel()
            return None
    idata = running.wait()
    idata.attrs["sampling_time"] = seconds
    return idata


def with_intercepts(spec: Any, idata: xr.DataTree) -> None:
    """Draw the intercepts that the expert form integrates out; this is off its clock."""
    posterior, problem = idata["posterior"].to_dataset(), spec.problem
    columns = [
        posterior["slope"],
        np.log(posterior["sigma"]),
        posterior["intercept_mean"],
        np.log(posterior["intercept_sd"]),
    ]
    shared = (np.stack(columns, axis=-1) - problem.to_user[1]) @ np.linalg.inv(problem.to_user[0]).T
    mean, variance = intercept_conditional(problem.sums, shared)
    values = problem.named(shared, np.random.default_rng(0).normal(mean, np.sqrt(variance)))[
        "intercept"
    ]
    idata["posterior"] = posterior.assign(
        intercept=(("chain", "draw", "group"), values)
    ).assign_coords(group=spec.groups)


def measure(name: str, seeds: list[int], quick: bool) -> pd.DataFrame:
    """Return a row for each seed and sampler; `agrees` is with `fit`."""
    case, rows = CASES[name], []
    spec = current_recipe(model := case.build())
    first = lz.fit(
        model, draws=1, tune=0, chains=1, thin=1, random_seed=0, progressbar=False, align=False
    )
    start = {name: a.to_numpy()[0, 0] for name, a in first["posterior"].items()}
    lengths = dict(zip(speed_report.FORMS, case.nuts, strict=True))
    if quick:
        lengths = {"expert form": case.nuts[0]}
    lengths = {form: length for form, length in lengths.items() if length is not None}
    forms = {form: model if form == "same graph" else case.expert(spec) for form in lengths}
    built = {
        form: timed(lambda graph=graph: compiled(graph, start)) for form, graph in forms.items()
    }
    for seed in seeds:
        results = {}
        for form, (tune, draws) in list(lengths.items()):
            idata = run_nutpie(
                built[form][0], tune=tune, draws=draws, chains=case.chains, seed=seed
            )
            if idata is None:
                print(f"{name}: gave up on the {form}", flush=True)
                del lengths[form]
            else:
                results[form] = idata
        if name == "intercept":
            with_intercepts(spec, results["expert form"])
        results["fit"] = lz.fit(
            model,
            draws=case.draws,
            chains=case.chains,
            random_seed=seed,
            progressbar=False,
            align=False,
        )
        table = compare_results(spec, results).reset_index()
        compiling = table["method"].map({form: seconds for form, (_, seconds) in built.items()})
        rows.append(
            table.assign(
                case=name,
                title=case.title,
                target=case.target,
                seed=seed,
                compile_seconds=compiling,
            )
        )
        print(
            name,
            table[["method", "seconds", "min_ess_bulk", "ess_per_second", "max_rhat", "agrees"]]
            .round(2)
            .to_string(index=False),
            sep="\n",
            flush=True,
        )
    return pd.concat(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="one short run that writes nothing")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the table says what converged
    if arguments.quick:
        measure("factors", [0], quick=True)
    for chosen in () if arguments.quick else arguments.cases or CASES:
        speed_report.record(measure(chosen, list(range(arguments.seeds)), quick=False), list(CASES))

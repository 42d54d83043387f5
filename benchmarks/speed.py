"""Worst-case effective samples per second on small models, beside nutpie and plain `pm.sample`.

Times include warm-up and leave out compiling.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

import expert_forms
import latentzoo as lz
from common import timed
from latentzoo.comparison import compare_results
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.intercept.problem import intercept_conditional


def plankton() -> pm.Model:
    """The book's data and prior."""
    core = lz.datasets.plankton()
    return lz.source_separation(core.data, 5, None, core.source_mean, "full", prior=core.prior)


def factors(rows: int = 1000, channels: int = 30, count: int = 5) -> pm.Model:
    """Simulated factors."""
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(rows, count)) @ rng.normal(size=(count, channels))
    return lz.factor_analysis(rng.normal(signal), count)


def sky() -> pm.Model:
    """The simulated survey."""
    data = lz.datasets.simulate_sky(random_seed=0).data
    return lz.varying_intercept(data["ultraviolet"], data["dust"], data["bin"])


# Each model, and its forms for NUTS that converge in reasonable time; None is its own graph.
CASES: dict[str, tuple[Callable[..., pm.Model], dict[str, Any]]] = {
    "plankton": (plankton, {"same graph": None, "expert form": expert_forms.integrated_linear}),
    "factors": (factors, {"expert form": expert_forms.integrated_linear}),
    "intercept": (sky, {"expert form": expert_forms.integrated_intercept}),
}


def compiled(model: pm.Model, start: dict[str, np.ndarray]) -> Any:
    """Compile for nutpie, which starts from the outcome of our first sweep."""
    points = {rv.name: start[rv.name] for rv in model.free_RVs if rv.name in start}
    others = {rv for rv in model.free_RVs if rv.name not in start}
    return nutpie.compile_pymc_model(model, initial_points=points, jitter_rvs=others)


def run_nutpie(sampler: Any, patience: float, **options: int) -> xr.DataTree | None:
    """Time the sampling alone, not the conversion of its result; None if it takes too long."""
    with single_threaded_blas():
        running = nutpie.sample(
            sampler, progress_bar=False, save_warmup=False, blocking=False, **options
        )
        try:
            _, seconds = timed(lambda: running._sampler.wait(patience))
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


def measure(name: str, seeds: int, draws: int, *size: int) -> None:
    """Print the rate of `fit`, and its ratio to each other sampler's."""
    build, forms = CASES[name]
    spec, options = current_recipe(model := build(*size)), {"progressbar": False, "align": False}
    first = lz.fit(model, draws=1, tune=0, chains=1, thin=1, random_seed=0, **options)
    start = {name: a.to_numpy()[0, 0] for name, a in first["posterior"].items()}
    built = {
        form: compiled(expert(spec) if expert else model, start) for form, expert in forms.items()
    }
    for seed in range(seeds):
        results = {
            form: run_nutpie(each, 240, draws=draws, chains=4, cores=2, seed=seed)
            for form, each in built.items()
        }
        if name == "intercept":
            with_intercepts(spec, results["expert form"])
        plain = pm.sample(
            draws,
            chains=4,
            cores=2,
            model=model,
            random_seed=seed,
            quiet=True,
            compute_convergence_checks=False,
        )
        plain.attrs["sampling_time"] = plain["posterior"].attrs["sampling_time"]
        ours = lz.fit(model, draws=draws, extend=0, random_seed=seed, **options)
        table = compare_results(spec, results | {"pm.sample": plain, "fit": ours})
        shown = table[["seconds", "ess_per_second", "max_rhat", "agrees"]].assign(
            ours_over_it=1 / table["speedup"]
        )
        print(name, shown.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="one short run of a small table")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the table says what converged
    if arguments.quick:
        measure("factors", 1, 200, 200, 8, 2)
    for chosen in () if arguments.quick else arguments.cases or CASES:
        measure(chosen, arguments.seeds, 1000)

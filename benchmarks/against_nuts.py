"""Worst-case effective samples per second, beside nutpie on the same graph in the same run.

Times include warm-up and leave out compiling. Every sampler runs 4 chains on the same cores.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm

import latentzoo as lz
from latentzoo.comparison import compare_results
from latentzoo.samplers.graph import current_recipe


def plankton() -> pm.Model:
    """The book's source separation: 55 rows, 9 channels, 5 sources, full noise."""
    core = lz.datasets.plankton()
    return lz.source_separation(core.data, 5, None, core.source_mean, "full", prior=core.prior)


def plankton_default() -> pm.Model:
    """The same data and sizes under the default prior, with no prior mean for the sources."""
    return lz.source_separation(lz.datasets.plankton().data, 5, noise="full")


def applicants() -> pm.Model:
    """Default factor analysis: 48 rows, 15 channels, 4 factors."""
    return lz.factor_analysis(lz.datasets.applicants().data, 4)


def simulated_factors() -> pm.Model:
    """Default factor analysis of simulated data: 1,000 rows, 30 channels, 5 factors."""
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((1000, 5)) @ rng.standard_normal((5, 30))
    return lz.factor_analysis(signal + rng.standard_normal(signal.shape), 5)


CASES: dict[str, Callable[[], pm.Model]] = {
    case.__name__: case for case in (plankton, plankton_default, applicants, simulated_factors)
}


def measure(model: pm.Model, seed: int, draws: int) -> pd.DataFrame:
    """Run `fit`, the same sweep inside `pm.sample`, and nutpie."""
    common = {"draws": draws, "chains": 4, "random_seed": seed, "progressbar": False}
    lz.fit(model, draws=1, tune=0, progressbar=False)

    def inside_pymc() -> object:
        raw = pm.sample(model=model, quiet=True, compute_convergence_checks=False, **common)
        raw.attrs["sampling_time"] = raw["posterior"].attrs["sampling_time"]
        return raw

    runs = {
        "fit": lambda: lz.fit(model, align=False, **common),
        "pm.sample": inside_pymc,
        "nutpie": lambda: lz.fit(model, "nuts", align=False, nuts_sampler="nutpie", **common),
    }
    results, overhead = {}, {}
    for name, run in runs.items():
        began = time.perf_counter()
        results[name] = run()
        overhead[name] = time.perf_counter() - began - results[name].attrs["sampling_time"]
    return compare_results(current_recipe(model), results).assign(overhead=pd.Series(overhead))


def summarise(runs: pd.DataFrame) -> pd.Series:
    """Give the range over seeds."""

    def span(column: str, digits: int = 0) -> str:
        return f"{runs[column].min():,.{digits}f} to {runs[column].max():,.{digits}f}"

    return pd.Series(
        {
            "ESS per second": span("ess_per_second", 1),
            "times nutpie": span("speedup"),
            "largest R-hat": f"{runs['max_rhat'].max():.3f}",
            "converged": f"{runs['converged'].sum()} of {len(runs)}",
            "agrees": f"{runs['agrees'].sum()} of {len(runs)}",
            "other seconds": span("overhead", 1),
        }
    )


def main() -> None:
    """Print a table for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="one short run, to show that it works")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lz.ConvergenceWarning)  # the table says it
    warnings.filterwarnings("ignore", "Nothing tells these Gaussian sources apart")
    seeds, draws = ([0], 200) if arguments.quick else ([0, 1, 2], 1000)
    for name in arguments.cases or (["applicants"] if arguments.quick else CASES):
        runs = pd.concat([measure(CASES[name](), seed, draws) for seed in seeds])
        print(f"\n{name}: {CASES[name].__doc__}")
        print(runs.groupby("method", sort=False).apply(summarise).to_string(), flush=True)


if __name__ == "__main__":
    main()

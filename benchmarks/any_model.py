"""Updates derived from hand-written graphs, beside nutpie on the same graph."""

import argparse
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import nutpie
import pandas as pd
import pymc as pm

import latentzoo as lz
import open_models
from common import in_new_process, real_data, timed
from latentzoo.comparison import compare_results

CASES = (
    *("election88", "insteval", "questionnaire", "ability_tests", "uk_drivers"),
    *("notebook", "bambi_radon", "rare_events"),
)


def against_nutpie(name: str, folder: Path, seed: int) -> dict[str, Any]:
    """Compare default fits by their least effective draws per second, warm-up included."""
    model = getattr(open_models, name)(folder)
    tuning = {"tune": 1500} if name == "insteval" else {}  # nutpie's default is far too short there
    with warnings.catch_warnings(action="ignore"):
        set_up = timed(lambda: lz.gibbs_steps(model))[1]
        compiling = timed(lambda: nutpie.compile_pymc_model(model))[1]
        table = lz.compare_samplers(model, random_seed=seed, progressbar=False, **tuning)
    row = {"speedup": table.loc["gibbs", "speedup"], "agrees": table.loc["gibbs", "agrees"]}
    for method, figures in table.iterrows():
        columns = ["seconds", "min_ess_bulk", "max_rhat", "divergences"]
        row |= {f"{method} {column}": figures[column] for column in columns}
    largest = table.loc["gibbs", ["max_mean_z", "max_spread_z"]].max()
    return row | {"largest z": largest, "set-up": set_up, "nutpie compiling": compiling}


def against_pm_sample(name: str, folder: Path, seed: int) -> pd.DataFrame:
    """Compare `fit` with the same updates in PyMC's own worker processes."""
    model, options = getattr(open_models, name)(folder), {"random_seed": seed, "progressbar": False}
    with warnings.catch_warnings(action="ignore"):
        ours = lz.fit(model, align=False, **options)
        steps = lz.gibbs_steps(model)
        theirs = pm.sample(3000, step=steps, model=model, chains=4, cores=2, quiet=True, **options)
    theirs.attrs["sampling_time"] = theirs["posterior"].attrs["sampling_time"]
    return compare_results(model, {"pm.sample": theirs, "fit": ours})


def growth(folder: Path, copies: int) -> dict[str, float]:
    """Time the set-up and a sweep on some copies of the ratings."""
    lz.gibbs_steps(open_models.uk_drivers(folder))  # load the kernels off the clock
    model = open_models.insteval(folder, copies)
    set_up = timed(lambda: lz.gibbs_steps(model))[1]
    with warnings.catch_warnings(action="ignore"):
        idata = lz.fit(model, draws=100, tune=100, chains=1, thin=1, progressbar=False)
    return {"set-up": set_up, "ms per sweep": 5 * idata.attrs["sampling_time"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "growth", "workers"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if (folder := real_data()) is None:
        return
    for name in arguments.cases:
        if name == "growth":
            for copies in (1, 10):
                times, peak = in_new_process(growth, folder, copies)
                print(f"insteval x {copies}", pd.Series(times | {"GB": peak}).round(2).to_dict())
        elif name == "workers":
            for case in ("election88", "ability_tests"):
                print(case, against_pm_sample(case, folder, arguments.seed).T, sep="\n", flush=True)
        elif name.startswith("bambi") and find_spec("bambi") is None:
            print(f"Skipped {name}: install bambi.")
        else:
            row = in_new_process(against_nutpie, name, folder, arguments.seed)[0]
            print(name, {key: round(float(value), 3) for key, value in row.items()}, flush=True)


if __name__ == "__main__":
    main()

"""One real case of each family, today and at the last release, in the same run.

Each is fitted with the default warm-up and sweeps per draw, on two cores, with its kernels loaded.
No run is extended, since the release could not do that.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import blind
import gpfa
import headline
import numpy as np
import pandas as pd
import pymc as pm

import latentzoo as lz
import open_models
import recordings
from common import at_commit, real_data, timed

RELEASE = "997c039"


def eeg(folder: Path) -> pm.Model:
    """Half a minute of eight EEG channels, as three heavy-tailed sources."""
    return lz.source_separation(blind.recording().iloc[:4000, ::4], 3, sources="student")


def resting(folder: Path) -> pm.Model:
    """Eight regions of one half of a resting run."""
    return lz.hemodynamic_gpfa(gpfa.halves(0)[0][:, ::4], 2, gpfa.REST_TR)


def serial(folder: Path) -> pm.Model:
    """The same regions, as factors with autoregressive rows."""
    return lz.factor_analysis(gpfa.halves(0)[0][:, ::4], 2, row_correlation="ar1")


def reaching(folder: Path, clusters: str | None = None) -> pm.Model:
    """Forty reaches of the 36 busiest units."""
    counts = recordings.reaching(folder)[0][:40]
    busiest = np.argsort(-counts.sum(axis=(0, 1), dtype=float))[:36]
    options = {} if clusters else recordings.REAL_OPTIONS
    return lz.poisson_lds(counts[..., busiest], 1 if clusters else 3, clusters, **options)


def simulated_clusters(folder: Path) -> pm.Model:
    """Three simulated clusters of ten neurons. On real ones, chains do not agree."""
    spikes = lz.datasets.simulate_spikes(3, 10, n_bins=500, equal_tuning=True, random_seed=0)
    return lz.poisson_lds(spikes.counts, 2, "infer")


def counties(folder: Path) -> Callable[..., Any]:
    """Radon in four states, each a site of a hand-written model that is sampled by NUTS."""
    homes = pd.read_csv(folder / "radon" / "radon_all.csv").query("floor < 9")
    states = [part for _, part in homes.groupby(homes["fips"] // 1000)][:4]

    def site(part: pd.DataFrame) -> pm.Model:
        county, labels = pd.factorize(part["fips"])
        with pm.Model() as model:
            effect = pm.HalfNormal("spread") * pm.Normal("effect", shape=len(labels))
            mean = pm.Normal("level") + effect[county] + pm.Normal("slope") * part["floor"].values
            pm.Normal("y", mean, pm.HalfNormal("sd"), observed=part["log_radon"])
        return model

    return partial(lz.expectation_propagation, site, states, ["spread", "slope", "sd"])


CASES: dict[str, tuple[Callable[[Path], Any], dict[str, Any]]] = {
    "factors": (headline.ability_tests, {"draws": 5000}),
    "serial": (serial, {"draws": 300}),
    "blind": (eeg, {"draws": 500}),
    "fmri": (headline.viewing, {}),
    "intercept": (headline.radon, {"draws": 20_000}),
    "spikes": (reaching, {"draws": 300, "thin": 1}),
    "spikes, em": (reaching, {"method": "em"}),
    "clusters": (partial(reaching, clusters="infer"), {"draws": 40, "tune": 20, "chains": 2}),
    "found clusters": (simulated_clusters, {"draws": 500, "chains": 2}),
    "gpfa": (resting, {"draws": 250}),
    "gpfa, em": (resting, {"method": "em"}),
    "ep": (counties, {"max_iterations": 3}),
    "written": (open_models.election88, {"draws": 300}),
    "written factors": (open_models.ability_tests, {}),
}


def measure(name: str, seeds: list[int]) -> list[dict[str, float]]:
    """Return the time and the diagnostics of a fit with each seed."""
    build, options = CASES[name]
    made, rows = build(real_data()), []
    if isinstance(made, pm.Model):
        fit, brief = partial(lz.fit, made), {"draws": 2, "tune": 2, "chains": 1}
        options = options | ({"extend": 0} if "extend" in lz.fit.__kwdefaults__ else {})
    else:
        fit, brief = made, {"site_draws": 100, "draws": 10}
    fit(progressbar=False, **options | brief | {"max_iterations": 1})
    for seed in seeds:
        idata, seconds = timed(partial(fit, random_seed=seed, progressbar=False, **options))
        row = {"seconds": seconds, "least ESS": idata.attrs.get("min_ess_bulk", np.nan)}
        rows.append(row | {"thin": idata.attrs.get("thin", np.nan)})
    return rows


def compare(name: str, seeds: list[int]) -> None:
    """Print the medians over seeds, and today's over the release's."""
    then = pd.DataFrame(at_commit(RELEASE, __file__, name, "--alone", "--seeds", *map(str, seeds)))
    now = pd.DataFrame(measure(name, seeds))
    table = pd.DataFrame({RELEASE: then.median(), "now": now.median()}).T
    table["ESS/s"] = [(each["least ESS"] / each["seconds"]).median() for each in (then, now)]
    table.loc["ratio"] = table.loc["now"] / table.loc[RELEASE]
    print(f"\n{name}\n{table.round(2)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--alone", action="store_true", help="measure the installed version only")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for case in arguments.cases if real_data() else ():
        if arguments.alone:
            print(json.dumps(measure(case, arguments.seeds)), flush=True)
        else:
            compare(case, arguments.seeds)

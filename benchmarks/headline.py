"""Wall time to a converged posterior on real data, beside each peer in the same run.

Every sampler runs four chains on two cores, with twice the draws each time, until R-hat is below
1.01 and every identified quantity has 400 effective draws. Its time is that of the last run, with
warm-up and without compiling. The run rewrites `docs/headline.csv` and the manual's table.
"""

import argparse
import re
import shutil
import subprocess
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from speed import compiled, run_nutpie, with_intercepts

import expert_forms
import latentzoo as lz
import open_models
from common import real_data
from latentzoo.comparison import compare_results
from latentzoo.fitting import family_of

DOCS, CHAINS, FIRST_DRAWS = Path(__file__).parents[1] / "docs", 4, 250
type Run = Callable[[int, float], xr.DataTree | None]


class Case(NamedTuple):
    """A model, the better form of it for NUTS if there is one, and the seconds that a peer has."""

    title: str
    build: Callable[[Path], pm.Model]
    expert: Callable[[Any], pm.Model] | None
    patience: float


def ability_tests(folder: Path) -> pm.Model:
    """Holzinger and Swineford (1939)."""
    scores = pd.read_csv(folder / "holzinger_swineford" / "holzinger_swineford.csv")
    return lz.factor_analysis(scores.filter(regex="^x"), 3)


def viewing(folder: Path) -> pm.Model:
    """One run of Haxby et al. (2001), with all objects as one condition."""
    study = lz.datasets.fetch_haxby(1, download=False)
    events = pd.read_csv(study.events[0], sep="\t").assign(trial_type="any")
    return lz.fmri_activation(study.bold[0], events, mask=study.mask)


def reaching(folder: Path) -> pm.Model:
    """The units of MC_Maze_Small that fire at over 5 Hz."""
    reaches = lz.datasets.fetch_mc_maze_small(0.05, download=False)
    busy = reaches.counts.mean(("trial", "time")).to_numpy() > 0.25
    return lz.poisson_lds(reaches.counts[..., busy], 1, reaches.area[busy])


def resting(folder: Path) -> pm.Model:
    """Four of nitime's regions, as in the notebook; the expert form has no noise factors."""
    rest = lz.datasets.fetch_nitime_regions(download=False)
    regions = rest.bold[["LPCC", "RPCC", "LPrec", "RPrec"]]
    return lz.hemodynamic_gpfa(regions, 1, rest.tr, n_noise_factors=0)


def radon(folder: Path) -> pm.Model:
    """The homes of the EPA's survey whose floor is known."""
    homes = pd.read_csv(folder / "radon" / "radon_all.csv").query("floor < 9")
    return lz.varying_intercept(homes["log_radon"], homes["floor"], homes["fips"])


CASES = {
    "factors": Case(
        "Factor analysis: 301 children, 9 tests, 3 factors",
        ability_tests,
        expert_forms.integrated_linear,
        30,
    ),
    "intercept": Case(
        "Varying intercept: radon in 12,289 homes", radon, expert_forms.integrated_intercept, 30
    ),
    "fmri": Case("fMRI activation: 530 voxels, 121 scans", viewing, None, 60),
    "written": Case(
        "Hand-written: 11,566 votes, five groupings", open_models.election88, None, 100
    ),
    "gpfa": Case(
        "Hemodynamic GPFA: 4 regions, 250 scans, 1 latent", resting, expert_forms.spectral_gpfa, 150
    ),
    "poisson": Case(
        "Poisson LDS: 38 units, 100 reaches, 2 latents",
        reaching,
        expert_forms.non_centred_poisson,
        150,
    ),
}

MCMCPACK = """
suppressMessages(library(MCMCpack)); a <- commandArgs(TRUE); x <- as.matrix(read.csv(a[1]))
chain <- function(k) MCMCfactanal(x, as.integer(a[3]), burnin = 500, mcmc = 10 * as.integer(a[4]),
    thin = 10, seed = k, L0 = as.integer(a[3]), a0 = 2, b0 = 0.5)
seconds <- system.time(made <- parallel::mclapply(1:4, chain, mc.cores = 2))[["elapsed"]]
write.csv(do.call(rbind, made), a[2], row.names = FALSE); cat(seconds)
"""


def mcmcpack(spec: Any) -> Run | None:
    """Run R's Gibbs sampler under a like prior, keeping a tenth of its sweeps. It has no means."""
    probe = ["Rscript", "-e", "library(MCMCpack)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("Skipped MCMCpack: R or the package is not installed.")
        return None
    values, m = spec.table.values, len(spec.latent_labels)
    (n, p), sd = values.shape, values.std(axis=0, ddof=1)

    def run(draws: int, patience: float) -> xr.DataTree:
        with TemporaryDirectory() as folder:
            given, made = Path(folder) / "data.csv", Path(folder) / "draws.csv"
            pd.DataFrame(values).to_csv(given, index=False)
            command = ["Rscript", "-e", MCMCPACK, *map(str, (given, made, m, draws))]
            seconds = float(subprocess.run(command, capture_output=True, check=True).stdout)
            table = pd.read_csv(made).to_numpy().reshape(CHAINS, draws, -1)
        means = np.random.default_rng(0).normal(
            values.mean(axis=0), sd / n**0.5, (CHAINS, draws, p)
        )
        arrays = {
            "loading": table[..., : p * m].reshape(CHAINS, draws, p, m) * sd[:, None],
            "noise_var": table[..., p * m :] * sd**2,
            "coef": means[..., None],
        }
        named = {k: (("chain", "draw", *spec.dims()[k]), a) for k, a in arrays.items()}
        root = xr.Dataset(attrs={"sampling_time": seconds})
        return xr.DataTree.from_dict({"/": root, "posterior": xr.Dataset(named, spec.coords())})

    return run


def until_converged(
    name: str, run: Run, source: Any, patience: float
) -> tuple[dict[str, Any], Any]:
    """Return the figures and the result of the first run that converges, or else of the last."""
    draws, row, last = FIRST_DRAWS, {"sampler": name, "converged": False}, None
    while (idata := run(draws, patience)) is not None:
        figures, last = compare_results(source, {name: idata}).iloc[0], idata
        row |= figures[["seconds", "max_rhat", "min_ess_bulk", "divergences"]].to_dict()
        row |= {"draws": draws, "converged": row["max_rhat"] < 1.01 and row["min_ess_bulk"] >= 400}
        print(f"  {row}", flush=True)
        if row["converged"] or 1.5 * row["seconds"] > patience:
            return row, last
        # Skip the doublings that the effective draws so far show to be too short.
        draws *= 2 ** int(np.clip(np.log2(400 / row["min_ess_bulk"]), 1, 3))
    return row | {"seconds": patience, "unfinished": True}, last


def measure(name: str, folder: Path) -> pd.DataFrame:
    """Return a row for `fit` and for each peer."""
    case = CASES[name]
    spec = family_of(model := case.build(folder), "gibbs")
    source, options = spec or model, {"random_seed": 0, "progressbar": False, "align": False}
    first = lz.fit(model, draws=1, tune=0, chains=1, thin=1, **options)["posterior"]
    start = {key: a.to_numpy()[0, 0] for key, a in first.items()}
    sampler = compiled(case.expert(spec) if case.expert else model, start)

    def nuts(draws: int, patience: float) -> xr.DataTree | None:
        idata = run_nutpie(sampler, patience, draws=draws, chains=CHAINS, cores=2, seed=0)
        if idata is not None and name == "intercept":
            with_intercepts(spec, idata)
        return idata

    ours, reference = until_converged(
        "latentzoo", lambda n, _: lz.fit(model, draws=n, extend=0, **options), source, 600
    )
    peers = {"nutpie, expert form" if case.expert else "nutpie": nuts}
    rows = [ours]
    for peer, run in (peers | ({"MCMCpack": mcmcpack(spec)} if name == "factors" else {})).items():
        if run is not None:
            row, idata = until_converged(peer, run, source, case.patience)
            if row["converged"]:
                both = compare_results(source, {peer: idata, "ours": reference}).iloc[0]
                row |= both[["agrees", "max_mean_difference"]].to_dict()
            rows.append(row)
    return pd.DataFrame(rows).assign(case=name)


def _figure(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def table(runs: pd.DataFrame) -> str:
    """Return the Markdown table. A peer that has not converged gives a lower bound."""
    lines = ["| Real data | latentzoo | Best peer | Its time | Ratio |", "|---|---|---|---|---|"]
    for name, rows in runs.groupby("case", sort=False):
        ours, peers = rows.iloc[0], rows.iloc[1:]
        peer = peers.sort_values(["converged", "seconds"], ascending=[False, True]).iloc[0]
        bound = "" if peer["converged"] else "over "
        own, ratio = (
            f"{_figure(ours['seconds'])} s",
            bound + _figure(peer["seconds"] / ours["seconds"]),
        )
        if not ours["converged"]:
            own, ratio = f"R-hat {ours['max_rhat']:.3f} after {own}", "unknown"
        cells = (
            CASES[name].title,
            own,
            peer["sampler"],
            f"{bound}{_figure(peer['seconds'])} s",
            ratio,
        )
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def record(new: pd.DataFrame) -> None:
    """Replace one case's runs, and rewrite the table wherever it stands."""
    path = DOCS / "headline.csv"
    old = pd.read_csv(path) if path.exists() else new[:0]
    runs = pd.concat([old[~old["case"].isin(new["case"])], new]).astype({"converged": bool})
    runs = runs.sort_values("case", key=lambda names: names.map(list(CASES).index), kind="stable")
    runs.to_csv(path, index=False, float_format="%.4g")
    for page in (DOCS / "performance.md", DOCS.parent / "README.md"):
        text = re.sub(
            r"(?m)^\| Real data \|.*\n(\|.*\n)+", lambda _: table(runs), page.read_text("utf-8")
        )
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}")
    chosen, data = parser.parse_args().cases or CASES, real_data()
    warnings.simplefilter("ignore")  # the table says what converged
    for each in chosen if data else ():
        print(CASES[each].title, flush=True)
        record(measure(each, data))

"""The figures of `docs/gpfa.md`: recovery, real regions, scaling, and Elephant."""

import argparse
import os
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from sklearn.decomposition import FactorAnalysis

import latentzoo as lz
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe

QUIET = {"random_seed": 0, "progressbar": False}


def errors(scans: lz.datasets.SimulatedBold, idata: xr.DataTree) -> str:
    """Compare relative times to peak and timescales with the truth."""
    table, truth = lz.hrf_summary(idata), scans.time_to_peak - scans.time_to_peak.mean()
    timescale = np.sort(idata["posterior"]["timescale"].mean(("chain", "draw")))
    text = (
        f"relative peaks off by {np.sqrt(np.mean((table['relative_peak'] - truth) ** 2)):.2f} s; "
        f"timescales off by {np.round(100 * (timescale / scans.timescale - 1), 1)} %; "
    )
    if "relative_peak_lower" in table:
        inside = (table["relative_peak_lower"] < truth) & (truth < table["relative_peak_upper"])
        text += f"{inside.sum()} of {len(truth)} inside their 90% intervals; "
    notes = ("converged", "max_rhat", "min_ess_bulk", "sampling_time")
    return text + str({k: round(v, 3) for k, v in idata.attrs.items() if k in notes})


def recovery() -> None:
    """EM on 20 simulated regions, 3 latents and 4 runs of 300 scans."""
    for seed, hrf in [*((seed, "double_gamma") for seed in range(10, 15)), (10, "smooth")]:
        scans = lz.datasets.simulate_bold(random_seed=seed)
        idata = lz.fit(lz.hemodynamic_gpfa(scans.bold, 3, scans.tr, hrf), "em", **QUIET)
        print(f"seed {seed}, {hrf}: {errors(scans, idata)}", flush=True)


def sampling() -> None:
    """Gibbs on the first of those data sets: 2 chains of 300 draws."""
    scans = lz.datasets.simulate_bold(random_seed=10)
    idata = lz.fit(
        lz.hemodynamic_gpfa(scans.bold, 3, scans.tr), draws=300, chains=2, thin=1, **QUIET
    )
    print(
        errors(scans, idata), f"acceptance {float(idata['sample_stats']['acceptance'].mean()):.2f}"
    )


def brain_regions() -> tuple[np.ndarray, np.ndarray] | None:
    """Return the first 175 and last 75 scans of nitime's 28 regions, standardised by the first."""
    path = Path(os.environ.get("LATENTZOO_DATA", "")) / "nitime_fmri_roi" / "fmri_timeseries.csv"
    if not path.is_file():
        print("Skipped: LATENTZOO_DATA does not lead to nitime_fmri_roi.")
        return None
    values = pd.read_csv(path).drop(columns=["WM", "Vent", "Brain"]).to_numpy()
    values = (values - values[:175].mean(axis=0)) / values[:175].std(axis=0)
    return values[:175], values[175:]


def r_squared(test: np.ndarray, predicted: np.ndarray) -> float:
    """Pool the squared errors over regions, against each region's mean in the fitted scans."""
    return 1 - ((test - predicted) ** 2).sum() / (test**2).sum()


def resting_state() -> None:
    """Leave-one-region-out R-squared and log likelihood per scan, with 6 latents."""
    if (split := brain_regions()) is None:
        return
    train, test = split
    peer = FactorAnalysis(6, svd_method="lapack").fit(train)
    precision = peer.get_precision()
    predicted = test - (test - peer.mean_) @ precision / np.diag(precision)
    print(
        f"scikit-learn's factor analysis: {r_squared(test, predicted):.3f}, {peer.score(test):.2f}"
    )
    lagged = [np.column_stack([np.roll(a, 1, axis=0), np.roll(a, 2, axis=0)]) for a in split]
    own = 0.0
    for i in range(28):  # no latents at all: each region from its own two previous scans
        past, later = (a[2:, [i, 28 + i]] for a in lagged)
        coef, squares = np.linalg.lstsq(past, train[2:, i])[:2]
        own += stats.norm(later @ coef, np.sqrt(squares[0] / len(past))).logpdf(test[2:, i]).mean()
    print(f"an autoregression of each region alone: {own:.2f}")
    for hrf in ("double_gamma", "smooth", "canonical", None):
        idata = lz.fit(lz.hemodynamic_gpfa(train, 6, 1.89, hrf), "em", **QUIET)
        residual = train - lz.predict(idata).to_numpy()
        memory = np.median((residual[1:] * residual[:-1]).sum(axis=0) / (residual**2).sum(axis=0))
        hidden = (np.where(np.arange(28) == i, np.nan, test) for i in range(28))
        predicted = np.column_stack([lz.predict(idata, a)[:, i] for i, a in enumerate(hidden)])
        print(
            f"hrf={hrf}: {r_squared(test, predicted):.3f}, {lz.score(idata, test) / 75:.2f}",
            f"(fitted scans {lz.score(idata) / 175:.2f}; residual autocorrelation {memory:.2f})",
            idata["posterior"]["timescale"].to_numpy().ravel().round(1),
            idata["sample_stats"]["start_objective"].to_numpy().ravel().round(1),
            flush=True,
        )


def scaling() -> None:
    """EM on 100 simulated regions, 5 latents and 1,200 scans; then ten times the scans."""
    scans = lz.datasets.simulate_bold(100, 5, 1200, 1, random_seed=10)
    idata = lz.fit(lz.hemodynamic_gpfa(scans.bold, 5, scans.tr), "em", **QUIET)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        errors(scans, idata),
        f"{idata['sample_stats'].sizes['iteration']} iterations, {peak:.2f} GB",
    )
    state = {name: array.to_numpy()[0, 0] for name, array in idata["posterior"].items()}
    seconds = []
    for count in (1200, 12_000):
        scans = lz.datasets.simulate_bold(100, 5, count, 1, random_seed=10)
        ascent = current_recipe(lz.hemodynamic_gpfa(scans.bold, 5, scans.tr)).ascent("em")
        times = []
        with single_threaded_blas():
            for repeat in range(3):
                began, vector = time.process_time(), ascent.pack(state) + 1e-6 * repeat
                ascent.preconditioner(vector)(ascent.gradient(vector))
                times.append(time.process_time() - began)
        seconds.append(min(times))
    print(f"an iteration: {seconds[0]:.2f} s, then {seconds[1] / seconds[0]:.1f} times that")


def elephant() -> None:
    """With no kernel, the log likelihood of the fitted scans at each optimum."""
    try:
        from elephant.gpfa import gpfa_core
    except ImportError:
        print("Skipped: `pip install elephant` first.")
        return
    simulated, split = lz.datasets.simulate_bold(12, 3, 100, 3, random_seed=10), brain_regions()
    cases = {"simulated": (simulated.bold, 3, 0.72)} | (
        {"regions": (split[0][None], 6, 1.89)} if split else {}
    )
    for name, (runs, count, tr) in cases.items():
        trials = np.array([(len(run), run.T) for run in runs], dtype=[("T", int), ("y", object)])
        fitted = gpfa_core.fit(trials, count, bin_width=1e3 * tr, tau_init=3e3 * tr, verbose=False)[
            0
        ]
        theirs = gpfa_core.exact_inference_with_ll(trials, fitted, get_ll=True)[1]
        model = lz.hemodynamic_gpfa(runs, count, tr, None)
        ours = lz.score(lz.fit(model, "em", **QUIET))
        print(f"{name}: Elephant {theirs:.2f}, ours {ours:.2f}", flush=True)


PARTS = {f.__name__: f for f in (scaling, recovery, sampling, resting_state, elephant)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts or PARTS:
        warnings.simplefilter("ignore", UserWarning)  # the figures say it
        print(f"\n{PARTS[part].__doc__}", flush=True)
        PARTS[part]()

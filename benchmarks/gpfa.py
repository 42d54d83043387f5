"""The figures of `docs/gpfa.md`: real scans, recovery in simulations, speed and size."""

import argparse
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, stats
from sklearn.decomposition import FactorAnalysis

import latentzoo as lz
from common import in_new_process, real_data, side_by_side, timed
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe

QUIET = {"random_seed": 0, "progressbar": False}
REST_TR = 0.72
AR_TWO = (0.5, 0.2)
VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "no noise factors": {"n_noise_factors": 0},
}


def estimate(bold: Any, n_latents: int, tr: float, **options: Any) -> xr.DataTree:
    """Fit by `em`, leaving it to the figures to say what the warnings would."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return lz.fit(lz.hemodynamic_gpfa(bold, n_latents, tr, **options), "em", **QUIET)


def resting_scans(subject: int, scans: slice, regions: slice) -> np.ndarray:
    """Return part of a resting run, detrended and standardised."""
    run = np.load(real_data() / "hcp_rest_roi" / "hcp.npz")["bold"][subject, scans, regions]
    return stats.zscore(signal.detrend(run.astype(float), axis=0))


def halves(subject: int, first_region: int = 0) -> list[np.ndarray]:
    """Return every third region in the two halves of a run."""
    regions = slice(first_region, None, 3)
    return [resting_scans(subject, slice(at, at + 600), regions) for at in (0, 600)]


def lags(bold: np.ndarray) -> list[float]:
    """Return the lag, within 5 s, at which each region best matches the mean of the others."""
    found = []
    for i, own in enumerate(bold.T):
        overlap = signal.correlate(own, np.delete(bold, i, axis=1).mean(axis=1))
        overlap = overlap[len(bold) - 8 : len(bold) + 7]
        top = np.clip(overlap.argmax(), 1, 13)
        before, peak, after = overlap[top - 1 : top + 2]
        found.append(top + 0.5 * (before - after) / (before - 2 * peak + after))
    return found


def _split_figures(options: dict[str, Any], case: tuple[int, int]) -> dict[str, float]:
    data = halves(*case)
    fits = [estimate(half, 6, REST_TR, **options) for half in data]
    peaks = np.array([lz.hrf_summary(idata)["time_to_peak"] for idata in fits])
    rivals, loading = [lags(half) for half in data], fits[0]["posterior"]["loading"][0, 0]
    return {
        "first region": case[1],
        "reliability": stats.spearmanr(*peaks)[0],
        "of cross-correlation": stats.spearmanr(*rivals)[0],
        "agreement with it": stats.spearmanr(peaks.sum(axis=0), np.sum(rivals, axis=0))[0],
        "with loading size": stats.spearmanr(peaks.sum(axis=0), (loading**2).sum("latent"))[0],
        "score": lz.score(fits[0], [data[1][at : at + 100] for at in (0, 200, 400)]) / 300,
        "factor analysis": FactorAnalysis(6, svd_method="lapack").fit(data[0]).score(data[1]),
        "earliest": peaks.min(),
        "latest": peaks.max(),
        "seconds": np.mean([idata.attrs["sampling_time"] for idata in fits]),
    }


def resting_split() -> None:
    """Four subjects, 32 regions, 6 latents: peaks from the two halves of a run, and scores."""
    if real_data():
        for name, options in VARIANTS.items():
            cases = [(subject, first) for first in (0, 1) for subject in range(4)]
            table = pd.DataFrame(side_by_side(partial(_split_figures, options), cases))
            print(name, "by subject:", table["reliability"].round(2).tolist())
            how = dict.fromkeys(table.columns[1:], "mean") | {"earliest": "min", "latest": "max"}
            print(table.groupby("first region").agg(how).round(3).T, flush=True)


def resting_gibbs() -> None:
    """A default fit of one half of the resting split, for two subjects and seeds."""
    for subject in range(2) if real_data() else ():
        model = lz.hemodynamic_gpfa(halves(subject)[0], 6, REST_TR)
        idata, seconds = timed(partial(lz.fit, model, random_seed=subject, progressbar=False))
        notes = {name: round(idata.attrs[name], 4) for name in ("max_rhat", "min_ess_bulk", "thin")}
        print(f"subject {subject}: {seconds:.0f} s, {notes}", flush=True)


def _whole_run() -> dict[str, Any]:
    return estimate(resting_scans(0, slice(None), slice(None)), 6, REST_TR).attrs


def size() -> None:
    """`em` on 94 regions and 1,200 scans; then the cost of ten times the simulated scans."""
    if real_data():
        attrs, peak = in_new_process(_whole_run)
        print(f"{attrs['sampling_time']:.0f} s, {peak:.2f} GB, converged {attrs['converged']}")
    seconds, state = [], None
    for count in (600, 6000):
        scans = lz.datasets.simulate_bold(20, 3, count, 1, noise_ar=AR_TWO, random_seed=10)
        scans.bold[0, ::20] = np.nan
        spec = current_recipe(lz.hemodynamic_gpfa(scans.bold, 3, scans.tr))
        ascent, rng = spec.ascent("em"), np.random.default_rng(0)
        with single_threaded_blas():
            state = state or ascent.start(None)
            chain, began = spec.sampler("gibbs").chain(state, rng, 0), time.process_time()
            for repeat in range(3):
                ascent.gradient(ascent.pack(state) + 1e-6 * repeat)
            middle = time.process_time()
            chain.advance(np.zeros(20, dtype=bool), 1, False)
        seconds.append([middle - began, time.process_time() - middle])
    print("with one scan in 20 scrubbed, a gradient and a sweep grow by", np.divide(*seconds[::-1]))


def brain_regions() -> tuple[np.ndarray, np.ndarray]:
    """Return the first 175 and last 75 scans of nitime's 28 regions, standardised by the first."""
    table = pd.read_csv(real_data() / "nitime_fmri_roi" / "fmri_timeseries.csv")
    values = table.drop(columns=["WM", "Vent", "Brain"]).to_numpy()
    values = (values - values[:175].mean(axis=0)) / values[:175].std(axis=0)
    return values[:175], values[175:]


def r_squared(test: np.ndarray, predicted: np.ndarray) -> float:
    """Pool the squared errors over regions, against each region's mean in the fitted scans."""
    return 1 - ((test - predicted) ** 2).sum() / (test**2).sum()


def nitime() -> None:
    """Leave-one-region-out R-squared and log likelihood per scan, with 6 latents."""
    if not real_data():
        return
    split = train, test = brain_regions()
    peer = FactorAnalysis(6, svd_method="lapack").fit(train)
    precision = peer.get_precision()
    predicted = test - (test - peer.mean_) @ precision / np.diag(precision)
    print(f"factor analysis: {r_squared(test, predicted):.3f}, {peer.score(test):.2f}")
    lagged = [np.column_stack([np.roll(a, 1, axis=0), np.roll(a, 2, axis=0)]) for a in split]
    own = 0.0
    for i in range(28):  # no latents at all: each region from its own two previous scans
        past, later = (a[2:, [i, 28 + i]] for a in lagged)
        coef, squares = np.linalg.lstsq(past, train[2:, i])[:2]
        own += stats.norm(later @ coef, np.sqrt(squares[0] / len(past))).logpdf(test[2:, i]).mean()
    print(f"an autoregression of each region alone: {own:.2f}")
    others = {"smooth": {"hrf": "smooth"}, "white": {"noise_order": 0}, "GPFA": {"hrf": None}}
    for name, options in (VARIANTS | others).items():
        idata = estimate(train, 6, 1.89, **options)
        hidden = (np.where(np.arange(28) == i, np.nan, test) for i in range(28))
        predicted = np.column_stack([lz.predict(idata, a)[:, i] for i, a in enumerate(hidden)])
        print(f"{name}: {r_squared(test, predicted):.3f}, {lz.score(idata, test) / 75:.2f}")


def _peak_errors(idata: xr.DataTree, scans: lz.datasets.SimulatedBold) -> list[float]:
    table, truth = lz.hrf_summary(idata), scans.time_to_peak - scans.time_to_peak.mean()
    reach = stats.norm.ppf(0.95) * table["relative_peak_sd"]
    lower = table.get("relative_peak_lower", table["relative_peak"] - reach)
    upper = table.get("relative_peak_upper", table["relative_peak"] + reach)
    error = np.sqrt(np.mean((table["relative_peak"] - truth) ** 2))
    return [error, np.mean((lower < truth) & (truth < upper))]


def _recovered(seed: int) -> list[float]:
    scans = lz.datasets.simulate_bold(n_runs=2, noise_ar=AR_TWO, random_seed=seed)
    model, point = lz.hemodynamic_gpfa(scans.bold, 3, scans.tr), estimate(scans.bold, 3, scans.tr)
    with warnings.catch_warnings(action="ignore", category=lz.ConvergenceWarning):
        drawn = lz.fit(model, draws=400, tune=100, chains=1, thin=1, **QUIET)
    return _peak_errors(drawn, scans) + _peak_errors(point, scans)


def recovery() -> None:
    """Ten simulations of 20 regions, 3 latents and 2 runs of 300 scans, with AR(2) noise."""
    columns = ["Gibbs error", "Gibbs coverage", "em error", "em coverage"]
    table = pd.DataFrame(side_by_side(_recovered, range(10, 20)), columns=columns)
    print(table.agg(["min", "mean", "max"]).round(3))


def _misled(seed: int) -> list[float]:
    scans = lz.datasets.simulate_bold(
        n_runs=2, timescales=(0.5, 3.0), peaks=(5, 5), noise=1.0, shared_noise=1.0, random_seed=seed
    )
    return [
        figure
        for options in VARIANTS.values()
        for figure in _peak_errors(estimate(scans.bold, 3, scans.tr, **options), scans)
    ]


def shared_noise() -> None:
    """Equal peaks, and shared white noise: error and coverage, with factors and without."""
    print(np.mean(side_by_side(_misled, range(10, 16)), axis=0).round(2))


def _band_passed(seed: int) -> list[float]:
    scans = lz.datasets.simulate_bold(20, 3, 300, 1, 2.0, noise_ar=[0.3], random_seed=seed)
    band = signal.butter(5, [0.01, 0.1], "bandpass", fs=1 / scans.tr, output="sos")
    filtered = signal.sosfiltfilt(band, scans.bold, axis=1)
    cases = [(scans.bold, None), (filtered, 4), (filtered, 0)]
    fits = [estimate(bold, 3, scans.tr, noise_order=order) for bold, order in cases]
    return [figure for idata in fits for figure in _peak_errors(idata, scans)]


def filtering() -> None:
    """Error and coverage of relative peaks: unfiltered, then band-passed at orders 4 and 0."""
    print(np.mean(side_by_side(_band_passed, range(10, 16)), axis=0).round(2))


def elephant() -> None:
    """With no kernel, the log likelihood of the fitted scans at each optimum."""
    try:
        from elephant.gpfa import gpfa_core
    except ImportError:
        print("Skipped: `pip install elephant` first.")
        return
    cases = {"simulated": (lz.datasets.simulate_bold(12, 3, 100, 3, random_seed=10).bold, 3, 0.72)}
    if real_data():
        cases["regions"] = (brain_regions()[0][None], 6, 1.89)
    for name, (runs, count, tr) in cases.items():
        trials = np.array([(len(run), run.T) for run in runs], dtype=[("T", int), ("y", object)])
        fitted, _ = gpfa_core.fit(trials, count, 1e3 * tr, tau_init=3e3 * tr, verbose=False)
        theirs = gpfa_core.exact_inference_with_ll(trials, fitted, get_ll=True)[1]
        ours = lz.score(estimate(runs, count, tr, hrf=None))
        print(f"{name}: Elephant {theirs:.2f}, ours {ours:.2f}", flush=True)


REAL = (resting_split, resting_gibbs, nitime, size)
PARTS = {f.__name__: f for f in (*REAL, recovery, shared_noise, filtering, elephant)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[part].__doc__}", flush=True)
        PARTS[part]()

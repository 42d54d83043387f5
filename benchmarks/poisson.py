"""The figures of `docs/poisson_lds.md`: calibration, bias, scaling and real recordings."""

import argparse
import os
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import xarray as xr

import latentzoo as lz
from common import timed
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe


def log_rates(idata: xr.DataTree, clusters: np.ndarray, bins: slice) -> np.ndarray:
    """Return (draw, bin, neuron) log rates."""
    posterior = idata["posterior"].to_dataset().isel(obs=bins).stack(sample=("chain", "draw"))
    draws = {name: a.transpose("sample", ...).to_numpy() for name, a in posterior.items()}
    labels = np.unique(clusters, return_inverse=True)[1]
    latents = draws["latents"].reshape(*draws["latents"].shape[:2], labels.max() + 1, -1)
    signal = np.einsum("stip,sip->sti", latents[:, :, labels], draws["loading"])
    return draws["baseline"][:, None] + signal


def simulated_fit(method: str, seed: int, draws: int, **sizes: float) -> tuple:
    """Simulate spikes and run two chains on them."""
    spikes = lz.datasets.simulate_spikes(random_seed=seed, **sizes)
    model = lz.poisson_lds(spikes.counts, 2, spikes.clusters)
    return spikes, lz.fit(model, method, draws, chains=2, thin=1, random_seed=0, progressbar=False)


def calibration() -> None:
    """Coverage of 90% intervals, and the test of coupling, on five simulated data sets."""
    for seed in range(10, 15):
        spikes, idata = simulated_fit("gibbs", seed, 500)
        low, high = np.quantile(
            log_rates(idata, spikes.clusters, slice(None)), [0.05, 0.95], axis=0
        )
        covered = np.mean((low < spikes.log_rates) & (spikes.log_rates < high))
        p_none = lz.coupling(idata)["p_none"]
        print(
            f"seed {seed}: coverage {covered:.3f}; p_none {p_none['A', 'B']:.1g} for A to B, and "
            f"{np.sort(p_none.drop(('A', 'B'))).round(2)} for the uncoupled pairs"
        )


def laplace_bias() -> None:
    """The Laplace sampler against the exact one, on 500 simulated bins."""
    for rate in (5.0, 1.0, 0.1):
        rates = {}
        for method in ("gibbs", "laplace"):
            spikes, idata = simulated_fit(method, 10, 600, n_bins=500, rate=rate)
            rates[method] = log_rates(idata, spikes.clusters, slice(None))
        exact, approximate = rates["gibbs"], rates["laplace"]
        shift = (approximate.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)
        excess = np.exp(approximate).mean() / np.exp(exact).mean() - 1
        print(
            f"{rate} spikes per bin: mean rate {excess:+.1%}; "
            f"log rates off by {np.sqrt(np.mean(shift**2)):.2f} sd (root mean square), with "
            f"{np.mean(approximate.std(axis=0) / exact.std(axis=0)):.2f} times the spread"
        )


def scaling() -> None:
    """Time and peak memory of a tuned sweep, relative to 1,000 bins of 30 neurons."""
    base = None
    for bins, neurons in ((1000, 10), (10_000, 10), (1000, 100)):
        spikes = lz.datasets.simulate_spikes(3, neurons, 2, bins, random_seed=10)
        sampler = current_recipe(lz.poisson_lds(spikes.counts, 2, spikes.clusters)).sampler("gibbs")
        rng, none = np.random.default_rng(0), np.zeros(60, dtype=bool)
        with single_threaded_blas():
            chain = sampler.chain(sampler.start(rng), rng, len(none))
            chain.advance(none, 1, True)
            began = time.process_time()
            chain.advance(none, 1, False)
            seconds = (time.process_time() - began) / len(none)
            tracemalloc.start()
            chain.advance(none[:3], 1, False)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        base = base or (seconds, peak)
        print(
            f"{bins} bins, {3 * neurons} neurons: "
            f"{1e3 * seconds:.0f} ms ({seconds / base[0]:.1f} x), "
            f"{peak / 1e6:.0f} MB ({peak / base[1]:.1f} x)"
        )


def long_recording() -> None:
    """Mixing at 10,000 bins."""
    _, idata = simulated_fit("gibbs", 10, 500, n_bins=10_000)
    ess = az.ess(idata, var_names=["dynamics", "process_cov", "loading"])
    print({name: round(float(a.min())) for name, a in ess.items()}, "smallest ESS of 1,000 sweeps")
    print({name: round(float(a.mean()), 2) for name, a in idata["sample_stats"].items()})
    print({name: idata.attrs[name] for name in ("max_rhat", "min_ess_bulk", "sampling_time")})


def held_out(counts: np.ndarray, n_latents: int, clusters: np.ndarray | None, method: str) -> None:
    """Print co-smoothing on the trials and neurons whose index leaves 3 when divided by 4."""
    trials, neurons = (np.arange(size) % 4 == 3 for size in counts.shape[::2])
    model = lz.poisson_lds(counts[~trials], n_latents, clusters)
    idata = lz.fit(model, method, 300, chains=2, thin=1, random_seed=0, progressbar=False)
    bits = lz.co_smoothing(idata, counts[trials], neurons)
    count = len(model.coords["cluster_name"])
    notes = {
        k: v for k, v in idata.attrs.items() if k in {"converged", "max_rhat", "sampling_time"}
    }
    print(f"{count} x {n_latents} latents, {method}: {bits:.3f} bits per spike", notes, flush=True)


def recording(folder: str, name: str) -> dict[str, np.ndarray]:
    """Load a real recording from the folder that LATENTZOO_DATA names."""
    path = Path(os.environ.get("LATENTZOO_DATA", "")) / folder / name
    if not path.is_file():
        print(f"Skipped: LATENTZOO_DATA does not lead to {folder}/{name}.")
        return {}
    return dict(np.load(path))


def reaching() -> None:
    """Monkey motor cortex (Churchland and Kaufman 2022)."""
    if data := recording("mc_maze_small", "counts_20ms.npz"):
        held_out(data["counts"], 8, None, "em")
        held_out(data["counts"], 4, data["area"], "em")
        held_out(data["counts"], 8, None, "gibbs")


def elephant() -> None:
    """The time of `em` with 8 latents on all reaching trials, beside Elephant's GPFA."""
    try:
        from elephant.gpfa import gpfa_core
    except ImportError:
        print("Skipped: `pip install elephant` first.")
        return
    if data := recording("mc_maze_small", "counts_20ms.npz"):
        trials = np.array(
            [(len(trial), np.sqrt(trial.T, dtype=float)) for trial in data["counts"]],
            dtype=[("T", int), ("y", object)],
        )
        idata = lz.fit(lz.poisson_lds(data["counts"], 8), "em", progressbar=False)
        ours, count = idata.attrs["sampling_time"], idata["sample_stats"].sizes["iteration"]
        print(f"em: {ours:.1f} s, {count} iterations")
        for limit in (500, 100):  # the first is its default
            with single_threaded_blas():  # which halves its time
                theirs = timed(partial(gpfa_core.fit, trials, 8, 20.0, em_max_iters=limit))[1]
            print(f"Elephant, {limit} iterations: {theirs:.1f} s; em takes {ours / theirs:.1f} x")


def mouse() -> None:
    """Mouse Neuropixels recording (Steinmetz et al. 2019), all 619 neurons."""
    if data := recording("steinmetz2019", "Cori_2016-12-18.npz"):
        held_out(data["counts"], 1, data["area"], "em")


PARTS = {
    f.__name__: f
    for f in (calibration, laplace_bias, scaling, long_recording, reaching, elephant, mouse)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    warnings.simplefilter("ignore", lz.ConvergenceWarning)  # chains are short; figures are printed
    for part in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[part].__doc__}", flush=True)
        PARTS[part]()

"""The Poisson LDS on simulated spikes: calibration, bias, false coupling and scaling."""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import arviz as az
import numpy as np
import xarray as xr

import latentzoo as lz
from common import side_by_side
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
        p_values = lz.coupling(idata)["p_corrected"]
        print(
            f"seed {seed}: coverage {covered:.3f}; p {p_values['A', 'B']:.1g} for A to B, "
            "and "
            f"{np.sort(p_values.drop(('A', 'B'))).round(2)} for the uncoupled pairs"
        )


def _coupling_tests(seed: int, coupling: float, evoked: bool) -> np.ndarray:
    """Return the corrected p of A to B and of B to A."""
    spikes = lz.datasets.simulate_spikes(
        2, 15, 1, 25, 80, rate=0.4, coupling=coupling, evoked=0.6, evoked_delay=2, random_seed=seed
    )
    model = lz.poisson_lds(spikes.counts, 1, spikes.clusters, evoked=evoked)
    with warnings.catch_warnings(action="ignore"):
        idata = lz.fit(model, "gibbs", 200, 80, 1, 0, progressbar=False, thin=1)
    return lz.coupling(idata)["p_corrected"].to_numpy()


def false_coupling() -> None:
    """Two areas get one evoked input two bins apart: 40 ms, at 20 Hz in bins of 20 ms."""
    for coupling, evoked in ((0.0, True), (0.1, True), (0.0, False)):
        task = partial(_coupling_tests, coupling=coupling, evoked=evoked)
        found = np.array(side_by_side(task, range(100, 120))) < 0.05
        print(
            f"coupling {coupling}, evoked={evoked}: of 20 data sets, {found.any(axis=1).sum()} "
            "show "
            f"any, and {(found[:, 0] & ~found[:, 1]).sum()} show A to B alone",
            flush=True,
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
    for bins, neurons in ((1000, 10), (10_000, 10), (1000, 100), (10_000, 100)):
        spikes = lz.datasets.simulate_spikes(3, neurons, 2, bins, random_seed=10)
        sampler = current_recipe(lz.poisson_lds(spikes.counts, 2, spikes.clusters)).sampler("gibbs")
        rng, none = np.random.default_rng(0), np.zeros(60, dtype=bool)
        with single_threaded_blas():
            chain = sampler.chain(sampler.start(rng), rng, len(none))
            chain.advance(none, 1, True)
            began = time.process_time()
            chain.advance(none[:15], 1, False)
            seconds = (time.process_time() - began) / 15
            tracemalloc.start()
            chain.advance(none[:2], 1, False)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        base = base or (seconds, peak)
        print(
            f"{bins} bins, {3 * neurons} neurons: "
            f"{1e3 * seconds:.0f} ms ({seconds / base[0]:.1f} x), "
            f"{peak / 1e6:.0f} MB ({peak / base[1]:.1f} x), step {chain.joint_move.step.value:.2f}",
            flush=True,
        )


def long_recording() -> None:
    """Mixing at 10,000 bins."""
    _, idata = simulated_fit("gibbs", 10, 500, n_bins=10_000)
    ess = az.ess(idata, var_names=["dynamics", "process_cov", "loading"])
    print({name: round(float(a.min())) for name, a in ess.items()}, "smallest ESS of 1,000 sweeps")
    print({name: round(float(a.mean()), 2) for name, a in idata["sample_stats"].items()})
    print({name: idata.attrs[name] for name in ("max_rhat", "min_ess_bulk", "sampling_time")})


PARTS = {
    f.__name__: f for f in (calibration, false_coupling, laplace_bias, scaling, long_recording)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    warnings.simplefilter("ignore", lz.ConvergenceWarning)  # chains are short; figures are printed
    for part in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[part].__doc__}", flush=True)
        PARTS[part]()

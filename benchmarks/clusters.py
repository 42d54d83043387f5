"""Inferred clusters: recovery beside simpler methods, cost, and a real recording."""

import argparse
import warnings

import numpy as np
from scipy.ndimage import gaussian_filter1d
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.metrics import adjusted_rand_score

import latentzoo as lz
from common import real_data, timed
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.poisson.clusters.neuron_moves import moment_fits

SHORT = {"draws": 150, "tune": 150, "chains": 2, "random_seed": 0, "progressbar": False}


def peers(counts: np.ndarray, clusters: int) -> dict[str, np.ndarray]:
    """Cluster smoothed rates, given the right number of clusters."""
    rates = gaussian_filter1d(counts.astype(float), 2.0, axis=0)
    rates = ((rates - rates.mean(axis=0)) / rates.std(axis=0)).T
    spectral = SpectralClustering(clusters, affinity="precomputed", random_state=0)
    return {
        "k-means": KMeans(clusters, n_init=10, random_state=0).fit_predict(rates),
        "spectral": spectral.fit_predict(np.corrcoef(rates) ** 2),
    }


def recover(clusters: int, each: int, equal: bool, seeds: int, from_one: bool = False) -> None:
    """Print the adjusted Rand index over simulated data sets of 1,000 bins."""
    scores, right, agreed = {}, 0, 0
    for seed in range(seeds):
        spikes = lz.datasets.simulate_spikes(clusters, each, equal_tuning=equal, random_seed=seed)
        start = np.zeros(clusters * each) if from_one else None
        model = lz.poisson_lds(spikes.counts, 2, "infer", initial_clusters=start)
        summary = lz.cluster_summary(lz.fit(model, **SHORT))
        right += int(summary["count_probability"].idxmax()) == clusters
        agreed += float(summary["chain_gap"]) <= 0.4
        known = current_recipe(lz.poisson_lds(spikes.counts, 2, spikes.clusters)).problem
        found = {
            "ours": summary["partition"],
            "true latents": moment_fits(known, spikes.latents)[0].argmax(axis=1),
        }
        for name, labels in (found | peers(spikes.counts, clusters)).items():
            scores.setdefault(name, []).append(adjusted_rand_score(spikes.clusters, labels))
    print(
        f"{clusters} x {each}, {'equal' if equal else 'normal'} tuning: right count {right}, "
        f"chains agree {agreed}, of {seeds};",
        *(
            f"{name} {np.mean(s):.2f} ({np.sum(np.array(s) >= 0.9)} at 0.9)"
            for name, s in scores.items()
        ),
        np.round(scores["ours"], 3),
        flush=True,
    )


def recovery() -> None:
    """Ten seeds of each simulated design. "true latents" assigns neurons given the true paths."""
    for clusters, each in ((3, 10), (10, 5)):
        for equal in (True, False):
            recover(clusters, each, equal, 10)
    recover(1, 20, False, 5)


def one_cluster_start() -> None:
    """The same, with every chain started from a single cluster."""
    recover(3, 10, True, 5, from_one=True)
    recover(10, 5, True, 3, from_one=True)


def cost() -> None:
    """A default fit of 30 neurons, beside the same fit with known clusters."""
    spikes = lz.datasets.simulate_spikes(random_seed=0)
    for name, clusters in (("known", spikes.clusters), ("inferred", "infer")):
        model = lz.poisson_lds(spikes.counts, 2, clusters)
        idata, seconds = timed(lambda m=model: lz.fit(m, random_seed=0, progressbar=False))
        print(
            f"{name}: {seconds:.0f} s",
            {k: idata.attrs[k] for k in ("max_rhat", "min_ess_bulk")},
            flush=True,
        )


def mouse() -> None:
    """Bits per spike in the neurons above 2 Hz of Steinmetz et al. (2019), in 40 ms bins."""
    if (folder := real_data()) is None:
        return
    data = np.load(folder / "steinmetz2019" / "Cori_2016-12-18.npz")
    active = data["counts"].mean(axis=(0, 1)) >= 2 * data["bin_width"]
    counts, areas = (
        data["counts"][..., active].reshape(228, 10, 4, -1).sum(axis=2),
        data["area"][active],
    )
    trials, neurons = (np.arange(size) % 4 == 3 for size in counts.shape[::2])
    count = len(set(areas))
    cases = {
        "inferred": ("infer", 1),
        "anatomical": (areas, 1),
        "one cluster": (None, 1),
        "one wide cluster": (None, count),
    }
    for name, (clusters, latents) in cases.items():
        options = {"max_clusters": count} if name == "inferred" else {}
        with warnings.catch_warnings(record=True, action="always") as caught:
            idata = lz.fit(
                lz.poisson_lds(counts[~trials], latents, clusters, **options), thin=1, **SHORT
            )
        bits = lz.co_smoothing(idata, counts[trials], neurons, max_draws=20)
        print(
            f"{name}, {latents} latents each: {bits:.4f} bits per spike, "
            f"{idata.attrs['sampling_time']:.0f} s"
        )
        print(
            *(f"  {str(w.message)[:150]}\n" for w in caught if w.category is lz.ConvergenceWarning),
            end="",
            flush=True,
        )
        if name == "inferred":
            print(
                "  adjusted Rand index with the areas: "
                f"{adjusted_rand_score(areas, lz.cluster_summary(idata)['partition']):.2f}"
            )


PARTS = {part.__name__: part for part in (recovery, one_cluster_start, cost, mouse)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    warnings.simplefilter("ignore")  # chains are short; the figures say what matters
    for name in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[name].__doc__}", flush=True)
        PARTS[name]()

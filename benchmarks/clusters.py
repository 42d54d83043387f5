"""Inferred clusters: recovery beside simpler methods, cost, and a real recording."""

import argparse
import warnings

import numpy as np
from scipy.ndimage import gaussian_filter1d
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.metrics import adjusted_rand_score

import latentzoo as lz
from common import real_data, side_by_side, timed
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.poisson.clusters.neuron_moves import moment_fits
from recordings import REAL_OPTIONS, three_areas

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


def recover(clusters: int, each: int, equal: bool, seeds: int) -> None:
    """Print the adjusted Rand index over simulated data sets of 1,000 bins."""
    scores, right, agreed = {}, 0, 0
    for seed in range(seeds):
        spikes = lz.datasets.simulate_spikes(clusters, each, equal_tuning=equal, random_seed=seed)
        model = lz.poisson_lds(spikes.counts, 2, "infer")
        summary = lz.cluster_summary(lz.fit(model, **SHORT))
        right += int(summary["count_probability"].idxmax()) == clusters
        agreed += float(summary["chain_gap"]) <= 0.4
        known = current_recipe(lz.poisson_lds(spikes.counts, 2, spikes.clusters)).problem
        found = {
            "ours": summary["partition"],
            "true latents": moment_fits(known, known.blank(), spikes.latents)[0].argmax(axis=1),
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


def _rotating(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simulate four shuffled clusters with normal loadings on two latents that circle."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(4), [12, 9, 6, 5]))
    decay = np.exp(-1.0 / rng.uniform(10, 30, 4))
    turn = decay * np.exp(2j * np.pi / rng.uniform(20, 100, 4))
    z = rng.normal(size=(1000, 4)) + 1j * rng.normal(size=(1000, 4))
    z[1:] *= np.sqrt(1.0 - decay**2)
    for t in range(1, 1000):
        z[t] += turn * z[t - 1]
    latents, loading = np.stack([z.real, z.imag], axis=-1), rng.normal(0, 0.6 / 2**0.5, (32, 2))
    log_rates = rng.normal(-0.2, 0.3, 32) + (latents[:, labels] * loading).sum(axis=-1)
    return rng.poisson(np.exp(log_rates)), labels, latents.reshape(1000, 8)


def _oracle(seed: int) -> list[float]:
    """Given the true latents: the index of the likeliest labels, and the mean index of draws."""
    counts, labels, latents = _rotating(seed)
    known = current_recipe(lz.poisson_lds(counts, 2, labels)).problem
    evidence = moment_fits(known, known.blank(), latents)[0] + np.log(known.cluster_sizes)
    draws = (evidence + np.random.default_rng(0).gumbel(size=(200, 32, 4))).argmax(axis=-1)
    each = [adjusted_rand_score(labels, draw) for draw in draws]
    return [adjusted_rand_score(labels, evidence.argmax(axis=1)), np.mean(each)]


def _from_both_ends(seed: int) -> list[float]:
    """Return each start's mean index and usual number of clusters."""
    (counts, labels, _), out = _rotating(seed), []
    for start in (np.zeros(32), np.random.default_rng(seed).permutation(32) % 10):
        model = lz.poisson_lds(counts, 2, "infer", initial_clusters=start)
        with warnings.catch_warnings(action="ignore"):
            posterior = lz.fit(
                model, draws=200, chains=1, random_seed=0, progressbar=False
            ).posterior
        out.append(np.mean([adjusted_rand_score(labels, draw) for draw in posterior["cluster"][0]]))
        out.append(np.bincount(posterior["n_clusters"][0]).argmax())
    return out


def mixing() -> None:
    """Chains from one cluster and from ten, beside an oracle that knows the true latents."""
    seeds = range(200, 210)
    one, count, many, other = np.transpose(side_by_side(_from_both_ends, seeds))
    ours, oracles = (one + many) / 2, np.transpose([_oracle(seed) for seed in seeds])
    print("from one", one.round(2), count, "from ten", many.round(2), other, sep="\n")
    print(f"mean index {ours.mean():.3f}; the same number in {np.sum(count == other)} of 10")
    for name, oracle in zip(("likeliest labels", "draws"), oracles, strict=True):
        close = ours >= oracle - 0.05
        print(
            f"oracle's {name}: {oracle.mean():.3f}; within 0.05 in {close.sum()}, and with the "
            f"same number in {np.sum(close & (count == other))}"
        )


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
    """Two chains on the three-area split, with the areas' labels hidden."""
    if (folder := real_data()) is None:
        return
    train, test, hidden, areas = three_areas(folder)
    model = lz.poisson_lds(train, 1, "infer", max_clusters=8, **REAL_OPTIONS | {"n_shared": 6})
    idata = lz.fit(model, **SHORT)
    summary, chains = lz.cluster_summary(idata), idata.posterior["cluster"].to_numpy()
    print(
        f"{lz.co_smoothing(idata, test, hidden, max_draws=20):.3f} bits per spike in "
        f"{idata.attrs['sampling_time']:.0f} s; clusters in each chain "
        f"{idata.posterior['n_clusters'][:, -1].to_numpy()}, "
        f"gap {float(summary['chain_gap']):.2f}; "
        f"index between the chains {adjusted_rand_score(*chains[:, -1]):.2f}, and with the areas "
        f"{adjusted_rand_score(areas, summary['partition']):.2f}"
    )


PARTS = {part.__name__: part for part in (recovery, mixing, cost, mouse)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    warnings.simplefilter("ignore")  # chains are short; the figures say what matters
    for name in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[name].__doc__}", flush=True)
        PARTS[name]()

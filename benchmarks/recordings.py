"""The Poisson LDS on real recordings: prediction, false coupling, and time to converge."""

import argparse
import json
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import xlogy
from sklearn.linear_model import PoissonRegressor
from threadpoolctl import threadpool_limits

import latentzoo as lz
from common import at_commit, real_data, side_by_side, timed

RELEASE = "997c039"
REAL_OPTIONS = {"evoked": True, "observation": "negative_binomial"}
AREAS = {"n_latents": 1, "n_shared": 5, **REAL_OPTIONS}
BEST = {"n_latents": 2, "n_shared": 9, **REAL_OPTIONS}
QUIET = {"progressbar": False}


def _split(counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Hold out the trials and neurons whose index leaves 3 when divided by 4."""
    trials, neurons = (np.arange(size) % 4 == 3 for size in counts.shape[::2])
    return counts[~trials], counts[trials], neurons


def reaching(folder: Path) -> tuple[Any, ...]:
    """Monkey motor cortex (Churchland and Kaufman 2022), as one cluster."""
    return *_split(np.load(folder / "mc_maze_small" / "counts_20ms.npz")["counts"]), None


def whole_mouse(folder: Path) -> tuple[Any, ...]:
    """All 619 neurons of one session of Steinmetz et al. (2019), in 11 areas."""
    data = np.load(folder / "steinmetz2019" / "Cori_2016-12-18.npz")
    return *_split(data["counts"]), data["area"]


def three_areas(folder: Path) -> tuple[Any, ...]:
    """Its 111 neurons of VISp, VISam and CA1 that fire at 2 Hz or more, in 20 ms bins."""
    data = np.load(folder / "steinmetz2019" / "Cori_2016-12-18.npz")
    counts = data["counts"][:, ::2] + data["counts"][:, 1::2].astype(float)
    kept = np.isin(data["area"], ["VISp", "VISam", "CA1"]) & (counts.mean(axis=(0, 1)) >= 0.04)
    return *_split(counts[..., kept]), data["area"][kept]


SPLITS = {split.__name__: split for split in (reaching, whole_mouse, three_areas)}


def measure(split: str, model: dict[str, Any], fit: dict[str, Any]) -> dict[str, float]:
    """Fit the training trials; return the time, the diagnostics and the held-out bits per spike."""
    train, test, hidden, areas = SPLITS[split](real_data())
    arguments = {"clusters": areas} | model
    with warnings.catch_warnings(action="ignore"):
        tiny = lz.datasets.simulate_spikes(1, 6, 2, 10, 4, random_seed=0).counts
        few = {"draws": 2, "tune": 60, "chains": 1, "max_iterations": 3}
        lz.fit(lz.poisson_lds(tiny, 2), fit.get("method", "gibbs"), **few, **QUIET)  # to compile
        idata, seconds = timed(lambda: lz.fit(lz.poisson_lds(train, **arguments), **fit, **QUIET))
    figures = ("converged", "max_rhat", "min_ess_bulk", "extended")
    out = {name: idata.attrs[name] for name in figures if name in idata.attrs}
    if "modes" in idata.children:
        print(lz.mode_summary(idata).drop(columns="differs").head(3).round(2))
        noise = idata["posterior"]["process_cov"].mean(("chain", "draw")).to_numpy()
        print("mean process noise, by which seeds' modes can be compared:", noise.round(3))
    return {"seconds": seconds, "bits": lz.co_smoothing(idata, test, hidden)} | out


def _show(name: str, figures: dict[str, float]) -> dict[str, float]:
    print(f"{name}:", ", ".join(f"{k} {value:.4g}" for k, value in figures.items()), flush=True)
    return figures


def _released(*task: Any) -> dict[str, float]:
    return _show(f"  at {RELEASE}", at_commit(RELEASE, __file__, "--measure", json.dumps(task)))


def _smoothing(split: str) -> float:
    """Bits per spike of a Poisson regression on the other neurons' smoothed spikes."""
    train, test, hidden, _ = SPLITS[split](real_data())
    old, new = (gaussian_filter1d(a[..., ~hidden] * 1.0, 2.5, axis=1) for a in (train, test))
    old, new = (np.log(a.reshape(-1, a.shape[-1]) + 0.1) for a in (old, new))
    known, truth = (a[..., hidden].reshape(-1, hidden.sum()) for a in (train, test))
    fits = (PoissonRegressor(alpha=0.01, max_iter=500).fit(old, column) for column in known.T)
    rates, flat = np.transpose([fit.predict(new) for fit in fits]), truth.mean(axis=0)
    gain = xlogy(truth, rates) - rates - xlogy(truth, flat) + flat
    return gain.sum() / truth.sum() / np.log(2)


def _em(task: tuple[str, dict[str, Any]]) -> float:
    return measure(*task, {"method": "em", "cores": 1})["bits"]


def prediction(seeds: int) -> None:
    """Held-out bits per spike by `em`."""
    tasks = [
        ("three_areas", {"n_latents": 3}),
        ("three_areas", {"n_latents": 2, "n_shared": 9}),
        ("three_areas", BEST),
        ("three_areas", {"n_latents": 15, "clusters": None, **REAL_OPTIONS}),
        ("reaching", {"n_latents": 16, "evoked": True}),
    ]
    for task, bits in zip(tasks, side_by_side(_em, tasks), strict=True):
        print(*task, f"{bits:.3f}")
    print(*(f"{name}, smoothing {_smoothing(name):.3f}\n" for name in ("three_areas", "reaching")))


def ensemble(seeds: int) -> None:
    """Held-out bits per spike of the reaching split, averaged over four short chains."""
    for seed in range(seeds):
        short = {"draws": 50, "tune": 50, "random_seed": seed}
        _show(f"seed {seed}", measure("reaching", {"n_latents": 16}, short))


def _shuffled(task: tuple[int, dict[str, Any]]) -> np.ndarray:
    seed, options = task
    train, _, _, areas = three_areas(real_data())
    rng = np.random.default_rng(seed)
    for area in np.unique(areas):
        train[..., areas == area] = train[rng.permutation(len(train))][..., areas == area]
    model = lz.poisson_lds(train, clusters=areas, **options)
    with warnings.catch_warnings(action="ignore"):
        idata = lz.fit(model, draws=250, tune=100, chains=1, random_seed=seed, **QUIET)
    return lz.coupling(idata)["p_corrected"].to_numpy()


def shuffles(seeds: int) -> None:
    """Coupling among three areas whose trials are shuffled separately, so that there is none."""
    for options in ({"n_latents": 2}, {"n_latents": 2, "n_shared": 2, **REAL_OPTIONS}):
        p = np.array(side_by_side(_shuffled, [(seed, options) for seed in range(2 * seeds)]))
        print(
            f"{options}: {(p < 0.05).any(axis=1).sum()} of {len(p)} shuffles and "
            f"{(p < 0.05).sum()} of {p.size} pairs below a corrected 0.05; least {p.min():.2g}",
            flush=True,
        )


def _elephant() -> float:
    from elephant.gpfa import gpfa_core

    trials = [(len(trial), np.sqrt(trial.T, dtype=float)) for trial in reaching(real_data())[0]]
    sequences = np.array(trials, dtype=[("T", int), ("y", object)])
    with threadpool_limits(1):  # which halves its time
        return timed(partial(gpfa_core.fit, sequences, 8, 20.0, em_max_iters=200))[1]


def em_speed(seeds: int) -> None:
    """The time of `em`, beside the last release and Elephant's GPFA at 200 iterations."""
    task = ("reaching", {"n_latents": 8}, {"method": "em"})
    times = [_show("reaching, 8 latents", measure(*task))["seconds"] for _ in range(seeds)]
    print(f"  {_released(*task)['seconds'] / np.median(times):.1f} times as fast")
    try:
        theirs = [_elephant() for _ in range(seeds)]
        ratios = np.round(np.divide(times, theirs), 2)
        print(f"  Elephant {np.round(theirs, 1)} s; em takes {ratios} x")
    except ImportError:
        print("  Elephant is skipped: `pip install elephant` first.")
    _show("reaching, 16 latents", measure("reaching", {"n_latents": 16}, task[2]))


def whole_mouse_em(seeds: int) -> None:
    """`em` on all 619 neurons, with a latent for each of the 11 areas, beside the last release."""
    task = ("whole_mouse", {"n_latents": 1}, {"method": "em"})
    print(f"  {_show('now', measure(*task))['seconds'] / _released(*task)['seconds']:.2f} times")


def reaching_chains(seeds: int) -> None:
    """A default fit of the reaching split with 8 latents, beside the last release's."""
    tasks = [("reaching", {"n_latents": 8}, {"random_seed": s}) for s in range(seeds)]
    fits = [_show(f"seed {seed}", measure(*task)) for seed, task in enumerate(tasks)]
    *ours, theirs = (f["min_ess_bulk"] / f["seconds"] for f in [*fits, _released(*tasks[0])])
    print(f"  least effective draws per second: {np.round(np.divide(ours, theirs), 1)} times")


def mouse_chains(seeds: int) -> None:
    """A default fit of the three-area split, with a latent for each area and 5 shared."""
    for seed in range(seeds):
        _show(f"seed {seed}", measure("three_areas", AREAS, {"random_seed": seed}))


def whole_mouse_chains(seeds: int) -> None:
    """A default fit of all 619 neurons, with a latent for each of the 11 areas."""
    _show("seed 0", measure("whole_mouse", {"n_latents": 1}, {"random_seed": 0}))


def spare_latents(seeds: int) -> None:
    """Two short chains of the three-area split as one cluster of 18 latents."""
    model = {"n_latents": 18, "clusters": None, "process_noise": "full", **REAL_OPTIONS}
    _show("seed 0", measure("three_areas", model, {"chains": 2, "draws": 300, "random_seed": 0}))


SPEEDS = (em_speed, whole_mouse_em, reaching_chains, mouse_chains, whole_mouse_chains)
PARTS = {part.__name__: part for part in (prediction, ensemble, shuffles, *SPEEDS, spare_latents)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(*json.loads(arguments.measure))))
        sys.exit()
    for name in (arguments.parts or PARTS) if real_data() else ():
        print(f"\n{PARTS[name].__doc__}", flush=True)
        PARTS[name](arguments.seeds)

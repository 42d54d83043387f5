"""The figures of `docs/options.md`: recovery and scaling. Data are simulated."""

import argparse
import time
import tracemalloc
import warnings
from typing import Any

import numpy as np
from blind import party
from scipy.signal import lfilter

import latentzoo as lz
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe

SHORT: dict[str, Any] = {"chains": 1, "thin": 1, "random_seed": 0, "progressbar": False}


def correlated(rng: np.random.Generator) -> tuple:
    """Regression with AR(1) noise, 300 rows of 3 channels; the target is ``rho``."""
    rho, x = rng.uniform(0.5, 0.9), rng.standard_normal(300)
    noise = lfilter([1], [1, -rho], rng.standard_normal((400, 3)), axis=0)[100:]
    return (
        x[:, None] + noise,
        lambda d, **k: lz.regression(d, x, **k),
        {"row_correlation": "ar1"},
        "rho",
        rho,
    )


def intraclass(rng: np.random.Generator) -> tuple:
    """Regression with an effect shared within 30 trials of 10 rows; the target is ``rho``."""
    rho, x = rng.uniform(0.3, 0.7), rng.standard_normal((30, 10, 1))
    noise = rho**0.5 * rng.standard_normal((30, 1, 3)) + (1 - rho) ** 0.5 * rng.standard_normal(
        (30, 10, 3)
    )
    return (
        x + noise,
        lambda d, **k: lz.regression(d, x, **k),
        {"row_correlation": "intraclass"},
        "rho",
        rho,
    )


def drifting(rng: np.random.Generator) -> tuple:
    """Regression whose slopes follow a random walk, 200 rows of 3 channels; the target is those."""
    x, slope = rng.standard_normal(200), 1 + 0.15 * rng.standard_normal((200, 3)).cumsum(axis=0)
    data = slope * x[:, None] + rng.standard_normal((200, 3))
    return (
        data,
        lambda d, **k: lz.regression(d, x, "diagonal", **k),
        {"varying": "random_walk"},
        "coef",
        slope,
    )


def scattered(rng: np.random.Generator) -> tuple:
    """Regression whose slopes scatter around a known course, 200 rows; the target is those."""
    x, mean = rng.standard_normal(200), np.zeros((200, 3, 2))
    mean[..., 1] = 2 * np.sin(np.arange(200) / 15)[:, None]
    coef = mean + 0.5 * rng.standard_normal(mean.shape)
    data = coef[..., 0] + coef[..., 1] * x[:, None] + rng.standard_normal((200, 3))
    options = {"varying": "independent", "prior": lz.LinearPrior(coef_mean=mean, coef_cov=0.25)}
    return data, lambda d, **k: lz.regression(d, x, "diagonal", **k), options, "coef", coef[..., 1]


def delayed(rng: np.random.Generator) -> tuple:
    """Two sources that reach six channels with delays, 300 rows; the target is the sources."""
    delays, sources = rng.integers(0, 4, (6, 2)), rng.standard_normal((300, 2))
    padded, mixing = np.vstack([np.zeros((3, 2)), sources]), rng.uniform(0.6, 1.2, (6, 2))
    data = (padded[np.arange(3, 303)[:, None, None] - delays, [0, 1]] * mixing).sum(axis=-1)
    data += 0.6 * rng.standard_normal(data.shape)
    return (
        data,
        lambda d, **k: lz.factor_analysis(d, 2, **k),
        {"delays": delays},
        "latents",
        sources,
    )


def recover(scenario: Any, seed: int) -> tuple[float, float]:
    """Hold out a tenth of the entries; return coverage, and error over the plain model's."""
    rng = np.random.default_rng(seed)
    data, builder, options, name, truth = scenario(rng)
    hidden = rng.random(data.shape) < 0.1
    train = np.where(hidden, np.nan, data)
    fits = [lz.fit(builder(train, **k), draws=200, tune=100, **SHORT) for k in (options, {})]
    draws = fits[0]["posterior"][name].to_numpy()[0]
    low, high = np.quantile(draws[..., 1] if name == "coef" else draws, [0.05, 0.95], axis=0)
    ours, plain = (
        np.mean((lz.predict(f, max_draws=25).to_numpy() - data)[hidden] ** 2) for f in fits
    )
    return float(np.mean((low < truth) & (truth < high))), ours / plain


def recovery() -> None:
    """Coverage of 90% intervals, and held-out squared error over the plain model's."""
    counts = {correlated: 200, intraclass: 200, drifting: 10, scattered: 5, delayed: 5}
    for scenario, seeds in counts.items():
        covered, ratio = np.mean([recover(scenario, seed) for seed in range(seeds)], axis=0)
        print(
            f"{scenario.__name__}, {seeds} seeds: coverage {covered:.2f}, error {ratio:.2f}",
            flush=True,
        )


def scaling() -> None:
    """Time and peak memory of a sweep at 100,000 rows against 10,000; 6 channels, 2 sources."""
    cases: dict[str, dict[str, Any]] = {
        "delays": {"delays": np.arange(12).reshape(6, 2) % 5},
        "ar1": {"row_correlation": "ar1"},
        "intraclass": {"row_correlation": "intraclass"},
        "independent": {"varying": "independent"},
        "random_walk": {"varying": "random_walk"},
    }
    for name, options in cases.items():
        costs = []
        for n in (10_000, 100_000):
            model, rng = (
                lz.source_separation(party("student", 0, n)[1], 2, **options),
                np.random.default_rng(0),
            )
            with single_threaded_blas():
                sampler = current_recipe(model).sampler("gibbs")
                chain = sampler.chain(sampler.start(rng), rng, 0)
                chain.advance(np.zeros(1, bool), 1, False)
                began = time.process_time()
                chain.advance(np.zeros(1, bool), 1, False)
                seconds = time.process_time() - began
                tracemalloc.start()
                chain.advance(np.zeros(1, bool), 1, False)
                costs.append((seconds, tracemalloc.get_traced_memory()[1]))
                tracemalloc.stop()
        growth = np.divide(costs[1], costs[0])
        print(
            f"{name}: {costs[0][0]:.2f} s; time {growth[0]:.1f} x, memory {growth[1]:.1f} x",
            flush=True,
        )


PARTS = {f.__name__: f for f in (recovery, scaling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    warnings.simplefilter("ignore")  # chains are short
    for part in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[part].__doc__}", flush=True)
        PARTS[part]()

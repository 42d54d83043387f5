"""What a fit costs apart from mixing: compiling, starting, parallel chains and growth with size."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pymc as pm

import latentzoo as lz
from common import timed
from fmri_cases import serial_noise
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe


def linear(rows: int = 1000, channels: int = 30, latents: int = 5, **options: object) -> pm.Model:
    """Simulate a factor analysis."""
    rng = np.random.default_rng(0)
    data = rng.standard_normal((rows, 5)) @ rng.standard_normal((5, channels))
    return lz.factor_analysis(data + rng.standard_normal(data.shape), latents, **options)


def serial(rows: int = 500, channels: int = 10, latents: int = 2) -> pm.Model:
    """The same with autoregressive rows."""
    return linear(rows, channels, latents, row_correlation="ar1")


def poisson(bins: int = 500, neurons: int = 30, latents: int = 2, infer: bool = False) -> pm.Model:
    """Simulate three clusters."""
    made = lz.datasets.simulate_spikes(3, neurons // 3, 2, bins, random_seed=0)
    return lz.poisson_lds(made.counts, latents, "infer" if infer else made.clusters)


def clusters(bins: int = 500, neurons: int = 30) -> pm.Model:
    """The same with unknown clusters."""
    return poisson(bins, neurons, infer=True)


def gpfa(scans: int = 300, regions: int = 20, latents: int = 1) -> pm.Model:
    """Simulate one run."""
    made = lz.datasets.simulate_bold(regions, 3, scans, 1, random_seed=0)
    return lz.hemodynamic_gpfa(made.bold, latents, made.tr)


def fmri(scans: int = 200, voxels: int = 5000, conditions: int = 2) -> pm.Model:
    """Simulate noise under a rapid design."""
    rng, onsets = np.random.default_rng(0), np.arange(5.0, 2 * scans - 30, 6.0)
    kinds = rng.permutation(np.arange(len(onsets)) % conditions)
    events = pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": kinds})
    return lz.fmri_activation(serial_noise(rng, (voxels, 1, 1, scans)), events, 2.0)


def intercept(rows: int = 72_000, groups: int = 360) -> pm.Model:
    """Simulate a survey."""
    data = lz.datasets.simulate_sky(groups, rows, random_seed=0).data
    return lz.varying_intercept(data["ultraviolet"], data["dust"], data["bin"])


FAMILIES = {f.__name__: f for f in (linear, serial, poisson, clusters, gpfa, fmri, intercept)}


def sweep_cost(model: pm.Model) -> tuple[float, float]:
    """Return the seconds of a sweep that stores no latents, and the peak bytes of the sampler."""
    rng, spec = np.random.default_rng(0), current_recipe(model)
    with single_threaded_blas():
        state = spec.sampler("gibbs").start(rng)
        tracemalloc.start()
        chain = spec.sampler("gibbs").chain(state, rng, 4)
        chain.advance(np.zeros(2, dtype=bool), 1, True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        count, seconds = 1, 0.0
        while seconds < 0.3:
            count *= 3
            began = time.process_time()
            chain.advance(np.zeros(1, dtype=bool), count, False)
            seconds = time.process_time() - began
    return seconds / count, peak


def growth() -> None:
    """A sweep's time and memory with each dimension in turn ten times its usual size."""
    for name, build in FAMILIES.items():
        usual = dict(zip(build.__code__.co_varnames, build.__defaults__, strict=False))
        sweep_cost(build())
        seconds, peak = sweep_cost(build())
        print(f"{name}: {1e3 * seconds:.3g} ms, {peak / 1e6:.2g} MB")
        for dimension, size in usual.items():
            if size:
                larger = sweep_cost(build(**{dimension: 10 * size}))
                print(
                    f"  {dimension} {size}: {larger[0] / seconds:.1f} x time, "
                    f"{larger[1] / peak:.1f} x memory",
                    flush=True,
                )
    print(
        f"linear, a million rows: {sweep_cost(linear(1_000_000))[0] / sweep_cost(linear())[0]:.2f} "
        "x time"
    )


def parallel() -> None:
    """Two chains on two cores against the same on one."""
    for name, draws in (("linear", 4000), ("poisson", 400), ("intercept", 30_000)):
        model, options = (
            FAMILIES[name](),
            {
                "chains": 2,
                "thin": 6 if name == "linear" else 1,
                "random_seed": 0,
                "progressbar": False,
            },
        )
        lz.fit(model, draws=2, tune=0, **options)
        one, two = (
            lz.fit(model, draws=draws, cores=c, **options).attrs["sampling_time"] for c in (1, 2)
        )
        print(f"{name}: {one / two:.2f} x", flush=True)


def _first_fit(name: str, cache: str) -> float:
    command = [sys.executable, __file__, "--first-fit", name]
    done = subprocess.run(
        command,
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        capture_output=True,
        text=True,
        check=True,
    )
    return float(done.stdout)


def first_call() -> None:
    """Seconds from the end of the imports to the end of a small fit, in new processes."""
    for name in FAMILIES:
        with tempfile.TemporaryDirectory() as cache:
            print(
                f"{name}: {_first_fit(name, cache):.1f} s with no cache, then "
                f"{_first_fit(name, cache):.1f} s",
                flush=True,
            )


PARTS = {part.__name__: part for part in (first_call, parallel, growth)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--first-fit", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if family := arguments.first_fit:
        full = family in {"linear", "intercept"}
        options = {"progressbar": False} | ({} if full else {"draws": 10, "tune": 10, "chains": 1})
        print(timed(lambda: lz.fit(FAMILIES[family](100, 12), **options))[1])
    for part in () if family else arguments.parts or PARTS:
        print(f"\n{PARTS[part].__doc__}", flush=True)
        PARTS[part]()

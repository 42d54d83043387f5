"""Blind separation of a real EEG beside FastICA, and of a simulated cocktail party."""

import argparse
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter
from sklearn.decomposition import FastICA

import latentzoo as lz
from common import real_data, timed
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.linear.serial.sweeps import SerialSampler

KINDS, SOURCES = ("student", "autoregressive"), 10
FRONTAL, EYES = ["FPz", "F3", "Fz", "F4"], ["EOG1", "EOG2"]
QUIET = {"random_seed": 0, "progressbar": False}


def recording() -> pd.DataFrame | None:
    """Return two minutes of EEG, if they are at hand."""
    if (folder := real_data()) is None:
        return None
    with np.load(folder / "eeglab_eeg" / "eeg.npz") as saved:
        return pd.DataFrame(saved["eeg"].astype(float), columns=saved["channel"])


def eye_correlation(cleaned: np.ndarray, eeg: pd.DataFrame) -> tuple[float, float]:
    """Return the frontal channels' mean absolute correlation with the eye channels and with blinks.

    The eye channels are taken as recorded. Blinks are FPz less EOG1, which lie across the eye.
    """
    frontal = pd.DataFrame(cleaned, columns=eeg.columns)[FRONTAL]
    eyes = np.mean([frontal.corrwith(eeg[eye]).abs() for eye in EYES])
    return round(float(eyes), 3), round(frontal.corrwith(eeg["FPz"] - eeg["EOG1"]).abs().mean(), 3)


def blink_source(sources: np.ndarray, eeg: pd.DataFrame) -> tuple[int, float]:
    """Return the source that follows the blinks best, and how well."""
    alike = pd.DataFrame(sources).corrwith(eeg["FPz"] - eeg["EOG1"]).abs()
    return int(alike.idxmax()), round(alike.max(), 2)


def describe(idata: object, eeg: pd.DataFrame) -> str:
    """Say what is identified, and what removing the blinks does."""
    blink, alike = blink_source(lz.transform(idata, max_draws=20).to_numpy(), eeg)
    after = eye_correlation(lz.remove_sources(idata, blink).to_numpy(), eeg)
    identified = lz.source_summary(idata)["identified"].sum()
    return f"{identified} identified; a source follows blinks at {alike}; without it {after}"


def sweep_cost(sampler: object, sweeps: int) -> tuple[float, float]:
    """Return the seconds and the peak bytes of one sweep, after any warm-up."""
    rng = np.random.default_rng(0)
    with single_threaded_blas():
        chain = sampler.chain(sampler.start(rng), rng, 0)
        chain.advance(np.zeros(sweeps, bool), 1, True)
        seconds = timed(lambda: chain.advance(np.zeros(1, bool), sweeps, False))[1] / sweeps
        tracemalloc.start()
        chain.advance(np.zeros(1, bool), 1, False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return seconds, peak


def quick() -> None:
    """`em` and one sweep on the EEG, and their growth at ten times its length."""
    if (eeg := recording()) is None:
        return
    ica = FastICA(SOURCES, random_state=0)
    sources, peer = timed(lambda: ica.fit_transform(eeg))
    blink, alike = blink_source(sources, eeg)
    after = eye_correlation(
        eeg.to_numpy() - np.outer(sources[:, blink], ica.mixing_[:, blink]), eeg
    )
    print(f"correlations with (eyes, blinks) as recorded: {eye_correlation(eeg.to_numpy(), eeg)}")
    print(f"FastICA: {peer:.2f} s, {ica.n_iter_} iterations; blinks at {alike}; without it {after}")
    for kind in KINDS:
        lz.fit(lz.source_separation(eeg[:500], 2, sources=kind), "em", **QUIET)  # loads the kernels
        idata, seconds = timed(
            lambda k=kind: lz.fit(lz.source_separation(eeg, SOURCES, sources=k), "em", **QUIET)
        )
        print(f"{kind} em: {seconds:.1f} s, {seconds / peer:.1f} x; {describe(idata, eeg)}")
        spec, longer = (
            current_recipe(lz.source_separation(data, SOURCES, sources=kind))
            for data in (eeg, np.tile(eeg, (10, 1)))
        )
        own, general = (
            sweep_cost(spec.sampler("gibbs"), 40),
            sweep_cost(SerialSampler(spec.serial), 3),
        )
        growth = np.divide(sweep_cost(longer.sampler("gibbs"), 10), own).round(1)
        print(
            f"  a sweep: {1e3 * own[0]:.0f} ms, {general[0] / own[0]:.0f} times as fast as through "
            f"the general band; at ten times the length, (time, memory) {growth}",
            flush=True,
        )


def posterior() -> None:
    """Default fits of the EEG."""
    if (eeg := recording()) is None:
        return
    for kind in KINDS:
        idata, seconds = timed(
            lambda k=kind: lz.fit(lz.source_separation(eeg, SOURCES, sources=k), **QUIET)
        )
        figures = {
            name: round(idata.attrs[name], 3)
            for name in ("thin", "max_rhat", "min_ess_bulk", "converged")
        }
        print(f"{kind}: {seconds:.0f} s, {figures}; {describe(idata, eeg)}", flush=True)


def party(kind: str, seed: int, n: int = 2000) -> tuple[np.ndarray, np.ndarray]:
    """Mix three sources into six channels, with unequal noise at 5 dB overall."""
    rng = np.random.default_rng(seed)
    if kind == "student":
        sources = rng.laplace(size=(n, 3)) if seed % 2 else rng.standard_t(4, (n, 3))
    else:
        poles = [[1, -0.9], [1, -1.0, 0.7], [1, 0.5]]
        sources = np.column_stack([lfilter([1], a, rng.standard_normal(n)) for a in poles])
    signal = sources / sources.std(axis=0) @ rng.standard_normal((3, 6))
    noise = np.exp(rng.uniform(-1, 1, 6))
    noise *= signal.var(axis=0).sum() / noise.sum() / 10**0.5
    return sources, signal + np.sqrt(noise) * rng.standard_normal(signal.shape)


def matched(truth: np.ndarray, found: np.ndarray) -> float:
    """Return the mean absolute correlation after the best pairing."""
    table = np.abs(np.corrcoef(truth.T, found.T)[: truth.shape[1], truth.shape[1] :])
    return float(table[linear_sum_assignment(table, maximize=True)].mean())


def cocktail() -> None:
    """Mean absolute correlation with simulated sources over 20 seeds; then 3 default fits."""
    for kind in KINDS:
        scores, runs = [], []
        for seed in range(20):
            sources, data = party(kind, seed)
            model = lz.source_separation(data, 3, sources=kind)
            fits = (
                lz.fit(model, draws=100, tune=100, chains=1, thin=1, **QUIET),
                lz.fit(model, "em", **QUIET),
            )
            found = [fit["posterior"]["latents"].mean(("chain", "draw")).to_numpy() for fit in fits]
            found.append(FastICA(3, random_state=0, max_iter=1000).fit_transform(data))
            scores.append([matched(sources, each) for each in found])
            if seed < 3:
                idata, seconds = timed(lambda model=model: lz.fit(model, **QUIET))
                runs.append((round(seconds), round(idata.attrs["max_rhat"], 3)))
        print(
            f"{kind}: (200 sweeps, em, FastICA) {np.mean(scores, axis=0).round(3)}, worst "
            f"{np.min(scores, axis=0).round(3)}; default fits (s, R-hat) {runs}",
            flush=True,
        )


PARTS = {f.__name__: f for f in (quick, cocktail, posterior)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    warnings.simplefilter("ignore")  # some chains are short, and FastICA fails on normal sources
    for part in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[part].__doc__}", flush=True)
        PARTS[part]()

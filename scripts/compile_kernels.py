"""Fill Numba's cache by running each family once, on two cores."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm

import latentzoo as lz

RABBITS = lz.datasets.rabbits()
BRIEFLY = {"chains": 1, "progressbar": False}
warnings.simplefilter("ignore", lz.ConvergenceWarning)
warnings.simplefilter("ignore", lz.ModeWarning)


def linear() -> None:
    lz.z_scores(lz.fit(lz.regression(RABBITS.data, RABBITS.covariates), "icm"))
    lz.BlockedGibbs(model=lz.factor_analysis(RABBITS.data, 1))
    for noise, sources in (("full", "student"), ("diagonal", "autoregressive")):
        lz.BlockedGibbs(model=lz.source_separation(RABBITS.data, 1, noise=noise, sources=sources))
    lz.fit(lz.factor_analysis(RABBITS.data, 1, row_correlation="ar1"), "icm", max_iterations=2)


def time_series() -> None:
    spikes = lz.datasets.simulate_spikes(n_bins=50, random_seed=0)
    trials = lz.poisson_lds(spikes.counts.reshape(5, 10, -1), 2, spikes.clusters, evoked=True)
    lz.fit(trials, draws=1, tune=60, **BRIEFLY)
    lz.fit(lz.poisson_lds(spikes.counts, 2, "infer"), draws=8, tune=40, **BRIEFLY)
    scans = lz.datasets.simulate_bold(3, 1, 40, 1, random_seed=0)
    lz.BlockedGibbs(model=lz.hemodynamic_gpfa(scans.bold, 1, scans.tr))


def hierarchies() -> None:
    first, second = RABBITS.data.iloc[:, 0], RABBITS.data.iloc[:, 1]
    lz.BlockedGibbs(model=lz.varying_intercept(first, second, [0, 1, 2] * 12))

    # With known noise, a builder's model takes the updates that are derived from its graph.
    for data in (RABBITS.data, RABBITS.data.mask(RABBITS.data > RABBITS.data.quantile(0.95))):
        with pm.do(lz.factor_analysis(data, 1), {"noise_var": data.var().to_numpy()}) as edited:
            effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), shape=3)
            pm.Normal("outcome", effect[[0, 1, 2] * 12], pm.HalfNormal("sd"), observed=[0, 1] * 18)
        lz.fit(edited, draws=8, tune=0, **BRIEFLY)

    # A predictor far from zero is solved by rotations.
    with pm.Model() as trend:
        mean = pm.Flat("level") + pm.Flat("slope") * (1e9 + np.arange(9.0))
        pm.Normal("outcome", mean, observed=np.arange(9.0) % 2)
    lz.gibbs_steps(trend)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for job in [pool.submit(part) for part in (linear, time_series, hierarchies)]:
            job.result()

"""Fill Numba's cache by running each family once."""

import warnings

import numpy as np
import pymc as pm

import latentzoo as lz

warnings.simplefilter("ignore", lz.ConvergenceWarning)
rabbits = lz.datasets.rabbits()
lz.z_scores(lz.fit(lz.regression(rabbits.data, rabbits.covariates), "icm"))

lz.BlockedGibbs(model=lz.factor_analysis(rabbits.data, 1))

spikes = lz.datasets.simulate_spikes(n_bins=50, random_seed=0)
trials = lz.poisson_lds(spikes.counts.reshape(5, 10, -1), 2, spikes.clusters, evoked=True)
lz.fit(trials, draws=1, tune=60, chains=1, progressbar=False)

scans = lz.datasets.simulate_bold(3, 1, 40, 1, random_seed=0)
lz.BlockedGibbs(model=lz.hemodynamic_gpfa(scans.bold, 1, scans.tr))

for noise, sources in (("full", "student"), ("diagonal", "autoregressive")):
    lz.BlockedGibbs(model=lz.source_separation(rabbits.data, 1, noise=noise, sources=sources))

lz.fit(lz.factor_analysis(rabbits.data, 1, row_correlation="ar1"), "icm", max_iterations=2)
lz.fit(lz.poisson_lds(spikes.counts, 2, "infer"), draws=8, tune=40, chains=1, progressbar=False)
lz.BlockedGibbs(
    model=lz.varying_intercept(rabbits.data.iloc[:, 0], rabbits.data.iloc[:, 1], [0, 1, 2] * 12)
)

# With known noise, a builder's model takes the updates that are derived from its graph.
for data in (rabbits.data, rabbits.data.mask(rabbits.data > rabbits.data.quantile(0.95))):
    with pm.do(lz.factor_analysis(data, 1), {"noise_var": data.var().to_numpy()}) as edited:
        effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), shape=3)
        pm.Normal("outcome", effect[[0, 1, 2] * 12], pm.HalfNormal("sd"), observed=[0, 1] * 18)
    lz.fit(edited, draws=8, tune=0, chains=1, progressbar=False)

# A predictor far from zero is solved by rotations.
with pm.Model() as trend:
    mean = pm.Flat("level") + pm.Flat("slope") * (1e9 + np.arange(9.0))
    pm.Normal("outcome", mean, observed=np.arange(9.0) % 2)
lz.gibbs_steps(trend)

"""Tiny Poisson models."""

import numpy as np

import latentzoo as lz

NOISES = ["diagonal", "block", "full"]
PRIOR = lz.PoissonPrior(
    baseline_mean=[0.5, 1.0, 0.0, 0.8, 0.3],
    baseline_var=0.2,
    loading_var=0.15,
    dynamics_mean=0.5,
    dynamics_var=0.04,
    drift_var=0.05,
    process_df=9.0,
    process_scale=2.0,
    initial_mean_var=0.3,
    initial_var=0.6,
)


def build(noise, lengths=(4, 1, 0, 3)):
    """Two interleaved clusters of two latents; unequal trials, one of them empty; gaps."""
    counts = np.random.default_rng(0).poisson(2.0, (sum(lengths), 5)).astype(float)
    counts[1, 2] = counts[6] = np.nan
    trials = np.split(counts, np.cumsum(lengths)[:-1])
    return lz.poisson_lds(trials, 2, list("babab"), noise, prior=PRIOR)

"""Tiny Poisson models."""

from dataclasses import replace

import numpy as np

import latentzoo as lz

NOISES = ["diagonal", "block", "full"]
OPTIONS = ["n_shared", "evoked", "covariates", "observation"]
SINGLE_PRECISION = 1e-4
"""The relative error allowed to a force, whose pass over the counts is in single precision."""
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
FIELDS = {
    "n_shared": {"shared_loading_var": 0.1},
    "covariates": {"coef_var": 0.06},
    "evoked": {"evoked_terms": 2, "evoked_df": 8.0, "evoked_scale": 0.5, "evoked_latent_var": 0.2},
    "observation": {"dispersion_median": 0.3, "dispersion_spread": 0.5},
}


def arguments(options, lengths, prior=PRIOR):
    """The builder's arguments for some options, with a firm prior on what they add."""
    trials = len(lengths)
    every = {
        "n_shared": 1,
        "evoked": (["u", "v", "w", "u"] * trials)[:trials],
        "covariates": np.random.default_rng(1).normal([2.0, 0.0], [3.0, 0.5], (sum(lengths), 2)),
        "observation": "negative_binomial",
    }
    fields = {name: value for option in options for name, value in FIELDS[option].items()}
    return {option: every[option] for option in options} | {"prior": replace(prior, **fields)}


def build(noise, options=(), lengths=(4, 1, 0, 3), prior=PRIOR, clusters="babab"):
    """Two interleaved clusters of two latents; unequal trials, one of them empty; gaps."""
    counts = np.random.default_rng(0).poisson(2.0, (sum(lengths), len(clusters))).astype(float)
    counts[1, 2] = counts[6] = np.nan
    trials = np.split(counts, np.cumsum(lengths)[:-1])
    return lz.poisson_lds(trials, 2, list(clusters), noise, **arguments(options, lengths, prior))


CASES = {noise: (noise, ()) for noise in NOISES}
CASES |= {option: ("diagonal", [option]) for option in OPTIONS}
CASES |= {f"all-{noise}": (noise, OPTIONS) for noise in NOISES}


def warmed_up(spec, tune=60):
    """A chain at the end of a warm-up that is just long enough to measure its joint move."""
    rng, sampler = np.random.default_rng(0), spec.sampler("gibbs")
    chain = sampler.chain(sampler.start(rng), rng, tune)
    chain.advance(np.zeros(tune, dtype=bool), 1, True)
    assert chain.geometry
    return chain


def stand_in_factors(problem, evidence, state):
    """Each bin's diagonal block of the stand-in's factor, and the block beside it, in NumPy."""
    nodes, kind = problem.data.schedule.nodes, problem.data.schedule.kind
    loading, noise = problem.spread(state.loading), np.linalg.inv(state.process_cov)
    opening, dynamics, made = np.eye(problem.size) / problem.prior.initial_var, state.dynamics, []
    for node, parent in enumerate(nodes.parent):
        block = loading.T * evidence.weights[node, : problem.neurons] @ loading
        block += (opening if parent < 0 else noise) + kind[
            node
        ] // 2 * dynamics.T @ noise @ dynamics
        beside = 0 * block if parent < 0 else -noise @ dynamics @ np.linalg.inv(made[parent][0]).T
        made.append((np.linalg.cholesky(block - beside @ beside.T), beside))
    return [made[node] for node in nodes.of_row]


def log_whitening(problem, evidence, state):
    """The log Jacobian of the noise, as a function of the latents."""
    return sum(np.log(np.diag(own)).sum() for own, _ in stand_in_factors(problem, evidence, state))

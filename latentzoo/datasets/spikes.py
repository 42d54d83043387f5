"""Simulated spike counts."""

from dataclasses import dataclass, field
from string import ascii_uppercase
from typing import Any

import numpy as np

from latentzoo.models.common.checks import finite_array, positive_number, whole_number
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class SimulatedSpikes:
    """Simulated counts, and the truth behind them.

    Attributes
    ----------
    counts, log_rates : ndarray
        (time, neuron), or (trial, time, neuron).
    latents : ndarray
        Likewise, with every cluster's latents and then the shared ones along the last axis.
    clusters : ndarray
        Each neuron's cluster: "A", "B" and so on.
    baseline, loading, dynamics, process_cov : ndarray
        The parameters, as in `poisson_lds` with diagonal process noise. The drift is zero.
    shared_loading, coef : ndarray or None
        (neuron, shared latent) and (neuron, covariate).
    covariates : ndarray or None
        Shaped like `counts`.
    conditions, evoked : ndarray or None
        Each trial's condition, and the (condition, time, neuron) response.
    """

    counts: np.ndarray = field(repr=False)
    clusters: np.ndarray = field(repr=False)
    log_rates: Array = field(repr=False)
    latents: Array = field(repr=False)
    baseline: Array = field(repr=False)
    loading: Array = field(repr=False)
    dynamics: Array = field(repr=False)
    process_cov: Array = field(repr=False)
    shared_loading: Array | None = field(default=None, repr=False)
    coef: Array | None = field(default=None, repr=False)
    covariates: Array | None = field(default=None, repr=False)
    conditions: np.ndarray | None = field(default=None, repr=False)
    evoked: Array | None = field(default=None, repr=False)


def _response(rng: np.random.Generator, labels: np.ndarray, n_bins: int, delay: int) -> Array:
    """Return a (time, neuron) bump a third of the way in, with unit spread over the neurons."""
    time = np.arange(n_bins)[:, None] - delay * labels
    bump = np.exp(-0.5 * ((time - n_bins / 3) / (n_bins / 12)) ** 2)
    return (bump - bump.mean(axis=0)) / bump.std(axis=0) * rng.normal(0.6, 0.8, len(labels))


def simulate_spikes(
    n_clusters: int = 3,
    neurons_per_cluster: int = 10,
    n_latents: int = 2,
    n_bins: int = 1000,
    n_trials: int | None = None,
    *,
    rate: float = 1.0,
    coupling: float = 0.1,
    equal_tuning: bool = False,
    random_seed: int | np.random.Generator | None = None,
    n_shared: int = 0,
    evoked: float = 0.0,
    evoked_delay: int = 0,
    n_conditions: int = 1,
    n_covariates: int = 0,
    dispersion: float = 0.0,
) -> SimulatedSpikes:
    """Simulate a Poisson LDS in which cluster A drives cluster B, and nothing else is coupled.

    The latents have unit variance, apart from what coupling adds, and timescales of 5 to 30 bins.
    Log rates vary with a standard deviation of about 0.6.

    Parameters
    ----------
    n_clusters, neurons_per_cluster, n_latents, n_bins : int
        The sizes; `n_latents` is for each cluster.
    n_trials : int, optional
        By default there is one long recording.
    rate : float
        A typical neuron's spikes per bin.
    coupling : float
        The weight of each of A's latents on the next value of its counterpart in B.
    equal_tuning : bool
        Whether every neuron follows its cluster equally strongly. Otherwise loadings are normal,
        and a few neurons follow so weakly that nothing reveals their cluster.
    random_seed : int or numpy.random.Generator, optional
    n_shared : int
        Latents that every neuron loads on. They add a standard deviation of about 0.5.
    evoked : float
        About the standard deviation that a trial-locked bump adds to the log rates.
    evoked_delay : int
        How many bins later the bump reaches each cluster than the one before.
    n_conditions : int
        The trials take turns among conditions, in each of which neurons respond a little otherwise.
    n_covariates : int
        Standard normal inputs for each bin, with coefficients of about 0.2.
    dispersion : float
        Above zero, counts are negative binomial with variance ``rate + dispersion * rate**2``.

    Returns
    -------
    SimulatedSpikes

    Examples
    --------
    >>> import latentzoo as lz
    >>> lz.datasets.simulate_spikes(n_bins=50, n_trials=4, random_seed=0).counts.shape
    (4, 50, 30)
    """
    count, p = whole_number(n_clusters, "n_clusters"), whole_number(n_latents, "n_latents")
    labels = np.repeat(np.arange(count), whole_number(neurons_per_cluster, "neurons_per_cluster"))
    trials = 1 if n_trials is None else whole_number(n_trials, "n_trials")
    q = whole_number(n_shared, "n_shared", 0)
    rng, d = np.random.default_rng(random_seed), count * p + q
    persistence = np.exp(-1.0 / np.exp(rng.uniform(np.log(5.0), np.log(30.0), d)))
    dynamics, noise = np.diag(persistence), 1.0 - persistence**2
    if count > 1:
        dynamics[p : 2 * p, :p] = finite_array(coupling, "coupling") * np.eye(p)
    latents = rng.standard_normal((trials, whole_number(n_bins, "n_bins"), d))
    latents[:, 1:] *= np.sqrt(noise)
    for t in range(1, n_bins):
        latents[:, t] += latents[:, t - 1] @ dynamics.T
    own = latents[..., : count * p].reshape(trials, n_bins, count, p)
    size = np.sqrt((own**2).mean(axis=(0, 1)))[labels]
    loading = 0.6 / np.sqrt(p) * rng.standard_normal((len(labels), p)) / size
    if equal_tuning:
        loading *= 0.6 / np.linalg.norm(loading * size, axis=1, keepdims=True)
    baseline = np.log(positive_number(rate, "rate")) - 0.2 + 0.3 * rng.standard_normal(len(labels))
    log_rates = baseline + (own[:, :, labels] * loading).sum(axis=-1)
    added: dict[str, Any] = {}
    if q:
        added["shared_loading"] = 0.5 / np.sqrt(q) * rng.standard_normal((len(labels), q))
        log_rates += latents[..., count * p :] @ added["shared_loading"].T
    if evoked:
        delay = whole_number(evoked_delay, "evoked_delay", 0)
        height = positive_number(evoked, "evoked")
        kinds = whole_number(n_conditions, "n_conditions")
        common, *others = (_response(rng, labels, n_bins, delay) for _ in range(kinds + 1))
        added["evoked"] = height * (common + 0.5 * (kinds > 1) * np.array(others))
        added["conditions"] = np.arange(trials) % kinds
        log_rates += added["evoked"][added["conditions"]]
    if inputs := whole_number(n_covariates, "n_covariates", 0):
        added["coef"] = 0.2 * rng.standard_normal((len(labels), inputs))
        covariates = rng.standard_normal((trials, n_bins, inputs))
        added["covariates"] = covariates[0] if n_trials is None else covariates
        log_rates += covariates @ added["coef"].T
    rates = np.exp(log_rates)
    if dispersion:
        rates *= rng.gamma(1.0 / positive_number(dispersion, "dispersion"), dispersion, rates.shape)
    counts = rng.poisson(rates)
    if n_trials is None:
        counts, log_rates, latents = counts[0], log_rates[0], latents[0]
    names = np.array([ascii_uppercase[j % 26] * (j // 26 + 1) for j in labels])
    truth = (log_rates, latents, baseline, loading, dynamics, noise)
    return SimulatedSpikes(counts, names, *truth, **added)

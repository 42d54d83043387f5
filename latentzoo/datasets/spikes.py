"""Simulated spike counts."""

from dataclasses import dataclass, field
from string import ascii_uppercase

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
        Likewise, with every cluster's latents along the last axis.
    clusters : ndarray
        Each neuron's cluster: "A", "B" and so on.
    baseline, loading, dynamics, process_cov : ndarray
        The parameters, as in `poisson_lds` with diagonal process noise. The drift is zero.
    """

    counts: np.ndarray = field(repr=False)
    clusters: np.ndarray = field(repr=False)
    log_rates: Array = field(repr=False)
    latents: Array = field(repr=False)
    baseline: Array = field(repr=False)
    loading: Array = field(repr=False)
    dynamics: Array = field(repr=False)
    process_cov: Array = field(repr=False)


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
    rng, d = np.random.default_rng(random_seed), count * p
    persistence = np.exp(-1.0 / np.exp(rng.uniform(np.log(5.0), np.log(30.0), d)))
    dynamics, noise = np.diag(persistence), 1.0 - persistence**2
    if count > 1:
        dynamics[p : 2 * p, :p] = finite_array(coupling, "coupling") * np.eye(p)
    latents = rng.standard_normal((trials, whole_number(n_bins, "n_bins"), d))
    latents[:, 1:] *= np.sqrt(noise)
    for t in range(1, n_bins):
        latents[:, t] += latents[:, t - 1] @ dynamics.T
    own = latents.reshape(trials, n_bins, count, p)
    size = np.sqrt((own**2).mean(axis=(0, 1)))[labels]
    loading = 0.6 / np.sqrt(p) * rng.standard_normal((len(labels), p)) / size
    if equal_tuning:
        loading *= 0.6 / np.linalg.norm(loading * size, axis=1, keepdims=True)
    baseline = np.log(positive_number(rate, "rate")) - 0.2 + 0.3 * rng.standard_normal(len(labels))
    log_rates = baseline + (own[:, :, labels] * loading).sum(axis=-1)
    counts = rng.poisson(np.exp(log_rates))
    if n_trials is None:
        counts, log_rates, latents = counts[0], log_rates[0], latents[0]
    names = np.array([ascii_uppercase[j % 26] * (j // 26 + 1) for j in labels])
    return SimulatedSpikes(counts, names, log_rates, latents, baseline, loading, dynamics, noise)

"""Move single neurons between occupied clusters, each with a new baseline and loading."""

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from latentzoo.samplers.kernels.blocks import solve_each
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.blocks.neurons import Regressions
from latentzoo.samplers.poisson.clusters.mixture import Clustered, Labels, Mixture
from latentzoo.samplers.poisson.layout import Layout
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths


def moment_fits(problem: Problem, state: Parameters, x: Array) -> tuple[Array, Array]:
    """Return (N, k) rough log evidences and (N, k, 1 + p + q) fits of each neuron to each cluster.

    They are those of Gaussian latents, and do not depend on baselines or loadings.
    """
    data, mean = problem.data, x.mean(axis=0)
    spikes, centred = data.counts.sum(axis=0), x - mean
    columns = problem.columns_for(np.arange(problem.clusters))
    residuals, exposure = data.counts, np.maximum(data.bins_seen, 1)
    if problem.design.size:
        known = problem.known_part(state._replace(baseline=np.zeros(problem.neurons)))
        rates = np.exp(np.clip(known, -30.0, 30.0)) * ~np.isnan(data.values)
        exposure = rates.sum(axis=0) + 1e-12
        residuals = data.counts - rates * (spikes / exposure)
    drive = (residuals.T @ centred)[:, columns]
    cov = (centred.T @ centred / len(x))[columns[:, :, None], columns[:, None, :]]
    precision = spikes[:, None, None, None] * cov + np.diag(1.0 / problem.loading_vars)
    loading = np.linalg.solve(precision, drive[..., None])[..., 0]
    gain = 0.5 * (loading * drive).sum(axis=-1)
    baseline = np.log((spikes + 0.5) / exposure)[:, None] - (loading * mean[columns]).sum(axis=-1)
    baseline -= gain / np.maximum(spikes, 1.0)[:, None]
    fits = np.concatenate([baseline[..., None], loading], axis=-1)
    return gain - 0.5 * np.linalg.slogdet(precision)[1], fits


def regression_rows(state: Parameters) -> Array:
    """Return a row of baseline and loading for each neuron."""
    return np.column_stack([state.baseline, state.loading])


def with_rows(state: Parameters, beta: Array) -> Parameters:
    """Invert `regression_rows`."""
    return state._replace(baseline=beta[:, 0].copy(), loading=beta[:, 1:].copy())


class NeuronProposal:
    """The Laplace approximation of some neurons' regressions, were they in these clusters."""

    def __init__(
        self, problem: Problem, state: Parameters, x: Array, neurons: Labels, clusters: Labels
    ) -> None:
        layout = Layout(clusters, problem.clusters, problem.p, problem.q, problem.process_noise)
        some = problem.subset(neurons, layout)
        dispersion = state.dispersion[neurons] if problem.dispersed else state.dispersion
        state = state._replace(effects=state.effects[neurons], dispersion=dispersion)
        start = moment_fits(some, state, x)[1][np.arange(len(neurons)), clusters]
        self.regressions = Regressions(some, with_rows(state, start), Paths(x))
        self.mode, self.factor = self.regressions.laplace()

    def draw(self, rng: Generator) -> Array:
        """Return a row of baseline and loading for each neuron."""
        return self.mode + solve_each(self.factor, rng.standard_normal(self.mode.shape), True)

    def log_density(self, beta: Array) -> Array:
        """Return each neuron's log density, without the powers of two pi."""
        white = (self.factor.mT @ (beta - self.mode)[..., None])[..., 0]
        return np.log(np.einsum("ikk->ik", self.factor)).sum(axis=1) - 0.5 * (white**2).sum(axis=1)


def move_neurons(rng: Generator, mixture: Mixture, now: Clustered) -> tuple[Clustered, int]:
    """Offer every free neuron a cluster, by Metropolis-Hastings; none is left empty."""
    problem, k = now.problem, len(now.slots)
    if k == 1:
        return now, 0
    state, x = problem.absorbed(now.state, now.x)
    chances = 0.95 * softmax(moment_fits(problem, state, x)[0], axis=1) + 0.05 / k
    offered = np.argmax(np.log(chances) + rng.gumbel(size=chances.shape), axis=1)
    movers = rng.permutation(np.flatnonzero((offered != problem.labels) & (mixture.given < 0)))
    if not len(movers):
        return now, 0
    both, places = np.tile(movers, 2), np.concatenate([offered[movers], problem.labels[movers]])
    proposal = NeuronProposal(problem, state, x, both, places)
    beta, count = regression_rows(now.state), len(movers)
    trial = np.vstack([proposal.draw(rng)[:count], beta[movers]])
    weights = proposal.regressions.value(trial) - proposal.log_density(trial)
    weights -= np.log(chances[both, places])
    ratios = weights[:count] - weights[count:] + rng.exponential(size=count)
    labels, sizes = problem.labels.copy(), problem.cluster_sizes.copy()
    for i, ratio, row in zip(movers, ratios, trial, strict=False):
        old, new = labels[i], offered[i]
        prior_odds = (sizes[old] - 1 + mixture.weight) / (sizes[new] + mixture.weight)
        if sizes[old] > 1 and ratio > np.log(prior_odds):
            labels[i], beta[i] = new, row
            sizes[[old, new]] += [-1, 1]
    if not (moved := int((labels != problem.labels).sum())):
        return now, 0
    problem = mixture.problem(labels, now.coupled)
    return now._replace(problem=problem, state=with_rows(now.state, beta)), moved

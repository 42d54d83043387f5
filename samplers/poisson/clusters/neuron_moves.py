"""Move single neurons between occupied clusters, each with a new baseline and loading."""

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.clusters.mixture import Clustered, Labels, Mixture
from latentzoo.samplers.poisson.neurons import Regressions, stacked, unstacked
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Paths


def moment_fits(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Return (N, k) rough log evidences and (N, k, p + 1) fits, as if the latents were Gaussian."""
    p, mean = problem.p, x.mean(axis=0)
    spikes, centred = problem.counts.sum(axis=0), (x - mean).reshape(len(x), -1, p)
    drive = (problem.counts.T @ (x - mean)).reshape(len(spikes), -1, p)
    precision = spikes[:, None, None, None] * np.einsum("tja,tjb->jab", centred, centred) / len(x)
    precision += np.eye(p) / problem.prior.loading_var
    loading = np.linalg.solve(precision, drive[..., None])[..., 0]
    gain = 0.5 * (loading * drive).sum(axis=-1)
    bins = problem.n if problem.seen is None else np.maximum(problem.seen.sum(axis=0), 1)
    baseline = np.log((spikes + 0.5) / bins)[:, None] - (loading * mean.reshape(-1, p)).sum(axis=-1)
    baseline -= gain / np.maximum(spikes, 1.0)[:, None]
    return gain - 0.5 * np.linalg.slogdet(precision)[1], np.concatenate(
        [baseline[..., None], loading], axis=-1
    )


class NeuronProposal:
    """The Laplace approximation of some neurons' regressions on their clusters' latents."""

    def __init__(self, problem: Problem, x: Array, neurons: Labels, clusters: Labels) -> None:
        some = problem.subset(neurons, clusters, x.shape[1] // problem.p)
        self.regressions = Regressions(some, Paths(x))
        start = moment_fits(some, x)[1][np.arange(len(neurons)), clusters]
        self.mode, hessian = self.regressions.climb(start, 100)
        self.factor = np.linalg.cholesky(hessian)

    def draw(self, rng: Generator) -> Array:
        """Return a row of baseline and loading for each neuron."""
        return (
            self.mode
            + np.linalg.solve(self.factor.mT, rng.standard_normal((*self.mode.shape, 1)))[..., 0]
        )

    def log_density(self, beta: Array) -> Array:
        """Return each neuron's log density, without the powers of two pi."""
        white = (self.factor.mT @ (beta - self.mode)[..., None])[..., 0]
        return np.log(np.einsum("ikk->ik", self.factor)).sum(axis=1) - 0.5 * (white**2).sum(axis=1)


def move_neurons(rng: Generator, mixture: Mixture, now: Clustered) -> tuple[Clustered, int]:
    """Offer every free neuron a cluster, by Metropolis-Hastings; none is left empty."""
    problem, k = now.problem, len(now.slots)
    if k == 1:
        return now, 0
    chances = 0.95 * softmax(moment_fits(problem, now.x)[0], axis=1) + 0.05 / k
    offered = np.argmax(np.log(chances) + rng.gumbel(size=chances.shape), axis=1)
    movers = rng.permutation(np.flatnonzero((offered != problem.labels) & (mixture.given < 0)))
    if not len(movers):
        return now, 0
    both, places = np.tile(movers, 2), np.concatenate([offered[movers], problem.labels[movers]])
    proposal, beta, count = (
        NeuronProposal(problem, now.x, both, places),
        stacked(now.state),
        len(movers),
    )
    trial = np.vstack([proposal.draw(rng)[:count], beta[movers]])
    weights = (
        proposal.regressions.evaluate(trial)[0]
        - proposal.log_density(trial)
        - np.log(chances[both, places])
    )
    ratios = weights[:count] - weights[count:] + rng.exponential(size=count)
    labels, sizes = problem.labels.copy(), problem.cluster_sizes.copy()
    for i, ratio, row in zip(movers, ratios, trial, strict=False):
        old, new = labels[i], offered[i]
        if sizes[old] > 1 and ratio > np.log(
            (sizes[old] - 1 + mixture.weight) / (sizes[new] + mixture.weight)
        ):
            labels[i], beta[i] = new, row
            sizes[[old, new]] += [-1, 1]
    if not (moved := int((labels != problem.labels).sum())):
        return now, 0
    return now._replace(
        problem=mixture.problem(labels, now.coupled), state=unstacked(now.state, beta)
    ), moved

"""Look in a fit's residuals for what an option of the model would have explained.

Latents absorb much of what is left out, so their innovations are examined too. Each statistic is
about standard normal under the model, and has to be far out, and its effect large, to be reported.
"""

import numpy as np
from scipy import stats

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.design import cosines
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths
from latentzoo.samplers.poisson.start import smoothed

_LIMIT = 5.0  # standard errors
_SINGLE_LIMIT = 3.5  # for each of several neurons
_LEAST_BINS = 200
_LEAST_TRIALS = 5
_LEAST_EXCESS = 0.05  # of the variance of a count
_FREQUENCIES = 12
_SHIFTS = 10
_BATCH = 25  # bins


def _as_normal(squares: Array) -> float:
    """Turn squared standard normals into one deviate (Wilson and Hilferty 1931)."""
    spread = 2.0 / (9.0 * squares.size)
    return float((np.cbrt(squares.mean()) - 1.0 + spread) / np.sqrt(spread))


def _whitened(columns: Array) -> Array:
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-9 * values[-1]
    return columns @ vectors[:, kept] / np.sqrt(values[kept])


class Residuals:
    """What is left under one set of parameters, given the Gaussian for the latents."""

    def __init__(self, problem: Problem, state: Parameters, paths: Paths) -> None:
        self.problem, self.data, self.state, self.paths = problem, problem.data, state, paths
        self.log_rates = problem.log_rates(state, paths.mean)
        self.variances = 2.0 * problem.half_variances(state, paths)
        mean_log_rates = self.log_rates + 0.5 * self.variances
        self.slopes, self.weights = problem.derivatives(state, mean_log_rates)
        self.innovations = paths.mean - state.drift
        self.innovations[1:] -= paths.mean[:-1] @ state.dynamics.T
        self.innovations[self.data.first] = 0.0

    def trial_locked(self) -> float:
        """How far the trials agree on a time course of residuals, or of innovations."""
        data, longest = self.data, int(self.data.lengths.max())
        if len(data.lengths) < _LEAST_TRIALS or longest < 3:
            return 0.0
        waves = cosines(longest, min(longest - 1, _FREQUENCIES))[data.position].T
        found = []
        for series, floor in ((self.slopes, self.weights), (_whitened(self.innovations), None)):
            sums = np.array([data.by_trial(wave[:, None] * series) for wave in waves])
            spread = (sums**2).sum(axis=1)
            if floor is not None:  # a neuron with few spikes would seem to agree with itself
                spread = np.maximum(spread, waves**2 @ floor)
            if sums.size:
                found.append(_as_normal(sums.sum(axis=1) ** 2 / (spread + 1e-300)))
        return max(found)

    def levels_differ(self) -> float:
        """How far conditions differ in their trials' mean latents, or mean residuals."""
        data, design = self.data, self.problem.design
        condition = design.cell[data.starts] // len(design.basis)
        trials, between = np.bincount(condition), len(np.unique(condition)) - 1
        within = len(condition) - between - 1
        if not between or within < _LEAST_TRIALS:
            return 0.0
        found = []
        for series in (self.paths.mean, self.slopes):
            means = data.by_trial(series) / data.lengths[:, None]
            means -= means.mean(axis=0)
            sums = (condition == np.arange(len(trials))[:, None]) @ means
            explained = (sums**2).T @ (1.0 / np.maximum(trials, 1))
            ratio = explained / between / (((means**2).sum(axis=0) - explained + 1e-300) / within)
            chances = stats.f.sf(ratio, between, within)
            found.append(stats.norm.isf(min(chances.min() * len(chances), 0.5)))
        return max(found)

    def overdispersed(self) -> int:
        """Return how many neurons vary more than the model allows, singly or all together.

        Each count is compared with the rate that the others imply, which it has had no say in.
        """
        counts, seen = self.data.counts, ~np.isnan(self.data.values)
        variances = self.variances / np.maximum(1.0 - self.weights * self.variances, 0.05)
        variances = np.minimum(variances, 2.0)
        log_mean = self.log_rates - variances * self.slopes + 0.5 * variances
        mean = np.exp(np.clip(log_mean, -30.0, 30.0))
        expected = mean + mean**2 * np.expm1(variances)
        excess = seen * ((counts - mean) ** 2 - (counts - mean) - expected) * mean / expected
        sums, spikes = excess.sum(axis=0), (seen * mean).sum(axis=0)
        errors = np.maximum((excess**2).sum(axis=0), 2.0 * (seen * mean**2).sum(axis=0))
        large = sums > _LEAST_EXCESS * spikes
        together = sums.sum() > max(_LIMIT * np.sqrt(errors.sum()), _LEAST_EXCESS * spikes.sum())
        # Regular neurons can hide bursty ones in the total.
        singly = large & (sums > _SINGLE_LIMIT * np.sqrt(errors))
        several = singly.sum() > max(1, 0.02 * len(sums))
        return int(large.sum() if together else singly.sum() * several)

    def _common_innovations(self) -> float:
        """The score for covariance between clusters' innovations, against its spread in batches."""
        problem, spread = self.problem, self.paths.spread
        assert spread is not None
        between = np.triu(~problem.within & ~problem.noise_mask)
        edges = np.arange(0, problem.n, _BATCH)[1:]
        batches = np.array([part.T @ part for part in np.split(self.innovations, edges)])
        step = np.hstack([-self.state.dynamics, np.eye(problem.size)])
        score = batches.sum(axis=0) + step @ spread.transitions @ step.T
        if not between.any():
            return 0.0
        ratio = np.abs(score / np.sqrt(len(batches) * batches.var(axis=0) + 1e-300))[between].max()
        return float(stats.norm.isf(min(between.sum() * stats.t.sf(ratio, len(edges)), 0.5)))

    def _common_residuals(self) -> float:
        """The leading pattern of correlation between clusters, against shifted copies."""
        problem = self.problem
        smooth = smoothed(self.data, self.slopes, 2.0)[self.weights.any(axis=1)]
        smooth -= smooth.mean(axis=0)
        smooth /= np.sqrt((smooth**2).sum(axis=0) + 0.1 * self.weights.sum(axis=0) + 1.0)
        between, sizes = problem.labels[:, None] != problem.labels, []
        rng, shifted = np.random.default_rng(0), smooth.copy()
        for _ in range(_SHIFTS + 1):
            sizes.append(np.linalg.eigvalsh(shifted.T @ shifted * between)[-1])
            for members in problem.members:
                shifted[:, members] = np.roll(smooth[:, members], rng.integers(len(smooth)), axis=0)
        chance = np.mean(sizes[1:]) + 1e-300
        return float((sizes[0] - chance) / max(np.std(sizes[1:]), 0.07 * chance))

    def shared(self) -> float:
        """How far the clusters fluctuate together beyond what their coupling explains."""
        if self.problem.clusters < 2:
            return 0.0
        return max(self._common_innovations(), self._common_residuals())


def omissions(problem: Problem, state: Parameters, paths: Paths) -> list[str]:
    """Describe what the model left out, naming the option that would take it in."""
    if problem.data.bins_seen.max() < _LEAST_BINS:
        return []
    residuals, found = Residuals(problem, state, paths), []
    mimics = " It can pass for coupling." * (problem.clusters > 1)
    if not problem.design.terms and residuals.trial_locked() > _LIMIT:
        found.append(
            "The residuals have a mean that is locked to the trials, which the model leaves out."
            f"{mimics} Pass `evoked=True`, or each trial's condition."
        )
    if problem.design.terms and residuals.levels_differ() > _LIMIT:
        found.append(
            "The conditions differ in their mean over the trial, which `evoked` leaves out since "
            f"it sums to zero.{mimics} Pass them as `covariates` too, as in "
            "`pandas.get_dummies(conditions, drop_first=True)`."
        )
    if not problem.dispersed and (count := residuals.overdispersed()):
        found.append(
            f"The counts of {count} neurons are overdispersed, so intervals are too narrow and "
            'latents may chase single neurons. Pass `observation="negative_binomial"`.'
        )
    if not problem.q and residuals.shared() > _LIMIT:
        found.append(
            "The residuals show activity that the clusters share, which the model leaves out."
            f"{mimics} Pass `n_shared`, the number of latents that all neurons load on."
        )
    return found

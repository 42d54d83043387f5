"""A quick score for a set of neurons, and the search for a first partition.

The score treats standardised counts as a few smooth signals in white noise. In the frequency
domain its maximum over loadings is an eigenproblem. It only guides starts and proposals.
"""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
from numpy.random import Generator
from scipy.fft import dct

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.clusters.mixture import Labels
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.recording import Recording
from latentzoo.samplers.poisson.start import smoothed

type Members = frozenset[int]

_STRENGTHS = (0.04, 0.15, 0.5, 1.6, 5.0)  # of a signal, over the noise of one bin
_MOST_SEARCHED = 100
_SHAKES = 25


def _cosine_coefficients(data: Recording, offset: Array | None) -> tuple[Array, Array]:
    """Return each trial's cosine transform of the standardised counts, and the frequencies."""
    seen, mean, counts = ~np.isnan(data.values) * 1.0, data.mean_counts, data.counts
    if offset is not None:  # leave only what it does not explain
        gain = seen * np.exp(offset)
        gain *= seen.sum(axis=0) / (gain.sum(axis=0) + 1e-300)
        counts = seen * np.maximum(mean + (counts - mean * gain) / np.maximum(gain, 1.0), 0.0)
    # Slow changes are put on the log scale, where they are linear in the latents.
    floor, smooth = 0.3 * np.maximum(mean, 1.0), smoothed(data, counts, 2.0)
    smooth = (smooth + 1e-3 * mean) / (smoothed(data, seen, 2.0) + 1e-3)
    values = np.log(smooth + floor) + (counts - smooth) / (mean + floor)
    values = seen * (values - (values * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1.0))
    trials = np.split(values, data.starts[1:])
    coefficients = np.vstack([dct(trial, axis=0, norm="ortho") for trial in trials])
    frequency = np.concatenate([np.pi * np.arange(n) / n for n in data.lengths])
    fast = coefficients[frequency >= np.median(frequency)]
    return coefficients / np.sqrt((fast**2).mean(axis=0) + 1e-6 * mean + 1e-12), frequency


class Affinity:
    """About the log evidence that a set of neurons gains from having latents of its own."""

    def __init__(self, problem: Problem, offset: Array | None = None) -> None:
        self.p, self.known = problem.p, {frozenset[int](): 0.0}
        self.penalty = 0.35 * (problem.p + 2) * problem.p * np.log(problem.n + 1.0) - 4.0
        coefficients, frequency = _cosine_coefficients(problem.data, offset)
        persistence = np.exp(-1.0 / np.geomspace(1.0, 100.0, 11))[:, None]
        spectra = (1 - persistence**2) / (1 - 2 * persistence * np.cos(frequency) + persistence**2)
        signal = np.multiply.outer(_STRENGTHS, spectra)
        weights, costs = signal / (1.0 + signal), np.log1p(signal).sum(axis=-1)
        alone = (weights @ coefficients**2 - costs[..., None]).max(axis=0)
        best = np.argmax(np.maximum(alone, 0.0).sum(axis=-1))
        self.scatter = np.array([(coefficients.T * w) @ coefficients for w in weights[:, best]])
        self.samples = weights[1, best].sum()  # that `scatter[1]` is worth
        self.costs = costs[:, best, None]
        self.links = np.abs(self.scatter[1]) * ~np.eye(problem.neurons, dtype=bool)

    def __call__(self, members: Iterable[int]) -> float:
        key, known = frozenset(members), self.known
        if key not in known:
            if len(known) > 200_000:
                self.known = {frozenset(): 0.0}
            index = np.array(sorted(key))
            values = np.linalg.eigvalsh(self.scatter[:, index[:, None], index])[:, -self.p :]
            gains = np.maximum((values - self.costs).max(axis=0), 0.0)
            known[key] = 0.5 * float(gains.sum()) - self.penalty
        return known[key]

    def fit_of_outsiders(self, members: Members) -> Array:
        """Return, for every neuron, about what it would gain from this set's signals."""
        index = np.array(sorted(members))
        values, vectors = np.linalg.eigh(self.scatter[1][index[:, None], index])
        top = vectors[:, -self.p :] / np.sqrt(np.maximum(values[-self.p :], 1e-9))
        return ((self.scatter[1][:, index] @ top) ** 2).sum(axis=1)


class _Search:
    """Local search over partitions, in which given neurons stay where they are."""

    def __init__(self, score: Affinity, given: Labels, most: int, rng: Generator) -> None:
        self.score, self.most, self.rng = score, most, rng
        self.fixed = frozenset(np.flatnonzero(given >= 0).tolist())

    def merged(self, sets: list[Members]) -> list[Members]:
        """Join the best pair, with a little noise, for as long as that helps or has to be done."""
        score, gains = self.score, {}
        while len(sets) > 1:
            pairs = [
                (a, b) for a, b in combinations(sets, 2) if not (a & self.fixed and b & self.fixed)
            ]
            for a, b in pairs:
                if (a, b) not in gains:
                    gains[a, b] = score(a | b) - score(a) - score(b) + 2.0 * self.rng.normal()
            best = max(pairs, key=gains.__getitem__, default=None)
            if best is None or (gains[best] < 0 and len(sets) <= self.most):
                break
            sets = [s for s in sets if s not in best] + [best[0] | best[1]]
        return sets

    def relocated(self, sets: list[Members]) -> list[Members]:
        """Move single neurons until none gains."""
        score, sets = self.score, list(sets)
        free, moved = sorted(frozenset().union(*sets) - self.fixed), True
        while moved:
            moved = False
            for i in self.rng.permutation(free).tolist():
                home = next(k for k, members in enumerate(sets) if i in members)
                sets[home] -= {i}
                gains = [score(members | {i}) - score(members) for members in sets]
                best = int(np.argmax(gains)) if max(gains) > gains[home] + 1e-9 else home
                sets[best] |= {i}
                moved |= best != home
        return [members for members in sets if members]

    def shaken(self, sets: list[Members]) -> list[Members]:
        """Break up two or three clusters and build them again."""
        chosen = self.rng.permutation(len(sets))[: self.rng.integers(2, 4)]
        pieces = [s & self.fixed if k in chosen else s for k, s in enumerate(sets)]
        pieces += [frozenset({i}) for k in chosen for i in sorted(sets[k] - self.fixed)]
        return self.merged(self.relocated(self.merged([s for s in pieces if s])))


def first_partition(score: Affinity, given: Labels, most: int, rng: Generator) -> Labels:
    """Return a good partition, which may vary with `rng`. Given neurons keep their slots."""
    search, named = _Search(score, given, most, rng), range(given.max() + 1)
    free = np.flatnonzero(given < 0)
    free = free[np.argsort(-(score.links[free] ** 2).sum(axis=1))]
    sets = [frozenset(np.flatnonzero(given == slot).tolist()) for slot in named]
    singles = [frozenset({i}) for i in free[:_MOST_SEARCHED].tolist()]
    sets = search.relocated(search.merged(sets + singles))
    for _ in range(_SHAKES if max(map(len, sets)) < 25 else 4):
        sets = max(sets, search.shaken(sets), key=lambda option: sum(map(score, option)))
    sets.sort(key=lambda members: min((given[i] for i in members & search.fixed), default=most))
    labels = np.argmax([score.fit_of_outsiders(members) for members in sets], axis=0)
    for slot, members in enumerate(sets):
        labels[sorted(members)] = slot
    return labels

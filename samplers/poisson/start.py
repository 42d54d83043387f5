"""A first guess from principal components of smoothed log rates."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from latentzoo.samplers.kernels.components import principal_axes
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters


def smoothed(problem: Problem, values: Array, width: float) -> Array:
    """Smooth within trials, by laying them out with gaps in between."""
    gap = int(4 * width) + 1
    rows = np.arange(problem.n) + gap * (np.cumsum(problem.first) - 1)
    padded = np.zeros((rows[-1] + 1, values.shape[1]))
    padded[rows] = values
    return gaussian_filter1d(padded, width, axis=0, mode="constant")[rows]


def first_guess(problem: Problem, rng: Generator | None = None) -> tuple[Parameters, Array]:
    """Return rough parameters and latents of unit variance; a generator perturbs them."""
    seen = np.ones(problem.counts.shape) if problem.seen is None else problem.seen * 1.0
    mean = (problem.counts.sum(axis=0) + 0.5) / np.maximum(seen.sum(axis=0), 1.0)
    width = float(np.clip(1.0 / np.sqrt(mean.mean()), 0.5, 5.0))
    width *= 1.0 if rng is None else np.exp(0.4 * rng.standard_normal())
    # Each neuron's rate relative to its mean, shrunk towards one by a virtual spike.
    virtual = 1.0 / (2.5 * width)
    expected = smoothed(problem, seen, width) * mean + virtual
    relative = np.log((smoothed(problem, problem.counts, width) + virtual) / expected)
    centre = relative.mean(axis=0)
    relative -= centre
    weight = np.sqrt(np.minimum(mean + virtual, 10.0) * (1.0 + virtual / mean))

    noise = rng or np.random.default_rng(0)
    loading, x = np.zeros((problem.neurons, problem.p)), np.zeros((problem.n, problem.size))
    for j, members in enumerate(problem.members):
        # A latent with zero loadings would stay so, hence a little noise even in the best guess.
        scores = smoothed(problem, noise.standard_normal((problem.n, problem.p)), width)
        scores *= (0.05 if rng is None else 0.7) / (scores.std() + 1e-9)
        if len(members):
            weighted = relative[:, members] * weight[members]
            found = weighted @ principal_axes(weighted, problem.p)
            size = found.std(axis=0)
            scores[:, : found.shape[1]] += found / (size + 1e-6 * size.max() + 1e-12)
        scores /= np.sqrt((scores**2).mean(axis=0))
        gram = scores.T @ scores + np.eye(problem.p)
        loading[members] = np.linalg.solve(gram, scores.T @ relative[:, members]).T
        x[:, j * problem.p : (j + 1) * problem.p] = scores
    loading += 0.01 * noise.standard_normal(loading.shape)
    identity, zeros = np.eye(problem.size), np.zeros(problem.size)
    state = Parameters(
        np.log(mean) + centre, loading, 0.9 * identity, zeros, 0.19 * identity, zeros
    )
    return state, x

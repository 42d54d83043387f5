"""A first guess from principal components of smoothed log rates."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from latentzoo.samplers.kernels.components import principal_axes
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.blocks.effects import Effects, update_variances
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.recording import Recording
from latentzoo.samplers.poisson.records import Parameters, Paths

_INPUT_STEPS = 6


def smoothed(data: Recording, values: Array, width: float) -> Array:
    """Smooth within trials, by laying them out with gaps in between."""
    gap = int(4 * width) + 1
    rows = np.arange(data.n) + gap * (np.cumsum(data.first) - 1)
    padded = np.zeros((rows[-1] + 1, values.shape[1]))
    padded[rows] = values
    return gaussian_filter1d(padded, width, axis=0, mode="constant")[rows]


def without_latents(problem: Problem) -> Parameters:
    """Fit the known inputs alone."""
    state, still = problem.blank(), Paths(np.zeros((problem.n, problem.size)))
    if problem.design.offset is not None:
        expected = np.exp(problem.design.offset).mean(axis=0)
        return state._replace(baseline=state.baseline - np.log(expected))
    for _ in range(_INPUT_STEPS if problem.design.size else 0):
        state = update_variances(None, problem, Effects(problem, state, still).climb(), True)
    return state


def first_guess(problem: Problem, rng: Generator | None = None) -> tuple[Parameters, Array]:
    """Return rough parameters and latents of unit variance; a generator perturbs them."""
    data, state = problem.data, without_latents(problem)
    mean = data.mean_counts
    width = float(np.clip(1.0 / np.sqrt(mean.mean()), 0.5, 5.0))
    width *= 1.0 if rng is None else np.exp(0.4 * rng.standard_normal())
    # Each neuron's rate relative to what the inputs predict, shrunk towards one by a virtual spike.
    virtual = 1.0 / (2.5 * width)
    rates = np.exp(problem.known_part(state)) * (1.0 if data.seen is None else data.seen)
    expected = smoothed(data, rates, width) + virtual
    relative = np.log((smoothed(data, data.counts, width) + virtual) / expected)
    centre = relative.mean(axis=0)
    relative -= centre
    weight = np.sqrt(np.minimum(mean + virtual, 10.0) * (1.0 + virtual / mean))

    noise = rng or np.random.default_rng(0)
    loading, x = np.zeros((problem.neurons, problem.size)), np.zeros((problem.n, problem.size))
    for block, members in problem.shared_first():
        count = block.stop - block.start
        # A latent with zero loadings would stay so, hence a little noise even in the best guess.
        scores = smoothed(data, noise.standard_normal((problem.n, count)), width)
        scores *= (0.05 if rng is None else 0.7) / (scores.std() + 1e-9)
        if len(members):
            weighted = relative[:, members] * weight[members]
            found = weighted @ principal_axes(weighted, count)
            size = found.std(axis=0)
            scores[:, : found.shape[1]] += found / (size + 1e-6 * size.max() + 1e-12)
        scores /= np.sqrt((scores**2).mean(axis=0))
        gram = scores.T @ scores + np.eye(count)
        loading[members, block] = np.linalg.solve(gram, scores.T @ relative[:, members]).T
        relative[:, members] -= scores @ loading[members, block].T
        x[:, block] = scores
    own = problem.gather(loading) + 0.01 * noise.standard_normal(state.loading.shape)
    return state._replace(baseline=state.baseline + centre, loading=own), x

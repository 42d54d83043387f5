"""Functions of the parameters that no change of the latents' basis alters."""

import numpy as np

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.problem import Problem


def invariants(problem: Problem, draws: State) -> State:
    """Return (..., N) log variances that the noise adds to each log rate, after 1 and 8 bins."""
    noise, dynamics = problem.dense_noise(draws), draws["dynamics"]
    later = noise
    for _ in range(3):
        later, dynamics = later + dynamics @ later @ dynamics.mT, dynamics @ dynamics
    loading = problem.spread(problem.joined_loading(draws))
    covs = {"log_step_variance": noise, "log_spread_variance": later}
    return {name: np.log(((loading @ cov) * loading).sum(axis=-1)) for name, cov in covs.items()}


def monitored(problem: Problem, draws: State) -> Array:
    """Return (draw, quantity) summaries, among which are those that mix most slowly."""
    scales = [np.log(draws[name]) for name in ("evoked_var", "dispersion") if name in draws]
    parts = [*invariants(problem, draws).values(), *scales]
    return np.hstack([part.reshape(len(part), -1) for part in parts])

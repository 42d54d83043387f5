"""Functions of the parameters that no change of the latents' basis alters."""

import numpy as np

from latentzoo.samplers.base import State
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

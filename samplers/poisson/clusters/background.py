"""What no partition changes: shared latents and known inputs, fitted without any cluster.

Starts and proposals judge a set of neurons by what this leaves unexplained. It depends on the counts
alone, so they stay valid however rough it is.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.ascent import rough_fit
from latentzoo.samplers.poisson.layout import Layout
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters
from latentzoo.samplers.poisson.start import without_latents


class Background:
    """`offset` is the (n, N) part of the log rates, or None if the model has no such options."""

    def __init__(self, whole: Problem, steps: int = 20) -> None:
        together = np.zeros(whole.neurons, dtype=np.int64)
        layout = Layout(together, 1, max(whole.q, 1), 0, whole.process_noise)
        problem = whole.subset(np.arange(whole.neurons), layout)
        if whole.q:
            self.state, x = rough_fit(problem, None, steps)
        else:
            self.state, x = without_latents(problem), np.zeros((whole.n, 1))
        self.state = problem.folded(self.state)
        self.offset: Array | None = None
        if whole.q or whole.design.size:
            self.offset = problem.log_rates(self.state, x) - self.state.baseline

    def combined(self, problem: Problem, fits: Sequence[Parameters]) -> Parameters:
        """Put each cluster's own fit together with this one, uncoupled."""
        order = np.argsort(np.concatenate(problem.members))
        systems = [*fits, self.state] if problem.q else fits
        own = np.concatenate([fit.loading for fit in fits])[order]
        dispersion = np.concatenate([fit.dispersion for fit in fits])
        return self.state._replace(
            baseline=np.concatenate([fit.baseline for fit in fits])[order],
            loading=np.hstack([own, self.state.loading[:, : problem.q]]),
            dynamics=block_diag(*(fit.dynamics for fit in systems)),
            drift=np.concatenate([fit.drift for fit in systems]),
            process_cov=block_diag(*(fit.process_cov for fit in systems)),
            initial_mean=np.concatenate([fit.initial_mean for fit in systems]),
            dispersion=dispersion[order] if problem.dispersed else dispersion,
            latent_effects=problem.blank().latent_effects,
        )

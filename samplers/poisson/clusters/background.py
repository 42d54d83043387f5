"""What no partition changes: the parts of the log rates from shared latents and known inputs.

Starts and proposals judge a set of neurons by what this leaves unexplained. It depends on the
counts alone, so they stay valid however rough it is.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.ascent import rough_fit
from latentzoo.samplers.poisson.clusters.affinity import Affinity
from latentzoo.samplers.poisson.clusters.sketch import sketch_partition
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters
from latentzoo.samplers.poisson.start import without_latents

_STEPS = 30


class Background:
    """`offset` is the (n, N) part of the log rates, or None if the model has no such options."""

    def __init__(self, whole: Problem) -> None:
        self.state = without_latents(whole)
        self.offset: Array | None = None
        if whole.design.size:
            self.offset = whole.known_part(self.state) - self.state.baseline
        if whole.q:
            self._add_shared(whole)

    def _add_shared(self, whole: Problem) -> None:
        labels = sketch_partition(Affinity(whole, self.offset), whole.q, whole.clusters)
        problem = whole.relabelled(labels, int(labels.max()) + 1, whole.prior.dynamics_var[0, 0])
        state, x = rough_fit(problem, None, _STEPS)
        state, shared = problem.folded(state), problem.blocks[-1]
        self.state = state._replace(
            loading=state.loading[:, whole.p :],
            dynamics=state.dynamics[shared, shared],
            drift=state.drift[shared],
            process_cov=state.process_cov[shared, shared],
            initial_mean=state.initial_mean[shared],
        )
        known = problem.known_part(state) - state.baseline
        self.offset = known + x[:, shared] @ self.state.loading.T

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

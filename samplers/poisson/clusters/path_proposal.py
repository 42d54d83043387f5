"""A proposal for the whole path of a cluster, given only who its members are.

It is the Gaussian of an EM fit to those members, seen through a random change of basis, since
the posterior barely constrains the basis. The change is an auxiliary variable. For a path that
was not drawn here it is drawn given the path, and the two densities enter the ratio.
"""

import numpy as np
from numpy.random import Generator
from scipy import stats

from latentzoo.samplers.drivers.optimise import maximise
from latentzoo.samplers.kernels.components import nearest_orthogonal
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.densities import log_normal
from latentzoo.samplers.moves.newton import inverse_root
from latentzoo.samplers.poisson.ascent import PoissonAscent
from latentzoo.samplers.poisson.clusters.mixture import Labels
from latentzoo.samplers.poisson.design import Design
from latentzoo.samplers.poisson.layout import Layout
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.problem import Problem

_LOG_SCALE_SD = 0.5


class PathProposal:
    """``(x, 1) @ gauge.T`` is a path of the fit, centred and with unit innovations."""

    def __init__(
        self, whole: Problem, members: Labels, iterations: int, offset: Array | None = None
    ) -> None:
        layout = Layout(np.zeros(len(members), dtype=np.int64), 1, whole.p, 0, whole.process_noise)
        design = Design.known(whole.n, None if offset is None else offset[:, members])
        problem = whole.subset(members, layout, design)
        ascent = PoissonAscent(problem, "em")
        state = ascent.start(None)
        if iterations:
            state = maximise(ascent, state, tolerance=0.15, max_iterations=iterations).state
        self.state = problem.parameters(state)
        posterior = PathPosterior(problem, self.state)
        paths = posterior.gaussian(None, 1e-2)[0]
        self.factor = posterior.factor_at(paths)
        self.root, self.mean = np.linalg.cholesky(self.state.process_cov), paths.mean
        self.target = self.factor.unwhiten(paths.mean - paths.mean.mean(axis=0))
        self.size = np.exp(np.log(np.diag(self.root)).mean())
        self.shear = min(2.0 / np.sqrt(problem.n), 0.5) if problem.noise_sizes[0] == 1 else 0.5

    def _log_gauge(self, gauge: Array) -> float:
        """The density of ``x = lower @ orthogonal @ u + shift``, as that of the inverse map."""
        p, change = len(gauge), np.linalg.inv(gauge[:, :-1])
        lower, below = np.linalg.cholesky(change @ change.T), np.tril_indices(p, -1)
        scale = np.diag(lower)
        value = log_normal(np.log(scale / self.size), _LOG_SCALE_SD) - np.log(scale).sum()
        value += log_normal(lower[below], self.shear * scale[below[0]])
        # A standard normal matrix also has a uniform orthogonal part, and Bartlett's lower one.
        value += log_normal(change) - log_normal(lower[below])
        value -= stats.chi.logpdf(scale, p - np.arange(p)).sum()
        return value + log_normal(change @ gauge[:, -1]) + (2 * p + 1) * np.log(scale).sum()

    def _given_path(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the whitened path as a linear map of the gauge, and a Gaussian for the gauge."""
        (n, p), design = x.shape, np.column_stack([x, np.ones(len(x))])
        paths = (np.outer(column, axis) for axis in self.root.T for column in design.T)
        basis = np.array([self.factor.unwhiten(path).ravel() for path in paths])
        gram, linear = basis @ basis.T, basis @ self.target.ravel()
        gram[np.diag_indices_from(gram)] *= 1.0 + 1e-10
        own = (np.arange(p)[:, None] * (p + 1) + np.arange(p)).ravel()
        steps = np.diff(x, axis=0) if n > p + 1 else x
        whiten = np.linalg.inv(np.linalg.cholesky(steps.T @ steps / n + 1e-9 * np.eye(p)))
        overlap = np.linalg.solve(self.root, self.mean.T) @ (x - x.mean(axis=0)) @ whiten.T
        gauge = nearest_orthogonal(overlap) @ whiten @ np.column_stack([np.eye(p), -x.mean(axis=0)])
        unit = np.sqrt(np.diag(gram))
        for _ in range(25):  # Newton's method, with the curvature of log det made positive
            undo = np.linalg.inv(gauge[:, :-1])
            gradient, curvature = linear - gram @ gauge.ravel(), gram.copy()
            gradient[own] += n * undo.T.ravel()
            bend = n * np.einsum("bc,da->abcd", undo, undo).reshape(p * p, p * p)
            curvature[np.ix_(own, own)] += bend
            root = inverse_root(curvature / np.outer(unit, unit), 0.2 / n) / unit[:, None]
            move = (root @ (root.T @ gradient)).reshape(gauge.shape)
            gauge = gauge + move / max(1.0, 3.0 * np.abs(move[:, :-1] @ undo).max())
            if gradient @ move.ravel() < 1e-3:
                break
        return basis, gauge.ravel(), root

    def log_density(self, rng: Generator, x: Array, gauge: Array | None = None) -> float:
        """Return the log of the density that stands for this path's in a Metropolis ratio."""
        basis, centre, root = self._given_path(x)
        if gauge is None:
            gauge = (centre + root @ rng.standard_normal(len(centre))).reshape(x.shape[1], -1)
        value = log_normal(gauge.ravel() @ basis - self.target.ravel())
        value += self.factor.half_log_determinants().sum()
        value += len(x) * np.linalg.slogdet(self.root @ gauge[:, :-1])[1] + self._log_gauge(gauge)
        white = np.linalg.solve(root, gauge.ravel() - centre)
        return value - log_normal(white) + np.linalg.slogdet(root)[1]

    def draw(self, rng: Generator) -> tuple[Array, Array]:
        """Return a path and the gauge that it was made with."""
        p = len(self.root)
        scale = self.size * np.exp(_LOG_SCALE_SD * rng.standard_normal(p))
        lower = scale[:, None] * (np.eye(p) + self.shear * np.tril(rng.standard_normal((p, p)), -1))
        change = lower @ nearest_orthogonal(rng.standard_normal((p, p)))
        shift = rng.standard_normal(p)
        fitted = self.factor.colour(self.target + rng.standard_normal(self.mean.shape))
        x = fitted @ (change @ np.linalg.inv(self.root)).T + shift
        return x, np.linalg.solve(change, np.column_stack([np.eye(p), -shift]))

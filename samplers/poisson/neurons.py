"""Each neuron's baseline and loading given the latents: a Poisson regression."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.drivers.threads import side_by_side
from latentzoo.samplers.kernels.blocks import diagonal_blocks
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.hamiltonian import acceptance
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths


def _solve(factor: Array, v: Array) -> Array:
    return np.linalg.solve(factor, v[..., None])[..., 0]


class Regressions:
    """All the neurons' regressions; a row of ``beta`` is a baseline followed by a loading."""

    def __init__(self, problem: Problem, paths: Paths, cores: int = 1) -> None:
        self.problem, self.paths, self.cores = problem, paths, cores
        prior, p = problem.prior, problem.p
        self.prior_precision = 1.0 / np.array([prior.baseline_var] + [prior.loading_var] * p)
        self.prior_mean = np.column_stack([prior.baseline_mean, np.zeros((problem.neurons, p))])
        self.row, self.col = np.triu_indices(p + 1)
        latents = paths.mean.T.reshape(problem.clusters, p, problem.n)
        design = np.concatenate([np.ones((problem.clusters, 1, problem.n)), latents], axis=1)
        # The first p + 1 products are the design itself; any covariances come last.
        self.features = design[:, self.row] * design[:, self.col]
        if paths.cov is not None:
            blocks = diagonal_blocks(paths.cov, p).reshape(problem.n, problem.clusters, -1)
            self.features = np.concatenate([self.features, blocks.transpose(1, 2, 0)], axis=1)
        self.drive = self._sums(design, problem.counts)

    def _sums(self, features: Array, weights: Array) -> Array:
        """Weigh each cluster's (feature, n) array by each of its neurons' columns."""
        out = np.empty((self.problem.neurons, features.shape[1]))
        for j, members in enumerate(self.problem.members):
            out[members] = (features[j] @ self.problem.columns(weights, j)).T
        return out

    def evaluate(self, beta: Array) -> tuple[Array, Array, Array]:
        """Return each neuron's log density, its gradient, and minus its Hessian.

        Over a Gaussian the density is averaged, and the Hessian omits terms in ``cov c``.
        """
        problem, cov, p = self.problem, self.paths.cov, self.problem.p
        loading = problem.spread(beta[:, 1:])

        def part(rows: slice, piece: Problem) -> Array:
            log_rates = self.paths.mean[rows] @ loading.T + beta[:, 0]
            if cov is not None:
                log_rates += piece.half_variances(beta[:, 1:], cov[rows])
            return self._sums(self.features[..., rows], piece.rates(log_rates))

        sums = np.sum(side_by_side(part, problem.pieces, self.cores), axis=0)
        (sums, spread), offset = np.split(sums, [len(self.row)], axis=1), beta - self.prior_mean
        value = (self.drive * beta - 0.5 * self.prior_precision * offset**2).sum(axis=1) - sums[
            :, 0
        ]
        gradient = self.drive - sums[:, : p + 1] - self.prior_precision * offset
        hessian = np.empty((len(beta), p + 1, p + 1))
        hessian[:, self.row, self.col] = hessian[:, self.col, self.row] = sums
        if cov is not None:
            spread = spread.reshape(-1, p, p)
            gradient[:, 1:] -= (spread @ beta[:, 1:, None])[..., 0]
            hessian[:, 1:, 1:] += spread
        # Where one bin's rate has overflowed, rounding must not make the Hessian indefinite.
        np.einsum("ikk->ik", hessian)[...] *= 1.0 + 1e-11
        return value, gradient, hessian + np.diag(self.prior_precision)

    def climb(
        self, beta: Array, steps: int, known: tuple[Array, Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Take Newton steps, each halved until it helps; return the end and the Hessian there."""
        value, gradient, hessian = known or self.evaluate(beta)
        for _ in range(steps):
            step = _solve(hessian, gradient)
            close = (step * gradient).sum(axis=1).max() < 1e-6
            for _halving in range(60):
                trial = self.evaluate(beta + step)
                worse = ~(trial[0] >= value - 1e-12 * np.abs(value))
                if not worse.any():
                    beta, (value, gradient, hessian) = beta + step, trial
                    break
                step[worse] *= 0.5
            if close:
                break
        return beta, hessian

    def laplace_draw(self, rng: Generator, beta: Array) -> Array:
        """Draw from the Laplace approximation, uncorrected."""
        mode, hessian = self.climb(beta, 100)
        return mode + _solve(np.linalg.cholesky(hessian).mT, rng.standard_normal(beta.shape))

    def metropolis(self, rng: Generator, beta: Array) -> tuple[Array, float]:
        """Propose around a Newton step, and correct with the Newton step back."""
        # A share of shorter steps serves nearly silent neurons, whose posterior is skewed.
        keep = np.where(rng.random((len(beta), 1)) < 0.7, 0.0, rng.uniform(0.5, 0.98))
        sd = np.sqrt(1.0 - keep**2)

        def proposal(at: Array) -> tuple[Array, Array, Array]:
            value, gradient, hessian = self.evaluate(at)
            factor = np.linalg.cholesky(hessian)
            value = value + np.log(np.einsum("ikk->ik", factor)).sum(axis=1)
            return value, at + (1.0 - keep) * _solve(hessian, gradient), factor

        before, centre, factor = proposal(beta)
        shock = rng.standard_normal(beta.shape)
        moved = centre + sd * _solve(factor.mT, shock)
        after, centre, factor = proposal(moved)
        back = (factor.mT @ (beta - centre)[..., None])[..., 0] / sd
        chance = acceptance(after - before + 0.5 * (shock**2 - back**2).sum(axis=1))
        return np.where(rng.random((len(beta), 1)) < chance[:, None], moved, beta), chance.mean()


def stacked(state: Parameters) -> Array:
    """Return ``beta``."""
    return np.column_stack([state.baseline, state.loading])


def unstacked(state: Parameters, beta: Array) -> Parameters:
    """Put ``beta`` into the parameters."""
    return state._replace(baseline=beta[:, 0].copy(), loading=beta[:, 1:].copy())

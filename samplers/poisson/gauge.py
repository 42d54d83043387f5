"""Coordinates for all the parameters in which their posterior is one smooth hill.

Turning a block's latents changes no rate. So each block is turned until ``T = decoder @ loading``
is lower triangular, and ``Q`` becomes a full block, held as its matrix logarithm ``S``. Under
diagonal noise the model's own axes are then the eigenvectors of ``S``. In those axes two variances
that are nearly equal can swap round a circle, which no fixed metric can follow; here they need not.

An evoked weight is held in units of its rough posterior spread, so that it follows its variance
where the counts say little.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import linear_sum_assignment
from scipy.special import expit, log_expit

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson import effects
from latentzoo.samplers.poisson.neurons import Dispersions
from latentzoo.samplers.poisson.paths import PathPrior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths
from latentzoo.samplers.poisson.transport import Evidence, Transport

_APART = (
    200.0  # added to successive blocks of S, so that one eigendecomposition keeps them in order
)
_BLUR = 0.15  # of the pole in the density where two log variances meet
_SIGN_ODDS = 6.0  # log odds that a block's last latent has the usual sign, at its usual size


class Position(NamedTuple):
    """A point, or a gradient."""

    neurons: Array  # (N, ...): the loading, the baseline, the effects, the log dispersion
    system: Array  # (b, A), x0, the lower triangle of S, the log evoked variances, the mean's B
    contrasts: Array  # the rest of B, which stays as it is
    noise: Array  # (n, D); see `transport`


class Density(NamedTuple):
    """What is known at a position."""

    value: float  # with the poles blurred, which is what the gradient belongs to
    poles: float  # what the exact log density adds to that
    gradient: Position
    state: Parameters
    x: Array


def _leading_loadings(problem: Problem, roots: Sequence[Array], weights: Array) -> Array:
    """Return (N, D) principal axes of each block's signal, given square roots of its covariance."""
    basis, scale = np.zeros((problem.neurons, problem.size)), np.sqrt(weights)[:, None]
    for block, members in problem.shared_first():
        stacked = np.hstack([(scale * root)[members, block] for root in roots])
        axes = np.linalg.svd(stacked, full_matrices=False)[0][:, : block.stop - block.start]
        basis[members, block] = axes / scale[members]
    return basis


class Gauge:
    """The coordinates, fitted to some states that each come with their latents' covariance."""

    def __init__(
        self,
        problem: Problem,
        evidence: Evidence,
        states: Sequence[Parameters],
        covs: Sequence[Array],
    ) -> None:
        self.problem, self.evidence, d = problem, evidence, problem.size
        weights = evidence.mean_weights[: problem.neurons] + 1.0 / problem.n
        loadings = [problem.spread(state.loading) for state in states]
        roots = [
            loading @ np.linalg.cholesky(cov * problem.within + 1e-9 * np.eye(d))
            for loading, cov in zip(loadings, covs, strict=True)
        ]
        self.basis = _leading_loadings(problem, roots, weights)
        own = self.basis.T * weights
        self.dual = np.linalg.solve(own @ self.basis, own)
        self.decoder = np.vstack([own[: problem.own], self.dual[problem.own :]])
        self.powers = np.triu(problem.within, 1).sum(axis=1)  # of T's diagonal, in the Jacobian
        self.last = self.powers == 0
        sizes = np.array([self._triangular(loading)[1] for loading in loadings])
        self.tether = _SIGN_ODDS / np.sqrt((sizes[:, self.last] ** 2).mean(axis=0))

        full = problem.process_noise == "full"
        self.together = problem.noise_mask | problem.within
        self.lower = np.nonzero(np.tril(self.together))
        self.apart = _APART * problem.block_of * (not full)
        self.noise_pairs = self.together & ~np.eye(d, dtype=bool)
        self.cuts = np.cumsum(
            [d * (d + 1), d, len(self.lower[0]), problem.blank().evoked_var.size]
        ).tolist()
        self.width = problem.p + problem.q
        self.evoked = slice(
            self.width + 1 + problem.design.n_covariates, self.width + 1 + problem.design.size
        )

    @staticmethod
    def applies(problem: Problem) -> bool:
        """Whether there are neurons enough for their loadings to fix every axis."""
        spare = problem.cluster_sizes - problem.p
        return bool(spare.min() >= 0 and spare.sum() >= problem.q)

    def _triangular(self, loading: Array) -> tuple[Array, Array]:
        """Return the turn that makes ``T`` triangular with a positive diagonal, and that diagonal."""
        turn, upper = np.linalg.qr((self.decoder @ loading * self.problem.within).T)
        return turn * np.where(np.diag(upper) < 0, -1.0, 1.0), np.abs(np.diag(upper))

    def turn(self, state: Parameters, rng: Generator | None = None) -> Array:
        """Return the turn into these coordinates.

        The last latent of a block may be so weak that its diagonal entry passes through zero, so
        its sign is an auxiliary variable. Without a generator it is positive.
        """
        turn, diagonal = self._triangular(self.problem.spread(state.loading))
        if rng is not None:
            usual = rng.random(len(self.tether)) < expit(self.tether * diagonal[self.last])
            turn[:, self.last] *= np.where(usual, 1.0, -1.0)
        return turn

    def turned(self, state: Parameters, turn: Array) -> Parameters:
        """Return the parameters for the latents ``x @ turn``."""
        problem = self.problem
        return state._replace(
            loading=problem.gather(problem.spread(state.loading) @ turn),
            dynamics=turn.T @ state.dynamics @ turn,
            drift=state.drift @ turn,
            process_cov=turn.T @ state.process_cov @ turn,
            initial_mean=state.initial_mean @ turn,
            latent_effects=state.latent_effects @ turn,
        )

    def _eigen(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(matrix + np.diag(self.apart))
        return values - self.apart, vectors * self.together

    def way_back(self, state: Parameters, turn: Array) -> Array:
        """Return the turn to the model's own axes that comes nearest to undoing `turn`."""
        if self.problem.process_noise != "diagonal":
            return turn.T
        axes = np.zeros(turn.shape)
        for block in self.problem.blocks:
            axes[block, block] = np.linalg.eigh(state.process_cov[block, block])[1]
        overlap = turn @ axes
        row, col = linear_sum_assignment(np.abs(overlap) + self.problem.within, maximize=True)
        return axes[:, col] * np.where(overlap[row, col] < 0, -1.0, 1.0)

    def weight_units(self, state: Parameters) -> Array:
        """Return the (N, evoked input) units of the evoked weights."""
        if not self.problem.design.terms:
            return np.empty((self.problem.neurons, 0))
        return np.sqrt(effects.weight_uncertainty(self.problem, state))

    def position(self, state: Parameters, x: Array | None = None) -> Position:
        """Return the coordinates of parameters, and perhaps latents, that are already turned."""
        columns = [state.loading, state.baseline[:, None], state.effects]
        neurons = np.hstack([*columns, np.log(state.dispersion).reshape(len(state.baseline), -1)])
        neurons[:, self.evoked] /= self.weight_units(state)
        log_cov = np.zeros(state.process_cov.shape)
        whole = self.problem.process_noise == "full"
        for block in [slice(None)] if whole else self.problem.blocks:
            values, vectors = np.linalg.eigh(state.process_cov[block, block])
            log_cov[block, block] = vectors * np.log(values) @ vectors.T
        coef = np.column_stack([state.drift, state.dynamics])
        parts = [coef, state.initial_mean, log_cov[self.lower], np.log(state.evoked_var)]
        mean, contrasts = np.split(state.latent_effects, [self.problem.design.terms])
        system = np.concatenate([part.ravel() for part in [*parts, mean]])
        if x is None:
            return Position(neurons, system, contrasts, np.empty(0))
        terms = self.evidence.terms(self.problem.tuning(state, True))
        noise = Transport(PathPrior(self.problem, state), *terms).noise(x)
        return Position(neurons, system, contrasts, noise)

    def _parameters(self, at: Position) -> tuple[Parameters, Array, Array, Array]:
        """Also return the eigenvalues and eigenvectors of ``S``, and the evoked weights' units."""
        d, (first, second, third, fourth) = self.problem.size, self.cuts
        coef, log_cov = at.system[:first].reshape(d, d + 1), np.zeros((d, d))
        log_cov[self.lower] = at.system[second:third]  # all that `eigh` reads
        logs, axes = self._eigen(log_cov)
        state = Parameters(
            baseline=at.neurons[:, self.width],
            loading=at.neurons[:, : self.width],
            dynamics=coef[:, 1:],
            drift=coef[:, 0],
            process_cov=axes * np.exp(logs) @ axes.T,
            initial_mean=at.system[first:second],
            effects=at.neurons[:, self.width + 1 : self.evoked.stop].copy(),
            evoked_var=np.exp(at.system[third:fourth]).reshape(self.problem.design.variance_shape),
            dispersion=np.exp(at.neurons[:, self.evoked.stop :]).ravel(),
            latent_effects=np.vstack([at.system[fourth:].reshape(-1, d), at.contrasts]),
        )
        units = self.weight_units(state)
        state.effects[:, self.problem.design.n_covariates :] *= units
        return state, logs, axes, units

    def _noise_terms(self, logs: Array, axes: Array, slope: Array) -> tuple[float, float, Array]:
        """Return the prior of ``S``, its poles, and the gradient given that in ``Q^-1``."""
        problem, scale = self.problem, self.problem.prior.process_scale
        gap, root = logs[:, None] - logs, np.exp(-0.5 * logs)
        half = 0.5 * np.maximum(np.abs(gap), 1e-4)
        stretch = np.sinh(half) / half
        value = -0.5 * (problem.process_dfs @ logs + scale * root @ root)
        own = 0.5 * (scale * root**2 - problem.process_dfs - problem.data.transitions)
        if problem.process_noise == "diagonal":
            squares = gap**2 + _BLUR**2
            pairs, push = -0.5 * np.log(squares), -gap / squares
            poles = 0.25 * np.log1p(_BLUR**2 / gap[self.noise_pairs] ** 2).sum()
        else:
            pairs, poles = np.log(stretch), 0.0
            push = 0.5 * np.sign(gap) * (1.0 / np.tanh(half) - 1.0 / half)
        value += 0.5 * pairs[self.noise_pairs].sum()
        own += (push * self.noise_pairs).sum(axis=1)
        inner = np.diag(own) - axes.T @ slope @ axes * stretch * np.outer(root, root)
        gradient = (axes @ inner @ axes.T)[self.lower]
        return value, poles, np.where(self.lower[0] == self.lower[1], gradient, 2.0 * gradient)

    def _gauge_terms(self, loading: Array) -> tuple[float, Array]:
        """Return the log Jacobian of the turn with the chance of its signs, and the gradient."""
        diagonal, last = (self.decoder * loading.T).sum(axis=1), self.last
        value = self.powers[~last] @ np.log(diagonal[~last])  # NaN outside the coordinates' range
        value += log_expit(self.tether * diagonal[last]).sum()
        slope = self.powers / diagonal
        slope[last] = self.tether * expit(-self.tether * diagonal[last])
        return value, self.decoder.T * slope

    def _evoked_terms(self, state: Parameters, units: Array, slope: Array) -> tuple[float, Array]:
        """Return what depends on the evoked variances, but for the weights' squares.

        The gradient, in their logs, takes in the `slope` in the weights.
        """
        problem, variances = self.problem, state.evoked_var
        df, scale = effects.variance_conditional(problem, state)
        value = np.log(units).sum()
        value -= (
            0.5 * (df * np.log(variances) + effects.variance_prior(problem)[1] / variances).sum()
        )
        weights = state.effects[:, problem.design.n_covariates :]
        following = effects.by_variance(problem, (slope * weights + 1.0) * units**2)
        return value, 0.5 * ((scale + following) / variances - df).ravel()

    def density(self, at: Position) -> Density:
        """Return the log density up to a constant, with its gradient."""
        problem, prior = self.problem, self.problem.prior
        state, logs, axes, units = self._parameters(at)
        tuning = problem.tuning(state, True)
        path_prior = PathPrior(problem, state, precision=axes * np.exp(-logs) @ axes.T)
        transport = Transport(path_prior, *self.evidence.terms(tuning))
        slopes = transport.evaluate(at.noise, tuning, neurons=True)
        self.evidence.pull_back(tuning, slopes)
        sums, paths = slopes.sums, Paths(slopes.x)

        value, poles, d_log_cov = self._noise_terms(logs, axes, slopes.precision)
        jacobian, d_loading = self._gauge_terms(tuning.loading_t[: problem.neurons, : problem.size])
        d_loading += sums.to_loading[:, : problem.neurons].T
        d_through = np.empty(0)
        if terms := problem.design.terms:
            through, variances = state.latent_effects, problem.latent_effect_vars
            to_weights = problem.design.project(sums.to_coef[:0], sums.to_table)
            d_loading += to_weights[:, : problem.neurons].T @ through
            d_through = to_weights @ tuning.loading_t[:, : problem.size] - through / variances
            value -= 0.5 * (through**2 / variances).sum()
        d_loading = problem.gather(d_loading)
        inputs = effects.Effects(problem, state, paths)
        beta = at.neurons[:, self.width : self.evoked.stop].copy()
        beta[:, 1:] = state.effects
        d_neurons = [d_loading - state.loading / problem.loading_vars, inputs.gradient(beta, sums)]
        value += slopes.value + jacobian + inputs.log_prior(beta).sum()
        value -= 0.5 * (state.loading**2 / problem.loading_vars).sum()
        if problem.dispersed:
            dispersions, log_dispersion = Dispersions(problem, state, paths), at.neurons[:, -1:]
            value += dispersions.log_prior(log_dispersion).sum()
            d_neurons.append(dispersions.gradient(log_dispersion, sums))
        neurons, d_variances = np.hstack(d_neurons), np.empty(0)
        if problem.design.terms:
            evoked, d_variances = self._evoked_terms(state, units, neurons[:, self.evoked])
            neurons[:, self.evoked] *= units
            value += evoked

        offset = state.dynamics - prior.dynamics_mean * np.eye(problem.size)
        offset = np.column_stack([state.drift, offset])
        pull = offset / problem.coef_variances
        value -= 0.5 * np.vdot(offset, pull)
        value -= 0.5 * state.initial_mean @ state.initial_mean / prior.initial_mean_var
        d_initial = slopes.initial_mean - state.initial_mean / prior.initial_mean_var
        parts = [slopes.coef - pull, d_initial, d_log_cov, d_variances, d_through[:terms]]
        system = np.concatenate([part.ravel() for part in parts])
        gradient = Position(neurons, system, d_through[terms:], slopes.noise)
        return Density(value, poles, gradient, state, slopes.x)

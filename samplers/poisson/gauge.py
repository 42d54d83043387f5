"""Coordinates for all the parameters in which their posterior is one smooth hill.

A change of a block's basis alters no rate, and in the model's own basis it bends the posterior
into thin, curved ridges. Here the latents are measured along fixed principal axes of the log
rates: ``x -> T x``, with ``T = decoder @ loading``. What ``T`` held is then in two free
covariances, ``Q`` and the first bin's ``q0 G`` with ``G = T T'``. The model's priors depend on
``G`` alone, and under diagonal noise its axes are those that make both diagonal; see `poles`.
The latents are also offset, so that the baselines decode to fixed values.

An evoked weight is held in units of its rough posterior spread, so that it follows its variance
where the counts say little.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from latentzoo.samplers.kernels.covariances import BlockCovariance, Exponential
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson import effects
from latentzoo.samplers.poisson.basis_moves import in_basis, shifted
from latentzoo.samplers.poisson.neurons import Dispersions
from latentzoo.samplers.poisson.paths import PathPrior
from latentzoo.samplers.poisson.poles import Poles
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths
from latentzoo.samplers.poisson.transport import Evidence, Slopes, Transport

_PINNED = 1e-3  # a drift with less prior variance than this settles the latents' offset


class Held(NamedTuple):
    """What other moves update."""

    through: Array  # B
    offset: Array  # of the latents


class Position(NamedTuple):
    """A point, or a gradient."""

    neurons: Array  # (N, ...): the loading, the baseline, the effects, the log dispersion
    system: Array  # (b, A), x0, the logs of Q and G, the log evoked variances
    noise: Array  # (n, D); see `transport`


class Density(NamedTuple):
    """What is known at a position."""

    value: float  # without `poles`
    gradient: Position
    state: Parameters  # in the basis of these coordinates, without the offset
    root: Array  # of G
    x: Array


def _principal_loadings(problem: Problem, roots: Sequence[Array], weights: Array) -> Array:
    """Return each block's (N, D) principal components, given square roots of its covariance."""
    basis, scale = np.zeros((problem.neurons, problem.size)), np.sqrt(weights)[:, None]
    for block, members in problem.shared_first():
        stacked = np.hstack([(scale * root)[members, block] for root in roots])
        axes, sizes, _ = np.linalg.svd(stacked / np.sqrt(len(roots)), full_matrices=False)
        basis[members, block] = (axes * sizes)[:, : block.stop - block.start] / scale[members]
    return basis


class Gauge:
    """The coordinates, fitted to some states that each come with their latents' covariance.

    `baseline` is what the baselines would be with latents of mean zero.
    """

    def __init__(
        self,
        problem: Problem,
        evidence: Evidence,
        states: Sequence[Parameters],
        covs: Sequence[Array],
        baseline: Array,
    ) -> None:
        self.problem, self.evidence, d = problem, evidence, problem.size
        weights = evidence.mean_weights[: problem.neurons] + 1.0 / problem.n
        roots = [
            problem.spread(state.loading)
            @ np.linalg.cholesky(cov * problem.within + 1e-9 * np.eye(d))
            for state, cov in zip(states, covs, strict=True)
        ]
        self.basis = _principal_loadings(problem, roots, weights)
        weighted = self.basis.T * weights
        gram = weighted @ self.basis
        self.dual = np.linalg.solve(gram, weighted)
        by_axis = weighted / np.diag(gram)[:, None]
        self.decoder = np.vstack([by_axis[: problem.own], self.dual[problem.own :]])

        self.offsets = problem.prior.drift_var > _PINNED
        self.baseline = baseline
        changes = [self.change(state) for state in states]
        noises = [t @ s.process_cov @ t.T for t, s in zip(changes, states, strict=True)]
        groups = problem.block_of * (problem.process_noise != "full")
        self.noise = BlockCovariance(groups, noises)
        self.opening = BlockCovariance(problem.block_of, [t @ t.T for t in changes])
        self.cuts = np.cumsum([d * (d + 1), d, self.noise.size, self.opening.size]).tolist()
        self.poles = None
        if problem.process_noise == "diagonal" and self.noise.pairs.any():
            edges = np.array([0, *(block.stop for block in problem.blocks)])
            self.poles = Poles(edges, self.opening.uncentre @ self.noise.centre)
        self.width = problem.p + problem.q
        inputs = self.width + 1
        self.evoked = slice(inputs + problem.design.n_covariates, inputs + problem.design.size)

    @staticmethod
    def applies(problem: Problem) -> bool:
        """Whether there are neurons enough for their loadings to fix every axis."""
        spare = problem.cluster_sizes - problem.p
        return bool(spare.min() >= 0 and spare.sum() >= problem.q)

    def change(self, state: Parameters) -> Array:
        """Return ``T``."""
        return self.decoder @ self.problem.spread(state.loading) * self.problem.within

    def restored(self, first: Density, last: Density, change: Array) -> tuple[Parameters, Array]:
        """Return the model's own parameters and latents at `last`; `change` is ``T`` at `first`.

        ``T`` is a root of ``G`` times a turn, which stays. Diagonal noise fixes the turn but for
        order and signs, and the nearest is taken.
        """
        problem, turn = self.problem, np.linalg.solve(first.root, change)
        if problem.process_noise == "diagonal":
            unroot = np.linalg.inv(last.root)
            axes = self.opening.eigen(unroot @ last.state.process_cov @ unroot.T)[1]
            overlap = turn.T @ axes
            row, col = linear_sum_assignment(np.abs(overlap) + problem.within, maximize=True)
            turn = axes[:, col] * np.where(overlap[row, col] < 0, -1.0, 1.0)
        change = last.root @ turn
        parts = (np.array(part, order="C") for part in in_basis(problem, last.state, change))
        return Parameters(*parts), last.x @ np.linalg.inv(change).T

    def weight_units(self, state: Parameters) -> Array:
        """Return the (N, evoked input) units of the evoked weights."""
        if not self.problem.design.terms:
            return np.empty((self.problem.neurons, 0))
        return np.sqrt(effects.weight_uncertainty(self.problem, state))

    def position(self, state: Parameters, x: Array | None = None) -> tuple[Position, Held]:
        """Return the coordinates of the model's parameters, and perhaps of its latents."""
        problem, change = self.problem, self.change(state)
        state = in_basis(problem, state, np.linalg.inv(change), masked=False)
        opening = change @ change.T
        offset = np.zeros(problem.size)
        if self.offsets:
            decoded = self.dual @ problem.spread(state.loading)
            offset = np.linalg.solve(decoded, self.dual @ (state.baseline - self.baseline))
        state, held = shifted(problem, state, offset), Held(state.latent_effects, offset)
        columns = [state.loading, state.baseline[:, None], state.effects]
        neurons = np.hstack([*columns, np.log(state.dispersion).reshape(problem.neurons, -1)])
        neurons[:, self.evoked] /= self.weight_units(state)
        parts = [np.column_stack([state.drift, state.dynamics]), state.initial_mean]
        parts += [self.noise.log(state.process_cov), self.opening.log(opening)]
        system = np.concatenate([part.ravel() for part in [*parts, np.log(state.evoked_var)]])
        if x is None:
            return Position(neurons, system, np.empty(0)), held
        prior = PathPrior(problem, state, np.linalg.inv(problem.prior.initial_var * opening))
        transport = Transport(prior, *self.evidence.terms(problem.tuning(state, True)))
        return Position(neurons, system, transport.noise(x @ change.T + offset)), held

    def _parameters(
        self, at: Position, held: Held
    ) -> tuple[Parameters, Exponential, Exponential, Array]:
        """Also return ``Q``, ``G`` and the evoked weights' units."""
        d, (first, second, third, fourth) = self.problem.size, self.cuts
        coef, noise = at.system[:first].reshape(d, d + 1), self.noise.exp(at.system[second:third])
        state = Parameters(
            baseline=at.neurons[:, self.width],
            loading=at.neurons[:, : self.width],
            dynamics=coef[:, 1:],
            drift=coef[:, 0],
            process_cov=noise.cov,
            initial_mean=at.system[first:second],
            effects=at.neurons[:, self.width + 1 : self.evoked.stop].copy(),
            evoked_var=np.exp(at.system[fourth:]).reshape(self.problem.design.variance_shape),
            dispersion=np.exp(at.neurons[:, self.evoked.stop :]).ravel(),
            latent_effects=held.through,
        )
        units = self.weight_units(state)
        state.effects[:, self.problem.design.n_covariates :] *= units
        return state, noise, self.opening.exp(at.system[third:fourth]), units

    def _system_terms(
        self,
        state: Parameters,
        held: Held,
        noise: Exponential,
        opening: Exponential,
        slopes: Slopes,
        gram: Array,
    ) -> tuple[float, list[Array]]:
        """Return the priors that involve ``G``, and the system's gradient.

        `gram` is ``C' C`` over the loadings' prior variances.
        """
        problem, prior, a = self.problem, self.problem.prior, state.dynamics
        data, cov, precision = problem.data, opening.cov, opening.precision
        vectors = np.vstack([state.drift, state.initial_mean, state.latent_effects])
        variances = np.vstack([prior.drift_var, prior.initial_mean_var, problem.latent_effect_vars])
        scaled, dynamics_var = vectors / variances, prior.dynamics_var[0, 0]
        pulled = precision @ a @ cov / dynamics_var
        shrinks, grows = vectors.T @ scaled, gram + prior.process_scale * noise.precision
        value = -0.5 * (np.vdot(precision, shrinks) + np.vdot(cov, grows) + np.vdot(pulled, a))
        value += prior.dynamics_mean / dynamics_var * np.trace(a)
        shrinks = shrinks + a @ cov @ a.T / dynamics_var
        grows = grows + a.T @ precision @ a / dynamics_var
        d_noise = slopes.precision - 0.5 * prior.process_scale * cov
        d_opening = slopes.initial_precision / prior.initial_var
        d_opening += 0.5 * (cov @ grows @ cov - shrinks)

        # Powers of the determinants come from the priors and from the changes of variables.
        powers = 0.5 * (problem.loaders - len(vectors) + problem.process_dfs)
        value += noise.log_volume + opening.log_volume
        value += powers @ opening.logs - 0.5 * problem.process_dfs @ noise.logs
        drift_pull = precision @ scaled[0]
        dynamics_pull = pulled + np.outer(drift_pull, held.offset)
        d_coef = slopes.coef - np.column_stack([drift_pull, dynamics_pull])
        d_coef[:, 1:] += prior.dynamics_mean / dynamics_var * np.eye(problem.size)
        gradient = [
            d_coef.ravel(),
            slopes.initial_mean - precision @ scaled[1],
            self.noise.gradient(noise, d_noise, -0.5 * (problem.process_dfs + data.transitions)),
            self.opening.gradient(opening, d_opening, powers - 0.5 * len(data.starts)),
        ]
        return value, gradient

    def _evoked_terms(self, state: Parameters, units: Array, slope: Array) -> tuple[float, Array]:
        """Return what depends on the evoked variances, but for the weights' squares.

        The gradient, in their logs, takes in the `slope` in the weights.
        """
        problem, variances = self.problem, state.evoked_var
        df, scale = effects.variance_conditional(problem, state)
        own = df * np.log(variances) + effects.variance_prior(problem)[1] / variances
        weights = state.effects[:, problem.design.n_covariates :]
        following = effects.by_variance(problem, (slope * weights + 1.0) * units**2)
        gradient = 0.5 * ((scale + following) / variances - df)
        return np.log(units).sum() - 0.5 * own.sum(), gradient.ravel()

    def density(self, at: Position, held: Held) -> Density:
        """Return the log density up to a constant, with its gradient."""
        problem, neurons = self.problem, self.problem.neurons
        state, noise, opening, units = self._parameters(at, held)
        tuning = problem.tuning(state, True)
        initial = opening.precision / problem.prior.initial_var
        path_prior = PathPrior(problem, state, initial, noise.precision)
        transport = Transport(path_prior, *self.evidence.terms(tuning))
        slopes = transport.evaluate(at.noise, tuning, neurons=True)
        self.evidence.pull_back(tuning, slopes)
        sums, paths = slopes.sums, Paths(slopes.x)
        state = shifted(problem, state, -held.offset)  # which the priors are about

        loading = tuning.loading_t[:neurons, : problem.size]
        scaled = loading / problem.latent_loading_vars
        gram = loading.T @ scaled * problem.within
        value, system = self._system_terms(state, held, noise, opening, slopes, gram)
        d_loading = sums.to_loading[:, :neurons].T - scaled @ opening.cov
        inputs = effects.Effects(problem, state, paths)
        beta = inputs.beta
        d_inputs = inputs.gradient(beta, sums)
        value += slopes.value + inputs.log_prior(beta).sum()
        if self.offsets:
            decoded = self.dual @ loading
            value += np.linalg.slogdet(decoded)[1]
            d_loading += np.linalg.solve(decoded, self.dual).T
            baseline_pull = (state.baseline - problem.prior.baseline_mean) * inputs.precision[0]
            d_loading -= np.outer(baseline_pull, held.offset)
        if problem.design.terms:
            d_weights = d_inputs[:, 1 + problem.design.n_covariates :]
            from_prior = (beta * inputs.precision)[:, 1 + problem.design.n_covariates :]
            d_loading += (d_weights + from_prior) @ state.latent_effects
            evoked, d_variances = self._evoked_terms(state, units, d_weights)
            d_weights *= units
            value += evoked
            system.append(d_variances)
        columns = [problem.gather(d_loading), d_inputs]
        if problem.dispersed:
            dispersions, log_dispersion = Dispersions(problem, state, paths), at.neurons[:, -1:]
            value += dispersions.log_prior(log_dispersion).sum()
            columns.append(dispersions.gradient(log_dispersion, sums))
        gradient = Position(np.hstack(columns), np.concatenate(system), slopes.noise)
        return Density(value, gradient, state, opening.root, slopes.x - held.offset)

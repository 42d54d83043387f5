"""What a climb maximises, and a cheap density that is nearly the same function.

Both heights rest on EM's bound, in which the latents are integrated out. Mass also needs width: a
weak latent's loadings are uncertain, which is worth tens of nats. So `LogEvidence` integrates each
neuron's own parameters out too, by the curvature ``sum w (1, x)(1, x)'``. To first order that
charges the latents for the loadings' covariances, a `Doubt`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.padded import pad
from latentzoo.samplers.poisson.blocks.basis_moves import change_basis
from latentzoo.samplers.poisson.blocks.effects import by_variance
from latentzoo.samplers.poisson.blocks.neurons import Regressions
from latentzoo.samplers.poisson.bound import em_doubt, em_objective, objective_slopes
from latentzoo.samplers.poisson.joint.coordinates import Coordinates
from latentzoo.samplers.poisson.joint.density import model_of
from latentzoo.samplers.poisson.joint.evidence import evidence_at
from latentzoo.samplers.poisson.joint.flow import Flow, whiten
from latentzoo.samplers.poisson.joint.frame import frame_at
from latentzoo.samplers.poisson.joint.metric import measured, rough_metric
from latentzoo.samplers.poisson.joint.noise import noise_terms, packed_noise, spectrum_of
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Doubt, Parameters, Paths

_STRETCH_STIFFNESS = 0.2
_SETTLED = 0.01  # nats, within which the latents' Gaussian is found
_LEAST_SIGNAL = 0.25
"""The share of a latent's variance that counts as known. Below that, the loadings' likelihood is
far from quadratic, and its curvature would make their width too great."""


class Fit(NamedTuple):
    """A point on the way to a mode, with the mean of its latents."""

    state: Parameters
    x: Array
    height: float = -np.inf
    gain: float = np.inf  # of the last stage
    stages: int = 0
    caution: float = 0.01
    error: Array | None = None  # about the latents' covariances, summed over the bins


class Survey(NamedTuple):
    """What a stage starts from."""

    fit: Fit
    paths: Paths
    lift: Array  # of each baseline, which in the cheap density stands for the latents' spread
    flow: Flow
    parameters: Array  # in its coordinates
    bound: float = -np.inf  # the height without the neurons' width


def _known(fit: Fit) -> Array:
    """Centre the latents, and stretch them until each direction has `_LEAST_SIGNAL`."""
    x = fit.x - fit.x.mean(axis=0)
    if fit.error is None:
        return x
    shares, axes = eigh(x.T @ x, x.T @ x + fit.error)
    stretch = np.sqrt(np.maximum(_LEAST_SIGNAL / np.maximum(shares, 1e-12), 1.0))
    return x @ (axes * stretch) @ np.linalg.inv(axes)


class EmObjective:
    """The objective of `em`, whose variances are modes on their own scale."""

    of_log_variances = False

    def __init__(self, problem: Problem, cores: int = 1) -> None:
        self.problem, self.cores = problem, cores
        self.coordinates = Coordinates(problem, mode=True)

    def around(self, fit: Fit, paths: Paths) -> Survey:
        """Set the cheap density up around some latents."""
        problem, state, x = self.problem, fit.state, paths.mean
        log_rates = problem.log_rates(state, x)
        lifts = np.zeros(1) if paths.spread is None else problem.lifts(state, paths, log_rates)
        slopes, weights = problem.derivatives(state, log_rates + lifts)
        information, loading = weights.sum(axis=0), problem.spread(state.loading)
        lift = (weights * lifts).sum(axis=0) / (information + 1e-300)
        lifted = state._replace(baseline=state.baseline + lift)
        evidence = evidence_at(problem, lifted, log_rates + lift, slopes, weights)
        if paths.doubt:
            evidence = evidence._replace(doubt=pad(np.vstack(paths.doubt)))
        frame = frame_at(loading, lifted.baseline + loading @ x.mean(axis=0), information)
        springs = frame.springs(problem, lifted, np.zeros((problem.size + 1, problem.size)))
        # A tilt would reward turning the latents. Stretching them is only slowed.
        stiffness = np.tril(springs.stiffness, -1) + _STRETCH_STIFFNESS * np.triu(springs.stiffness)
        metric = rough_metric(self.coordinates, state, _known(fit), weights)
        model = model_of(self.coordinates, evidence)
        flow = Flow(model, springs._replace(stiffness=stiffness), metric)
        return Survey(fit, paths, lift, flow, self.coordinates.pack(lifted))

    def doubt(self, fit: Fit) -> Doubt:
        """Return what the latents pay for the loadings."""
        return em_doubt(self.problem)

    def survey(self, fit: Fit) -> Survey:
        """Find the latents' Gaussian, and the height."""
        posterior, d = PathPosterior(self.problem, fit.state, self.doubt(fit)), self.problem.size
        paths, bounds = posterior.gaussian(Paths(fit.x), _SETTLED, self.cores)
        assert paths.spread is not None
        bound = em_objective(self.problem, fit.state, bounds)
        error = paths.spread.opening + paths.spread.transitions[d:, d:]
        at = self.around(fit._replace(x=paths.mean, height=bound, error=error), paths)
        return at._replace(bound=bound)

    def gain(self, old: Survey, new: Survey) -> float:
        """Return what a stage has gained."""
        return new.bound - old.bound

    def force(self, at: Survey) -> Array:
        """Return the slopes of `Survey.bound` in the flow's momenta."""
        problem, coordinates, state = self.problem, self.coordinates, at.fit.state
        block = Regressions(problem, state, at.paths, self.cores)
        slopes = objective_slopes(block, at.paths, block.sums(block.beta, neurons=True))
        noise, to_variances = coordinates.noise_prior, slopes.evoked_var
        if self.of_log_variances:
            to_variances = to_variances + 1.0
        else:
            noise = noise._replace(dfs=noise.dfs + problem.noise_sizes + 1.0)
        to_noise = packed_noise(noise, state.process_cov)
        noise_terms(noise, spectrum_of(noise, to_noise), -0.5 * slopes.process_cov, to_noise)
        units = coordinates.weight_units(state)
        if problem.design.terms:  # a weight follows its variance
            followed = (slopes.effects * state.effects * units**2)[:, problem.design.n_covariates :]
            to_variances = to_variances + 0.5 * by_variance(problem, followed) / state.evoked_var
        slopes = slopes._replace(
            effects=slopes.effects * units, process_cov=to_noise, evoked_var=to_variances
        )
        force, gradient = np.empty(at.flow.momenta), coordinates.arranged(slopes)
        whiten(coordinates.shape, at.flow.metric, at.flow.springs.offset, gradient, force)
        return force

    def rebased(self, fit: Fit, paths: Paths) -> tuple[Parameters, Array, Array]:
        """Return the best `change_basis`."""
        return change_basis(np.random.default_rng(0), self.problem, fit.state, paths, False)


class LogEvidence(EmObjective):
    """The log of a mode's mass, but for `system_width` and a constant."""

    of_log_variances = True

    def _information(self, fit: Fit) -> Array:
        return self.problem.data.counts.sum(axis=0) * self.problem.kept_information(fit.state)

    def _loading_precisions(self, fit: Fit, information: Array) -> Array:
        """Return each neuron's, as if its rate were constant."""
        columns, known = self.problem.columns, _known(fit)
        signal = (known.T @ known / len(known))[columns[:, :, None], columns[:, None, :]]
        return information[:, None, None] * signal + np.diag(1.0 / self.problem.loading_vars)

    def _loading_spread(self, fit: Fit, weights: Array) -> Array:
        """Return the (D, D) sum of the loadings' covariances, each times its neuron's weight."""
        columns, out = self.problem.columns, np.zeros(self.problem.within.shape)
        covs = np.linalg.inv(self._loading_precisions(fit, self._information(fit)))
        np.add.at(out, (columns[:, :, None], columns[:, None, :]), covs * weights[:, None, None])
        return out

    def doubt(self, fit: Fit) -> Doubt:
        weights = self._information(fit) / self.problem.n
        return Doubt(fit.x.mean(axis=0), self._loading_spread(fit, weights))

    def survey(self, fit: Fit) -> Survey:
        problem, state, at = self.problem, fit.state, super().survey(fit)
        assert at.paths.doubt is not None
        pivots = np.diag(np.linalg.cholesky(state.process_cov))
        jacobian = (problem.noise_sizes + 1.0) @ np.log(pivots) + np.log(state.evoked_var).sum()
        width = np.log(np.einsum("kki->ki", at.flow.metric.blocks)[:, : problem.neurons]).sum()
        bound = float(at.bound + jacobian + at.paths.doubt.cost(at.fit.x))  # the width has that
        return at._replace(fit=at.fit._replace(height=float(bound + width)), bound=bound)

    def gain(self, old: Survey, new: Survey) -> float:
        """Judge by the simpler width, whose tangent the doubt is."""
        information = self._information(old.fit)
        before, after = (
            np.linalg.slogdet(self._loading_precisions(at.fit, information))[1].sum()
            for at in (old, new)
        )
        return float(new.bound - old.bound - 0.5 * (after - before))

    def rebased(self, fit: Fit, paths: Paths) -> tuple[Parameters, Array, Array]:
        """The doubt follows the basis, so it has no say."""
        problem, unused_rng = self.problem, np.random.default_rng(0)
        spread = self._loading_spread(fit, np.ones(problem.neurons))
        return change_basis(unused_rng, problem, fit.state, Paths(*paths[:2]), False, spread)

    def system_width(self, fit: Fit) -> float:
        """Return the log volume of the system and the collective amounts."""
        at, neurons = self.survey(fit), slice(self.problem.neurons)
        stiffness = np.maximum(at.flow.springs.stiffness, at.flow.springs.stiffness.T)
        flow = at.flow._replace(springs=at.flow.springs._replace(stiffness=stiffness))
        metric = measured([(flow, flow.at_rest(at.parameters))])
        # The neurons' own widths have counted the collective amounts once already.
        source, row = metric.collective
        whiteners = np.linalg.inv(metric.blocks[..., neurons].transpose(2, 0, 1))
        whitened = whiteners[..., row] * metric.basis[source, neurons].T[:, None]
        whitened = whitened.reshape(-1, len(row))
        counted = np.linalg.slogdet(whitened.T @ whitened + np.eye(len(row)))[1]
        return float(np.linalg.slogdet(metric.root)[1] + 0.5 * counted)

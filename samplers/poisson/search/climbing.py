"""Climb to a mode of the parameters with the latents integrated out, and weigh it.

The height is EM's bound, which is dear. The joint move's density at its best noise is nearly the
same function, and cheap. So a stage climbs that, tilted to have the bound's slopes where the stage
begins (defect correction), and then checks the bound.

Mass also needs width: a weak latent's loadings are uncertain, which is worth tens of nats. So each
neuron's own parameters can be integrated out too, by the curvature ``sum w (1, x)(1, x)'``. To
first order that penalises the latents by the loadings' covariances, `Evidence.doubt`.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.padded import pad
from latentzoo.samplers.moves.hamiltonian.integrators import Point, rough_point
from latentzoo.samplers.moves.secant import ascend
from latentzoo.samplers.poisson.basis_moves import change_basis
from latentzoo.samplers.poisson.bound import em_objective, objective_slopes
from latentzoo.samplers.poisson.effects import by_variance
from latentzoo.samplers.poisson.joint.coordinates import Coordinates
from latentzoo.samplers.poisson.joint.density import model_of
from latentzoo.samplers.poisson.joint.evidence import evidence_at
from latentzoo.samplers.poisson.joint.flow import Flow, whiten
from latentzoo.samplers.poisson.joint.frame import frame_at
from latentzoo.samplers.poisson.joint.metric import measured, rough_metric
from latentzoo.samplers.poisson.joint.move import on_its_axes
from latentzoo.samplers.poisson.joint.noise import noise_terms, packed_noise, spectrum_of
from latentzoo.samplers.poisson.latent_effects import Division
from latentzoo.samplers.poisson.neurons import Regressions
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths, Spread
from latentzoo.samplers.poisson.slide import slide

_ITERATIONS = (20, 20, 30, 40, 60)  # of each stage; the last is repeated
_MOST_STAGES = 30
_TRIES, _LEAST_CAUTION, _MORE_CAUTION = 3, 0.005, 6.0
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


class Survey(NamedTuple):
    """What a stage starts from."""

    fit: Fit
    paths: Paths
    information: Array  # about each baseline
    lift: Array  # of each baseline, which in the cheap density stands for the latents' spread
    flow: Flow
    parameters: Array  # in its coordinates
    signal: Array  # the covariance of the latents' mean
    bound: float = -np.inf  # the height without the neurons' width


def _with_best_noise(flow: Flow, point: Point) -> Point:
    """Climb in the noise alone, in which the density is nearly standard normal."""
    parameters, noise = np.split(point.position, [flow.model.shape.noise])

    def gradient(at: Array) -> Array:
        return rough_point(flow, np.append(parameters, at)).force[flow.momenta :] - at

    return rough_point(flow, np.append(parameters, ascend(gradient, noise, 6, 0.0)))


class Climber:
    """If `wide`, the height is a log evidence but for `system_width`; else it is EM's objective."""

    def __init__(self, problem: Problem, wide: bool = True, cores: int = 1) -> None:
        self.problem, self.wide, self.cores = problem, wide, cores
        self.coordinates = Coordinates(problem, mode=True)
        # EM takes the mode of each variance, and an evidence needs that of its log.
        self.powers = 0.5 * (problem.noise_sizes + 1.0)

    def _around(self, fit: Fit, paths: Paths) -> Survey:
        """Set the cheap density up around some latents."""
        problem, state, x = self.problem, fit.state, paths.mean
        log_rates, known = problem.log_rates(state, x), x - x.mean(axis=0)
        lifts = np.zeros(1)
        if paths.spread is not None:
            lifts, known = (
                problem.lifts(state, paths, log_rates),
                self._floored(known, paths.spread),
            )
        slopes, weights = problem.derivatives(state, log_rates + lifts)
        information, loading = weights.sum(axis=0), problem.spread(state.loading)
        lift = (weights * lifts).sum(axis=0) / (information + 1e-300)
        lifted = state._replace(baseline=state.baseline + lift)
        evidence = evidence_at(problem, lifted, log_rates + lift, slopes, weights)
        frame = frame_at(loading, lifted.baseline + loading @ x.mean(axis=0), information)
        springs = frame.springs(problem, lifted, np.zeros((problem.size + 1, problem.size)))
        # A tilt would reward turning the latents. Stretching them is only slowed.
        stiffness = np.tril(springs.stiffness, -1) + _STRETCH_STIFFNESS * np.triu(springs.stiffness)
        metric = rough_metric(self.coordinates, state, known, weights)
        model = model_of(self.coordinates, evidence)
        flow = Flow(model, springs._replace(stiffness=stiffness), metric)
        return Survey(
            fit,
            paths,
            information,
            lift,
            flow,
            self.coordinates.pack(lifted),
            known.T @ known / problem.n,
        )

    def _floored(self, x: Array, spread: Spread) -> Array:
        """Stretch centred latents until each direction has `_LEAST_SIGNAL`."""
        d = self.problem.size
        signal, error = x.T @ x, spread.transitions[d:, d:] + spread.opening
        shares, axes = eigh(signal, signal + error)
        stretch = np.sqrt(np.maximum(_LEAST_SIGNAL / np.maximum(shares, 1e-12), 1.0))
        return x @ (axes * stretch) @ np.linalg.inv(axes)

    def survey(self, fit: Fit) -> Survey:
        """Find the latents' Gaussian, and the height."""
        problem, state = self.problem, fit.state
        paths, bounds = PathPosterior(problem, state).gaussian(Paths(fit.x), _SETTLED, self.cores)
        at = self._around(fit, paths)
        bound, width = em_objective(problem, state, bounds), 0.0
        if self.wide:
            pivots = np.diag(np.linalg.cholesky(state.process_cov))
            bound += 2.0 * self.powers @ np.log(pivots) + np.log(state.evoked_var).sum()
            width = np.log(np.einsum("kki->ki", at.flow.metric.blocks)[:, : problem.neurons]).sum()
        return at._replace(fit=fit._replace(x=paths.mean, height=float(bound + width)), bound=bound)

    def _true_force(self, at: Survey) -> Array:
        """Return the slopes of the height in the flow's momenta, apart from the neurons' width."""
        problem, coordinates, state = self.problem, self.coordinates, at.fit.state
        block = Regressions(problem, state, at.paths, self.cores)
        slopes = objective_slopes(block, at.paths, block.sums(block.beta, neurons=True))
        noise = coordinates.noise_prior
        noise = noise if self.wide else noise._replace(dfs=noise.dfs + 2.0 * self.powers)
        to_noise = packed_noise(noise, state.process_cov)
        noise_terms(noise, spectrum_of(noise, to_noise), -0.5 * slopes.process_cov, to_noise)
        units, to_variances = coordinates.weight_units(state), slopes.evoked_var + self.wide
        if problem.design.terms:  # a weight follows its variance
            followed = (slopes.effects * state.effects * units**2)[:, problem.design.n_covariates :]
            to_variances += 0.5 * by_variance(problem, followed) / state.evoked_var
        slopes = slopes._replace(
            effects=slopes.effects * units, process_cov=to_noise, evoked_var=to_variances
        )
        force, flow = np.empty(at.flow.momenta), at.flow
        whiten(
            coordinates.shape, flow.metric, flow.springs.offset, coordinates.arranged(slopes), force
        )
        return force

    def _loading_precisions(self, at: Survey, information: Array) -> Array:
        """Return each neuron's, as if its rate were constant."""
        columns = self.problem.columns
        signal = at.signal[columns[:, :, None], columns[:, None, :]]
        return information[:, None, None] * signal + np.diag(1.0 / self.problem.loading_vars)

    def _merit(self, at: Survey, information: Array) -> float:
        """Return the height with that simpler width, whose slopes a stage has."""
        volumes = np.linalg.slogdet(self._loading_precisions(at, information))[1]
        return at.bound - 0.5 * self.wide * float(volumes.sum())

    def _loading_spread(self, at: Survey, weights: Array) -> Array:
        """Return the (D, D) sum of the loadings' covariances, each times its neuron's weight."""
        columns, out = self.problem.columns, np.zeros(at.signal.shape)
        covs = np.linalg.inv(self._loading_precisions(at, at.information))
        np.add.at(out, (columns[:, :, None], columns[:, None, :]), covs * weights[:, None, None])
        return out

    def _doubting(self, at: Survey) -> Flow:
        model, doubt = at.flow.model, self._loading_spread(at, at.information / self.problem.n)
        evidence = model.evidence._replace(doubt=pad(np.vstack([at.fit.x.mean(axis=0), doubt])))
        return at.flow._replace(model=model._replace(evidence=evidence))

    def _ascended(self, flow: Flow, start: Point, tilt: Any, stage: int, caution: float) -> Point:
        """Climb the cheap density plus a slope, less `caution` times half the way's square."""
        momenta, shape = flow.momenta, flow.model.shape
        tether = caution * (np.arange(len(start.force)) < momenta)
        if self.problem.dispersed:  # the curvatures that are held depend on these
            tether[shape.system - shape.width : shape.system] += 1.0

        def point_at(way: Array) -> Point:
            return rough_point(
                flow, start.position + np.append(flow.displacement(way), way[momenta:])
            )

        def gradient(way: Array) -> Array:
            point = point_at(way)
            point.force[momenta:] -= point.position[shape.noise :]
            return point.force + (tilt - tether * way)

        iterations = _ITERATIONS[min(stage, len(_ITERATIONS) - 1)]
        return point_at(ascend(gradient, np.zeros(len(start.force)), iterations, 0.01))

    def _tidied(self, at: Survey, end: Point) -> Fit:
        """Return the fit at the end of a stage, with the best of what changes no rate."""
        problem, x, rng = self.problem, at.flow.latents(end), np.random.default_rng(0)
        state, turn = on_its_axes(problem, self.coordinates.unpack(end.position), np.eye(len(x.T)))
        state, x = state._replace(baseline=state.baseline - at.lift), x @ turn
        if problem.design.terms:
            state = Division(problem, problem.folded(state)).draw(None)
        if problem.design.size:
            state, x = slide(rng, problem, state, x, False)
        if (spread := at.paths.spread) is not None:
            paths = Paths(x, spread._replace(opening=turn.T @ spread.opening @ turn))
            doubt = (
                turn.T @ self._loading_spread(at, np.ones(problem.neurons)) @ turn
                if self.wide
                else None
            )
            state, x = change_basis(rng, problem, state, paths, False, doubt)
        return Fit(state, x, stages=at.fit.stages + 1)

    def _stage(self, at: Survey) -> Survey:
        """Return a higher survey or, with no gain, the same."""
        flow, fit, momenta = at.flow, at.fit, at.flow.momenta
        start = _with_best_noise(flow, flow.centre(at.parameters))
        wanted = self._true_force(at)
        if self.wide:
            flow = self._doubting(at)
            doubted = rough_point(flow, start.position)
            wanted += (doubted.force - start.force)[:momenta]
            start = _with_best_noise(flow, doubted)
        tilt = np.zeros(len(start.force))
        tilt[:momenta] = wanted - start.force[:momenta]
        for caution in fit.caution * _MORE_CAUTION ** np.arange(_TRIES):
            with suppress(np.linalg.LinAlgError):
                new = self.survey(
                    self._tidied(at, self._ascended(flow, start, tilt, fit.stages, caution))
                )
                if (gain := self._merit(new, at.information) - self._merit(at, at.information)) > 0:
                    return new._replace(
                        fit=new.fit._replace(gain=gain, caution=max(caution / 3.0, _LEAST_CAUTION))
                    )
        return at._replace(fit=fit._replace(gain=0.0))

    def climb(self, fit: Fit, tolerance: float) -> Fit:
        """Go on until a stage gains less than `tolerance`."""
        if not fit.stages:  # a guess needs no tilt, and its weak latents must be free to grow
            at = self._around(fit, Paths(fit.x))
            start = rough_point(at.flow, at.flow.position(at.parameters, fit.x))
            fit = self._tidied(at, self._ascended(at.flow, start, 0.0, 0, 0.0))
        if fit.gain <= tolerance:
            return fit
        at = self.survey(fit)
        while at.fit.gain > tolerance and at.fit.stages < _MOST_STAGES:
            at = self._stage(at)
        return at.fit

    def system_width(self, fit: Fit) -> float:
        """Return the log volume of the system and the collective amounts, which `height` lacks."""
        problem, at = self.problem, self.survey(fit)
        stiffness = at.flow.springs.stiffness
        flow = at.flow._replace(
            springs=at.flow.springs._replace(stiffness=np.maximum(stiffness, stiffness.T))
        )
        metric = measured([(flow, flow.centre(at.parameters).position)])
        # The neurons' own widths have counted the collective amounts once already.
        blocks, (source, row) = (
            metric.blocks[..., : problem.neurons].transpose(2, 0, 1),
            metric.collective,
        )
        whitened = (
            np.linalg.inv(blocks)[..., row] * metric.basis[source, : problem.neurons].T[:, None]
        )
        whitened = whitened.reshape(-1, len(row))
        counted = np.linalg.slogdet(whitened.T @ whitened + np.eye(len(row)))[1]
        return float(np.linalg.slogdet(metric.root)[1] + 0.5 * counted)

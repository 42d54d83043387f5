"""Climb to a mode of the parameters, with the latents integrated out.

A height is dear to work out. The joint move's density at its best noise is nearly the same
function, and cheap. So a stage climbs that, tilted to have the height's slopes where the stage
begins (defect correction), and then checks the height.
"""

from contextlib import suppress

import numpy as np

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.hamiltonian.integrators import Point, rough_point
from latentzoo.samplers.moves.secant import ascend
from latentzoo.samplers.poisson.basis_moves import in_basis
from latentzoo.samplers.poisson.joint.flow import Flow
from latentzoo.samplers.poisson.joint.move import on_its_axes
from latentzoo.samplers.poisson.latent_effects import Division
from latentzoo.samplers.poisson.records import Doubt, Paths
from latentzoo.samplers.poisson.search.heights import EmObjective, Fit, Survey
from latentzoo.samplers.poisson.slide import slide

_ITERATIONS = (20, 20, 30, 40, 60)  # of each stage; the last is repeated
_MOST_STAGES = 30
_MOST_NOISE_STEPS, _NOISE_SETTLED = 60, 0.003
_TRIES, _LEAST_CAUTION, _MORE_CAUTION = 3, 0.005, 6.0
_FAR = 10.0  # mean square of the noise, beyond which large counts contradict a guess of the latents
_LEVEL = 0.5  # nats; a stage that loses less has found the top, and has not overshot it


def _with_best_noise(at: Survey) -> Point:
    """Climb in the noise alone. What is left of its slope would spoil the tilt."""
    flow, parameters = at.flow, at.parameters

    def gradient(noise: Array) -> Array:
        return rough_point(flow, np.append(parameters, noise)).force[flow.momenta :] - noise

    near = flow.position(parameters, at.fit.x)[len(parameters) :]
    best = ascend(gradient, near, _MOST_NOISE_STEPS, _NOISE_SETTLED, patience=1)
    return rough_point(flow, np.append(parameters, best))


def _end(flow: Flow, start: Point, tilt: Array | float, stage: int, caution: float) -> Point:
    """Climb the cheap density plus a slope, less `caution` times half the way's square."""
    momenta, shape = flow.momenta, flow.model.shape
    tether = caution * (np.arange(len(start.force)) < momenta)
    if flow.model.evidence.typical.dispersion.size:  # the curvatures that are held depend on it
        tether[shape.system - shape.width : shape.system] += 1.0

    def point_at(way: Array) -> Point:
        return rough_point(flow, start.position + np.append(flow.displacement(way), way[momenta:]))

    def gradient(way: Array) -> Array:
        point = point_at(way)
        point.force[momenta:] -= point.position[shape.noise :]
        return point.force + (tilt - tether * way)

    iterations = _ITERATIONS[min(stage, len(_ITERATIONS) - 1)]
    return point_at(ascend(gradient, np.zeros(len(start.force)), iterations, 0.01))


def _tidied(height: EmObjective, at: Survey, end: Point) -> Fit:
    """Return the fit at the end of a stage, with the best of what changes no rate."""
    problem, (_, spread, doubt), error = height.problem, at.paths, at.fit.error
    state = height.coordinates.unpack(end.position)
    state, turn = on_its_axes(problem, state, np.eye(problem.size))
    state = state._replace(baseline=state.baseline - at.lift)
    if problem.design.terms:
        state = Division(problem, problem.folded(state)).draw(None)
    doubt = doubt and Doubt(doubt.centre @ turn, turn.T @ doubt.precision @ turn)
    paths = Paths(at.flow.latents(end) @ turn, None, doubt)
    state, paths = slide(np.random.default_rng(0), problem, state, paths, False)
    fit = Fit(state, paths.mean, stages=at.fit.stages + 1)
    if spread is None or error is None:
        return fit
    error, spread = turn.T @ error @ turn, spread._replace(opening=turn.T @ spread.opening @ turn)
    state, x, change = height.rebased(fit._replace(error=error), paths._replace(spread=spread))
    undo = np.linalg.inv(change)
    return fit._replace(
        state=in_basis(problem, state, change), x=x @ undo.T, error=undo @ error @ undo.T
    )


def _stage(height: EmObjective, at: Survey) -> Survey:
    """Return a higher survey or, with no gain, the same."""
    flow, start = at.flow, _with_best_noise(at)
    tilt = np.zeros(len(start.force))
    tilt[: flow.momenta] = height.force(at) - start.force[: flow.momenta]
    for caution in at.fit.caution * _MORE_CAUTION ** np.arange(_TRIES):
        with suppress(np.linalg.LinAlgError, ValueError):  # SciPy's word for an overflow
            end = _end(flow, start, tilt, at.fit.stages, caution)
            new = height.survey(_tidied(height, at, end))
            if (gain := height.gain(at, new)) > 0:
                caution = max(caution / 3.0, _LEAST_CAUTION)
                return new._replace(fit=new.fit._replace(gain=gain, caution=caution))
            if gain > -_LEVEL:
                break
    return at._replace(fit=at.fit._replace(gain=0.0))


def ascended(height: EmObjective, fit: Fit, tolerance: float) -> Fit:
    """Go on until a stage gains less than `tolerance`."""
    if not fit.stages:  # a guess needs no tilt, and its weak latents must be free to grow
        at = height.around(fit, Paths(fit.x))
        start = rough_point(at.flow, at.flow.position(at.parameters, fit.x))
        noise = start.position[len(at.parameters) :]
        if noise @ noise < _FAR * fit.x.size:
            fit = _tidied(height, at, _end(at.flow, start, 0.0, 0, 0.0))
    if fit.gain <= tolerance:
        return fit
    at = height.survey(fit)
    while at.fit.gain > tolerance and at.fit.stages < _MOST_STAGES:
        at = _stage(height, at)
    return at.fit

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
from latentzoo.samplers.poisson.blocks.latent_effects import Division
from latentzoo.samplers.poisson.blocks.slide import slide
from latentzoo.samplers.poisson.joint.flow import Flow
from latentzoo.samplers.poisson.joint.move import JointSystem, on_its_axes
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Doubt, Paths
from latentzoo.samplers.poisson.search.heights import EmObjective, Fit, Survey

_ITERATIONS = (20, 20, 30, 40, 60)  # of each stage; the last is repeated
_MOST_STAGES = 30
_MOST_NOISE_STEPS, _NOISE_SETTLED = 60, 0.003
_TRIES, _LEAST_CAUTION, _MORE_CAUTION = 3, 0.005, 6.0
_FAR = 10.0  # mean square of the noise, beyond which large counts contradict a guess of the latents
_LEVEL = 0.5  # nats; a stage that promises less and gains nothing has found the top
_KEPT = 0.4  # the share of its promise that a stage should keep
_BRACING = 4.0  # stiffness for each unit of tilt
_PER_VARIANCE, _OF_DISPERSION = 0.25, 0.1  # of `_tether`
REACH = 4.0  # what a climb may yet gain, in multiples of its last stage's gain


def _with_best_noise(at: Survey) -> Point:
    """Climb in the noise alone. What is left of its slope would spoil the tilt."""
    flow, parameters = at.flow, at.parameters

    def gradient(noise: Array) -> Array:
        return rough_point(flow, np.append(parameters, noise)).force[flow.momenta :] - noise

    near = flow.position(parameters, at.fit.x)[len(parameters) :]
    best = ascend(gradient, near, _MOST_NOISE_STEPS, _NOISE_SETTLED, patience=1)
    return rough_point(flow, np.append(parameters, best))


def _tether(problem: Problem, at: Survey) -> Array:
    """Return, for each momentum, about the curvature that the cheap density lacks.

    That density holds the likelihood's curvatures fixed. They depend on a neuron's dispersion, and
    on all its parameters if its log rates are uncertain, as those of a bursting neuron are.
    """
    assert at.fit.error is not None
    shape, loading = at.flow.model.shape, problem.spread(at.fit.state.loading)
    variances = np.einsum("ia,ia->i", loading @ at.fit.error, loading) / problem.n
    tether = np.zeros(at.flow.momenta)
    by_neuron = tether[: shape.system].reshape(shape.rows, shape.width)[:, : problem.neurons]
    by_neuron[: problem.p + problem.q + 1] = _PER_VARIANCE * variances
    if problem.dispersed:
        by_neuron[-1] = _OF_DISPERSION + _PER_VARIANCE * variances
    return tether


def _braced(flow: Flow, tilt: Array) -> Flow:
    """Stiffen the springs against the tilt.

    No rate changes as a latent is stretched, but that path curves, so a straight tilt rewards it.
    """
    shape, (latent, row), root = flow.model.shape, flow.metric.collective, flow.metric.root
    dense = tilt[shape.system : shape.system + len(root)] / np.diag(root)
    pulls = dense[-len(row) :]  # on the collective amounts, which come last
    strongest, of_loading = np.zeros(shape.size), row < len(shape.columns)
    np.maximum.at(strongest, latent[of_loading], np.abs(pulls[of_loading]))
    stiffness = flow.springs.stiffness + _BRACING * np.diag(strongest)
    return flow._replace(springs=flow.springs._replace(stiffness=stiffness))


def _way(flow: Flow, start: Point, tilt: Array, tether: Array, stage: int) -> Array:
    """Climb the cheap density plus a slope, less `tether` times half the way's square."""
    momenta, noise = flow.momenta, flow.model.shape.noise

    def gradient(way: Array) -> Array:
        point = _point_at(flow, start, way)
        point.force[:momenta] += tilt - tether * way[:momenta]
        point.force[momenta:] -= point.position[noise:]
        return point.force

    iterations = _ITERATIONS[min(stage, len(_ITERATIONS) - 1)]
    return ascend(gradient, np.zeros(len(start.force)), iterations, 0.01)


def _point_at(flow: Flow, start: Point, way: Array) -> Point:
    step = np.append(flow.displacement(way), way[flow.momenta :])
    return rough_point(flow, start.position + step)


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
    state, x, undo = height.rebased(fit._replace(error=error), paths._replace(spread=spread))
    return fit._replace(state=state, x=x, error=undo @ error @ undo.T)


def _stage(height: EmObjective, at: Survey) -> Survey:
    """Return a higher survey or, with no gain, the same."""
    start, force = _with_best_noise(at), height.force(at)
    tilt, tether = force - start.force[: len(force)], _tether(height.problem, at)
    flow = _braced(at.flow, tilt)
    for caution in at.fit.caution * _MORE_CAUTION ** np.arange(_TRIES):
        with suppress(np.linalg.LinAlgError, ValueError):  # SciPy's word for an overflow
            way = _way(flow, start, tilt, tether + caution, at.fit.stages)
            new = height.survey(_tidied(height, at, _point_at(flow, start, way)))
            gain, promised = height.gain(at, new), 0.5 * float(force @ way[: flow.momenta])
            if gain > 0:
                # A stage that overshoots gains little, however far the top still is.
                has_overshot = gain < _KEPT * promised
                caution = 3.0 * caution if has_overshot else max(caution / 3.0, _LEAST_CAUTION)
                gain = max(gain, _KEPT * promised)
                return new._replace(fit=new.fit._replace(gain=gain, caution=caution))
            if promised < _LEVEL:
                break
    return at._replace(fit=at.fit._replace(gain=0.0))


def _settled_guess(height: EmObjective, fit: Fit) -> Fit:
    """Climb with no tilt, so that a guess's weak latents are free to grow."""
    at = height.around(fit, Paths(fit.x))
    flow, shape = at.flow, at.flow.model.shape
    start = rough_point(flow, flow.position(at.parameters, fit.x))
    noise = start.position[shape.noise :]
    if not noise @ noise < _FAR * fit.x.size:
        return fit
    tilt, tether = np.zeros((2, flow.momenta))
    if height.problem.dispersed:  # the curvatures that are held depend on the dispersions
        tether[shape.system - shape.width : shape.system] = 1.0
    end = _point_at(flow, start, _way(flow, start, tilt, tether, 0))
    before, after = map(JointSystem(height.coordinates, flow).exact, (start, end))
    # Slopes alone can lead over a cliff.
    return _tidied(height, at, end) if after.log_density > before.log_density else fit


def ascended(height: EmObjective, fit: Fit, tolerance: float, goal: float = -np.inf) -> Fit:
    """Go on until a stage gains less than `tolerance`, or too little to reach a `goal`."""

    def is_done(fit: Fit) -> bool:
        is_hopeless = fit.height + REACH * fit.gain < goal
        return fit.gain <= tolerance or is_hopeless or fit.stages >= _MOST_STAGES

    fit = fit if fit.stages else _settled_guess(height, fit)
    if np.isfinite(fit.height) and is_done(fit):
        return fit
    at = height.survey(fit)
    while not is_done(at.fit):
        at = _stage(height, at)
    return at.fit

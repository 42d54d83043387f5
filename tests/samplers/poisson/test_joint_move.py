"""The joint move's compiled density against the graph, and against plain NumPy."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import latentzoo as lz
from harness import Graph
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.moves.hamiltonian.integrators import rough_point
from latentzoo.samplers.poisson.density import log_prior
from latentzoo.samplers.poisson.joint import noise
from latentzoo.samplers.poisson.joint.chain import longer_by
from latentzoo.samplers.poisson.joint.coordinates import Coordinates, parts_of
from latentzoo.samplers.poisson.joint.density import model_of
from latentzoo.samplers.poisson.joint.flow import Flow
from latentzoo.samplers.poisson.joint.metric import geometry_of
from latentzoo.samplers.poisson.joint.move import JointSystem, on_its_axes
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.reference import Reference
from latentzoo.samplers.poisson.start import first_guess
from poisson_cases import (
    CASES,
    OPTIONS,
    PRIOR,
    SINGLE_PRECISION,
    build,
    log_whitening,
    stand_in_factors,
)

RNG = np.random.default_rng(0)
WIDE = replace(PRIOR, baseline_mean=0.5, dynamics_var=0.01, process_df=30.0)
MODELS = {name: lambda case=case: build(*case) for name, case in CASES.items()} | {
    "long": lambda: build("block", OPTIONS, lengths=(230, 1, 0, 104, 104)),
    "ragged groups": lambda: build("diagonal", OPTIONS, lengths=(3, 7, 2, 7, 5) * 8),
    "wide": lambda: build("full", OPTIONS, prior=WIDE, clusters="abcdefghi" * 2),
    "one of five": lambda: lz.poisson_lds(RNG.poisson(1.0, (3, 9, 19)), 5),
    "large counts": lambda: lz.poisson_lds(
        RNG.negative_binomial(5, 0.05, (2, 20, 4)), 1, observation="negative_binomial"
    ),
}


class Case:
    """A joint move from a perturbed first guess."""

    def __init__(self, model):
        self.model, problem = model, current_recipe(model).problem
        self.problem, self.coordinates = problem, Coordinates(problem)
        state, x = first_guess(problem, RNG)
        self.reference = Reference.expected(problem, [(state, x)])
        variances = np.diag(state.process_cov) * RNG.uniform(0.5, 2.0, problem.size)
        state = state._replace(process_cov=np.diag(variances))
        frame, metric = geometry_of(self.coordinates, self.reference, [state], [(state, x)])
        turn, self.state, springs = frame.read(RNG, problem, state)
        self.flow = Flow(model_of(self.coordinates, self.reference.evidence), springs, metric)
        self.system, self.x = JointSystem(self.coordinates, self.flow), x @ turn
        self.start = self.flow.position(self.coordinates.pack(self.state), self.x)

    def moved(self, time):
        return self.flow.drift(self.start, self.system.draw_momentum(RNG, None), time)[0]


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("latentzoo.models.poisson.builder.warn", lambda *_: None)
        return Case(MODELS[request.param]())


def test_coordinates_give_the_state_back(case):
    state, x = case.system.evaluate(case.start)[2]
    for ours, theirs in zip((*state, x), (*case.state, case.x), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_latents_are_the_stand_ins_mean_plus_its_coloured_noise(case):
    problem, position = case.problem, case.moved(0.2)
    evidence, (state, x) = case.reference.evidence, case.system.evaluate(position)[2]
    d, order, rows = problem.size, problem.data.schedule.order, np.arange(problem.n)
    factor = np.zeros((problem.n, d, problem.n, d))
    for t, (own, beside) in enumerate(stand_in_factors(problem, evidence, state)):
        factor[t, :, t - 1], factor[t, :, t] = beside, own
    factor = factor.reshape(problem.n * d, -1)

    typical, count = case.reference.state, problem.design.n_covariates
    by_covariate = problem.design.covariates @ (state.effects - typical.effects)[:, :count].T
    by_cell = problem.known_part(state) - problem.known_part(typical) - by_covariate
    pull = evidence.pull[np.argsort(order), : problem.neurons].astype(float)
    pull -= evidence.weights[problem.data.schedule.nodes.of_row[rows], : problem.neurons] * by_cell
    pull -= evidence.mean_weights[: problem.neurons] * by_covariate
    linear = pull @ problem.spread(state.loading) + PathPosterior(problem, state).prior.gradient(
        0 * x
    )
    white = parts_of(case.coordinates.shape, position).noise[np.argsort(order), :d]
    expected = np.linalg.solve(factor.T, np.linalg.solve(factor, linear.ravel()) + white.ravel())
    np.testing.assert_allclose(x.ravel(), expected, atol=SINGLE_PRECISION)


def noise_jacobian(prior, packed):
    """The log Jacobian from ``S`` to the model's noise, by the eigenvalues of both."""
    spectrum, total = noise.spectrum_of(prior, packed), 0.0
    for low, high in pairwise(prior.edges):
        raw, logs = spectrum.raw[low:high], spectrum.logs[low:high]
        total += logs.sum() - np.log(pdist(raw[:, None])).sum()
        if prior.jacobian == noise.WISHART:
            total += np.log(pdist(np.exp(logs)[:, None])).sum()
            continue
        slopes, moved = np.empty((len(raw), len(raw))), np.empty(len(raw), complex)
        for k, nudge in enumerate(1e-20j * np.eye(len(raw))):
            noise._narrow(raw + nudge, moved)
            slopes[k] = moved.imag * 1e20
        total += np.linalg.slogdet(slopes)[1]
    return total


def spring_density(problem, springs, state):
    loading, own = problem.spread(state.loading), slice(problem.neurons)
    value = np.vdot(springs.stiffness, (springs.decoder[:, own] @ loading - springs.decoded) ** 2)
    weighted = loading.T * springs.information[own]
    linear = (
        weighted @ (springs.baseline[own] - state.baseline) + springs.opening * state.initial_mean
    )
    offset = np.linalg.solve(weighted @ loading + springs.opening * np.eye(problem.size), linear)
    return -0.5 * (value + springs.offset_stiffness * ((offset - springs.offset) ** 2).sum())


def test_density_is_the_graphs_with_the_jacobians_and_the_springs(case):
    problem, coordinates, graph = case.problem, case.coordinates, Graph(case.model)

    def difference(position):
        value, _, (state, x) = case.system.evaluate(position)
        own, x = on_its_axes(problem, state, x)
        expected = graph.logp(problem.named(own) | {"latents": x})
        plain = PathPosterior(problem, own).log_joint(x) + log_prior(problem, own)
        np.testing.assert_allclose(plain - problem.data.log_factorials.sum(), expected)
        expected += spring_density(problem, case.flow.springs, state)
        expected -= log_whitening(problem, case.reference.evidence, state)
        scales = own.evoked_var, own.dispersion, coordinates.weight_units(own)
        expected += sum(np.log(part).sum() for part in scales)
        packed = parts_of(coordinates.shape, position).log_noise
        return value - expected - noise_jacobian(coordinates.noise_prior, packed)

    np.testing.assert_allclose(
        difference(case.moved(0.2)), difference(case.start), atol=1e-8, rtol=0
    )


def test_force_is_the_slope_along_each_part_of_the_drift(case):
    flow, shape, position = case.flow, case.coordinates.shape, case.moved(0.1)
    force, whole = rough_point(flow, position).force, case.system.draw_momentum(RNG, None)
    rows = range(0, shape.system + 1, shape.width)
    for first, last in pairwise([*rows, shape.system + len(flow.metric.root), flow.momenta, None]):
        momentum = np.zeros(len(whole))
        momentum[first:last] = whole[first:last]

        def energy(time, momentum=momentum):
            moved, speed = flow.drift(position, momentum.copy(), time)
            return case.system.evaluate(moved)[0] - 0.5 * speed @ speed

        slope = np.dot([1, -8, 8, -1], [energy(5e-3 * k) for k in (-2, -1, 1, 2)]) / 6e-2
        size = (1.0 + np.linalg.norm(force[first:last])) * np.linalg.norm(momentum)
        assert abs(slope - force @ momentum) <= 10 * SINGLE_PRECISION * size + 1e-8


def test_a_trajectory_is_undone_by_turning_round(case):
    start = rough_point(case.flow, case.start)
    start = start._replace(momentum=case.system.draw_momentum(RNG, None))
    end = case.system.follow(start, 0.02, 6)
    back = case.system.follow(end._replace(momentum=-end.momentum), 0.02, 6)
    assert np.abs(end.position - case.start).max() > 0.05
    np.testing.assert_allclose(back.position, case.start, atol=1e-6)


def test_the_density_has_no_pole_where_two_variances_meet():
    prior = noise.NoisePrior(np.array([0, 2]), np.ones(2), 0.1, noise.INDEPENDENT)
    values = []
    for gap in (1e-2, 1e-6, 1e-12):
        packed, slopes = noise.packed_noise(prior, np.diag(np.exp([0.0, gap]))), np.empty(3)
        spectrum = noise.spectrum_of(prior, packed)
        np.testing.assert_allclose(spectrum.logs, [0.0, gap], atol=1e-14)
        values.append(noise.noise_terms(prior, spectrum, np.eye(2), slopes))
        assert np.abs(slopes).max() < 5
    assert np.ptp(values) < 0.05


@pytest.mark.parametrize(
    ("angle", "low", "high"), [(0.2, 1.9, 2.0), (0.93, 0.9, 1.1), (2.0, 0.6, 0.7)]
)
def test_the_duration_follows_the_slowest_quantities(angle, low, high):
    memory, draws = np.append(np.cos(angle), np.full(9, np.cos(2.2))), RNG.normal(size=(5000, 10))
    for t in range(1, len(draws)):
        draws[t] += memory * draws[t - 1]
    assert low <= longer_by(draws) <= high


def test_a_trajectory_cannot_end_where_the_noise_is_singular_to_rounding():
    case = Case(build("full"))
    position = case.start.copy()
    parts_of(case.coordinates.shape, position).log_noise[0] = 35.0
    with pytest.raises(np.linalg.LinAlgError, match="singular to rounding"):
        case.system.evaluate(position)

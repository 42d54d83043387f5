"""The kernels of blind separation, held to the graph, to dense algebra and to the general sweep."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import latentzoo as lz
from harness import (
    GewekeFailure,
    Graph,
    assert_agrees_with_nuts,
    assert_conditional,
    assert_passes_geweke,
)
from latentzoo.models.linear.serial import predictive
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.linear.blind import moments
from latentzoo.samplers.linear.blind.coordinates import Coordinates
from latentzoo.samplers.linear.blind.flow import Flow
from latentzoo.samplers.linear.blind.paths import eliminate, substitute
from latentzoo.samplers.linear.blind.sources import Evidence, log_noise_terms, taps_of
from latentzoo.samplers.linear.blind.sweeps import _BlindChain, _Cycle
from latentzoo.samplers.linear.serial.latents import Hidden
from linear_cases import random_cov

pytestmark = pytest.mark.filterwarnings("ignore:`prior` sets", "ignore:The data do not tell apart")

KINDS = ["student", "autoregressive"]
FORMS = [
    ("diagonal", "by_channel"),
    ("diagonal", "conjugate"),
    ("full", "conjugate"),
    ("full", "dense"),
]


def build(kind, noise="diagonal", form="by_channel", n=11, guided=True, m=2, **other_prior):
    """Three channels in two trials, with a covariate, an informative prior and some gaps."""
    rng, k = np.random.default_rng(1), 2 + m
    data = rng.normal(size=(n, 3))
    if noise == "diagonal":
        data[1, 2] = data[5, :2] = data[-2] = np.nan
    covs = {"conjugate": random_cov(rng, k), "dense": random_cov(rng, 3 * k)}
    prior = lz.LinearPrior(
        coef_mean=0.5 * rng.normal(size=(3, k)),
        coef_cov=covs.get(form, np.array([random_cov(rng, k) for _ in range(3)])),
        noise_scale=3 * random_cov(rng, 3) + np.eye(3),
        noise_df=8.0,
        student_df=6.0,
        ar_var=0.1,
    )
    prior = replace(prior, **other_prior)
    mean = rng.normal(size=(n, m)) if guided else None
    trials, covariate = [data[:4], data[4:]], 2 + rng.normal(size=n)
    return lz.source_separation(trials, m, covariate, mean, noise, kind, prior=prior)


def centred_gaps(problem, state):
    return state.get("missing", np.empty(0)) - problem.data_mean[np.nonzero(problem.gaps)[1]]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("noise", "form"), FORMS)
def test_kernels_match_the_graph(kind, noise, form):
    graph = Graph(build(kind, noise, form))
    problem, name = graph.spec.blind, graph.spec.problem.noise_name

    def parts(state):
        filled = problem.filled(centred_gaps(problem, state))
        deviation = state["latents"] - problem.source_mean
        return problem.parameters(state), moments.drawn_moments(problem, *filled, deviation)

    def coefficients(state):
        parameters, sums = parts(state)
        precision, linear = moments.coef_conditional(problem, parameters.noise, sums)
        offset = (parameters.coef - problem.prior.coef_mean).reshape(linear.shape)
        return np.vdot(offset, linear - 0.5 * precision @ offset)

    def variances(state):
        parameters, sums = parts(state)
        df, scale = moments.noise_conditional(problem, parameters.coef, sums)
        if noise == "full":
            return stats.invwishart(df[0], scale).logpdf(state[name])
        return stats.invgamma(df / 2, scale=np.diag(scale) / 2).logpdf(state[name]).sum()

    def lags(state):
        taps = taps_of(state["ar_coef"])
        misfit = np.einsum("ci,cij,cj->", taps, parts(state)[1].lagged, taps)
        return -0.5 * (misfit + np.sum(state["ar_coef"] ** 2) / 0.1)

    assert_conditional(graph, ["coef", "loading"], coefficients)
    assert_conditional(graph, [name], variances)
    if kind == "autoregressive":
        assert_conditional(graph, ["ar_coef"], lags)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("noise", "form"), [FORMS[0], FORMS[2]])
def test_the_flow_follows_the_graphs_density_in_its_own_coordinates(kind, noise, form):
    graph, rng = Graph(build(kind, noise, form)), np.random.default_rng(0)
    problem, state = graph.spec.blind, graph.draw_state()
    cycle, coordinates = _Cycle(problem, state, rng), Coordinates(problem)
    cycle.missing = centred_gaps(problem, state)
    flow = Flow(coordinates, coordinates.pack(problem.parameters(graph.draw_state())))
    start = flow.position(cycle.parameters)
    target, unit = cycle.target(start), 1e-6 * np.eye(coordinates.size)

    def flat(position):
        coef, cov, ar = flow.parameters(position)
        return np.concatenate([coef.ravel(), cov[coordinates.entries], ar.ravel()])

    def density(position):
        parameters = flow.parameters(position)
        moved = problem.named(parameters, cycle.missing)
        jacobian = [
            (flat(flow.moved(position, h)) - flat(flow.moved(position, -h))) / 2e-6 for h in unit
        ]
        gram = Evidence(problem, parameters, target.known).grams[0]
        if kind == "student":
            moved["latents"] = target.deviation(parameters, position.turn) + problem.source_mean
            sources = -0.5 * problem.n * np.linalg.slogdet(gram + target.prior * np.eye(2))[1]
        else:  # the joint density at the sources' mean, over their conditional density there
            found = Evidence(problem, parameters, target.known)
            parts = eliminate(found.grams, found.pattern, taps_of(parameters.ar), problem.left)
            moved["latents"] = (
                substitute(parts, found.linear, found.linear[:0]) + problem.source_mean
            )
            sources = parts.log_size[parts.block].sum()
        return graph.logp(moved) + sources + np.linalg.slogdet(jacobian)[1]

    end = flow.moved(start, 0.05 * rng.normal(size=coordinates.size))
    value, force = flow.force(target, end)
    assert value - flow.force(target, start)[0] == pytest.approx(
        density(end) - density(start), abs=1e-6
    )
    slopes = [
        np.subtract(*(flow.force(target, flow.moved(end, s * h))[0] for s in (1, -1))) for h in unit
    ]
    np.testing.assert_allclose(force, np.divide(slopes, 2e-6), rtol=1e-5, atol=1e-5)


def test_autoregressive_sources_equal_dense_algebra_where_blocks_repeat():
    graph = Graph(build("autoregressive", n=150))
    problem, state = graph.spec.blind, graph.draw_state()
    parameters, size = problem.parameters(state), 2 * problem.n
    dense = Hidden(problem.serial, state)
    root = np.array([dense.gaussian._colour(unit) for unit in np.eye(len(dense.gaussian.mean))])
    cov, evidence = (root.T @ root)[:size, :size], Evidence(problem, parameters)
    found = evidence.expectation(np.empty((0, 0)))
    np.testing.assert_allclose(
        found.mean + problem.source_mean, dense.values(None)["latents"], atol=1e-9
    )
    terms = found.log_terms + log_noise_terms(problem, parameters)
    np.testing.assert_allclose(
        *(problem.serial.trials.sums(t) for t in (terms, dense.log_marginals()))
    )
    np.testing.assert_allclose(
        found.covs.sum(0), np.einsum("tatb->ab", cov.reshape(-1, 2, problem.n, 2))
    )
    parts = eliminate(evidence.grams, evidence.pattern, taps_of(parameters.ar), problem.left)
    assert len(parts.cov) < 100
    own = np.array(
        [substitute(parts, 0 * found.mean, unit.reshape(-1, 2)).ravel() for unit in np.eye(size)]
    )
    np.testing.assert_allclose(own.T @ own, cov, atol=1e-10)


def test_the_student_bound_is_that_of_the_general_band(monkeypatch):
    graph = Graph(build("student"))
    draws = {name: value[None] for name, value in graph.draw_state().items()}
    monkeypatch.setattr(predictive, "_VARIATIONAL_STEPS", 60)
    ours, general = (
        f(graph.spec.serial, draws) for f in (predictive.infer_blind, predictive.infer_serial)
    )
    np.testing.assert_allclose(ours.log_density, general.log_density, atol=1e-6)
    np.testing.assert_allclose(ours.prediction, general.prediction, atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("noise", "form"), [FORMS[0], FORMS[2]])
def test_em_climbs_with_the_right_gradient(kind, noise, form):
    ascent = current_recipe(build(kind, noise, form, n=40)).ascent("em")
    vector, values = ascent.pack(ascent.start(np.random.default_rng(0))), []
    for _ in range(10):
        values.append(ascent.objective(vector))
        vector = ascent.step(vector)
    assert np.diff(values).min() > 0
    gradient, steps = ascent.gradient(vector), 1e-3 * np.eye(len(vector))
    slopes = [(ascent.objective(vector + h) - ascent.objective(vector - h)) / 2e-3 for h in steps]
    np.testing.assert_allclose(gradient, slopes, atol=5e-3)


def assert_sweep_passes_geweke(kind, form, m, **wrong_prior):
    model, sampled = (build(kind, *FORMS[form], n=7, m=m, **prior) for prior in ({}, wrong_prior))
    metric = current_recipe(model).sampler("gibbs")._centre[1]  # any fixed one is valid
    accepted = []

    def transition(spec, state, rng):
        chain = _BlindChain(spec.blind, state, rng, metric, 0)
        move = chain.hamiltonian
        move.step = move.step._replace(value=0.15)  # the metric is that of other data
        made = chain.advance(np.ones(1, dtype=bool), 1, False)
        accepted.append(made["acceptance_rate"][0])
        return {name: made[name][0] for name in state}

    assert_passes_geweke(model, transition, sampled=sampled, chains=600, rounds=2)
    assert np.mean(accepted) > 0.1  # or the trajectories would have gone untested


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "form", "m"), [("student", 0, 2), ("autoregressive", 2, 2), ("student", 2, 4)]
)
def test_sweep_passes_geweke(kind, form, m):
    assert_sweep_passes_geweke(kind, form, m)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "form", "wrong"),
    [("student", 0, {"student_df": 2.5}), ("autoregressive", 2, {"ar_var": 0.2})],
    ids=["student_df", "ar_var"],
)
def test_geweke_fails_under_a_wrong_prior(kind, form, wrong):
    with pytest.raises(GewekeFailure):
        assert_sweep_passes_geweke(kind, form, 2, **wrong)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_nuts(kind):
    assert_agrees_with_nuts(build(kind), f"blind-{kind}", draws=1000, target_accept=0.95)

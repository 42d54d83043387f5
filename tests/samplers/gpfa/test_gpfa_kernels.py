"""The GPFA kernels against the graph and against dense algebra."""

import warnings

import numpy as np
import pytest
from nilearn.glm.first_level import spm_hrf
from scipy import linalg, stats

import latentzoo as lz
from harness import (
    Graph,
    assert_agrees_with_nuts,
    assert_climbs,
    assert_conditional,
    assert_passes_geweke,
    sweep_transition,
)
from latentzoo.comparison import compare_results
from latentzoo.samplers.gpfa import conjugate, sweeps
from latentzoo.samplers.gpfa.ascent import first_guess
from latentzoo.samplers.gpfa.completion import Completion, least_circle
from latentzoo.samplers.gpfa.density import log_prior
from latentzoo.samplers.gpfa.filters import Filters
from latentzoo.samplers.gpfa.hrf import CANONICAL, double_gamma
from latentzoo.samplers.gpfa.likelihood import Likelihood
from latentzoo.samplers.gpfa.marginal_move import Geometry, marginal_move
from latentzoo.samplers.gpfa.spectral import Whittle, circular_likelihood
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.kernels.banded import BandFactor, to_band

RNG = np.random.default_rng(0)
OPTIONS = {
    "double_gamma": {},
    "double_gamma-zero-learn": {"zero_start": True, "white_share": "learn"},
    "double_gamma-rough": {"white_share": 0.4},
    "smooth": {"hrf": "smooth"},
    "smooth-zero": {"hrf": "smooth", "zero_start": True, "confounds": None},
    "canonical": {"hrf": "canonical", "white_share": 0.05},
    "given": {"hrf": [[1, 2, 1], [0, 1, 3], [2, 1, 0]]},
    "none": {"hrf": None, "white_share": "learn"},
}
PRIOR = lz.GpfaPrior(
    timescale_median=4.0, timescale_spread=0.6, max_timescale=12.0, noise_df=7.0, noise_scale=4.0
)


def build(name, lengths=(9, 3, 3, 1)):
    """Runs shorter than the kernel, two with one layout, a scrubbed scan and scattered gaps."""
    rng = np.random.default_rng(1)
    data = rng.normal(size=(sum(lengths), 3)) * [1, 2, 0.7] + [0, 5, -1]
    data[1, 2] = data[4] = data[7, :2] = np.nan
    options = {"confounds": rng.normal(1.0, 2.0, size=len(data)), "hrf_length": 12} | OPTIONS[name]
    return lz.hemodynamic_gpfa(
        np.split(data, np.cumsum(lengths)[:-1]), 2, 3.0, prior=PRIOR, **options
    )


@pytest.fixture(scope="module", params=OPTIONS)
def graph(request):
    return Graph(build(request.param))


def test_banded_algebra_equals_dense():
    n, b = 400, 23  # several panels, and several trips through the buffer
    root = np.triu(np.tril(RNG.normal(size=(n, n))), 1 - b) + 8 * np.eye(n)
    matrix, vectors = root @ root.T, RNG.normal(size=(2, n))
    factor = BandFactor(to_band(matrix)[:, :b].copy())
    np.testing.assert_allclose(factor.log_determinant(), np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.solve(vectors), vectors @ np.linalg.inv(matrix))
    np.testing.assert_allclose(factor.colour(vectors), vectors @ np.linalg.inv(root))
    np.testing.assert_allclose(
        factor.selected_inverse(), to_band(np.linalg.inv(matrix))[:, :b], atol=1e-14
    )


def dense_posterior(spec, state):
    """Return the log likelihood, and each run's posterior of its latents, from the definition."""
    problem, total, posteriors = spec.problem, 0.0, []
    hrf = spec.derived({name: a[None, None] for name, a in state.items()})["hrf"][1][0, 0]
    white = state.get("white_share", np.full(2, spec.prior.white[0]))
    known = np.column_stack([np.ones(len(spec.confounds)), spec.confounds]) @ state["coef"].T
    for run in spec.table.split(spec.table.values - known):
        count, seen = len(run) + problem.lead, ~np.isnan(run.ravel())
        lag = spec.tr * np.subtract.outer(np.arange(count), np.arange(count))
        prior = sum(
            np.kron((1 - s) * np.exp(-0.5 * (lag / tau) ** 2) + s * np.eye(count), np.diag(unit))
            for tau, s, unit in zip(state["timescale"], white, np.eye(2), strict=True)
        )
        mixing = sum(
            np.kron(np.eye(len(run), count, problem.lead - u), hrf[:, u, None] * state["loading"])
            for u in range(hrf.shape[1])
        )[seen]
        cov = mixing @ prior @ mixing.T + np.diag(np.tile(state["noise_var"], len(run))[seen])
        total += stats.multivariate_normal(cov=cov).logpdf(run.ravel()[seen])
        gain = np.linalg.solve(cov, mixing @ prior).T
        posteriors.append((gain @ run.ravel()[seen], prior - gain @ mixing @ prior))
    return total, posteriors


def test_likelihood_and_posterior_equal_dense(graph):
    spec, state = graph.spec, graph.draw_state()
    problem, (total, posteriors) = spec.problem, dense_posterior(spec, state)
    likelihood, skip = Likelihood(problem, problem.parameters(state)), 2 * problem.lead
    ours = spec.infer(
        {k: a[None] for k, a in state.items()},
        spec.table,
        {k: a for k, (_, a) in spec.row_inputs().items()},
    )
    np.testing.assert_allclose(ours.log_density.sum(), total, rtol=1e-10)
    np.testing.assert_allclose(
        ours.latents.ravel(), np.concatenate([m[skip:] for m, _ in posteriors]), atol=1e-8
    )
    variances = np.concatenate([np.diag(cov)[skip:] for _, cov in posteriors])
    np.testing.assert_allclose(likelihood.latent_sd().ravel() ** 2, variances, rtol=1e-7)
    # A draw is linear in white noise, so its covariance can be read off exactly.
    group = likelihood.groups[0]
    root = group.latents(group.factor.colour(np.eye(group.mean.shape[1])))
    root = root[:, problem.taps - 1 - problem.lead :].reshape(len(root), -1)
    np.testing.assert_allclose(root.T @ root, posteriors[0][1], atol=1e-9)


def latent_density(graph, state):
    """The log density of the latents under their dense posterior."""
    spec, total = graph.spec, 0.0
    lead = state.get("lead_latents", np.empty((0, 2))).reshape(
        len(spec.table.lengths), spec.problem.lead, 2
    )
    for early, late, (mean, cov) in zip(
        lead, spec.table.split(state["latents"]), dense_posterior(spec, state)[1], strict=True
    ):
        total += stats.multivariate_normal(mean, cov).logpdf(np.vstack([early, late]).ravel())
    return total


def test_conditionals_match_the_graph(graph):
    problem = graph.spec.problem

    def regression(name, fields):
        def claimed(state):
            now = problem.parameters(state)
            grams, moments, prior = getattr(conjugate.Regressions(problem, state), name)(now)
            value, noise = (
                np.hstack([getattr(now, field) for field in fields]),
                np.exp(now.log_noise),
            )
            quadratic = np.einsum("ia,iab,ib->", value, grams / noise[:, None, None] + prior, value)
            return np.vdot(moments / noise[:, None], value) - 0.5 * quadratic

        return claimed

    def noise(state):
        now = problem.parameters(state)
        df, scale = conjugate.Regressions(problem, state).noise(now)
        return stats.invgamma(df / 2, scale=scale / 2).logpdf(np.exp(now.log_noise)).sum()

    def pooled(state):
        mean, sd = conjugate.pooled_conditional(problem, problem.parameters(state))
        return stats.norm(mean, sd).logpdf(state["pooled_hrf_shape"]).sum()

    def collapsed(state):
        now = problem.parameters(state)
        marginal = Likelihood(problem, now).by_run().sum() + log_prior(problem, now, True)[0]
        return marginal + latent_density(graph, state)

    assert_conditional(graph, ["coef", "loading"], regression("coefficients", ["coef", "loading"]))
    assert_conditional(graph, ["noise_var"], noise)
    assert_conditional(graph, graph.names, collapsed)
    if problem.kernels.form == "smooth":
        assert_conditional(graph, ["hrf_shape"], regression("smooth_shapes", ["shape"]))
    if problem.kernels.form == "double_gamma":
        assert_conditional(graph, ["pooled_hrf_shape"], pooled)


def assert_gradient(function, gradient, vector):
    steps = 1e-5 * np.eye(len(vector))
    slopes = [(function(vector + h) - function(vector - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)


def test_gradients(graph):
    spec, problem = graph.spec, graph.spec.problem
    state = first_guess(problem, 1.0, RNG)
    vector = problem.flatten(state) + 0.2 * RNG.normal(size=problem.flatten(state).shape)
    state = problem.unflatten(vector)

    def dense(v):
        return dense_posterior(spec, problem.named(problem.unflatten(v)))[0]

    assert_gradient(dense, problem.flatten(Likelihood(problem, state).gradient()), vector)
    icm, whittle = spec.ascent("icm"), Whittle(problem, state)
    assert_gradient(icm.objective, icm.gradient(vector), vector)
    assert_gradient(
        lambda v: whittle(problem.unflatten(v))[0], problem.flatten(whittle(state)[1]), vector
    )
    slope = problem.flatten(log_prior(problem, state, False)[1])
    assert_gradient(lambda v: log_prior(problem, problem.unflatten(v), False)[0], slope, vector)


@pytest.mark.parametrize("name", ["double_gamma", "smooth", "none"])
@pytest.mark.parametrize("spare", [0, 1])
def test_circles_keep_the_likelihood_of_the_real_scans(name, spare):
    graph = Graph(build(name, (9,)))
    problem = graph.spec.problem
    states = [problem.parameters(graph.draw_state()) for _ in range(2)]
    size = max(least_circle(problem, state) for state in states) + spare
    white = Likelihood(problem, states[0]).white_noise(RNG)
    circle = Completion(RNG, problem, states[0], white, size)
    assert_gradient(
        lambda v: circle(problem.unflatten(v))[0],
        problem.flatten(circle(states[1])[1]),
        problem.flatten(states[1]),
    )
    # The density is Gaussian in the imputed entries, so they can be integrated out exactly.
    imputed = np.argwhere(np.pad(~problem.seen, [(0, size - 9), (0, 0)], constant_values=True))
    moves = np.zeros((len(imputed), size, 3, 1))
    moves[np.arange(len(imputed)), *imputed.T] = 1.0
    moves = np.fft.rfft(moves, axis=1, norm="ortho").conj()

    def integrated(state):
        filters = Filters(problem, state)

        def slopes(data):
            return np.tensordot(
                moves.conj(), circular_likelihood(filters, data, size, 1)[2], 3
            ).real

        precision = np.array([slopes(move) for move in moves])
        slope = slopes(circle.data - state.coef @ circle.design)
        volume = np.linalg.slogdet(precision)[1]
        return circle(state)[0] + 0.5 * (slope @ np.linalg.solve(precision, slope) - volume)

    exact = [Likelihood(problem, state).by_run().sum() for state in states]
    np.testing.assert_allclose(np.diff([integrated(s) for s in states]), np.diff(exact), atol=1e-7)


def test_optimisers_climb(graph):
    assert_climbs(graph.model, "icm", graph.logp, steps=5)
    assert_climbs(graph.model, "em", lambda s: graph.logp(s) - latent_density(graph, s), steps=5)


def test_small_hamiltonian_steps_conserve_energy(graph):
    problem = graph.spec.problem
    state = first_guess(problem, 1.0, RNG)
    turned = state._replace(loading=state.loading @ linalg.expm([[0, 1.0], [-1.0, 0]]))
    geometry = Geometry(problem, state)
    geometry.log_volume = lambda _: 0.0  # the one term that the force leaves out
    for _ in range(4):
        assert marginal_move(RNG, geometry, turned, 1e-3, 10)[2] > 0.9999


def test_alignment_leaves_the_density_alone(graph):
    states = [graph.draw_state() for _ in range(6)]
    draws = {name: np.array([[state[name] for state in states]]) for name in graph.names}
    aligned = graph.spec.align(draws, 1)
    assert not np.allclose(aligned["loading"], draws["loading"])
    for t, state in enumerate(states):
        np.testing.assert_allclose(
            graph.logp({k: a[0, t] for k, a in aligned.items()}), graph.logp(state)
        )


def test_canonical_kernel_is_nilearns():
    theirs = spm_hrf(0.5, oversampling=500)
    ours = double_gamma(np.linspace(0, 32, len(theirs)), CANONICAL)[0]
    np.testing.assert_allclose(ours, theirs, atol=1e-3 * theirs.max())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["double_gamma", "smooth-zero", "none"])
def test_sweep_passes_geweke(name):
    assert_passes_geweke(build(name, (9,)), sweep_transition(sweeps=1), chains=700, rounds=2)


@pytest.mark.slow
def test_sweep_on_circles_passes_geweke(monkeypatch):
    # Runs this short would not be given circles, and these are too small for some timescales.
    monkeypatch.setattr(sweeps, "circle_size", lambda *_: 27)
    model = build("double_gamma", (9, 3))
    assert_passes_geweke(model, sweep_transition(sweeps=2), chains=700, rounds=1)


@pytest.mark.slow
def test_circles_give_the_banded_posterior(monkeypatch):
    scans = lz.datasets.simulate_bold(5, 1, 120, 1, tr=2.0, random_seed=0)
    scans.bold[0, 30], scans.bold[0, 50:55, 1] = np.nan, np.nan
    model = lz.hemodynamic_gpfa(scans.bold, 1, 2.0, confounds=np.linspace(0, 1, 120))
    options = {"chains": 2, "cores": 1, "thin": 1, "align": False, "progressbar": False}
    results = {}
    for seed, share in enumerate((0.0, 1.0)):
        monkeypatch.setattr(sweeps, "_BANDED_SHARE", share)
        with warnings.catch_warnings(action="ignore", category=lz.ConvergenceWarning):
            results[share] = lz.fit(model, draws=600, random_seed=seed, **options)
    table = compare_results(current_recipe(model), results)
    assert table["agrees"].all(), table
    assert table["min_ess_bulk"].min() > 100, table


@pytest.mark.slow
def test_agrees_with_nuts():
    # Smooth latents make a funnel in which NUTS diverges, so these have much white noise.
    model = build("double_gamma-rough", (12,))
    assert_agrees_with_nuts(model, draws=700, target_accept=0.95)


def test_gradient_stays_accurate_along_a_long_informative_run():
    scans = lz.datasets.simulate_bold(
        60, 4, 700, 1, timescales=(1.5, 3.0), noise=0.2, random_seed=0
    )
    problem = Graph(lz.hemodynamic_gpfa(scans.bold, 4, scans.tr)).spec.problem
    named = problem.named(first_guess(problem, 3.0))
    named["hrf_shape"][:, 0] = np.log(scans.time_to_peak)
    vector = problem.flatten(
        problem.parameters(named | {"loading": scans.loading, "noise_var": scans.noise_var})
    )
    step = 1e-6 * RNG.normal(size=vector.shape)
    up, here, down = (Likelihood(problem, problem.unflatten(vector + h * step)) for h in (1, 0, -1))
    slope = problem.flatten(here.gradient()) @ step
    np.testing.assert_allclose(slope, (up.by_run() - down.by_run()).sum() / 2, rtol=1e-4)

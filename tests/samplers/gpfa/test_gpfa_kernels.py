"""The GPFA kernels against the graph and against dense algebra."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from nilearn.glm.first_level import spm_hrf
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acf, arma_acovf
from statsmodels.tsa.stattools import levinson_durbin_pacf

import latentzoo as lz
from harness import (
    GewekeFailure,
    Graph,
    assert_agrees_with_nuts,
    assert_climbs,
    assert_conditional,
    assert_passes_geweke,
)
from latentzoo.comparison import compare_results
from latentzoo.samplers.gpfa import conjugate, sweeps
from latentzoo.samplers.gpfa.autoregression import autocovariances
from latentzoo.samplers.gpfa.circle import Circle
from latentzoo.samplers.gpfa.density import log_prior
from latentzoo.samplers.gpfa.geometry import Geometry
from latentzoo.samplers.gpfa.hrf import CANONICAL, double_gamma
from latentzoo.samplers.gpfa.information import _GRID, Information
from latentzoo.samplers.gpfa.likelihood import Likelihood, banded_density
from latentzoo.samplers.gpfa.marginal_move import MarginalSystem
from latentzoo.samplers.gpfa.seam import log_seam
from latentzoo.samplers.gpfa.spectral import Spectrum
from latentzoo.samplers.gpfa.start import first_guess
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.kernels.banded import BandFactor, to_band
from latentzoo.samplers.moves.hamiltonian import Hamiltonian
from latentzoo.samplers.moves.hamiltonian.integrators import point_at
from latentzoo.samplers.moves.hamiltonian.trajectories import fixed_length

OPTIONS = {
    "double_gamma": {"n_noise_factors": 2},
    "double_gamma-white": {"noise_order": 0},
    "double_gamma-zero-learn": {"zero_start": True, "white_share": "learn", "noise_order": 2},
    "double_gamma-rough": {"white_share": 0.4, "noise_order": 1, "n_noise_factors": 1},
    "smooth": {"hrf": "smooth", "noise_order": 2},
    "smooth-zero": {"hrf": "smooth", "zero_start": True, "confounds": None, "n_noise_factors": 1},
    "canonical": {"hrf": "canonical", "white_share": 0.05, "noise_order": 1},
    "given": {"hrf": [[1, 2, 1], [0, 1, 3], [2, 1, 0]], "n_noise_factors": 1},
    "none": {"hrf": None, "white_share": "learn", "noise_order": 2},
}
PRIOR = lz.GpfaPrior(
    timescale_median=4.0, timescale_spread=0.6, max_timescale=12.0, noise_df=7.0, noise_scale=4.0
)


def build(name, lengths=(21, 3, 3, 1)):
    """Runs shorter than the kernel, two with one layout, a scrubbed scan and scattered gaps."""
    rng = np.random.default_rng(1)
    data = rng.normal(size=(sum(lengths), 3)) * [1, 2, 0.7] + [0, 5, -1]
    data[1, 2] = data[4] = data[7, :2] = np.nan
    data[14:19:2, 0] = np.nan
    options = {"confounds": rng.normal(1.0, 2.0, size=len(data)), "hrf_length": 12} | OPTIONS[name]
    return lz.hemodynamic_gpfa(
        np.split(data, np.cumsum(lengths)[:-1]), 2, 3.0, prior=PRIOR, **options
    )


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module", params=OPTIONS)
def graph(request):
    return Graph(build(request.param))


def test_banded_algebra_equals_dense(rng):
    n, b = 400, 23  # several panels, and several trips through the buffer
    root = np.triu(np.tril(rng.normal(size=(n, n))), 1 - b) + 8 * np.eye(n)
    matrix, vectors = root @ root.T, rng.normal(size=(2, n))
    factor = BandFactor(to_band(matrix)[:, :b].copy())
    np.testing.assert_allclose(factor.log_determinant(), np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.solve(vectors), vectors @ np.linalg.inv(matrix))
    np.testing.assert_allclose(factor.colour(vectors), vectors @ np.linalg.inv(root))
    np.testing.assert_allclose(
        factor.selected_inverse(), to_band(np.linalg.inv(matrix))[:, :b], atol=1e-14
    )


def test_autocovariances_are_those_of_statsmodels(rng):
    ar = rng.normal(size=(2, 3))
    for ours, partial in zip(autocovariances(ar, 9), np.tanh(ar), strict=True):
        coefs = levinson_durbin_pacf(np.concatenate([[1.0], partial]))[0]
        np.testing.assert_allclose(ours, arma_acovf(np.concatenate([[1.0], -coefs]), [1.0], 9))


def dense_posterior(spec, state):
    """Return the log likelihood and, for each run, its latents' posterior and its prediction.

    The latents come time after time from the lead onward, and then the noise factors.
    """
    problem, total, posteriors = spec.problem, 0.0, []
    derived = spec.derived({name: a[None, None] for name, a in state.items()})
    hrf, none = derived["hrf"][1][0, 0], np.empty((3, 0))
    coefs = derived["noise_ar"][1][0, 0] if problem.p else none
    white = state.get("white_share", np.full(2, spec.prior.white[0]))
    known = np.column_stack([np.ones(len(spec.confounds)), spec.confounds]) @ state["coef"].T
    for run, level in zip(*map(spec.table.split, (spec.table.values - known, known)), strict=True):
        count, seen = len(run) + problem.lead, ~np.isnan(run.ravel())
        lag = spec.tr * np.subtract.outer(np.arange(count), np.arange(count))
        prior = sum(
            np.kron((1 - s) * np.exp(-0.5 * (lag / tau) ** 2) + s * np.eye(count), np.diag(unit))
            for tau, s, unit in zip(state["timescale"], white, np.eye(2), strict=True)
        )
        prior = linalg.block_diag(prior, np.eye(len(run) * problem.u))
        mixing = sum(
            np.kron(np.eye(len(run), count, problem.lead - u), hrf[:, u, None] * state["loading"])
            for u in range(hrf.shape[1])
        )
        mixing = np.hstack([mixing, np.kron(np.eye(len(run)), state.get("noise_loading", none))])
        noise = sum(
            np.kron(
                linalg.toeplitz(arma_acf(np.append(1.0, -a), [1.0], 30)[: len(run)]), np.diag(v)
            )
            for a, v in zip(coefs, np.diag(state["noise_var"]), strict=True)
        )
        cov = (mixing @ prior @ mixing.T + noise)[np.ix_(seen, seen)]
        weights = np.linalg.solve(cov, run.ravel()[seen])
        total -= 0.5 * (run.ravel()[seen] @ weights + np.linalg.slogdet(2 * np.pi * cov)[1])
        cross = prior @ mixing[seen].T
        prediction = level.ravel() + mixing @ cross @ weights + ~seen * (noise[:, seen] @ weights)
        posteriors.append(
            (cross @ weights, prior - cross @ np.linalg.solve(cov, cross.T), prediction)
        )
    return total, posteriors


def test_likelihood_and_posterior_equal_dense(graph):
    spec, state = graph.spec, graph.draw_state()
    problem, (total, posteriors) = spec.problem, dense_posterior(spec, state)
    likelihood = Likelihood(problem, problem.parameters(state))
    inputs = {k: a for k, (_, a) in spec.row_inputs().items()}
    ours = spec.infer({k: a[None] for k, a in state.items()}, spec.table, inputs)
    np.testing.assert_allclose(ours.log_density.sum(), total, rtol=1e-10)
    within = [slice(2 * problem.lead, 2 * (problem.lead + count)) for count in problem.lengths]
    means, variances, predictions = zip(
        *((m[at], np.diag(v)[at], p) for at, (m, v, p) in zip(within, posteriors, strict=True)),
        strict=True,
    )
    np.testing.assert_allclose(ours.latents.ravel(), np.concatenate(means), atol=1e-8)
    np.testing.assert_allclose(ours.prediction.ravel(), np.concatenate(predictions), atol=1e-7)
    sd = likelihood.latent_sd().ravel()
    np.testing.assert_allclose(sd**2, np.concatenate(variances), rtol=1e-7)
    # A draw is linear in white noise, so its covariance can be read off exactly.
    group, first = likelihood.groups[0], problem.taps - 1
    root = group.latents(group.factor.colour(np.eye(group.mean.shape[1])))
    parts = root[:, first - problem.lead :, :2], root[:, first:, 2:]
    root = np.hstack([part.reshape(len(root), -1) for part in parts])
    np.testing.assert_allclose(root.T @ root, posteriors[0][1], atol=1e-9)


def latent_density(graph, state):
    """The log density of the latents under their dense posterior."""
    spec, total = graph.spec, 0.0
    lead = state.get("lead_latents", np.empty((0, 2)))
    lead = lead.reshape(len(spec.table.lengths), spec.problem.lead, 2)
    late = spec.table.split(state["latents"])
    factors = spec.table.split(state.get("noise_latents", state["latents"][:, :0]))
    for *parts, (mean, cov, _) in zip(
        lead, late, factors, dense_posterior(spec, state)[1], strict=True
    ):
        root, value = np.linalg.cholesky(cov), np.concatenate([part.ravel() for part in parts])
        total += stats.norm.logpdf(np.linalg.solve(root, value - mean)).sum()
        total -= np.log(np.diag(root)).sum()
    return total


def test_conditionals_match_the_graph(graph):
    problem = graph.spec.problem

    def collapsed(state):
        now = problem.parameters(state)
        marginal = Likelihood(problem, now).by_run().sum() + log_prior(problem, now, True)[0]
        return marginal + latent_density(graph, state)

    def coefficients(state):
        now = problem.parameters(state)
        value, grams = np.hstack([now.coef, now.loading]), Likelihood(problem, now).grams(state)
        precision = grams[:, :-1, :-1] + conjugate.coefficient_precision(problem)
        return np.vdot(value, grams[:, :-1, -1] - 0.5 * np.matvec(precision, value))

    def noise(state):
        now = problem.parameters(state)
        scale = conjugate.noise_scale(problem, now, Likelihood(problem, now).grams(state))
        df = problem.prior.noise_df + problem.counts
        return stats.invgamma(df / 2, scale=scale / 2).logpdf(np.exp(now.log_noise)).sum()

    assert_conditional(graph, graph.names, collapsed)
    assert_conditional(graph, {"coef", "loading", "noise_loading"} & set(graph.names), coefficients)
    assert_conditional(graph, ["noise_var"], noise)


def assert_gradient(function, gradient, vector, rng):
    directions = rng.normal(size=(5, len(vector)))
    slopes = [
        (function(vector + 1e-6 * h) - function(vector - 1e-6 * h)) / 2e-6 for h in directions
    ]
    np.testing.assert_allclose(directions @ gradient, slopes, rtol=1e-5, atol=1e-5)


def perturbed(problem, rng):
    vector = problem.flatten(first_guess(problem, 1.0, rng))
    return problem.unflatten(vector + 0.2 * rng.normal(size=vector.shape))


def test_gradients(graph, rng):
    problem = graph.spec.problem
    state, circle = perturbed(problem, rng), Circle(problem, 30)

    densities = [banded_density(problem), circle.density(rng.normal(size=circle.data.shape), 2.5)]
    vector, icm = problem.flatten(state), graph.spec.ascent("icm")
    for density in densities:
        value, slope = density.with_gradient(state)
        assert value == pytest.approx(density.value(state), rel=1e-12)
        slope = problem.flatten(slope)
        assert_gradient(lambda v, f=density.value: f(problem.unflatten(v)), slope, vector, rng)
    slope = problem.flatten(log_prior(problem, state, False)[1])
    assert_gradient(
        lambda v: log_prior(problem, problem.unflatten(v), False)[0], slope, vector, rng
    )
    assert_gradient(icm.objective, icm.gradient(vector), vector, rng)


def dense_circle(circle, spectrum):
    """Return the covariance of one circle's regions, each through time."""
    units = np.eye(circle.data[0].size).reshape(-1, *circle.data[0].shape)
    return circle.to_time(spectrum.times_covariance(circle.to_waves(units))).reshape(len(units), -1)


@pytest.mark.parametrize("name", ["double_gamma", "smooth", "none"])
@pytest.mark.parametrize("size", [14, 17])
def test_weighted_circles_keep_the_likelihood_of_the_real_scans(name, size, rng):
    """The seam's weight is Gaussian in latents and noise, so it can be integrated exactly."""
    graph = Graph(build(name, (9,)))
    problem, named = graph.spec.problem, graph.draw_state()
    state, circle, k = problem.parameters(named), Circle(problem, size), problem.k
    spectrum, seen = circle.spectrum(state), ~circle.missing.ravel()
    units = np.eye((k + 3) * size).reshape(-1, k + 3, size)

    def seam(values):
        return log_seam(circle, spectrum, values[None, :k], values[None, k:])

    powers = np.vstack([spectrum.power, 1 / spectrum.weight])
    blocks = [linalg.circulant(np.fft.irfft(1 / power, size)) for power in powers]
    base, own = seam(0 * units[0]), np.array([seam(unit) for unit in units]).reshape(k + 3, size)
    volume = base + 0.5 * sum(np.linalg.slogdet(block)[1] for block in blocks)
    for j, block in enumerate(blocks):
        for a, b in zip(*np.triu_indices(size), strict=True):
            pair = seam(units[j * size + a] + units[j * size + b]) - own[j, a] - own[j, b] + base
            block[a, b] = block[b, a] = block[a, b] - pair
    volume -= 0.5 * sum(np.linalg.slogdet(block)[1] for block in blocks)
    mixing = circle.to_time(spectrum.signal(circle.to_waves(units[:, :k]))) + units[:, k:]
    mixing = mixing.reshape(len(units), -1)[:, seen]
    cov = mixing.T @ np.linalg.solve(linalg.block_diag(*blocks), mixing)
    residuals = (circle.data - state.coef @ circle.design).ravel()[seen]
    weighted = volume + stats.multivariate_normal(cov=cov).logpdf(residuals)
    np.testing.assert_allclose(weighted, Likelihood(problem, state).by_run().sum(), rtol=1e-6)

    filled = rng.normal(size=circle.data.shape)
    dense = stats.multivariate_normal(
        (state.coef @ circle.design).ravel(), dense_circle(circle, spectrum)
    )
    latents, weights = rng.normal(size=(1, k, size)), np.c_[state.coef, state.loading, [-1] * 3]
    noise, grams = circle.noise(spectrum, filled, latents), circle.grams(spectrum, filled, latents)
    pull = circle.to_time(spectrum.weight * circle.to_waves(noise))
    np.testing.assert_allclose(
        np.vecdot(weights, np.matvec(grams, weights)), np.vecdot(noise, pull)[0]
    )
    constant = 0.5 * filled.size * np.log(2 * np.pi)
    np.testing.assert_allclose(
        circle.density(filled, 1).value(state) - constant, dense.logpdf(filled.ravel())
    )


def test_a_rough_refill_keeps_the_conditional_of_the_missing_values(monkeypatch, rng):
    monkeypatch.setattr("latentzoo.samplers.gpfa.circle._MOST_ITERATIONS", 2)
    problem = Graph(build("double_gamma", (9,))).spec.problem
    state, circle = perturbed(problem, rng), Circle(problem, 14)
    spectrum, gone = circle.spectrum(state), circle.missing.ravel()
    precision = np.linalg.inv(dense_circle(circle, spectrum))
    known, root = (state.coef @ circle.design).ravel(), np.linalg.cholesky(precision[gone][:, gone])
    pull = precision[gone][:, ~gone] @ (circle.data.ravel() - known)[~gone]
    mean, changes = known[gone] - linalg.cho_solve((root, True), pull), []
    for white in rng.normal(size=(6000, gone.sum())):
        filled = circle.data.copy()
        filled[circle.missing] = mean + np.linalg.solve(root.T, white)
        proposed, log_ratio = circle.refill(rng, spectrum, filled)
        after = root.T @ (proposed[circle.missing] - mean)
        change = np.concatenate([after - white, after**2 - white**2])
        changes.append([change * (np.log(rng.random()) < log_ratio), change])
    assert np.count_nonzero(changes, axis=0)[0, 0] > 100
    corrected, uncorrected = stats.ttest_1samp(changes, 0.0).pvalue.min(axis=1) * len(change)
    assert uncorrected < 1e-3 < corrected


def test_information_is_the_curvature_of_the_spectrum(graph, rng):
    problem = graph.spec.problem
    state, direction = perturbed(problem, rng), rng.normal(size=problem.size)
    information, units = Information(problem, state), np.eye(3)[..., None] * np.ones(40, complex)

    def density(step):
        moved = problem.unflatten(problem.flatten(state) + step * direction)
        return Spectrum(problem, moved, _GRID).times_covariance(units).transpose(2, 1, 0)

    relative = np.linalg.solve(density(0.0), (density(1e-6) - density(-1e-6)) / 2e-6)
    expected = 0.5 * _GRID.weights @ np.einsum("fij,fji->f", relative, relative).real
    steps = direction[information.slots] / np.sqrt(problem.counts)[:, None]
    ours = sum(
        np.einsum("ia,iab,b->", steps, information.between(j, slice(0, 3)), steps[j])
        for j in range(3)
    )
    np.testing.assert_allclose(ours, expected, rtol=1e-5)


def test_optimisers_climb(graph):
    assert_climbs(graph.model, "icm", graph.logp, steps=5)
    assert_climbs(graph.model, "em", lambda s: graph.logp(s) - latent_density(graph, s), steps=5)


def test_small_hamiltonian_steps_conserve_energy(graph, rng):
    problem = graph.spec.problem
    state, circle = first_guess(problem, 1.0, rng), Circle(problem, 30)
    turn = linalg.block_diag(linalg.expm([[0, 1.0], [-1.0, 0]]), np.eye(problem.u))
    turned, geometry = state._replace(loading=state.loading @ turn), Geometry(problem, state)
    density = circle.density(circle.expected(circle.spectrum(state)), 1.0)
    system = MarginalSystem(geometry, density)
    start = point_at(system, system.position(turned))
    for _ in range(4):
        start = start._replace(momentum=system.draw_momentum(rng, start.force))
        assert abs(fixed_length(system, start, 1e-3, 10).log_ratio) < 1e-4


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


def firm(model):
    """A few scans cannot tell noise that hardly changes from an offset, which makes a funnel."""
    spec = current_recipe(model)
    prior = spec.prior._replace(pooled_ar_sd=0.3 * spec.prior.pooled_ar_sd)
    return replace(spec, prior=prior).build()


def assert_sweep_passes_geweke(name, size=None, chains=700, **wrong_prior):
    """One sweep, on circles of this size or on the band, with a metric that ignores the state."""
    moved = []

    def sweep(spec, state, rng):
        problem = replace(spec, prior=spec.prior._replace(**wrong_prior)).problem
        kind = sweeps._CircleChain if size else sweeps._GpfaChain
        chain = kind(problem, problem.parameters(state), rng, 0)
        chain.measured_at = first_guess(problem, 2.5)
        chain.hamiltonian = Hamiltonian(0.13, chain.hamiltonian.duration, most_steps=7)
        if size:
            chain.completed = exact_completion(chain, Circle(problem, size), state, rng)
        made = chain.sweep(False)
        moved.append(not np.allclose(made["ar_shape"], state["ar_shape"]))
        return {name: made[name] for name in state}

    assert_passes_geweke(firm(build(name, (9,))), sweep, chains=chains, rounds=1)
    assert np.mean(moved) > 0.3


def exact_completion(chain, circle, state, rng):
    """Continue the true latents and noise of one run around the circle, by dense conditioning."""
    problem, spectrum, scans = chain.problem, circle.spectrum(chain.state), len(chain.problem.data)
    latents, noise = np.zeros((1, problem.k, circle.size)), np.zeros(circle.data.shape)

    def complete(values, known, cov):
        fresh = np.linalg.cholesky(cov) @ rng.normal(size=len(cov))
        values[:] = fresh + cov[:, known] @ np.linalg.solve(
            cov[known][:, known], (values - fresh)[known]
        )

    time = np.arange(circle.size)
    latents[0, :, :scans] = np.hstack(
        [state["latents"], state.get("noise_latents", noise[0, :0, :scans].T)]
    ).T
    latents[0, : problem.m, circle.size - problem.lead :] = state["lead_latents"].T
    for j, power in enumerate(spectrum.power):
        known = (time < scans) | ((time >= circle.size - problem.lead) & (j < problem.m))
        complete(latents[0, j], known, linalg.circulant(np.fft.irfft(power, circle.size)))
    signal = (
        circle.to_time(spectrum.signal(circle.to_waves(latents))) + chain.state.coef @ circle.design
    )
    noise[:] = circle.data - signal
    true = autocovariances(chain.state.ar, scans) * np.exp(chain.state.log_noise)[:, None]
    for i, weight in enumerate(spectrum.weight):
        complete(noise[0, i, :scans], problem.seen[:, i], linalg.toeplitz(true[i]))
        complete(noise[0, i], time < scans, linalg.circulant(np.fft.irfft(1 / weight, circle.size)))
    return sweeps._Completed(signal + noise, latents, log_seam(circle, spectrum, latents, noise))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smooth-zero", "double_gamma", "none"])
def test_sweep_passes_geweke(name):
    assert_sweep_passes_geweke(name, chains=500)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["double_gamma", "smooth"])
def test_sweep_on_circles_passes_geweke(name):
    # Circles this tight make the seam matter.
    assert_sweep_passes_geweke(name, 18, chains=1000)


@pytest.mark.slow
def test_geweke_fails_under_a_wrong_prior():
    with pytest.raises(GewekeFailure):
        assert_sweep_passes_geweke("smooth", 18, chains=500, ar_sd=np.array([0.5, 0.35]))


@pytest.mark.slow
def test_circles_give_the_banded_posterior(monkeypatch):
    scans = lz.datasets.simulate_bold(5, 1, 120, 1, tr=2.0, noise_ar=[0.6], random_seed=0)
    scans.bold[0, 30], scans.bold[0, 50:55, 1] = np.nan, np.nan
    model = lz.hemodynamic_gpfa(scans.bold, 1, 2.0, confounds=np.linspace(0, 1, 120), noise_order=2)
    options = {"chains": 2, "cores": 1, "thin": 1, "align": False, "progressbar": False}
    results = {}
    for seed, circles in enumerate((True, False)):
        monkeypatch.setattr(sweeps, "suits_circles", lambda _, answer=circles: answer)
        with warnings.catch_warnings(action="ignore", category=lz.ConvergenceWarning):
            results[circles] = lz.fit(model, draws=400, tune=100, random_seed=seed, **options)
    table = compare_results(current_recipe(model), results)
    assert table["agrees"].all(), table
    assert table["min_ess_bulk"].min() > 100, table


@pytest.mark.slow
def test_agrees_with_nuts():
    # Smooth latents make a funnel in which NUTS diverges, so these have much white noise.
    model = firm(build("double_gamma-rough", (12,)))
    # PyTensor runs part of a batched Cholesky's gradient in Python, which threads must not share.
    assert_agrees_with_nuts(model, "gpfa", draws=1000, nuts_draws=2000, cores=1, target_accept=0.95)


def test_gradient_stays_accurate_along_a_long_informative_run(rng):
    scans = lz.datasets.simulate_bold(
        60, 4, 700, 1, timescales=(1.5, 3.0), noise=0.2, random_seed=0
    )
    problem = Graph(lz.hemodynamic_gpfa(scans.bold, 4, scans.tr)).spec.problem
    named = problem.named(first_guess(problem, 3.0))
    named["hrf_shape"][:, 0] = np.log(scans.time_to_peak)
    vector = problem.flatten(
        problem.parameters(named | {"loading": scans.loading, "noise_var": scans.noise_var})
    )
    step = 1e-6 * rng.normal(size=vector.shape)
    up, here, down = (Likelihood(problem, problem.unflatten(vector + h * step)) for h in (1, 0, -1))
    slope = problem.flatten(here.gradient()) @ step
    np.testing.assert_allclose(slope, (up.by_run() - down.by_run()).sum() / 2, rtol=1e-4)

"""The fMRI kernels, held to the graph and to dense algebra."""

import warnings

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import stats
from scipy.linalg import block_diag, toeplitz
from statsmodels.tsa.arima_process import arma_acf
from statsmodels.tsa.stattools import levinson_durbin_pacf

import latentzoo as lz
from fmri_cases import serial_noise
from harness import (
    GewekeFailure,
    Graph,
    assert_agrees_with_nuts,
    assert_climbs,
    assert_conditional,
    assert_passes_geweke,
)
from latentzoo.samplers.fmri.noise import SerialNoise
from latentzoo.samplers.fmri.response import RESPONSE
from latentzoo.samplers.fmri.spectrum import estimate_noise
from latentzoo.samplers.fmri.sweeps import response_of
from latentzoo.samplers.graph import current_recipe

EVENTS = pd.DataFrame(
    {"onset": [6.0, 31.3, 50.0], "duration": [9.0, 0.0, 6.0], "trial_type": list("aba")}
)
NOISES = ["diagonal", "full"]


def tiny(noise, runs=2, size=1.0, signal=0.0, **other_prior):
    """Voxels that differ in their serial correlation, so that there are several groups."""
    rng, on = np.random.default_rng(1), np.isin(np.arange(28), [4, 5, 6, 19, 20])
    bold = [
        np.concatenate([serial_noise(rng, (1, 1, 1, 28), rho, white=0) for rho in (-0.5, 0.2, 0.9)])
        * (1 + run)
        + signal * on
        for run in range(runs)
    ]
    prior = lz.FmriPrior(**{"effect_scale": size, "noise_df": 6} | other_prior)
    return lz.fmri_activation(bold, [EVENTS] * runs, 3.0, noise=noise, drift=None, prior=prior)


def dense_correlation(noise, g):
    weights = levinson_durbin_pacf(np.append(1.0, noise.partial[g]))[0]
    acf = arma_acf(np.append(1.0, -weights), [1], max(noise.lengths))
    return block_diag(
        *(s**2 * toeplitz(acf[:n]) for n, s in zip(noise.lengths, noise.run_scale, strict=True))
    )


def standardised(problem, state):
    """Return the fit, the standardised coefficients, and the log determinant of that map."""
    fit, (p, q) = problem.fit(response_of(state)), state["coef"].shape
    design = np.hstack([problem.covariates, problem.reference(fit.response)])
    offset = np.hstack([state["coef"], state["loading"]]) - np.outer(
        problem.prior.baseline, np.eye(q + 2)[0]
    )
    roots = [
        np.linalg.cholesky(
            design.T @ np.linalg.solve(dense_correlation(problem.noise, g), design)
        ).T
        for g in problem.noise.group
    ]
    values = np.array([roots[j] @ offset[j] for j in range(p)])
    return fit, values, sum(np.log(np.diag(root)).sum() for root in roots)


def test_precision_and_whitening_equal_dense_algebra():
    noise = SerialNoise(
        np.array([[0.6, -0.3, 0.2], [-0.2, 0.4, 0.5]]), np.arange(2), (7, 5), np.array([1, 2.0])
    )
    for g in range(2):
        precision = np.linalg.inv(dense_correlation(noise, g))
        np.testing.assert_allclose(noise.precision_times(g, np.eye(12)), precision, atol=1e-10)
        np.testing.assert_allclose(
            noise.gram(np.eye(12, 2), np.eye(12))[g], precision[:2], atol=1e-10
        )
        white, log_size = noise.whiten(np.eye(12), [g])
        np.testing.assert_allclose(white.T @ white, precision, atol=1e-10)
        assert -2 * log_size.sum() == pytest.approx(np.linalg.slogdet(precision)[1])


@pytest.mark.parametrize("rho", [0.0, 0.4, 0.8])
def test_serial_correlation_is_estimated_without_the_bias_of_residuals(rho):
    data = serial_noise(np.random.default_rng(0), (2000, 1, 1, 120), rho, 0.0, 0.0)[:, 0, 0].T
    design = make_first_level_design_matrix(2.5 * np.arange(120), high_pass=0.01).to_numpy()
    noise = estimate_noise(data, design, (120,), 2.5, pooled=False)[0]
    partial = noise.partial[noise.group].mean(axis=0)
    np.testing.assert_allclose(partial, rho * np.eye(noise.order)[0], atol=0.04)


def test_the_order_grows_with_what_the_noise_needs():
    rng, orders = np.random.default_rng(0), []
    for white in (0.0, 1.5):  # an autoregression, and then one beneath white noise
        data = serial_noise(rng, (500, 1, 1, 400), 0.9 if white else 0.5, 0.0, white)[:, 0, 0].T
        orders.append(estimate_noise(data, np.ones((400, 1)), (400,), 0.7, False)[0].order)
    assert orders[0] == 1
    assert orders[1] > 3


def test_the_prior_reference_is_nilearns():
    spec = current_recipe(tiny("diagonal", runs=1))
    with warnings.catch_warnings(action="ignore"):
        theirs = make_first_level_design_matrix(3.0 * np.arange(28), EVENTS, "spm", None)
    ours = spec.experiment.prior_reference()
    np.testing.assert_allclose(ours[:, 0], theirs["a"], atol=0.03)
    assert np.corrcoef(ours[:, 1], theirs["b"])[0, 1] > 0.999


@pytest.mark.parametrize("noise", NOISES)
def test_conditionals_match_the_graph(noise):
    graph = Graph(tiny(noise))
    problem, name = graph.spec.problem, graph.spec.problem.noise_name
    assert len(problem.noise.partial) == (1 if noise == "full" else 3)

    def coefficients(state):
        fit, values, log_size = standardised(problem, state)
        np.testing.assert_allclose(problem.named(fit, values, state[name])["coef"], state["coef"])
        mean, cov = problem.coefficient_conditional(problem.estimates(fit), state[name])
        normal = stats.multivariate_normal(np.zeros(3), cov)
        return normal.logpdf((values - mean).T).sum() + log_size

    def variance(state):
        fit, values, _ = standardised(problem, state)
        df, scale = problem.noise_conditional(fit, values - problem.estimates(fit))
        if noise == "full":
            return stats.invwishart.logpdf(state[name], df, scale)
        return stats.invgamma.logpdf(state[name], df / 2, scale=scale / 2).sum()

    def response_and_coefficients(state):
        return problem.evidence(problem.fit(response_of(state)), state[name]) + coefficients(state)

    assert_conditional(graph, ["coef", "loading"], coefficients)
    assert_conditional(graph, [name], variance)
    assert_conditional(graph, [*RESPONSE, "coef", "loading"], response_and_coefficients)


@pytest.mark.parametrize("noise", NOISES)
def test_icm_climbs_the_density_of_the_standardised_coefficients(noise):
    model = tiny(noise, signal=30.0)
    graph, ascent = Graph(model), current_recipe(model).ascent("icm")

    def density(state):
        return graph.logp(state) - standardised(graph.spec.problem, state)[2]

    constant = ascent.objective(np.zeros(3)) - density(ascent.unpack(np.zeros(3)))
    assert_climbs(model, "icm", lambda state: density(state) + constant, steps=5)
    mode = ascent.unpack(np.zeros(3))
    for name in ("coef", "loading", graph.spec.problem.noise_name):
        for factor in (0.999, 1.001):
            assert density(mode | {name: factor * mode[name]}) < density(mode)


def assert_sweep_passes_geweke(noise, **wrong_prior):
    model, sampled = (tiny(noise, runs=1, size=0.4, **prior) for prior in ({}, wrong_prior))
    proposal = current_recipe(model).sampler("gibbs")._proposal  # any fixed one is valid

    def transition(spec, state, rng):
        sampler = spec.sampler("gibbs")
        sampler._proposal = proposal
        made = sampler.chain(state, rng, 0).advance(np.ones(1, dtype=bool), 3, False)
        return {name: made[name][0] for name in state}

    assert_passes_geweke(model, transition, sampled=sampled, chains=1000)


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_sweep_passes_geweke(noise):
    assert_sweep_passes_geweke(noise)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "wrong"),
    [("diagonal", {"effect_scale": 0.5}), ("full", {"noise_df": 9})],
    ids=["effect_scale", "noise_df"],
)
def test_geweke_fails_under_a_wrong_prior(noise, wrong):
    with pytest.raises(GewekeFailure):
        assert_sweep_passes_geweke(noise, **wrong)


@pytest.mark.slow
def test_gibbs_agrees_with_nuts():
    assert_agrees_with_nuts(
        tiny("diagonal", signal=30.0), "fmri", nuts_draws=1500, target_accept=0.9
    )

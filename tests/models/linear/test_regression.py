"""The closed form against statsmodels, dense algebra and draws; and the assessment of priors."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.multivariate.manova import MANOVA

import latentzoo as lz
from harness import Graph, assert_climbs
from linear_cases import Case, build, quick_fit

RABBITS = lz.datasets.rabbits()


@pytest.mark.parametrize(
    ("noise", "gaps"), [("full", False), ("diagonal", False), ("diagonal", True)]
)
def test_vague_prior_matches_statsmodels(noise, gaps):
    data, design = RABBITS.data.copy(), sm.add_constant(RABBITS.covariates)
    if gaps:
        data.iloc[:5, 1] = data.iloc[7, 3] = np.nan
    model = lz.regression(data, RABBITS.covariates, noise, prior="vague")
    exact, mode = lz.closed_form(model), quick_fit(model, "icm").posterior["coef"][0, 0]
    for channel in data:
        theirs, ours = (
            sm.OLS(data[channel], design, missing="drop").fit(),
            exact.sel(channel=channel),
        )
        np.testing.assert_allclose(ours["coef"], theirs.params, rtol=1e-10)
        np.testing.assert_allclose(mode.sel(channel=channel), theirs.params, rtol=1e-8)
        np.testing.assert_allclose(ours["t"], theirs.tvalues, rtol=1e-9)
        np.testing.assert_allclose(ours["t_p_value"], theirs.pvalues, rtol=1e-7)
        np.testing.assert_allclose(ours["channel_f"], theirs.f_test(np.eye(4)).fvalue, rtol=1e-9)
    if noise == "full":
        tests = MANOVA(data.to_numpy(), design.to_numpy()).mv_test().results.values()
        wilks = np.array(
            [t["stat"].loc["Wilks' lambda", ["F Value", "Pr > F"]] for t in tests], float
        )
        np.testing.assert_allclose(exact["covariate_f"], wilks[:, 0], rtol=1e-8)
        np.testing.assert_allclose(exact["covariate_p_value"], wilks[:, 1], rtol=1e-6)
    assert_climbs(model, "icm", Graph(model).logp, steps=3)


@pytest.mark.parametrize("noise", ["full", "diagonal"])
@pytest.mark.parametrize("prior", ["vague", None])
def test_draws_follow_the_closed_form(noise, prior):
    model = lz.regression(RABBITS.data, RABBITS.covariates, noise, prior=prior)
    exact, posterior = lz.closed_form(model), quick_fit(model, draws=10_000).posterior
    df, draws = float(exact["coef_df"][2]), posterior["coef"].to_numpy()[:, :, 2, 1].ravel()
    scale = float(exact["coef_sd"][2, 1]) * np.sqrt((df - 2) / df)
    assert stats.kstest(draws, stats.t(df, float(exact["coef"][2, 1]), scale).cdf).pvalue > 1e-3
    name = "noise_cov" if noise == "full" else "noise_var"
    mean, error = (
        posterior[name].mean(("chain", "draw")),
        posterior[name].std(("chain", "draw")) / 200,
    )
    assert (abs(mean - exact[f"{name}_mean"]) < 4.5 * error).all()


@pytest.mark.parametrize(
    ("noise", "gaps"), [("full", False), ("diagonal", False), ("diagonal", True)]
)
def test_evidence_is_joint_over_posterior(noise, gaps):
    model = build(Case("regression", noise, "conjugate", gaps))
    graph, exact = Graph(model), lz.closed_form(model)
    state, problem = graph.draw_state(), graph.spec.problem
    mean, df, scale = (exact[name].to_numpy() for name in ("coef", "noise_df", "noise_scale"))

    def spread(rows):
        return np.linalg.inv(
            problem.prior.coef_precision[0] + problem.design[rows].T @ problem.design[rows]
        )

    if noise == "full":
        posterior = stats.invwishart(df[0], scale).logpdf(state["noise_cov"])
        posterior += stats.matrix_normal(mean, state["noise_cov"], spread(...)).logpdf(
            state["coef"]
        )
    else:
        posterior = stats.invgamma(df / 2, scale=scale / 2).logpdf(state["noise_var"]).sum()
        for j, seen in enumerate(~np.isnan(problem.data.T)):
            cov = state["noise_var"][j] * spread(seen)
            posterior += stats.multivariate_normal(mean[j], cov).logpdf(state["coef"][j])
    np.testing.assert_allclose(exact["log_evidence"], graph.logp(state) - posterior, atol=1e-8)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (Case("factors", "full", "conjugate", False), "not a regression"),
        (Case("regression", "full", "dense", False), "generalised"),
        (Case("regression", "full", "conjugate", True), "missing entries"),
    ],
    ids=str,
)
def test_closed_form_is_refused_where_there_is_none(case, cause):
    with pytest.raises(ValueError, match=cause):
        lz.closed_form(build(case))


def test_dense_prior_stacks_columns():
    rng = np.random.default_rng(0)
    variances = np.full((6, 4), 1e4)
    variances[4, 1] = 1e-12
    prior = lz.LinearPrior(
        coef_mean=rng.normal(size=(6, 4)), coef_cov=np.diag(variances.ravel("F"))
    )
    mode = quick_fit(lz.regression(RABBITS.data, RABBITS.covariates, prior=prior), "icm")
    pinned = np.abs(mode.posterior["coef"][0, 0].to_numpy() - prior.coef_mean) < 1e-6
    assert np.argwhere(pinned).tolist() == [[4, 1]]


@pytest.mark.parametrize("noise", ["full", "diagonal"])
def test_posterior_as_prior_equals_pooling_the_data(noise):
    def model(rows, prior):
        return lz.regression(RABBITS.data[rows], RABBITS.covariates[rows], noise, prior=prior)

    first = lz.prior_from_data(RABBITS.prior_data, RABBITS.prior_covariates, noise=noise)
    half = np.arange(36) % 2 == 0
    second = lz.prior_from_posterior(quick_fit(model(half, first), draws=10_000))
    ours, pooled = lz.closed_form(model(~half, second)), lz.closed_form(model(half | True, first))
    assert (abs(ours["coef"] - pooled["coef"]) < 0.03 * pooled["coef_sd"]).all()
    np.testing.assert_allclose(ours["coef_sd"], pooled["coef_sd"], rtol=0.02)
    np.testing.assert_allclose(ours["noise_df"], pooled["noise_df"], rtol=0.03)


@pytest.mark.parametrize("noise", ["full", "diagonal"])
def test_generalised_prior_from_a_posterior_has_its_moments(noise):
    model = build(Case("guided", noise, "conjugate", False))
    idata = quick_fit(model)
    prior, problem = lz.prior_from_posterior(idata, conjugate=False), Graph(model).spec.problem
    later = lz.source_separation(problem.data, 2, problem.design[:, 1:], None, noise, prior=prior)
    graph = Graph(later)
    draws = np.array([graph.draw_state()["loading"] for _ in range(2000)])
    earlier = idata.posterior["loading"].to_numpy().reshape(-1, 3, 2)
    assert (np.abs(draws.mean(0) - earlier.mean(0)) < 4.5 * earlier.std(0) / np.sqrt(2000)).all()
    np.testing.assert_allclose(draws.std(0), earlier.std(0), rtol=4.5 / np.sqrt(4000))


def test_expert_figures_are_the_priors_moments():
    guess = np.array([[2.0, 0.5], [0.5, 1.0]])
    prior = lz.prior_from_expert(
        coef=np.ones((2, 4)),
        coef_sample_size=10,
        noise_cov=guess,
        noise_sample_size=7,
        n_sources=3,
        source_variance_mean=1.5,
        source_variance_variance=0.2,
    )
    sources = stats.invwishart(prior.source_df, prior.source_scale * np.eye(3))
    np.testing.assert_allclose(np.diag(sources.mean()), 1.5)
    np.testing.assert_allclose(np.diag(sources.var()), 0.2)
    np.testing.assert_allclose(stats.invwishart(prior.noise_df, prior.noise_scale).mean(), guess)
    assert prior.coef_cov == 0.1


def test_assessment_says_when_earlier_data_are_not_enough():
    core = lz.datasets.plankton()
    with pytest.raises(ValueError, match=r"singular.*`noise_scale`"):
        lz.prior_from_data(core.prior_data, latents=core.source_mean)
    with pytest.raises(ValueError, match="improper"):
        lz.prior_from_data(core.prior_data[:18])
    with pytest.raises(ValueError, match="too few"):
        lz.prior_from_posterior(quick_fit(lz.regression(core.data, None), "icm"))


def test_default_prior_does_not_override_correlated_covariates():
    year = np.linspace(1990, 2020, 200)
    data = ((year - 2005) / 10) ** 2 + 0.3 * np.random.default_rng(0).normal(size=200)
    ours, vague = (
        lz.closed_form(lz.regression(data, np.c_[year, year**2], prior=p)) for p in (None, "vague")
    )
    assert (abs(ours["coef"] - vague["coef"]) < 0.01 * vague["coef_sd"]).all()


def test_joint_test_under_the_default_prior_is_the_classical_one():
    rng = np.random.default_rng(0)
    data, covariates = rng.normal(size=(30, 20)), rng.normal(size=(30, 1))
    ours, vague = (
        lz.closed_form(lz.regression(data, covariates, prior=p)) for p in (None, "vague")
    )
    np.testing.assert_allclose(ours["covariate_p_value"], vague["covariate_p_value"])
    assert "covariate_f" not in lz.closed_form(lz.regression(data[:15], covariates[:15]))


def test_unbounded_likelihood_is_reported():
    with pytest.warns(lz.ConvergenceWarning, match="no maximum"):
        quick_fit(lz.regression(RABBITS.data[:4], None), "ml", tolerance=1e-3)


@pytest.mark.parametrize("noise", ["full", "diagonal"])
def test_default_intervals_keep_their_width_with_many_covariates(noise):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 20))
    data = x @ rng.normal(size=(20, 4)) + rng.normal(size=(60, 4)) @ rng.normal(size=(4, 4))
    default, classical = (
        lz.closed_form(lz.regression(data, x, noise, prior=prior)) for prior in (None, "vague")
    )
    errors = [(exact["coef"] / exact["t"])[:, 1:] for exact in (default, classical)]
    np.testing.assert_allclose(*errors, rtol=0.05)

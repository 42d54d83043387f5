"""Defaults, alignment and prediction of factor analysis and source separation."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.decomposition import PCA, FactorAnalysis

import latentzoo as lz
from harness import Graph
from latentzoo.samplers.graph import current_recipe
from linear_cases import Case, build, quick_fit, simulate

RATINGS = lz.datasets.applicants().data


def assert_converged(idata):
    rhat = az.rhat(idata, var_names=["loading", "noise_var"])
    assert max(float(rhat[name].max()) for name in rhat.data_vars) < 1.01


def test_applicants_converge_with_defaults():
    assert_converged(quick_fit(lz.factor_analysis(RATINGS, 4)))


@pytest.mark.slow
def test_brain_regions_converge_with_defaults(real_data):
    table = pd.read_csv(real_data / "nitime_fmri_roi" / "fmri_timeseries.csv")
    assert_converged(quick_fit(lz.factor_analysis(table.drop(columns=["WM", "Vent", "Brain"]), 6)))


@pytest.mark.parametrize("builder", [lz.factor_analysis, lz.source_separation])
@pytest.mark.parametrize("noise", ["diagonal", "full"])
@pytest.mark.parametrize("method", ["gibbs", "em"])
def test_units_only_rescale_the_answer(builder, noise, method):
    data, covariates = simulate(80, 8, 2), np.random.default_rng(1).normal(size=(80, 2))
    data[3, 4] = np.nan
    units, covariate_units = np.array([1e6, 1e-6, 1, 1, 1, 1, 1, 1]), np.array([1e-5, 1e4])
    plain = quick_fit(builder(data, 2, covariates, noise=noise), method).posterior
    scaled = quick_fit(builder(data * units, 2, covariates * covariate_units, noise=noise), method)
    undo = {
        "loading": units[:, None],
        "coef": units[:, None] / np.r_[1, covariate_units],
        "noise_var": units**2,
        "noise_cov": np.outer(units, units),
    }
    for name, draws in plain.items():
        other = scaled.posterior[name] / undo.get(name, 1.0)
        difference = abs(draws.mean(("chain", "draw")) - other.mean(("chain", "draw")))
        # Rounding can part two chains with the same seed; they then differ by Monte Carlo error.
        assert (difference <= 1e-5 + 0.15 * draws.std(("chain", "draw"))).all(), name


@pytest.mark.parametrize(
    "data", [simulate(300, 12, 3), RATINGS.to_numpy()], ids=["simulated", "applicants"]
)
@pytest.mark.filterwarnings("ignore:.*Heywood")  # the applicants' maximum is on the boundary
def test_em_reaches_scikit_learns_likelihood(data):
    peer = FactorAnalysis(3, tol=1e-9, max_iter=100_000, svd_method="lapack").fit(data)
    theirs = peer.score(data) * len(data)
    assert lz.score(quick_fit(lz.factor_analysis(data, 3), "ml")) > theirs - 1e-3
    # However small its parameters, an inverse gamma keeps a factor of 1 / variance.
    vanishing = lz.LinearPrior(coef_cov=1e8, conjugate=False, noise_scale=1e-8, noise_df=1e-8)
    idata = quick_fit(lz.factor_analysis(data, 3, prior=vanishing), "em")
    ours = lz.score(idata) - float(np.log(idata.posterior["noise_var"]).sum())
    assert ours > theirs - np.log(peer.noise_variance_).sum()


@pytest.mark.parametrize("noise_sd", [0.01, 1.0])
def test_default_prior_leaves_the_noise_to_the_data(noise_sd):
    idata = quick_fit(lz.factor_analysis(simulate(300, 12, 2, noise_sd=noise_sd), 2))
    assert abs(float(idata.posterior["noise_var"].mean()) / noise_sd**2 - 1) < 0.1


def symmetric_prior(mean_columns, variances):
    mean = np.zeros((6, 4))
    mean[:, 1:] = np.outer(np.arange(1, 7), mean_columns)
    return lz.LinearPrior(coef_mean=mean, coef_cov=[10.0, *variances])


@pytest.mark.parametrize(
    ("builder", "options", "sizes"),
    [
        (lz.factor_analysis, {}, [3]),
        (lz.source_separation, {}, [3]),
        (lz.factor_analysis, {"prior": symmetric_prior([0, 0, 0], [1, 2, 3])}, [1, 1, 1]),
        (lz.factor_analysis, {"prior": symmetric_prior([0, 0, 0], [1, 2, 1])}, [1, 2]),
        (lz.factor_analysis, {"prior": symmetric_prior([1, 1, 0], [1, 1, 1])}, [2]),
        (lz.factor_analysis, {"prior": symmetric_prior([1, 1, 0], [1, 2, 2])}, [1]),
        (lz.source_separation, {"prior": lz.LinearPrior(source_scale=[1, 1e-8, 1e6])}, [3]),
        (lz.source_separation, {"prior": lz.LinearPrior(source_scale=1 + np.eye(3))}, [1, 2]),
        (lz.source_separation, {"source_mean": np.outer(np.arange(30), [0, 1, 0])}, [2]),
        (lz.source_separation, {"source_mean": simulate(30, 3, 1)}, []),
    ],
)
def test_alignment_uses_exactly_the_posteriors_symmetries(builder, options, sizes):
    model = builder(simulate(30, 6, 2), 3, **options)
    graph = Graph(model)
    assert sorted(block.basis.shape[1] for block in graph.spec.blocks) == sizes
    states = [graph.draw_state() for _ in range(8)]
    draws = {name: np.array([[state[name] for state in states]]) for name in graph.names}
    aligned = graph.spec.align(draws, 1)
    assert np.allclose(aligned["loading"], draws["loading"], atol=0) == (not sizes)
    for t, state in enumerate(states):
        moved = {name: array[0, t] for name, array in aligned.items()}
        np.testing.assert_allclose(graph.logp(moved), graph.logp(state), rtol=1e-9)


def test_raw_draws_need_aligning_and_separate_fits_then_agree():
    model = lz.factor_analysis(simulate(200, 10, 3), 3)
    raw = quick_fit(model, align=False)
    assert float(az.rhat(raw, var_names=["loading"])["loading"].max()) > 1.1
    with pytest.raises(ValueError, match="not aligned"):
        lz.z_scores(raw)
    aligned = lz.align(raw)
    assert_converged(aligned)
    mode = quick_fit(model, "em").posterior["loading"][0, 0]
    np.testing.assert_allclose(aligned.posterior["loading"].mean(("chain", "draw")), mode, atol=0.1)


@pytest.mark.parametrize("noise", ["diagonal", "full"])
@pytest.mark.parametrize("kind", ["regression", "guided"])
def test_prediction_equals_dense_conditioning(kind, noise):
    model = build(Case(kind, noise, "conjugate", True))
    problem, idata = (
        current_recipe(model).problem,
        quick_fit(model).isel(draw=slice(3), missing_dims="ignore"),
    )
    draws = {name: a.to_numpy().reshape(12, *a.shape[2:]) for name, a in idata.posterior.items()}
    n, m = problem.source_mean.shape
    predictions, latents, density = np.zeros((12, n, 3)), np.zeros((12, n, m)), np.ones((12, n))
    for t in range(12):
        coef, noise_cov, source_cov = problem.parameters({k: a[t] for k, a in draws.items()})
        loading = coef[:, 2:]
        cov = loading @ source_cov @ loading.T + (
            noise_cov if noise == "full" else np.diag(noise_cov[:, 0])
        )
        for i, row in enumerate(problem.data):
            seen, mean = ~np.isnan(row), coef @ np.r_[problem.design[i], problem.source_mean[i]]
            weights = np.linalg.solve(cov[np.ix_(seen, seen)], (row - mean)[seen])
            shift = source_cov @ loading[seen].T @ weights
            latents[t, i] = problem.source_mean[i] + shift
            predictions[t, i] = mean + np.where(seen, loading @ shift, cov[:, seen] @ weights)
            if seen.any():
                density[t, i] = stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).pdf(
                    row[seen]
                )
    inputs = {
        "covariates": problem.design[:, 1:],
        "source_mean": problem.source_mean if m else None,
    }
    np.testing.assert_allclose(lz.predict(idata, problem.data, **inputs), predictions.mean(0))
    np.testing.assert_allclose(lz.score(idata), np.log(density.mean(0)).sum())
    if m:
        np.testing.assert_allclose(lz.transform(idata), latents.mean(0))


def test_point_z_scores_agree_between_equivalent_priors():
    data = simulate(40, 4, 1)
    data[:5, 0] = np.nan
    cov = np.array([[4.0, 1.0], [1.0, 2.0]])
    priors = [lz.LinearPrior(coef_cov=c, conjugate=False) for c in (cov, np.kron(cov, np.eye(4)))]
    first, second = (
        lz.z_scores(quick_fit(lz.factor_analysis(data, 1, prior=p), "em")) for p in priors
    )
    np.testing.assert_allclose(first["loading"], second["loading"], rtol=1e-5)


def test_cross_validation_finds_the_number_of_factors():
    covariates = np.random.default_rng(2).normal(size=(300, 1))
    data = simulate(300, 12, 3) + 3 * covariates
    table = lz.cross_validate(
        lz.factor_analysis,
        data,
        range(1, 6),
        covariates=covariates,
        random_seed=0,
        progressbar=False,
    )
    assert table.index[table["best"]].tolist() == [3]
    assert table.loc[2, "difference"] < -4 * table.loc[2, "difference_se"]


def test_loo_integrates_the_latents_out():
    data = simulate(150, 8, 2)
    models = {"none": lz.regression(data, None, "diagonal"), "two": lz.factor_analysis(data, 2)}
    fits = {name: quick_fit(model, log_likelihood=True) for name, model in models.items()}
    assert az.compare(fits).index[0] == "two"
    loo = az.loo(fits["two"])
    assert 20 < loo.p < 45  # 31 free parameters; conditioning on the latents would count 300 more


def test_degenerate_joint_mode_is_reported():
    with pytest.warns(lz.ConvergenceWarning, match="degenerate.*integrates"):
        quick_fit(lz.factor_analysis(simulate(500, 8, 3), 3), "icm")


@pytest.mark.filterwarnings("ignore:2 latents are more")
def test_plots_show_means_and_intervals():
    data = pd.DataFrame(simulate(40, 4, 2), columns=["$a$", "b_^", "c/d", "é"])
    model = lz.factor_analysis(data, 2)
    idata = quick_fit(model)
    figure = lz.plot.sources(idata, prob=0.8, compare=quick_fit(model, "em"))
    latents = idata.posterior["latents"].sel(latent=1)
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), latents.mean(("chain", "draw")))
    figure = lz.plot.loadings(idata, prob=0.8)
    figure.canvas.draw()
    ends = figure.axes[0].collections[0].get_segments()[2][:, 0]
    np.testing.assert_allclose(
        ends, np.quantile(idata.posterior["loading"][:, :, 2, 0], [0.1, 0.9])
    )


def test_gaps_do_not_inflate_the_noise_of_clean_channels():
    data = simulate(200, 10, 2, noise_sd=0.01)
    data[np.random.default_rng(1).random(data.shape) < 0.3] = np.nan
    noise = quick_fit(lz.factor_analysis(data, 2), "em").posterior["noise_var"]
    # A factor of two, since the data say little about the channel that dominates a factor.
    assert (abs(np.log2(noise / 1e-4)) < 1).all()


def test_ppca_reaches_its_closed_form():
    data = simulate(400, 9, 3) * np.linspace(1, 2, 9)
    model = lz.ppca(data, 3)
    exact, peer = lz.closed_form(model), PCA(3).fit(data)
    np.testing.assert_allclose(exact["noise_var"], peer.noise_variance_ * 399 / 400)
    best = quick_fit(model, "ml")
    for name in ("coef", "loading", "noise_var"):
        np.testing.assert_allclose(best.posterior[name][0, 0], exact[name], atol=1e-6)
    np.testing.assert_allclose(lz.score(best), exact["log_likelihood"])
    assert 0 < exact["log_likelihood"] - lz.score(quick_fit(model, "em")) < 0.5  # one sd in all
    posterior = quick_fit(model).posterior
    error = posterior["loading"].mean(("chain", "draw")) - exact["loading"]
    assert (abs(error) < posterior["loading"].std(("chain", "draw"))).all()

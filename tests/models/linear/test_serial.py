"""The linear family's options as a user meets them."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter
from sklearn.decomposition import FastICA

import latentzoo as lz
from harness.graph import INTERPRETED
from latentzoo.samplers.graph import current_recipe
from linear_cases import quick_fit, simulate

pytestmark = pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")
DATA = pd.DataFrame(simulate(20, 4, 2), columns=list("abcd"))


def short_fit(model, method="gibbs", **options):
    return quick_fit(
        model, method, **({"draws": 100, "tune": 100, "chains": 1, "thin": 1} | options)
    )


def matched(truth, found):
    table = np.abs(np.corrcoef(truth.T, found.T)[:3, 3:])
    return table[linear_sum_assignment(table, maximize=True)].mean()


@pytest.mark.filterwarnings("ignore:FastICA")
@pytest.mark.parametrize("kind", ["student", "autoregressive"])
def test_cocktail_party(kind):
    rng = np.random.default_rng(0)
    poles = [[1, -0.9], [1, -1.0, 0.7], [1, 0.5]]
    smooth = np.column_stack([lfilter([1], a, rng.standard_normal(2000)) for a in poles])
    sources = rng.laplace(size=(2000, 3)) if kind == "student" else smooth
    signal = sources / sources.std(axis=0) @ rng.standard_normal((3, 6))
    data = signal + 0.56 * signal.std() * np.linspace(0.4, 1.4, 6) * rng.standard_normal((2000, 6))
    idata = short_fit(lz.source_separation(data, 3, sources=kind), chains=2, cores=1)
    ours = matched(sources, lz.transform(idata, max_draws=10).to_numpy())
    assert ours > matched(sources, FastICA(3, random_state=0).fit_transform(data))
    chains = idata.posterior["latents"].mean("draw").to_numpy()
    assert np.diag(np.corrcoef(chains[0].T, chains[1].T)[:3, 3:]).min() > 0.9  # aligned


def held_out_error(builder, data, **options):
    hidden = np.random.default_rng(5).random(data.shape) < 0.1
    idata = short_fit(builder(np.where(hidden, np.nan, data), **options))
    return idata, np.mean((lz.predict(idata, max_draws=20).to_numpy() - data)[hidden] ** 2)


def test_serial_correlation_is_recovered_and_predicts():
    data = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(400, 3)), axis=0)
    idata, error = held_out_error(lz.regression, data, covariates=None, row_correlation="ar1")
    assert abs(idata.posterior["rho"].mean() - 0.8) < 3.5 * idata.posterior["rho"].std() < 0.1
    assert error < 0.5 * held_out_error(lz.regression, data, covariates=None)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "channels", "covariates", "mixed"),
    [("full", 20, 1, False), ("full", 20, 1, True), ("diagonal", 50, 8, False)],
)
def test_default_prior_does_not_pull_rho_with_many_channels(noise, channels, covariates, mixed):
    rng, errors = np.random.default_rng(0), []
    for _ in range(6):
        data = lfilter([1], [1, -0.7], rng.normal(size=(400, channels)), axis=0)[100:]
        data = data @ rng.normal(size=(channels, channels)) if mixed else data
        x = rng.normal(size=(300, covariates))
        rho = short_fit(lz.regression(data, x, noise, row_correlation="ar1")).posterior["rho"]
        errors.append(float((rho.mean() - 0.7) / rho.std()))
    assert abs(np.mean(errors)) < 4 / np.sqrt(len(errors))


@pytest.mark.parametrize("method", ["gibbs", "icm"])
def test_a_start_with_an_impossible_rho_is_explained(method):
    data = lfilter([1], [1, 0.8], np.random.default_rng(0).normal(size=(10, 10, 2)), axis=1)
    start = lz.fit(lz.regression(data, None, row_correlation="ar1"), "icm", progressbar=False)
    with pytest.raises(ValueError, match=r"`start` has rho = -0\.\d+, .* between -0\.111"):
        lz.fit(lz.regression(data, None, row_correlation="intraclass"), method, start=start)


def test_drifting_coefficient_is_recovered_predicts_and_plots():
    rng = np.random.default_rng(0)
    x, slope = rng.normal(size=200), 0.2 * rng.normal(size=(200, 2)).cumsum(axis=0)
    data = slope * x[:, None] + 0.5 * rng.normal(size=(200, 2))
    idata, error = held_out_error(lz.regression, data, covariates=x, varying="random_walk")
    draws = idata.posterior["coef"].sel(covariate="x1")[0]
    assert 0.7 < np.mean(((draws.mean("draw") - slope) / draws.std("draw")) ** 2) < 1.5
    assert error < 0.7 * held_out_error(lz.regression, data, covariates=x)[1]
    line = lz.plot.coefficients(idata).axes[3].lines[0]
    np.testing.assert_allclose(line.get_ydata(), draws.mean("draw")[:, 1])
    with pytest.raises(ValueError, match="200 rows of the fit"):
        lz.predict(idata, data[:10], covariates=x[:10])


def test_delayed_source_is_recovered_and_predicts():
    rng = np.random.default_rng(0)
    source, delays = rng.normal(size=300), np.array([0, 3, 1, 5])
    data = np.column_stack([np.append(np.zeros(d), source[: 300 - d]) for d in delays])
    data += 0.5 * rng.normal(size=data.shape)
    idata, error = held_out_error(lz.factor_analysis, data, n_factors=1, delays=delays)
    assert np.corrcoef(lz.transform(idata, max_draws=10)[:, 0], source)[0, 1] > 0.93
    assert error < 0.5 * held_out_error(lz.factor_analysis, data, n_factors=1)[1]


@pytest.mark.parametrize(
    "options",
    [
        {"varying": "random_walk", "delays": [0, 2], "row_correlation": "ar1"},
        {"varying": "independent", "noise": "full", "row_correlation": "unstructured"},
        {"sources": "student"},
        {"sources": "autoregressive", "row_correlation": "intraclass", "ar_order": 1},
    ],
    ids=lambda options: str(next(iter(options.values()))),
)
@pytest.mark.interpreted
def test_pymc_and_arviz_tools_work(options, tmp_path):
    model = lz.source_separation(DATA.mask(DATA > 2.5), 2, np.arange(20.0), **options)
    fast = {"compile_kwargs": {"mode": INTERPRETED}}
    with model:
        raw = pm.sample(10, tune=10, chains=2, cores=1, random_seed=0, quiet=True, **fast)
        assert np.isfinite(
            pm.sample_prior_predictive(2, **fast).prior_predictive["observations"]
        ).all()
        idata = lz.add_log_likelihood(lz.align(raw, model))
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False, **fast)
    assert len(az.summary(idata, var_names=["loading"])) == idata.posterior["loading"][0, 0].size
    assert "latents" in pm.model_to_graphviz(model).source
    idata.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    assert lz.score(loaded) == lz.score(idata)
    assert lz.z_scores(loaded).equals(lz.z_scores(idata))
    assert np.isfinite(lz.predict(short_fit(model, "icm", start=loaded, max_iterations=20))).all()
    with pytest.raises(lz.EditedModelError):
        lz.fit(pm.do(model, {"latents": np.zeros((20, 2))}), "em")


def test_arbitrary_rotation_is_pointed_out(recwarn):
    for options in (
        {"sources": "student"},
        {"delays": [[0, 1], [1, 0]] * 2},
        {"source_mean": DATA[["a", "b"]]},
    ):
        lz.source_separation(DATA, 2, **options)
    assert not [w for w in recwarn if "rotation" in str(w.message)]
    for options in ({}, {"row_correlation": "ar1"}, {"delays": [0, 1]}):
        with pytest.warns(UserWarning, match=r"rotation is arbitrary.*student.*autoregressive"):
            lz.source_separation(DATA, 2, **options)


def test_labelled_delays_are_matched_by_name():
    delays = pd.DataFrame({0: [3, 2, 1, 0]}, index=list("dcba"))
    for given in (delays, delays[0], delays.T):
        options = current_recipe(lz.factor_analysis(DATA, 1, delays=given)).options
        assert options.delays[:, 1].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delays": [0, -1]}, "`delays` has a negative"),
        ({"delays": [0, 1.5]}, "`delays` has a fractional"),
        ({"delays": [0, 20]}, "`delays` has a delay of 20 rows"),
        ({"delays": np.zeros((2, 4))}, r"`delays` has shape \(2, 4\)"),
        ({"covariate_delays": 1}, "`covariate_delays` has shape"),
        ({"delays": pd.DataFrame(0, list("abcX"), [0, 1])}, "`delays` is labelled"),
        ({"varying": True}, "`varying`.*'random_walk'"),
        ({"row_correlation": "ar2"}, "`row_correlation`.*'ar1'"),
        ({"row_correlation": np.eye(4)}, r"`row_correlation` has shape \(4, 4\)"),
        ({"row_correlation": np.ones((20, 20))}, "`row_correlation` is not positive definite"),
        ({"data": simulate(501, 3, 1), "row_correlation": "unstructured"}, 'at most 500.*"ar1"'),
        ({"data": [DATA, DATA], "row_correlation": np.eye(40)}, "one table"),
        ({"sources": "student", "source_row_correlation": "ar1"}, "cannot go with"),
        ({"sources": "autoregressive", "ar_order": 0}, "`ar_order`"),
        ({"row_correlation": "ar1", "prior": "vague"}, "improper"),
        ({"row_correlation": "ar1", "prior": lz.LinearPrior(rho_guess=1.0)}, "`prior.rho_guess`"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        lz.source_separation(**({"data": DATA, "n_sources": 2} | options))


def test_independent_coefficients_are_centred_with_the_delays_applied():
    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    data = 2 * np.append(np.zeros(3), x[:-3]) + 0.1 * noise
    idata = short_fit(lz.regression(data, x, covariate_delays=3, varying="independent"), "icm")
    np.testing.assert_allclose(idata.posterior["coef"][..., 1].mean(), 2.0, atol=0.05)
    with pytest.raises(ValueError, match="60 rows of the fit"):
        lz.predict(idata, covariates=pd.Series(x, index=range(60, 120)))
    with pytest.warns(lz.DataWarning, match="far from zero"):
        lz.regression(data, x + 20, covariate_delays=3)


def test_free_sources_are_aligned_beside_a_guided_one():
    guide = np.column_stack([np.arange(20.0), np.zeros((20, 2))])
    model = lz.source_separation(DATA, 3, source_mean=guide, sources="student")
    spec, loading = current_recipe(model), np.random.default_rng(0).normal(size=(4, 3))
    draws = np.array([[loading], [loading[:, [0, 2, 1]] * [1, -1, 1]]])
    aligned = spec.align({"loading": draws}, 1)["loading"]
    np.testing.assert_allclose(aligned[0], aligned[1])
    np.testing.assert_allclose(aligned[0, 0, :, 0], loading[:, 0])

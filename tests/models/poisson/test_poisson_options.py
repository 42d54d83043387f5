"""Shared latents, evoked responses, covariates and dispersion, as a user meets them."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from statsmodels.stats.multitest import multipletests

import latentzoo as lz
from latentzoo.samplers.graph import current_recipe
from linear_cases import quick_fit
from poisson_cases import CASES, build

pytestmark = pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")
simulate = lz.datasets.simulate_spikes
EVERYTHING = {"n_shared": 1, "evoked": 0.4, "n_conditions": 2, "n_covariates": 2, "dispersion": 0.3}
SPIKES = simulate(2, 12, 1, 30, 100, rate=2.0, random_seed=0, **EVERYTHING)
TRAIN, TEST = slice(70), slice(70, None)
SMALL = simulate(2, 4, 1, 10, 6, random_seed=0, **EVERYTHING)


def inputs(trials, spikes=SPIKES):
    return {"evoked": spikes.conditions[trials], "covariates": spikes.covariates[trials]}


def model_of(trials, spikes=SPIKES, **options):
    settings = {"n_shared": 1, "observation": "negative_binomial", "clusters": spikes.clusters}
    return lz.poisson_lds(spikes.counts[trials], 1, **settings | inputs(trials, spikes) | options)


@pytest.fixture(scope="module")
def point():
    return quick_fit(model_of(TRAIN), "em")


@pytest.fixture(scope="module")
def drawn():
    return quick_fit(model_of(TRAIN), draws=100, tune=100, thin=1, chains=2)


@pytest.mark.xdist_group("drawn")
@pytest.mark.slow
def test_every_part_is_recovered(point, drawn):
    for name, truth in (("coef", SPIKES.coef), ("evoked", SPIKES.evoked), ("dispersion", 0.3)):
        low, high = drawn.posterior[name].quantile([0.05, 0.95], ("chain", "draw")).to_numpy()
        assert np.mean((low < truth) & (truth < high)) > 0.75, name
        error = point.posterior[name].to_numpy()[0, 0] - truth
        assert np.sqrt(np.mean(error**2)) < 0.3 * np.sqrt(np.mean(np.square(truth))), name
    np.testing.assert_allclose(drawn.posterior["evoked"].sum("time"), 0.0, atol=1e-10)
    shared = drawn.posterior["shared_latents"].mean(("chain", "draw")).to_numpy().ravel()
    assert abs(np.corrcoef(shared, SPIKES.latents[TRAIN, :, -1].ravel())[0, 1]) > 0.8


@pytest.mark.slow
@pytest.mark.xdist_group("drawn")
def test_shares_are_those_of_the_simulation(point, drawn):
    own = SPIKES.latents[TRAIN][..., np.repeat([0, 1], 12)] * SPIKES.loading[:, 0]
    parts = [SPIKES.evoked[SPIKES.conditions[TRAIN]], SPIKES.covariates[TRAIN] @ SPIKES.coef.T]
    parts += [SPIKES.latents[TRAIN, :, 2:] @ SPIKES.shared_loading.T, own]
    weighted = np.var(parts, axis=(1, 2)) * SPIKES.counts[TRAIN].mean(axis=(0, 1))
    truth = weighted.reshape(4, 2, 12).sum(axis=2).T
    truth = (truth / truth.sum(axis=1, keepdims=True)).ravel()
    table = lz.activity_shares(drawn, prob=0.999)
    assert table.loc["A"].index.tolist() == ["evoked", "covariates", "shared", "own"]
    assert np.mean((table["lower"] < truth) & (truth < table["upper"])) > 0.8
    np.testing.assert_allclose(lz.activity_shares(point)["share"], truth, atol=0.06)


def test_many_conditions_of_few_trials_are_not_taken_for_an_evoked_share():
    spikes = simulate(1, 12, 1, 30, 48, rate=2.0, random_seed=0)
    model = lz.poisson_lds(spikes.counts, 1, evoked=np.arange(48) % 16)
    share = lz.activity_shares(quick_fit(model, "em"))["share"].droplevel("cluster")
    assert share["evoked"] < 0.1


def test_new_trials_are_predicted(point, tmp_path):
    point.to_netcdf(tmp_path / "result.nc")
    idata, test, known = az.from_netcdf(tmp_path / "result.nc"), SPIKES.counts[TEST], inputs(TEST)
    rates = lz.predict(idata, test, **known)
    assert np.corrcoef(np.log(rates).values.ravel(), SPIKES.log_rates[TEST].ravel())[0, 1] > 0.9
    assert lz.transform(idata, test, **known)["latent"].values.tolist() == [
        "A_0",
        "B_0",
        "shared_0",
    ]
    with warnings.catch_warnings(action="ignore", category=lz.ResidualWarning):
        plain = quick_fit(lz.poisson_lds(SPIKES.counts[TRAIN], 2, SPIKES.clusters), "em")
    assert lz.score(idata, test, **known) == lz.score(point, test, **known) > lz.score(plain, test)
    hidden = np.arange(24) % 4 == 3
    assert (
        lz.co_smoothing(idata, test, hidden, **known) > lz.co_smoothing(plain, test, hidden) + 0.1
    )
    wrong = known | {"evoked": 1 - known["evoked"]}
    assert lz.score(idata, test, **wrong) < lz.score(idata, test, **known) - 50


def test_the_score_is_the_negative_binomial_likelihood_when_latents_do_nothing(point):
    idata = point.copy(deep=True)
    for name in ("loading", "shared_loading", "evoked_weight"):
        idata.posterior[name].values[:] = 0.0
    own = {name: idata.posterior[name].values[0, 0] for name in ("baseline", "coef", "dispersion")}
    mean = np.exp(own["baseline"] + SPIKES.covariates[TEST] @ own["coef"].T)
    exact = stats.nbinom(1 / own["dispersion"], 1 / (1 + own["dispersion"] * mean))
    score = lz.score(idata, SPIKES.counts[TEST], **inputs(TEST))
    assert score == pytest.approx(exact.logpmf(SPIKES.counts[TEST]).sum(), rel=1e-9)


def test_a_forecast_equals_prediction_into_a_gap(point):
    test, known = SPIKES.counts[TEST], inputs(TEST)
    past = known | {"covariates": known["covariates"][:, :6]}
    future = known["covariates"][:, 6:12]
    ahead = lz.forecast(
        point, test[:, :6], steps=6, future_covariates=future, random_seed=0, **past
    )
    gap = lz.predict(point, np.where(np.arange(30)[:, None] < 6, test, np.nan), **known)
    assert np.abs(ahead["rate"].values / gap.values[:, 6:12] - 1).mean() < 0.03
    with pytest.raises(ValueError, match="`future_covariates`, with 2 rows"):
        lz.forecast(point, steps=2)


@pytest.mark.slow
@pytest.mark.xdist_group("drawn")
def test_plots_draw_the_fit(drawn):
    posterior = drawn.posterior.to_dataset().mean(("chain", "draw"))
    line = lz.plot.evoked(drawn, channels=[3]).axes[0].lines[1]
    np.testing.assert_allclose(line.get_ydata(), posterior["evoked"][1, :, 3])
    assert len(lz.plot.evoked(drawn).axes) == 2
    bars = lz.plot.activity_shares(drawn).axes[0].patches
    assert bars[1].get_height() == lz.activity_shares(drawn).loc[("B", "evoked"), "share"]
    axes = lz.plot.neurons(drawn).axes
    assert [ax.get_title() for ax in axes] == ["baseline", "x1", "x2", "dispersion"]
    np.testing.assert_allclose(axes[3].lines[1].get_xdata(), posterior["dispersion"])
    assert "shared" in lz.plot.trajectories(drawn).axes[2].get_ylabel()
    assert lz.plot.loadings(drawn).axes[1].get_title() == "shared 0"
    rates = lz.plot.raster(drawn, trial=1).axes[1].collections[0].get_array()
    assert np.corrcoef(np.log(rates).T.ravel(), SPIKES.log_rates[1].ravel())[0, 1] > 0.9


def test_the_star_is_corrected_for_the_number_of_pairs():
    spikes = simulate(3, 6, 1, 300, coupling=0.3, random_seed=0)
    model = lz.poisson_lds(spikes.counts, 1, spikes.clusters)
    idata = quick_fit(model, draws=100, tune=50, thin=1, chains=1)
    table = lz.coupling(idata)
    np.testing.assert_allclose(
        table["p_corrected"], multipletests(table["p_none"], method="holm")[1]
    )
    level = float(table["p_none"].nsmallest(2).iloc[1]) * 1.01  # which two pass, uncorrected
    labels = lz.plot.coupling(idata, prob=1 - level).axes[0].texts
    assert sum("*" in label.get_text() for label in labels) == 1


@pytest.mark.interpreted
def test_pymc_simulates_and_samples_every_option():
    with build(*CASES["all-block"]) as model:
        raw = pm.sample(5, tune=5, chains=1, random_seed=0, quiet=True)
        idata = lz.add_log_likelihood(lz.align(raw, model))
        again = pm.compute_deterministics(idata.posterior.to_dataset(), progressbar=False)
        assert np.isfinite(pm.sample_prior_predictive(2).prior_predictive["observations"]).all()
    for name in ("evoked", "shared_latents"):
        np.testing.assert_allclose(idata.posterior[name], again[name], atol=1e-12)
    np.testing.assert_allclose(idata.posterior["evoked"], raw.posterior["evoked"], atol=1e-12)


@pytest.mark.parametrize("method", ["gibbs", "laplace", "em", "icm"])
def test_every_method_takes_ragged_trials_with_gaps(method):
    idata = quick_fit(
        build(*CASES["all-full"]), method, draws=20, tune=20, chains=1, max_iterations=30
    )
    assert [len(trial) for trial in lz.predict(idata)] == [4, 1, 0, 3]
    assert np.isfinite(lz.score(idata))
    assert idata.posterior["evoked"].dims[2:] == ("condition", "time", "channel")


def test_thinned_latents_take_the_shared_ones_along():
    with pytest.warns(UserWarning, match="`latent_budget`"):
        idata = quick_fit(build(*CASES["n_shared"]), draws=20, tune=5, chains=1, latent_budget=1500)
    assert set(idata["thinned_posterior"].data_vars) == {"latents", "shared_latents"}
    assert lz.add_log_likelihood(lz.align(idata)).log_likelihood.sizes["draw"] == 20


def test_clusters_are_inferred_beside_what_they_share():
    spikes = simulate(2, 8, 1, 30, 30, rate=3.0, equal_tuning=True, random_seed=0, **EVERYTHING)
    model = model_of(slice(None), spikes, clusters="infer")
    idata = quick_fit(model, draws=60, tune=60, chains=1)
    found = lz.cluster_summary(idata)["partition"].to_numpy()
    assert np.array_equal(found[:, None] == found, spikes.clusters[:, None] == spikes.clusters)
    assert len(lz.activity_shares(idata)) == 8
    assert len(lz.coupling(idata)) == 2
    error = idata.posterior["evoked"].mean(("chain", "draw")) - spikes.evoked
    assert error.std() < 0.5 * spikes.evoked.std()
    assert lz.co_smoothing(idata, spikes.counts, [0, 9], **inputs(slice(None), spikes)) > 0


def test_cross_validation_splits_the_inputs_with_the_trials():
    spikes = simulate(1, 15, 2, 20, 24, evoked=0.5, n_conditions=2, n_covariates=1, random_seed=0)
    options = {"folds": 2, "progressbar": False, **inputs(slice(None), spikes)}
    table = lz.cross_validate(lz.poisson_lds, spikes.counts, [1, 2], **options)
    assert table["best"].tolist() == [False, True]
    with pytest.raises(ValueError, match="only whole trials"):
        lz.cross_validate(lz.poisson_lds, spikes.counts, [1], **options | {"folds": 30})
    with pytest.raises(ValueError, match=r"not seen in the fit.*`shuffle=True`"):
        lz.cross_validate(
            lz.poisson_lds, spikes.counts, [1], **options | {"evoked": [0] * 12 + [1] * 12}
        )


LEFT_OUT = {
    "`evoked=True`": {"evoked": 0.3},
    "negative_binomial": {"dispersion": 0.3},
    "`n_shared`": {"n_shared": 2},
    None: {},
}


@pytest.mark.parametrize("method", ["em", "gibbs"])
@pytest.mark.parametrize("option", LEFT_OUT)
def test_what_the_model_leaves_out_is_named(option, method):
    spikes = simulate(2, 15, 2, 40, 40, random_seed=3, **LEFT_OUT[option])
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = lz.poisson_lds(spikes.counts, 2, spikes.clusters)
        quick_fit(model, method, draws=10, tune=30, chains=1)
    said = [str(each.message) for each in caught if each.category is lz.ResidualWarning]
    assert any(option in message for message in said) if option else not said


def test_conditions_that_differ_in_level_are_noticed():
    spikes = simulate(1, 15, 1, 30, 60, random_seed=0)
    conditions = np.arange(60) % 2
    lifted = spikes.log_rates + 1.5 * conditions[:, None, None] * spikes.loading[:, 0]
    counts = np.random.default_rng(0).poisson(np.exp(lifted))
    with pytest.warns(lz.ResidualWarning, match="differ in their mean.*`covariates`"):
        quick_fit(lz.poisson_lds(counts, 1, evoked=conditions), "em")
    quick_fit(lz.poisson_lds(counts, 1, evoked=conditions, covariates=conditions), "em")


def rows(**options):
    arguments = {"counts": SMALL.counts, "n_latents": 1} | options
    return current_recipe(lz.poisson_lds(**arguments)).row_inputs()


def test_inputs_mean_the_same_however_they_are_given():
    speed, contrast, names = (
        SMALL.covariates[..., 0],
        np.array([0, 3, 1, 2, 5, 9.0]),
        list("uvwxyz"),
    )
    labelled = xr.DataArray(SMALL.counts, {"trial": names}, ("trial", "time", "channel"))
    moving = xr.DataArray(speed, {"trial": names}, ("trial", "time"))
    for form in (speed, speed[..., None], list(speed), speed.reshape(-1, 1), moving[::-1].T):
        given = rows(counts=labelled, covariates=form)["covariates"][1]
        np.testing.assert_array_equal(given, speed.reshape(-1, 1))
    keyed = pd.Series(contrast, names)[::-1]
    for form in (
        contrast,
        list(contrast),
        contrast[:, None],
        keyed,
        keyed.to_frame(),
        keyed.to_xarray(),
    ):
        given = rows(counts=labelled, covariates=form)["covariates"][1]
        np.testing.assert_array_equal(given, np.repeat(contrast, 10)[:, None])
    side = pd.Series(list("llrrlr"), names)
    for form in (list(side), side[::-1], side.astype("category"), side == "r", dict(side[::-1])):
        given = rows(counts=labelled, evoked=form)["condition_index"][1]
        np.testing.assert_array_equal(given[::10, 0], side == "r")
    with pytest.raises(ValueError, match="`evoked` is labelled 'a'"):
        rows(counts=labelled, evoked=side.set_axis(list("abcdef")))


def test_trial_labels_are_followed_or_the_ambiguity_is_refused():
    order, labels = [0, 3, 1, 4, 2, 5], {"trial": np.arange(6), "time": 0.1 * np.arange(10)}
    counts = xr.DataArray(SMALL.counts, labels, ("trial", "time", "channel"))
    speed = xr.DataArray(SMALL.covariates[..., 0], labels, name="speed")
    trials = pd.DataFrame({"side": list("lllrrr"), "contrast": np.arange(6.0)})
    given = rows(counts=counts[order], evoked=trials["side"], covariates=trials[["contrast"]])
    assert given["covariates"][1][::10, 0].tolist() == order
    assert given["condition_index"][1][::10, 0].tolist() == [0, 1] * 3
    mixed = speed[order]
    for form in (
        mixed.to_dataset(),
        mixed.to_dataframe(),
        mixed.T.to_series(),
        list(mixed),
        {"u": mixed},
    ):
        given = rows(counts=counts, covariates=form)["covariates"][1]
        np.testing.assert_array_equal(given[:, 0], speed.to_numpy().ravel())
    with pytest.raises(ValueError, match="by label or by position"):
        rows(counts=SMALL.counts[order], evoked=trials["side"].iloc[order])
    with pytest.raises(ValueError, match="has 6 rows but `counts` has 36"):
        rows(counts=counts[:, :6], covariates=speed[0, :6].to_series())
    with pytest.warns(lz.DataWarning, match="begin at times from 0 to 0.2"):
        rows(counts=[counts[k, k % 3 :] for k in range(6)], evoked=True)


def test_conditions_of_several_columns_and_dates_are_found_again(tmp_path):
    days = pd.to_datetime(["2020-01-01"] * 3 + ["2020-01-02"] * 3)
    columns = pd.DataFrame({"stimulus": [0, 0, 0, 1, 1, 1], "choice": [0, 1, 1, 0, 1, 0]})
    for fitted, again in ((days, list(days)), (columns, columns[["choice", "stimulus"]])):
        idata = quick_fit(lz.poisson_lds(SMALL.counts, 1, evoked=fitted), "em", max_iterations=5)
        idata.to_netcdf(path := tmp_path / f"{np.ndim(fitted)}.nc")
        assert lz.score(az.from_netcdf(path), SMALL.counts, evoked=again) == lz.score(idata)


def test_the_units_of_a_covariate_change_only_its_coefficient():
    speed = SMALL.covariates[..., :1]
    models = (lz.poisson_lds(SMALL.counts, 1, covariates=u) for u in (speed, 500 + 1e3 * speed))
    first, second = (quick_fit(model, "em", tolerance=1e-5) for model in models)
    np.testing.assert_allclose(first.posterior["coef"], 1e3 * second.posterior["coef"], atol=1e-5)
    np.testing.assert_allclose(lz.predict(first), lz.predict(second), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": np.arange(7.0)}, "`covariates` has 7 rows but `counts` has 60.*6 trials"),
        ({"covariates": SMALL.covariates[:, :9]}, "`covariates` has trials of 9"),
        ({"covariates": np.ones(6)}, "`covariates` is constant in column 'x1'"),
        ({"covariates": [1, 2, 3, 4, 5, np.nan]}, "`covariates` has missing values"),
        ({"covariates": list("aabbcc")}, "`covariates` has text.*get_dummies"),
        ({"evoked": [0, 1]}, "`evoked` has 2 conditions but `counts` has 6 trials"),
        ({"evoked": [["a"], ["a", "b"]] * 3}, "entries of different lengths"),
        (
            {"evoked": ["a", "a", "nan", "b", "b", "b"]},
            "no condition for the trials at positions 2",
        ),
        ({"evoked": "yes"}, "`evoked` is 'yes'"),
        ({"evoked": [0, 1, 0, 1, None, 1]}, "no condition for the trials at positions 4"),
        ({"evoked": range(6)}, "a condition of its own"),
        ({"evoked": True, "counts": SMALL.counts[0]}, "has a single trial"),
        ({"evoked": ["a"], "counts": SMALL.counts[:1]}, "has a single trial"),
        ({"n_shared": -1}, "`n_shared` is -1"),
        ({"n_shared": 1, "clusters": ["shared"] * 4 + ["b"] * 4}, "the label 'shared'"),
        ({"observation": "gaussian"}, "`observation`"),
        ({"prior": lz.PoissonPrior(evoked_df=2)}, "only `evoked` uses"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        rows(**options)


def test_bad_inputs_for_new_trials_are_explained(point):
    test, known = SPIKES.counts[TEST], inputs(TEST)
    for change, message in [
        ({"evoked": None}, "fitted with conditions"),
        ({"evoked": known["evoked"] + 1}, "the condition 2, which was not seen in the fit"),
        ({"evoked": [0]}, "has 1 conditions"),
        ({"covariates": None}, "fitted with `covariates`"),
        ({"covariates": known["covariates"][..., :1]}, "has 1 columns but the fit has 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            lz.score(point, test, **known | change)

    def timed(first, counts=SMALL.counts):
        times = {"time": first + 0.1 * np.arange(counts.shape[1])}
        return xr.DataArray(counts, times, ("trial", "time", "channel"))

    idata = quick_fit(lz.poisson_lds(timed(-0.2, SMALL.counts[:, :8]), 1, evoked=True), "em")
    with pytest.raises(ValueError, match=r"begin at time 0 but the fitted ones at -0\.2"):
        lz.score(idata, timed(0.0))
    with pytest.warns(lz.DataWarning, match="held at its last value"):
        lz.score(idata, timed(-0.2))

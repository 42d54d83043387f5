"""Awkward but ordinary data work; bad data get an error before any sampling."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import latentzoo as lz
from linear_cases import quick_fit, simulate

FRAME = pd.DataFrame(simulate(40, 5, 1), columns=list("abcde"))
COVARIATES = pd.DataFrame(np.random.default_rng(1).normal(size=(40, 2)), columns=["u", "v"])


def loading(data, **options):
    idata = quick_fit(lz.factor_analysis(data, 1, **options), "em")
    return idata.posterior["loading"].to_numpy()


@pytest.mark.parametrize(
    "form",
    [
        lambda f: f.to_numpy(),
        lambda f: np.asfortranarray(f),
        lambda f: f.to_numpy().tolist(),
        lambda f: np.ma.masked_invalid(f.to_numpy()),
        lambda f: f.astype("Float64"),
        lambda f: f.astype(object).where(f.notna(), None),
        lambda f: f.set_index(np.arange(40) % 3),
        lambda f: f.set_index(pd.MultiIndex.from_product([range(4), list("abcdefghij")])),
        lambda f: xr.DataArray(f, dims=("scan", "region")),
        lambda f: f.to_xarray(),
        lambda f: f.to_numpy().reshape(4, 10, 5),
        lambda f: [f[:15], f[15:][list("edcba")]],
    ],
)
def test_every_container_gives_the_same_fit(form):
    frame = FRAME.copy()
    frame.iloc[2, 3] = np.nan
    np.testing.assert_allclose(loading(form(frame)), loading(frame), rtol=1e-7)


def test_labels_and_shapes_come_back():
    trials = xr.DataArray(
        FRAME.to_numpy().reshape(4, 10, 5),
        {"run": list("wxyz"), "seconds": 0.5 * np.arange(10), "region": list("abcde")},
    )
    idata = quick_fit(lz.factor_analysis(trials, 1, COVARIATES), "em")
    assert idata.posterior["covariate"].to_numpy().tolist() == ["intercept", "u", "v"]
    prediction = lz.predict(idata)
    for ours, theirs in zip(prediction.dims, trials.dims, strict=True):
        np.testing.assert_array_equal(prediction[ours], trials[theirs])
    ragged = lz.transform(
        idata, [FRAME[:3], FRAME[3:10]], covariates=[COVARIATES[:3], COVARIATES[3:10]]
    )
    np.testing.assert_allclose(np.vstack(ragged), lz.transform(idata)[0])
    assert lz.predict(idata, covariates=COVARIATES[:7]).shape == (7, 5)
    with pytest.raises(ValueError, match="`covariates="):
        lz.predict(idata, FRAME)
    with pytest.raises(ValueError, match="lacks 'e'"):
        lz.predict(idata, FRAME.drop(columns="e"), covariates=COVARIATES)


def test_the_model_keeps_its_own_copy():
    data = FRAME.to_numpy(copy=True)
    model = lz.factor_analysis(data, 1)
    data[:] = 0
    np.testing.assert_array_equal(quick_fit(model, "em").observed_data["observations"], FRAME)


def prior(**fields):
    return {"prior": lz.LinearPrior(**fields)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": np.zeros((2, 2, 2, 2))}, "`data` has 4 dimensions"),
        ({"data": [[1, 2], [3]]}, "`data` has rows of different lengths"),
        ({"data": None}, "`data` is a NoneType"),
        ({"data": FRAME[:0]}, "`data` is empty"),
        ({"data": FRAME[[]]}, "`data` is empty"),
        ({"data": []}, "`data` is empty"),
        ({"data": FRAME.assign(name="x")}, "`data` has text.*'name'"),
        ({"data": FRAME.assign(day=pd.Timestamp("2020"))}, "`data` has text, dates.*'day'"),
        ({"data": FRAME + 1j}, "`data`.*complex"),
        ({"data": FRAME.assign(c=np.inf)}, "`data` has infinite values in column 'c'"),
        ({"data": FRAME.assign(c=np.nan)}, "`data` has no observed value in column 'c'"),
        ({"data": FRAME.assign(c=0.1)}, "`data` is constant.*'c'.*Drop"),
        ({"data": FRAME * 1e200}, "`data` has values too large"),
        ({"data": FRAME.set_axis(list("abcda"), axis=1)}, "more than one column named 'a'"),
        ({"data": [np.ones((3, 2)), np.ones((3, 4))]}, r"`data\[1\]` has 4 columns"),
        ({"n_sources": 0}, "`n_sources`"),
        ({"n_sources": 2.5}, "`n_sources`"),
        ({"noise": "diag"}, "`noise`.*'diagonal'"),
        ({"covariates": COVARIATES[:10]}, "`covariates` has 10 rows"),
        ({"covariates": COVARIATES[::-1]}, "label their rows differently"),
        ({"covariates": COVARIATES.assign(u=np.nan)}, "`covariates` has missing values.*'u'"),
        ({"covariates": COVARIATES.assign(one=1)}, "`covariates` is constant.*'one'.*intercept"),
        ({"covariates": COVARIATES + 1e9}, "`covariates` has a mean"),
        ({"source_mean": np.zeros((40, 3))}, "`source_mean` has 3 columns"),
        ({"prior": "vague"}, "improper"),
        (prior(noise_scale=np.ones((5, 5))), "`prior.noise_scale` is not positive definite"),
        (prior(noise_scale=0.0), "`prior.noise_scale` is not positive definite"),
        (prior(source_scale=[[1, 2], [2, 1]]), "`prior.source_scale` is not positive definite"),
        (prior(source_scale=[[1, 0], [0.5, 1]]), "`prior.source_scale` is not symmetric"),
        (prior(coef_cov=np.eye(2)), r"`prior.coef_cov` has shape \(2, 2\)"),
        (prior(coef_cov=np.inf), "`prior.coef_cov` contains NaN or infinity"),
        (prior(coef_mean=np.zeros((3, 5))), "`prior.coef_mean` has shape"),
        (prior(noise_df=0), "`prior.noise_df` is 0.*improper"),
        (prior(noise_df=4) | {"noise": "full"}, "`prior.noise_df` is 4.*improper"),
        (prior(source_df=1), "`prior.source_df` is 1.*improper"),
        (prior(noise="full"), "`prior` was made for full noise"),
        (prior(channels=tuple("edcba")), "`prior` was made for the channels"),
    ],
)
def test_bad_input_names_argument_and_cause(options, message):
    with pytest.raises(ValueError, match=message):
        lz.source_separation(**({"data": FRAME, "n_sources": 2} | options))


@pytest.mark.parametrize(
    ("data", "covariates", "message"),
    [
        (FRAME[:6], COVARIATES[:6], "needs at least 8"),
        (
            FRAME,
            COVARIATES.assign(w=COVARIATES.u - COVARIATES.v),
            "collinear in columns 'u', 'v', 'w'",
        ),
        (FRAME.assign(e=2 * FRAME.a), COVARIATES, "'a', 'e' is an exact function"),
    ],
)
def test_vague_prior_refuses_an_improper_posterior(data, covariates, message):
    with pytest.raises(ValueError, match=message):
        lz.regression(data, covariates, prior="vague")


def test_collinear_covariates_are_named_and_predict_the_same():
    tied = COVARIATES.assign(w=3 * COVARIATES.u + 1)
    with pytest.warns(lz.DataWarning, match="'u', 'w'"):
        model = lz.regression(FRAME, tied)
    plain = lz.predict(quick_fit(lz.regression(FRAME, COVARIATES), "icm"))
    np.testing.assert_allclose(lz.predict(quick_fit(model, "icm")), plain, atol=1e-3)


@pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")
@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_duplicate_columns_are_named_and_fitted(noise):
    with pytest.warns(lz.DataWarning, match="'a', 'copy'"):
        model = lz.factor_analysis(FRAME.assign(copy=5 - 2 * FRAME.a), 2, noise=noise)
    idata = quick_fit(model, draws=200)
    prediction = lz.predict(idata, FRAME.assign(copy=np.nan)).sel(channel="copy")
    np.testing.assert_allclose(prediction, 5 - 2 * FRAME.a, atol=0.01)


def test_constant_column_works_under_a_stated_prior():
    stated = prior(coef_cov=10.0, noise_scale=1.0)
    assert abs(loading(FRAME.assign(c=3.0), **stated)[0, 0, 2, 0]) < 1e-6


@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_more_channels_than_rows(noise):
    data = simulate(40, 50, 2, noise_sd=0.3)
    idata = quick_fit(lz.factor_analysis(data[:20], 2, noise=noise))
    hidden = np.where(np.arange(50) < 10, np.nan, data[20:])
    error = (lz.predict(idata, hidden).to_numpy() - data[20:])[:, :10]
    assert error.var() < 0.25 * data[20:, :10].var(axis=0).mean()


def test_a_huge_offset_costs_no_precision():
    np.testing.assert_allclose(
        loading(FRAME + 1e7, covariates=COVARIATES + 1e3),
        loading(FRAME, covariates=COVARIATES),
        atol=1e-5,
    )


def test_labels_are_followed_or_refused_but_never_ignored():
    numbered = pd.DataFrame(FRAME.to_numpy())
    idata = quick_fit(lz.factor_analysis(numbered, 1, COVARIATES), "em")
    assert lz.score(idata, numbered.iloc[:, ::-1], covariates=COVARIATES) == lz.score(idata)
    turned = xr.DataArray(FRAME.to_numpy().T, dims=("channel", "time"))
    np.testing.assert_array_equal(loading(turned), loading(FRAME))
    for selection in (
        {"covariate": ["v", "u", "intercept"]},
        {"channel": [1, 0, 2, 3, 4]},
        {"obs": [0]},
        {"draw": slice(5, None)},
    ):
        with pytest.raises(ValueError, match=r"order|select"):
            lz.score(idata.sel(selection))
    with pytest.raises(ValueError, match="label their rows differently"):
        lz.regression([FRAME[:20], FRAME[20:]], [COVARIATES[:20][::-1], COVARIATES[20:]])
    beliefs = [
        {"noise_var": pd.Series(1.0, list("edcba")), "noise_sample_size": 5},
        {"coef": pd.DataFrame(0.0, list("abcde"), ["intercept", "v", "u"]), "coef_sample_size": 5},
    ]
    for belief in beliefs:
        with pytest.raises(ValueError, match="same order"):
            lz.regression(FRAME, COVARIATES, "diagonal", prior=lz.prior_from_expert(**belief))


@pytest.mark.parametrize(
    "fields",
    [
        {"coef_mean": pd.Series({"v": 2.0, "u": 1.0, "intercept": 0.0})},
        {"coef_mean": pd.DataFrame(0.0, FRAME.columns, ["u", "v", "intercept"])},
        {"coef_cov": pd.Series({"u": 2.0, "intercept": 1.0, "v": 1.0})},
        {"noise_df": pd.Series(3.0, FRAME.columns[::-1])},
    ],
)
def test_a_labelled_prior_in_another_order_is_refused(fields):
    with pytest.raises(ValueError, match=f"`prior.{next(iter(fields))}` is labelled"):
        lz.regression(FRAME, COVARIATES, "diagonal", **prior(**fields))


def test_labelled_priors_of_the_time_series_are_checked_too():
    counts, given = FRAME.abs().round(), pd.Series(1.0, FRAME.columns)
    lz.poisson_lds(counts, 1, prior=lz.PoissonPrior(baseline_mean=given))
    with pytest.raises(ValueError, match=r"`prior\.baseline_mean` is labelled"):
        lz.poisson_lds(counts, 1, prior=lz.PoissonPrior(baseline_mean=given[::-1]))
    with pytest.raises(ValueError, match=r"`prior\.noise_scale` is labelled"):
        lz.hemodynamic_gpfa(FRAME, 1, 2.0, prior=lz.GpfaPrior(noise_scale=given[::-1]))


def test_a_missing_covariate_is_not_invented_where_it_matters():
    data, covariates = FRAME.copy(), COVARIATES.copy()
    data.iloc[3], covariates.iloc[3, 0] = np.nan, np.nan
    idata = quick_fit(lz.regression(data, covariates), "icm")
    with pytest.warns(lz.DataWarning, match="1 rows have a missing input"):
        prediction = lz.predict(idata, data, covariates=covariates)
    assert np.flatnonzero(np.isnan(prediction).any("channel")).tolist() == [3]
    with pytest.raises(ValueError, match="`covariate_delays` would carry"):
        lz.regression(data, covariates, covariate_delays=[1, 0])


def test_settings_of_unused_options_are_pointed_out():
    with pytest.warns(UserWarning, match="rho_guess.*no effect"):
        lz.factor_analysis(FRAME, 1, **prior(rho_guess=0.5))
    with pytest.raises(ValueError, match="`ar_order` needs"):
        lz.source_separation(FRAME, 1, ar_order=3)


def test_aligning_without_the_model_leaves_out_deterministics():
    with lz.factor_analysis(FRAME, 1) as model:
        pm.Deterministic("first", model["loading"][0, 0])
    raw = lz.fit(model, align=False, random_seed=0, progressbar=False)
    with pytest.warns(UserWarning, match="first.*left out"):
        assert "first" not in lz.align(raw).posterior
    aligned = lz.align(raw, model).posterior
    np.testing.assert_allclose(aligned["first"], aligned["loading"][..., 0, 0])

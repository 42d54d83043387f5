"""Hemodynamic GPFA as a user meets it."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal, stats

import latentzoo as lz
from harness.graph import INTERPRETED
from latentzoo.models.common.storage import specification_of
from latentzoo.models.gpfa.summary import peak_and_width
from linear_cases import quick_fit

SAVED = Path(__file__).parents[2] / "saved"
SCANS = lz.datasets.simulate_bold(6, 2, 120, 2, tr=2.0, timescales=(2.5, 7.0), random_seed=0)
short_chains = pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")


def small_model(**options):
    return lz.hemodynamic_gpfa(**({"bold": SCANS.bold, "n_latents": 2, "tr": SCANS.tr} | options))


def short_fit(model, method="gibbs", **options):
    return quick_fit(
        model, method, **({"draws": 10, "tune": 10, "chains": 2, "cores": 1} | options)
    )


@pytest.fixture(scope="module")
def estimate():
    return quick_fit(small_model(), "em", n_starts=1)


@pytest.mark.slow
def test_peaks_and_timescales_are_recovered_from_any_starting_timescale():
    scans = lz.datasets.simulate_bold(random_seed=0)
    model = lz.hemodynamic_gpfa(scans.bold, 3, scans.tr)
    idata = quick_fit(model, "em")
    error = lz.hrf_summary(idata)["relative_peak"] - (
        scans.time_to_peak - scans.time_to_peak.mean()
    )
    assert np.sqrt(np.mean(error**2)) < 0.3
    timescales = np.sort(idata.posterior["timescale"].to_numpy().ravel())
    np.testing.assert_allclose(timescales, scans.timescale, rtol=0.25)
    for seconds in (0.5, 12.0):
        start = idata.copy(deep=True)
        start.posterior["timescale"].values[:] = seconds
        again = quick_fit(model, "em", start=start).posterior["timescale"].to_numpy().ravel()
        np.testing.assert_allclose(np.sort(again), timescales, rtol=0.05)


def test_estimate_has_ordered_latents_with_their_spread(estimate):
    posterior = estimate.posterior.to_dataset().isel(chain=0, draw=0)
    assert posterior["explained_variance"][0] > posterior["explained_variance"][1]
    assert abs(posterior["explained_variance"].sum() - 0.8) < 0.06  # noise is half the signal
    np.testing.assert_allclose(posterior["hrf"].sum("lag"), 1.0)
    np.testing.assert_allclose(
        lz.transform(estimate).to_numpy().reshape(-1, 2), posterior["latents"], atol=1e-8
    )
    # The last scans have not yet shown in any region's response.
    assert (posterior["latents_sd"][119] > 1.5 * posterior["latents_sd"][60]).all()


def test_a_region_is_predicted_from_the_others(estimate):
    prediction = lz.predict(estimate, np.where(np.arange(6) == 2, np.nan, SCANS.bold))[..., 2]
    assert np.var(prediction.to_numpy() - SCANS.bold[..., 2]) < 1.6 * SCANS.noise_var[2]


def test_units_and_confounds_only_rescale_the_answer():
    confounds = np.random.default_rng(0).normal(size=(2, 120, 2))
    bold, units = SCANS.bold + 3 * confounds[..., :1], np.array([1e6, 1e-6, 1, 1, 1, 1])
    plain = quick_fit(
        small_model(bold=bold, confounds=confounds, hrf="canonical"), "em", n_starts=1
    ).posterior
    model = small_model(bold=(bold + 100) * units, confounds=1e3 * confounds + 50, hrf="canonical")
    scaled = quick_fit(model, "em", n_starts=1).posterior
    np.testing.assert_allclose(plain["coef"][0, 0, :, 1], 3.0, atol=0.2)
    np.testing.assert_allclose(scaled["loading"] / units[:, None], plain["loading"], atol=0.02)
    np.testing.assert_allclose(scaled["timescale"], plain["timescale"], rtol=0.01)


@pytest.fixture(scope="module")
def coloured():
    options = {"noise_ar": [0.9, -0.3], "shared_noise": 0.7, "noise": 0.8, "random_seed": 0}
    scans = lz.datasets.simulate_bold(12, 2, 400, 1, 1.0, **options)
    return scans, quick_fit(lz.hemodynamic_gpfa(scans.bold, 2, scans.tr), "em", n_starts=1)


def test_coloured_and_shared_noise_are_recovered(coloured):
    scans, idata = coloured
    posterior = idata.posterior.to_dataset().isel(chain=0, draw=0)
    assert posterior.sizes["noise_factor"] == 1
    np.testing.assert_allclose(posterior["noise_ar"].mean("channel"), [0.9, -0.3, 0, 0], atol=0.1)
    assert np.median(posterior["noise_var"] / scans.noise_var) == pytest.approx(1.0, abs=0.15)
    table = lz.hrf_summary(idata)
    error = table["relative_peak"] - (scans.time_to_peak - scans.time_to_peak.mean())
    assert np.var(error) < 0.5 * np.var(scans.time_to_peak)
    assert 0.5 < np.sqrt(np.mean((error / table["relative_peak_sd"]) ** 2)) < 1.6


def test_a_gap_is_filled_from_its_regions_own_noise(coloured):
    scans, idata = coloured
    gaps = (np.arange(400) % 7 == 3)[:, None] & (np.arange(12) < 3)
    errors = lz.predict(idata, np.where(gaps, np.nan, scans.bold[0])).to_numpy() - scans.bold[0]
    # Without the neighbours in time, the error could not fall below the noise's variance.
    assert np.mean((errors**2 / scans.noise_var)[gaps]) < 0.8


def test_a_region_without_signal_takes_its_peak_from_the_prior():
    bold = SCANS.bold.copy()
    bold[..., 0] = np.random.default_rng(0).normal(size=(2, 120))
    share = lz.hrf_summary(quick_fit(small_model(bold=bold), "em", n_starts=1))["data_share"]
    assert share[0] < 0.5 < share[1:].min()


def test_white_noise_is_the_model_that_format_1_holds():
    saved = specification_of(az.from_netcdf(SAVED / "format1" / "hemodynamic_gpfa.nc"))
    model = lz.hemodynamic_gpfa(saved.table.values, 1, 3.0, noise_order=0)
    for ours, theirs in zip(specification_of(model).prior, saved.prior, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    assert "noise_ar" not in model.named_vars
    assert "noise_ar" not in small_model(hrf="canonical").named_vars


def test_a_fit_with_white_noise_starts_one_with_coloured_noise(estimate):
    white = quick_fit(small_model(noise_order=0), "em", n_starts=1)
    continued = quick_fit(small_model(), "em", start=white)
    assert lz.score(continued) == pytest.approx(lz.score(estimate), abs=0.2)


@pytest.mark.parametrize("scrubbed", [0, 20])
def test_filtered_scans_are_called_so(scrubbed):
    bold = lz.datasets.simulate_bold(8, 2, 200, 1, 2.0, random_seed=0).bold[0]
    band = signal.butter(5, [0.01, 0.1], "bandpass", fs=0.5, output="sos")
    filtered = signal.sosfiltfilt(band, bold, axis=0)
    for values in (bold, filtered):
        values[np.random.default_rng(0).choice(200, scrubbed, replace=False)] = np.nan
    small_model(bold=bold)
    with pytest.warns(lz.DataWarning, match=r"filtered.*above about 0\.(0[7-9]|1)"):
        assert "noise_loading" not in small_model(bold=filtered).named_vars


@short_chains
def test_noise_latents_are_thinned_with_the_latents():
    model = small_model(n_noise_factors=2)
    whole = short_fit(model, chains=1)
    with pytest.warns(UserWarning, match="latents, noise_latents would exceed"):
        thinned = short_fit(model, chains=1, latent_budget=4e4)
    kept = thinned.thinned_posterior["noise_latents"]
    np.testing.assert_allclose(kept, whole.posterior["noise_latents"].sel(draw=kept["draw"]))
    assert lz.score(thinned) == lz.score(whole)
    assert short_fit(model, chains=1, start=thinned).posterior.sizes["draw"] == 10
    shorter = small_model(bold=SCANS.bold[:, :100], n_noise_factors=2)
    assert short_fit(shorter, chains=1, start=whole).posterior.sizes["obs"] == 200


def test_peak_and_width_of_a_known_curve():
    lags = np.arange(0.0, 30.0)
    peak, width = peak_and_width(lags, stats.norm(7.3, 2.0).pdf(lags)[None])
    np.testing.assert_allclose([peak[0], width[0]], [7.3, 2.0 * np.sqrt(8 * np.log(2))], atol=0.03)


@short_chains
@pytest.mark.parametrize("hrf", ["double_gamma", "smooth", None])
@pytest.mark.interpreted
def test_pymc_and_arviz_tools_work(hrf, tmp_path):
    runs = [
        pd.DataFrame(run, columns=list("abcdef")) for run in (SCANS.bold[0, :40], SCANS.bold[1, :5])
    ]
    runs[0].iloc[7] = np.nan
    model = small_model(bold=runs, hrf=hrf, confounds=np.arange(45.0))
    fast = {"compile_kwargs": {"mode": INTERPRETED}}
    with model:
        raw = pm.sample(10, tune=10, chains=2, cores=1, random_seed=0, quiet=True, **fast)
        assert np.isfinite(
            pm.sample_prior_predictive(2, **fast).prior_predictive["observations"]
        ).all()
        idata = lz.add_log_likelihood(lz.align(raw, model))
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False, **fast)
        terms = pm.compute_log_likelihood(
            raw, extend_inferencedata=False, progressbar=False, **fast
        )
    assert terms["observations"].dims == ("chain", "draw", "obs", "channel")
    for name in raw.posterior.keys() & {"hrf", "noise_ar"}:
        np.testing.assert_allclose(idata.posterior[name], raw.posterior[name], atol=1e-12)
    assert "offset[a]" in az.summary(idata, var_names=["offset", "timescale"]).index
    assert "timescale" in pm.model_to_graphviz(model).source
    idata.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    assert lz.score(loaded) == lz.score(idata)
    assert [len(run) for run in lz.predict(loaded)] == [40, 5]
    assert lz.z_scores(loaded)["loading"].shape == (6, 2)


@short_chains
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_draws_ignore_cores_and_give_intervals_and_plots(estimate):
    idata = short_fit(small_model(), start=estimate)
    assert short_fit(small_model(), start=estimate, cores=2).posterior.equals(idata.posterior)
    table = lz.hrf_summary(idata)
    assert ((table["width_lower"] < table["width"]) & (table["width"] < table["width_upper"])).all()
    assert len(lz.plot.kernels(idata).axes[0].lines) == 6
    line = lz.plot.time_courses(estimate, run=1).axes[1].lines[0]
    np.testing.assert_allclose(line.get_ydata(), estimate.posterior["latents"][0, 0, 120:, 1])


def test_cross_validation_finds_the_number_of_latents():
    options = {
        "tr": SCANS.tr,
        "hrf": "canonical",
        "fit_options": {"n_starts": 1},
        "progressbar": False,
    }
    bold = lz.datasets.simulate_bold(8, 2, 150, 1, 2.0, peaks=(5, 5), random_seed=0).bold[0]
    table = lz.cross_validate(lz.hemodynamic_gpfa, bold, [1, 2], folds=3, **options)
    assert table["best"].tolist() == [False, True]
    with pytest.warns(lz.DataWarning, match="not white"):  # one latent leaves the other behind
        quick_fit(lz.hemodynamic_gpfa(bold, 1, 2.0, "canonical"), "em")


@pytest.mark.filterwarnings("ignore::latentzoo.DataWarning", "ignore:icm has not converged")
def test_degenerate_joint_mode_is_reported():
    model = small_model(hrf="canonical", prior=lz.GpfaPrior(max_timescale=20.0))
    with pytest.warns(lz.ConvergenceWarning, match="degenerate"):
        quick_fit(model, "icm", max_iterations=300)


@short_chains
@pytest.mark.filterwarnings("ignore:The residuals")
def test_more_latents_than_regions_work_with_a_warning():
    with pytest.warns(lz.DataWarning, match="`n_latents` is 3 but `bold` has 2 regions"):
        model = small_model(bold=SCANS.bold[0, :, :2], n_latents=3)
    for method in ("em", "gibbs"):
        assert np.isfinite(lz.score(short_fit(model, method, n_starts=1, chains=1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tr": 0}, "`tr` is 0"),
        ({"tr": 720}, "milliseconds. Pass seconds: 0.72"),
        ({"tr": 0.002}, "16001 taps"),
        ({"bold": SCANS.bold * [1, 1, 0, 1, 1, 1]}, "`bold` is flat in region 2"),
        ({"bold": [SCANS.bold[0], SCANS.bold[1, :0]]}, "no scans in run 1"),
        ({"hrf": "spm"}, "`hrf`.*'canonical'"),
        ({"hrf": np.ones((4, 10))}, "`hrf` has shape"),
        ({"hrf": [1, -1]}, "positive sum"),
        ({"confounds": np.ones(240)}, "`confounds` is constant"),
        ({"confounds": np.arange(120)}, "`confounds` has 120 rows"),
        ({"noise_order": -1}, "`noise_order`"),
        ({"noise_order": 200}, "`noise_order` is 200, but it counts scans"),
        ({"n_noise_factors": 6}, "fewer factors than regions"),
        ({"prior": lz.GpfaPrior(hrf_parameters="six")}, "`prior.hrf_parameters`"),
        ({"white_share": 1.0}, "`white_share`"),
        ({"prior": lz.GpfaPrior(timescale_median=1e3)}, "`prior.timescale_median`"),
        ({"prior": lz.GpfaPrior(noise_df=0)}, "`prior.noise_df`"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        small_model(**options)


def test_a_fitted_kernel_is_reused_by_its_labels(estimate):
    kernels = estimate.posterior["hrf"][0, 0]
    model = small_model(hrf=kernels[::-1].T)
    np.testing.assert_allclose(model["hrf"].eval(mode=INTERPRETED), kernels)
    with pytest.raises(ValueError, match="steps of `tr`"):
        small_model(hrf=kernels, tr=1.0)


def test_confounds_may_be_missing_on_scrubbed_scans():
    bold, confounds = SCANS.bold[0].copy(), np.arange(120.0)
    bold[5] = confounds[5] = np.nan
    assert np.isfinite(small_model(bold=bold, confounds=confounds)["confounds"].get_value()).all()

"""fMRI activation as a user meets it."""

import arviz as az
import nibabel as nib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import stats

import latentzoo as lz
from fmri_cases import AFFINE, EVENTS, icm, image, scans, volume
from latentzoo.models.fmri.activation import contrast_weights

BOOK = {"hrf": None, "drift": "linear", "reference": "unconstrained"}


@pytest.fixture(scope="module")
def fitted():
    return lz.fit(lz.fmri_activation(image(scans()), EVENTS), random_seed=0, progressbar=False)


@pytest.mark.parametrize("noise", ["full", "diagonal"])
@pytest.mark.parametrize("method", ["gibbs", "icm"])
def test_the_books_experiment_gives_the_books_pattern(method, noise):
    made = lz.datasets.simulate_activation(random_seed=0)
    with pytest.warns(UserWarning, match="designs that never happened"):
        model = lz.fmri_activation(made.bold, made.events, made.tr, noise=noise, **BOOK)
    idata = lz.fit(model, method, random_seed=0, progressbar=False)
    for name, active in made.active.items():
        z, t = volume(idata, name), volume(idata, name, "t")
        np.testing.assert_array_equal(z > 5, active)
        np.testing.assert_array_equal(t > 5, active)
        if noise == "diagonal":  # the price of using the data twice
            assert np.median((z / t)[active]) == pytest.approx(1.448, rel=0.1)
    np.testing.assert_allclose(z.ravel(), lz.z_scores(idata)["loading"][:, 1], rtol=1e-6)


@pytest.mark.parametrize("noise", ["full", "diagonal"])
@pytest.mark.parametrize("method", ["gibbs", "icm"])
def test_the_default_finds_the_books_pattern_too(method, noise):
    made = lz.datasets.simulate_activation(random_seed=0)
    model = lz.fmri_activation(made.bold, made.events, made.tr, noise=noise)
    idata = lz.fit(model, method, random_seed=0, progressbar=False)
    for name, active in made.active.items():
        z = volume(idata, name)
        assert z[active].min() > max(3.3, z[~active].max())


def test_the_response_and_the_effects_are_recovered(fitted):
    peak = fitted.posterior["response_peak"]
    assert abs(peak.mean() - 8.0) < 3 * peak.std() < 1.5
    assert volume(fitted, "face", "effect")[0].mean() == pytest.approx(30, rel=0.15)
    z = volume(fitted, "face - house")
    assert z[0].min() > 3 > abs(z[2:]).mean()
    assert z[1].max() < -3


def test_maps_are_the_posterior_of_the_draws(fitted):
    effect = fitted.posterior["loading"].to_numpy() @ [1.0, -1.0]
    share = volume(fitted, {"face": 1, "house": -1}, "probability", min_effect=2.0).ravel()
    np.testing.assert_allclose(share, (effect > 2).mean(axis=(0, 1)), atol=0.035)
    point = icm(image(scans()), EVENTS)
    np.testing.assert_allclose(volume(point, [1, -1]), volume(fitted, [1, -1]), atol=0.25)


def test_thresholds_geometry_and_the_classical_map(fitted):
    made = lz.activation_map(fitted, "face", fdr=0.05)
    np.testing.assert_array_equal(made.affine, AFFINE)
    z = volume(fitted, "face")
    passes = stats.false_discovery_control(2 * stats.norm.sf(abs(z)).ravel()) <= 0.05
    np.testing.assert_array_equal(made.get_fdata().ravel(), z.ravel() * passes)
    likely = volume(fitted, "face", probability=0.95, min_effect=10) != 0
    assert likely[0].all()
    assert not likely[1:].any()
    design = make_first_level_design_matrix(2.0 * np.arange(120), EVENTS, "spm", high_pass=1 / 128)
    (theirs,) = run_glm(scans().reshape(-1, 120).T, design.to_numpy(), "ols")[1].values()
    np.testing.assert_allclose(volume(fitted, "face", "t").ravel(), theirs.t(0), atol=0.15)


def test_a_saved_result_stands_alone(fitted, tmp_path):
    fitted.to_netcdf(tmp_path / "maps.nc")
    loaded = az.from_netcdf(tmp_path / "maps.nc")
    np.testing.assert_array_equal(volume(loaded, "house"), volume(fitted, "house"))
    assert lz.predict(loaded).shape == (120, 60)
    assert lz.transform(loaded).shape == (120, 2)
    assert np.isfinite(lz.score(loaded))
    assert len(az.summary(loaded, var_names=["response_peak", "loading"])) == 121
    assert len(lz.plot.references(loaded).axes) == 2
    assert "voxels at fdr 0.05" in lz.plot.activation(loaded, "face").get_suptitle()


@pytest.mark.interpreted
def test_pymc_samples_and_simulates_the_model():
    model = lz.fmri_activation(scans()[:2, :2], EVENTS, 2.0)
    with model:
        raw = pm.sample(150, tune=50, chains=2, cores=1, random_seed=0, quiet=True)
        again = pm.sample_posterior_predictive(raw, random_seed=0, progressbar=False)
    assert "accepted" in raw.sample_stats
    assert volume(lz.align(raw, model), "face")[0].min() > 3
    spread = again.posterior_predictive["observations"].std("obs").mean(("chain", "draw"))
    np.testing.assert_allclose(spread, raw.observed_data["observations"].std("obs"), rtol=0.15)


@pytest.mark.parametrize("reference", ["learned", "unconstrained"])
@pytest.mark.filterwarnings("ignore:`reference", "ignore::latentzoo.ConvergenceWarning")
def test_voxels_are_thinned_past_the_budget(reference):
    model = lz.fmri_activation(scans(), EVENTS, 2.0, reference=reference)
    options = {"draws": 200, "chains": 2, "random_seed": 0, "progressbar": False}
    whole = lz.fit(model, **options)
    with pytest.warns(UserWarning, match="coef, loading, noise_var would exceed"):
        thinned = lz.fit(model, latent_budget=4e5, **options)
    kept = thinned.thinned_posterior["loading"]
    assert thinned.posterior["latents"].sizes["draw"] == 200 > kept.sizes["draw"]
    np.testing.assert_array_equal(kept, whole.posterior["loading"].sel(draw=kept["draw"]))
    assert np.corrcoef(volume(thinned, "face").ravel(), volume(whole, "face").ravel())[0, 1] > 0.99
    assert lz.predict(lz.align(thinned)).shape == (120, 60)
    assert lz.fit(model, draws=8, start=thinned, progressbar=False).posterior.sizes["draw"] == 8


def test_units_change_only_the_effects():
    first, second = icm(scans(), EVENTS, 2.0), icm(1e-4 * scans(), EVENTS, 2.0)
    np.testing.assert_allclose(volume(first, "face"), volume(second, "face"), atol=1e-3)


def test_files_fmriprep_confounds_and_a_run_that_lacks_a_condition(tmp_path):
    events = [EVENTS, EVENTS[EVENTS.trial_type == "face"]]
    motion = np.random.default_rng(5).standard_normal((2, 120))
    paths = [
        [tmp_path / f"{run}{end}" for run in range(2)]
        for end in (".nii.gz", "_events.tsv", "_confounds.tsv")
    ]
    for run, (bold, table, confounds) in enumerate(zip(*paths, strict=True)):
        nib.save(image((1 + run) * scans(run, events[run]) + 200 * motion[run], 2000, "msec"), bold)
        events[run].assign(response_time=np.nan).to_csv(table, sep="\t", index=False, na_rep="n/a")
        frame = pd.DataFrame({"trans_x": motion[run], "still": 0.0})
        frame.assign(trans_x_derivative1=frame.trans_x.diff()).to_csv(
            confounds, sep="\t", index=False, na_rep="n/a"
        )
    idata = icm(paths[0], paths[1], confounds=paths[2])
    assert idata.posterior["coef"].sel(covariate="run1_trans_x").mean() == pytest.approx(200, abs=1)
    assert volume(idata, "house")[1].min() > 3 > abs(volume(idata, "house")[2:]).mean()


def test_flat_and_nan_voxels_blank_scans_and_background_are_left_out():
    values = np.concatenate([scans(), scans(1, size=0), 0.01 * scans(2, size=0)])
    values[2, 0, 0], values[3, 0, 0], values[4, 0, 0, 7], values[..., 40] = (
        5.0,
        np.nan,
        np.nan,
        np.nan,
    )
    values[-1, 0, 0] -= 20
    with pytest.warns(lz.DataWarning, match="1 voxels that are flat or NaN"):
        z = volume(icm(values, EVENTS, 2.0), "face")
    assert np.isfinite(z).all()
    assert np.count_nonzero(z[:12]) == 117
    assert not z[12:].any()
    with pytest.warns(lz.DataWarning, match="3 voxels that are flat or NaN"):
        assert np.count_nonzero(volume(icm(values, EVENTS, 2.0, np.ones(z.shape)), "face")) == 177


def test_brief_events_and_a_mistimed_design():
    rng = np.random.default_rng(0)
    brief = pd.DataFrame(
        {"onset": np.sort(rng.uniform(10, 220, 30)), "duration": 1.0, "trial_type": "face"}
    )
    values = scans(events=brief, late=-6, size=120)
    idata = icm(values, brief.assign(duration=0.0), 2.0)
    assert idata.posterior["response_peak"].item() == pytest.approx(-0.5, abs=0.5)
    with pytest.warns(lz.ConvergenceWarning, match="edge of `prior.peak`"):
        icm(scans(late=6), EVENTS, 2.0, prior=lz.FmriPrior(peak=(3, 6)))


def test_a_sign_that_the_design_cannot_settle_is_reported():
    regular = pd.DataFrame(
        {"onset": np.arange(-40.0, 240, 20), "duration": 10.0, "trial_type": "face"}
    )
    with pytest.warns(UserWarning, match="earlier than"):
        values = scans(events=regular, late=5)
    with pytest.warns(lz.ConvergenceWarning, match="reverses the map's sign"):
        icm(values, regular, 2.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bold": nib.Nifti1Image(scans()[..., 0], AFFINE)}, "`bold` has shape.*4-D"),
        ({"bold": nib.Nifti1Image(scans(), AFFINE)}, "no usable TR.*Pass `tr`"),
        ({"bold": image(scans(), 0.0)}, "no usable TR"),
        ({"bold": image(scans(), 2000.0)}, "no usable TR"),
        ({"bold": [image(scans())] * 2}, "`events` has 1 tables but `bold` has 2"),
        ({"tr": 2000}, "milliseconds"),
        ({"mask": np.ones((6, 5, 3))}, r"`mask` has shape \(6, 5, 3\)"),
        ({"mask": nib.Nifti1Image(np.ones((6, 5, 2)), np.eye(4))}, "another affine"),
        ({"mask": np.zeros((6, 5, 2))}, "`mask` is empty"),
        ({"events": EVENTS.assign(onset=EVENTS.onset * 1000)}, "begin after the run ends at 240 s"),
        ({"events": EVENTS.drop(columns="duration")}, "needs one each"),
        ({"events": EVENTS.assign(duration="long")}, "duration of event 1"),
        ({"events": pd.concat([EVENTS, EVENTS.assign(trial_type="z")])}, "condition 'z'"),
        ({"confounds": np.ones((119, 2))}, "119 rows but its run has 120"),
        ({"confounds": np.where(np.arange(120) == 9, np.nan, np.arange(120.0) ** 2)}, "in row 10"),
        ({"noise": "full"}, "smaller `mask`"),
        ({"prior": lz.FmriPrior(peak=(6, 3))}, "`prior.peak`"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises(ValueError, match=message):
        lz.fmri_activation(**{"bold": image(scans()), "events": EVENTS} | change)


@pytest.mark.parametrize(
    "contrast",
    [
        None,
        "cat",
        "face - cat",
        [1, 2, 3],
        {"cat": 1},
        "face - face",
        "face > house",
        "face * house",
        "face - 1",
    ],
)
def test_bad_contrasts_list_the_conditions(fitted, contrast):
    with pytest.raises(ValueError, match="'face', 'house'"):
        lz.activation_map(fitted, contrast)


def test_names_in_a_contrast_are_read_before_arithmetic():
    names = np.array(["0", "2back", "go", "go-left"])
    assert contrast_weights("(go-left + 2back) / 2 - 0", names).tolist() == [-1, 0.5, 0, 0.5]


def test_a_zero_volume_a_sidecar_and_an_oblique_slice(tmp_path):
    values, tilt = scans()[:, :, :1], nib.affines.from_matvec(nib.eulerangles.euler2mat(x=0.25))
    clean, values[..., -1] = volume(icm(values, EVENTS, 2.0), "face"), 0
    nib.save(nib.Nifti1Image(values, tilt @ AFFINE), tmp_path / "run.nii.gz")
    (tmp_path / "run.json").write_text('{"RepetitionTime": 2.0}')
    with pytest.warns(lz.DataWarning, match="all zero at scan 119"):
        idata = icm(tmp_path / "run.nii.gz", EVENTS)
    np.testing.assert_allclose(volume(idata, "face"), clean, atol=0.5)
    count = np.count_nonzero(volume(idata, "face", fdr=0.05))
    assert f": {count} voxels" in lz.plot.activation(idata, "face").get_suptitle()
    nib.save(image(scans(), 1.0), tmp_path / "run.nii.gz")
    with pytest.raises(ValueError, match="JSON files"):
        lz.fmri_activation(tmp_path / "run.nii.gz", EVENTS)
    with pytest.warns(lz.DataWarning, match="'condition' names the conditions"):
        lz.fmri_activation(scans(), EVENTS.rename(columns={"trial_type": "condition"}), 2.0)

"""Runs, events and headers as studies really come."""

import json
from html.parser import HTMLParser
from unicodedata import normalize

import arviz as az
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import compute_fixed_effects
from nilearn.glm.second_level import SecondLevelModel
from nilearn.interfaces.fmriprep import load_confounds

import latentzoo as lz
from fmri_cases import AFFINE, EVENTS, icm, image, scans, serial_noise, volume
from latentzoo.models.io.images.events import read_events
from latentzoo.samplers.graph import current_recipe

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def face(*args, **options):
    return volume(icm(*args, **options), "face")


def paradigm(*args, **options):
    return current_recipe(lz.fmri_activation(*args, **options)).experiment.paradigm


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pd.DataFrame):
        content.to_csv(path, sep="\t", index=False, na_rep="n/a")
    elif isinstance(content, dict):
        path.write_text(json.dumps(content))
    else:
        nib.save(content, path)
    return path


def test_bright_first_scans_are_censored_like_a_sample_mask():
    values = scans()
    values[..., :2] *= [1.2, 1.04]
    stated = face(values, EVENTS, 2.0, sample_mask=np.arange(2, 120))
    with pytest.warns(lz.DataWarning, match="scan 0, 1 of run 0.*steady state"):
        np.testing.assert_array_equal(face(values, EVENTS, 2.0), stated)
    values[..., :2] = np.nan
    np.testing.assert_array_equal(face(values, EVENTS, 2.0, sample_mask=np.arange(120) > 0), stated)
    assert stated[0].min() > 3


@pytest.mark.parametrize(
    "mask", [[0, 120], [-1, 3], np.ones(119, bool), np.ones(120), [], 5, [[1], [2]]]
)
def test_a_bad_sample_mask_is_explained(mask):
    with pytest.raises(ValueError, match="`sample_mask"):
        lz.fmri_activation(scans(), EVENTS, 2.0, sample_mask=mask)


def test_the_gain_of_a_run_changes_no_map_and_an_offset_is_no_gain():
    first, second, events = scans(0), scans(1), [EVENTS] * 2
    equal, gained = (icm([first, gain * second], events, 2.0) for gain in (1, 10))
    for options in ({}, {"statistic": "t"}, {"statistic": "effect", "units": "percent"}):
        np.testing.assert_allclose(
            *(volume(i, "face", **options) for i in (gained, equal)), atol=0.02
        )
    assert float(lz.predict(gained)[1].mean()) == pytest.approx(10 * second.mean(), rel=1e-3)
    np.testing.assert_allclose(
        face([first, second + 9000], events, 2.0), volume(equal, "face"), atol=0.02
    )
    with pytest.warns(lz.DataWarning, match="different units"):
        centred = face([first - 1000, 10 * (second - 1000)], events, 2.0)
    np.testing.assert_allclose(centred, volume(equal, "face"), atol=0.2)


def test_changes_from_a_baseline_are_not_masked_as_brightness():
    values = np.concatenate([scans(), scans(1, size=-10), scans(2, size=0)]) / 10 - 100
    values[:2] += 1.0
    idata = icm(values, EVENTS, 2.0)
    assert volume(idata, "face").all()
    with pytest.raises(ValueError, match="no baseline"):
        lz.activation_map(idata, "face", "effect", units="percent")


def test_ones_own_response_is_used_with_its_sign_and_saved(tmp_path):
    lags = np.arange(0.0, 50, 2)
    hrf = -lags * np.exp(-lags / 6)  # as with an iron contrast agent
    events = pd.DataFrame({"onset": [10.0, 52, 76, 130, 176], "duration": 0.0})
    course = np.convolve(np.isin(2.0 * np.arange(120), events.onset), hrf / -hrf.sum() / 2)[:120]
    values = scans(size=0)
    values[:2] += 400 * course
    icm(values, events, 2.0, hrf=hrf).to_netcdf(tmp_path / "own.nc")
    idata = az.from_netcdf(tmp_path / "own.nc")
    np.testing.assert_allclose(idata.posterior["latents"].squeeze(), course, atol=0.002)
    assert volume(idata, None, "effect")[:2].mean() == pytest.approx(400, rel=0.1)
    moved = icm(
        values,
        events.assign(onset=events.onset - 4),
        2.0,
        hrf=hrf,
        prior=lz.FmriPrior(peak=(2, 14)),
    )
    assert moved.posterior["response_peak"].item() == pytest.approx(10, abs=0.7)
    for wrong in ("glover", np.zeros(9), np.ones((2, 9)), np.arange(320.0)):
        with pytest.raises(ValueError, match=r"`hrf`.*None"):
            lz.fmri_activation(values, events, 2.0, hrf=wrong)


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("trial_type\tonset\tduration\n##\t1\t2\ngo\t9\t2\n#4\t20\t2\n", ["##", "go", "#4"], None),
        (f"onset,duration,trial_type\n1,2,été\n9,2,{normalize('NFD', 'été')}\n", ["été"] * 2, None),
        ("onset\tduration\ttrial_type\n", [], None),
        ("onset\tduration\n1\t2\n9\t2\n300\t2\n", ["task"] * 2, "after the run ends"),
        ("onset\tduration\n1\t2\nn/a\t2\n", ["task"], "no `onset`"),
        ("onset\tduration\n1\t2\n9\tn/a\n", ["task"] * 2, "instants"),
        ("onset\tduration\n1\t200\n9\t200\n", ["task"] * 2, "`duration` is in seconds"),
        ("onset\tduration\tweight\n1\t2\t1\n9\t2\t3\n", ["task"] * 2, "`modulation`"),
    ],
)
def test_events_as_bids_allows_them(tmp_path, recwarn, text, expected, warning):
    (path := tmp_path / "events.tsv").write_text(text, "utf-8")
    assert read_events(path, "events", 240.0)["condition"].tolist() == expected
    said = [str(each.message) for each in recwarn]
    assert [warning in message for message in said] == [True] * bool(warning)


def test_fsl_files_give_onset_duration_and_weight(tmp_path):
    (tmp_path / "a.txt").write_text("12 8 1\n70.5 8 -0.5\n")
    (tmp_path / "b.txt").write_text("40\t6\t1\n")
    files = {"go": tmp_path / "a.txt", "stop": tmp_path / "b.txt"}
    expected = [[0, 12, 8, 1], [0, 70.5, 8, -0.5], [1, 40, 6, 1]]
    assert paradigm(scans(), files, 2.0).events[:, 1:].tolist() == expected
    assert paradigm(scans(), files["go"], 2.0).events[:, 1:].tolist() == expected[:2]


def test_conventions_that_mislead_are_pointed_out():
    idata = icm(scans(), EVENTS.assign(trial_type=["load10", "load2"] * 3), 2.0)
    with pytest.warns(lz.DataWarning, match="ordered as text: 'load10', 'load2'"):
        lz.activation_map(idata, [1, -1])
    with pytest.warns(lz.DataWarning, match="weigh as much as an event of 1 s"):
        lz.fmri_activation(scans(), EVENTS.assign(duration=[0, 0.2] * 3), 2.0)
    names = [
        "dvars",
        "std_dvars",
        "framewise_displacement",
        "global_signal",
        *map("c{}".format, range(40)),
    ]
    everything = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 44)), columns=names)
    with pytest.warns(lz.DataWarning, match="fMRIPrep's whole table"):
        lz.fmri_activation(scans(), EVENTS, 2.0, confounds=everything)


def test_sidecars_are_inherited_and_the_nearest_wins(tmp_path):
    bold = write(tmp_path / "sub-1/func/sub-1_task-a_bold.nii", image(scans(), 0.0))
    write(tmp_path / "dataset_description.json", {})
    write(tmp_path / "task-a_bold.json", {"RepetitionTime": 2.5, "StartTime": 0.5})
    write(tmp_path / "task-b_bold.json", {"RepetitionTime": 9.0})
    write(tmp_path / "sub-1/sub-1_task-a_bold.json", {"RepetitionTime": 2.0})
    found = paradigm(nib.load(bold), EVENTS)
    assert (found.tr, found.slice_time) == (2.0, 0.25)
    assert paradigm(bold, EVENTS, slice_time=0.0).slice_time == 0.0
    write(bold.with_suffix(".json"), {"VolumeTiming": [0, 1, 5, 6]})
    with pytest.raises(ValueError, match="not evenly spaced"):
        lz.fmri_activation(bold, EVENTS)


def test_headers_as_nifti_and_freesurfer_define_them():
    scanner, source = AFFINE + np.eye(4, k=3) * 7, image(scans())
    source.set_qform(scanner, 1)
    source.set_sform(AFFINE, 4)
    source.header.set_xyzt_units("micron", "sec")
    made = lz.activation_map(icm(source, EVENTS), "face")
    made = nib.Nifti1Image.from_bytes(made.to_bytes())
    assert made.header.get_xyzt_units()[0] == "micron"
    np.testing.assert_allclose([made.get_qform(), made.get_sform()], [scanner, AFFINE], atol=1e-5)
    freesurfer = nib.MGHImage(scans().astype("f4"), AFFINE)
    freesurfer.header["tr"] = 2000
    assert paradigm(freesurfer, EVENTS).tr == 2.0
    tiny = [nib.Nifti1Image(scans(), np.diag([size, 0.05, 0.05, 1])) for size in (0.05, 0.055)]
    with pytest.raises(ValueError, match="another affine"):
        lz.fmri_activation(tiny, [EVENTS] * 2, 2.0)


def test_surface_files_are_refused_by_name(tmp_path):
    values, cifti = scans().reshape(-1, 120).T.astype("f4"), nib.cifti2
    axes = cifti.SeriesAxis(0, 2, 120), cifti.BrainModelAxis.from_mask(np.ones(60), "cortex_left")
    gifti = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row.copy()) for row in values])
    surfaces = {
        "CIFTI": ("a.dtseries.nii", nib.Cifti2Image(values, axes)),
        "GIFTI": ("a.gii", gifti),
    }
    for kind, (name, surface) in surfaces.items():
        for bold in (surface, write(tmp_path / name, surface)):
            with pytest.raises(ValueError, match=f"{kind} surface"):
                lz.fmri_activation(bold, EVENTS, 2.0)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Runs 2 and 10 of one subject, in two spaces; the second begins before the steady state."""
    root, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    write(root / "task-see_bold.json", {"RepetitionTime": 2.0})
    write(root / "task-see_events.tsv", EVENTS)
    events = [EVENTS, EVENTS.assign(onset=EVENTS.onset + 6)]
    write(root / "sub-01/ses-a/func/sub-01_ses-a_task-see_run-10_events.tsv", events[1])
    bold, mask = [], np.ones((6, 5, 2))
    for k, run in enumerate([2, 10]):
        stem = f"{root}/derivatives/fmriprep/sub-01/ses-a/func/sub-01_ses-a_task-see_run-{run}"
        values, table = (
            (1 + k) * scans(k, events[k]),
            pd.DataFrame(rng.normal(size=(120, 6)), columns=MOTION),
        )
        table["framewise_displacement"], table["std_dvars"] = np.arange(120) == 60 * k + 30, 1.0
        if k:
            values[..., 0] *= 1.3
            table["non_steady_state_outlier00"] = np.arange(120) == 0
        write(root / f"{stem}_desc-confounds_timeseries.tsv", table.astype(float))
        write(root / f"{stem}_desc-confounds_timeseries.json", {})
        write(root / f"{stem}_space-T1w_desc-preproc_bold.nii.gz", image(values[::-1], 0.0))
        bold.append(write(root / f"{stem}_space-MNI_desc-preproc_bold.nii.gz", image(values, 0.0)))
        write(root / f"{stem}_space-MNI_desc-preproc_bold.json", {"StartTime": 0.9})
        own = np.ones((6, 5, 2))
        own[5, k] = mask[5, k] = 0
        write(root / f"{stem}_space-MNI_desc-brain_mask.nii.gz", nib.Nifti1Image(own, AFFINE))
    return root, bold, events, mask


def test_a_bids_study_gives_the_map_of_the_explicit_call(study):
    root, bold, events, mask = study
    strategy = {"strategy": ("motion", "scrub"), "motion": "basic"}
    idata = lz.fit(
        lz.fmri_from_bids(root, 1, "see", space="MNI", confounds=strategy), "icm", progressbar=False
    )
    loaded = load_confounds([str(path) for path in bold], **strategy)
    keep = [np.delete(np.arange(120), out) for out in ([30], [0, 90])]
    images = [nib.load(path).get_fdata() for path in bold]
    expected = face(images, events, 2.0, mask, loaded[0], slice_time=0.45, sample_mask=keep)
    assert expected[0].min() > 4
    np.testing.assert_allclose(volume(idata, "face"), expected, atol=1e-6)
    for confounds in (loaded, list(zip(*loaded, strict=True))):
        np.testing.assert_allclose(face(bold, events, 2.0, mask, confounds), expected, atol=1e-6)
    one = lz.fmri_from_bids(root, "sub-01", "see", run=10, space="MNI", smoothing_fwhm=6)
    assert current_recipe(one).experiment.paradigm.events[0, 2] == 18
    assert current_recipe(one).table.values.std(axis=0).min() < 10  # 20 before smoothing


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"subject": "02"}, "`subject` is '02'.*'01'"),
        ({"task": "hear"}, "`task` is 'hear'.*'see'"),
        ({"run": [2, 3]}, "`run`.*'10', '2'"),
        ({"space": None}, "'MNI', 'T1w'.*`space=`"),
        ({"confounds": "simple"}, "`confounds` is 'simple'.*another strategy"),
        ({"derivatives": "elsewhere"}, "`derivatives`"),
    ],
)
def test_what_a_study_lacks_is_named(study, change, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        lz.fmri_from_bids(study[0], **{"subject": "01", "task": "see", "space": "MNI"} | change)


def test_subjects_go_into_nilearns_second_level():
    fits = [icm(image((1 + k) * scans(k)), EVENTS) for k in range(6)]
    effects, variances = (
        [lz.activation_map(idata, "face", statistic, units="percent") for idata in fits]
        for statistic in ("effect", "variance")
    )
    mask = nib.Nifti1Image(np.ones((6, 5, 2)), AFFINE)
    group = SecondLevelModel(mask).fit(effects, design_matrix=pd.DataFrame({"mean": np.ones(6)}))
    z = group.compute_contrast().get_fdata()
    assert z[0].min() > 3 > np.abs(z[2:]).mean()
    pooled = compute_fixed_effects(effects, variances, mask, precision_weighted=True)[0]
    assert pooled.get_fdata()[0].mean() == pytest.approx(3, rel=0.1)
    effect, variance = (
        np.array([m.get_fdata()[2:] for m in maps]) for maps in (effects, variances)
    )
    assert np.mean(effect**2) == pytest.approx(variance.mean(), rel=0.25)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.filterwarnings("ignore::latentzoo.DataWarning", "ignore::latentzoo.ConvergenceWarning")
def test_a_report_of_a_saved_result_keeps_names_as_text_and_every_warning(tmp_path):
    name, values = "<b>$x_$ & y</b>", scans(late=6)
    values[..., 0] *= 1.3
    events = EVENTS.replace("face", name)
    icm(image(values), events, prior=lz.FmriPrior(peak=(3, 6))).to_netcdf(tmp_path / "fit.nc")
    page = Page(lz.activation_report(az.from_netcdf(tmp_path / "fit.nc"), tmp_path / "report.html"))
    assert "b" not in page.tags
    assert page.tags.count("img") == 6
    for words in (f"Map: {name}", "steady state", "edge of `prior.peak`", "Peak z"):
        assert words in page.text
    silent = icm(image(serial_noise(np.random.default_rng(0), (3, 3, 1, 120))), EVENTS)
    assert (
        "No voxel"
        in Page(lz.activation_report(silent, tmp_path / "none.html", [1, -1], fdr=1e-4)).text
    )

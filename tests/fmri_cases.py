"""Designs and noise for the fMRI tests and benchmark."""

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import latentzoo as lz

AFFINE = np.array([[-3.0, 0, 0, 40], [0, 3, 0, -60], [0, 0, 4, -10], [0, 0, 0, 1]])
EVENTS = pd.DataFrame(
    {"onset": [12.0, 50, 95, 130, 170, 205], "duration": 16.0, "trial_type": ["face", "house"] * 3}
)


def image(values, tr=2.0, unit="sec"):
    made = nib.Nifti1Image(values, AFFINE)
    made.header.set_xyzt_units("mm", unit)
    made.header["pixdim"][4] = tr
    return made


def scans(seed=0, events=EVENTS, late=3.0, size=30.0):
    """The first row of voxels answers to faces and the second to houses, `late` seconds late."""
    values = serial_noise(np.random.default_rng(seed), (6, 5, 2, 120), smoothness=0)
    design = make_first_level_design_matrix(
        2.0 * np.arange(120), events.assign(onset=events.onset + late), "spm"
    )
    for row, name in enumerate(["face", "house"]):
        values[row] += size * np.asarray(design.get(name, 0.0))
    return values


def icm(*args, **options):
    return lz.fit(lz.fmri_activation(*args, **options), "icm", progressbar=False)


def volume(idata, *args, **options):
    return lz.activation_map(idata, *args, **options).get_fdata()


def haxby_run(folder, run):
    """One slice, its mask, and the events as listed with all categories as one condition."""
    folder = folder / "haxby2001"
    events = pd.read_csv(folder / f"run{run:02}_events.tsv", sep="\t").assign(trial_type="any")
    return nib.load(folder / f"run{run:02}_bold_slice.nii.gz"), folder / "mask_slice.nii.gz", events


def invented_design(rng, seconds, regular):
    """Blocks that never happened, at random or with a fixed period away from Haxby's 36 s."""
    if regular:
        period = rng.uniform(20, 80)
        period += 10 * (period > 31)
        onsets = np.arange(rng.uniform(0, period), seconds - 5, period)
        return pd.DataFrame({"onset": onsets, "duration": period * rng.uniform(0.35, 0.6)})
    edges = np.cumsum(rng.uniform(10, 35, (40, 2)).ravel()).reshape(-1, 2)
    edges = edges[edges[:, 0] < seconds - 5]
    return pd.DataFrame({"onset": edges[:, 0], "duration": edges[:, 1] - edges[:, 0]})


def serial_noise(rng, shape, rho=0.5, smoothness=1.0, white=0.5):
    """Noise that is smooth in space, and in time an autoregression plus white noise."""
    slow = lfilter(
        [np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal((*shape[:3], shape[3] + 50))
    )
    noise = slow[..., 50:] + white * rng.standard_normal(shape)
    noise = gaussian_filter(noise, (smoothness,) * 3 + (0,))
    return 1000 + 10 * noise / noise.std()


def z_values(bold, events, method="icm", statistic="z", **options):
    """Fit, and return the map inside the mask."""
    idata = lz.fit(
        lz.fmri_activation(bold, events, **options), method, progressbar=False, random_seed=0
    )
    return (
        lz.activation_map(idata, statistic=statistic)
        .get_fdata()
        .ravel()[idata.posterior["channel"]]
    )


def resting_runs(folder, name):
    """Return a resting set's (region, 1, 1, scan) runs and their TR; HCP's in thirds."""
    file = {"cni": "cni_rest_roi/cc200.npz", "hcp": "hcp_rest_roi/hcp.npz"}[name]
    with np.load(folder / file) as saved:
        bold, tr = saved["bold"].astype(float), float(saved["tr"])
    runs = bold.reshape(-1, 400, bold.shape[2]) if name == "hcp" else bold
    return [run.T[:, None, None] for run in runs], tr


def resting_design(rng, seconds, kind):
    """Blocks with a period of 20 or 46 s at a random phase, or 25 random events."""
    if kind == "events":
        return pd.DataFrame({"onset": np.sort(rng.uniform(0, seconds - 15, 25)), "duration": 1.0})
    onsets = np.arange(rng.uniform(0, kind), seconds - 5, kind)
    return pd.DataFrame({"onset": onsets, "duration": kind / 2})


def with_response(rng, bold, events, tr, size, late=0.0):
    """Add SPM's response, with `size` times a region's deviation, to a fifth of the regions."""
    times, moved = tr * np.arange(bold.shape[3]), events.assign(onset=events.onset + late)
    response = make_first_level_design_matrix(times, moved.assign(trial_type="a"), "spm")["a"]
    active = rng.permutation(len(bold)) < len(bold) // 5
    added = (response - response.mean()).to_numpy() / response.std()
    return bold + size * active[:, None, None, None] * bold.std(3, keepdims=True) * added, active

"""Designs and noise for the fMRI tests and benchmark."""

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import latentzoo as lz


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

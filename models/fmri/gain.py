"""Each run's unit of intensity."""

import numpy as np

from latentzoo.models.common.checks import warn
from latentzoo.samplers.kernels.dense import Array

_BRIGHT = 5.0  # a mean of so many times the noise is a brightness, not a change from a baseline
_NOISIER = 2.0  # by more than this, one run is hardly noisier than another in the same units


def run_gains(sample: Array, design: Array, lengths: tuple[int, ...]) -> Array | None:
    """Return each run's gain over the first's, from some (scan, voxel) values."""
    if len(lengths) == 1:
        return None
    basis, starts = np.linalg.qr(design)[0], np.cumsum([0, *lengths[:-1]])
    freedom = np.maximum(np.add.reduceat(1.0 - (basis**2).sum(axis=1), starts), 1.0)
    squares = np.add.reduceat((sample - basis @ (basis.T @ sample)) ** 2, starts)
    noise = np.maximum(np.sqrt(squares / freedom[:, None]), np.finfo(float).tiny)
    mean = np.add.reduceat(sample, starts) / np.array(lengths)[:, None]
    bright = (mean > _BRIGHT * noise).all(axis=0)
    by_noise = np.median(np.log(noise) - np.log(noise[0]), axis=1)
    if bright.mean() > 0.5:
        by_mean = np.median(np.log(mean[:, bright] / mean[0, bright]), axis=1)
        # A gain scales the noise with the mean; an added constant does not.
        scaled = np.abs(by_mean - by_noise) < np.maximum(np.abs(by_noise), np.log(_NOISIER))
        return np.exp(by_mean * scaled)
    if not (apart := np.abs(by_noise) > np.log(_NOISIER)).any():
        return None
    gain = np.exp(by_noise * apart)
    warn(
        f"`bold` has runs whose noise differs by factors of {', '.join(f'{g:.3g}' for g in gain)}, "
        "and no mean brightness to tell why. They are taken to be in different units. If they are "
        "not, leave out the noisy runs, or add 100 times the largest noise to every value."
    )
    return gain

"""The prior of fMRI activation with a learned response."""

from dataclasses import dataclass

import numpy as np

from latentzoo.models.common.checks import finite_array, positive_number
from latentzoo.models.fmri.experiment import Experiment
from latentzoo.samplers.fmri.frequencies import some_voxels
from latentzoo.samplers.fmri.modes import delays
from latentzoo.samplers.fmri.noise import SerialNoise
from latentzoo.samplers.fmri.problem import Prior
from latentzoo.samplers.fmri.response import Sampled, Shape
from latentzoo.samplers.fmri.spectrum import Doubt, estimate_noise
from latentzoo.samplers.kernels.dense import Array

_HELD = np.array([[-0.005, 0.005], [-0.001, 0.001], [0.0, 0.001]])
_LIMITS = {"peak": (-30.0, 40.0), "width": (0.25, 4.0), "undershoot": (0.0, 0.8)}


@dataclass(frozen=True, kw_only=True)
class FmriPrior:
    """The prior of `fmri_activation`.

    The response is SPM's double gamma, moved, stretched and with its undershoot scaled. Each of
    the three has a Beta prior over a range, highest at or near SPM's value. If `hrf` is an array,
    that takes SPM's place, and is held fixed in each respect whose range is left at its default.

    Parameters
    ----------
    peak : (float, float)
        Seconds from an event to the peak of the response; SPM's is 5. Early and negative values
        allow for onsets that are listed late.
    width : (float, float)
        The stretch in time; SPM's is 1.
    undershoot : (float, float)
        The area of the undershoot over that of the peak; SPM's is 1/6.
    effect_scale : float
        The size of the time course that one coefficient may add, as a multiple of the size of
        its voxel's whole time course.
    noise_df : float
        The weight, in scans, of the guess at each voxel's noise variance.

    Examples
    --------
    >>> import latentzoo as lz
    >>> scans = lz.datasets.simulate_activation(random_seed=0)
    >>> prior = lz.FmriPrior(peak=(-4, 6))
    >>> model = lz.fmri_activation(scans.bold, scans.events, scans.tr, prior=prior)
    """

    peak: tuple[float, float] = (-5.0, 15.0)
    width: tuple[float, float] = (0.5, 2.0)
    undershoot: tuple[float, float] = (0.0, 0.6)
    effect_scale: float = 10.0
    noise_df: float = 1.0


def response_bounds(prior: FmriPrior, shape: Shape) -> Array:
    """Return the checked (3, 2) ranges."""
    for name, (least, most) in _LIMITS.items():
        pair = finite_array(getattr(prior, name), f"prior.{name}")
        if pair.shape != (2,) or not least <= pair[0] < pair[1] <= most:
            raise ValueError(
                f"`prior.{name}` is {getattr(prior, name)!r}. Pass a range (low, high) within "
                f"{least:g} to {most:g}; a narrow one all but fixes the value."
            )
    bounds = np.array([getattr(prior, name) for name in _LIMITS], dtype=float)
    if isinstance(shape, Sampled):
        unstated = (bounds == [getattr(FmriPrior, name) for name in _LIMITS]).all(axis=1)
        bounds[unstated] = (shape.usual[:, None] + _HELD)[unstated]
    return bounds


def _pilot_reference(data: Array, covariates: Array, candidates: Array) -> Array:
    """Return the (n, m) candidate that explains most of the voxels' variance."""
    basis = np.linalg.qr(covariates)[0]
    residual = data - basis @ (basis.T @ data)
    spans = np.linalg.qr(candidates - basis @ (basis.T @ candidates))[0]
    weight = 1.0 / np.einsum("tj,tj->j", residual, residual)
    return candidates[np.argmax([((span.T @ residual) ** 2 @ weight).sum() for span in spans])]


def resolve_prior(
    prior: FmriPrior, data: Array, covariates: Array, experiment: Experiment, full_noise: bool
) -> tuple[Prior, SerialNoise, Doubt]:
    """Scale the prior to the data, and estimate the correlation between scans."""
    shape, paradigm = experiment.shape, experiment.paradigm
    bounds, baseline = response_bounds(prior, shape), data.mean(axis=0)
    lags, some = shape.lag_grid(bounds), some_voxels(len(baseline), 20_000)
    taps = np.array([shape.kernel(lags, *response) for response in delays(bounds, shape.usual)])
    candidates = np.moveaxis(paradigm.lagged(lags) @ taps.T, -1, 0)
    pilot = _pilot_reference(data[:, some] - baseline[some], covariates, candidates)
    # Shared noise may have chosen that delay, and real activation must not pass for noise.
    spare = len(data) - covariates.shape[1]
    if 10 * pilot.shape[1] < spare:
        pilot = np.hstack([pilot, paradigm.lagged(lags) @ shape.kernel(lags, *shape.usual)])
    serial, doubt, variance = estimate_noise(
        data, np.hstack([covariates, pilot]), paradigm.lengths, paradigm.tr, pooled=full_noise
    )
    size = positive_number(prior.effect_scale, "prior.effect_scale")
    df = positive_number(prior.noise_df, "prior.noise_df")
    spread = size**2 * np.asarray(sum((scan - baseline) ** 2 for scan in data))
    if full_noise:
        noise = np.array(df + len(variance) - 1), np.diag(df * variance)
    else:
        noise = np.array(df), df * variance
    return Prior(bounds, baseline, spread, *noise), serial, doubt

"""The records that the GPFA kernels pass around."""

from typing import NamedTuple

from latentzoo.samplers.kernels.dense import Array

COEF_VAR = 100.0
"""The prior variance of a standardised offset or confound's coefficient."""


class Prior(NamedTuple):
    """The prior in standardised units, and the standardisation."""

    centre: Array  # (q,) subtracted from the data
    scale: Array  # (q,) and then divided into them
    whiten: Array  # (c, c) turns the intercept and confounds into the standardised design
    loading_var: float
    noise_df: float
    noise_scale: Array  # (q,)
    timescale: Array  # (3,) median, spread of the logit, and upper bound; seconds
    white: Array  # (3,) likewise; a spread of zero fixes it at the median
    shape_mean: Array  # (k,) where the pooled shape is centred
    shape_sd: Array  # (k,) of regions around the pooled shape
    pooled_sd: Array  # (k,), or empty if the pooled shape is fixed
    taps: Array  # (L,) or (q, L): the fixed kernels, or the centre of smooth ones
    basis: Array  # (L, k) for smooth kernels


class Parameters(NamedTuple):
    """Everything but the latents, unconstrained."""

    coef: Array  # (q, c)
    loading: Array  # (q, m)
    log_noise: Array  # (q,)
    shape: Array  # (q, k)
    timescale: Array  # (m,) logit of its share of the upper bound
    white: Array  # (m,) logit, or empty if fixed
    pooled: Array  # (k,) or empty

"""The records that the GPFA kernels pass around."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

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
    shape_mean: Array  # (s,) where the pooled shape is centred
    shape_sd: Array  # (s,) of regions around the pooled shape
    pooled_sd: Array  # (s,), or empty if the pooled shape is fixed
    taps: Array  # (L,) or (q, L): the fixed kernels, or the centre of smooth ones
    basis: Array  # (L, s) for smooth kernels
    ar_sd: Array = np.empty(0)  # (p,) of regions around the pooled autoregression
    pooled_ar_sd: Array = np.empty(0)  # (p,)
    factor_var: Array = np.empty(0)  # (u,) of the loadings on each noise factor


class Parameters(NamedTuple):
    """Everything but the latents, unconstrained."""

    coef: Array  # (q, c)
    loading: Array  # (q, k)
    log_noise: Array  # (q,) of the innovations' variance
    shape: Array  # (q, s)
    ar: Array  # (q, p) inverse tanh of the partial autocorrelations
    timescale: Array  # (m,) logit of its share of the upper bound
    white: Array  # (m,) logit, or empty if fixed
    pooled: Array  # (s,) or empty
    pooled_ar: Array  # (p,)


def likelihood_gradient(state: Parameters, regional: Sequence[Array], process: Array) -> Parameters:
    """Join the slopes from `coef` to `ar` with the (2, m) in the logits; pooled values get none."""
    pooled = np.zeros_like(state.pooled), np.zeros_like(state.pooled_ar)
    return Parameters._make([*regional, process[0], process[1, : state.white.size], *pooled])


class Density(NamedTuple):
    """A log likelihood with the latents integrated out."""

    value: Callable[[Parameters], float]
    with_gradient: Callable[[Parameters], tuple[float, Parameters]]

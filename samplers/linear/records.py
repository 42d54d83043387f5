"""The records that the linear kernels pass around."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.kernels.dense import Array

# How the prior covariance of C is structured.
CONJUGATE, BY_CHANNEL, DENSE = range(3)

# What a pass does with the latents: draw them (Gibbs), take their mode (ICM), take their mean
# and covariance (EM), or take their mean alone.
DRAW, MODE, EXPECT, MEAN = range(4)


class Rows(NamedTuple):
    """The data, sorted into groups that share a pattern of missing entries.

    A large group is stored as the triangular factor of its rows, which has the same
    cross-products. The group's filled rows may be followed by spare ones, zero in the data, that
    carry the part of the latents' cross-products which the filled rows cannot.
    """

    design: Array  # (row, k); kernels overwrite the columns of S
    data: Array  # (row, p); zero where missing, or imputed under full noise
    source_mean: Array  # (row, m)
    first: NDArray[np.int64]  # (group + 1,) where each group begins
    filled: NDArray[np.int64]  # (group,) rows before the spare ones
    size: Array  # (group,) rows of the original data
    observed: NDArray[np.bool_]  # (group, p)
    channel_count: Array  # (p,) observed entries
    total: float  # n


class Prior(NamedTuple):
    """The prior in the form that kernels use."""

    structure: int
    coef_mean: Array  # (p, k)
    coef_precision: Array  # (1, k, k) conjugate, (p, k, k) by channel, (1, pk, pk) dense
    full_noise: bool
    shared_noise: bool  # one variance, repeated for every channel in the arrays
    noise_df: Array  # (p,), all equal under full noise
    noise_scale: Array  # (p, p), or (p, 1) for diagonal noise
    free_source_cov: bool
    source_df: float
    source_scale: Array  # (m, m)
    centred: bool  # S0 is zero
    isotropic: bool  # no rotation of the latents changes the posterior
    coupled: int  # past so many columns of C, a prior by channel is diagonal


class Parameters(NamedTuple):
    """Everything but the latents. Kernels update these arrays in place."""

    coef: Array  # (p, k)
    noise: Array  # (p, p), or (p, 1) for diagonal noise
    source_cov: Array  # (m, m)

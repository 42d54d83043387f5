"""The linear family's prior, as its kernels take it."""

from typing import NamedTuple

from latentzoo.samplers.kernels.dense import Array

# How the prior covariance of C is structured.
CONJUGATE, BY_CHANNEL, DENSE = range(3)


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

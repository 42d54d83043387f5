"""The conjugate updates of variances and covariances, callable from Python."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.draws import inverse_chi_square, inverse_wishart


@entry_point
def update_variances(rng: Generator, df: Array, scale: Array, draw: bool) -> Array:
    """Draw from one-dimensional inverse Wisharts, or take their modes."""
    out = np.empty(df.shape[0])
    for j in range(df.shape[0]):
        out[j] = inverse_chi_square(rng, df[j], scale[j], draw)
    return out


@entry_point
def update_covariance(rng: Generator, df: float, scale: Array, draw: bool) -> Array:
    """Draw from an inverse Wishart, or take its mode."""
    return inverse_wishart(rng, df, scale, draw)

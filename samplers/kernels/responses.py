"""The regression and variance blocks for many responses at once, callable from Python."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.draws import gaussian, inverse_chi_square, inverse_wishart
from latentzoo.samplers.kernels.regression import response_conditional


@entry_point
def update_responses(
    rng: Generator,
    grams: Array,
    moments: Array,
    variances: Array,
    prior_precision: Array,
    draw: bool,
) -> Array:
    """Draw each response's coefficients, or take their mode, under one centred normal prior."""
    out, zero = np.empty(moments.shape), np.zeros(moments.shape[1])
    for j in range(moments.shape[0]):
        factor, linear = response_conditional(
            grams[j], moments[j], variances[j], prior_precision, zero
        )
        gaussian(rng, factor, linear, draw)
        for c in range(moments.shape[1]):
            out[j, c] = linear[c]
    return out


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

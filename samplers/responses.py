"""The regression and variance blocks for many responses at once, callable from Python."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.compiling import entry_point
from latentzoo.samplers.dense import Array
from latentzoo.samplers.draws import gaussian, inverse_chi_square
from latentzoo.samplers.regression import response_conditional


@entry_point
def draw_responses(
    rng: Generator, grams: Array, moments: Array, variances: Array, prior_precision: Array
) -> Array:
    """Draw each response's coefficients, under one normal prior centred on zero."""
    out, zero = np.empty(moments.shape), np.zeros(moments.shape[1])
    for j in range(moments.shape[0]):
        factor, linear = response_conditional(
            grams[j], moments[j], variances[j], prior_precision, zero
        )
        gaussian(rng, factor, linear, True)
        for c in range(moments.shape[1]):
            out[j, c] = linear[c]
    return out


@entry_point
def draw_variances(rng: Generator, df: Array, scale: Array) -> Array:
    """Draw from one-dimensional inverse Wisharts."""
    out = np.empty(df.shape[0])
    for j in range(df.shape[0]):
        out[j] = inverse_chi_square(rng, df[j], scale[j], True)
    return out

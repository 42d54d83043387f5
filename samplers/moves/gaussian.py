"""The Gaussian block: a joint draw from any factor of a precision, and the regressions' precisions.

In ``X = Z C' + E``, coefficients are flattened one response after another, so entry ``(j, c)`` is
at ``j k + c``. Their prior ignores the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point, kernel, leaf
from latentzoo.samplers.kernels.dense import Array, apply, cholesky, inner, product
from latentzoo.samplers.kernels.draws import gaussian


class Conditional(NamedTuple):
    """A normal distribution, however its precision was factorised, seen from some origin."""

    way: Array  # to the mean, whitened
    half_log_det: float  # of the precision
    colour: Callable[[Array], Array]  # turns a whitened step, which it may overwrite, into a step

    def step(self, rng: Generator | None, overshoot: float = 0.0) -> Array:
        """Return the step to a draw or, without a generator, to the mean.

        With `overshoot` the origin must be the present value, and this is Adler's (1981)
        overrelaxation. Blocks that hold each other back then travel instead of wandering.
        """
        noise = 0.0 if rng is None else rng.standard_normal(self.way.shape)
        if overshoot:
            return self.colour((1.0 + overshoot) * self.way + np.sqrt(1.0 - overshoot**2) * noise)
        return self.colour(self.way + noise)


@leaf
def response_conditional(
    gram: Array,
    moment: Array,
    variance: float,
    prior_precision: Array,
    prior_mean: Array,
    out: tuple[Array, Array],
) -> None:
    """Fill `out` with the precision and the linear term of one response's coefficients.

    `gram` is ``Z'Z`` and `moment` is ``Z'x``.
    """
    (precision, linear), weight = out, 1.0 / variance
    for a in range(len(gram)):
        linear[a] = weight * moment[a] + inner(prior_precision[a], prior_mean)
        for b in range(len(gram)):
            precision[a, b] = prior_precision[a, b] + weight * gram[a, b]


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
    coef, zero = np.empty(moments.shape), np.zeros(moments.shape[1])
    precision = np.empty(prior_precision.shape)
    for j in range(moments.shape[0]):
        out = precision, coef[j]
        response_conditional(grams[j], moments[j], variances[j], prior_precision, zero, out)
        gaussian(rng, cholesky(precision), coef[j], draw)
    return coef


@kernel
def joint_conditional(
    grams: Array, moments: Array, noise_precision: Array, prior_precision: Array, prior_mean: Array
) -> tuple[Array, Array]:
    """Return the precision's factor and the linear term of all coefficients together.

    `moments` is ``X'Z``. `grams` holds one ``Z'Z``, or one for each response when the noise is
    diagonal and responses were observed on different rows.
    """
    p, k = moments.shape
    precision = prior_precision.copy()
    linear = apply(prior_precision, prior_mean.ravel())
    weighted = product(noise_precision, moments)
    for i in range(p):
        gram = grams[i % grams.shape[0]]
        for a in range(k):
            linear[i * k + a] += weighted[i, a]
            for j in range(p):
                for b in range(k):
                    precision[i * k + a, j * k + b] += noise_precision[i, j] * gram[a, b]
    return cholesky(precision), linear

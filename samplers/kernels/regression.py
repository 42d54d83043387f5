"""The Gaussian regression block: ``X = Z C' + E`` with a prior on ``C`` that ignores the noise.

Coefficients are flattened one response after another, so entry ``(j, c)`` is at ``j k + c``.
"""

import numpy as np

from latentzoo.samplers.kernels.compiling import kernel
from latentzoo.samplers.kernels.dense import Array, apply, cholesky, product


@kernel
def response_conditional(
    gram: Array, moment: Array, variance: float, prior_precision: Array, prior_mean: Array
) -> tuple[Array, Array]:
    """Return the precision's factor and the linear term of one response's coefficients.

    `gram` is ``Z'Z`` and `moment` is ``Z'x``.
    """
    k = gram.shape[0]
    precision = np.empty((k, k))
    linear = apply(prior_precision, prior_mean)
    weight = 1.0 / variance
    for a in range(k):
        linear[a] += weight * moment[a]
        for b in range(k):
            precision[a, b] = prior_precision[a, b] + weight * gram[a, b]
    return cholesky(precision), linear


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

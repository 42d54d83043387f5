"""Random weights, given which a binomial or a Student density is normal."""

from typing import Any

import numpy as np
from numpy.random import Generator
from polyagamma import random_polyagamma

from latentzoo.samplers.kernels.compiling import leaf
from latentzoo.samplers.kernels.dense import Array

_LARGE_LOGIT = 40.0
"""From here on a weight is inverse Gaussian, but for a probability of ``exp(-logit)``."""


def polya_gamma_weights(rng: Generator | None, trials: Array, logits: Array) -> Array:
    """Draw binomial logits' precisions (Polson, Scott and Windle 2013), or take their means."""
    size = np.abs(logits)
    if rng is None:
        half = np.maximum(size, 1e-8) / 2
        return trials * np.tanh(half) / (4 * half)
    if size.max(initial=0.0) < _LARGE_LOGIT and trials.all():
        return random_polyagamma(trials, size, method="devroye", random_state=rng)
    if not np.isfinite(size).all():  # the rejection sampler would never return
        raise FloatingPointError(
            "A logit is not finite. Rescale its predictors, or narrow their priors."
        )
    weights = np.zeros(len(size))
    # The package overflows at a logit of 177, and its default is approximate for many trials.
    if len(usual := np.flatnonzero(trials * (size < _LARGE_LOGIT))):
        weights[usual] = random_polyagamma(
            trials[usual], size[usual], method="devroye", random_state=rng
        )
    if len(large := np.flatnonzero(trials * (size >= _LARGE_LOGIT))):
        weights[large] = rng.wald(trials[large] / (2 * size[large]), trials[large] ** 2 / 4)
    return weights


@leaf
def student_conditional(df: Any, standard: Any) -> tuple[Any, Any]:
    """Return the shape and rate of the gamma precision of a standardised Student residual."""
    return 0.5 * (df + 1.0), 0.5 * (df + standard**2)


def student_weights(rng: Generator | None, df: Any, standard: Array) -> Array:
    """Draw those precisions or, without a generator, take their means."""
    shape, rate = student_conditional(df, standard)
    return (shape if rng is None else rng.standard_gamma(shape, rate.shape)) / rate

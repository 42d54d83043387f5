"""Random weights, given which a binomial or a Student term is normal.

They are drawn at the start of each sweep, because NUTS works with them integrated out.
"""

from typing import Protocol

import numpy as np
from numpy.random import Generator
from polyagamma import random_polyagamma
from pytensor.graph.basic import Variable

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.read.expressions import Values

_LARGE_LOGIT = 40.0
"""From here on a weight is inverse Gaussian, but for a probability of ``exp(-logit)``."""


class Mixing(Protocol):
    """The distribution of the weights, given each entry's standardised residual."""

    kind: str
    parameters: tuple[Variable, ...]

    def draw(self, values: Values, standard: Array, rng: Generator | None) -> Array:
        """Draw the weights or, without a generator, return their means."""

    def log_density(self, values: Values, standard: Array, weights: Array) -> float:
        """Return the part of their log density that depends on the residuals."""


class PolyaGamma:
    """For binomial outcomes, whose "residual" is the logit (Polson, Scott and Windle 2013)."""

    kind = "Polya-Gamma weights"

    def __init__(self, trials: Array) -> None:
        self.trials, self.parameters = trials, tuple[Variable, ...]()

    def draw(self, values: Values, standard: Array, rng: Generator | None) -> Array:
        if rng is None:
            half = np.maximum(np.abs(standard), 1e-8) / 2
            return self.trials * np.tanh(half) / (4 * half)
        if not np.isfinite(standard).all():  # the rejection sampler would never return
            raise FloatingPointError(
                "A logit is not finite. Rescale its predictors, or narrow their priors."
            )
        logit, weights = np.abs(standard), np.zeros(len(standard))
        # The package overflows at a logit of 177, and its default is approximate for many trials.
        usual = np.flatnonzero(self.trials * (logit < _LARGE_LOGIT))
        if len(usual):
            weights[usual] = random_polyagamma(
                self.trials[usual], logit[usual], method="devroye", random_state=rng
            )
        if len(large := np.flatnonzero(self.trials * (logit >= _LARGE_LOGIT))):
            trials = self.trials[large]
            weights[large] = rng.wald(trials / (2 * logit[large]), trials**2 / 4)
        return weights

    def log_density(self, values: Values, standard: Array, weights: Array) -> float:
        log_cosh = np.logaddexp(standard / 2, -standard / 2)
        return float(self.trials @ log_cosh - weights @ standard**2 / 2)


class Student:
    """Student's t is a normal with a gamma-distributed precision."""

    kind = "gamma weights"

    def __init__(self, df: Variable) -> None:
        self.parameters: tuple[Variable, ...] = (df,)

    def _gamma(self, values: Values, standard: Array) -> tuple[Array, Array]:
        df = values[self.parameters[0]].ravel()
        return (df + 1) / 2, (df + standard**2) / 2

    def draw(self, values: Values, standard: Array, rng: Generator | None) -> Array:
        shape, rate = self._gamma(values, standard)
        return (shape if rng is None else rng.standard_gamma(shape)) / rate

    def log_density(self, values: Values, standard: Array, weights: Array) -> float:
        shape, rate = self._gamma(values, standard)
        return float(shape @ np.log(rate) - rate @ weights)

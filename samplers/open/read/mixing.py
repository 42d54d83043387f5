"""Random weights, given which a binomial or a Student term is normal.

They are drawn at the start of each sweep, because NUTS works with them integrated out.
"""

from typing import Protocol

import numpy as np
from numpy.random import Generator
from pytensor.graph.basic import Variable

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.augmentation import (
    polya_gamma_weights,
    student_conditional,
    student_weights,
)
from latentzoo.samplers.open.read.expressions import Values


class Mixing(Protocol):
    """The distribution of the weights, given each entry's standardised residual."""

    kind: str
    parameters: tuple[Variable, ...]

    def draw(self, values: Values, standard: Array, rng: Generator | None) -> Array:
        """Draw the weights or, without a generator, return their means."""

    def log_density(self, values: Values, standard: Array, weights: Array) -> float:
        """Return the part of their log density that depends on the residuals."""


class PolyaGamma:
    """For binomial outcomes, whose "residual" is the logit."""

    kind = "Polya-Gamma weights"

    def __init__(self, trials: Array) -> None:
        self.trials, self.parameters = trials, tuple[Variable, ...]()

    def draw(self, values: Values, standard: Array, rng: Generator | None) -> Array:
        return polya_gamma_weights(rng, self.trials, standard)

    def log_density(self, values: Values, standard: Array, weights: Array) -> float:
        log_cosh = np.logaddexp(standard / 2, -standard / 2)
        return float(self.trials @ log_cosh - weights @ standard**2 / 2)


class Student:
    """Student's t is a normal with a gamma-distributed precision."""

    kind = "gamma weights"

    def __init__(self, df: Variable) -> None:
        self.parameters: tuple[Variable, ...] = (df,)

    def draw(self, values: Values, standard: Array, rng: Generator | None) -> Array:
        return student_weights(rng, values[self.parameters[0]].ravel(), standard)

    def log_density(self, values: Values, standard: Array, weights: Array) -> float:
        shape, rate = student_conditional(values[self.parameters[0]].ravel(), standard)
        return float(shape @ np.log(rate) - rate @ weights)

"""The arrays that the kernels take."""

from typing import NamedTuple

import numpy as np

from latentzoo.samplers.kernels.dense import Array


class Sums(NamedTuple):
    """Each group's size and means, and the products of deviations from those means."""

    size: Array
    x: Array
    y: Array
    within: Array  # (2, 2), of x and y, over all the groups

    def select(self, groups: np.ndarray, within: Array) -> "Sums":
        """Return some of the groups, given their own products."""
        return Sums(self.size[groups], self.x[groups], self.y[groups], within)


class Prior(NamedTuple):
    """A Gaussian on ``(b, theta)``, and ``s^-power exp(-rate s^2 / 2)`` on sigma and on tau."""

    precision: Array
    shift: Array
    power: Array
    rate: Array

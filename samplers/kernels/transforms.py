"""NumPy versions of the PyMC transforms that the graphs use.

Compiling PyMC's own would cost more than most fits.
"""

from collections.abc import Mapping
from functools import cache
from math import isqrt, prod

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from latentzoo.samplers.kernels.dense import Array

type Description = str | tuple[float, float] | None
"""A transform's name in PyMC, or the two bounds of an interval."""


@cache
def _triangle(d: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the flat positions of the lower triangle, and of the diagonal within it."""
    row, col = np.tril_indices(d)
    return row * d + col, np.flatnonzero(row == col)


def unconstrain(transform: Description, value: Array) -> Array:
    """Map a natural value to the one that a PyMC point holds."""
    if transform is None:
        return value
    if transform == "log":
        return np.log(value)
    if isinstance(transform, tuple):
        return np.asarray(logit((value - transform[0]) / (transform[1] - transform[0])))
    lower, diagonal = _triangle(value.shape[-1])
    packed = np.linalg.cholesky(value).reshape(*value.shape[:-2], -1).take(lower, axis=-1)
    packed[..., diagonal] = np.log(packed[..., diagonal])
    return packed


def constrain(transform: Description, value: Array) -> Array:
    """Invert `unconstrain`."""
    if transform is None:
        return value
    if transform == "log":
        return np.exp(value)
    if isinstance(transform, tuple):
        return transform[0] + (transform[1] - transform[0]) * expit(value)
    d = (isqrt(8 * value.shape[-1] + 1) - 1) // 2
    lower, diagonal = _triangle(d)
    flat = np.zeros((*value.shape[:-1], d * d))
    flat[..., lower] = value
    flat[..., lower[diagonal]] = np.exp(value[..., diagonal])
    factor = flat.reshape(*value.shape[:-1], d, d)
    return factor @ factor.mT


class Packer:
    """Lays named arrays end to end, each divided by any unit and then unconstrained."""

    def __init__(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        transforms: Mapping[str, Description],
        units: Mapping[str, Array],
    ) -> None:
        self._parts, stop = [], 0
        for name, shape in shapes.items():
            how = transforms.get(name)
            packed = (shape[0] * (shape[0] + 1) // 2,) if how == "cholesky-cov" else shape
            start, stop = stop, stop + prod(packed)
            self._parts.append((name, how, units.get(name, 1.0), slice(start, stop), packed))

    def pack(self, values: Mapping[str, Array]) -> Array:
        """Return the vector. Values that were given no shape are left out."""
        parts = [unconstrain(how, values[name] / unit) for name, how, unit, _, _ in self._parts]
        return np.concatenate(parts, axis=None)

    def unpack(self, vector: Array) -> dict[str, Array]:
        """Invert `pack`."""
        return {
            name: np.asarray(constrain(how, vector[span].reshape(packed)) * unit)
            for name, how, unit, span, packed in self._parts
        }

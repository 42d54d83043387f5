"""Stationary autoregressions, given by the inverse tanh of their partial autocorrelations."""

from collections.abc import Callable

import numpy as np

from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array

_STEP = 1e-30


def log_innovation_share(ar: Array) -> Array:
    """Return the log of the innovations' variance over the process's."""
    return -2.0 * np.log(np.cosh(ar)).sum(axis=-1)


def polynomials(ar: Array) -> Array:
    """Return (order, ..., lag) filters that leave the error of the best prediction of each order.

    This is Levinson's recursion. Each filter begins with a one, and the last whitens the process.
    """
    p, partial = ar.shape[-1], np.tanh(ar)
    out = np.zeros((p + 1, *ar.shape[:-1], p + 1), dtype=ar.dtype)
    out[..., 0] = 1.0
    for order in range(1, p + 1):
        shorter = out[order - 1, ..., : order + 1]
        out[order, ..., : order + 1] = shorter - partial[..., order - 1, None] * shorter[..., ::-1]
    return out


@entry_point
def _yule_walker(filters: Array, out: Array) -> None:
    p = filters.shape[0] - 1
    for i in range(out.shape[0]):
        out[i, 0] = 1.0
        for lag in range(1, out.shape[1]):
            order = min(lag, p)
            for j in range(1, order + 1):
                out[i, lag] -= filters[order, i, j] * out[i, lag - j]


def autocovariances(ar: Array, count: int) -> Array:
    """Return (..., count) covariances by lag, for innovations of variance one."""
    filters = polynomials(ar).reshape(ar.shape[-1] + 1, -1, ar.shape[-1] + 1)
    out = np.zeros((filters.shape[1], count), dtype=ar.dtype)
    _yule_walker(filters, out)
    return out.reshape(*ar.shape[:-1], count) * np.exp(-log_innovation_share(ar))[..., None]


def slopes(function: Callable[[Array], Array], ar: Array) -> Array:
    """Return the (p, q, ...) derivatives of a function of each region's `ar`, by a complex step."""
    return function(ar + 1j * _STEP * np.eye(ar.shape[1])[:, None]).imag / _STEP

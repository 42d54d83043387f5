"""Matrices whose rows are padded to whole vectors, and their products.

For the thin products of a time series these ran 2 to 4 times as fast as OpenBLAS on an AMD EPYC,
and for 8 x 8 blocks a call into BLAS costs more than the product.
"""

from typing import Any

import numpy as np
from numba.core import config
from numba.core.codegen import get_host_cpu_features

from latentzoo.samplers.kernels.compiling import entry_point, kernel, leaf
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.lanes import WIDTH, load, repeat, store, width_of, zeros_for

_CHUNK = 64  # rows that stay in the cache
_MANY_REGISTERS = "+avx512f" in (config.CPU_FEATURES or get_host_cpu_features())
"""Eight sums at once keep the multipliers busy. Narrower registers do so with four, and run out."""


@leaf
def padded_size(size: int) -> int:
    """Round up to whole vectors."""
    return (size + WIDTH - 1) // WIDTH * WIDTH


@kernel
def padded(a: Array) -> Array:
    """Return a copy of a matrix, with zeros that fill its rows up to whole vectors."""
    out = np.zeros((a.shape[0], padded_size(a.shape[1])))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = a[i, j]
    return out


@kernel
def trimmed(a: Array, columns: int) -> Array:
    """Invert `padded`."""
    out = np.empty((a.shape[0], columns))
    for i in range(a.shape[0]):
        for j in range(columns):
            out[i, j] = a[i, j]
    return out


@leaf
def accumulate(out: Array, weight: float, a: Array, b: Array) -> None:
    """Add ``weight * a b`` to `out`, which like `b` is padded; `a` may be any view.

    The product is over the rows of `b` and the rows of `out`; `a` may be larger.
    """
    rows, inner = out.shape[0], b.shape[0]
    for j in range(0, out.shape[1], width_of(out)):
        i = 0
        while _MANY_REGISTERS and i + 8 <= rows:
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros_for(out)
            for c in range(inner):
                row = load(b, (c, j))
                s0 = s0 + repeat(a, (i, c)) * row
                s1 = s1 + repeat(a, (i + 1, c)) * row
                s2 = s2 + repeat(a, (i + 2, c)) * row
                s3 = s3 + repeat(a, (i + 3, c)) * row
                s4 = s4 + repeat(a, (i + 4, c)) * row
                s5 = s5 + repeat(a, (i + 5, c)) * row
                s6 = s6 + repeat(a, (i + 6, c)) * row
                s7 = s7 + repeat(a, (i + 7, c)) * row
            _add_four(out, i, j, weight, (s0, s1, s2, s3))
            _add_four(out, i + 4, j, weight, (s4, s5, s6, s7))
            i += 8
        while i + 4 <= rows:
            s0 = s1 = s2 = s3 = zeros_for(out)
            for c in range(inner):
                row = load(b, (c, j))
                s0 = s0 + repeat(a, (i, c)) * row
                s1 = s1 + repeat(a, (i + 1, c)) * row
                s2 = s2 + repeat(a, (i + 2, c)) * row
                s3 = s3 + repeat(a, (i + 3, c)) * row
            _add_four(out, i, j, weight, (s0, s1, s2, s3))
            i += 4
        while i < rows:
            s0 = zeros_for(out)
            for c in range(inner):
                s0 = s0 + repeat(a, (i, c)) * load(b, (c, j))
            store(out, (i, j), load(out, (i, j)) + weight * s0)
            i += 1


@leaf
def _add_four(out: Array, i: int, j: int, weight: float, sums: tuple[Any, ...]) -> None:
    store(out, (i, j), load(out, (i, j)) + weight * sums[0])
    store(out, (i + 1, j), load(out, (i + 1, j)) + weight * sums[1])
    store(out, (i + 2, j), load(out, (i + 2, j)) + weight * sums[2])
    store(out, (i + 3, j), load(out, (i + 3, j)) + weight * sums[3])


@leaf
def clear(a: Array) -> None:
    """Fill a padded matrix with zeros."""
    for i in range(a.shape[0]):
        for j in range(0, a.shape[1], width_of(a)):
            store(a, (i, j), zeros_for(a))


@leaf
def add_row(out: Array, i: int, weight: float, a: Array, k: int) -> None:
    """Add `weight` times row `k` of `a` to row `i` of `out`; both are padded."""
    for j in range(0, out.shape[1], width_of(out)):
        store(out, (i, j), load(out, (i, j)) + weight * load(a, (k, j)))


def pad(a: Array, fill: float = 0.0, width: int = WIDTH) -> Array:
    """Like `padded`, from Python and for any number of axes."""
    out = np.full((*a.shape[:-1], -(-a.shape[-1] // width) * width), fill)
    out[..., : a.shape[-1]] = a
    return out


@entry_point
def thin_product(a: Array, b: Array) -> Array:
    """Return ``a b`` for a long `a` and a small, padded `b`."""
    out = np.zeros((a.shape[0], b.shape[1]))
    for first in range(0, a.shape[0], _CHUNK):
        accumulate(out[first : first + _CHUNK], 1.0, a[first : first + _CHUNK], b)
    return out


@entry_point
def thin_cross(a: Array, b: Array) -> Array:
    """Return ``a' b`` for two long matrices, of which `b` is padded."""
    out = np.zeros((a.shape[1], b.shape[1]))
    for first in range(0, a.shape[0], _CHUNK):
        accumulate(out, 1.0, a[first : first + _CHUNK].T, b[first : first + _CHUNK])
    return out

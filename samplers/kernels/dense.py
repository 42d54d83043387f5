"""Dense linear algebra for kernels.

Most matrices here are a few rows wide, where a plain loop is several times faster than a call
into LAPACK. Arrays are C-contiguous float64 throughout, so that each kernel compiles once.
"""

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.kernels.compiling import kernel, leaf

type Array = NDArray[np.float64]

LAPACK_SIZE = 64


@kernel
def product(a: Array, b: Array) -> Array:
    """Return ``a b``."""
    return np.dot(a, b)


@kernel
def cross(a: Array, b: Array) -> Array:
    """Return ``a' b``."""
    return np.dot(a.T, b)


@kernel
def transpose(a: Array) -> Array:
    """Return ``a'`` as a new C-contiguous array."""
    out = np.empty((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@leaf
def inner(u: Array, v: Array) -> float:
    """Return ``u' v``."""
    total = 0.0
    for i in range(u.shape[0]):
        total += u[i] * v[i]
    return total


@kernel
def apply(a: Array, v: Array) -> Array:
    """Return ``a v``."""
    out = np.empty(a.shape[0])
    for i in range(a.shape[0]):
        total = 0.0
        for j in range(a.shape[1]):
            total += a[i, j] * v[j]
        out[i] = total
    return out


@kernel
def column(a: Array, j: int) -> Array:
    """Return a copy of column `j`."""
    out = np.empty(a.shape[0])
    for i in range(a.shape[0]):
        out[i] = a[i, j]
    return out


@leaf
def add(out: Array, weight: float, a: Array) -> None:
    """Add ``weight * a`` to the matrix `out`."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] += weight * a[i, j]


@leaf
def assign(out: Array, a: Array) -> None:
    """Copy the matrix `a` into `out`; slice assignment is slow to compile."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = a[i, j]


@leaf
def add_outer(out: Array, weight: float, u: Array, v: Array) -> None:
    """Add ``weight * u v'`` to `out`."""
    for i in range(u.shape[0]):
        scaled = weight * u[i]
        for j in range(v.shape[0]):
            out[i, j] += scaled * v[j]


@leaf
def factorise(a: Array) -> bool:
    """Overwrite `a` with its lower Cholesky factor; False if it is not positive definite."""
    d = a.shape[0]
    for j in range(d):
        pivot = a[j, j]
        for c in range(j):
            pivot -= a[j, c] * a[j, c]
        if not pivot > 0.0:
            return False
        a[j, j] = np.sqrt(pivot)
        scale = 1.0 / a[j, j]
        for i in range(j + 1, d):
            total = a[i, j]
            for c in range(j):
                total -= a[i, c] * a[j, c]
            a[i, j] = total * scale
            a[j, i] = 0.0
    return True


@kernel
def cholesky(a: Array) -> Array:
    """Return the lower Cholesky factor."""
    out = a.copy()
    if a.shape[0] > LAPACK_SIZE:
        assign(out, np.linalg.cholesky(a).copy())
    elif not factorise(out):
        raise np.linalg.LinAlgError("Matrix is not positive definite.")
    return out


@leaf
def solve_lower(factor: Array, v: Array) -> None:
    """Overwrite `v` with ``factor^-1 v``."""
    for i in range(v.shape[0]):
        total = v[i]
        for c in range(i):
            total -= factor[i, c] * v[c]
        v[i] = total / factor[i, i]


@leaf
def solve_upper(factor: Array, v: Array) -> None:
    """Overwrite `v` with ``factor^-T v``, for a lower triangular factor."""
    for i in range(v.shape[0] - 1, -1, -1):
        value = v[i] / factor[i, i]
        v[i] = value
        for c in range(i):
            v[c] -= factor[i, c] * value


@kernel
def invert_lower(factor: Array) -> Array:
    """Return the inverse of a lower triangular matrix."""
    d = factor.shape[0]
    out = np.zeros((d, d))
    for i in range(d):
        out[i, i] = 1.0
        for c in range(i):
            weight = factor[i, c]
            for j in range(c + 1):
                out[i, j] -= weight * out[c, j]
        scale = 1.0 / factor[i, i]
        for j in range(i + 1):
            out[i, j] *= scale
    return out


@kernel
def invert(a: Array) -> Array:
    """Return the inverse of a positive definite matrix."""
    root = invert_lower(cholesky(a))
    return cross(root, root)


@leaf
def log_determinant(factor: Array) -> float:
    """Return the log determinant of the matrix with this Cholesky factor."""
    total = 0.0
    for i in range(factor.shape[0]):
        total += np.log(factor[i, i])
    return 2.0 * total

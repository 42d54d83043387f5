"""Block-diagonal matrices."""

import numpy as np

from latentzoo.samplers.kernels.compiling import entry_point
from latentzoo.samplers.kernels.dense import Array, factorise, solve_lower, solve_upper


def diagonal_blocks(a: Array, size: int) -> Array:
    """Return the (..., count, size, size) diagonal blocks of (..., D, D) matrices."""
    count = a.shape[-1] // size
    return np.einsum("...jajb->...jab", a.reshape(*a.shape[:-2], count, size, count, size))


def block_diagonal(blocks: Array) -> Array:
    """Invert `diagonal_blocks`."""
    count, size = blocks.shape[-3], blocks.shape[-1]
    out = np.zeros((*blocks.shape[:-3], count * size, count * size))
    diagonal_blocks(out, size)[...] = blocks
    return out


@entry_point
def factorise_each(blocks: Array) -> Array:
    """Return the lower Cholesky factors of (count, size, size) matrices."""
    out = blocks.copy()
    for k in range(out.shape[0]):
        if not factorise(out[k]):
            raise np.linalg.LinAlgError("Matrix is not positive definite.")
    return out


@entry_point
def solve_each(factors: Array, vectors: Array, transposed: bool) -> Array:
    """Multiply each row of `vectors` by the inverse of its lower factor, or of its transpose."""
    out = vectors.copy()
    for k in range(out.shape[0]):
        if transposed:
            solve_upper(factors[k], out[k])
        else:
            solve_lower(factors[k], out[k])
    return out

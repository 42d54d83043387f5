"""Block-diagonal matrices."""

import numpy as np

from latentzoo.samplers.kernels.dense import Array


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

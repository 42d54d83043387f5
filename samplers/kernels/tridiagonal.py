"""Gaussians whose precision is block tridiagonal, with one block below the diagonal throughout.

The factor has diagonal blocks ``L`` and blocks ``M`` below them. It is stored by node. Usually each
row is a node, but rows whose blocks are the same, as in trials of one design, may share one.
Blocks are padded to (d, whole vectors), and are kept both ways round so that rows do all the work.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.kernels.compiling import entry_point, kernel, leaf
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.lanes import WIDTH, filled, load, repeat, store
from latentzoo.samplers.kernels.padded import accumulate, add_row, clear, padded, trimmed


class Nodes(NamedTuple):
    """Which node each row uses, and which earlier node each one follows (-1 starts a path)."""

    of_row: NDArray[np.int64]
    parent: NDArray[np.int64]
    order: NDArray[np.int64]  # of the rows; taking turns among paths lets their steps overlap


class Factor(NamedTuple):
    """The block Cholesky factor, as (node, d, padded d) arrays."""

    nodes: Nodes
    upper: Array  # L'
    inverse: Array  # L^-1
    inverse_t: Array
    below: Array  # M, linking a node to its parent
    below_t: Array

    def whiten(self, v: Array) -> Array:
        """Multiply a (row, d) array by the factor's inverse."""
        return _solved(self, v, False)

    def colour(self, v: Array) -> Array:
        """Multiply by the inverse of the transpose, which gives white noise the covariance."""
        return _solved(self, v, True)

    def unwhiten(self, x: Array) -> Array:
        """Invert `colour`."""
        return _times_transpose(self, x)

    def half_log_determinants(self) -> Array:
        """Return each row's share of half the precision's log determinant."""
        return np.log(self.upper.diagonal(axis1=1, axis2=2)).sum(axis=1)[self.nodes.of_row]


@kernel
def unfilled(nodes: Nodes, diagonal: Array) -> Factor:
    """Return room for the factor of a precision with these padded diagonal blocks."""
    shape = diagonal.shape
    return Factor(
        nodes, diagonal, np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape)
    )


@entry_point
def factor(nodes: Nodes, diagonal: Array, block_t: Array) -> Factor:
    """Factorise in place, given the padded diagonal blocks and transposed block below them."""
    out = unfilled(nodes, diagonal)
    if not factorise_blocks(out, block_t):
        raise np.linalg.LinAlgError("Matrix is not positive definite.")
    return out


@leaf
def _eliminate(upper: Array, inverse: Array) -> bool:
    """Reduce ``[S | I]`` to ``[L' | L^-1]`` by row operations."""
    d, width = upper.shape
    clear(inverse)
    for j in range(d):
        inverse[j, j] = 1.0
    for j in range(d):
        if not upper[j, j] > 0.0:
            return False
        scale, own = 1.0 / np.sqrt(upper[j, j]), j - j % WIDTH
        for c in range(own, width, WIDTH):
            store(upper, (j, c), scale * load(upper, (j, c)))
        for c in range(own, width, WIDTH):
            row = load(upper, (j, c))
            for i in range(j + 1, d):
                store(upper, (i, c), load(upper, (i, c)) - repeat(upper, (j, i)) * row)
        for c in range(0, own + 1, WIDTH):
            row = scale * load(inverse, (j, c))
            store(inverse, (j, c), row)
            for i in range(j + 1, d):
                store(inverse, (i, c), load(inverse, (i, c)) - repeat(upper, (j, i)) * row)
    return True


@leaf
def factorise_blocks(factor: Factor, block_t: Array) -> bool:
    """Fill a factor whose `upper` holds the diagonal blocks; False if not positive definite."""
    nodes, upper, inverse, inverse_t, below, below_t = factor
    d = block_t.shape[0]
    for k in range(nodes.parent.shape[0]):
        clear(below_t[k])
        if nodes.parent[k] >= 0:
            accumulate(below_t[k], 1.0, inverse[nodes.parent[k]], block_t)
            accumulate(upper[k], -1.0, below_t[k].T, below_t[k])
        if not _eliminate(upper[k], inverse[k]):
            return False
        for i in range(d):
            for j in range(d):
                below[k, i, j] = below_t[k, j, i]
            for j in range(i + 1):
                inverse_t[k, j, i] = inverse[k, i, j]
            for j in range(i):
                upper[k, i, j] = 0.0
    return True


@leaf
def _row_product(v: Array, t: int, blocks: Array, k: int, j: int) -> object:
    """Return one vector of ``v[t] blocks[k]``."""
    d, even, odd = blocks.shape[1], filled(0.0), filled(0.0)
    for c in range(0, d - 1, 2):
        even = even + repeat(v, (t, c)) * load(blocks, (k, c, j))
        odd = odd + repeat(v, (t, c + 1)) * load(blocks, (k, c + 1, j))
    if d % 2:
        even = even + repeat(v, (t, d - 1)) * load(blocks, (k, d - 1, j))
    return even + odd


@leaf
def solve_blocks(factor: Factor, v: Array, transposed: bool) -> None:
    """Multiply a padded array in place by the factor's inverse, or by that of its transpose."""
    of_row, parent, order = factor.nodes
    n, width = v.shape
    links = factor.below if transposed else factor.below_t
    inverse = factor.inverse if transposed else factor.inverse_t
    for place in range(n):
        t = order[n - 1 - place] if transposed else order[place]
        solved, later = (t + 1, t + 1) if transposed else (t - 1, t)
        if later < n and parent[of_row[later]] >= 0:
            for j in range(0, width, WIDTH):
                link = _row_product(v, solved, links, of_row[later], j)
                store(v, (t, j), load(v, (t, j)) - link)
        # The inverse is triangular, so in this order no entry is needed once it is overwritten.
        for step in range(0, width, WIDTH):
            j = step if transposed else width - WIDTH - step
            store(v, (t, j), _row_product(v, t, inverse, of_row[t], j))


@entry_point
def _solved(factor: Factor, v: Array, transposed: bool) -> Array:
    out = padded(v)
    solve_blocks(factor, out, transposed)
    return out if out.shape == v.shape else trimmed(out, v.shape[1])


@entry_point
def _times_transpose(factor: Factor, x: Array) -> Array:
    n, d = x.shape
    out = np.zeros((n, d))
    for t in range(n):
        k = factor.nodes.of_row[t]
        for i in range(d):
            own, earlier = 0.0, 0.0
            for c in range(d):
                own += factor.upper[k, i, c] * x[t, c]
                earlier += factor.below_t[k, i, c] * x[t, c]
            out[t, i] = own
            if factor.nodes.parent[k] >= 0:
                out[t - 1, i] += earlier
    return out


@leaf
def path_covariances(factor: Factor, cov: Array, work: Array) -> None:
    """Fill `cov` for one path whose rows are its nodes.

    Of the three blocks of `work`, the first is left holding the sum of ``cov(x[t + 1], x[t])``.
    """
    lagged, gain, lag = work[0], work[1], work[2]
    n = factor.nodes.of_row.shape[0]
    clear(lagged)
    for t in range(n - 1, -1, -1):
        clear(cov[t])
        accumulate(cov[t], 1.0, factor.inverse_t[t], factor.inverse[t])
        if t + 1 < n:
            clear(gain)
            clear(lag)
            accumulate(gain, -1.0, factor.below[t + 1], factor.inverse[t])
            accumulate(lag, 1.0, cov[t + 1], gain)
            accumulate(cov[t], 1.0, gain.T, lag)
            for i in range(lag.shape[0]):
                for j in range(0, lag.shape[1], WIDTH):
                    store(lagged, (i, j), load(lagged, (i, j)) + load(lag, (i, j)))


@kernel
def reverse_blocks(factor: Factor, uses: Array, d_diagonal: Array, d_below: Array) -> Array:
    """Run the factorisation backwards (Murray 2016, "Differentiation of the Cholesky ...").

    The slopes given are in each node's ``L`` and ``M``, and each node's log determinant is to be
    subtracted as often as it `uses`. `d_diagonal` is left with the slopes in the precision's
    diagonal blocks, and that in the block below them is returned.
    """
    (_, parent, _), upper, inverse, inverse_t, below, _ = factor
    shape, d = upper.shape[1:], upper.shape[1]
    d_block, first, second = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for k in range(parent.shape[0] - 1, -1, -1):
        clear(first)
        accumulate(first, 0.5, upper[k], d_diagonal[k])
        for i in range(d):
            first[i, i] -= 0.5 * uses[k]
            for j in range(i):
                first[j, i] = first[i, j]
        clear(second)
        clear(d_diagonal[k])
        accumulate(second, 1.0, first, inverse[k])
        accumulate(d_diagonal[k], 1.0, inverse_t[k], second)
        if parent[k] >= 0:
            accumulate(d_below[k], -2.0, d_diagonal[k], below[k])
            clear(first)
            accumulate(first, 1.0, d_below[k], inverse[parent[k]])
            accumulate(d_diagonal[parent[k]], -1.0, first.T, below[k])
            for i in range(d):
                add_row(d_block, i, 1.0, first, i)
    return d_block

"""Gaussians whose precision is block tridiagonal, with one block below the diagonal throughout.

The factor has diagonal blocks ``L`` and blocks ``M`` below them. It is stored by node. Usually each
row is a node, but rows whose blocks are the same, as in trials of one design, may share one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.drivers.compiling import entry_point, leaf
from latentzoo.samplers.kernels.dense import Array, factorise


class Nodes(NamedTuple):
    """Which node each row uses, and which earlier node each one follows (-1 starts a path)."""

    of_row: NDArray[np.int64]
    parent: NDArray[np.int64]


class Factor(NamedTuple):
    """The block Cholesky factor, as (node, d, d) arrays."""

    nodes: Nodes
    diagonal: Array  # L
    inverse: Array  # L^-1
    below: Array  # M, linking a node to its parent

    def whiten(self, v: Array) -> Array:
        """Multiply a (row, d) array by the factor's inverse."""
        return _forward(*self.nodes, self.inverse, self.below, v)

    def colour(self, v: Array) -> Array:
        """Multiply by the inverse of the transpose, which gives white noise the covariance."""
        return _backward(*self.nodes, self.inverse, self.below, v)

    def unwhiten(self, x: Array) -> Array:
        """Invert `colour`."""
        return _times_transpose(*self.nodes, self.diagonal, self.below, x)

    def half_log_determinants(self) -> Array:
        """Return each row's share of half the precision's log determinant."""
        return np.log(np.einsum("kii->ki", self.diagonal)).sum(axis=1)[self.nodes.of_row]

    def covariances(self) -> tuple[Array, Array]:
        """Return each row's covariance, and the sum of ``cov(x[t + 1], x[t])``; rows are nodes."""
        return _selected_inverse(self.nodes.parent, self.inverse, self.below)

    def pull_back(self, x: Array, a: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """Differentiate ``f(x) - log det(factor)`` with respect to the precision's blocks.

        Here ``a = whiten(h)`` and ``x = colour(a + noise)`` for fixed ``h`` and noise, while
        ``u = whiten(grad f)`` and ``v = colour(u)``, which is the derivative with respect to ``h``.
        """
        return _reverse(*self.nodes, self.diagonal, self.inverse, self.below, x, a, u, v)


def factor(nodes: Nodes, diagonal: Array, below: Array) -> Factor:
    """Factorise in place the precision with these diagonal blocks and this block below them."""
    return Factor(nodes, diagonal, *_factor(nodes.parent, diagonal, np.ascontiguousarray(below)))


@entry_point
def _factor(parent: NDArray[np.int64], diagonal: Array, block: Array) -> tuple[Array, Array]:
    d = block.shape[0]
    inverse, below = np.zeros(diagonal.shape), np.zeros(diagonal.shape)
    for k in range(parent.shape[0]):
        before = parent[k]
        if before >= 0:
            for i in range(d):
                for j in range(d):
                    total = 0.0
                    for c in range(j + 1):
                        total += block[i, c] * inverse[before, j, c]
                    below[k, i, j] = total
                for j in range(i + 1):
                    total = 0.0
                    for c in range(d):
                        total += below[k, i, c] * below[k, j, c]
                    diagonal[k, i, j] -= total
        if not factorise(diagonal[k]):
            raise np.linalg.LinAlgError("Matrix is not positive definite.")
        for i in range(d):
            scale = 1.0 / diagonal[k, i, i]
            inverse[k, i, i] = scale
            for j in range(i):
                total = 0.0
                for c in range(j, i):
                    total -= diagonal[k, i, c] * inverse[k, c, j]
                inverse[k, i, j] = total * scale
    return inverse, below


@entry_point
def _forward(
    of_row: NDArray[np.int64], parent: NDArray[np.int64], inverse: Array, below: Array, v: Array
) -> Array:
    n, d = v.shape
    out, rest = np.empty((n, d)), np.empty(d)
    for t in range(n):
        k = of_row[t]
        for i in range(d):
            total = v[t, i]
            if parent[k] >= 0:
                for c in range(d):
                    total -= below[k, i, c] * out[t - 1, c]
            rest[i] = total
            total = 0.0
            for c in range(i + 1):
                total += inverse[k, i, c] * rest[c]
            out[t, i] = total
    return out


@entry_point
def _backward(
    of_row: NDArray[np.int64], parent: NDArray[np.int64], inverse: Array, below: Array, v: Array
) -> Array:
    n, d = v.shape
    out, rest = np.empty((n, d)), np.empty(d)
    for t in range(n - 1, -1, -1):
        k, after = of_row[t], of_row[min(t + 1, n - 1)]
        linked = t + 1 < n and parent[after] >= 0
        for i in range(d - 1, -1, -1):
            total = v[t, i]
            if linked:
                for c in range(d):
                    total -= below[after, c, i] * out[t + 1, c]
            rest[i] = total
            total = 0.0
            for c in range(i, d):
                total += inverse[k, c, i] * rest[c]
            out[t, i] = total
    return out


@entry_point
def _times_transpose(
    of_row: NDArray[np.int64], parent: NDArray[np.int64], diagonal: Array, below: Array, x: Array
) -> Array:
    n, d = x.shape
    out = np.zeros((n, d))
    for t in range(n):
        k = of_row[t]
        for c in range(d):
            for i in range(c + 1):
                out[t, i] += diagonal[k, c, i] * x[t, c]
            if parent[k] >= 0:
                for i in range(d):
                    out[t - 1, i] += below[k, c, i] * x[t, c]
    return out


@leaf
def _multiply(out: Array, weight: float, a: Array, transposed: bool, b: Array) -> None:
    """Add ``weight * a b``, or ``weight * a' b``, to `out`."""
    d = out.shape[0]
    for i in range(d):
        for c in range(d):
            scale = weight * (a[c, i] if transposed else a[i, c])
            if scale != 0.0:
                for j in range(d):
                    out[i, j] += scale * b[c, j]


@entry_point
def _selected_inverse(
    parent: NDArray[np.int64], inverse: Array, below: Array
) -> tuple[Array, Array]:
    n, d = inverse.shape[:2]
    cov, lagged = np.zeros((n, d, d)), np.zeros((d, d))
    gain, lag = np.empty((d, d)), np.empty((d, d))
    for t in range(n - 1, -1, -1):
        _multiply(cov[t], 1.0, inverse[t], True, inverse[t])
        if t + 1 < n and parent[t + 1] >= 0:
            gain.fill(0.0)
            lag.fill(0.0)
            _multiply(gain, -1.0, below[t + 1], False, inverse[t])
            _multiply(lag, 1.0, cov[t + 1], False, gain)
            _multiply(cov[t], 1.0, gain, True, lag)
            for i in range(d):
                for j in range(d):
                    lagged[i, j] += lag[i, j]
    return cov, lagged


@entry_point
def _reverse(
    of_row: NDArray[np.int64],
    parent: NDArray[np.int64],
    diagonal: Array,
    inverse: Array,
    below: Array,
    x: Array,
    a: Array,
    u: Array,
    v: Array,
) -> tuple[Array, Array]:
    """Run the factorisation backwards (Murray 2016, "Differentiation of the Cholesky ...")."""
    n, d = x.shape
    d_diagonal, d_below = np.zeros(diagonal.shape), np.zeros(diagonal.shape)
    uses = np.zeros(parent.shape[0])
    for t in range(n):
        k = of_row[t]
        uses[k] += 1.0
        for i in range(d):
            xi, vi = x[t, i], v[t, i]
            for j in range(i + 1):
                d_diagonal[k, i, j] -= xi * u[t, j] + vi * a[t, j]
            if parent[k] >= 0:
                for j in range(d):
                    d_below[k, i, j] -= xi * u[t - 1, j] + vi * a[t - 1, j]
    d_block, first, second = np.zeros((d, d)), np.empty((d, d)), np.empty((d, d))
    for k in range(parent.shape[0] - 1, -1, -1):
        for i in range(d):
            for j in range(i + 1):
                total = -uses[k] if i == j else 0.0
                for c in range(i, d):
                    total += diagonal[k, c, i] * d_diagonal[k, c, j]
                first[i, j] = first[j, i] = 0.5 * total
        second.fill(0.0)
        d_diagonal[k].fill(0.0)
        _multiply(second, 1.0, first, False, inverse[k])
        _multiply(d_diagonal[k], 1.0, inverse[k], True, second)
        if parent[k] >= 0:
            _multiply(d_below[k], -2.0, d_diagonal[k], False, below[k])
            first.fill(0.0)
            _multiply(first, 1.0, d_below[k], False, inverse[parent[k]])
            _multiply(d_diagonal[parent[k]], -1.0, first, True, below[k])
            for i in range(d):
                for j in range(d):
                    d_block[i, j] += first[i, j]
    return d_diagonal, d_block

"""Givens rotations against dense least squares."""

import numpy as np
import pytest
from scipy import sparse

from latentzoo.samplers.kernels.sparse_qr import Rows, SparseQR

RNG = np.random.default_rng(0)
PATTERNS = {
    "dense": np.ones((20, 6)),
    "scattered": np.vstack([np.eye(30), RNG.random((70, 30)) < 0.08, np.zeros((1, 30))]),
    "band with a border": np.c_[np.vstack([np.eye(40), np.eye(40) + np.eye(40, k=1)]), np.ones(80)],
}


def reduced(matrix, residual):
    rows = sparse.csr_array(matrix)
    solver = SparseQR(rows.indptr, rows.indices, matrix.shape[1])
    return solver, solver.reduce(Rows(rows.data, rows.data**2, residual))


@pytest.mark.parametrize("name", PATTERNS)
def test_the_triangle_equals_dense_algebra(name):
    matrix = PATTERNS[name] * RNG.normal(size=PATTERNS[name].shape)
    residual = RNG.normal(size=len(matrix))
    solver, triangle = reduced(matrix, residual)
    solution, (rest,), _, _ = np.linalg.lstsq(matrix, residual)
    np.testing.assert_allclose(solver.solve(triangle, triangle.residual), solution, atol=1e-10)
    assert triangle.rest == pytest.approx(rest)
    root = np.array([solver.solve(triangle, unit) for unit in np.eye(matrix.shape[1])])
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(matrix.T @ matrix), atol=1e-9)
    log_determinant = 2 * np.log(solver.pivots(triangle)[0]).sum()
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix.T @ matrix)[1])


def test_a_pivot_knows_whether_it_is_rounding_error():
    stiff = np.array([[1e40, -1e40], [1.0, 0.0]])
    solver, triangle = reduced(stiff, np.zeros(2))
    pivots, errors = solver.pivots(triangle)
    assert pivots.prod() == pytest.approx(1e40)
    assert errors.max() < 1e-14
    solver, triangle = reduced(np.outer(RNG.normal(size=9), [1.0, 0.3]), np.zeros(9))
    assert solver.pivots(triangle)[1].max() > 0.1

"""The sparse factor against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from latentzoo.samplers.kernels.sparse_cholesky import SparseCholesky, best_ordering

N = 60
GAP = np.abs(np.subtract.outer(range(N), range(N)))
PATTERNS = {
    "diagonal": GAP == 0,
    "blocks": np.kron(np.eye(N // 3), np.ones((3, 3))) > 0,
    "band with a border": (GAP <= 2) | (np.minimum.outer(range(N), range(N)) < 2),
    "random": np.random.default_rng(0).random((N, N)) < 0.03,
    "dense": GAP >= 0,
}


def factored(matrix, vector):
    pattern = sparse.csr_array(matrix != 0)
    solver = SparseCholesky(pattern, best_ordering(pattern))
    data, rows, columns = np.zeros(solver.storage), *np.nonzero(np.tril(matrix))
    data[solver.slots(rows, columns)] = matrix[rows, columns]
    white = vector[np.argsort(solver.rank)]
    return solver, data, white, solver.factor(data, white)


@pytest.mark.parametrize("name", PATTERNS)
def test_mean_covariance_and_determinant(name):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(N, N)) * PATTERNS[name]
    matrix += matrix.T
    matrix += np.diag(1 + np.abs(matrix).sum(axis=1))
    vector = rng.normal(size=N)
    solver, data, mean, half_log_det = factored(matrix, vector)
    solver.colour(data, mean)
    np.testing.assert_allclose(mean[solver.rank], np.linalg.solve(matrix, vector), atol=1e-12)
    np.testing.assert_allclose(2 * half_log_det, np.linalg.slogdet(matrix)[1])
    roots = np.eye(N)
    for root in roots:
        solver.colour(data, root)
    roots = roots[:, solver.rank]
    np.testing.assert_allclose(roots.T @ roots, np.linalg.inv(matrix), atol=1e-12)


@pytest.mark.parametrize("name", ["blocks", "dense"])
def test_an_indefinite_matrix_is_refused(name):
    with pytest.raises(np.linalg.LinAlgError):
        factored(PATTERNS[name] - 0.5 * np.eye(N), np.ones(N))


def test_a_shuffled_path_costs_linear_time():
    n = 20_000
    order = np.random.default_rng(0).permutation(n)
    path = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    assert best_ordering(path[order][:, order]).cost < 10 * n

"""The vector intrinsics, and the products made of them, equal NumPy's."""

import numba
import numpy as np
import pytest

from latentzoo.samplers.kernels import lanes
from latentzoo.samplers.kernels.padded import pad, thin_cross, thin_product


@numba.njit
def exp_and_log(x, y):
    out = np.empty((2, len(x)))
    for j in range(0, len(x), lanes.WIDTH):
        lanes.store(out, (0, j), lanes.exp(lanes.load(x, (j,))))
        lanes.store(out, (1, j), lanes.log(lanes.load(y, (j,))))
    return out


def test_exp_and_log():
    x = np.append(np.linspace(-300, 100, 8004), [np.nan, np.inf, -np.inf, 0.0])
    y = np.append(np.geomspace(1e-200, 1e200, 4004), np.linspace(0.5, 2.0, 4004))
    ours = exp_and_log(x, y)
    np.testing.assert_allclose(ours[0], np.exp(np.clip(x, -300, 100)), rtol=1e-13)
    np.testing.assert_allclose(ours[1], np.log(y), rtol=1e-14)


@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 3, 9), (13, 15, 8), (150, 20, 17), (0, 2, 2)])
def test_thin_products(shape):
    rng, (rows, inner, columns) = np.random.default_rng(0), shape
    a, b, c = (rng.normal(size=size) for size in [(rows, inner), (inner, columns), (rows, columns)])
    np.testing.assert_allclose(thin_product(a, pad(b)), pad(a @ b), atol=1e-12)
    np.testing.assert_allclose(thin_cross(a, pad(c)), pad(a.T @ c), atol=1e-12)

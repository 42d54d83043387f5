"""The slice step, the Newton step and the table's regressions."""

import numpy as np
import pytest
from scipy import optimize, special

from harness.agreement import assert_moments
from latentzoo.samplers.moves.factor_table.channels import update_channels
from latentzoo.samplers.moves.factor_table.rows import Parameters, compress, plain_rows
from latentzoo.samplers.moves.newton import inverse_root, newton_step
from latentzoo.samplers.moves.secant import ascend
from latentzoo.samplers.moves.slices import Along, slice_step, slice_within

STEPS = {
    "window": lambda rng, line, here, x: slice_step(rng, line, here, 3.0),
    "growing": lambda rng, line, here, x: slice_step(rng, line, here, 0.3, 12),
    "bounds": lambda rng, line, here, x: slice_within(rng, line, here, -40.0 - x, 5.0 - x),
}


@pytest.mark.parametrize(
    ("kind", "shape"),
    [(kind, 2.0) for kind in STEPS]
    + [(k, np.array([0.7, 2.0, 30.0])) for k in ("window", "bounds")],
)
def test_slice_steps_sample_the_log_of_a_gamma(kind, shape):
    rng, x, draws = np.random.default_rng(0), 0.0 * shape, []
    line = Along(lambda step: shape * (x + step) - np.exp(x + step))
    here = line.height(0.0)
    for _ in range(6000):
        step, here = STEPS[kind](rng, line, here, x)
        draws.append(x := x + step)
    np.testing.assert_allclose(here, line.height(0.0))
    assert_moments([draws], special.digamma(shape), np.sqrt(special.polygamma(1, shape)))


def test_a_slice_step_that_finds_nothing_stays():
    line = Along(lambda step: np.array([np.nan, 0.0]))
    step, here = slice_step(np.random.default_rng(0), line, np.zeros(2), 1.0)
    assert (step != 0).tolist() == [False, True]
    assert here.tolist() == [0.0, 0.0]


def test_each_row_halves_its_own_newton_step():
    def density(x):
        return -((x - 1.0) ** 2).sum(axis=1)

    start, step = np.zeros((4, 2)), np.array([[1.0], [6.0], [-1.0], [np.nan]]) * np.ones(2)
    point, value = newton_step(density, start, density(start), step, tries=20)
    assert point[:, 0].tolist() == [1.0, 1.5, 0.0, 0.0]
    assert value.tolist() == density(point).tolist()


def test_a_newton_step_is_limited_and_survives_a_singular_trial():
    def density(x):
        if x[0] > 0.6:
            raise np.linalg.LinAlgError
        return x[0]

    start = np.zeros(1)
    assert newton_step(density, start, 0.0, np.array([7.0]), longest=2.0)[0].tolist() == [0.5]
    assert newton_step(density, start, 0.0, np.array([-1.0]), tries=5)[0] is start


def test_a_curvature_is_made_positive():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    root = inverse_root(axes * [4.0, -2.0, 1e-9] @ axes.T, least=0.5)
    np.testing.assert_allclose(root @ root.T, axes / [4.0, 2.0, 0.5] @ axes.T)


def test_held_coefficients_stay_and_the_rest_are_conditioned_on_them():
    rng = np.random.default_rng(0)
    design, data, coef, mean = (rng.normal(size=s) for s in [(40, 3), (40, 2), (2, 3), (2, 3)])
    root, held = rng.normal(size=(2, 3, 3)), np.array([[False, True, False], [True, True, False]])
    rows = compress(plain_rows(data, design, np.zeros((40, 0)))[0], False, False)
    state = Parameters(coef.copy(), np.array([[0.5], [2.0]]), np.eye(0))
    update_channels(rng, rows, root @ root.mT, mean, held, state, False)
    assert (state.coef == coef).tolist() == held.tolist()
    slope = (data - design @ state.coef.T).T @ design / state.noise
    slope -= np.matvec(root @ root.mT, state.coef - mean)
    np.testing.assert_allclose(slope[~held], 0.0, atol=1e-10)


def test_gradients_alone_climb_a_curved_ridge_beside_a_wall():
    def gradient(point):
        if point[1] < -0.5:
            raise np.linalg.LinAlgError
        return -optimize.rosen_der(point)

    np.testing.assert_allclose(ascend(gradient, np.array([-1.2, 1.0]), 200, 1e-14), 1.0, atol=1e-5)
    assert optimize.rosen(ascend(gradient, np.array([-1.2, 1.0]), 5, 1e-14)) > 0.1

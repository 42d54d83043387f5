"""The one Hamiltonian move: its draws, its tuning, its divergences, and its compiled form."""

import sys
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special

from harness.agreement import assert_moments
from latentzoo.samplers.compiling import kernel
from latentzoo.samplers.moves import MoveChain
from latentzoo.samplers.moves.hamiltonian import Function, Hamiltonian, System, VectorMove, Windows
from latentzoo.samplers.moves.hamiltonian.integrators import Euclidean, rotated

LENGTHS = {"until it turns": {}, "given": {"duration": (1.0, 2.5), "most_steps": 20}}


class Skewed(NamedTuple):
    """The log of a gamma variable, and a narrow normal that follows it."""

    shape: float
    width: float

    @kernel
    def with_gradient(self, x):
        gap = (x[1] - x[0]) / self.width
        slope = np.array([self.shape - np.exp(x[0]) + gap / self.width, -gap / self.width])
        return self.shape * x[0] - np.exp(x[0]) - gap**2 / 2, slope


def tuned(density, rng, **settings):
    move = VectorMove(np.ones(2), Windows([30, 90, 210]), **settings)
    return move, move.draws(rng, density, np.zeros(2), 400, True).positions[-1]


@pytest.mark.parametrize("length", LENGTHS)
def test_a_skewed_and_badly_scaled_target_is_sampled(length):
    density, rng = Skewed(2.0, 0.05), np.random.default_rng(0)
    move, position = tuned(density, rng, target=0.9, **LENGTHS[length])
    draws = move.draws(rng, density, position, 20_000, False)
    variances = special.polygamma(1, 2) + np.array([0.0, 0.05**2])
    assert_moments(draws.positions[None], special.digamma(2), np.sqrt(variances))
    lagged = np.corrcoef(draws.positions[1:, 0], draws.positions[:-1, 0])[0, 1]
    assert lagged < 0.65  # the metric has found the ridge
    assert not draws.divergences


@pytest.mark.parametrize("length", LENGTHS)
def test_a_compiled_trajectory_never_returns_to_python_and_goes_the_same_way(length):
    def follow(density):
        calls, move = [], Hamiltonian(0.01, **LENGTHS[length])
        arguments = Euclidean(density, np.eye(2)), np.zeros(2), False
        move(np.random.default_rng(0), *arguments)  # which compiles
        sys.setprofile(lambda frame, event, _: calls.append(frame.f_code.co_name))
        try:
            made = move(np.random.default_rng(1), *arguments)
        finally:
            sys.setprofile(None)
        return made, {"leapfrog", "with_gradient"} & set(calls)

    density = Skewed(2.0, 0.05)
    compiled, from_compiled = follow(density)
    plain, from_plain = follow(Function(lambda x: density.with_gradient(x)))
    assert (from_compiled, from_plain) == (set(), {"leapfrog", "with_gradient"})
    assert compiled.steps == plain.steps > 10
    np.testing.assert_allclose(compiled.end.position, plain.end.position, atol=1e-9)


@pytest.mark.parametrize("target", [0.65, 0.9])
@pytest.mark.parametrize("step", [1e-3, 3.0])
def test_warm_up_reaches_its_target_from_afar(step, target):
    rng, move = np.random.default_rng(0), Hamiltonian(step, (2.0, 4.0), 30, target)
    system = Euclidean(Function(lambda x: (-x @ x / 2, -x)), np.ones(50))
    point, chances = rng.normal(size=50), []
    for t in range(1000):
        made = move(rng, system, point, t < 300)
        point = made.point
        chances.append(made.acceptance)
    assert np.mean(chances[300:]) == pytest.approx(target, abs=0.07)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("beyond", [-2000.0, -np.inf, np.nan, np.inf, "raises"])
def test_every_kind_of_failure_is_a_divergence_and_is_never_accepted(beyond, length):
    def walled(x):
        if x[0] > 1.0 and beyond == "raises":
            raise np.linalg.LinAlgError
        return (beyond if x[0] > 1.0 else -x @ x / 2), -x

    move = VectorMove(np.ones(1), Windows([]), 0.3, **LENGTHS[length])
    draws = move.draws(np.random.default_rng(0), Function(walled), np.zeros(1), 300, False)
    assert 20 < draws.divergences < 200
    assert move.diverged
    assert draws.positions.max() <= 1.0 < -draws.positions.min()


class Units(System):
    """Independent normals, of which the last is far too narrow for the step."""

    precision = np.array([1.0, 2.0, 1e8])

    def evaluate(self, position):
        return -self.precision * position**2 / 2, (1.0 - self.precision) * position, None

    def drift(self, position, momentum, time):
        return rotated(position, momentum, time)

    def kinetic_energy(self, momentum):
        return momentum**2 / 2


def test_each_unit_is_accepted_by_itself():
    rng, move, x, draws = np.random.default_rng(0), Hamiltonian(0.8, (1.0, 2.0)), np.zeros(3), []
    for _ in range(4000):
        made = move(rng, Units(), x, False)
        assert made.diverged or abs(made.start.momentum[2]) < 0.1
        draws.append(x := np.where(made.accepted, made.end.position, x))
    assert_moments(np.array(draws)[None, :, :2], 0.0, Units.precision[:2] ** -0.5)
    assert abs(np.array(draws)[:, 2]).max() < 1e-3


class Corrected(Euclidean):
    def correction(self, start, end):
        return 0.0 if end.position[0] > 0 else -np.inf


def test_a_correction_enters_the_acceptance_and_nuts_refuses_it():
    system = Corrected(Function(lambda x: (-x @ x / 2, -x)), np.ones(1))
    rng, move, point, draws = np.random.default_rng(0), Hamiltonian(0.5, (1, 2)), np.ones(1), []
    for _ in range(4000):
        point = move(rng, system, point, False).point
        draws.append(point.position)
    assert_moments([draws], np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi))
    for refused, position in ((system, np.ones(1)), (Units(), np.zeros(3))):
        with pytest.raises(ValueError, match="`duration`"):
            Hamiltonian(0.5)(rng, refused, position, False)


def test_moves_in_a_list_or_a_dict_are_reported_aimed_and_saved():
    class Blocks(MoveChain):
        saved = ("blocks",)

        def __init__(self):
            self.rng = np.random.default_rng(0)
            self.blocks = {"first": [Hamiltonian(0.1), Hamiltonian(0.2)]}

        def moves(self):
            return [lambda tuning: setattr(self.blocks["first"][1], "diverged", True)]

        def named(self):
            return {}

    chain, other = Blocks(), Blocks()
    chain.aim_at(0.9)
    other.restore(chain.snapshot())
    assert [move.step[:2] for move in other.blocks["first"]] == [(0.1, 0.9), (0.2, 0.9)]
    assert chain.sweep(False)["diverging"]


def test_windows_hand_over_what_they_have_seen():
    windows = Windows([0.4, 2.7, 5, 5.5])
    left, handed = zip(*((windows.left, windows.add(t or None)) for t in range(7)), strict=True)
    assert left == (2, 1, 3, 2, 1, 0, 0)
    assert handed == (None, [1], None, None, [2, 3, 4], None, None)
    assert not windows.seen

"""The Poisson sweep and its moves leave the posterior as it is."""

from dataclasses import replace

import numpy as np
import pytest

from harness import GewekeFailure, assert_agrees_with_nuts, assert_passes_geweke
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.poisson import sweeps
from latentzoo.samplers.poisson.basis_moves import change_basis
from latentzoo.samplers.poisson.records import Paths
from latentzoo.samplers.poisson.reference import Reference
from poisson_cases import CASES, NOISES, build, warmed_up


@pytest.fixture
def joint_chances(monkeypatch):
    """The chance of accepting each joint move.

    A sweep takes this or the move of the dynamics, and here each as often as the other. On so few
    counts the joint move would be rare, or its trajectories long.
    """
    chances, move = [], sweeps.JointChain.move_everything

    def recorded(*arguments):
        statistics = move(*arguments)
        chances.append(statistics["joint_acceptance"])
        return statistics

    monkeypatch.setattr(sweeps.JointChain, "move_everything", recorded)
    monkeypatch.setattr(sweeps, "_MOST_LEAPFROGS", 8)
    monkeypatch.setattr(sweeps, "_USUAL_SHARE", 0.5)
    return chances


def assert_update_passes_geweke(update, case, chains, rounds=1, **wrong_prior):
    """Update a chain that has warmed up on other counts, so that its tuning depends on no state."""
    model = build(*CASES[case])
    prior = current_recipe(model).prior._replace(**wrong_prior)
    sampled = replace(current_recipe(model), prior=prior).build()
    chain = warmed_up(current_recipe(sampled))
    typical = chain.reference.state, chain.reference.x
    # The step sizes of a new chain suit the prior's whole range of counts.
    new = sweeps.ExactChain(chain.problem, chain.reference, chain.named(), chain.rng, 0)
    for name in ("path_move", "dynamics_move", "input_move", "evoked_move", "curvature"):
        setattr(chain, name, getattr(new, name))
    chain.joint_move.step = chain.joint_move.step._replace(value=0.055)

    def transition(spec, state, rng):
        problem = chain.problem = chain.metric.problem = chain.metric.gauge.problem = spec.problem
        chain.rng, chain.reference = rng, Reference.at(problem, *typical)
        chain.state, chain.x = problem.parameters(state), np.array(state["latents"], order="C")
        update(chain)
        return chain.named()

    assert_passes_geweke(model, transition, sampled=sampled, chains=chains, rounds=rounds)


def only_basis(chain):
    for _ in range(3):
        chain.state, chain.x = change_basis(
            chain.rng, chain.problem, chain.state, Paths(chain.x), True
        )


def only_dynamics(chain):
    """Each chain makes one move, so the step may be tuned: on the chains before it alone."""
    sweeps.ExactChain.update_jointly(chain, True)
    assert chain.dynamics_move.step.value > 1e-3


def only_options(chain):
    chain.update_options(False)


def only_joint_move(chain):
    chain.move_everything(chain.metric, False)


def assert_sweep_passes_geweke(case, **wrong_prior):
    paths = []

    def sweep(chain):
        paths.append(chain.sweep(False)["path_acceptance"])

    chains, rounds = (1200, 2) if case in NOISES else (800, 1)
    assert_update_passes_geweke(sweep, case, chains, rounds, **wrong_prior)
    assert np.mean(paths) > 0.4


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES if case != "all-block"])
def test_sweep_passes_geweke(case, joint_chances):
    assert_sweep_passes_geweke(case)
    assert sum(joint_chances) > 150


@pytest.mark.parametrize(
    "wrong",
    [
        {"evoked_df": 12.0},
        pytest.param({"dispersion_median": 0.4}, marks=pytest.mark.slow),
        pytest.param({"coef_var": 0.1}, marks=pytest.mark.slow),
        pytest.param({"shared_loading_var": 0.2}, marks=pytest.mark.slow),
    ],
    ids=lambda wrong: next(iter(wrong)),
)
def test_geweke_fails_under_a_wrong_prior(wrong, joint_chances):
    with pytest.raises(GewekeFailure):
        assert_sweep_passes_geweke("all-diagonal", **wrong)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("update", "case"),
    [
        (only_basis, "diagonal"),
        (only_basis, "full"),
        (only_basis, "all-block"),
        (only_dynamics, "diagonal"),
        (only_dynamics, "full"),
        (only_dynamics, "all-block"),
        (only_options, "all-block"),
    ],
)
def test_move_passes_geweke_alone(update, case, joint_chances):
    assert_update_passes_geweke(update, case, chains=2000)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["diagonal", "block", "all-diagonal", "all-full"])
def test_joint_move_passes_geweke_alone(case, joint_chances):
    assert_update_passes_geweke(only_joint_move, case, chains=1200)
    assert np.mean(joint_chances[-1200:]) > 0.4


@pytest.mark.slow
def test_the_joint_move_alone_fails_under_a_wrong_prior(joint_chances):
    with pytest.raises(GewekeFailure):
        assert_update_passes_geweke(only_joint_move, "block", chains=1200, dynamics_mean=0.2)


@pytest.mark.parametrize("noise", NOISES)
def test_the_joint_move_stays_where_its_coordinates_are_singular(noise):
    chain = warmed_up(current_recipe(build(noise)))
    loading = chain.state.loading.copy()
    loading[:, 1] = loading[:, 0] * (1 + 1e-12 * np.arange(len(loading)))
    chain.state = state = chain.state._replace(loading=loading)
    x, chance = chain.x, chain.move_everything(chain.metric, False)["joint_acceptance"]
    assert (chain.state is state, x is chain.x, chance) == (True, True, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["diagonal", "block", "full", "all-diagonal"])
def test_agrees_with_nuts(case, joint_chances):
    model = build(*CASES[case], lengths=(12, 1, 0, 7))
    options = {"thin": 1, "tune": 150}
    assert_agrees_with_nuts(model, f"poisson-{case}", 1500, options=options, target_accept=0.9)
    assert sum(joint_chances) > 500

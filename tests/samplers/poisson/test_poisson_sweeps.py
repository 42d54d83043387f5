"""The Poisson sweep and its moves leave the posterior as it is."""

from dataclasses import replace

import numpy as np
import pytest

from harness import GewekeFailure, assert_agrees_with_nuts, assert_passes_geweke
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.moves.hamiltonian import Hamiltonian
from latentzoo.samplers.poisson.blocks.basis_moves import change_basis
from latentzoo.samplers.poisson.clusters.dynamics_move import DynamicsSystem, velocity_blocks
from latentzoo.samplers.poisson.joint import chain as joint
from latentzoo.samplers.poisson.records import Paths
from latentzoo.samplers.poisson.reference import Reference
from poisson_cases import CASES, NOISES, build, warmed_up


@pytest.fixture
def joint_chances(monkeypatch):
    """The chance of accepting each joint move, whose trajectories are kept short."""
    chances, move = [], joint.JointChain.update_jointly

    def recorded(*arguments):
        statistics = move(*arguments)
        chances.append(statistics["joint_acceptance"])
        return statistics

    monkeypatch.setattr(joint.JointChain, "update_jointly", recorded)
    monkeypatch.setattr(joint, "_MOST_GRADIENTS", 12)
    return chances


def assert_update_passes_geweke(update, case, chains, rounds=1, **wrong_prior):
    """Update a chain that has warmed up on other counts, so that its tuning depends on no state."""
    model = build(*CASES[case])
    prior = current_recipe(model).prior._replace(**wrong_prior)
    sampled = replace(current_recipe(model), prior=prior).build()
    chain = warmed_up(current_recipe(sampled))
    typical = chain.reference.state, chain.reference.x
    # The step sizes of a new chain suit the prior's whole range of counts.
    new = joint.JointChain(chain.problem, chain.reference, chain.named(), chain.rng, 0)
    for name in ("path_move", "input_move", "evoked_move"):
        setattr(chain, name, getattr(new, name))
    chain.joint_move.step = chain.joint_move.step._replace(value=0.08)

    def transition(spec, state, rng):
        problem = chain.problem = chain.coordinates.problem = spec.problem
        chain.rng, chain.reference, chain.sweeps = rng, Reference.at(problem, *typical), 0
        chain.state, chain.x = problem.parameters(state), np.array(state["latents"], order="C")
        update(chain)
        return chain.named()

    assert_passes_geweke(model, transition, sampled=sampled, chains=chains, rounds=rounds)


def only_basis(chain):
    for _ in range(3):
        chain.state, chain.x, _ = change_basis(
            chain.rng, chain.problem, chain.state, Paths(chain.x), True
        )


def only_dynamics(chain):
    """The move of inferred clusters. Each chain makes one, so it may tune on the chains before."""
    problem, blocks = chain.problem, velocity_blocks(chain.problem)
    move = vars(chain).setdefault("dynamics_move", Hamiltonian(0.2, (12.0, 12.0), most_steps=6))
    scales = (blocks >= 0) / np.sqrt(np.where(blocks < len(problem.blocks), 1.0, problem.n))
    system = DynamicsSystem(problem, chain.state, chain.x, chain.reference, scales)
    if (made := move(chain.rng, system, system.start, True)).accepted:
        chain.state, chain.x = system.finish(made.end.position, made.end.found)
    assert move.step.value > 1e-3


def only_options(chain):
    chain.update_options(False)
    chain.update_conjugate(False)


def only_joint_move(chain):
    chain.update_jointly(False)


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
def test_the_joint_move_goes_on_where_two_latents_have_the_same_loadings(noise):
    chain = warmed_up(current_recipe(build(noise)))
    state, x, chances = chain.state, chain.x, []
    for _ in range(10):
        chain.state, chain.x = state._replace(loading=state.loading[:, [0, 0]]), x
        chances.append(chain.update_jointly(False)["joint_acceptance"])
    assert np.mean(chances) > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("case", ["diagonal", "block", "full", "all-diagonal"])
def test_agrees_with_nuts(case, joint_chances):
    model = build(*CASES[case], lengths=(12, 1, 0, 7))
    options = {"thin": 1, "tune": 150}
    assert_agrees_with_nuts(model, f"poisson-{case}", 1500, options=options, target_accept=0.9)
    assert sum(joint_chances) > 500

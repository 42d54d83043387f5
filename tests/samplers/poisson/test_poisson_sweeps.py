"""The Poisson sweep and its moves leave the posterior as it is."""

from dataclasses import replace

import pytest

from harness import GewekeFailure, assert_agrees_with_nuts, assert_passes_geweke
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.poisson.basis_moves import change_basis
from latentzoo.samplers.poisson.records import Paths
from poisson_cases import CASES, NOISES, build, joint_move


def alone(update, wrong_prior=None):
    def transition(spec, state, rng):
        spec = replace(spec, prior=spec.prior._replace(**wrong_prior or {}))
        chain = spec.sampler("gibbs").chain(state, rng, 0)
        update(chain)
        return chain.named()

    return transition


def whole_sweep(chain):
    chain.sweep(False)


def only_basis(chain):
    for _ in range(3):
        chain.state, chain.x = change_basis(
            chain.rng, chain.problem, chain.state, Paths(chain.x), True
        )


def only_dynamics(chain):
    chain.dynamics_step = chain.dynamics_step._replace(value=0.35)
    chain.update_jointly(False)


def only_options(chain):
    chain.update_options(False)


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES if case != "all-block"])
def test_sweep_passes_geweke(case):
    chains, rounds = (1200, 3) if case in NOISES else (800, 1)
    assert_passes_geweke(build(*CASES[case]), alone(whole_sweep), chains=chains, rounds=rounds)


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
def test_move_passes_geweke_alone(update, case):
    assert_passes_geweke(build(*CASES[case]), alone(update), chains=2000, rounds=1)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["diagonal", "block", "all-diagonal", "all-full"])
def test_joint_move_passes_geweke_alone(case):
    model = build(*CASES[case])
    move, chances = joint_move(current_recipe(model)), []

    def transition(spec, state, rng):
        # The geometry stays that of the first counts, so it depends on no state.
        problem = move.problem = move.gauge.problem = spec.problem
        parameters, x, chance, _ = move(rng, problem.parameters(state), state["latents"], 0.05, 8)
        chances.append(chance)
        return problem.named(parameters) | {"latents": x}

    assert_passes_geweke(model, transition, chains=1200, rounds=1)
    assert sum(chances) > 0.4 * len(chances)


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
def test_geweke_fails_under_a_wrong_prior(wrong):
    with pytest.raises(GewekeFailure):
        assert_passes_geweke(
            build(*CASES["all-diagonal"]), alone(whole_sweep, wrong), chains=300, rounds=1
        )


@pytest.mark.slow
@pytest.mark.parametrize("case", ["diagonal", "block", "full", "all-diagonal"])
def test_agrees_with_nuts(case):
    model = build(*CASES[case], lengths=(12, 1, 0, 7))
    # A warm-up under 60 leaves out the joint move, which is dear on so few counts.
    options = {"thin": 2, "tune": 100 if case == "all-diagonal" else 59}
    assert_agrees_with_nuts(model, draws=1200, options=options, target_accept=0.9)

"""Whole sweeps and single moves: Geweke's test, and agreement with NUTS."""

from dataclasses import replace
from functools import cache

import arviz as az
import numba
import numpy as np
import pytest

import latentzoo as lz
from harness import GewekeFailure, assert_agrees_with_nuts, assert_passes_geweke, sweep_transition
from latentzoo.models.linear import specification
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.linear import basis_moves, noise_moves, residual_moves
from latentzoo.samplers.linear.sweeps import LinearSampler
from latentzoo.samplers.moves.factor_table.rows import DRAW, private_copy
from linear_cases import CASES, Case, build, simulate

QUICK = [
    Case("factors", "diagonal", "by_channel", True),
    Case("sources", "full", "conjugate", False),
    Case("guided", "full", "dense", True),
]
LONG = [
    Case("ppca", "shared", "conjugate", True),
    Case("regression", "full", "conjugate", True),
    Case("regression", "diagonal", "conjugate", True),
    Case("regression", "diagonal", "dense", False),
    Case("factors", "diagonal", "isotropic", False),
    Case("factors", "full", "isotropic", True),
    Case("factors", "full", "conjugate", False),
    Case("factors", "full", "by_channel", False),
    Case("sources", "diagonal", "dense", True),
    Case("sources", "full", "isotropic", False),
    Case("guided", "diagonal", "conjugate", True),
    Case("guided", "full", "conjugate", False),
    Case("overcomplete", "diagonal", "by_channel", False),
    Case("overcomplete", "full", "conjugate", True),
]


@pytest.fixture(autouse=True)
def _symmetries_once(monkeypatch):
    """They follow from the prior and the sources' mean, which the thousands of data sets share."""
    found, find = {}, specification.symmetry_blocks

    def remembered(prior, source_mean):
        key = id(prior), source_mean.tobytes()
        if key not in found:
            found[key] = find(prior, source_mean), prior  # which keeps its id from being reused
        return found[key][0]

    monkeypatch.setattr(specification, "symmetry_blocks", remembered)


@pytest.mark.parametrize(
    "case", QUICK + [pytest.param(case, marks=pytest.mark.slow) for case in LONG], ids=str
)
def test_sweep_passes_geweke(case):
    assert case in CASES
    assert_passes_geweke(build(case))


def test_geweke_fails_when_a_degree_of_freedom_is_off_by_one():
    def wrong(spec, state, rng):
        prior = replace(spec.prior, noise_df=spec.prior.noise_df + 1)
        return sweep_transition()(replace(spec, prior=prior), state, rng)

    with pytest.raises(GewekeFailure):
        assert_passes_geweke(build(QUICK[1]), wrong)


@cache
def compiled(move):
    return numba.njit(move)


def move_alone(move):
    """Return a transition of one move, with no conjugate draw after it to hide a small error."""

    def transition(spec, state, rng):
        problem = spec.problem
        (rows, order), now, q = problem.plain, problem.parameters(state), problem.design.shape[1]
        rows = private_copy(rows, problem.prior.full_noise)
        rows.design[:, q:] = state["latents"][order]
        arguments = {
            basis_moves.change_basis: (rows, problem.prior, now, DRAW),
            residual_moves.absorb_residuals: (rows, problem.prior, now),
            noise_moves.update_quiet_channels: (rows, problem.prior, now, True),
        }.get(move, (problem.prior, now))
        for _ in range(5):
            compiled(move)(rng, *arguments)
        if move in {basis_moves.change_basis, residual_moves.absorb_residuals}:
            return problem.named(now) | {"latents": problem.in_original_order(rows.design[:, q:])}
        # The collapsed moves leave the latents stale; no sweeps and one kept draw renews them.
        return sweep_transition(sweeps=0)(spec, problem.named(now) | {"latents": None}, rng)

    return transition


@pytest.mark.slow
@pytest.mark.xdist_group("moves")
@pytest.mark.parametrize(
    ("move", "case"),
    [
        (basis_moves.change_basis, Case("factors", "diagonal", "by_channel", False)),
        (basis_moves.change_basis, Case("factors", "full", "conjugate", False)),
        (basis_moves.change_basis, Case("guided", "diagonal", "dense", False)),
        (residual_moves.absorb_residuals, Case("guided", "full", "conjugate", False)),
        (residual_moves.absorb_residuals, Case("factors", "full", "by_channel", False)),
        (noise_moves.update_quiet_channels, Case("guided", "diagonal", "conjugate", True)),
        (noise_moves.exchange_source_cov, Case("overcomplete", "full", "conjugate", False)),
        (noise_moves.exchange_source_cov, Case("guided", "full", "dense", False)),
        (noise_moves.exchange_loadings, Case("sources", "full", "conjugate", False)),
        (noise_moves.exchange_loadings, Case("factors", "full", "isotropic", False)),
        (noise_moves.exchange_loadings, Case("sources", "full", "isotropic", False)),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_move_passes_geweke_alone(move, case):
    assert_passes_geweke(build(case), move_alone(move), chains=4000, rounds=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [Case("guided", "full", "conjugate", True), Case("regression", "full", "dense", False)],
    ids=str,
)
def test_agrees_with_nuts(case):
    assert_agrees_with_nuts(build(case), f"linear-{case}", target_accept=0.9)


@pytest.mark.slow
def test_default_factor_analysis_agrees_with_nuts_after_alignment():
    data = simulate(50, 7, 2)
    data[np.random.default_rng(0).random(data.shape) < 0.1] = np.nan
    assert_agrees_with_nuts(lz.factor_analysis(data, 2), "linear-default", target_accept=0.9)


def test_loading_exchange_changes_no_answer_at_a_real_size():
    """Tiny models with firm priors hardly feel an error that grows with the number of sources."""
    model = lz.source_separation(lz.datasets.plankton().data, 5, noise="full")
    problem, estimates = current_recipe(model).problem, []
    for centred in (True, False):  # with zero for a prior mean, the flag only turns the move on
        sampler = LinearSampler(replace(problem, prior=problem.prior._replace(centred=centred)))
        rng = np.random.default_rng(0)
        draws = sampler.chain(sampler.start(rng), rng, 0).advance(np.zeros(10_000, bool), 3, False)
        volume = np.linalg.slogdet(draws["noise_cov"][None, 1000:])[1]
        estimates.append((volume.mean(), az.mcse(volume, chain_axis=0, draw_axis=1)))
    (first, first_error), (second, second_error) = estimates
    assert abs(first - second) < 4 * np.hypot(first_error, second_error)

"""Numbers that ordinary data bring, against posteriors that are known in another way."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import latentzoo as lz
from harness.agreement import assert_moments
from harness.geweke import assert_plan_passes_geweke
from harness.graph import assert_claims_hold
from latentzoo.samplers.open.derived import Derived
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.read.mixing import PolyaGamma
from latentzoo.samplers.open.rules import blocks
from linear_cases import quick_fit
from open_cases import RULES, with_simulated_data

pytestmark = pytest.mark.interpreted
RNG = np.random.default_rng(0)
N = 60
UNIT, OTHER, NOISE = RNG.uniform(-1, 1, N), RNG.uniform(-1, 1, N), RNG.normal(size=N)
GROUP = np.arange(N) % 6
TWO_CHAINS = {"chains": 2, "cores": 1}


def moments(grid, log_density):
    weight = special.softmax(log_density)
    mean = np.sum(weight * grid)
    return mean, np.sqrt(np.sum(weight * (grid - mean) ** 2))


@pytest.mark.parametrize("logit", [0.5, 39.0, -41.0, 178.0, -2e3, 1e9])
@pytest.mark.parametrize("trials", [1.0, 7.0])
def test_weights_have_the_moments_of_polya_gamma(logit, trials):
    mixing, logits = PolyaGamma(np.full(20_000, trials)), np.full(20_000, logit)
    draws, half = mixing.draw(None, logits, np.random.default_rng(0)), np.tanh(logit / 2)
    mean = trials * half / (2 * logit)
    variance = trials * (2 * half - logit * (1 - half**2)) / (4 * logit**3)
    assert_moments(draws[None] / mean, 1.0, np.sqrt(variance) / mean)


def test_a_logistic_slope_with_huge_logits():
    income = np.append(2 * UNIT, [400.0, -900.0, 5e4])
    bought = np.append(RNG.logistic(size=N) < income[:N], [True, False, True])
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("slope", 0, 2) * income, observed=bought)
    plan, grid = Derived(model).plan, np.linspace(0, 4, 4001)
    signed = np.where(bought, income, -income)
    log_density = special.log_expit(np.outer(grid, signed)).sum(axis=1) - grid**2 / 8
    # Such rows make the chain slow, so each sweep starts from a draw of the posterior.
    rng, after = np.random.default_rng(0), []
    for slope in rng.choice(grid, 2000, p=special.softmax(log_density)):
        values = Values(plan.structure.program, {"slope": np.array(slope)})
        plan.sweep(values, rng, False)
        after.append(values.state["slope"])
    assert_moments([after], *moments(grid, log_density))


@pytest.mark.parametrize(
    ("centre", "span"), [(1.7e9, 1e6), (1.7e9, 30.0), (1.7e18, 1e10), (-5e6, 0.1)]
)
def test_a_line_far_from_zero(centre, span):
    x, y = centre + span * UNIT, UNIT + NOISE
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("level") + pm.Flat("slope") * x, pm.HalfFlat("sd"), observed=y)
    line = stats.linregress(x - centre, y)
    posterior = quick_fit(model, thin=1, draws=600, tune=50, **TWO_CHAINS).posterior
    # The slope is Student's t with N - 3 degrees of freedom.
    assert_moments(posterior["slope"], line.slope, line.stderr * np.sqrt((N - 2) / (N - 5)))
    mode = quick_fit(model, "icm").posterior["slope"].item()
    assert mode == pytest.approx(line.slope, rel=1e-4)


def test_a_surface_on_map_coordinates():
    def design(east, north):
        return np.column_stack([east**0, east, north, east**2, east * north, north**2])

    y = UNIT * OTHER + 0.5 * NOISE
    with pm.Model() as model:
        metres = design(5e5 + 2e3 * UNIT, 5.4e6 + 2e3 * OTHER)
        pm.Normal("y", metres @ pm.Flat("coef", shape=6), 0.5, observed=y)
    near = design(UNIT, OTHER)
    cov = np.linalg.inv(4 * near.T @ near)
    draws = quick_fit(model, thin=1, tune=0, **TWO_CHAINS).posterior["coef"][..., 3:] * 2e3**2
    assert_moments(draws, (4 * cov @ near.T @ y)[3:], np.sqrt(np.diag(cov))[3:])


@pytest.mark.parametrize("far", ["predictor", "outcome"])
@pytest.mark.parametrize("centred", [True, False])
def test_the_scales_of_a_hierarchy_far_from_zero(far, centred):
    y = np.linspace(-1, 1, 6)[GROUP] + UNIT + 0.5 * NOISE
    with pm.Model() as model:
        spread, z = pm.HalfNormal("spread"), {"shape": 6}
        effect = pm.Normal("effect", 0, spread, **z) if centred else spread * pm.Normal("z", **z)
        line = pm.Flat("level") + pm.Flat("slope") * (50 * UNIT + 1.7e9 * (far == "predictor"))
        observed = y + 1.7e9 * (far == "outcome")
        pm.Normal("y", line + effect[GROUP], pm.HalfNormal("sd"), observed=observed)
    posterior = quick_fit(model, thin=1, draws=500, tune=100, **TWO_CHAINS).posterior

    # What no line explains has a covariance with known eigenvectors.
    free = np.linalg.qr(np.column_stack([np.ones(N), UNIT]), mode="complete")[0][:, 2:]
    values, vectors = np.linalg.eigh(free.T @ np.equal.outer(GROUP, GROUP) @ free)
    spreads, sds = np.meshgrid(np.linspace(0.01, 4, 200), np.linspace(0.25, 1, 100))
    variance = spreads[..., None] ** 2 * values + sds[..., None] ** 2
    surprise = ((y @ free @ vectors) ** 2 / variance + np.log(variance)).sum(axis=-1)
    for name, grid in (("spread", spreads), ("sd", sds)):
        assert_moments(posterior[name], *moments(grid, -(surprise + spreads**2 + sds**2) / 2))


def test_a_logistic_line_on_unix_time():
    won = RNG.logistic(size=N) < UNIT
    with pm.Model() as model:
        logit = pm.Flat("level") + pm.Flat("slope") * (1.7e9 + 100 * UNIT)
        pm.Bernoulli("y", logit_p=logit, observed=won)
    level, slope = np.meshgrid(np.linspace(-2, 2, 100), np.linspace(-2, 4, 150))
    logits = np.where(won, 1, -1) * (level[..., None] + slope[..., None] * UNIT)
    draws = 100 * quick_fit(model, thin=1, **TWO_CHAINS).posterior["slope"]
    assert_moments(draws, *moments(slope, special.log_expit(logits).sum(axis=-1)))


@pytest.mark.slow
def test_factors_beside_a_trend_in_unix_time():
    y = np.outer(UNIT, [1.0, -1.0, 0.0]) + np.outer(NOISE, np.ones(3)) + RNG.normal(size=(N, 3))
    with pm.Model() as model:
        trend = pm.Flat("level", shape=3) + (1.7e9 + 20 * UNIT)[:, None] * pm.Flat("slope", shape=3)
        signal = pm.Normal("score", shape=(N, 1)) * pm.Normal("loading", shape=3)
        pm.Normal("y", trend + signal, 1.0, observed=y)
    draws = 20 * quick_fit(model, cores=1).posterior["slope"].to_numpy()
    # Whatever the loadings, the slopes are centred on those of least squares.
    error = draws.mean(axis=(0, 1)) - np.polyfit(UNIT, y, 1)[0]
    assert (np.abs(error) < 0.2 * draws.std(axis=(0, 1))).all()
    assert (draws.std(axis=(0, 1)) < 0.5).all()


SCHOOLS = np.array([12.0, 3.0, 9.0, 15.0, 7.0, 11.0])


@pytest.mark.parametrize(
    "form",
    [
        "centred",
        *(pytest.param(f, marks=pytest.mark.slow) for f in ("not centred", "variance", "walk")),
    ],
)
def test_a_scale_whose_prior_piles_up_at_zero(form):
    with pm.Model() as model:
        level, scale = pm.Normal("level", 0, 10), pm.Gamma("scale", 0.05, 0.1)
        if form == "walk":
            start = pm.Normal.dist(level, scale)
            effect = pm.GaussianRandomWalk("effect", 0, scale, init_dist=start, shape=6)
        elif form == "not centred":
            effect = level + scale * pm.Normal("z", shape=6)
        else:
            effect = pm.Normal(
                "effect", level, scale ** (0.5 if form == "variance" else 1), shape=6
            )
        pm.Normal("y", effect, 4, observed=SCHOOLS)
    posterior = quick_fit(model, **TWO_CHAINS).posterior

    logs = np.linspace(-400, 6, 4000)
    shape = np.minimum.outer(*[np.arange(1, 7)] * 2) if form == "walk" else np.eye(6)
    variances = np.exp(logs * (1 if form == "variance" else 2))
    cov = 100 + 16 * np.eye(6) + variances[:, None, None] * shape
    surprise = np.linalg.solve(cov, SCHOOLS) @ SCHOOLS + np.linalg.slogdet(cov)[1]
    log_density = 0.05 * logs - 0.1 * np.exp(logs) - surprise / 2
    assert posterior["scale"].min() < 1e-30
    assert_moments(np.log(posterior["scale"]), *moments(logs, log_density))
    weights = 100 * np.linalg.solve(cov, np.ones(6))
    mean, spread = moments(weights @ SCHOOLS, log_density)
    within = special.softmax(log_density) @ (100 - 100 * weights.sum(axis=1))
    assert_moments(posterior["level"], mean, np.sqrt(spread**2 + within))


@pytest.mark.parametrize("student", [False, True])
def test_many_scales_fall_below_their_effects_last_digit_and_return(student):
    """With no data, each scale has its prior. Its effect soon equals its mean to the last digit."""
    with pm.Model() as model:
        scale = pm.Gamma("scale", 0.2, 1, shape=400)
        prior = {"mu": 1e9, "sigma": scale}
        pm.StudentT("effect", nu=3, **prior) if student else pm.Normal("effect", **prior)
    plan, rng = Derived(model).plan, np.random.default_rng(0)
    start = rng.gamma(0.2, size=400)
    shock = rng.standard_t(3, 400) if student else rng.normal(size=400)
    values = Values(plan.structure.program, {"scale": start, "effect": 1e9 + start * shock})
    for _ in range(300):
        plan.sweep(values, rng, False)
    assert stats.kstest(values.state["scale"], stats.gamma(0.2).cdf).pvalue > 1e-3
    assert values.state["scale"].min() > 1e-30


@pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")  # one short chain
@pytest.mark.parametrize("student", [False, True])
def test_effects_that_keep_a_few_digits_still_inform_their_scales(student):
    """Clocks that differ by milliseconds, read in Unix time."""
    offsets = np.random.default_rng(1).normal(size=(30, 12))
    with pm.Model() as model:
        prior = {"mu": 1.7e12, "sigma": pm.HalfNormal("scale", 5, shape=12), "shape": (30, 12)}
        clock = pm.StudentT("clock", nu=30, **prior) if student else pm.Normal("clock", **prior)
        pm.Normal("y", clock, 0.1, observed=1.7e12 + offsets)
    scale = quick_fit(model, draws=300, tune=50, thin=2, chains=1, cores=1).posterior["scale"]
    np.testing.assert_allclose(
        scale.mean("draw")[0], np.sqrt(np.mean(offsets**2, axis=0)), rtol=0.1
    )


def test_factors_of_a_table_far_from_zero_keep_their_updates():
    y = 1.7e9 + np.outer(NOISE, np.ones(4)) + RNG.normal(size=(N, 4))
    with pm.Model() as model:
        signal = pm.Normal("score", shape=(N, 1)) * pm.Normal("loading", shape=4)
        pm.Normal("y", pm.Normal("level", 1.7e9, 10, shape=4) + signal, 1.0, observed=y)
    assert "factors" in lz.describe_updates(model).index


def test_rows_that_a_vast_deviation_switches_off():
    with pm.Model() as model:
        sd = np.where(GROUP == 0, 1e200, 1.0)
        pm.Normal("y", pm.Flat("level"), sd, observed=NOISE + 99 * (GROUP == 0))
    level = quick_fit(model, **TWO_CHAINS).posterior["level"]
    assert_moments(level, NOISE[GROUP > 0].mean(), (GROUP > 0).sum() ** -0.5)


def test_a_posterior_beyond_floating_point_is_not_silent():
    with pm.Model() as model:
        effect = pm.Normal("effect", 9, pm.Gamma("scale", 1e-3, 1e-3), shape=6)
        pm.Normal("y", effect, 4, observed=SCHOOLS)
    with pytest.warns(lz.ConvergenceWarning) as caught:
        idata = quick_fit(model, draws=300, **TWO_CHAINS)
    assert any("['scale'] reach 1e-75" in str(warning.message) for warning in caught)
    assert not idata.attrs["converged"]


@pytest.fixture
def always_by_rows(monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_ROUNDING", -1.0)


@pytest.mark.parametrize(
    "name", ["crossed_not_centred", "random_walk", "binomial", "binary_factors", "wishart"]
)
def test_rotated_rows_give_the_graphs_conditionals(name, always_by_rows):
    assert assert_claims_hold(Derived(with_simulated_data(RULES[name][0]), check=False))


@pytest.mark.slow
@pytest.mark.parametrize("rounding", [-1.0, 1e-14], ids=["always", "now and then"])
def test_rotated_rows_pass_geweke(rounding, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_ROUNDING", rounding)
    assert_plan_passes_geweke(RULES["centred"][0], chains=1200)


def test_a_noise_that_is_an_exponential_of_many_weights_passes_the_check():
    basis = 30 * np.cos(np.outer(UNIT, np.arange(20)))
    with pm.Model() as model:
        sd = pt.exp(basis @ pm.Normal("of_sd", 0, 0.01, shape=20))
        pm.Normal("y", basis @ pm.Normal("of_mean", shape=20), sd, observed=NOISE)
    derived = Derived(model)
    assert derived.plan.claimed == ["of_mean"]
    state = derived.graph.plausible_state(np.random.default_rng(0))
    assert 0 < np.abs(basis @ state["of_sd"]).max() < 10


def twice(prior):
    with pm.Model() as model:
        pm.Normal("y", (prior("first") + prior("second")) * UNIT, observed=NOISE)
    return model


def beyond_all_digits():
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 1e20) + pm.Normal("slope") * UNIT
        pm.Normal("y", mean, observed=1e16 + 2 * np.round(NOISE))
    return model


@pytest.mark.parametrize(
    ("model", "cause", "not_the_cause"),
    [
        (lambda: twice(pm.Flat), r"\['first', 'second'\] have flat priors", "Centre"),
        (lambda: twice(lambda name: pm.Normal(name, 0, 1e18)), "collinear to rounding", "flat"),
        (beyond_all_digits, "own log density has a rounding error", "flat"),
    ],
    ids=["flat", "wide", "rounded"],
)
def test_a_failed_check_gives_its_true_cause(model, cause, not_the_cause):
    with pytest.warns(lz.UpdateWarning) as caught:
        lz.gibbs_steps(model())
    assert caught.pop(lz.UpdateWarning).message.args[0].count(not_the_cause) == 0
    assert lz.describe_updates(model())["kind"].str.contains(cause).all()

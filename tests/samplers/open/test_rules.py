"""Every rule, against the graph's density and against its forward simulator."""

import numpy as np
import pymc as pm
import pytest

import latentzoo as lz
import open_cases
from harness.geweke import GewekeFailure, assert_plan_passes_geweke
from harness.graph import assert_claims_hold
from latentzoo.samplers.open.derived import Derived
from latentzoo.samplers.open.read import terms
from latentzoo.samplers.open.rules import gaussians, plan
from open_cases import FIRST, NEEDS_FIXED_DATA, RULES, with_simulated_data

pytestmark = pytest.mark.interpreted


@pytest.fixture
def as_if_large(monkeypatch):
    """Take the paths that only large models take: sums of products, and blocks in turn."""
    monkeypatch.setattr(terms, "ROWS_PER_FEATURE", 0.1)
    monkeypatch.setattr(gaussians, "_BORDER", 1)
    monkeypatch.setattr(gaussians.Layout, "is_cheap", lambda self, names: False)
    monkeypatch.setattr(plan, "_CHEAP_FACTOR", -1e3)


@pytest.mark.parametrize("name", RULES)
def test_conditionals_are_the_graphs(name):
    build, words = RULES[name]
    derived = Derived(with_simulated_data(build), check=False)
    assert not derived.plan.left
    text = " ".join(f"{update.name} {update.kind}" for update in derived.updates)
    assert all(word in text for word in words), text
    assert assert_claims_hold(derived)


@pytest.mark.parametrize("name", ["regression", "crossed_not_centred", "nested", "random_walk"])
def test_conditionals_of_large_models_are_the_graphs(name, as_if_large):
    derived = Derived(with_simulated_data(RULES[name][0]), check=False)
    assert not derived.plan.left
    assert assert_claims_hold(derived)


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_geweke(name):
    afresh = name in NEEDS_FIXED_DATA
    assert_plan_passes_geweke(RULES[name][0], chains=500 if afresh else 1200, afresh=afresh)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["crossed_not_centred", "nested"])
def test_geweke_with_blocks_in_turn(name, as_if_large):
    assert len(Derived(with_simulated_data(RULES[name][0])).plan.blocks) > 1
    assert_plan_passes_geweke(RULES[name][0], chains=1200)


@pytest.mark.slow
def test_geweke_fails_under_a_wrong_prior():
    def wrong(y):
        with pm.Model() as model:
            effect = pm.Normal("effect", pm.Normal("level"), pm.HalfCauchy("spread", 1.5), shape=3)
            pm.Normal("y", effect[FIRST], pm.Exponential("sd", 1), observed=y)
        return model

    with pytest.raises(GewekeFailure):
        assert_plan_passes_geweke(open_cases.centred, wrong, chains=5000)  # it stops early


@pytest.mark.parametrize(
    "name", ["regression", "precisions_by_group", "student", "inverse_wishart", "beta_binomial"]
)
def test_icm_finds_the_mode_of_the_graph(name):
    model = with_simulated_data(RULES[name][0])
    idata = lz.fit(model, "icm", progressbar=False)
    assert idata.attrs["converged"]
    assert np.diff(idata.sample_stats["objective"][0, 0]).min() > -1e-9
    found = pm.find_MAP(
        model=model, progressbar=False, jitter=False, return_inferencedata=True, tol=1e-13
    ).posterior
    for rv in model.free_RVs:
        np.testing.assert_allclose(idata.posterior[rv.name][0, 0], found[rv.name][0, 0], atol=2e-4)


def test_icm_of_a_logistic_regression_ignores_the_units():
    x = 1e4 * open_cases.X
    y = (np.arange(12) % 3 == 0) | (x[:, 0] > 0)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=x @ pm.Normal("coef", 0, 2e-4, shape=2), observed=y)
    coef = lz.fit(model, "icm", progressbar=False).posterior["coef"][0, 0].to_numpy()
    score = x.T @ (y - 1 / (1 + np.exp(-x @ coef)))
    np.testing.assert_allclose(score, coef / 4e-8, rtol=1e-3)


def test_icm_says_when_there_is_no_mode():
    with pm.Model() as funnel:
        effect = pm.Normal("effect", 0, pm.HalfNormal("spread", 1), shape=4)
        pm.Normal("y", effect, 1, observed=[0.3, -0.2, 0.1, 0.0])
    with pytest.warns(lz.ConvergenceWarning, match=r"\['spread'\] went to zero"):
        lz.fit(funnel, "icm", progressbar=False)
    with pm.Model() as unbounded:
        pm.Bernoulli("y", pm.Beta("chance", 0.5, 0.5), observed=[0, 0])
    with pytest.raises(ValueError, match="`chance` has no highest point"):
        lz.fit(unbounded, "icm", progressbar=False)
    with unbounded:
        pm.Laplace("other", 0, 1)
    with pytest.raises(ValueError, match=r"`other` has no update because its prior \(Laplace\)"):
        lz.fit(unbounded, "icm", progressbar=False)

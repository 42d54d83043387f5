"""The step methods inside PyMC, and what happens when the graph is edited."""

import importlib

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS
from scipy import stats

import latentzoo as lz
from harness.graph import INTERPRETED
from linear_cases import Case, build, quick_fit, simulate

RABBITS = lz.datasets.rabbits()
DATA = simulate(30, 4, 1)
FAST = {"compile_kwargs": {"mode": INTERPRETED}}


def sample(model, draws=200, **options):
    defaults = {"tune": 100, "chains": 2, "cores": 1, "random_seed": 0, "quiet": True}
    with model:
        return pm.sample(draws, compute_convergence_checks=False, **(defaults | options))


def assigned(model):
    with model:
        steps = assign_step_methods(model)[1]
    return {step.__name__: sorted(v.name for v in values) for step, values in steps.items()}


def test_pm_sample_picks_gibbs_and_matches_the_closed_form():
    model = lz.regression(RABBITS.data, RABBITS.covariates)
    assert list(assigned(model)) == ["BlockedGibbs"]
    posterior, exact = sample(model, 2000).posterior, lz.closed_form(model)
    for name, mean in (("coef", "coef"), ("noise_cov", "noise_cov_mean")):
        error = posterior[name].std(("chain", "draw")) / np.sqrt(4000)
        assert (abs(posterior[name].mean(("chain", "draw")) - exact[mean]) < 4.5 * error).all()


def test_other_models_are_left_alone():
    with pm.Model() as model:
        pm.Normal("coef", pm.Normal("loading"))
        pm.Poisson("count", 3)
    assert assigned(model) == {"NUTS": ["coef", "loading"], "Metropolis": ["count"]}
    with pytest.raises(ValueError, match="not made by a latentzoo builder"):
        lz.BlockedGibbs(model=model)


def test_registration_can_be_repeated():
    importlib.import_module("latentzoo.samplers.steps").register()
    assert STEP_METHODS.count(lz.BlockedGibbs) == STEP_METHODS.count(lz.ICM) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_draws_do_not_depend_on_cores_or_start_method():
    model = lz.factor_analysis(DATA, 1)
    serial = sample(model).posterior
    assert not np.allclose(serial["loading"][0], serial["loading"][1])
    for context in ("fork", "spawn"):
        parallel = sample(model, cores=2, mp_ctx=context).posterior
        for name in serial:
            np.testing.assert_array_equal(parallel[name], serial[name])


def test_aligned_pm_sample_agrees_with_fit():
    model = lz.factor_analysis(simulate(100, 6, 2), 2)
    theirs, ours = lz.align(sample(model, 1000), model), quick_fit(model)
    np.testing.assert_allclose(lz.transform(theirs), lz.transform(ours), atol=0.05)


def test_icm_step_climbs_to_the_mode_of_fit():
    model = build(Case("guided", "full", "conjugate", False))
    path = sample(model, 300, tune=0, chains=1, step=lz.ICM(model=model))
    assert path.sample_stats["objective"].diff("draw").min() > -1e-9
    mode = quick_fit(model, "icm", start=path).posterior
    np.testing.assert_allclose(path.posterior["loading"][0, -1], mode["loading"][0, 0], atol=1e-6)


def test_updates_can_be_printed():
    model = lz.source_separation(DATA, 2, noise="full")
    text = str(lz.BlockedGibbs(model=model))
    assert all(rv.name in text for rv in model.free_RVs)
    assert "mode" in lz.describe_updates(model, "icm").loc["latents", "kind"]


def with_added(add):
    with lz.factor_analysis(DATA, 1) as model:
        add(model)
    return model


EDITS = {
    "do": lambda: pm.do(lz.factor_analysis(DATA, 1), {"noise_var": np.ones(4)}),
    "observe": lambda: pm.observe(lz.factor_analysis(DATA, 1), {"latents": np.ones((30, 1))}),
    "do the data away": lambda: pm.do(lz.factor_analysis(DATA, 1), {"observations": DATA}),
    "likelihood": lambda: with_added(
        lambda m: pm.Normal("y", m["latents"][:, 0], observed=DATA[:, 0])
    ),
    "potential": lambda: with_added(lambda m: pm.Potential("pull", -(m["loading"] ** 2).sum())),
    "child": lambda: with_added(lambda m: pm.Normal("y", pm.Deterministic("d", m["coef"].sum()))),
    "random covariates": lambda: (
        lambda m: pm.do(m, {"covariates": m["covariates"].get_value() * m["noise_var"][0]})
    )(lz.factor_analysis(DATA, 1, DATA[:, :1] ** 2)),
}


@pytest.mark.parametrize("edit", EDITS)
def test_the_familys_own_updates_refuse_edited_graphs(edit):
    model = EDITS[edit]()
    assert list(assigned(model)) == ["NUTS"]
    for attempt in (
        lambda: lz.fit(model, "em"),
        lambda: lz.BlockedGibbs(model=model),
        lambda: lz.ICM(model=model),
    ):
        with pytest.raises(lz.EditedModelError, match="edited after it was built"):
            attempt()
    with pytest.raises(lz.EditedModelError):
        pm.sample(model=model, quiet=True)  # outside its context


@pytest.mark.slow
def test_nuts_follows_an_intervention():
    variance, prior = np.array([4.0, 9.0]), lz.LinearPrior(coef_mean=0.0, coef_cov=2.0)
    model = pm.do(
        lz.regression(DATA[:, :2], None, "diagonal", prior=prior), {"noise_var": variance}
    )
    draws = quick_fit(model, "nuts").posterior["coef"][..., 0]
    np.testing.assert_allclose(draws.std(("chain", "draw")), np.sqrt(variance / 30.5), rtol=0.06)


def test_harmless_additions_keep_gibbs():
    model = with_added(lambda m: pm.Deterministic("strength", (m["loading"] ** 2).sum()))
    posterior = quick_fit(pm.model.fgraph.clone_model(model)).posterior
    np.testing.assert_allclose(
        posterior["strength"], (posterior["loading"] ** 2).sum(("channel", "latent"))
    )
    with model:
        pm.Normal("unrelated")
    assert assigned(model)["NUTS"] == ["unrelated"]
    assert len(assigned(model)["BlockedGibbs"]) == 4
    steps = lz.gibbs_steps(model)
    assert [type(step).__name__ for step in steps] == ["BlockedGibbs", "DerivedGibbs"]
    sample(model, 5, tune=5, chains=1, step=steps)
    steps[0].setup_chain(np.random.default_rng(0), 5, 5)
    assert steps[0].tune, "a second chain must tune as the first did"


def test_new_data_are_followed():
    def model(rows):
        return lz.regression(RABBITS.data[rows], RABBITS.covariates[rows], prior=RABBITS.prior)

    edited, rows = model(slice(0, 36, 2)), slice(3, 36)
    step = lz.BlockedGibbs(model=edited)
    new = {"data": RABBITS.data[rows], "covariates": RABBITS.covariates[rows]}
    pm.set_data(new, model=edited, coords={"obs": RABBITS.data[rows].index})
    assert quick_fit(edited).posterior.equals(quick_fit(model(rows)).posterior)
    np.testing.assert_array_equal(
        sample(edited, step=step).posterior["coef"], sample(model(rows)).posterior["coef"]
    )
    observed = pm.observe(edited, {"observations": new["data"].to_numpy() + 100})
    assert (
        lz.closed_form(observed)["coef"][:, 0] > lz.closed_form(edited)["coef"][:, 0] + 30
    ).all()
    pm.set_data({"covariates": RABBITS.covariates}, model=edited, coords={"obs": range(36)})
    with pytest.raises(lz.EditedModelError, match="`data` now has shape"):
        lz.fit(edited)


def test_a_step_made_before_an_edit_notices_it():
    with lz.factor_analysis(DATA, 1) as model:
        step = lz.BlockedGibbs()
        pm.Potential("pull", model["coef"].sum())
    with pytest.raises(lz.EditedModelError):
        sample(model, step=step)


def test_gibbs_will_not_share_its_variables():
    model = lz.factor_analysis(DATA, 1)
    with pytest.raises(ValueError, match="moves them together"):
        lz.BlockedGibbs([model["coef"]], model=model)


@pytest.mark.parametrize(
    "case",
    [Case("guided", "full", "dense", True), Case("factors", "diagonal", "isotropic", False)],
    ids=str,
)
def test_pymc_and_arviz_tools_work(case):
    model = build(case)
    idata = quick_fit(model).isel(draw=slice(25), missing_dims="ignore")
    prior = pm.sample_prior_predictive(5, model=model, random_seed=0, **FAST)
    assert np.isfinite(prior.prior_predictive["observations"]).all()
    pm.sample_posterior_predictive(
        idata, model, extend_inferencedata=True, progressbar=False, random_seed=0, **FAST
    )
    replicas, seen = (
        idata.posterior_predictive["observations"],
        idata.observed_data["observations"].notnull(),
    )
    error = replicas.std(("chain", "draw")) / 10
    assert (
        (abs(replicas.mean(("chain", "draw")) - lz.predict(idata)) < 5 * error)
        .where(seen, True)
        .all()
    )
    assert "latents" in pm.model_to_graphviz(model).source
    assert "loading[0, 1]" in az.summary(idata, var_names=["loading"]).index
    az.plot_trace(idata, var_names=["coef"])
    az.plot_ppc_dist(idata, num_samples=5)


def test_inverse_wishart_matches_scipy():
    scale = np.array([[2.0, 0.6], [0.6, 1.0]])
    ours, theirs = lz.InverseWishart.dist(7.5, scale), stats.invwishart(7.5, scale)
    np.testing.assert_allclose(
        pm.logp(ours, scale / 3).eval(mode=INTERPRETED), theirs.logpdf(scale / 3)
    )
    draws = pm.draw(lz.InverseWishart.dist(7.5, scale, size=4000), random_seed=0, mode=INTERPRETED)
    assert stats.ks_2samp(draws[:, 0, 1], theirs.rvs(4000, random_state=0)[:, 0, 1]).pvalue > 1e-3

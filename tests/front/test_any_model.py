"""`fit`, `gibbs_steps` and their kin on models that belong to no family."""

import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.tensor.random import basic
from scipy import sparse

import latentzoo as lz
import open_cases
from harness.agreement import assert_moments
from harness.geweke import FALSE_ALARM
from harness.graph import assert_claims_hold
from latentzoo.comparison import compare_results
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.open.derived import Derived
from latentzoo.samplers.open.read import forms
from linear_cases import simulate
from open_cases import DATA, EDITS, X, with_simulated_data

pytestmark = pytest.mark.interpreted
QUIET = {"random_seed": 0, "progressbar": False}
unconverged = pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")


def sample(model, steps, draws=300, **options):
    defaults = {"tune": 50, "chains": 2, "cores": 1, "compute_convergence_checks": False}
    settings = defaults | options
    return pm.sample(
        draws, step=steps, model=model, random_seed=0, quiet=True, **settings
    ).posterior


def line(y):
    with pm.Model(coords={"term": ["u", "v"], "row": range(12)}) as model:
        coef = pm.Normal("coef", 0, 2, dims="term")
        mean = pm.Deterministic("mean", pm.Data("x", X, dims=("row", "term")) @ coef, dims="row")
        pm.Normal("y", mean, 0.5, observed=pm.Data("seen", y, dims="row"), dims="row")
    return model


def exact_line(x, y):
    cov = np.linalg.inv(4 * x.T @ x + np.eye(2) / 4)
    return cov @ (4 * x.T @ y), np.sqrt(np.diag(cov))


def test_a_result_is_labelled_as_pymcs_and_exact(tmp_path):
    model = line(X[:, 0] + 1)
    idata = lz.fit(model, log_likelihood=True, **QUIET)
    assert_moments(idata.posterior["coef"], *exact_line(X, X[:, 0] + 1))
    assert idata.attrs["converged"]
    np.testing.assert_allclose(idata.posterior["mean"], idata.posterior["coef"].to_numpy() @ X.T)
    assert az.summary(idata, var_names="coef").index.tolist() == ["coef[u]", "coef[v]"]
    assert idata.observed_data["y"].dims == ("row",)
    assert idata.constant_data["x"].dims == ("row", "term")
    assert idata.log_likelihood["y"].shape == (4, 1000, 12)
    idata.to_netcdf(tmp_path / "result.nc")
    assert az.from_netcdf(tmp_path / "result.nc").posterior.equals(idata.posterior)
    with pytest.raises(ValueError, match="sample_posterior_predictive"):
        lz.predict(idata)


def test_steps_follow_new_data():
    model = line(X[:, 0])
    steps = lz.gibbs_steps(model)
    assert_moments(sample(model, steps)["coef"], *exact_line(X, X[:, 0]))
    x, y = 3 * X[:5], X[:5, 1] - 2
    pm.set_data({"x": x, "seen": y}, model=model, coords={"row": range(5)})
    assert_moments(sample(model, steps)["coef"], *exact_line(x, y))
    model["seen"].get_value(borrow=True)[:] += 5
    assert_moments(sample(model, steps)["coef"], *exact_line(x, y + 5))
    with model:
        pm.Potential("pull", -abs(model["coef"]).sum())
    with pytest.raises(lz.EditedModelError, match=r"potential `pull`.*gibbs_steps"):
        sample(model, steps)


def mixed():
    """A normal and a Laplace term of one mean, and a coin that decides the noise."""
    with pm.Model() as model:
        mean = pm.Normal("smooth") + pm.Laplace("sparse", 0, 1)
        pm.Normal("y", mean, 1 + pm.Bernoulli("noisy", 0.5), observed=3.0)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("route", ["fit", "pm.sample"])
def test_what_is_left_goes_to_pymc_in_the_same_sweep(route):
    model = mixed()
    if route == "fit":
        idata = lz.fit(model, draws=2000, **QUIET)
        assert not idata.sample_stats["diverging"].any()
        posterior = idata.posterior
    else:
        posterior = sample(model, lz.gibbs_steps(model), 2000, tune=500, chains=4)
    assert posterior["noisy"].dtype.kind == "i"
    axis = np.linspace(-9, 12, 700)
    grid = dict(zip(["smooth", "sparse", "noisy"], np.meshgrid(axis, axis, [0, 1]), strict=True))
    sd = 1 + grid["noisy"]
    surprise = ((3 - grid["smooth"] - grid["sparse"]) / sd) ** 2 + grid["smooth"] ** 2
    weight = np.exp(-surprise / 2 - np.abs(grid["sparse"])) / sd
    for name, values in grid.items():
        mean = np.average(values, weights=weight)
        assert_moments(
            posterior[name], mean, np.sqrt(np.average((values - mean) ** 2, weights=weight))
        )


def test_the_description_gives_reasons():
    table = lz.describe_updates(mixed())
    assert table.loc["Gaussian block", "variables"] == "smooth"
    assert table.loc["NUTS", "kind"] == "left because its prior (Laplace) is not normal"
    names = [type(step).__name__ for step in lz.gibbs_steps(mixed())]
    assert names == ["DerivedGibbs", "NUTS", "BinaryGibbsMetropolis"]


@unconverged
@pytest.mark.parametrize("model", [mixed, lambda: with_simulated_data(open_cases.binomial)])
def test_draws_do_not_depend_on_cores_or_interruptions(model, tmp_path):
    options = {"tune": 30, "chains": 2, **QUIET}
    whole = lz.fit(model(), draws=20, cores=1, **options).posterior
    assert not whole.isel(chain=0).equals(whole.isel(chain=1))
    lz.fit(model(), draws=10, checkpoint=tmp_path / "run.npz", **options)
    resumed = lz.fit(model(), draws=20, checkpoint=tmp_path / "run.npz", **options)
    assert resumed.posterior.equals(whole)
    assert lz.fit(model(), draws=10, start=resumed, **options).posterior.sizes["draw"] == 10


@unconverged
def test_a_checkpoint_of_other_data_is_refused(tmp_path):
    options = {"draws": 10, "tune": 0, "chains": 1, "checkpoint": tmp_path / "run.npz", **QUIET}
    lz.fit(line(X[:, 0]), **options)
    with pytest.raises(ValueError, match="other data"):
        lz.fit(line(X[::-1, 0]), **options)


@unconverged
@pytest.mark.filterwarnings("ignore::latentzoo.UpdateWarning")
def test_a_checkpoint_goes_on_though_its_model_has_gained_an_update(monkeypatch, tmp_path):
    options = {"tune": 10, "chains": 1, **QUIET}
    with monkeypatch.context() as patch:
        patch.delitem(forms._NORMAL, basic.NormalRV)
        early = lz.fit(line(X[:, 0]), draws=10, checkpoint=tmp_path / "run.npz", **options)
    with pytest.warns(UserWarning, match="warms up again"):
        resumed = lz.fit(line(X[:, 0]), draws=20, checkpoint=tmp_path / "run.npz", **options)
    assert resumed.posterior.isel(draw=slice(10)).equals(early.posterior)
    assert resumed.posterior.sizes["draw"] == 20


@pytest.mark.slow
@unconverged
def test_other_processes_make_the_same_draws():
    model = with_simulated_data(open_cases.centred)
    options = {"draws": 20, "tune": 20, "chains": 2, **QUIET}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert lz.fit(model, executor=pool, **options).posterior.equals(
            lz.fit(model, **options).posterior
        )
    steps = lz.gibbs_steps(model)
    assert sample(model, steps, 20, cores=2, mp_ctx="spawn").equals(sample(model, steps, 20))


@unconverged
@pytest.mark.filterwarnings("ignore:Data in", "ignore::latentzoo.UpdateWarning")
def test_a_deterministic_sees_the_data_of_an_observed_variable():
    data, options = np.array([1.0, np.nan, 4.0]), {"draws": 10, "tune": 5, "chains": 1, **QUIET}
    with pm.Model() as own:
        level = pm.Normal("level")
        pm.Deterministic("residual", pm.Normal("y", level, observed=data) - level)
        pm.Deterministic("hits", pm.Poisson("count", 3.0, observed=[2, 5]).sum() + 0 * level)
    posterior = lz.fit(own, **options).posterior
    data = np.where(np.isnan(data), posterior["y_unobserved"], data)
    np.testing.assert_allclose(posterior["residual"] + posterior["level"], data)
    assert (posterior["hits"] == 7).all()
    with lz.regression(X[:, :1], X[:, 1:]) as built:
        pm.Deterministic("total", built["observations"].sum() + 0 * built["coef"].sum())
    np.testing.assert_allclose(lz.fit(built, **options).posterior["total"], X[:, 0].sum())


def test_a_wrong_rule_is_caught_and_left_to_nuts(monkeypatch):
    def wrong(value, mean, sd):
        return [forms.Normal(value - mean, 1.01 * sd)]

    monkeypatch.setitem(forms._NORMAL, basic.NormalRV, wrong)
    with pytest.warns(lz.UpdateWarning) as caught:
        steps = lz.gibbs_steps(line(X[:, 0]))
    assert "failed their check" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert [type(step) for step in steps] == [pm.NUTS]
    assert type(lz.gibbs_steps(line(X[:, 0]), check=False)[0]).__name__ == "DerivedGibbs"


def test_the_user_hears_when_little_was_claimed():
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("level"), 1, shape=12)
        pm.Poisson("y", pt.exp(effect), observed=np.arange(12))
    with pytest.warns(lz.UpdateWarning, match="Only 1 of 13"):
        lz.gibbs_steps(model)


def test_a_block_too_large_is_refused_with_its_size():
    rng, size = np.random.default_rng(0), 30_000
    with pm.Model() as model:
        skill = pm.Normal("skill", shape=size)
        first, second = rng.integers(size, size=(2, 10 * size))
        pm.Normal("y", skill[first] - skill[second], observed=rng.normal(size=10 * size))
    assert "its 30,000 entries is too large" in Derived(model).concerns()[0]


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="`method`"):
        lz.fit(mixed(), "em")
    with pytest.raises(TypeError, match="not a PyMC model"):
        lz.describe_updates(DATA)
    with pytest.raises(ValueError, match="`var_names`"):
        lz.compare_samplers(mixed(), var_names=["smoth"])
    with pytest.raises(ValueError, match="`start` has no draws of `coef`"):
        lz.fit(line(X[:, 0]), start=DATA)
    with pytest.raises(ValueError, match="no free variables"):
        lz.fit(pm.Model())
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope") * np.array([1.0, np.nan]), observed=[0.0, 1.0])
    with pytest.raises(ValueError, match=r"no finite log density for \['y'\]"):
        lz.fit(model)


def _scans():
    scans = lz.datasets.simulate_bold(3, 1, 30, 1, random_seed=0)
    return lz.hemodynamic_gpfa(scans.bold, 1, scans.tr)


@pytest.mark.parametrize("edit", EDITS)
def test_edited_builders_keep_gibbs_updates(edit):
    derived = Derived(EDITS[edit](), check=False)
    assert not derived.plan.left
    assert assert_claims_hold(derived, points=1)


def _spikes():
    spikes = lz.datasets.simulate_spikes(1, 4, 2, 10, 2, random_seed=0)
    return lz.poisson_lds(spikes.counts, 2)


def _voxels():
    events = pd.DataFrame({"onset": [4.0, 30.0], "duration": 10.0, "trial_type": "task"})
    return lz.fmri_activation(100 + DATA.T[:2, None, None], events, 2.0)


@pytest.mark.parametrize(
    ("model", "claimed"),
    [
        (_scans, {"latents", "loading", "coef", "noise_var"}),
        (_spikes, {"dynamics", "drift", "process_cov"}),
        (_voxels, {"coef", "noise_var"}),
        (lambda: lz.factor_analysis(DATA, 1, row_correlation="ar1"), {"latents", "loading"}),
        (lambda: lz.regression(DATA[:9, :2], DATA[:9, 2], varying="random_walk"), {"coef"}),
    ],
)
@pytest.mark.filterwarnings("ignore::latentzoo.DataWarning")
def test_other_families_state_their_normal_parts(model, claimed):
    derived = Derived(model(), check=False)
    assert claimed <= set(derived.plan.claimed), derived.plan.left
    assert assert_claims_hold(derived, points=1)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_derived_and_specialised_factor_analyses_agree(gaps):
    data = simulate(120, 7, 2)
    data[::9, 1] = np.nan if gaps else data[::9, 1]
    model = lz.factor_analysis(data, 2)
    derived = lz.fit(freeze_dims_and_data(model), draws=2500, **QUIET)
    assert "specification" not in derived.children
    results = {"derived": derived, "family": lz.fit(model, draws=2500, **QUIET)}
    table = compare_results(current_recipe(model), results, FALSE_ALARM)
    assert table[["converged", "agrees"]].all(axis=None), table.T


@pytest.mark.slow
def test_compare_samplers_takes_any_model():
    table = lz.compare_samplers(line(X[:, 0]), var_names=["coef"], nuts_sampler="pymc", **QUIET)
    assert table[["converged", "agrees"]].all(axis=None), table.T


def _reference(folder, name):
    data = json.loads((folder / "posteriordb" / f"{name}.json").read_text())
    table = pd.read_csv(folder / "posteriordb" / f"{name}_reference.csv")
    return {key: np.array(value) for key, value in data.items()}, table


def _assert_matches(model, names, table):
    assert not Derived(model).plan.left
    posterior = lz.fit(model, draws=2000, **QUIET).posterior
    draws = np.concatenate([posterior[name].to_numpy().reshape(4, 2000, -1) for name in names], 2)
    # The reference is 10,000 nearly independent draws.
    assert_moments(draws, table["mean"].to_numpy(), table["std"].to_numpy(), error=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools(real_data, centred):
    data, table = _reference(real_data, "eight_schools")
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=8)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
        pm.Normal("y", theta, data["sigma"], observed=data["y"])
    _assert_matches(model, ["theta", "mu", "tau"], table)


@pytest.mark.slow
def test_kid_iq(real_data):
    data, table = _reference(real_data, "kidiq")
    with pm.Model() as model:
        beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
        pm.Normal("y", beta[0] + beta[1] * data["mom_iq"], sigma, observed=data["kid_score"])
    _assert_matches(model, ["beta", "sigma"], table)


def test_effects_are_found_under_a_prior_in_the_wrong_units():
    group = np.arange(100) % 5
    y = 1e7 * (group + np.random.default_rng(0).normal(0, 0.2, 100))
    with pm.Model() as model:
        effect = pm.HalfCauchy("spread", 1) * pm.Normal("z", shape=5)
        pm.Normal(
            "y", pm.Normal("level", 0, 1e8) + effect[group], pm.HalfCauchy("sd", 1), observed=y
        )
    posterior = lz.fit(model, draws=500, chains=2, **QUIET).posterior
    assert posterior["sd"].mean().item() == pytest.approx(2e6, rel=0.15)


def test_a_sparse_design_is_linear_too():
    with pm.Model() as model:
        design = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(X))
        mean = pytensor.sparse.dot(design, pm.Normal("coef", 0, 2, shape=(2, 1)))[:, 0]
        pm.Normal("y", mean, 0.5, observed=X[:, 0])
    assert_moments(lz.fit(model, **QUIET).posterior["coef"][..., 0], *exact_line(X, X[:, 0]))

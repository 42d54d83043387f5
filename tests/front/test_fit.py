"""`fit` and its results: seeds, memory, interrupts, warnings and saving."""

import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

import latentzoo as lz
from latentzoo.comparison import compare_results
from latentzoo.diagnostics import diagnose
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.linear import sweeps
from linear_cases import Case, build, quick_fit, simulate
from run_cases import after, press_ctrl_c

DATA = simulate(60, 6, 2)


@pytest.fixture(scope="module")
def model():
    return lz.factor_analysis(DATA, 2)


@pytest.mark.parametrize("method", ["gibbs", "icm"])
def test_blas_is_held_to_one_thread_and_given_back(model, method, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, run_chain = [], sweeps.run_chain
    monkeypatch.setattr(sweeps, "run_chain", lambda *a: (seen.append(threads()), run_chain(*a)))
    with threadpool_limits(2, "blas"):
        quick_fit(model, method)
        assert threads() == {2}
    assert set().union(*seen) == {1}


def test_seed_alone_decides_the_draws(model):
    one = quick_fit(model, cores=1)
    assert one.posterior.equals(quick_fit(model, cores=3).posterior)
    assert not one.posterior.equals(quick_fit(model, random_seed=1).posterior)
    unseeded = quick_fit(model, "em", random_seed=None)
    again = quick_fit(model, "em", random_seed=int(unseeded.attrs["random_seed"]))
    assert unseeded.sample_stats.equals(again.sample_stats)


def test_large_latents_are_thinned_and_stay_aligned(model):
    with pytest.warns(UserWarning, match="one draw in 10"):
        idata = quick_fit(model, latent_budget=8 * 4 * 100 * 60 * 2)
    latents = idata.thinned_posterior["latents"]
    assert "latents" not in idata.posterior
    assert latents["draw"].to_numpy().tolist() == list(range(0, 1000, 10))
    error = latents.std(("chain", "draw")) / 20
    assert (abs(latents.mean(("chain", "draw")) - lz.transform(idata)) < 5 * error).all()
    np.testing.assert_allclose(lz.align(idata).thinned_posterior["latents"], latents, atol=0.02)


def test_hopeless_request_is_refused_at_once(model):
    with pytest.raises(MemoryError, match=r"GB.*`draws`"):
        lz.fit(model, draws=10**10)


@pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")
def test_interrupt_returns_the_draws_so_far(model):
    options = {"tune": 10, "thin": 50, "align": False, "chains": 3}
    with after(1500, press_ctrl_c), pytest.warns(UserWarning, match="Interrupted"):
        partial = quick_fit(model, draws=20_000, **options).posterior
    assert 0 < partial.sizes["draw"] < 20_000
    assert partial.equals(quick_fit(model, draws=partial.sizes["draw"], **options).posterior)


def test_unconverged_optimiser_warns_and_can_be_continued(model):
    with pytest.warns(lz.ConvergenceWarning, match="max_iterations"):
        early = quick_fit(model, "em", max_iterations=3)
    assert not early.sample_stats["converged"].item()
    later = quick_fit(model, "em", start=early)
    assert later.sample_stats["objective"][0, 0, 0] > early.sample_stats["objective"][0, 0, -1]
    np.testing.assert_allclose(
        later.posterior["loading"], quick_fit(model, "em").posterior["loading"], atol=1e-6
    )
    assert quick_fit(model, start=later, tune=0, thin=5).attrs["converged"]


@pytest.mark.parametrize("fault", ["location", "spread", "stuck"])
def test_one_bad_entry_among_many_is_reported(fault):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 500))
    draws[0, :, 321] = {
        "location": draws[0, :, 321] + 0.6,
        "spread": 2 * draws[0, :, 321],
        "stuck": 0,
    }[fault]
    with pytest.warns(lz.ConvergenceWarning, match=r"x\[321\]"):
        diagnose(xr.Dataset({"x": (("chain", "draw", "entry"), draws)})).warn("Run longer")


def test_comparison_tells_a_different_posterior_from_the_same():
    rabbits = lz.datasets.rabbits()
    model = lz.regression(rabbits.data, rabbits.covariates)
    results = {str(seed): quick_fit(model, random_seed=seed) for seed in range(4)}
    coef = results["0"].posterior["coef"]
    results["0"].posterior["coef"] = coef + 0.15 * coef.std(("chain", "draw"))
    coef = results["1"].posterior["coef"]
    results["1"].posterior["coef"] = coef + 0.15 * (coef - coef.mean(("chain", "draw")))
    assert compare_results(current_recipe(model), results)["agrees"].tolist() == [
        False,
        False,
        True,
        True,
    ]


@pytest.mark.slow
def test_saved_results_work_in_a_new_process(tmp_path):
    labelled = pd.DataFrame(
        DATA, pd.date_range("2020", periods=60), ["a/b", "$x$", "é", "神", " ", "1"]
    )
    trials = [DATA[:25], DATA[25:]]
    results = [
        quick_fit(lz.factor_analysis(labelled, 2), log_likelihood=True),
        quick_fit(lz.factor_analysis(trials, 2), "em"),
        quick_fit(build(Case("guided", "full", "dense", True)), "icm"),
        quick_fit(lz.regression(labelled, labelled.add_prefix("x") ** 2, prior="vague")),
    ]
    for index, idata in enumerate(results):
        idata.to_netcdf(tmp_path / f"{index}.nc")
    script = (
        "import arviz as az, latentzoo as lz, numpy as np\n"
        "for i in range(4):\n"
        "    r = az.from_netcdf(f'{i}.nc')\n"
        "    np.savez(str(i), np.vstack(lz.predict(r)), lz.score(r), lz.z_scores(r)['coef'])\n"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for index, idata in enumerate(results):
        expected = (np.vstack(lz.predict(idata)), lz.score(idata), lz.z_scores(idata)["coef"])
        for theirs, ours in zip(np.load(tmp_path / f"{index}.npz").values(), expected, strict=True):
            np.testing.assert_array_equal(theirs, ours)
    loaded = az.from_netcdf(tmp_path / "0.nc")
    assert lz.predict(loaded, labelled.iloc[:, ::-1]).equals(lz.predict(results[0]))
    assert quick_fit(lz.factor_analysis(labelled, 2), start=loaded).attrs["converged"]


def test_a_newer_format_is_refused(model):
    idata = quick_fit(model, "em")
    idata["specification"].attrs["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade"):
        lz.predict(idata)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "vi"}, ValueError, "`method`.*'gibbs'"),
        ({"draws": 0}, ValueError, "`draws`"),
        ({"chains": 1.5}, ValueError, "`chains`"),
        ({"tune": -1}, ValueError, "`tune`"),
        ({"random_seed": "x"}, ValueError, "`random_seed`"),
        ({"start": {}}, ValueError, "`start`"),
        ({"drawz": 5}, TypeError, "drawz"),
    ],
)
def test_bad_arguments(model, options, error, message):
    with pytest.raises(error, match=message):
        lz.fit(model, **options)


def test_arviz_summarises_trials():
    summary = az.summary(quick_fit(lz.factor_analysis([DATA[:5], DATA[5:12]], 1)))
    assert "latents[11, 0]" in summary.index


def test_deterministics_survive_thinning_where_they_can():
    with lz.factor_analysis(DATA, 2) as model:
        pm.Deterministic("size", (model["loading"] ** 2).sum())
        pm.Deterministic("first", model["latents"][0, 0])
    with pytest.warns(UserWarning, match="thinned|one draw in") as caught:
        posterior = quick_fit(model, latent_budget=1e4).posterior
    np.testing.assert_allclose(
        posterior["size"], (posterior["loading"] ** 2).sum(("channel", "latent"))
    )
    assert "['first']" in str(caught[-1].message)


def test_times_as_channel_labels_survive_saving(tmp_path):
    data = pd.DataFrame(DATA, columns=pd.date_range("2020", periods=6))
    idata = quick_fit(lz.factor_analysis(data, 2), "em")
    idata.to_netcdf(tmp_path / "result.nc")
    assert lz.score(az.from_netcdf(tmp_path / "result.nc"), data) == lz.score(idata)

"""Expectation propagation through the general interface."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import arviz as az
import cloudpickle
import dask
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from scipy import special, stats

import ep_cases as cases
import latentzoo as lz
from harness.references import nuts_reference
from latentzoo.samplers.drivers import archive
from latentzoo.samplers.ep import gaussian, model_sites
from latentzoo.samplers.ep.moments import matched_gaussian
from latentzoo.samplers.ep.site_graph import SiteGraph

ep = partial(lz.expectation_propagation, random_seed=0, progressbar=False)
SMALL = {"draws": 100, "chains": 2, "site_draws": 300, "tolerance": 0.1}
ASSAYS = [cases.BIOASSAY[::2], cases.BIOASSAY[1::2]]


def assert_same(first, second):
    xr.testing.assert_equal(first.posterior.to_dataset(), second.posterior.to_dataset())


@pytest.mark.parametrize("truncated", [False, True])
def test_precisions_from_draws_are_unbiased_and_know_their_error(truncated):
    """A density that jumps breaks the control variates, which must then be dropped."""
    rng, estimates, errors = np.random.default_rng(0), [], []
    for _ in range(300):
        values = (
            abs(rng.standard_normal((400, 4)))
            if truncated
            else np.log(rng.gamma(3.0, size=(400, 4)))
        )
        factor, error = matched_gaussian(values, -values if truncated else 3 - np.exp(values), 4)
        estimates.append(np.diag(factor))
        errors.append(np.diag(np.linalg.norm(error, axis=0)))
    truth = 1 / (1 - 2 / np.pi) if truncated else 1 / special.polygamma(1, 3)
    assert abs(np.mean(estimates) - truth) < 4 * stats.sem(estimates, axis=None)
    assert np.mean(errors) == pytest.approx(np.std(estimates), rel=0.25)


@pytest.mark.parametrize(
    ("sites", "options"),
    [
        pytest.param(1, {}, marks=pytest.mark.interpreted),
        (2, {"tilted": "nuts"}),
        (2, {"schedule": "serial"}),
        (2, {"damping": 0.6, "tolerance": 1e-9}),
        pytest.param(12, {}, marks=pytest.mark.slow),
    ],
)
def test_a_gaussian_model_is_exact(sites, options):
    idata = ep(
        cases.gaussian_model,
        cases.gaussian_partitions(sites),
        "slope",
        **{"tilted": "laplace"} | options,
    )
    mean, cov = cases.gaussian_posterior()
    np.testing.assert_allclose(idata.ep_approximation["mean"], mean[:2], rtol=1e-8)
    np.testing.assert_allclose(idata.ep_approximation["cov"], cov[:2, :2], rtol=1e-8)
    draws = np.concatenate(
        [idata.posterior["slope"], idata.posterior["offset"].sortby("group")], axis=-1
    )
    white = (draws.reshape(-1, 14) - mean) @ np.linalg.inv(np.linalg.cholesky(cov)).T
    assert abs(white.mean(axis=0)).max() < 0.1
    assert abs(np.cov(white.T) - np.eye(14)).max() < 0.15  # local and shared draws belong together


def weak_data(y):
    with pm.Model() as model:
        rate, shares = pm.Gamma("rate", 3, 2), pm.Dirichlet("shares", [4.0, 6.0, 9.0])
        pm.Potential("tilt", -0.5 * rate)
        pm.Poisson("count", rate, observed=y[0])
        pm.Categorical("kind", shares, observed=y[1])
    return model


@pytest.mark.slow
def test_a_prior_of_any_family_counts_once():
    parts = [(2, 0), (1, 0), (4, 2)]
    idata = ep(weak_data, parts, ["rate", "shares", "tilt"], draws=5000)
    for name, exact in (
        ("rate", stats.gamma(10, scale=1 / 5.5)),
        ("shares", stats.beta([6, 6, 10], [16, 16, 12])),
    ):
        draws = idata.posterior[name]
        np.testing.assert_array_less(
            abs(draws.mean(("chain", "draw")) - exact.mean()), 0.1 * exact.std()
        )
        np.testing.assert_allclose(draws.std(("chain", "draw")), exact.std(), rtol=0.1)
    with pytest.warns(UserWarning, match="`tilt` is the same in every site"):
        ep(weak_data, parts, ["rate", "shares"], tilted="laplace")


def outliers(y):
    with pm.Model() as model:
        pm.StudentT("y", 2, mu=pm.Normal("centre", 0, 3), sigma=0.5, observed=y)
    return model


def test_indefinite_sites_finish_and_are_reported(tmp_path):
    parts = {"near": [-0.3, 0.2, 0.1], "also": [0.4, -0.1], "far": [2.0, 2.2]}
    idata = ep(outliers, parts, "centre")
    grid = np.linspace(-6, 6, 4001)
    log = stats.norm.logpdf(grid, 0, 3) + stats.t.logpdf(
        np.concatenate([*parts.values()])[:, None], 2, grid, 0.5
    ).sum(0)
    exact = stats.rv_discrete(values=(grid, special.softmax(log)))
    assert abs(idata.ep_approximation["mean"].item() - exact.mean()) < 0.1 * exact.std()
    assert idata.ep_approximation["cov"].item() ** 0.5 == pytest.approx(exact.std(), rel=0.1)
    idata.to_netcdf(tmp_path / "ep.nc")
    loaded = az.from_netcdf(tmp_path / "ep.nc")
    assert loaded.ep_history["indefinite"][-1].to_series().to_dict() == {
        "near": False,
        "also": False,
        "far": True,
    }
    assert loaded.attrs["indefinite_sites"] >= 1
    assert "indefinite site" in lz.plot.rounds(loaded).axes[0].get_legend_handles_labels()[1]


def test_an_update_that_would_be_improper_is_damped_then_repaired():
    from latentzoo.samplers.ep.rounds import _update

    for precision, damped in ((-3.0, True), (-3000.0, False)):
        factors, record = (
            np.array([[[0.0, 0.0]], [[0.0, 0.0]], [[1.0, 0.0]]]),
            {"damping": np.zeros(3), "repaired": np.zeros(3)},
        )
        _update(factors, {0: np.array([[precision, 1.0]]), 1: np.array([[5.0, 0.0]])}, 1.0, record)
        assert (factors.sum(axis=0) - factors[:2])[:, 0, 0].min() > 0
        assert (record["damping"][0] < 1, record["repaired"][0]) == (damped, not damped)


@pytest.fixture(scope="module")
def alone():
    built = []
    idata = ep(
        lambda part: built.append(1) or cases.bioassay_model(part),
        ASSAYS,
        ["alpha", "beta"],
        **SMALL,
    )
    assert len(built) == 2 < idata.ep_history.sizes["round"]
    return idata


@pytest.mark.xdist_group("alone")
@pytest.mark.parametrize("pool", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_executors_give_the_same_result(alone, pool):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if pool == "threads" else ProcessPoolExecutor(2, spawn) as executor:
        assert_same(ep(cases.bioassay_model, ASSAYS, ["alpha", "beta"], executor, **SMALL), alone)


def test_a_failing_site_is_named_and_the_checkpoint_resumes(alone, tmp_path, monkeypatch):
    path, tilted, calls = tmp_path / "run.npz", model_sites.NutsSite.tilted, []
    run = partial(ep, cases.bioassay_model, shared=["alpha", "beta"], checkpoint=path, **SMALL)

    def failing(self, *args):
        calls.append(self)
        if len(calls) == 2 or len(calls) > 6:  # once in the first round, for good in the third
            raise OSError("disk on fire")
        return tilted(self, *args)

    with monkeypatch.context() as patch:
        patch.setattr(model_sites.NutsSite, "tilted", failing)
        with pytest.raises(lz.SiteError, match=r"Site 1 failed 3 times in round 3.*disk on fire"):
            run(ASSAYS)
    saved = path.read_bytes()
    header, arrays = archive.read_archive(path, "ep", 2)
    assert len(archive.unflatten(header["run"], arrays)["history"]) == 2
    with pytest.raises(ValueError, match="other data or prior"):
        run(ASSAYS[::-1])
    assert path.read_bytes() == saved
    resumed = run(ASSAYS, random_seed=None)
    assert_same(resumed, alone)
    assert resumed.ep_history["failures"].sum() == 1
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a checkpoint"):
        run(ASSAYS)


def test_too_few_rounds_are_not_silent():
    with pytest.warns(lz.ConvergenceWarning, match="EP has not converged after 1 rounds"):
        assert not ep(
            cases.bioassay_model, ASSAYS, ["alpha", "beta"], max_iterations=1, **SMALL
        ).attrs["converged"]


class Sealed:
    """A partition that cannot leave the process that made it."""

    def __init__(self, k):
        self.frame = ASSAYS[k]

    def __reduce__(self):
        raise TypeError("the partition was asked to travel")


@pytest.mark.xdist_group("alone")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result_and_survives_a_lost_worker(alone, monkeypatch):
    from latentzoo.ep import run as propagation

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        workers, names = sorted(client.nthreads()), ["alpha", "beta"]
        sealed = [client.submit(Sealed, k, workers=[workers[k]]) for k in range(2)]
        assert_same(
            ep(lambda part: cases.bioassay_model(part.frame), sealed, names, client, **SMALL), alone
        )

        def stop_a_worker(state, *args):
            if len(state.history) == 2:
                with pytest.raises(OSError):  # noqa: PT011  (the worker cannot answer)
                    client.run(os._exit, 1, workers=[workers[0]])
            return one_round(state, *args)

        one_round = propagation.one_round
        monkeypatch.setattr(propagation, "one_round", stop_a_worker)
        parts = [ASSAYS[0], dask.delayed(ASSAYS[1].copy)()]
        assert_same(ep(cases.bioassay_model, parts, names, client, **SMALL), alone)
        assert workers[0] not in client.nthreads()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "tilted"), [("logistic", "nuts"), ("logistic", "laplace"), ("bioassay", "nuts")]
)
def test_agreement_with_nuts_on_all_the_data(case, tilted):
    """Laplace's mode is not the mean of a skewed log scale, so it is allowed a third of an sd."""
    if case == "logistic":
        data, model, names = cases.logistic_data(), cases.logistic_model, ["mean", "spread"]
        parts = data.groupby(data["group"] % 3)
    else:
        data, model, names = cases.BIOASSAY, cases.bioassay_model, ["alpha", "beta"]
        parts = [data[k : k + 1] for k in range(4)]
    compared = names + ["effect"] * (case == "logistic")
    full = nuts_reference(f"ep-{case}", model(data), compared, False, draws=3000, target_accept=0.9)
    idata = ep(model, parts, names, tilted=tilted, draws=2000 if tilted == "nuts" else 800)
    error, low, high = cases.discrepancy(idata, full.mean, full.sd)
    assert error < (0.15 if tilted == "nuts" else 0.33)
    assert 0.85 < low < high < 1.15


def varied(part):
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, part.get("scale", 1.0), shape=part.get("size", 1))
        local = pm.Normal("local", mean.sum(), shape=len(part["y"]))
        pm.Normal("nested", local.sum())
        pm.Deterministic("twice", 2 * mean)
        pm.Normal("y", local + pm.Normal("site_effect"), observed=part["y"])
    return model


def test_local_variables_are_gathered_across_sites():
    posterior = ep(
        varied, {"a": {"y": [1.0]}, "b": {"y": [2.0, 3.0]}}, "mean", tilted="laplace", draws=10
    ).posterior
    assert posterior["local"]["local_dim_0"].to_numpy().tolist() == ["a:0", "b:0", "b:1"]
    assert posterior["site_effect"].dims == ("chain", "draw", "site")
    np.testing.assert_allclose(posterior["twice"], 2 * posterior["mean"])


@pytest.mark.parametrize(
    ("second", "shared", "message"),
    [
        ({"y": []}, "mean", "Site 1: Its partition is empty"),
        ({"y": [1.0]}, "average", r"`shared` names \['average'\].*'mean'"),
        ({"y": [1.0]}, "twice", "for a deterministic"),
        ({"y": [1.0]}, "nested", r"depends on \['local'\]"),
        (
            {"y": [1.0], "size": 2},
            "mean",
            r"`mean` has shape \(1,\) in site 0 but \(2,\) in site 1",
        ),
        ({"y": [1.0], "scale": 2.0}, "mean", "another prior in site 1"),
    ],
)
def test_bad_sites_are_explained(second, shared, message):
    with pytest.raises(ValueError, match=message):
        ep(varied, [{"y": [1.0]}, second], shared)


@pytest.mark.interpreted
def test_sites_may_reuse_one_model_and_reveal_no_data():
    with pm.Model() as model:
        y = pm.Data("y", np.zeros((1, 3)))
        pm.Normal("seen", pm.ZeroSumNormal("mean", shape=(y.shape[1],)), 1, observed=y)

    def reuse(part):
        pm.set_data({"y": part}, model=model)
        return model

    parts = np.random.default_rng(0).normal([[[1, 0, -1]], [[5, -5, 0]]], 1, (2, 4000, 3))
    draws, pooled = (
        ep(reuse, parts, "mean", tilted="laplace").posterior["mean"],
        parts.mean(axis=(0, 1)),
    )
    np.testing.assert_allclose(draws.mean(("chain", "draw")), pooled - pooled.mean(), atol=2e-3)
    assert (
        len(cloudpickle.dumps(SiteGraph(reuse, ["mean"], parts[0]).describe()))
        < parts[0].nbytes / 2
    )


def test_bounds_that_follow_the_data_are_refused():
    def bounded(y):
        with pm.Model() as model:
            pm.Normal("y", pm.Uniform("mean", min(y), max(y)), observed=y)
        return model

    with pytest.raises(ValueError, match="another prior"):
        ep(bounded, [[0.0, 1.0], [0.0, 5.0]], "mean")


@pytest.mark.slow
def test_a_shared_hierarchy_and_unscaled_locals_agree_with_nuts():
    rng = np.random.default_rng(0)
    effects, x = rng.normal(0, 2, 6), rng.normal(0, 1e5, (40, 1))

    def site_model(y, sites=1):
        with pm.Model(coords={"site": range(6)}) as model:
            effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), dims="site")
            slope = pm.Normal("slope", 0, 1e-5, shape=(sites, 1, 1))
            pm.Bernoulli("y", logit_p=0.5 * effect + slope * x, observed=y.reshape(sites, 40, 6))
        return model

    parts = rng.binomial(1, special.expit(0.5 * effects + 1e-5 * x), (2, 40, 6))
    full = nuts_reference("ep-nested", site_model(parts, 2), ["spread", "effect"], False)
    for tilted in ("nuts", "laplace"):
        idata = ep(site_model, parts, ["spread", "effect"], tilted=tilted)
        error, low, high = cases.discrepancy(idata, full.mean, full.sd)
        assert error < (0.15 if tilted == "nuts" else 0.33)
        assert 0.85 < low < high < 1.15
        assert idata.posterior["slope"].sizes["ep_site"] == 2


def test_mapping_a_factor_maps_its_moments():
    matrix, offset = np.array([[2.0, 0], [1, 3]]), np.array([5.0, -1])
    factor = gaussian.from_moments(np.ones(2), np.diag([1.0, 4.0]))
    mean, root = gaussian.mean_and_root(gaussian.mapped(factor, matrix, offset))
    np.testing.assert_allclose(mean, matrix.sum(axis=1) + offset)
    np.testing.assert_allclose(root @ root.T, matrix @ np.diag([1.0, 4.0]) @ matrix.T)

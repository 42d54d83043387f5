"""PyMC, ArviZ and Dask work with latentzoo as their own manuals say."""

import arviz as az
import dask
import numpy as np
import pymc as pm
import pytensor
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import latentzoo as lz
import open_cases
from linear_cases import quick_fit, simulate

pytestmark = [
    pytest.mark.interpreted,
    pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning"),
]
DATA = simulate(30, 5, 1)
GAPS = np.where(np.eye(30, 5) + (np.arange(30) == 9)[:, None], np.nan, DATA)
SHORT = {"draws": 10, "tune": 10, "chains": 2, "cores": 1, "random_seed": 0}


def sample(model, **options):
    with model:
        return pm.sample(quiet=True, compute_convergence_checks=False, **(SHORT | options))


def test_every_chain_tunes_beside_another_step(monkeypatch):
    tuned, adapt = [], lz.BlockedGibbs._adapt
    monkeypatch.setattr(lz.BlockedGibbs, "_adapt", lambda *a: (tuned.append(1), adapt(*a)))
    with lz.factor_analysis(DATA, 1) as model:
        pm.Normal("mine")
    sample(model, chains=3, target_accept=0.9)
    assert len(tuned) == 30


@pytest.mark.parametrize("option", [{"target_accept": 0.9}, {"nuts_sampler": "pymc"}])
def test_settings_of_nuts_ask_for_nuts(option):
    model = lz.regression(DATA[:, :1], None, "diagonal")
    assert "diverging" in sample(model, **option).sample_stats
    assert "diverging" not in sample(model).get("sample_stats", ())


def test_options_of_nuts_arrive_and_their_groups_come_back():
    model = lz.regression(DATA[:, :1], None, "diagonal")
    options = {"discard_tuned_samples": False, "quiet": True, "compute_convergence_checks": False}
    idata = lz.fit(model, "nuts", progressbar=False, **SHORT, **options)
    assert idata.warmup_posterior["coef"].shape == (2, 10, 1, 1)
    assert "step_size" in idata.warmup_sample_stats
    with pytest.raises(ValueError, match=r"`var_names` leaves out \['noise_var'\]"):
        lz.fit(model, "nuts", var_names=["coef"])


def test_warm_up_is_aligned_with_the_draws():
    model = lz.factor_analysis(DATA, 1)
    idata = lz.align(sample(model, chains=4, discard_tuned_samples=False), model)
    assert (
        (idata.warmup_posterior["loading"] * idata.posterior["loading"]).sum("channel") > 0
    ).all()


@pytest.mark.parametrize(
    "model",
    [
        lambda: lz.factor_analysis(GAPS, 1),
        lambda: open_cases.with_simulated_data(open_cases.centred),
    ],
)
def test_a_saved_sampling_state_repeats_the_draws(model):
    model = model()
    (first,), (second,), point = lz.gibbs_steps(model), lz.gibbs_steps(model), model.initial_point()
    first.setup_chain(np.random.default_rng(0), 20, 20)
    for _ in range(5):
        point = first.step(point)[0]
    second.sampling_state = first.sampling_state
    ours, theirs = (step.step(step.step(point)[0])[0] for step in (first, second))
    np.testing.assert_equal(ours, theirs)


def test_single_precision_is_no_edit():
    double = lz.fit(lz.factor_analysis(DATA, 1), progressbar=False, **SHORT)
    with pytensor.config.change_flags(floatX="float32"):
        model = lz.factor_analysis(DATA, 1)
        assert lz.fit(model, progressbar=False, **SHORT).posterior.equals(double.posterior)
        assert "diverging" not in sample(model).get("sample_stats", ())


@pytest.mark.filterwarnings("ignore:The latents would exceed")
@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_storing_fewer_latents_changes_no_other_draw(noise):
    model, options = (
        lz.factor_analysis(GAPS, 1, noise=noise),
        {"align": False, "progressbar": False},
    )
    whole, thinned = (lz.fit(model, latent_budget=size, **SHORT, **options) for size in (1e9, 1e3))
    assert "latents" not in thinned.posterior
    assert thinned.posterior["loading"].equals(whole.posterior["loading"])


def test_thinning_by_arviz():
    idata = quick_fit(lz.factor_analysis(DATA, 1))
    alone, half = (
        az.thin(idata, factor=2),
        idata.isel(draw=slice(None, None, 2), missing_dims="ignore"),
    )
    np.testing.assert_allclose(lz.z_scores(alone)["loading"], lz.z_scores(half)["loading"])
    assert lz.score(idata.assign(posterior=alone)) == lz.score(half)
    with pytest.raises(ValueError, match=r"idata\.assign"):
        lz.score(alone)
    with pytest.raises(ValueError, match="posterior alone"):
        lz.z_scores(az.thin(quick_fit(lz.factor_analysis(DATA, 1), align=False), factor=2))


def test_an_entrys_term_is_its_density_given_its_row():
    idata = lz.fit(lz.factor_analysis(GAPS, 1, noise="full"), progressbar=False, **SHORT)
    draw = {name: array.to_numpy()[1, 3] for name, array in idata.posterior.items()}
    mean, cov = draw["coef"][:, 0], draw["loading"] @ draw["loading"].T + draw["noise_cov"]

    def density(seen):
        return stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(GAPS[0, seen])

    terms = lz.by_entry(idata).log_likelihood["observations"]
    assert terms.sizes["entry"] == np.isfinite(GAPS).sum()
    assert terms[1, 3, 0] == pytest.approx(density([1, 2, 3, 4]) - density([2, 3, 4]))


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("family", ["factors", "intercepts"])
def test_leave_one_out_checks_are_calibrated(family):
    rng = np.random.default_rng(0)
    data, group, x = simulate(60, 6, 1), np.arange(200) % 10, rng.normal(size=200)
    data[::7, 2] = np.nan
    if family == "factors":
        model = lz.factor_analysis(data, 1)
    else:
        model = lz.varying_intercept(
            rng.normal(size=10)[group] + x + rng.normal(size=200), x, group
        )
    entries = lz.by_entry(lz.fit(model, draws=200, random_seed=0, progressbar=False), random_seed=0)
    assert stats.kstest(az.loo_pit(entries)["observations"], "uniform").pvalue > 0.01
    spread = entries.posterior_predictive["observations"].var(("chain", "draw")).mean() ** 0.5
    assert az.loo_metrics(entries).mean == pytest.approx(float(spread), rel=0.15)


def _site(partition):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), partition["sd"], observed=partition["values"][0])
    return model


@pytest.mark.slow
def test_dask_objects_inside_containers_resolve():
    options = {"tilted": "laplace", "draws": 20, "chains": 1, "progressbar": False}
    loopback = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
        "worker_dashboard_address": None,
    }
    with (
        LocalCluster(n_workers=2, processes=False, **loopback) as cluster,
        Client(cluster) as client,
    ):
        partitions = [
            {"sd": 1.0, "values": (client.scatter(np.array([3.0, 4.0])),)},
            {"sd": dask.delayed(float)(1), "values": [dask.delayed(np.array)([5.0])]},
        ]
        idata = lz.expectation_propagation(_site, partitions, "mean", client, **options)
        assert idata.ep_approximation["mean"].item() == pytest.approx(3.0, abs=1e-4)
        with pytest.raises(TypeError, match="holds Dask objects"):
            lz.expectation_propagation(_site, partitions, "mean", **options)

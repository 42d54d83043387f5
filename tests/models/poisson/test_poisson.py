"""The Poisson LDS as a user meets it."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import latentzoo as lz
from harness.graph import INTERPRETED
from latentzoo.samplers.drivers import workers
from latentzoo.samplers.graph import current_recipe
from linear_cases import quick_fit
from poisson_cases import NOISES, build

SPIKES = lz.datasets.simulate_spikes(2, 5, 2, n_bins=40, n_trials=4, random_seed=0)
short_chains = pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")


def short_fit(model, method="gibbs", **options):
    return quick_fit(
        model, method, **({"draws": 30, "tune": 30, "chains": 2, "cores": 1} | options)
    )


def log_rates(idata, clusters):
    posterior, labels = idata.posterior, np.unique(clusters, return_inverse=True)[1]
    loading = posterior["loading"].to_numpy().reshape(-1, *posterior["loading"].shape[2:])
    latents = (
        posterior["latents"]
        .to_numpy()
        .reshape(len(loading), -1, labels.max() + 1, loading.shape[-1])
    )
    baseline = posterior["baseline"].to_numpy().reshape(len(loading), 1, -1)
    return baseline + np.einsum("stip,sip->sti", latents[:, :, labels], loading)


@pytest.mark.slow
@short_chains
def test_intervals_cover_and_one_way_coupling_is_told_from_none():
    spikes = lz.datasets.simulate_spikes(random_seed=1)
    idata = quick_fit(
        lz.poisson_lds(spikes.counts, 2, spikes.clusters), draws=400, chains=2, thin=1
    )
    low, high = np.quantile(log_rates(idata, spikes.clusters), [0.05, 0.95], axis=0)
    assert 0.85 < np.mean((low < spikes.log_rates) & (spikes.log_rates < high)) < 0.95
    table = lz.coupling(idata)
    assert table.index[table["p_none"] < 0.001].tolist() == [("A", "B")]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residuals have a mean")
def test_co_smoothing_of_the_reaching_task(real_data):
    counts = np.load(real_data / "mc_maze_small" / "counts_20ms.npz")["counts"]
    test = np.arange(len(counts)) % 4 == 3
    idata = quick_fit(lz.poisson_lds(counts[~test], 8), "em")
    assert lz.co_smoothing(idata, counts[test], np.arange(counts.shape[2]) % 4 == 3) > 0.19


@pytest.mark.slow
@short_chains
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_draws_ignore_cores_start_method_and_dtype(monkeypatch):
    serial = short_fit(lz.poisson_lds(SPIKES.counts.astype(np.uint8), 2, SPIKES.clusters)).posterior
    model = lz.poisson_lds(SPIKES.counts.astype(np.float32), 2, SPIKES.clusters)
    for method in ("fork", "spawn"):
        monkeypatch.setattr(workers, "START_METHOD", method)
        assert short_fit(model, cores=2).posterior.equals(serial)


@short_chains
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.interpreted
def test_pymc_and_arviz_tools_work(noise, tmp_path):
    model, fast = build(noise), {"compile_kwargs": {"mode": INTERPRETED}}
    with model:
        raw = pm.sample(20, tune=20, chains=2, cores=1, random_seed=0, quiet=True, **fast)
        assert np.isfinite(pm.sample_prior_predictive(3, **fast).prior["latents"]).all()
        idata = lz.add_log_likelihood(lz.align(raw, model))
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False, **fast)
    assert idata.sample_stats["path_acceptance"].mean() > 0.3
    assert "loading[4, 1]" in az.summary(idata).index
    assert "dynamics" in pm.model_to_graphviz(model).source
    idata.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    assert lz.score(loaded) == lz.score(idata)
    assert lz.coupling(loaded).equals(lz.coupling(idata))
    assert [len(trial) for trial in lz.predict(loaded)] == [4, 1, 0, 3]
    assert short_fit(model, start=loaded).posterior.sizes["draw"] == 30


@short_chains
def test_coupling_ignores_the_basis():
    idata = short_fit(lz.poisson_lds(SPIKES.counts, 2, SPIKES.clusters, "block"))
    before, posterior = lz.coupling(idata), idata.posterior
    blocks = np.random.default_rng(0).normal(size=(2, 30, 2, 2, 2))
    change = np.einsum("ctjab,jl->ctjalb", blocks, np.eye(2)).reshape(2, 30, 4, 4)
    undo = np.linalg.inv(change)
    posterior["latents"].values = posterior["latents"].values @ undo.mT + 3.0
    posterior["dynamics"].values = undo @ posterior["dynamics"].values @ change
    posterior["loading"].values = np.einsum(
        "ctia,ctiab->ctib", posterior["loading"], blocks[:, :, [0] * 5 + [1] * 5]
    )
    columns = ["strength", "lower", "upper"]
    np.testing.assert_allclose(lz.coupling(idata)[columns], before[columns], rtol=1e-6)
    np.testing.assert_allclose(lz.coupling(idata)["p_none"], before["p_none"], rtol=1e-6)


@pytest.fixture(scope="module")
def trained():
    spikes = lz.datasets.simulate_spikes(2, 10, 1, n_bins=50, n_trials=60, rate=2.0, random_seed=2)
    return spikes, quick_fit(lz.poisson_lds(spikes.counts[:20], 1, spikes.clusters), "em")


def test_held_out_neurons_are_predicted_from_the_others(trained):
    spikes, idata = trained
    test, hidden = spikes.counts[20:], np.arange(20) % 4 == 3
    rates = lz.predict(idata, np.where(hidden, np.nan, test)).to_numpy()[..., hidden]
    truth, mean = test[..., hidden], test[..., hidden].mean(axis=(0, 1))

    def bits(rate):
        return np.sum(truth * np.log(rate / mean) - rate + mean) / truth.sum() / np.log(2)

    np.testing.assert_allclose(lz.co_smoothing(idata, test, np.flatnonzero(hidden)), bits(rates))
    assert 0.7 < bits(rates) / bits(np.exp(spikes.log_rates[20:, :, hidden])) < 1
    latents = lz.transform(idata, test).to_numpy()
    assert abs(np.corrcoef(latents[..., 0].ravel(), spikes.latents[20:, :, 0].ravel())[0, 1]) > 0.9


def test_forecast_is_calibrated_and_equals_prediction_into_a_gap(trained):
    spikes, idata = trained
    idata = idata.copy(deep=True)
    for name in ("baseline", "loading", "dynamics", "process_cov"):  # calibration needs the truth
        idata.posterior[name].values[0, 0] = getattr(spikes, name)
    idata.posterior["drift"].values[:] = idata.posterior["initial_mean"].values[:] = 0.0
    ahead = lz.forecast(idata, spikes.counts[20:, :40], steps=10, random_seed=0)
    truth = np.exp(spikes.log_rates[20:, 40:])
    assert 0.8 < np.mean((ahead["lower"].values < truth) & (truth < ahead["upper"].values)) < 0.97
    gap = np.where(np.arange(50)[:, None] < 40, spikes.counts[20:], np.nan)
    assert np.abs(ahead["rate"].values / lz.predict(idata, gap).values[:, 40:] - 1).mean() < 0.03


def test_cross_validation_holds_out_whole_trials():
    counts = lz.datasets.simulate_spikes(1, 15, 2, n_bins=50, n_trials=8, random_seed=0).counts
    table = lz.cross_validate(lz.poisson_lds, counts, [1, 2], folds=2, progressbar=False)
    assert table["best"].tolist() == [False, True]


def test_plots_draw_the_fit(trained):
    spikes, idata = trained
    figure = lz.plot.raster(idata, trial=3)
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_array(), spikes.counts[3].T)
    assert len(lz.plot.trajectories(idata).axes) == 2
    shown = lz.plot.coupling(idata).axes[0].images[0].get_array()
    assert shown[1, 0] == lz.coupling(idata).loc[("A", "B"), "strength"]
    with pytest.raises(ValueError, match="`trial`"):
        lz.plot.raster(idata, trial=99)


def edited(change):
    counts = SPIKES.counts.astype(float)
    change(counts)
    return counts


AWKWARD = {
    "silent neurons": {"counts": edited(lambda c: c[..., :2].fill(0))},
    "all silent": {"counts": 0 * SPIKES.counts},
    "lone neuron": {"clusters": [0] * 9 + [1]},
    "more latents than neurons": {
        "counts": SPIKES.counts[..., :2],
        "clusters": None,
        "n_latents": 3,
    },
    "thousands": {
        "counts": lz.datasets.simulate_spikes(2, 5, 2, 100, rate=3000, random_seed=0).counts
    },
    "one burst": {"counts": edited(lambda c: c[1, 5, :3].fill(5000))},
    "unobserved trial": {"counts": edited(lambda c: c[2].fill(np.nan))},
    "empty and one-bin trials": {
        "counts": [SPIKES.counts[0, :0], SPIKES.counts[1], SPIKES.counts[2, :1]]
    },
    "only one-bin trials": {"counts": SPIKES.counts[:, :1]},
    "reference prior": {"prior": "reference", "process_noise": "full"},
}


@short_chains
@pytest.mark.filterwarnings("ignore:`(n_latents|counts)`:latentzoo.DataWarning")
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_recordings_give_finite_fits(name):
    options = {"counts": SPIKES.counts, "n_latents": 2, "clusters": SPIKES.clusters} | AWKWARD[name]
    model = lz.poisson_lds(**options)
    if name == "all silent":  # which latents that explode downwards explain best
        warnings.filterwarnings("ignore", "Under .* unstable dynamics", lz.DataWarning)
    for method in ("gibbs", "laplace", "em", "icm"):
        idata = short_fit(model, method, chains=1, max_iterations=40)
        assert all(np.isfinite(array).all() for array in idata.posterior.values())
        assert np.isfinite(lz.score(idata, max_draws=3))


def test_labelled_clusters_are_matched_by_name():
    counts = pd.DataFrame(SPIKES.counts[0], columns=list("abcdefghij"))
    areas = pd.Series(SPIKES.clusters, counts.columns)
    first, second = (quick_fit(lz.poisson_lds(counts, 1, a), "em") for a in (areas, areas[::-1]))
    assert first.posterior.equals(second.posterior)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": SPIKES.counts - 1}, "`counts` has negative"),
        ({"counts": SPIKES.counts / 2}, "`counts` has fractional"),
        ({"clusters": [0, 1]}, "`clusters` has shape .* 10 neurons"),
        ({"clusters": "area"}, "`clusters` is 'area'"),
        ({"clusters": ["a"] * 9 + [None]}, "no label for neuron 9"),
        ({"n_latents": 0}, "`n_latents`"),
        ({"process_noise": "dense"}, "`process_noise`"),
        ({"prior": lz.PoissonPrior(loading_var=0)}, "`prior.loading_var`"),
        ({"prior": lz.PoissonPrior(baseline_mean=[0, 1])}, "`prior.baseline_mean` has shape"),
        ({"prior": lz.PoissonPrior(process_df=1), "process_noise": "block"}, "improper"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        lz.poisson_lds(**({"counts": SPIKES.counts, "n_latents": 2} | options))


def test_unobserved_bins_do_not_count_as_coupling(trained):
    spikes, idata = trained
    padded = np.concatenate([spikes.counts[:20], np.full((20, 30, 20), np.nan)], axis=1)
    again = quick_fit(lz.poisson_lds(padded, 1, spikes.clusters), "em")
    np.testing.assert_allclose(
        lz.coupling(again)["strength"], lz.coupling(idata)["strength"], atol=2e-3
    )


def test_labels_of_neurons_trials_and_times_are_respected(trained):
    spikes, idata = trained
    keyed = lz.poisson_lds(SPIKES.counts, 1, dict(reversed(list(enumerate(SPIKES.clusters)))))
    assert current_recipe(keyed).labels.tolist() == [0] * 5 + [1] * 5
    test, mask = spikes.counts[20:25], pd.Series(np.arange(20) == 3)
    assert lz.co_smoothing(idata, test, mask[::-1]) == lz.co_smoothing(idata, test, [3])
    with pytest.raises(ValueError, match="`held_out`"):
        lz.co_smoothing(idata, test, mask.astype(int).tolist())
    with pytest.warns(lz.DataWarning, match="evenly spaced"):
        lz.poisson_lds(pd.DataFrame(SPIKES.counts[0]).drop([7, 8]), 1)

    times = list(np.random.default_rng(0).uniform(0, 9, (3, 100)))
    trials = pd.DataFrame(
        {"start_time": [0, 3, 6], "stop_time": [2, 3.01, 9], "trial": [10, 20, 40]}
    )
    fitted = quick_fit(
        lz.poisson_lds(lz.read_spikes(times, 0.1, trials=trials), 1), "em", log_likelihood=True
    )
    assert fitted.log_likelihood["trial"].to_numpy().tolist() == [10, 40]
    assert lz.forecast(fitted, steps=1)["trial"].to_numpy().tolist() == [10, 40]
    with pytest.raises(ValueError, match=r"rows 0\.5 apart"):
        lz.score(fitted, lz.read_spikes(times, 0.5))

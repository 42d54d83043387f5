"""The varying-intercept regression, by every method."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import latentzoo as lz
from harness import (
    GewekeFailure,
    Graph,
    assert_agrees_with_nuts,
    assert_climbs,
    assert_conditional,
    assert_passes_geweke,
)
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.intercept.kernels import line_conditional, log_scales
from latentzoo.samplers.intercept.problem import intercept_conditional
from latentzoo.samplers.intercept.sites import balanced_sites, exact_moments
from latentzoo.samplers.intercept.sweeps import SHARED

QUIET = {"random_seed": 0, "progressbar": False}
FIRM = lz.InterceptPrior(
    slope_mean=1,
    slope_sd=0.7,
    level_mean=2,
    level_sd=1,
    level_at=1.5,
    sigma_scale=1,
    intercept_sd_scale=2,
)


def tiny(prior=FIRM):
    """String labels, a group of one row, and one whose only row is missing."""
    rng, group = np.random.default_rng(0), np.array(list("aaabbbbcddde"))
    x = rng.normal(3, 2, 12)
    y = x + 2 * np.unique(group, return_inverse=True)[1] + rng.normal(0, 0.5, 12)
    return lz.varying_intercept(np.append(y[:-1], np.nan), x, group, prior=prior)


def survey(bins=40, rows=4000, **options):
    sky = lz.datasets.simulate_sky(bins, rows, random_seed=0).data
    return lz.varying_intercept(sky["ultraviolet"], sky["dust"], sky["bin"], **options)


def intercepts(problem, state):
    """The intercepts' log conditional density, and the log of their sds."""
    shared = problem.shared(state)
    mean, variance = intercept_conditional(problem.sums, shared)
    sd = problem.scale[1] * np.sqrt(variance)
    return stats.norm.logpdf(state["intercept"], problem.named(shared, mean)["intercept"], sd).sum()


def test_conditionals_match_the_graph():
    graph = Graph(tiny())
    problem = graph.spec.problem

    def line(state):
        shared = problem.shared(state)
        bb, bt, tt, *shift = line_conditional(problem.sums, problem.prior, *np.exp(shared[1::2]))
        return shared[::2] @ (
            shift - 0.5 * np.array([[bb, bt], [bt, tt]]) @ shared[::2]
        ) + intercepts(problem, state)

    def scales(state):
        shared = problem.shared(state)
        density = log_scales(problem.sums, problem.prior, *shared[::2], *shared[1::2])
        return density - shared[1::2].sum() + intercepts(problem, state)

    assert_conditional(graph, ["intercept"], lambda state: intercepts(problem, state))
    assert_conditional(graph, ["slope", "intercept_mean", "intercept"], line)
    assert_conditional(graph, ["sigma", "intercept_sd", "intercept"], scales)


def test_the_sweep_passes_geweke():
    assert_passes_geweke(tiny())


@pytest.mark.parametrize(
    "wrong",
    [{"slope_sd": 1.0}, {"level_mean": 2.5}, {"sigma_scale": 1.4}, {"intercept_sd_scale": 2.8}],
    ids=lambda wrong: next(iter(wrong)),
)
def test_geweke_fails_under_a_wrong_prior(wrong):
    with pytest.raises(GewekeFailure):
        assert_passes_geweke(tiny(), sampled=tiny(replace(FIRM, **wrong)))


@pytest.mark.parametrize("prior", [FIRM, None, "vague"])
@pytest.mark.parametrize("method", ["icm", "em"])
def test_optimisers_climb(method, prior):
    graph = Graph(model := tiny(prior))
    ascent = graph.spec.ascent(method)

    def density(state):
        return graph.logp(state) - (method == "em") * intercepts(graph.spec.problem, state)

    constant = ascent.objective(np.zeros(4)) - density(ascent.unpack(np.zeros(4)))
    assert_climbs(model, method, lambda state: density(state) + constant, steps=6)
    assert lz.fit(survey(prior=prior if prior != FIRM else None), method, **QUIET).attrs[
        "converged"
    ]


@pytest.mark.slow
def test_gibbs_agrees_with_nuts():
    assert_agrees_with_nuts(survey(12, 200), None, target_accept=0.9)


def test_quadrature_agrees_with_gibbs():
    idata = lz.fit(tiny(), draws=20_000, **QUIET)
    mean, cov = exact_moments(current_recipe(tiny()).problem)
    for i, name in enumerate(SHARED):
        draws = idata.posterior[name].to_numpy()
        draws = np.log(draws) if i % 2 else draws
        for values, truth in ((draws, mean[i]), ((draws - mean[i]) ** 2, cov[i, i])):
            assert abs(values.mean() - truth) < 4 * az.mcse(values, method="mean")


def assert_ep_is_close(model, **options):
    idata = lz.fit(model, "ep", sites=6, **QUIET, **options)
    mean, cov = exact_moments(current_recipe(model).problem)
    sd = np.sqrt(np.diag(cov))
    np.testing.assert_array_less(abs(idata.ep_approximation["mean"] - mean), 0.1 * sd)
    np.testing.assert_allclose(np.sqrt(np.diag(idata.ep_approximation["cov"])), sd, rtol=0.1)
    return idata


@pytest.mark.parametrize(("prior", "schedule"), [(None, "parallel"), ("vague", "serial")])
def test_ep_on_the_whole_survey(prior, schedule):
    model = survey(360, 720_000, prior=prior)
    ours, exact = (
        assert_ep_is_close(model, schedule=schedule).posterior["intercept"],
        lz.fit(model, **QUIET).posterior["intercept"],
    )
    sd = exact.std(("chain", "draw"))
    assert (abs((ours - exact).mean(("chain", "draw"))) < 0.15 * sd).all()
    np.testing.assert_allclose(ours.std(("chain", "draw")), sd, rtol=0.1)


def test_ep_on_radon(real_data):
    with pytest.warns(lz.DataWarning, match=r"9\.0 far.*'floor'"):  # the survey's code for unknown
        homes = lz.read_table(real_data / "radon" / "radon_all.csv")
    homes = homes[homes["floor"] != 9]
    assert_ep_is_close(lz.varying_intercept(homes["log_radon"], homes["floor"], homes["fips"]))


def test_sites_hold_whole_groups_and_are_balanced():
    sizes = np.random.default_rng(0).integers(1, 300, 100).astype(float)
    sites = balanced_sites(sizes, 6)
    assert sorted(np.concatenate(sites)) == list(range(100))
    assert np.ptp([sizes[site].sum() for site in sites]) < 0.02 * sizes.sum() / 6


@pytest.mark.parametrize("method", ["gibbs", "em", "ep"])
def test_units_and_origins_change_only_the_units(method):
    sky = lz.datasets.simulate_sky(30, 600, random_seed=0).data
    y, x, group = sky["ultraviolet"], sky["dust"], sky["bin"]
    first, second = (
        lz.fit(lz.varying_intercept(*pair, group), method, **QUIET).posterior
        for pair in ((y, x), (1e-6 * y + 3, 1e3 * x + 2e7))
    )
    np.testing.assert_allclose(1e9 * second["slope"], first["slope"], rtol=1e-5)
    np.testing.assert_allclose(1e6 * second["intercept_sd"], first["intercept_sd"], rtol=1e-5)


def test_a_saved_result_predicts_old_and_new_groups(tmp_path):
    lz.fit(tiny(), "ep", sites=2, **QUIET).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    mean = idata.posterior.mean(("chain", "draw"))
    expected = (
        np.array([mean["intercept"].sel(group="b"), mean["intercept_mean"]])
        + 2 * mean["slope"].item()
    )
    np.testing.assert_allclose(lz.predict(idata, x=[2.0, 2.0], group=["b", "new"])[:, 0], expected)
    assert lz.score(idata, [4.0], x=[2.0], group=["b"]) > lz.score(
        idata, [4.0], x=[2.0], group=["new"]
    )
    assert lz.add_log_likelihood(idata).log_likelihood["observations"].shape == (4, 1000, 11)
    assert len(lz.plot.rounds(idata).axes) == 3


def test_pymc_uses_the_step():
    with survey(8, 80) as model:
        raw = pm.sample(300, chains=2, cores=1, random_seed=0, quiet=True)
    assert "diverging" not in raw.get("sample_stats", {})
    mean, cov = exact_moments(current_recipe(model).problem)
    assert abs(raw.posterior["slope"].mean() - mean[0]) < 0.25 * np.sqrt(cov[0, 0])


def test_a_collapsed_mode_is_reported():
    rng = np.random.default_rng(0)
    model = lz.varying_intercept(rng.normal(size=200), rng.normal(size=200), np.arange(200) % 40)
    with pytest.warns(lz.ConvergenceWarning, match="collapsed"):
        lz.fit(model, "icm", **QUIET)


def test_bad_input_is_explained():
    y, x, group = np.array([1.0, 3, 2, 7, 4]), np.array([0.0, 1, 0, 2, 1.5]), list("aabbb")
    with pytest.raises(ValueError, match="`sites` is 3 but there are only 2 groups"):
        lz.fit(lz.varying_intercept(y, x, group), "ep", sites=3)
    with pytest.raises(TypeError, match=r"no argument \['site'\]"):
        lz.fit(lz.varying_intercept(y, x, group), "ep", site=2)
    for args, message in [
        ((y, x, ["a", "a", None, "b", "b"]), "`group` has no label in 1 rows"),
        ((y, x, group[:4]), "`group` has 4 rows"),
        ((y, x, [1, 1, "1", 2, 2]), "differ only in type"),
        ((y, 0 * x, group), "`x` is constant"),
        ((y, np.append(x[:4], np.nan), group), "`x` has missing values"),
        ((pd.Series(y), pd.Series(x), pd.Series(group)[::-1]), "label their rows differently"),
        ((2 * x, x, group), "no noise"),
    ]:
        with pytest.raises(ValueError, match=message):
            lz.varying_intercept(*args)


@pytest.mark.parametrize("method", ["ep", "gibbs"])
def test_an_improper_posterior_is_reported(method):
    rng = np.random.default_rng(0)
    model = lz.varying_intercept(*rng.normal(size=(2, 300)), np.arange(300) % 30, prior="vague")
    with pytest.warns(lz.ConvergenceWarning) as caught:
        assert not lz.fit(model, method, max_iterations=30, **QUIET).attrs["converged"]
    assert any("no proper posterior" in str(warning.message) for warning in caught)


def test_a_site_of_one_row_converges():
    x, y = [4.6, 6.3, 2.6, 3.9, 4.7, 6.7], [4.8, 5.2, 3.0, 3.2, 4.1, 7.1]
    model = lz.varying_intercept(y, x, [0, 0, 1, 0, 0, 0])
    ours, exact = (
        lz.fit(model, method, random_seed=0, progressbar=False) for method in ("ep", "gibbs")
    )
    assert ours.attrs["converged"]
    ours, exact = ours.posterior["slope"], exact.posterior["slope"]
    assert abs(ours.mean() - exact.mean()) < 0.2 * exact.std()


def test_groups_of_new_rows_are_checked_as_the_fitted_ones_are():
    sky = lz.datasets.simulate_sky(n_bins=5, n_rows=100, random_seed=0).data
    y, x, group = sky["ultraviolet"], sky["dust"], sky["bin"]
    idata = lz.fit(lz.varying_intercept(y, x, group), **QUIET)
    assert lz.score(idata, y, x=x, group=group) == lz.score(idata)
    for labels, message in [
        (group[::-1], "`group` and `data` label their rows differently"),
        (group.astype(str), "only in type or padding"),
        (group.where(group.index > 0), "`group` has no label in 1 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            lz.score(idata, y, x=x, group=labels)

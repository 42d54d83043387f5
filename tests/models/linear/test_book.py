"""The printed tables of Rowe (2003)."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import latentzoo as lz
from linear_cases import quick_fit


def printed(name):
    return pd.read_csv(Path(__file__).parent / "book" / f"{name}.csv", index_col=0).to_numpy()


def assert_table(value, name, tolerance, columns=slice(None)):
    ours, theirs = np.asarray(value)[:, columns], printed(name)[:, columns]
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


def means(idata):
    return {name: a.mean(("chain", "draw")).to_numpy() for name, a in idata.posterior.items()}


def side_by_side(values):
    return np.hstack([values["coef"], values["loading"]])


def test_rabbits():
    rabbits = lz.datasets.rabbits()
    model = lz.regression(rabbits.data, rabbits.covariates, prior=rabbits.prior)
    exact, mode = lz.closed_form(model), quick_fit(model, "icm")
    assert_table(rabbits.prior.coef_mean, "rabbits_coef_prior", 1e-4)
    assert_table(rabbits.prior.noise_scale / 36, "rabbits_error_cov_prior", 1e-4)
    assert_table(exact["coef"], "rabbits_coef_mean", 1e-4)
    assert_table(exact["noise_cov_mean"], "rabbits_error_cov_mean", 1e-4)
    assert_table(exact["noise_cov_mode"], "rabbits_error_cov_map", 1e-4)
    assert_table(exact["coef"] / exact["coef_sd"], "rabbits_t", 1e-4)
    assert_table(exact["t"] * np.sqrt(58 / 60), "rabbits_t", 1e-4)
    assert_table(means(mode)["coef"], "rabbits_coef_map", 1e-4)
    assert_table(means(mode)["noise_cov"], "rabbits_error_cov_map", 1e-4)
    assert_table(lz.z_scores(mode)["coef"], "rabbits_z", 1e-4)


def fit_applicants(method, extra_df=0, **options):
    """Fit in rating units, and return the estimates in the book's."""
    example = lz.datasets.applicants()
    prior = replace(example.prior, noise_df=example.prior.noise_df + extra_df)
    model = lz.factor_analysis(example.data, 4, noise="full", prior=prior)
    idata = quick_fit(model, method, **options)
    sd, values = example.data.std().to_numpy()[:, None], means(idata)
    coef = np.hstack([values["coef"], values["loading"] / sd])
    return coef, values["noise_cov"] / (sd * sd.T), side_by_side(lz.z_scores(idata))


def test_applicants_icm():
    coef, noise, z = fit_applicants("icm")
    assert_table(coef, "applicants_coef_icm", 1e-4)
    assert_table(noise, "applicants_error_cov_icm", 1e-4)
    assert_table(z, "applicants_z_icm", 1e-4)


@pytest.mark.slow
def test_applicants_gibbs_with_the_books_degrees_of_freedom():
    coef, noise, z = fit_applicants("gibbs", extra_df=2 * 16)
    assert_table(coef, "applicants_coef_gibbs", 0.2, slice(1))
    assert_table(coef, "applicants_coef_gibbs", 0.08, slice(1, None))
    assert_table(noise, "applicants_error_cov_gibbs", 0.05)
    assert_table(z, "applicants_z_gibbs", 2.5, slice(1, None))


def fit_plankton(method, noise_df=0, source_df=0, **options):
    core = lz.datasets.plankton()
    prior = core.prior
    prior = replace(
        prior, noise_df=prior.noise_df + noise_df, source_df=prior.source_df + source_df
    )
    model = lz.source_separation(core.data, 5, None, core.source_mean, "full", prior=prior)
    idata = quick_fit(model, method, **options)
    return means(idata), side_by_side(lz.z_scores(idata))


def test_plankton_prior():
    core = lz.datasets.plankton()
    assert_table(core.source_mean, "plankton_sources_prior", 1e-4)
    assert_table(core.prior.coef_cov, "plankton_D", 1e-4)
    assert_table(core.prior.coef_mean, "plankton_coef_prior", 1e-4)
    assert_table(core.prior.source_scale / 55, "plankton_source_cov_prior", 1e-4)
    assert_table(core.prior.noise_scale / 55, "plankton_error_cov_prior", 0.01)


def test_plankton_icm():
    values, z = fit_plankton("icm")
    assert_table(side_by_side(values), "plankton_coef_icm", 2e-4)
    assert_table(values["source_cov"], "plankton_source_cov_icm", 2e-4)
    assert_table(values["noise_cov"], "plankton_error_cov_icm", 0.02)
    assert_table(z, "plankton_z_icm", 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("error", [0, 1])
def test_plankton_gibbs_pins_the_degrees_of_freedom(error):
    values, z = fit_plankton("gibbs", 20 + error, 12 + error, draws=5000)
    for name, table in (("noise_cov", "error_cov"), ("source_cov", "source_cov")):
        ratio = np.mean(np.diag(values[name]) / np.diag(printed(f"plankton_{table}_gibbs")))
        assert (abs(ratio - 1) < 0.006) == (error == 0)
    if not error:
        assert_table(values["source_cov"], "plankton_source_cov_gibbs", 0.4)
        assert_table(values["noise_cov"], "plankton_error_cov_gibbs", 0.5)
        assert_table(side_by_side(values), "plankton_coef_gibbs", 0.06, slice(1))
        assert_table(side_by_side(values), "plankton_coef_gibbs", 0.03, slice(1, None))
        assert_table(z, "plankton_z_gibbs", 2.5, slice(1))
        assert_table(z, "plankton_z_gibbs", 0.3, slice(1, None))

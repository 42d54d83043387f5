"""Agreement with NUTS, which knows nothing but the graph."""

import warnings

import arviz as az
import numpy as np
import xarray as xr

import latentzoo as lz
from harness.geweke import FALSE_ALARM
from harness.references import assert_gradient_suits_nuts, nuts_reference
from latentzoo.comparison import compare_results
from latentzoo.models.common.storage import chain_draws
from latentzoo.results import posterior_groups
from latentzoo.samplers.graph import current_recipe


def assert_moments(draws, mean, sd, error=0.0):
    """Hold (chain, draw, ...) arrays to moments, which may have their own relative `error`."""
    draws, axes = np.asarray(draws), {"chain_axis": 0, "draw_axis": 1}
    found = {"mean": draws.mean(axis=(0, 1)) - mean, "sd": draws.std(axis=(0, 1)) - sd}
    for method, difference in found.items():
        allowed = 4 * np.hypot(az.mcse(draws, method=method, **axes), error * np.asarray(sd))
        assert (np.abs(difference) < allowed).all(), (method, difference, allowed)


def assert_agrees_with_nuts(model, label, draws=3000, nuts_draws=3000, options=None, **nuts):
    """Both samplers must converge, and then agree in mean and spread within Monte Carlo error.

    `label` names the stored draws of NUTS; with None it runs now.
    """
    spec, common = current_recipe(model), {"random_seed": 0, "progressbar": False, "align": False}
    with warnings.catch_warnings(action="ignore", category=lz.ConvergenceWarning):  # judged below
        ours = lz.fit(model, draws=draws, cores=1, **common, **options or {})
        if label is None:
            theirs = lz.fit(model, "nuts", nuts_draws, **common, **nuts)
            divergent_share = theirs.sample_stats["diverging"].mean()
        else:
            names = list(chain_draws(ours, spec, latents=spec.identified_by_latents))
            reference = nuts_reference(label, model, names, draws=nuts_draws, **nuts)
            theirs = xr.DataTree.from_dict(posterior_groups(spec, reference.draws))
            theirs.attrs["sampling_time"], divergent_share = 1.0, reference.divergent_share
            assert_gradient_suits_nuts(model)
    table = compare_results(spec, {"gibbs": ours, "nuts": theirs}, FALSE_ALARM)
    assert (table["max_rhat"] <= 1.01).all(), table.T
    assert (table["min_ess_bulk"] >= 400).all(), table.T
    assert divergent_share <= 0.002
    assert table["agrees"].all(), table.T

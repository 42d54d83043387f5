"""Agreement with NUTS, which knows nothing but the graph."""

import warnings

import latentzoo as lz
from harness.geweke import FALSE_ALARM
from latentzoo.comparison import compare_results
from latentzoo.samplers.graph import current_recipe


def assert_agrees_with_nuts(
    model, method="gibbs", draws=3000, nuts_draws=3000, options=None, **nuts_options
):
    """Both samplers must converge, and then agree in mean and spread within Monte Carlo error."""
    common = {"random_seed": 0, "progressbar": False, "align": False}
    with warnings.catch_warnings(action="ignore", category=lz.ConvergenceWarning):  # judged below
        results = {
            method: lz.fit(model, method, draws, **common, **options or {}),
            "nuts": lz.fit(model, "nuts", nuts_draws, **common, **nuts_options),
        }
    table = compare_results(current_recipe(model), results, FALSE_ALARM)
    assert (table["max_rhat"] <= 1.01).all(), table.T
    assert (table["min_ess_bulk"] >= 400).all(), table.T
    assert table["divergences"].sum() <= 0.002 * 4 * nuts_draws, table.T
    assert table["agrees"].all(), table.T

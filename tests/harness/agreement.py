"""Agreement with NUTS, which knows nothing but the graph."""

import latentzoo as lz


def assert_agrees_with_nuts(model, method="gibbs", draws=3000, **nuts_options):
    """Both samplers must converge, and then agree in mean and spread within Monte Carlo error."""
    table = lz.compare_samplers(
        model, (method, "nuts"), draws=draws, random_seed=0, progressbar=False, **nuts_options
    )
    assert table["converged"].all(), table.T
    assert table["agrees"].all(), table.T

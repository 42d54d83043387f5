"""Run NUTS on a model that the Gibbs step would otherwise claim."""

from typing import Any

import pymc as pm
import xarray as xr

from latentzoo.models.common.checks import optional_module
from latentzoo.samplers.steps import leave_to_nuts


def sample_nuts(model: pm.Model, **options: Any) -> xr.DataTree:
    """Sample with nutpie if it is installed, and otherwise with PyMC's own NUTS."""
    if options.get("nuts_sampler") == "nutpie":
        optional_module("nutpie", "nuts", '`nuts_sampler="nutpie"`')
    with leave_to_nuts():
        # PyMC's checks would complain about unaligned draws; ours follow alignment.
        defaults = {"compute_convergence_checks": False, "quiet": not options["progressbar"]}
        return pm.sample(model=model, **(defaults | options))

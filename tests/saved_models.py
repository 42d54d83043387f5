"""The models that the saved checkpoints are of."""

from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr

from latentzoo.models.common.storage import specification_of

RESULTS = Path(__file__).parent / "saved" / "format2"


def saved_model(name):
    """Build from saved data, which another machine might round otherwise if it computed them."""
    if name != "hand_written":
        return specification_of(xr.load_datatree(RESULTS / f"{name}.nc")).build()
    with pm.Model() as model:
        mean = pm.Normal("level") + pm.Laplace("slope", 0, 1) * np.arange(6)
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=[1, 0, 3, 2, 5, 7])
    return model

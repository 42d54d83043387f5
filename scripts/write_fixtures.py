"""Save one tiny result of each family, and a checkpoint of each kind, in the present format.

Files that exist are left alone: the tests must keep opening what earlier releases wrote.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import latentzoo as lz
from latentzoo.models.common.storage import FORMAT_VERSION, specification_of

folder = Path(__file__).parents[1] / "tests" / "saved" / f"format{FORMAT_VERSION}"
folder.mkdir(parents=True, exist_ok=True)
rng = np.random.default_rng(0)
table = pd.DataFrame(rng.poisson(5, (24, 3)), columns=list("abc"))
events, bold = (
    pd.DataFrame({"onset": [6.0, 40.0], "duration": 12.0}),
    rng.normal(size=(2, 2, 1, 24)),
)
groups = lz.varying_intercept(table["a"] + np.arange(24) % 6 * 3, table["b"], np.arange(24) % 6)
warnings.simplefilter("ignore")
models = {
    "linear": lz.source_separation(table, 1, noise="full"),
    "serial_linear": lz.factor_analysis(table, 1, row_correlation="ar1"),
    "poisson_lds": lz.poisson_lds(
        [table[:8], table[8:14], table[14:]],
        1,
        list("xxy"),
        "block",
        n_shared=1,
        evoked=["left", "right", "left"],
        covariates=np.cos(np.arange(24)),
        observation="negative_binomial",
    ),
    "poisson_clusters": lz.poisson_lds(table, 1, "infer"),
    "hemodynamic_gpfa": lz.hemodynamic_gpfa(table, 1, 3.0, n_noise_factors=1),
    "fmri_activation": lz.fmri_activation(bold, events, 3.0),
    "fmri_unconstrained": lz.fmri_activation(bold, events, 3.0, reference="unconstrained"),
    "varying_intercept": groups,
}
scores_path = folder / "scores.json"
scores = json.loads(scores_path.read_text()) if scores_path.exists() else {}
for name, model in models.items():
    if not (folder / f"{name}.nc").exists():
        options = {"method": "ep", "sites": 2} if model is groups else {"tune": 10}
        idata = lz.fit(model, draws=3, chains=2, random_seed=0, progressbar=False, **options)
        idata.to_netcdf(folder / f"{name}.nc")
        scores[name] = lz.score(idata)
scores_path.write_text(json.dumps(scores, indent=1) + "\n")
if not (path := folder / "checkpoint.npz").exists():
    lz.fit(
        groups, "ep", sites=2, max_iterations=2, checkpoint=path, random_seed=0, progressbar=False
    )

for name in models:
    if not (path := folder / f"chains_{name}.npz").exists():
        # From the saved data, which another machine might round otherwise if it computed them anew.
        model = specification_of(xr.load_datatree(folder / f"{name}.nc")).build()
        options = {"draws": 2, "tune": 60, "chains": 1, "random_seed": 0, "progressbar": False}
        lz.fit(model, checkpoint=path, **options)

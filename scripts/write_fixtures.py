"""Save one tiny result of each family, and a checkpoint of each kind, in the present format.

Files that exist are left alone: the tests must keep opening what earlier releases wrote.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import latentzoo as lz
from latentzoo.models.common.storage import FORMAT_VERSION
from latentzoo.samplers.drivers.checkpoint import FORMAT_VERSION as CHECKPOINT_VERSION

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from saved_models import saved_model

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

checkpoints = folder.parent / f"checkpoints{CHECKPOINT_VERSION}"
checkpoints.mkdir(exist_ok=True)
briefly = {"random_seed": 0, "progressbar": False}
if not (path := checkpoints / "checkpoint.npz").exists():
    lz.fit(groups, "ep", sites=2, max_iterations=2, checkpoint=path, **briefly)
for name in [*models, "hand_written"]:
    if not (path := checkpoints / f"chains_{name}.npz").exists():
        lz.fit(saved_model(name), checkpoint=path, draws=2, tune=60, chains=1, **briefly)

"""Fit a small simulated case of each family, through each extra; save, reopen and score it."""

import json
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import arviz as az
import nibabel as nib
import numpy as np
import pymc as pm
from distributed import Client

import latentzoo as lz

BRIEFLY = {"draws": 10, "tune": 10, "chains": 1, "random_seed": 0, "progressbar": False}
rng = np.random.default_rng(0)
y, x = rng.normal(size=(2, 60))


def study(root: Path) -> pm.Model:
    """Write one run as fMRIPrep would, and read it back."""
    raw, derived = root / "sub-01/func", root / "derivatives/fmriprep/sub-01/func"
    for folder in (raw, derived):
        folder.mkdir(parents=True)
    (root / "task-tap_bold.json").write_text(json.dumps({"RepetitionTime": 2.0}))
    events = "onset\tduration\ttrial_type\n20\t15\tleft\n70\t15\tleft\n"
    (raw / "sub-01_task-tap_events.tsv").write_text(events)
    image = nib.Nifti1Image(rng.normal(500, 5, (2, 3, 2, 60)).astype("f4"), np.eye(4))
    nib.save(image, derived / "sub-01_task-tap_space-T1w_desc-preproc_bold.nii.gz")
    return lz.fmri_from_bids(root, "01", "tap", confounds=None, mask=np.ones((2, 3, 2)))


def families(folder: Path) -> Iterator[tuple[pm.Model, dict[str, Any]]]:
    spikes = lz.datasets.simulate_spikes(n_bins=50, random_seed=0)
    scans = lz.datasets.simulate_bold(3, 1, 40, 1, random_seed=0)
    groups = lz.varying_intercept(y + np.arange(60) % 5, x, np.arange(60) % 5)
    yield lz.poisson_lds(spikes.counts, 1, spikes.clusters), {}
    yield lz.hemodynamic_gpfa(scans.bold, 1, scans.tr), {}
    yield study(folder), {}
    yield groups, {"method": "nuts", "nuts_sampler": "nutpie"}
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with Client(n_workers=1, processes=False, **loopback) as client:
        yield groups, {"executor": client, "checkpoint": folder / "chains.npz"}
        yield groups, {"executor": client, "method": "ep", "sites": 2}


def require_whole(idata: Any) -> None:
    """`fit` turns a fault after sampling into a warning."""
    said = idata.attrs.get("warnings", "")
    assert "Error" not in said, said
    assert all(np.isfinite(array).all() for array in idata.posterior.values())


warnings.simplefilter("ignore")
with tempfile.TemporaryDirectory() as scratch:
    for index, (model, options) in enumerate(families(Path(scratch))):
        require_whole(idata := lz.fit(model, **BRIEFLY, **options))
        idata.to_netcdf(path := Path(scratch) / f"{index}.nc")
        assert np.isclose(lz.score(az.from_netcdf(path)), lz.score(idata))
with pm.Model() as own:
    effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), shape=5)
    pm.Bernoulli("y", logit_p=effect[np.arange(60) % 5] + pm.Normal("slope") * x, observed=y > 0)
require_whole(lz.fit(own, log_likelihood=True, **BRIEFLY))

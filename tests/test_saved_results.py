"""What earlier releases saved still opens. `scripts/write_fixtures.py` adds the present format."""

import json
import shutil
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import latentzoo as lz
from latentzoo.models.common.specification import FAMILIES
from latentzoo.models.common.storage import FORMAT_VERSION, specification_of
from latentzoo.samplers.drivers import archive
from saved_models import RESULTS, saved_model

SAVED = Path(__file__).parent / "saved"


def test_every_family_has_a_file_in_the_present_format():
    assert {path.stem for path in (SAVED / f"format{FORMAT_VERSION}").glob("*.nc")} == set(FAMILIES)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*/*.nc")), ids=lambda p: p.stem)
def test_the_manual_lists_every_saved_field(path):
    saved = az.from_netcdf(path)["specification"]
    fields = [name.removeprefix("prior_") for name in saved.data_vars]
    fields += json.loads(saved.attrs["options"])
    manual = (SAVED.parents[1] / "docs" / "results.md").read_text("utf-8")
    assert [name for name in fields if f"`{name}`" not in manual] == []


@pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")
@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/*.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_saved_result_scores_as_it_did_and_can_be_continued(path):
    idata = az.from_netcdf(path)
    assert lz.score(idata) == pytest.approx(
        json.loads((path.parent / "scores.json").read_text())[path.stem], rel=1e-5
    )
    more = lz.fit(
        specification_of(idata).build(), draws=2, tune=0, chains=1, start=idata, progressbar=False
    )
    assert set(more.posterior) == set(idata.posterior)


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/checkpoint.npz")), ids=lambda p: p.parent.name
)
def test_a_saved_checkpoint_resumes(path, tmp_path):
    folder = path.parent if path.parent.name.startswith("format") else RESULTS
    whole = az.from_netcdf(folder / "varying_intercept.nc")
    resumed = lz.fit(
        specification_of(whole).build(),
        "ep",
        sites=2,
        checkpoint=shutil.copy(path, tmp_path),
        progressbar=False,
    )
    assert resumed.attrs["random_seed"] == "0"
    assert resumed.ep_approximation["mean"].values == pytest.approx(
        whole.ep_approximation["mean"].values, rel=1e-3
    )


@pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning")
@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/chains_*.npz")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_saved_chains_keep_their_draws_and_go_on(path, tmp_path):
    name, options = path.stem.removeprefix("chains_"), {"tune": 60, "chains": 1, "align": False}
    header, arrays = archive.read_archive(path, "chains", 2)
    run = archive.unflatten(header["run"], arrays)
    (chain,) = (run[1] if header["format_version"] == 1 else run)["chains"]
    model, copy = saved_model(name), shutil.copy(path, tmp_path)
    with warnings.catch_warnings(action="ignore"):
        longer = lz.fit(model, draws=4, checkpoint=copy, progressbar=False, **options)
    assert (longer.attrs["random_seed"], longer.posterior.sizes["draw"]) == ("0", 4)
    for rv in model.free_RVs:
        assert np.array_equal(longer.posterior[rv.name][0, :2], chain["draws"][rv.name])
    if header["format_version"] == 1:
        changed = name.startswith(("poisson", "hemodynamic", "hand"))
        assert ("warms up again" in longer.attrs["warnings"]) == changed


@pytest.mark.parametrize(
    ("name", "z"),
    [
        ("fmri_activation", [0.855129, 0.429524, -0.912362, -0.156110]),
        ("fmri_unconstrained", [0.436487, 1.109807, -1.091316, -2.155148]),
    ],
)
def test_a_saved_result_gives_the_map_that_it_gave(name, z):
    image = lz.activation_map(az.from_netcdf(SAVED / "format1" / f"{name}.nc"))
    assert image.get_fdata().ravel() == pytest.approx(z, abs=1e-5)

"""What earlier releases saved still opens. `scripts/write_fixtures.py` adds the present format."""

import json
import shutil
from pathlib import Path

import arviz as az
import pytest

import latentzoo as lz
from latentzoo.models.common.specification import FAMILIES
from latentzoo.models.common.storage import FORMAT_VERSION, specification_of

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
    whole = az.from_netcdf(path.parent / "varying_intercept.nc")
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
    result = az.from_netcdf(path.parent / f"{path.stem.removeprefix('chains_')}.nc")
    options = {"tune": 60, "chains": 1, "align": False, "progressbar": False}
    model, copy = specification_of(result).build(), shutil.copy(path, tmp_path)
    saved, longer = (lz.fit(model, draws=n, checkpoint=copy, **options) for n in (2, 4))
    assert saved.attrs["random_seed"] == "0"
    for rv in model.free_RVs:
        assert longer.posterior[rv.name][:, :2].equals(saved.posterior[rv.name])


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

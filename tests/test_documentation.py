"""Every example in the docstrings, the README and the manual runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import warnings
from pathlib import Path
from unittest.mock import patch

import arviz as az
import pytest

import latentzoo as lz
from harness import assert_passes_geweke
from latentzoo.models.specification import FAMILIES

ROOT = Path(__file__).parents[1]
PACKAGES = ["latentzoo", "latentzoo.models", "latentzoo.samplers"]
MODULES = sorted(
    {
        module.name
        for name in PACKAGES
        for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}.")
        if doctest.DocTestFinder().find(importlib.import_module(module.name))
        and ">>>" in Path(importlib.import_module(module.name).__file__).read_text("utf-8")
    }
)
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


def allow_short_chains(name):
    """The examples of inferred clusters are too short to converge, and say so."""
    if "clusters" in name:
        warnings.filterwarnings("ignore", "The chains disagree: R-hat|The draws of|A trajectory")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    allow_short_chains(name)
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted
    assert not result.failed


def test_public_functions_have_examples():
    for module in (lz, lz.plot, lz.datasets):
        for name in module.__all__:
            member = getattr(module, name)
            if callable(member) and not isinstance(member, type):
                assert ">>>" in member.__doc__, name


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[] if p.stem == "README" else [pytest.mark.slow], id=p.name)
        for p in PAGES
    ],
)
def test_page_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    allow_short_chains(page.name)
    namespace = {}
    with patch.dict(FAMILIES):  # a page may add one
        for block in BLOCK.findall(page.read_text("utf-8")):
            exec(block, namespace)
        assert "lz" in namespace
        if page.stem == "extending":
            assert_the_new_family_is_right(namespace["model"], namespace["idata"], tmp_path)


def assert_the_new_family_is_right(model, idata, folder):
    assert idata.attrs["converged"]
    assert_passes_geweke(model, chains=500, rounds=2)
    idata.to_netcdf(folder / "rates.nc")
    assert lz.score(az.from_netcdf(folder / "rates.nc")) == lz.score(idata)
    options = {"tune": 60, "random_seed": 0, "progressbar": False, "cores": 1}
    with warnings.catch_warnings(action="ignore", category=lz.ConvergenceWarning):
        lz.fit(model, draws=5, checkpoint=folder / "run.npz", **options)
        resumed = lz.fit(model, draws=10, checkpoint=folder / "run.npz", **options)
        assert resumed.posterior.equals(lz.fit(model, draws=10, **options).posterior)


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))
    assert script["PAGE"].read_text("utf-8") == script["render"]()

"""Every example in the docstrings, the README and the manual runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import warnings
from pathlib import Path

import pytest

import latentzoo as lz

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
        warnings.filterwarnings("ignore", "The chains disagree: R-hat|The draws of")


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
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(block, namespace)
    assert "lz" in namespace


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))
    assert script["PAGE"].read_text("utf-8") == script["render"]()

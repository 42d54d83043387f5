"""Programs written against a release keep working. `signatures.py` records a release."""

import json
import runpy
from pathlib import Path

import pytest

from signatures import describe

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))


def breaks(released, now):
    """List the ways in which a call that suited the released parameters could now go wrong."""
    positional = [[p for p in each if "POSITIONAL" in p.split()[1]] for each in (released, now)]
    faults = [f"changed or lost: {p}" for p in released if p not in now]
    if positional[0] != positional[1][: len(positional[0])]:
        faults.append("reordered")
    added = [p.split() for p in now if p not in released]
    return faults + [f"required: {p[0]}" for p in added if len(p) == 2 and "VAR_" not in p[1]]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_signatures_have_only_gained_optional_arguments(release):
    for path, released in json.loads(release.read_text()).items():
        now = describe(path)
        assert set(now.pop("abstract", ())) <= set(released.pop("abstract", ())), path
        for name, parameters in released.items():
            assert not breaks(parameters, now[name]), (path, name)


def test_breaking_changes_are_noticed():
    a, b = "a POSITIONAL_OR_KEYWORD", "b POSITIONAL_OR_KEYWORD 1"
    assert not breaks([a, b], [a, b, "c KEYWORD_ONLY None"])
    for changed in ([a], [b, a], [a, b + "0"], [a, b, "c KEYWORD_ONLY"]):
        assert breaks([a, b], changed)


def test_the_decorators_compile_kernels_outside_the_package(tmp_path, monkeypatch):
    (tmp_path / "own_kernels.py").write_text(
        "from latentzoo.samplers.compiling import entry_point, kernel, leaf\n"
        "@leaf\ndef double(x): return 2 * x\n"
        "@kernel\ndef quadruple(x): return double(double(x))\n"
        "@entry_point\ndef run(x): return quadruple(x) + 1\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    run = runpy.run_module("own_kernels", alter_sys=True)["run"]
    assert run(2.0) == 9.0
    assert run.signatures

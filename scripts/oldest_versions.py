"""Print the lower bound of each requirement that a user installs, as a pip constraint."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for extra in ("nuts", "spikes", "fmri", "distributed"):
    project["dependencies"] += extras[extra]
for requirement in project["dependencies"]:
    name, version = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")

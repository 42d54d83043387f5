"""Execute the notebooks. An error, a warning or a local path in the output is a failure."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("paths", nargs="*", type=Path, default=sorted(ROOT.glob("notebooks/*.ipynb")))
parser.add_argument("--write", action="store_true", help="store the new outputs")
arguments, faults = parser.parse_args(), []
for path in arguments.paths:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=scratch)
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        text = json.dumps(output)
        if output.get("name") == "stderr" or output["output_type"] == "error" or str(ROOT) in text:
            faults.append(f"{path.name}: {text[:400]}")
    if arguments.write:
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)
    print(f"Ran {path.name}", flush=True)
sys.exit("\n".join(faults) or None)

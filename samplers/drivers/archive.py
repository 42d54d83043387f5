"""Checkpoint files: NumPy archives with a JSON header and no pickles."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from latentzoo.samplers.base import State

AFRESH = "Choose another path, or delete the file to start afresh."


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash leaves the last one whole."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path, kind: str, version: int) -> tuple[dict[str, Any], State]:
    """Invert `write_archive`, for a file of this `kind` in this `version` or an earlier one."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        found, later = header.get("kind", "ep"), header["format_version"] > version
    except (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
        raise ValueError(
            f"`checkpoint` ({path.name}) exists but is not a checkpoint, or is damaged. {AFRESH}"
        ) from None
    if found != kind:
        raise ValueError(f"`checkpoint` ({path.name}) is of a run with another `method`. {AFRESH}")
    if later:
        raise ValueError(
            f"`checkpoint` ({path.name}) is from a later latentzoo. Upgrade latentzoo."
        )
    return header, arrays


class Record(list[Any]):
    """A saved named tuple, which no class is needed to read."""

    def __init__(self, fields: dict[str, Any]) -> None:
        super().__init__(fields.values())
        self._fields = tuple(fields)


def flatten(tree: Any, arrays: State) -> Any:
    """Return nested dicts and sequences as JSON types, with their arrays moved into `arrays`."""
    if isinstance(tree, np.ndarray):
        key = str(len(arrays))
        arrays[key] = tree
        return {"array": key}
    if isinstance(tree, dict):
        return {"dict": {name: flatten(value, arrays) for name, value in tree.items()}}
    if hasattr(tree, "_fields"):
        return {"record": flatten(dict(zip(tree._fields, tree, strict=True)), arrays)}
    if isinstance(tree, list | tuple):
        return [flatten(value, arrays) for value in tree]
    return tree.item() if isinstance(tree, np.generic) else tree


def unflatten(tree: Any, arrays: State) -> Any:
    """Invert `flatten`; tuples come back as lists."""
    if isinstance(tree, list):
        return [unflatten(value, arrays) for value in tree]
    if not isinstance(tree, dict):
        return tree
    if "record" in tree:
        return Record(unflatten(tree["record"], arrays))
    if "array" in tree:
        return arrays[tree["array"]]
    return {name: unflatten(value, arrays) for name, value in tree["dict"].items()}

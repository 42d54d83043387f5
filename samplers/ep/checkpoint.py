"""The state of a run after a round, as a NumPy archive with no pickles."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from latentzoo.samplers.base import State
from latentzoo.samplers.ep.rounds import Progress
from latentzoo.samplers.kernels.dense import Array

FORMAT_VERSION = 1


class Checkpoint(NamedTuple):
    """Enough to continue exactly as if the run had not stopped."""

    identity: dict[str, Any]  # what the run is of, as JSON types
    fingerprint: Array  # numbers that change if the data or the prior do
    seed: int
    progress: Progress
    states: list[State]


def save(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file in one step, so that a crash leaves the last one whole."""
    history = checkpoint.progress.history
    header = {
        "format_version": FORMAT_VERSION,
        "identity": checkpoint.identity,
        "seed": checkpoint.seed,
    }
    arrays: dict[str, Any] = {
        "header": np.array(json.dumps(header)),
        "fingerprint": checkpoint.fingerprint,
        "factors": checkpoint.progress.factors,
    }
    arrays |= {f"history/{name}": np.array([r[name] for r in history]) for name in history[0]}
    for k, state in enumerate(checkpoint.states):
        arrays |= {f"site{k}/{name}": value for name, value in state.items()}
    partial = path.with_name(path.name + ".partial")
    with partial.open("wb") as file:
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def load(path: Path) -> Checkpoint:
    """Invert `save`."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise ValueError(
            f"`checkpoint` ({path.name}) exists but is not a checkpoint, or is damaged. Choose "
            "another path, or delete the file to start afresh."
        ) from None
    if header["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"`checkpoint` ({path.name}) is from a later latentzoo. Upgrade latentzoo."
        )

    def under(folder: str) -> State:
        return {k.split("/")[1]: a for k, a in arrays.items() if k.startswith(f"{folder}/")}

    columns = under("history")
    history = [{k: a[t] for k, a in columns.items()} for t in range(len(columns["change"]))]
    states = [under(f"site{k}") for k in range(len(arrays["factors"]) - 1)]
    progress = Progress(arrays["factors"], history)
    return Checkpoint(header["identity"], arrays["fingerprint"], header["seed"], progress, states)


def require_same(
    saved: Checkpoint, identity: dict[str, Any], fingerprint: Array, seed: int | None
) -> None:
    """Refuse to continue another problem's run, or to overwrite it."""
    differing = [name for name, value in identity.items() if saved.identity.get(name) != value]
    if not differing and not np.allclose(
        saved.fingerprint, fingerprint, rtol=1e-9, atol=0, equal_nan=True
    ):
        differing = ["data or prior"]
    if seed is not None and seed != saved.seed:
        differing.append("`random_seed`")
    if differing:
        raise ValueError(
            f"`checkpoint` is of a run with other {' and '.join(differing)}. Choose another path, "
            "or delete the file to start afresh."
        )

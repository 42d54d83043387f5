"""The state of a run after a round, as a NumPy archive with no pickles."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.archive import read_archive, refuse_other_run, write_archive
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
    """Replace the file."""
    history = checkpoint.progress.history
    header = {
        "format_version": FORMAT_VERSION,
        "identity": checkpoint.identity,
        "seed": checkpoint.seed,
    }
    arrays: dict[str, Any] = {
        "fingerprint": checkpoint.fingerprint,
        "factors": checkpoint.progress.factors,
    }
    arrays |= {f"history/{name}": np.array([r[name] for r in history]) for name in history[0]}
    for k, state in enumerate(checkpoint.states):
        arrays |= {f"site{k}/{name}": value for name, value in state.items()}
    write_archive(path, header, arrays)


def load(path: Path) -> Checkpoint:
    """Invert `save`."""
    header, arrays = read_archive(path, "ep", FORMAT_VERSION)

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
    refuse_other_run(differing)

"""Tie a checkpoint of chains to the model and settings that it is of."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from latentzoo.models.common.specification import Specification
from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.archive import AFRESH
from latentzoo.samplers.drivers.checkpoint import Checkpoint, read_identity
from latentzoo.samplers.open.derived import Derived


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in map(np.asarray, arrays):
        # NaN has several spellings, and so has zero.
        values = np.nan_to_num(array + 0.0, nan=np.inf, posinf=np.inf).astype("<f8")
        digest.update(str(array.shape).encode() + values.tobytes())
    return digest.hexdigest()


def _start_digest(start: list[State] | None) -> str | None:
    return _digest(array for state in start for array in state.values()) if start else None


def _numbers(tree: Any, found: list[float]) -> Any:
    """Move the floats of nested options into `found`, and return what is left."""
    if isinstance(tree, dict):
        return {name: _numbers(value, found) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [_numbers(value, found) for value in tree]
    if isinstance(tree, float):
        return found.append(tree)
    return tree


def open_checkpoint(
    spec: Specification, path: Path, settings: dict[str, Any], start: list[State] | None, seed: int
) -> Checkpoint:
    """Describe a run. The data must match exactly; a prior scaled to them, to rounding error."""
    (options, arrays), table, numbers = spec.save(), spec.table, list[float]()
    inputs = [values for _, values in spec.row_inputs().values()]
    identity = {
        "data": _digest([table.values, table.lengths, *inputs]),
        "options": [spec.family, _numbers(options, numbers)],
        "`start`": _start_digest(start),
    }
    for name in sorted(arrays):
        if arrays[name].dtype.kind in "biuf":
            values = np.ravel(arrays[name]).astype(float)
            weights = 2.0 + np.sin(np.arange(len(values)))
            numbers += [float(part @ weights) for part in (np.abs(values), np.maximum(values, 0.0))]
    return Checkpoint(path, identity | settings, np.array(numbers), seed)


def keep_to_saved_updates(derived: Derived, path: Path) -> None:
    """Leave to NUTS what the saved run left to it, though a later release has an update for it."""
    if path.exists():
        updates = read_identity(path).get("updates", ())
        saved = {name for kind, *names in updates if kind == "NUTS" for name in names}
        if names := saved.intersection(derived.plan.claimed):
            derived.leave(
                dict.fromkeys(sorted(names), "the run in `checkpoint` had no update for it")
            )


def open_graph_checkpoint(
    derived: Derived, path: Path, settings: dict[str, Any], start: list[State] | None, seed: int
) -> Checkpoint:
    """Describe a run of any graph, which is known by its density at a fixed random point."""
    densities = derived.graph.by_variable(derived.graph.random_state(np.random.default_rng(0)))
    identity = {
        "variables": {name: list(np.shape(part)) for name, part in densities.items()},
        "updates": [[update.name, *update.variables] for update in derived.updates],
        "`start`": _start_digest(start),
        "`target_accept`": derived.target_accept if derived.plan.left else None,
    }
    numbers = [np.ravel(d) @ (2.0 + np.sin(np.arange(np.size(d)))) for d in densities.values()]
    return Checkpoint(
        path, identity | settings, np.array(numbers), seed, fingerprint_of="data or prior"
    )


def resume(checkpoint: Checkpoint, seed_given: bool, draws: int) -> None:
    """Read the file if it exists, and refuse to throw away any of its draws."""
    checkpoint.read(seed_given)
    if checkpoint.progress is not None:
        most = max(chain["position"] for chain in checkpoint.progress["chains"])
        if most > draws:
            raise ValueError(
                f"`checkpoint` already has {most} draws, and `draws` is {draws}. Raise it. {AFRESH}"
            )

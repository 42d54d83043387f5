"""Tie a checkpoint to the model that it is of."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs, toposort
from scipy import sparse

from latentzoo.models.common.specification import Specification
from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.checkpoint import Identity
from latentzoo.samplers.open.read.density import GraphDensity


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in map(np.asarray, arrays):
        # NaN has several spellings, and so has zero.
        values = np.nan_to_num(array + 0.0, nan=np.inf, posinf=np.inf).astype("<f8")
        digest.update(str(array.shape).encode() + values.tobytes())
    return digest.hexdigest()


def start_digest(start: list[State] | None) -> str | None:
    """Identify the states that the user gave the chains."""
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


def _weighted_sum(values: Any) -> float:
    return float(np.ravel(values) @ (2.0 + np.sin(np.arange(np.size(values)))))


def family_identity(spec: Specification) -> Identity:
    """The data must match exactly; a prior that was scaled to them, to rounding error."""
    (options, arrays), table, numbers = spec.save(), spec.table, list[float]()
    inputs = [values for _, values in spec.row_inputs().values()]
    exact = {
        "data": _digest([table.values, table.lengths, *inputs]),
        "options": [spec.family, _numbers(options, numbers)],
    }
    for name in sorted(arrays):
        if arrays[name].dtype.kind in "biuf":
            values = arrays[name].astype(float)
            numbers += [_weighted_sum(np.abs(values)), _weighted_sum(np.maximum(values, 0.0))]
    return Identity(exact, np.array(numbers), "prior")


def _contents(variable: Variable) -> str:
    """Identify an input of a graph by its numbers or, if it has none, by its name."""
    is_shared = isinstance(variable, SharedVariable)
    data: Any = variable.get_value(borrow=True) if is_shared else getattr(variable, "data", None)
    if sparse.issparse(data):
        return _digest(sparse.find(data))
    if isinstance(data, np.ndarray | np.generic):
        return _digest([data])
    return str(variable.type if is_shared else variable)


def _graph_digest(outputs: Sequence[Variable]) -> str:
    """Hash every operation, constant and container that some expressions are made of."""
    known = {variable: _contents(variable) for variable in graph_inputs(outputs)}
    for node in toposort(outputs):
        operation = re.sub(r"0x[0-9a-f]+", "", str(node.op))  # addresses differ from run to run
        inner = _graph_digest(node.op.inner_outputs) if hasattr(node.op, "inner_outputs") else ""
        text = f"{operation} {inner} {[known[variable] for variable in node.inputs]}"
        digest = hashlib.sha256(text.encode()).hexdigest()
        known |= {output: f"{digest} {output.index}" for output in node.outputs}
    return hashlib.sha256(str([known[output] for output in outputs]).encode()).hexdigest()


def graph_identity(graph: GraphDensity) -> Identity:
    """Any graph is known by its operations and its numbers.

    Other versions of PyMC may write the same model otherwise. Between them it is known by its
    observations, and by its density at a fixed random point.
    """
    model = graph.structure.model
    densities = graph.by_variable(graph.random_state(np.random.default_rng(0)))
    observed = graph_inputs([model.rvs_to_values[rv] for rv in model.observed_RVs])
    versions = f"PyMC {pm.__version__}, PyTensor {pytensor.__version__}"
    exact = {
        "variables": {name: list(np.shape(part)) for name, part in densities.items()},
        "data": sorted(_contents(v) for v in observed if getattr(v, "ndim", 0)),
        f"graph (as written by {versions})": _graph_digest(graph.parts),
    }
    return Identity(exact, np.array(list(map(_weighted_sum, densities.values()))), "data or prior")

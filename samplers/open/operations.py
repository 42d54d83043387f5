"""Run single PyTensor operations in NumPy. Compiling a sweep's many small graphs takes minutes."""

from collections.abc import Callable, Sequence
from functools import reduce
from importlib import import_module
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.linalg import Cholesky, MatrixInverse
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor, unflatten_index_variables
from pytensor.tensor.type import DenseTensorType

INTERPRETED = Mode(linker="py", optimizer="fast_compile")


class Recipe(NamedTuple):
    """How to compute a variable from others."""

    function: Callable[..., Any]
    inputs: Sequence[Variable]


def same(value: Any) -> Any:
    """The function of a variable that only stands for another."""
    return value


def core(variable: Variable) -> Any:
    """Return the operation that made a variable, without its vectorising; None for an input."""
    op = variable.owner and variable.owner.op
    if isinstance(op, Elemwise):
        return op.scalar_op
    return op.core_op if isinstance(op, Blockwise) else op


def perform(variable: Variable, inputs: Sequence[Any]) -> Any:
    """Apply the operation that made a variable to other values."""
    node = variable.owner
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), outputs)
    return outputs[variable.index][0]


def _elementwise(variable: Variable) -> Recipe | None:
    op, inputs, dtype = core(variable), variable.owner.inputs, variable.dtype
    if isinstance(op, ps.Identity):
        return Recipe(same, inputs)
    if isinstance(op, ps.Cast):
        return Recipe(lambda x: np.asarray(x).astype(dtype), inputs)
    if dtype.startswith("float"):  # NumPy would take the root of a small integer in half precision
        inputs = [x.astype(dtype) for x in inputs]
    if isinstance(op, ps.Softplus):
        return Recipe(lambda x: np.logaddexp(0.0, x), inputs)
    if getattr(op, "nfunc_spec", None) is None:
        return None
    path, arity, _ = op.nfunc_spec
    module, _, name = path.rpartition(".")
    function = getattr(import_module(module or "numpy"), name)
    return Recipe(function if arity == len(inputs) else lambda *x: reduce(function, x), inputs)


def _shuffle(op: DimShuffle) -> Callable[[Any], Any]:
    order = [axis for axis in op.new_order if axis != "x"] + list(op.drop)
    kept = (None if axis == "x" else slice(None) for axis in op.new_order)
    index = (*kept, *[0] * len(op.drop))
    return lambda x: np.asarray(x).transpose(order)[index]


def _through_pytensor(node: Apply, index: int) -> Recipe:
    stand_ins = [x.type() for x in node.inputs]
    output = node.op.make_node(*stand_ins).outputs[index]
    function = pytensor.function(stand_ins, output, mode=INTERPRETED, on_unused_input="ignore")
    lock = Lock()  # a PyTensor function has one store for all its callers

    def call(*inputs: Any) -> Any:
        with lock:
            return function(*inputs)

    return Recipe(call, node.inputs)


def recipe(variable: Variable) -> Recipe:
    """Return the quickest known way to compute a variable from its operation's inputs."""
    node, op = variable.owner, core(variable)
    if isinstance(node.op, Elemwise) and (found := _elementwise(variable)):
        return found
    if isinstance(op, ViewOp):  # a `pm.Deterministic`
        return Recipe(same, node.inputs)
    if isinstance(op, DimShuffle):
        return Recipe(_shuffle(op), node.inputs)
    if isinstance(node.op, Subtensor | AdvancedSubtensor):
        return Recipe(
            lambda x, *at: x[tuple(unflatten_index_variables(at, op.idx_list))], node.inputs
        )
    if type(op) is Dot:
        return Recipe(np.matmul, node.inputs)
    if isinstance(op, Cholesky) and op.lower:
        return Recipe(np.linalg.cholesky, node.inputs)
    if isinstance(op, MatrixInverse):
        return Recipe(np.linalg.inv, node.inputs)
    if isinstance(op, HasInnerGraph):
        return _through_pytensor(node, variable.index)
    is_dense = [isinstance(x.type, DenseTensorType) for x in node.inputs]

    def call(*inputs: Any) -> Any:
        # NumPy turns an array with no axes into a scalar, which some operations refuse.
        pairs = zip(inputs, is_dense, strict=True)
        return perform(variable, [np.asarray(x) if dense else x for x, dense in pairs])

    return Recipe(call, node.inputs)

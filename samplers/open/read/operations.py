"""Run single PyTensor operations in NumPy. Compiling a sweep's many small graphs takes minutes."""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from importlib import import_module
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, _NoPythonOp
from pytensor.graph.replace import clone_replace
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.linalg import Cholesky, MatrixInverse
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor, unflatten_index_variables
from pytensor.tensor.type import DenseTensorType
from pytensor.tensor.type_other import MakeSlice
from pytensor.xtensor.basic import XOp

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


def _through_pytensor(variable: Variable) -> Recipe:
    """Return an operation as a PyTensor function, which is compiled when first called."""
    parts = (
        x.owner.inputs if isinstance(core(x), MakeSlice) else [x] for x in variable.owner.inputs
    )
    inputs = list(dict.fromkeys(x for part in parts for x in part if not isinstance(x, Constant)))
    lock = Lock()  # a PyTensor function has one store for all its callers

    @cache
    def compiled() -> Callable[..., Any]:
        stand_ins = [x.type() for x in inputs]
        output = clone_replace(variable, dict(zip(inputs, stand_ins, strict=True)))
        return pytensor.function(stand_ins, output, mode=INTERPRETED, on_unused_input="ignore")

    def call(*values: Any) -> Any:
        with lock:
            return compiled()(*values)

    return Recipe(call, inputs)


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
    # These have nothing to perform until PyTensor has rewritten or linked them.
    if isinstance(op, HasInnerGraph | _NoPythonOp | XOp):
        return _through_pytensor(variable)
    is_dense = [isinstance(x.type, DenseTensorType) for x in node.inputs]

    def call(*inputs: Any) -> Any:
        # NumPy turns an array with no axes into a scalar, which some operations refuse.
        pairs = zip(inputs, is_dense, strict=True)
        return perform(variable, [np.asarray(x) if dense else x for x, dense in pairs])

    return Recipe(call, node.inputs)

"""The expressions of a model: what each depends on, and its value in a chain's present state."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.tensor.basic import Alloc, ARange, ExtractDiag, Join, MakeVector, Nonzero
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Unique
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)
from scipy import sparse

from latentzoo.samplers.base import State
from latentzoo.samplers.open.read.operations import Recipe, core, perform, recipe, same

type Names = frozenset[str]

_SHAPED_BY_SHAPES = (Elemwise, Blockwise, DimShuffle, CAReduce, Dot, CumOp, ExtractDiag, MakeVector)
_SHAPED_BY_INTEGERS = (
    *(Subtensor, AdvancedSubtensor, IncSubtensor, AdvancedIncSubtensor),
    *(Reshape, Alloc, Join, SpecifyShape),
)
_SHAPED_BY_VALUES = (Nonzero, ARange, Unique)


def _equal(first: Any, second: Any) -> bool:
    if sparse.issparse(first):
        return first.shape == second.shape and not (first != second).nnz
    return np.array_equal(first, second, equal_nan=np.asarray(first).dtype.kind == "f")


class Program:
    """A model's graph, with its free variables as the inputs and its data as they are now."""

    def __init__(self, model: pm.Model) -> None:
        self.names: dict[Variable, str] = {rv: rv.name for rv in model.free_RVs}
        self.names |= {value: value.name for value in model.value_vars}
        self.constants: dict[Hashable, Any] = {}
        self._data: dict[SharedVariable, Any] = {}
        self._recipes = {rv: Recipe(same, [model.rvs_to_values[rv]]) for rv in model.observed_RVs}
        self._needs = {leaf: frozenset([name]) for leaf, name in self.names.items()}
        self._fixed_shapes = dict.fromkeys(self.names, True)
        self._changing_shapes: dict[Variable, bool] = {}
        self.initial = Values(self, {})
        """A state from which shapes are read; whoever makes the program fills it in."""

    def is_stale(self) -> bool:
        """Whether any container now holds other data than when it was read."""
        return not all(_equal(held, x.get_value(borrow=True)) for x, held in self._data.items())

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """Return a variable's shape in the initial state."""
        with np.errstate(all="ignore"):
            return np.shape(self.initial[variable])

    def recipe(self, variable: Variable) -> Recipe:
        """Return how a variable is computed, leaving out inputs that only lend their shape."""
        if variable not in self._recipes:
            self._recipes[variable] = self._read(variable)
        return self._recipes[variable]

    def _read(self, variable: Variable) -> Recipe:
        node, op = variable.owner, core(variable)
        if isinstance(variable, SharedVariable):
            value = deepcopy(variable.get_value(borrow=True))
            if not isinstance(variable.type, RandomType):
                self._data[variable] = value
            return Recipe(lambda: value, [])
        if node is None:
            return Recipe(lambda: variable.data, [])
        if isinstance(op, Shape | Shape_i) and self.has_fixed_shape(node.inputs[0]):
            axes = op.i if isinstance(op, Shape_i) else slice(None)
            return Recipe(lambda: np.array(self.shape(node.inputs[0]), dtype=np.int64)[axes], [])
        if isinstance(op, ps.Second) and all(map(self.has_fixed_shape, node.inputs)):
            shape = np.broadcast_shapes(*map(self.shape, node.inputs))
            return Recipe(lambda value: np.broadcast_to(value, shape), node.inputs[1:])
        if isinstance(node.op, OpFromGraph) and not isinstance(op, SymbolicRandomVariable):
            return Recipe(same, [op.fgraph.bind(node.inputs)[variable.index]])
        if isinstance(op, SymbolicRandomVariable):  # a component, which is never evaluated
            return Recipe(lambda *inputs: perform(variable, inputs), node.inputs)
        return recipe(variable)

    def has_fixed_shape(self, variable: Variable) -> bool:
        """Whether no state can change the shape, as it can for ``x[x > 0]``."""
        if variable not in self._fixed_shapes:
            fixed = not self.needs(variable)
            if not fixed:
                function, inputs = self.recipe(variable)
                op = variable.owner.op
                fixed = all(map(self.has_fixed_shape, inputs)) and (
                    function is same
                    or isinstance(op, _SHAPED_BY_SHAPES)
                    or (isinstance(op, _SHAPED_BY_INTEGERS) and not self._moves_extent(op, inputs))
                )
            self._fixed_shapes[variable] = fixed
        return self._fixed_shapes[variable]

    def changes_shape(self, variable: Variable) -> bool:
        """Whether the state is known to set the shape. Of a `scan`, neither is known."""
        if variable not in self._changing_shapes:
            changes = False
            if not self.has_fixed_shape(variable) and None in getattr(variable.type, "shape", ()):
                inputs, op = self.recipe(variable).inputs, variable.owner.op
                changes = any(map(self.changes_shape, inputs)) or isinstance(op, _SHAPED_BY_VALUES)
                changes |= isinstance(op, _SHAPED_BY_INTEGERS) and self._moves_extent(op, inputs)
            self._changing_shapes[variable] = changes
        return self._changing_shapes[variable]

    def _moves_extent(self, op: Any, inputs: Sequence[Variable]) -> bool:
        integers = [x for x in inputs if not getattr(x, "dtype", "").startswith("float")]
        if isinstance(op, AdvancedSubtensor) and not any(isinstance(i, slice) for i in op.idx_list):
            integers = [x for x in integers if getattr(x, "dtype", "") == "bool"]
        return bool(self.needs(*integers))

    def needs(self, *variables: Variable) -> Names:
        """Return the names of the free variables that these depend on."""
        known, stack = self._needs, list(variables)
        while stack:  # without recursion, since a loop in the user's code makes a deep graph
            if stack[-1] in known:
                stack.pop()
            elif waiting := [x for x in self.recipe(stack[-1]).inputs if x not in known]:
                stack += waiting
            else:
                top = stack.pop()
                known[top] = frozenset().union(*(known[x] for x in self.recipe(top).inputs))
        return frozenset().union(*(known[variable] for variable in variables))


class Values:
    """One chain's state, with whatever has been computed from it and still holds."""

    def __init__(self, program: Program, state: Mapping[str, Any]) -> None:
        self.program = program
        self.state: State = dict(state)
        self._known: dict[Hashable, Any] = {}
        self._users: dict[str, set[Hashable]] = defaultdict(set)

    def set(self, name: str, value: Any) -> None:
        """Change one variable. Arrays are replaced, never written to."""
        self.state[name] = value
        for key in self._users.pop(name, ()):
            self._known.pop(key, None)

    def remember(self, key: Hashable, needs: Names, compute: Callable[["Values"], Any]) -> Any:
        """Return ``compute(self)``, which is not called again until one of `needs` changes."""
        known = self._known if needs else self.program.constants
        if key not in known:
            known[key] = compute(self)
            for name in needs:
                self._users[name].add(key)
        return known[key]

    def __getitem__(self, variable: Variable) -> Any:
        program = self.program
        if variable in self._known:
            return self._known[variable]
        if variable in program.constants:
            return program.constants[variable]
        if variable in program.names:
            return self.state[program.names[variable]]
        function, inputs = program.recipe(variable)
        value = function(*[self[x] for x in inputs])
        needs = program._needs.get(variable) or program.needs(variable)
        (self._known if needs else program.constants)[variable] = value
        for name in needs:
            self._users[name].add(variable)
        return value


def real(value: Any) -> Variable:
    """Return a number or an expression in double precision."""
    if isinstance(value, int | float):
        value = np.float64(value)
    return pt.as_tensor(value).astype("float64")

"""Mark a builder's variables, and tell later whether the graph is still the one it built.

A mark survives `pm.do`, `pm.observe` and cloning, so it proves nothing alone. It carries a digest
of each variable's distribution, which is compared with the graph before any kernel is trusted.
The contents of data containers are left out of the digest and read afresh.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from latentzoo.samplers.base import Ascent, Sampler


class EditedModelError(ValueError):
    """The graph no longer has the structure that latentzoo's updates rely on."""

    structural = False
    """Whether the graph is sound and only differs from the builder's, so that NUTS can run it."""


class Recipe(Protocol):
    """What a builder leaves on its variables."""

    def follow(self, arrays: Mapping[str, Any], coords: Mapping[str, Any]) -> Self:
        """Return the recipe for the graph's present data."""

    def sampler(self, method: str) -> Sampler:
        """Return the sweep of a sampling method."""

    def ascent(self, method: str) -> Ascent:
        """Return the map of an optimising method."""


@dataclass(frozen=True, eq=False)
class Mark:
    """A recipe, and the graph that it was written for."""

    recipe: Any
    free: tuple[str, ...]
    observed: tuple[str, ...]
    containers: tuple[str, ...]
    digests: Mapping[str, str]


def _digest(model: pm.Model, rv: Variable, containers: Iterable[str]) -> str:
    """Hash a variable's distribution down to its parents, constants and containers."""
    known = {other: f"variable {other.name}" for other in model.basic_RVs if other is not rv}
    for name in containers:
        if isinstance(model.named_vars.get(name), SharedVariable):
            known[model[name]] = f"container {name}"
    for name, length in model.dim_lengths.items():
        if isinstance(length, SharedVariable):
            known[length] = f"length {name}"

    def visit(variable: Variable) -> str:
        if variable not in known:
            if isinstance(variable, Constant) and isinstance(variable.data, np.ndarray):
                text = f"{variable.type}".encode() + variable.data.tobytes()
            elif variable.owner is None:
                text = f"{type(variable).__name__} {variable.type}".encode()
            else:
                node = variable.owner
                text = f"{node.op} {variable.index} {[visit(i) for i in node.inputs]}".encode()
            known[variable] = hashlib.sha256(text).hexdigest()
        return known[variable]

    return f"{visit(rv)} {type(model.rvs_to_transforms[rv]).__name__}"


def mark_model(model: pm.Model, recipe: Recipe) -> None:
    """Mark every random variable of a freshly built model."""
    containers = tuple(variable.name for variable in model.data_vars)
    mark = Mark(
        recipe,
        free=tuple(rv.name for rv in model.free_RVs),
        observed=tuple(rv.name for rv in model.observed_RVs),
        containers=containers,
        digests={rv.name: _digest(model, rv, containers) for rv in model.basic_RVs},
    )
    for rv in model.basic_RVs:
        rv.tag.latentzoo = mark


def mark_of(variables: Iterable[Variable]) -> Mark | None:
    """Return the mark that any of these variables carries."""
    return next((v.tag.latentzoo for v in variables if hasattr(v.tag, "latentzoo")), None)


def find_edit(model: pm.Model, mark: Mark) -> str | None:
    """Describe a change that alters the conditionals of the marked variables, if there is one."""
    for names, variables, role in (
        (mark.free, model.free_RVs, "a free"),
        (mark.observed, model.observed_RVs, "an observed"),
    ):
        for name in names:
            if model.named_vars.get(name) not in variables:
                return f"`{name}` is no longer {role} variable"
    for name, digest in mark.digests.items():
        if _digest(model, model[name], mark.containers) != digest:
            return f"the distribution of `{name}` has changed"
    for name in mark.observed:
        if not isinstance(model.rvs_to_values[model[name]], Constant | SharedVariable):
            return f"`{name}` is observed through an expression"
    free = {model[name] for name in mark.free}
    for term in model.basic_RVs + model.potentials:
        if term.name not in mark.digests:
            others = [rv for rv in model.basic_RVs if rv is not term]
            parents = free.intersection(ancestors([term], blockers=others))
            if parents:
                return f"`{term.name}` depends on `{min(parent.name for parent in parents)}`"
    return None


def _require_model(model: Any) -> None:
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"`model` is a {type(model).__name__}, not a PyMC model. Pass a `pm.Model`, such as "
            "the one that `lz.factor_analysis(data, 2)` returns."
        )


def unedited(model: pm.Model) -> bool:
    """Whether a builder made the model, and its variables still have their conditionals."""
    _require_model(model)
    mark = mark_of(model.basic_RVs)
    return mark is not None and find_edit(model, mark) is None


def _value(container: SharedVariable) -> Any:
    """Return a container's data, copied unless they are read-only."""
    value = container.get_value(borrow=True)
    return value.copy() if value.flags.writeable else value


def current_recipe(model: pm.Model) -> Any:
    """Return the model's recipe with its present data, or say why there is none."""
    _require_model(model)
    mark = mark_of(model.basic_RVs)
    if mark is None:
        raise ValueError(
            "`model` was not made by a latentzoo builder, or was rebuilt by a function such as "
            "`freeze_dims_and_data`, so it belongs to no family. Use `lz.fit(model)`, or "
            "`pm.sample(step=lz.gibbs_steps(model))`."
        )
    if edit := find_edit(model, mark):
        error = EditedModelError(
            f"`model` was edited after it was built: {edit}. Its family's own methods would target "
            'the wrong posterior. `lz.fit` with `method="gibbs"` follows the edited graph, '
            "as does `pm.sample(step=lz.gibbs_steps(model))`."
        )
        error.structural = True
        raise error
    sources = {name: model.named_vars.get(name) for name in mark.containers}
    sources |= {name: model.rvs_to_values[model[name]] for name in mark.observed}
    arrays = {
        name: _value(source) if isinstance(source, SharedVariable) else source.data
        for name, source in sources.items()
        if isinstance(source, Constant | SharedVariable)
    }
    coords = {
        name: range(int(length.get_value())) if model.coords[name] is None else model.coords[name]
        for name, length in model.dim_lengths.items()
        if isinstance(length, SharedVariable)
    }
    return mark.recipe.follow(arrays, coords)

"""A site's PyMC model, split into the shared prior and the rest."""

import threading
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from latentzoo.samplers.ep.site import SiteInputError
from latentzoo.samplers.kernels.dense import Array

_COMPILING = threading.RLock()  # PyTensor's rewrites and caches are not safe between threads
_INTERPRETED = Mode(linker="py", optimizer="fast_compile")


class Variable(NamedTuple):
    """The shape of a variable, and its named dimensions with their labels."""

    shape: tuple[int, ...]
    dims: tuple[str | None, ...]
    labels: tuple[tuple[Any, ...] | None, ...]


@dataclass(frozen=True)
class Batched:
    """A small graph of one vector, evaluated on many by NumPy so that nothing is compiled."""

    vector: Any
    outputs: list[Any]

    @cached_property
    def _function(self) -> Any:
        points = pt.matrix(shape=(None, self.vector.type.shape[0]))
        with _COMPILING:
            outputs = vectorize_graph(self.outputs, {self.vector: points})
            return pm.compile([points], outputs, mode=_INTERPRETED, on_unused_input="ignore")

    def __call__(self, points: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            values = self._function(points)
        shapes = [
            value.shape[value.ndim - out.ndim :]
            for value, out in zip(values, self.outputs, strict=True)
        ]
        return [np.broadcast_to(v, (len(points), *s)) for v, s in zip(values, shapes, strict=True)]


class Description(NamedTuple):
    """What a site reveals before the first round."""

    shared: dict[str, Variable]
    parameters: list[str]  # the unconstrained coordinates
    start: Array
    graph: tuple[Any, list[Any]]  # from those to the log prior and the shared variables
    lone_potentials: dict[str, Array]  # values of the potentials that have no local parameter
    fingerprint: float


def is_empty(partition: Any) -> bool:
    """Whether a partition is a container of nothing, or of empty arrays only."""
    if isinstance(partition, Mapping | tuple):
        parts = partition.values() if isinstance(partition, Mapping) else partition
        arrays = [part for part in parts if isinstance(part, list) or getattr(part, "ndim", 0) > 0]
        return not partition or (bool(arrays) and not any(map(len, arrays)))
    sized = isinstance(partition, Sized) and getattr(partition, "ndim", 1) > 0
    return partition is None or bool(sized and not len(partition))


def _aligned(partition: Any) -> Any:
    """Copy arrays that Dask may have left unaligned in memory, which PyTensor refuses."""
    if type(partition) is dict:
        return {key: _aligned(value) for key, value in partition.items()}
    if type(partition) in (list, tuple):
        return type(partition)(map(_aligned, partition))
    if isinstance(partition, np.ndarray):
        return np.require(partition, requirements="A")
    labelled = isinstance(partition, pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset)
    return partition.copy(deep=True) if labelled else partition


def _check_model(model: Any, shared: Sequence[str]) -> None:
    if not isinstance(model, pm.Model):
        raise SiteInputError(
            f"`site_model` returned a {type(model).__name__}. Return the `pm.Model`."
        )
    free = [rv.name for rv in model.free_RVs]
    if unknown := [
        n for n in shared if n not in free and model.named_vars.get(n) not in model.potentials
    ]:
        raise SiteInputError(
            f"`shared` names {unknown}, but the model's free variables are {free}. Name free "
            "variables; for a deterministic, name those that it is made from."
        )
    if not set(shared) & set(free):
        raise SiteInputError(f"`shared` names no free variable. Choose from {free}.")
    if model.discrete_value_vars:
        raise SiteInputError(
            f"`site_model` has the discrete variables {[v.name for v in model.discrete_value_vars]}"
            ". Marginalise them; for missing outcomes, drop those rows."
        )
    for name in shared:
        others = [rv for rv in model.basic_RVs if rv.name != name]
        parents = {v.name for v in ancestors([model[name]], others) if v in others} - set(shared)
        if parents:
            raise SiteInputError(
                f"The prior of the shared `{name}` depends on {sorted(parents)}. Add those to "
                "`shared`, or make it local."
            )


class SiteGraph:
    """A site's model as functions of one vector: the shared coordinates, then the local ones."""

    def __init__(
        self, site_model: Callable[[Any], Any], shared: Sequence[str], partition: Any
    ) -> None:
        if is_empty(partition):
            raise SiteInputError("Its partition is empty. Leave it out of `partitions`.")
        with _COMPILING:
            model = site_model(_aligned(partition))
            _check_model(model, shared)
            # Otherwise sites made by `pm.set_data` on one model would all see the last partition.
            self.model = model = freeze_dims_and_data(model)
            self.prior_terms = [model[name] for name in shared]
            self.shared = [rv for rv in self.prior_terms if rv in model.free_RVs]
            self.local = [rv for rv in model.free_RVs if rv not in self.shared]
            self.point = {k: np.asarray(v, dtype=float) for k, v in model.initial_point(0).items()}
            sizes = [
                model.rvs_to_values[rv].size.eval(mode=_INTERPRETED) for rv in model.observed_RVs
            ]
        if not any(sizes) and set(model.potentials) <= set(self.prior_terms):
            raise SiteInputError("Its model observes no data. Leave empty partitions out.")
        starts = [
            self.point[model.rvs_to_values[rv].name].ravel() for rv in self.shared + self.local
        ]
        self.start, self.d = np.concatenate(starts), sum(map(len, starts[: len(self.shared)]))

    def _of_vector(self, outputs: list[Any], rvs: list[Any]) -> tuple[Any, list[Any]]:
        values = [self.model.rvs_to_values[rv] for rv in rvs]
        outputs, vector = join_nonshared_inputs(self.point, outputs, values)
        return vector, outputs

    def _for_batches(self, outputs: list[Any], rvs: list[Any]) -> tuple[Any, list[Any]]:
        """Fold the data away, and let a failed check spoil only its own point of a batch."""
        vector, outputs = self._of_vector(outputs, rvs)
        passes = ("canonicalize", "stabilize", "ShapeOpt", "local_check_parameter_to_ninf_switch")
        return vector, rewrite_graph(outputs, include=passes)

    def _natural(self, variables: list[Any]) -> list[Any]:
        return self.model.replace_rvs_by_values(variables)

    def _variable(self, name: str, shape: tuple[int, ...]) -> Variable:
        dims = tuple(self.model.named_vars_to_dims.get(name, (None,) * len(shape)))
        return Variable(shape, dims, tuple(self.model.coords.get(dim) for dim in dims))

    @cached_property
    def _compiled(self) -> Any:
        model = self.model
        terms = [
            term for term in model.basic_RVs + model.potentials if term not in self.prior_terms
        ]
        with _COMPILING:
            vector, (logp,) = self._of_vector([model.logp(terms)], self.shared + self.local)
            logp = rewrite_pregrad(logp)
            gradient = pytensor.grad(logp, vector, disconnected_inputs="ignore")
            function = pm.compile([vector], [logp, gradient], on_unused_input="ignore")
            function.trust_input = True
            function(self.start)
        return function

    def tilted_density(
        self, cavity: Array, centre: Array
    ) -> Callable[[Array], tuple[float, Array]]:
        """Return the log density of cavity times site, and its gradient."""
        function, d, precision = self._compiled, self.d, np.ascontiguousarray(cavity[:, :-1])
        slope = cavity[:, -1] - precision @ centre

        def density(position: Array) -> tuple[float, Array]:
            value, gradient = function(position)
            offset = position[:d] - centre
            pull = precision.dot(offset)
            gradient = gradient.copy()
            gradient[:d] += slope - pull
            return float(value) + offset.dot(slope - 0.5 * pull), gradient

        return density

    def describe(self) -> Description:
        """Return the shared variables and their prior, which hold none of the data."""
        model, start = self.model, self.start[: self.d]
        lone = [
            term
            for term in model.potentials
            if term not in self.prior_terms
            and not set(self.local) & set(ancestors([term], model.basic_RVs))
        ]
        with _COMPILING:
            outputs = [model.logp(self.prior_terms), *self._natural(self.shared)]
            graph = self._for_batches(outputs, self.shared)
            probes = start + np.random.default_rng(0).standard_normal((3, self.d))
            values = []
            if lone:
                totals = [term.sum() for term in self._natural(lone)]
                values = Batched(*self._of_vector(totals, self.shared))(probes)
            shapes = [value.shape[1:] for value in Batched(*graph)(probes)[1:]]
        parameters = []
        for rv in self.shared:
            name = model.rvs_to_values[rv].name
            parameters += [
                name + (str(list(i)) if i else "") for i in np.ndindex(self.point[name].shape)
            ]
        nearby = self.start + 0.1 * np.random.default_rng(0).standard_normal(len(self.start))
        if not np.isfinite(self._compiled(self.start)[0]):
            raise SiteInputError(
                "Its model has no finite log density at the initial point. Look for NaN in the "
                "partition, or run `site_model(partition).debug()`."
            )
        return Description(
            {
                rv.name: self._variable(rv.name, s)
                for rv, s in zip(self.shared, shapes, strict=True)
            },
            parameters,
            start,
            graph,
            {term.name: np.array(value) for term, value in zip(lone, values, strict=True)},
            float(self._compiled(nearby)[0]),
        )

    def named_locals(self, positions: Array) -> dict[str, tuple[Variable, Array]]:
        """Return the local variables at (chain, draw, size) positions.

        Deterministics come too, unless they outnumber the parameters: those are as large as the
        data, and might reveal them.
        """
        flat, rvs = positions.reshape(-1, positions.shape[-1]), self.shared + self.local
        wanted = self.local + self.model.deterministics
        if not wanted:
            return {}
        with _COMPILING:
            vector, outputs = self._for_batches(self._natural(wanted), rvs)
            sizes = [value.size for value in Batched(vector, outputs)(flat[:1])]
            kept = [
                i for i, size in enumerate(sizes) if i < len(self.local) or size <= flat.shape[1]
            ]
            values = Batched(vector, [outputs[i] for i in kept])(flat) if kept else []
        return {
            wanted[i].name: (
                self._variable(wanted[i].name, v.shape[1:]),
                v.reshape(*positions.shape[:2], *v.shape[1:]),
            )
            for i, v in zip(kept, values, strict=True)
        }

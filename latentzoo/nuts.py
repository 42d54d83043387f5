"""Call on PyMC for NUTS and for log likelihoods, around what would make it fail after sampling."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.sparse import SparseTensorType

from latentzoo.models.common.checks import optional_module
from latentzoo.samplers.steps import leave_to_nuts


@contextmanager
def _replaced(container: Any, contents: Any) -> Iterator[None]:
    """Give one of a model's own lists or dicts other contents for a while."""
    before = dict(container) if isinstance(container, dict) else list(container)
    fill: Any = dict.update if isinstance(container, dict) else list.extend
    if before == contents:  # other threads may be reading it
        yield
        return
    try:
        container.clear()
        fill(container, contents)
        yield
    finally:
        container.clear()
        fill(container, before)


def _is_sparse(variable: Any) -> bool:
    return isinstance(variable.type, SparseTensorType)


def without_sparse_data(model: pm.Model) -> AbstractContextManager[None]:
    """Return a context in which PyMC sees no sparse containers, which a result cannot hold."""
    dense = [data for data in model.data_vars if not _is_sparse(data)]
    return _replaced(model.data_vars, dense)


def sample_nuts(model: pm.Model, **options: Any) -> xr.DataTree:
    """Sample with nutpie if it is installed, and otherwise with PyMC's own NUTS."""
    if options.get("nuts_sampler") == "nutpie":
        optional_module("nutpie", "nuts", '`nuts_sampler="nutpie"`')
    with leave_to_nuts(), without_sparse_data(model):
        # PyMC's checks would complain about unaligned draws; ours follow alignment.
        defaults: dict[str, Any] = {"compute_convergence_checks": False}
        defaults["quiet"] = not options["progressbar"]
        inputs = graph_inputs(model.basic_RVs + model.potentials)
        if any(isinstance(x, SharedVariable) and _is_sparse(x) for x in inputs):
            defaults["nuts_sampler"] = "pymc"  # nutpie takes dense containers only
        return pm.sample(model=model, **(defaults | options))


def pointwise_log_likelihood(idata: xr.DataTree, model: pm.Model) -> xr.DataTree:
    """Add the group `log_likelihood` to the result of any model."""
    initial = model.rvs_to_initial_values  # PyMC refuses to copy a model that has any
    with _replaced(initial, dict.fromkeys(initial)):
        return pm.compute_log_likelihood(idata, model=model, progressbar=False)

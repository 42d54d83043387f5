"""What PyMC computes from finished draws, around what would make it fail and lose them."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import arviz as labelling
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.sparse import SparseTensorType

from latentzoo.models.common.checks import warn
from latentzoo.samplers.drivers.memory import free_memory, require_memory

COPIES = 2  # that PyMC holds of what it computes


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


def is_sparse(variable: Any) -> bool:
    return isinstance(variable.type, SparseTensorType)


def without_sparse_data(model: pm.Model) -> AbstractContextManager[None]:
    """Return a context in which PyMC sees no sparse containers, which a result cannot hold."""
    dense = [data for data in model.data_vars if not is_sparse(data)]
    return _replaced(model.data_vars, dense)


def bytes_per_draw(model: pm.Model, variables: Sequence[Any]) -> dict[str, int]:
    """Return the memory that one value of each variable takes."""
    if not variables:
        return {}
    options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
    try:
        with np.errstate(all="ignore"):
            evaluate = model.compile_fn(model.replace_rvs_by_values(variables), **options)
            sizes = [np.size(value) for value in evaluate(model.initial_point(0))]
    except Exception:  # an operation may run only when it is compiled
        sizes = [0] * len(variables)
    return {variable.name: 8 * size for variable, size in zip(variables, sizes, strict=True)}


def affordable(sizes: dict[str, int], draws: int) -> list[str]:
    """Return as many variables, the smallest first, as there is memory for so many draws of."""
    names = sorted(sizes, key=sizes.__getitem__)
    totals = COPIES * float(draws) * np.cumsum([sizes[name] for name in names])
    return names[: np.searchsorted(totals, free_memory())]


def _evaluated(posterior: xr.Dataset, model: pm.Model, names: list[str]) -> xr.Dataset:
    """Do as `pm.compute_deterministics`, which would draw observed variables anew."""
    inputs = {rv: rv.type(name=rv.name) for rv in model.free_RVs if rv.name in posterior}
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    outputs = clone_replace([model[name] for name in names], inputs | data, rebuild_strict=False)
    function = model.compile_fn(outputs, inputs=list(inputs.values()), on_unused_input="ignore")
    coords, dims = labelling.coords_and_dims_for_inferencedata(model)
    draws = posterior[[rv.name for rv in inputs]]
    return labelling.apply_function_over_dataset(
        function, draws, output_var_names=names, coords=coords, dims=dims, progressbar=False
    )


def with_deterministics(posterior: xr.Dataset, model: pm.Model) -> tuple[xr.Dataset, list[str]]:
    """Evaluate the deterministics that draws lack; also describe any that had to be left out."""
    absent = {rv for rv in model.free_RVs if rv.name not in posterior}
    wanted = [v for v in model.deterministics if v.name not in posterior]
    known = [v for v in wanted if not absent.intersection(ancestors([v], model.basic_RVs))]
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    fitting = affordable(bytes_per_draw(model, known), draws)
    omissions = []
    if thinned := [v.name for v in wanted if v not in known]:
        omissions.append(
            f"{thinned} depend on variables that were thinned, and are left out. Raise "
            "`latent_budget` to get them."
        )
    if large := [v.name for v in known if v.name not in fitting]:
        omissions.append(
            f"{large} would not fit in memory, and are left out. Call `pm.compute_deterministics` "
            "on fewer draws."
        )
    if names := [v.name for v in known if v.name in fitting]:
        posterior = posterior.assign(_evaluated(posterior, model, names).data_vars)
    return posterior, omissions


def add_user_deterministics(idata: xr.DataTree, model: pm.Model) -> None:
    """Evaluate deterministics that the user added to the graph, on the draws as returned."""
    if any(v.name not in idata["posterior"] for v in model.deterministics):
        idata["posterior"], omissions = with_deterministics(idata["posterior"].to_dataset(), model)
        for omission in omissions:
            warn(omission, UserWarning)


def add_pointwise_log_likelihood(idata: xr.DataTree, model: pm.Model) -> None:
    """Add the group `log_likelihood` to the result of any model."""
    draws = idata["posterior"].sizes["chain"] * idata["posterior"].sizes["draw"]
    needed = COPIES * draws * sum(bytes_per_draw(model, model.observed_RVs).values())
    remedy = "Call `pm.compute_log_likelihood` on fewer draws."
    require_memory(needed, "A term for every draw and datum", remedy)
    initial = model.rvs_to_initial_values  # PyMC refuses to copy a model that has any
    with _replaced(initial, dict.fromkeys(initial)):
        pm.compute_log_likelihood(idata, model=model, progressbar=False)

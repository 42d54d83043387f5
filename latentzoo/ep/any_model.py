"""Expectation propagation for any PyMC model."""

import json
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from latentzoo.ep.run import propagate
from latentzoo.models.common.checks import choice, probability, whole_number
from latentzoo.models.common.partitioned import PartitionedModel
from latentzoo.models.common.storage import FORMAT_VERSION
from latentzoo.runs.pipeline import run
from latentzoo.runs.request import Request
from latentzoo.runs.target import Target


def _labelled_partitions(partitions: Any) -> dict[Any, Any]:
    if isinstance(partitions, pd.api.typing.DataFrameGroupBy):
        partitions = dict(iter(partitions))
    if isinstance(partitions, str | pd.DataFrame | xr.Dataset) or not isinstance(
        partitions, Iterable
    ):
        raise TypeError(
            f"`partitions` is a {type(partitions).__name__}. Pass a list or a dict with one item "
            "for each site."
        )
    items = dict(partitions) if isinstance(partitions, Mapping) else dict(enumerate(partitions))
    if not items:
        raise ValueError("`partitions` is empty. Pass one item for each site.")
    return {k.item() if isinstance(k, np.generic) else k: item for k, item in items.items()}


def expectation_propagation(
    site_model: Callable[[Any], pm.Model],
    partitions: Any,
    shared: str | Iterable[str],
    executor: Any = None,
    *,
    tilted: str = "nuts",
    draws: int = 1000,
    chains: int = 4,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    schedule: str = "parallel",
    damping: float = 1.0,
    tolerance: float | None = None,
    max_iterations: int = 50,
    checkpoint: str | PathLike[str] | None = None,
    site_draws: int = 1000,
    target_accept: float = 0.9,
) -> xr.DataTree:
    """Approximate the posterior of a hierarchical model whose data are split between sites.

    The shared variables get a Gaussian posterior in PyMC's unconstrained coordinates, so skew
    beyond what those give, and further modes, are lost.

    Parameters
    ----------
    site_model : callable
        Takes one partition and returns its `pm.Model`, with the full prior of the shared
        variables, which is counted once. Every variable must be continuous.
    partitions : list, dict or pandas GroupBy
        Whatever `site_model` takes, one for each site. With Dask they may be futures or delayed
        objects, and stay on their workers.
    shared : sequence of str
        The free variables that all sites have in common, and any potentials that are part of their
        prior. Every other variable is local: each site has its own.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the sites run; by default here, in turn. It does not affect the result.
    tilted : {"nuts", "laplace"}
        How a site finds its moments. "laplace" is faster, and is biased for skewed posteriors.
    draws, chains, random_seed, progressbar
        As in `fit`.
    schedule : {"parallel", "serial"}
        Whether the approximation is updated after all sites or after each.
    damping : float
        The largest share of an update to take. It is cut when that helps.
    tolerance : float, optional
        The error at which to stop, in posterior standard deviations: 0.03 for "nuts" and 0.001
        for "laplace". It leaves out the error of the Gaussian form itself.
    max_iterations : int
        The most rounds, counting those in the checkpoint.
    checkpoint : path, optional
        A file that is written after every round. If it exists, the run continues from it.
    site_draws, target_accept
        NUTS draws for each site in each round, and its acceptance rate.

    Returns
    -------
    DataTree
        ``posterior`` has shared and local variables, ``ep_approximation`` the Gaussian and its
        factors, and ``ep_history`` a record for each round and site.

    Raises
    ------
    SiteError
        If a site fails three times running. The checkpoint is left as it was.

    Examples
    --------
    >>> import latentzoo as lz, pymc as pm
    >>> def site_model(y):
    ...     with pm.Model() as model:
    ...         pm.Normal("y", pm.Normal("mean", 0, 1), 1, observed=y)
    ...     return model
    >>> parts = [[1.0, 2.0], [5.0]]
    >>> idata = lz.expectation_propagation(site_model, parts, "mean", progressbar=False)
    >>> round(idata.ep_approximation["mean"].item(), 6)
    2.0
    """
    if not callable(site_model) or isinstance(site_model, pm.Model):
        raise TypeError(
            "`site_model` must be a function that takes a partition and returns a `pm.Model`."
        )
    names = list(dict.fromkeys([shared] if isinstance(shared, str) else shared))
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"`shared` is {shared!r}. Pass the names of the variables that sites share."
        )
    problem = PartitionedModel(
        site_model,
        _labelled_partitions(partitions),
        names,
        choice(tilted, "tilted", ["nuts", "laplace"]),
        whole_number(site_draws, "site_draws", 100),
        probability(target_accept, "target_accept"),
    )
    request = Request(
        method="ep",
        draws=draws,
        chains=chains,
        random_seed=random_seed,
        progressbar=progressbar,
        tolerance=tolerance,
        max_iterations=max_iterations,
        executor=executor,
        checkpoint=checkpoint,
        options={"schedule": schedule, "damping": damping},
    )
    idata = run(Target(), lambda _, *rest: propagate(problem, *rest), request)
    idata.attrs |= {"format_version": FORMAT_VERSION, "shared": json.dumps(names), "tilted": tilted}
    return idata

"""`fit`: one entry to every method, for every model."""

import json
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from latentzoo.derived_runs import derived_updates, run_derived
from latentzoo.driving import MAX_ITERATIONS, Request
from latentzoo.models.common.checks import (
    checked_seed,
    checkpoint_path,
    choice,
    positive_number,
    recording,
    whole_number,
)
from latentzoo.models.common.specification import Specification
from latentzoo.nuts import pointwise_log_likelihood
from latentzoo.prediction import add_log_likelihood
from latentzoo.results import add_user_deterministics
from latentzoo.runs import run_nuts, run_optimiser, run_partitioned, run_sampler
from latentzoo.samplers.drivers.executors import require_executor
from latentzoo.samplers.drivers.threads import available_cores, single_threaded_blas
from latentzoo.samplers.graph import EditedModelError, current_recipe, mark_of, unedited
from latentzoo.samplers.open.remainder import require_acceptance_rate

_FOR_ANY_GRAPH = ("gibbs", "icm", "nuts")


def family_of(model: pm.Model, method: str) -> Specification | None:
    """Return the specification if a family can run `method` on the model, and otherwise None."""
    if not unedited(model) and (method in _FOR_ANY_GRAPH or mark_of(model.basic_RVs) is None):
        choice(method, "method", list(_FOR_ANY_GRAPH))
        return None
    spec = current_recipe(model)  # which explains why an edited model has lost its other methods
    own = [*spec.sampling_methods, *spec.optimising_methods, *spec.partitioned_methods]
    choice(method, "method", own + ["nuts"] * spec.differentiable)
    extra = [rv.name for rv in model.free_RVs if rv.name not in spec.dims()]
    if not extra or method == "nuts":
        return spec
    if method not in _FOR_ANY_GRAPH:
        raise EditedModelError(
            f"`model` has variables of your own, {extra}, which {method!r} has no update for. Use "
            '`method="gibbs"`.'
        )
    return None


def _run(
    model: pm.Model,
    spec: Specification | None,
    request: Request,
    options: dict[str, Any],
    check: bool,
) -> xr.DataTree:
    if request.method == "nuts":
        return run_nuts(model, spec, request, options)
    if spec is None:
        return run_derived(model, request, check, **options)
    if request.method in spec.partitioned_methods:
        return run_partitioned(spec, request, options)
    run = run_sampler if request.method in spec.sampling_methods else run_optimiser
    with single_threaded_blas():
        try:
            return run(spec, request)
        except np.linalg.LinAlgError as error:
            raise FloatingPointError(
                "A covariance became singular to rounding error. Look in `data` and "
                "`covariates` for near-copies of columns, or use a stronger `prior`. "
                "After `pm.set_data` with data on another scale, build a new model."
            ) from error


def fit(
    model: pm.Model,
    method: str = "gibbs",
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    start: xr.DataTree | None = None,
    *,
    cores: int | None = None,
    thin: int | None = None,
    align: bool = True,
    log_likelihood: bool = False,
    latent_budget: float | None = None,
    n_starts: int | None = None,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    checkpoint: str | PathLike[str] | None = None,
    executor: Any = None,
    check: bool = True,
    **options: Any,
) -> xr.DataTree:
    """Sample a model's posterior, or find its mode.

    Parameters
    ----------
    model : pymc.Model
        Any model. A builder's has its family's methods, and follows `pm.set_data`. One that is
        edited or written by hand has "gibbs" and "icm", derived from its graph, and "nuts".
    method : str
        "gibbs" and "nuts" draw from the posterior. "icm" finds the joint mode of parameters and
        latents, and "em" the mode with the latents integrated out. A family may add others,
        such as the linear family's "ml", which is "em" with the prior left out, and
        `varying_intercept`'s "ep".
    draws, tune, chains : int
        Draws kept and discarded in each chain, and the number of chains.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws on any number of cores. It is saved with the result.
    progressbar : bool
        Whether to show progress.
    start : DataTree, optional
        An earlier result of the same model; each chain continues from a last draw.
    cores : int, optional
        Cores for the chains, or for an optimiser that can use several. By default, all.
    thin : int, optional
        Gibbs sweeps per draw. By default, enough to make the draws nearly independent, judging
        by the warm-up.
    align : bool
        Whether to undo the rotations and sign flips that leave the posterior unchanged.
    log_likelihood : bool
        Whether to add the group that `az.loo` needs; see `add_log_likelihood`.
    latent_budget : float, optional
        Bytes for draws of the latents, 1e9 by default; in fMRI, for those of the voxels, 4e8.
        Beyond it they are thinned into ``thinned_posterior``.
    n_starts : int, optional
        Starting points for an optimiser, of which the best is kept.
    tolerance : float, optional
        An optimiser stops when its estimated distance to the optimum, in standardised units or
        in posterior standard deviations as the family's page says, is below this.
    max_iterations : int
        The most iterations of an optimiser from each start, or rounds of "ep". Left at its
        default, it allows "ep" 200.
    checkpoint : path, optional
        For Gibbs and "ep": a file that is kept up to date. If it exists, the run goes on from
        there, to the same draws as if it had never stopped; `draws` may be raised.
    executor : Dask Client or concurrent.futures executor, optional
        Where the chains of Gibbs, or the sites of "ep", run. The draws do not depend on it.
    check : bool
        Whether updates derived from a graph are first compared with its log density.
    **options
        "nuts" passes these to `pm.sample`, for example `target_accept`. "gibbs" on an edited or
        hand-written model takes `target_accept`, for the variables that it leaves to NUTS. "ep"
        takes the number of `sites`, and `schedule` and `damping` as in `expectation_propagation`.

    Returns
    -------
    DataTree
        ArviZ InferenceData. A point estimate is one chain of one draw, with ``objective`` for
        each iteration and ``converged`` in ``sample_stats``. Ctrl-C, or the loss of a worker,
        returns the draws so far.

    Warns
    -----
    ConvergenceWarning
        If chains disagree or are too short, or an optimiser stops early or at a degenerate mode.
    UpdateWarning
        As in `gibbs_steps`.

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, n_factors=4)
    >>> idata = lz.fit(model, random_seed=1, progressbar=False)
    >>> idata.posterior["loading"].dims
    ('chain', 'draw', 'channel', 'latent')
    """

    def optional(value: Any, argument: str, least: int = 1) -> int | None:
        return None if value is None else whole_number(value, argument, least)

    def positive(value: Any, argument: str) -> float | None:
        return None if value is None else positive_number(value, argument)

    spec = family_of(model, method)
    partitioned = () if spec is None else spec.partitioned_methods
    sampling = ("gibbs",) if spec is None else spec.sampling_methods
    known = {"target_accept"} if spec is None and method == "gibbs" else set()
    if (unknown := sorted(options.keys() - known)) and method not in ("nuts", *partitioned):
        raise TypeError(
            f"`fit` has no argument {unknown} with `method={method!r}` on this model. Check the "
            'spelling; only `method="nuts"` passes its extra arguments to `pm.sample`.'
        )
    require_acceptance_rate(options.get("target_accept"))
    for name, value in {"checkpoint": checkpoint, "executor": executor}.items():
        if value is not None and method not in (*sampling, *partitioned):
            raise TypeError(
                f'`{name}` is for Gibbs and "ep", not `method={method!r}`. Leave it out; `start=` '
                "continues from an earlier result."
            )
    if executor is not None:
        require_executor(executor)
    request = Request(
        method=method,
        draws=whole_number(draws, "draws"),
        tune=optional(tune, "tune", least=0),
        chains=whole_number(chains, "chains"),
        cores=optional(cores, "cores") or available_cores(),
        seed=checked_seed(random_seed),
        seed_given=random_seed is not None,
        progressbar=bool(progressbar),
        start=start,
        align=bool(align),
        thin=optional(thin, "thin"),
        latent_budget=positive(latent_budget, "latent_budget"),
        starts=optional(n_starts, "n_starts"),
        tolerance=positive(tolerance, "tolerance"),
        max_iterations=whole_number(max_iterations, "max_iterations"),
        checkpoint=checkpoint_path(checkpoint),
        executor=executor,
    )
    with recording() as warnings:
        idata = _run(model, spec, request, options, bool(check))
    if warnings:
        idata.attrs["warnings"] = json.dumps(warnings)
    idata.attrs["method"] = method
    idata.attrs.setdefault("aligned", int(request.align and spec is not None))
    idata.attrs.setdefault("random_seed", str(request.seed))
    add_user_deterministics(idata, model)
    if log_likelihood and spec is None:
        return pointwise_log_likelihood(idata, model)
    return add_log_likelihood(idata) if log_likelihood else idata


def describe_updates(model: pm.Model, method: str = "gibbs") -> pd.DataFrame:
    """List, in order, the updates of one sweep and the variables that each handles.

    Parameters
    ----------
    model : pymc.Model
        Any model.
    method : str
        Any method of `fit` but "nuts" and "ep".

    Returns
    -------
    pandas.DataFrame
        A variable that has no Gibbs update has a row of its own, whose ``kind`` says why.

    Examples
    --------
    >>> import latentzoo as lz
    >>> rabbits = lz.datasets.rabbits()
    >>> lz.describe_updates(lz.regression(rabbits.data, rabbits.covariates))["variables"].tolist()
    ['coef, noise_cov']
    """
    spec = family_of(model, method)
    if spec is None:
        choice(method, "method", ["gibbs", "icm"])
        updates = derived_updates(model, method)
    else:
        choice(method, "method", [*spec.sampling_methods, *spec.optimising_methods])
        sweep = spec.sampler(method) if method in spec.sampling_methods else spec.ascent(method)
        updates = sweep.updates
    rows = [(u.name, ", ".join(u.variables), u.kind) for u in updates]
    return pd.DataFrame(rows, columns=["update", "variables", "kind"]).set_index("update")

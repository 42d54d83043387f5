"""`fit`: one entry to every method, for every model."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from latentzoo.ep.run import run_partitioned
from latentzoo.models.common.checks import choice, recording, warn
from latentzoo.models.common.specification import Specification
from latentzoo.runs.engines import run_chains, run_optimiser
from latentzoo.runs.families import FamilyTarget
from latentzoo.runs.graphs import GraphTarget
from latentzoo.runs.nuts import run_nuts
from latentzoo.runs.pipeline import run
from latentzoo.runs.request import MAX_ITERATIONS, Request
from latentzoo.runs.target import Engine, Target
from latentzoo.samplers.base import DIVERGING
from latentzoo.samplers.drivers.interrupts import guarding
from latentzoo.samplers.graph import EditedModelError, current_recipe, mark_of, unedited
from latentzoo.samplers.open.ascent import OpenAscent
from latentzoo.samplers.open.derived import Derived, Unreadable, UpdateWarning, left_to_pymc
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


def _engine_of(spec: Specification | None, method: str) -> Engine:
    if method == "nuts":
        return run_nuts
    if spec is not None and method in spec.partitioned_methods:
        return run_partitioned
    return run_chains if method in (spec.sampling_methods if spec else ["gibbs"]) else run_optimiser


def _refuse_unused(request: Request, spec: Specification | None, engine: Engine) -> None:
    """Refuse the arguments that an engine would ignore."""
    known = set[str]()
    if engine is run_chains and request.options:
        has_trajectories = spec is None or DIVERGING in spec.sampler(request.method).statistics
        known = {"target_accept"} if has_trajectories else known
    if (unknown := sorted(request.options.keys() - known)) and engine in (
        run_chains,
        run_optimiser,
    ):
        raise TypeError(
            f"`fit` has no argument {unknown} with `method={request.method!r}` on this model. "
            'Check the spelling; only `method="nuts"` passes its extra arguments to `pm.sample`.'
        )
    require_acceptance_rate(request.options.get("target_accept"))
    for name in ("checkpoint", "executor"):
        if getattr(request, name) is not None and engine not in (run_chains, run_partitioned):
            raise TypeError(
                f'`{name}` is for Gibbs and "ep", not `method={request.method!r}`. Leave it out; '
                "`start=` continues from an earlier result."
            )
    if request.extend and engine not in (run_chains, run_nuts):
        raise TypeError(
            f"`extend` is for Gibbs and NUTS, not `method={request.method!r}`. Leave it out, and "
            "raise `max_iterations`."
        )


def _require_gibbs(error: Unreadable, method: str) -> None:
    if method != "gibbs":
        raise ValueError(
            f'`method="icm"` has no updates, because {error}. Use `pm.find_MAP`, or sample.'
        ) from error


def _derive(model: pm.Model, request: Request, check: bool) -> Derived | None:
    """Return the updates of any model, or None if PyMC had better sample all of it."""
    needs_own_chains = request.checkpoint is not None or request.executor is not None
    try:
        derived = Derived(model, check=check, target_accept=request.options.get("target_accept"))
    except Unreadable as error:
        _require_gibbs(error, request.method)
        if needs_own_chains:
            raise ValueError(
                f"`checkpoint` and `executor` need latentzoo's own chains, and {error}. Leave "
                "them out, and PyMC will sample it."
            ) from error
        warn(error.concern(), UpdateWarning)
        return None
    if request.method != "gibbs":
        return derived
    for concern in derived.concerns():
        warn(concern, UpdateWarning)
    return derived if derived.plan.claimed or needs_own_chains else None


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
    extend: int | None = None,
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
    extend : int, optional
        The most times that a run which has not converged is doubled, and thinned back to `draws`.
        By default 3; but 0 if `thin` is given, `draws` is under 1,000 or the method is "nuts".
        Chains that sit in different modes are not extended.
    **options
        "nuts" passes these to `pm.sample`. "gibbs" takes `target_accept`, for its Hamiltonian
        moves. "ep" takes the number of `sites`, and `schedule` and `damping` as in
        `expectation_propagation`.

    Returns
    -------
    DataTree
        ArviZ InferenceData. A point estimate is one chain of one draw, with ``objective`` for
        each iteration and ``converged`` in ``sample_stats``; chains have ``diverging`` there.
        Ctrl-C, or the loss of a worker, returns the draws so far.

    Warns
    -----
    ConvergenceWarning
        If chains disagree, diverge or are too short, or an optimiser stops early or at a
        degenerate mode.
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
    spec = family_of(model, method)
    if options.get("target_accept") is None:
        options.pop("target_accept", None)
    request = Request(
        method=method,
        draws=draws,
        tune=tune,
        chains=chains,
        random_seed=random_seed,
        progressbar=bool(progressbar),
        start=start,
        cores=cores,
        thin=thin,
        extend=extend,
        align=bool(align),
        log_likelihood=bool(log_likelihood),
        latent_budget=latent_budget,
        n_starts=n_starts,
        tolerance=tolerance,
        max_iterations=max_iterations,
        checkpoint=checkpoint,
        executor=executor,
        options=options,
    )
    engine = _engine_of(spec, method)
    _refuse_unused(request, spec, engine)
    with recording(), guarding():
        if spec is not None:
            return run(FamilyTarget(model, spec), engine, request)
        if engine is not run_nuts and (derived := _derive(model, request, bool(check))):
            return run(GraphTarget(derived), engine, request)
        return run(Target(model), run_nuts, request)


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
        try:
            derived = Derived(model)
        except Unreadable as error:
            _require_gibbs(error, method)
            updates: Any = left_to_pymc(model, {rv.name: str(error) for rv in model.free_RVs})
        else:
            updates = derived.updates if method == "gibbs" else OpenAscent(derived).updates
    else:
        choice(method, "method", [*spec.sampling_methods, *spec.optimising_methods])
        sweep = spec.sampler(method) if method in spec.sampling_methods else spec.ascent(method)
        updates = sweep.updates
    rows = [(u.name, ", ".join(u.variables), u.kind) for u in updates]
    return pd.DataFrame(rows, columns=["update", "variables", "kind"]).set_index("update")

"""`fit`: one entry to every method of every family."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from latentzoo.diagnostics import ConvergenceWarning, check_chains
from latentzoo.memory import latent_stride
from latentzoo.models.inputs.checks import choice, positive_number, warn, whole_number
from latentzoo.models.specification import Specification
from latentzoo.models.storage import THINNED, chain_draws, labelled
from latentzoo.nuts import sample_nuts
from latentzoo.prediction import add_log_likelihood
from latentzoo.progress import announce_compiling, progress
from latentzoo.results import add_user_deterministics, assemble, posterior_groups
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.chains import run_chains
from latentzoo.samplers.graph import EditedModelError, current_recipe
from latentzoo.samplers.optimise import maximise
from latentzoo.samplers.threads import available_cores, single_threaded_blas
from latentzoo.samplers.workers import in_processes


@dataclass(frozen=True)
class _Request:
    """The checked arguments of `fit`."""

    method: str
    draws: int
    tune: int | None
    chains: int
    cores: int
    seed: int
    progressbar: bool
    start: xr.DataTree | None
    align: bool
    thin: int | None
    latent_budget: float
    starts: int | None
    tolerance: float | None
    max_iterations: int


def checked_seed(random_seed: Any) -> int:
    """Return a seed that can be stored with the result."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    return whole_number(random_seed, "random_seed", least=0)


def _last_states(start: xr.DataTree, spec: Specification) -> list[State]:
    """Return the last draw of each chain of an earlier result."""
    try:
        draws = chain_draws(start, spec)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`start` cannot be continued. {error}") from None
    states = [
        {name: a[c, -1] for name, a in draws.items()}
        for c in range(start["posterior"].sizes["chain"])
    ]
    posterior = start["posterior"].to_dataset()
    if LATENTS in posterior and posterior.sizes["obs"] == len(spec.table.values):
        for c, state in enumerate(states):
            state[LATENTS] = posterior[LATENTS][c, -1].to_numpy()
    return states


def _finish_chains(
    spec: Specification,
    draws: State,
    stride: int,
    stats: xr.Dataset,
    request: _Request,
    **attrs: Any,
) -> xr.DataTree:
    """Align, diagnose and label the draws of any sampler."""
    for name, array in draws.items():
        if not np.isfinite(array).all():
            raise FloatingPointError(
                f"Draws of `{name}` are not finite. Rescale `data`, or use a more informative "
                "`prior`."
            )
    aligned = spec.align(draws, stride)
    groups = posterior_groups(spec, aligned, stride)
    attrs |= check_chains(spec.identified(groups["posterior"]), request.method)
    mean = {name: array.mean(axis=(0, 1)) for name, array in aligned.items() if name != LATENTS}
    if fault := spec.review(mean, request.method):
        warn(fault, ConvergenceWarning)
    if not request.align:
        groups = posterior_groups(spec, draws, stride)
    if stats.data_vars:
        groups["sample_stats"] = stats
    return assemble(spec, groups, attrs | {"latent_stride": stride})


def _sample(spec: Specification, request: _Request) -> xr.DataTree:
    sampler, chains = spec.sampler(request.method), request.chains
    stride = latent_stride(sampler.shapes, chains, request.draws, request.latent_budget)
    if stride > 1:
        warn(
            f"The latents would exceed `latent_budget` ({request.latent_budget / 1e9:.2g} GB), so "
            f"one draw in {stride} is kept, in `idata.{THINNED}`. `lz.transform(idata)` gives "
            "their mean over all draws. `pm.sample_posterior_predictive` will draw new latents "
            "from their prior, not reuse the fitted ones.",
            UserWarning,
        )
    tune = sampler.default_tune if request.tune is None else request.tune
    announce_compiling(request.progressbar and sampler.needs_compiling())
    began = time.perf_counter()
    rngs = np.random.default_rng(request.seed).spawn(chains)
    if request.start is None:
        states = [sampler.start(rng) for rng in rngs]
    else:
        states = (_last_states(request.start, spec) * chains)[:chains]
    label, total = f"{request.method}, {chains} chains", chains * (tune + request.draws)
    begun = [sampler.chain(state, rng, tune) for state, rng in zip(states, rngs, strict=True)]
    with (
        in_processes(begun, sampler.holds_gil and request.cores > 1) as running,
        progress(label, total, request.progressbar) as report,
    ):
        trace = run_chains(
            sampler,
            running,
            tune=tune,
            draws=request.draws,
            thin=request.thin,
            latent_stride=stride,
            cores=request.cores,
            report=report,
        )
    seconds = time.perf_counter() - began
    if trace.interrupted:
        warn("Interrupted: returning the draws made so far.", UserWarning)
    stats = labelled(spec, {name: (("chain", "draw"), a) for name, a in trace.statistics.items()})
    attrs = {"sampling_time": seconds, "tune": tune, "thin": trace.thin}
    return _finish_chains(spec, trace.draws, stride, stats, request, **attrs)


def _optimise(spec: Specification, request: _Request) -> xr.DataTree:
    ascent, rng = spec.ascent(request.method), np.random.default_rng(request.seed)
    tolerance = request.tolerance or ascent.default_tolerance
    announce_compiling(request.progressbar and ascent.needs_compiling())
    began = time.perf_counter()
    if request.start is None:
        others = (request.starts or ascent.default_starts) - 1
        states = [ascent.start(None), *(ascent.start(rng) for _ in range(others))]
    else:
        states = _last_states(request.start, spec)
    optima = []
    with progress(f"{request.method}, iterations", None, request.progressbar) as report:
        for state in states:
            optima.append(
                maximise(
                    ascent,
                    state,
                    tolerance=tolerance,
                    max_iterations=request.max_iterations,
                    report=report,
                )
            )
            if optima[-1].interrupted:
                break
    finals = np.array([optimum.objective[-1] for optimum in optima])
    if not np.isfinite(finals).any():
        raise FloatingPointError(
            "The objective is not finite. Rescale `data`, or use a more informative `prior`."
        )
    # Among starts that reach the same height, take the first that converged.
    level = finals >= np.nanmax(finals) - 1e-6
    best = max((o for o, top in zip(optima, level, strict=True) if top), key=lambda o: o.converged)
    if not best.converged:
        cause = "was interrupted" if best.interrupted else "has not converged"
        warn(
            f"{request.method} {cause} after {len(best.objective)} iterations: the optimum is an "
            f"estimated {best.distance:.1g} away and `tolerance` is {tolerance:g}. Raise "
            "`max_iterations`, continue with `start=`, or use fewer latents.",
            ConvergenceWarning,
        )
    if fault := spec.review(best.state, request.method):
        warn(fault, ConvergenceWarning)
    draws = {name: np.asarray(value)[None, None] for name, value in best.state.items()}
    point = ("chain", "draw")
    stats = {
        "objective": ((*point, "iteration"), best.objective[None, None]),
        "converged": (point, [[best.converged]]),
        "distance": (point, [[best.distance]]),
        "start_objective": ((*point, "start"), finals[None, None]),
    }
    groups = posterior_groups(spec, spec.align(draws, 1) if request.align else draws)
    attrs = {"sampling_time": time.perf_counter() - began, "converged": int(best.converged)}
    return assemble(spec, groups | {"sample_stats": labelled(spec, stats)}, attrs)


def _nuts(
    model: pm.Model, spec: Specification | None, request: _Request, options: dict[str, Any]
) -> xr.DataTree:
    if spec is not None:
        sampler = spec.sampler("gibbs")
        latent_stride(sampler.shapes, request.chains, request.draws, np.inf)
        rng = np.random.default_rng(request.seed)
        state = (
            sampler.start(rng) if request.start is None else _last_states(request.start, spec)[0]
        )
        options.setdefault("initvals", {k: v for k, v in state.items() if k in model.named_vars})
    elif request.start is not None:
        last = request.start["posterior"].to_dataset().isel(chain=0, draw=-1)
        names = [rv.name for rv in model.free_RVs if rv.name in last]
        options.setdefault("initvals", {name: last[name].to_numpy() for name in names})
    raw = sample_nuts(
        model,
        draws=request.draws,
        tune=request.tune,
        chains=request.chains,
        cores=request.cores,
        random_seed=request.seed,
        progressbar=request.progressbar,
        **options,
    )
    stats, posterior = raw["sample_stats"].to_dataset(), raw["posterior"].to_dataset()
    attrs = {"sampling_time": float(posterior.attrs["sampling_time"])}
    if spec is None:
        raw.attrs |= attrs | check_chains(posterior, "nuts")
        idata = raw
    else:
        draws = chain_draws(raw, spec, latents=True)
        with single_threaded_blas():
            idata = _finish_chains(spec, draws, 1, stats.drop_attrs(), request, **attrs)
        extra = [rv.name for rv in model.free_RVs if rv.name not in draws]
        idata["posterior"] = idata["posterior"].to_dataset().assign(posterior[extra].data_vars)
    if divergences := int(stats["diverging"].sum()):
        idata.attrs["converged"] = 0
        warn(
            f"NUTS diverged {divergences} times, so its draws may be biased. Raise "
            "`target_accept`, for example to 0.95.",
            ConvergenceWarning,
        )
    return idata


def _require_only_builder_variables(model: pm.Model, spec: Specification) -> None:
    extra = [rv.name for rv in model.free_RVs if rv.name not in spec.dims()]
    if extra:
        raise EditedModelError(
            f"`model` has variables of your own, {extra}, which `fit` has no update for. Use "
            '`with model: pm.sample()`, which gives them to NUTS, or `method="nuts"`.'
        )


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
    latent_budget: float = 1e9,
    starts: int | None = None,
    tolerance: float | None = None,
    max_iterations: int = 5000,
    **nuts_options: Any,
) -> xr.DataTree:
    """Sample a model's posterior, or find its mode.

    Parameters
    ----------
    model : pymc.Model
        From a latentzoo builder. Changes made by `pm.set_data` are followed. After any other edit
        only "nuts" applies, and its draws are returned as PyMC gives them.
    method : str
        "gibbs" and "nuts" draw from the posterior. "icm" finds the joint mode of parameters and
        latents, and "em" the mode with the latents integrated out. A family may add others,
        such as the linear family's "ml", which is "em" with the prior left out.
    draws, tune, chains : int
        Draws kept and discarded in each chain, and the number of chains.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws on any number of cores. It is saved with the result.
    progressbar : bool
        Whether to show progress.
    start : DataTree, optional
        An earlier result of the same model; each chain continues from a last draw.
    cores : int, optional
        Cores for the chains. All that are available by default.
    thin : int, optional
        Gibbs sweeps per draw. By default, enough to make the draws nearly independent, judging
        by the warm-up.
    align : bool
        Whether to undo the rotations and sign flips that leave the posterior unchanged.
    log_likelihood : bool
        Whether to add the group that `az.loo` needs; see `add_log_likelihood`.
    latent_budget : float
        Bytes for draws of the latents. Beyond it they are thinned into ``thinned_posterior``.
    starts : int, optional
        Starting points for an optimiser, of which the best is kept.
    tolerance : float, optional
        An optimiser stops when its estimated distance to the optimum, in standardised units or
        in posterior standard deviations as the family's page says, is below this.
    max_iterations : int
        The most iterations of an optimiser from each start.
    **nuts_options
        Passed to `pm.sample` by "nuts", for example `target_accept`.

    Returns
    -------
    DataTree
        ArviZ InferenceData. A point estimate is one chain of one draw, with ``objective`` for
        each iteration and ``converged`` in ``sample_stats``. Ctrl-C returns the draws so far.

    Warns
    -----
    ConvergenceWarning
        If chains disagree or are too short, or an optimiser stops early or at a degenerate mode.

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

    try:
        spec = current_recipe(model)
    except EditedModelError as error:
        if method != "nuts" or not error.structural:
            raise
        spec = None
    if spec is not None:
        choice(method, "method", [*spec.sampling_methods, *spec.optimising_methods, "nuts"])
    if nuts_options and method != "nuts":
        raise TypeError(
            f"`fit` has no argument {sorted(nuts_options)}; extra arguments are only for "
            '`method="nuts"`.'
        )
    request = _Request(
        method=method,
        draws=whole_number(draws, "draws"),
        tune=optional(tune, "tune", least=0),
        chains=whole_number(chains, "chains"),
        cores=optional(cores, "cores") or available_cores(),
        seed=checked_seed(random_seed),
        progressbar=bool(progressbar),
        start=start,
        align=bool(align),
        thin=optional(thin, "thin"),
        latent_budget=positive_number(latent_budget, "latent_budget"),
        starts=optional(starts, "starts"),
        tolerance=None if tolerance is None else positive_number(tolerance, "tolerance"),
        max_iterations=whole_number(max_iterations, "max_iterations"),
    )
    if method == "nuts":
        idata = _nuts(model, spec, request, nuts_options)
    else:
        _require_only_builder_variables(model, spec)
        with single_threaded_blas():
            try:
                idata = (_sample if method in spec.sampling_methods else _optimise)(spec, request)
            except np.linalg.LinAlgError as error:
                raise FloatingPointError(
                    "A covariance became singular to rounding error. Look in `data` and "
                    "`covariates` for near-copies of columns, or use a stronger `prior`. "
                    "After `pm.set_data` with data on another scale, build a new model."
                ) from error
    aligned = int(request.align and spec is not None)
    idata.attrs |= {"method": method, "random_seed": str(request.seed), "aligned": aligned}
    add_user_deterministics(idata, model)
    return add_log_likelihood(idata) if log_likelihood else idata


def describe_updates(model: pm.Model, method: str = "gibbs") -> pd.DataFrame:
    """List, in order, the updates of one sweep and the variables that each handles.

    Parameters
    ----------
    model : pymc.Model
        From a latentzoo builder.
    method : str
        Any method of `fit` but "nuts".

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import latentzoo as lz
    >>> rabbits = lz.datasets.rabbits()
    >>> lz.describe_updates(lz.regression(rabbits.data, rabbits.covariates))["variables"].tolist()
    ['coef, noise_cov']
    """
    spec = current_recipe(model)
    choice(method, "method", [*spec.sampling_methods, *spec.optimising_methods])
    sweep = spec.sampler(method) if method in spec.sampling_methods else spec.ascent(method)
    rows = [(u.name, ", ".join(u.variables), u.kind) for u in sweep.updates]
    return pd.DataFrame(rows, columns=["update", "variables", "kind"]).set_index("update")

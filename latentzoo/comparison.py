"""Run several samplers on one model and compare their answers and their speed."""

import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

from latentzoo.diagnostics import RHAT_LIMIT, ConvergenceWarning
from latentzoo.extras import with_deterministics
from latentzoo.fitting import family_of, fit
from latentzoo.models.common.checks import checked_seed, choice, whole_number
from latentzoo.models.common.orientation import orient
from latentzoo.models.common.specification import Specification
from latentzoo.models.common.storage import chain_draws
from latentzoo.results import posterior_groups
from latentzoo.runs.graphs import graph_groups
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.derived import Derived, Unreadable


def _identified_draws(
    source: Specification | pm.Model, results: Sequence[xr.DataTree], names: Sequence[str] | None
) -> list[Array]:
    """Align the results together and return each as (chain, draw, quantity)."""
    if isinstance(source, Specification):
        each = [chain_draws(r, source, latents=source.identified_by_latents) for r in results]
    else:
        free = [rv.name for rv in source.free_RVs]
        each = [{name: r["posterior"][name].to_numpy() for name in free} for r in results]
    shapes = [next(iter(draws.values())).shape[:2] for draws in each]
    pooled = {
        name: np.concatenate([d[name].reshape(1, -1, *d[name].shape[2:]) for d in each], axis=1)
        for name in each[0]
    }
    if isinstance(source, Specification):
        posterior = posterior_groups(source, source.align(pooled, 1))["posterior"]
        identified = source.identified(posterior)
    else:
        with suppress(Unreadable):  # and then `fit` has not aligned them either
            pooled = orient(Derived(source).graph, pooled).draws
        posterior = graph_groups(source, pooled)["posterior"]
        identified = posterior = with_deterministics(posterior, source)[0]
    if names is not None:
        identified = posterior[list(names)]
    flat = np.hstack([v.to_numpy()[0].reshape(v.shape[1], -1) for v in identified.values()])
    flat = flat[:, flat.std(axis=0) > 1e-12 * np.abs(flat.mean(axis=0))]
    parts = np.split(flat, np.cumsum([chains * draws for chains, draws in shapes])[:-1])
    return [part.reshape(*shape, -1) for part, shape in zip(parts, shapes, strict=True)]


def _mean_with_error(draws: Array) -> tuple[Array, Array]:
    return draws.mean(axis=(0, 1)), az.mcse(draws, method="mean", chain_axis=0, draw_axis=1)


def _largest_z(first: Array, second: Array) -> float:
    (a, a_error), (b, b_error) = _mean_with_error(first), _mean_with_error(second)
    return float(np.max(np.abs(a - b) / np.hypot(a_error, b_error)))


def compare_results(
    source: Specification | pm.Model,
    results: Mapping[str, xr.DataTree],
    false_alarm: float = 0.01,
    var_names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Tabulate diagnostics, and agreement with the last result, over identified quantities."""
    samples = _identified_draws(source, list(results.values()), var_names)
    reference = samples[-1]
    centre, sd = reference.mean(axis=(0, 1)), reference.std(axis=(0, 1))
    # Student tails, since the standard errors are estimates; two-sided, on means and spreads.
    limit = stats.t.isf(0.25 * false_alarm / len(centre), 60)
    rows = {}
    for (name, idata), draws in zip(results.items(), samples, strict=True):
        ess = float(az.ess(draws, chain_axis=0, draw_axis=1).min())
        rhat = float(az.rhat(draws, chain_axis=0, draw_axis=1).max())
        seconds = float(idata.attrs["sampling_time"])
        diverging = idata["sample_stats"].get("diverging") if "sample_stats" in idata else None
        divergences = 0 if diverging is None else int(diverging.sum())
        mean_z = _largest_z(draws, reference)
        spread_z = _largest_z(np.abs(draws - centre), np.abs(reference - centre))
        rows[name] = {
            "seconds": seconds,
            "min_ess_bulk": ess,
            "ess_per_second": ess / seconds,
            "max_rhat": rhat,
            "divergences": divergences,
            "converged": rhat <= RHAT_LIMIT and ess >= 100 * len(draws) and not divergences,
            "max_mean_difference": float(np.max(np.abs(draws.mean(axis=(0, 1)) - centre) / sd)),
            "max_mean_z": mean_z,
            "max_spread_z": spread_z,
            "agrees": bool(max(mean_z, spread_z) < limit),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    table.insert(3, "speedup", table["ess_per_second"] / table["ess_per_second"].iloc[-1])
    return table


def compare_samplers(
    model: pm.Model,
    methods: Sequence[str] = ("gibbs", "nuts"),
    *,
    draws: int = 1000,
    chains: int = 4,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    **nuts_options: Any,
) -> pd.DataFrame:
    """Sample a model with each method, and compare each with the last.

    Draws are aligned together, and every figure is the worst over the identified parameters.

    Parameters
    ----------
    model : pymc.Model
        Any model.
    methods : sequence of str
        Sampling methods of `fit`. The last is the reference.
    draws, chains, random_seed, progressbar, **nuts_options
        As in `fit`.
    var_names : sequence of str, optional
        The variables to compare. By default a family's identified parameters, or else all.

    Returns
    -------
    pandas.DataFrame
        One row for each method. ``seconds`` includes warm-up; compiling and labelling are in
        ``overhead_seconds``. ``speedup`` is ``ess_per_second`` over the reference's.
        ``max_mean_difference`` is in posterior standard deviations; ``max_mean_z`` and
        ``max_spread_z`` are in Monte Carlo standard errors, and ``agrees`` says that both are
        within chance. Agreement means little unless both rows have ``converged``, which a single
        divergence rules out.

    Examples
    --------
    >>> import latentzoo as lz
    >>> rabbits = lz.datasets.rabbits()
    >>> model = lz.regression(rabbits.data, rabbits.covariates, noise="diagonal")
    >>> lz.compare_samplers(model, random_seed=1, progressbar=False)["agrees"].tolist()
    [True, True]
    """
    spec, seed = family_of(model, "gibbs"), checked_seed(random_seed)
    offered = [*(("gibbs",) if spec is None else spec.sampling_methods), "nuts"]
    methods = [choice(method, "methods", offered) for method in methods]
    if var_names is not None:
        known = [variable.name for variable in model.free_RVs + model.deterministics]
        wanted = [var_names] if isinstance(var_names, str) else var_names
        var_names = [choice(name, "var_names", known) for name in wanted]
    if len(set(methods)) < 2:
        raise ValueError(f"`methods` is {methods}. Name at least two different samplers.")
    common: dict[str, Any] = {"random_seed": seed, "align": False, "latent_budget": 1e18}
    draws, chains = whole_number(draws, "draws", 10), whole_number(chains, "chains", 2)
    results, overhead = {}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the table says it
        for method in methods:
            began = time.perf_counter()
            if (
                method != "nuts" and spec is not None
            ):  # load the kernels off the clock, as NUTS's graph is compiled
                fit(model, method, 1, 0, 1, progressbar=False, **common)
            options = common | (nuts_options if method == "nuts" else {})
            results[method] = fit(
                model, method, draws, chains=chains, progressbar=progressbar, **options
            )
            if results[method].attrs.get("interrupted"):
                raise KeyboardInterrupt
            overhead[method] = time.perf_counter() - began - results[method].attrs["sampling_time"]
    table = compare_results(spec or model, results, var_names=var_names)
    return table.assign(overhead_seconds=pd.Series(overhead))

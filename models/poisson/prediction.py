"""Predictions that are particular to spike counts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import xlogy

from latentzoo.models.common.checks import (
    checked_seed,
    finite_array,
    listing,
    probability,
    whole_number,
)
from latentzoo.models.common.new_data import new_data
from latentzoo.models.common.storage import chosen_draws
from latentzoo.models.common.table import Table, match_columns
from latentzoo.models.poisson.covariates import bin_rows
from latentzoo.models.poisson.specification import (
    PoissonSpecification,
    poisson_specification,
    require_counts,
)
from latentzoo.samplers.drivers.interrupts import guarding
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.poisson.design import Design

_FORECAST_PATHS = 1000


def co_smoothing(
    idata: xr.DataTree, counts: Any, held_out: Any, *, max_draws: int | None = None, **inputs: Any
) -> float:
    """Score how well some neurons are predicted from the others, in bits per spike.

    The latents of `counts` are inferred without the held-out neurons. The score is the Poisson log
    likelihood of their predicted rates, less that of each one's mean count, per spike, in bits.

    Parameters
    ----------
    idata : DataTree
        A fit of `poisson_lds`, to other trials of all the neurons.
    counts : array_like, DataFrame, DataArray or list
        Test trials.
    held_out : array_like
        The labels of the neurons to predict, or a boolean mask in the order of the fit.
    max_draws, **inputs
        As in `predict`.

    Returns
    -------
    float
        Above zero if the model beats a constant rate.

    Examples
    --------
    >>> import latentzoo as lz
    >>> counts = lz.datasets.simulate_spikes(n_clusters=1, random_seed=0).counts
    >>> idata = lz.fit(lz.poisson_lds(counts[:500], 2), method="em", progressbar=False)
    >>> lz.co_smoothing(idata, counts[500:], held_out=[0, 1, 2]) > 0
    True
    """
    spec = poisson_specification(idata)
    table, inputs = new_data(spec, counts, inputs)
    require_counts(table, "counts")
    chosen, columns = np.atleast_1d(held_out), pd.Index(table.columns)
    if chosen.dtype == bool and chosen.shape == columns.shape:
        mask = held_out.to_series() if isinstance(held_out, xr.DataArray) else held_out
        if isinstance(mask, pd.Series) and set(mask.index) == set(columns):
            chosen = mask.loc[columns].to_numpy()
        hidden = chosen
    elif chosen.dtype != bool and columns.isin(chosen.ravel()).sum() == chosen.size:
        hidden = columns.isin(chosen.ravel())
    else:
        raise ValueError(
            f"`held_out` is neither a mask of {len(columns)} booleans nor a list of distinct "
            f"labels, which are {listing(columns)}."
        )
    truth = table.values[:, hidden]
    if hidden.all() or not np.nansum(truth):
        raise ValueError(
            "`held_out` must leave some neurons in, and take some that fire in `counts`."
        )
    masked = table.with_values(np.where(hidden, np.nan, table.values))
    with single_threaded_blas(), guarding():
        inference = spec.infer(chosen_draws(idata, spec, max_draws), masked, inputs)
    rates = inference.prediction[:, hidden]
    flat = np.nansum(truth, axis=0) / np.maximum((~np.isnan(truth)).sum(axis=0), 1)
    gain = xlogy(truth, rates) - rates - xlogy(truth, flat) + flat
    return float(gain[~np.isnan(truth)].sum() / np.nansum(truth) / np.log(2.0))


def _design_ahead(spec: PoissonSpecification, steps: int, future: Any) -> Design:
    """Return the known inputs of the next `steps` bins of each trial that has any."""
    data, table, inputs = spec.problem.data, spec.table, spec.inputs
    last, lengths = data.starts + data.lengths - 1, (steps,) * len(data.lengths)
    rows = {k: np.repeat(a[last], steps, axis=0) for k, (_, a) in spec.row_inputs().items()}
    trials = None if table.trials is None else table.trials[np.flatnonzero(table.lengths)]
    unseen = np.zeros((steps * len(last), 1))
    times = np.tile(np.arange(steps), len(last))
    ahead = Table(unseen, np.arange(1), times, lengths, trials, False, table.labelled_trials)
    values, columns = inputs.covariates.values, inputs.covariates.columns
    if future is not None:
        if not len(columns):
            raise TypeError(
                "The model was fitted without covariates. Leave `future_covariates` out."
            )
        given = bin_rows(future, ahead, "future_covariates", "the forecast")
        finite_array(given.values, "future_covariates")
        rows["covariates"] = match_columns(given, columns, "future_covariates", "the fit").values
    elif (values != np.repeat(values[last], data.lengths, axis=0)).any():
        raise ValueError(
            "The model has covariates that change from bin to bin, so a forecast needs their next "
            f"values. Pass `future_covariates`, with {steps} rows for each trial."
        )
    return inputs.with_rows(ahead, rows).design(lengths, data.lengths)


def forecast(
    idata: xr.DataTree,
    counts: Any = None,
    *,
    steps: int,
    prob: float = 0.9,
    max_draws: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    future_covariates: Any = None,
    **inputs: Any,
) -> xr.Dataset:
    """Forecast every neuron's rate beyond the end of each trial.

    Parameters
    ----------
    idata : DataTree
        A fit of `poisson_lds`.
    counts : array_like, DataFrame, DataArray or list, optional
        The bins so far. By default, the fitted ones.
    steps : int
        How many bins ahead.
    prob : float
        The probability in the central interval.
    max_draws : int, optional
        As in `predict`.
    random_seed : int or numpy.random.Generator, optional
        The forecast comes from about 1,000 simulated continuations.
    future_covariates : array_like, optional
        The covariates of the bins ahead, shaped as for trials of `steps` bins. Those that never
        change within a trial carry on without this.
    **inputs
        As in `predict`, for `counts`. Past the longest fitted trial, an evoked response stays at
        its last value.

    Returns
    -------
    xarray.Dataset
        The mean ``rate`` in spikes per bin, and its ``median``, ``lower`` and ``upper`` quantiles,
        by step and channel, and by trial if there are trials; empty ones are left out.
        Far ahead, a few draws with
        unstable dynamics can dominate the mean; the quantiles are robust to that.

    Examples
    --------
    >>> import latentzoo as lz
    >>> counts = lz.datasets.simulate_spikes(n_clusters=1, n_bins=300, random_seed=0).counts
    >>> idata = lz.fit(lz.poisson_lds(counts, 2), method="em", progressbar=False)
    >>> lz.forecast(idata, steps=5)["rate"].shape
    (5, 10)
    """
    spec, steps = poisson_specification(idata), whole_number(steps, "steps")
    prob, rng = probability(prob, "prob"), np.random.default_rng(checked_seed(random_seed))
    table, inputs = new_data(spec, counts, inputs)
    require_counts(table, "counts")
    new, draws = spec.with_data(table, inputs), chosen_draws(idata, spec, max_draws)
    problem, ahead = new.problem, _design_ahead(new, steps, future_covariates)
    count, last = len(draws["baseline"]), problem.data.starts + problem.data.lengths - 1
    repeats = -(-_FORECAST_PATHS // count)
    ends, systems = [], []
    with single_threaded_blas(), guarding():
        for _, system, paths, _ in new.approximations(draws):
            assert paths.spread is not None
            shock = rng.standard_normal((len(last), repeats, system.problem.size))
            ends.append(paths.mean[last, None] + shock @ np.linalg.cholesky(paths.spread.ends).mT)
            systems.append(system)
    tables = [ahead.table(state.baseline, own.folded(state).effects) for own, state, _ in systems]
    out = np.empty((4, len(last), steps, problem.neurons))
    rates = np.empty((len(last), len(systems), repeats, problem.neurons))
    for step in range(steps):
        cell, covariates = ahead.cell[step::steps], ahead.covariates[step::steps]
        for t, (own, state, _) in enumerate(systems):
            shock = rng.standard_normal(ends[t].shape) @ np.linalg.cholesky(state.process_cov).T
            ends[t] = ends[t] @ state.dynamics.T + state.drift + shock
            known = tables[t][cell] + covariates @ state.effects[:, : ahead.n_covariates].T
            log_rates = known[:, None] + ends[t] @ own.spread(state.loading).T
            rates[:, t] = np.exp(np.minimum(log_rates, 100.0))
        out[0, :, step] = rates.mean(axis=(1, 2))
        out[1:, :, step] = np.quantile(rates, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=(1, 2))
    names, dims = ("rate", "median", "lower", "upper"), ("trial", "step", "channel")
    result = xr.Dataset(
        {name: (dims, values) for name, values in zip(names, out, strict=True)},
        {"step": np.arange(1, steps + 1), "channel": table.columns},
    )
    if table.trials is None:
        return result.isel(trial=0)
    return result.assign_coords(trial=table.trials[np.flatnonzero(table.lengths)])

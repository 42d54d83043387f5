"""The counts as `transport` takes them, and a Gaussian that stands in for them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.lanes import SINGLE_WIDTH
from latentzoo.samplers.kernels.padded import pad
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Indices, Parameters
from latentzoo.samplers.poisson.schedule import Schedule

type Singles = NDArray[Any]
"""In single precision, which the padded products take as well."""


class Readout(NamedTuple):
    """What the neurons own, or slopes in it. Rows are padded by `wide`."""

    table: Array  # (cell, N): the baseline and the evoked response
    coef: Array  # (covariate, N)
    loading: Array  # (D, N)
    dispersion: Array  # (1, N), or empty; a slope is in the log


class Evidence(NamedTuple):
    """Near `typical`, the log likelihood is taken to be ``pull r - weights r^2 / 2``.

    Here ``r`` is a log rate less what the typical baselines and inputs add to it.
    """

    schedule: Schedule
    counts: Singles  # (n, N), NaN where missing and in the padding
    covariates: Singles
    pull: Singles  # (n, N)
    weights: Array  # (node, N)
    weights_t: Array
    mean_weights: Array  # (N,), which stand in for them where covariates are concerned
    typical: Readout
    pairs: Indices
    doubt: Array  # in a search, the rows of a `Doubt`


def wide(a: Array, fill: float = 0.0) -> Array:
    """Pad rows to whole vectors of either precision."""
    return pad(a, fill, SINGLE_WIDTH)


def readout_of(problem: Problem, state: Parameters) -> Readout:
    """Lay the neurons' parameters out for `transport`."""
    design = problem.design
    dispersion = state.dispersion.reshape(int(problem.dispersed), problem.neurons)
    return Readout(
        wide(design.table(state.baseline, problem.folded(state).effects)),
        wide(state.effects[:, : design.n_covariates].T),
        wide(problem.spread(state.loading).T),
        wide(dispersion, 1.0),
    )


def evidence_at(
    problem: Problem, state: Parameters, log_rates: Array, slopes: Array, weights: Array
) -> Evidence:
    """Match the likelihood's (n, N) slopes at some log rates, and its curvatures on average."""
    data, schedule = problem.data, problem.data.schedule
    node, order = schedule.nodes.of_row, schedule.order
    by_node = csr_array((1.0 / schedule.uses[node], (node, np.arange(data.n)))) @ weights
    pull = slopes + by_node[node] * (log_rates - problem.known_part(state))
    return Evidence(
        schedule,
        wide(data.values[order], np.nan).astype(np.float32),
        np.array(problem.design.covariates[order], np.float32, order="C"),
        wide(pull[order]).astype(np.float32),
        wide(by_node),
        pad(wide(by_node).T),
        wide(weights.mean(axis=0)),
        readout_of(problem, state),
        np.ascontiguousarray(problem.pairs),
        pad(np.empty((0, problem.size))),
    )

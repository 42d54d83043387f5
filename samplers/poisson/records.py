"""The records that the Poisson kernels pass around."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.kernels.dense import Array

type Indices = NDArray[np.int64]


class Prior(NamedTuple):
    """Independent normals, and an inverse Wishart on each diagonal block of ``Q``.

    The fields with defaults belong to options, which a result of format 1 does not have.
    """

    baseline_mean: Array  # (N,)
    baseline_var: float
    loading_var: float
    dynamics_mean: float  # times the identity
    dynamics_var: Any  # a number, which a `Problem` turns into a (D, D) array
    drift_var: float
    process_df: float
    process_scale: float  # times the identity
    initial_mean_var: float
    initial_var: float
    shared_loading_var: float = 1.0
    coef_var: float = 1.0  # per standard deviation of a covariate
    evoked_df: float = 1.0
    evoked_scale: float = 1.0  # over the square of the frequency
    evoked_latent_var: float = 1.0  # over the frequency
    dispersion_median: float = 1.0
    dispersion_spread: float = 1.0  # the standard deviation of its log


class Parameters(NamedTuple):
    """Everything but the latents. What a model lacks is empty."""

    baseline: Array  # d, (N,), at the covariates' mean
    loading: Array  # c, (N, p + q)
    dynamics: Array  # A, (D, D)
    drift: Array  # b, (D,)
    process_cov: Array  # Q, (D, D), zero outside its blocks
    initial_mean: Array  # x0, (D,)
    effects: Array  # w, (N, input): standardised covariates, then each evoked part's terms
    evoked_var: Array  # (level, frequency)
    dispersion: Array  # (N,)
    latent_effects: Array  # B, (evoked term, D), which add ``C B'`` to the evoked effects


class Spread(NamedTuple):
    """The covariances of a Gaussian over the latents, as far as they are needed."""

    entries: Array  # (n, pair), for the pairs of latents that some neuron loads on together
    transitions: Array  # (2 D, 2 D), of (x[t], x[t + 1]), summed
    opening: Array  # (D, D), summed over first bins
    ends: Array  # (trial, D, D)


class Doubt(NamedTuple):
    """What uncertain loadings cost: in each bin, ``(x - centre)' precision (x - centre) / 2``.

    Of a Gaussian over the latents, only the mean pays.
    """

    centre: Array  # (D,)
    precision: Array  # (D, D)

    def pull(self, x: Array) -> Array:
        """Return minus the cost's slope in some (n, D) latents."""
        return (self.centre - x) @ self.precision

    def cost(self, x: Array) -> float:
        """Return the sum over the bins."""
        return 0.5 * float(np.vdot(self.pull(x), self.centre - x))


class Paths(NamedTuple):
    """The latents as a point, or as a Gaussian."""

    mean: Array  # (n, D)
    spread: Spread | None = None
    doubt: Doubt | None = None  # under which the Gaussian was found


class Counts(NamedTuple):
    """The data, as compiled kernels take them."""

    values: Array  # (n, padded N), NaN where missing and in the padding
    cell: Indices  # (n,), each bin's row of `Tuning.table`
    covariates: Array  # (n, covariate)


class Tuning(NamedTuple):
    """How log rates come about. Every row is padded."""

    table: Array  # (cell, N): the baseline and the evoked response
    coef: Array  # (covariate, N)
    loading: Array  # (D, N)
    loading_t: Array  # (N, D)
    pairs: Array  # (pair, N), which turn `Spread.entries` into half a log rate's variance
    pairs_t: Array  # (N, pair), the products of loadings
    dispersion: Array  # (N,), or empty


class Transitions(NamedTuple):
    """The prior of the latents. Every row is padded."""

    dynamics: Array
    dynamics_t: Array
    means: Array  # b, then x0
    precisions: Array  # of a later bin, then of a first; and both again if another bin follows
    below_t: Array  # -A' Q^-1

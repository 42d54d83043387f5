"""The records that the Poisson kernels pass around."""

from typing import Any, NamedTuple

from latentzoo.samplers.kernels.dense import Array


class Prior(NamedTuple):
    """Independent normals, and an inverse Wishart on each diagonal block of ``Q``."""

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


class Parameters(NamedTuple):
    """Everything but the latents."""

    baseline: Array  # d, (N,)
    loading: Array  # c, (N, p)
    dynamics: Array  # A, (D, D)
    drift: Array  # b, (D,)
    process_cov: Array  # Q, (D, D), zero outside its blocks
    initial_mean: Array  # x0, (D,)


class Paths(NamedTuple):
    """The latents as a point, or as a Gaussian with the covariances that EM needs."""

    mean: Array  # (n, D)
    cov: Array | None = None  # (n, D, D)
    lagged: Array | None = None  # (D, D), the sum of cov(x[t + 1], x[t])

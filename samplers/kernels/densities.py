"""Log densities, without the overhead of SciPy's.

An inverse gamma is written as a one-dimensional inverse Wishart. Kernels and constants are also
given apart, because an improper prior has no constant.
"""

import numpy as np
from scipy.special import gammaln, multigammaln

from latentzoo.samplers.kernels.dense import Array


def log_determinant(matrices: Array) -> float:
    """Return the sum over positive definite matrices."""
    return 2.0 * float(np.log(np.linalg.cholesky(matrices).diagonal(0, -2, -1)).sum())


def log_normal(offset: Array, sd: Array | float = 1.0) -> float:
    """Return the joint log density of independent normals, this far from their means."""
    return -0.5 * float(np.sum((offset / sd) ** 2 + np.log(2 * np.pi * np.square(sd))))


def inverse_wishart_kernel(cov: Array, df: float, scale: Array) -> float:
    """Return the terms of the log density that depend on `cov`."""
    misfit = float(np.vdot(np.linalg.inv(cov), scale))
    return -0.5 * ((df + len(cov) + 1.0) * log_determinant(cov) + misfit)


def inverse_wishart_constant(df: float, scale: Array) -> float:
    """Return the other terms."""
    return float(0.5 * df * np.linalg.slogdet(0.5 * scale)[1] - multigammaln(0.5 * df, len(scale)))


def log_inverse_wishart(cov: Array, df: float, scale: Array) -> float:
    """Return the log density, in SciPy's convention."""
    return inverse_wishart_kernel(cov, df, scale) + inverse_wishart_constant(df, scale)


def inverse_gamma_kernel(variances: Array, df: Array | float, scale: Array | float) -> float:
    """Return the terms of the joint log density that depend on `variances`."""
    return -0.5 * float(np.sum((df + 2.0) * np.log(variances) + scale / variances))


def inverse_gamma_constants(df: Array | float, scale: Array | float) -> Array:
    """Return the other terms, for each variance."""
    return 0.5 * df * np.log(0.5 * scale) - gammaln(0.5 * df)


def log_inverse_gammas(variances: Array, df: Array | float, scale: Array | float) -> float:
    """Return the joint log density."""
    constants = inverse_gamma_constants(df, scale) + np.zeros(variances.shape)
    return inverse_gamma_kernel(variances, df, scale) + float(constants.sum())

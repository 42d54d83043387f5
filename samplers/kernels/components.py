"""Plain regressions and principal components, from which starts and defaults are made."""

import numpy as np

from latentzoo.samplers.kernels.dense import Array


def ridge_fit(data: Array, design: Array) -> tuple[Array, Array]:
    """Regress on a design whose first column is the intercept, tolerating gaps and collinearity.

    Return the coefficients and the residuals, which are zero where data are missing.
    """
    seen = ~np.isnan(data)
    centre = np.nansum(data, axis=0) / np.maximum(seen.sum(axis=0), 1)
    residual = np.where(seen, data - centre, 0.0)
    shift, spread = design[:, 1:].mean(axis=0), design[:, 1:].std(axis=0)
    spread[spread == 0] = 1.0
    z = np.column_stack([design[:, 0], (design[:, 1:] - shift) / spread])
    ridge = 1e-10 * len(z) * np.eye(z.shape[1])
    coef = np.linalg.solve(z.T @ z + ridge, z.T @ residual)
    for j in np.flatnonzero(~seen.all(axis=0)):
        coef[:, j] = np.linalg.solve(z[seen[:, j]].T @ z[seen[:, j]] + ridge, z.T @ residual[:, j])
    residual = np.where(seen, residual - z @ coef, 0.0)
    coef[1:] /= spread[:, None]
    coef[0] += centre - shift @ coef[1:]
    return coef.T, residual


def principal_axes(standardised: Array, count: int) -> Array:
    """Return up to `count` principal axes, scaled by their standard deviations."""
    n, p = standardised.shape
    wide = p > n
    gram = standardised @ standardised.T if wide else standardised.T @ standardised
    values, vectors = np.linalg.eigh(gram / n)
    values, vectors = np.maximum(values[::-1][:count], 0.0), vectors[:, ::-1][:, :count]
    axes = standardised.T @ vectors / np.sqrt(n) if wide else vectors * np.sqrt(values)
    return axes * np.where((axes**3).sum(axis=0) < 0, -1.0, 1.0)


def nearest_orthogonal(matrices: Array) -> Array:
    """Return the polar factor of each matrix."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right

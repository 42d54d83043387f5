"""Gaussian factors, each one (d, d + 1) array: the precision, then the precision times the mean."""

import numpy as np
from scipy.linalg import cho_solve

from latentzoo.samplers.kernels.dense import Array


def from_precision(mean: Array, precision: Array) -> Array:
    """Return the factor with this mean and precision."""
    precision = 0.5 * (precision + precision.T)
    return np.column_stack([precision, precision @ mean])


def from_moments(mean: Array, cov: Array) -> Array:
    """Return the factor with this mean and covariance, which must be positive definite."""
    return from_precision(mean, cho_solve((np.linalg.cholesky(cov), True), np.eye(len(mean))))


def mean_and_root(factor: Array) -> tuple[Array, Array]:
    """Return a proper factor's mean, and a matrix whose outer square is its covariance."""
    root = np.linalg.inv(np.linalg.cholesky(factor[:, :-1])).T
    return root @ (root.T @ factor[:, -1]), root


def log_factor(factor: Array, points: Array, centre: Array) -> Array:
    """Return the log of a factor at (..., d) points, less its log at a centre nearby."""
    offset = points - centre
    slope = factor[:, -1] - factor[:, :-1] @ centre
    return offset @ slope - 0.5 * np.sum(offset @ factor[:, :-1] * offset, axis=-1)


def standardised(factors: Array, reference: Array) -> Array:
    """Express (..., d, d + 1) factors in coordinates where `reference` is standard normal."""
    mean, root = mean_and_root(reference)
    slope = (factors[..., -1] - factors[..., :-1] @ mean) @ root
    return np.concatenate([root.T @ factors[..., :-1] @ root, slope[..., None]], axis=-1)


def mapped(factors: Array, matrix: Array, offset: Array) -> Array:
    """Return (..., d, d + 1) factors of ``x`` as factors of ``matrix x + offset``."""
    undo = np.linalg.inv(matrix)
    precision = undo.T @ factors[..., :-1] @ undo
    shift = factors[..., -1] @ undo + precision @ offset
    return np.concatenate([precision, shift[..., None]], -1)


def effect_on(changes: Array, reference: Array) -> Array:
    """Return what changes do to `reference`: to its spreads as shares, to its means in sds."""
    return standardised(changes, reference) * np.append(np.full(len(reference), 0.5), 1.0)


def least_eigenvalue(factors: Array, reference: Array) -> Array:
    """Return the least precision of each factor in any direction, as a share of `reference`'s."""
    return np.linalg.eigvalsh(standardised(factors, reference)[..., :-1])[..., 0]


def without_negative_precision(factor: Array, reference: Array) -> Array:
    """Raise negative eigenvalues to zero, keeping the slope at the mean of `reference`."""
    mean, root = mean_and_root(reference)
    values, vectors = np.linalg.eigh(root.T @ factor[:, :-1] @ root)
    axes = np.linalg.solve(root.T, vectors)
    return factor + from_precision(mean, (axes * np.maximum(-values, 0.0)) @ axes.T)

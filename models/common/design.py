"""Known inputs as a design matrix."""

import numpy as np

from latentzoo.samplers.kernels.dense import Array


def with_intercept(covariates: Array) -> Array:
    """Return the design ``U``."""
    return np.column_stack([np.ones(len(covariates)), covariates])


def covariate_labels(columns: np.ndarray) -> np.ndarray:
    """Name covariates, numbering from one those that came without names."""
    if np.array_equal(columns, np.arange(len(columns))):
        return np.array([f"x{i + 1}" for i in range(len(columns))], dtype=str)
    return columns.astype(str)

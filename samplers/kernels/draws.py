"""Draws from, and modes of, the conjugate distributions."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import kernel, leaf
from latentzoo.samplers.kernels.dense import (
    Array,
    add,
    cholesky,
    cross,
    invert_lower,
    product,
    solve_lower,
    solve_upper,
    transpose,
)


@leaf
def normal(rng: Generator) -> float:
    """Return one standard normal draw; a single call site keeps compilation short."""
    return rng.standard_normal()


@leaf
def uniform(rng: Generator) -> float:
    """Return one draw on (0, 1]."""
    return 1.0 - rng.random()


@leaf
def chi_square(rng: Generator, df: float) -> float:
    """Return one chi-square draw."""
    return 2.0 * rng.standard_gamma(0.5 * df)


def acceptance(log_ratio: Any) -> Any:
    """Return Metropolis acceptance probabilities; a proposal that overflowed gets zero."""
    if isinstance(log_ratio, np.ndarray):
        return np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0.0)), 0.0)
    return math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0


@kernel
def normals(rng: Generator, size: int) -> Array:
    """Return a vector of standard normal draws."""
    out = np.empty(size)
    for i in range(size):
        out[i] = normal(rng)
    return out


@kernel
def bartlett(rng: Generator, df: float, d: int) -> Array:
    """Return the lower Cholesky factor of a Wishart(df, I) draw."""
    out = np.zeros((d, d))
    for i in range(d):
        out[i, i] = np.sqrt(chi_square(rng, df - i))
        for j in range(i):
            out[i, j] = normal(rng)
    return out


@kernel
def inverse_wishart(rng: Generator, df: float, scale: Array, draw: bool) -> Array:
    """Return a draw from IW(df, scale) in SciPy's convention, or its mode."""
    d = scale.shape[0]
    if not draw:
        mode = np.zeros((d, d))
        add(mode, 1.0 / (df + d + 1.0), scale)
        return mode
    root = product(invert_lower(bartlett(rng, df, d)), transpose(cholesky(scale)))
    return cross(root, root)


@leaf
def inverse_chi_square(rng: Generator, df: float, scale: float, draw: bool) -> float:
    """Return a draw from the one-dimensional IW(df, scale), or its mode."""
    return scale / (chi_square(rng, df) if draw else df + 2.0)


@leaf
def gaussian(rng: Generator, factor: Array, linear: Array, draw: bool) -> None:
    """Overwrite `linear` with a draw from N(P^-1 linear, P^-1), or its mean; P = factor factor'."""
    solve_lower(factor, linear)
    if draw:
        for i in range(linear.shape[0]):
            linear[i] += normal(rng)
    solve_upper(factor, linear)

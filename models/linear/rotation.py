"""The rotations that make factor loadings easy to read, for many draws at once.

Each is a matrix ``T`` that gives the pattern ``L T``, the factors ``S T^-T``, and their
correlations ``(T' T)^-1``.
"""

import numpy as np

from latentzoo.models.common.checks import warn
from latentzoo.models.common.symmetry import match_signed
from latentzoo.samplers.kernels.components import nearest_orthogonal
from latentzoo.samplers.kernels.dense import Array

ROTATIONS = ("varimax", "oblimin", "promax")
_STARTS, _MOST_STEPS, _TOLERANCE = 20, 2000, 1e-6
_PROMAX_POWER = 4


def _varimax(pattern: Array) -> tuple[Array, Array]:
    centred = pattern**2 - (pattern**2).mean(axis=1, keepdims=True)
    return -0.25 * (centred**2).sum(axis=(1, 2)), -pattern * centred


def _quartimin(pattern: Array) -> tuple[Array, Array]:
    others = (pattern**2).sum(axis=2, keepdims=True) - pattern**2
    return 0.25 * (pattern**2 * others).sum(axis=(1, 2)), pattern * others


def _descend(loadings: Array, axes: Array, oblique: bool) -> tuple[Array, Array]:
    """Minimise by gradient projection (Jennrich 2001, 2002). `axes` has the factors as columns."""

    def evaluate(own: Array, axes: Array) -> tuple[Array, Array]:
        turn = np.linalg.inv(axes).mT if oblique else axes
        value, slope = (_quartimin if oblique else _varimax)(own @ turn)
        slope = own.mT @ slope
        if oblique:
            slope = -turn @ slope.mT @ turn
            return value, slope - axes * (axes * slope).sum(axis=1, keepdims=True)
        return value, 0.5 * (slope - axes @ slope.mT @ axes)

    axes, step = axes.copy(), np.ones(len(loadings))
    value, slope = evaluate(loadings, axes)
    for _ in range(_MOST_STEPS):
        steepness = (slope**2).sum(axis=(1, 2))
        if not (open_ := np.flatnonzero(steepness > _TOLERANCE**2)).size:
            break
        tried = axes[open_] - step[open_, None, None] * slope[open_]
        if oblique:
            tried /= np.linalg.norm(tried, axis=1, keepdims=True)
        else:
            tried = nearest_orthogonal(tried)
        reached, new_slope = evaluate(loadings[open_], tried)
        better = value[open_] - reached > 0.3 * step[open_] * steepness[open_]
        moved = open_[better]
        axes[moved], value[moved], slope[moved] = tried[better], reached[better], new_slope[better]
        step[open_] *= np.where(better, 1.5, 0.4)
    if (rough := np.mean((slope**2).sum(axis=(1, 2)) > 1e-6)) > 0.05:
        warn(
            f"The rotation has not settled in {rough:.0%} of cases. Try fewer factors.", UserWarning
        )
    return axes, value


def _promax(loadings: Array, turn: Array) -> Array:
    """Regress on the varimax loadings' powers (Hendrickson and White 1964)."""
    pattern = loadings @ turn
    fitted = np.linalg.pinv(pattern) @ (pattern * np.abs(pattern) ** (_PROMAX_POWER - 1))
    return turn @ fitted * np.linalg.norm(np.linalg.inv(fitted), axis=2)[:, None]


def simple_structure(loadings: Array, rotation: str) -> Array:
    """Return ``T`` for each of some aligned, standardised (channel, latent) draws.

    Factors come largest first and mostly positive, and in the same order in every draw.
    """
    (count, p, m), oblique = loadings.shape, rotation == "oblimin"
    if m > p:
        raise ValueError(f"`rotation` needs no more latents than channels, not {m}. Pass None.")

    def weighted(loadings: Array) -> Array:  # Kaiser's normalisation, as in R
        if oblique:
            return loadings
        return loadings / (np.linalg.norm(loadings, axis=2)[..., None] + 1e-12)

    def finished(loadings: Array, axes: Array) -> Array:
        if oblique:
            return np.linalg.inv(axes).mT
        return _promax(loadings, axes) if rotation == "promax" else axes

    # The criteria have local optima, so every draw starts from the best one for the mean.
    mean = loadings.mean(axis=0, keepdims=True)
    starts = nearest_orthogonal(np.random.default_rng(0).standard_normal((_STARTS, m, m)))
    axes, value = _descend(weighted(mean).repeat(_STARTS, axis=0), starts, oblique)
    best = axes[[np.argmin(value)]]
    turn = finished(mean, best)[0]
    target = mean[0] @ turn
    explained = np.diag(np.linalg.inv(turn.T @ turn) @ target.T @ target)
    target = (target * np.where(target.sum(axis=0) < 0, -1.0, 1.0))[:, np.argsort(-explained)]
    turns = finished(loadings, _descend(weighted(loadings), best.repeat(count, axis=0), oblique)[0])
    return turns @ match_signed(loadings @ turns, target)

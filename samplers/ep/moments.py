"""A tilted distribution's Gaussian from draws, with little noise and no bias."""

import numpy as np

from latentzoo.samplers.ep import gaussian
from latentzoo.samplers.kernels.dense import Array

_BATCHES = 10


def _factor(sums: Array, d: int) -> Array:
    """Match moments from the summed products of (1, scores, shared values).

    Scores have mean zero and ``E[score x'] = -I`` (Stein), so the part of the values that is
    linear in the scores has known moments. For a Gaussian that part is everything.
    """
    count, mean = sums[0, 0], sums[0, 1:] / sums[0, 0]
    cov = sums[1:, 1:] / count - np.outer(mean, mean)
    slopes = np.linalg.lstsq(cov[:-d, :-d], cov[:-d, -d:])[0] if len(cov) > d else np.zeros((0, d))
    rest = (cov[-d:, -d:] - cov[-d:, :-d] @ slopes) * count / (count - len(slopes) - 1)
    known = -0.5 * (slopes[:d] + slopes[:d].T) if len(slopes) else 0.0
    return gaussian.from_moments(mean[-d:] - mean[:-d] @ slopes, rest + known)


def _jackknife(values: Array, scores: Array) -> tuple[Array, Array]:
    """Leave out runs of draws in turn, which allows for their autocorrelation.

    This also removes the bias of inverting a covariance: the ``n - d - 2`` of independent draws.
    """
    columns = np.column_stack([np.ones(len(values)), scores, values])
    sums = np.array([part.T @ part for part in np.array_split(columns, _BATCHES)])
    whole = _factor(sums.sum(axis=0), values.shape[1])
    partial = np.array([_factor(sums.sum(axis=0) - part, values.shape[1]) for part in sums])
    errors = (partial - partial.mean(axis=0)) * np.sqrt(1.0 - 1.0 / _BATCHES)
    return whole + (_BATCHES - 1) * (whole - partial.mean(axis=0)), errors


def matched_gaussian(positions: Array, gradients: Array, d: int) -> tuple[Array, Array]:
    """Return the factor for the first `d` coordinates, and its errors as in `Tilted`."""
    centre = positions[:, :d].mean(axis=0)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(positions[:, :d], rowvar=False)))
    undo = np.linalg.inv(root)
    values, local = (positions[:, :d] - centre) @ undo.T, gradients[:, d:]
    factor, errors = plain = _jackknife(values, values[:, :0])
    few = 8 * local.shape[1] < len(local)
    local = local / np.maximum(local.std(axis=0), 1e-300) if few else local[:, :0]
    try:
        sharper = _jackknife(values, np.hstack([gradients[:, :d] @ root, local]))
    except np.linalg.LinAlgError:
        sharper = plain
    # Stein's identities fail where a density jumps, and then the two estimates disagree.
    chance = np.maximum(np.linalg.norm(errors, axis=0), np.median(np.linalg.norm(errors, axis=0)))
    agree = (np.abs(sharper[0] - factor) < 5.0 * chance).all()
    if agree and (sharper[1] ** 2).sum() < (errors**2).sum():
        factor, errors = sharper
    return gaussian.mapped(factor, root, centre), gaussian.mapped(errors, root, centre)

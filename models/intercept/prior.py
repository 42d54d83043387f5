"""The prior of the varying-intercept regression."""

from dataclasses import dataclass, replace

import numpy as np

from latentzoo.models.common.checks import finite_array, positive_number
from latentzoo.samplers.intercept.records import Prior
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, kw_only=True)
class InterceptPrior:
    """The prior of `varying_intercept`. Fields left as None are weak and scaled to the data.

    Parameters
    ----------
    slope_mean, slope_sd : float, optional
        The slope's normal prior: zero, and ten times sd(y) / sd(x).
    level_mean, level_sd : float, optional
        The normal prior of an average group's height at ``x = level_at``: the mean of `y`, and ten
        times its spread.
    level_at : float, optional
        The mean of `x`. With zero, the level is ``intercept_mean`` itself.
    sigma_scale, intercept_sd_scale : float, optional
        The scales of half-normal priors: 2.5 times sd(y), and that or more if `x` explains
        differences between groups.

    Examples
    --------
    >>> import latentzoo as lz
    >>> prior = lz.InterceptPrior(level_at=0.0, level_mean=0.0, level_sd=5.0)
    >>> model = lz.varying_intercept([1.0, 2.1, 2.9, 4.4], [0, 1, 0, 1], list("aabb"), prior=prior)
    """

    slope_mean: float | None = None
    slope_sd: float | None = None
    level_mean: float | None = None
    level_sd: float | None = None
    level_at: float | None = None
    sigma_scale: float | None = None
    intercept_sd_scale: float | None = None


def resolve_prior(
    prior: InterceptPrior, centre: Array, scale: Array, between: float
) -> InterceptPrior:
    """Fill in and check every field; `between` is the spread of the groups' rough intercepts."""
    defaults = {
        "slope_mean": 0.0,
        "slope_sd": 10.0 * scale[1] / scale[0],
        "level_mean": centre[1],
        "level_sd": 10.0 * scale[1],
        "level_at": centre[0],
        "sigma_scale": 2.5 * scale[1],
        "intercept_sd_scale": 2.5 * max(scale[1], between),
    }
    fields = {}
    for name, default in defaults.items():
        value = default if getattr(prior, name) is None else getattr(prior, name)
        if name.endswith(("_sd", "_scale")):
            value = positive_number(value, f"prior.{name}")
        if finite_array(value, f"prior.{name}").ndim:
            raise ValueError(f"`prior.{name}` is {value!r}. Pass one number.")
        fields[name] = float(value)
    return replace(prior, **fields)


def for_kernels(prior: InterceptPrior | None, centre: Array, scale: Array) -> Prior:
    """Return a resolved prior, or the flat one, in standard units."""
    if prior is None:
        return Prior(np.zeros((2, 2)), np.zeros(2), np.ones(2), np.zeros(2))
    given = vars(prior)
    slope = [scale[1] / scale[0], 0.0]
    level = [scale[1] * (given["level_at"] - centre[0]) / scale[0], scale[1]]
    sd = np.array([given["slope_sd"], given["level_sd"]])
    rows = np.array([slope, level]) / sd[:, None]
    means = np.array([given["slope_mean"], given["level_mean"] - centre[1]]) / sd
    rate = (scale[1] / np.array([given["sigma_scale"], given["intercept_sd_scale"]])) ** 2
    return Prior(rows.T @ rows, rows.T @ means, np.zeros(2), rate)

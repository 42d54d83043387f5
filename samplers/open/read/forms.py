"""How a distribution's density depends on its value and its parameters.

The tables go by exact type, since a subclass may have another density. A distribution from
elsewhere joins in by giving its random variable's class a static method of the same name as one of
the functions here, which takes what the entries of that table take.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import continuous, multivariate, timeseries
from pytensor.graph.basic import Variable
from pytensor.tensor.random import basic

from latentzoo.samplers.open.read.expressions import real


class Normal(NamedTuple):
    """Part of a density: ``residual / sd`` is normal around zero. The fields are expressions."""

    residual: Any
    sd: Any = 1.0
    covariance: Any = None  # along the last axis; by default the identity
    seen: Any = 1.0  # zero where an entry is left out; it must be known
    volume: Any = 0.0  # the log of any further divisor of the whole density
    df: Any = None  # makes each entry Student's t
    applies: Any = 1.0  # zero if, for these data, the density has another form; it must be known


class Rate(NamedTuple):
    """A log density ``count * log(parameter) - weight * parameter ** power``."""

    parameter: Any
    count: Any
    weight: Any
    power: float


class ScalePrior(NamedTuple):
    """A log density of ``s`` between two bounds: ``count * log(s)`` less the other terms."""

    count: Any = 0.0
    linear: Any = None  # times s
    square: Any = None  # times s ** 2
    inverse: Any = None  # over s
    tail: Any = None  # times log(1 + (s / tail_scale) ** 2)
    tail_scale: Any = None
    log_square: Any = None  # times log(s) ** 2
    lower: Any = 0.0
    upper: Any = np.inf


class MatrixPrior(NamedTuple):
    """An inverse Wishart on a covariance, which is the variable or else its inverse."""

    df: Any
    scale: Any
    on_precision: bool = False


def parameters(rv: Variable) -> list[Variable]:
    """Return the parameters of a random variable."""
    op = rv.owner.op
    if getattr(op, "signature", None) is None:
        return list(rv.owner.inputs)
    return list(op.dist_params(rv.owner))


def _look_up(table: dict[type, Callable[..., Any]], name: str, rv: Variable, *first: Any) -> Any:
    kind = type(rv.owner.op)
    function = getattr(kind, name) if name in vars(kind) else table.get(kind)
    if function is None:
        return None
    # A component of a distribution must stay the random variable that it is.
    params = [x if x.dtype == "float64" else real(x) for x in parameters(rv) if hasattr(x, "dtype")]
    return function(*first, *params)


def _matrix_normal(
    value: Any, mean: Any, row_factor: Any, column_factor: Any
) -> list[Normal] | None:
    if value.ndim != 2:
        return None
    white = pt.linalg.solve_triangular(column_factor, (value - mean).T, lower=True, b_ndim=2)
    volume = value.shape[0] * pt.log(pt.diagonal(column_factor)).sum()
    return [Normal(white, covariance=row_factor @ row_factor.T, volume=volume)]


def _both(first: list[Normal] | None, second: list[Normal] | None) -> list[Normal] | None:
    return None if first is None or second is None else first + second


def _random_walk(rv: Variable, value: Any) -> list[Normal] | None:
    start, step = rv.owner.inputs[:2]
    path = pt.moveaxis(value, -1 - start.owner.op.ndim_supp, 0)
    return _both(normal_parts(start, path[:1]), normal_parts(step, path[1:] - path[:-1]))


def _autoregression(rv: Variable, value: Any) -> list[Normal] | None:
    (coef, sd, start), op = rv.owner.inputs[:3], rv.owner.op
    order, shift = op.ar_order, int(op.constant_term)
    shock = value[..., order:] - coef[..., :1] if shift else value[..., order:]
    for lag in range(1, order + 1):
        shock = shock - coef[..., shift + lag - 1, None] * value[..., order - lag : -lag]
    return _both(normal_parts(start, value[..., :order]), [Normal(shock, sd[..., None])])


_NORMAL: dict[type, Callable[..., Any]] = {
    continuous.FlatRV: lambda value: [],
    basic.NormalRV: lambda value, mean, sd: [Normal(value - mean, sd)],
    basic.StudentTRV: lambda value, df, mean, sd: [Normal(value - mean, sd, df=df)],
    basic.CauchyRV: lambda value, mean, sd: [Normal(value - mean, sd, df=1.0)],
    basic.MvNormalRV: lambda value, mean, cov: [Normal(value - mean, covariance=cov)],
    multivariate.MatrixNormalRV: _matrix_normal,
}
_RATES: dict[type, Callable[..., Any]] = {
    basic.PoissonRV: lambda value, rate: Rate(rate, value, 1.0, 1.0),
    basic.ExponentialRV: lambda value, scale: Rate(scale, -1.0, value, -1.0),
    basic.GammaRV: lambda value, shape, scale: Rate(scale, -shape, value, -1.0),
    basic.InvGammaRV: lambda value, shape, scale: Rate(scale, shape, 1 / value, 1.0),
    basic.HalfNormalRV: lambda value, low, sd: Rate(sd, -1.0, (value - low) ** 2 / 2, -2.0),
    basic.LaplaceRV: lambda value, mean, scale: Rate(scale, -1.0, abs(value - mean), -1.0),
}
_SCALE_PRIORS: dict[type, Callable[..., Any]] = {
    continuous.HalfFlatRV: ScalePrior,
    basic.UniformRV: lambda lower, upper: ScalePrior(lower=lower, upper=upper),
    basic.HalfNormalRV: lambda _, sd: ScalePrior(square=0.5 / sd**2),
    basic.ExponentialRV: lambda scale: ScalePrior(linear=1 / scale),
    basic.GammaRV: lambda shape, scale: ScalePrior(shape - 1, linear=1 / scale),
    basic.InvGammaRV: lambda shape, scale: ScalePrior(-shape - 1, inverse=scale),
    continuous.HalfCauchyRV: lambda scale: ScalePrior(tail=1.0, tail_scale=scale),
    continuous.HalfStudentTRV: lambda df, sd: ScalePrior(
        tail=(df + 1) / 2, tail_scale=sd * pt.sqrt(df)
    ),
    basic.LogNormalRV: lambda mean, sd: ScalePrior(mean / sd**2 - 1, log_square=0.5 / sd**2),
    continuous.TruncatedNormalRV: lambda mean, sd, lower, upper: ScalePrior(
        linear=-mean / sd**2, square=0.5 / sd**2, lower=lower, upper=upper
    ),
}
_MATRIX_PRIORS: dict[type, Callable[..., Any]] = {
    multivariate.WishartRV: lambda df, root: MatrixPrior(df, pt.linalg.inv(root @ root.mT), True),
}


def normal_parts(rv: Variable, value: Any) -> list[Normal] | None:
    """Return the parts whose product is the density, if all are normal."""
    if type(rv.owner.op) is timeseries.RandomWalkRV:
        return _random_walk(rv, value)
    if type(rv.owner.op) is timeseries.AutoRegressiveRV:
        return _autoregression(rv, value)
    return _look_up(_NORMAL, "normal_parts", rv, value)


def rate_form(rv: Variable, value: Any) -> Rate | None:
    """Return the density as a function of its rate or scale."""
    return _look_up(_RATES, "rate_form", rv, real(value))


def scale_prior(rv: Variable) -> ScalePrior | None:
    """Return the density as a function of its positive value."""
    return _look_up(_SCALE_PRIORS, "scale_prior", rv)


def matrix_prior(rv: Variable) -> MatrixPrior | None:
    """Return the density of a covariance or a precision."""
    return _look_up(_MATRIX_PRIORS, "matrix_prior", rv)


def binomial_form(rv: Variable) -> tuple[Variable, Variable] | None:
    """Return the trials and the chance of success."""
    if type(rv.owner.op) is basic.BernoulliRV:
        return real(1.0), parameters(rv)[0]
    if type(rv.owner.op) is basic.BinomialRV:
        trials, chance = parameters(rv)
        return real(trials), chance
    return None

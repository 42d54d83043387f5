"""The distribution of the scans around their signal."""

from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from latentzoo.models.common.distributions import SymbolicRV, observed_residual, standard_normal


def predictors(partial: Any, order: int) -> tuple[TensorVariable, TensorVariable]:
    """Return the best prediction from 0 to `order` values, given partial autocorrelations.

    These are (values, region, lag) coefficients, and the share of the variance that each leaves.
    """
    coefs, shares = [pt.zeros_like(partial)], [pt.ones_like(partial[:, 0])]
    for j in range(order):
        shorter, step = coefs[-1][:, :j], partial[:, j, None]
        parts = [shorter - step * shorter[:, ::-1], step, coefs[0][:, j + 1 :]]
        coefs.append(pt.concatenate(parts, axis=1))
        shares.append(shares[-1] * (1.0 - step[:, 0] ** 2))
    return pt.stack(coefs), pt.stack(shares)


def _pushed(new: Any, recent: Any) -> TensorVariable:
    """Put a value before the recent ones, on the last axis, and drop the oldest."""
    return pt.concatenate([new[..., None], recent[..., :-1]], axis=-1)


class AutoregressiveNormalRV(SymbolicRV):
    name = "autoregressive_normal"
    extended_signature = "[rng],[size],(n,q),(o,q,p),(o,q),(n)->[rng],(n,q)"
    _print_name = ("AutoregressiveNormal", "\\operatorname{AutoregressiveNormal}")
    core_dims: ClassVar[list[int]] = [2, 3, 2, 1]

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        mu, coefs, variances, known = params
        if batch:
            raise NotImplementedError(
                "AutoregressiveNormal has no batch dimensions; stack the runs."
            )
        rng, shock = standard_normal(rng, tuple(mu.shape))
        recent = pytensor.scan(
            lambda coef, new, recent: _pushed((coef * recent).sum(axis=1) + new, recent),
            [coefs[known], pt.sqrt(variances[known]) * shock],
            pt.zeros(coefs.shape[1:]),
            return_updates=False,
        )
        return rng, mu + recent[..., 0]


def _kalman_step(
    coef: Any, variance: Any, seen: Any, residual: Any, mean: Any, cov: Any
) -> list[TensorVariable]:
    """Carry each region's recent noise on by one scan, and condition on it where it is seen."""
    cross = (cov * coef[:, None]).sum(axis=2)
    variance = variance + (cross * coef).sum(axis=1)
    guess, column = (coef * mean).sum(axis=1), _pushed(variance, cross)
    cov = _pushed(column, _pushed(cross, cov).mT)
    error, gain = residual - guess, (seen / variance)[:, None] * column
    mean = _pushed(guess, mean) + gain * error[:, None]
    term = -0.5 * seen * (error**2 / variance + pt.log(2 * np.pi * variance))
    return [mean, cov - gain[:, :, None] * column[:, None], term]


class AutoregressiveNormal(Continuous):
    """A mean plus stationary autoregressive noise in each column; values that are NaN are ignored.

    Row ``i`` follows ``known[i]`` rows of its run, counted up to the order. `coefs` and `variances`
    give the prediction from so many, as `predictors` does.
    """

    rv_type = AutoregressiveNormalRV
    rv_op = AutoregressiveNormalRV.rv_op

    @classmethod
    def dist(cls, *params: Any, **kwargs: Any) -> TensorVariable:
        return super().dist(list(params), **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, *others: Any) -> TensorVariable:
        return mu

    def logp(value: Any, mu: Any, coefs: Any, variances: Any, known: Any) -> TensorVariable:
        q, p = coefs.shape[1], coefs.shape[2]
        terms = pytensor.scan(
            _kalman_step,
            [coefs[known], variances[known], *observed_residual(value, mu)],
            [pt.zeros((q, p)), pt.zeros((q, p, p)), None],
            return_updates=False,
        )[2]
        return terms.sum()

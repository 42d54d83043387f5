"""The prior of the latent paths, and a Poisson likelihood that allows gaps."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.linalg import cholesky, solve_triangular

from latentzoo.models.common.distributions import (
    Symbolic,
    SymbolicRV,
    half_log_determinant,
    observed_residual,
    standard_normal,
)
from latentzoo.samplers.open.read.forms import Normal

_LARGEST_LATENT = 1e100
_LARGEST_LOG_RATE = 40.0


class LinearDynamicsRV(SymbolicRV):
    name = "linear_dynamics"
    extended_signature = "[rng],[size],(d,d),(d),(d,d),(d),(),(n)->[rng],(n,d)"
    _print_name = ("LinearDynamics", "\\operatorname{LinearDynamics}")

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        dynamics, drift, cov, initial_mean, initial_var, first = params
        if batch:
            raise NotImplementedError("LinearDynamics has no batch dimensions; stack the trials.")
        rng, shock = standard_normal(rng, (first.shape[0], drift.shape[0]))
        fresh = pt.where(
            first[:, None],
            initial_mean + pt.sqrt(initial_var) * shock,
            drift + shock @ cholesky(cov).T,
        )
        path = pytensor.scan(
            # The prior allows unstable dynamics, whose paths would overflow in a long recording.
            lambda new, restart, old, a: pt.clip(
                new + (1 - restart) * (a @ old), -_LARGEST_LATENT, _LARGEST_LATENT
            ),
            sequences=[fresh, first],
            outputs_info=pt.zeros_like(fresh[0]),
            non_sequences=[dynamics],
            return_updates=False,
        )
        return rng, path

    @staticmethod
    def normal_parts(value: Any, *params: Any) -> list[Normal]:
        dynamics, drift, cov, initial_mean, initial_var, first = params
        (opening,), (later,) = pt.nonzero(first), pt.nonzero(1 - first)
        innovations = value[later] - value[later - 1] @ dynamics.T - drift
        start = Normal(value[opening] - initial_mean, pt.sqrt(initial_var))
        return [start, Normal(innovations, covariance=cov)]


class LinearDynamics(Symbolic):
    """Paths of ``x[t + 1] ~ N(dynamics x[t] + drift, cov)``, restarting wherever `first` is one."""

    rv_type = LinearDynamicsRV

    def support_point(
        rv: Any, size: Any, dynamics: Any, drift: Any, *others: Any
    ) -> TensorVariable:
        return pt.zeros((others[-1].shape[0], drift.shape[0]))

    def logp(
        value: Any,
        dynamics: Any,
        drift: Any,
        cov: Any,
        initial_mean: Any,
        initial_var: Any,
        first: Any,
    ) -> TensorVariable:
        d, factor = value.shape[1], cholesky(cov)
        innovations = value[1:] - value[:-1] @ dynamics.T - drift
        white = solve_triangular(factor, innovations.T, lower=True, b_ndim=2)
        later = -0.5 * (white**2).sum(axis=0) - half_log_determinant(factor)
        opening = ((value - initial_mean) ** 2).sum(axis=1) / initial_var + d * pt.log(initial_var)
        constant = 0.5 * value.size * np.log(2 * np.pi)
        return ((1 - first[1:]) * later).sum() - 0.5 * (first * opening).sum() - constant


class LogPoissonRV(SymbolicRV):
    name = "log_poisson"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("Poisson", "\\operatorname{Poisson}")

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        rate = pt.exp(pt.minimum(params[0], _LARGEST_LOG_RATE))  # NumPy's limit is near e^43
        rng, counts = pt.random.poisson(rate, size=batch, rng=rng, return_next_rng=True)
        return rng, counts.astype("float64")


class LogPoisson(Symbolic):
    """Poisson counts with a given log rate, held as floats so that NaN can mean missing."""

    rv_type = LogPoissonRV

    def support_point(rv: Any, size: Any, log_rate: Any) -> TensorVariable:
        return pt.floor(pt.exp(log_rate))

    def logp(value: Any, log_rate: Any) -> TensorVariable:
        seen, count = observed_residual(value, 0.0)
        log_rate = seen * log_rate
        return count * log_rate - seen * pt.exp(log_rate) - pt.gammaln(count + 1.0)


class LogNegativeBinomialRV(SymbolicRV):
    name = "log_negative_binomial"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("NegativeBinomial", "\\operatorname{NegativeBinomial}")

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        log_rate, dispersion = params
        rng, gain = pt.random.gamma(
            1.0 / dispersion, scale=dispersion, size=batch, rng=rng, return_next_rng=True
        )
        return LogPoissonRV.forward(rng, batch, log_rate + pt.log(gain))


class LogNegativeBinomial(Symbolic):
    """Likewise, with variance ``rate + dispersion * rate**2``."""

    rv_type = LogNegativeBinomialRV

    def support_point(rv: Any, size: Any, log_rate: Any, dispersion: Any) -> TensorVariable:
        return pt.floor(pt.exp(log_rate))

    def logp(value: Any, log_rate: Any, dispersion: Any) -> TensorVariable:
        (seen, count), shape = observed_residual(value, 0.0), 1.0 / dispersion
        log_odds = seen * log_rate + pt.log(dispersion)
        ways = pt.gammaln(count + shape) - pt.gammaln(shape) - pt.gammaln(count + 1.0)
        return seen * (ways + count * log_odds - (count + shape) * pt.softplus(log_odds))

"""The priors of the latents and of their timescales."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.linalg import cholesky, solve_triangular

from latentzoo.models.common.distributions import Symbolic, SymbolicRV, standard_normal
from latentzoo.samplers.open.read.forms import Normal


class ScaledLogitNormalRV(SymbolicRV):
    name = "scaled_logit_normal"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("ScaledLogitNormal", "\\operatorname{ScaledLogitNormal}")

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        median, spread, upper = params
        rng, shock = standard_normal(rng, batch)
        return rng, upper * pt.sigmoid(pt.log(median / (upper - median)) + spread * shock)


class ScaledLogitNormal(Symbolic):
    """A value on (0, upper) whose logit is normal, given by its median, spread and bound."""

    rv_type = ScaledLogitNormalRV

    def support_point(rv: Any, size: Any, median: Any, spread: Any, upper: Any) -> TensorVariable:
        return pt.full(size, median)

    def logp(value: Any, median: Any, spread: Any, upper: Any) -> TensorVariable:
        z = (pt.log(value / (upper - value)) - pt.log(median / (upper - median))) / spread
        stretch = value * (upper - value) / upper * spread * np.sqrt(2 * np.pi)
        return pt.where((value > 0) & (value < upper), -0.5 * z**2 - pt.log(stretch), -np.inf)


def _factors(timescale: Any, white: Any, count: Any) -> TensorVariable:
    """Return the (latent, time, time) Cholesky factors, with timescales in scans."""
    lag = pt.arange(count)[:, None] - pt.arange(count)
    smooth, share = pt.exp(-0.5 * (lag / timescale[:, None, None]) ** 2), white[:, None, None]
    return cholesky((1 - share) * smooth + share * pt.eq(lag, 0))


def _whitened(factors: Any, paths: Any) -> TensorVariable:
    """Turn (run, time, latent) paths into (latent, time, run) white noise."""
    return solve_triangular(factors, paths.transpose(2, 1, 0), lower=True, b_ndim=2)


def _shocks(
    value: Any, timescale: Any, white: Any, past: Any, run: Any, time: Any
) -> tuple[Any, Any]:
    """Return each value's standardised surprise, and its deviation given those before it."""
    lead, count = past.shape[1], time.max() + 1
    factors = _factors(timescale, white, lead + count)
    # Whitening is causal, so the zeros that pad a short run change nothing within it.
    paths = pt.zeros((past.shape[0], count, value.shape[1]))[run, time].set(value)
    noise = _whitened(factors, pt.concatenate([past, paths], axis=1))[:, lead + time, run]
    sd = pt.diagonal(factors, axis1=1, axis2=2)[:, lead + time]
    return noise, sd


class GaussianProcessRV(SymbolicRV):
    name = "gaussian_process"
    extended_signature = "[rng],[size],(m),(m),(r,l,m),(n),(n)->[rng],(n,m)"
    _print_name = ("GaussianProcess", "\\operatorname{GaussianProcess}")

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        timescale, white, past, run, time = params
        if batch:
            raise NotImplementedError("GaussianProcess has no batch dimensions; stack the runs.")
        lead, count = past.shape[1], time.max() + 1
        factors = _factors(timescale, white, lead + count)
        rng, shock = standard_normal(rng, (timescale.shape[0], count, past.shape[0]))
        paths = factors[:, lead:, lead:] @ shock
        if past.type.shape[1] != 0:
            paths += factors[:, lead:, :lead] @ _whitened(factors[:, :lead, :lead], past)
        return rng, paths.transpose(2, 1, 0)[run, time]

    @staticmethod
    def normal_parts(value: Any, *params: Any) -> list[Normal]:
        timescale, white, past, run, time = params
        run, time = run.astype("int64"), time.astype("int64")
        noise, sd = _shocks(value, timescale, white, past, run, time)
        return [Normal(noise, volume=pt.log(sd).sum())]


class GaussianProcess(Symbolic):
    """Independent unit-variance processes in each run, given their (run, time, latent) past.

    The covariance is squared-exponential plus a share of white noise. Row ``i`` of the value is
    at ``time[i]`` of ``run[i]``, and each run's times count up from zero.
    """

    rv_type = GaussianProcessRV

    def support_point(rv: Any, size: Any, timescale: Any, *others: Any) -> TensorVariable:
        return pt.zeros((others[-1].shape[0], timescale.shape[0]))

    def logp(
        value: Any, timescale: Any, white: Any, past: Any, run: Any, time: Any
    ) -> TensorVariable:
        noise, sd = _shocks(value, timescale, white, past, run, time)
        return -(0.5 * noise**2 + pt.log(sd) + 0.5 * np.log(2 * np.pi)).sum()

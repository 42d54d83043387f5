"""Distributions that PyMC lacks."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters, multigammaln
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import CholeskyCovTransform, _default_transform, log
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.linalg import cholesky, solve_triangular
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import normalize_size_param

from latentzoo.samplers.open.read.forms import MatrixPrior, Normal, ScalePrior

_LOG_TWO_PI = np.log(2.0 * np.pi)


def half_log_determinant(factor: TensorVariable) -> TensorVariable:
    """Return half the log determinant of the matrices with these Cholesky factors."""
    return pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)


def _expand(value: TensorVariable, size: TensorVariable, core: int) -> TensorVariable:
    if rv_size_is_none(size):
        return value
    return pt.broadcast_to(value, (*size, *tuple(value.shape)[value.ndim - core :]))


class Bounded(Transform):
    """The logit of a value's place between two constants."""

    name, ndim_supp = "bounded", 0

    def __init__(self, lower: float, upper: float) -> None:
        self.bounds = (float(lower), float(upper))

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        return pt.log(value - self.bounds[0]) - pt.log(self.bounds[1] - value)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        lower, upper = np.array(self.bounds)
        return lower + (upper - lower) * pt.sigmoid(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        return np.log(self.bounds[1] - self.bounds[0]) - pt.softplus(value) - pt.softplus(-value)


class SymbolicRV(SymbolicRandomVariable):
    """A random variable defined by `forward`, the graph that draws from it."""

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        """Return the next generator and a draw with this batch shape."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        tensors = [pt.as_tensor_variable(param) for param in params]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        batch = size
        if rv_size_is_none(size):
            batch = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        outputs = cls.forward(rng, tuple(batch), *tensors)
        return cls(inputs=[rng, size, *tensors], outputs=list(outputs))(rng, size, *tensors)


class Symbolic(Continuous):
    """The distribution of the `SymbolicRV` in `rv_type`, whose parameters it takes in order."""

    def __init_subclass__(cls) -> None:
        if cls.rv_type is not None:
            cls.rv_op = cls.rv_type.rv_op

    @classmethod
    def dist(cls, *params: Any, **kwargs: Any) -> TensorVariable:
        return super().dist(list(params), **kwargs)


def standard_normal(rng: Any, shape: tuple[Any, ...]) -> tuple[Any, TensorVariable]:
    """Return the next generator and standard normal draws."""
    return pt.random.normal(size=shape, rng=rng, return_next_rng=True)


class InverseWishartRV(SymbolicRV):
    name = "inverse_wishart"
    extended_signature = "[rng],[size],(),(d,d)->[rng],(d,d)"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        df, scale = params
        d = scale.shape[-1]
        rng, squares = pt.random.chisquare(
            df[..., None] - pt.arange(d), size=(*batch, d), rng=rng, return_next_rng=True
        )
        rng, below = standard_normal(rng, (*batch, d, d))
        bartlett = pt.tril(below, -1) + pt.sqrt(squares)[..., None] * pt.eye(d)
        root = solve_triangular(bartlett, cholesky(scale).mT, lower=True, b_ndim=2)
        return rng, root.mT @ root

    @staticmethod
    def matrix_prior(df: Any, scale: Any) -> MatrixPrior:
        return MatrixPrior(df, scale)


class InverseWishart(Symbolic):
    """The inverse Wishart distribution, parametrised as `scipy.stats.invwishart`.

    Parameters
    ----------
    df : tensor_like of float
        Degrees of freedom, above the dimension minus one.
    scale : tensor_like of float
        Positive definite scale matrix. The mode is ``scale / (df + d + 1)``.

    Examples
    --------
    >>> import latentzoo as lz, numpy as np, pymc as pm
    >>> with pm.Model():
    ...     cov = lz.InverseWishart("cov", df=5, scale=np.eye(3))
    """

    rv_type = InverseWishartRV

    @classmethod
    def dist(cls, df: Any, scale: Any, **kwargs: Any) -> TensorVariable:
        params = [pt.as_tensor_variable(value).astype("float64") for value in (df, scale)]
        return super().dist(*params, **kwargs)

    def support_point(rv: Any, size: Any, df: Any, scale: Any) -> TensorVariable:
        return _expand(scale / df[..., None, None], size, 2)

    def logp(value: Any, df: Any, scale: Any) -> TensorVariable:
        d = value.shape[-1]
        factor, scale_factor = cholesky(value), cholesky(scale)
        ratio = solve_triangular(factor, scale_factor, lower=True, b_ndim=2)
        density = (
            df * (half_log_determinant(scale_factor) - 0.5 * d * np.log(2.0))
            - (df + d + 1) * half_log_determinant(factor)
            - 0.5 * (ratio**2).sum(axis=(-2, -1))
            - multigammaln(0.5 * df, d)
        )
        return check_parameters(density, df > d - 1, msg="df > d - 1")


class VagueCovarianceRV(RandomVariable):
    name = "vague_covariance"
    signature = "(d,d)->(d,d)"
    dtype = "floatX"
    _print_name = ("Jeffreys", "\\operatorname{Jeffreys}")

    @classmethod
    def rng_fn(cls, rng: Any, guess: Any, size: Any) -> Any:
        raise NotImplementedError(
            "The vague prior is improper and cannot be sampled from. Build the model with the "
            "default prior to make prior predictive draws."
        )

    @staticmethod
    def matrix_prior(guess: Any) -> MatrixPrior:
        return MatrixPrior(0.0, 0.0 * guess)


class VagueVarianceRV(VagueCovarianceRV):
    name = "vague_variance"
    signature = "()->()"

    @staticmethod
    def scale_prior(guess: Any) -> ScalePrior:
        return ScalePrior(count=-1.0)


class VagueCovariance(Continuous):
    """The improper density ``|Sigma|^-(d + 1)/2``. `guess` sets the shape and initial point."""

    rv_op = VagueCovarianceRV()

    @classmethod
    def dist(cls, guess: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor_variable(guess)], **kwargs)

    def support_point(rv: Any, size: Any, guess: Any) -> TensorVariable:
        return guess

    def logp(value: Any, guess: Any) -> TensorVariable:
        return -(value.shape[-1] + 1) * half_log_determinant(cholesky(value))


class VagueVariance(VagueCovariance):
    """The improper density ``1 / variance``."""

    rv_op = VagueVarianceRV()

    def logp(value: Any, guess: Any) -> TensorVariable:
        return -pt.log(value)


@_default_transform.register(InverseWishartRV)
@_default_transform.register(VagueCovarianceRV)
def _covariance_transform(op: Any, rv: TensorVariable) -> Any:
    matrix = rv.owner.inputs[-1]
    return CholeskyCovTransform(n=matrix.type.shape[-1] or matrix.shape[-1])


@_default_transform.register(VagueVarianceRV)
def _variance_transform(op: Any, rv: TensorVariable) -> Any:
    return log


class FlattenedNormalRV(SymbolicRV):
    name = "flattened_normal"
    extended_signature = "[rng],[size],(p,k),(d,d)->[rng],(p,k)"
    _print_name = ("FlattenedNormal", "\\operatorname{FlattenedNormal}")

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        mean, factor = params
        rng, shock = standard_normal(rng, (*batch, factor.shape[-1]))
        return rng, mean + (shock @ factor.mT).reshape((*batch, mean.shape[-2], mean.shape[-1]))

    @staticmethod
    def normal_parts(value: Any, mean: Any, factor: Any) -> list[Normal]:
        offset = value - mean
        flat = offset.reshape((*tuple(offset.shape)[:-2], -1))
        return [Normal(flat, covariance=factor @ factor.mT)]


class FlattenedNormal(Symbolic):
    """A matrix whose rows, laid end to end, are normal with covariance ``factor factor'``."""

    rv_type = FlattenedNormalRV

    def support_point(rv: Any, size: Any, mean: Any, factor: Any) -> TensorVariable:
        return _expand(mean, size, 2)

    def logp(value: Any, mean: Any, factor: Any) -> TensorVariable:
        offset = value - mean
        flat = offset.reshape((*tuple(offset.shape)[:-2], factor.shape[-1]))
        white = solve_triangular(factor, flat, lower=True, b_ndim=1)
        return -0.5 * (white**2 + _LOG_TWO_PI).sum(axis=-1) - half_log_determinant(factor)


def observed_residual(value: Any, mean: Any) -> tuple[TensorVariable, TensorVariable]:
    """Mask before subtracting, so that no NaN reaches the gradient."""
    missing = pt.isnan(value)
    seen = pt.where(missing, 0.0, 1.0)  # PyTensor's rewrites fail on products with booleans
    return seen, seen * (pt.where(missing, 0.0, value) - mean)


class IncompleteNormalRV(SymbolicRV):
    name = "incomplete_normal"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("Normal", "\\operatorname{Normal}")

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        rng, shock = standard_normal(rng, batch)
        return rng, params[0] + params[1] * shock

    @staticmethod
    def normal_parts(value: Any, mu: Any, sigma: Any) -> list[Normal]:
        seen, residual = observed_residual(value, mu)
        return [Normal(residual, sigma, seen=seen)]


class IncompleteNormal(Symbolic):
    """A normal distribution whose density ignores values that are NaN."""

    rv_type = IncompleteNormalRV

    def support_point(rv: Any, size: Any, mu: Any, sigma: Any) -> TensorVariable:
        return _expand(mu + 0.0 * sigma, size, 0)

    def logp(value: Any, mu: Any, sigma: Any) -> TensorVariable:
        seen, residual = observed_residual(value, mu)
        return -0.5 * (residual / sigma) ** 2 - seen * (pt.log(sigma) + 0.5 * _LOG_TWO_PI)


def _without_gaps(cov: Any, seen: Any) -> TensorVariable:
    """Make each missing entry an independent standard normal, which adds nothing at zero."""
    return pt.where(seen[..., None] * seen[..., None, :], cov, pt.eye(cov.shape[-1]))


class IncompleteMvNormalRV(SymbolicRV):
    name = "incomplete_multivariate_normal"
    extended_signature = "[rng],[size],(d),(d,d)->[rng],(d)"
    _print_name = ("MvNormal", "\\operatorname{MvNormal}")

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        mu, cov = params
        rng, shock = standard_normal(rng, (*batch, mu.shape[-1]))
        return rng, mu + pt.matvec(cholesky(cov), shock)

    @staticmethod
    def normal_parts(value: Any, mu: Any, cov: Any) -> list[Normal]:
        seen, residual = observed_residual(value, mu)
        return [Normal(residual, covariance=_without_gaps(cov, seen))]


class IncompleteMvNormal(Symbolic):
    """A multivariate normal whose density is the marginal of the entries that are not NaN."""

    rv_type = IncompleteMvNormalRV

    def support_point(rv: Any, size: Any, mu: Any, cov: Any) -> TensorVariable:
        return _expand(mu, size, 1)

    def logp(value: Any, mu: Any, cov: Any) -> TensorVariable:
        seen, residual = observed_residual(value, mu)
        factor = cholesky(_without_gaps(cov, seen))
        white = solve_triangular(factor, residual, lower=True, b_ndim=1)
        return -0.5 * (white**2 + seen * _LOG_TWO_PI).sum(axis=-1) - half_log_determinant(factor)

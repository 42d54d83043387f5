"""The distribution of the scans around their signal."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.linalg import cholesky, solve_triangular

from latentzoo.models.common.custom import recursion
from latentzoo.models.common.distributions import (
    Symbolic,
    SymbolicRV,
    half_log_determinant,
    observed_residual,
    standard_normal,
)
from latentzoo.samplers.open.read.forms import Normal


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


def _whitened(value: Any, mu: Any, coefs: Any, variances: Any, known: Any) -> tuple[Any, Any, Any]:
    """Return which values are there, the filters, and the filtered residuals with zeros in gaps."""
    (seen, residual), p = observed_residual(value, mu), coefs.shape[2]
    filters = pt.concatenate([pt.ones_like(variances)[..., None], -coefs], axis=2)
    filters = (filters / pt.sqrt(variances)[..., None])[known]  # (row, region, lag)
    earlier = pt.maximum(pt.arange(known.shape[0])[:, None] - pt.arange(p + 1), 0)
    white = (filters * residual[earlier].mT).sum(axis=2)
    return seen, filters, white


class AutoregressiveNormalRV(SymbolicRV):
    name = "autoregressive_normal"
    extended_signature = "[rng],[size],(n,q),(o,q,p),(o,q),(n)->[rng],(n,q)"
    _print_name = ("AutoregressiveNormal", "\\operatorname{AutoregressiveNormal}")

    @staticmethod
    def forward(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        mu, coefs, variances, known = params
        if batch:
            raise NotImplementedError(
                "AutoregressiveNormal has no batch dimensions; stack the runs."
            )
        rng, shock = standard_normal(rng, tuple(mu.shape))
        return rng, mu + recursion(pt.sqrt(variances[known]) * shock, coefs[known].mT)

    @staticmethod
    def normal_parts(value: Any, mu: Any, coefs: Any, variances: Any, known: Any) -> list[Normal]:
        known = known.astype("int64")
        seen, _, errors = _whitened(value, mu, coefs, pt.ones(variances.shape), known)
        return [Normal(errors, pt.sqrt(variances)[known], applies=seen.min())]


def _integrate_gaps(seen: Any, filters: Any, white: Any) -> TensorVariable:
    """Return what integrating over the gaps adds to each column's density with zeros in them.

    The whitened values are linear in the missing ones, which gives each column a Gaussian integral.
    Columns with fewer gaps are padded with integrals of one.
    """
    (_, q, taps), most = tuple(filters.shape), pt.maximum((1.0 - seen).sum(axis=0).max(), 1.0)
    time = pt.argsort(seen, axis=0)[: most.astype("int64")].T  # (region, gap)
    region, lag = pt.arange(q)[:, None, None], pt.arange(taps)
    missing, later = 1.0 - seen[time, region[..., 0]], time[..., None] + lag
    within = pt.minimum(later, seen.shape[0] - 1)
    effect = pt.where(later < seen.shape[0], filters[within, region, lag], 0.0) * missing[..., None]
    other_lag = later[:, :, None] - time[:, None, :, None]  # (region, gap, other gap, lag)
    others = pt.arange(time.shape[1])[:, None]
    shared = effect[region[..., None], others, pt.clip(other_lag, 0, taps - 1)]
    shared = pt.where((other_lag >= 0) & (other_lag < taps), shared, 0.0)
    padding = pt.eye(time.shape[1]) * (1.0 - missing[..., None])
    root = cholesky((effect[:, :, None] * shared).sum(axis=3) + padding)
    pull = (effect * white[within, region]).sum(axis=2)
    gain = solve_triangular(root, pull, lower=True, b_ndim=1)
    return 0.5 * (gain**2).sum(axis=1) - half_log_determinant(root)


class AutoregressiveNormal(Symbolic):
    """A mean plus stationary autoregressive noise in each column; values that are NaN are ignored.

    Row ``i`` follows ``known[i]`` rows of its run, counted up to the order. `coefs` and `variances`
    give the prediction from so many, as `predictors` does. Each value's term is its density given
    the earlier ones; around gaps only the sum of a column's terms has a meaning.
    """

    rv_type = AutoregressiveNormalRV

    def support_point(rv: Any, size: Any, mu: Any, *others: Any) -> TensorVariable:
        return mu

    def logp(value: Any, mu: Any, coefs: Any, variances: Any, known: Any) -> TensorVariable:
        seen, filters, white = _whitened(value, mu, coefs, variances, known)
        terms = -0.5 * (white**2 + pt.log(variances)[known] + seen * np.log(2 * np.pi))
        share = (1.0 - seen) / pt.maximum((1.0 - seen).sum(axis=0), 1.0)
        return terms + share * _integrate_gaps(seen, filters, white)

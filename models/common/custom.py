"""Array-valued random variables written as a forward map and a density."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable


def standard_logp(white: Any) -> TensorVariable:
    """Return the joint log density of standard normal values."""
    return -0.5 * (white**2 + np.log(2 * np.pi)).sum()


def recursion(shocks: Any, weights: Any) -> TensorVariable:
    """Return ``x[t] = shocks[t] + sum_l weights[t, l] x[t - 1 - l]``, capped to stay finite."""

    def step(shock: Any, weight: Any, past: Any) -> Any:
        new = pt.clip(shock + (weight * past).sum(axis=0), -1e100, 1e100)
        return pt.specify_shape(pt.concatenate([new[None], past[:-1]]), past.type.shape)

    start = pt.zeros((weights.shape[1], shocks.shape[1]))
    return pytensor.scan(step, [shocks, weights], start, return_updates=False)[:, 0]


def array_variable(
    name: str, params: list[Any], draw: Any, logp: Any, label: str, parts: Any = None, **kwargs: Any
) -> TensorVariable:
    """Add an array-valued variable whose first parameter is its mean.

    `parts` takes the arguments of `logp`, and states the same density as `forms.Normal` parts.
    """
    params = [pt.as_tensor(param) for param in params]
    cores = [",".join(f"d{i}_{j}" for j in range(param.ndim)) for i, param in enumerate(params)]
    variable = pm.CustomDist(
        name,
        *params,
        dist=lambda *args: draw(pm.Normal.dist(size=args[0].shape), *args[:-1]),
        logp=logp,
        support_point=lambda rv, size, mean, *_: mean,
        signature=",".join(f"({core})" for core in cores) + f"->({cores[0]})",
        class_name=label,
        **kwargs,
    )
    if parts is not None:  # PyMC makes a class for each such variable
        type(variable.owner.op).normal_parts = staticmethod(parts)
    return variable

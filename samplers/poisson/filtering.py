"""The point-process filter (Eden et al. 2004), as a first guess at the latents."""

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.drivers.compiling import entry_point
from latentzoo.samplers.kernels.dense import (
    Array,
    add,
    add_outer,
    apply,
    inner,
    invert,
    product,
    transpose,
)

_LARGEST_UPDATE = 2.0  # in any log rate; the linearisation means nothing further out


@entry_point
def filtered_path(
    counts: Array,
    seen: NDArray[np.bool_],
    first: NDArray[np.bool_],
    loading: Array,
    baseline: Array,
    dynamics: Array,
    drift: Array,
    process_cov: Array,
    initial_mean: Array,
    initial_var: float,
) -> Array:
    """Return the filtered means, linearising the rates at each prediction."""
    (n, neurons), d = counts.shape, drift.shape[0]
    out, mean, cov = np.empty((n, d)), np.zeros(d), np.zeros((d, d))
    turned = transpose(dynamics)
    for t in range(n):
        if first[t]:
            mean, cov = initial_mean.copy(), np.zeros((d, d))
        else:
            mean, cov = apply(dynamics, mean), product(product(dynamics, cov), turned)
            add(cov, 1.0, process_cov)
        for a in range(d):
            if first[t]:
                cov[a, a] = initial_var
            else:
                mean[a] += drift[a]
        precision, gradient = invert(cov), np.zeros(d)
        for a in range(d):
            precision[a, a] += 1e-4  # keeps unstable dynamics finite through a long gap
        for i in range(neurons):
            if seen[t, i]:
                rate = np.exp(min(baseline[i] + inner(loading[i], mean), 15.0))
                add_outer(precision, rate, loading[i], loading[i])
                for a in range(d):
                    gradient[a] += (counts[t, i] - rate) * loading[i, a]
        cov = invert(precision)
        update, largest = apply(cov, gradient), _LARGEST_UPDATE
        for i in range(neurons):
            largest = max(largest, abs(inner(loading[i], update)))
        for a in range(d):
            mean[a] += update[a] * _LARGEST_UPDATE / largest
            out[t, a] = mean[a]
    return out

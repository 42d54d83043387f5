"""The forms of the hemodynamic kernel, each a function of a region's unconstrained shape."""

import numpy as np
from scipy.special import digamma, gammaln

from latentzoo.samplers.kernels.dense import Array

CANONICAL = np.array([5.0, 15.0, 1.0, 1.0, 6.0, 0.0])
"""SPM's response: modes and scales of the peak and the undershoot, their ratio, and the onset."""

# The size of a smooth kernel's departure from the canonical one at lag zero, in curvature
# (1 / s^2.5) and in height (1 / s), and the seconds over which both fade. They are close to the
# values under which draws from the double gamma's prior are most probable.
_CURVATURE, _HEIGHT, _FADING = 0.03, 0.3, 7.0


def double_gamma(lags: Array, parameters: Array) -> tuple[Array, Array]:
    """Return (..., L) kernels that sum to one, and their (..., L, 6) slopes in the logs."""
    peak, dip, peak_scale, dip_scale, ratio, onset = np.moveaxis(parameters, -1, 0)[..., None]
    begun = lags > onset
    u = np.where(begun, lags - onset, 1.0)

    def gamma(mode: Array, scale: Array) -> tuple[Array, Array, Array, Array]:
        power, log_u = mode / scale, np.log(u / scale)
        density = begun * np.exp(power * log_u - u / scale - gammaln(power + 1.0)) / scale
        by_mode = density * power * (log_u - digamma(power + 1.0))
        by_scale = density * (u / scale - power - 1.0) - by_mode
        return density, by_mode, by_scale, density * onset * (1.0 / scale - power / u)

    up, down = gamma(peak, peak_scale), [-a / ratio for a in gamma(dip, dip_scale)]
    slopes = np.stack([up[1], down[1], up[2], down[2], -down[0], up[3] + down[3]], axis=-1)
    total = (up[0] + down[0]).sum(axis=-1, keepdims=True)
    kernel = (up[0] + down[0]) / total
    slopes -= kernel[..., None] * slopes.sum(axis=-2, keepdims=True)
    return kernel, slopes / total[..., None]


def smooth_basis(lags: Array) -> Array:
    """Return the (L, L - 1) matrix that turns white noise into a departure that sums to zero.

    The prior penalises second differences, with the kernel at rest beyond both ends, and gently
    the size of the departure; both more at long lags. Columns come in order of size.
    """
    count, dt = len(lags), lags[1]
    envelope = np.exp(-np.minimum(lags, 32.0) / _FADING)
    differences = np.diff(np.eye(count + 2)[:, 1:-1], 2, axis=0)
    second = differences / (dt**3 * _CURVATURE * envelope[:, None])
    precision = dt * second.T @ second + np.diag(dt / 4.0 / (dt * _HEIGHT * envelope) ** 2)
    cov = np.linalg.inv(precision)
    cov -= np.outer(cov.sum(axis=0), cov.sum(axis=0)) / cov.sum()
    values, vectors = np.linalg.eigh(cov)
    basis = (vectors * np.sqrt(np.abs(values)))[:, :0:-1]
    return basis * np.sign(np.exp(-lags / 5.0) @ basis)


class Kernels:
    """One form of kernel: "double_gamma", "smooth" or "fixed"."""

    def __init__(self, form: str, lags: Array, taps: Array, basis: Array) -> None:
        self.form, self.lags, self.taps, self.basis = form, lags, taps, basis
        self.size = 6 if form == "double_gamma" else basis.shape[1]

    def __call__(self, shape: Array) -> tuple[Array, Array]:
        """Return (..., q, L) kernels, and their derivatives with respect to the shapes."""
        if self.form == "double_gamma":
            return double_gamma(self.lags, np.exp(shape))
        kernels = self.taps + shape @ self.basis.T
        return kernels, np.broadcast_to(self.basis, (*kernels.shape, self.size))

"""A blind separation with its data centred, and its parameters as plain matrices."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.serial.problem import SerialProblem


class Parameters(NamedTuple):
    """All but the sources; or a gradient with respect to each of these."""

    coef: Array  # (p, k), with the intercept of the centred data
    noise: Array  # (p, p)
    ar: Array  # (m, order); Student sources have no lags


def is_blind(problem: SerialProblem) -> bool:
    """Whether these kernels apply."""
    options = problem.options
    related = problem.delayed or problem.varies or options.noise_rows is not None
    gaps_in_full_noise = problem.prior.full_noise and problem.gaps.any()
    return options.sources != "gaussian" and not related and not gaps_in_full_noise


class BlindProblem:
    """The columns of `known` are ``U``, ``S0`` if it is not zero, and ``X`` with zeros for gaps."""

    def __init__(self, serial: SerialProblem) -> None:
        self.serial, plain = serial, serial.plain
        self.n, self.p, self.q, self.m = serial.n, serial.p, serial.q, serial.m
        self.student, self.df = serial.options.sources == "student", serial.options.student_df
        self.order = 0 if self.student else serial.options.ar_order
        self.gaps, self.full_noise = serial.gaps, plain.prior.full_noise
        counts = np.maximum((~self.gaps).sum(axis=0), 1)
        self.data_mean = np.nansum(plain.data, axis=0) / counts
        self.design_mean = np.append(0.0, plain.design[:, 1:].mean(axis=0))
        centred = plain.centred(self.data_mean, self.design_mean)
        self.prior, self.source_mean = centred.prior, plain.source_mean
        offsets = [self.source_mean] if self.source_mean.any() else []
        self.known = np.hstack([centred.design, *offsets, np.nan_to_num(centred.data)])
        self.fixed = self.known.shape[1] - self.p  # the columns before the data
        trials = serial.trials
        self.left = np.minimum(trials.lengths[trials.of_row] - trials.position - 1, self.order)
        self.gappy = np.flatnonzero(self.gaps.any(axis=1))
        missing, pattern = np.unique(self.gaps[self.gappy], axis=0, return_inverse=True)
        self.seen = ~np.vstack([np.zeros(self.p, dtype=bool), missing])  # by pattern
        self.pattern = np.zeros(self.n, dtype=np.int64)
        self.pattern[self.gappy] = 1 + pattern.ravel()

    @cached_property
    def _gram(self) -> Array:
        return self.known.T @ self.known

    def filled(self, missing: Array) -> tuple[Array, Array]:
        """Return `known` with its gaps filled by centred values, and its Gram matrix."""
        if not missing.size:
            return self.known, self._gram
        known = self.known.copy()
        known[:, self.fixed :][self.gaps] = missing
        return known, known.T @ known

    def parameters(self, state: State) -> Parameters:
        """Read the model's variables."""
        coef = np.hstack([state["coef"], state["loading"]])
        coef[:, 0] += state["coef"] @ self.design_mean - self.data_mean
        noise = state["noise_cov"] if self.full_noise else np.diag(state["noise_var"])
        return Parameters(coef, noise, state.get("ar_coef", np.empty((self.m, 0))))

    def named(self, parameters: Parameters, missing: Array) -> State:
        """Invert `parameters`, and add the centred `missing` entries."""
        coef, noise = parameters.coef[:, : self.q].copy(), parameters.noise
        coef[:, 0] -= coef @ self.design_mean - self.data_mean
        state = {"coef": coef, "loading": parameters.coef[:, self.q :]}
        state |= {"noise_cov": noise} if self.full_noise else {"noise_var": np.diag(noise).copy()}
        state |= {} if self.student else {"ar_coef": parameters.ar}
        if missing.size:
            state["missing"] = missing + self.data_mean[np.nonzero(self.gaps[self.gappy])[1]]
        return state

    def to_residuals(self, parameters: Parameters) -> Array:
        """Return the matrix that takes `known` to ``X - U B' - S0 L'``."""
        return np.vstack([-parameters.coef[:, : self.fixed].T, np.eye(self.p)])

    def expected_gaps(self, parameters: Parameters, deviation: Array) -> Array:
        """Return the signal in the rows that have gaps, given ``D``."""
        coef, rows = parameters.coef, self.gappy
        known = self.known[rows, : self.fixed] @ coef[:, : self.fixed].T
        return known + deviation[rows] @ coef[:, self.q :].T

    def precision(self, noise: Array) -> tuple[Array, float]:
        """Return ``Sigma^-1``, and the log determinant of ``Sigma``."""
        if self.full_noise:
            return np.linalg.inv(noise), float(np.linalg.slogdet(noise)[1])
        return np.diag(1.0 / noise.diagonal()), float(np.log(noise.diagonal()).sum())

    @cached_property
    def noise_scale(self) -> Array:
        """The prior's scale, as a matrix."""
        scale = self.prior.noise_scale
        return scale if self.full_noise else np.diag(scale[:, 0])

    @cached_property
    def noise_power(self) -> Array:
        """Twice the power of the noise's determinant in the prior, for each channel."""
        columns = (self.q + self.m) * self.serial.conjugate
        return self.prior.noise_df + (self.p if self.full_noise else 1) + 1.0 + columns

    def log_prior(self, parameters: Parameters) -> tuple[float, Parameters]:
        """Return the prior's log density, less a constant, and its gradient."""
        (coef, noise, ar), own = parameters, self.prior.coef_precision
        (precision, log_size), offset = self.precision(noise), coef - self.prior.coef_mean
        scale, power = self.noise_scale, self.noise_power
        if self.serial.conjugate:
            scale, pull = scale + offset @ own[0] @ offset.T, precision @ offset @ own[0]
            misfit = 0.0
        else:
            pull = (own @ offset.reshape(len(own), -1, 1)).reshape(offset.shape)
            misfit = float(np.vdot(pull, offset))
        volume = power[0] * log_size if self.full_noise else power @ np.log(noise.diagonal())
        ar_pull = ar / self.serial.options.ar_var
        value = -0.5 * (volume + misfit + np.vdot(precision, scale) + np.vdot(ar, ar_pull))
        slope = 0.5 * (precision @ scale @ precision - power * precision)
        return float(value), Parameters(-pull, slope, -ar_pull)

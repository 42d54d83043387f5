"""The parameters as one vector, and about how well the data determine it."""

import numpy as np
from scipy.linalg import solve_triangular

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.blind.moments import Moments
from latentzoo.samplers.linear.blind.problem import BlindProblem, Parameters

MOST_COORDINATES = 6000
"""Past so many, a matrix with a row and a column for each costs more than it saves."""
_TURNING = 0.05  # information on an angle in each row; normal sources would give none


class Coordinates:
    """``C``, the noise's Cholesky factor with the log of its diagonal, then the lags; no units."""

    def __init__(self, problem: BlindProblem) -> None:
        self.problem, p = problem, problem.p
        self.channel = problem.serial.plain.guess.channel_scale
        design = np.sqrt(np.mean(problem.known[:, : problem.q] ** 2, axis=0))
        columns = np.append(np.where(design > 0, design, 1.0), np.ones(problem.m))
        self.units = self.channel[:, None] / columns
        self.entries = np.tril_indices(p) if problem.full_noise else np.diag_indices(p)
        self.diagonal = self.entries[0] == self.entries[1]
        self.noise = slice(self.units.size, self.units.size + len(self.diagonal))
        self.size = self.noise.stop + problem.m * problem.order
        self.loading = np.arange(self.units.size).reshape(p, -1)[:, problem.q :]
        self.powers = 2.0 + np.arange(p)[::-1] * problem.full_noise

    def pack(self, parameters: Parameters) -> Array:
        """Return the vector."""
        entries = (np.linalg.cholesky(parameters.noise) / self.channel[:, None])[self.entries]
        entries[self.diagonal] = np.log(entries[self.diagonal])
        coef = parameters.coef / self.units
        return np.concatenate([coef.ravel(), entries, parameters.ar.ravel()])

    def _factor(self, vector: Array) -> Array:
        factor, entries = np.zeros((self.problem.p,) * 2), vector[self.noise].copy()
        entries[self.diagonal] = np.exp(entries[self.diagonal])
        factor[self.entries] = entries
        return factor * self.channel[:, None]

    def unpack(self, vector: Array) -> Parameters:
        """Invert `pack`."""
        coef, factor = vector[: self.noise.start].reshape(self.units.shape), self._factor(vector)
        ar = vector[self.noise.stop :].reshape(self.problem.m, self.problem.order)
        return Parameters(coef * self.units, factor @ factor.T, ar)

    def with_prior(
        self, vector: Array, parameters: Parameters, value: float, slope: Parameters
    ) -> tuple[float, Array]:
        """Add the prior to a log likelihood, and return the gradient as a vector."""
        (prior, pull), factor = self.problem.log_prior(parameters), self._factor(vector)
        by_factor = 2.0 * ((slope.noise + pull.noise) @ factor)[self.entries]
        by_factor *= np.where(self.diagonal, factor[self.entries], self.channel[self.entries[0]])
        parts = [(slope.coef + pull.coef) * self.units, by_factor, slope.ar + pull.ar]
        return value + prior, np.concatenate([part.ravel() for part in parts])

    def log_jacobian(self, vector: Array) -> tuple[float, Array]:
        """Return what a density gains in these coordinates, and its gradient."""
        slope = np.zeros(self.size)
        slope[self.noise][self.diagonal] = self.powers
        return float(slope @ vector), slope

    def whitener(self, parameters: Parameters, moments: Moments) -> Array:
        """Return ``W`` such that ``W W'`` is about the posterior's covariance.

        It comes from the information that normal sources with no memory would give.
        """
        problem, n, p, q = self.problem, self.problem.n, self.problem.p, self.problem.q
        variance = np.maximum(moments.design.diagonal()[q:] / n, 1e-6)
        loading = parameters.coef[:, q:] / self.channel[:, None]
        noise = parameters.noise / np.outer(self.channel, self.channel)
        inverse = np.linalg.inv(loading * variance @ loading.T + noise)
        gain, k = inverse @ loading * variance, self.units.shape[1]
        coef = np.zeros((p, k, p, k))
        coef[:, q:, :, q:] = np.einsum("ij,ab->iajb", inverse, gain.T @ loading * variance)
        coef[:, q:, :, q:] += (1.0 - _TURNING) * np.einsum("ib,ja->iajb", gain, gain)
        sizes = self.channel[0] / self.units[0, :q]
        design = moments.design[:q, :q] / np.outer(sizes, sizes) / n
        lasting = 1.0 / np.maximum((1.0 - parameters.ar.sum(axis=1)) ** 2, 1.0 / n)
        slow = np.linalg.inv(loading * np.maximum(lasting, variance) @ loading.T + noise)
        coef[:, :q, :, :q] = np.einsum("ij,ab->iajb", slow, design)

        information = np.zeros((self.size, self.size))
        information[: p * k, : p * k] = n * coef.reshape(p * k, -1)
        # Entry (i, j) of the factor changes the covariance by e_i v' + v e_i', with v its column.
        factor, (row, column) = np.linalg.cholesky(noise), self.entries
        columns = factor[:, column] * np.where(self.diagonal, factor[row, column], 1.0)
        solved = inverse @ columns
        own = inverse[np.ix_(row, row)] * (columns.T @ solved) + solved[row] * solved[row].T
        information[self.noise, self.noise] = n * own
        mixed = inverse[:, None, row] * (gain.T @ columns) + solved[:, None] * gain[row].T
        mixed = n * (1.0 - 0.5 * _TURNING) * mixed.reshape(-1, len(row))
        information[self.loading.ravel(), self.noise] = mixed
        information[self.noise, self.loading.ravel()] = mixed.T
        lags = self.noise.stop + np.arange(problem.m * problem.order).reshape(problem.m, -1)
        information[lags[:, :, None], lags[:, None]] = moments.lagged[:, 1:, 1:]
        information += np.diag(self._least_information(parameters))
        return solve_triangular(np.linalg.cholesky(information), np.eye(self.size), lower=True).T

    def _least_information(self, parameters: Parameters) -> Array:
        """Return the diagonal of the prior's."""
        problem, own = self.problem, np.diagonal(self.problem.prior.coef_precision, 0, 1, 2)
        noise = parameters.noise.diagonal()
        coef = own / noise[:, None] if problem.serial.conjugate else own.reshape(problem.p, -1)
        held = 2.0 * (1.0 + problem.noise_scale.diagonal() / noise)[self.entries[0]]
        held /= np.where(self.diagonal, 1.0, (noise / self.channel**2)[self.entries[0]])
        lags = np.full(problem.m * problem.order, 1.0 / problem.serial.options.ar_var)
        return np.concatenate([(coef * self.units**2).ravel(), held, lags])

"""The varying intercept in pieces, for expectation propagation."""

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import State
from latentzoo.samplers.ep import gaussian
from latentzoo.samplers.ep.prior import first_factor
from latentzoo.samplers.ep.problem import Partitioned, Setup
from latentzoo.samplers.ep.site import Site, Tilted
from latentzoo.samplers.intercept.problem import Problem, intercept_conditional
from latentzoo.samplers.intercept.quadrature import posterior_moments
from latentzoo.samplers.intercept.records import Sums
from latentzoo.samplers.kernels.dense import Array


def balanced_sites(sizes: Array, sites: int) -> list[np.ndarray]:
    """Deal whole groups to sites, the largest first, each to the site with the fewest rows."""
    rows, site_of = np.zeros(sites), np.empty(len(sizes), dtype=int)
    for j in np.argsort(-sizes, kind="stable"):
        site_of[j] = np.argmin(rows)
        rows[site_of[j]] += sizes[j]
    return [np.flatnonzero(site_of == k) for k in range(sites)]


class _QuadratureSite(Site):
    def __init__(self, partition: tuple[Sums, Array]) -> None:
        self.sums, self.guess = partition

    def describe(self) -> Array:
        return np.append(self.sums.within, self.sums.size @ self.sums.y)

    def tilted(self, cavity: Array, state: State, rng: Generator) -> tuple[Tilted, State]:
        factor = gaussian.from_moments(*posterior_moments(self.sums, cavity, self.guess))
        return Tilted(factor, np.zeros((1, *factor.shape))), state

    def local_draws(self, cavity: Array, shared: Array, state: State, rng: Generator) -> Array:
        mean, variance = intercept_conditional(self.sums, shared)
        return rng.normal(mean, np.sqrt(variance))


class PartitionedIntercept(Partitioned):
    """Sites of whole groups, with tilted moments by quadrature."""

    moments, default_tolerance = "quadrature", 1e-3

    def __init__(self, problem: Problem, sites: int) -> None:
        self.problem, self.groups = problem, balanced_sites(problem.sums.size, sites)
        self.factory, self.coordinates = _QuadratureSite, problem.to_user
        self.partitions = {
            k: (problem.sums.select(groups, problem.products[groups].sum(axis=0)), problem.guess)
            for k, groups in enumerate(self.groups)
        }

    def setup(self, descriptions: list[Array]) -> Setup:
        problem, sites = self.problem, len(self.groups)
        factors = np.zeros((sites + 1, 4, 5))
        if problem.prior.rate.any() or problem.prior.precision.any():
            factors[-1] = first_factor(problem.log_prior, problem.guess * [0, 1, 0, 1])
            factors[-1, 1::2, 1:4:2] = np.maximum(factors[-1, 1::2, 1:4:2], 0.5 * np.eye(2))
            factors[-1] = gaussian.from_precision(problem.guess, factors[-1, :, :-1])
        else:  # the reference start: mean zero and covariance 100 I / K, in the user's units
            matrix, offset = problem.to_user
            factors[:-1] = gaussian.from_precision(
                -np.linalg.solve(matrix, offset), sites / 100 * matrix.T @ matrix
            )
        fingerprint = np.concatenate(
            [*descriptions, *map(np.ravel, problem.prior), problem.centre, problem.scale]
        )
        names = ["slope", "sigma_log__", "intercept_mean", "intercept_sd_log__"]
        return Setup(names, problem.log_prior, factors, fingerprint)

    def named(self, shared: Array, local: list[Array]) -> State:
        order = np.argsort(np.concatenate(self.groups))
        return self.problem.named(shared, np.concatenate(local, axis=-1)[..., order])


def exact_moments(problem: Problem) -> tuple[Array, Array]:
    """Return the full posterior's mean and covariance of the shared parameters, in user units."""
    prior, factor = problem.prior, np.zeros((4, 5))
    factor[::2, :4:2], factor[::2, 4] = prior.precision, prior.shift
    mean, cov = posterior_moments(
        problem.sums,
        factor,
        problem.guess,
        lambda logs: problem.log_prior(np.insert(logs, [0, 1], 0.0, axis=1)),
    )
    matrix, offset = problem.to_user
    return matrix @ mean + offset, matrix @ cov @ matrix.T

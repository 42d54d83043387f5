"""The latents as ``mean + factor^-T noise``, under a Gaussian that depends on the parameters.

Given the latents, ``Q`` is known to ``1 / sqrt(n)``, although the counts say far less about it.
With the noise held in their place, the latents follow the parameters, which can then move about as
far as if the latents were integrated out. The Gaussian affects only how far: densities are exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.padded import pad, thin_cross, thin_product
from latentzoo.samplers.poisson.likelihood import Sums
from latentzoo.samplers.poisson.paths import PathPrior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Indices, Parameters, Paths, Tuning


def _summer(group: Indices, count: int) -> csr_array:
    """Return the matrix that adds up rows by group."""
    return csr_array((np.ones(len(group)), (group, np.arange(len(group)))), (count, len(group)))


class Evidence:
    """A Gaussian stand-in for the counts, whose curvature depends only on the node.

    Its mean needs sums over the bins of one node and one cell, which is called a key.
    """

    def __init__(
        self, problem: Problem, state: Parameters, log_rates: Array, slopes: Array, weights: Array
    ) -> None:
        design, (nodes, _) = problem.design, problem.data.shared_nodes
        self.weights = pad(_summer(nodes.of_row, len(nodes.parent)) @ weights)
        self.weights /= np.bincount(nodes.of_row)[:, None]
        self.mean_weights = pad(weights.mean(axis=0))
        self.coef = pad(state.effects[:, : design.n_covariates].T)
        rest = pad(log_rates) - design.covariates @ self.coef
        self.pull = pad(slopes) + self.weights[nodes.of_row] * rest
        cells = len(design.parts) * len(design.basis)
        keys, self.key = np.unique(nodes.of_row * cells + design.cell, return_inverse=True)
        node, self.cell = np.divmod(keys, cells)
        self.key_weights, self.covariates = self.weights[node], design.covariates
        self.by_key, self.by_cell = _summer(self.key, len(keys)), _summer(self.cell, cells)

    def terms(self, tuning: Tuning) -> tuple[Array, Array]:
        """Return the padded information in each node and linear term in each bin."""
        loading = tuning.loading_t
        linear = thin_product(self.pull, loading)
        linear -= ((self.key_weights * tuning.table[self.cell]) @ loading).take(self.key, axis=0)
        if len(self.coef):
            linear -= self.covariates @ (self.mean_weights * (tuning.coef - self.coef) @ loading)
        return thin_product(self.weights, tuning.pairs_t), linear

    def pull_back(self, tuning: Tuning, slopes: "Slopes") -> None:
        """Add to `slopes.sums` what the neurons' parameters do by way of `terms`."""
        sums, v, loading = slopes.sums, slopes.linear, tuning.loading
        by_key, (d, width) = self.by_key @ v, loading.shape
        sums.to_table[...] -= self.by_cell @ (self.key_weights * (by_key @ loading))
        sums.to_loading[...] += thin_cross(v, self.pull)
        sums.to_loading[...] -= by_key.T @ (self.key_weights * tuning.table[self.cell])
        if len(self.coef):
            by_covariate = self.covariates.T @ v
            sums.to_coef[...] -= self.mean_weights * (by_covariate @ loading)
            sums.to_loading[...] -= by_covariate.T @ (self.mean_weights * (tuning.coef - self.coef))
        blocks = thin_cross(slopes.information.reshape(-1, d * d), self.weights)
        sums.to_loading[...] += 2.0 * (blocks.reshape(d, d, width) * loading).sum(axis=1)


class Slopes(NamedTuple):
    """The log density of the counts and the noise, and its derivatives."""

    value: float
    x: Array
    sums: Sums
    noise: Array
    linear: Array
    information: Array  # (node, D, D)
    coef: Array  # (b, A)
    precision: Array  # Q^-1, leaving out the normalising constant
    initial_precision: Array  # likewise
    initial_mean: Array


class Transport:
    """The map between noise and latents at one value of the parameters."""

    def __init__(self, prior: PathPrior, information: Array, linear: Array) -> None:
        self.prior, self.problem, state = prior, prior.problem, prior.state
        nodes, kind = self.problem.data.shared_nodes
        self.factor = prior.factor(information, nodes, kind)
        # Whether each node is a first bin, is a later one, and has another after it.
        self.roles = np.array([kind % 2, 1 - kind % 2, kind // 2], dtype=float)
        pushed = prior.precision @ state.drift
        opening = prior.initial_precision @ state.initial_mean
        constants = self.roles.T @ pad(np.array([opening, pushed, -pushed @ state.dynamics]))
        centre = self.factor.whiten(linear + constants.take(nodes.of_row, axis=0))
        self.centre = np.ascontiguousarray(centre[:, : self.problem.size])

    def noise(self, x: Array) -> Array:
        """Return the noise that gives these latents."""
        return self.factor.unwhiten(x) - self.centre

    def evaluate(self, noise: Array, tuning: Tuning, neurons: bool) -> Slopes:
        """Differentiate; in the `neurons`' parameters, only as they act on the counts directly."""
        problem, prior, factor = self.problem, self.prior, self.factor
        data, d, a, b = problem.data, problem.size, prior.state.dynamics, prior.state.drift
        x = factor.colour(self.centre + noise)
        sums = problem.sums(tuning, Paths(x), latents=True, neurons=neurons)
        innovations = prior.add_to(x, sums.by_bin, sums.to_latents)
        value = sums.by_bin.sum() + prior.log_normalisers().sum()
        value -= factor.half_log_determinants().sum()

        u = factor.whiten(np.ascontiguousarray(sums.to_latents[:, :d]))
        v = factor.colour(u)
        d_diagonal, d_below = factor.pull_back(x, self.centre, u, v)
        d_diagonal = np.ascontiguousarray(d_diagonal)
        at_first, at_later, at_onward = (self.roles @ d_diagonal.reshape(-1, d * d)).reshape(
            3, d, d
        )
        v_first, v_later, v_onward = data.roles @ v
        opening = innovations[data.starts, :d]
        innovations[data.starts] = 0.0
        through_mean = v_later - a @ v_onward
        d_drift = (data.roles[1] @ innovations)[:d] + through_mean
        d_dynamics = thin_cross(x[:-1], innovations[1:])[:, :d].T
        d_dynamics += 2.0 * a @ at_onward - d_below - np.outer(b, v_onward)
        d_precision = at_later + (a @ at_onward - d_below) @ a.T + np.outer(through_mean, b)
        d_precision -= 0.5 * thin_cross(innovations, innovations)[:d, :d]
        d_initial = at_first + np.outer(v_first, prior.state.initial_mean)
        d_initial -= 0.5 * opening.T @ opening
        return Slopes(
            float(value),
            x,
            sums,
            u,
            v,
            d_diagonal,
            prior.precision @ np.column_stack([d_drift, d_dynamics]),
            0.5 * (d_precision + d_precision.T),
            0.5 * (d_initial + d_initial.T),
            prior.initial_precision @ (v_first + opening.sum(axis=0)),
        )

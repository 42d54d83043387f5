"""Every parameter as one vector, which the latents' padded noise follows.

First comes a (row, N) matrix of what the neurons own: loadings, the baseline, effects, the log
dispersion. Then the system: ``(b, A)``, ``x0``, ``S`` of `noise`, the log evoked variances. Last is
``B``. An evoked weight is held in units of its rough posterior spread, so that it follows its
variance where the counts say little.
"""

from typing import NamedTuple

import numpy as np

from latentzoo.samplers.kernels.compiling import kernel
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.padded import padded_size
from latentzoo.samplers.poisson.blocks import effects
from latentzoo.samplers.poisson.joint.evidence import wide
from latentzoo.samplers.poisson.joint.noise import (
    INDEPENDENT,
    PLAIN,
    WISHART,
    NoisePrior,
    packed_noise,
    spectrum_of,
)
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Indices, Parameters


class Shape(NamedTuple):
    """Where the parts of a vector are."""

    columns: Indices  # (p + q, N): the latent of each loading
    rows: int  # of the neurons' matrix
    width: int  # of it
    evoked: int  # its first row of evoked weights
    size: int  # D
    system: int  # where that begins
    variances: int  # where the evoked ones begin
    through: int  # where B begins
    noise: int  # where that begins


class Parts(NamedTuple):
    """Views of a vector."""

    neurons: Array
    coef: Array  # (b, A)
    initial_mean: Array  # (D, 1)
    log_noise: Array
    log_variances: Array
    through: Array
    noise: Array


@kernel
def parts_of(shape: Shape, vector: Array) -> Parts:
    """Split a position, or slopes in it. The noise may be missing."""
    d, width = shape.size, padded_size(shape.size)
    after_coef = shape.system + d * (d + 1)
    return Parts(
        vector[: shape.system].reshape(shape.rows, shape.width),
        vector[shape.system : after_coef].reshape(d, d + 1),
        vector[after_coef : after_coef + d].reshape(d, 1),
        vector[after_coef + d : shape.variances],
        vector[shape.variances : shape.through],
        vector[shape.through : shape.noise].reshape((shape.noise - shape.through) // d, d),
        vector[shape.noise :].reshape((len(vector) - shape.noise) // width, width),
    )


class Coordinates:
    """The translation for one problem. For a `mode`, the axes of ``Q`` get no Jacobian."""

    def __init__(self, problem: Problem, mode: bool = False) -> None:
        self.problem, design, d = problem, problem.design, problem.size
        is_full = problem.process_noise == "full"
        edges = np.array([0, d] if is_full else [0, *(block.stop for block in problem.blocks)])
        jacobian = INDEPENDENT if problem.process_noise == "diagonal" else WISHART
        dfs, scale = problem.process_dfs + problem.data.transitions, problem.prior.process_scale
        self.noise_prior = NoisePrior(edges, 1.0 * dfs, 1.0 * scale, PLAIN if mode else jacobian)
        self.loadings, sizes = problem.p + problem.q, np.diff(edges)
        rows = self.loadings + 1 + design.size + problem.dispersed
        width = len(wide(np.empty(problem.neurons)))
        variances = rows * width + d * (d + 2) + int(sizes @ (sizes + 1)) // 2
        through = variances + int(np.prod(design.variance_shape))
        self.shape = Shape(
            np.ascontiguousarray(problem.columns.T),
            rows,
            width,
            self.loadings + 1 + design.n_covariates,
            d,
            rows * width,
            variances,
            through,
            through + len(problem.latent_effect_vars) * d,
        )

    def weight_units(self, state: Parameters) -> Array:
        """Return the (N, input) units of the effects."""
        problem, units = self.problem, np.ones(state.effects.shape)
        if problem.design.terms:
            spread = np.sqrt(effects.weight_uncertainty(problem, state))
            units[:, problem.design.n_covariates :] = spread
        return units

    def arranged(self, by_field: Parameters) -> Array:
        """Lay out values that are in the shapes of the parameters, with `process_cov` packed."""
        own = [by_field.loading.T, by_field.baseline, by_field.effects.T]
        neurons = wide(np.vstack([*own, by_field.dispersion.reshape(-1, len(by_field.baseline))]))
        coef = np.column_stack([by_field.drift, by_field.dynamics])
        parts = [neurons, coef, by_field.initial_mean, by_field.process_cov, by_field.evoked_var]
        return np.concatenate([part.ravel() for part in [*parts, by_field.latent_effects]])

    def pack(self, state: Parameters) -> Array:
        """Return a vector without the noise."""
        return self.arranged(
            state._replace(
                effects=state.effects / self.weight_units(state),
                dispersion=np.log(state.dispersion),
                process_cov=packed_noise(self.noise_prior, state.process_cov),
                evoked_var=np.log(state.evoked_var),
            )
        )

    def unpack(self, vector: Array) -> Parameters:
        """Invert `pack`. Diagonal noise comes back as full blocks."""
        problem, parts, loadings = self.problem, parts_of(self.shape, vector), self.loadings
        neurons, last = parts.neurons[:, : problem.neurons], loadings + 1 + problem.design.size
        spectrum = spectrum_of(self.noise_prior, parts.log_noise)
        root = spectrum.axes.T * np.exp(0.5 * spectrum.logs)
        state = Parameters(
            baseline=neurons[loadings],
            loading=neurons[:loadings].T,
            dynamics=parts.coef[:, 1:],
            drift=parts.coef[:, 0],
            process_cov=root @ root.T,
            initial_mean=parts.initial_mean[:, 0],
            effects=neurons[loadings + 1 : last].T,
            evoked_var=np.exp(parts.log_variances).reshape(problem.design.variance_shape),
            dispersion=np.exp(neurons[last:]).ravel(),
            latent_effects=parts.through,
        )
        state = state._replace(effects=state.effects * self.weight_units(state))
        return Parameters(*(np.array(part, order="C") for part in state))

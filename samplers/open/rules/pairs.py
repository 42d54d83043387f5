"""Conjugate pairs: beta-binomial, Dirichlet-categorical, and a Wishart with normal children."""

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.distributions.transforms import CholeskyCovTransform
from pymc.logprob.transforms import LogOddsTransform, SimplexTransform
from pytensor.graph.basic import Variable
from pytensor.tensor.random import basic
from scipy import stats

from latentzoo.samplers.base import Update
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.covariances import update_covariance
from latentzoo.samplers.open.read import forms
from latentzoo.samplers.open.read.expressions import Values, real
from latentzoo.samplers.open.read.polynomials import Index
from latentzoo.samplers.open.read.structure import Structure, Unknown
from latentzoo.samplers.open.rules.moves import Claim, Move, NoMode

_EDGE = np.finfo(float).eps


class Proportions(Move):
    """A Dirichlet draw along the last axis. A beta variable is its first of two entries."""

    def __init__(
        self,
        unknown: Unknown,
        prior: Variable,
        tallies: list[tuple[Variable, Variable]],
        is_beta: bool,
    ) -> None:
        self.name, self.prior, self.is_beta = unknown.name, prior, is_beta
        self.tallies = tallies  # flat positions, and what is added at each
        self.shape = (*unknown.shape, 2) if is_beta else unknown.shape
        kind = "beta draw" if is_beta else "Dirichlet draw"
        self.description = Update("proportions", (self.name,), kind)

    def _concentration(self, values: Values) -> Array:
        size = int(np.prod(self.shape))
        counts = sum(np.bincount(values[at], values[added], size) for at, added in self.tallies)
        return values[self.prior] + np.reshape(counts + np.zeros(size), self.shape)

    def _set(self, values: Values, shares: Array) -> None:
        shares = np.maximum(shares / shares.sum(axis=-1, keepdims=True), 1e-300)
        values.set(self.name, np.minimum(shares[..., 0], 1 - _EDGE) if self.is_beta else shares)

    def draw(self, values: Values, rng: Generator, tuning: bool) -> None:
        concentration = self._concentration(values)
        # In logs, because gammas of tiny shape can all round to zero.
        logs = np.log(rng.standard_gamma(concentration + 1))
        logs -= rng.standard_exponential(self.shape) / concentration
        self._set(values, np.exp(logs - logs.max(axis=-1, keepdims=True)))

    def climb(self, values: Values) -> None:
        excess = self._concentration(values) - 1
        if (excess < 0).any() or not excess.sum(axis=-1).all():
            raise NoMode(self.name)
        self._set(values, excess)

    def claim(self, values: Values, rng: Generator) -> Claim:
        before, excess = dict(values.state), self._concentration(values) - 1
        self._set(values, rng.uniform(1.0, 2.0, self.shape))
        ends = np.array([before[self.name], values.state[self.name]])
        logs = np.log(np.stack([ends, 1 - ends], axis=-1) if self.is_beta else ends)
        return Claim(before, dict(values.state), float((excess * (logs[1] - logs[0])).sum()))


def _picked(
    structure: Structure, unknown: Unknown, chance: Variable, shape: tuple[int, ...]
) -> Index | None:
    """Return which entry of the variable each chance is, if that is all they are."""
    factor = structure.expand(chance).broadcast(shape).selection()
    return factor.at.reshape(shape) if factor and factor.atom is unknown.rv else None


def beta_pair(structure: Structure, unknown: Unknown) -> Move | None:
    """Match a beta, or a uniform on (0, 1), whose children are all Bernoulli or binomial."""
    kind = type(unknown.rv.owner.op)
    program = structure.program
    bounds = structure.bounds[unknown.name]
    on_unit_interval = bounds is not None and not bounds[0].any() and (bounds[1] == 1).all()
    if unknown.transform is not None and not on_unit_interval:
        return None
    if kind is basic.BetaRV:
        prior = pt.stack(pt.broadcast_arrays(*map(real, forms.parameters(unknown.rv))), axis=-1)
    elif kind is basic.UniformRV and not isinstance(unknown.transform, LogOddsTransform | None):
        low, high = forms.parameters(unknown.rv)
        initial = program.initial
        if program.needs(low, high) or np.any(initial[low]) or np.any(initial[high] != 1):
            return None
        prior = real(1.0)
    else:
        return None
    tallies = []
    for child in (density.variable for density in structure.children(unknown.name)):
        form = forms.binomial_form(child)
        is_random = child in structure.model.basic_RVs
        if form is None or not is_random or unknown.name in program.needs(form[0]):
            return None
        shape = np.broadcast_shapes(*map(program.shape, (child, *form)))
        if (at := _picked(structure, unknown, form[1], shape)) is None:
            return None
        for side, count in enumerate((real(child), form[0] - child)):
            tallies.append((pt.constant(2 * at.ravel() + side), (count * np.ones(shape)).ravel()))
    return Proportions(unknown, prior, tallies, True)


def dirichlet_pair(structure: Structure, unknown: Unknown) -> Move | None:
    """Match a Dirichlet whose children are all categorical or multinomial."""
    is_dirichlet = type(unknown.rv.owner.op) is basic.DirichletRV
    if not is_dirichlet or type(unknown.transform) is not SimplexTransform:
        return None
    tallies, program, size = [], structure.program, unknown.shape[-1]
    for child in (density.variable for density in structure.children(unknown.name)):
        kind = type(child.owner.op) if child in structure.model.basic_RVs else None
        if kind not in (basic.CategoricalRV, basic.MultinomialRV):
            return None
        *trials, chances = forms.parameters(child)
        own = program.shape(child) if trials else (*program.shape(child), 1)
        shape = np.broadcast_shapes(own, program.shape(chances))
        at = _picked(structure, unknown, chances, shape)
        if at is None or unknown.name in program.needs(*trials) or shape[-1] != size:
            return None
        first = at.min(axis=-1)
        if (first % size).any() or (at != first[..., None] + np.arange(size)).any():
            return None
        if trials:
            tallies.append((pt.constant(at.ravel()), (real(child) * np.ones(shape)).ravel()))
        else:
            tallies.append(((child.astype("int64") + first).ravel(), real(np.ones(first.size))))
    return Proportions(unknown, real(forms.parameters(unknown.rv)[0]), tallies, False)


class Covariance(Move):
    """An inverse-Wishart draw, of the variable or of its inverse."""

    def __init__(
        self, unknown: Unknown, prior: forms.MatrixPrior, residuals: list[Variable]
    ) -> None:
        self.name, self.size, self.residuals = unknown.name, unknown.shape[0], residuals
        self.df, self.scale = real(prior.df), real(prior.scale)
        self.on_precision = prior.on_precision
        self.description = Update("covariance", (self.name,), "conjugate draw")

    def _posterior(self, values: Values) -> tuple[float, Array]:
        tables = [values[residual].reshape(-1, self.size) for residual in self.residuals]
        df = float(values[self.df]) + sum(map(len, tables))
        return df, values[self.scale] + sum(table.T @ table for table in tables)

    def draw(self, values: Values, rng: Generator, tuning: bool) -> None:
        value = update_covariance(rng, *self._posterior(values), True)
        if self.on_precision:
            inverse = np.linalg.inv(value)
            value = 0.5 * (inverse + inverse.T)
        values.set(self.name, value)

    def climb(self, values: Values) -> None:
        df, scale = self._posterior(values)
        if not self.on_precision:
            values.set(self.name, scale / (df + self.size + 1))
        elif df > self.size + 1:
            values.set(self.name, np.linalg.inv(scale) * (df - self.size - 1))
        else:
            raise NoMode(self.name)

    def claim(self, values: Values, rng: Generator) -> Claim:
        before, (df, scale) = dict(values.state), self._posterior(values)
        self.draw(values, rng, False)
        if self.on_precision:
            law = stats.wishart(df, np.linalg.inv(scale))
        else:
            law = stats.invwishart(df, scale)
        change = law.logpdf(values.state[self.name]) - law.logpdf(before[self.name])
        return Claim(before, dict(values.state), float(change))


def wishart_pair(structure: Structure, unknown: Unknown) -> Move | None:
    """Match a Wishart on a precision, or an inverse Wishart on a covariance, of normal children."""
    prior = forms.matrix_prior(unknown.rv)
    is_factored = type(unknown.transform) is CholeskyCovTransform
    if prior is None or len(unknown.shape) != 2 or not is_factored:
        return None
    if any(density.terms is None for density in structure.children(unknown.name)):
        return None
    residuals = []
    for term in structure.terms_with(unknown.name):
        part = term.correlated
        if part is None or part.matrix is not unknown.rv or part.is_precision != prior.on_precision:
            return None
        residuals.append(part.residual)
    return Covariance(unknown, prior, residuals)

"""The data reduced to what the response sees, and the conditionals given a response."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import betaln

from latentzoo.samplers.base import State
from latentzoo.samplers.fmri.noise import SerialNoise
from latentzoo.samplers.fmri.response import RESPONSE, Shape
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.covariances import update_covariance


class Prior(NamedTuple):
    """The prior in the data's units."""

    bounds: Array  # (3, 2), of the response's parameters
    baseline: Array  # (p,), the mean of the intercept
    spread: Array  # (p,), the variance t of a standardised coefficient
    noise_df: Array  # ()
    noise_scale: Array  # (p,), or (p, p) for full noise


class Fit(NamedTuple):
    """Generalised least squares at one response."""

    response: Array  # (3,)
    effects: Array  # (p, m), standardised
    root: Array  # (group, m, m); its square, root' root, is the loadings' unscaled covariance
    overlap: Array  # (group, m, q), of the reference with the standardised covariates


class _Nuisance(NamedTuple):
    root: Array  # (group, q, q)
    effects: Array  # (p, q), standardised
    weighted: Array  # (n, p), the precision times the residuals
    squares: Array  # (p,) or (p, p), of the residuals


_SINGLE = 100_000_000  # past so many residuals they are stored, though not summed, as float32
_BLOCK = 4_000_000  # numbers worked on at once


def _inverse_root(gram: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(gram))


@dataclass(frozen=True, eq=False)
class Problem:
    """Complete (n, p) data, (n, q) covariates with their intercept, and the lagged stimulus."""

    data: Array
    covariates: Array
    stimulus: Array  # (n, m, lag)
    lags: Array
    shape: Shape
    noise: SerialNoise
    prior: Prior

    @property
    def full_noise(self) -> bool:
        """Whether the noise is correlated between voxels."""
        return self.prior.noise_scale.ndim == 2

    @property
    def noise_name(self) -> str:
        """The name of the noise variable."""
        return "noise_cov" if self.full_noise else "noise_var"

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each of the model's variables."""
        p, q, m = self.data.shape[1], self.covariates.shape[1], self.stimulus.shape[1]
        voxels = {"coef": (p, q), "loading": (p, m), self.noise_name: self.prior.noise_scale.shape}
        return voxels | dict.fromkeys(RESPONSE, ())

    def _squares(self, first: Array, second: Array) -> Array:
        return first @ second.T if self.full_noise else np.einsum("jk,jk->j", first, second)

    def by_group(self, matrices: Array, vectors: Array) -> Array:
        """Multiply each voxel's vector by its group's matrix."""
        if matrices[0].size <= 16 or matrices[0].size * len(vectors) < 4000 * len(matrices):
            own = matrices.transpose(1, 2, 0).take(self.noise.group, axis=2)
            return np.einsum("abj,bj->aj", own, vectors.T).T
        out = np.empty((len(vectors), matrices.shape[1]))
        for matrix, members in zip(matrices, self.noise.members, strict=True):
            out[members] = vectors[members] @ matrix.T
        return out

    @cached_property
    def nuisance(self) -> _Nuisance:
        """What is left of the data once the covariates are fitted."""
        noise, design = self.noise, self.covariates
        p, (n, q) = self.data.shape[1], design.shape
        root, effects = np.empty((len(noise.partial), q, q)), np.empty((p, q))
        weighted = np.empty((p, n), np.float32 if n * p > _SINGLE else float)
        squares = np.empty(self.prior.noise_scale.shape)
        for g, voxels in enumerate(noise.members):
            scaled = noise.precision_times(g, design)
            root[g] = _inverse_root(design.T @ scaled)
            blocks = 1 if self.full_noise else -(-n * len(voxels) // _BLOCK)
            for members in np.array_split(voxels, max(blocks, 1)):
                residual = self.data.take(members, axis=1) - self.prior.baseline[members]
                own = root[g] @ (scaled.T @ residual)
                residual -= design @ (root[g].T @ own)
                product = noise.precision_times(g, residual)
                effects[members], weighted[members] = own.T, product.T
                squares[members] = self._squares(residual.T, product.T)
        return _Nuisance(root, effects, weighted.T, squares)

    def reference(self, response: Array) -> Array:
        """Return the (n, m) reference functions."""
        n, m, lags = self.stimulus.shape
        taps = self.shape.kernel(self.lags, *response)
        return (self.stimulus.reshape(-1, lags) @ taps).reshape(n, m)

    def fit(self, response: Array) -> Fit:
        """Regress every voxel on the reference functions of a response."""
        if (fit := next(self.fits(response[None]))) is None:
            raise np.linalg.LinAlgError("This response leaves a condition with no time course.")
        return fit

    def fits(self, responses: Array) -> Iterator[Fit | None]:
        """Do so for several responses in one pass over the data; None where that is singular."""
        nuisance, q = self.nuisance, self.covariates.shape[1]
        references = np.array([self.reference(response).T for response in responses])
        blocks = np.array_split(nuisance.weighted, 1 + 8 * self.data.size // _BLOCK, axis=1)
        rows = references.reshape(-1, len(self.data))
        products = np.hstack([rows @ block.astype(float, copy=False) for block in blocks])
        products = products.reshape(*references.shape[:2], -1)
        for response, reference, product in zip(responses, references, products, strict=True):
            gram = self.noise.gram(reference.T, np.hstack([self.covariates, reference.T]))
            overlap = gram[..., :q] @ nuisance.root.mT
            try:
                root = _inverse_root(gram[..., q:] - overlap @ overlap.mT)
            except np.linalg.LinAlgError:
                yield None
            else:
                yield Fit(response, self.by_group(root, product.T), root, overlap)

    def estimates(self, fit: Fit) -> Array:
        """Return all (p, q + m) standardised least-squares coefficients."""
        return np.hstack([self.nuisance.effects, fit.effects])

    def residual_scale(self, fit: Fit) -> Array:
        """Return the prior's scale plus the least-squares residuals' squares."""
        explained = self._squares(fit.effects, fit.effects)
        return self.prior.noise_scale + self.nuisance.squares - explained

    def _total(self, noise: Array) -> Array:
        return noise + (np.diag(self.prior.spread) if self.full_noise else self.prior.spread)

    def evidence(self, fit: Fit, noise: Array) -> float:
        """Return the log density of the response given the noise, coefficients integrated out."""
        squares = self._squares(fit.effects, fit.effects)
        invert: Any = np.linalg.inv if self.full_noise else np.reciprocal
        gain = np.vdot(squares, invert(noise) - invert(self._total(noise)))
        return 0.5 * float(gain) + self.log_response_prior(fit.response)

    @cached_property
    def _beta(self) -> tuple[Array, float]:
        shapes = self.shape.beta_shapes(self.prior.bounds)
        width = np.diff(self.prior.bounds)[:, 0]
        constant = np.sum(betaln(*shapes.T) + (shapes.sum(axis=1) - 1) * np.log(width))
        return shapes - 1.0, float(constant)

    def log_response_prior(self, response: Array) -> float:
        """Return the log density of the scaled Beta priors."""
        powers, constant = self._beta
        with np.errstate(divide="ignore"):
            log_gaps = np.log(np.abs(response[:, None] - self.prior.bounds))
            return float(np.sum(powers * log_gaps)) - constant

    def coefficient_conditional(self, estimates: Array, noise: Array) -> tuple[Array, Array]:
        """Return the standardised coefficients' mean, and their covariance between voxels."""
        spread = self.prior.spread
        if self.full_noise:
            gain = spread[:, None] * np.linalg.inv(self._total(noise))
            return gain @ estimates, gain @ noise
        gain = spread / self._total(noise)
        return gain[:, None] * estimates, gain * noise

    def noise_conditional(self, fit: Fit, error: Array) -> tuple[float, Array]:
        """Return the inverse Wishart's df and scale, given coefficients this far from the fit."""
        scale = self.residual_scale(fit) + self._squares(error, error)
        return float(self.prior.noise_df) + len(self.data), scale

    def draw_coefficients(self, rng: Generator, estimates: Array, noise: Array) -> Array:
        """Draw the standardised coefficients."""
        mean, cov = self.coefficient_conditional(estimates, noise)
        shock = rng.standard_normal(mean.shape)
        return mean + (
            np.linalg.cholesky(cov) @ shock if self.full_noise else np.sqrt(cov)[:, None] * shock
        )

    def draw_noise(self, rng: Generator, fit: Fit, error: Array) -> Array:
        """Draw the noise's variances or covariance."""
        df, scale = self.noise_conditional(fit, error)
        if self.full_noise:
            return update_covariance(rng, df, scale, True)
        return scale / rng.chisquare(df, len(scale))

    def conditional_mode(self, fit: Fit) -> tuple[Array, float]:
        """Return the noise at the mode over it and the standardised coefficients, and the height.

        The height leaves out constants.
        """
        fixed, scale = self.nuisance.effects, self.residual_scale(fit)
        squares = self._squares(fixed, fixed) + self._squares(fit.effects, fit.effects)
        df = float(self.prior.noise_df) + len(self.data)
        count = df + (len(scale) + 1 if self.full_noise else 2)
        noise = scale / count
        for _ in range(200):
            if self.full_noise:
                share = noise @ np.linalg.inv(self._total(noise))
                noise, last = (scale + share @ squares @ share.T) / count, noise
            else:
                noise, last = (scale + squares * (noise / self._total(noise)) ** 2) / count, noise
            if np.abs(noise - last).sum() <= 1e-8 * np.abs(noise).sum():
                break
        if self.full_noise:
            misfit = np.linalg.solve(noise, scale) + np.linalg.solve(self._total(noise), squares)
            cost = count * np.linalg.slogdet(noise)[1] + np.trace(misfit)
        else:
            cost = np.sum(count * np.log(noise) + scale / noise + squares / self._total(noise))
        return noise, self.log_response_prior(fit.response) - 0.5 * float(cost)

    def named(self, fit: Fit, standardised: Array, noise: Array) -> State:
        """Return the model's variables, with the coefficients in the data's units."""
        q = self.covariates.shape[1]
        loading = self.by_group(fit.root.mT, standardised[:, q:])
        rest = standardised[:, :q] - self.by_group(fit.overlap.mT, loading)
        coef = self.by_group(self.nuisance.root.mT, rest)
        coef[:, 0] += self.prior.baseline
        response = {
            name: np.asarray(value) for name, value in zip(RESPONSE, fit.response, strict=True)
        }
        return {"coef": coef, "loading": loading, self.noise_name: noise} | response

    def residual_variance(self, fit: Fit) -> tuple[Array, float]:
        """Return each voxel's unbiased noise variance given the response, and its df.

        The coefficients' prior is so wide that it is taken to be flat.
        """
        (n, p), scale = self.data.shape, self.residual_scale(fit)
        df = float(self.prior.noise_df) + n - self.covariates.shape[1] - self.stimulus.shape[1]
        df, scale = (df - p + 1, np.diag(scale)) if self.full_noise else (df, scale)
        return scale / df, df

    def contrast(self, fit: Fit, weights: Array) -> tuple[Array, Array]:
        """Return the centre and scale of a contrast's Student posterior given the response."""
        direction = (fit.root @ weights)[self.noise.group]
        variance = self.residual_variance(fit)[0] * np.einsum("jk,jk->j", direction, direction)
        return np.einsum("jk,jk->j", direction, fit.effects), np.sqrt(variance)

"""A linear model's arrays, and the translation between named variables and kernel records."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.records import CONJUGATE, DENSE, Prior
from latentzoo.samplers.linear.start import Guess, first_guess
from latentzoo.samplers.moves.factor_table.rows import Parameters, Rows, plain_rows


@dataclass(frozen=True, eq=False)
class Problem:
    """Data (NaN where missing), covariates with their intercept, ``S0`` and the prior."""

    data: Array
    design: Array
    source_mean: Array
    prior: Prior

    @cached_property
    def plain(self) -> tuple[Rows, NDArray[np.int64]]:
        """Every row, and the original position of each."""
        return plain_rows(self.data, self.design, self.source_mean)

    @cached_property
    def guess(self) -> Guess:
        """A rough fit to start from."""
        return first_guess(self.data, self.design, self.source_mean, self.prior)

    @property
    def noise_name(self) -> str:
        """The name of the noise variable."""
        return "noise_cov" if self.prior.full_noise else "noise_var"

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each of the model's variables."""
        (n, p), q, m = self.data.shape, self.design.shape[1], self.source_mean.shape[1]
        shapes: dict[str, tuple[int, ...]] = {"coef": (p, q)}
        shapes[self.noise_name] = (
            (p, p) if self.prior.full_noise else (p,) * (not self.prior.shared_noise)
        )
        if m:
            shapes |= {"loading": (p, m), LATENTS: (n, m)}
        if self.prior.free_source_cov:
            shapes["source_cov"] = (m, m)
        return shapes

    def named(self, state: Parameters) -> State:
        """Name the parts of a kernel's state, or of a stack of them."""
        q = self.design.shape[1]
        noise = state.noise if self.prior.full_noise else state.noise[..., 0]
        noise = noise[..., 0] if self.prior.shared_noise else noise
        named = {"coef": state.coef[..., :q], self.noise_name: noise}
        if self.source_mean.shape[1]:
            named["loading"] = state.coef[..., q:]
        if self.prior.free_source_cov:
            named["source_cov"] = state.source_cov
        return named

    def parameters(self, state: State) -> Parameters:
        """Copy named variables into a record that kernels may overwrite."""
        p, m = self.data.shape[1], self.source_mean.shape[1]
        coef = np.hstack([state["coef"], state["loading"]]) if m else state["coef"]
        noise = state[self.noise_name]
        noise = np.full((p, 1), noise) if self.prior.shared_noise else np.reshape(noise, (p, -1))
        source_cov = state["source_cov"] if self.prior.free_source_cov else np.eye(m)
        return Parameters(*(np.array(a, dtype=float, order="C") for a in (coef, noise, source_cov)))

    def centred(self, data_mean: Array, design_mean: Array) -> "Problem":
        """Return the same posterior for data and covariates moved by these means.

        Only the intercept changes: it gains ``B design_mean - data_mean``.
        """
        prior, (p, k) = self.prior, self.prior.coef_mean.shape
        undo: np.ndarray = np.eye(k)
        undo[: len(design_mean), 0] -= design_mean
        if prior.structure == DENSE:
            undo = np.kron(np.eye(p), undo)
        mean = prior.coef_mean.copy()
        mean[:, 0] += mean[:, : len(design_mean)] @ design_mean - data_mean
        prior = prior._replace(coef_mean=mean, coef_precision=undo @ prior.coef_precision @ undo.T)
        return Problem(self.data - data_mean, self.design - design_mean, self.source_mean, prior)

    def without_prior(self) -> "Problem":
        """Return the problem whose mode is the maximum of the likelihood.

        A trace of the noise's scale stays, so that a variance bound for zero stops just short.
        """
        prior, (p, k) = self.prior, self.prior.coef_mean.shape
        floor = 1e-10 * self.guess.channel_scale**2
        floor = np.full(p, floor.min()) if prior.shared_noise else floor
        columns = k * p if prior.shared_noise else k
        flat = prior._replace(
            structure=CONJUGATE,
            coef_precision=np.zeros((1, k, k)),
            noise_df=np.full(p, -(columns + 1.0 + (p if prior.full_noise else 1))),
            noise_scale=np.diag(floor) if prior.full_noise else floor[:, None],
            source_df=-(len(prior.source_scale) + 1.0),
            source_scale=1e-10 * prior.source_scale,
            isotropic=prior.centred,
        )
        return replace(self, prior=flat)

    def in_original_order(self, sorted_rows: Array) -> Array:
        """Undo the sorting of `plain`."""
        out = np.empty_like(sorted_rows)
        out[self.plain[1]] = sorted_rows
        return out

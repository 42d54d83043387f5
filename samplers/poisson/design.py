"""The known inputs of the log rates: covariates, and the terms of an evoked response."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.records import Indices


def cosines(length: int, count: int) -> Array:
    """Return the slowest (time, frequency) cosines; each sums to zero, with mean square one."""
    phase = np.outer(np.arange(length) + 0.5, np.arange(1, count + 1))
    return np.sqrt(2.0) * np.cos(np.pi * phase / length)


def condition_parts(trials: Array) -> Array:
    """Return (condition, part) weights: the common mean, then orthonormal contrasts.

    The prior treats all contrasts alike. These are the ones that the data, with so many `trials`
    in each condition, inform independently.
    """
    centre = np.eye(len(trials)) - 1.0 / len(trials)
    contrasts = np.linalg.eigh(centre @ np.diag(trials + 1.0) @ centre)[1][:, 1:]
    return np.column_stack([np.ones(len(trials)), contrasts])


@dataclass(frozen=True, eq=False)
class Design:
    """A cell is a condition and a time. Without an evoked response there is a single cell."""

    covariates: Array  # (n, covariate), standardised
    centre: Array
    scale: Array
    cell: Indices
    parts: Array = field(default_factory=lambda: np.ones((1, 1)))  # (condition, part)
    basis: Array = field(default_factory=lambda: np.ones((1, 0)))  # (time, frequency)
    offset: Array | None = None  # (cell, N), known outright

    @classmethod
    def known(cls, n: int, offset: Array | None = None) -> Self:
        """Return a design with nothing to learn, and perhaps an (n, N) offset."""
        cell = np.zeros(n, dtype=np.int64) if offset is None else np.arange(n)
        return cls(np.empty((n, 0)), np.empty(0), np.empty(0), cell, offset=offset)

    def rows(self, rows: slice) -> Self:
        """Return the design of some bins."""
        return replace(self, covariates=self.covariates[rows], cell=self.cell[rows])

    @property
    def n_covariates(self) -> int:
        """The number of covariates, which come first among the inputs."""
        return self.covariates.shape[1]

    @property
    def terms(self) -> int:
        """The number of frequencies."""
        return self.basis.shape[1]

    @property
    def size(self) -> int:
        """The number of inputs."""
        return self.n_covariates + len(self.parts) * self.terms

    @property
    def variance_shape(self) -> tuple[int, int]:
        """A variance for each frequency of the mean and, if there are any, of the contrasts."""
        return min(len(self.parts), 2), self.terms

    @cached_property
    def variance_of(self) -> Indices:
        """Each evoked input's position among the flattened variances."""
        level = np.minimum(np.arange(len(self.parts)), 1)
        return (level[:, None] * self.terms + np.arange(self.terms)).ravel()

    @cached_property
    def groups(self) -> list[slice]:
        """Inputs that may be confounded: the covariates with the mean, then each contrast."""
        ends = self.n_covariates + self.terms * np.arange(1, len(self.parts) + 1)
        return [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]

    def waves(self, weights: Array) -> Array:
        """Turn (..., evoked term, column) weights into (..., condition, time, column) values."""
        lead, columns = weights.shape[:-2], weights.shape[-1]
        mixed = self.parts @ weights.reshape(*lead, len(self.parts), self.terms * columns)
        return self.basis @ mixed.reshape(*lead, len(self.parts), self.terms, columns)

    def table(self, baseline: Array, effects: Array) -> Array:
        """Return the (cell, N) log rates that neither latents nor covariates have added to."""
        if self.offset is not None:
            return baseline + self.offset
        if not self.terms:
            return baseline[None]
        return baseline + self.waves(effects[:, self.n_covariates :].T).reshape(-1, len(baseline))

    def project(self, by_covariate: Array, by_cell: Array) -> Array:
        """Turn sums against each covariate and over each cell into (input, column) sums."""
        if not self.terms:
            return by_covariate
        columns = by_cell.shape[1]
        waves = self.basis.T @ by_cell.reshape(len(self.parts), -1, columns)
        mixed = self.parts.T @ waves.reshape(len(self.parts), -1)
        return np.vstack([by_covariate, mixed.reshape(-1, columns)])

    def matrix(self, group: int) -> Array:
        """Return one group's (n, input) values."""
        condition, time = np.divmod(self.cell, len(self.basis))
        waves = self.basis[time] * self.parts[condition, group, None]
        return waves if group else np.hstack([self.covariates, waves])

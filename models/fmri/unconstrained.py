"""The book's form: source separation with every value of the reference functions free."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.models.common.specification import extended
from latentzoo.models.common.table import Table
from latentzoo.models.fmri.experiment import Activation, Experiment
from latentzoo.models.linear.assessment import prior_from_data
from latentzoo.models.linear.prior import LinearPrior
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.samplers.base import LATENTS, Chain, Sampler, State
from latentzoo.samplers.fmri.sweeps import VOXELWISE, FmriSampler
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.sweeps import LinearSampler

_SOURCE_VARIANCE = 0.13 / 6  # the book's mode, for a reference that swings between -1 and 1


def book_prior(data: Array, covariates: Array, reference: Array, noise: str) -> LinearPrior:
    """Return the book's empirical-Bayes prior, which is fitted to the data themselves."""
    fitted = prior_from_data(data, covariates, reference, noise=noise, source_cov=False)
    m, swing = reference.shape[1], np.ptp(reference, axis=0) / 2
    return replace(
        fitted, source_df=m + 1.0, source_scale=(2 * m + 2) * _SOURCE_VARIANCE * swing**2
    )


class _ThinnedChain(Chain):
    def __init__(self, chain: Chain) -> None:
        self.chain = chain

    def snapshot(self) -> dict[str, Any]:
        return self.chain.snapshot()

    def restore(self, saved: dict[str, Any]) -> None:
        self.chain.restore(saved)

    def advance(self, keep: NDArray[np.bool_], thin: int, tuning: bool) -> State:
        made = self.chain.advance(np.ones_like(keep), thin, tuning)
        return {name: array[keep] if name in VOXELWISE else array for name, array in made.items()}


class _VoxelSampler(LinearSampler):
    """The linear sampler, with a trace that thins the voxels and not the reference."""

    bulky, default_budget = VOXELWISE, FmriSampler.default_budget

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        return _ThinnedChain(super().chain(state, rng, tune))

    def monitored(self, draws: State) -> Array:
        return draws["source_cov"].reshape(len(draws["source_cov"]), -1)


@dataclass(frozen=True, eq=False)
class UnconstrainedSpecification(LinearSpecification, Activation):
    """A linear model that remembers where its voxels are."""

    family: ClassVar[str] = "fmri_unconstrained"
    bulky: ClassVar[tuple[str, ...]] = VOXELWISE

    experiment: Experiment

    def sampler(self, method: str) -> Sampler:
        sampler = _VoxelSampler(self.problem)
        if self.table.values.size > 2_000_000:
            sampler.max_thin = 1
        return sampler

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        (options, arrays), (more_options, more_arrays) = super().save(), self.experiment.save()
        return options | more_options, arrays | more_arrays

    @classmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        experiment, rest = Experiment.load(table, options, arrays)
        plain = LinearSpecification.load(table, inputs, options, rest)
        return extended(cls, plain, experiment=experiment)

    def contrast_posterior(
        self, draws: State, weights: Array, point: bool
    ) -> Iterator[tuple[Array, Array, float]]:
        effect = draws["loading"] @ weights
        if not point:
            yield effect.mean(axis=0), effect.std(axis=0, ddof=1), np.inf
            return
        design = np.hstack([self.problem.design, draws[LATENTS][0]])
        precision = self.problem.prior.coef_precision[0] + design.T @ design
        noise = np.diag(draws["noise_cov"][0]) if self.full_noise else draws["noise_var"][0]
        cov = np.linalg.inv(precision)[-len(weights) :, -len(weights) :]
        yield effect[0], np.sqrt(noise * (weights @ cov @ weights)), np.inf

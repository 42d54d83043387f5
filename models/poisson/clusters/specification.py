"""One Poisson LDS whose clusters are part of the posterior."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from latentzoo.models.common.draws import each_draw
from latentzoo.models.common.specification import extended
from latentzoo.models.common.table import Table
from latentzoo.models.poisson.alignment import align_draws
from latentzoo.models.poisson.clusters import partitions
from latentzoo.models.poisson.clusters.graph import add_cluster_variables
from latentzoo.models.poisson.graph import add_poisson_variables
from latentzoo.models.poisson.specification import PoissonSpecification, System
from latentzoo.samplers.base import LATENTS, Sampler, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.clusters.mixture import ClusterPrior, Labels, Mixture, columns_of
from latentzoo.samplers.poisson.clusters.sweeps import ClusterSampler

CHAIN_GAP = 0.4
"""The most that chains may differ in the probability that two neurons share a cluster."""


def _square(array: Array, order: Labels) -> Array:
    rows = np.take_along_axis(array, order[..., None], -2)
    return np.take_along_axis(rows, order[..., None, :], -1)


@dataclass(frozen=True, eq=False)
class ClusterSpecification(PoissonSpecification):
    """`cluster_names` has every slot, and `labels` is -1 where a neuron's is unknown."""

    family: ClassVar[str] = "poisson_clusters"
    sampling_methods: ClassVar[tuple[str, ...]] = ("gibbs",)
    optimising_methods: ClassVar[tuple[str, ...]] = ()
    differentiable: ClassVar[bool] = False

    cluster_prior: ClusterPrior
    initial: Labels | None

    @cached_property
    def mixture(self) -> Mixture:
        """The arrays that the kernels work on."""
        return Mixture(self.problem, self.labels, self.cluster_prior)

    def dims(self) -> dict[str, tuple[str, ...]]:
        discrete = {"cluster": ("channel",), "coupled": ("cluster_name", "cluster_name_bis")}
        return discrete | super().dims()

    def coords(self) -> dict[str, np.ndarray]:
        return super().coords() | {"cluster_name_bis": self.cluster_names}

    def add_variables(self, containers: Mapping[str, Any]) -> None:
        add_poisson_variables(
            self.problem, containers, self.dims(), *add_cluster_variables(self.mixture)
        )

    def sampler(self, method: str) -> Sampler:
        return ClusterSampler(self.mixture, self.initial)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        options, arrays = super().save()
        initial = None if self.initial is None else self.initial.tolist()
        return options | {"cluster_prior": self.cluster_prior._asdict(), "initial": initial}, arrays

    @classmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        known = PoissonSpecification.load(table, inputs, options, arrays)
        initial = None if options["initial"] is None else np.array(options["initial"])
        prior = ClusterPrior(**options["cluster_prior"])
        return extended(cls, known, cluster_prior=prior, initial=initial)

    def labels_in(self, draws: State) -> Labels:
        return draws["cluster"].astype(np.int64)

    def partition(self, draws: State) -> Labels:
        return partitions.representative(self.labels_in(draws).reshape(-1, len(self.labels)))

    def systems(self, draws: State) -> Iterator[System]:
        for now in map(self.mixture.occupied, each_draw(draws)):
            yield System(now.problem, now.state, columns_of(now.slots, self.problem))

    def align(self, draws: State, latent_stride: int) -> State:
        labels, p = self.labels_in(draws), self.n_latents
        flat = labels.reshape(-1, labels.shape[-1])
        named = int(self.labels.max()) + 1
        order = partitions.matching_orders(flat, len(self.cluster_names), named)
        order = order.reshape(*labels.shape[:2], -1)
        own = (order[..., None] * p + np.arange(p)).reshape(*labels.shape[:2], -1)
        shared = np.arange(self.problem.own, self.problem.size)
        own = np.concatenate([own, np.tile(shared, (*labels.shape[:2], 1))], axis=-1)
        noise_order = own if draws["process_cov"].ndim == 3 else order[..., None, None]
        moved = draws | {
            "process_cov": np.take_along_axis(draws["process_cov"], noise_order, 2),
            "dynamics": _square(draws["dynamics"], own),
        }
        by_latent = {
            "drift": own,
            "initial_mean": own,
            "evoked_latent": own[:, :, None, None],
            LATENTS: own[:, ::latent_stride, None],
        }
        for name in by_latent.keys() & draws.keys():
            moved[name] = np.take_along_axis(draws[name], by_latent[name], -1)
        labels = np.take_along_axis(np.argsort(order, axis=-1), labels, -1)
        discrete: dict[str, Any] = {"cluster": labels, "coupled": _square(draws["coupled"], order)}
        return align_draws(self.problem, moved, latent_stride, labels) | discrete

    def derived(self, draws: State) -> dict[str, tuple[tuple[str, ...], Any]]:
        counts = partitions.cluster_counts(self.labels_in(draws))
        return super().derived(draws) | {"n_clusters": ((), counts)}

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        labels = posterior["cluster"].to_numpy().astype(np.int64)
        together = partitions.together(labels.reshape(-1, labels.shape[-1]))
        loss = partitions.disagreement(labels, together)
        judged = posterior[["n_clusters"]].assign(partition_loss=(("chain", "draw"), loss))
        return judged.assign(self.checked_by_neuron(posterior))

    def review_chains(self, draws: State) -> str | None:
        labels = self.labels_in(draws)
        counts = partitions.cluster_counts(labels)
        if (gap := partitions.chain_gap(labels)) > CHAIN_GAP:
            usual = [int(np.bincount(chain).argmax()) for chain in counts]
            return (
                f"The chains disagree on the partition: they settle on {usual} clusters, and "
                f"differ by up to {gap:.2f} in the probability that two neurons share one. Pooled "
                "probabilities are then unreliable. Raise `tune` and `draws`, give the labels that "
                "you know, or trust only what `lz.cluster_summary` shows in every chain."
            )
        slots = len(self.cluster_names)
        if np.mean(counts == slots) > 0.05 and slots < len(self.labels):
            return (
                f"All {slots} clusters are in use, so the limit shapes the answer. Raise "
                "`max_clusters`."
            )
        return None

"""One Poisson LDS: its counts, clusters, options and prior."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import gammaln

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.common.specification import Inference, Specification
from latentzoo.models.common.storage import prior_arrays, prior_fields
from latentzoo.models.common.table import Table, as_labels
from latentzoo.models.poisson.alignment import align_draws
from latentzoo.models.poisson.graph import add_poisson_variables
from latentzoo.samplers.base import LATENTS, Ascent, Sampler, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.ascent import PoissonAscent
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths, Prior
from latentzoo.samplers.poisson.summaries import invariants
from latentzoo.samplers.poisson.sweeps import PoissonSampler

_CHECKED_BINS = 20


def require_counts(table: Table, argument: str) -> None:
    """Refuse anything but whole numbers from zero up, and NaN."""
    values = np.nan_to_num(table.values)
    for bad, what in ((values < 0, "negative"), (values != np.round(values), "fractional")):
        if bad.any():
            raise ValueError(
                f"`{argument}` has {what} values, such as {values[bad][0]:g}, in column "
                f"{listing(table.columns[bad.any(axis=0)])}. Pass raw spike counts per bin, not "
                "rates or normalised values, with NaN for missing bins."
            )


class System(NamedTuple):
    """One draw's clusters and parameters, and which of the model's latents they use."""

    problem: Problem
    state: Parameters
    columns: NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class PoissonSpecification(Specification):
    """A Poisson LDS with known clusters."""

    family: ClassVar[str] = "poisson_lds"
    sampling_methods: ClassVar[tuple[str, ...]] = ("gibbs", "laplace")
    identified_by_latents: ClassVar[bool] = True
    inference_draws: ClassVar[int | None] = 50
    loading_unit: ClassVar[str] = "log rate"

    table: Table
    labels: NDArray[np.int64]  # each neuron's position in `cluster_names`
    cluster_names: np.ndarray
    n_latents: int
    process_noise: str
    prior: Prior

    def problem_for(self, table: Table) -> Problem:
        """Return the kernels' view of any counts from these neurons."""
        sizes = (len(self.cluster_names), self.n_latents, self.process_noise)
        return Problem(table.values, table.lengths, np.maximum(self.labels, 0), *sizes, self.prior)

    @cached_property
    def problem(self) -> Problem:
        """The arrays that the kernels work on."""
        return self.problem_for(self.table)

    def dims(self) -> dict[str, tuple[str, ...]]:
        noise = {
            "diagonal": ("latent",),
            "block": ("cluster_name", "component", "component_bis"),
            "full": ("latent", "latent_bis"),
        }
        return {
            "baseline": ("channel",),
            "loading": ("channel", "component"),
            "dynamics": ("latent", "latent_bis"),
            "drift": ("latent",),
            "process_cov": noise[self.process_noise],
            "initial_mean": ("latent",),
            LATENTS: ("obs", "latent"),
        }

    def coords(self) -> dict[str, np.ndarray]:
        components = latents = np.arange(self.n_latents)
        if len(self.cluster_names) > 1:
            latents = np.array([f"{name}_{c}" for name in self.cluster_names for c in components])
        return {
            "obs": self.table.obs,
            "channel": self.table.columns,
            "cluster_name": self.cluster_names,
            "component": components,
            "component_bis": components,
            "latent": latents,
            "latent_bis": latents,
        }

    def add_variables(self, containers: Mapping[str, Any]) -> None:
        problem = self.problem
        membership = problem.spread(np.ones((problem.neurons, problem.p)))
        add_poisson_variables(
            problem, containers["data"], self.dims(), membership, self.prior.dynamics_var
        )

    def with_data(self, table: Table, inputs: Mapping[str, Array]) -> Self:
        require_counts(table, "data")
        return replace(self, table=table)

    def sampler(self, method: str) -> Sampler:
        return PoissonSampler(self.problem, method)

    def ascent(self, method: str) -> Ascent:
        return PoissonAscent(self.problem, method)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        options = {
            "labels": self.labels.tolist(),
            "cluster_names": self.cluster_names.tolist(),
            "n_latents": self.n_latents,
            "process_noise": self.process_noise,
        }
        return options, prior_arrays(self.prior)

    @classmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        prior = Prior(**prior_fields(arrays))
        clusters = (np.array(options["labels"]), as_labels(options["cluster_names"]))
        return cls(table, *clusters, options["n_latents"], options["process_noise"], prior)

    def align(self, draws: State, latent_stride: int) -> State:
        return align_draws(self.problem, draws, latent_stride)

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return what no change of basis alters, since only the prior settles the basis."""
        problem = self.problem
        draws = {str(name): array.to_numpy() for name, array in posterior.items()}
        by_neuron = ("chain", "draw", "channel")
        out = {name: (by_neuron, a) for name, a in invariants(problem, draws).items()}
        # The trace of A_jl A_lj, which for j = l measures a cluster's own persistence.
        blocks = draws["dynamics"].reshape(
            *draws["drift"].shape[:2], *(problem.clusters, problem.p) * 2
        )
        loops = np.einsum("ctjalb,ctlbja->ctjl", blocks, blocks)
        coords = {
            "channel": self.table.columns,
            "target": self.cluster_names,
            "source": self.cluster_names,
        }
        dataset = xr.Dataset(out, coords).assign(
            feedback=(("chain", "draw", "target", "source"), loops)
        )
        return dataset.assign(self.checked_log_rates(posterior))

    def checked_log_rates(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        """Return the log rates at a few bins, unless the latents were thinned."""
        if LATENTS not in posterior:
            return {}
        draws = {str(name): array.to_numpy() for name, array in posterior.items()}
        bins = np.unique(np.linspace(0, self.problem.n - 1, _CHECKED_BINS).astype(int))
        log_rates = draws[LATENTS][:, :, bins] @ self.loading_matrices(draws).mT
        coords = {"obs": self.table.obs[bins], "channel": self.table.columns}
        return {
            "log_rate": xr.DataArray(
                log_rates + draws["baseline"][:, :, None], coords, ("chain", "draw", *coords)
            )
        }

    def labels_in(self, draws: State) -> NDArray[np.int64]:
        """Return each neuron's cluster in each of some draws."""
        return np.broadcast_to(self.labels, draws["baseline"].shape)

    def partition(self, draws: State) -> NDArray[np.int64]:
        """Return the one partition that stands for some draws."""
        return self.labels

    def loading_matrices(self, draws: State) -> Array:
        """Return each draw's (N, D) loadings."""
        return self.problem.spread(draws["loading"], self.labels_in(draws))

    def systems(self, table: Table, draws: State) -> Iterator[System]:
        """Yield what each of (draw, ...) parameters makes of some counts."""
        problem = self.problem_for(table)
        for t in range(len(draws["baseline"])):
            state = problem.parameters({name: array[t] for name, array in draws.items()})
            yield System(problem, state, np.arange(problem.size))

    def approximations(
        self, table: Table, draws: State
    ) -> Iterator[tuple[int, System, Paths, Array]]:
        """Yield numbered draws, each with a Gaussian for the latents and each trial's bound."""
        failed, count = 0, len(draws["baseline"])
        for t, system in enumerate(self.systems(table, draws)):
            try:
                paths, bound = PathPosterior(*system[:2]).gaussian(None, 1e-5)
            except np.linalg.LinAlgError as error:
                failed += 1
                if 2 * failed > count:
                    raise FloatingPointError(
                        "The latents of `data` cannot be inferred, as when unstable dynamics run "
                        "through a long stretch with no observed spikes. Cut such stretches out by "
                        "splitting the trials; `lz.forecast` looks beyond a trial's end."
                    ) from error
            else:
                yield t, system, paths, bound
        if failed:
            warn(
                f"Under {failed} of {count} draws the latents of `data` cannot be inferred, as "
                "when spikes are too few to rule out unstable dynamics. Those draws are left out."
            )

    def infer(self, draws: State, table: Table, inputs: Mapping[str, Any]) -> Inference:
        require_counts(table, "data")
        problem, has_bins, count = self.problem_for(table), np.array(table.lengths) > 0, 0
        rates, latents = np.zeros(table.values.shape), np.zeros((problem.n, problem.size))
        log_density = np.tile(np.where(has_bins, -np.inf, 0.0), (len(draws["baseline"]), 1))
        factorials = problem.by_trial(gammaln(problem.counts + 1.0).sum(axis=1))
        for t, (own, state, columns), paths, bound in self.approximations(table, draws):
            assert paths.cov is not None
            spread = own.half_variances(state.loading, paths.cov)
            with np.errstate(over="ignore"):
                rates += np.exp(own.log_rates(state, paths.mean) + spread)
            latents[:, columns] += paths.mean
            log_density[t, has_bins], count = bound - factorials, count + 1
        return Inference(rates / count, latents / count, log_density)

    def review(self, state: State, method: str) -> str | None:
        problem = self.problem
        if method != "icm" or problem.transitions < 20:
            return None
        noise = np.linalg.eigvalsh(problem.dense_noise(state["process_cov"]))
        if noise[0] * problem.transitions > 3.0 * self.prior.process_scale:
            return None
        return (
            "The joint mode is degenerate: the process noise has collapsed to the least that its "
            'prior allows, so the latents are nearly deterministic. Use `method="em"` or "gibbs", '
            "which integrate the latents out."
        )

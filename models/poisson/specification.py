"""One Poisson LDS: its counts, clusters, options and prior."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.common.draws import each_draw
from latentzoo.models.common.specification import Inference, ModeReport, Specification
from latentzoo.models.common.storage import prior_arrays, prior_fields, specification_of
from latentzoo.models.common.table import Table, as_labels
from latentzoo.models.poisson.alignment import align_draws
from latentzoo.models.poisson.graph import add_poisson_variables
from latentzoo.models.poisson.inputs import CONDITION, KnownInputs
from latentzoo.models.poisson.modes import describe_modes, nearest_modes, review_visits
from latentzoo.models.poisson.residuals import omissions
from latentzoo.samplers.base import LATENTS, Ascent, Sampler, State
from latentzoo.samplers.drivers.threads import available_cores
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.ascent import PoissonAscent
from latentzoo.samplers.poisson.layout import Layout
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.recording import Recording
from latentzoo.samplers.poisson.records import Parameters, Paths, Prior
from latentzoo.samplers.poisson.summaries import invariants
from latentzoo.samplers.poisson.sweeps import PoissonSampler

SHARED = "shared"
"""The name of the block of latents that every neuron loads on."""
_CHECKED_BINS = 20
_OPTIONS = ("n_latents", "process_noise", "n_shared", "observation")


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


_ALL_SMOOTH = (
    "The process noise of every latent is about the least that its prior allows. Where spikes are "
    'few, that is the peak of a wide posterior and not a typical value. Use `method="gibbs"`.'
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
    bulky: ClassVar[tuple[str, ...]] = (LATENTS, "shared_latents")
    loading_unit: ClassVar[str] = "log rate"

    table: Table
    labels: NDArray[np.int64]  # each neuron's position in `cluster_names`
    cluster_names: np.ndarray
    n_latents: int
    process_noise: str
    prior: Prior
    n_shared: int
    observation: str
    inputs: KnownInputs

    @cached_property
    def problem(self) -> Problem:
        """The arrays that the kernels work on."""
        table, sizes = self.table, (len(self.cluster_names), self.n_latents, self.n_shared)
        data = Recording(table.values, table.lengths, self.inputs.design(table.lengths))
        layout = Layout(np.maximum(self.labels, 0), *sizes, self.process_noise)
        return Problem(data, layout, self.observation != "poisson", self.prior)

    def dims(self) -> dict[str, tuple[str, ...]]:
        noise = {
            "diagonal": ("latent",),
            "block": ("cluster_name", "component", "component_bis"),
            "full": ("latent", "latent_bis"),
        }
        every = {
            "baseline": ("channel",),
            "loading": ("channel", "component"),
            "dynamics": ("latent", "latent_bis"),
            "drift": ("latent",),
            "process_cov": noise[self.process_noise],
            "initial_mean": ("latent",),
            "shared_loading": ("channel", "shared_component"),
            "shared_process_cov": ("shared_component", "shared_component_bis"),
            "coef": ("channel", "covariate"),
            "evoked_weight": ("channel", "evoked_part", "frequency"),
            "evoked_latent": ("evoked_part", "frequency", "latent"),
            "evoked_var": ("evoked_level", "frequency"),
            "dispersion": ("channel",),
            LATENTS: ("obs", "latent"),
        }
        return {name: every[name] for name in self.problem.shapes()}

    def coords(self) -> dict[str, np.ndarray]:
        components = latents = np.arange(self.n_latents)
        shared = np.arange(self.n_shared)
        if len(self.cluster_names) > 1 or self.n_shared:
            own = [f"{name}_{c}" for name in self.cluster_names for c in components]
            latents = np.array(own + [f"{SHARED}_{c}" for c in shared])
        coords = {
            "obs": self.table.obs,
            "channel": self.table.columns,
            "cluster_name": self.cluster_names,
            "component": components,
            "component_bis": components,
            "latent": latents,
            "latent_bis": latents,
        }
        if self.n_shared:
            coords |= {"shared_component": shared, "shared_component_bis": shared}
        return coords | self.inputs.coords()

    def row_inputs(self) -> dict[str, tuple[str, Array]]:
        return self.inputs.row_inputs()

    def encode_inputs(self, inputs: dict[str, Any]) -> dict[str, Any]:
        inputs, evoked = dict(inputs), self.inputs.evoked
        if evoked is not None and evoked.condition is not None and "evoked" in inputs:
            inputs[CONDITION] = inputs.pop("evoked")
        elif inputs.get("evoked") is (evoked is not None):  # the builder's flag, repeated
            del inputs["evoked"]
        elif evoked is not None and "evoked" in inputs:
            raise ValueError(
                "`evoked` gives conditions, but none were seen in the fit, which had one evoked "
                "response for all trials. Leave it out, or fit again with the conditions."
            )
        return inputs

    def lacking_input(self, data: Any, inputs: dict[str, Any]) -> str | None:
        if CONDITION in self.row_inputs() and (data is None or CONDITION not in inputs):
            return (
                "The model was fitted with conditions, so new trials need their counts and "
                "`evoked=`, with one condition for each. The counts may be all NaN."
            )
        if data is None and self.table.trials is not None:
            return (
                "The model was fitted to trials, so new inputs need counts to say which bins they "
                "are of. The counts may be all NaN."
            )
        return super().lacking_input(data, inputs)

    def pair_inputs(self, table: Table, inputs: dict[str, Any]) -> dict[str, Any]:
        return self.inputs.encode(table, inputs)

    def select_inputs(self, runs: list[np.ndarray]) -> dict[str, Any]:
        chosen, evoked, data = super().select_inputs(runs), self.inputs.evoked, self.problem.data
        if evoked is None:
            return chosen
        firsts = [run[0] for run in runs]
        if not data.first[firsts].all():
            raise ValueError(
                f"`folds` is more than the {len(data.lengths)} trials, and with `evoked` only "
                "whole trials can be held out. Use fewer folds."
            )
        if evoked.condition is not None:
            del chosen[CONDITION]
            chosen["evoked"] = evoked.names[evoked.condition[firsts]]
        return chosen

    def add_variables(self, containers: Mapping[str, Any]) -> None:
        problem = self.problem
        membership = problem.labels[:, None] == problem.block_of[: problem.own]
        add_poisson_variables(
            problem, containers, self.dims(), membership.astype(float), self.prior.dynamics_var
        )

    def with_data(self, table: Table, inputs: Mapping[str, Array]) -> Self:
        require_counts(table, "data")
        return replace(self, table=table, inputs=self.inputs.with_rows(table, inputs))

    def sampler(self, method: str) -> Sampler:
        return PoissonSampler(self.problem, method)

    def ascent(self, method: str) -> Ascent:
        return PoissonAscent(self.problem, method)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        options, arrays = self.inputs.save()
        options |= {"labels": self.labels.tolist(), "cluster_names": self.cluster_names.tolist()}
        options |= {name: getattr(self, name) for name in _OPTIONS}
        return options, arrays | prior_arrays(self.prior)

    @classmethod
    def load(
        cls, table: Table, inputs: xr.Dataset, options: Mapping[str, Any], arrays: State
    ) -> Self:
        arrays, options = dict(arrays), {"n_shared": 0, "observation": "poisson", **options}
        known = KnownInputs.load(table, inputs, options, arrays)
        return cls(
            table,
            np.array(options["labels"]),
            as_labels(options["cluster_names"]),
            prior=Prior(**prior_fields(arrays)),
            inputs=known,
            **{name: options[name] for name in _OPTIONS},
        )

    def derived(self, draws: State) -> dict[str, tuple[tuple[str, ...], Array]]:
        problem, out = self.problem, dict[str, tuple[tuple[str, ...], Array]]()
        if self.n_shared and LATENTS in draws:
            out["shared_latents"] = ("obs", "shared_component"), draws[LATENTS][..., problem.own :]
        if problem.design.terms:
            evoked = problem.design.waves(self.evoked_weights(draws))
            out["evoked"] = ("condition", "time", "channel"), evoked
        return out

    def align(self, draws: State, latent_stride: int) -> State:
        return align_draws(self.problem, draws, latent_stride)

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return what no change of basis alters, since only the prior settles the basis."""
        problem = self.problem
        draws = {str(name): array.to_numpy() for name, array in posterior.items()}
        by_neuron = ("chain", "draw", "channel")
        out = {name: (by_neuron, a) for name, a in invariants(problem, draws).items()}
        # The trace of A_jl A_lj, which for j = l measures a block's own persistence.
        member = np.eye(len(problem.blocks))[problem.block_of]
        loops = member.T @ (draws["dynamics"] * draws["dynamics"].mT) @ member
        names = np.append(self.cluster_names, SHARED) if self.n_shared else self.cluster_names
        coords = {"channel": self.table.columns, "target": names, "source": names}
        feedback = {"feedback": (("chain", "draw", "target", "source"), loops)}
        return xr.Dataset(out | feedback, coords).assign(self.checked_by_neuron(posterior))

    def checked_by_neuron(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        """Return what the options add and, unless the latents were thinned, a few log rates."""
        added = ("coef", "evoked", "evoked_var", "dispersion")
        checked = {name: posterior[name] for name in added if name in posterior}
        if LATENTS not in posterior:
            return checked
        draws = {str(name): array.to_numpy() for name, array in posterior.items()}
        bins = np.unique(np.linspace(0, self.problem.n - 1, _CHECKED_BINS).astype(int))
        coords = {"obs": self.table.obs[bins], "channel": self.table.columns}
        log_rates = xr.DataArray(self.log_rates(draws, bins), coords, ("chain", "draw", *coords))
        return checked | {"log_rate": log_rates}

    def log_rates(self, draws: State, bins: Any) -> Array:
        """Return the (..., bin, N) log rates of some draws with their latents."""
        design = self.problem.design
        out = draws[LATENTS][..., bins, :] @ self.loading_matrices(draws).mT
        out += draws["baseline"][..., None, :]
        if design.n_covariates:
            out += self.inputs.covariates.values[bins] @ draws["coef"].mT
        if design.terms:
            condition, time = np.divmod(design.cell[bins], len(design.basis))
            terms = design.parts[condition, :, None] * design.basis[time, None]
            out += terms.reshape(len(terms), -1) @ self.evoked_weights(draws)
        return out

    def evoked_weights(self, draws: State) -> Array:
        """Return the (..., evoked term, N) weights of the whole evoked response."""
        own = draws["evoked_weight"].reshape(*draws["baseline"].shape, -1).mT
        return own + self.problem.joined_latent_effects(draws) @ self.loading_matrices(draws).mT

    def labels_in(self, draws: State) -> NDArray[np.int64]:
        """Return each neuron's cluster in each of some draws."""
        return np.broadcast_to(self.labels, draws["baseline"].shape)

    def partition(self, draws: State) -> NDArray[np.int64]:
        """Return the one partition that stands for some draws."""
        return self.labels

    def loading_matrices(self, draws: State) -> Array:
        """Return each draw's (N, D) loadings."""
        return self.problem.spread(self.problem.joined_loading(draws), self.labels_in(draws))

    def systems(self, draws: State) -> Iterator[System]:
        """Yield what each of (draw, ...) parameters makes of the counts."""
        for draw in each_draw(draws):
            yield System(self.problem, self.problem.parameters(draw), np.arange(self.problem.size))

    def approximations(self, draws: State) -> Iterator[tuple[int, System, Paths, Array]]:
        """Yield numbered draws, each with a Gaussian for the latents and each trial's bound."""
        failed, count = 0, len(draws["baseline"])
        for t, system in enumerate(self.systems(draws)):
            try:
                paths, bound = PathPosterior(*system[:2]).gaussian(None, 1e-5, available_cores())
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
        new, has_bins, count = self.with_data(table, inputs), np.array(table.lengths) > 0, 0
        rates, latents = np.zeros(table.values.shape), np.zeros((new.problem.n, new.problem.size))
        log_density = np.tile(np.where(has_bins, -np.inf, 0.0), (len(draws["baseline"]), 1))
        for t, (own, state, columns), paths, bound in new.approximations(draws):
            with np.errstate(over="ignore"):
                rates += np.exp(own.log_rates(state, paths.mean) + own.half_variances(state, paths))
            latents[:, columns] += paths.mean
            log_density[t, has_bins] = bound + own.data.by_trial(own.bin_constants(state))
            count += 1
        return Inference(rates / count, latents / count, log_density)

    def modes(self, findings: State, draws: State | None) -> ModeReport:
        problem, weights = self.problem, self.problem.data.mean_counts
        blocks = [f"the latents of {name}" for name in self.cluster_names] + ["the shared latents"]
        names = blocks if len(problem.blocks) > 1 else ["the latents"], self.table.columns
        nearest = None
        if draws is not None:
            chains = map(problem.spread, problem.joined_loading(draws))
            nearest = np.array([nearest_modes(problem, findings, weights, each) for each in chains])
        return review_visits(describe_modes(problem, findings, weights, names), nearest)

    def review_residuals(self, state: State, method: str) -> list[str]:
        if method == "icm":  # whose latents are degenerate
            return []
        problem, parameters, _ = next(self.systems({k: a[None] for k, a in state.items()}))
        try:
            paths = PathPosterior(problem, parameters).gaussian(None, 1e-2)[0]
        except np.linalg.LinAlgError:  # `approximations` says so when it matters
            return []
        return omissions(problem, parameters, paths)

    def review(self, state: State, method: str) -> str | None:
        problem = self.problem
        if method not in self.optimising_methods or problem.data.transitions < 20:
            return None
        noise = np.linalg.eigvalsh(problem.dense_noise(state))
        if method == "em":
            if noise[-1] < self.prior.process_scale:  # a few smooth latents are usual
                warn(_ALL_SMOOTH, UserWarning)
            return None
        if noise[0] * problem.data.transitions > 3.0 * self.prior.process_scale:
            return None
        return (
            "The joint mode is degenerate: the process noise has collapsed to the least that its "
            'prior allows, so the latents are nearly deterministic. Use `method="em"` or "gibbs", '
            "which integrate the latents out."
        )


def poisson_specification(idata: xr.DataTree) -> PoissonSpecification:
    """Return the specification of a result that has to be from `poisson_lds`."""
    spec = specification_of(idata) if isinstance(idata, xr.DataTree) else None
    if not isinstance(spec, PoissonSpecification):
        raise TypeError("`idata` must be the result of `lz.fit(lz.poisson_lds(...))`.")
    return spec

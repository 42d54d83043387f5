"""A builder's model, as a target."""

from typing import Any

import pymc as pm
import xarray as xr

from latentzoo.models.common.checks import ConvergenceWarning, ResidualWarning, warn
from latentzoo.models.common.specification import ModeReport, Specification
from latentzoo.models.common.storage import chain_draws
from latentzoo.prediction import add_log_likelihood
from latentzoo.results import WARM_UP, align, assemble, posterior_groups
from latentzoo.runs.identity import family_identity
from latentzoo.runs.target import Groups, Outcome, Target
from latentzoo.samplers.base import LATENTS, Ascent, Sampler, State
from latentzoo.samplers.drivers.checkpoint import Identity


class FamilyTarget(Target):
    """It asks the family's specification."""

    tolerated_divergences = 0.005  # other updates take a family's chain where trajectories fail
    if_singular = (
        "A covariance became singular to rounding error. Look in `data` and `covariates` for "
        "near-copies of columns, or use a stronger `prior`. After `pm.set_data` with data on "
        "another scale, build a new model."
    )

    def __init__(self, model: pm.Model, spec: Specification) -> None:
        self.model, self.spec, self.optimisers = model, spec, spec.optimising_methods

    def sampler(self, method: str) -> Sampler:
        return self.spec.sampler(method)

    def ascent(self, method: str) -> Ascent:
        return self.spec.ascent(method)

    def identity(self) -> Identity:
        return family_identity(self.spec)

    def last_states(self, start: xr.DataTree) -> list[State]:
        spec, optional = self.spec, self.spec.optional_at_start()
        try:
            draws = chain_draws(start, spec, optional=optional)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`start` cannot be continued. {error}") from None
        posterior = start["posterior"].to_dataset()
        has_latents = LATENTS in spec.dims() and LATENTS in posterior
        if has_latents and posterior.sizes["obs"] == len(spec.table.values):
            draws[LATENTS] = posterior[LATENTS][:, -1:].to_numpy()
        chains = range(posterior.sizes["chain"])
        return [optional | {name: a[chain, -1] for name, a in draws.items()} for chain in chains]

    def align(self, outcome: Outcome) -> tuple[State, bool]:
        return self.spec.align(outcome.draws, outcome.stride), True

    def label(self, draws: State, outcome: Outcome) -> Groups:
        groups = posterior_groups(self.spec, draws, outcome.stride)
        if own := [rv.name for rv in self.model.free_RVs if rv.name not in self.spec.dims()]:
            groups["posterior"].update(outcome.groups["posterior"][own].data_vars)
        return groups

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        return self.spec.identified(posterior)

    def modes(self, aligned: State, outcome: Outcome) -> ModeReport | None:
        if not outcome.findings:
            return None
        return self.spec.modes(outcome.findings, None if outcome.kind == "point" else aligned)

    def review(self, aligned: State, outcome: Outcome, method: str) -> bool:
        spec, doubt = self.spec, None
        if left_open := spec.review_identification(aligned):
            warn(left_open, UserWarning)
        if outcome.kind == "point":
            typical = last = {name: array[0, 0] for name, array in outcome.draws.items()}
        else:
            doubt = spec.review_chains(aligned)
            typical = {k: array.mean(axis=(0, 1)) for k, array in aligned.items() if k != LATENTS}
            last = {k: array[0, -1] for k, array in aligned.items() if k != LATENTS}
        for fault in filter(None, (doubt, spec.review(typical, method))):
            warn(fault, ConvergenceWarning)
        for omission in spec.review_residuals(last, method):
            warn(omission, ResidualWarning)
        return doubt is None

    def assemble(self, groups: Groups, attrs: dict[str, Any]) -> xr.DataTree:
        idata = assemble(self.spec, groups, attrs)
        return align(idata, self.model) if WARM_UP in groups and attrs["aligned"] else idata

    def add_log_likelihood(self, idata: xr.DataTree) -> None:
        add_log_likelihood(idata)

"""A model that belongs to no family, as a target of the updates derived from its graph."""

from functools import partial
from typing import Any

import pymc as pm
import xarray as xr
from pymc.backends import arviz as labelling

from latentzoo.extras import with_deterministics, without_sparse_data
from latentzoo.models.common.checks import ConvergenceWarning, warn
from latentzoo.models.common.orientation import orient
from latentzoo.results import library_attrs
from latentzoo.runs.identity import graph_identity
from latentzoo.runs.target import Groups, Outcome, Target
from latentzoo.samplers.base import Ascent, Sampler, State
from latentzoo.samplers.drivers.checkpoint import Identity
from latentzoo.samplers.open.ascent import OpenAscent
from latentzoo.samplers.open.derived import Derived
from latentzoo.samplers.open.rules.check import CENTRE
from latentzoo.samplers.open.rules.scale_priors import LEAST_SCALE, MOST_SCALE
from latentzoo.samplers.open.sweeps import OpenSampler

_NEAR_THE_END, _NEGLIGIBLE = 1e10, 0.002
"""A factor from the end of a scale's range, and the share of its draws that may lie so near."""


def graph_groups(model: pm.Model, draws: State) -> Groups:
    """Label (chain, draw, ...) arrays and the model's data as `pm.sample` would."""
    coords, dims = labelling.coords_and_dims_for_inferencedata(model)
    label = partial(labelling.dict_to_dataset, coords=coords, dims=dims)
    with without_sparse_data(model):
        data = {
            "observed_data": labelling.find_observations(model),
            "constant_data": labelling.find_constants(model),
        }
    groups = {name: label(arrays, sample_dims=[]) for name, arrays in data.items() if arrays}
    return {"posterior": label(draws).assign_attrs(library_attrs())} | groups


def _check_range(derived: Derived, draws: State) -> bool:
    """Warn of scales whose posterior goes on beyond the range in which they are sampled."""
    structure = derived.structure
    scales = [
        name
        for name in derived.plan.claimed
        if structure.unknowns[name].rv in structure.expand.positive and structure.terms_with(name)
    ]
    low, high = _NEAR_THE_END * LEAST_SCALE, MOST_SCALE / _NEAR_THE_END
    near = {name: (draws[name] < low) | (draws[name] > high) for name in scales}
    if beyond := [name for name in scales if (near[name].mean(axis=(0, 1)) > _NEGLIGIBLE).any()]:
        warn(
            f"Draws of {beyond} reach {LEAST_SCALE:g} or {MOST_SCALE:g}, where floating point "
            "cuts off their posterior. Give them a prior with a lighter tail, such as "
            "`pm.HalfNormal`.",
            ConvergenceWarning,
        )
    return not beyond


class GraphTarget(Target):
    """It reads everything off the graph."""

    if_singular = (
        f"A conditional precision became singular to rounding error. {CENTRE}, and narrow very "
        "wide priors on terms that the data cannot tell apart."
    )

    def __init__(self, derived: Derived) -> None:
        self.derived, self.model = derived, derived.model
        self.optimisers = () if derived.plan.left else ("icm",)

    def sampler(self, method: str) -> Sampler:
        return OpenSampler(self.derived)

    def ascent(self, method: str) -> Ascent:
        self._ascent = OpenAscent(self.derived)
        return self._ascent

    def identity(self) -> Identity:
        return graph_identity(self.derived.graph)

    def last_states(self, start: xr.DataTree) -> list[State]:
        posterior: Any = start["posterior"] if isinstance(start, xr.DataTree) else {}
        for name, unknown in self.derived.structure.unknowns.items():
            if name not in posterior or posterior[name].shape[2:] != unknown.shape:
                raise ValueError(
                    f"`start` has no draws of `{name}` with shape {unknown.shape}. Pass an "
                    "earlier result of the same model."
                )
        return super().last_states(start)

    def align(self, outcome: Outcome) -> tuple[State, bool]:
        return orient(self.derived.graph, outcome.draws)

    def label(self, draws: State, outcome: Outcome) -> Groups:
        return graph_groups(self.model, draws)

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        # The result keeps them, so they are computed once.
        posterior.update(with_deterministics(posterior, self.model)[0].data_vars)
        return posterior

    def review(self, aligned: State, outcome: Outcome, method: str) -> bool:
        if outcome.kind != "point":
            return _check_range(self.derived, outcome.draws)
        if vanished := self._ascent.vanished(outcome.draws):
            warn(
                f"The joint mode is degenerate: {vanished} went to zero, as the scales of effects "
                'often do. Use `method="gibbs"`, or a prior that vanishes at zero faster than any '
                "power, such as `pm.LogNormal`.",
                ConvergenceWarning,
            )
        return True

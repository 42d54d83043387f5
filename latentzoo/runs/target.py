"""What the pipeline asks of a model, and what an engine gives it."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, Literal, NamedTuple

import pymc as pm
import xarray as xr

from latentzoo.extras import add_pointwise_log_likelihood
from latentzoo.models.common.specification import ModeReport
from latentzoo.results import library_attrs
from latentzoo.runs.request import Request
from latentzoo.samplers.base import Ascent, Sampler, State
from latentzoo.samplers.drivers.checkpoint import Identity

type Groups = dict[str, xr.Dataset]


class Outcome(NamedTuple):
    """(chain, draw, ...) arrays as they were made, with the groups and attributes of the making."""

    kind: Literal["chains", "point", "independent"]
    draws: State
    groups: Groups  # with `posterior` if the engine labels its own draws
    attrs: dict[str, Any]
    stride: int = 1
    to_run_longer: str = ""  # the advice if chains have not converged
    doubled: Callable[[str], "Outcome"] | None = None  # given the reason, makes a run twice as long
    findings: State | None = None  # of a search for modes


class Target:
    """A model as the pipeline sees it. As it stands, one of which nothing is known."""

    optimisers: Sequence[str] = ()
    """The methods that give a point estimate."""
    tolerated_divergences = 0.0
    """The share of sweeps that may diverge in a fit that counts as converged."""
    if_singular = (
        "A matrix became singular to rounding error. Rescale the data, or narrow the priors."
    )

    def __init__(self, model: pm.Model | None = None) -> None:
        self.model: Any = model

    def sampler(self, method: str) -> Sampler:
        """Return the sweep of a sampling method."""
        raise NotImplementedError

    def ascent(self, method: str) -> Ascent:
        """Return the map of an optimising method."""
        raise NotImplementedError

    def identity(self) -> Identity:
        """Return what a checkpoint must share with the model."""
        raise NotImplementedError

    def last_states(self, start: xr.DataTree) -> list[State]:
        """Return the last draw of each chain of an earlier result."""
        last = start["posterior"].to_dataset().isel(draw=-1)
        names = [rv.name for rv in self.model.free_RVs if rv.name in last]
        return [{k: last[k].to_numpy()[c] for k in names} for c in range(last.sizes["chain"])]

    def align(self, outcome: Outcome) -> tuple[State, bool]:
        """Return the draws with the posterior's symmetries undone, and whether all now are."""
        return outcome.draws, False

    def label(self, draws: State, outcome: Outcome) -> Groups:
        """Return the groups that hold these draws."""
        return {"posterior": outcome.groups["posterior"]}

    def identified(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return the quantities by which chains are judged."""
        return posterior

    def modes(self, aligned: State, outcome: Outcome) -> ModeReport | None:
        """Return what became of a search for modes, if there was one."""
        return None

    def review(self, aligned: State, outcome: Outcome, method: str) -> bool:
        """Warn of what R-hat would miss; return whether the fit may count as converged."""
        return True

    def assemble(self, groups: Groups, attrs: dict[str, Any]) -> xr.DataTree:
        """Return the result."""
        idata = xr.DataTree.from_dict(groups)
        idata.attrs = library_attrs() | attrs
        return idata

    def add_log_likelihood(self, idata: xr.DataTree) -> None:
        """Add the group that `az.loo` needs."""
        add_pointwise_log_likelihood(idata, self.model)


type Engine = Callable[[Any, Request, ExitStack], Outcome]
"""It runs a target. What it puts on the stack, such as workers, lasts until the fit ends."""

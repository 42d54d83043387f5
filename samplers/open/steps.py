"""The derived updates as a PyMC step method."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import EditedModelError, mark_of, unedited
from latentzoo.samplers.open.derived import Derived, Unreadable, UpdateWarning
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.remainder import pymc_steps, require_acceptance_rate
from latentzoo.samplers.steps import BlockedGibbs, SweepState, describe_step


class DerivedGibbs(BlockedStep):
    """One sweep of a plan. `gibbs_steps` makes it, and PyMC never picks it unasked."""

    name = "derived_gibbs"
    _state_class = SweepState

    def __init__(
        self, vars: Sequence[Any], *, derived: Derived, model: pm.Model, blocked: bool = True
    ) -> None:
        self.vars, self.model, self.tune = list(vars), model, True
        self.rng = get_random_generator(None)
        self._names, self._check = derived.plan.claimed, derived.check
        self._derived: Derived | None = derived
        self._values: Values | None = None
        self._last: State = {}

    def __new__(cls, vars: Sequence[Any], **kwargs: Any) -> Any:
        return super().__new__(cls, vars, model=kwargs["model"], blocked=True)

    def __getstate__(self) -> dict[str, Any]:
        # A copy of the plan would belong to another copy of the model, and miss its new data.
        return vars(self) | {"_derived": None, "_values": None}

    def _current(self) -> Derived:
        """Return the plan for the model as it is now, which must serve the same variables."""
        if self._derived is None or self._derived.is_stale():
            others = {rv.name for rv in self.model.free_RVs} - set(self._names)
            barred = dict.fromkeys(others, "another step has it")
            derived = Derived(self.model, barred, check=self._check)
            if lost := [name for name in self._names if name in derived.plan.left]:
                raise EditedModelError(
                    f"`model` has changed since its steps were made, and `{lost[0]}` has lost its "
                    f"update because {derived.plan.left[lost[0]]}. Call `lz.gibbs_steps` again."
                )
            self._derived = derived
        return self._derived

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._values, self.tune = None, tune > 0

    @property
    def progress(self) -> tuple[State, State] | None:
        """The chain's state, tuning included, and its last point."""
        return None if self._values is None else (self._values.state, self._last)

    @progress.setter
    def progress(self, progress: tuple[State, State] | None) -> None:
        self._values = None
        if progress is not None:
            state, self._last = progress
            self._values = Values(self._current().structure.program, state)

    def step(self, point: State) -> tuple[State, list[dict[str, float]]]:
        """Update every claimed variable once."""
        if self._values is None:
            self._values, self._last = Values(self._current().structure.program, {}), {}
        assert self._derived is not None
        structure, plan = self._derived.structure, self._derived.plan
        # A worker of PyMC's overwrites the arrays that it hands over, so none of them is kept.
        point = {name: np.array(value) for name, value in point.items()}
        moved = {k: v for k, v in point.items() if not np.array_equal(v, self._last.get(k, np.nan))}
        with single_threaded_blas():
            structure.set_point(self._values, moved)
            plan.sweep(self._values, self.rng, self.tune)
            self._last = point | structure.point(self._values, self._names)
        return {name: value.copy() for name, value in self._last.items()}, [{}]

    def __str__(self) -> str:
        return describe_step(self, self._current().plan.updates)


def gibbs_steps(
    model: pm.Model | None = None, *, check: bool = True, target_accept: float | None = None
) -> list[Any]:
    """Return step methods for `pm.sample`: Gibbs wherever the graph allows, and NUTS for the rest.

    Parameters
    ----------
    model : pymc.Model, optional
        Any model; by default the one in context. A builder's keeps its `BlockedGibbs` as long as
        no edit touches its variables.
    check : bool
        Whether to compare each derived conditional with the model's log density at random points.
    target_accept : float, optional
        Of the NUTS step, if there is one; 0.9 by default.

    Returns
    -------
    list of step methods
        They cover every free variable, and follow later calls of `pm.set_data`.

    Warns
    -----
    UpdateWarning
        If an update fails the check or is too large, or if most of the model is left to NUTS.

    Examples
    --------
    >>> import latentzoo as lz, pymc as pm
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("mean"), pm.HalfNormal("sd"), observed=[0.3, 1.2, 0.8])
    ...     idata = pm.sample(step=lz.gibbs_steps(), chains=2, cores=1, quiet=True)
    """
    model = pm.modelcontext(model)
    require_acceptance_rate(target_accept)
    steps: list[Any] = []
    barred = {}
    if unedited(model):
        mark = mark_of(model.basic_RVs)
        assert mark is not None
        steps, barred = [BlockedGibbs(model=model)], dict.fromkeys(mark.free, "its family has it")
        if len(barred) == len(model.free_RVs):
            return steps
    try:
        derived = Derived(model, barred, check=check)
    except Unreadable as error:
        warnings.warn(error.concern(), UpdateWarning, stacklevel=2)
        left = [rv.name for rv in model.free_RVs if rv.name not in barred]
        return steps + pymc_steps(model, left, target_accept)
    for concern in derived.concerns():
        warnings.warn(concern, UpdateWarning, stacklevel=2)
    if claimed := [derived.structure.unknowns[name].value for name in derived.plan.claimed]:
        steps.append(DerivedGibbs(claimed, derived=derived, model=model))
    left = [name for name in derived.plan.left if name not in barred]
    return steps + pymc_steps(model, left, target_accept)

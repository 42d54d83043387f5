"""From a model to a checked plan, once for each state of its data."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable

from latentzoo.samplers.base import Update
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.open.check import GraphDensity, checked_plan
from latentzoo.samplers.open.plan import Plan
from latentzoo.samplers.open.remainder import Remainder
from latentzoo.samplers.open.structure import Structure


class UpdateWarning(UserWarning):
    """A model did not get the fast updates that its user may expect.

    Examples
    --------
    >>> import latentzoo as lz, warnings
    >>> warnings.simplefilter("default", lz.UpdateWarning)
    """


@lru_cache(maxsize=2)
def _rebuilt(packed: bytes) -> "Derived":
    return Derived(*cloudpickle.loads(packed), check=False)


class Derived:
    """The updates of a model. `barred` maps variables that must get none to the reason."""

    def __init__(
        self, model: pm.Model, barred: Mapping[str, str] | None = None, *, check: bool = True
    ) -> None:
        if not model.free_RVs:
            raise ValueError("`model` has no free variables, so there is nothing to fit. Add one.")
        self.model, self.barred, self.check = model, dict(barred or {}), check
        self.failed: dict[str, str] = {}
        with single_threaded_blas(), np.errstate(all="ignore"):
            self.structure = Structure(model)
            if check:
                self.plan, self.failed = checked_plan(self.structure, self.graph, self.barred)
            else:
                self.plan = Plan(self.structure, self.barred)
        self._densities = model.basic_RVs + model.potentials

    @cached_property
    def graph(self) -> GraphDensity:
        """The model's own log density."""
        return GraphDensity(self.structure)

    @cached_property
    def remainder(self) -> Remainder | None:
        """PyMC's steps for the variables that the plan leaves, if there are any."""
        return Remainder(self.model, list(self.plan.left)) if self.plan.left else None

    def is_stale(self) -> bool:
        """Whether the model has since gained a variable, or its data have changed."""
        if self._densities != self.model.basic_RVs + self.model.potentials:
            return True
        return any(
            isinstance(variable, SharedVariable)
            and isinstance(held, np.ndarray)
            and not np.array_equal(held, variable.get_value(borrow=True), equal_nan=True)
            for variable, held in self.structure.program.constants.items()
        )

    @property
    def updates(self) -> tuple[Update, ...]:
        """The sweep, with a line for each variable that it leaves to PyMC."""
        rest = []
        for name, unknown in self.structure.unknowns.items():
            if name in self.plan.left and name not in self.barred:
                sampler = "NUTS" if unknown.rv.dtype.startswith("float") else "PyMC's choice"
                rest.append(Update(sampler, (name,), f"left because {self.plan.left[name]}"))
        return (*self.plan.updates, *rest)

    def concerns(self) -> list[str]:
        """Describe what the user should know before relying on the speed."""
        plan, unknowns, found = self.plan, self.structure.unknowns, []
        if self.failed:
            reasons = "; ".join(f"`{name}`: {why}" for name, why in self.failed.items())
            found.append(
                f"Some updates failed their check against `model.logp`, and are left to NUTS "
                f"({reasons}). If a flat prior is involved, give it a proper one."
            )
        found += [f"`{name}` is left to NUTS: {plan.left[name]}." for name in plan.oversized]
        claimed = sum(unknowns[name].size for name in plan.claimed)
        left = [unknowns[name] for name in plan.left if name not in self.barred]
        for_nuts = sum(unknown.size for unknown in left if unknown.rv.dtype.startswith("float"))
        if left and not claimed and not self.barred:
            found.append(
                "No variable of `model` has a Gibbs update, so PyMC's samplers do all the work. "
                "`lz.describe_updates(model)` says why."
            )
        elif 0 < claimed < for_nuts:
            found.append(
                f"Only {claimed:,} of {claimed + for_nuts:,} unknowns have Gibbs updates, so NUTS "
                'alone (`method="nuts"`) may be faster. `lz.describe_updates(model)` says why.'
            )
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        # A plan is made of closures and large arrays, and is quicker made than sent.
        return _rebuilt, (cloudpickle.dumps((self.model, self.barred | self.failed)),)
